"""The priors against plain SciPy, and the gradient against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft

from sk_stibpalm._deconvolution.latent import ImageProblem, ImputedImageProblem
from sk_stibpalm._deconvolution.operators import Convolution, PaddedImage, to_pixels, to_spectrum
from sk_stibpalm._deconvolution.priors import GradientPrior, PatchPrior, TextPrior


def test_patch_prior_sums_the_cosines_of_every_patch():
    x = np.random.default_rng(0).random((3, 8, 260), np.float32)
    wrapped = np.pad(x, [(0, 0), (1, 1), (0, 0)], "wrap")
    patches = np.lib.stride_tricks.sliding_window_view(wrapped, (3, 3), axis=(1, 2))
    squares = fft.dctn(patches, axes=(3, 4), norm="ortho").reshape(3, -1, 9)[..., 1:] ** 2
    joint = 2 * 3 * np.log1p(30 * squares.mean(axis=0)).sum()
    assert PatchPrior(2, 30).value(x) == pytest.approx(joint, 1e-5)
    squares[..., [0, 2]] = squares[..., [0, 2]].mean(axis=-1, keepdims=True)  # The two slopes.
    isotropic = 2 * 3 * np.log1p(30 * squares.mean(axis=0)).sum()
    assert PatchPrior(2, 30, isotropic=True).value(x) == pytest.approx(isotropic, 1e-5)


@pytest.mark.parametrize("completed", [False, True])
@pytest.mark.parametrize(
    "prior",
    [
        GradientPrior(0.02, 5),
        TextPrior(0.2, 5, 0.6, -1),
        TextPrior(0.2, 5, 0.3, 1),
        PatchPrior(0.02, 5),
        PatchPrior(0.02, 5, isotropic=True),
    ],
)
def test_image_gradient_matches_finite_differences(slope, prior, completed):
    rng = np.random.RandomState(0)
    planes = rng.rand(2, 20, 137).astype(np.float32)
    planes[0, 3:6, 4] = np.nan
    domain = PaddedImage(planes, planes > 0.9, (3, 5))
    blur = Convolution(rng.dirichlet(np.ones(15)).reshape(3, 5), domain.shape)
    if completed:
        problem = ImputedImageProblem(domain, blur, [prior], domain.guess_spectrum)
    else:
        problem = ImageProblem(domain, blur, [prior])
    x = rng.rand(2, *domain.shape).astype(np.float32)
    full = problem.gradient(0, to_spectrum(x), None, None)
    gradient = to_pixels(full, domain.shape)
    # Single precision needs a direction along which the objective changes much.
    direction = np.sign(gradient) * rng.rand(*x.shape).astype(np.float32)
    expected = slope(lambda v: problem.objective(to_spectrum(v), None), x, direction, 3e-3)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=2e-3)

    problem.split(lambda n: 3, rng)
    parts = [problem.gradient(0, to_spectrum(x), None, batch) for batch in range(3)]
    assert_allclose(np.mean(parts, axis=0), full, atol=1e-4)
