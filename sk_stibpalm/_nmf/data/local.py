"""Data that this process reads itself."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk
from .indices import csr_of
from .shards import SHARD, LocalSource, in_memory_slices, in_waves
from .source import Data, Source
from .survey import DataStats, combine, survey_block
from .weights import Meaning, RawRows

# The blocks whose surveys are held at a time.
_WAVE = 64


class LocalData(Data):
    """An ndarray or a canonical CSR array. Subclasses read their blocks from a file."""

    in_memory = True
    most_kept = math.inf  # The entries of which a converted copy may be held between passes.

    def __init__(self, X: Chunk, meaning: Meaning) -> None:
        self.X, self.meaning = X, meaning
        self.dtype, self.shape = X.dtype, tuple(X.shape)
        self.stats = self._survey()

    def block(self, rows: slice) -> Chunk:
        X = self.X
        if isinstance(X, np.ndarray):
            return X[rows]
        if rows.step is not None:
            return X[np.arange(X.shape[0])[rows]]
        if rows.stop - rows.start == X.shape[0]:
            return X
        stored = slice(X.indptr[rows.start], X.indptr[rows.stop])
        indptr = X.indptr[rows.start : rows.stop + 1] - stored.start
        return csr_of(X.data[stored], X.indices[stored], indptr, X.shape[1])

    def weighted_block(self, rows: slice) -> RawRows:
        return self.meaning.weights.attach(self.block(rows), rows)

    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        slices = self._slices(rank, n_batches)
        keep = reuse and math.prod(self.shape) <= self.most_kept
        return LocalSource(self, slices, lambda rows: read(self.weighted_block(rows)), keep, rank)

    def _slices(self, rank: int, n_batches: int) -> list[slice]:
        return in_memory_slices(self, rank, n_batches)

    def _survey(self) -> DataStats:
        X, (n_rows, n_features) = self.X, self.shape
        weights = self.meaning.weights.entries
        full = weights is not None and min(weights.shape) > 1 and not sp.issparse(weights)
        if (sp.issparse(X) and not full) or n_rows * n_features <= SHARD // (1 + 3 * full):
            return combine([survey_block(self.weighted_block(slice(0, n_rows)), self.meaning)])
        if weights is None and X.flags.f_contiguous and n_rows <= 16 * SHARD:
            # Rows are scattered, as in a DataFrame. Only the place of a fault needs them.
            columns = [RawRows(X.T[at]) for at in steps(n_features, max(SHARD // n_rows, 1))]
            parts = list(in_waves(lambda part: survey_block(part, self.meaning), columns, _WAVE))
            if all(part.fault is None for part in parts):
                return combine(parts)._replace(n_rows=n_rows)
        return self._survey_rows(steps(n_rows, max(SHARD // (1 + 3 * full) // n_features, 1)))

    def _survey_rows(self, slices: list[slice]) -> DataStats:
        def stats(rows: slice) -> DataStats:
            return survey_block(self.weighted_block(rows), self.meaning)

        return combine(in_waves(stats, slices, _WAVE))


def steps(length: int, step: int) -> list[slice]:
    return [slice(at, min(at + step, length)) for at in range(0, length, step)]
