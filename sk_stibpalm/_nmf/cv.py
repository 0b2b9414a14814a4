"""SparseNMFCV: the rank that best predicts held-out entries."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.utils import check_consistent_length

from .. import _validation as rules
from .._base import Task, fit_task
from .._runtime import threads
from .._types import Array, Matrix, Result, Seed
from .._validation import warn
from .consensus import NMFWrapper
from .data.rows import Factor, Rows
from .data.sources import Data, Read, Table
from .data.units import Units
from .data.weights import RawRows
from .estimator import SparseNMF
from .fit import best_run, finish_components
from .init import generator
from .params import NMFParams, check_fixed, check_initial_factors, open_data
from .plan import make_plan
from .transform import Encoder, encode, hidden_folds, map_hidden_folds

Split = tuple[Array, Array]  # The rising numbers of the training rows, and of the held-out rows.
Losses = dict[int, Array]  # For each rank that was tried, the loss on each split.

# Under a divergence, this share of each prediction comes from the independence model. Otherwise
# one count that is predicted to be zero would give an infinite loss.
_INDEPENDENCE_SHARE = 0.01
# The search multiplies the rank by this factor, and learns at most so many components. It ends when
# the ranks tried on either side of its choice are adjacent, or within this share of it.
_GROWTH, _MAX_LEARNED, _RESOLUTION = 1.5, 100, 0.1


class SparseNMFCV(NMFWrapper):
    """Non-negative matrix factorisation whose rank is chosen by cross-validation.

    For each rank, a :class:`SparseNMF` predicts held-out rows' features, a fifth at a time, from
    their others. The smallest rank whose loss is within one standard error of the best is refitted
    to all rows. It warns if the loss still falls at the largest rank. See :ref:`rank`.

    Parameters
    ----------
    estimator : SparseNMF, default=None
        All its parameters but `n_components` hold for every fit. None is ``SparseNMF()``.
    ranks : array-like of int, default=None
        The ranks to try, which count any fixed components. None raises the rank by half until the
        loss stops falling, to at most 100 learned components, and then bisects around its choice.
    cv : int, splitter or iterable of (train, test) row numbers, default=5
        A number gives so many folds of shuffled rows or, if `fit` gets `groups`, of whole groups.
    n_jobs : int, default=None
        The most folds to fit at once, on threads; -1 is one for each core. With None they take
        turns, and each may use every core. The result does not depend on it.
    random_state : int, RandomState or None, default=None
        Seeds the folds, and the fits if `estimator` has no seed. None takes that of `estimator`.
    verbose : int, default=0
        Print the choice so far after each rank.

    Attributes
    ----------
    n_components_ : int
        The chosen rank.
    ranks_ : ndarray of shape (n_ranks,)
        The ranks that were tried, in rising order.
    loss_path_ : ndarray of shape (n_ranks, n_folds)
        The model's own loss for an average held-out row, with its weights and without penalties.
    estimator_ : SparseNMF
        The model of the chosen rank, which does `transform`, `inverse_transform` and `score`.
    components_, component_shares_, reconstruction_err_, n_features_in_, feature_names_in_
        Those of `estimator_`.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_stibpalm import SparseNMF, SparseNMFCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(rng.gamma(0.5, 20, (200, 3)) @ rng.gamma(0.3, 1, (3, 50)))
    >>> SparseNMFCV(SparseNMF(beta_loss="kullback-leibler"), random_state=0).fit(X).n_components_
    3
    """

    def __init__(
        self,
        estimator: SparseNMF | None = None,
        *,
        ranks: Collection[int] | None = None,
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.ranks = ranks
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
    ) -> SparseNMFCV:
        """Do `fit_transform`, and return the fitted estimator."""
        self._fit(X, y, groups, sample_weight=sample_weight, entry_weight=entry_weight)
        return self

    def fit_transform(
        self,
        X: Matrix,
        y: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        entry_weight: Matrix | None = None,
    ) -> Result:
        """Choose the rank, learn the components, and return the codes of X.

        Parameters
        ----------
        X : array-like, sparse matrix or chunked array of shape (n_samples, n_features)
            The data.
        y : array-like of shape (n_samples,), default=None
            Used only by a splitter that stratifies.
        groups : array-like of shape (n_samples,), default=None
            Each row's group, such as its patient. The rows of a group are held out together.
        sample_weight, entry_weight : array-like, default=None
            As in :meth:`SparseNMF.fit_transform`. They weigh the held-out loss too.

        Returns
        -------
        ndarray or Dask array of shape (n_samples, n_components)
            W.
        """
        return self._fit(X, y, groups, sample_weight=sample_weight, entry_weight=entry_weight)

    def _fit(self, X: Matrix, y: Any, groups: Any, **weights: Any) -> Result:
        """Cross-validate the ranks, refit the chosen one and store it. Return the codes."""
        model = self._checked_model().set_params(n_components="auto")
        model.set_output(transform="default")
        with self._atomic(), threads.limit_blas():
            params, table = model._check_form(X, True, **weights)
            rng = generator(params.random_state if self.random_state is None else self.random_state)
            split_seed, fit_seed = rng.randint(2**31, size=2).tolist()
            if not rules.is_integer(model.random_state):  # Threads must not share a generator.
                model.set_params(random_state=fit_seed)
            params = replace(params, random_state=model.random_state, verbose=0)
            splits = _make_splits(self.cv, table, y, groups, split_seed)
            with fit_task(self, X, y, steps=None, step_name="rank") as report:
                losses, unit = self._try_ranks(params, table, splits, report)
                W = model.set_params(n_components=_choose_rank(losses)).fit_transform(X, **weights)
                self._store(model)
                self.ranks_ = np.array(sorted(losses))
                self.loss_path_ = unit * np.array([losses[rank] for rank in self.ranks_])
            _warn_if_still_falling(losses, self.n_features_in_)
            return W

    def _try_ranks(
        self, params: NMFParams, table: Table, splits: list[Split], report: Task
    ) -> tuple[Losses, float]:
        """Return the held-out losses of the given ranks or of the search's, and their unit."""
        data, began = open_data(params, table), time.perf_counter()
        ranks = _candidate_ranks(self.ranks, params, data, splits)
        # The losses are compared for X of at most 1, so that they neither overflow nor vanish.
        scale = data.stats.max_abs or 1.0
        profile = None if params.loss.quadratic else _feature_profile(data)
        n_jobs = 1 if data.remote else effective_n_jobs(self.n_jobs or 1)
        losses: Losses = {}
        for rank in _search(losses, *ranks) if self.ranks is None else ranks:
            at_rank = replace(params, n_components=rank)
            loss_of = partial(_held_out_loss, at_rank, table, profile, scale)
            losses[rank] = np.array(_map_splits(loss_of, splits, n_jobs))
            if self.verbose:
                seconds, choice = time.perf_counter() - began, _choose_rank(losses)
                print(f"rank {rank:3d}  choice {choice:3d}  time {seconds:.1f} s", flush=True)
            if report():
                break
        return losses, Units(np.float64, of_X=scale).of_loss(params.loss.beta)


def _make_splits(cv: Any, table: Table, y: Any, groups: Any, seed: int) -> list[Split]:
    """Split the rows of X. Those of sample weight 0 are on neither side."""
    from sklearn.model_selection import GroupKFold, KFold, check_cv  # It is slow to import.

    n_samples, n_features = table.X.shape
    if math.isnan(n_samples):
        raise ValueError("Folds need a Dask array of known length. Call X.compute_chunk_sizes().")
    if n_features < 2:
        raise ValueError("Features are predicted from others, so X needs 2. Got n_features = 1.")
    rows, weights = np.arange(n_samples), table.weights.sample_weight
    check_consistent_length(rows, groups)
    counts = np.ones(n_samples, bool) if weights is None else weights > 0
    if rules.is_integer(cv):
        rows = rows[counts]
        if not 2 <= cv <= len(rows):
            raise ValueError(f"cv={cv} folds need 2 <= cv <= n_samples, and n_samples={len(rows)}.")
        splitter = (KFold if groups is None else GroupKFold)(cv, shuffle=True, random_state=seed)
        pairs = splitter.split(rows, None, None if groups is None else np.asarray(groups)[rows])
    else:
        pairs = check_cv(cv).split(table.X, y, groups)
    splits = [(np.sort(rows[train]), np.sort(rows[test])) for train, test in pairs]
    splits = [(train[counts[train]], test[counts[test]]) for train, test in splits]
    if not splits or not all(len(side) for split in splits for side in split):
        raise ValueError("cv must give splits with training and held-out rows of non-zero weight.")
    return splits


def _candidate_ranks(ranks: Any, params: NMFParams, data: Data, splits: list[Split]) -> list[int]:
    """Return the checked `ranks` in rising order or, for None, the search's two limits."""
    fixed = check_fixed(params, data, np.iinfo(int).max)
    n_fixed = 0 if fixed is None else len(fixed)
    n_rows, n_features = min(len(train) for train, _ in splits), data.shape[1]
    lowest = max(n_fixed, 1)
    if ranks is None:
        return [lowest, min(n_fixed + min(n_rows, _MAX_LEARNED), max(n_features, lowest))]
    # Only constrained codes can make use of more components than there are features.
    overcomplete = params.max_nonzero_W is not None or params.sum_to_one
    highest = n_fixed + (n_rows if overcomplete else min(n_rows, n_features))
    listed = isinstance(ranks, Collection) and np.iterable(ranks) and len(ranks) > 0
    if not (listed and all(rules.is_integer(r) and lowest <= r <= highest for r in ranks)):
        raise ValueError(
            f"ranks must be None or a list of integers from {lowest} to {highest}, for {n_rows} "
            f"training rows, {n_features} features and {n_fixed} fixed components. Got {ranks!r}."
        )
    return sorted(set(map(int, ranks)))


def standard_errors(path: Array) -> Array:
    """Return the standard error of each rank's excess over the best. `path` is (ranks, folds)."""
    excess = path - path[path.mean(axis=1).argmin()]
    return excess.std(axis=1) / math.sqrt(max(path.shape[1] - 1, 1))


def _best_rank(losses: Losses) -> int:
    return min(sorted(losses), key=lambda rank: losses[rank].mean())


def _choose_rank(losses: Losses) -> int:
    """Return the smallest rank whose mean loss is within one standard error of the best."""
    ranks = sorted(losses)
    path = np.array([losses[rank] for rank in ranks])
    means = path.mean(axis=1)
    return ranks[int(np.argmax(means - means.min() <= standard_errors(path)))]


def _search(losses: Losses, lowest: int, highest: int) -> Iterator[int]:
    """Yield the ranks to try. The caller adds each to `losses` before it asks for the next."""
    yield lowest
    while True:
        choice = _choose_rank(losses)
        below = max((rank for rank in losses if rank < choice), default=choice)
        above = min((rank for rank in losses if rank > choice), default=choice)
        finest = max(_RESOLUTION * choice, 1)
        if (largest := max(losses)) == _best_rank(losses) < highest:
            larger = max(math.ceil(_GROWTH * largest), largest + 2)
            yield larger if larger < (1 - _RESOLUTION) * highest else highest
        elif choice - below > finest:
            yield (below + choice) // 2
        elif above - choice > finest:
            yield (choice + above) // 2
        else:
            return


def _warn_if_still_falling(losses: Losses, n_features: int) -> None:
    """Warn if the loss fell until the ranks ran out, or until there was nothing left to explain."""
    best = _best_rank(losses)
    if len(losses) > 1 and best >= min(max(losses), (1 - _RESOLUTION) * n_features):
        warn(
            f"The held-out loss is still falling at rank {best}, of at most {max(losses)} tried "
            f"on {n_features} features. Real data often has no true rank: ever finer components "
            "predict a little better. To predict, try larger ranks. To read the components, take "
            "one where plotting.RankDisplay flattens, or choose by the stability of ConsensusNMF."
        )


def _map_splits(function: Callable, splits: list[Split], n_jobs: int) -> list[float]:
    """Return each ``function(split, callback)``, from `n_jobs` threads that divide the cores."""
    size = min(n_jobs, len(splits))
    if size == 1:
        return [function(split, None) for split in splits]
    cancelled = threading.Event()  # After Ctrl-C, it stops each fit within an epoch.
    n_threads, errstate = max(threads.n_threads() // size, 1), threads.current_errstate()

    def run(split: Split) -> float:
        with threads.borrow_threads(n_threads), threads.use_errstate(errstate):
            return function(split, lambda _: cancelled.is_set())

    executor = ThreadPoolExecutor(size)
    try:
        futures = [executor.submit(run, split) for split in splits]
        while wait(futures, threads.POLL_INTERVAL).not_done:
            pass
        return [future.result() for future in futures]
    finally:
        cancelled.set()
        executor.shutdown(cancel_futures=True)


def _held_out_loss(
    params: NMFParams, table: Table, profile: Array | None, scale: float, split: Split, stop: Any
) -> float:
    """Fit the training rows, and return the mean loss of a held-out row of ``X / scale``."""
    train = open_data(params, table, split[0])
    plan = make_plan(params, train, check_initial_factors(params, train, None, None))
    H, _ = finish_components(plan, best_run(plan, train, stop).H, train.result_dtype)
    prior = encode(params, train, H).prior
    test = open_data(params, table, split[1])
    loss, units = map_hidden_folds(params, test, H, prior, partial(_shard_loss, profile))
    relative_units = replace(units, of_X=units.of_X / scale)
    return loss * relative_units.of_loss(params.loss.beta) / test.total_sample_weight


def _shard_loss(
    profile: Array | None, block: RawRows, read: Read, encoder: Encoder, *folds: Any
) -> float:
    """Return the loss of a shard's entries, each predicted while its fold was hidden."""
    loss = 0.0
    for hidden, rows, W, H in hidden_folds(block, read, encoder, *folds):
        if profile is not None:
            W, H = _with_independence(rows, W, H, profile[hidden].astype(rows.dtype))
        loss += encoder.loss.value(rows, W, H)
    return loss


def _with_independence(rows: Rows, W: Factor, H: Factor, profile: Array) -> tuple[Factor, Factor]:
    """Return factors of ``0.99 W H + 0.01 outer(levels, profile)``, with one more component.

    The levels match the sums of the `rows`, so the mixture is positive wherever they are.
    """
    weights, sums = rows.weight_matrix, rows.row_sums()
    expected = profile.sum() if weights is None else weights.dot_Xt(Factor(profile[None]))[0]
    levels = np.divide(sums, expected, out=np.zeros_like(sums), where=expected > 0)
    codes = np.vstack([(1 - _INDEPENDENCE_SHARE) * W.array, _INDEPENDENCE_SHARE * levels])
    return Factor(codes, W.sample_weight), Factor(np.vstack([H.array, profile]))


def _feature_profile(data: Data) -> Array:
    """Return each feature's weighted sum over the rows, as a share of the largest."""
    source = data.shard(Units.choose(data, np.float64, None).reader(data), 1)
    sums = source.total(
        lambda rows: rows.dot_X(Factor(np.ones((1, rows.shape[0])), rows.sample_weight).weighted)[0]
    )
    return sums / (sums.max() or 1.0)


SparseNMFCV.__module__ = "sk_stibpalm"  # Pickles name the public path, so this file can move.
