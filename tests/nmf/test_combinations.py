"""Every pair of options, on planted data that meets both, on one shard and on three."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import huber, kl_div
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.exceptions import ConvergenceWarning

from sk_stibpalm import Inertia, SparseNMF

N, D, RANK, NOISE = 120, 30, 3, 0.02
OPTIONS = {
    "sparse H": {"max_nonzero_H": 18},
    "sparse W": {"max_nonzero_W": 2},
    "unit norm": {"normalize": "l2", "alpha_W": 1e-5, "alpha_H": 0},
    "simplex": {"sum_to_one": True},
    "semi": {"nonnegative": "codes"},
    "huber": {"outlier_threshold": 5 * NOISE},
    "kullback-leibler": {"beta_loss": 1},
    "minibatches": {"batch_size": 30},
    "fixed": {},
    "missing": {},
    "entry weights": {},
    "sample weights": {},
    "csr": {},
}
# These need the Frobenius loss.
REFUSED = [{"kullback-leibler", name} for name in ("unit norm", "simplex", "semi", "huber")]
PAIRS = [pair for pair in combinations(OPTIONS, 2) if set(pair) not in REFUSED]


def planted_case(names, rng):
    """Return X, the true W H, the parameters and the weights."""
    params = {key: value for name in names for key, value in OPTIONS[name].items()}
    W, H = rng.gamma(0.6, 1, (N, RANK)) + 1e-3, rng.gamma(0.6, 1, (RANK, D)) + 0.01
    H = rng.normal(size=H.shape) if "semi" in names else H
    if "sparse H" in names:  # Every feature keeps a component.
        H *= (np.arange(D) - 10 * np.arange(RANK)[:, None]) % D < 18
    W *= rng.random(W.shape).argsort(axis=1) < params.get("max_nonzero_W", RANK)
    W /= W.sum(axis=1, keepdims=True) if "simplex" in names else 1
    H /= np.linalg.norm(H, axis=1, keepdims=True) if "unit norm" in names else 1
    truth, noise = W @ H, NOISE * rng.normal(size=(N, D))
    X = truth + noise * np.sqrt(truth) if "kullback-leibler" in names else truth + noise
    X = X if "semi" in names else np.abs(X)
    weights = {}
    if "fixed" in names:
        params["fixed_components"] = H[:1]
    if "missing" in names:
        X[rng.random(X.shape) < 0.1] = np.nan
    if "entry weights" in names:
        weights["entry_weight"] = rng.lognormal(0, 0.7, X.shape)
    if "sample weights" in names:
        weights["sample_weight"] = rng.integers(0, 3, N)
    return X, truth, params, weights


def loss(X, fitted, params, weights):
    V = weights.get("entry_weight", 1.0)
    if "beta_loss" in params:
        terms = V * kl_div(X, fitted)
    else:
        terms = huber(params.get("outlier_threshold", 1e99), (X - fitted) * np.sqrt(V))
    return np.nansum(terms, axis=1) @ weights.get("sample_weight", np.ones(N))


@pytest.mark.slow
@pytest.mark.parametrize("names", PAIRS, ids=" + ".join)
def test_a_pair_of_options_is_kept_and_fits_as_well_as_the_truth(use_shards, names):
    seed = PAIRS.index(names)
    X, truth, params, weights = planted_case(names, np.random.default_rng(seed))
    use_shards(1 + 2 * (seed % 2))
    given = sp.csr_array(X) if "csr" in names else X
    model = SparseNMF(RANK, random_state=0, **params)
    W, H = model.fit_transform(given, **weights), model.components_
    assert W.min() >= 0 and (H.min() >= 0 or "semi" in names)
    assert np.count_nonzero(H, axis=1).max() <= params.get("max_nonzero_H", D)
    assert np.count_nonzero(W, axis=1).max() <= params.get("max_nonzero_W", RANK)
    if "simplex" in names:
        assert_allclose(W.sum(axis=1), 1, atol=1e-6)
    if "unit norm" in names:
        assert_allclose(np.linalg.norm(H, axis=1), 1, atol=1e-6)
    if "fixed" in names:
        assert_array_equal(H[:1], params["fixed_components"])
    found = loss(X, W @ H, params, weights)
    assert model.reconstruction_err_**2 / 2 == pytest.approx(found, rel=1e-3)
    assert found < 1.1 * loss(X, truth, params, weights)


CANCER = load_breast_cancer().data
SPREADS = CANCER.std(axis=0)


@pytest.mark.parametrize("limits", [{}, {"max_nonzero_W": 2}], ids=str)
def test_weights_under_an_l0_constraint_fit_as_rescaled_columns_do(limits):
    model = SparseNMF(4, max_nonzero_H=12, random_state=0, **limits)
    expected = model.fit(CANCER / SPREADS).reconstruction_err_
    fitted = model.fit_transform(CANCER, entry_weight=SPREADS**-2) @ model.components_
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm((CANCER - fitted) / SPREADS))
    assert model.reconstruction_err_ < 1.03 * expected


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["auto", "saga", "sarah", "svrg"])
def test_stale_gradients_do_not_blow_up_a_divergence_with_sparse_codes(estimator):
    options = {"beta_loss": 1, "max_nonzero_W": 2, "batch_size": 256, "random_state": 0}
    model = SparseNMF(8, gradient_estimator=estimator, **options).fit(load_digits().data)
    assert model.reconstruction_err_ < 505


def test_a_run_without_a_guard_returns_its_best_epoch_if_it_diverges(X):
    inertia = Inertia(alpha1=1.6, beta1=1.6, guard=False)
    model = SparseNMF(4, solver="palm", inertia=inertia, max_iter=40, random_state=0)
    with pytest.warns(ConvergenceWarning, match="diverged"):
        model.fit(X)
    objectives = model.history_["objective"]
    assert model.reconstruction_err_**2 / 2 <= objectives.min() < objectives[-1] / 2
