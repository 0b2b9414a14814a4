"""Filled values must beat the column means, and the score must tell how well they do."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.datasets import load_digits

from sk_stibpalm import SparseNMF, non_negative_factorization

TRAIN, TEST = np.split(load_digits().data[:1300], [900])
HIDDEN = np.random.default_rng(0).random(TEST.shape) < 0.5
INCOMPLETE = np.where(HIDDEN, np.nan, TEST)


def missed(filled):
    return np.sqrt(np.mean((filled - TEST)[HIDDEN] ** 2))


MEANS = missed(np.nanmean(INCOMPLETE, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("rank, beta", [(4, 2), (8, 2), (16, 2), (40, 2), (16, 1), (28, 1)])
def test_filled_digits_beat_the_column_means(rank, beta):
    model = SparseNMF(rank, beta_loss=beta, random_state=0, max_iter=80).fit(TRAIN)
    assigned = SparseNMF(beta_loss=beta)
    assigned.components_ = model.components_
    streamed = SparseNMF(rank, beta_loss=beta, random_state=0)
    for batch in np.array_split(TRAIN, 9):
        streamed.partial_fit(batch)
    for each in model, assigned, streamed:
        filled = each.inverse_transform(each.transform(INCOMPLETE))
        # A row with fewer observations than components cannot tell the column means by itself.
        knows_means = each is not assigned or rank < (~HIDDEN).sum(axis=1).mean()
        assert missed(filled) < (0.95 if knows_means else 1.1) * MEANS and filled.max() < 40
    W = model.fit_transform(INCOMPLETE)
    assert missed(model.inverse_transform(W)) < MEANS
    assert_allclose(model.transform(INCOMPLETE), W, atol=1e-9)


def test_a_code_depends_on_its_row_alone_and_scales_with_it():
    model = SparseNMF(16, random_state=0).fit(TRAIN)
    W, mixed = model.transform(INCOMPLETE), np.vstack([1e-3 * INCOMPLETE[:5], TEST[:5]])
    assert_allclose(
        model.transform(mixed), np.vstack([1e-3 * W[:5], model.transform(TEST[:5])]), atol=1e-9
    )
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(INCOMPLETE), W)
    model.components_ = model.components_[::-1]  # The prior of the old order must not serve.
    assert missed(model.inverse_transform(model.transform(INCOMPLETE))) < 0.85 * MEANS
    assert_allclose(model.transform(INCOMPLETE), W[:, ::-1], atol=1e-9)


def test_exact_data_is_completed_exactly(planted):
    X = planted(100, 40)[0]
    incomplete = np.where(np.random.default_rng(1).random(X.shape) < 0.3, np.nan, X)
    model = SparseNMF(4, tol=1e-12, max_iter=2000, random_state=0)
    assert_allclose(model.inverse_transform(model.fit_transform(incomplete)), X, atol=1e-5)


def test_sparse_ratings_are_predicted_better_than_by_their_means():
    rng = np.random.default_rng(0)
    truth = 1 + rng.dirichlet(np.full(4, 0.5), 1000) @ (4 * rng.random((4, 80)))
    seen = rng.random(truth.shape) < 0.12
    ratings = (truth + 0.2 * rng.standard_normal(truth.shape)) * seen
    model = SparseNMF(4, missing_values=0, random_state=0)
    filled = model.inverse_transform(model.fit_transform(sp.csr_array(ratings)))
    means = ratings.sum(axis=0) / seen.sum(axis=0)
    assert np.linalg.norm(filled - truth) < 0.9 * np.linalg.norm(means - truth)


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("X", [TEST, INCOMPLETE], ids=["complete", "incomplete"])
def test_the_score_is_that_of_the_values_that_transform_fills_in(predict_hidden_folds, X, beta):
    model = SparseNMF(20, beta_loss=beta, random_state=0).fit(TRAIN)
    errors = predict_hidden_folds(model, X) - X
    assert model.score(X) == pytest.approx(1 - np.nansum(errors**2) / np.nansum(X**2), abs=1e-3)


def test_a_code_is_the_most_probable_under_the_stored_prior():
    model = SparseNMF(6, random_state=0).fit(TRAIN)
    H, prior = model.components_, model._prior
    # The prior is stated for components that add up to 1, and is widened a little.
    moments = prior["second"] + 1e-3 * (1 + np.eye(6)) / 42
    root = np.linalg.cholesky(prior["noise"] * np.linalg.inv(moments)).T * H.sum(axis=1)
    for x, w in zip(INCOMPLETE[:30], model.transform(INCOMPLETE), strict=False):
        shown = H.T[x == x]
        best_fit = shown @ nnls(shown, x[x == x])[0]
        system, target = np.vstack([shown, root]), np.append(best_fit, np.zeros(6))
        assert_allclose(w, nnls(system, target)[0], atol=1e-6)


@pytest.mark.parametrize("beta", [2, 1])
def test_without_a_stored_prior_a_code_depends_on_its_row_alone(beta):
    H = SparseNMF(16, beta_loss=beta, random_state=0, max_iter=30).fit(TRAIN).components_

    def codes(X):
        return non_negative_factorization(X, H=H, update_H=False, beta_loss=beta)[0]

    alone = np.vstack([codes(row[None]) for row in INCOMPLETE[:9]])
    assert_allclose(alone, codes(INCOMPLETE)[:9], atol=1e-6)


def test_without_a_stored_prior_exact_data_is_completed_exactly(planted):
    X, W, H = planted(30, 40)
    X[:, ::3] = np.nan
    assert_allclose(non_negative_factorization(X, H=H, update_H=False)[0], W, atol=1e-5)


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize(
    "method, beta", [("fit", 2), ("fit", 1), ("partial_fit", 2), (None, 2), (None, 1)]
)
def test_rescaling_columns_with_their_weights_changes_no_code(planted, beta, gaps, method):
    X, W, H = planted(100, 20, noise=0.1)
    rng, H, codes = np.random.default_rng(0), H + 0.01, []
    train, test = (np.where(rng.random(X.shape) < share, np.nan, X) for share in (gaps, 0.4))
    for units in np.ones(20), np.logspace(-3.5, 3.5, 20):
        model, weights = (
            SparseNMF(4, beta_loss=beta, fixed_components=H * units, tol=1e-9),
            units**-beta,
        )
        if method is None:
            model.components_ = H * units
        else:
            getattr(model, method)(train * units, entry_weight=weights)
        codes.append(model.transform(test * units, entry_weight=weights))
    assert_allclose(*codes, atol=1e-3)


@pytest.mark.parametrize("beta", [2, 1.5, 1, 0.5])
@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 64)])
def test_a_nan_in_sparse_data_is_missing_as_in_dense_data(beta, weights):
    model = SparseNMF(4, beta_loss=beta, random_state=0, max_iter=20, tol=0).fit(TRAIN[:200])
    forms = INCOMPLETE[:30], sp.csr_array(INCOMPLETE[:30])
    dense, sparse = (model.transform(X, entry_weight=weights) for X in forms)
    assert_allclose(sparse, dense, atol=1e-4 * dense.max())
