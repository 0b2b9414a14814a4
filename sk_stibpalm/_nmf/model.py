"""The objective and geometry of one factorisation, and the work it asks of each shard."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from .._solver import Geometry, Iterate, Move, Weights, plain_geometry
from .data.rows import Factor, Rows
from .geometries import ColumnGram, Gram, Multiplicative, Penalty
from .losses import Beta, Frobenius, Loss, MaskedFrobenius, Terms

# Sweeps that find most of a code's support before it is solved exactly.
_FIRST_SWEEPS = 12
# The inertia with which codes are solved under a beta-divergence.
_CODE_MOVE = Move(Weights(alpha1=0.8))


@dataclass(frozen=True)
class Model:
    """Block 0 is H and block 1 is W. Small, as it travels to every shard."""

    loss: Loss
    penalties: tuple[Penalty, Penalty]
    bregman: str
    rank: int
    shuffle: int | None = 0  # Picks the order of the components in each sweep. None is cyclic.
    sweeps: tuple[int, int] = (1, 1)
    lift: float = 0.0
    code_steps: int = 60  # In a solve of the codes under a beta-divergence.

    def with_limits(self, *limits: int | None) -> "Model":
        first, second = (replace(p, limit=n) for p, n in zip(self.penalties, limits, strict=True))
        return replace(self, penalties=(first, second))

    def geometry(self, block: int, curvature: np.ndarray, x: np.ndarray) -> Geometry:
        loss, penalty = self.loss, self.penalties[block]
        if isinstance(loss, Beta) or self.bregman == "multiplicative":
            return Multiplicative(loss.product(curvature, x), penalty, loss.beta, self.lift)
        if self.bregman == "gram":
            return self._gram(curvature, penalty, self.sweeps[block])
        return plain_geometry(self.bregman, block, loss.lipschitz(curvature), penalty.prox)

    def _gram(self, curvature: np.ndarray, penalty: Penalty, sweeps: int) -> Gram:
        kind = ColumnGram if isinstance(self.loss, MaskedFrobenius) else Gram
        return kind(curvature, penalty, _order(self.rank, sweeps, self.shuffle, penalty.n_fixed))

    def revive(self, H: Iterate, target: np.ndarray) -> Iterate:
        """Make a component that no sample uses a near copy of the busiest, to share its samples.

        Under a limit on the codes it would otherwise never be chosen again. The objective does
        not change, as long as H has no penalty.
        """
        of_H, of_W = self.penalties
        if of_W.limit is None or of_H.l1 or of_H.l2 or self.bregman != "gram":
            return H
        unused = np.flatnonzero(~target.any(axis=1))
        if not (unused >= of_H.n_fixed).any():
            return H
        busiest = np.einsum("kj,kj->k", target, H.now).argmax()
        jitter = np.random.default_rng(self.shuffle or 0).uniform(0.95, 1.05, H.now.shape[1])
        revived = H.now.copy()
        revived[unused[-1]] = of_H.project((H.now[[busiest]] * jitter).astype(revived.dtype))
        return Iterate.at(revived)

    def step_codes(self, rows: Rows, W: Iterate, H: Factor, move: Move) -> tuple[Iterate, Terms]:
        terms = self.loss.code_terms(rows, W.now, H)
        geometry = self.geometry(1, terms.curvature, W.now)
        return move.apply(W, partial(self.loss.gradient, terms), geometry), terms

    def solve_codes(self, rows: Rows, H: Factor) -> tuple[np.ndarray, Terms | None]:
        """The best codes for H, as (rank, rows). Each depends on its own row alone."""
        if isinstance(self.loss, Frobenius):
            terms = self.loss.code_terms(rows, None, H)
            return self._least_squares(terms), terms
        W = Iterate.at(_even_codes(rows, H))
        rank, limit, steps = self.rank, self.penalties[1].limit, self.code_steps
        # A fixed schedule, since a guard or a stopping rule would tie the rows together.
        model = replace(self, lift=0.0)
        for k in range(steps):
            if limit is not None:
                model = model.with_limits(None, tightened(rank, limit, 3 * k / steps - 1))
            W, _ = model.step_codes(rows, W, H, _CODE_MOVE if 1 < k < 0.9 * steps else Move())
        return W.now, None

    def _least_squares(self, terms: Terms) -> np.ndarray:
        geometry = self._gram(terms.curvature, self.penalties[1], _FIRST_SWEEPS)
        target = terms.target
        # The sweeps only supply a guess, for which float32 is enough and twice as quick.
        quick = type(geometry) is Gram and target.size > 1 << 13
        slope = np.negative(target, dtype=np.float32 if quick else target.dtype)
        guess = geometry.sweep(np.zeros_like(slope), slope, 1.0, None)
        return geometry.solve(target, guess).T.astype(target.dtype, order="C")


@lru_cache(maxsize=512)
def _order(rank: int, sweeps: int, shuffle: int | None, n_fixed: int) -> np.ndarray:
    """The components that some sweeps visit.

    Non-negative components all correlate positively, which is the worst case of the cyclic
    order (Lee and Wright, 2019). A new permutation for each sweep converges far sooner.
    """
    free = np.tile(np.arange(n_fixed, rank), (sweeps, 1))
    if shuffle is None:
        return free.ravel()
    return np.random.default_rng(shuffle).permuted(free, axis=1).ravel()


def tightened(loose: int, tight: int, progress: float) -> int:
    """The limit at `progress` from 0 to 1 of a geometric descent from `loose` to `tight`."""
    return max(tight, int(loose * (tight / max(loose, 1)) ** min(max(progress, 0.0), 1.0) + 1e-9))


def _even_codes(rows: Rows, H: Factor) -> np.ndarray:
    """Equal codes that give each row its own sum."""
    column_sums = H.array.sum(axis=0, keepdims=True)
    wanted = rows.project(Factor(np.ones_like(column_sums)))
    given = column_sums.sum() if rows.mask is None else rows.mask.project(Factor(column_sums))
    level = np.divide(wanted, given, out=np.zeros_like(wanted), where=given > 0)
    return (H.sums > 0) * level
