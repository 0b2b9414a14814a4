"""SparseNMF, the scikit-learn estimator."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from .._base import SolverEstimator, fit_task
from .._runtime.threads import limit_blas
from .._solver import EstimatorName, InertiaChoice
from .._types import Amount, Array, Auto, Matrix, Result, Seed
from .._validation import warn
from . import online
from .data.containers import Labels, align_axis, check_indices, label_order
from .data.sources import Data, Table
from .data.validation import check_table, is_dask
from .data.weights import Weights
from .fit import finish_components, fit, warn_if_degenerate
from .losses import loss_for
from .missing import Prior
from .online import ModelState
from .params import (
    Bregman,
    Init,
    InitialFactors,
    NMFParams,
    Norm,
    Signs,
    check_fitted_components,
    check_fixed,
    check_initial_factors,
    open_data,
    warn_of_useless_penalties,
)
from .plan import make_plan
from .transform import score, transform, with_dropped_rows

_PARAMETERS = [field.name for field in fields(NMFParams)]


class RoutesWeights:
    """The default requests for scikit-learn's metadata routing.

    `entry_weight` means something to these estimators alone, so they take it wherever it comes. The
    other metadata of a fit may be meant for another step of a pipeline, and must be asked for.
    """

    __metadata_request__fit = {
        "entry_weight": True,
        "sample_weight": False,
        "X_val": False,
        "y_val": False,
    }
    __metadata_request__partial_fit = {"entry_weight": True}
    __metadata_request__transform = {"entry_weight": True}
    __metadata_request__score = {"entry_weight": True}


class _UnknownShares:
    """The class's `component_shares_`, which explains why a model has none of its own."""

    def __get__(self, model: "SparseNMF | None", _: type | None = None) -> Array:
        raise AttributeError(
            "This SparseNMF has no component_shares_, which need the training data: it is not "
            "fitted, or was stored by an earlier release. Call fit to refit it."
        )


class SparseNMF(RoutesWeights, ClassNamePrefixFeaturesOutMixin, TransformerMixin, SolverEstimator):
    """Non-negative matrix factorisation, with optional exact sparsity.

    Finds non-negative W and H such that X is close to W H. It takes the place of
    :class:`sklearn.decomposition.NMF` and minimises the same objective::

        loss(X, W H)
        + n_features * alpha_W * (l1_ratio * sum(W) + (1 - l1_ratio) * sum(W**2) / 2)
        + n_samples  * alpha_H * (l1_ratio * sum(H) + (1 - l1_ratio) * sum(H**2) / 2)

    X may be an array, a sparse matrix, a DataFrame, a ``numpy.memmap``, an h5py dataset, a
    Zarr array or a Dask array. See :ref:`nmf` and :ref:`migration`.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The rank. None is the number of features, and so is "auto" without a custom H.
    init : {"random", "nndsvd", "nndsvda", "nndsvdar", "custom"} or None, default=None
        The start. "custom" uses the W and H passed to `fit`. None is "random" if the rank
        exceeds a dimension of X; "nndsvda" for "cd", "mu" and small data; and otherwise
        NNDSVD of rotated singular vectors, which saves many epochs.
    solver : str, default="stibpalm"
        "stibpalm"; the paper's baselines "palm", "ipalm", "tipalm", "spring" and "sipalm";
        or "cd" and "mu", which give scikit-learn's own numbers. It only
        fills in the parameters left at "auto".
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float, default="frobenius"
        The beta-divergence to minimise. All but Frobenius need "stibpalm" or "mu".
    tol : float, default=1e-4
        Stop when an epoch changes the objective by less than about this share, and the
        components have stopped turning. Use 1e-5 if they will be interpreted; 0 runs all
        `max_iter` epochs. "cd" and "mu" have scikit-learn's rules.
    max_iter : int, default=200
        The most epochs.
    random_state : int, RandomState or None, default=None
        Seeds the start and the batches.
    alpha_W : float, default=0.0
        The weight of the penalty on W.
    alpha_H : float or "same", default="same"
        The weight of the penalty on H.
    l1_ratio : float, default=0.0
        The penalties' mix, from 0 (squares) to 1 (sums).
    verbose : int, default=0
        Print the epoch, the objective and the time after each epoch.
    shuffle : bool, default=False
        Let `random_state` order the components in coordinate sweeps.
    max_nonzero_H : int, float or None, default=None
        The most non-zeros in each learned component: a count, or a fraction of the features
        (rounded down, at least 1).
    max_nonzero_W : int, float or None, default=None
        The most components in each sample's code: a count, or a fraction of the rank.
    missing_values : float or None, default=np.nan
        Entries with this value are unobserved, and so are NaN. With 0 that includes those
        that a sparse matrix does not store. None makes NaN an error.
    fixed_components : array-like of shape (n_fixed, n_features), default=None
        The first rows of `components_`, which stay as given. `n_components` counts them.
    n_init : int, default=1
        Keep the best of this many fits. The first starts from `init` and the rest at random.
    gradient_estimator : {"auto", "full", "sgd", "saga", "sarah", "svrg"}, default="auto"
        For "stibpalm", "auto" is full gradients, preceded on tall data by SGD.
    inertia : "auto", float, pair of floats or Inertia, default="auto"
        The weights of the last one or two moves; 0 is none. For "stibpalm", "auto" adapts.
    bregman : {"auto", "gram", "euclidean", "quartic"}, default="auto"
        The geometry of a step. For "stibpalm", "auto" is "gram" under the Frobenius loss and
        multiplicative under the others, which allow only "auto".
    batch_size : "auto", int or float, default="auto"
        The number or fraction of the rows in a minibatch.
    step_size : "auto" or float, default="auto"
        The step, as a multiple of the longest that is safe with exact gradients.
    refresh_probability : "auto" or float, default="auto"
        SARAH's and SVRG's chance of a full gradient; "auto" is once an epoch on average.
    warm_start : bool, default=False
        Start from `components_` if the model is already fitted.
    normalize : {"l1", "l2"} or None, default=None
        Give each learned component unit norm, and order them by falling share. Fixed
        components keep their values and places, and a custom or warm start keeps its order.
        Without penalties this is a rescaling; with them it is a constraint of the fit.
    nonnegative : {"all", "factors", "codes"}, default="all"
        What must be non-negative. With "factors" X may be negative, and with "codes" the
        components may be too (semi-NMF). Both need the Frobenius loss.
    outlier_threshold : float or None, default=None
        Huber's loss: a residual, times the root of its `entry_weight`, counts by its square up to
        this size and in proportion beyond. It needs the Frobenius loss.
    sum_to_one : bool, default=False
        Make each row of W add up to 1. It needs the Frobenius loss.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H.
    n_components_ : int
        The rank.
    component_shares_ : ndarray of shape (n_components,)
        Each component's part of the sum of W H over the training data. They add up to 1.
    reconstruction_err_ : float
        The root of twice the loss over the observed entries, without penalties. Under the
        Frobenius loss, the norm of X - W H.
    n_iter_ : int
        The epochs run.
    history_ : dict of ndarrays
        "objective", "passes" over the data and "seconds": at the start, and after each epoch.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all strings.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sk_stibpalm import SparseNMF
    >>> X = load_digits().data
    >>> model = SparseNMF(12, max_nonzero_H=10, random_state=0)
    >>> model.fit_transform(X).shape
    (1797, 12)
    >>> int((model.components_ > 0).sum(axis=1).max())
    10
    """

    def __init__(
        self,
        n_components: int | Auto | None = "auto",
        *,
        init: Init | None = None,
        solver: str = "stibpalm",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Seed = None,
        alpha_W: float = 0.0,
        alpha_H: float | Literal["same"] = "same",
        l1_ratio: float = 0.0,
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
        warm_start: bool = False,
        normalize: Norm | None = None,
        nonnegative: Signs = "all",
        outlier_threshold: float | None = None,
        sum_to_one: bool = False,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle
        self.max_nonzero_H = max_nonzero_H
        self.max_nonzero_W = max_nonzero_W
        self.missing_values = missing_values
        self.fixed_components = fixed_components
        self.n_init = n_init
        self.gradient_estimator = gradient_estimator
        self.inertia = inertia
        self.bregman = bregman
        self.batch_size = batch_size
        self.step_size = step_size
        self.refresh_probability = refresh_probability
        self.warm_start = warm_start
        self.normalize = normalize
        self.nonnegative = nonnegative
        self.outlier_threshold = outlier_threshold
        self.sum_to_one = sum_to_one

    def fit(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
        X_val: Matrix | None = None,
        y_val: ArrayLike | None = None,
    ) -> "SparseNMF":
        """Learn the components. The arguments are those of `fit_transform`.

        Returns
        -------
        SparseNMF
            The fitted estimator.
        """
        self._fit(X, y, W, H, sample_weight, entry_weight, X_val, y_val, wants_codes=False)
        return self

    def fit_transform(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
        X_val: Matrix | None = None,
        y_val: ArrayLike | None = None,
    ) -> Result:
        """Learn the components, and return the codes of X.

        These are the codes that `transform` would give, except that "cd" and "mu" return their
        last iterate as scikit-learn does, and so does a fit whose own codes are better.

        Parameters
        ----------
        X : array-like, sparse matrix or chunked array of shape (n_samples, n_features)
            The data, which is non-negative unless `nonnegative` says otherwise.
        y : None
            Ignored.
        W : array-like of shape (n_samples, n_components), default=None
            The starting codes, for ``init="custom"``. It is not changed.
        H : array-like of shape (n_components, n_features), default=None
            The starting components, for ``init="custom"``. It is not changed.
        sample_weight : array-like of shape (n_samples,), default=None
            How often each row counts: 2 repeats it, and 0 drops it.
        entry_weight : array-like, sparse matrix or chunked array, default=None
            A weight for each entry, in any shape that broadcasts to X. For standard deviations s
            it is ``1 / s**2``, and 0 marks an entry as missing. See :ref:`measured`.
        X_val, y_val : array-like, default=None
            Data for the ``scoring_val`` of a ``ScoringMonitor``, from scikit-learn 1.10.

        Returns
        -------
        ndarray or Dask array of shape (n_samples, n_components)
            W: float32 if X is, and otherwise float64.
        """
        return self._fit(X, y, W, H, sample_weight, entry_weight, X_val, y_val, wants_codes=True)

    def _fit(
        self,
        X: Matrix,
        y: Any,
        W: Any,
        H: Any,
        sample_weight: Any,
        entry_weight: Any,
        X_val: Any,
        y_val: Any,
        wants_codes: bool,
    ) -> Result | None:
        """Check the input, make a plan, carry it out and store the result. Return the codes."""
        with self._atomic(), limit_blas():
            resume = self.warm_start and hasattr(self, "components_") and W is None and H is None
            params, data = self._check_input(X, not resume, sample_weight, entry_weight)
            if resume:
                factors = self._fitted_factors(params, data)
            else:
                factors = check_initial_factors(params, data, W, H)
            warn_of_useless_penalties(params, factors)
            plan = make_plan(params, data, factors)
            steps = params.max_iter * params.n_init
            with fit_task(
                self, X, y, steps=steps, step_name="epoch", X_val=X_val, y_val=y_val
            ) as report:

                def attributes(current_H: Callable[[], Array]) -> dict[str, Any]:
                    H, _ = finish_components(plan, current_H(), data.result_dtype)
                    return {"components_": H, "n_components_": len(H), "_prior": None}

                def on_epoch(current_H: Callable[[], Array]) -> bool:
                    return report(lambda: attributes(current_H))

                result = fit(plan, data, on_epoch if report.has_callbacks else None)
                self._store(ModelState.after_fit(result, data), params, data, result.history.epochs)
            self._warn_unless_converged(result.status)
            warn_if_degenerate(params, data, result.encoding)
            W, prior = result.encoding.W, result.encoding.prior
            return with_dropped_rows(params, data, result.H, prior, W) if wants_codes else None

    def _store(self, state: ModelState, params: NMFParams, data: Data, n_iter: int) -> None:
        """Set all fitted attributes."""
        self.components_, self.n_components_, self._stream = state.H, len(state.H), state.stream
        self.component_shares_ = state.shares
        self._prior = state.prior and state.prior.to_stored(state.H, params.loss.beta)
        self.reconstruction_err_, self.history_ = state.error, state.history.as_dict()
        self.n_iter_, self._had_entry_weight = n_iter, data.has_given_weights

    def partial_fit(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
    ) -> "SparseNMF":
        """Learn from one more batch of rows, of any size, in constant memory.

        Afterwards `reconstruction_err_` and `history_` describe this batch as the components
        fitted it before they moved, and `n_iter_` is 1.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The data, which is non-negative unless `nonnegative` says otherwise.
        y : None
            Ignored.
        W : array-like, default=None
            Not needed: a batch's codes are always solved.
        H : array-like of shape (n_components, n_features), default=None
            The starting components, for ``init="custom"``, in the first call.
        sample_weight, entry_weight : array-like, default=None
            As in `fit_transform`.

        Returns
        -------
        SparseNMF
            The updated estimator.
        """
        with self._atomic(), limit_blas():
            fitted = hasattr(self, "components_")
            params, table = self._check_form(X, not fitted, sample_weight, entry_weight)
            online.check_streaming(params)
            if not table.weights.mean_sample_weight:  # No row counts, so no entry does.
                table = table._replace(weights=Weights(np.zeros((1, 1))))
            data = open_data(params, table)
            if fitted and data.stats.n_observed == 0:
                return self
            stream = getattr(self, "_stream", {"rows": 0})
            is_first = not fitted or "blank" in stream
            if is_first:
                factors = check_initial_factors(params, data, W, H, streaming=True)
                warn_of_useless_penalties(params, factors)
            else:
                factors = self._fitted_factors(params, data)
            plan = make_plan(params, data, factors)
            with fit_task(self, X, y, steps=0):
                if is_first:
                    state = online.learn_first_batch(plan, data)
                else:
                    H, prior = self._components_and_prior(params, data)
                    state = online.learn_batch(plan, data, H, stream, prior, H.dtype)
                self._store(state, params, data, n_iter=1)
            return self

    def transform(self, X: Matrix, *, entry_weight: Matrix | None = None) -> Result:
        """Find each row's best code for the learned components.

        The result is deterministic, and a row's code does not depend on the other rows. Where
        a row has missing values, its code is the most probable one given the training codes.

        Parameters
        ----------
        X : array-like, sparse matrix or chunked array of shape (n_samples, n_features)
            The data.
        entry_weight : array-like, sparse matrix or chunked array, default=None
            As in `fit_transform`.

        Returns
        -------
        ndarray or Dask array of shape (n_samples, n_components)
            W: float32 if X is, and otherwise float64.
        """
        return self._transform(X, entry_weight)

    def _transform(self, X: Matrix, entry_weight: Matrix | None) -> Result:
        check_is_fitted(self)
        with limit_blas():
            params, data = self._check_input(X, False, None, entry_weight)
            return transform(params, data, *self._components_and_prior(params, data))

    def inverse_transform(self, X: Matrix) -> Result:
        """Rebuild data from codes, which also fills in the unobserved entries.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_components)
            Codes.

        Returns
        -------
        ndarray or Dask array of shape (n_samples, n_features)
            ``X @ components_``.
        """
        check_is_fitted(self)
        return self._inverse_transform(X, self.get_feature_names_out())

    def _inverse_transform(self, X: Matrix, names: Array) -> Result:
        """Return ``X @ components_``. Columns with the codes' `names` may come in any order."""
        if isinstance(X, sp.sparray | sp.spmatrix) and X.ndim == 2:
            check_indices(X)
        form = {"accept_sparse": True, "ensure_2d": False, "input_name": "X"}
        W: Result = X if is_dask(X) else check_array(X, **form)
        if W.shape[-1] != self._n_features_out:
            raise ValueError(
                f"X has {W.shape[-1]} columns, but codes have {self._n_features_out}. "
                "Pass the result of transform."
            )
        labels = Labels.of(X).columns
        if labels is not None and set(labels) == set(names):  # Any others are the user's own names.
            W = W[:, label_order(labels, names, "columns of X", "codes") or slice(None)]
        H, features = self.components_, getattr(self, "feature_names_in_", None)
        return W @ align_axis(H, np.asarray(H), "components_", 1, features, "features of the fit")

    def score(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
    ) -> float:
        """Measure how well the model predicts entries of X that it is not shown.

        The features are dealt into five folds, the same for every model. Each fold is hidden
        in turn, and filled in as `transform` and `inverse_transform` would. Unlike the
        reconstruction error, this falls again when the rank is too high.

        Parameters
        ----------
        X : array-like, sparse matrix or chunked array of shape (n_samples, n_features)
            Data, best not seen in `fit`.
        y : None
            Ignored.
        sample_weight, entry_weight : array-like, default=None
            As in `fit_transform`. They weigh the codes' loss, and both sums of squares.

        Returns
        -------
        float
            One minus the squared error over the sum of squares, whatever the loss: 1 is
            perfect, and 0 is no better than predicting zeros.
        """
        check_is_fitted(self)
        if entry_weight is None and getattr(self, "_had_entry_weight", False):
            warn(
                "This model was fitted with entry_weight and is scored without it, so the score "
                "measures another loss. Pass entry_weight to score too. In a search, that needs "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        with limit_blas():
            params, data = self._check_input(X, False, sample_weight, entry_weight)
            return score(params, data, *self._components_and_prior(params, data))

    def _check_input(
        self, X: Matrix, reset: bool, sample_weight: Any = None, entry_weight: Any = None
    ) -> tuple[NMFParams, Data]:
        """Check the parameters, X and the weights. `reset` records the features of X."""
        params, table = self._check_form(X, reset, sample_weight, entry_weight)
        return params, open_data(params, table)

    def _check_form(
        self, X: Matrix, reset: bool, sample_weight: Any, entry_weight: Any
    ) -> tuple[NMFParams, Table]:
        """Do the part of `_check_input` that reads no value of X."""
        params = NMFParams(*(getattr(self, name) for name in _PARAMETERS))
        params.check_all()
        options = params.input_options
        return params, check_table(self, X, options, reset, sample_weight, entry_weight)

    def _components_and_prior(self, params: NMFParams, data: Data) -> tuple[Array, Prior | None]:
        H = check_fitted_components(params, data, self.components_)
        return H, Prior.from_stored(getattr(self, "_prior", None), H, params.loss.beta)

    def _fitted_factors(self, params: NMFParams, data: Data) -> InitialFactors:
        """Return the factors from which a fitted model continues."""
        H = check_fitted_components(params, data, self.components_)
        if self.n_components not in ("auto", None, len(H)):
            raise ValueError(
                f"n_components={self.n_components}, but the model to continue from has "
                f"{len(H)}. Set it back, or call fit with warm_start=False."
            )
        return InitialFactors(len(H), check_fixed(params, data, len(H)), H)

    def _migrated(self, state: dict, version: int) -> dict:
        added = {"nonnegative": "all", "outlier_threshold": None, "sum_to_one": False}
        if version < 3:
            with suppress(KeyError, TypeError):  # It is not fitted, or its beta_loss is invalid.
                error, beta = state["reconstruction_err_"], loss_for(state["beta_loss"]).beta
                stream, n_features = state["_stream"], state["n_features_in_"]
                state["_stream"] = online.with_estimated_level(stream, error, beta, n_features)
        if version < 4 and "_stream" in state:
            state["_stream"] = state["_stream"] | {"components": np.array(state["components_"])}
            state["_had_entry_weight"] = False
            if state.get("_prior") is not None:
                state["_prior"] = state["_prior"] | {"column_weights": None}
        return {"normalize": None, **added} | state

    component_shares_ = _UnknownShares()

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    _n_components = _n_features_out  # Code written for NMF reads this name.

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.nonnegative not in ("factors", "codes")
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing_values is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


SparseNMF.__module__ = "sk_stibpalm"  # Pickles name the public path, so this file can move.
