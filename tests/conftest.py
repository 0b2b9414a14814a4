import numpy as np
import pytest


@pytest.fixture
def planted():
    """Makes X = W H plus noise, and returns all three."""

    def make(n=60, m=40, rank=4, noise=0.0, density=0.6, seed=0):
        rng = np.random.default_rng(seed)
        W = rng.random((n, rank)) * (rng.random((n, rank)) < density)
        H = rng.random((rank, m)) * (rng.random((rank, m)) < density)
        return np.abs(W @ H + noise * rng.standard_normal((n, m))), W, H

    return make


@pytest.fixture
def X(planted):
    return planted(noise=0.05)[0]


@pytest.fixture
def relative_error():
    def measure(X, W, H):
        X = X.toarray() if hasattr(X, "toarray") else np.asarray(X, float)
        return np.linalg.norm(X - np.asarray(W, float) @ H) / np.linalg.norm(X)

    return measure
