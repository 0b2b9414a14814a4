"""Components of unit norm, and their shares."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.datasets import load_digits

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.constraints import NonNegative, SparseComponents, UnitNorm

NORMS = pytest.mark.parametrize("normalize", ["l1", "l2"])


def lengths(H, normalize):
    return np.linalg.norm(H, int(normalize[1]), axis=1)


@pytest.mark.slow
@NORMS
@pytest.mark.parametrize(
    "options", [{}, {"beta_loss": 0.5}, {"solver": "mu"}, {"max_nonzero_H": 9}], ids=str
)
def test_without_penalties_it_only_rescales_and_sorts(X, normalize, options):
    plain, model = (SparseNMF(4, normalize=n, random_state=0, **options) for n in (None, normalize))
    W, H = model.fit_transform(X), model.components_
    assert_allclose(W @ H, plain.fit_transform(X) @ plain.components_, atol=1e-3)
    assert_allclose(lengths(H, normalize), 1)
    parts = [np.outer(w, h).sum() for w, h in zip(W.T, H, strict=True)]
    assert_allclose(model.component_shares_, parts / (W @ H).sum())
    assert_allclose(model.component_shares_, np.sort(plain.component_shares_)[::-1], atol=1e-4)


@pytest.mark.parametrize("alpha", [0, 0.001])
def test_fixed_components_and_given_starts_keep_their_places(planted, alpha):
    X, W, H = planted(noise=0.01)
    options = {"normalize": "l2", "alpha_W": alpha, "alpha_H": 0, "random_state": 0}
    model = SparseNMF(4, fixed_components=7 * H[2:], **options).fit(X)
    assert_array_equal(model.components_[:2], 7 * H[2:])
    assert_allclose(lengths(model.components_[2:], "l2"), 1)
    rising = np.argsort(W.sum(axis=0) * H.sum(axis=1))
    model = SparseNMF(init="custom", warm_start=True, **options)
    for start in {"W": W[:, rising], "H": H[rising]}, {}:
        model.fit(X, **start)
        assert_array_equal((model.components_ @ H.T / lengths(H, "l2")).argmax(axis=1), rising)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("limit", [None, 2])
def test_the_projection_is_the_nearest_point(norm, limit):
    rng = np.random.default_rng(0)
    for v in rng.normal(-0.2, 1, (12, 4)):
        found = UnitNorm(SparseComponents(NonNegative(), limit or 4), norm).prox(v[None], 1.0)[0]
        rivals = []
        for support in combinations(range(4), limit or 4):
            points = np.zeros((3000, 4))
            points[:, support] = rng.random((3000, len(support))) ** 4
            rivals.append(points / np.linalg.norm(points, norm, axis=1, keepdims=True))
        assert np.linalg.norm(found, norm) == pytest.approx(1) and found.min() >= 0
        assert np.count_nonzero(found) <= (limit or 4)
        assert (
            np.linalg.norm(found - v) <= np.linalg.norm(np.vstack(rivals) - v, axis=1).min() + 1e-12
        )


@pytest.mark.parametrize(
    "normalize, options",
    [
        ("l2", {}),
        ("l1", {}),
        ("l2", {"outlier_threshold": 1e3}),
        ("l1", {"outlier_threshold": 1e3}),
        ("l1", {"beta_loss": 1}),
        ("l2", {"solver": "ipalm"}),
    ],
)
def test_with_penalties_it_is_a_constrained_minimum(planted, normalize, options):
    X = planted(12, 6, rank=2, noise=0.05, density=1)[0]
    penalty = {"alpha_W": 0.01, "alpha_H": 0, "l1_ratio": 0.5}
    model = SparseNMF(
        2, normalize=normalize, **penalty, **options, tol=1e-12, max_iter=3000, random_state=0
    )
    W, H = model.fit_transform(X), model.components_

    def objective(v):
        W, H = v[:24].reshape(12, 2), v[24:].reshape(2, 6)
        Y = W @ (H / lengths(H, normalize)[:, None])
        loss = X * np.log(X / Y) - X + Y if "beta_loss" in options else (X - Y) ** 2 / 2
        return loss.sum() + 6 * 0.01 * (W.sum() / 2 + (W**2).sum() / 4)

    ours = np.append(W, H)
    assert_allclose(lengths(H, normalize), 1)
    assert objective(ours) < 1.0001 * minimize(objective, ours, bounds=[(1e-12, None)] * 36).fun


def test_a_penalty_on_the_codes_alone_now_makes_them_sparse():
    X = load_digits().data
    options = {"normalize": "l2", "alpha_H": 0, "l1_ratio": 1, "random_state": 0}
    free, penalised = (
        (SparseNMF(8, alpha_W=a, **options).fit_transform(X) == 0).mean() for a in (0, 0.05)
    )
    assert free < 0.32 and penalised > 0.45


@pytest.mark.parametrize(
    "options",
    [
        {"beta_loss": 1},
        {"beta_loss": 0.5, "normalize": "l1"},
        {"solver": "mu"},
        {"beta_loss": 1, "normalize": "l1", "missing_values": 0},
    ],
    ids=str,
)
def test_constraints_without_an_exact_step_are_refused(X, options):
    with pytest.raises(ValueError, match="normalize=.* no exact step under beta_loss"):
        SparseNMF(3, **{"normalize": "l2", **options}, alpha_W=0.01, alpha_H=0).fit(X * (X > 0.1))


@pytest.mark.parametrize(
    "options", [{}, {"beta_loss": 1}, {"alpha_W": 1e-4, "alpha_H": 0}], ids=str
)
def test_streams(planted, relative_error, options):
    X = planted(600, noise=0.02)[0]
    model = SparseNMF(4, normalize="l1", random_state=0, **options)
    for batch in np.array_split(X, 12):
        model.partial_fit(batch)
    W = model.transform(X)
    assert_allclose(model.components_.sum(axis=1), 1)
    assert relative_error(X, W, model.components_) < 0.08
    assert_allclose(model.component_shares_, W.sum(axis=0) / W.sum(), atol=0.04)


@NORMS
def test_zero_data(normalize):
    model = SparseNMF(2, normalize=normalize).fit(np.zeros((5, 4)))
    assert_allclose(lengths(model.components_, normalize), 1)
    assert model.component_shares_.sum() == 1
