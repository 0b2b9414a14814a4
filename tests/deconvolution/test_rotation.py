"""The parts of the search for a roll, against known trajectories and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, signal
from skimage import data

from sk_stibpalm._deconvolution.kernel_fit import correlations
from sk_stibpalm._deconvolution.model_selection import BlurScorer
from sk_stibpalm._deconvolution.operators import CameraPoses
from sk_stibpalm._deconvolution.rotation.likelihood import FrameSpectra, PatchSpectra
from sk_stibpalm._deconvolution.rotation.search import pose_problem
from sk_stibpalm._deconvolution.rotation.trajectory import (
    Trajectory,
    TrajectoryProblem,
    fit_both_forms,
    knots_from_kernel,
    random_knots,
)

TIME = np.linspace(-1, 1, 40)
ARC = Trajectory.from_knots(np.c_[6 * TIME**2, 9 * TIME, np.radians(1) * TIME], free_form=False)


@pytest.fixture(scope="module")
def frame(turn):
    shot = turn(data.astronaut().mean(axis=2) / 255, ARC.motions)
    shot += np.random.default_rng(0).normal(0, 0.004, shot.shape)
    return FrameSpectra(BlurScorer(shot[None, None], 1.0), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(2, 6.5, 0.7), (-2, 6.5, 0.7), (-1, 4, 0.4)])
def test_an_arc_that_is_too_short_and_bent_either_way_reaches_the_true_one(frame, start):
    start = Trajectory.from_knots(np.c_[TIME**2, TIME, np.radians(TIME)] * start, free_form=False)
    found = fit_both_forms(frame, start)[0].motions
    found = found[:: int(np.sign(found[-1, 1]))]  # Running backwards changes nothing.
    corner = [1, 1, 360]
    assert_allclose(found * corner, ARC.motions * corner, atol=1.5)


@pytest.mark.parametrize("block", [0, 1])
def test_trajectory_gradients_match_finite_differences(slope, pair, block):
    rng = np.random.RandomState(0)
    spectra = PatchSpectra(pair[0][None].astype(np.float32), np.r_[55, 67], 48)
    trajectory = Trajectory.from_knots(random_knots(rng, 6.5, 200), free_form=True)
    problem = TrajectoryProblem(spectra, trajectory, 1, 1)
    point = [spectra.whittle.first_guess(spectra.response(trajectory.poses)[0]), trajectory.motions]
    gradient = problem.gradient(block, *point, None)
    direction = np.sign(gradient) * rng.rand(*gradient.shape) * ([1, 1, 0.02] if block else 0.1)

    def objective(value):
        return problem.objective(*((point[0], value) if block else (value, point[1])))

    expected = slope(objective, point[block], direction, 0.02)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=0.01)


def test_pose_problem_is_least_squares_over_tiles(slope):
    rng = np.random.default_rng(0)
    sharp, blurred = rng.standard_normal((2, 3, 32, 36))
    motions, offsets = rng.standard_normal((7, 3)) * [1, 1, 0.02], rng.uniform(-50, 50, (3, 2))
    size, spectra = CameraPoses.equally_weighted(motions).window(offsets), fft.rfft2(sharp)
    lags = correlations(abs(spectra) ** 2, fft.rfft2(blurred) * spectra.conj(), (32, 36), size, 0.0)
    weights, direction = rng.random((2, 7))
    problem = pose_problem(
        *lags, CameraPoses.equally_weighted(motions).projection(offsets, size), np.zeros(7), weights
    )
    singles = np.array(
        [CameraPoses.equally_weighted(motion[None]).kernels(offsets, size) for motion in motions]
    )

    def misfit(weights):
        tiles = zip(sharp, np.tensordot(weights, singles, 1), blurred, strict=True)
        return (
            sum(np.sum((signal.convolve2d(x, k, "same", "wrap") - y) ** 2) for x, k, y in tiles) / 2
        )

    assert problem.objective(None, weights) == pytest.approx(
        misfit(weights) - misfit(0 * weights), 1e-4
    )
    change = np.vdot(problem.gradient(1, None, weights, None), direction)
    assert change == pytest.approx(slope(misfit, weights, direction, 0.5), rel=1e-4)


def test_a_kernel_is_traced_along_its_path():
    time = np.linspace(0, 1, 800)
    path = np.array([9 * np.sin(4.5 * time), 20 * time**2]).T
    kernel = np.histogram2d(*path.T, bins=41, range=[(-20.5, 20.5)] * 2)[0]
    knots, path = knots_from_kernel(kernel)[:, :2], path[10::20]
    assert min(np.abs(way - path + path.mean(axis=0)).max() for way in (knots, knots[::-1])) < 1.5
