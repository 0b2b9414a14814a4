"""Whoever changes the import must not lose by it."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import kl_div
from sklearn.datasets import load_breast_cancer, load_digits, load_iris
from sklearn.decomposition import NMF, MiniBatchNMF
from sklearn.preprocessing import normalize

from sk_stibpalm import SparseNMF


def loss(X, Y, beta):
    Y = np.maximum(Y, 1e-12 * X.max())
    if beta == 1:
        return kl_div(X, Y).sum()
    if beta == 0:
        return (X / Y - np.log(X / Y) - 1).sum()
    return (X**beta + (beta - 1) * Y**beta - beta * X * Y ** (beta - 1)).sum() / (beta * (beta - 1))


def fitted_loss(model, X, beta):
    return loss(X, model.fit_transform(X) @ model.components_, beta)


def problem(seed):
    rng = np.random.default_rng(seed)
    n, d, rank = rng.integers(15, 70), rng.integers(8, 50), rng.integers(2, 6)
    X = rng.exponential(size=(n, rank)) ** 2 @ rng.exponential(size=(rank, d))
    X *= rng.uniform(0.8, 1.2, X.shape)
    X = [
        X,
        X * 10 ** rng.uniform(-2, 2, d),
        X * 10 ** rng.uniform(-2, 2, (n, 1)),
        rng.poisson(X / 20) * 1.0,
        X * (rng.integers(rank, size=(n, 1)) == rng.integers(rank, size=d)),
        X + 300,
    ][seed % 6]
    beta = [2, 1, 0, 0.5, 1.5][seed % 5]
    init = [None, "random", "nndsvda", None][seed % 4]
    options = {"n_components": rank + seed % 3, "beta_loss": beta, "init": init}
    return X + (beta == 0) * X.mean() / 500, options | {"random_state": seed}


@pytest.mark.slow
def test_a_sweep_of_small_problems():
    ratios = []
    for seed in range(90):
        X, options = problem(seed)
        beta = options["beta_loss"]
        slack = 1e-4 * loss(X, np.full(X.shape, X.mean()), beta)
        models = SparseNMF(**options), NMF(**options, solver="cd" if beta == 2 else "mu")
        ours, theirs = (slack + fitted_loss(model, X, beta) for model in models)
        ratios.append(ours / theirs)
    assert np.sum(np.array(ratios) > 1.1) <= 2 and np.sum(np.array(ratios) > 1.01) <= 5
    assert np.median(ratios) < 1


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("seed", range(4))
def test_every_block_gets_its_component(beta, seed):
    rng = np.random.default_rng(seed)
    blocks = [np.outer(*rng.uniform(1, 2, (2, size))) for size in (20, 12, 6, 4, 3)]
    X = sp.block_diag(blocks).toarray() * rng.uniform(0.97, 1.03, (45, 45))
    model = SparseNMF(5, beta_loss=beta, init="random", max_iter=500, random_state=seed)
    assert np.abs(model.fit_transform(X) @ model.components_ - X).max() < 0.2
    assert (np.diff(model.history_["objective"]) <= 0).all()


def test_a_heavy_penalty_on_squares_does_not_make_the_steps_swing(X):
    model = SparseNMF(4, beta_loss=1, alpha_W=100, random_state=0)
    W, H = model.fit_transform(X), model.components_
    pull = (X / (W @ H) - 1) @ H.T
    assert_allclose(pull[W > 0], 40 * 100 * W[W > 0], rtol=0.01)
    assert model.n_iter_ < 100 and np.mean(np.diff(model.history_["objective"]) == 0) < 0.5


def test_columns_of_very_different_scales():
    X = load_breast_cancer().data
    assert fitted_loss(SparseNMF(5, beta_loss=1, random_state=0), X, 1) < 400  # NMF: 827.


@pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5, 3])
def test_solved_codes_are_as_good_as_the_fits_own(beta):
    X = load_iris().data
    model = SparseNMF(2, beta_loss=beta, random_state=0).fit(X)
    found = loss(X, model.transform(X) @ model.components_, beta)
    assert found < 1.01 * model.history_["objective"][-1]


@pytest.mark.parametrize("n", [20, 2000])  # In float64, and in float32.
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("factor", [1e12, 1e60])
def test_a_huge_row_changes_no_other_code(planted, n, form, factor):
    X = np.random.default_rng(0).poisson(9 * planted(n)[0]).astype(float)
    model = SparseNMF(4, beta_loss=1, max_iter=20, random_state=0).fit(X)
    alone = model.transform(form(X))
    together = model.transform(form(np.vstack([X, factor * X[1]])))
    assert_allclose(together[:-1], alone, atol=2e-3 * alone.max())
    assert_allclose(together[-1] / factor, alone[1], atol=2e-3 * alone.max())


def test_a_stream_of_counts_remembers_rare_words():
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(3000, 0.02), 5)
    X = rng.poisson(30 * topics[rng.integers(5, size=1000)]).astype(float)
    losses = []
    for kind in SparseNMF, MiniBatchNMF:
        model = kind(5, beta_loss=1, random_state=0)
        for batch in np.array_split(X, 10):
            model.partial_fit(sp.csr_array(batch))
        coder = SparseNMF(beta_loss=1)
        coder.components_ = model.components_
        losses.append(loss(X, coder.transform(X) @ model.components_, 1))
    assert losses[0] <= losses[1]


def test_the_components_have_settled():
    X = load_digits().data

    def drift(model):
        W, H = model.fit_transform(X), model.components_
        rest = SparseNMF(init="custom", tol=1e-9, max_iter=400).fit(X, W=W, H=H).components_
        return 1 - (normalize(H) * normalize(rest)).sum(axis=1).mean()

    drifts = [drift(SparseNMF(12, init="random", random_state=seed)) for seed in range(4)]
    assert np.median(drifts) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("init", [None, "random", "nndsvdar"])
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "cd"},
        {"solver": "cd", "shuffle": True, "alpha_W": 0.01, "l1_ratio": 0.5},
        {"solver": "mu"},
        {"solver": "mu", "beta_loss": 1, "alpha_W": 1e-4},
        {"solver": "mu", "beta_loss": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", ["tall", "wide", "sparse"])
def test_named_solvers_give_scikit_learns_numbers(shape, options, init):
    X = load_digits().data[:600] + (options.get("beta_loss") == 0)
    X = {"tall": X, "wide": X.T, "sparse": sp.csr_array(X[:90])}[shape]
    ours, theirs = (kind(6, init=init, random_state=3, **options) for kind in (SparseNMF, NMF))
    codes = ours.fit_transform(X), theirs.fit_transform(X)
    for a, b in codes, (ours.components_, theirs.components_):
        assert np.linalg.norm(a - b) < 0.01 * np.linalg.norm(b)
    assert ours.n_iter_ == pytest.approx(theirs.n_iter_, rel=0.05)
    assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_, rel=1e-3)


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_run_that_starts_again_in_float64_draws_what_nmf_draws(planted, shuffle, capsys):
    X = planted(400, 120)[0]
    options = {"solver": "cd", "init": "random", "tol": 1e-5, "max_iter": 999, "shuffle": shuffle}
    theirs = NMF(4, **options, random_state=np.random.RandomState(0)).fit(X)
    ours = SparseNMF(4, **options, verbose=1, random_state=np.random.RandomState(0)).fit(X)
    assert capsys.readouterr().out.count("epoch    0") == 2
    assert_allclose(ours.components_, theirs.components_, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1e-10, 1e30])
@pytest.mark.parametrize("solver, beta", [("cd", 2), ("mu", 2), ("mu", 1), ("mu", 0)])
def test_named_solvers_treat_extreme_scales_as_one(X, solver, beta, scale):
    X, options = (X + 0.01) / (X + 0.01).max(), {"solver": solver, "beta_loss": beta}
    ours, theirs = (kind(4, **options, random_state=0) for kind in (SparseNMF, NMF))
    expected = theirs.fit_transform(X) @ theirs.components_
    assert_allclose(ours.fit_transform(scale * X) @ ours.components_ / scale, expected, atol=1e-3)


@pytest.mark.parametrize("side, other", [("W", "H"), ("H", "W")])
def test_a_penalty_on_one_side_warns(X, side, other):
    options = {f"alpha_{side}": 0.01, f"alpha_{other}": 0.0, "max_iter": 3, "tol": 0}
    with pytest.warns(UserWarning, match=f"penalises {side} alone.*normalize='l2'.*alpha_{other}"):
        SparseNMF(3, **options).fit(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SparseNMF(3, **options, normalize="l2").fit(X)


def test_assigned_components(X):
    fitted, model = SparseNMF(3, random_state=0).fit(X), SparseNMF()
    model.components_ = fitted.components_
    assert_allclose(
        model.inverse_transform(model.transform(X)), fitted.transform(X) @ model.components_
    )
    assert list(model.get_feature_names_out()) == list(fitted.get_feature_names_out())
    assert model.partial_fit(X).n_components_ == 3
    for wrong, message in (X[:3, :7], "Expected 40"), (-X[:3], "Negative"):
        model.components_ = wrong
        with pytest.raises(ValueError, match=message):
            model.transform(X)
