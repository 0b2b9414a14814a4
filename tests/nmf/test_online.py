"""partial_fit, whatever the size, the order and the brightness of the batches."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.decomposition import MiniBatchNMF
from sklearn.preprocessing import normalize

from sk_stibpalm import SparseNMF


def counts(seed, n_rows=1600, rank=10):
    rng = np.random.default_rng(seed)
    H = rng.gamma(0.3, 1, (rank, 100))
    return rng.poisson(rng.gamma(0.5, 3, (n_rows, rank)) @ H).astype(float), H


def error(model, X, beta):
    """With the best codes for the model's components."""
    H = model.components_
    return (
        SparseNMF(len(H), beta_loss=beta, fixed_components=H, max_iter=1).fit(X).reconstruction_err_
    )


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [True, False], ids=["level known", "stored earlier"])
@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("rows, brightness", [(1, 0), (5000, 0), (3, 1e-4), (1500, 1e-200)])
def test_empty_and_faint_batches_leave_the_past_its_weight(beta, rows, brightness, recorded):
    X = counts(0)[0]
    model = SparseNMF(10, beta_loss=beta, random_state=0).fit(X)
    before = model.reconstruction_err_
    if not recorded:
        del model._stream["level"]
        model.__setstate__(model.__getstate__() | {"_format_version": 2})
    model.partial_fit(brightness * np.random.default_rng(0).random((rows, 100)))
    assert error(model, X, beta) < 1.005 * before
    assert error(model.partial_fit(X[:5]), X, beta) < 1.01 * before


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 4, 16, 64, 400])
def test_a_kullback_leibler_stream_learns_in_batches_of_any_size(size):
    (X, H), options = counts(0), {"beta_loss": "kullback-leibler", "random_state": 0}
    ours, theirs = SparseNMF(10, **options), MiniBatchNMF(10, **options)
    for at in range(0, len(X), size):
        ours.partial_fit(X[at : at + size])
        if size > 1:  # With single rows it ends at 0.162.
            theirs.partial_fit(X[at : at + size])
    assert error(ours, X, 1) ** 2 / 2 / X.sum() < 0.123
    assert size == 1 or error(ours, X, 1) < error(theirs, X, 1)
    assert (normalize(H) @ normalize(ours.components_).T).max(axis=1).min() > 0.9


def test_empty_batches_before_the_first_change_nothing():
    X = counts(1, 200)[0]
    plain, late = (SparseNMF(10, random_state=0) for _ in range(2))
    late.partial_fit(np.zeros((7, 100))).partial_fit(np.full((2, 100), np.nan)).partial_fit(X)
    assert_allclose(late.components_, plain.partial_fit(X).components_)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_any_stream_ends_near_the_fit(seed):
    rng, beta = np.random.default_rng(seed), (2, 1, 2, 1.5)[seed % 4]
    X = counts(seed, 900, 4)[0] * 10.0 ** rng.integers(-8, 8)
    X = X[np.argsort(X.sum(axis=1) * rng.choice([-1, 1]))] if seed % 3 == 0 else X
    model, at = SparseNMF(4, beta_loss=beta, random_state=seed), 0
    while at < len(X):
        size, kind = int(rng.choice([1, 2, 7, 30, 120])), rng.integers(7)
        batch = X[at : at + size]
        if kind < 3:
            batch = rng.random((size, 100)) * (0, 1e-5 * X.mean(), np.nan)[kind]
        elif kind == 3:
            batch = np.where(rng.random(batch.shape) < 0.2, np.nan, batch)
        at += size * (kind >= 3)
        model.partial_fit(sp.csr_array(batch) if rng.random() < 0.3 else batch)
        assert np.isfinite(model.components_).all() and model.components_.any(axis=1).all()
        assert model.component_shares_.sum() == pytest.approx(1)
    best = SparseNMF(4, beta_loss=beta, random_state=0).fit(X).reconstruction_err_
    assert error(model, X, beta) < 1.1 * best


def test_a_large_first_batch_of_faint_noise_does_not_age_a_stream():
    X, model = counts(2)[0], SparseNMF(10, beta_loss=1, random_state=0)
    model.partial_fit(1e-6 * np.random.default_rng(0).random((400, 100)))
    for batch in np.array_split(X, 50):
        model.partial_fit(batch)
    assert error(model, X, 1) < 1.1 * SparseNMF(10, beta_loss=1).fit(X).reconstruction_err_


@pytest.mark.slow
@pytest.mark.parametrize("container", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("options", [{}, {"beta_loss": 1}, {"outlier_threshold": 3.0}])
def test_a_batch_in_many_shards_teaches_what_it_does_in_one(use_shards, container, options):
    X, found = counts(0, 600)[0], []
    H = SparseNMF(10, random_state=0, max_iter=5).fit(X).components_
    for count in 1, 4:
        use_shards(count)
        model = SparseNMF(10, init="custom", random_state=0, **options)
        model.partial_fit(container(X[:300]), W=np.ones((300, 10)), H=H)
        found.append(model.partial_fit(container(X[300:])).components_)
    assert_allclose(*found, atol=1e-4 * H.max())


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("change", ["reorder", "rescale in place", "normalize"])
def test_averages_are_dropped_when_the_components_are_changed(beta, change):
    X, model = counts(0, 400)[0], SparseNMF(10, beta_loss=beta, random_state=0)
    for batch in np.array_split(X, 4):
        model.partial_fit(batch)
    before = error(model, X, beta)
    if change == "reorder":
        model.components_ = model.components_[::-1]
    elif change == "normalize":
        model.set_params(normalize="l1")
    else:
        model.components_[:5] *= 30
    assert error(model.partial_fit(X[:2]), X, beta) < 1.02 * before
