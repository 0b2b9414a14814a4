"""The last climb of a path, on a picture whose path is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data

from sk_stibpalm._deconvolution.model_selection import BlurScorer
from sk_stibpalm._deconvolution.rotation.likelihood import FrameSpectra
from sk_stibpalm._deconvolution.rotation.trajectory import Trajectory, fit_both_forms

TIME = np.linspace(-1, 1, 40)
ARC = Trajectory.from_knots(np.c_[6 * TIME**2, 9 * TIME, np.radians(1) * TIME], free_form=False)


@pytest.fixture(scope="module")
def frame(turn):
    shot = turn(data.astronaut().mean(axis=2) / 255, ARC.motions)
    shot += np.random.default_rng(0).normal(0, 0.004, shot.shape)
    return FrameSpectra(BlurScorer(shot[None, None], 1.0), 1.0)


@pytest.mark.parametrize("start", [(2, 6.5, 0.7), (-2, 6.5, 0.7), (-1, 4, 0.4)])
def test_an_arc_that_is_too_short_and_bent_either_way_reaches_the_true_one(frame, start):
    start = Trajectory.from_knots(np.c_[TIME**2, TIME, np.radians(TIME)] * start, free_form=False)
    found = fit_both_forms(frame, start)[0].motions
    found = found[:: int(np.sign(found[-1, 1]))]  # Running backwards changes nothing.
    corner = [1, 1, 360]
    assert_allclose(found * corner, ARC.motions * corner, atol=1.5)
