"""More components than the data can tell apart."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from sklearn.datasets import load_digits

from sk_stibpalm import SparseNMF

RNG = np.random.default_rng(0)
DIGITS = load_digits().data
RATINGS = RNG.integers(1, 6, (200, 100)) * (RNG.random((200, 100)) < 0.1)
INCOMPLETE = np.where(RNG.random((200, 64)) < 0.5, np.nan, DIGITS[:200])


@pytest.mark.parametrize(
    "X, rank, missing, gap, reach",
    [
        (RNG.random((100, 10)), 40, np.nan, 1e-9, 1.1),
        (np.tile(RNG.random((2, 12)), (20, 1)), 6, np.nan, 1e-9, 1.1),
        (RATINGS, 30, 0, 1e-6, 1000),
        (INCOMPLETE, 40, np.nan, 1e-3, 5000),
    ],
    ids=["overcomplete", "twins", "ratings", "missing"],
)
def test_codes_are_optimal_and_moderate(maximum_likelihood_codes, X, rank, missing, gap, reach):
    model = SparseNMF(rank, missing_values=missing, max_iter=30, random_state=0)
    given = sp.csr_array(X) if missing == 0 else X
    assert model.inverse_transform(model.fit_transform(given)).max() < 3 * np.nanmax(X)
    W, H = maximum_likelihood_codes(model, given), model.components_
    assert (W @ H).max() < reach * np.nanmax(X)
    for x, w in zip(X[:40], W, strict=False):
        seen = (x == x) & (x != missing)
        x, atoms = x[seen], H.T[seen]
        best = np.linalg.norm(atoms @ nnls(atoms, x, maxiter=9999)[0] - x)
        assert np.linalg.norm(atoms @ w - x) ** 2 <= best**2 + gap * (x @ x)


def test_an_overcomplete_dictionary_with_sparse_codes(relative_error):
    X, model = DIGITS[:300], SparseNMF(100, max_nonzero_W=5, max_iter=20, random_state=0)
    W = model.fit_transform(X)
    assert np.count_nonzero(W, axis=1).max() == 5
    assert relative_error(X, W, model.components_) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2, 1])
def test_the_score_stays_sound_at_any_rank(beta):
    scores = [
        SparseNMF(rank, beta_loss=beta, max_iter=60, random_state=0)
        .fit(DIGITS[:700])
        .score(DIGITS[1600:])
        for rank in (10, 20, 25, 30, 50, 80)
    ]
    assert 0.8 < min(scores) <= max(scores) < 0.95
