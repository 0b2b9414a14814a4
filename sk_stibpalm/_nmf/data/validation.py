"""From whatever a user passes as X to checked `Data`."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..._types import Array, Chunk, Chunked, Matrix
from .containers import Labels, canonical, check_indices, mask_as_nan, numeric_frame
from .files import DenseFile, SparseFile, open_memmap
from .selection import SelectedRows, Selection
from .sources import Data, LocalData, Table
from .stats import InputOptions
from .weights import Weights, check_weights


def check_table(
    model: BaseEstimator,
    X: Any,
    options: InputOptions,
    reset: bool,
    sample_weight: Any = None,
    entry_weight: Any = None,
) -> Table:
    """Check the form of X and its weights, and record its features on `model` if `reset`.

    Otherwise they are compared with those that it has.
    """
    labels = Labels()
    if type(X) is np.ndarray and _is_numeric_matrix(X):
        _check_n_features(model, X.shape[1], reset)
    elif _is_chunked(X):
        _check_shape_and_dtype(X)
        _check_n_features(model, X.shape[1], reset)
    else:
        frame = X.compute() if _is_instance(X, "dask.dataframe", "DataFrame") else X
        labels, X = Labels.of(frame), _in_memory(frame, options.missing)
        if labels.columns is None:
            _check_n_features(model, X.shape[1], reset)
        else:
            _check_feature_names(model, frame, reset)
    if labels.columns is None and hasattr(model, "feature_names_in_"):
        labels = Labels(None, model.feature_names_in_)
    if options.robust and entry_weight is None:
        entry_weight = 1.0
    weights = Weights()
    if sample_weight is not None or entry_weight is not None:
        # Weights in Dask stay there only beside an X that is.
        lazy = _is_chunked(entry_weight) and (is_dask(X) or not is_dask(entry_weight))
        weights = check_weights(sample_weight, entry_weight, X.shape, labels, lazy)
    table = Table(X, options, weights, labels)
    n_axes = getattr(entry_weight, "ndim", None) or np.ndim(entry_weight)
    if n_axes != 1 or weights.entry_weight.shape[1] != X.shape[1]:
        return table
    given = weights.entry_weight[0].astype(np.float64)
    return table._replace(column_weights=np.where(given > 0, given / (given.max() or 1), 1))


def open_rows(
    table: Table, rows: Array | None = None, valid_range: tuple[float, float] | None = None
) -> Data:
    """Check the values of the `rows` with these rising numbers, or of all, and return them.

    Rows of sample weight 0 are dropped unseen. `valid_range` is that of `Selection`.
    """
    X, options, weights = table.X, table.options, table.weights
    if (of_rows := weights.sample_weight) is not None and not of_rows.all():
        rows = np.flatnonzero(of_rows) if rows is None else rows[of_rows[rows] > 0]
    if not weights.mean_sample_weight or (rows is not None and not len(rows)):
        raise ValueError("Every sample_weight is zero. At least one weight must be above zero.")
    selection = None
    if rows is not None:
        of_rows = None if of_rows is None else of_rows[rows]
        weights = Weights.normalized(weights.entry_weight, of_rows, weights.mean_sample_weight)
        selection = Selection(rows, weights.sample_weight, valid_range)
    data: Data
    if is_dask(X):
        from .dask import DaskData  # Dask is optional.

        data = DaskData(X, options, weights, selection)
    elif selection is None:
        data = _open_local(X, options, weights)
    else:
        whole = _open_local(X, options, Weights(weights.entry_weight))
        data = SelectedRows(whole, selection, weights)
    if data.stats.n_rows == 0:
        raise ValueError(f"Found array with 0 sample(s) (shape={data.shape}); 1 is required.")
    data.origin, data.row_numbers = table, rows
    return data


def _is_chunked(X: Matrix) -> bool:
    return is_dask(X) or _is_dense_file(X) or _is_sparse_file(X)


def is_dask(X: Matrix) -> bool:
    return _is_instance(X, "dask.array", "Array")


def _is_instance(X: Matrix, module: str, name: str) -> bool:
    """Test for a class without importing its library: one that is not loaded cannot have made X."""
    return isinstance(X, getattr(sys.modules.get(module), name, ()))


def _is_dense_file(X: Matrix) -> bool:
    owners = {kind.__module__.partition(".")[0] for kind in type(X).__mro__}
    return isinstance(X, np.memmap) or not owners.isdisjoint(("h5py", "zarr"))


def _is_sparse_file(X: Matrix) -> bool:
    """Whether X is anndata's CSRDataset or CSCDataset."""
    return hasattr(type(X), "group") and getattr(X, "format", None) in ("csr", "csc")


def _is_numeric_matrix(X: Chunk) -> bool:
    return X.ndim == 2 and X.dtype.kind in "biuf" and 0 not in X.shape


def _check_n_features(model: BaseEstimator, n_features: int, reset: bool) -> None:
    """Do `validate_data` for an X without names. That is slow, so it gets only the rare cases."""
    if hasattr(model, "feature_names_in_") or not (
        reset or getattr(model, "n_features_in_", n_features) == n_features
    ):
        validate_data(model, np.empty((0, n_features)), reset=reset, skip_check_array=True)
    elif reset:
        model.n_features_in_ = n_features


def _check_feature_names(model: BaseEstimator, table: Any, reset: bool) -> None:
    """Do `validate_data` for a table with names. If they are not the fit's, say how to align it."""
    try:
        validate_data(model, table, reset=reset, skip_check_array=True)
    except ValueError as error:
        if reset or not hasattr(model, "feature_names_in_"):
            raise
        raise ValueError(
            f"{str(error).rstrip()}\nAlign X with X.reindex(columns=model.feature_names_in_). The "
            "columns that it lacks then count as unobserved; add fill_value=0 if they are zeros."
        ) from None


def _open_local(X: Any, options: InputOptions, weights: Weights) -> LocalData:
    if isinstance(X, np.memmap):
        return open_memmap(X, options, weights)
    kind = SparseFile if _is_sparse_file(X) else DenseFile if _is_dense_file(X) else LocalData
    return kind(X, options, weights)


def _in_memory(X: Any, missing: float | None) -> Chunk:
    """Return X as an ndarray or as canonical CSR, without converting its values if possible."""
    if _is_instance(X, "anndata", "AnnData"):
        raise ValueError(
            "X is a whole AnnData. Pass the matrix to factorise: adata.X, or one of adata.layers."
        )
    if _is_instance(X, "sparse", "SparseArray"):
        canonical(X)  # It refuses them.
    if hasattr(X, "columns") and hasattr(X, "iloc"):
        X = numeric_frame(X, missing)
    X = mask_as_nan(X)
    if (type(X) is np.ndarray or sp.issparse(X)) and _is_numeric_matrix(X):
        return canonical(X)
    if sp.issparse(X) and X.ndim == 2:
        check_indices(X)
    floats = [np.float64, np.float32]
    return canonical(
        check_array(X, accept_sparse=True, dtype=floats, ensure_all_finite=False, input_name="X")
    )


def _check_shape_and_dtype(X: Chunked) -> None:
    """Refuse a file or Dask array that is not a matrix of real numbers."""
    shape: tuple[int, ...] = getattr(X, "shape", None) or ()
    dtype = getattr(X, "dtype", None)
    if len(shape) != 2 or 0 in shape or shape[1] != shape[1]:
        raise ValueError(
            "X must be a 2D array with at least 1 sample and a known number of features, at "
            f"least 1. Got a {type(X).__name__} of shape {shape}."
        )
    if dtype is None or dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers. Got dtype {dtype}.")
