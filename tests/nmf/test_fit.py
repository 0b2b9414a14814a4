"""What a fit computes, against scikit-learn, SciPy and plain NumPy."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from sk_stibpalm import Inertia, SparseNMF, non_negative_factorization

SOLVERS = ["stibpalm", "palm", "ipalm", "tipalm", "spring", "sipalm", "cd", "mu"]
ESTIMATORS = ["auto", "full", "sgd", "saga", "sarah", "svrg"]
BETAS = [0, 0.5, 1, 1.5, 2, 3]


def divergence(X, Y, beta):
    if beta == 0:
        return (X / Y - np.log(X / Y) - 1).sum()
    if beta == 1:
        return (X[X > 0] * np.log(X[X > 0] / Y[X > 0])).sum() - X.sum() + Y.sum()
    return (X**beta + (beta - 1) * Y**beta - beta * X * Y ** (beta - 1)).sum() / (beta * (beta - 1))


def custom_start(X, rank=4):
    rng = np.random.default_rng(1)
    return {"W": rng.random((X.shape[0], rank)), "H": rng.random((rank, X.shape[1]))}


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_combination_of_parts_descends(X, solver, form):
    for estimator, bregman in product(ESTIMATORS, ["auto", "euclidean", "quartic", "gram"]):
        parts = {"solver": solver, "gradient_estimator": estimator, "bregman": bregman}
        model = SparseNMF(4, **parts, max_iter=6, random_state=0).fit(form(X))
        objective = model.history_["objective"]
        assert objective[-1] < 0.7 * objective[0], parts
        assert np.isfinite(model.components_).all() and model.components_.min() >= 0, parts


@pytest.mark.slow
@pytest.mark.parametrize("bregman", ["gram", "euclidean", "quartic"])
@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
def test_the_guard_tames_too_much_inertia(X, estimator, bregman):
    parts = {"gradient_estimator": estimator, "bregman": bregman}
    model = SparseNMF(4, inertia=(1, 1), **parts, max_iter=60, random_state=0).fit(X)
    best = NMF(4, random_state=0).fit(X).reconstruction_err_
    assert model.reconstruction_err_ < (1.05 if bregman == "gram" else 2) * best


def test_divergence_without_the_guard_warns_and_stays_finite(X):
    inertia = Inertia(alpha1=9, beta1=9, guard=False)
    model = SparseNMF(4, solver="palm", inertia=inertia, max_iter=3000, tol=0)
    with pytest.warns(ConvergenceWarning, match="overflowed"):
        W = model.fit_transform(X)
    assert np.isfinite(W).all() and np.isfinite(model.components_).all()


@pytest.mark.parametrize("solver, beta", [("cd", 2), *(("mu", beta) for beta in BETAS)])
def test_classic_solvers_follow_scikit_learn(X, solver, beta):
    options = {"solver": solver, "beta_loss": beta, "init": "custom", "max_iter": 8, "tol": 0}
    options |= {"alpha_W": 0.002, "alpha_H": 0.001, "l1_ratio": 0.3}
    ours, theirs = (kind(4, **options).fit(X, **custom_start(X)) for kind in (SparseNMF, NMF))
    assert_allclose(ours.components_, theirs.components_, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("beta", BETAS)
def test_every_loss_is_reported_right_and_beats_scikit_learn(X, beta, form):
    X = X + 0.01 if beta <= 0 else X * (X > 0.1)
    model = SparseNMF(4, beta_loss=beta, random_state=0)
    loss = divergence(X, model.fit_transform(form(X)) @ model.components_ + 1e-300, beta)
    assert model.reconstruction_err_ == pytest.approx(np.sqrt(2 * loss), rel=1e-4)
    theirs = NMF(4, beta_loss=beta, solver="mu", random_state=0)
    assert loss < 1.03 * divergence(X, theirs.fit_transform(X) @ theirs.components_ + 1e-300, beta)


@pytest.mark.parametrize("estimator", ESTIMATORS[2:])
def test_minibatches_under_kullback_leibler(X, estimator):
    full, noisy = (
        SparseNMF(4, beta_loss=1, gradient_estimator=name, random_state=0).fit(X)
        for name in ("full", estimator)
    )
    assert noisy.reconstruction_err_ < 1.1 * full.reconstruction_err_


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_penalised_objective_is_scikit_learns(X, l1_ratio):
    def objective(model):
        W, H = model.fit_transform(X), model.components_
        terms = [l1_ratio * A.sum() + (1 - l1_ratio) * (A**2).sum() / 2 for A in (W, H)]
        return ((X - W @ H) ** 2).sum() / 2 + 40 * 0.003 * terms[0] + 60 * 0.001 * terms[1]

    options = {"alpha_W": 0.003, "alpha_H": 0.001, "l1_ratio": l1_ratio, "random_state": 0}
    ours = SparseNMF(4, **options, tol=1e-8, max_iter=2000)
    theirs = objective(NMF(4, **options, tol=1e-8, max_iter=2000))
    assert objective(ours) == pytest.approx(theirs, rel=1e-4)
    assert ours.history_["objective"][-1] == pytest.approx(theirs, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_digits_fit_as_well_as_with_scikit_learn(dtype, form, relative_error):
    X = form(load_digits().data.astype(dtype))
    model = SparseNMF(12, random_state=0)
    W = model.fit_transform(X)
    assert W.dtype == model.components_.dtype == dtype
    # The two solves begin at different codes, so their rounding differs.
    assert_allclose(W, model.transform(X), rtol=0, atol=50 * np.finfo(dtype).eps * W.max())
    theirs = NMF(12, random_state=0)
    reference = relative_error(X, theirs.fit_transform(X), theirs.components_)
    assert relative_error(X, W, model.components_) < 1.01 * reference


@pytest.mark.slow
def test_tall_data_starts_with_minibatches_and_ends_as_well(planted):
    X = planted(n=90_000, m=100, rank=6, noise=0.1)[0].astype(np.float32)
    auto, full, sgd = (
        SparseNMF(6, gradient_estimator=name, random_state=0).fit(X)
        for name in ("auto", "full", "sgd")
    )
    assert_array_equal(auto.history_["objective"][:3], sgd.history_["objective"][:3])
    assert auto.reconstruction_err_ < 1.001 * full.reconstruction_err_


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("normalize", [None, "l2"])
@pytest.mark.parametrize("n_shards", [1, 3])
def test_codes_refined_from_the_fit_are_exact(planted, use_shards, form, normalize, n_shards):
    use_shards(n_shards)
    X = 1e3 * planted(700, 100, noise=0.05)[0]  # Enough entries for the plan to refine the codes.
    model = SparseNMF(5, normalize=normalize, max_iter=20, tol=0, random_state=0)
    W = model.fit_transform(form(X))
    assert_allclose(W, [nnls(model.components_.T, x)[0] for x in X], atol=1e-5 * W.max())


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_refined_codes_fit_each_row_as_well_as_those_of_transform(planted, form):
    X = 1.0 + np.random.default_rng(0).poisson(20 * planted(700, 100)[0])
    model = SparseNMF(4, beta_loss=1, random_state=0)
    refined, solved = model.fit_transform(form(X)), model.transform(form(X))
    losses = [
        [divergence(x, w @ model.components_, 1) for x, w in zip(X, W, strict=True)]
        for W in (refined, solved)
    ]
    assert_allclose(*losses, rtol=10 * model.tol)


def test_transform_is_exact_and_row_by_row(X):
    model = SparseNMF(6, random_state=0).fit(X)
    W = model.transform(X)
    assert_allclose(W, [nnls(model.components_.T, x)[0] for x in X], atol=1e-9)
    assert_allclose(W[7:8], model.transform(X[7:8]), atol=1e-12)
    assert_allclose(model.inverse_transform(W), W @ model.components_)


@pytest.mark.parametrize("options", [{"beta_loss": 1}, {"beta_loss": 0.5, "max_nonzero_W": 2}])
def test_other_transforms_are_row_by_row(X, options):
    model = SparseNMF(4, **options, random_state=0)
    W = model.fit_transform(X)
    assert_allclose(np.vstack([model.transform(x[None]) for x in X[:9]]), W[:9], atol=1e-7)


@pytest.mark.parametrize("n, m, tol", [(60, 40, 1e-12), (400, 150, 1e-12), (400, 150, 0)])
def test_exact_matrices_are_recovered(planted, relative_error, n, m, tol):
    X = planted(n, m, rank=5, density=0.3)[0]
    model = SparseNMF(5, tol=tol, max_iter=500, random_state=0)
    assert relative_error(X, model.fit_transform(X), model.components_) < 1e-9


def test_float64_input_is_not_limited_by_float32(planted, relative_error):
    X = planted(400, 150, rank=5, density=0.3)[0]
    model = SparseNMF(5, random_state=0)
    error = relative_error(X, model.fit_transform(X), model.components_)
    assert error < 1e-5
    assert model.reconstruction_err_ == pytest.approx(error * np.linalg.norm(X), rel=1e-3)


def test_history_and_stopping(X, capsys):
    with pytest.warns(ConvergenceWarning, match="Maximum number of iterations 3"):
        model = SparseNMF(4, max_iter=3, verbose=1).fit(X)
    assert model.n_iter_ == 3
    assert {name: len(a) for name, a in model.history_.items()} == dict.fromkeys(
        ["objective", "passes", "seconds"], 4
    )
    assert capsys.readouterr().out.count("objective") == 4
    loose, tight = (SparseNMF(4, tol=tol, random_state=0).fit(X).n_iter_ for tol in (1e-2, 1e-7))
    assert loose < tight < SparseNMF(4, tol=0).fit(X).n_iter_ == 200


def test_warm_start_goes_on_where_the_last_fit_ended(X):
    model = SparseNMF(4, max_iter=3, warm_start=True, random_state=0).fit(X)
    error = model.reconstruction_err_
    assert model.fit(X).history_["objective"][0] == pytest.approx(error**2 / 2)
    assert model.reconstruction_err_ < error
    with pytest.raises(ValueError, match="warm_start=False"):
        model.set_params(n_components=5).fit(X)


def test_several_starts_keep_the_best():
    X = np.random.default_rng(0).random((40, 30)) ** 4
    errors = [
        SparseNMF(8, init="random", n_init=n, random_state=0).fit(X).reconstruction_err_
        for n in (1, 3, 8)
    ]
    assert errors[0] >= errors[1] >= errors[2] and errors[2] < errors[0]


@pytest.mark.parametrize("solver", ["stibpalm", "cd", "mu"])
def test_a_custom_start_is_not_overwritten(X, solver):
    start = custom_start(X)
    model = SparseNMF(init="custom", solver=solver).fit(X, **start)
    for given, original in zip(start.values(), custom_start(X).values(), strict=True):
        assert_array_equal(given, original)
    assert model.transform(X).shape == (60, 4)


@pytest.mark.parametrize("beta", [1, 2])
def test_multiplicative_updates_keep_zeros(X, beta):
    start = {name: A * (A > 0.3) for name, A in custom_start(X).items()}
    model = SparseNMF(init="custom", solver="mu", beta_loss=beta)
    assert not model.fit_transform(X, **start)[start["W"] == 0].any()
    assert not model.components_[start["H"] == 0].any()


def test_shuffle_changes_the_order_reproducibly(X):
    plain, first, second = (
        SparseNMF(4, solver="cd", shuffle=shuffle, max_iter=3, random_state=0).fit(X).components_
        for shuffle in (False, True, True)
    )
    assert_array_equal(first, second)
    assert not np.allclose(first, plain)


def test_the_function_is_the_estimator(X):
    options = {"n_components": 4, "max_nonzero_H": 9, "random_state": 0}
    model = SparseNMF(**options)
    W, H, n_iter = non_negative_factorization(X, **options)
    assert_array_equal(W, model.fit_transform(X))
    assert n_iter == model.n_iter_
    again, same, _ = non_negative_factorization(X, H=H, update_H=False)
    assert_array_equal(again, W)
    assert_array_equal(same, H)
