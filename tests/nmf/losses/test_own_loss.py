"""A loss takes one class and one line in LOSSES."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.decomposition import NMF

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.losses import LOSSES, Loss
from sk_stibpalm._nmf.updates import GradientTerms


class WeightedSquares(Loss):
    """Half the squared error of each row, over that row's sum. Dense rows only."""

    beta = 1.0

    def code_terms(self, rows, W, H):
        sums = rows.values.sum(axis=1)
        return GradientTerms(H.gram @ W / sums, rows.dot_Xt(H) / sums)

    def component_terms_and_value(self, rows, W, H, code_terms=None):
        X, fitted = rows.values, W.array.T @ H.array
        weighted = W.array / X.sum(axis=1)
        value = (((X - fitted) ** 2).sum(axis=1) / X.sum(axis=1)).sum() / 2
        return GradientTerms(weighted @ fitted, weighted @ X), value

    def solve_codes(self, rows, H, on_W, tol):
        return np.transpose([nnls(H.array.T, x)[0] for x in rows.values]).copy(), None


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(LOSSES, "weighted", WeightedSquares())


def test_it_reaches_the_minimum_of_the_rescaled_problem(X):
    model = SparseNMF(4, beta_loss="weighted", tol=1e-7, max_iter=2000, random_state=0)
    W = model.fit_transform(X)
    roots = np.sqrt(X.sum(axis=1, keepdims=True))
    error = np.linalg.norm((X - W @ model.components_) / roots)
    best = NMF(4, tol=1e-8, max_iter=2000).fit(X / roots).reconstruction_err_
    assert model.reconstruction_err_ == pytest.approx(error)
    assert error == pytest.approx(best, rel=1e-3)
    assert_allclose(model.transform(X), W)


def test_it_gets_limits_minibatches_streams_and_the_score(X):
    options = {"beta_loss": "weighted", "max_nonzero_H": 30, "random_state": 0}
    stream = SparseNMF(4, **options).partial_fit(X).partial_fit(X)
    for model in stream, SparseNMF(4, **options, gradient_estimator="saga").fit(X):
        assert np.count_nonzero(model.components_, axis=1).max() <= 30
        assert model.score(X) > 0.9
