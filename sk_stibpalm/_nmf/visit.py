"""One visit to a shard: step its codes, and sum what H needs while the shard is in cache."""

from typing import NamedTuple

import numpy as np

from .._solver import Iterate, Move
from .data.rows import Factor, Rows
from .losses import Loss
from .penalty import Block


class Visit(NamedTuple):
    """What to do with a shard's codes: `move` them, `solve` them to this tol, or neither."""

    loss: Loss
    block: Block
    order: np.ndarray
    H: Factor
    move: Move | None = None
    solve: float | None = None
    forget: bool = False  # Drop the earlier iterates first.
    inertial: bool = False  # Keep them afterwards.
    leading: bool = False  # The codes run half an epoch ahead, so measure them before they move.


class Findings(NamedTuple):
    """The terms of H, the two parts of the objective that involve W, and W's violation."""

    curvature: np.ndarray
    target: np.ndarray
    loss: float
    penalty: float
    violation: float


def visit_shard(rows: Rows, W: Iterate, visit: Visit) -> tuple[Iterate, Findings]:
    loss, block, order, H, move = visit[:5]
    terms, violation = None, 0.0
    if visit.solve is not None:
        codes, terms = loss.solve_codes(rows, H, block, visit.solve)
        W = Iterate.at(codes)
    elif move is not None and visit.leading:
        old, before = W.now, loss.measure_codes(rows, Factor(W.now), H)
        W, violation = loss.step(block, W, before.terms, move, order)
        sums = loss.component_terms(rows, Factor(W.now), H)
        found = Findings(*sums, before.value, block.penalty.value(old), violation)
        return Iterate(W.now, old, old), found
    elif move is not None:
        terms = loss.code_terms(rows, W.now, H)
        W, violation = loss.step(block, W.at_rest() if visit.forget else W, terms, move, order)
    curvature, target, value = loss.summarize(rows, Factor(W.now), H, terms)
    found = Findings(curvature, target, value, block.penalty.value(W.now), violation)
    return W if visit.inertial else W.at_rest(), found
