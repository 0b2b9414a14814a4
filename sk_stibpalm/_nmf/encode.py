"""The codes of given rows for a given H: solved, or as a run left them."""

from typing import NamedTuple

import numpy as np

from .._solver import Iterate
from .._types import Precision, Result
from .data.rows import Factor, Rows
from .data.source import Data, Peak, Source
from .data.units import Units
from .job import Run
from .losses import Loss
from .penalty import Block
from .plan import codes_block
from .request import Request


class Encoding(NamedTuple):
    """Codes and, if they were measured, what a fit reports of them."""

    W: Result
    error: float  # scikit-learn's: the root of twice the divergence.
    objective: float  # With the penalty on W, and without that on H.
    sums: np.ndarray  # Of each component's codes, in some common unit.
    largest: (
        float  # What one component puts into one entry at most, as a share of the largest in X.
    )


class _Task(NamedTuple):
    loss: Loss
    block: Block
    H: Factor
    tol: float
    judge: Loss | None
    lengths: np.ndarray  # From the working codes to the user's, but for their common `unit`.
    unit: float
    dtype: Precision


class _Findings(NamedTuple):
    loss: float
    penalty: float
    sums: np.ndarray
    largest: Peak
    overflows: int


def encode(request: Request, data: Data, H: np.ndarray, measure: bool) -> Encoding:
    """Solve the codes."""
    units = request.loss.coding_units(data, request.tol, H)
    loss, block = request.loss.bound_to(data, units), codes_block(request, data, units, len(H))
    source = data.shard(units.reader(data), len(H))
    judge, atoms = loss.reported(units) if measure else None, Factor(units.working(H))
    task = _Task(
        loss, block, atoms, request.tol, judge, np.ones(len(H)), units.of_W, data.result_dtype
    )
    return _encoded(data, source, units, source.blank, task)


def own_codes(run: Run, lengths: np.ndarray) -> Encoding:
    """The last iterate, for components that have since been divided by `lengths`."""
    job = run.job
    plan, units, dtype = job.plan, job.units, job.data.result_dtype
    judge, atoms = plan.loss.reported(units), Factor(units.working(run.H))
    task = _Task(plan.loss, plan.W, atoms, plan.tol, judge, lengths, units.of_W, dtype)
    return _encoded(job.data, job.source, units, run.codes, task)


def _encoded(data: Data, source: Source, units: Units, codes: list, task: _Task) -> Encoding:
    pieces, found = source.map(_encode_task, codes, source.shards, task)
    if found.overflows:
        raise ValueError(
            f"The codes overflow {np.dtype(task.dtype)}: X is too large for these "
            "components. Rescale X, or pass float64."
        )
    beta, objective = task.loss.beta, found.loss + found.penalty
    return Encoding(
        source.join(pieces, task.block.rank, task.dtype),
        units.error(found.loss, beta),
        objective and objective * units.of_loss(beta),
        found.sums * (task.lengths / (task.lengths.max() or 1.0)),
        found.largest.value * units.of_X / (data.survey.most or 1.0),
    )


def _encode_task(rows: Rows, given: Iterate | None, task: _Task) -> tuple[np.ndarray, _Findings]:
    H = task.H
    W, terms = (given.now, None) if given else task.loss.solve_codes(rows, H, task.block, task.tol)
    loss = penalty = largest = 0.0
    factor = Factor(W)
    if task.judge is not None:
        loss, penalty = task.judge.value(rows, factor, H, terms), task.block.penalty.value(W)
        largest = float((W.max(axis=1, initial=0) * H.array.max(axis=1)).max())
    with np.errstate(over="ignore"):
        codes = np.multiply(W.T, task.lengths * task.unit, order="C").astype(task.dtype, copy=False)
    overflows = int(not codes.max(initial=0) < np.inf)
    return codes, _Findings(
        loss, penalty, factor.sums[:, 0].astype(float), Peak(largest), overflows
    )
