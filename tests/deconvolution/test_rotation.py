"""The parts of the search for a roll, against known trajectories and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data

from sk_stibpalm._deconvolution.evidence import PatchSpectra
from sk_stibpalm._deconvolution.model_selection import BlurScorer
from sk_stibpalm._deconvolution.rotation.trajectory import (
    Trajectory,
    TrajectoryProblem,
    ascend,
    knots_from_kernel,
    random_knots,
)

TIME = np.linspace(-1, 1, 40)
ARC = Trajectory.from_knots(np.c_[6 * TIME**2, 9 * TIME, np.radians(1) * TIME], free_form=False)


@pytest.fixture(scope="module")
def spectra(turn):
    shot = turn(data.astronaut().mean(axis=2) / 255, ARC.motions)
    shot += np.random.default_rng(0).normal(0, 0.004, shot.shape)
    return BlurScorer(shot[None, None], 1.0).frames[1.0].spectra(1, 96, True)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(2, 6.5, 0.7), (-2, 6.5, 0.7), (-1, 4, 0.4)])
def test_an_arc_that_is_too_short_and_bent_either_way_reaches_the_true_one(spectra, start):
    start = Trajectory.from_knots(np.c_[TIME**2, TIME, np.radians(TIME)] * start, free_form=False)
    end = ascend(spectra, start.zoomed(0.5**0.5), 45, 0.35)
    end = end.oriented(spectra.evidence_for(end.dense().kernels(spectra.offsets)))
    found = end.zoomed(2**0.5).motions
    found = found[:: int(np.sign(found[-1, 1]))]  # Running backwards changes nothing.
    corner = [1, 1, 360]
    assert_allclose(found * corner, ARC.motions * corner, atol=1.5)


@pytest.mark.parametrize("block", [0, 1])
def test_trajectory_gradients_match_finite_differences(slope, pair, block):
    rng = np.random.RandomState(0)
    spectra = PatchSpectra(pair[0][None].astype(np.float32), np.r_[55, 67], 48, soft=True)
    trajectory = Trajectory.from_knots(random_knots(rng, 6.5, 200), free_form=True)
    problem = TrajectoryProblem(spectra, trajectory, 1, 1)
    point = [problem.first_scenes(), trajectory.motions]
    gradient = problem.gradient(block, *point, None)
    direction = np.sign(gradient) * rng.rand(*gradient.shape) * ([1, 1, 0.02] if block else 0.1)

    def objective(value):
        return problem.objective(*((point[0], value) if block else (value, point[1])))

    expected = slope(objective, point[block], direction, 0.02)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=0.01)


def test_a_kernel_is_traced_along_its_path():
    time = np.linspace(0, 1, 800)
    path = np.array([9 * np.sin(4.5 * time), 20 * time**2]).T
    kernel = np.histogram2d(*path.T, bins=41, range=[(-20.5, 20.5)] * 2)[0]
    knots, path = knots_from_kernel(kernel)[:, :2], path[10::20]
    assert min(np.abs(way - path + path.mean(axis=0)).max() for way in (knots, knots[::-1])) < 1.5
