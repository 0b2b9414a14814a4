"""The gradients under a tone curve and above a sky, against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm._deconvolution.colours import ToneCurve
from sk_stibpalm._deconvolution.nonblind import BackgroundProblem, ToneCurveProblem
from sk_stibpalm._deconvolution.operators import (
    CameraPoses,
    PaddedImage,
    RotationalBlur,
    UniformBlur,
)
from sk_stibpalm._deconvolution.priors import PatchPrior


@pytest.mark.parametrize("kind", ["tone", "sky"])
@pytest.mark.parametrize("rolled", [False, True])
def test_gradient_in_pixels_matches_finite_differences(slope, kind, rolled):
    rng = np.random.RandomState(0)
    planes = rng.rand(2, 20, 37).astype(np.float32)
    planes[0, 3:6, 4] = np.nan
    blur = UniformBlur(rng.dirichlet(np.ones(15)).reshape(3, 5))
    if rolled:
        blur = RotationalBlur.of(
            CameraPoses.equally_weighted(rng.randn(9, 3) * [1, 1, 0.05]), (20, 37)
        )
    domain = PaddedImage(planes, planes > 0.9, blur.size)
    parts = domain, blur, PatchPrior(0.002, 5)
    if kind == "tone":
        problem = ToneCurveProblem(*parts, ToneCurve(2.2, -0.05, 0.2))
    else:
        problem = BackgroundProblem(*parts, np.zeros(2, np.float32))
    x = rng.rand(2, *domain.shape).astype(np.float32)
    full = problem.gradient(0, x, None, None)
    direction = np.sign(full) * rng.rand(*x.shape).astype(np.float32)
    expected = slope(lambda v: problem.objective(v, None), x, direction, 1e-3)
    assert np.vdot(full, direction) == pytest.approx(expected, rel=5e-3)

    problem.split(lambda n: 3, rng)
    parts = [problem.gradient(0, x, None, batch) for batch in range(3)]
    assert_allclose(np.mean(parts, axis=0), full, atol=1e-4)
