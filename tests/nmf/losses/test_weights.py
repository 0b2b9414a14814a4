"""Weights of rows and of entries, against repeated rows, plain NumPy and SciPy's solvers."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, nnls
from scipy.special import kl_div
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline

from sk_stibpalm import ConsensusNMF, SparseNMF, non_negative_factorization

RNG = np.random.default_rng(7)
V = np.exp(RNG.standard_normal((60, 40)))
COUNTS = RNG.integers(0, 4, 60)
START = {"W": RNG.random((60, 4)), "H": RNG.random((4, 40))}


def entrywise(x, y, beta):
    if beta == 1:
        return kl_div(x, y)
    if beta == 0:
        return x / y - np.log(x / y) - 1
    return (x**beta + (beta - 1) * y**beta - beta * x * y ** (beta - 1)) / (beta * (beta - 1))


def codes_of(X, H, V):
    return np.array([nnls((H * v**0.5).T, x * v**0.5)[0] for x, v in zip(X, V, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha_W": 0.01, "l1_ratio": 0.5},
        {"beta_loss": 1, "alpha_W": 0.01, "l1_ratio": 0.5},
        {"beta_loss": 1.5},
        {"beta_loss": 1, "missing_values": 0},
        {"beta_loss": 0, "missing_values": 0},
        {"missing_values": 0},
        {"outlier_threshold": 0.05},
        {"sum_to_one": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_weight_is_a_repeated_row(monkeypatch, X, form, options):
    monkeypatch.setattr("sk_stibpalm._nmf.plan._n_sweeps", lambda *_: (3, 3))
    X, model = X * (X > 0.1), SparseNMF(4, init="custom", max_iter=12, tol=0, **options)
    many, W = form(X.repeat(COUNTS, 0)), START["W"].repeat(COUNTS, 0)
    repeated = sklearn.clone(model).fit(many, W=W, H=START["H"])
    model.fit(form(X), **START, sample_weight=COUNTS)
    assert_allclose(model.history_["objective"], repeated.history_["objective"], rtol=1e-7)
    assert_allclose(model.components_, repeated.components_, atol=1e-6)
    assert model.reconstruction_err_ == pytest.approx(repeated.reconstruction_err_, rel=1e-5)
    assert_allclose(model.component_shares_, repeated.component_shares_, rtol=1e-4)
    assert model.score(form(X), sample_weight=COUNTS) == pytest.approx(repeated.score(many))
    model.partial_fit(form(X), sample_weight=COUNTS)
    assert_allclose(model.components_, repeated.partial_fit(many).components_, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"gradient_estimator": "sgd"}, {"solver": "spring"}], ids=str
)
def test_dropped_rows_teach_nothing_on_large_data_either(planted, relative_error, options):
    X, counts = planted(1500, 1400, rank=5, noise=0.02)[0], np.arange(1500) % 3
    X[counts == 0] = 9 * np.random.default_rng(0).random(1400)
    model = SparseNMF(5, random_state=0, max_iter=30, **options)
    W, kept = model.fit_transform(X, sample_weight=counts), counts > 0
    assert relative_error(X[kept], W[kept], model.components_) < (
        0.1 if "solver" in options else 0.035
    )
    loss = counts @ np.square(X - W @ model.components_).sum(axis=1) / 2
    assert model.reconstruction_err_**2 / 2 == pytest.approx(loss)
    assert options or model.history_["objective"][-1] == pytest.approx(loss, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2, 1, 0, 0.5])
@pytest.mark.parametrize("weights", [V, V[0], V[:, :1], 3.0], ids=["all", "columns", "rows", "one"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_fit_is_stationary_for_the_weighted_loss(X, form, weights, beta):
    X = X * (X > 0.1) if beta >= 1 else X + 0.1
    model = SparseNMF(4, beta_loss=beta, tol=1e-10, max_iter=3000, random_state=0)
    W, H = model.fit_transform(form(X), entry_weight=weights), model.components_
    Y = np.maximum(W @ H, 1e-30)
    loss = (weights * entrywise(X, Y, beta)).sum()
    assert model.reconstruction_err_**2 / 2 == pytest.approx(loss, rel=1e-6)
    assert model.history_["objective"][-1] == pytest.approx(loss, rel=1e-5)
    derivative = weights * (Y - X) * Y ** (beta - 2)
    assert max(abs(H * (W.T @ derivative)).max(), abs(W * (derivative @ H.T)).max()) < 1e-3 * loss


@pytest.mark.parametrize(
    "spread", [V, 10 ** RNG.uniform(-6, 6, (60, 1)), 10 ** RNG.uniform(-6, 6, 40)]
)
def test_a_row_that_is_complete_gets_its_exact_codes(X, spread):
    model, weights = SparseNMF(4, random_state=0).fit(X), V * spread
    weights[0, 3] = 0
    W = model.transform(X, entry_weight=weights)
    assert_allclose(W[1:], codes_of(X, model.components_, weights)[1:], atol=1e-6)


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("missing", [np.nan, 0])
def test_the_weight_zero_is_a_missing_value(X, beta, missing):
    seen = V > 0.5
    seen[7], seen[:, 2] = False, False
    model = SparseNMF(4, beta_loss=beta, init="custom", max_iter=15, missing_values=missing)
    W = model.fit_transform(np.where(seen, X, missing), **START)
    H, junk = model.components_, np.where(seen, X, np.where(V > 0.2, -5, np.inf))
    unknown = np.where(seen, X, np.nan), np.where(seen, 1, np.nan)
    for values, weights in (junk, seen), unknown, (sp.csr_array(X), sp.csr_array(seen)):
        assert_allclose(model.fit_transform(values, **START, entry_weight=weights), W, atol=1e-6)
        assert_allclose(model.components_, H, atol=1e-6)
    assert not W[7].any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(400, 1), (1, 100), (400, 100)])
def test_twelve_decades_are_ordinary(planted, relative_error, shape, dtype):
    """Each unit of measurement has its own scale, and the weights say so."""
    _, W, H = planted(400, 100)
    units = 10 ** np.random.default_rng(1).uniform(-3, 3, shape)
    scale, sigma = (1.0, 1e-2 * units) if min(shape) > 1 else (units, 1e-2 * units)
    X = W @ H * scale + sigma * np.random.default_rng(2).standard_normal((400, 100))
    model = SparseNMF(4, nonnegative="factors", random_state=0, max_iter=500)
    fitted = model.fit_transform(X.astype(dtype), entry_weight=sigma**-2) @ model.components_
    assert np.linalg.norm(fitted / scale - W @ H) < 0.01 * np.linalg.norm(W @ H)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_the_scale_of_the_weights_is_that_of_the_loss(X, unit):
    plain, scaled = (
        SparseNMF(4, alpha_W=0.01 * c, random_state=0).fit(X, entry_weight=V * c) for c in (1, unit)
    )
    assert_allclose(scaled.components_, plain.components_, atol=1e-7)
    assert scaled.reconstruction_err_ == pytest.approx(plain.reconstruction_err_ * unit**0.5)


def test_the_score_is_weighted(X, predict_hidden_folds):
    model = SparseNMF(4, random_state=0).fit(X)
    missed = COUNTS @ (V * (predict_hidden_folds(model, X, entry_weight=V) - X) ** 2).sum(axis=1)
    expected = 1 - missed / (COUNTS @ (V * X * X).sum(axis=1))
    assert model.score(X, sample_weight=COUNTS, entry_weight=V) == pytest.approx(expected)


@pytest.mark.parametrize("beta", [2, 1])
def test_a_stream_ignores_what_weighs_nothing(planted, relative_error, beta):
    X = planted(1200, 40, noise=0.01)[0]
    junk = np.random.default_rng(0).random(X.shape) < 0.1
    model = SparseNMF(4, beta_loss=beta, random_state=0)
    for at in np.array_split(np.arange(1200), 30):
        model.partial_fit(X[at] + 20 * junk[at], entry_weight=np.where(junk[at], 1e-6, 1))
    assert relative_error(X, model.transform(X), model.components_) < 0.06


def test_a_stream_weighs_its_batches_against_each_other(X):
    first, second = (SparseNMF(4, random_state=0).partial_fit(X[:30]) for _ in range(2))
    first.partial_fit(X[30:], entry_weight=4)
    assert_allclose(first.components_, second.partial_fit(2 * X[30:]).components_, atol=1e-9)
    assert first.reconstruction_err_ == pytest.approx(second.reconstruction_err_)


def test_weights_of_zero_and_one_fit_as_missing_values_do(X):
    model = SparseNMF(4, random_state=0)
    W = model.fit_transform(np.where(V > 0.5, X, np.nan))
    assert_allclose(model.fit_transform(X, entry_weight=V > 0.5), W, atol=1e-9)
    assert_array_equal(model.fit_transform(X, entry_weight=1 + 0 * V), model.fit_transform(X))


def spiked(planted):
    X, W, H = planted(200, 40, noise=0.02)
    return X + 10 * (np.random.default_rng(3).random(X.shape) < 0.02), W @ H


@pytest.mark.parametrize(
    "form, options",
    [
        (np.asarray, {}),
        (sp.csr_array, {}),
        (sp.csr_array, {"missing_values": 0}),
        (np.float32, {"max_nonzero_H": 35, "max_nonzero_W": 4, "n_init": 2}),
    ],
)
def test_hubers_loss_passes_over_spikes(planted, form, options):
    X, truth = spiked(planted)
    model = SparseNMF(4, outlier_threshold=2, random_state=0, **options)
    fitted = model.fit_transform(form(X), entry_weight=0.02**-2) @ model.components_
    assert np.linalg.norm(fitted - truth) < 0.05 * np.linalg.norm(truth)
    size = abs(X - fitted) / 0.02
    loss = np.where(size < 2, size**2 / 2, 2 * (size - 1)).sum()
    assert model.reconstruction_err_**2 / 2 == pytest.approx(loss, rel=1e-4)
    assert model.history_["objective"][-1] == pytest.approx(loss, rel=1e-3)


def test_hubers_codes_are_minima_of_each_row_alone(planted):
    X = spiked(planted)[0][:60]
    model = SparseNMF(4, outlier_threshold=0.1, alpha_W=0.003, random_state=0).fit(X)
    W, H = model.transform(X, entry_weight=V), model.components_
    assert_allclose(model.transform(X[:5], entry_weight=V[:5]), W[:5], atol=1e-10)
    for x, v, w in zip(X[:20], V, W, strict=False):

        def objective(w, x=x, v=v):
            size = abs(x - w @ H) * v**0.5
            return np.where(size < 0.1, size**2 / 2, 0.1 * (size - 0.05)).sum() + 0.06 * w @ w

        assert objective(w) < (1 + 1e-5) * minimize(objective, w, bounds=[(0, None)] * 4).fun


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["h5py", "dask", "dask and array"])
def test_weights_on_disk_and_in_dask(X, tmp_path, kind):
    model = SparseNMF(4, init="custom", max_iter=8, tol=0)
    W = model.fit_transform(X, **START, sample_weight=COUNTS, entry_weight=V)
    H, score = model.components_, model.score(X, entry_weight=V)
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file["X"], file["V"] = X, V
        values, weights = file["X"], file["V"]
        if kind != "h5py":
            da = pytest.importorskip("dask.array")
            values = da.from_array(X, (25, 40))
            weights = da.from_array(V, 17) if kind == "dask" else V
        found = model.fit_transform(values, **START, sample_weight=COUNTS, entry_weight=weights)
        assert_allclose(np.asarray(found), W, atol=1e-7)
        assert_allclose(model.components_, H, atol=1e-7)
        assert model.score(values, entry_weight=weights) == pytest.approx(score)
        for options in (
            {"init": None, "outlier_threshold": 1},
            {"sum_to_one": True, "missing_values": X[0, 0]},
        ):
            model.set_params(**options).fit(values, entry_weight=weights)
            assert model.history_["objective"][-1] < model.history_["objective"][0]


def test_entry_weights_are_routed(X):
    folds, model = KFold(2), SparseNMF(4, random_state=0)
    expected = [
        model.fit(X[train], entry_weight=V[train]).score(X[test], entry_weight=V[test])
        for train, test in folds.split(X)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        # Before 1.8, scikit-learn routes nothing to the score of a pipeline.
        old = sklearn.__version__.startswith(("1.6.", "1.7."))
        for each in [model] if old else [model, make_pipeline(model)]:
            found = cross_validate(each, X, cv=folds, params={"entry_weight": V})["test_score"]
            assert_allclose(found, expected)
        search = GridSearchCV(model, {"n_components": [1, 4]}, cv=folds).fit(X, entry_weight=V)
        assert search.best_score_ == pytest.approx(np.mean(expected))
        # A sample_weight for a later step passes by, unless it is asked for.
        ridge = Ridge().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(model, ridge).fit(X, X[:, 0], sample_weight=COUNTS, entry_weight=V)
        H = pipeline[0].components_
        assert_array_equal(H, sklearn.clone(model).fit(X, entry_weight=V).components_)
        assert_allclose(pipeline.predict(X, entry_weight=V), ridge.predict(codes_of(X, H, V)))
        model.set_fit_request(sample_weight=True)
        pipeline.fit(X, X[:, 0], sample_weight=COUNTS)
        assert_array_equal(
            model.components_, sklearn.clone(model).fit(X, sample_weight=COUNTS).components_
        )


def test_the_function_and_the_consensus_take_weights(X):
    model, weights = SparseNMF(4, random_state=0), {"sample_weight": COUNTS, "entry_weight": V}
    W, H, _ = non_negative_factorization(X, n_components=4, random_state=0, **weights)
    assert_array_equal(W, model.fit_transform(X, **weights))
    known = non_negative_factorization(X, H=H, update_H=False, entry_weight=V)[0]
    assert_allclose(known, codes_of(X, H, V), atol=1e-8)
    consensus = ConsensusNMF(model, n_runs=4).fit(X, **weights)
    assert consensus.reconstruction_err_ == pytest.approx(model.reconstruction_err_, rel=0.02)
    assert_allclose(
        consensus.transform(X, entry_weight=V), codes_of(X, consensus.components_, V), atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_weighted_fit_allocates_under_twice_the_data(dtype):
    from threadpoolctl import threadpool_limits

    X, weights = np.random.default_rng(0).random((2, 12_000, 200)).astype(dtype)
    X[::9, 5], model = np.nan, SparseNMF(4, max_iter=2)
    with threadpool_limits(2):
        model.fit(X, entry_weight=weights)  # Compiling allocates too.
        tracemalloc.start()
        model.fit(X, entry_weight=weights)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2 * X.nbytes


def changed(array, at, value):
    array = np.array(array, float)
    array[at] = value
    return array


@pytest.mark.parametrize(
    "weights, message",
    [
        ({"entry_weight": changed(V, (5, 6), -1)}, "entry_weight is -1.0 at row 5, column 6"),
        ({"entry_weight": changed(V, (5, 6), np.inf)}, "entry_weight is inf at row 5"),
        ({"entry_weight": changed(V, (5, 6), np.nan)}, "may be NaN only where X is"),
        ({"entry_weight": -V[0]}, "entry_weight holds -"),
        ({"entry_weight": sp.csr_array(-V)}, "entry_weight holds -"),
        ({"entry_weight": V[:, 0]}, r"does not broadcast .* \(60, 1\)"),
        ({"entry_weight": V[None]}, "does not broadcast"),
        ({"entry_weight": 0 * V}, "no observed entry"),
        ({"entry_weight": "heavy"}, "entry_weight must be an array of real numbers"),
        ({"entry_weight": pd.DataFrame(V).iloc[::-1]}, "rows of entry_weight .* another order"),
        ({"entry_weight": pd.DataFrame(V).add_prefix("b")}, r"columns of entry_weight lack \['a0'"),
        ({"sample_weight": pd.Series(COUNTS).iloc[::-1]}, "rows of sample_weight .* another order"),
        ({"sample_weight": V}, "one number for each of the 60 rows"),
        ({"sample_weight": changed(COUNTS, 3, np.nan)}, "sample_weight holds nan"),
        ({"sample_weight": 0 * COUNTS}, "Every sample_weight is zero"),
    ],
)
def test_bad_weights_are_refused_and_the_model_stays(X, weights, message):
    frame = pd.DataFrame(X).add_prefix("a")
    model = SparseNMF(2, max_iter=2).fit(frame, entry_weight=pd.DataFrame(V).add_prefix("a"))
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.fit(frame, **weights)
    assert pickle.dumps(model) == before


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_model_that_was_fitted_with_entry_weights_warns_when_scored_without(X):
    model = SparseNMF(4, max_iter=5, tol=0, random_state=0)
    model.fit(X, entry_weight=V).score(X, entry_weight=V)
    with pytest.warns(UserWarning, match="enable_metadata_routing") as caught:
        GridSearchCV(model, {"n_components": [2]}, cv=2).fit(X, entry_weight=V)
    assert {warning.filename for warning in caught} == {__file__}
    model.set_params(outlier_threshold=1.0).fit(X).score(X)
