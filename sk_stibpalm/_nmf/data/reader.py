"""From a block of checked data to rows in working units."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._threads import split_range
from ..._types import Chunk, Precision
from .rows import AllBut, DenseRows, Rows, SparseRows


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
    tiled: bool = False  # The rows may be laid out for many products, which copies dense ones.

    def __call__(self, block: Chunk) -> Rows:
        return self._sparse(block) if sp.issparse(block) else self._dense(block)

    def _convert(self, values: np.ndarray) -> np.ndarray:
        if self.scale == 1 and values.dtype == self.dtype and _in_rising_runs(values):
            return values
        out = np.empty(values.shape, self.dtype)
        # Dividing is exact for the largest entry and safe for denormal ones, but slower.
        moderate = 1e-30 < self.scale < 1e30
        scale, by = (np.multiply, 1 / self.scale) if moderate else (np.divide, self.scale)
        work = values.dtype if moderate and values.dtype == self.dtype else np.float64

        def convert(start: int, stop: int) -> None:
            scale(values[start:stop], by, out=out[start:stop], dtype=work, casting="unsafe")

        split_range(convert, len(values), 32 * values[:1].size, multiple=1)
        return out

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
        if self.tiled:
            rows.cut()
        if holes is None:
            return rows
        if self.missing != 0:
            rows.mask = AllBut(rows.holding(np.ones_like(values)).select(holes))
            return rows
        rows = rows.select(~holes)
        if self.tiled:
            rows.cut()
        rows.mask = rows.holding(np.ones_like(rows.values))
        return rows
