import numpy as np
import pytest

from sk_stibpalm._solver.gradient_estimators import ESTIMATORS


def final_error(name):
    """Descend on a noisy least-squares problem, and compare the last estimates with the truth."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((8, 10, 3)), rng.standard_normal((8, 10))

    def gradient(point, batch):
        each = np.einsum("bij,bi->bj", A, A @ point[0] - b) / 10
        return each.mean(axis=0) if batch is None else each[batch]

    estimator, x, errors = ESTIMATORS[name](gradient, 8), np.ones(3), []
    for _ in range(80):
        for batch in rng.permutation(8):
            estimate = estimator((x, None), batch, rng.random() < 1 / 8)
            errors.append(np.linalg.norm(estimate - gradient((x, None), None)))
            x = x - 0.1 * estimate
    return np.mean(errors[-16:])


@pytest.mark.parametrize("name", ["saga", "sarah", "svrg"])
def test_reduced_variance_vanishes(name):
    assert final_error(name) < 1e-9


def test_the_error_of_sgd_does_not():
    assert final_error("sgd") > 0.1
