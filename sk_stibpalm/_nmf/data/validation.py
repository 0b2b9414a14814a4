"""From whatever a user passes as X to checked `Data`."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..._types import Chunk, Chunked, Matrix
from .containers import Labels, canonical, check_indices, numeric_frame
from .files import DenseFile, SparseFile, open_memmap
from .sources import Data, LocalData
from .weights import NO_WEIGHTS, GivenWeights, Meaning, check_weights


def open_data(
    model: BaseEstimator, X: Any, meaning: Meaning, reset: bool, given: GivenWeights = NO_WEIGHTS
) -> Data:
    """Check X, record or compare its features on `model`, and survey its values."""
    labels, chunked = Labels(), False
    if type(X) is np.ndarray and _is_plain(X):
        _note_width(model, X.shape[1], reset)
    elif chunked := _is_chunked(X):
        _check_form(X)
        _note_width(model, X.shape[1], reset)
    else:
        X = X.compute() if _is_instance(X, "dask.dataframe", "DataFrame") else X
        frame, labels, X = X, Labels.of(X), _in_memory(X, meaning.missing)
        if labels.columns is None:
            _note_width(model, X.shape[1], reset)
        else:
            validate_data(model, frame, reset=reset, skip_check_array=True)
    if labels.columns is None and hasattr(model, "feature_names_in_"):
        labels = Labels(None, model.feature_names_in_)
    if meaning.reweighted and given.of_entries is None:
        given = given._replace(of_entries=1.0)
    if given.of_rows is not None or given.of_entries is not None:
        entries = given.of_entries
        # Weights in Dask stay there only beside an X that is.
        lazy = _is_chunked(entries) and (is_dask(X) or not is_dask(entries))
        meaning = meaning._replace(weights=check_weights(given, X.shape, labels, lazy))
    data = _open_chunked(X, meaning) if chunked else LocalData(X, meaning)
    data.labels = labels
    return data


def _is_chunked(X: Matrix) -> bool:
    return is_dask(X) or _is_dense_file(X) or _is_sparse_file(X)


def is_dask(X: Matrix) -> bool:
    return _is_instance(X, "dask.array", "Array")


def _is_instance(X: Matrix, module: str, name: str) -> bool:
    """A library that nobody has imported cannot have made X."""
    return isinstance(X, getattr(sys.modules.get(module), name, ()))


def _is_dense_file(X: Matrix) -> bool:
    owners = {kind.__module__.partition(".")[0] for kind in type(X).__mro__}
    return isinstance(X, np.memmap) or not owners.isdisjoint(("h5py", "zarr"))


def _is_sparse_file(X: Matrix) -> bool:
    """anndata's CSRDataset and CSCDataset."""
    return hasattr(type(X), "group") and getattr(X, "format", None) in ("csr", "csc")


def _is_plain(X: Chunk) -> bool:
    return X.ndim == 2 and X.dtype.kind in "biuf" and 0 not in X.shape


def _note_width(model: BaseEstimator, n_features: int, reset: bool) -> None:
    """`validate_data` for an X without names. It is slow, so it is left the unusual cases."""
    if hasattr(model, "feature_names_in_") or not (
        reset or getattr(model, "n_features_in_", n_features) == n_features
    ):
        validate_data(model, np.empty((0, n_features)), reset=reset, skip_check_array=True)
    elif reset:
        model.n_features_in_ = n_features


def _open_chunked(X: Chunked, meaning: Meaning) -> Data:
    if isinstance(X, np.memmap):
        return open_memmap(X, meaning)
    if not is_dask(X):
        return SparseFile(X, meaning) if _is_sparse_file(X) else DenseFile(X, meaning)
    from .dask import DaskData

    data = DaskData(X, meaning)
    if data.shape[0] == 0:
        raise ValueError(f"Found array with 0 sample(s) (shape={data.shape}); 1 is required.")
    return data


def _in_memory(X: Any, missing: float | None) -> Chunk:
    """X as an ndarray or as canonical CSR, without converting its values if possible."""
    if _is_instance(X, "anndata", "AnnData"):
        raise ValueError(
            "X is a whole AnnData. Pass the matrix to factorise: adata.X, or one of adata.layers."
        )
    if _is_instance(X, "sparse", "SparseArray"):
        canonical(X)  # It refuses them.
    if hasattr(X, "columns") and hasattr(X, "iloc"):
        X = numeric_frame(X, missing)
    elif isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        X = np.ma.stack(X)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)
    if (type(X) is np.ndarray or sp.issparse(X)) and _is_plain(X):
        return canonical(X)
    if sp.issparse(X) and X.ndim == 2:
        check_indices(X)
    floats = [np.float64, np.float32]
    return canonical(
        check_array(X, accept_sparse=True, dtype=floats, ensure_all_finite=False, input_name="X")
    )


def _check_form(X: Chunked) -> None:
    shape: tuple[int, ...] = getattr(X, "shape", None) or ()
    dtype = getattr(X, "dtype", None)
    if len(shape) != 2 or 0 in shape or shape[1] != shape[1]:
        raise ValueError(
            "X must be a 2D array with at least 1 sample and a known number of features, at "
            f"least 1. Got a {type(X).__name__} of shape {shape}."
        )
    if dtype is None or dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers. Got dtype {dtype}.")
