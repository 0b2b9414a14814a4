"""Some of the rows of X as `Data` of their own, wherever X lies.

This is how rows of sample weight 0 are dropped, before anything looks at their values.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._types import Array, Chunk
from .containers import csr_from_arrays
from .sources import LocalData, even_slices
from .stats import DataStats, combine_stats
from .weights import RawRows, Weights


@dataclass(frozen=True)
class Selection:
    """The rows with the rising numbers `index`, and their sample weights.

    With a `valid_range`, values outside it and invalid entry weights are read as missing.
    """

    index: Array
    sample_weight: Array | None
    valid_range: tuple[float, float] | None = None

    def within(self, rows: slice) -> "Selection":
        """Return the part that lies in some consecutive rows of X, counted from their first."""
        part = slice(*np.searchsorted(self.index, [rows.start, rows.stop]))
        return self.part(part, first_row=rows.start)

    def part(self, part: slice, first_row: int) -> "Selection":
        sample_weight = None if self.sample_weight is None else self.sample_weight[part]
        return Selection(self.index[part] - first_row, sample_weight, self.valid_range)

    def take_from(self, block: RawRows) -> RawRows:
        """Copy the selected rows of a block."""
        X, V = block.X[self.index], block.entry_weight
        if V is not None and V.shape[0] > 1:
            V = V[self.index]
        if self.valid_range is not None:
            X = _replace_outside(X, *self.valid_range, np.nan)
            V = None if V is None else _replace_outside(V, 0.0, np.finfo(np.float64).max, 0.0)
        return RawRows(X, V, self.sample_weight)


def _replace_outside(block: Chunk, low: float, high: float, fill: float) -> Chunk:
    values = block if isinstance(block, np.ndarray) else block.data
    values = values.astype(np.result_type(values.dtype, np.float32))
    values[~((values >= np.float64(low)) & (values <= np.float64(high)))] = fill
    if isinstance(block, np.ndarray):
        return values
    return csr_from_arrays(values, block.indices, block.indptr, block.shape[1])


class SelectedRows(LocalData):
    """A selection from the data `whole`, whose other rows are never checked."""

    def __init__(self, whole: LocalData, selection: Selection, weights: Weights) -> None:
        super().__init__(whole.X, whole.options, weights)
        self.whole, self.selection = whole, selection
        self.shape = len(selection.index), whole.shape[1]
        self.in_memory, self.max_kept = whole.in_memory, whole.max_kept

    def raw_rows(self, rows: slice) -> RawRows:
        index = self.selection.index[rows]
        span = self.whole.raw_rows(slice(int(index[0]), int(index[-1]) + 1))
        return self.selection.part(rows, first_row=index[0]).take_from(span)

    def _shard_slices(self, rank: int, n_batches: int) -> list[slice]:
        if self.whole.in_memory:
            return super()._shard_slices(rank, n_batches)
        slices = self.read_slices()
        if len(slices) >= n_batches:
            return slices
        finer = slices + even_slices(self.shape[0], n_batches)
        return self._between(rows.start for rows in finer)

    def read_slices(self) -> list[slice]:
        starts = [rows.start for rows in self.whole.read_slices()]
        return self._between(np.searchsorted(self.selection.index, starts).tolist())

    def _between(self, edges: Iterable[int]) -> list[slice]:
        return [slice(*ends) for ends in pairwise(sorted({*edges, self.shape[0]}))]

    def _gather_stats(self) -> DataStats:
        parts = self._stats_of(self.raw_rows, self.read_slices())
        return combine_stats(parts, self.selection.index)
