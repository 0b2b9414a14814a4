"""From the components of many runs to their consensus, as in cNMF (Kotliar et al., 2019)."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from .. import _validation as rules
from .._base import StoredEstimator
from .._callbacks import Task, Validation, fit_task
from .._runtime.threads import limit_blas
from .._solver import Status
from .._types import Matrix, Result, Seed
from .._validation import NONE, Rule, check
from .advice import warn_of_penalties, warn_of_result
from .constraints import ElasticNet, NonNegative, unit_rows
from .data.weights import GivenWeights
from .estimator import SparseNMF
from .fitting.fit import Fit, best_run, finished, reordered, share_order
from .fitting.recipe import Recipe
from .fitting.restarts import Outcome, random_restarts, run_all
from .fitting.solvers import recipe_for
from .init import generator
from .params import check_start
from .routing import RoutesWeights
from .transform import Encoding, encode

# A component's neighbours are this share of the number of runs.
_NEIGHBOURS = 0.3
# The most that two non-negative vectors of unit length can be apart.
_ORTHOGONAL = math.sqrt(2)


class Clusters:
    """The components of `runs`, which has the shape (runs, components, features), without strays.

    The best run comes first. Where the runs offer more components than the rank has room for, the
    choice among them would be a matter of chance. So in the clustering, better runs weigh more.
    """

    def __init__(self, runs: np.ndarray, outlier_distance: float) -> None:
        self.n_runs, self.rank, n_features = runs.shape
        units, lengths = unit_rows(runs.reshape(-1, n_features), 2, None)
        run = np.arange(self.n_runs).repeat(self.rank)
        units, run, lengths = (values[lengths > 0] for values in (units, run, lengths))
        cosines, count = units @ units.T, max(int(_NEIGHBOURS * self.n_runs), 1)
        distances = np.sqrt(np.maximum(2 - 2 * cosines, 0))
        np.fill_diagonal(distances, 0)
        nearest = np.sort(distances, axis=1)[:, 1 : 1 + count]
        kept = np.flatnonzero(nearest.sum(axis=1) <= outlier_distance * nearest.shape[1])
        self.units, self.run, self.lengths = units[kept], run[kept], lengths[kept]
        self.cosines, self.distances = (pairs[np.ix_(kept, kept)] for pairs in (cosines, distances))

    def medians(self, seed: int) -> np.ndarray | None:
        """None if too few components are left."""
        if not 0 < self.rank <= len(self.units):
            return None
        weights = np.exp(-self.run / (_NEIGHBOURS * self.n_runs))
        labels = _clusters(self.cosines, weights, self.rank, seed)
        members = [labels == label for label in range(self.rank)]
        medians = np.array([_median(self.units[own]) for own in members])
        # A feature that each run gives to another component must not be lost to all.
        lost = ~medians.any(axis=0)
        medians[:, lost] = [self.units[np.ix_(own, lost)].mean(axis=0) for own in members]
        # Penalties depend on the scale, so each keeps the length that is typical of its cluster.
        scales = np.array([np.median(self.lengths[own]) for own in members])
        return unit_rows(medians, 2, None)[0] * scales[:, None]

    def widths(self, H: np.ndarray) -> np.ndarray:
        """The stability of each row of H: that of the components to which it is the nearest."""
        if not len(self.units):
            return np.zeros(len(H))
        labels = (self.units @ unit_rows(H, 2, None)[0].T).argmax(axis=1)
        members = [np.flatnonzero(labels == label) for label in range(len(H))]
        present = np.array([len(set(self.run[own])) for own in members]) / self.n_runs
        return _widths(self.distances, members) * present


def _clusters(cosines: np.ndarray, weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """k-means, in coordinates that keep all distances and are no more than the points."""
    values, vectors = np.linalg.eigh(cosines)
    # The slight spread keeps equal points apart, so that no cluster stays empty.
    points = vectors * np.sqrt(np.maximum(values, 1e-10))
    return KMeans(count, n_init=10, random_state=seed).fit_predict(points, sample_weight=weights)


def _median(rows: np.ndarray) -> np.ndarray:
    median = np.median(rows, axis=0)
    return median if median.any() else rows.mean(axis=0)  # Sparse rows may share no feature.


def _widths(distances: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Each cluster's mean silhouette width (Rousseeuw, 1987).

    With no other cluster to compare with, the nearest one counts as orthogonal.
    """
    widths = np.zeros(len(members))
    for label, own in enumerate(members):
        if len(own) > 1:
            inner = distances[np.ix_(own, own)].sum(axis=1) / (len(own) - 1)
            others = [
                distances[np.ix_(own, far)].mean(axis=1)
                for far in members
                if len(far) and far is not own
            ]
            between = np.min(others, axis=0) if others else _ORTHOGONAL
            widths[label] = np.mean(
                (between - inner) / np.maximum(np.maximum(between, inner), 1e-6)
            )
    return widths


# From many runs to one model that fits as well as any.
#
# Medians of components that the runs disagree on can fit far worse than each run does: under a
# divergence, they lose every rare feature. So they must prove themselves against a single fit.


# The objective may be this many times that of the best single fit: 1.5% more error.
_OBJECTIVE_SLACK = 1.03


def agreed(
    recipe: Recipe, outcomes: list[Outcome], outlier_distance: float, rng: np.random.RandomState
) -> tuple[Fit, np.ndarray]:
    """The model, and the stability of its components. The best outcome comes first."""
    params, data, given, best = recipe.params, recipe.data, recipe.given, outcomes[0]
    n_fixed, seed = given.n_fixed, rng.randint(2**31)
    clusters = Clusters(np.array([one.H[n_fixed:] for one in outcomes]), outlier_distance)
    # Random starts may all miss what the usual one finds.
    usual = recipe_for(
        replace(params, init=None, n_init=1, random_state=seed, verbose=0), data, given
    )
    single = best_run(usual, None)
    least, rival = min((single.objective, single.H), (best.objective, best.H), key=lambda x: x[0])
    del single  # It holds a W.

    def candidates() -> Iterator[np.ndarray]:
        if (medians := clusters.medians(seed)) is not None:
            yield (H := np.vstack([best.H[:n_fixed], medians]))
            yield best_run(recipe_for(usual.params, data, given._replace(H=H)), None).H
        yield rival

    for candidate in candidates():
        H = finished(recipe, data.result_dtype, candidate)[0]
        encoding = None  # It holds a W.
        if _objective(recipe, H, encoding := encode(params, data, H)) <= _OBJECTIVE_SLACK * least:
            break
    assert encoding is not None
    stability = np.append(np.ones(n_fixed), clusters.widths(H[n_fixed:]))
    order = share_order(H, encoding.sums, n_fixed)
    return Fit(*reordered(H, encoding, order), best.status, best.history), stability[order]


def _objective(recipe: Recipe, H: np.ndarray, encoding: Encoding) -> float:
    weight, ratio = recipe.data.total_count * recipe.params.weight_H, recipe.params.l1_ratio
    penalty = ElasticNet(NonNegative(), weight * ratio, weight * (1 - ratio))
    return encoding.objective + penalty.value(np.abs(H, dtype=np.float64))


# The consensus of many factorisations.


# Under this silhouette width a cluster is weak (Kaufman and Rousseeuw, 1990).
_AGREED = 0.5
_MODEL = Rule("a SparseNMF", lambda v: isinstance(v, SparseNMF))
_SEVERAL = Rule("an integer >= 2", lambda v: rules.is_integer(v) and v >= 2)
_JOBS = Rule("an integer other than 0", lambda v: rules.is_integer(v) and v != 0)


class ConsensusNMF(
    RoutesWeights, ClassNamePrefixFeaturesOutMixin, TransformerMixin, StoredEstimator
):
    """Components that many random starts agree on, and how well they agree.

    Runs a :class:`SparseNMF` from `n_runs` random starts, drops stray components, clusters the
    rest and keeps each cluster's median, which is refined if it fits worse than a single run.
    It warns if the runs do not agree. See :ref:`consensus`.

    Parameters
    ----------
    estimator : SparseNMF, default=None
        Its rank, loss, limits, penalties and fixed components hold for every run and for the
        result. The starts are random whatever its `init`, and with `n_init` each run is the best
        of so many. None is ``SparseNMF()``.
    n_runs : int, default=20
        The number of runs.
    outlier_distance : float, default=0.5
        A component of unit length is dropped if its mean distance to its ``0.3 * n_runs``
        nearest neighbours is larger. 1.42 keeps all.
    n_jobs : int, default=None
        The most runs at once, on threads; -1 is one for each core. None chooses, within the
        cores that a single fit would use. The result does not depend on it.
    random_state : int, RandomState or None, default=None
        Seeds the starts and the clustering. None takes that of `estimator`.
    verbose : int, default=0
        Print a line after each run.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The fixed components, and then the medians in order of falling share.
    stability_ : ndarray of shape (n_components,)
        The mean silhouette width of each component's cluster: near 1 if the runs agree on it.
        It is 1 for fixed components, and a run that has nothing in the cluster counts as 0.
    component_shares_ : ndarray of shape (n_components,)
        Each component's part of the sum of W H over the training data.
    n_components_ : int
        The rank.
    reconstruction_err_ : float
        That of the consensus, as :class:`SparseNMF` defines it.
    estimator_ : SparseNMF
        The model with these components, which does `transform`, `inverse_transform` and
        `score`. Its `n_iter_` and `history_` are those of the best run.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all strings.

    References
    ----------
    Kotliar et al. (2019), "Identifying gene expression programs of cell-type identity and
    cellular activity with single-cell RNA-Seq", eLife 8.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_stibpalm import ConsensusNMF, SparseNMF
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(rng.gamma(0.5, 20, (200, 3)) @ rng.gamma(0.3, 1, (3, 50)))
    >>> model = ConsensusNMF(SparseNMF(3, beta_loss="kullback-leibler"), random_state=0).fit(X)
    >>> bool(model.stability_.min() > 0.9)
    True
    """

    def __init__(
        self,
        estimator: SparseNMF | None = None,
        *,
        n_runs: int = 20,
        outlier_distance: float = 0.5,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_runs = n_runs
        self.outlier_distance = outlier_distance
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
        X_val: Matrix | None = None,
        y_val: ArrayLike | None = None,
    ) -> ConsensusNMF:
        """Find the consensus. The arguments are those of `fit_transform`.

        Returns
        -------
        ConsensusNMF
            The fitted estimator.
        """
        self._fit(X, y, GivenWeights(sample_weight, entry_weight), Validation(X_val, y_val))
        return self

    def fit_transform(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
        X_val: Matrix | None = None,
        y_val: ArrayLike | None = None,
    ) -> Result:
        """Find the consensus, and return the codes that `transform` would.

        Parameters
        ----------
        X : array-like, sparse matrix or chunked array of shape (n_samples, n_features)
            The data.
        y : None
            Ignored.
        sample_weight, entry_weight, X_val, y_val : array-like, default=None
            As in :meth:`SparseNMF.fit_transform`.

        Returns
        -------
        ndarray or Dask array of shape (n_samples, n_components)
            W.
        """
        return self._fit(X, y, GivenWeights(sample_weight, entry_weight), Validation(X_val, y_val))

    def _fit(
        self, X: Matrix, y: ArrayLike | None, weights: GivenWeights, validation: Validation
    ) -> Result:

        model = self._checked_model()
        with self._atomic(), limit_blas():
            params, data = model._open(X, True, weights)
            params = replace(params, init="random")
            recipe = model._recipe(params, data, check_start(params, data, None, None))
            warn_of_penalties(params, recipe.given)
            seed = params.random_state if self.random_state is None else self.random_state
            rng, steps = generator(seed), self.n_runs * params.n_init
            with fit_task(
                self, X, y, steps=steps, step_name="run", validation=validation
            ) as report:
                outcomes = self._runs(recipe, rng, report)
                result, stability = agreed(recipe, outcomes, self.outlier_distance, rng)
                model._keep_fit(result, params, data)
                self._keep(model, stability)
            _warn_unless_converged(outcomes, model)
            _warn_unless_stable(stability)
            warn_of_result(params, data, result.encoding)
            return result.encoding.W

    def _checked_model(self) -> SparseNMF:
        check("estimator", self.estimator, _MODEL, NONE)
        check("n_runs", self.n_runs, _SEVERAL)
        check("outlier_distance", self.outlier_distance, rules.POSITIVE)
        check("n_jobs", self.n_jobs, _JOBS, NONE)
        check("random_state", self.random_state, rules.SEED, NONE)
        check("verbose", self.verbose, rules.NATURAL, rules.BOOLEAN)
        model = SparseNMF() if self.estimator is None else clone(self.estimator)
        if isinstance(model.init, str) and model.init == "custom":
            raise ValueError(
                "ConsensusNMF draws its own starts, so its estimator cannot have init='custom'. "
                "Leave init at None, and pass known components as fixed_components."
            )
        return model

    def _runs(self, recipe: Recipe, rng: np.random.RandomState, report: Task) -> list[Outcome]:
        """The best of each `n_init` runs, the best first."""
        n_init, began = recipe.params.n_init, time.perf_counter()
        restarts = random_restarts(rng, self.n_runs * n_init)
        most = None if self.n_jobs is None else effective_n_jobs(self.n_jobs)
        best: dict[int, Outcome] = {}
        done = 0
        with closing(run_all(recipe, restarts, most)) as runs:
            for index, run in runs:
                outcome = Outcome(run.objective, index, run.H, run.status, run.history)
                del run  # It holds a W.
                rival = best.setdefault(index // n_init, outcome)
                if outcome[:2] < rival[:2]:
                    best[index // n_init] = outcome
                done += 1
                if self.verbose:
                    print(
                        f"run {done:3d} of {len(restarts)}  objective {outcome.objective:.6e}  "
                        f"epochs {outcome.history.epochs:4d}  "
                        f"time {time.perf_counter() - began:.1f} s",
                        flush=True,
                    )
                if report() and len(best) > 1:
                    break
        return sorted(best.values())

    def _keep(self, model: SparseNMF, stability: np.ndarray) -> None:
        self.estimator_, self.stability_ = model, stability
        self.n_components_, self.component_shares_ = model.n_components_, model.component_shares_
        self.reconstruction_err_ = model.reconstruction_err_
        self.n_features_in_ = model.n_features_in_
        if hasattr(model, "feature_names_in_"):
            self.feature_names_in_ = model.feature_names_in_
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def transform(self, X: Matrix, *, entry_weight: Matrix | None = None) -> Result:
        """Find each row's best code, as :meth:`SparseNMF.transform` does."""
        check_is_fitted(self)
        return self.estimator_._transform(X, entry_weight)

    def inverse_transform(self, X: Matrix) -> Result:
        """Rebuild data from codes, as :meth:`SparseNMF.inverse_transform` does."""
        check_is_fitted(self)
        return self.estimator_._rebuilt(X, self.get_feature_names_out())

    def score(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
    ) -> float:
        """Measure the prediction of hidden entries, as :meth:`SparseNMF.score` does."""
        check_is_fitted(self)
        return self.estimator_.score(X, sample_weight=sample_weight, entry_weight=entry_weight)

    def set_params(self, **params: object) -> ConsensusNMF:
        """Set parameters. Those of an `estimator` that is None are set on a new SparseNMF.

        Returns
        -------
        ConsensusNMF
            The estimator itself.
        """
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = SparseNMF()
        return super().set_params(**params)

    @property
    def components_(self) -> np.ndarray:
        return self.estimator_.components_

    @components_.setter
    def components_(self, H: np.ndarray) -> None:
        check_is_fitted(self)
        self.estimator_.components_ = H

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _migrated(self, state: dict, version: int) -> dict:
        return {name: value for name, value in state.items() if name != "components_"}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = get_tags(self.estimator if isinstance(self.estimator, SparseNMF) else SparseNMF())
        tags.input_tags, tags.transformer_tags = inner.input_tags, inner.transformer_tags
        return tags


def _warn_unless_converged(outcomes: list[Outcome], model: SparseNMF) -> None:
    """Runs that stop early differ for that reason alone, which lowers the stability."""
    unfinished = [outcome.status for outcome in outcomes if outcome.status is not Status.CONVERGED]
    if 2 * len(unfinished) > len(outcomes) and model.tol > 0:
        warnings.warn(
            f"{len(unfinished)} of {len(outcomes)} runs did not converge within "
            f"max_iter={model.max_iter}, so stability_ may be too low. Increase the estimator's "
            "max_iter.",
            ConvergenceWarning,
            stacklevel=4,
        )


def _warn_unless_stable(stability: np.ndarray) -> None:
    if shaky := np.flatnonzero(stability < _AGREED).tolist():
        warnings.warn(
            f"The runs do not agree on the components {shaky}, whose stability_ is under "
            f"{_AGREED}. Other seeds would give others, so do not interpret them. Try another "
            "n_components, a lower tol, or n_init above 1.",
            UserWarning,
            stacklevel=4,
        )


ConsensusNMF.__module__ = "sk_stibpalm"  # Pickles name the public path, so this file can move.


# The components that many random starts agree on.
