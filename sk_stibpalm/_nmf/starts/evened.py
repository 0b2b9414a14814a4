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
from ..loops.weights import even_out
from .base import Start

# An entry with less than this share of its typical weight counts in proportion.
_DOUBTFUL = 0.03
# Outliers would take components of their own, so sizes are cut off at this many times their mean.
_CEILING = 3.0


class _Scales(NamedTuple):
    columns: np.ndarray  # The roots of their mean weights.
    gain: float = 1.0
    ceiling: float = math.inf
    kept: dict | None = None  # The evened rows, where the shards themselves are kept.


class Equilibrated(Source):
    """The shards of `source`, as rows without weights."""

    def __init__(self, source: Source, data: Data, robust: bool) -> None:
        self.source, self.sizes, self.places = source, source.sizes, len(source.sizes)
        self.scales = _Scales(np.ones(data.shape[1]))
        if data.weights_vary:
            sums = source.total(_column_weights) / data.shape[0]
            self.scales = _Scales(np.sqrt(np.where(sums > 0, sums, sums.max() or 1)))
            # The sizes get a mean of about 1, whatever the weights made of them.
            if robust:
                total, count = self.total(_sizes)
                size, ceiling = total / max(count, 1), _CEILING
            else:
                squares = source.total(lambda rows: rows.squared_norm)
                size, ceiling = math.sqrt(squares / max(data.stats.n_observed, 1)), math.inf
            kept: dict | None = None if source.rereads or data.remote else {}
            self.scales = _Scales(self.scales.columns, 1 / (size or 1.0), ceiling, kept)

    def restored(self, start: Start) -> Start:
        """The start for the data as it is."""
        H = start.H / self.scales.columns
        unit = np.abs(H).max() / np.abs(start.H).max() if H.any() else 1.0
        shared = self.shards, self.scales, unit
        codes = start.codes and self.source.map(_restore_task, start.codes, *shared)[0]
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


def _column_weights(rows: Rows) -> np.ndarray:
    assert rows.weight_matrix is not None
    sample_weight = (
        np.ones(rows.shape[0], rows.dtype) if rows.sample_weight is None else rows.sample_weight
    )
    return rows.weight_matrix.dot_X(Factor(sample_weight[None]))[0].astype(np.float64)


def _sizes(rows: Rows) -> np.ndarray:
    """The sum of the sizes of the values, and the number that are not zero."""
    return np.array([np.abs(rows.values).sum(), np.count_nonzero(rows.values != 0)], np.float64)


def _row_scales(rows: Rows, scales: _Scales) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the rows' mean weights, and the factors that their counts and the gain add."""
    roots = np.ones(rows.shape[0], rows.dtype)
    if rows.weights_vary and rows.weight_matrix is not None:
        relative = (scales.columns**-2 / rows.shape[1]).astype(rows.dtype)
        roots = np.sqrt(rows.weight_matrix.dot_Xt(Factor(relative[None]))[0])
    sample_weight = np.ones_like(roots) if rows.sample_weight is None else rows.sample_weight
    return roots, np.sqrt(sample_weight) * rows.dtype.type(scales.gain)


def _evened(rows: Rows, scales: _Scales) -> Rows:
    roots, more = _row_scales(rows, scales)
    values = rows.by_rows(rows.values, more)
    if rows.weights_vary:
        typical = rows.by_rows(rows.by_columns(scales.columns.astype(rows.dtype)), roots)
        even_out(values, rows.weights, typical, _DOUBTFUL, min(scales.ceiling, 1e30))
    return rows.holding(values)


def _evened_task(rows: Rows, state: object, scales: _Scales, task: Callable, *shared: Any) -> tuple:
    kept = {} if scales.kept is None else scales.kept
    if rows not in kept:
        kept[rows] = _evened(rows, scales)
    return task(kept[rows], state, *shared)


def _restore_task(rows: Rows, W: Iterate, scales: _Scales, unit: float) -> tuple[Iterate, float]:
    whole = np.multiply(*_row_scales(rows, scales))
    factors = np.divide(unit, whole, out=np.zeros(len(whole)), where=whole > 0)
    return Iterate.at((W.current * factors).astype(W.current.dtype)), 0.0
