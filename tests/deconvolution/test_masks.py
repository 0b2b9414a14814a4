"""Borders, captions and hot pixels are left out and passed through. Lamps and skies are not."""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import masks
from sk_stibpalm._deconvolution.model_selection import BlurScorer
from sk_stibpalm._deconvolution.operators import UniformBlur


@pytest.fixture(scope="module")
def shot(hook, expose):
    return expose(0.8 * data.camera()[60:240, 150:350] / 255, hook)


def marked(image, kind):
    page = Image.new("L", image.shape[::-1])
    if kind == "hot":
        ImageDraw.Draw(page).point([(30, 100), (90, 41), (140, 133), (61, 150), (100, 90)], 255)
    elif kind == "caption":
        ImageDraw.Draw(page).text((8, 140), "14:07 CAM 2", 255, font_size=14)
    else:
        ImageDraw.Draw(page).rectangle((20, 120, 44, 140), 255)
    cover = np.asarray(page) / 255
    return image * (1 - cover) + cover, cover > 0.5


@pytest.mark.parametrize("kind", ["hot", "caption", "logo"])
def test_an_overlay_is_kept_and_does_not_ring(known, shot, hook, psnr, kind):
    blurred, sharp = shot
    seen, where = marked(blurred, kind)
    restored = known(hook, gamma=1).fit_transform(seen)
    clean = known(hook, gamma=1).fit_transform(blurred)
    assert np.array_equal(restored[where], seen[where])
    away = ~ndimage.binary_dilation(where, iterations=5)
    assert psnr(restored[away], sharp[away]) > psnr(clean[away], sharp[away]) - 1


@pytest.mark.slow
def test_the_search_is_not_misled_by_hot_pixels_or_a_border(shot, psnr):
    blurred, sharp = shot
    seen, where = marked(blurred, "hot")
    framed = np.pad(seen, [(9, 14), (0, 6)], constant_values=1)
    restored = BlindDeconvolution(13).fit_transform(framed)
    assert (
        (restored[:9] == 1).all() and (restored[-14:] == 1).all() and (restored[:, -6:] == 1).all()
    )
    assert psnr(restored[9:-14, :-6][~where], sharp[~where]) > psnr(blurred, sharp) + 6


def test_a_lamps_streak_is_undone(known, shot, hook):
    lamp = np.zeros(shot[0].shape)
    lamp[120, 40] = 0.8 / hook.max()
    seen = shot[0] + ndimage.convolve(lamp, hook)
    assert list(masks.find_overlays(seen.astype(np.float32)))
    assert known(hook, gamma=1).fit_transform(seen)[120, 40] > lamp.max() / 2


def test_a_scanned_border_is_found_through_noise_and_compression(shot):
    framed = np.pad(shot[0], 21, constant_values=0.94)
    framed += np.random.default_rng(0).normal(0, 0.01, framed.shape)
    Image.fromarray((255 * framed.clip(0, 1)).astype(np.uint8)).save(file := io.BytesIO(), "jpeg")
    for found, n in zip(
        masks.inside_borders(np.asarray(Image.open(file))[None]), framed.shape, strict=True
    ):
        assert 21 <= found.start <= 24 and 21 <= n - found.stop <= 24


def test_a_bar_may_hold_subtitles_but_a_sky_is_no_bar(shot):
    framed = np.pad(shot[0], [(30, 0), (0, 0)])
    framed[10:18, 60:100] = 1
    assert masks.inside_borders(framed[None])[0].start == 30
    noisy = framed + np.random.default_rng(0).normal(0, 0.005, framed.shape)
    assert masks.inside_borders(noisy[None])[0].start == 0
    horizon = ndimage.uniform_filter1d(np.pad(shot[0], [(30, 0), (0, 0)]), 9, axis=0)
    assert masks.inside_borders(horizon[None])[0].start == 0


def test_missing_pixels_are_filled_in_a_border_and_in_an_overlay(known, shot, hook):
    seen = np.pad(marked(shot[0], "logo")[0], 10)
    seen[3, 51] = seen[140, 40] = np.nan
    assert np.isfinite(known(hook, gamma=1).fit_transform(seen)).all()


def test_a_glint_that_the_kernel_does_not_explain_is_no_overlay(shot, hook):
    glint = np.zeros(shot[0].shape)
    glint[120, 40] = 1
    glint = ndimage.gaussian_filter(glint, 0.9)
    seen = (shot[0] + 1.5 * glint / glint.max())[None]
    assert masks.overlay_mask(seen).any()
    assert not masks.overlay_mask(seen, UniformBlur(hook)).any()


def test_the_detection_of_overlays_can_be_switched_off(known, shot, hook):
    seen, where = marked(shot[0], "hot")
    restored = known(hook, gamma=1, detect_overlays=False).fit_transform(seen)
    assert (restored[where] != seen[where]).all()
    assert np.isnan(BlurScorer(seen[None, None], 1.0).planes[0, where]).all()
    assert np.isfinite(BlurScorer(seen[None, None], 1.0, overlays=False).planes).all()
    with pytest.raises(ValueError, match="detect_overlays"):
        known(hook, detect_overlays="no").fit(seen)
