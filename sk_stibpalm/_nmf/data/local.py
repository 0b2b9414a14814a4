"""Data in this process's memory or on its disk."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk
from .shards import SHARD, LocalSource, even_slices, in_memory_slices, in_waves
from .source import Data, Source
from .survey import canonical, combine, survey_block

# The most entries read at once for the sake of not decompressing a chunk twice.
_LARGEST_READ = 1 << 23


class LocalData(Data):
    """An ndarray, a canonical CSR array, or anything that yields ndarrays when sliced."""

    def __init__(self, X: Any, missing: float | None) -> None:
        self.X, self.missing = X, missing
        self.in_memory = type(X) is np.ndarray or sp.issparse(X)
        self.dtype, self.shape = X.dtype, tuple(X.shape)
        step = X.shape[0] if sp.issparse(X) else self._rows_to_read(SHARD // 4)
        parts = in_waves(lambda rows: survey_block(self.block(rows), missing), self._cut(step), 64)
        self.survey = combine(parts)

    def block(self, rows: slice) -> Chunk:
        X = self.X
        if not sp.issparse(X):
            return canonical(X[rows])
        if rows.step is not None:
            return X[np.arange(X.shape[0])[rows]]
        if rows.stop - rows.start == X.shape[0]:
            return X
        # Slicing would copy, and so would the constructor.
        block = sp.csr_array((rows.stop - rows.start, X.shape[1]), dtype=X.dtype)
        stored = slice(X.indptr[rows.start], X.indptr[rows.stop])
        block.data, block.indices = X.data[stored], X.indices[stored]
        block.indptr = X.indptr[rows.start : rows.stop + 1] - stored.start
        return block

    def _cut(self, step: int) -> list[slice]:
        n_rows = self.shape[0]
        return [slice(at, min(at + step, n_rows)) for at in range(0, n_rows, step)]

    def _rows_to_read(self, entries: int) -> int:
        rows = max(entries // self.shape[1], 1)
        chunks = getattr(self.X, "chunks", None)
        if not chunks:
            return rows
        return min(max(rows // chunks[0], 1) * chunks[0], max(_LARGEST_READ // self.shape[1], 1))

    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        n_rows = self.shape[0]
        if not self.in_memory:
            rows = self._rows_to_read(max(SHARD, min(256 * self.shape[1], _LARGEST_READ)))
            count = -(-n_rows // rows)
            slices = self._cut(rows) if count >= n_batches else even_slices(n_rows, n_batches)
        else:
            slices = in_memory_slices(self, rank, n_batches)
        return LocalSource(
            self, slices, lambda rows: read(self.block(rows)), reuse and self.in_memory, rank
        )
