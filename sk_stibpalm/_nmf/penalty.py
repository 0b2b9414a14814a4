"""What is asked of one factor: its penalty and constraints, and how it is stepped."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .loops.hals import project
from .loops.products import inner


@dataclass(frozen=True)
class Penalty:
    """The paper's f or g: non-negativity, an elastic net, and the constraints on the factor."""

    l1: float = 0.0
    l2: float = 0.0
    limit: int | None = None
    per_sample: bool = False  # The limit counts down the columns of the stored factor.
    fixed: np.ndarray | None = None  # The first rows.
    # As in scikit-learn: l1 does not clear a row that has no partner, and l2 is taken at x.
    classic: bool = False
    norm: int | None = None  # The other rows have length 1 in this norm: 1 or 2.

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)

    def value(self, x: np.ndarray) -> float:
        value = self.l1 * float(x.sum(dtype=np.float64)) if self.l1 else 0.0
        return value + self.l2 * inner(x, x) / 2 if self.l2 else value

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        if self.l1 or self.l2:
            x = (x - min(length * self.l1, 1e30)) * (1 / (1 + length * self.l2))
        return self.restore(self.project(x) if self.norm is None else self.to_unit(x))

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """The nearest non-negative rows of unit length, within the limit.

        Under either norm their support is among the largest entries (Kyrillidis et al., 2013).
        """
        wide = x.astype(np.float64)
        top = wide.max(axis=1, keepdims=True)
        if self.norm == 1:
            wide -= top
            falling = -np.sort(-wide, axis=1)[:, : self.limit]
            bars = (falling.cumsum(axis=1) - 1) / np.arange(1, falling.shape[1] + 1)
            return project(wide - bars.max(axis=1, keepdims=True), self.limit).astype(x.dtype)
        kept = project(wide / np.where(top > 0, top, 1), self.limit)
        empty = np.flatnonzero(top <= 0)
        kept[empty, wide[empty].argmax(axis=1)] = 1
        return (kept / np.linalg.norm(kept, axis=1, keepdims=True)).astype(x.dtype)

    def project(self, x: np.ndarray) -> np.ndarray:
        if self.per_sample and self.limit is not None:
            return np.ascontiguousarray(project(x.T, self.limit).T)
        return project(x, self.limit)

    def imposed(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The non-negative x within the constraints: the largest entries, once weighted, stay."""
        if self.limit is not None:
            x = np.where(self.project(x * weights) > 0, x, 0)
        if self.norm is not None:  # Exact under Kullback-Leibler, with the norm 1.
            x = unit_rows(x, self.norm, self.limit)[0]
        return x if self.fixed is None else self.restore(x)

    def restore(self, x: np.ndarray) -> np.ndarray:
        if self.fixed is not None:
            x[: self.n_fixed] = self.fixed
        return x


def unit_rows(H: np.ndarray, norm: int, limit: int | None) -> tuple[np.ndarray, np.ndarray]:
    """H with its rows scaled to length 1, and their lengths. A row of zeros becomes even."""
    top = H.max(axis=1, keepdims=True).astype(np.float64)
    unit = H / np.where(top > 0, top, 1)  # Squares of the rows as they are could overflow.
    unit[top[:, 0] == 0, :limit] = 1
    lengths = np.linalg.norm(unit, norm, axis=1, keepdims=True)
    return (unit / lengths).astype(H.dtype), (top * lengths)[:, 0]


class Zeros(NamedTuple):
    """What multiplicative steps do with small entries, which they move only slowly.

    An entry that ought to grow rises to at least `lift` of its item's mass (after Chi and Kolda,
    2012), and one under `share` of it becomes zero. One under `least` becomes `kept`, since
    products of smaller ones would be slow denormals.
    """

    lift: float = 0.0
    share: float = 0.0
    least: float = 0.0
    kept: float = 0.0


@dataclass(frozen=True)
class Block:
    """How one factor is stepped. Small, as that of W travels to every shard."""

    penalty: Penalty
    bregman: str
    rank: int
    sweeps: int = 1  # Of HALS, in each step.
    zeros: Zeros = Zeros()
    power: float = 1.0  # Of the ratio in a multiplicative step.

    def with_limit(self, limit: int | None) -> "Block":
        return replace(self, penalty=replace(self.penalty, limit=limit))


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
