"""All that a fit knows about where X is kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import n_threads, parallel_map, split_range
from ..._types import Chunk, Precision, Result
from .containers import Labels, csr_of
from .rows import Rows
from .stats import DataStats, combine, survey_block
from .weights import Meaning, RawRows

# What a task reports: a number, a fresh array, or a named tuple of them. It does not grow with
# the rows, and it adds up over shards.
Report = TypeVar("Report", bound="float | np.ndarray | tuple | Peak")
# A pure function (rows, state, *shared) -> (new state, report). A state stays with its shard.
Task = Callable[..., tuple[Any, Report]]

# Threads share the sum of arrays of more entries than this.
_SHARED_SUM = 1 << 16


class Source(ABC):
    """X in shards of rows. Batch b of n consists of the shards ``b, b + n, ...``."""

    sizes: list[int]
    places = 16  # Rows may be sorted: a fair sample takes this many shards, evenly spread.
    rereads = False  # This process reads the rows anew in every pass.

    @property
    def shards(self) -> range:
        return range(len(self.sizes))

    @property
    def blank(self) -> list:
        return [None] * len(self.sizes)

    @abstractmethod
    def map(
        self, task: Task[Report], states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, Report]:
        """Run `task` on `shards`. Returns every shard's state, and the sum of the reports."""

    @abstractmethod
    def map_states(self, task: Task[Report], states: Sequence, *shared: Any) -> tuple[list, Report]:
        """`map` on all shards without reading X: the task gets None for its rows."""

    def apply(self, function: Callable, states: Sequence, *shared: Any) -> list:
        """``function(state, *shared)`` for every shard's state."""
        return self.map_states(lambda _, state: (function(state, *shared), 0.0), states)[0]

    def total(self, measure: Callable[..., Report]) -> Report:
        """The sum of `measure` over all shards."""
        return self.map(lambda rows, _: (None, measure(rows)), self.blank, self.shards)[1]

    @abstractmethod
    def split(self, W: np.ndarray) -> list:
        """The rows of W for each shard."""

    @abstractmethod
    def join(self, pieces: Sequence, rank: int, dtype: Precision) -> Result:
        """The inverse of `split`, for states that are such rows."""


class Data(ABC):
    """X, with its values checked."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stats: DataStats
    meaning: Meaning
    labels = Labels()
    in_memory = False
    remote = False
    # If set, no shard's state may depend on more epochs than this.
    memory: int | None = None

    @property
    def has_missing(self) -> bool:
        return self.stats.n_observed < self.shape[0] * self.shape[1]

    @property
    def weights_vary(self) -> bool:
        """Whether observed entries differ in weight. Otherwise weights only mark the holes."""
        return self.meaning.reweighted or self.stats.min_weight < self.stats.max_weight

    @property
    def has_weight_array(self) -> bool:
        """Whether reading dense rows makes two arrays beside the two that the user holds."""
        return self.has_entry_weights and self.meaning.weights.entries is not None

    @property
    def has_entry_weights(self) -> bool:
        """Whether each row and each column has its own Gram matrix."""
        return self.has_missing or self.weights_vary

    @property
    def sample_weight(self) -> np.ndarray | None:
        return self.meaning.weights.sample_weight

    @property
    def weighted(self) -> bool:
        return self.weights_vary or self.sample_weight is not None

    @property
    def total_count(self) -> float:
        """The number of rows, if each were repeated as its weight says."""
        return self.shape[0] * self.meaning.weights.mean_count

    @property
    def observed(self) -> float:
        """The share of the entries that is."""
        return max(self.stats.n_observed, 1) / (self.shape[0] * self.shape[1])

    @property
    def result_dtype(self) -> Precision:
        return np.float32 if self.dtype.kind == "f" and self.dtype.itemsize == 4 else np.float64

    def most_batches(self) -> int:
        return self.shape[0]

    @abstractmethod
    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        """Shards whose blocks go through `read`.

        A pass costs as much as products at this `rank`. `reuse` says that many will follow.
        """


@dataclass(frozen=True)
class Peak:
    """A part of a report that adds up to the largest."""

    value: Any  # A number or an array.

    def __add__(self, other: "Peak") -> "Peak":
        return Peak(np.maximum(self.value, other.value))


def add_up(first: Any, *others: Any) -> Any:
    """The sum of reports, in order. None is overwritten, since its arrays may serve twice."""
    if not others:
        return first
    if isinstance(first, tuple):
        return type(first)(*map(add_up, first, *others))
    if not (isinstance(first, np.ndarray) and first.size > _SHARED_SUM):
        return reduce(iadd, others[1:], first + others[0])
    total = np.empty_like(first)

    def add(start: int, stop: int) -> None:
        parts = [report[start:stop] for report in (first, *others)]
        reduce(iadd, parts[2:], np.add(parts[0], parts[1], out=total[start:stop]))

    split_range(add, len(total), 16 * len(others) * total[0].size, multiple=1)
    return total


# How local rows are cut into shards, and how tasks run on them.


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


# Data that this process reads itself.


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
