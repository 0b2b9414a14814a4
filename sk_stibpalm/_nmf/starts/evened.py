"""Weighted data as a start sees it: rescaled by rows and columns, so that weights are even.

Weights that are products of one for each row and one for each column are only such a rescaling.
Of any others, the nearest product is taken out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._solver import Iterate
from ..._types import Precision, Result
from ..data.rows import Factor, Rows
from ..data.source import Data, Report, Source, Task
from ..loops.sparse import pack, unpack
from .base import Start

# Outliers would take components of their own, so sizes are cut off at this many times their mean.
_CEILING = 3.0


class _Scales(NamedTuple):
    columns: np.ndarray  # The roots of their mean weights.
    gain: float
    ceiling: float | None  # On a value times the root of its weight.


class Evened(Source):
    """The shards of `source`, with the products that a start needs."""

    def __init__(self, source: Source, data: Data, robust: bool) -> None:
        self.source, self.sizes, self.places = source, source.sizes, len(source.sizes)
        columns, gain, ceiling = np.ones(data.shape[1]), 1.0, None
        if robust:
            total, count = source.total(_sizes)
            ceiling = _CEILING * total / max(count, 1)
        if data.uneven:
            sums = source.total(_column_weights) / data.shape[0]
            columns = np.sqrt(np.where(sums > 0, sums, sums.max()))
            # The values get the mean square 1, whatever the weights made of them.
            squares = source.total(lambda rows: _clipped(rows, ceiling).squared_norm)
            gain = math.sqrt(math.prod(data.shape) / squares) if squares else 1.0
        self.scales = _Scales(columns, gain, ceiling)

    def restored(self, start: Start) -> Start:
        """The start for the data as it is."""
        H = start.H / self.scales.columns
        unit = np.abs(H).max() / np.abs(start.H).max() if H.any() else 1.0
        codes = start.codes and self.map(_restore_task, start.codes, self.shards, unit)[0]
        return Start((H / unit).astype(start.H.dtype), codes)

    def map(
        self, task: Task[Report], states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, Report]:
        return self.source.map(_evened_task, states, shards, self.scales, task, *shared)

    def map_states(self, task: Task[Report], states: Sequence, *shared: Any) -> tuple[list, Report]:
        return self.source.map_states(task, states, *shared)

    def split(self, W: np.ndarray) -> list:
        return self.source.split(W)

    def join(self, pieces: Sequence, rank: int, dtype: Precision) -> Result:
        return self.source.join(pieces, rank, dtype)


class _EvenedRows:
    """The rows hold X times the weights. These are about X times the roots of the weights."""

    mask = None

    def __init__(self, rows: Rows, scales: _Scales) -> None:
        columns, gain, rows = *scales[:2], _clipped(rows, scales.ceiling)
        self.rows, self.shape, self.dtype = rows, rows.shape, rows.dtype
        self.squared_norm = rows.squared_norm * gain**2
        self.right, weights = (1 / columns).astype(rows.dtype), np.ones(rows.shape[0])
        if rows.uneven and rows.mask is not None:
            weights = rows.mask.project(Factor(self.right[None] ** 2))[0] / rows.shape[1]
        self.roots = gain * np.sqrt(weights * (1 if rows.counts is None else rows.counts))
        self.left = _quotient(self.roots, weights).astype(rows.dtype)

    def project(self, H: Factor) -> np.ndarray:
        return self.rows.project(Factor(H.array * self.right)) * self.left

    def gather(self, W: Factor) -> np.ndarray:
        return self.rows.gather(Factor(W.array * self.left)) * self.right

    def project_packed(self, H: np.ndarray, rank: int) -> np.ndarray:
        return self.project(Factor(unpack(H, rank)))

    def gather_packed(self, W: Factor) -> np.ndarray:
        return pack(self.gather(W))

    def row_sums(self) -> np.ndarray:
        return self.project(Factor(np.ones((1, self.shape[1]), self.dtype)))[0]


def _quotient(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros(len(b)), where=b > 0)


def _evened_task(
    rows: Rows, state: object, scales: _Scales, task: Callable, *shared: object
) -> tuple:
    return task(_EvenedRows(rows, scales), state, *shared)


def _sizes(rows: Rows) -> np.ndarray:
    """The sum of the weighted sizes of the values, and the number that are not zero."""
    sizes = np.abs(rows.X) * np.sqrt(rows.weights)
    return np.array([sizes.sum(dtype=np.float64), np.count_nonzero(sizes)])


def _clipped(rows: Rows, ceiling: float | None) -> Rows:
    if ceiling is None:
        return rows
    bound = np.sqrt(rows.weights) * rows.dtype.type(ceiling)
    return rows.revalued(rows.values.clip(-bound, bound))


def _column_weights(rows: Rows) -> np.ndarray:
    assert rows.mask is not None
    counts = np.ones(rows.shape[0], rows.dtype) if rows.counts is None else rows.counts
    return rows.mask.gather(Factor(counts[None]))[0].astype(np.float64)


def _restore_task(rows: _EvenedRows, W: Iterate, unit: float) -> tuple[Iterate, float]:
    return Iterate.at((W.now * _quotient(unit, rows.roots)).astype(W.now.dtype)), 0.0
