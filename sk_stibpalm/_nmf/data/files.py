"""X in a file: memory-mapped, dense in HDF5 or Zarr, or sparse as anndata stores it."""

import threading
from collections.abc import Sequence
from concurrent.futures import Future
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._runtime.memory import memory_limit
from ..._runtime.threads import POLL_INTERVAL, borrow_threads, n_threads
from ..._types import Array, Chunk, Chunked
from .containers import canonical, csr_from_arrays, index_error, indptr_error, raise_if_malformed
from .rows import Rows, stepped_slices
from .sources import SHARD_ENTRIES, LocalData, Source, States, Task, even_slices, sum_reports
from .stats import DataStats, InputOptions, combine_stats
from .weights import Weights

# The most entries of a file that are held so as not to read them twice.
_MAX_READ_ENTRIES = 1 << 23
# A sparse shard has at least this many entries for each feature, so that its report is cheap.
_ENTRIES_PER_FEATURE = 24
# A batch is made of this many shards from all over a sparse file, whose rows may be sorted.
_SHARDS_PER_BATCH = 8


def open_memmap(X: np.memmap, options: InputOptions, weights: Weights) -> LocalData:
    """Shard a memmap like an ndarray if it fits in memory, since joblib swaps the two unasked."""
    owner: Any = X
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    is_mapped = owner.base is not None  # A copy of a memmap keeps its class.
    if is_mapped and 2 * X.nbytes > memory_limit():
        return DenseFile(X, options, weights)  # Every k-th row would fetch the whole file.
    data = LocalData(np.asarray(X), options, weights)
    if is_mapped:
        data.max_kept = _MAX_READ_ENTRIES
        # Batches of columns need two working copies.
        data.in_memory = X.nbytes + 2 * X.size * max(X.itemsize, 4) <= memory_limit()
    return data


class DenseFile(LocalData):
    """Anything that yields ndarrays when sliced. Shards are consecutive rows."""

    in_memory, max_kept = False, 0

    def block(self, rows: slice) -> Chunk:
        block = canonical(self.X[rows])
        _check_read(block.shape, (len(range(self.shape[0])[rows]), self.shape[1]))
        return block

    def _gather_stats(self) -> DataStats:
        return combine_stats(self._stats_of(self.raw_rows, self.read_slices()))

    def read_slices(self) -> list[slice]:
        return self._cut(SHARD_ENTRIES)

    def _shard_slices(self, rank: int, n_batches: int) -> list[slice]:
        slices = self._cut(max(SHARD_ENTRIES, min(256 * self.shape[1], _MAX_READ_ENTRIES)))
        return slices if len(slices) >= n_batches else even_slices(self.shape[0], n_batches)

    def _cut(self, entries: int) -> list[slice]:
        """Cut X into runs of whole chunks with up to so many entries. A huge chunk is split."""
        n_rows, n_features = self.shape
        wanted = max(entries // n_features, 1)
        longest = max(_MAX_READ_ENTRIES // n_features, 1)
        ends = _chunk_ends(self.X)
        if ends is None:
            return stepped_slices(n_rows, wanted)
        edges = [0]
        while (at := edges[-1]) < n_rows:
            first, beyond = np.searchsorted(ends, [at, at + wanted], side="right")
            edges.append(min(int(ends[max(first, beyond - 1)]), at + longest, n_rows))
        return [slice(*pair) for pair in pairwise(edges)]


def _chunk_ends(X: Chunked) -> Array | None:
    """Return the row after each chunk, or None if X has no chunks."""
    try:
        chunks = getattr(X, "chunks", None)
    except NotImplementedError:  # Zarr's answer for chunks of different sizes.
        sizes = getattr(X, "read_chunk_sizes", None)
        return None if sizes is None else np.cumsum(sizes[0])
    return np.r_[chunks[0] : X.shape[0] : chunks[0], X.shape[0]] if chunks else None


def _check_read(shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise ValueError(
            f"Reading from X gave a block of shape {shape} in place of {expected}. "
            "Check that the file is whole, and that nothing changes it during the call."
        )


class SparseFile(LocalData):
    """CSR in an HDF5 or Zarr group. Only `indptr` is held in memory.

    The three arrays are read directly, as anndata's slicing hands unchecked indices to SciPy.
    """

    in_memory, max_kept = False, 0

    def __init__(self, X: Any, options: InputOptions, weights: Weights) -> None:
        if X.format != "csr":
            raise ValueError(
                "X is a sparse matrix on disk in column-major (CSC) order, and SparseNMF reads "
                "blocks of rows. Write the file again with adata.X = adata.X.tocsr(), or pass "
                "X.to_memory() if that fits."
            )
        self._values, self._indices = values, indices = X.group["data"], X.group["indices"]
        indptr = np.asarray(X.group["indptr"][:])
        if indices.shape != values.shape or len(indices.shape) != 1:
            raise_if_malformed(f"indices has the shape {indices.shape}, and data {values.shape}")
        raise_if_malformed(indptr_error(indptr, X.shape[0], indices.shape[0]))
        self._indptr = indptr.astype(np.int64)
        self._has_duplicates: bool | None = None  # It is known after the first pass.
        super().__init__(X, options, weights)

    def block(self, rows: slice) -> Chunk:
        """Read consecutive rows, and add up any entry that is stored twice."""
        assert rows.step is None
        block = self._read(rows)
        if self._has_duplicates is False:  # Sorting would cost more than the arithmetic.
            return block
        n_stored = block.nnz
        block.sum_duplicates()
        if block.nnz < n_stored:
            self._has_duplicates = True
        return block

    def _read(self, rows: slice) -> sp.csr_array:
        """Read rows as they are stored, and check their indices."""
        indptr = self._indptr[rows.start : rows.stop + 1]
        stored = slice(int(indptr[0]), int(indptr[-1]))
        values = np.asarray(self._values[stored])
        indices = np.asarray(self._indices[stored])
        for array in values, indices:
            _check_read(array.shape, (stored.stop - stored.start,))
        raise_if_malformed(index_error(indices, self.shape[1], "column"))
        # SciPy takes neither float16, nor a foreign byte order, nor two types of index.
        index = np.int32 if max(self.shape[1], len(values), len(indptr)) < 2**31 else np.int64
        dtype = np.float32 if values.dtype.char == "e" else values.dtype.newbyteorder("=")
        values = values.astype(dtype, copy=False)
        indices = indices.astype(index, copy=False)
        return csr_from_arrays(values, indices, (indptr - indptr[0]).astype(index), self.shape[1])

    def _gather_stats(self) -> DataStats:
        stats = combine_stats(self._stats_of(self.raw_rows, self.read_slices()))
        self._has_duplicates = bool(self._has_duplicates)
        return stats

    def read_slices(self) -> list[slice]:
        return self._cut(1)

    def _shard_slices(self, rank: int, n_batches: int) -> list[slice]:
        slices = self._cut(n_batches)
        return slices if len(slices) >= n_batches else even_slices(self.shape[0], n_batches)

    def _cut(self, n_batches: int) -> list[slice]:
        """Cut X into runs of rows of equal work, as many for each batch. A row costs an entry."""
        work = self._indptr + np.arange(len(self._indptr))
        total, smallest = int(work[-1]), _ENTRIES_PER_FEATURE * self.shape[1]
        count = -(-total // max(SHARD_ENTRIES, min(smallest, _MAX_READ_ENTRIES)))
        if n_batches > 1:
            count = max(count, min(_SHARDS_PER_BATCH * n_batches, total // smallest))
        count = -(-count // n_batches) * n_batches
        edges = np.unique(np.searchsorted(work, np.linspace(0, total, count + 1)))
        return [slice(*pair) for pair in pairwise(edges.tolist())]


# The arguments of one call of `Source.map`: the task, the states, the shared ones and the shards.
Call = tuple[Task, States, tuple[Any, ...], Sequence[int]]


class SharedReads:
    """Lets several runs, each on its own thread, share every reading of a file.

    Its `map` waits until all active runs have asked for a pass. The last to ask makes them all.
    """

    def __init__(self, source: Source, n_runs: int, max_active: int) -> None:
        self.source, self.n_runs, self.max_active = source, n_runs, max_active
        self.n_threads, self.condition = n_threads(), threading.Condition()
        self.waiting: list[tuple[Call, Future]] = []

    def end_run(self) -> None:
        with self.condition:
            self.n_runs -= 1
            self.condition.notify_all()

    def map(
        self, task: Task, states: States | None, *shared: Any, shards: Sequence[int] | None = None
    ) -> tuple[States, Any]:
        """Do `Source.map`, in the same pass as the other runs."""
        every = self.source.shards
        call = task, states or [None] * len(every), shared, every if shards is None else shards
        outcome: Future = Future()
        with self.condition, borrow_threads(self.n_threads):
            self.waiting.append((call, outcome))
            while not outcome.done():
                if len(self.waiting) < min(self.n_runs, self.max_active):
                    self.condition.wait(POLL_INTERVAL)
                else:
                    self._make_passes()
        return outcome.result()

    def _make_passes(self) -> None:
        """Read each shard once for all waiting calls, and add each call's reports in order."""
        calls, numbers = [call for call, _ in self.waiting], list(self.source.shards)
        states = [list(call_states) for _, call_states, _, _ in calls]
        totals: list[Any] = [None] * len(calls)
        wanted = sorted({shard for *_, shards in calls for shard in shards})
        for first in range(0, len(wanted), self.n_threads):
            group = wanted[first : first + self.n_threads]
            results, _ = self.source.map(_serve_calls, numbers, calls, shards=group)
            for shard in group:
                for i, (state, report) in results[shard].items():
                    states[i][shard] = state
                    totals[i] = report if totals[i] is None else sum_reports(totals[i], report)
        for i, (_, outcome) in enumerate(self.waiting):
            outcome.set_result((states[i], totals[i]))
        self.waiting = []
        self.condition.notify_all()


def _serve_calls(rows: Rows, shard: int, calls: list[Call]) -> tuple[dict[int, Any], float]:
    results = {}
    with np.errstate(all="ignore"):  # As in the solver, whose guard deals with overflow.
        for i, (task, states, shared, shards) in enumerate(calls):
            if shard in shards:
                results[i] = task(rows, states[shard], *shared)
    return results, 0.0
