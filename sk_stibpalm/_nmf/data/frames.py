"""What scikit-learn's `check_array` cannot do with a pandas DataFrame."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

if TYPE_CHECKING:
    from pandas import DataFrame
    from pandas.arrays import SparseArray


def numeric_frame(frame: "DataFrame", missing: float | None) -> "DataFrame | sp.csc_array":
    """A sparse matrix if every column omits what that would omit, or else numeric dense columns."""
    dtypes = list(frame.dtypes)
    if dtypes and all(hasattr(dtype, "fill_value") and dtype.kind in "biuf" for dtype in dtypes):
        columns = [column.array for _, column in frame.items()]
        fills = np.array([_fill(column) for column in columns])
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
                changed[at] = _spelled_out(frame.iloc[:, at].array)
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


def _fill(column: "SparseArray") -> float:
    from pandas import isna

    return np.nan if isna(column.fill_value) else float(column.fill_value)


def _spelled_out(column: "SparseArray") -> np.ndarray:
    values, fill = column.sp_values, _fill(column)
    # The type stays if it can, so that the frame's precision is that of its dense form.
    exact = values.dtype.kind == "f" or (values.dtype.kind in "biu" and fill in (0, 1))
    dense = np.full(len(column), fill, values.dtype if exact else np.float64)
    dense[column.sp_index.indices] = values
    return dense


def _as_matrix(columns: list["SparseArray"]) -> sp.csc_array:
    data = np.concatenate([column.sp_values for column in columns])
    data = data.astype(np.float32 if data.dtype == np.float32 else np.float64, copy=False)
    indices = np.concatenate([column.sp_index.indices for column in columns])
    indptr = np.cumsum([0, *(column.npoints for column in columns)])
    return sp.csc_array((data, indices, indptr), shape=(len(columns[0]), len(columns)))


def _refuse_if_ambiguous(frame: "DataFrame", columns: list["SparseArray"]) -> None:
    """pandas 3.0 labels the zeros of a SciPy matrix NaN, and nothing tells them from true gaps."""
    omitting = [column for column in columns if _fill(column) != 0]
    if all(column.npoints == len(column) for column in omitting):
        return
    if not all(column.sp_values.all() for column in omitting):  # Zeros are stored, not omitted.
        return
    if _fill(type(frame).sparse.from_spmatrix(sp.csc_matrix((1, 1))).iloc[:, 0].array) != 0:
        raise ValueError(
            "X is a sparse DataFrame whose fill value is NaN. In this release of pandas that may "
            "mean zero, as DataFrame.sparse.from_spmatrix labels zeros so. If the omitted entries "
            "are zeros, pass X.fillna(0). If they are unobserved, set missing_values=0."
        )
