"""Defocus, text and crisp edges, which the search for a free kernel would get wrong alone."""

import numpy as np
import pytest
from skimage import data, morphology

from sk_stibpalm._deconvolution import image_stats
from sk_stibpalm._deconvolution.blind import _BlurSelection, disc_if_better
from sk_stibpalm._deconvolution.model_selection import SURE_SCORE, BlurCandidate, BlurScorer
from sk_stibpalm._runtime.threads import limit_blas


def disc_of(image):
    with limit_blas():
        scorer = BlurScorer(image[None, None], 1.0)
        return disc_if_better(scorer.no_blur(), scorer, (41, 41))


@pytest.mark.parametrize("radius", [pytest.param(4, marks=pytest.mark.slow), 7])
def test_the_radius_of_a_defocus_is_measured(expose, radius):
    disc = morphology.disk(radius)
    found = disc_of(expose(data.coins() / 255, disc / disc.sum(), noise=0.005)[0])
    assert found.is_credible and 1 / found.kernel.max() == pytest.approx(disc.sum(), rel=0.15)


@pytest.mark.slow
def test_neither_a_shake_nor_bricks_pass_for_a_disc(pair):
    assert not disc_of(pair[0]).is_blur and not disc_of(data.brick()[:256, :256] / 255).is_blur


def test_uneven_lighting_is_taken_out_of_a_page():
    page = data.page()[None] / np.float32(255)

    def unevenness(planes):
        return np.ptp([np.percentile(part, 80) for part in np.array_split(planes, 6, axis=2)])

    assert unevenness(image_stats.flatten_lighting(page, -1)) < unevenness(page) / 8


@pytest.mark.parametrize("again", [True, False])
def test_crisp_edges_yield_only_to_a_kernel_that_is_found_again(hook, again):
    selection = _BlurSelection(BlurCandidate(np.ones((1, 1)), 1.0, SURE_SCORE))
    others = (
        [hook] * 3 if again else [np.eye(11) / 11, np.eye(11)[::-1] / 11, np.ones((1, 11)) / 11]
    )
    for step, kernel in enumerate([hook, *others]):
        selection.add(BlurCandidate(kernel, 1.0, 0.07 + step / 1000), text=False)
    assert selection.best.is_blur == again
