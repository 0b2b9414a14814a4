import _thread
import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import huber, kl_div
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut

from sk_stibpalm import Inertia, SparseNMF, SparseNMFCV
from sk_stibpalm._nmf import cv

pytestmark = pytest.mark.filterwarnings("ignore:The held-out loss is still falling")


def counts(rank=3, shape=(90, 30), seed=0):
    rng = np.random.default_rng(seed)
    mean = rng.gamma(0.5, 6, (shape[0], rank)) @ rng.gamma(0.4, 1, (rank, shape[1]))
    return rng.poisson(mean).astype(float)


COUNTS = counts()
KL = {"beta_loss": "kullback-leibler"}


def quick(ranks=(2, 3), cv=2, n_jobs=None, **options):
    estimator = SparseNMF(**{"max_iter": 20, "random_state": 0} | options)
    return SparseNMFCV(estimator, ranks=ranks, cv=cv, n_jobs=n_jobs)


def naive_loss(X, predicted, V, profile, options):
    """The loss of each entry, where X is 0 and V is 0 for those that are missing."""
    if "outlier_threshold" in options:
        return huber(options["outlier_threshold"], np.sqrt(V) * (X - predicted))
    if "beta_loss" not in options:
        return V * (X - predicted) ** 2 / 2
    folds, mixed = np.random.RandomState(0).permutation(X.shape[1]) % 5, 0.99 * predicted
    for hidden in folds == np.arange(5)[:, None]:
        levels = (V * X) @ hidden / (V @ (profile * hidden))
        mixed += 0.01 * np.outer(levels, profile * hidden)
    if options["beta_loss"] == 0.5:
        return V * (2 * mixed**0.5 + 2 * X / np.maximum(mixed, 1e-300) ** 0.5 - 4 * X**0.5)
    return V * kl_div(X, mixed)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "options, form",
    [
        ({}, np.array),
        ({"outlier_threshold": 2.0}, np.array),
        (KL, np.array),
        (KL, sp.csr_array),
        ({"beta_loss": 0.5}, np.array),
    ],
)
def test_the_path_is_the_models_own_loss_on_hidden_entries(
    options, form, weighted, predict_hidden_folds
):
    rng, X = np.random.default_rng(0), COUNTS.copy()
    w, v = np.ones(90), np.ones(30)
    if weighted:
        w, v = rng.uniform(0.5, 3, 90), rng.uniform(0.5, 3, 30)
        X[rng.random(X.shape) < 0.05] = np.nan
    V, filled = v * ~np.isnan(X), np.nan_to_num(X)
    profile = w @ (V * filled)
    model = quick([3], KFold(2), **options).fit(form(X), sample_weight=w, entry_weight=v)
    for found, (train, test) in zip(model.loss_path_[0], KFold(2).split(X), strict=True):
        single = clone(model.estimator_).fit(form(X[train]), sample_weight=w[train], entry_weight=v)
        predicted = predict_hidden_folds(single, X[test], entry_weight=v)
        losses = naive_loss(filled[test], predicted, V[test], profile, options)
        assert found == pytest.approx(np.average(losses.sum(axis=1), weights=w[test]), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rank, options", [(1, KL), (4, KL), (7, {})])
def test_it_finds_a_planted_rank_without_a_warning(rank, options):
    X = counts(rank, (150, 60))
    if not options:
        rng = np.random.default_rng(0)
        X = rng.gamma(0.5, 1, (150, rank)) @ rng.gamma(0.5, 1, (rank, 60)) + rng.normal(
            0, 0.3, X.shape
        )
        options = {"nonnegative": "factors"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = SparseNMFCV(SparseNMF(**options), random_state=0).fit(X)
    assert model.n_components_ == rank
    assert model.loss_path_.shape == (len(model.ranks_), 5)


@pytest.mark.parametrize("best", range(1, 101, 3))
def test_the_search_finds_the_minimum_with_few_fits(best):
    losses = {}
    for rank in cv._search(losses, 1, 100):
        assert rank not in losses and 1 <= rank <= 100
        losses[rank] = np.full(5, max(best - rank, (rank - best) / 10))
    assert abs(cv._choose_rank(losses) - best) <= best // 10
    assert len(losses) <= 15


def test_the_choice_is_the_smallest_rank_within_a_paired_standard_error():
    difficulty = np.array([0.0, 100, 200])
    excess = {2: [1, 1.1, 0.9], 3: [2, -1, 0.5], 4: [0, 0, 0], 5: [1, 0, 0]}
    assert cv._choose_rank({rank: difficulty + more for rank, more in excess.items()}) == 3


def test_it_warns_if_the_loss_still_falls():
    with pytest.warns(UserWarning, match="still falling at rank 2.*no true rank"):
        quick([2, 1]).fit(COUNTS)


def test_it_warns_if_the_best_rank_is_nearly_the_number_of_features():
    losses = {rank: np.full(5, abs(rank - 62.0)) for rank in (41, 62, 64)}
    with pytest.warns(UserWarning, match="at rank 62.*on 64 features"):
        cv._warn_if_still_falling(losses, 64)


def test_the_result_is_a_plain_fit_of_the_chosen_rank():
    frame = pd.DataFrame(COUNTS).add_prefix("gene")
    model = quick([3, 1, 3], n_components=17, normalize="l1").set_output(transform="pandas")
    plain = clone(model.estimator).set_params(n_components=3)
    W = model.fit_transform(frame)
    assert_array_equal(W, plain.fit_transform(frame))
    assert_array_equal(model.components_, plain.components_)
    assert_array_equal(model.inverse_transform(W), plain.inverse_transform(W.to_numpy()))
    assert model.score(frame) == plain.score(frame)
    assert list(model.ranks_) == [1, 3] and W.columns[0] == "sparsenmfcv0"
    assert model.estimator.n_components == 17


def test_the_search_begins_at_the_fixed_components():
    model = quick(None, fixed_components=COUNTS[:2]).fit(COUNTS)
    assert model.ranks_[0] == 2
    assert_array_equal(model.components_[:2], COUNTS[:2])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_choice_does_not_depend_on_the_scale(scale):
    assert quick([1, 3, 12]).fit(COUNTS * scale).n_components_ == 3


def test_a_number_shuffles_the_rows():
    first, second = (quick().set_params(random_state=seed).fit(COUNTS) for seed in (1, 2))
    assert not np.allclose(first.loss_path_, second.loss_path_)


@pytest.mark.parametrize("splitter", [2, GroupKFold(2), LeaveOneGroupOut()])
def test_groups_are_held_out_whole(splitter):
    groups = np.arange(90) % 2
    even, odd = np.flatnonzero(groups == 0), np.flatnonzero(groups == 1)
    expected = quick(cv=[(even[::-1], odd), (groups == 1, groups == 0)]).fit(COUNTS).loss_path_
    found = quick(cv=splitter).fit(COUNTS, groups=groups).loss_path_
    assert_array_equal(np.sort(found), np.sort(expected))


def test_rows_of_weight_zero_are_as_if_absent():
    X, weights = np.vstack([np.full((5, 30), -np.inf), COUNTS]), np.arange(95) >= 5
    assert_allclose(
        quick().fit(X, sample_weight=weights).loss_path_, quick().fit(COUNTS).loss_path_
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, KL])
@pytest.mark.parametrize("place", ["shards", "memmap", "dask"])
def test_the_path_does_not_depend_on_where_X_lies(place, options, tmp_path, use_shards):
    model = quick([3], max_iter=8, tol=0, **options)
    expected, X = clone(model).fit(COUNTS).loss_path_, COUNTS
    if place == "shards":
        use_shards(3)
    elif place == "memmap":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    else:
        X = pytest.importorskip("dask.array").from_array(X, chunks=(45, -1))
    assert_allclose(model.fit(X).loss_path_, expected, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, KL])
def test_sparse_data_stays_sparse(options):
    rng, size = np.random.default_rng(0), 4000
    X = sp.csr_array((np.ones(40000), rng.integers(size, size=(2, 40000))), shape=(size, size))
    model = quick([2], max_iter=2, **options).fit(X)  # Compiling takes memory too.
    tracemalloc.start()
    try:
        model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * size**2 / 10


@pytest.mark.slow
def test_the_answer_is_the_same_for_any_n_jobs(use_threads):
    use_threads(4)
    models = [
        quick(cv=3, n_jobs=n_jobs, init="random", n_init=2, random_state=np.random.RandomState(0))
        for n_jobs in (None, 2, -1)
    ]
    first, *others = (model.fit(COUNTS) for model in models)
    for other in others:
        assert_array_equal(other.loss_path_, first.loss_path_)
        assert_array_equal(other.components_, first.components_)


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_leaves_the_previous_model_and_no_thread(n_jobs):
    model, once = quick(cv=3, n_jobs=n_jobs).fit(COUNTS), threading.Lock()
    before, n_threads = pickle.dumps(model.estimator_), threading.active_count()

    def press_ctrl_c(k):
        if k == 3 and once.acquire(blocking=False):
            threading.Event().wait(0.2)  # By now the caller's thread is waiting.
            _thread.interrupt_main()
        return 0.1

    endless = SparseNMF(inertia=Inertia(alpha1=press_ctrl_c), tol=0, max_iter=10**8)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(estimator=endless).fit(COUNTS[:, :20])
    assert pickle.dumps(model.estimator_) == before and model.n_features_in_ == 30
    assert threading.active_count() == n_threads


def test_progress_is_printed_for_each_rank(capsys):
    quick().set_params(verbose=1).fit(COUNTS)
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()] == ["2", "3"]


def test_a_callback_sees_each_rank_and_may_stop_the_search():
    callback = pytest.importorskip("sklearn.callback")
    seen = []

    class StopAtTheSecond(callback.FitCallback):
        def setup(self, estimator, context):
            pass

        teardown = on_fit_task_begin = setup

        def on_fit_task_end(self, estimator, context):
            seen.append(context.task_name)
            return len(seen) == 2

    model = quick(None).set_callbacks(StopAtTheSecond()).fit(COUNTS)
    assert seen == ["rank", "rank", "fit"] and len(model.ranks_) == 2


@pytest.mark.parametrize(
    "options, X, message",
    [
        ({"ranks": []}, COUNTS, "integers from 1 to 30"),
        ({"ranks": 3}, COUNTS, "a list of integers"),
        ({"ranks": [0, 2]}, COUNTS, "integers from 1 to 30"),
        ({"ranks": [2.5]}, COUNTS, "integers from 1 to 30"),
        ({"ranks": range(1, 10**12)}, COUNTS, "integers from 1 to 30"),
        ({"ranks": [9]}, COUNTS[:10], "for 8 training rows"),
        ({"ranks": [1], "estimator__fixed_components": COUNTS[:2]}, COUNTS, "from 2 to"),
        ({"cv": 1}, COUNTS, "2 <= cv"),
        ({"cv": "five"}, COUNTS, "cv.*integer"),
        ({"cv": []}, COUNTS, "must give splits"),
        ({"cv": [([0, 1], [])]}, COUNTS, "held-out rows"),
        ({}, COUNTS[:4], "n_samples=4"),
        ({}, COUNTS[:, :1], "X needs 2"),
        ({"estimator__init": "custom"}, COUNTS, "cannot have init='custom'"),
    ],
)
def test_errors_name_the_cause(options, X, message):
    with pytest.raises(ValueError, match=message):
        SparseNMFCV().set_params(**options).fit(X)


@pytest.mark.parametrize(
    "groups, message", [([0, 1], "inconsistent numbers"), ([0] * 90, "of groups")]
)
def test_groups_must_suit_the_folds(groups, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(COUNTS, groups=groups)
