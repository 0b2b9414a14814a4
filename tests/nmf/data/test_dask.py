import _thread
import itertools
import os
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, Event, LocalCluster, wait
from numpy.testing import assert_allclose, assert_array_equal

from sk_stibpalm import Inertia, SparseNMF

SHORT = {"n_components": 4, "max_iter": 6, "tol": 0, "random_state": 0}


def sparse_blocks(X, chunks):
    return da.from_array(X, chunks).map_blocks(sp.csr_matrix, dtype=X.dtype)


FORMS = {
    "uneven": lambda X: da.from_array(X, ((1, 40, 19), -1)),
    "empty": lambda X: da.from_array(X, ((0, 25, 0, 35, 0), -1)),
    "unknown": lambda X: (both := da.from_array(np.r_[X, -1 - X], (25, -1)))[both[:, 0] >= 0],
    "columns": lambda X: da.from_array(X, (25, 15)),
    "miscounted rows": lambda X: da.from_array(np.r_[X, -1 - X], (25, -1)).map_blocks(
        lambda block: block[block[:, 0] >= 0]
    ),
    "sparse": lambda X: sparse_blocks(X, (25, -1)),
    "sparse columns": lambda X: sparse_blocks(X, (25, 15)),
}


def assert_same_as_in_memory(X, chunked, **options):
    ours, local = (SparseNMF(**SHORT, **options) for _ in range(2))
    W, expected = ours.fit_transform(chunked), local.fit_transform(X)
    assert isinstance(W, da.Array) and W.shape == expected.shape
    assert_allclose(ours.components_, local.components_, atol=1e-7)
    assert_allclose(W, expected, atol=1e-6)
    rebuilt = ours.inverse_transform(ours.transform(chunked))
    assert_allclose(rebuilt, local.transform(X) @ local.components_, atol=1e-6)
    assert ours.reconstruction_err_ == pytest.approx(local.reconstruction_err_)
    assert ours.score(chunked) == pytest.approx(local.score(X))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_any_chunks(X, form):
    assert_same_as_in_memory(X, FORMS[form](X))


@pytest.mark.slow
@pytest.mark.parametrize(
    "form, options",
    [
        ("sparse", {"beta_loss": 1, "alpha_W": 0.01, "solver": "mu"}),
        ("uneven", {"beta_loss": 1.5, "solver": "mu"}),
        ("uneven", {"max_nonzero_H": 9, "max_nonzero_W": 2}),
        ("sparse", {"missing_values": 0, "alpha_W": 0.01, "l1_ratio": 0.5}),
        ("uneven", {"solver": "ipalm", "fixed_components": np.ones((1, 40))}),
    ],
    ids=str,
)
def test_losses_penalties_and_limits(X, form, options):
    X = X * (X > 0.05)
    assert_same_as_in_memory(X, FORMS[form](X), **options)


@pytest.mark.parametrize("chunks, dtype", [((25, -1), float), ((40, 25), int)])
def test_masked_blocks(X, chunks, dtype):
    X, hidden = (20 * X).astype(dtype), np.random.default_rng(0).random(X.shape) < 0.2
    masked = np.ma.array(np.where(hidden, -999, X), mask=hidden)
    ours, local = (
        SparseNMF(**SHORT).fit(data)
        for data in (da.from_array(masked, chunks, asarray=False), np.where(hidden, np.nan, X))
    )
    assert_allclose(ours.components_, local.components_, atol=1e-7)


def test_a_dataframe_keeps_its_names(X):
    frame = pytest.importorskip("pandas").DataFrame(X).add_prefix("gene")
    lazy = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3)
    model = SparseNMF(**SHORT)
    assert_allclose(model.fit_transform(lazy), SparseNMF(**SHORT).fit_transform(X), atol=1e-9)
    assert_array_equal(model.feature_names_in_, frame.columns)
    with pytest.raises(ValueError, match="same order"):
        model.transform(lazy[list(frame.columns[::-1])])


def out_of_range(block):
    block = sp.csr_matrix(block)
    block.indices[-1] = 10**6
    return block


@pytest.mark.parametrize("chunks", [(25, -1), (25, 20)])
@pytest.mark.parametrize(
    "change, message",
    [
        (lambda block: sp.csr_matrix(np.tile(block, 50)), "claims 40 columns"),
        (lambda block: block[:, 1:], "claims 40 columns"),
        (np.ravel, "claims 40 columns"),
        (lambda block: block + 1j, "real numbers"),
        (out_of_range, "column index 1000000"),
    ],
)
def test_blocks_that_are_not_as_declared(X, chunks, change, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF(**SHORT).fit(da.from_array(X, chunks).map_blocks(change, meta=X[:0]))


def test_a_block_that_changes_between_passes(X):
    lengths = itertools.count(30)
    growing = da.from_array(X, -1).map_blocks(lambda block: block[: next(lengths)], meta=X[:0])
    with pytest.raises(ValueError, match="had 30 rows, and has 31"):
        SparseNMF(**SHORT).fit(growing)


def test_kullback_leibler_with_the_default_solver(X):
    ours, local = (
        SparseNMF(4, beta_loss=1, random_state=0).fit(data) for data in (FORMS["sparse"](X), X)
    )
    assert ours.reconstruction_err_ == pytest.approx(local.reconstruction_err_, rel=2e-3)


def test_a_custom_start(X):
    ours, local = (
        SparseNMF(**SHORT, init="custom").fit(data, W=X[:, :4], H=X[:4])
        for data in (FORMS["empty"](X), X)
    )
    assert_allclose(ours.components_, local.components_, atol=1e-9)
    with pytest.raises(ValueError, match="solver='mu' with init='custom' cannot run on a Dask"):
        ours.set_params(solver="mu").fit(FORMS["empty"](X), W=X[:, :4], H=X[:4])


def test_a_bad_value_in_a_late_block(X):
    model = SparseNMF(**SHORT).fit(X)
    H = model.components_
    X[57, 2] = -1
    with pytest.raises(ValueError, match="Negative .* row 57, column 2"):
        model.fit(da.from_array(X, (25, -1)))
    assert_array_equal(model.components_, H)


def test_graphs_do_not_grow(X):
    def largest(epochs):
        sizes = []

        def scheduler(graph, keys, **kwargs):
            sizes.append(len(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph))
            return dask.get(graph, keys)

        with dask.config.set(scheduler=scheduler):
            SparseNMF(4, max_iter=epochs, tol=0).fit_transform(FORMS["uneven"](X)).compute()
        return max(sizes)

    assert largest(30) == largest(3)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "processes": True, "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    with dask.config.set(scheduler=client), client.as_current():
        yield client


@pytest.mark.slow
def test_on_a_cluster(X, on_cluster):
    assert_same_as_in_memory(X, FORMS["sparse"](X), max_nonzero_H=20)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"gradient_estimator": "sgd"}, {"init": "random"}], ids=str)
def test_random_choices_on_a_cluster(X, on_cluster, relative_error, options):
    model = SparseNMF(4, max_iter=20, random_state=0, **options)
    W = model.fit_transform(FORMS["unknown" if "init" in options else "uneven"](X))
    local = SparseNMF(4)
    best = relative_error(X, local.fit_transform(X), local.components_)
    assert relative_error(X, W, model.components_) < 1.1 * best


@pytest.mark.slow
def test_weights_and_holes_on_a_cluster(X, on_cluster):
    V, counts = np.random.default_rng(0).integers(0, 5, X.shape), np.arange(len(X)) % 3
    model, local = (SparseNMF(4, random_state=0) for _ in range(2))
    model.fit(FORMS["uneven"](X), sample_weight=counts, entry_weight=da.from_array(V, 25))
    local.fit(X, sample_weight=counts, entry_weight=V)
    assert model.reconstruction_err_ == pytest.approx(local.reconstruction_err_, rel=0.01)


@pytest.mark.slow
def test_fits_within_tasks_that_take_every_thread(X, on_cluster):
    def fit(X):
        return SparseNMF(4, max_iter=2, tol=0, random_state=0).fit(X).components_

    futures = [
        on_cluster.submit(
            lambda X: fit(da.from_array(X, (30, -1))), X, workers=[worker], pure=False
        )
        for worker in on_cluster.nthreads()
    ]
    for future in futures:
        assert_allclose(future.result(timeout=120), fit(X), atol=1e-7)


def test_an_interrupt_ends_the_wait_for_a_slow_worker(X, on_cluster):
    def slow(block):
        Event("entered").set()
        Event("leave").wait(8)
        Event("ended").set()
        return block

    def press_ctrl_c():
        Event("entered", on_cluster).wait(60)
        time.sleep(0.2)  # By now the caller's thread is waiting.
        _thread.interrupt_main()

    threading.Thread(target=press_ctrl_c).start()
    with pytest.raises(KeyboardInterrupt):
        SparseNMF(**SHORT).fit(da.from_array(X).map_blocks(slow, meta=X[:0]))
    assert not Event("ended").is_set()
    Event("leave").set()


@pytest.mark.slow
def test_the_placement_of_blocks_changes_only_rounding(X, on_cluster):
    def fit(owners):
        futures = [
            on_cluster.scatter(block, workers=[owner], hash=False)
            for block, owner in zip(np.split(X, 4), owners, strict=True)
        ]
        chunked = da.concatenate([da.from_delayed(future, (15, 40), float) for future in futures])
        return SparseNMF(4, gradient_estimator="sgd", max_iter=2, random_state=0).fit(chunked)

    a, b = on_cluster.nthreads()
    assert_allclose(fit([a, a, b, b]).components_, fit([b, a, b, b]).components_, atol=1e-10)


@pytest.mark.slow
def test_the_scheduler_forgets_old_epochs(X, on_cluster):
    counts = []

    def count_tasks(k):
        counts.append(len(on_cluster.cluster.scheduler.tasks))
        return 0.0

    SparseNMF(4, inertia=Inertia(alpha1=count_tasks), max_iter=56, tol=0).fit(FORMS["uneven"](X))
    assert max(counts[30:]) < 1.3 * max(counts[:26])


@pytest.mark.slow
@pytest.mark.parametrize("chunk, estimator", [(20_000, "full"), (100_000, "sgd")])
def test_neither_x_nor_w_travels(on_cluster, chunk, estimator):
    def sent():
        totals = on_cluster.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        return sum(totals.values())

    X = da.random.default_rng(0).random((200_000, 12), chunks=(chunk, -1)).persist()
    wait(X)
    before = sent()
    SparseNMF(8, gradient_estimator=estimator, max_iter=5, tol=0, random_state=0).fit(X)
    assert sent() - before < 200_000 * 8 * 2  # Less than half of W in all five epochs.


@pytest.mark.slow
def test_a_lost_worker_costs_only_time(planted, on_cluster):
    X = planted(300, noise=0.1)[0]
    victims = list(on_cluster.run(os.getpid).values())[:1]

    def end_a_worker(k):
        if k == 5 and victims:
            os.kill(victims.pop(), 9)
        return 0.3

    def fit(data, alpha1):
        return SparseNMF(**SHORT, inertia=Inertia(alpha1=alpha1)).fit(data).components_

    assert_allclose(fit(da.from_array(X, (50, -1)), end_a_worker), fit(X, 0.3), atol=1e-7)
    assert not victims


@pytest.mark.slow
def test_steps_on_a_sketch_stay_on_the_cluster(X, on_cluster, monkeypatch):
    monkeypatch.setattr("sk_stibpalm._nmf.plan._pass_cost", lambda data, rank: 2)
    monkeypatch.setattr("sk_stibpalm._nmf.data.dask._MAX_LINEAGE", 4)
    ours, plain = (SparseNMF(**SHORT, gradient_estimator=name) for name in ("auto", "full"))
    assert ours.fit(FORMS["uneven"](X)).reconstruction_err_ < plain.fit(X).reconstruction_err_
