"""Data in a Dask array. X and W stay with the workers; H goes out and reports come back."""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import pairwise
from operator import getitem
from typing import TYPE_CHECKING, NamedTuple

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed

from ..._runtime.threads import POLL_INTERVAL
from ..._types import Chunk, Precision, Result
from .containers import canonical
from .rows import Rows
from .sources import Data, Report, Source, Task, add_up
from .stats import DataStats, combine, survey_block
from .weights import Meaning, RawRows, Weights

if TYPE_CHECKING:
    from distributed import Client

# The reports that one task, or the client, adds up.
_FAN_IN = 8
# The most entries of X that one task takes on for the sake of fewer tasks.
_BUNDLE = 1 << 26
# A cluster's scheduler keeps every task that a live result descends from, to rebuild it if its
# worker is lost. Solving the codes afresh every so many epochs bounds that graph and that loss.
_MEMORY = 25


def _call(function: Callable, *args: object) -> Delayed:
    """A delayed call. The explicit key saves Dask from hashing the arguments.

    A tuple as key makes the task a group of its own. The scheduler would take a large group
    with few inputs for roots of the graph, and send them to any worker, dragging X along.
    """
    key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}", 0
    return dask.delayed(function, name=function.__name__, pure=False)(*args, dask_key_name=key)


class _Box:
    """Hides a value from Dask, which would search tuples and dataclasses for collections."""

    def __init__(self, value: tuple) -> None:
        self.value = value


def _client() -> "Client | None":
    """The client of the cluster in use, or None under one of Dask's local schedulers."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if type(owner).__module__.startswith("distributed") else None


def _fetch(persisted: Sequence) -> Sequence:
    """The values. Computing them again would cost a cluster a second round of scheduling."""
    client = _client()
    if client is None:
        return dask.compute(*persisted, optimize_graph=False)
    futures = [client.futures_of(value)[0] for value in persisted]
    with _thread_released():
        for future in futures:
            while not future.done():
                with suppress(asyncio.TimeoutError):
                    future.exception(POLL_INTERVAL)  # This waits, and fetches nothing.
        return client.gather(futures)


def _thread_released() -> AbstractContextManager:
    """Within a task, give up the worker's thread, which the awaited tasks may need.

    `dask.compute` does so by itself, and `Client.gather` does not.
    """
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:
        return nullcontext()
    return worker_client()


def _whole_rows(n_features: int, *blocks: Chunk) -> Chunk:
    """Blocks that lie side by side, as one. Dask never compares them with what it was told."""
    shapes = [np.shape(block) for block in blocks]
    flat = all(len(shape) == 2 and shape[0] == shapes[0][0] for shape in shapes)
    if not flat or sum(shape[1] for shape in shapes) != n_features:
        raise ValueError(
            f"The Dask array X claims {n_features} columns, but a row of its blocks has the "
            f"shapes {shapes}. Give the true shape to from_delayed, or chunks to map_blocks."
        )
    parts = [canonical(block) for block in blocks]
    for part in parts:
        if part.dtype.kind not in "biuf":
            raise ValueError(f"X must hold real numbers. Got a block of dtype {part.dtype}.")
    if len(parts) == 1:
        return parts[0]
    if not any(map(sp.issparse, parts)):
        return np.hstack(parts)
    return canonical(sp.hstack([sp.csr_array(part) for part in parts]))


def _stats_task(block: RawRows, meaning: _Box) -> DataStats:
    return survey_block(block, Meaning(*meaning.value))


def _attach(X: Chunk, entries: Chunk | None, sample_weight: np.ndarray | None) -> RawRows:
    return Weights(entries, sample_weight).attach(X, slice(None))


def _blocks(X: da.Array, weights: Weights) -> list[Delayed]:
    """A `RawRows` for each row of chunks."""

    def whole_rows(array: da.Array) -> list[Delayed]:
        return [_call(_whole_rows, array.shape[1], *row) for row in array.to_delayed()]

    entries, sample_weight, _ = weights
    if entries is None and sample_weight is None:
        return [_call(_attach, block, None, None) for block in whole_rows(X)]
    slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *X.chunks[0]]).tolist())]
    if entries is None or entries.shape[0] == 1:
        each = [entries] * len(slices)
    elif isinstance(entries, np.ndarray) or sp.issparse(entries):
        each = [entries[rows] for rows in slices]
    else:
        each = whole_rows(da.asarray(entries).rechunk({0: X.chunks[0]}))
    parts = zip(whole_rows(X), each, slices, strict=True)
    return [
        _call(_attach, x, V, None if sample_weight is None else sample_weight[rows])
        for x, V, rows in parts
    ]


class DaskData(Data):
    remote = True

    def __init__(self, X: da.Array, meaning: Meaning) -> None:
        self.dtype, self.meaning = X.dtype, meaning
        # Dask's local schedulers serve data that does not fit in memory, so they read X anew
        # in every pass. A cluster holds on to it.
        client = _client()
        self.memory = None if client is None else _MEMORY
        blocks = _blocks(X, meaning.weights)
        if self.resident:
            blocks = list(dask.persist(*blocks, optimize_graph=False))
        rules = _Box(meaning._replace(weights=Weights()))
        surveys = (_call(_stats_task, block, rules) for block in blocks)
        parts = _fetch(dask.persist(*surveys, optimize_graph=False))
        self.stats = combine(parts)
        self.shape = self.stats.n_rows, X.shape[1]
        self.lengths = [part.n_rows for part in parts]
        self.blocks = [block for block, n in zip(blocks, self.lengths, strict=True) if n]
        stored = [part.n_stored for part in parts if part.n_rows]
        self.bundles = _bundles(client, self.blocks, stored)

    @property
    def resident(self) -> bool:
        return self.memory is not None

    def most_batches(self) -> int:
        return max(self.lengths) if self.resident else len(self.blocks)

    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        return DaskSource(self, read, n_batches if self.resident else 1, reuse and self.resident)


def _bundles(client: "Client | None", blocks: list, stored: list[int]) -> list[list[int]]:
    """The blocks that share a task: about one bundle for each thread of the worker they are on.

    Scheduling a task takes as long as the arithmetic on a million entries. The price is that the
    order in which reports are added, and so their rounding, depends on where the blocks lie.
    """
    if client is None:
        return [[at] for at in range(len(blocks))]
    threads, by_worker = client.nthreads(), defaultdict(list)
    holders = client.who_has([client.futures_of(block)[0] for block in blocks])
    for at, block in enumerate(blocks):
        by_worker[min(holders.get(block.key) or [""])].append(at)
    bundles, share = [], sum(stored) // max(sum(threads.values()), 1)
    for worker, own in by_worker.items():
        # A worker that holds more than its share gets more tasks, for the others to take.
        count = round(sum(stored[at] for at in own) / max(min(share, _BUNDLE), 1))
        count = min(max(count, threads.get(worker, 1)), len(own))
        bundles += [own[first::count] for first in range(count)]
    return bundles


class _Held(NamedTuple):
    """A shard's state, where it lies: ``outcome[0][shard]``."""

    outcome: Delayed


def _read(job: _Box, *blocks: RawRows) -> dict[int, Rows]:
    """The rows of each shard of a bundle."""
    read, numbers, lengths, pieces = job.value
    for length, block in zip(lengths, blocks, strict=True):
        if block.X.shape[0] != length:  # The codes of these rows have the length first seen.
            raise ValueError(
                f"A block of the Dask array X had {length} rows, and has {block.X.shape[0]} when "
                "computed again. Make its computation repeatable, or store X first."
            )
    return {
        number * pieces + at: read(block if pieces == 1 else block.rows(slice(at, None, pieces)))
        for number, block in zip(numbers, blocks, strict=True)
        for at in range(pieces)
    }


def _run(rows: dict[int, Rows] | None, job: _Box, given: _Box, *held: tuple) -> tuple:
    """A task on the shards in `given`, whose states are there or are indices into `held`."""
    task, shared = job.value
    states, total = {}, None
    for shard, (state, place) in given.value:
        state = state if place is None else held[place][0][shard]
        states[shard], report = task(rows and rows[shard], state, *shared)
        total = report if total is None else add_up(total, report)
    return states, total


def _interleave(first: int, *outcomes: tuple) -> np.ndarray:
    pieces = [outcome[0][shard] for shard, outcome in enumerate(outcomes, first)]
    W = np.empty((sum(map(len, pieces)), pieces[0].shape[1]), pieces[0].dtype)
    for at, piece in enumerate(pieces):
        W[at :: len(pieces)] = piece
    return W


class DaskSource(Source):
    """Each block is cut into `pieces` shards, so that every worker shares in every batch."""

    def __init__(self, data: DaskData, read: Callable, pieces: int, keep: bool) -> None:
        self.lengths, self.pieces = data.lengths, pieces
        self.places = min(self.places, len(data.blocks))
        self.sizes = [len(range(at, n, pieces)) for n in self.lengths if n for at in range(pieces)]
        self.bundle_of = {block: at for at, own in enumerate(data.bundles) for block in own}
        lengths = [n for n in self.lengths if n]
        self.rows = [
            _call(
                _read,
                _Box((read, own, [lengths[block] for block in own], pieces)),
                *(data.blocks[block] for block in own),
            )
            for own in data.bundles
        ]
        if keep:
            self.rows = list(dask.persist(*self.rows, optimize_graph=False))

    def map(
        self, task: Task[Report], states: Sequence, shards: Sequence[int], *shared: object
    ) -> tuple[list, Report]:
        return self._map(self.rows, _Box((task, shared)), states, shards)

    def map_states(self, task: Task[Report], states: Sequence, *shared: object) -> tuple:
        return self._map([None] * len(self.rows), _Box((task, shared)), states, self.shards)

    def _map(self, rows: Sequence, job: _Box, states: Sequence, shards: Sequence[int]) -> tuple:
        groups = defaultdict(list)
        for shard in shards:
            groups[self.bundle_of[shard // self.pieces]].append(shard)
        outcomes = [
            _call(_run, rows[bundle], job, *_arguments(states, own))
            for bundle, own in groups.items()
        ]
        # Each report is taken out where its shards lie, so that their states do not travel.
        sums = [_call(getitem, outcome, 1) for outcome in outcomes]
        while len(sums) > _FAN_IN:
            sums = [_call(add_up, *sums[at : at + _FAN_IN]) for at in range(0, len(sums), _FAN_IN)]
        kept = dask.persist(*outcomes, *sums, optimize_graph=False)
        updated = list(states)
        for own, outcome in zip(groups.values(), kept, strict=False):
            for shard in own:
                updated[shard] = _Held(outcome)
        return updated, add_up(*_fetch(kept[len(outcomes) :]))

    def split(self, W: np.ndarray) -> list:
        blocks = np.split(W, np.cumsum(self.lengths)[:-1])
        return [b[at :: self.pieces] for b in blocks if len(b) for at in range(self.pieces)]

    def join(self, pieces: Sequence, rank: int, dtype: Precision) -> Result:
        """W, in the row chunks of X."""
        blocks, first = [], 0
        for length in self.lengths:
            if length == 0:
                blocks.append(da.from_array(np.empty((0, rank), dtype)))
                continue
            outcomes = (held.outcome for held in pieces[first : first + self.pieces])
            block = _call(_interleave, first, *outcomes)
            blocks.append(da.from_delayed(block, (length, rank), dtype))
            first += self.pieces
        return da.concatenate(blocks)


def _arguments(states: Sequence, shards: list[int]) -> tuple:
    """The last arguments of `_run`."""
    held = {states[s].outcome.key: states[s].outcome for s in shards if type(states[s]) is _Held}
    places = {key: place for place, key in enumerate(held)}
    given = {
        s: (None, places[states[s].outcome.key]) if type(states[s]) is _Held else (states[s], None)
        for s in shards
    }
    return _Box(tuple(given.items())), *held.values()
