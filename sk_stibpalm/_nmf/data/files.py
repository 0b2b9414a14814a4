"""Data in a file: mapped, dense in HDF5 or Zarr, or sparse as anndata stores it."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._runtime.memory import memory_limit
from ..._runtime.threads import POLL_INTERVAL, borrow_threads, n_threads
from ..._types import Chunk, Chunked
from .containers import canonical, csr_of, index_fault, pointer_fault, refuse
from .rows import Rows
from .sources import SHARD, LocalData, Source, Task, add_up, even_slices, steps
from .stats import DataStats
from .weights import Meaning

# The most entries of a file that are held for the sake of not reading them twice.
_LARGEST_READ = 1 << 23
# A sparse shard has at least this many entries for each feature, so that its report is cheap.
_ENTRIES_PER_FEATURE = 24
# A batch is made of this many shards from all over a sparse file, whose rows may be sorted.
_PLACES = 8


def open_memmap(X: np.memmap, meaning: Meaning) -> LocalData:
    if not _is_mapped(X):  # A copy of a memmap keeps its class.
        return LocalData(np.asarray(X), meaning)
    # Shards of every k-th row would each fetch all of a file that the system cannot cache.
    return MappedData(X, meaning) if 2 * X.nbytes <= memory_limit() else DenseFile(X, meaning)


def _is_mapped(X: np.ndarray) -> bool:
    while isinstance(X.base, np.ndarray):
        X = X.base
    return X.base is not None


class MappedData(LocalData):
    """A memmap that is cut as an ndarray is, since joblib turns the one into the other unasked."""

    most_kept = _LARGEST_READ

    def __init__(self, X: np.memmap, meaning: Meaning) -> None:
        super().__init__(np.asarray(X), meaning)
        # Batches of columns need two working copies.
        self.in_memory = X.nbytes + 2 * X.size * max(X.itemsize, 4) <= memory_limit()


class DenseFile(LocalData):
    """Anything that yields ndarrays when sliced. Shards are consecutive rows."""

    in_memory, most_kept = False, 0

    def block(self, rows: slice) -> Chunk:
        block = canonical(self.X[rows])
        _check_read(block.shape, (len(range(self.shape[0])[rows]), self.shape[1]))
        return block

    def _survey(self) -> DataStats:
        return self._survey_rows(self._cut(SHARD))

    def _slices(self, rank: int, n_batches: int) -> list[slice]:
        slices = self._cut(max(SHARD, min(256 * self.shape[1], _LARGEST_READ)))
        return slices if len(slices) >= n_batches else even_slices(self.shape[0], n_batches)

    def _cut(self, entries: int) -> list[slice]:
        """Runs of whole chunks with up to that many entries, or one chunk, or a part of one."""
        n_rows, n_features = self.shape
        wanted, most = (max(count // n_features, 1) for count in (entries, _LARGEST_READ))
        ends = _chunk_ends(self.X)
        if ends is None:
            return steps(n_rows, wanted)
        edges = [0]
        while (at := edges[-1]) < n_rows:
            first, beyond = np.searchsorted(ends, [at, at + wanted], side="right")
            edges.append(min(int(ends[max(first, beyond - 1)]), at + most, n_rows))
        return [slice(*pair) for pair in pairwise(edges)]


def _chunk_ends(X: Chunked) -> np.ndarray | None:
    """The row after each chunk, or None if X has no chunks."""
    try:
        chunks = getattr(X, "chunks", None)
    except NotImplementedError:  # Zarr's answer for uneven chunks.
        sizes = getattr(X, "read_chunk_sizes", None)
        return None if sizes is None else np.cumsum(sizes[0])
    return np.r_[chunks[0] : X.shape[0] : chunks[0], X.shape[0]] if chunks else None


def _check_read(found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(
            f"Reading from X gave a block of shape {found} in place of {expected}. "
            "Check that the file is whole, and that nothing changes it during the call."
        )


class SparseFile(LocalData):
    """CSR in an HDF5 or Zarr group. Only `indptr` is held in memory.

    The three arrays are read directly, as anndata's slicing hands unchecked indices to SciPy.
    """

    in_memory, most_kept = False, 0

    def __init__(self, X: Chunked, meaning: Meaning) -> None:
        if X.format != "csr":  # type: ignore[attr-defined]
            raise ValueError(
                "X is a sparse matrix on disk in column-major (CSC) order, and SparseNMF reads "
                "blocks of rows. Write the file again with adata.X = adata.X.tocsr(), or pass "
                "X.to_memory() if that fits."
            )
        group = X.group  # type: ignore[attr-defined]
        self._values, self._indices = group["data"], group["indices"]
        indptr, lengths = np.asarray(group["indptr"][:]), (self._indices.shape, self._values.shape)
        if lengths[0] != lengths[1] or len(lengths[0]) != 1:
            refuse("indices has the shape {}, and data {}".format(*lengths))
        refuse(pointer_fault(indptr, X.shape[0], lengths[0][0]))
        self._indptr = indptr.astype(np.int64)
        self._repeats: bool | None = None  # Whether any entry is stored twice, once that is known.
        super().__init__(X, meaning)

    def block(self, rows: slice) -> Chunk:
        assert rows.step is None
        block = self._stored(rows)
        if self._repeats is False:  # Sorting would cost more than the arithmetic.
            return block
        n_stored = block.nnz
        block.sum_duplicates()
        if block.nnz < n_stored:
            self._repeats = True
        return block

    def _stored(self, rows: slice) -> sp.csr_array:
        indptr = self._indptr[rows.start : rows.stop + 1]
        stored = slice(int(indptr[0]), int(indptr[-1]))
        values, indices = np.asarray(self._values[stored]), np.asarray(self._indices[stored])
        for array in values, indices:
            _check_read(array.shape, (stored.stop - stored.start,))
        refuse(index_fault(indices, self.shape[1], "column"))
        # SciPy takes neither float16, nor a foreign byte order, nor two types of index.
        kind = np.int32 if max(self.shape[1], len(values), len(indptr)) < 2**31 else np.int64
        dtype = np.float32 if values.dtype.char == "e" else values.dtype.newbyteorder("=")
        values, indices = values.astype(dtype, copy=False), indices.astype(kind, copy=False)
        return csr_of(values, indices, (indptr - indptr[0]).astype(kind), self.shape[1])

    def _survey(self) -> DataStats:
        stats = self._survey_rows(self._cut(self._count(1)))
        self._repeats = bool(self._repeats)
        return stats

    def _slices(self, rank: int, n_batches: int) -> list[slice]:
        slices = self._cut(self._count(n_batches))
        return slices if len(slices) >= n_batches else even_slices(self.shape[0], n_batches)

    def _count(self, n_batches: int) -> int:
        """The number of shards, which is the same for each batch."""
        work, least = int(self._indptr[-1]) + self.shape[0], _ENTRIES_PER_FEATURE * self.shape[1]
        count = -(-work // max(SHARD, min(least, _LARGEST_READ)))
        if n_batches > 1:
            count = max(count, min(_PLACES * n_batches, work // least))
        return -(-count // n_batches) * n_batches

    def _cut(self, count: int) -> list[slice]:
        """Up to `count` runs of rows with about the same work: their entries, and one a row."""
        work = self._indptr + np.arange(len(self._indptr))
        edges = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1)))
        return [slice(*pair) for pair in pairwise(edges.tolist())]


# One reading of a file for the passes of several threads.


@dataclass
class _Pass:
    task: Task
    states: Sequence
    shards: Sequence[int]
    shared: tuple
    outcome: tuple | None = None


class SharedReads:
    """Its `map` waits until every reader wants a pass. The last to come makes them all."""

    def __init__(self, source: Source, readers: int, at_once: int) -> None:
        self.source, self.readers, self.at_once = source, readers, at_once
        self.cores, self.turn, self.waiting = n_threads(), threading.Condition(), list[_Pass]()

    def leave(self) -> None:
        """One of the readers has ended."""
        with self.turn:
            self.readers -= 1
            self.turn.notify_all()

    def map(self, task: Task, states: Sequence, shards: Sequence[int], *shared: Any) -> tuple:
        with self.turn, borrow_threads(self.cores):
            self.waiting.append(own := _Pass(task, states, shards, shared))
            while own.outcome is None:
                if len(self.waiting) < min(self.readers, self.at_once):
                    self.turn.wait(POLL_INTERVAL)
                else:
                    self._make_passes()
        return own.outcome

    def _make_passes(self) -> None:
        source, passes = self.source, self.waiting
        outcomes = [(list(one.states), None) for one in passes]
        wanted = sorted({shard for one in passes for shard in one.shards})
        for at in range(0, len(wanted), self.cores):
            wave = wanted[at : at + self.cores]
            found, _ = source.map(_serve_task, source.shards, wave, passes)
            for shard in wave:
                for turn, (state, report) in found[shard].items():
                    states, total = outcomes[turn]
                    states[shard] = state
                    outcomes[turn] = states, report if total is None else add_up(total, report)
        for one, outcome in zip(passes, outcomes, strict=True):
            one.outcome = outcome
        self.waiting = []
        self.turn.notify_all()


def _serve_task(rows: Rows, shard: int, passes: list[_Pass]) -> tuple[dict[int, tuple], float]:
    with np.errstate(all="ignore"):  # As in the solver, whose guard deals with overflow.
        own = ((turn, one) for turn, one in enumerate(passes) if shard in one.shards)
        return {turn: one.task(rows, one.states[shard], *one.shared) for turn, one in own}, 0.0
