"""ConsensusNMF, and the runs that share their data."""

import _thread
import pickle
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import silhouette_samples
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import normalize

from sk_stibpalm import ConsensusNMF, Inertia, SparseNMF
from sk_stibpalm._nmf import fit
from sk_stibpalm._nmf.consensus import Clusters

RNG = np.random.default_rng(0)
SIGNATURES = RNG.dirichlet(np.full(48, 0.3), 4)
COUNTS = RNG.poisson(RNG.gamma(0.7, 300, (150, 4)) @ SIGNATURES)


def consensus(rank=4, n_runs=6, n_jobs=None, **options):
    return ConsensusNMF(SparseNMF(rank, **options), n_runs=n_runs, n_jobs=n_jobs, random_state=0)


def test_stability_is_high_at_the_planted_rank_and_lower_above():
    right, high = (consensus(rank, 12, beta_loss=1).fit(COUNTS) for rank in (4, 6))
    assert right.stability_.min() > 0.9 and high.stability_.min() < 0.7
    assert (normalize(right.components_) @ normalize(SIGNATURES).T).max(axis=0).min() > 0.99
    assert (np.diff(right.component_shares_) <= 0).all()


@pytest.mark.slow
def test_the_least_stability_collapses_after_the_planted_rank_of_scarce_counts():
    rng = np.random.default_rng(0)
    mean = rng.gamma(0.4, 1, (200, 5)) @ rng.gamma(0.4, 1, (5, 80))
    X = rng.poisson(0.4 * mean / mean.mean())
    with pytest.warns(UserWarning, match="do not agree"):
        least = {r: consensus(r, 8, beta_loss=1).fit(X).stability_.min() for r in range(2, 8)}
    lead = {rank: least[rank] - max(least[r] for r in range(rank + 1, 8)) for rank in range(2, 7)}
    assert max(lead, key=lead.get) == 5


def test_medians_and_widths_against_their_definitions():
    rng = np.random.default_rng(0)
    runs = normalize(SIGNATURES) + 0.03 * rng.random((10, 4, 48))
    points, labels = normalize(runs.reshape(40, 48))[1:], np.tile(range(4), 10)[1:]
    runs[0, 0] = np.eye(48)[SIGNATURES.sum(axis=0).argmin()]  # A stray.
    clusters = Clusters(runs, 0.5)
    found = clusters.medians(0)
    order = (normalize(found) @ normalize(SIGNATURES).T).argmax(axis=0)
    medians = [np.median(points[labels == k], axis=0) for k in range(4)]
    widths = [silhouette_samples(points, labels)[labels == k].mean() for k in range(4)]
    assert_allclose(normalize(found[order]), normalize(medians))
    assert_allclose(clusters.stability(found)[order], np.multiply(widths, [0.9, 1, 1, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("form", [np.float32, sp.csr_array, pd.DataFrame])
def test_the_estimators_constraints_hold_for_the_result(beta, form):
    limits = {"max_nonzero_H": 20, "max_nonzero_W": 3, "fixed_components": SIGNATURES[:1]}
    X = form(COUNTS)
    model = consensus(n_runs=3, beta_loss=beta, normalize="l1", max_iter=40, **limits)
    W, H = model.fit_transform(X), model.components_
    assert_array_equal(H[:1], SIGNATURES[:1].astype(H.dtype))
    assert_allclose(H.sum(axis=1), 1, rtol=1e-6)
    assert np.count_nonzero(H[1:], axis=1).max() <= 20 and np.count_nonzero(W, axis=1).max() <= 3
    assert_allclose(model.transform(X), W, atol=1e-3 * W.max())
    assert model.stability_[0] == 1 and model.score(X) == model.estimator_.score(X) > 0.5


def test_missing_values_and_penalties():
    X = np.where(COUNTS % 7 == 3, np.nan, COUNTS)
    single = SparseNMF(4, alpha_W=0.01, random_state=0).fit(X)
    model = consensus(alpha_W=0.01)
    error = np.nansum((model.inverse_transform(model.fit_transform(X)) - X) ** 2) ** 0.5
    assert model.reconstruction_err_ == pytest.approx(error)
    assert error < 1.02 * single.reconstruction_err_


def test_the_number_of_jobs_changes_nothing(planted, use_threads, monkeypatch):
    X, workers, run_once = planted(1500, 300, noise=0.1)[0], set(), fit.run_once
    monkeypatch.setattr(
        fit, "run_once", lambda *a: workers.add(threading.get_ident()) or run_once(*a)
    )
    use_threads(4)
    expected = consensus(n_jobs=1, max_iter=15).fit(X)
    assert len(workers) == 1
    others = [consensus(n_jobs=n, max_iter=15).fit(X) for n in (None, 3, -1)]
    assert len(workers) > 2
    for model in others:
        assert_array_equal(model.components_, expected.components_)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"gradient_estimator": "sgd", "batch_size": 0.25}], ids=str
)
def test_runs_share_the_reads_of_a_file(tmp_path, monkeypatch, options):
    h5py = pytest.importorskip("h5py")
    reads, original, results = [], h5py.Dataset.__getitem__, []
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: reads.append(1) or original(*a))
    with h5py.File(tmp_path / "X.h5", "w") as file:
        file["X"] = COUNTS
        for n_jobs in 1, None:
            reads.clear()
            model = consensus(n_jobs=n_jobs, max_iter=20, tol=0, **options).fit(file["X"])
            results.append((len(reads), model.components_))
    assert results[1][0] < (0.8 if options else 0.35) * results[0][0]
    assert_array_equal(results[0][1], results[1][1])


@pytest.mark.slow
def test_a_dask_array_gives_dask_codes():
    da = pytest.importorskip("dask.array")
    model = consensus(n_runs=2, max_iter=25).set_params(outlier_distance=2)
    W = model.fit_transform(da.from_array(COUNTS, (80, 48)))
    assert isinstance(W, da.Array)
    assert_allclose(W.compute(), model.transform(COUNTS), atol=1e-8)


def test_no_codes_are_kept_for_each_run(planted):
    X, peaks = planted(60_000, 12, noise=0.05)[0], []
    consensus(n_runs=2, max_iter=2).set_params(outlier_distance=2).fit(X)
    for model in SparseNMF(4, init="random", max_iter=5), consensus(n_runs=12, max_iter=5):
        tracemalloc.start()
        model.fit(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_leaves_the_previous_model_and_no_thread(n_jobs):
    model, once = consensus(n_jobs=n_jobs).fit(COUNTS), threading.Lock()
    before, threads = pickle.dumps(model.estimator_), threading.active_count()

    def press_ctrl_c(k):
        if k == 3 and once.acquire(blocking=False):
            threading.Event().wait(0.2)  # By now the caller's thread is waiting.
            _thread.interrupt_main()
        return 0.1

    endless = {"inertia": Inertia(alpha1=press_ctrl_c), "tol": 0, "max_iter": 10**8}
    with pytest.raises(KeyboardInterrupt):
        model.set_params(estimator=SparseNMF(3, **endless)).fit(COUNTS[:, :20])
    assert pickle.dumps(model.estimator_) == before and model.n_features_in_ == 48
    assert threading.active_count() == threads


def test_progress(capsys):
    consensus(n_runs=3, n_init=2).set_params(verbose=1).fit(COUNTS)
    assert capsys.readouterr().out.count("of 6") == 6


@pytest.mark.parametrize(
    "options, message",
    [
        ({"estimator__init": "custom"}, "cannot have init='custom'"),
        ({"estimator": "nmf"}, "must be a SparseNMF"),
        ({"n_runs": 1}, "'n_runs' parameter"),
        ({"n_jobs": 0}, "'n_jobs' parameter"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        consensus().set_params(**options).fit(COUNTS)


def test_a_search_over_the_rank_in_a_pipeline():
    grid = {"consensusnmf__estimator__n_components": [2, 4]}
    search = GridSearchCV(make_pipeline(consensus(n_runs=3)), grid, cv=2).fit(COUNTS)
    assert list(search.best_estimator_.get_feature_names_out()) == [
        f"consensusnmf{k}" for k in range(4)
    ]


def hard_case(seed):
    """Rare words, a few huge samples, pure noise, or a rank above that of the data."""
    rng = np.random.default_rng(seed)
    topics = rng.dirichlet(np.full(150, 0.05), 5)
    sizes = [np.full(80, 12), np.r_[[1e6] * 3, [2000] * 77]][seed % 2]
    X = rng.poisson(sizes[:, None] * rng.dirichlet(np.full(5, 0.4), 80) @ topics).astype(float)
    X = rng.random((40, 30)) ** 8 if seed % 5 == 4 else X
    return sp.csr_array(X) if seed % 3 else X, int(rng.integers(2, 10)), 1 + seed // 2 % 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_consensus_fits_like_a_single_fit_and_says_if_the_runs_disagree(recwarn, seed):
    X, rank, beta = hard_case(seed)
    model = consensus(rank, 8, beta_loss=beta).fit(X)
    singles = [SparseNMF(rank, beta_loss=beta, random_state=s).fit(X) for s in range(3)]
    assert model.reconstruction_err_ < 1.03 * np.median(
        [one.reconstruction_err_ for one in singles]
    )
    assert beta == 2 or model.components_.sum(axis=0)[X.sum(axis=0) > 0].all()
    warned = any("do not agree" in str(warning.message) for warning in recwarn)
    assert warned == (model.stability_.min() < 0.5) and abs(model.stability_).max() <= 1


@pytest.mark.parametrize("X, distance", [(COUNTS, 1e-9), (0 * COUNTS, 0.5)])
def test_with_nothing_to_agree_on_it_warns_and_gives_the_best_run(X, distance):
    with pytest.warns(UserWarning, match=r"do not agree on the components \[0, 1, 2, 3\]"):
        model = consensus().set_params(outlier_distance=distance).fit(X)
    assert not model.stability_.any()
    assert model.reconstruction_err_ <= 1.001 * SparseNMF(4).fit(X).reconstruction_err_


def test_assigned_components_are_used():
    model = consensus().fit(COUNTS)
    model.components_ = SIGNATURES[:3]
    expected = SparseNMF(3, fixed_components=SIGNATURES[:3]).fit_transform(COUNTS)
    assert_allclose(pickle.loads(pickle.dumps(model)).transform(COUNTS), expected)
    assert len(model.get_feature_names_out()) == 3


def test_only_its_own_set_output_decides_the_container():
    model = ConsensusNMF(SparseNMF(4).set_output(transform="pandas"), n_runs=2)
    assert type(model.fit_transform(COUNTS)) is type(model.transform(COUNTS)) is np.ndarray
    for W in model.set_output(transform="pandas").fit_transform(COUNTS), model.transform(COUNTS):
        assert list(W.columns) == [f"consensusnmf{k}" for k in range(4)]


def test_the_default_estimators_parameters_can_be_searched():
    search = GridSearchCV(ConsensusNMF(n_runs=2), {"estimator__n_components": [1, 4]}, cv=2)
    assert search.fit(COUNTS).best_estimator_.n_components_ == 4
    assert search.estimator.estimator is None


@pytest.mark.slow
def test_clustering_many_runs_holds_no_matrix_of_all_pairs():
    rng = np.random.default_rng(0)
    H = np.eye(20) + 0.1
    runs = H + 0.01 * rng.random((300, 20, 20))
    tracemalloc.start()
    clusters = Clusters(runs, 0.5)
    stability = clusters.stability(clusters.medians(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert stability.min() > 0.9 and peak < 8 * 6000**2 / 4


def test_absurd_numbers_of_runs_are_refused_at_once():
    with pytest.raises(ValueError, match="n_runs=1000000000 makes"):
        consensus(n_runs=10**9).fit(COUNTS)
    with pytest.raises(ValueError, match="n_init=1000000000 makes"):
        SparseNMF(2, n_init=10**9).fit(COUNTS)
