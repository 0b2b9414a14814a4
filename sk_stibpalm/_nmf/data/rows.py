"""A shard of rows, ready for arithmetic, and the factors that multiply it."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeGuard, TypeVar

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk, Precision
from ..loops import products, sparse, tiles
from ..loops.products import inner
from ..loops.simd import FUSES
from ..loops.tiles import Flat

# The entries of W H that are formed at a time.
_PIECE = 1 << 17
# Above this rank, BLAS makes up for its own copying of X.
_TILED_RANK = 128

S = TypeVar("S")
T = TypeVar("T")


class once(Generic[S, T]):
    """functools.cached_property, which before Python 3.12 makes all threads take turns."""

    def __init__(self, derive: Callable[[S], T]) -> None:
        self.derive = derive

    def __get__(self, owner: S, _: type | None = None) -> T:
        if owner is None:
            raise AttributeError(self.derive.__name__)
        value = vars(owner)[self.derive.__name__] = self.derive(owner)
        return value


class Factor:
    """A C-contiguous (rank, items) array, and what has been derived from it so far."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __reduce__(self) -> tuple:
        return Factor, (self.array,)  # Only the factor travels between processes.

    @once
    def gram(self) -> np.ndarray:
        return products.gram(self.array)

    @once
    def exact_gram(self) -> np.ndarray:
        """Without the rounding of float32, which could make it indefinite."""
        return self.gram if self.array.itemsize == 8 else products.gram(self.array.astype(float))

    @once
    def packed(self) -> np.ndarray:
        return sparse.pack(self.array)

    @once
    def sums(self) -> np.ndarray:
        return products.row_sums(self.array)

    @once
    def pairs(self) -> "Factor":
        """The product of every two components, in the order of `numpy.triu_indices`."""
        return Factor(np.concatenate([row * self.array[k:] for k, row in enumerate(self.array)]))


class DenseRows:
    """Unobserved entries hold 0, and `mask` is 0 there and 1 elsewhere."""

    def __init__(
        self, values: np.ndarray, mask: "DenseRows | None" = None, tiled: bool = False
    ) -> None:
        self.values, self.mask, self.tiled = values, mask, tiled
        self.shape, self.dtype, self.n_stored = values.shape, values.dtype, values.size

    def __reduce__(self) -> tuple:
        return DenseRows, (self.values, self.mask, self.tiled)

    def __sizeof__(self) -> int:  # Dask sends a task to where its largest input lies.
        return self.values.nbytes + sys.getsizeof(self.mask)

    @once
    def flat(self) -> Flat:
        return Flat.of(self.values)

    @once
    def row_tiles(self) -> np.ndarray:
        """Empty unless `tiled`, as is `column_tiles`."""
        empty = np.empty(0, self.dtype)
        return tiles.lay_out(self.flat, True, *self.shape) if self.tiled else empty

    @once
    def column_tiles(self) -> np.ndarray:
        return tiles.lay_out(self.flat, False, *self.shape[::-1]) if self.tiled else self.row_tiles

    @once
    def arrays(self) -> tuple[np.ndarray, int, np.ndarray]:
        """The memory, its step, and the mask's memory, which is empty if there is none."""
        return *self.flat, self.flat.memory[:0] if self.mask is None else self.mask.flat.memory

    @once
    def squared_norm(self) -> float:
        memory, step = self.flat
        if step == self.shape[1]:
            return inner(memory, memory)
        return float(np.einsum("ij,ij->i", self.values, self.values).sum(dtype=np.float64))

    def project(self, H: Factor) -> np.ndarray:
        """``H @ X.T``."""
        if self.tiled and FUSES and len(H.array) <= _TILED_RANK:
            return tiles.product(self.row_tiles, H.array, self.shape[0])
        if self.shape[1] < 192 or self.dtype == np.float64:
            return H.array @ self.values.T
        # In float32, BLAS is quicker this way round, by more than the copy costs.
        return np.ascontiguousarray((self.values @ H.array.T).T)

    def gather(self, W: Factor) -> np.ndarray:
        """``W @ X``."""
        if self.tiled and FUSES and len(W.array) <= _TILED_RANK:
            return tiles.product(self.column_tiles, W.array, self.shape[1])
        return W.array @ self.values

    def project_packed(self, H: np.ndarray, rank: int) -> np.ndarray:
        """With `gather_packed`, for a dense block among sparse ones."""
        return self.project(Factor(sparse.unpack(H, rank)))

    def gather_packed(self, W: Factor) -> np.ndarray:
        return sparse.pack(self.gather(W))

    def row_sums(self) -> np.ndarray:
        return np.einsum("ij->i", self.values)

    def pieces(self) -> Iterator[tuple[slice, "DenseRows"]]:
        for rows in _slices(self.shape):
            mask = self.mask and DenseRows(self.mask.values[rows])
            yield rows, DenseRows(self.values[rows], mask)


class SparseRows:
    """CSR rows. `mask` is None, the stored places, or `AllBut` some places."""

    def __init__(
        self, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, n_features: int
    ) -> None:
        self.indptr, self.indices, self.values = indptr, indices, values
        self.csr, self.shape = (indptr, indices, values), (len(indptr) - 1, n_features)
        self.dtype, self.n_stored = values.dtype, len(values)
        self.mask: SparseRows | AllBut | None = None

    @once
    def squared_norm(self) -> float:
        return inner(self.values, self.values)

    def __sizeof__(self) -> int:
        return self.values.nbytes + self.indices.nbytes + sys.getsizeof(self.mask)

    def holding(self, values: np.ndarray) -> "SparseRows":
        return SparseRows(self.indptr, self.indices, values, self.shape[1])

    def select(self, keep: np.ndarray) -> "SparseRows":
        """Only the stored entries where `keep` is true."""
        indptr = np.concatenate([[0], np.cumsum(keep)])[self.indptr].astype(np.uint64)
        return SparseRows(indptr, self.indices[keep], self.values[keep], self.shape[1])

    def project(self, H: Factor) -> np.ndarray:
        return self.project_packed(H.packed, len(H.array))

    def gather(self, W: Factor) -> np.ndarray:
        return sparse.unpack(self.gather_packed(W), len(W.array))

    def project_packed(self, H: np.ndarray, rank: int) -> np.ndarray:
        out = sparse.packed_like(rank, self.shape[0], self.dtype)
        sparse.csr_product(self.csr, H, sparse.width_of(H), out)
        return sparse.unpack(out, rank)

    def gather_packed(self, W: Factor) -> np.ndarray:
        out = sparse.packed_like(len(W.array), self.shape[1], self.dtype)
        out.fill(0)
        sparse.csr_transposed_product(self.csr, W.packed, sparse.width_of(out), out)
        return out

    def fitted(self, W: Factor, H: Factor) -> np.ndarray:
        out = np.empty_like(self.values)
        sparse.csr_fitted(self.csr, W.packed, H.packed, sparse.width_of(H.packed), out)
        return out

    def ratio_product(
        self, W: Factor, H: Factor, floors: tuple[float, float], for_codes: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """`project` or `gather` of X / (W H), and the stored entries of that quotient."""
        out = sparse.packed_like(len(W.array), self.shape[0 if for_codes else 1], self.dtype)
        if not for_codes:
            out.fill(0)
        ratios = np.empty_like(self.values)
        factors, wide = (W.packed, H.packed), sparse.width_of(out)
        sparse.csr_kullback_leibler(self.csr, factors, wide, floors, for_codes, (out, ratios))
        return sparse.unpack(out, len(W.array)), ratios

    def row_sums(self) -> np.ndarray:
        sums, filled = np.zeros(self.shape[0], self.dtype), self.indptr[:-1] < self.indptr[1:]
        sums[filled] = np.add.reduceat(self.values, self.indptr[:-1][filled].astype(np.intp))
        return sums

    def pieces(self) -> Iterator[tuple[slice, DenseRows]]:
        """A few dense rows at a time, for the losses that depend on every entry of W H."""
        for rows in _slices(self.shape):
            mask = None if self.mask is None else DenseRows(self.mask.dense(rows))
            yield rows, DenseRows(self.dense(rows), mask)

    def dense(self, rows: slice) -> np.ndarray:
        indptr = self.indptr[rows.start : rows.stop + 1].astype(np.intp)
        stored = slice(indptr[0], indptr[-1])
        out = np.zeros((len(indptr) - 1, self.shape[1]), self.dtype)
        places = np.repeat(np.arange(len(out)), np.diff(indptr)), self.indices[stored]
        out[places] = self.values[stored]
        return out


@dataclass(frozen=True)
class AllBut:
    """A matrix of ones, with zeros at the stored places of `holes`."""

    holes: SparseRows

    def project(self, H: Factor) -> np.ndarray:
        return _remainder(H.sums, self.holes.project(H))

    def gather(self, W: Factor) -> np.ndarray:
        return _remainder(W.sums, self.holes.gather(W))

    def dense(self, rows: slice) -> np.ndarray:
        return 1 - self.holes.dense(rows)


def _remainder(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    rest = whole - part
    rest[rest < 100 * np.finfo(part.dtype).eps * whole] = 0  # Only rounding is left there.
    return rest


Rows = DenseRows | SparseRows


def stored_only(rows: Rows) -> TypeGuard[SparseRows]:
    """Whether the stored entries are all that was observed."""
    return isinstance(rows.mask, SparseRows)


def _slices(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(_PIECE // shape[1], 1)
    return (slice(at, min(at + step, shape[0])) for at in range(0, shape[0], step))


@cache
def pair_table(rank: int) -> np.ndarray:
    """Where entry (k, j) of a symmetric matrix lies in its packed upper triangle."""
    table = np.empty((rank, rank), np.intp)
    k, j = np.triu_indices(rank)
    table[k, j] = table[j, k] = np.arange(len(k))
    return table


def pair_product(triangles: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each column of x, times the symmetric matrix packed in that column of `triangles`."""
    return np.stack([np.einsum("ji,ji->i", triangles[row], x) for row in pair_table(len(x))])


def unread(chunk: Chunk) -> Chunk:
    """In place of a `Reader`, for tasks that want the rows as they are stored."""
    return chunk


def _in_rising_runs(values: np.ndarray) -> bool:
    first, last = values.strides[0], values.strides[-1]
    return values.flags.aligned and last == values.itemsize and first >= last * values[:1].size


def unobserved(values: np.ndarray, missing: float | None) -> np.ndarray:
    """Where `values` are NaN or the marker `missing`."""
    holes = values != values
    return holes if missing is None or missing != missing else holes | (values == missing)


@dataclass(frozen=True)
class Reader:
    """Turns a block of checked data into `Rows`: divided by `scale`, and in `dtype`."""

    dtype: Precision
    scale: float
    missing: float | None = None  # None if everything is observed.
    tiled: bool = False  # Dense rows may keep two more copies, laid out for the products.

    def __call__(self, block: Chunk) -> Rows:
        return self._sparse(block) if sp.issparse(block) else self._dense(block)

    def _convert(self, values: np.ndarray) -> np.ndarray:
        if self.scale == 1 and values.dtype == self.dtype and _in_rising_runs(values):
            return values
        out = np.empty(values.shape, self.dtype)
        # Dividing is exact for the largest entry and safe for denormal ones, but slower.
        if not 1e-30 < self.scale < 1e30:
            return np.divide(values, self.scale, out=out, dtype=np.float64, casting="unsafe")
        work = values.dtype if values.dtype == self.dtype else np.float64
        return np.multiply(values, 1 / self.scale, out=out, dtype=work, casting="unsafe")

    def _dense(self, block: np.ndarray) -> DenseRows:
        if self.missing is None:
            return DenseRows(self._convert(block), None, self.tiled)
        seen = ~unobserved(block, self.missing)
        mask = DenseRows(seen.astype(self.dtype, order="C"))
        return DenseRows(self._convert(np.where(seen, block, 0)), mask, self.tiled)

    def _sparse(self, block: sp.csr_array) -> SparseRows:
        # Unsigned indices spare the compiled loops their tests for negative ones.
        indices = np.require(block.indices, np.int32, ["C", "W"]).view(np.uint32)
        holes = None if self.missing is None else unobserved(block.data, self.missing)
        values = block.data if holes is None else np.where(holes, 0, block.data)
        values = np.require(self._convert(values), requirements=["C", "W"])
        rows = SparseRows(block.indptr.astype(np.uint64), indices, values, block.shape[1])
        if holes is None:
            return rows
        ones = rows.holding(np.ones_like(values))
        if self.missing != 0:
            rows.mask = AllBut(ones.select(holes))
            return rows
        rows = rows.select(~holes)
        rows.mask = ones.select(~holes)
        return rows
