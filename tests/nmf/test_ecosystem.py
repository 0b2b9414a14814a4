"""SparseNMF among scikit-learn's tools, threads and processes."""

import _thread
import inspect
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info

from sk_stibpalm import ConsensusNMF, Inertia, SparseNMF, SparseNMFCV, non_negative_factorization

# Large enough to be cut into shards and shared among threads.
LARGE = np.random.default_rng(0).random((1500, 300))


def _not_repeatable(estimator):
    reason = "As for KMeans, the start depends on the number and order of the rows."
    kinds = "dense", "sparse"
    return {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in kinds}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The held-out loss")
@parametrize_with_checks(
    [
        SparseNMF(),
        SparseNMF(2, max_nonzero_H=0.7, max_nonzero_W=1, missing_values=None, max_iter=20),
        SparseNMF(2, beta_loss="kullback-leibler", max_iter=20),
        SparseNMF(2, nonnegative="codes", outlier_threshold=1.0, sum_to_one=True, max_iter=20),
        ConsensusNMF(),
        ConsensusNMF(SparseNMF(2, max_iter=30), n_runs=3),
        SparseNMFCV(SparseNMF(max_iter=20), cv=2),
    ],
    expected_failed_checks=_not_repeatable,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (SparseNMF, decomposition.NMF),
        (non_negative_factorization, decomposition.non_negative_factorization),
    ],
)
def test_signatures_extend_scikit_learns(ours, theirs):
    ours, theirs = (list(inspect.signature(f).parameters.values()) for f in (ours, theirs))
    for mine, other in zip(ours, theirs, strict=False):
        assert (mine.name, mine.kind) == (other.name, other.kind)
        assert mine.default == other.default or mine.name == "solver"


def test_dataframes_in_and_out(X):
    frame = pd.DataFrame(X, index=np.arange(60) + 100).add_prefix("gene")
    model = SparseNMF(2, random_state=0).set_output(transform="pandas")
    W = model.fit_transform(frame)
    assert list(W.columns) == ["sparsenmf0", "sparsenmf1"] and W.index.equals(frame.index)
    assert_array_equal(model.feature_names_in_, frame.columns)
    assert_allclose(model.inverse_transform(W), W.to_numpy() @ model.components_)
    with pytest.raises(ValueError, match="feature names should match"):
        model.transform(frame.iloc[:, ::-1])


def test_a_table_that_lacks_columns_is_told_of_reindex(X):
    frame = pd.DataFrame(X).add_prefix("gene")
    model, fewer = SparseNMF(2, random_state=0).fit(frame), frame.iloc[:, :2:-1]
    with pytest.raises(ValueError, match=r"(?s)gene0.*reindex\(columns=model.feature_names_in_\)"):
        model.transform(fewer)
    unobserved = frame.assign(gene0=np.nan, gene1=np.nan, gene2=np.nan)
    aligned = fewer.reindex(columns=model.feature_names_in_)
    assert_allclose(model.transform(aligned), model.transform(unobserved))


@pytest.mark.slow
def test_grid_search_over_a_pipeline_in_two_processes():
    X, y = load_digits(return_X_y=True)
    pipeline = make_pipeline(SparseNMF(12, max_iter=20, random_state=0), KNeighborsClassifier())
    grid = {"sparsenmf__inertia": [0, Inertia(alpha1=0.5)], "sparsenmf__batch_size": ["auto", 99]}
    serial, parallel = (
        GridSearchCV(pipeline, grid, cv=2, n_jobs=n).fit(X, y).cv_results_["mean_test_score"]
        for n in (1, 2)
    )
    assert_allclose(serial, parallel)
    assert serial.min() > 0.75


def components(estimator="full"):
    model = SparseNMF(16, gradient_estimator=estimator, max_iter=5, random_state=0)
    return model.fit(LARGE).components_


@pytest.mark.parametrize("estimator", ["full", "saga"])
def test_fits_on_several_threads_at_once_equal_a_serial_fit(use_threads, estimator):
    use_threads(1)
    expected = components(estimator)
    job_sizes = use_threads(4)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(components, [estimator] * 3):
            assert_array_equal(found, expected)
    assert job_sizes


@pytest.mark.skipif(not hasattr(os, "fork"), reason="No fork on this platform.")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_fit():
    expected = components()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(int(not np.array_equal(components(), expected))), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_no_global_state_changes():
    components()
    before = pickle.dumps(np.random.get_state()), threadpool_info(), np.geterr()
    components("sgd")
    assert (pickle.dumps(np.random.get_state()), threadpool_info(), np.geterr()) == before


def test_ctrl_c_stops_the_fit_and_leaves_the_previous_model(X):
    model = SparseNMF(16, random_state=0).fit(X)
    W, seen = model.transform(X), []

    def press_ctrl_c(k):
        seen.append(k)
        if k == 3:
            _thread.interrupt_main()
        return 0.1

    with pytest.raises(KeyboardInterrupt):
        model.set_params(inertia=Inertia(alpha1=press_ctrl_c), tol=0).fit(LARGE)
    assert max(seen) == 3
    assert model.n_features_in_ == 40
    assert_allclose(model.transform(X), W)


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    script = (
        "import numba.core.event as event, numpy as np, scipy.sparse as sp\n"
        "from sk_stibpalm import SparseNMF\n"
        "X = np.random.rand(400, 100)\n"
        "with event.install_recorder('numba:compile') as recorder:\n"
        "    SparseNMF(9, max_iter=3, max_nonzero_H=5).fit(X)\n"
        "    SparseNMF(9, max_iter=3, beta_loss=1).fit(sp.csr_array(X))\n"
        "print(len(recorder.buffer))"
    )
    for _ in range(2):
        output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert int(output.stdout) == 0


def test_the_function_passes_every_parameter_on_under_a_tracer(X, monkeypatch):
    names = set(inspect.signature(non_negative_factorization).parameters) - {
        "X",
        "W",
        "H",
        "update_H",
        "sample_weight",
        "entry_weight",
    }
    assert names == set(SparseNMF().get_params()) - {"warm_start"}
    given, seen = {name: f"the {name}" for name in names}, []
    monkeypatch.setattr(
        SparseNMF, "fit_transform", lambda self, *a, **k: seen.append(self) or 1 / 0
    )

    def tracer(frame, event, argument):
        frame.f_locals  # noqa: B018 (A debugger reads them, which updates locals().)
        return tracer

    previous = sys.gettrace()
    try:
        sys.settrace(tracer)
        with pytest.raises(ZeroDivisionError):
            non_negative_factorization(X, **given)
    finally:
        sys.settrace(previous)
    assert seen[0].get_params() == given | {"warm_start": False}


@pytest.mark.slow
def test_callbacks(X, monitor_of):
    callback = pytest.importorskip("sklearn.callback")
    pytest.importorskip("rich")
    plain, (monitor, scores) = SparseNMF(4, random_state=0).fit(X), monitor_of()
    model = SparseNMF(4, random_state=0).set_callbacks(monitor, callback.ProgressBar()).fit(X)
    assert_array_equal(model.components_, plain.components_)
    assert len(scores()) == model.n_iter_ + 1 and max(scores()) >= plain.score(X) > min(scores())
    for inner in SparseNMF(4), ConsensusNMF(SparseNMF(4), n_runs=2):
        monitor, scores = monitor_of()
        search = GridSearchCV(make_pipeline(inner.set_callbacks(monitor)), {}, cv=2)
        search.set_callbacks(callback.ProgressBar()).fit(X)
        assert scores()[-1] > 0.5


@pytest.mark.parametrize("model", [SparseNMF(4), ConsensusNMF(SparseNMF(4), n_runs=2)], ids=repr)
def test_a_monitor_scores_validation_data(X, model):
    sklearn = pytest.importorskip("sklearn", minversion="1.10")
    from sklearn.callback import ScoringMonitor

    with sklearn.config_context(enable_metadata_routing=True):
        monitor = ScoringMonitor(scoring_val=lambda model, X, y=None: model.score(X))
        monitor.set_on_fit_task_end_request(X_val=True)
        model = sklearn.clone(model).set_callbacks(monitor).fit(X[:40], X_val=X[40:])
    scores = [row["score"] for row in monitor.get_logs().val_scores]
    assert model.score(X[40:]) in scores and model.score(X[:40]) not in scores


def test_validation_data_that_nobody_scores_is_announced(X):
    with pytest.warns(UserWarning, match="X_val is not used"):
        SparseNMF(4).fit(X, X_val=X)
    with pytest.raises(ValueError, match="y_val was passed without X_val"):
        SparseNMF(4).fit(X, y_val=X)
