"""ConsensusNMF: the components that many random starts agree on (Kotliar et al., 2019)."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from .. import _validation as rules
from .._base import StoredEstimator, Task, fit_task
from .._runtime.threads import limit_blas
from .._solver import History, Status
from .._types import Array, Matrix, Result, Seed
from .._validation import NONE, Rule, check, warn
from . import fit as fitting
from .constraints import ElasticNet, NonNegative, normalize_rows
from .data.rows import stepped_slices
from .data.sources import Data
from .estimator import RoutesWeights, SparseNMF
from .init import generator
from .online import ModelState
from .params import check_initial_factors, warn_of_useless_penalties
from .plan import Plan, make_plan
from .transform import encode, with_dropped_rows

# A component's neighbours are this share of the number of runs.
_NEIGHBOURS = 0.3
# The consensus may have this many times the objective of the best single fit: 1.5% more error.
_OBJECTIVE_SLACK = 1.03
# Under this silhouette width a cluster is weak (Kaufman and Rousseeuw, 1990).
_MIN_STABILITY = 0.5
# So many distances between components are held at a time.
_MAX_DISTANCES = 1 << 20
_MODEL = Rule("a SparseNMF", lambda v: isinstance(v, SparseNMF))
_SEVERAL = Rule("an integer >= 2", lambda v: rules.is_integer(v) and v >= 2)
_JOBS = Rule("an integer other than 0", lambda v: rules.is_integer(v) and v != 0)


class RunSummary(NamedTuple):
    """What is kept of a run. Summaries sort by their objective, and then by their `number`."""

    objective: float
    number: int
    H: Array
    status: Status
    history: History


class NMFWrapper(RoutesWeights, ClassNamePrefixFeaturesOutMixin, TransformerMixin, StoredEstimator):
    """An estimator that makes many fits of a SparseNMF, and then acts as its `estimator_`."""

    estimator: SparseNMF | None
    n_jobs: int | None
    random_state: Seed
    verbose: int

    def _checked_model(self) -> SparseNMF:
        """Check the parameters above, and return a clone of the estimator."""
        check("estimator", self.estimator, _MODEL, NONE)
        check("n_jobs", self.n_jobs, _JOBS, NONE)
        check("random_state", self.random_state, rules.SEED, NONE)
        check("verbose", self.verbose, rules.NATURAL, rules.BOOLEAN)
        model = SparseNMF() if self.estimator is None else clone(self.estimator)
        if isinstance(model.init, str) and model.init == "custom":
            raise ValueError(
                f"{type(self).__name__} makes its own starts, so its estimator cannot have "
                "init='custom'. Leave init at None, and pass known components as fixed_components."
            )
        return model

    def _store(self, model: SparseNMF) -> None:
        """Keep the fitted `model`, and show its attributes."""
        self.estimator_ = model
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
        return self.estimator_._inverse_transform(X, self.get_feature_names_out())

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

    def set_params(self, **params: object) -> NMFWrapper:
        """Set parameters. Those of an `estimator` that is None are set on a new SparseNMF."""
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = get_tags(self.estimator if isinstance(self.estimator, SparseNMF) else SparseNMF())
        tags.input_tags, tags.transformer_tags = inner.input_tags, inner.transformer_tags
        return tags


class ConsensusNMF(NMFWrapper):
    """Components that many random starts agree on, and how well they agree.

    Runs a :class:`SparseNMF` from `n_runs` random starts, drops outlying components, clusters the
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
    estimator_ : SparseNMF
        The model with these components, which does `transform`, `inverse_transform` and
        `score`. Its `n_iter_` and `history_` are those of the best run.
    n_components_, component_shares_, reconstruction_err_, n_features_in_, feature_names_in_
        Those of `estimator_`, as :class:`SparseNMF` defines them.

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
        """Do `fit_transform`, and return the fitted estimator."""
        self._fit(X, y, sample_weight, entry_weight, X_val=X_val, y_val=y_val)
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

        The arguments are those of :meth:`SparseNMF.fit_transform`, without a start.

        Returns
        -------
        ndarray or Dask array of shape (n_samples, n_components)
            W.
        """
        return self._fit(X, y, sample_weight, entry_weight, X_val=X_val, y_val=y_val)

    def _fit(self, X: Matrix, y: ArrayLike | None, *weights: Any, **validation: Any) -> Result:
        """Make the runs, find their consensus and store it. Return the codes."""
        check("n_runs", self.n_runs, _SEVERAL)
        check("outlier_distance", self.outlier_distance, rules.POSITIVE)
        model = self._checked_model()
        with self._atomic(), limit_blas():
            params, data = model._check_input(X, True, *weights)
            params = replace(params, init="random")
            factors = check_initial_factors(params, data, None, None)
            warn_of_useless_penalties(params, factors)
            plan, steps = make_plan(params, data, factors), self.n_runs * params.n_init
            rng = generator(params.random_state if self.random_state is None else self.random_state)
            with fit_task(self, X, y, steps=steps, step_name="run", **validation) as report:
                runs, seed = self._make_runs(plan, data, rng, report), rng.randint(2**31)
                result, stability = _find_consensus(plan, data, runs, self.outlier_distance, seed)
                state = ModelState.after_fit(result, data)
                model._store(state, params, data, result.history.epochs)
                self._store(model)
                self.stability_ = stability
            _warn_unless_converged(runs, model)
            _warn_unless_stable(stability)
            fitting.warn_if_degenerate(params, data, result.encoding)
            encoding = result.encoding
            return with_dropped_rows(params, data, result.H, encoding.prior, encoding.W)

    def _make_runs(
        self, plan: Plan, data: Data, rng: np.random.RandomState, report: Task
    ) -> list[RunSummary]:
        """Return the best of each `n_init` runs, sorted by their objective."""
        n_init, began, done = plan.params.n_init, time.perf_counter(), 0
        # Clustering holds about four copies of all runs' components.
        kept = 4 * 8 * plan.factors.rank * data.shape[1]
        fitting.check_restarts(f"n_runs={self.n_runs}", self.n_runs * n_init, kept / n_init)
        restarts = fitting.random_restarts(rng, self.n_runs * n_init)
        max_concurrent = None if self.n_jobs is None else effective_n_jobs(self.n_jobs)
        best: dict[int, RunSummary] = {}
        with closing(fitting.run_all(plan, data, restarts, max_concurrent)) as runs:
            for index, run in runs:
                summary = RunSummary(run.objective, index, run.H, run.status, run.history)
                del run  # It holds a W.
                group, done = index // n_init, done + 1
                best[group] = min(best[group], summary) if group in best else summary
                if self.verbose:
                    print(
                        f"run {done:3d} of {len(restarts)}  objective {summary.objective:.6e}  "
                        f"epochs {summary.history.epochs:4d}  "
                        f"time {time.perf_counter() - began:.1f} s",
                        flush=True,
                    )
                if report() and len(best) > 1:
                    break
        return sorted(best.values())

    def _migrated(self, state: dict, version: int) -> dict:
        return {name: value for name, value in state.items() if name != "components_"}


def _find_consensus(
    plan: Plan, data: Data, runs: list[RunSummary], outlier_distance: float, seed: int
) -> tuple[fitting.FitResult, Array]:
    """Return the consensus of the sorted `runs`, and the stability of its components.

    Medians of components that the runs disagree on can fit far worse than each run does: under a
    divergence, they lose every rare feature. So they are kept only if they fit nearly as well as a
    single run. Otherwise they are refined by a fit, and if that fails, the best single run is kept.
    """
    params, factors, n_fixed, best = plan.params, plan.factors, plan.factors.n_fixed, runs[0]
    clusters = Clusters(np.array([run.H[n_fixed:] for run in runs]), outlier_distance)
    # Random starts may all miss what the default start finds.
    default = replace(params, init=None, n_init=1, random_state=seed, verbose=0)
    single = fitting.best_run(make_plan(default, data, factors), data)
    lowest = min(best.objective, single.objective)
    best_H = best.H if best.objective < single.objective else single.H
    del single  # It holds a W.

    def candidates() -> Iterator[Array]:
        if (medians := clusters.medians(seed)) is not None:
            yield (H := np.vstack([best.H[:n_fixed], medians]))
            yield fitting.best_run(make_plan(default, data, factors._replace(H=H)), data).H
        yield best_H

    weight = data.total_sample_weight * params.resolved_alpha_H
    penalty = ElasticNet(NonNegative(), weight * params.l1_ratio, weight * (1 - params.l1_ratio))
    for candidate in candidates():
        H, _ = fitting.finish_components(plan, candidate, data.result_dtype)
        encoding = None  # The last candidate's W is freed first.
        encoding = encode(params, data, H)
        if encoding.objective + penalty.value(np.abs(H, dtype=float)) <= _OBJECTIVE_SLACK * lowest:
            break
    assert encoding is not None
    stability = np.append(np.ones(n_fixed), clusters.stability(H[n_fixed:]))
    order = fitting.order_by_share(H, encoding.code_sums, n_fixed)
    result = fitting.FitResult(H[order], encoding.reordered(order), best.status, best.history)
    return result, stability[order]


class Clusters:
    """The components of `runs`, an (n_runs, rank, n_features) array, without the outliers.

    The best run comes first. Where the runs offer more components than the rank has room for, the
    choice among them would be a matter of chance. So in the clustering, better runs weigh more.
    """

    def __init__(self, runs: Array, outlier_distance: float) -> None:
        self.n_runs, self.rank, n_features = runs.shape
        directions, lengths = normalize_rows(runs.reshape(-1, n_features), 2)
        run = np.arange(self.n_runs).repeat(self.rank)
        directions, run, lengths = (values[lengths > 0] for values in (directions, run, lengths))
        n_neighbours = min(max(int(_NEIGHBOURS * self.n_runs), 1), max(len(directions) - 1, 0))
        sums = np.zeros(len(directions))
        for rows, distances in _distances(directions):
            # The nearest of all is the component itself.
            sums[rows] = np.partition(distances, n_neighbours)[:, : n_neighbours + 1].sum(axis=1)
        kept = np.flatnonzero(sums <= outlier_distance * n_neighbours)
        self.directions, self.run, self.lengths = directions[kept], run[kept], lengths[kept]

    def medians(self, seed: int) -> Array | None:
        """Cluster the components by k-means. Return the medians, or None if too few are left."""
        from sklearn.cluster import KMeans  # It would slow every import of the package.

        if not 0 < self.rank <= len(self.directions):
            return None
        # A slight spread keeps equal points apart, so that no cluster stays empty.
        spread = np.random.RandomState(seed).uniform(0, 1e-5, (len(self.directions), 2))
        points = np.hstack([self.directions, spread])
        weights = np.exp(-self.run / (_NEIGHBOURS * self.n_runs))
        k_means = KMeans(self.rank, n_init=10, random_state=seed)
        labels = k_means.fit_predict(points, sample_weight=weights)
        clusters = [labels == label for label in range(self.rank)]
        medians = np.array([_median(self.directions[members]) for members in clusters])
        # A feature that each run gives to another component must not be lost to all.
        lost = ~medians.any(axis=0)
        medians[:, lost] = [
            self.directions[np.ix_(members, lost)].mean(axis=0) for members in clusters
        ]
        # Penalties depend on the scale, so each keeps the length that is typical of its cluster.
        lengths = np.array([np.median(self.lengths[members]) for members in clusters])
        return normalize_rows(medians, 2)[0] * lengths[:, None]

    def stability(self, H: Array) -> Array:
        """Assign each component to the nearest row of H, and measure the resulting clusters.

        A row's stability is its cluster's mean silhouette width (Rousseeuw, 1987), times the share
        of the runs that have a component in it.
        """
        stability = np.zeros(len(H))
        if not len(self.directions):
            return stability
        labels = (self.directions @ normalize_rows(H, 2)[0].T).argmax(axis=1)
        membership = np.eye(len(H))[labels]
        sizes, sums = membership.sum(axis=0), np.empty_like(membership)
        for rows, distances in _distances(self.directions):
            sums[rows] = distances @ membership
        for label in np.flatnonzero(sizes > 1):
            members, others = labels == label, (sizes > 0) & (np.arange(len(H)) != label)
            within = sums[members, label] / (sizes[label] - 1)
            # With no other cluster, the nearest one counts as orthogonal.
            between = (sums[members][:, others] / sizes[others]).min(axis=1, initial=2)
            between = between if others.any() else math.sqrt(2)
            widths = (between - within) / np.maximum(np.maximum(between, within), 1e-6)
            stability[label] = np.mean(widths) * (len(set(self.run[members])) / self.n_runs)
        return stability


def _distances(directions: Array) -> Iterator[tuple[slice, Array]]:
    """Yield the distances between rows of length 1: from a few rows at a time, to all."""
    for rows in stepped_slices(len(directions), _MAX_DISTANCES // max(len(directions), 1) + 1):
        distances = np.sqrt(np.maximum(2 - 2 * (directions[rows] @ directions.T), 0))
        np.fill_diagonal(distances[:, rows], 0)
        yield rows, distances


def _median(rows: Array) -> Array:
    median = np.median(rows, axis=0)
    return median if median.any() else rows.mean(axis=0)  # Sparse rows may share no feature.


def _warn_unless_converged(runs: list[RunSummary], model: SparseNMF) -> None:
    """Warn if most runs stopped early. They differ for that reason alone."""
    n_unfinished = sum(run.status is not Status.CONVERGED for run in runs)
    if 2 * n_unfinished > len(runs) and model.tol > 0:
        warn(
            f"{n_unfinished} of {len(runs)} runs did not converge within "
            f"max_iter={model.max_iter}, so stability_ may be too low. "
            "Increase the estimator's max_iter.",
            ConvergenceWarning,
        )


def _warn_unless_stable(stability: Array) -> None:
    if unstable := np.flatnonzero(stability < _MIN_STABILITY).tolist():
        warn(
            f"The runs do not agree on the components {unstable}, whose stability_ is under "
            f"{_MIN_STABILITY}. Other seeds would give others, so do not interpret them. Try "
            "another n_components, a lower tol, or n_init above 1."
        )


ConsensusNMF.__module__ = "sk_stibpalm"  # Pickles name the public path, so this file can move.
