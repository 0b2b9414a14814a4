"""What scikit-learn's NMF does not have."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.decomposition import MiniBatchNMF
from sklearn.model_selection import GridSearchCV

from sk_stibpalm import SparseNMF

WAYS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_iter": 1},
        {"solver": "cd"},
        {"solver": "mu"},
        {"solver": "tipalm", "bregman": "quartic"},
        {"solver": "sipalm"},
        {"gradient_estimator": "saga"},
        {"beta_loss": 1},
        {"beta_loss": 0.5, "alpha_W": 1e-3, "l1_ratio": 0.5},
        {"missing_values": 0, "alpha_W": 1e-3},
    ],
    ids=str,
)


def hide(X, share=0.3):
    hidden = np.random.default_rng(5).random(X.shape) < share
    return np.where(hidden, np.nan, X), hidden


@pytest.mark.slow
@WAYS
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_limits_and_fixed_rows_hold_together(X, form, options, relative_error):
    X, fixed = form(X * (X > 0.05)), X[:1].copy()
    limits = {"max_nonzero_H": 0.5, "max_nonzero_W": 3, "fixed_components": fixed}
    model = SparseNMF(6, **limits, **options, random_state=0)
    W, H = model.fit_transform(X), model.components_
    assert_array_equal(H[:1], fixed)
    assert np.count_nonzero(H[1:], axis=1).max() <= 20
    assert np.count_nonzero(W, axis=1).max() <= 3
    assert_array_equal(model.transform(X), W)
    assert relative_error(X, W, H) < (0.7 if "max_iter" in options else 0.35)


@pytest.mark.parametrize("limit, count", [(1, 1), (7, 7), (0.29, 29), (0.001, 1), (1.0, 100)])
def test_counts_and_fractions(limit, count):
    H = SparseNMF(1, max_nonzero_H=limit).fit(np.ones((5, 100))).components_
    assert np.count_nonzero(H) == count
    assert np.ptp(H[H > 0]) < 1e-12


def test_planted_supports_are_found(planted):
    rng = np.random.default_rng(0)
    H = np.kron(np.eye(5), np.ones(8)) * rng.uniform(1, 2, 40)
    X = np.abs(planted(200, rank=5)[1] @ H + 0.05 * rng.standard_normal((200, 40)))
    found = SparseNMF(5, max_nonzero_H=8, random_state=0).fit(X).components_
    assert {tuple(row > 0) for row in found} == {tuple(row > 0) for row in H}


def test_one_component_a_sample_is_clustering():
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=100)
    X = rng.random((4, 20))[labels] * rng.uniform(1, 2, (100, 1)) + 0.02 * rng.random((100, 20))
    W = SparseNMF(4, max_nonzero_W=1, random_state=0).fit_transform(X)
    assert len(set(zip(labels, W.argmax(axis=1), strict=True))) == len(set(W.argmax(axis=1))) == 4


@pytest.mark.parametrize("scale", [1, 1e6])
def test_the_unknown_component_is_learned_beside_the_known(planted, scale):
    X, _, H = planted(200, density=0.4)
    model = SparseNMF(4, fixed_components=scale * H[:3], tol=1e-8, random_state=0).fit(X)
    learned = model.components_[3]
    assert learned @ H[3] / np.linalg.norm(learned) / np.linalg.norm(H[3]) > 0.999
    assert_array_equal(SparseNMF(4, fixed_components=H).fit(X).components_, H)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2, 1, 1.5])
@pytest.mark.parametrize("how", ["nan", "sparse nan", "marker", "unstored", "masked"])
def test_hidden_entries_are_filled_in_to_the_noise(planted, how, beta):
    _, W, H = planted(150, 80, rank=4)
    X = W @ H + 0.5 + 0.05 * np.random.default_rng(1).standard_normal((150, 80))
    incomplete, hidden = hide(X)
    seen, marker = {
        "nan": (incomplete, np.nan),
        "sparse nan": (sp.csr_array(incomplete), np.nan),
        "marker": (np.where(hidden, -1, X), -1),
        "unstored": (sp.csr_array(X * ~hidden), 0),
        "masked": (np.ma.array(X, mask=hidden), np.nan),
    }[how]
    model = SparseNMF(5, beta_loss=beta, missing_values=marker, random_state=0)
    residual = model.inverse_transform(model.fit_transform(seen)) - X
    assert np.sqrt(np.mean(residual[hidden] ** 2)) < 1.3 * 0.05
    if beta == 2:
        assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(residual[~hidden]))


def test_transform_uses_the_observed_entries_only(planted):
    X = planted()[0]  # Without noise, the prior has nothing to add.
    model = SparseNMF(4, tol=1e-14, max_iter=3000, random_state=0).fit(X)
    incomplete, hidden = hide(X)
    incomplete[0], H = np.nan, model.components_
    W = model.transform(incomplete)
    assert not W[0].any()
    expected = [nnls(H.T[~gone], x[~gone])[0] for x, gone in zip(X, hidden, strict=True)]
    assert_allclose(W[1:], expected[1:], atol=1e-8)


def test_nothing_is_predicted_for_a_column_never_observed(X):
    X[:, 3] = np.nan
    assert not SparseNMF(4, random_state=0).fit(X).components_[:, 3].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"beta_loss": 1}, {"missing_values": 0}, {"beta_loss": 0, "missing_values": 0}]
)
def test_sparse_input_is_never_densified(options):
    rng = np.random.default_rng(0)
    X = sp.csr_array((1 + rng.random(5000), rng.integers(30_000, size=(2, 5000))), (30_000,) * 2)
    model = SparseNMF(2, max_iter=2, **options)
    model.fit(X[:100]).score(X[:100])  # Compiling allocates too.
    tracemalloc.start()
    model.fit(X).score(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # Dense, even as booleans, it would take 900 MB.


def test_score_is_the_share_predicted_across_folds(X, predict_hidden_folds):
    model = SparseNMF(4, random_state=0).fit(X)
    missed = ((predict_hidden_folds(model, X) - X) ** 2).sum()
    assert model.score(X) == pytest.approx(1 - missed / (X**2).sum())
    assert model.score(sp.csr_array(X)) == pytest.approx(model.score(X))


@pytest.mark.slow
@pytest.mark.parametrize("rank, share", [(3, 0), (6, 0), (4, 0.2)])
def test_grid_search_finds_the_planted_rank(planted, rank, share):
    _, W, H = planted(180, 50, rank)
    X = (W @ H + 0.05 * np.random.default_rng(1).standard_normal((180, 50))).clip(0)
    search = GridSearchCV(SparseNMF(random_state=0), {"n_components": range(2, 10)}, cv=3)
    assert search.fit(hide(X, share)[0]).best_params_ == {"n_components": rank}


def stream(model, X, size):
    for at in range(0, X.shape[0], size):
        model.partial_fit(X[at : at + size])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 7, 200])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_one_pass_of_partial_fit_nears_the_full_fit(planted, relative_error, form, size):
    X = planted(800, noise=0.1)[0]
    models = (
        stream(SparseNMF(4, random_state=0), form(X), size),
        SparseNMF(4, random_state=0).fit(X),
        stream(MiniBatchNMF(4, random_state=0), X, 200),
    )
    ours, full, theirs = (relative_error(X, m.transform(X), m.components_) for m in models)
    assert ours < min(1.1 * full, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [1, 2])
def test_partial_fit_with_everything_in_constant_memory(planted, relative_error, beta):
    X, _, H = planted(900, noise=0.02, density=0.5)
    X[600:] = hide(X[600:], 0.1)[0]
    options = {"max_nonzero_H": 25, "fixed_components": H[:1], "alpha_W": 1e-5}
    model = stream(SparseNMF(4, beta_loss=beta, **options, random_state=0), X, 30)
    assert_array_equal(model.components_[:1], H[:1])
    assert np.count_nonzero(model.components_[1:], axis=1).max() <= 25
    assert relative_error(X[:300], model.transform(X[:300]), model.components_) < 0.15
    size = len(pickle.dumps(model))
    assert len(pickle.dumps(stream(model, X, 30))) == size


def test_partial_fit_goes_on_from_fit_from_a_pickle_and_from_zeros(X, relative_error):
    model = SparseNMF(4, random_state=0).fit(X)
    error = model.reconstruction_err_
    copy = pickle.loads(pickle.dumps(model.partial_fit(X[:1])))
    assert np.linalg.norm(X - model.transform(X) @ model.components_) < 1.02 * error
    assert_array_equal(copy.partial_fit(X).components_, model.partial_fit(X).components_)
    late = stream(SparseNMF(4, random_state=0).partial_fit(0 * X[:5]), np.tile(X, (9, 1)), 20)
    assert np.linalg.norm(X - late.transform(X) @ late.components_) < 1.2 * error
