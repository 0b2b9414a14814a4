"""The function form of SparseNMF."""

import warnings
from typing import Any

import numpy as np
from sklearn import config_context

from .._checks import BOOLEAN, check
from .._threads import cores
from .encode import encode
from .estimator import SparseNMF
from .validation import check_factor


def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: int | str | None = "auto",
    *,
    init: str | None = None,
    update_H: bool = True,
    solver: str = "stibpalm",
    beta_loss: str | float = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 200,
    alpha_W: float = 0.0,
    alpha_H: float | str = "same",
    l1_ratio: float = 0.0,
    random_state: int | np.random.RandomState | None = None,
    verbose: int = 0,
    shuffle: bool = False,
    max_nonzero_H: float | None = None,
    max_nonzero_W: float | None = None,
    missing_values: float | None = np.nan,
    fixed_components: Any = None,
    n_init: int = 1,
    gradient_estimator: str = "auto",
    inertia: Any = "auto",
    bregman: str = "auto",
    batch_size: str | float = "auto",
    step_size: str | float = "auto",
    refresh_probability: str | float = "auto",
) -> tuple[Any, np.ndarray, int]:
    """Factorise X as W H, or find W for a given H.

    This takes the place of :func:`sklearn.decomposition.non_negative_factorization`.
    Parameters not listed here are those of :class:`SparseNMF`.

    Parameters
    ----------
    X : array-like, sparse matrix or chunked array of shape (n_samples, n_features)
        Non-negative data.
    W : array-like of shape (n_samples, n_components), default=None
        The starting codes, for ``init="custom"``. It is not changed.
    H : array-like of shape (n_components, n_features), default=None
        The starting components for ``init="custom"``, or the known ones. It is not changed.
    update_H : bool, default=True
        False keeps H, and solves W as :meth:`SparseNMF.transform` does.

    Returns
    -------
    W : ndarray of shape (n_samples, n_components)
        The codes.
    H : ndarray of shape (n_components, n_features)
        The components.
    n_iter : int
        The epochs run: 1 if H is kept.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_stibpalm import non_negative_factorization
    >>> H = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]])
    >>> W, H, n_iter = non_negative_factorization([[2.0, 5.0, 3.0]], H=H, update_H=False)
    >>> W.round(6)
    array([[2., 3.]])
    """
    parameters = {k: v for k, v in locals().items() if k not in ("X", "W", "H", "update_H")}
    check("update_H", update_H, BOOLEAN)
    model = SparseNMF(**parameters)
    if update_H:
        with config_context(transform_output="default"):
            return model.fit_transform(X, W=W, H=H), model.components_, model.n_iter_
    for name in ("fixed_components", "max_nonzero_H"):
        if parameters[name] is not None:
            raise ValueError(f"update_H=False keeps all of H as given, so {name} must be None.")
    if W is not None:
        message = "When update_H=False, the provided initial W is not used."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    with cores():
        request, data = model._open(X, reset=True)
        rank: Any = None if n_components == "auto" else n_components or data.shape[1]
        H = check_factor(H, "H", (rank, data.shape[1]), data.result_dtype)
        return encode(request, data, H, measure=False).W, H, 1
