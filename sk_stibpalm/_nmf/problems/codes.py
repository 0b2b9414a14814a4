"""One shard's part of an epoch: update its codes, and sum what H needs while it is in cache."""

from typing import NamedTuple

import numpy as np

from ..._solver import Iterate, Move
from ..data.rows import Factor, Rows
from .blocks import Block


class Update(NamedTuple):
    """What to do with a shard's codes: `move` them, `solve` them to this tol, or neither."""

    block: Block
    order: np.ndarray
    H: Factor
    move: Move | None = None
    solve: float | None = None
    forget: bool = False  # Drop the earlier iterates first.
    inertial: bool = False  # Keep them afterwards.


class Sums(NamedTuple):
    """The terms of H, the two parts of the objective that involve W, and W's violation."""

    curvature: np.ndarray
    target: np.ndarray
    loss: float
    penalty: float
    violation: float


def update_codes(rows: Rows, W: Iterate, update: Update) -> tuple[Iterate, Sums]:
    block, order, H, move, solve, forget, inertial = update
    loss, terms, violation = block.loss, None, 0.0
    if solve is not None:
        codes, terms = loss.solve_codes(rows, H, block.constraint, solve)
        W = Iterate.at(codes)
    elif move is not None:
        terms = loss.code_terms(rows, W.now, H)
        W, violation = block.step(W.at_rest() if forget else W, terms, move, order)
    summary = loss.summarize(rows, Factor(W.now), H, terms)
    return W if inertial else W.at_rest(), Sums(*summary, block.constraint.value(W.now), violation)
