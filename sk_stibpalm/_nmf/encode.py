"""The codes of given rows for a given H."""

from typing import NamedTuple

import numpy as np

from .._types import Precision, Result
from .data.rows import Factor, Rows
from .data.source import Data
from .losses import Loss
from .penalty import Block
from .plan import codes_block
from .request import Request


class Encoding(NamedTuple):
    W: Result
    error: float  # scikit-learn's: the root of twice the divergence.
    largest: float  # Bounds the entries of W H from above, as a share of the largest in X.


class _Task(NamedTuple):
    loss: Loss
    block: Block
    H: Factor
    tol: float
    judge: Loss | None
    unit: float
    dtype: Precision


class _Findings(NamedTuple):
    loss: float
    largest: float
    overflows: int


def encode(
    request: Request, data: Data, H: np.ndarray, measure: bool, W: np.ndarray | None = None
) -> Encoding:
    """Solve the codes, unless `W` gives them. The error is found only if `measure`."""
    units = request.loss.coding_units(data, request.tol, H)
    loss, block = request.loss.bound_to(data, units), codes_block(request, data, units, len(H))
    source = data.shard(units.reader(data), len(H))
    judge = loss.reported(units) if measure else None
    atoms = Factor(units.working(H))
    task = _Task(loss, block, atoms, request.tol, judge, units.of_W, data.result_dtype)
    given = source.blank if W is None else source.split(W)
    pieces, found = source.map(_encode_task, given, source.shards, task)
    if found.overflows:
        raise ValueError(
            f"The codes overflow {np.dtype(data.result_dtype)}: X is too large for these "
            "components. Rescale X, or pass float64."
        )
    largest = found.largest * units.of_X / (data.survey.most or 1.0)
    codes = source.join(pieces, len(H), data.result_dtype)
    return Encoding(codes, units.error(found.loss, loss.beta), largest)


def _encode_task(rows: Rows, given: np.ndarray | None, task: _Task) -> tuple[np.ndarray, _Findings]:
    H, terms = task.H, None
    if given is None:
        W, terms = task.loss.solve_codes(rows, H, task.block, task.tol)
    else:
        W = (given.T / task.unit).astype(rows.dtype, order="C")
    loss = largest = 0.0
    if task.judge is not None:
        loss = task.judge.value(rows, Factor(W), H, terms)
        largest = float(W.max(axis=1, initial=0) @ H.array.max(axis=1))
    with np.errstate(over="ignore"):
        codes = np.multiply(W.T, task.unit, dtype=np.float64)
        codes = codes.astype(task.dtype, order="C", copy=False)
    return codes, _Findings(loss, largest, int(not codes.max(initial=0) < np.inf))
