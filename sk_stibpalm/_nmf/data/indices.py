"""The check that a sparse matrix points only into itself.

SciPy compares little but lengths when it builds a matrix, and nothing once an attribute is set.
Its compiled code trusts the indices as ours does, so this comes before any conversion.
"""

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk, Matrix, Sparse


def check_indices(matrix: Sparse, name: str = "X") -> None:
    """Raise unless SciPy can safely convert or multiply `matrix`, which has two dimensions."""
    if matrix.format in _FAULTS:  # DOK has no arrays, and COO's constructor checks its entries.
        refuse(_FAULTS[matrix.format](matrix), name)


def refuse(fault: str | None, name: str = "X") -> None:
    if fault is not None:
        raise ValueError(
            f"The sparse matrix {name} is malformed: {fault}. Build it again from its source, "
            "with the right shape and with indices that count from 0."
        )


def pointer_fault(indptr: np.ndarray, n_lines: int, n_stored: int) -> str | None:
    if indptr.dtype.kind not in "iu" or indptr.shape != (n_lines + 1,):
        return f"indptr must be {n_lines + 1} integers, and is {indptr.dtype} {indptr.shape}"
    if indptr[0] != 0 or indptr[-1] > n_stored:
        return f"indptr runs from {indptr[0]} to {indptr[-1]}, and there are {n_stored} entries"
    falls = indptr[1:] < indptr[:-1]
    return f"indptr falls after position {falls.argmax()}" if falls.any() else None


def index_fault(indices: np.ndarray, limit: int, axis: str) -> str | None:
    if indices.dtype.kind not in "iu":
        return f"its {axis} indices are {indices.dtype}, not integers"
    if indices.size == 0:
        return None
    # Read as unsigned, negative indices are the largest, so one reduction finds both faults.
    at_most = min(limit - 1, np.iinfo(indices.dtype).max)
    if int(indices.view(indices.dtype.str.replace("i", "u")).max()) <= at_most:
        return None
    worst = indices.min() if indices.min() < 0 else indices.max()
    return f"it holds the {axis} index {worst}, outside 0 to {limit - 1}"


def _compressed_fault(matrix: Sparse, shape: tuple[int, ...], axis: str) -> str | None:
    (n_lines, limit), data, indices, indptr = shape, matrix.data, matrix.indices, matrix.indptr
    if indices.shape != (data.shape[:-2] if matrix.format == "bsr" else data.shape):
        return f"indices has the shape {indices.shape}, and data {data.shape}"
    if indices.ndim != 1:
        return f"indices has {indices.ndim} dimensions"
    # What lies beyond the end of indptr is spare room, and may hold anything.
    fault = pointer_fault(indptr, n_lines, len(indices))
    return fault or index_fault(indices[: indptr[-1]], limit, axis)


def _bsr_fault(matrix: Sparse) -> str | None:
    (n_rows, n_columns), tile = matrix.shape, matrix.data.shape[1:]
    if len(tile) != 2 or 0 in tile or n_rows % tile[0] or n_columns % tile[1]:
        return f"blocks of shape {tile} do not tile the shape {matrix.shape}"
    return _compressed_fault(matrix, (n_rows // tile[0], n_columns // tile[1]), "block column")


def _coo_fault(matrix: Sparse) -> str | None:
    row, col, data = matrix.row, matrix.col, matrix.data
    if not row.shape == col.shape == data.shape == (data.size,):
        return f"row, col and data have the shapes {row.shape}, {col.shape} and {data.shape}"
    return index_fault(row, matrix.shape[0], "row") or index_fault(col, matrix.shape[1], "column")


def _dia_fault(matrix: Sparse) -> str | None:
    offsets, data = matrix.offsets, matrix.data
    if data.ndim != 2 or offsets.shape != data.shape[:1]:
        return f"offsets has the shape {offsets.shape}, and data {data.shape}"
    if offsets.dtype.kind != "i" or len(np.unique(offsets)) < len(offsets):
        return "its offsets are not distinct signed integers"
    return None


def _lil_fault(matrix: Sparse) -> str | None:
    lengths = list(map(len, matrix.rows))
    if len(lengths) != matrix.shape[0] or lengths != list(map(len, matrix.data)):
        return "the lists in rows and in data differ in length"
    ends = [end(row) for row in matrix.rows if row for end in (min, max)]
    return index_fault(np.array(ends, np.int64), matrix.shape[1], "column")


_FAULTS = {
    "csr": lambda matrix: _compressed_fault(matrix, matrix.shape, "column"),
    "csc": lambda matrix: _compressed_fault(matrix, matrix.shape[::-1], "row"),
    "bsr": _bsr_fault,
    "coo": _coo_fault,
    "dia": _dia_fault,
    "lil": _lil_fault,
}


def csr_of(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> sp.csr_array:
    """Checked arrays as a matrix. The constructor would copy those that are views."""
    matrix = sp.csr_array((len(indptr) - 1, width), dtype=data.dtype)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def canonical(block: Matrix) -> Chunk:
    """An ndarray with NaN for what was masked, or CSR with checked indices and no duplicates.

    The caller's arrays are never changed.
    """
    if isinstance(block, np.ma.MaskedArray) and block.dtype.kind in "biuf":
        block = np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), np.nan)
    if type(block).__module__.partition(".")[0] == "sparse":
        raise ValueError(
            f"Arrays of the package sparse, such as this {type(block).__name__}, are not read. "
            "Make them SciPy's with X.tocsr(), or for Dask with X.map_blocks(lambda b: b.tocsr())."
        )
    if not sp.issparse(block):
        return np.asarray(block)
    check_indices(block)
    rows = sp.csr_array(block)  # A new object, which does not trust the flags of the old one.
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows
