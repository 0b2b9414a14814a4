"""Filled values must beat the column means, and the score must tell how well they do."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from sklearn.datasets import load_digits

from sk_stibpalm import SparseNMF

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
        assert missed(filled) < 0.95 * MEANS and filled.max() < 40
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
