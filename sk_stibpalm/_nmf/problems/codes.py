"""One shard's part of an epoch: update its codes, and sum what H needs while it is in cache."""

from typing import Any, NamedTuple

import numpy as np

from ..._solver import Iterate, StepParameters
from ..data.rows import Factor, Rows
from ..geometries import GradientTerms
from .blocks import Block


class CodeStep(NamedTuple):
    """What to do with a shard's codes: `move` them, `solve` them to this tol, or neither."""

    block: Block
    order: np.ndarray
    H: Factor
    move: StepParameters | None = None
    solve: float | None = None
    forget: bool = False  # Drop the earlier iterates first.
    inertial: bool = False  # Keep them afterwards.


class Sums(NamedTuple):
    """The terms of H, the two parts of the objective that involve W, and W's violation."""

    lhs: np.ndarray
    rhs: np.ndarray
    loss: float
    penalty: float
    violation: float


def stepped_codes(
    rows: Rows, W: Any, update: CodeStep
) -> tuple[Iterate, GradientTerms | None, float]:
    """The new codes, their terms if those were formed, and the violation. A solve needs no W."""
    block, order, H, move, solve, forget, _ = update
    if solve is not None:
        codes, solved = block.loss.solve_codes(rows, H, block.constraint, solve)
        return Iterate.at(codes), solved, 0.0
    if move is None:
        return W, None, 0.0
    terms = block.loss.code_terms(rows, W.current, H)
    W, violation = block.step(W.restarted() if forget else W, terms, move, order)
    return W, terms, violation


def update_codes(rows: Rows, W: Iterate, update: CodeStep) -> tuple[Iterate, Sums]:
    W, terms, violation = stepped_codes(rows, W, update)
    block, now = update.block, Factor(W.current, rows.sample_weight)
    summary = block.loss.summarize(rows, now, update.H, terms)
    sums = Sums(*summary, block.constraint.on_codes(now), violation)
    return W if update.inertial else W.restarted(), sums
