"""From whatever a user passes as X to checked `Data`."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..._types import Chunk, Chunked, Matrix
from .local import LocalData
from .source import Data
from .survey import canonical

if TYPE_CHECKING:
    from pandas import DataFrame


def open_data(model: BaseEstimator, X: Any, missing: float | None, reset: bool) -> Data:
    """Check X, record or compare its features on `model`, and survey its values."""
    data: Data
    if is_dask(X):
        from .cluster import DaskData  # Dask is optional.

        _check_form(X)
        validate_data(model, np.empty((0, X.shape[1])), reset=reset, skip_check_array=True)
        data = DaskData(X, missing)
        if data.shape[0] == 0:
            raise ValueError(f"Found array with 0 sample(s) (shape={data.shape}); 1 is required.")
    else:
        checked = _readable(X)
        validate_data(
            model, X if hasattr(X, "columns") else checked, reset=reset, skip_check_array=True
        )
        data = LocalData(checked, missing)
    return data


def is_dask(X: Matrix) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(X, module.Array)


def _readable(X: Any) -> Chunk | Chunked:
    """X as something that LocalData can slice, without reading or converting it if possible."""
    if isinstance(X, np.memmap) or type(X).__module__.split(".")[0] in ("h5py", "zarr"):
        _check_form(X)
        return X
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)
    plain = type(X) is np.ndarray or sp.issparse(X)
    if plain and X.ndim == 2 and X.dtype.kind in "biuf" and 0 not in X.shape:
        return canonical(X)
    if hasattr(X, "columns") and hasattr(X, "iloc"):
        X = _numeric_frame(X)
    floats = [np.float64, np.float32]
    return canonical(
        check_array(X, accept_sparse=True, dtype=floats, ensure_all_finite=False, input_name="X")
    )


def _check_form(X: Chunked) -> None:
    shape: tuple[int, ...] = getattr(X, "shape", ())
    dtype = getattr(X, "dtype", None)
    if len(shape) != 2 or 0 in shape or shape[1] != shape[1]:
        raise ValueError(
            "X must be a 2D array with at least 1 sample and a known number of features, at "
            f"least 1. Got a {type(X).__name__} of shape {shape}."
        )
    if dtype is None or dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers. Got dtype {dtype}.")


def _numeric_frame(frame: "DataFrame") -> "DataFrame":
    """Name a column that is not numeric, and spell out sparse ones that do not omit zeros."""
    changed = {}
    for at, (name, dtype) in enumerate(frame.dtypes.items()):
        if getattr(dtype, "fill_value", 0) != 0:
            changed[at] = np.asarray(frame.iloc[:, at])
        elif dtype.kind not in "biuf":
            try:
                if dtype.kind != "O":
                    raise TypeError(dtype)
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
