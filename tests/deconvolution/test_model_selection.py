"""The score tells the true kernel from others, and noise from sharpness."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage
from skimage import morphology

from sk_stibpalm._deconvolution.model_selection import BlurScorer

DISC = morphology.disk(3) / morphology.disk(3).sum()


def test_the_score_is_highest_for_the_true_kernel(pair, hook):
    weigh = partial(BlurScorer(pair[0][None, None], 1.0).evidence_for, gamma=1.0)
    true, turned = weigh(hook), weigh(hook[::-1, ::-1])
    assert true.amplitude == pytest.approx(turned.amplitude, abs=0.01) and true.phase > 0.03
    assert true.total > 2 * max(weigh(wrong).total for wrong in (hook.T, DISC, np.eye(9) / 9))


def test_photon_noise_does_not_pass_for_sharpness():
    rng = np.random.default_rng(0)
    cells = ndimage.gaussian_filter(1.0 * (rng.random((300, 300)) < 2e-4), 12)
    assert (
        not BlurScorer(rng.poisson(2 + 400 * cells / cells.max())[None, None], 1.0)
        .no_blur()
        .is_credible
    )
