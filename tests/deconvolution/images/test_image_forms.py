"""Pillow's colour spaces and depths, and masks wherever they hide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage import data

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import colours
from sk_stibpalm._deconvolution.io import as_table, read_images, viewable

RGB = data.astronaut()[::8, ::8]


def converted(pixels, mode):
    if mode == "LAB":
        pytest.importorskip("PIL.ImageCms")
    return Image.fromarray(pixels).convert(mode)


def as_rgb(values, mode):
    levels = values.clip(0, 255).round().astype(np.uint8)
    return np.asarray(Image.fromarray(levels, mode).convert("RGB"), float)


@pytest.mark.filterwarnings("ignore:'mode' parameter")
@pytest.mark.parametrize("mode", colours.SPACES)
def test_colour_spaces_agree_with_pillow_both_ways(mode):
    image = converted(RGB, mode)
    images = read_images(image, "auto")
    assert images.stack.shape == (1, 3, 64, 64)
    assert np.abs(images.array - np.asarray(image.convert("RGB"))).mean() < 0.6
    assert np.abs(np.asarray(viewable(image)) - images.array.clip(0, 255)).max() <= 0.5
    other = RGB[::-1].astype(float)
    assert np.abs(as_rgb(images.to_user_colours(other), mode) - other).mean() < 0.8
    assert_allclose(images.reference(np.asarray(image)), images.stack)
    two = read_images([image, image], "auto")
    assert_allclose(
        two.to_user_colours(two.float_copy())[1], images.to_user_colours(images.float_copy())
    )


@pytest.mark.parametrize("space", ["CMYK", "LAB"])
@pytest.mark.parametrize("white", [255, 65535])
def test_unchanged_colours_come_back_exactly(space, white):
    stored = np.random.default_rng(0).integers(0, white + 1, (40, 40, len(space)))
    stored[0], stored[1] = 0, white
    rgb = colours.to_rgb(stored, space, white)
    assert_array_equal(colours.from_rgb(rgb, stored, space, white).round(), stored)


@pytest.mark.parametrize("mode", ["CMYK", "HSV", "LAB"])
def test_other_colour_spaces_gain_as_much_as_rgb(hook, expose, mode):
    pair = expose(data.coffee()[230:290, 300:370] / 255, hook)
    blurred, sharp = ((255 * image).clip(0, 255).round().astype(np.uint8) for image in pair)
    model = BlindDeconvolution(init=hook, update_kernel=False, gamma=1).fit(blurred)
    score = model.score(converted(blurred, mode), converted(sharp, mode))
    assert score > model.score(blurred, sharp) - 1


@pytest.mark.parametrize("order", "<>")
def test_sixteen_bits_are_kept(order):
    pixels = (RGB[..., 0] * np.uint16(257)).astype(f"{order}u2")
    assert_array_equal(read_images(Image.fromarray(pixels), "auto").stack[0, 0], pixels)


def lazy(masked):
    return pytest.importorskip("dask.array").from_array(masked, chunks=2, asarray=False)


@pytest.mark.parametrize(
    "wrap",
    [list, tuple, lazy, lambda m: [m[0].data, m[1]], lambda m: [list(part) for part in m]],
)
def test_masks_become_nan_in_any_container(wrap):
    masked = np.ma.masked_greater(np.arange(60).reshape(2, 5, 6), 55)
    expected = np.where(masked.mask, np.nan, masked.data)
    assert_array_equal(read_images(wrap(masked), None).array, expected)
    assert_array_equal(as_table(wrap(masked.reshape(2, -1))), expected.reshape(2, -1))
    assert masked.data.max() == 59


def test_the_stand_in_for_no_targets_is_no_reference():
    assert read_images(RGB, "auto").reference(()) is None
