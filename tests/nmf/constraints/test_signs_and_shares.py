"""Negative data, semi-NMF and codes that sum to one."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from sk_stibpalm import ConsensusNMF, SparseNMF, non_negative_factorization

RNG = np.random.default_rng(0)
H = RNG.random((5, 30)) ** 3
SHARES = RNG.dirichlet(np.full(5, 0.4), 150)
MIXED = SHARES @ H + 0.02 * RNG.standard_normal((150, 30))
SIGNED = SHARES @ RNG.standard_normal((5, 30)) + 0.02 * RNG.standard_normal((150, 30))
V = np.exp(RNG.standard_normal((150, 30)))


def best_shares(x, H, v, limit=5):
    """By trying every support."""
    found = []
    for support in (list(s) for n in range(1, limit + 1) for s in combinations(range(5), n)):
        A, ones = H[support] * v, np.ones((1, len(support)))
        system = np.block([[A @ H[support].T, ones.T], [ones, 0]])
        w = np.zeros(5)
        w[support] = np.linalg.solve(system, np.append(A @ x, 1))[:-1]
        found += [(v @ (x - w @ H) ** 2, list(w))] if w.min() >= 0 else []
    return min(found)


@pytest.mark.parametrize("weights", [None, V[:30]], ids=["plain", "weighted"])
@pytest.mark.parametrize("limit", [5, 2, 1])
def test_shares_against_brute_force(limit, weights):
    X = MIXED[:30] * np.linspace(0.3, 2, 30)[:, None]
    options = {"sum_to_one": True, "nonnegative": "factors", "max_nonzero_W": limit}
    W = non_negative_factorization(X, H=H, update_H=False, entry_weight=weights, **options)[0]
    weights = np.ones_like(X) if weights is None else weights
    expected = np.array([best_shares(x, H, v, limit)[1] for x, v in zip(X, weights, strict=True)])
    assert_allclose(W.sum(axis=1), 1)
    assert np.count_nonzero(W, axis=1).max() <= limit
    assert (abs(W - expected).max(axis=1) < 1e-9).mean() >= (0.9 if limit == 2 else 1)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("init", [None, "random"])
def test_a_fit_on_the_simplex_reaches_the_noise(init, scale):
    model = SparseNMF(5, sum_to_one=True, nonnegative="factors", init=init, random_state=0)
    W = model.fit_transform(MIXED * scale)
    assert_allclose(W.sum(axis=1), 1)
    assert W.min() >= 0 and model.reconstruction_err_ < scale * np.linalg.norm(MIXED - SHARES @ H)


def test_noise_below_zero_is_fitted_without_bias():
    X = SHARES @ H + 0.3 * RNG.standard_normal((150, 30))
    with pytest.raises(ValueError, match="Negative values in data.*nonnegative='factors'"):
        SparseNMF(5).fit(X)
    model = SparseNMF(2, nonnegative="factors", random_state=0)
    W = model.fit_transform(X)
    assert min(W.min(), model.components_.min()) >= 0
    assert (W @ model.components_).mean() == pytest.approx((SHARES @ H).mean(), rel=0.05)
    assert not model.fit_transform(-abs(X)).any()


@pytest.mark.parametrize("form", [np.asarray, np.float32, sp.csr_array])
@pytest.mark.parametrize("rank", [1, 3, 6])
def test_semi_nmf_is_between_two_svds(rank, form):
    values = np.linalg.svd(SIGNED, compute_uv=False)
    model = SparseNMF(rank, nonnegative="codes", random_state=0)
    W = model.fit_transform(form(SIGNED))
    error = np.linalg.norm(SIGNED - W @ model.components_)
    assert W.min() >= 0 > model.components_.min()
    assert np.linalg.norm(values[rank:]) * 0.9999 <= error <= np.linalg.norm(values[rank - 1 :])
    assert_allclose(model.transform(form(SIGNED)), W, atol=1e-4)


@pytest.mark.parametrize("weights", [None, V], ids=["plain", "weighted"])
def test_signed_components_under_an_l1_penalty_are_stationary(weights):
    model = SparseNMF(5, nonnegative="codes", alpha_W=0.01, l1_ratio=0.8, tol=1e-12, max_iter=5000)
    W, H = model.fit_transform(SIGNED, entry_weight=weights), model.components_
    slope = W.T @ ((W @ H - SIGNED) * (1 if weights is None else V)) + 0.3 * H
    assert (H == 0).any() and (H < 0).any()
    assert_allclose(slope[H != 0], -1.2 * np.sign(H[H != 0]), atol=1e-3)
    assert abs(slope[H == 0]).max() <= 1.201


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The runs do not agree", "ignore:An l1 penalty")
@pytest.mark.parametrize("seed", range(24))
def test_any_combination_keeps_its_promises(seed):
    rng = np.random.default_rng(seed)
    some = {
        "nonnegative": "codes",
        "sum_to_one": True,
        "outlier_threshold": 0.1,
        "max_nonzero_H": 25,
        "max_nonzero_W": 4,
        "alpha_W": 1e-5,
        "n_init": 2,
        "fixed_components": H[:1],
    }
    options = {name: value for name, value in some.items() if rng.random() < 0.5}
    X = np.where(rng.random(MIXED.shape) < 0.1 * (seed % 2), np.nan, MIXED)
    weights = {
        "entry_weight": V if seed % 3 else None,
        "sample_weight": V[:, 0] if seed % 4 else None,
    }
    model = SparseNMF(5, **{"nonnegative": "factors", **options}, max_iter=60, random_state=0)
    model = ConsensusNMF(model, n_runs=2) if seed % 5 == 0 else model
    W, found = model.fit_transform(X, **weights), model.components_
    if seed % 5 == 1 and "n_init" not in options:
        W, found = model.partial_fit(X, **weights).transform(X), model.components_
    assert W.min() >= 0 and (found.min() >= 0 or "nonnegative" in options)
    assert np.linalg.norm(W @ found - SHARES @ H) < 0.2 * np.linalg.norm(SHARES @ H)
    assert np.count_nonzero(W, axis=1).max() <= options.get("max_nonzero_W", 5)
    assert np.count_nonzero(found[1:], axis=1).max() <= options.get("max_nonzero_H", 30)
    if "sum_to_one" in options:
        assert_allclose(W.sum(axis=1), 1)
    if "fixed_components" in options:
        assert_array_equal(found[:1], H[:1])


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["stibpalm", "cd", "ipalm", "sipalm"])
def test_shares_of_unit_components_under_other_solvers(solver):
    X = SHARES @ (H / H.sum(axis=1, keepdims=True))
    model = SparseNMF(5, sum_to_one=True, normalize="l1", solver=solver, random_state=0)
    W = model.fit_transform(X)
    assert_allclose(np.r_[W.sum(axis=1), model.components_.sum(axis=1)], 1)
    assert model.reconstruction_err_ < 0.05 * np.linalg.norm(X)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"nonnegative": "factors", "beta_loss": 1}, "needs the Frobenius loss, since no other"),
        ({"outlier_threshold": 1, "beta_loss": 0}, "outlier_threshold=1 needs the Frobenius"),
        ({"sum_to_one": True, "beta_loss": 1}, "sum_to_one=True needs the Frobenius"),
        ({"nonnegative": "codes", "solver": "mu"}, "only multiplies positive numbers"),
        ({"sum_to_one": True, "solver": "mu"}, "cannot serve sum_to_one"),
        ({"fixed_components": -H[:1]}, "unless nonnegative='codes'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF(2, **options).fit(SHARES @ H)


@pytest.mark.parametrize(
    "options, factor",
    [
        ({"normalize": "l1", "alpha_H": 1e-3}, "H"),
        ({"normalize": "l1", "alpha_W": 1e-3, "alpha_H": 0, "beta_loss": 1}, "W"),
        ({"sum_to_one": True, "alpha_W": 1e-3, "alpha_H": 0}, "W"),
    ],
)
def test_an_l1_penalty_on_a_fixed_sum_warns(options, factor):
    with pytest.warns(UserWarning, match=f"no sparsity on {factor}.*max_nonzero_{factor}"):
        SparseNMF(2, l1_ratio=1, max_iter=2, **options).fit(SHARES @ H)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_signed_component_points_at_the_data(X, sign):
    model = SparseNMF(1, nonnegative="codes", random_state=0).fit(sign * X)
    best = np.linalg.norm(np.linalg.svd(X, compute_uv=False)[1:])
    assert model.reconstruction_err_ == pytest.approx(best)


@pytest.mark.parametrize("rank, limit, n_seeds", [(2, None, 60), (4, 10, 5)])
def test_semi_nmf_reaches_the_noise_of_planted_data(rank, limit, n_seeds):
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        H = rng.normal(size=(rank, 40)) * (rng.random((rank, 40)).argsort(axis=1) < (limit or 40))
        noise = 0.02 * rng.normal(size=(100, 40))
        model = SparseNMF(rank, nonnegative="codes", max_nonzero_H=limit, random_state=seed)
        model.fit(rng.gamma(0.6, 1, (100, rank)) @ H + noise)
        assert model.reconstruction_err_ < np.linalg.norm(noise)


@pytest.mark.filterwarnings("error::UserWarning")
def test_components_that_cancel_are_reported_and_the_cure_works():
    wine = load_wine()
    X, model = scale(wine.data), SparseNMF(3, nonnegative="codes", random_state=0)
    with pytest.warns(UserWarning, match="cancel.*normalize='l2'"):
        model.fit(X)
    W = model.set_params(normalize="l2", alpha_H=0, alpha_W=0.1 / 13).fit_transform(X)
    assert (
        adjusted_rand_score(wine.target, KMeans(3, n_init=5, random_state=0).fit_predict(W)) > 0.8
    )


@pytest.mark.parametrize("baseline", [10, 1000])
@pytest.mark.parametrize(
    "n_rows, init, gaps", [(1000, None, 0), (200, "random", 0), (200, None, 0.2)]
)
def test_a_baseline_does_not_stall_shares(baseline, n_rows, init, gaps):
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((n_rows, 50)) < gaps, np.nan, rng.normal(0, 0.01, (n_rows, 50)))
    X = rng.dirichlet(np.ones(4), n_rows) @ (baseline + rng.random((4, 50))) + noise
    model = SparseNMF(4, sum_to_one=True, init=init, random_state=0).fit(X)
    assert model.reconstruction_err_**2 < 1.1 * np.nansum(noise**2)
