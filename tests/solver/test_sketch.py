"""The sketched estimator, on least squares whose sketch is a multiple of the Hessian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm._solver import (
    SKETCH,
    AdaptiveInertia,
    Euclidean,
    History,
    Problem,
    Settings,
    solve,
)


class LeastSquares(Problem):
    """Only x moves. Its anchor is the point of the last exact objective."""

    blocks = (0,)

    def __init__(self, error):
        rng = np.random.default_rng(0)
        self.A, self.b = rng.standard_normal((60, 20)) * np.geomspace(1, 0.1, 20), rng.random(60)
        self.hessian = self.A.T @ self.A
        self.sketch, self.exact = error * self.hessian, True

    def gradient(self, block, x, y, batch):
        self.exact = batch != SKETCH
        if self.exact:
            return self.A.T @ (self.A @ x - self.b)
        return self.slope + self.sketch @ (x - self.anchor)

    def objective(self, x, y):
        if self.exact:
            residual = self.A @ x - self.b
            self.anchor, self.slope, self.value = x, self.A.T @ residual, residual @ residual / 2
        move = x - self.anchor
        return self.value + move @ (self.slope + self.sketch @ move / 2)

    def geometry(self, block, x, y, batch):
        return Euclidean(np.linalg.norm(self.hessian, 2), lambda v, t: v)


def run(error, pass_cost, epochs):
    problem, history = LeastSquares(error), History()
    settings = Settings(inertia=AdaptiveInertia(), max_iter=epochs, pass_cost=pass_cost)
    result = solve(problem, np.zeros(20), np.zeros(1), settings, None, history)
    return result.x, np.linalg.lstsq(problem.A, problem.b, rcond=None)[0], history


def test_steps_on_the_sketch_save_passes_and_count_as_none():
    (plain, best, _), (found, _, history) = run(1.1, 0, 30), run(1.1, 20, 30)
    assert np.linalg.norm(found - best) < np.linalg.norm(plain - best) / 10
    assert history.passes == 30


@pytest.mark.parametrize("error", [0.0, 0.1, 10.0])
def test_a_wrong_sketch_costs_only_time(error):
    found, best, history = run(error, 5, 1000)
    assert np.all(np.diff(history.as_dict()["objective"]) <= 0)
    assert_allclose(found, best, atol=1e-3)
