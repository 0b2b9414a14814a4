"""A start, and what every kind of start needs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._solver import Iterate
from ..._types import Precision
from ..data.dense import counted_sum
from ..data.rows import Factor, Rows, row_weights
from ..data.source import Data, Peak, Source
from ..data.units import Units


class Start(NamedTuple):
    """In working units."""

    H: np.ndarray
    codes: list | None  # Each shard's, unless they are to be solved for H.


class Setting(NamedTuple):
    """What a start is made for."""

    data: Data
    source: Source
    units: Units
    rank: int
    sample: Sequence[int]  # The shards from which it is estimated.

    @classmethod
    def sampled(cls, data: Data, source: Source, units: Units, rank: int) -> "Setting":
        """With enough shards, evenly spread, to find the leading singular vectors."""
        wanted, count = 200 * rank * data.shape[1], len(source.sizes)
        enough = min(count, 2 * -(-count * wanted // max(2 * data.stats.n_stored, 1)))
        enough = max(enough, min(count, source.places))
        return cls(data, source, units, rank, [i * count // enough for i in range(enough)])

    def mean(self) -> float:
        """Of the observed entries in the sample; of their sizes, roughly, if some are negative."""
        if self.data.stats.least < 0:
            squares = self.source.total(lambda rows: rows.squared_norm)
            return math.sqrt(squares / max(self.data.stats.n_observed, 1))
        _, (total, count) = self.source.map(_mean_task, self.source.blank, self.sample)
        return float(total) / max(count, 1)


def _mean_task(rows: Rows, _: None) -> tuple[None, np.ndarray]:
    terms = rows.row_sums(), row_weights(rows)
    return None, np.array([counted_sum(each, None) for each in terms])


def given_codes(source: Source, W: np.ndarray, factor: float, dtype: Precision) -> list:
    """Each shard's codes, from ``factor * W``."""
    return source.apply(as_codes, source.split(W), factor, dtype)


def as_codes(W: np.ndarray, factor: float, dtype: Precision) -> Iterate:
    return Iterate.at(np.multiply(W.T, factor, dtype=np.float64).astype(dtype, order="C"))


def as_corners(start: Start, source: Source, units: Units) -> Start:
    """For codes that are shares: each component becomes the purest sample that it explains."""
    assert start.codes is not None
    peaks = source.map_states(_peaks_task, start.codes)[1].value
    return Start(start.H * (peaks * units.of_W).astype(units.dtype)[:, None], None)


def _peaks_task(_: None, W: Iterate) -> tuple[None, Peak]:
    return None, Peak(W.current.max(axis=1, initial=0).astype(np.float64))


def with_fixed(H: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """`fixed`, followed by the rows of H that are least like any of them."""
    lengths = np.linalg.norm(H, axis=1) + np.finfo(H.dtype).tiny
    free = list(range(len(H)))
    for likeness in fixed @ H.T / lengths:
        free.remove(max(free, key=likeness.__getitem__))
    return np.concatenate([fixed, H[free]])


def without_zeros(start: Start, source: Source, blend: float) -> Start:
    """The start, with the weight `blend` in each factor for the product of the margins of X.

    Where both factors are zero for every component, no multiplicative step can ever move.
    """
    H, columns = start.H, source.total(_column_sums)
    sums = H.sum(axis=1, keepdims=True)
    sums[sums == 0] = sums.max() or 1
    H = H + blend * sums * (columns / (columns.sum() or 1))
    weights = blend / len(H) / sums
    return Start(H, start.codes and source.map(_blend_task, start.codes, source.shards, weights)[0])


def _column_sums(rows: Rows) -> np.ndarray:
    return rows.dot_X(Factor(np.ones((1, rows.shape[0]), rows.dtype)))


def _blend_task(rows: Rows, W: Iterate, weights: np.ndarray) -> tuple[Iterate, float]:
    return Iterate.at(W.current + weights * rows.row_sums()), 0.0
