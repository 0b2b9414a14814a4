"""Restoration under a tone curve and above a dark background."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import nonblind
from sk_stibpalm._deconvolution.colours import ToneCurve
from sk_stibpalm._deconvolution.nonblind import BackgroundProblem, ToneCurveProblem
from sk_stibpalm._deconvolution.operators import (
    CameraPoses,
    PaddedImage,
    RotationalBlur,
    UniformBlur,
)
from sk_stibpalm._deconvolution.priors import PatchPrior


@pytest.fixture(scope="module")
def shot(scene, hook, expose):
    light, sharp = expose(scene**2.2, hook, noise=0)
    noise = np.random.default_rng(0).normal(0, 0.003, light.shape)
    return light.clip(0) ** (1 / 2.2) + noise, sharp ** (1 / 2.2)


def test_a_cameras_curve_is_found_with_the_kernel(shot, psnr):
    blurred, sharp = shot
    model = BlindDeconvolution(11)
    assert psnr(model.fit_transform(blurred), sharp) > psnr(blurred, sharp) + 6
    assert model.gamma_ == 2.2 and 0.5 < model.confidence_ <= 1


def test_linear_data_stay_linear(known, pair, hook):
    assert known(hook).fit(pair[0]).gamma_ == 1


def test_the_right_curve_restores_and_scores_better(known, shot, hook):
    right, wrong = known(hook).fit(shot[0]), known(hook, gamma=1).fit(shot[0])
    assert right.gamma_ == 2.2
    assert right.score(*shot) > wrong.score(*shot) + 2
    assert right.score(shot[0]) > wrong.score(shot[0])


@pytest.mark.parametrize("scale", [1e-15, 65535.0])
def test_scale_changes_nothing(known, shot, hook, scale):
    restored = known(hook).fit_transform(shot[0] * scale)
    assert_allclose(restored / scale, known(hook).fit_transform(shot[0]), atol=2e-3)


@pytest.mark.parametrize("multiscale", [True, False])
def test_inverse_transform_blurs_light(known, scene, hook, multiscale):
    model = known(hook, gamma=1.8, multiscale=multiscale, max_iter=1).fit(scene)
    assert_allclose(model.inverse_transform(scene), ndimage.convolve(scene**1.8, hook) ** (1 / 1.8))


def test_huge_values_do_not_overflow_under_the_curve(known, scene, hook):
    model = known(hook, gamma=2.2).fit(scene)
    assert_allclose(model.inverse_transform(1e200 * scene) / 1e200, model.inverse_transform(scene))


def test_steps_that_run_away_are_redone_under_the_guard(known, shot, hook, psnr, monkeypatch):
    monkeypatch.setattr(nonblind, "_BASE_STEPS", 40)
    restored = known(hook, gamma=2.2, step_size=30.0).fit_transform(shot[0])
    assert psnr(restored, shot[1]) > psnr(*shot) + 3


def test_a_model_from_before_gamma_is_linear():
    stored = Path(__file__).parents[1] / "stored/format_1/deconvolution.pickle"
    model = pickle.loads(stored.read_bytes())
    assert model.gamma == model.gamma_ == 1


@pytest.mark.parametrize("gamma", [0.5, 1.8, 2.2, 4.0])
def test_the_compiled_curve_is_the_power_law(gamma):
    curve, heights = ToneCurve(gamma, -0.25, 0.1), np.r_[-1, 0, np.geomspace(1e-2, 1e3, 500)]
    ratio = np.maximum(heights, 0.1) ** (gamma - 1)
    light, slope = curve.decode((heights - 0.25).astype(np.float32))
    assert_allclose(light, ratio * heights, rtol=2e-5)
    assert_allclose(slope, ratio * np.where(heights > 0.1, gamma, 1), rtol=2e-5)
    assert_allclose(curve.encode(light) + 0.25, heights, rtol=4e-5)


@pytest.mark.parametrize("kind", ["tone", "background"])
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
