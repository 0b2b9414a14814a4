"""Data in this process's memory or on its disk."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._threads import parallel_map, pool_size
from .source import Data, Source, Task, add_up
from .survey import canonical, combine, survey_block

# A dense shard has once or twice this many entries, so that it stays in the last-level cache
# between its two products.
_SHARD = 1 << 20
# Less work than this is not worth a second shard.
_TWO_SHARDS = 1 << 22
# The most entries read at once for the sake of not decompressing a chunk twice.
_LARGEST_READ = 1 << 23


class LocalData(Data):
    """An ndarray, a canonical CSR array, or anything that yields ndarrays when sliced."""

    def __init__(self, X: Any, missing: float | None) -> None:
        self.X, self.missing = X, missing
        self.in_memory = type(X) is np.ndarray or sp.issparse(X)
        self.dtype, self.shape = X.dtype, tuple(X.shape)
        step = X.shape[0] if sp.issparse(X) else self._rows_to_read(_SHARD // 4)
        parts = _in_waves(lambda rows: survey_block(self.block(rows), missing), self._cut(step), 64)
        self.survey = combine(parts)

    def block(self, rows: slice) -> Any:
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

    def _n_shards(self, rank: int) -> int:
        """This depends on the data alone, so that results do not depend on the cores."""
        n_rows, n_features = self.shape
        stored = self.survey.n_stored
        # Each shard returns a (rank, features) matrix, which must be cheap beside its products.
        if self.survey.sparse:
            wanted = min(stored // (24 * n_features), (stored + 8 * n_rows) // (_SHARD // 8))
            work = 4 * stored + rank * n_rows
        else:
            wanted, work = min(stored // (2 * _SHARD), n_rows // 256), stored
        if work * max(rank, 16) < _TWO_SHARDS:
            return 1
        return min(2 ** max(round(np.log2(max(wanted, 1))), 1), n_rows)

    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        n_rows = self.shape[0]
        if not self.in_memory:
            rows = self._rows_to_read(max(_SHARD, min(256 * self.shape[1], _LARGEST_READ)))
            count = -(-n_rows // rows)
            slices = self._cut(rows) if count >= n_batches else _even(n_rows, n_batches)
        elif n_batches == 1:
            slices = _even(n_rows, self._n_shards(rank))
        else:
            # Every k-th row, so that sorted data still gives representative batches.
            count = self._n_shards(rank)
            pieces = max(count // n_batches, 1)
            if pieces == 1 and self.survey.n_stored // n_batches >= _SHARD // 4:
                pieces = 2
            count = min(pieces, n_rows // n_batches) * n_batches
            slices = [slice(at, n_rows, count) for at in range(count)]
        return LocalSource(self, slices, read, reuse and self.in_memory, rank)


def _even(n_rows: int, count: int) -> list[slice]:
    return [slice(i * n_rows // count, (i + 1) * n_rows // count) for i in range(count)]


def _in_waves(function: Callable, items: Sequence, size: int) -> Iterable:
    """A parallel map that holds only `size` results at a time."""
    for at in range(0, len(items), size):
        yield from parallel_map(function, items[at : at + size])


class LocalSource(Source):
    def __init__(
        self, data: LocalData, slices: list[slice], read: Callable, keep: bool, rank: int
    ) -> None:
        self.data, self.slices, self.read = data, slices, read
        self.sizes = [len(range(data.shape[0])[rows]) for rows in slices]
        self.places = self.places if slices[0].step is None else 1
        self.kept = parallel_map(self._load, range(len(slices))) if keep else None
        summary = data.shape[1] * (rank * rank if data.masked else rank)
        self.wave = max(min((1 << 22) // summary, 32), pool_size())

    def _load(self, shard: int) -> Any:
        return self.read(self.data.block(self.slices[shard]))

    def map(
        self, task: Task, states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, tuple]:
        def run(shard: int) -> tuple[Any, tuple]:
            rows = self._load(shard) if self.kept is None else self.kept[shard]
            return task(rows, states[shard], *shared)

        updated, total = list(states), None
        for shard, (state, summary) in zip(shards, _in_waves(run, shards, self.wave), strict=True):
            updated[shard] = state
            total = summary if total is None else add_up(total, summary)
        return updated, total or ()

    def split(self, W: np.ndarray) -> list:
        return [W[rows] for rows in self.slices]

    def join(self, pieces: Sequence, rank: int, dtype: Any) -> np.ndarray:
        if len(pieces) == 1:
            return pieces[0]
        W = np.empty((self.data.shape[0], rank), dtype)
        for rows, piece in zip(self.slices, pieces, strict=True):
            W[rows] = piece
        return W
