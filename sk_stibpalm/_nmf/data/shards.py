"""How local rows are cut into shards, and how tasks run on them."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..._runtime.threads import n_threads, parallel_map
from ..._types import Precision
from .rows import Rows
from .source import Data, Report, Source, Task, add_up
from .weights import RawRows

# A dense shard has once or twice this many entries, so that it stays in the last-level cache
# between its two products.
SHARD = 1 << 20
# A shard's own Python takes as long as a twentieth of this many multiply-adds.
_LEAST_WORK = 1 << 22
# Only the cache asks for more shards than this, in all or in a batch.
_ENOUGH = 8


def _n_shards(data: Data, rank: int) -> int:
    """This depends on the data alone, so that results do not depend on the cores."""
    (n_rows, n_features), stored = data.shape, data.stats.n_stored
    # Each shard returns a (rank, features) matrix, which must be cheap beside its products.
    if data.stats.sparse:  # Here the codes weigh as much as X, in the cache too.
        held, work = stored + rank * n_rows, 4 * stored + rank * n_rows
        cheap, cached = held / (96 * n_features), stored / SHARD + rank * n_rows / (SHARD // 8)
    else:
        cheap, cached, work = n_rows / 256, stored // (2 * SHARD), stored
    busy = work * max(rank, 12) / _LEAST_WORK
    if (
        data.has_weight_array and stored > SHARD // 2
    ):  # Only a small part of X may be in hand at a time.
        cached, busy = max(cached, min(max(stored / (SHARD // 4), _ENOUGH), 4 * _ENOUGH)), busy + 1
    if busy < 1 or (data.stats.sparse and cheap < 1):  # Threads can share one shard's products.
        return 1
    wanted = min(cheap, max(cached, min(busy / 3, _ENOUGH)))
    return min(2 ** max(round(np.log2(max(wanted, 1))), 1), n_rows)


def in_memory_slices(data: Data, rank: int, n_batches: int) -> list[slice]:
    n_rows, count = data.shape[0], _n_shards(data, rank)
    if n_batches == 1:
        return even_slices(n_rows, count)
    # Every k-th row, so that sorted data still gives representative batches.
    batch = data.stats.n_stored / n_batches
    wanted = min(batch / (SHARD // 8), max(batch / (128 * data.shape[1]), 2), _ENOUGH)
    pieces = max(count // n_batches, 2 ** int(np.log2(max(wanted, 1))))
    count = min(pieces, n_rows // n_batches) * n_batches
    return [slice(at, n_rows, count) for at in range(count)]


def even_slices(n_rows: int, count: int) -> list[slice]:
    whole = 16 if n_rows >= 128 * count else 1  # Whole vectors, where that leaves them even.
    edges = [(i * n_rows // count + whole // 2) // whole * whole for i in range(count)]
    return [slice(*ends) for ends in pairwise([*edges, n_rows])]


def in_waves(function: Callable, items: Sequence, size: int) -> Iterable:
    """A parallel map that holds only `size` results at a time."""
    for at in range(0, len(items), size):
        yield from parallel_map(function, items[at : at + size])


def on_shards(function: Callable, items: Sequence) -> list:
    """Far fewer shards than threads take turns, and the threads share the products of each."""
    turns = len(items) ** 2 <= n_threads()
    return list(map(function, items)) if turns else parallel_map(function, items)


class LocalSource(Source):
    def __init__(
        self,
        data: Data,
        slices: list[slice],
        load: Callable[[slice], Rows | RawRows],
        keep: bool,
        rank: int,
    ) -> None:
        self.data, self.slices, self.load = data, slices, load
        self.sizes = [len(range(data.shape[0])[rows]) for rows in slices]
        self.places = self.places if slices[0].step is None else 1
        self.kept = on_shards(self._load, self.shards) if keep else None
        self.rereads = not keep
        report = data.shape[1] * (rank * rank if data.has_entry_weights else rank)
        self.wave = max(min((1 << 22) // report, 32), n_threads())

    def _load(self, shard: int) -> Rows | RawRows:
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

        updated, total = list(states), list[Report]()
        for at in range(0, len(shards), self.wave):  # Only one wave's reports are held at a time.
            wave = shards[at : at + self.wave]
            for shard, (state, report) in zip(wave, on_shards(run, wave), strict=True):
                updated[shard] = state
                total.append(report)
            total = [add_up(*total)]
        return updated, total[0]

    def map_states(self, task: Task[Report], states: Sequence, *shared: Any) -> tuple[list, Report]:
        found = on_shards(lambda state: task(None, state, *shared), states)
        return [state for state, _ in found], add_up(*(report for _, report in found))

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
