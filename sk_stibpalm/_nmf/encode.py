"""The codes of given rows for a given H: solved, or as a run left them."""

from typing import NamedTuple

import numpy as np

from .._solver import Iterate
from .._types import Precision, Result
from .constraints import Constraint
from .data.rows import Factor, Rows
from .data.source import Data, Peak, Source
from .data.units import Units
from .losses import Loss
from .problems.working import WorkingData
from .request import Request

# Solving the codes costs at least as much as this many epochs.
_SOLVE = 3


class Encoding(NamedTuple):
    """Codes and, if they were measured, what a fit reports of them."""

    W: Result
    error: float  # scikit-learn's: the root of twice the divergence.
    objective: float  # With the penalty on W, and without that on H.
    sums: np.ndarray  # Of each component's codes, in some common unit.
    largest: float  # The most that a component puts into an entry, over the largest in X.


class _Task(NamedTuple):
    loss: Loss
    on_W: Constraint
    H: Factor
    tol: float
    judge: Loss | None
    lengths: np.ndarray  # From the working codes to the user's, but for their common `unit`.
    unit: float
    dtype: Precision


class _Sums(NamedTuple):
    loss: float
    penalty: float
    sums: np.ndarray
    largest: Peak
    overflows: int


def encode(request: Request, data: Data, H: np.ndarray, measure: bool) -> Encoding:
    """Solve the codes."""
    units = request.loss.coding_units(data, request.tol, H)
    loss, on_W = request.loss.bound_to(data, units), request.on_codes(units, *H.shape)
    source = data.shard(units.reader(data), _SOLVE * loss.expense * len(H))
    judge, atoms = loss.reported(units) if measure else None, Factor(units.working(H))
    task = _Task(
        loss, on_W, atoms, request.tol, judge, np.ones(len(H)), units.of_W, data.result_dtype
    )
    return _encoded(data, source, units, source.blank, task)


def own_codes(
    request: Request, work: WorkingData, H: np.ndarray, codes: list, lengths: np.ndarray
) -> Encoding:
    """The last iterate of a run that ended at H, whose rows are since divided by `lengths`."""
    units, dtype, on_W = work.units, work.data.result_dtype, request.on_codes(work.units, *H.shape)
    judge, atoms = work.loss.reported(units), Factor(units.working(H))
    task = _Task(work.loss, on_W, atoms, request.tol, judge, lengths, units.of_W, dtype)
    return _encoded(work.data, work.source, units, codes, task)


def _encoded(data: Data, source: Source, units: Units, codes: list, task: _Task) -> Encoding:
    pieces, found = source.map(_encode_task, codes, source.shards, task)
    if found.overflows:
        raise ValueError(
            f"The codes overflow {np.dtype(task.dtype)}: X is too large for these "
            "components. Rescale X, or pass float64."
        )
    beta, objective = task.loss.beta, found.loss + found.penalty
    return Encoding(
        source.join(pieces, len(task.lengths), task.dtype),
        units.error(found.loss, beta),
        objective and objective * units.of_loss(beta),
        found.sums * (task.lengths / (task.lengths.max() or 1.0)),
        found.largest.value * units.of_X / (data.survey.most or 1.0),
    )


def _encode_task(rows: Rows, given: Iterate | None, task: _Task) -> tuple[np.ndarray, _Sums]:
    H = task.H
    W, terms = (given.now, None) if given else task.loss.solve_codes(rows, H, task.on_W, task.tol)
    loss = penalty = largest = 0.0
    if task.judge is not None:
        loss, penalty = task.judge.value(rows, Factor(W), H, terms), task.on_W.value(W)
        largest = float((W.max(axis=1, initial=0) * H.array.max(axis=1)).max())
    with np.errstate(over="ignore"):
        codes = np.multiply(W.T, task.lengths * task.unit, order="C").astype(task.dtype, copy=False)
    overflows = int(not codes.max(initial=0) < np.inf)
    return codes, _Sums(loss, penalty, W.sum(axis=1, dtype=float), Peak(largest), overflows)
