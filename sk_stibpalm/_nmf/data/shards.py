"""How local rows are cut into shards, and how tasks run on them."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..._threads import parallel_map, pool_size
from ..._types import Chunk, Precision
from .rows import Rows
from .source import Data, Report, Source, Task, add_up

# A dense shard has once or twice this many entries, so that it stays in the last-level cache
# between its two products.
SHARD = 1 << 20
# Less work than this is not worth a second shard.
_TWO_SHARDS = 1 << 22


def _n_shards(data: Data, rank: int) -> int:
    """This depends on the data alone, so that results do not depend on the cores."""
    n_rows, n_features = data.shape
    stored = data.survey.n_stored
    # Each shard returns a (rank, features) matrix, which must be cheap beside its products.
    if data.survey.sparse:
        wanted = min(stored // (24 * n_features), (stored + 8 * n_rows) // (SHARD // 4))
        work = 4 * stored + rank * n_rows
    else:
        wanted, work = min(stored // (2 * SHARD), n_rows // 256), stored
    if work * max(rank, 16) < _TWO_SHARDS:
        return 1
    return min(2 ** max(round(np.log2(max(wanted, 1))), 1), n_rows)


def in_memory_slices(data: Data, rank: int, n_batches: int) -> list[slice]:
    n_rows, count = data.shape[0], _n_shards(data, rank)
    if n_batches == 1:
        return even_slices(n_rows, count)
    # Every k-th row, so that sorted data still gives representative batches.
    pieces = max(count // n_batches, 1)
    if pieces == 1 and data.survey.n_stored // n_batches >= SHARD // 4:
        pieces = 2
    count = min(pieces, n_rows // n_batches) * n_batches
    return [slice(at, n_rows, count) for at in range(count)]


def even_slices(n_rows: int, count: int) -> list[slice]:
    return [slice(i * n_rows // count, (i + 1) * n_rows // count) for i in range(count)]


def in_waves(function: Callable, items: Sequence, size: int) -> Iterable:
    """A parallel map that holds only `size` results at a time."""
    for at in range(0, len(items), size):
        yield from parallel_map(function, items[at : at + size])


class LocalSource(Source):
    def __init__(
        self,
        data: Data,
        slices: list[slice],
        load: Callable[[slice], Rows | Chunk],
        keep: bool,
        rank: int,
    ) -> None:
        self.data, self.slices, self.load = data, slices, load
        self.sizes = [len(range(data.shape[0])[rows]) for rows in slices]
        self.places = self.places if slices[0].step is None else 1
        self.kept = parallel_map(self._load, range(len(slices))) if keep else None
        self.rereads = not keep
        report = data.shape[1] * (rank * rank if data.masked else rank)
        self.wave = max(min((1 << 22) // report, 32), pool_size())

    def _load(self, shard: int) -> Rows | Chunk:
        return self.load(self.slices[shard])

    def map(
        self, task: Task[Report], states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, Report]:
        if self.kept is not None and len(self.kept) == 1:  # Small data: every microsecond counts.
            state, report = task(self.kept[0], states[0], *shared)
            return [state], report

        def run(shard: int) -> tuple:
            rows = self._load(shard) if self.kept is None else self.kept[shard]
            return task(rows, states[shard], *shared)

        updated, total = list(states), None
        for shard, (state, report) in zip(shards, in_waves(run, shards, self.wave), strict=True):
            updated[shard] = state
            total = report if total is None else add_up(total, report)
        assert total is not None
        return updated, total

    def map_states(self, task: Task[Report], states: Sequence, *shared: Any) -> tuple[list, Report]:
        found = parallel_map(lambda state: task(None, state, *shared), states)
        return [state for state, _ in found], reduce(add_up, (report for _, report in found))

    def apply(self, function: Callable, states: Sequence, *shared: Any) -> list:
        return [function(state, *shared) for state in states]

    def split(self, W: np.ndarray) -> list:
        return [W[rows] for rows in self.slices]

    def join(self, pieces: Sequence, rank: int, dtype: Precision) -> np.ndarray:
        if len(pieces) == 1:
            return pieces[0]
        W = np.empty((self.data.shape[0], rank), dtype)
        for rows, piece in zip(self.slices, pieces, strict=True):
            W[rows] = piece
        return W
