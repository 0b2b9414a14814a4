"""What the products of the last two passes tell of X, so that further steps need no pass.

A pass gives the targets P = H0 X' and Q = W0 X. Nyström's sketch L = P' (W0 P')^-1 Q equals X on
the spans of H0 and of W0. As a control variate it gives H X' = P + (H - H0) L' for a nearby H.

L knows nothing of the residual, which drives the slow end of a fit. But the factors keep moving
in one direction, and along their last move the change in the targets is known exactly. So that
part of a new move follows this secant, and only the rest follows L. All of this holds with the
two factors exchanged.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._runtime.threads import parallel_map
from ..data.factor import Factor
from ..loops.products import part_of

# Directions in which W0 P' is under this share of its size are rounding, or beyond the rank of X.
_SINGULAR = 1e-6
# The secant is shortened by about this share, as the moves of the components are not independent.
_DAMPING = 0.05
# Fewer entries of a factor are not worth a thread.
_LEAST_PART = 1 << 16


class Basis(NamedTuple):
    """One factor, or a shard's part of it, at the last pass, and what is known there."""

    anchor: np.ndarray
    stack: np.ndarray  # The previous target, the target, and the move between the two anchors.
    sample_weight: np.ndarray | None  # Of its items, in every sum.

    @classmethod
    def at(
        cls, factor: Factor, rhs: np.ndarray, previous: "Basis | None"
    ) -> tuple["Basis", np.ndarray]:
        """And the last move's *probe*: its products with the target and with the last move."""
        x, sample_weight = factor.array, factor.sample_weight
        old, old_target = (previous.anchor, previous.rhs) if previous else (x, rhs)
        (rank, length), stack = x.shape, np.empty((3 * len(x), x.shape[1]), x.dtype)
        step = max(part_of(length), _LEAST_PART // rank)

        def fill(start: int) -> np.ndarray:
            part, own = slice(start, start + step), stack[:, start : start + step]
            own[:rank], own[rank : 2 * rank] = old_target[:, part], rhs[:, part]
            move = np.subtract(x[:, part], old[:, part], out=own[2 * rank :])
            return (move if sample_weight is None else move * sample_weight[part]) @ own[rank:].T

        probe = np.sum(parallel_map(fill, range(0, length or 1, step)), axis=0)
        return cls(x, stack, sample_weight), probe

    @property
    def rhs(self) -> np.ndarray:
        return self.stack[len(self.anchor) : 2 * len(self.anchor)]


class Sketch(NamedTuple):
    """What a pass leaves, beside the bases that stay with the shards."""

    basis: Basis  # Of H.
    to_components: np.ndarray  # The response of the target of W to a move of H.
    to_codes: np.ndarray

    @classmethod
    def of(cls, basis: Basis, core: np.ndarray, grams: tuple, probes: tuple) -> "Sketch":
        """`core` is W0 X H0'. The Gram matrices and the last moves' probes are of H and of W."""
        # A damped inverse of W0 X H0', whatever the scales of the components.
        rows, columns = _reciprocal_lengths(grams[1]), _reciprocal_lengths(grams[0])
        core = core * rows[:, None] * columns
        square = core.T @ core
        inverse = _solve(square, _SINGULAR**2 * square.trace(), core.T) * columns[:, None] * rows
        return cls(basis, _response(inverse.T, probes[0]), _response(inverse, probes[1]))


def _response(inverse: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The matrix that turns the probe of one factor's move into the shift of the other's target.

    `inverse` is that of the factor's anchor times its target, and `last` probes its last move.
    """
    rank = len(last)
    along, moves = last[:, :rank], last[:, rank:].astype(np.float64)
    scales = _reciprocal_lengths(moves)
    secant = _solve(moves * scales[:, None] * scales, _DAMPING, np.diag(scales)) * scales[:, None]
    out = np.zeros((2 * rank, 2 * rank))
    out[:rank, rank:], out[rank:, :rank] = inverse, -secant
    out[rank:, rank:] = secant - secant @ (along @ inverse)
    return out


def _reciprocal_lengths(gram: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(gram.diagonal())
    return np.divide(1, lengths, out=np.zeros(len(gram)), where=lengths > 0)


def _solve(square: np.ndarray, ridge: float, right: np.ndarray) -> np.ndarray:
    """Zeros if `square` is zero or has overflowed, which leaves the targets as they are."""
    square.flat[:: len(square) + 1] += ridge
    solution, failed = lapack.dposv(square, right)[1:]
    return np.zeros_like(right) if failed else solution
