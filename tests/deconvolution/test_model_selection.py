"""The score tells the true kernel from others, and noise from sharpness."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data, morphology

from sk_stibpalm._deconvolution.model_selection import HINT_SCORE, BlurScorer
from sk_stibpalm._deconvolution.operators import CameraPoses

DISC = morphology.disk(3) / morphology.disk(3).sum()


def test_the_score_is_highest_for_the_true_kernel(pair, hook):
    weigh = BlurScorer(pair[0][None, None], 1.0).frames[1.0].evidence_for
    true, turned = weigh(hook), weigh(hook[::-1, ::-1])
    assert true.amplitude == pytest.approx(turned.amplitude, abs=0.01) and true.phase > 0.03
    assert true.total > 2 * max(weigh(wrong).total for wrong in (hook.T, DISC, np.eye(9) / 9))


def test_a_kernel_and_the_same_blur_as_poses_have_the_same_evidence(pair, hook):
    weigh = BlurScorer(pair[0][None, None], 1.0).frames[1.0].evidence_for
    poses = CameraPoses.from_kernel(hook)
    as_poses = weigh(poses._replace(motions=poses.motions.round()))
    assert as_poses == pytest.approx(weigh(hook), abs=0.005) and as_poses.total > 0.1


@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_patches_share_a_ripple_only_under_a_blur(expose, hook, name):
    sharp = np.atleast_3d(getattr(data, name)()).mean(axis=2) / 255
    echo = np.diag([0.5, *[0] * 11, 0.5])  # A double image keeps its edges crisp.

    def ripple(image):
        return BlurScorer(image[None, None], 1.0).frames[1.0].shared_ripple()

    assert ripple(sharp) < HINT_SCORE / 2
    assert min(ripple(expose(sharp, kernel)[0]) for kernel in (hook, echo)) > HINT_SCORE


def test_photon_noise_does_not_pass_for_sharpness():
    rng = np.random.default_rng(0)
    cells = ndimage.gaussian_filter(1.0 * (rng.random((300, 300)) < 2e-4), 12)
    assert (
        not BlurScorer(rng.poisson(2 + 400 * cells / cells.max())[None, None], 1.0)
        .no_blur()
        .is_credible
    )
