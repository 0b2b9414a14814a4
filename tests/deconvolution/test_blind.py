"""Defocus, text and crisp edges, which the search for a free kernel would get wrong alone."""

import gc
import tracemalloc

import numpy as np
import pytest
from skimage import data, morphology

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import blind, image_stats
from sk_stibpalm._deconvolution.evidence import BlurEvidence
from sk_stibpalm._deconvolution.model_selection import SURE_SCORE, BlurCandidate, BlurScorer
from sk_stibpalm._deconvolution.operators import CameraPoses
from sk_stibpalm._runtime.threads import limit_blas


def disc_of(image):
    """Return the best blur after the search for a disc alone."""
    config = BlindDeconvolution()._config()._replace(max_window=(41, 41))
    with limit_blas():
        scorer = BlurScorer(image[None, None], 1.0)
        ranking = blind._Ranking(scorer.no_blur())
        if found := blind._find_disc(scorer, ranking, config):
            ranking.add(found)
    return ranking.best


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


@pytest.mark.parametrize(
    ("score", "rolls", "wins"),
    [(0.07, False, False), (0.09, False, True), (0.02, True, False), (0.04, True, True)],
)
def test_crisp_edges_count_half_against_a_kernel_and_not_against_a_roll(hook, score, rolls, wins):
    ranking = blind._Ranking(BlurCandidate(np.ones((1, 1)), 1.0, SURE_SCORE))
    ranking.add(BlurCandidate(hook, 1.0, score, CameraPoses.from_kernel(hook) if rolls else None))
    assert ranking.best.is_blur == wins


@pytest.mark.parametrize("again", [True, False])
def test_a_modest_score_ends_the_search_once_its_kernel_is_found_again(hook, again):
    ranking = blind._Ranking(BlurCandidate(np.ones((1, 1)), 1.0, 0.03))
    for kernel in hook, hook if again else np.eye(11) / 11:
        assert not ranking.is_decided
        ranking.add(BlurCandidate(kernel, 1.0, 0.1))
    assert ranking.is_decided == again


@pytest.mark.slow
def test_no_kernel_is_sought_in_a_sharp_photograph(monkeypatch):
    monkeypatch.setattr(blind, "search_windows", lambda *_: pytest.fail("A kernel was sought."))
    model = BlindDeconvolution().fit(data.astronaut())
    assert model.kernel_.shape == (1, 1) and model.confidence_ > 0.8


@pytest.mark.parametrize("rival_score, decided", [(0.19, False), (0.1, True)])
def test_a_high_score_ends_no_search_while_another_kernel_comes_close(hook, rival_score, decided):
    ranking = blind._Ranking(BlurCandidate(np.ones((1, 1)), 1.0, 0.03))
    ranking.add(BlurCandidate(hook, 1.0, 0.2))
    ranking.add(BlurCandidate(np.eye(11) / 11, 1.0, rival_score))
    assert ranking.best.kernel is hook and ranking.is_decided == decided


@pytest.mark.parametrize(
    "shift, score, accepted", [(4, 0.09, True), (25, 0.09, False), (25, 0.19, True)]
)
def test_a_crisp_picture_needs_a_pivot_or_a_sure_score(monkeypatch, shift, score, accepted):
    """The roll moves the frame's corners 10 pixels against each other."""
    scorer = BlurScorer(data.camera()[None, None, :200, :200] / 255, 1.0)
    frame = scorer.frames[1.0]
    motions = np.outer(np.linspace(-0.5, 0.5, 30), [shift, 0, 10 / frame.diagonal])
    poses = CameraPoses.equally_weighted(motions)
    found = BlurCandidate(poses.centre_kernel, 1.0, score, poses)
    monkeypatch.setattr(blind, "search_trajectory", lambda *_: poses)
    monkeypatch.setattr(scorer, "score_best_gamma", lambda _: found)
    monkeypatch.setattr(frame, "evidence_for", lambda b: BlurEvidence(score * (b is poses)))
    ranking = blind._Ranking(BlurCandidate(np.ones((1, 1)), 1.0, 0.06))
    config = BlindDeconvolution()._config()._replace(max_window=(65, 65))
    assert (blind._find_roll(scorer, ranking, config) is found) == accepted


def test_a_fit_frees_its_copies_of_the_picture_without_the_garbage_collector():
    image = np.tile(data.camera(), (2, 2)).astype(np.float32)
    BlindDeconvolution().fit(image)
    gc.disable()
    tracemalloc.start()
    try:
        BlindDeconvolution().fit(image)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < image.nbytes / 2
