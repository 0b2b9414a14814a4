"""The function form of SparseNMF."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context

from .._runtime.threads import limit_blas
from .._solver import EstimatorName, InertiaChoice
from .._types import Amount, Auto, Matrix, Result, Seed
from .._validation import BOOLEAN, check, warn
from .data.weights import Weights
from .estimator import SparseNMF
from .params import Bregman, Init, Norm, Signs, check_components, open_data
from .transform import transform

_NOT_PARAMETERS = "X", "W", "H", "update_H", "sample_weight", "entry_weight"


def non_negative_factorization(
    X: Matrix,
    W: ArrayLike | None = None,
    H: ArrayLike | None = None,
    n_components: int | Auto | None = "auto",
    *,
    init: Init | None = None,
    update_H: bool = True,
    solver: str = "stibpalm",
    beta_loss: str | float = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 200,
    alpha_W: float = 0.0,
    alpha_H: float | Literal["same"] = "same",
    l1_ratio: float = 0.0,
    random_state: Seed = None,
    verbose: int = 0,
    shuffle: bool = False,
    max_nonzero_H: Amount | None = None,
    max_nonzero_W: Amount | None = None,
    missing_values: float | None = np.nan,
    fixed_components: ArrayLike | None = None,
    n_init: int = 1,
    gradient_estimator: Auto | EstimatorName = "auto",
    inertia: InertiaChoice = "auto",
    bregman: Bregman = "auto",
    batch_size: Auto | Amount = "auto",
    step_size: Auto | float = "auto",
    refresh_probability: Auto | float = "auto",
    normalize: Norm | None = None,
    nonnegative: Signs = "all",
    outlier_threshold: float | None = None,
    sum_to_one: bool = False,
    sample_weight: ArrayLike | None = None,
    entry_weight: Matrix | None = None,
) -> tuple[Result, np.ndarray, int]:
    """Factorise X as W H, or find W for a given H.

    This takes the place of :func:`sklearn.decomposition.non_negative_factorization`.
    Parameters not listed here are those of :class:`SparseNMF`.

    Parameters
    ----------
    X : array-like, sparse matrix or chunked array of shape (n_samples, n_features)
        The data.
    W : array-like of shape (n_samples, n_components), default=None
        The starting codes, for ``init="custom"``. It is not changed.
    H : array-like of shape (n_components, n_features), default=None
        The starting components for ``init="custom"``, or the known ones. It is not changed.
    update_H : bool, default=True
        False keeps H, and solves W as :meth:`SparseNMF.transform` does.
    sample_weight, entry_weight : array-like, default=None
        As in :meth:`SparseNMF.fit_transform`.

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
    arguments = dict(locals())
    check("update_H", update_H, BOOLEAN)
    model = SparseNMF(**{k: v for k, v in arguments.items() if k not in _NOT_PARAMETERS})
    if update_H:
        with config_context(transform_output="default"):
            W = model.fit_transform(
                X, W=W, H=H, sample_weight=sample_weight, entry_weight=entry_weight
            )
        return W, model.components_, model.n_iter_
    for name in ("fixed_components", "max_nonzero_H", "normalize"):
        if getattr(model, name) is not None:
            raise ValueError(f"update_H=False keeps all of H as given, so {name} must be None.")
    if W is not None:
        warn("When update_H=False, the provided initial W is not used.", RuntimeWarning)
    with limit_blas():
        params, table = model._check_form(X, True, sample_weight, entry_weight)
        # Sample weights do not affect a code.
        data = open_data(params, table._replace(weights=Weights(table.weights.entry_weight)))
        rank = None if n_components == "auto" else n_components or data.shape[1]
        known = check_components(params, data, H, "H", rank, data.result_dtype)
        return transform(params, data, known, None), known, 1
