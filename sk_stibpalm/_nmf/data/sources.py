"""Checked data, its cut into shards of rows, and how a task runs on every shard.

A *task* is a pure function ``(rows, state, *shared) -> (new state, report)``. Its state, such as
the shard's codes, stays with the shard. Its *report* is a number, an array or a tuple of them that
does not grow with the rows, and the reports of all shards are added up. The shards depend on the
data alone and are added in a fixed order, so the number of threads never changes a result.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import n_threads, parallel_map, split_range
from ..._types import Array, Chunk, Precision, Result
from .containers import Labels, csr_from_arrays
from .rows import Rows, cached, stepped_slices
from .stats import DataStats, InputOptions, block_stats, combine_stats
from .weights import RawRows, Weights

Task = Callable[..., tuple[Any, Any]]
States = list[Any]  # One for each shard.
Read = Callable[[RawRows], Rows] | None  # With None, tasks get the `RawRows` themselves.

# A dense shard has once or twice this many entries, so that it stays in the last-level cache
# between its two products.
SHARD_ENTRIES = 1 << 20
# A shard is worth its Python overhead from this many multiply-adds, which take twenty times longer.
_MIN_SHARD_WORK = 1 << 22
# More shards than this, in all or in a batch, are made only for the sake of the cache.
_ENOUGH_SHARDS = 8
# Threads share the sum of reports that have more entries than this.
_MIN_PARALLEL_SUM = 1 << 16
# They share a task on the codes alone if those have more entries than this.
_MIN_PARALLEL_CODES = 1 << 14


class Source(ABC):
    """X in shards of rows. Batch b of n consists of the shards ``b, b + n, ...``."""

    sizes: list[int]  # The rows in each shard.
    min_sampled = 16  # Rows may be sorted, so a fair sample needs this many shards, evenly spread.
    rereads = False  # This process reads the rows again in every pass.

    @property
    def shards(self) -> range:
        return range(len(self.sizes))

    @abstractmethod
    def map(
        self, task: Task, states: States | None, *shared: Any, shards: Sequence[int] | None = None
    ) -> tuple[States, Any]:
        """Run `task` on all shards or some. Return every shard's state, and the summed reports."""

    @abstractmethod
    def map_states(self, task: Task, states: States, *shared: Any) -> tuple[States, Any]:
        """Do `map` without reading X: the task gets None for its rows."""

    def apply(self, function: Callable, states: States, *shared: Any) -> States:
        """Return ``function(state, *shared)`` for every shard's state."""
        return self.map_states(lambda _, state: (function(state, *shared), 0.0), states)[0]

    def total(self, measure: Callable, *shared: Any, shards: Sequence[int] | None = None) -> Any:
        """Return the sum of ``measure(rows, *shared)`` over all shards or some."""
        return self.map(lambda rows, _: (None, measure(rows, *shared)), None, shards=shards)[1]

    @abstractmethod
    def split(self, W: Array) -> States:
        """Cut an (n_samples, rank) array into the rows of each shard."""

    @abstractmethod
    def join(self, pieces: States, rank: int, dtype: Precision) -> Result:
        """Undo `split`."""


class Table(NamedTuple):
    """All of X and its weights. Their shapes have been checked, and their values not yet."""

    X: Any
    options: InputOptions
    weights: Weights
    labels: Labels
    # An `entry_weight` that was given as one for each column: over the largest, and 1 for 0.
    column_weights: Array | None = None


class Data(ABC):
    """X with its weights, after their values have been checked."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stats: DataStats
    options: InputOptions
    weights: Weights
    origin: Table  # What the user passed, of which these may be only some rows.
    row_numbers: Array | None = None  # If so, their numbers in it.
    in_memory = False
    remote = False  # It is a Dask array.
    # If set, the codes must be solved afresh every so many epochs, to bound Dask's task graph.
    max_lineage: int | None = None

    @property
    def labels(self) -> Labels:
        return self.origin.labels

    @property
    def n_given_rows(self) -> int:
        """The number of rows that the user passed, with any that were dropped."""
        return self.shape[0] if self.row_numbers is None else self.origin.X.shape[0]

    @property
    def has_missing(self) -> bool:
        return self.stats.n_observed < self.shape[0] * self.shape[1]

    @property
    def weights_vary(self) -> bool:
        """Whether the observed entries differ in weight, or will under a robust loss."""
        return self.options.robust or self.stats.min_weight < self.stats.max_weight

    @property
    def has_weight_matrix(self) -> bool:
        """Whether entries are missing or vary in weight. Each item then has its own Gram matrix."""
        return self.has_missing or self.weights_vary

    @property
    def has_given_weights(self) -> bool:
        """Whether the user gave an `entry_weight` that is more than one constant."""
        return self.has_weight_array and math.prod(self.weights.entry_weight.shape) > 1

    @property
    def has_weight_array(self) -> bool:
        """Whether an `entry_weight` is in effect. A dense block then needs two working arrays."""
        return self.has_weight_matrix and self.weights.entry_weight is not None

    @property
    def has_nonuniform_weights(self) -> bool:
        """Whether there are entry or sample weights, apart from those of missing values."""
        return self.weights_vary or self.weights.sample_weight is not None

    @property
    def total_sample_weight(self) -> float:
        return self.shape[0] * self.weights.mean_sample_weight

    @property
    def only_stored_observed(self) -> bool:
        """Whether X is sparse, and the entries that it does not store are missing."""
        return self.stats.sparse and (
            self.options.missing == 0 or sp.issparse(self.weights.entry_weight)
        )

    @property
    def largest_gap_share(self) -> float:
        """The largest share of missing values in any row or column, if X stores those itself."""
        n_samples, n_features = self.shape
        return max(self.stats.row_gaps / n_features, np.max(self.stats.column_gaps) / n_samples)

    @property
    def observed_fraction(self) -> float:
        return max(self.stats.n_observed, 1) / (self.shape[0] * self.shape[1])

    @property
    def result_dtype(self) -> Precision:
        return np.float32 if self.dtype.kind == "f" and self.dtype.itemsize == 4 else np.float64

    def max_batches(self) -> int:
        return self.shape[0]

    def rows_at_once(self, rank: int) -> int:
        """Return about how many rows this process works on at a time."""
        return 0

    @abstractmethod
    def shard(self, read: Read, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        """Cut X into shards, which `read` converts. `reuse` says that many passes will follow.

        `rank` measures the cost of a pass, in multiply-adds for each entry. Under the Frobenius
        loss that is the rank itself, and under others a multiple of it.
        """


@dataclass(frozen=True)
class Maximum:
    """A number or array in a report, of which the largest over the shards is wanted."""

    value: Any

    def __add__(self, other: "Maximum") -> "Maximum":
        return Maximum(np.maximum(self.value, other.value))


def sum_reports(first: Any, *others: Any) -> Any:
    """Add reports in order. None is overwritten, since an array may be in two of them."""
    if not others:
        return first
    if isinstance(first, tuple):
        return getattr(type(first), "_make", tuple)(map(sum_reports, first, *others))
    if not (isinstance(first, np.ndarray) and first.size > _MIN_PARALLEL_SUM):
        return reduce(iadd, others[1:], first + others[0])
    total = np.empty_like(first)

    def add(start: int, stop: int) -> None:
        parts = [report[start:stop] for report in (first, *others)]
        reduce(iadd, parts[2:], np.add(parts[0], parts[1], out=total[start:stop]))

    split_range(add, len(total), 16 * len(others) * total[0].size, multiple=1)
    return total


class LocalData(Data):
    """An ndarray or a canonical CSR array. Subclasses read their blocks from a file."""

    in_memory = True
    max_kept = math.inf  # A converted copy is held between passes only up to so many entries.

    def __init__(self, X: Chunk, options: InputOptions, weights: Weights) -> None:
        self.X, self.options, self.weights = X, options, weights
        self.dtype, self.shape = X.dtype, tuple(X.shape)

    @cached
    def stats(self) -> DataStats:  # type: ignore[override]
        """The statistics. The values are checked when these are first asked for."""
        return self._gather_stats()

    def read_slices(self) -> list[slice]:
        """Cut X into runs of rows that are efficient to read, without knowing its values."""
        return even_slices(self.shape[0], min(self.X.size // SHARD_ENTRIES + 1, self.shape[0]))

    def block(self, rows: slice) -> Chunk:
        """Return some rows of X, without a copy if they are consecutive."""
        X = self.X
        if isinstance(X, np.ndarray):
            return X[rows]
        if rows.step is not None:
            return X[np.arange(X.shape[0])[rows]]
        if rows.stop - rows.start == X.shape[0]:
            return X
        stored = slice(X.indptr[rows.start], X.indptr[rows.stop])
        indptr = X.indptr[rows.start : rows.stop + 1] - stored.start
        return csr_from_arrays(X.data[stored], X.indices[stored], indptr, X.shape[1])

    def raw_rows(self, rows: slice) -> RawRows:
        return self.weights.attach(self.block(rows), rows)

    def shard(self, read: Read, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        keep = reuse and math.prod(self.shape) <= self.max_kept
        return LocalSource(self, self._shard_slices(rank, n_batches), read, keep, rank)

    def rows_at_once(self, rank: int) -> int:
        n_shards = len(self._shard_slices(rank, 1))
        return self.shape[0] * min(n_threads(), n_shards) // n_shards

    def _shard_slices(self, rank: int, n_batches: int) -> list[slice]:
        """Choose the shards. For minibatches each takes every k-th row, as X may be sorted."""
        (n_rows, n_features), count = self.shape, _n_shards(self, rank)
        if n_batches == 1:
            return even_slices(n_rows, count)
        entries = self.stats.n_stored / n_batches
        wanted = min(entries / (SHARD_ENTRIES // 8), max(entries / (128 * n_features), 2))
        per_batch = max(count // n_batches, 2 ** int(np.log2(max(min(wanted, _ENOUGH_SHARDS), 1))))
        count = min(per_batch, n_rows // n_batches) * n_batches
        return [slice(at, n_rows, count) for at in range(count)]

    def _gather_stats(self) -> DataStats:
        """Check and measure X in blocks that are small enough to stay in the cache."""
        X, (n_rows, n_features), V = self.X, self.shape, self.weights.entry_weight
        dense_weights = V is not None and min(V.shape) > 1 and not sp.issparse(V)
        entries = SHARD_ENTRIES // 4 if dense_weights else SHARD_ENTRIES
        if (sp.issparse(X) and not dense_weights) or n_rows * n_features <= entries:
            return combine_stats([block_stats(self.raw_rows(slice(0, n_rows)), self.options)])
        if V is None and X.flags.f_contiguous and n_rows <= 16 * entries:
            # Columns are contiguous, as in a DataFrame. Rows are read only for errors and gaps.
            columns = stepped_slices(n_features, entries // n_rows)
            parts = list(self._stats_of(lambda at: RawRows(X.T[at]), columns))
            if all(part.invalid is None and part.n_observed == part.n_stored for part in parts):
                return combine_stats(parts)._replace(n_rows=n_rows)
        rows = stepped_slices(n_rows, entries // n_features)
        return combine_stats(self._stats_of(self.raw_rows, rows))

    def _stats_of(self, load: Callable[[slice], RawRows], slices: list[slice]) -> Iterable:
        """Yield each block's statistics. Only 64 are made at a time, so an error comes soon."""
        for first in range(0, len(slices), 64):
            group = slices[first : first + 64]
            yield from parallel_map(lambda at: block_stats(load(at), self.options), group)


def _n_shards(data: Data, rank: int) -> int:
    """Return the number of shards, a power of two: enough for the cache and for several threads."""
    (n_rows, n_features), stored = data.shape, data.stats.n_stored
    # Each shard reports a (rank, n_features) matrix, which must be cheap beside its products.
    if data.stats.sparse:  # Here the codes take as much room and time as X does.
        work = 4 * stored + rank * n_rows
        affordable = (stored + rank * n_rows) / (96 * n_features)
        for_cache = stored / SHARD_ENTRIES + rank * n_rows / (SHARD_ENTRIES // 8)
    else:
        work = stored
        affordable = n_rows / 256
        for_cache = stored // (2 * SHARD_ENTRIES)
    worthwhile = work * max(rank, 12) / _MIN_SHARD_WORK
    if data.has_weight_array and stored > SHARD_ENTRIES // 2:  # Hold little of X at a time.
        for_memory = min(max(stored / (SHARD_ENTRIES // 4), _ENOUGH_SHARDS), 4 * _ENOUGH_SHARDS)
        for_cache, worthwhile = max(for_cache, for_memory), worthwhile + 1
    if worthwhile < 1 or (data.stats.sparse and affordable < 1):
        return 1  # Threads can still share its products.
    wanted = min(affordable, max(for_cache, min(worthwhile / 3, _ENOUGH_SHARDS)))
    return min(2 ** max(round(np.log2(max(wanted, 1))), 1), n_rows)


def even_slices(n_rows: int, count: int) -> list[slice]:
    """Cut the rows into `count` nearly equal runs, of whole SIMD vectors if they are long."""
    multiple = 16 if n_rows >= 128 * count else 1
    edges = [(i * n_rows // count + multiple // 2) // multiple * multiple for i in range(count)]
    return [slice(*ends) for ends in pairwise([*edges, n_rows])]


def _map_shards(function: Callable, shards: Sequence) -> list:
    """Run the shards in parallel or, if they are few, one by one with parallel products."""
    few = len(shards) ** 2 <= n_threads()
    return list(map(function, shards)) if few else parallel_map(function, shards)


class LocalSource(Source):
    """Shards that this process reads. If `keep`, they are converted once and then held."""

    def __init__(
        self, data: LocalData, slices: list[slice], read: Read, keep: bool, rank: int
    ) -> None:
        self.data, self.slices, self.read, self.rereads = data, slices, read, not keep
        self.rank = rank
        self.sizes = [len(range(data.shape[0])[rows]) for rows in slices]
        if slices[0].step is not None:  # Every shard is a fair sample.
            self.min_sampled = 1
        self.kept = _map_shards(self._load, self.shards) if keep else None
        # So many shards' reports are held at a time.
        report_size = data.shape[1] * (rank * rank if data.has_weight_matrix else rank)
        self.group_size = max(min((1 << 22) // report_size, 32), n_threads())

    def _load(self, shard: int) -> Rows | RawRows:
        block = self.data.raw_rows(self.slices[shard])
        return block if self.read is None else self.read(block)

    def map(
        self, task: Task, states: States | None, *shared: Any, shards: Sequence[int] | None = None
    ) -> tuple[States, Any]:
        """Run the shards on the thread pool, a group at a time. See `Source.map`."""
        states = [None] * len(self.sizes) if states is None else list(states)
        if self.kept is not None and len(self.kept) == 1:  # Small data: every microsecond counts.
            state, report = task(self.kept[0], states[0], *shared)
            return [state], report

        def run(shard: int) -> Any:
            rows = self._load(shard) if self.kept is None else self.kept[shard]
            states[shard], report = task(rows, states[shard], *shared)
            return report

        shards, reports = self.shards if shards is None else shards, []
        for first in range(0, len(shards), self.group_size):
            reports += _map_shards(run, shards[first : first + self.group_size])
            reports = [sum_reports(*reports)]
        return states, reports[0]

    def map_states(self, task: Task, states: States, *shared: Any) -> tuple[States, Any]:
        run = _map_shards if self.data.shape[0] * self.rank > _MIN_PARALLEL_CODES else map
        results = list(run(lambda state: task(None, state, *shared), states))
        return [state for state, _ in results], sum_reports(*(report for _, report in results))

    def apply(self, function: Callable, states: States, *shared: Any) -> States:
        return [function(state, *shared) for state in states]

    def split(self, W: Array) -> States:
        return [W[rows] for rows in self.slices]

    def join(self, pieces: States, rank: int, dtype: Precision) -> Array:
        if len(pieces) == 1:
            return pieces[0]
        W = np.empty((self.data.shape[0], rank), dtype)
        for rows, piece in zip(self.slices, pieces, strict=True):
            W[rows] = piece
        return W
