"""Epochs made several at a time are those that are made one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.problems import small
from sk_stibpalm._nmf.problems.by_rows import ByRows

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def trips(monkeypatch):
    """The epochs made in each call of a compiled loop."""
    counts = []

    def counted(loop):
        return lambda *args: counts.append(loop(*args)) or counts[-1]

    for name in "gram_epochs", "multiplicative_epochs":
        monkeypatch.setattr(small, name, counted(getattr(small, name)))
    return counts


@pytest.mark.parametrize("penalty", [{}, {"alpha_W": 0.02, "l1_ratio": 0.5}, {"shuffle": True}])
@pytest.mark.parametrize("beta", [2, 1, 0, 0.5])
def test_the_same_epochs_as_one_by_one(monkeypatch, trips, beta, penalty):
    X = np.random.default_rng(0).gamma(2, size=(70, 23))
    model = SparseNMF(5, beta_loss=beta, random_state=0, tol=0, max_iter=45, **penalty)
    H, history = model.fit(X).components_, model.history_
    assert sum(trips) >= 30 and max(trips) > 2 - bool(model.alpha_W)
    monkeypatch.setattr("sk_stibpalm._nmf.fitting.solvers.small_form", lambda *_: ByRows)
    assert_allclose(H, model.fit(X).components_, atol=1e-7)
    for name in "objective", "passes":
        assert_allclose(history[name], model.history_[name], rtol=1e-9)


def test_an_exact_fit_goes_on_below_the_rounding_of_the_quick_loss(trips):
    rng = np.random.default_rng(0)
    X = np.kron(np.eye(3), np.ones((9, 1))) @ rng.random((3, 20)) * rng.random((27, 1))
    model = SparseNMF(3, random_state=0, tol=0, max_iter=1000).fit(X)
    assert trips and model.reconstruction_err_ < 1e-10
    assert model.history_["objective"][-1] < 1e-20
