"""The containers that X and its companions come in: labelled tables and sparse matrices.

Two inputs that both have labels are never matched by position. The indices of a sparse matrix are
checked before any conversion: SciPy compares little but their lengths, and its compiled code trusts
them as ours does.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk, Matrix, Sparse

if TYPE_CHECKING:
    from pandas import DataFrame
    from pandas.arrays import SparseArray

Axis = Collection[Hashable] | None


class Labels(NamedTuple):
    """The labels of a table's two axes, where it has any."""

    rows: Axis = None
    columns: Axis = None

    @classmethod
    def of(cls, table: object) -> Labels:
        """Read the labels of any object. A Series has labels for its rows alone."""
        rows = table.index if hasattr(table, "iloc") else None  # type: ignore[attr-defined]
        # The `columns` of an Arrow table hold its values.
        is_arrow = hasattr(type(table), "column_names") and hasattr(type(table), "schema")
        return cls(rows, getattr(table, "column_names" if is_arrow else "columns", None))


def with_mask(table: Any) -> Any:
    """Return an array-like as a masked array if it has a mask, which `np.asarray` would lose.

    A netCDF variable or a Dask array shows its mask only once it is read, and astropy's classes
    keep theirs in an attribute. Tables, sparse matrices and plain arrays are returned as they are.
    """
    if isinstance(table, list | tuple) and any(hasattr(row, "mask") for row in table):
        return np.ma.stack([np.ma.asanyarray(with_mask(row)) for row in table])
    if type(table) is np.ndarray or sp.issparse(table):
        return table
    if any(axis is not None for axis in Labels.of(table)):
        return table
    if hasattr(table, "__dask_graph__"):
        table = table.compute()
    mask = getattr(table, "mask", None)
    if isinstance(mask, np.ndarray) and not isinstance(table, np.ma.MaskedArray):
        values = table if isinstance(table, np.ndarray) else table.data
        return np.ma.array(np.asarray(values), mask=mask != 0)
    if not hasattr(table, "__array__"):
        return table
    array = np.asanyarray(table)
    return array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)


def mask_as_nan(table: Any) -> Any:
    """Return an array-like with NaN for any masked entries."""
    table = with_mask(table)
    if not (isinstance(table, np.ma.MaskedArray) and table.dtype.kind in "biufO"):
        return table
    dtype = np.float64 if table.dtype.kind == "O" else np.result_type(table.dtype, np.float32)
    return np.asarray(np.ma.filled(table.astype(dtype), np.nan))


def label_order(labels: Axis, wanted: Axis, what: str, owner: str) -> list[int] | None:
    """Return where each `wanted` label is among the `labels`, or None if they are in place.

    Labels that only count from 0 are taken for no labels, unless the other side has the same
    numbers. `what` and `owner` name the two sides in an error.
    """
    if labels is None or wanted is None or len(labels) != len(wanted):
        return None
    if (labels := list(labels)) == (wanted := list(wanted)):
        return None
    places = {label: at for at, label in enumerate(labels)}
    if len(places) == len(labels) and places.keys() == set(wanted):
        return [places[label] for label in wanted]
    if list(range(len(labels))) in (labels, wanted):
        return None
    lacking = list(Counter(wanted) - Counter(labels))
    error = f"lack {lacking[:3]} among" if lacking else "repeat labels, in another order than"
    raise ValueError(
        f"The {what} {error} the {owner}. Give both the same labels, or pass a plain array "
        "to match them by position."
    )


def align_axis(table: Any, array: np.ndarray, name: str, axis: int, like: Axis, owner: str) -> Any:
    """Reorder one axis of `array`, which was made of `table`, to match the labels `like`."""
    side = "columns" if axis else "rows"
    order = label_order(getattr(Labels.of(table), side), like, f"{side} of {name}", owner)
    return array if order is None else array.take(order, axis)


def check_same_labels(labels: Axis, wanted: Axis, what: str, owner: str) -> None:
    if label_order(labels, wanted, what, owner) is not None:
        raise ValueError(
            f"The {what} have the labels of the {owner} in another order. Align them with "
            "reindex, or pass a plain array to match them by position."
        )


def check_indices(matrix: Sparse) -> None:
    """Raise unless SciPy can safely convert or multiply `matrix`, which has two dimensions."""
    if matrix.format in _ERROR_FINDERS:  # DOK has no arrays.
        raise_if_malformed(_ERROR_FINDERS[matrix.format](matrix))


def raise_if_malformed(error: str | None) -> None:
    if error is not None:
        raise ValueError(
            f"The sparse matrix X is malformed: {error}. Build it again from its source, "
            "with the right shape and with indices that count from 0."
        )


def indptr_error(indptr: np.ndarray, n_lines: int, n_stored: int) -> str | None:
    if indptr.dtype.kind not in "iu" or indptr.shape != (n_lines + 1,):
        return f"indptr must be {n_lines + 1} integers, and is {indptr.dtype} {indptr.shape}"
    if indptr[0] != 0 or indptr[-1] > n_stored:
        return f"indptr runs from {indptr[0]} to {indptr[-1]}, and there are {n_stored} entries"
    falls = indptr[1:] < indptr[:-1]
    return f"indptr falls after position {falls.argmax()}" if falls.any() else None


def index_error(indices: np.ndarray, limit: int, axis: str) -> str | None:
    """Say what is wrong with indices that should lie in ``range(limit)``, if anything."""
    if indices.dtype.kind not in "iu":
        return f"its {axis} indices are {indices.dtype}, not integers"
    if indices.size == 0:
        return None
    # Read as unsigned, negative indices are the largest, so one reduction finds both errors.
    highest = min(limit - 1, np.iinfo(indices.dtype).max)
    if int(indices.view(indices.dtype.str.replace("i", "u")).max()) <= highest:
        return None
    worst = indices.min() if indices.min() < 0 else indices.max()
    return f"it holds the {axis} index {worst}, outside 0 to {limit - 1}"


def _compressed_error(matrix: Sparse, shape: tuple[int, ...], axis: str) -> str | None:
    (n_lines, limit), data, indices, indptr = shape, matrix.data, matrix.indices, matrix.indptr
    if indices.shape != (data.shape[:-2] if matrix.format == "bsr" else data.shape):
        return f"indices has the shape {indices.shape}, and data {data.shape}"
    if indices.ndim != 1:
        return f"indices has {indices.ndim} dimensions"
    # What lies beyond the end of indptr is spare room, and may hold anything.
    error = indptr_error(indptr, n_lines, len(indices))
    return error or index_error(indices[: indptr[-1]], limit, axis)


def _bsr_error(matrix: Sparse) -> str | None:
    (n_rows, n_columns), tile = matrix.shape, matrix.data.shape[1:]
    if len(tile) != 2 or 0 in tile or n_rows % tile[0] or n_columns % tile[1]:
        return f"blocks of shape {tile} do not tile the shape {matrix.shape}"
    return _compressed_error(matrix, (n_rows // tile[0], n_columns // tile[1]), "block column")


def _coo_error(matrix: Sparse) -> str | None:
    row, col, data = matrix.row, matrix.col, matrix.data
    if not row.shape == col.shape == data.shape == (data.size,):
        return f"row, col and data have the shapes {row.shape}, {col.shape} and {data.shape}"
    return index_error(row, matrix.shape[0], "row") or index_error(col, matrix.shape[1], "column")


def _dia_error(matrix: Sparse) -> str | None:
    offsets, data = matrix.offsets, matrix.data
    if data.ndim != 2 or offsets.shape != data.shape[:1]:
        return f"offsets has the shape {offsets.shape}, and data {data.shape}"
    if offsets.dtype.kind != "i" or len(np.unique(offsets)) < len(offsets):
        return "its offsets are not distinct signed integers"
    return None


def _lil_error(matrix: Sparse) -> str | None:
    lengths = list(map(len, matrix.rows))
    if len(lengths) != matrix.shape[0] or lengths != list(map(len, matrix.data)):
        return "the lists in rows and in data differ in length"
    ends = [end(row) for row in matrix.rows if row for end in (min, max)]
    return index_error(np.array(ends, np.int64), matrix.shape[1], "column")


_ERROR_FINDERS = {
    "csr": lambda matrix: _compressed_error(matrix, matrix.shape, "column"),
    "csc": lambda matrix: _compressed_error(matrix, matrix.shape[::-1], "row"),
    "bsr": _bsr_error,
    "coo": _coo_error,
    "dia": _dia_error,
    "lil": _lil_error,
}


def csr_from_arrays(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int
) -> sp.csr_array:
    """Wrap checked arrays in a CSR matrix. The constructor would copy those that are views."""
    matrix = sp.csr_array((len(indptr) - 1, width), dtype=data.dtype)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def canonical(block: Matrix, masked: float = np.nan) -> Chunk:
    """Return an ndarray with the value `masked` under any mask, or CSR with distinct indices.

    The indices are checked. The caller's arrays are never changed.
    """
    if isinstance(block, np.ma.MaskedArray) and block.dtype.kind in "biuf":
        block = np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), masked)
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


def numeric_frame(frame: DataFrame, missing: float | None) -> DataFrame | sp.csc_array:
    """Do what `check_array` cannot with a DataFrame's sparse columns and columns of objects.

    Returns a sparse matrix if all columns are sparse and omit zeros, or else a numeric frame.
    """
    dtypes = list(frame.dtypes)
    if dtypes and all(hasattr(dtype, "fill_value") and dtype.kind in "biuf" for dtype in dtypes):
        columns = [column.array for _, column in frame.items()]
        fills = np.array([_fill_value(column) for column in columns])
        # With missing_values=0, an omitted zero is unobserved just as NaN is.
        if np.all((fills == 0) | (np.isnan(fills) & (missing == 0))):
            return _as_matrix(columns)
        if np.all((fills == 0) | np.isnan(fills)):
            _refuse_if_ambiguous(frame, columns)
    changed = {}
    for at, (name, dtype) in enumerate(zip(frame.columns, dtypes, strict=True)):
        try:
            if dtype.kind not in "biufO":
                raise TypeError(dtype)
            if hasattr(dtype, "fill_value"):
                changed[at] = _densified(frame.iloc[:, at].array)
            elif dtype.kind == "O":
                changed[at] = frame.iloc[:, at].to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Column {name!r} of X is not numeric (dtype {dtype}). Drop it or encode it."
            ) from error
    if changed:
        frame = frame.copy()
        for at, column in changed.items():
            frame.isetitem(at, column)
    return frame


def _fill_value(column: SparseArray) -> float:
    from pandas import isna

    return np.nan if isna(column.fill_value) else float(column.fill_value)


def _densified(column: SparseArray) -> np.ndarray:
    values, fill = column.sp_values, _fill_value(column)
    # The type stays if it can, so that the frame's precision is that of its dense form.
    exact = values.dtype.kind == "f" or (values.dtype.kind in "biu" and fill in (0, 1))
    dense = np.full(len(column), fill, values.dtype if exact else np.float64)
    dense[column.sp_index.indices] = values
    return dense


def _as_matrix(columns: list[SparseArray]) -> sp.csc_array:
    data = np.concatenate([column.sp_values for column in columns])
    data = data.astype(np.float32 if data.dtype == np.float32 else np.float64, copy=False)
    indices = np.concatenate([column.sp_index.indices for column in columns])
    indptr = np.cumsum([0, *(column.npoints for column in columns)])
    return sp.csc_array((data, indices, indptr), shape=(len(columns[0]), len(columns)))


def _refuse_if_ambiguous(frame: DataFrame, columns: list[SparseArray]) -> None:
    """Refuse a NaN fill value that may mean 0, as pandas 3.0 gives it to SciPy's matrices."""
    omitting = [column for column in columns if _fill_value(column) != 0]
    if all(column.npoints == len(column) for column in omitting):
        return
    if not all(column.sp_values.all() for column in omitting):  # Zeros are stored, not omitted.
        return
    if _fill_value(type(frame).sparse.from_spmatrix(sp.csc_matrix((1, 1))).iloc[:, 0].array) != 0:
        raise ValueError(
            "X is a sparse DataFrame whose fill value is NaN. In this release of pandas that may "
            "mean zero, as DataFrame.sparse.from_spmatrix labels zeros so. If the omitted entries "
            "are zeros, pass X.fillna(0). If they are unobserved, set missing_values=0."
        )
