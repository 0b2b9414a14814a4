"""The two problems in the kernel, against finite differences."""

import numpy as np
import pytest
from scipy import fft, signal

from sk_stibpalm._deconvolution.evidence import PatchSpectra
from sk_stibpalm._deconvolution.kernel_fit import KernelLikelihoodProblem, KernelProblem


def test_likelihood_gradient_matches_finite_differences(slope, pair):
    root, direction = np.random.default_rng(0).random((2, 7, 9)) / 4
    spectra = PatchSpectra(pair[0][None].astype(np.float32), np.zeros(2), 64, soft=False)
    problem = KernelLikelihoodProblem(spectra, root)
    gradient = problem.gradient(1, None, root, None)
    direction *= np.sign(gradient)
    expected = slope(lambda v: problem.objective(None, v), root, direction, 1e-2)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("size", [(5, 3), (47, 47)])
def test_kernel_problem_is_least_squares(slope, size):
    rng = np.random.default_rng(0)
    sharp, blurred = rng.standard_normal((2, 96, 100)).astype(np.float32)
    spectrum = fft.rfft2(sharp)
    cross = fft.rfft2(blurred) * spectrum.conj()
    problem = KernelProblem(abs(spectrum) ** 2, cross, sharp.shape, 0.0, np.zeros(size))

    def misfit(kernel):
        return np.sum((signal.convolve2d(sharp, kernel, "same", "wrap") - blurred) ** 2) / 2

    kernel, direction = rng.random((2, *size)).astype(np.float32)
    expected = misfit(kernel) - misfit(0 * kernel)
    assert problem.objective(None, kernel) == pytest.approx(expected, rel=1e-4)
    change = np.vdot(problem.gradient(1, None, kernel, None), direction)
    assert change == pytest.approx(slope(misfit, kernel, direction, 0.5), rel=1e-4)
