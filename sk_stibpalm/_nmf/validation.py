"""Checks of SparseNMF's parameters and of the form of its input."""

import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .. import _checks as rules
from .._checks import AUTO, COUNT, FRACTION, NON_NEGATIVE, NONE, Rule, check, one_of
from .._solver import Inertia, Options
from .data.local import LocalData
from .data.source import Data
from .data.survey import canonical
from .request import Request

_BETAS = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}
_INITS = one_of("random", "nndsvd", "nndsvda", "nndsvdar", "custom")
_SHARE = Rule("a number in [0, 1]", lambda v: rules.is_number(v) and 0 <= v <= 1)
_NAN = Rule("np.nan", lambda v: isinstance(v, float | np.floating) and v != v)


def read_request(model: Any, options: Options) -> Request:
    """Check the parameters of the estimator `model`, singly and together."""
    options.check(geometries=["gram"], solvers=["cd", "mu"])
    check("n_components", model.n_components, COUNT, AUTO, NONE)
    check("init", model.init, _INITS, NONE)
    check("beta_loss", model.beta_loss, one_of(*_BETAS), rules.NUMBER)
    check("alpha_W", model.alpha_W, NON_NEGATIVE)
    check("alpha_H", model.alpha_H, NON_NEGATIVE, one_of("same"))
    check("l1_ratio", model.l1_ratio, _SHARE)
    check("shuffle", model.shuffle, rules.BOOLEAN)
    check("max_nonzero_H", model.max_nonzero_H, COUNT, FRACTION, NONE)
    check("max_nonzero_W", model.max_nonzero_W, COUNT, FRACTION, NONE)
    check("missing_values", model.missing_values, _NAN, rules.NUMBER, NONE)
    check("n_init", model.n_init, COUNT)
    request = Request(
        options,
        beta=float(_BETAS.get(model.beta_loss, model.beta_loss)),
        alphas=(
            float(model.alpha_W if model.alpha_H == "same" else model.alpha_H),
            float(model.alpha_W),
        ),
        l1_ratio=float(model.l1_ratio),
        max_nonzero=(model.max_nonzero_H, model.max_nonzero_W),
        missing=None if model.missing_values is None else float(model.missing_values),
        init=model.init,
        n_init=model.n_init,
        shuffle=model.shuffle,
    )
    _check_combination(request, model.beta_loss)
    return request


def _check_combination(request: Request, beta_loss: Any) -> None:
    options = request.options
    if request.beta != 2:
        if options.solver not in ("stibpalm", "mu"):
            raise ValueError(
                f"Invalid beta_loss parameter: solver {options.solver!r} does not handle "
                f"beta_loss = {beta_loss!r}. Use solver='stibpalm' or solver='mu'."
            )
        if options.bregman != "auto":
            raise ValueError(
                f"bregman={options.bregman!r} needs the Frobenius loss, and cannot be combined "
                f"with beta_loss={beta_loss!r}. Leave bregman='auto'."
            )
    inertia = options.inertia
    ahead = isinstance(inertia, Inertia) and any(
        (inertia.gamma1, inertia.gamma2, inertia.mu1, inertia.mu2)
    )
    if ahead and request.bregman == "multiplicative":
        raise ValueError(
            f"Multiplicative steps (solver={options.solver!r}, beta_loss={beta_loss!r}) take the "
            "gradient at the iterate itself. Leave gamma1, gamma2, mu1 and mu2 of inertia at 0."
        )
    if request.n_init > 1 and request.init == "custom":
        raise ValueError(f"init='custom' is one start, so n_init must be 1, not {request.n_init}.")


def open_data(model: Any, X: Any, request: Request, reset: bool) -> Data:
    """Check X, record or compare its features on `model`, and survey its values."""
    data: Data
    if is_dask(X):
        from .data.cluster import DaskData  # Dask is optional.

        _check_form(X)
        validate_data(model, np.empty((0, X.shape[1])), reset=reset, skip_check_array=True)
        data = DaskData(X, request.missing)
        if data.shape[0] == 0:
            raise ValueError(f"Found array with 0 sample(s) (shape={data.shape}); 1 is required.")
    else:
        checked = _readable(X)
        validate_data(
            model, X if hasattr(X, "columns") else checked, reset=reset, skip_check_array=True
        )
        data = LocalData(checked, request.missing)
    if request.beta <= 0 and data.survey.least == 0:
        raise ValueError(
            "When beta_loss <= 0 and X contains zeros, the solver may diverge. Add a small value "
            "to X, mark zeros as unobserved with missing_values=0, or use a positive beta_loss."
        )
    return data


def is_dask(X: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(X, module.Array)


def _readable(X: Any) -> Any:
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


def _check_form(X: Any) -> None:
    shape: Any = getattr(X, "shape", ())
    dtype = getattr(X, "dtype", None)
    if len(shape) != 2 or 0 in shape or shape[1] != shape[1]:
        raise ValueError(
            "X must be a 2D array with at least 1 sample and a known number of features, at "
            f"least 1. Got a {type(X).__name__} of shape {shape}."
        )
    if dtype is None or dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers. Got dtype {dtype}.")


def _numeric_frame(frame: Any) -> Any:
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


def check_factor(A: Any, name: str, shape: tuple[int | None, int | None], dtype: Any) -> np.ndarray:
    """A factor given by the user. None in `shape`, or as `dtype`, allows any."""
    whom = f"NMF (input {name})"
    if A is None:
        raise ValueError(
            f"{name} is missing. Pass W and H for init='custom', H for update_H=False."
        )
    A = check_array(A, input_name=name)
    for ordinal, wanted, found in zip(("first", "second"), shape, A.shape, strict=True):
        if wanted not in (None, found):
            raise ValueError(
                f"Array with wrong {ordinal} dimension passed to {whom}. "
                f"Expected {wanted}, but got {found}."
            )
    if A.min() < 0:
        raise ValueError(f"Negative values in data passed to {whom}: {A.min()}. All must be >= 0.")
    if dtype is not None and A.dtype != dtype:
        raise TypeError(
            f"{name} should have the same dtype as X, {np.dtype(dtype)}. Got {A.dtype}; use astype."
        )
    return A


def check_start(
    model: Any, request: Request, data: Data, W: Any, H: Any, streaming: bool = False
) -> tuple[int, np.ndarray | None, np.ndarray | None]:
    """The rank, and the custom H and W."""
    n_samples, n_features = data.shape
    rank = n_features if model.n_components is None else model.n_components
    rank = None if rank == "auto" else int(rank)
    if request.init == "custom":
        H = check_factor(H, "H", (rank, n_features), data.result_dtype)
        if not (streaming and W is None):
            W = check_factor(W, "W", (n_samples, len(H)), data.result_dtype)
        for name, factor in ("H", H), ("W", W):
            if factor is not None and not factor.any():
                raise ValueError(f"Array passed to NMF (input {name}) is full of zeros.")
        if data.remote and request.options.solver == "mu":
            raise ValueError(
                "solver='mu' with init='custom' cannot run on a Dask array, whose codes are "
                "solved afresh at intervals. Use another solver or init."
            )
        rank = len(H)
    elif W is not None or H is not None:
        message = "When init!='custom', provided W or H are ignored. Set init='custom' to use them."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        W = H = None
    rank = rank or n_features
    if request.init not in (None, "random", "custom") and rank > min(data.shape):
        raise ValueError(
            f"init = {request.init!r} can only be used when n_components <= min(n_samples, "
            f"n_features). Got n_components={rank} for shape {data.shape}; use init='random'."
        )
    if request.init == "nndsvd" and request.options.solver == "mu":
        warnings.warn(
            "The multiplicative update ('mu') solver cannot update zeros present in the "
            "initialization, and init='nndsvd' has many. Prefer 'nndsvda' or 'nndsvdar'.",
            UserWarning,
            stacklevel=4,
        )
    return rank, H, W


def check_fixed(model: Any, rank: int, n_features: int) -> np.ndarray | None:
    if model.fixed_components is None:
        return None
    fixed = check_factor(model.fixed_components, "fixed_components", (None, n_features), None)
    if len(fixed) > rank:
        raise ValueError(
            f"fixed_components has {len(fixed)} rows, and n_components={rank} counts them too. "
            f"Set n_components to {len(fixed)} or more."
        )
    return fixed
