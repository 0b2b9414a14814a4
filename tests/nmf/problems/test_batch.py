"""The problem as the solver steps it, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm import SparseNMF


@pytest.mark.parametrize("solver, push, look", [("palm", 0, 0), ("ipalm", 1, 1)])
def test_the_papers_iteration(X, solver, push, look):
    rng = np.random.default_rng(1)
    start = {"W": rng.random((len(X), 4)), "H": rng.random((4, X.shape[1]))}
    start["H"][:, 10:] = 0
    model = SparseNMF(4, init="custom", solver=solver, max_nonzero_H=10, max_iter=5, tol=0)
    model.fit(X, **start)
    W, H = old_W, old_H = start.values()
    for k in range(1, 6):
        w = (k - 1) / (k + 2)
        gradient = W.T @ (W @ (H + look * w * (H - old_H)) - X)
        new = (H + push * w * (H - old_H) - gradient / np.linalg.norm(W, 2) ** 2).clip(0)
        old_H, H = H, np.where(new >= np.sort(new)[:, [-10]], new, 0)
        gradient = ((W + look * w * (W - old_W)) @ H - X) @ H.T
        old_W, W = W, (W + push * w * (W - old_W) - gradient / np.linalg.norm(H, 2) ** 2).clip(0)
    assert_allclose(model.components_, H, atol=1e-10)
    assert model.history_["objective"][-1] == pytest.approx(((X - W @ H) ** 2).sum() / 2)


def test_an_exact_fit_goes_on_below_the_rounding_of_the_quick_loss():
    rng = np.random.default_rng(0)
    X = np.kron(np.eye(3), np.ones((9, 1))) @ rng.random((3, 20)) * rng.random((27, 1))
    model = SparseNMF(3, random_state=0, tol=0, max_iter=1000).fit(X)
    assert model.reconstruction_err_ < 1e-10
    assert model.history_["objective"][-1] < 1e-20
