"""Objectives against plain SciPy, and gradients against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, optimize, signal

from sk_stibpalm._deconvolution import kernels, latent, paper, tiles
from sk_stibpalm._deconvolution.evidence import Spectrum
from sk_stibpalm._deconvolution.likelihood import RootProblem
from sk_stibpalm._deconvolution.priors import Edges, Ink, Patches
from sk_stibpalm._deconvolution.sky import SkyProblem
from sk_stibpalm._deconvolution.tone import Curve, ToneProblem


def slope(function, x, direction, step):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.fixture(params=[((2, 37, 45), (5, 3)), ((1, 20, 70), (4, 6)), ((3, 1, 50), (1, 7))])
def point(request):
    """The paper's problem in three batches, with a few pixels missing, and a point in it."""
    (planes, height, width), size = request.param
    rng = np.random.default_rng(0)
    blurred = rng.random((planes, height, width))
    blurred[rng.random(blurred.shape) < 0.05] = np.nan
    batches = np.array_split(rng.permutation(tiles.cut(blurred.shape)), 3)
    problem = paper.PaperProblem(blurred, 0.02, 30.0, "euclidean", batches)
    x = rng.random((planes, height + size[0] - 1, width + size[1] - 1))
    return problem, x, rng.dirichlet(np.ones(np.prod(size))).reshape(size)


def test_objective_is_the_papers(point):
    problem, x, kernel = point
    misfit = np.nansum((signal.convolve(x, kernel[None], "valid") - problem.blurred) ** 2) / 2
    differences = np.r_[(x[:, 1:] - x[:, :-1]).ravel(), (x[..., 1:] - x[..., :-1]).ravel()]
    expected = misfit + 0.02 * np.log(1 + 30 * differences**2).sum()
    assert problem.objective(x, kernel) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("block", [0, 1])
def test_papers_gradient_matches_finite_differences(point, block):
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
    assert_allclose(paper._onto_capped_simplex(target, 1.0), nearest.x, atol=1e-6)


def test_patch_prior_sums_the_cosines_of_every_patch():
    x = np.random.default_rng(0).random((3, 8, 9), np.float32)
    wrapped = np.pad(x, [(0, 0), (1, 1), (0, 0)], "wrap")
    patches = np.lib.stride_tricks.sliding_window_view(wrapped, (3, 3), axis=(1, 2))
    squares = fft.dctn(patches, axes=(3, 4), norm="ortho").reshape(3, -1, 9)[..., 1:] ** 2
    assert Patches(2, 30, False).value(x) == pytest.approx(2 * np.log1p(30 * squares).sum(), 1e-5)
    joint = 2 * 3 * np.log1p(30 * squares.mean(axis=0)).sum()
    assert Patches(2, 30).value(x) == pytest.approx(joint, 1e-5)


@pytest.mark.parametrize("completed", [False, True])
@pytest.mark.parametrize(
    "prior",
    [
        Edges(0.02, 5),
        Ink(0.2, 5, 0.6, -1),
        Ink(0.2, 5, 0.3, 1),
        Patches(0.02, 5),
        Patches(0.02, 5, False),
    ],
)
def test_image_gradient_matches_finite_differences(prior, completed):
    rng = np.random.RandomState(0)
    planes = rng.rand(2, 20, 37).astype(np.float32)
    planes[0, 3:6, 4] = np.nan
    canvas = latent.Canvas(planes, planes > 0.9, (3, 5))
    gain = kernels.transfer(rng.dirichlet(np.ones(15)).reshape(3, 5), canvas.shape)
    if completed:
        problem = latent.CompletedImageProblem(canvas, gain, [prior], canvas.start)
    else:
        problem = latent.ImageProblem(canvas, gain, [prior])
    x = rng.rand(2, *canvas.shape).astype(np.float32)
    full = problem.gradient(0, latent.to_spectrum(x), None, None)
    gradient = latent.to_pixels(full, canvas.shape)
    # Single precision needs a direction along which the objective changes much.
    direction = np.sign(gradient) * rng.rand(*x.shape).astype(np.float32)
    expected = slope(lambda v: problem.objective(latent.to_spectrum(v), None), x, direction, 3e-3)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=2e-3)

    problem.split(lambda n: 3, rng)
    parts = [problem.gradient(0, latent.to_spectrum(x), None, batch) for batch in range(3)]
    assert_allclose(np.mean(parts, axis=0), full, atol=1e-4)


@pytest.mark.parametrize("kind", ["tone", "sky"])
def test_gradient_in_pixels_matches_finite_differences(kind):
    rng = np.random.RandomState(0)
    planes = rng.rand(2, 20, 37).astype(np.float32)
    planes[0, 3:6, 4] = np.nan
    canvas = latent.Canvas(planes, planes > 0.9, (3, 5))
    parts = canvas, rng.dirichlet(np.ones(15)).reshape(3, 5), Patches(0.002, 5)
    if kind == "tone":
        problem = ToneProblem(*parts, Curve(2.2, -0.05, 0.2))
    else:
        problem = SkyProblem(*parts, np.zeros(2, np.float32))
    x = rng.rand(2, *canvas.shape).astype(np.float32)
    full = problem.gradient(0, x, None, None)
    direction = np.sign(full) * rng.rand(*x.shape).astype(np.float32)
    expected = slope(lambda v: problem.objective(v, None), x, direction, 1e-3)
    assert np.vdot(full, direction) == pytest.approx(expected, rel=5e-3)

    problem.split(lambda n: 3, rng)
    parts = [problem.gradient(0, x, None, batch) for batch in range(3)]
    assert_allclose(np.mean(parts, axis=0), full, atol=1e-4)


def test_likelihood_gradient_matches_finite_differences(pair):
    root, direction = np.random.default_rng(0).random((2, 7, 9)) / 4
    problem = RootProblem(Spectrum(pair[0][None].astype(np.float32)), root)
    gradient = problem.gradient(1, None, root, None)
    direction *= np.sign(gradient)
    expected = slope(lambda v: problem.objective(None, v), root, direction, 1e-3)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("size", [(5, 3), (47, 47)])  # The direct sum, and the FFT.
def test_kernel_problem_is_least_squares(size):
    rng = np.random.default_rng(0)
    sharp, blurred = rng.standard_normal((2, 96, 100)).astype(np.float32)
    spectrum = fft.rfft2(sharp)
    cross = fft.rfft2(blurred) * spectrum.conj()
    problem = kernels.KernelProblem(abs(spectrum) ** 2, cross, sharp.shape, 0.0, np.zeros(size))

    def misfit(kernel):
        return np.sum((signal.convolve2d(sharp, kernel, "same", "wrap") - blurred) ** 2) / 2

    kernel, direction = rng.random((2, *size)).astype(np.float32)
    expected = misfit(kernel) - misfit(0 * kernel)
    assert problem.objective(None, kernel) == pytest.approx(expected, rel=1e-4)
    change = np.vdot(problem.gradient(1, None, kernel, None), direction)
    assert change == pytest.approx(slope(misfit, kernel, direction, 0.5), rel=1e-4)
