"""What is asked of one factor: its penalty and constraints, and how it is stepped."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .data.rows import inner
from .loops.hals import project


@dataclass(frozen=True)
class Penalty:
    """The paper's f or g: non-negativity, an elastic net, a limit on non-zeros, fixed rows."""

    l1: float = 0.0
    l2: float = 0.0
    limit: int | None = None
    per_sample: bool = False  # The limit counts down the columns of the stored factor.
    fixed: np.ndarray | None = None  # The first rows.

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)

    def value(self, x: np.ndarray) -> float:
        value = self.l1 * float(x.sum(dtype=np.float64)) if self.l1 else 0.0
        return value + self.l2 * inner(x, x) / 2 if self.l2 else value

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        if self.l1 or self.l2:
            x = (x - min(length * self.l1, 1e30)) * (1 / (1 + length * self.l2))
        return self.restore(self.project(x))

    def project(self, x: np.ndarray) -> np.ndarray:
        if self.per_sample and self.limit is not None:
            return np.ascontiguousarray(project(x.T, self.limit).T)
        return project(x, self.limit)

    def select(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Keep the entries of the non-negative x that are largest once weighted."""
        return x if self.limit is None else np.where(self.project(x * weights) > 0, x, 0)

    def restore(self, x: np.ndarray) -> np.ndarray:
        if self.fixed is not None:
            x[: self.n_fixed] = self.fixed
        return x


@dataclass(frozen=True)
class Block:
    """How one factor is stepped. Small, as that of W travels to every shard."""

    penalty: Penalty
    bregman: str
    rank: int
    sweeps: int = 1  # Of HALS, in each step.
    revives_zeros: bool = False  # Multiplicative steps let zeros grow.

    def with_limit(self, limit: int | None) -> "Block":
        return replace(self, penalty=replace(self.penalty, limit=limit))

    def order(self, shuffle: int | None) -> np.ndarray:
        """The components that one step's sweeps visit. A `shuffle` of None is cyclic."""
        return sweep_order(self.rank, self.sweeps, shuffle, self.penalty.n_fixed)


@lru_cache(maxsize=512)
def sweep_order(rank: int, sweeps: int, shuffle: int | None, n_fixed: int) -> np.ndarray:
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
