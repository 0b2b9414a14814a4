"""Data in a Dask array. X and W stay with the workers; H goes out and reports come back."""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import pairwise
from operator import getitem
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed

from ..._runtime.threads import POLL_INTERVAL
from ..._types import Array, Chunk, Precision, Result
from .containers import canonical
from .selection import Selection
from .sources import Data, Read, Source, States, Task, sum_reports
from .stats import DataStats, InputOptions, block_stats, combine_stats
from .weights import RawRows, Weights

if TYPE_CHECKING:
    from distributed import Client

# What a task on a bundle of shards returns: their states by shard, and the sum of their reports.
Outcome = tuple[dict[int, Any], Any]

# The reports that one task, or the client, adds up.
_FAN_IN = 8
# The most entries of X that one task takes on for the sake of fewer tasks.
_MAX_BUNDLE_ENTRIES = 1 << 26
# A cluster's scheduler keeps every task that a live result descends from, to rebuild it if its
# worker is lost. Solving the codes afresh every so many epochs bounds that graph and that loss.
_MAX_LINEAGE = 25


def _call(function: Callable, *args: object) -> Delayed:
    """Make a delayed call. The explicit key saves Dask from hashing the arguments.

    A tuple as key makes the task a group of its own. The scheduler would take a large group
    with few inputs for roots of the graph, and send them to any worker, dragging X along.
    """
    key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}", 0
    return dask.delayed(function, name=function.__name__, pure=False)(*args, dask_key_name=key)


class _Opaque:
    """Hides a value from Dask, which would search tuples and dataclasses for collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _client() -> "Client | None":
    """Return the client of the cluster in use, or None under one of Dask's local schedulers."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if type(owner).__module__.startswith("distributed") else None


def _fetch(persisted: Sequence) -> Sequence:
    """Wait for persisted values. `compute` would cost a cluster a second round of scheduling."""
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


def _whole_rows(n_features: int, masked: float, *blocks: Chunk) -> Chunk:
    """Join blocks that lie side by side, and check their shapes, which Dask never does."""
    shapes = [np.shape(block) for block in blocks]
    flat = all(len(shape) == 2 and shape[0] == shapes[0][0] for shape in shapes)
    if not flat or sum(shape[1] for shape in shapes) != n_features:
        raise ValueError(
            f"The Dask array X claims {n_features} columns, but a row of its blocks has the "
            f"shapes {shapes}. Give the true shape to from_delayed, or chunks to map_blocks."
        )
    parts = [canonical(block, masked) for block in blocks]
    for part in parts:
        if part.dtype.kind not in "biuf":
            raise ValueError(f"X must hold real numbers. Got a block of dtype {part.dtype}.")
    if len(parts) == 1:
        return parts[0]
    if not any(map(sp.issparse, parts)):
        return np.hstack(parts)
    return canonical(sp.hstack([sp.csr_array(part) for part in parts]))


def _stats_task(block: RawRows, options: _Opaque) -> DataStats:
    return block_stats(block, options.value)


def _attach(X: Chunk, entry_weight: Chunk | None, sample_weight: Array | None) -> RawRows:
    return Weights(entry_weight, sample_weight).attach(X, slice(None))


def _read_weights(file: _Opaque, rows: slice) -> Chunk:
    return file.value[rows]


def _blocks(X: da.Array, weights: Weights, selection: Selection | None) -> list[Delayed]:
    """Return a delayed `RawRows` for each row of chunks."""

    def whole_rows(array: da.Array, masked: float = np.nan) -> list[Delayed]:
        return [_call(_whole_rows, array.shape[1], masked, *row) for row in array.to_delayed()]

    V, sample_weight = weights.entry_weight, weights.sample_weight
    if V is None and sample_weight is None and selection is None:
        return [_call(_attach, block, None, None) for block in whole_rows(X)]  # Of any lengths.
    slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *X.chunks[0]]).tolist())]
    if V is None or V.shape[0] == 1:
        entry_weights = [V] * len(slices)
    elif isinstance(V, da.Array):
        entry_weights = whole_rows(V.rechunk({0: X.chunks[0]}), masked=0.0)
    elif isinstance(V, np.ndarray) or sp.issparse(V) or _client() is not None:
        entry_weights = [V[rows] for rows in slices]  # An open file cannot go to a worker.
    else:
        entry_weights = [_call(_read_weights, _Opaque(V), rows) for rows in slices]
    blocks = []
    for rows, block, entry_weight in zip(slices, whole_rows(X), entry_weights, strict=True):
        if selection is None:
            of_rows = None if sample_weight is None else sample_weight[rows]
            blocks.append(_call(_attach, block, entry_weight, of_rows))
        else:
            block = _call(_attach, block, entry_weight, None)
            blocks.append(_call(selection.within(rows).take_from, block))
    return blocks


class DaskData(Data):
    """A Dask array, which a cluster holds in memory.

    Dask's local schedulers serve data that does not fit, so they compute X again in every pass.
    """

    remote = True

    def __init__(
        self, X: da.Array, options: InputOptions, weights: Weights, selection: Selection | None
    ) -> None:
        self.dtype, self.options, self.weights = X.dtype, options, weights
        client, blocks = _client(), _blocks(X, weights, selection)
        self.on_cluster = client is not None
        if self.on_cluster:
            self.max_lineage = _MAX_LINEAGE
            blocks = list(dask.persist(*blocks, optimize_graph=False))
        tasks = (_call(_stats_task, block, _Opaque(options)) for block in blocks)
        parts = _fetch(dask.persist(*tasks, optimize_graph=False))
        self.stats = combine_stats(parts, None if selection is None else selection.index)
        self.shape = self.stats.n_rows, X.shape[1]
        self.lengths = [part.n_rows for part in parts]
        self.blocks = [block for block, n in zip(blocks, self.lengths, strict=True) if n]
        self.bundles = _bundles(client, self.blocks, [p.n_stored for p in parts if p.n_rows])

    def max_batches(self) -> int:
        return max(self.lengths) if self.on_cluster else len(self.blocks)

    def shard(self, read: Read, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        per_block = n_batches if self.on_cluster else 1
        return DaskSource(self, read, per_block, reuse and self.on_cluster)


def _bundles(client: "Client | None", blocks: list[Delayed], sizes: list[int]) -> list[list[int]]:
    """Group the blocks into tasks: about one *bundle* for each thread of the worker they are on.

    Scheduling a task takes as long as the arithmetic on a million entries. The price is that the
    order in which reports are added, and so their rounding, depends on where the blocks lie.
    """
    if client is None:
        return [[at] for at in range(len(blocks))]
    threads, by_worker = client.nthreads(), defaultdict(list)
    holders = client.who_has([client.futures_of(block)[0] for block in blocks])
    for at, block in enumerate(blocks):
        by_worker[min(holders.get(block.key) or [""])].append(at)
    bundles, size = [], min(sum(sizes) // max(sum(threads.values()), 1), _MAX_BUNDLE_ENTRIES)
    for worker, held in by_worker.items():
        # A worker that holds more than its share gets more tasks, for the others to take.
        count = round(sum(sizes[at] for at in held) / max(size, 1))
        count = min(max(count, threads.get(worker, 1)), len(held))
        bundles += [held[first::count] for first in range(count)]
    return bundles


def _read(job: _Opaque, *blocks: RawRows) -> dict[int, Any]:
    """Cut each block of a bundle into its shards, and convert those. Return them by number."""
    (read, numbers, lengths, per_block), shards = job.value, {}
    for number, block in zip(numbers, blocks, strict=True):
        if block.X.shape[0] != lengths[number]:  # Their codes have the length first seen.
            raise ValueError(
                f"A block of the Dask array X had {lengths[number]} rows, and has "
                f"{block.X.shape[0]} when computed again. Make its computation repeatable, or "
                "store X first."
            )
        for at in range(per_block):
            rows = block if per_block == 1 else block.take_rows(slice(at, None, per_block))
            shards[number * per_block + at] = rows if read is None else read(rows)
    return shards


def _run(rows: dict[int, Any] | None, job: _Opaque, given: _Opaque, *earlier: Outcome) -> Outcome:
    """Run a task on the `given` shards. Each has its state, or an index into `earlier`."""
    task, shared = job.value
    states, total = {}, None
    for shard, state, index in given.value:
        if index is not None:
            earlier_states, _ = earlier[index]
            state = earlier_states[shard]
        states[shard], report = task(rows and rows[shard], state, *shared)
        total = report if total is None else sum_reports(total, report)
    return states, total


def _state_arguments(states: States, shards: list[int]) -> tuple[Any, ...]:
    """Return the last arguments of `_run`. A state on a worker is the `Outcome` that holds it."""
    remote = {shard: states[shard] for shard in shards if isinstance(states[shard], Delayed)}
    outcomes = {outcome.key: outcome for outcome in remote.values()}
    index = {key: at for at, key in enumerate(outcomes)}
    given = [
        (s, None, index[remote[s].key]) if s in remote else (s, states[s], None) for s in shards
    ]
    return _Opaque(given), *outcomes.values()


def _interleave(first_shard: int, *outcomes: Outcome) -> Array:
    pieces = [states[shard] for shard, (states, _) in enumerate(outcomes, first_shard)]
    W = np.empty((sum(map(len, pieces)), pieces[0].shape[1]), pieces[0].dtype)
    for at, piece in enumerate(pieces):
        W[at :: len(pieces)] = piece
    return W


class DaskSource(Source):
    """Each block is cut into `per_block` shards, so that every worker has part of every batch."""

    def __init__(self, data: DaskData, read: Read, per_block: int, keep: bool) -> None:
        self.lengths, self.per_block = data.lengths, per_block
        self.min_sampled = min(self.min_sampled, len(data.blocks))
        lengths = [n for n in self.lengths if n]
        self.sizes = [len(range(at, n, per_block)) for n in lengths for at in range(per_block)]
        self.bundle_of = {block: at for at, bundle in enumerate(data.bundles) for block in bundle}
        self.rows = []
        for bundle in data.bundles:
            job = _Opaque((read, bundle, {block: lengths[block] for block in bundle}, per_block))
            self.rows.append(_call(_read, job, *(data.blocks[block] for block in bundle)))
        if keep:
            self.rows = list(dask.persist(*self.rows, optimize_graph=False))

    def map(
        self, task: Task, states: States | None, *shared: Any, shards: Sequence[int] | None = None
    ) -> tuple[States, Any]:
        states, shards = states or [None] * len(self.sizes), shards or self.shards
        return self._map(self.rows, _Opaque((task, shared)), states, shards)

    def map_states(self, task: Task, states: States, *shared: Any) -> tuple[States, Any]:
        return self._map([None] * len(self.rows), _Opaque((task, shared)), states, self.shards)

    def _map(self, rows: Sequence, job: _Opaque, states: States, shards: Sequence[int]) -> tuple:
        """Run one task for each bundle, add up the reports in a tree, and fetch only their sum."""
        groups = defaultdict(list)
        for shard in shards:
            groups[self.bundle_of[shard // self.per_block]].append(shard)
        outcomes = [
            _call(_run, rows[bundle], job, *_state_arguments(states, group))
            for bundle, group in groups.items()
        ]
        # Each report is taken out where its shards lie, so that their states do not travel.
        sums = [_call(getitem, outcome, 1) for outcome in outcomes]
        while len(sums) > _FAN_IN:
            starts = range(0, len(sums), _FAN_IN)
            sums = [_call(sum_reports, *sums[at : at + _FAN_IN]) for at in starts]
        persisted = dask.persist(*outcomes, *sums, optimize_graph=False)
        states = list(states)
        for group, outcome in zip(groups.values(), persisted, strict=False):
            for shard in group:
                states[shard] = outcome
        return states, sum_reports(*_fetch(persisted[len(outcomes) :]))

    def split(self, W: Array) -> States:
        blocks, step = np.split(W, np.cumsum(self.lengths)[:-1]), self.per_block
        return [block[at::step] for block in blocks if len(block) for at in range(step)]

    def join(self, pieces: States, rank: int, dtype: Precision) -> Result:
        """Return W as a Dask array, in the row chunks of X."""
        blocks, first = [], 0
        for length in self.lengths:
            if length == 0:
                blocks.append(da.from_array(np.empty((0, rank), dtype)))
                continue
            block = _call(_interleave, first, *pieces[first : first + self.per_block])
            blocks.append(da.from_delayed(block, (length, rank), dtype))
            first += self.per_block
        return da.concatenate(blocks)
