"""The paper's objective against plain SciPy, and its gradients against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

from sk_stibpalm._deconvolution import single_scale
from sk_stibpalm._deconvolution.single_scale import PaperProblem, _onto_capped_simplex


@pytest.fixture(params=[((2, 37, 45), (5, 3)), ((1, 20, 70), (4, 6)), ((3, 1, 50), (1, 7))])
def point(request):
    """The paper's problem in three batches, with a few pixels missing, and a point in it."""
    (planes, height, width), size = request.param
    rng = np.random.default_rng(0)
    blurred = rng.random((planes, height, width))
    blurred[rng.random(blurred.shape) < 0.05] = np.nan
    batches = np.array_split(rng.permutation(single_scale.minibatch_tiles(blurred.shape)), 3)
    problem = PaperProblem(blurred, 0.02, 30.0, "euclidean", batches)
    x = rng.random((planes, height + size[0] - 1, width + size[1] - 1))
    return problem, x, rng.dirichlet(np.ones(np.prod(size))).reshape(size)


def test_objective_is_the_papers(point):
    problem, x, kernel = point
    misfit = np.nansum((signal.convolve(x, kernel[None], "valid") - problem.blurred) ** 2) / 2
    differences = np.r_[(x[:, 1:] - x[:, :-1]).ravel(), (x[..., 1:] - x[..., :-1]).ravel()]
    expected = misfit + 0.02 * np.log(1 + 30 * differences**2).sum()
    assert problem.objective(x, kernel) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("block", [0, 1])
def test_papers_gradient_matches_finite_differences(slope, point, block):
    problem, x, kernel = point
    gradient = problem.gradient(block, x, kernel, None)
    for direction in np.random.default_rng(1).standard_normal((3, *gradient.shape)):
        if block:
            expected = slope(lambda k: problem.objective(x, k), kernel, direction, 1e-6)
        else:
            expected = slope(lambda v: problem.objective(v, kernel), x, direction, 1e-6)
        assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("block", [0, 1])
def test_batches_average_to_the_full_gradient(point, block):
    problem, x, kernel = point
    parts = [problem.gradient(block, x, kernel, batch) for batch in range(3)]
    assert not np.allclose(parts[0], parts[1])
    assert_allclose(np.mean(parts, axis=0), problem.gradient(block, x, kernel, None), atol=1e-10)


def test_a_batch_reads_only_its_own_tiles(point):
    problem, x, kernel = point
    before = [problem.gradient(block, x, kernel, 0) for block in (0, 1)]
    for plane, top, bottom, left, right in np.concatenate(problem.batches[1:]):
        problem.blurred[plane, top:bottom, left:right] = 1e9
    for block in (0, 1):
        assert np.array_equal(problem.gradient(block, x, kernel, 0), before[block])


def test_kernels_step_bounds_its_curvature_closely(point):
    problem, x, kernel = point
    units = np.eye(kernel.size).reshape(-1, 1, *kernel.shape)
    design = np.array([signal.convolve(x, unit, "valid").ravel() for unit in units])
    exact = np.linalg.norm(design, 2) ** 2
    assert exact <= problem.geometry(1, x, kernel, None).lipschitz < 1.5 * exact


@pytest.mark.parametrize("size", [0.05, 1.0])
def test_projection_is_the_nearest_allowed_kernel(size):
    target = size * np.random.default_rng(0).standard_normal(9)
    nearest = optimize.minimize(
        lambda k: np.sum((k - target) ** 2),
        np.zeros(9),
        bounds=[(0, 1)] * 9,
        constraints={"type": "ineq", "fun": lambda k: 1 - k.sum()},
        tol=1e-12,
    )
    assert_allclose(_onto_capped_simplex(target, 1.0), nearest.x, atol=1e-6)
