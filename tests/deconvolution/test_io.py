"""Every form in which people bring images, and errors for those that cannot be read."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import colours
from sk_stibpalm._deconvolution.io import as_table, read_images, viewable


@pytest.fixture(scope="module")
def levels(pair):
    return (pair[0].clip(0, 1) * 255).round().astype(np.uint8)


@pytest.fixture(scope="module")
def reference(levels):
    return BlindDeconvolution(11).fit_transform(levels)


@pytest.fixture(scope="module")
def colour(hook, expose):
    return expose(data.coffee()[230:330, 300:410] / 255, hook)


@pytest.fixture(scope="module")
def model(pair, hook):
    return BlindDeconvolution(init=hook, update_kernel=False).fit(pair[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (np.uint16, 16, 0),
        (">u2", 257, 0),
        (np.float32, 1 / 255, 0),
        (np.float64, 1e-15, 0),
        (np.float64, 40.0, -500),
        (np.float64, 0.01, 1e6),
    ],
)
def test_type_and_units_do_not_matter(levels, reference, dtype, scale, offset):
    image = (levels.astype(float) * scale + offset).astype(dtype)
    restored = BlindDeconvolution(11).fit_transform(image)
    assert restored.dtype == (np.float32 if dtype is np.float32 else np.float64)
    # Only images without negative values are kept from becoming negative.
    assert_allclose(((restored - offset) / scale).clip(0), reference, atol=0.5)


@pytest.mark.slow
def test_containers_do_not_matter(levels, reference):
    for image in (Image.fromarray(levels), pd.DataFrame(levels)):
        assert_allclose(BlindDeconvolution(11).fit_transform(image), reference, atol=0.5)


@pytest.mark.slow
def test_colour_is_restored_and_alpha_is_not(colour, psnr):
    blurred, sharp = colour
    alpha = np.random.default_rng(0).random(blurred.shape[:2])
    rgb = BlindDeconvolution(11).fit_transform(blurred)
    rgba = BlindDeconvolution(11).fit_transform(np.dstack([blurred, alpha]))
    assert psnr(rgb, sharp) > psnr(blurred, sharp) + 4
    assert np.array_equal(rgba, np.dstack([rgb, alpha]))


def test_channel_axis(colour, model, hook):
    first = BlindDeconvolution(init=hook, update_kernel=False, channel_axis=0)
    restored = first.fit_transform(np.moveaxis(colour[0], -1, 0))
    assert_allclose(np.moveaxis(restored, 0, -1), model.transform(colour[0]), atol=1e-3)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA", "P", "F"])
def test_pillow_modes(colour, model, mode):
    image = Image.fromarray((colour[0].clip(0, 1) * 255).astype(np.uint8)).convert(mode)
    pixels = np.asarray(image.convert("RGB") if mode == "P" else image)
    if mode == "LA":
        expected = np.dstack([model.transform(pixels[..., 0]), pixels[..., 1]])
    else:
        expected = model.transform(pixels)
    assert_allclose(model.transform(image), expected)


@pytest.mark.parametrize("mode", ["CMYK", "HSV"])
def test_other_colour_spaces_come_back_as_they_came(colour, model, mode):
    image = Image.fromarray((colour[0].clip(0, 1) * 255).astype(np.uint8))
    expected = model.transform(image).clip(0, 255)
    other = image.convert(mode)
    restored = model.transform(other)
    assert restored.shape == model.inverse_transform(other).shape == np.shape(other)
    levels = restored.clip(0, 255).round().astype(np.uint8)
    shown = Image.frombytes(mode, image.size, levels.tobytes()).convert("RGB")
    assert np.abs(np.asarray(shown) - expected).mean() < 3


@pytest.mark.slow
def test_stack_and_table_share_one_blur(hook, expose, psnr):
    corners = [(100, 200), (130, 260), (280, 230)]
    pairs = [expose(data.camera()[i : i + 74, j : j + 84] / 255, hook) for i, j in corners]
    blurred, sharp = np.swapaxes(pairs, 0, 1)
    restored = BlindDeconvolution(11).fit_transform(blurred)
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 5
    rows = BlindDeconvolution(11, image_shape=(64, -1)).fit_transform(blurred.reshape(3, -1))
    assert np.array_equal(rows, restored.reshape(3, -1))


@pytest.mark.slow
def test_signals(psnr):
    rng = np.random.default_rng(0)
    sharp = np.repeat(rng.random((6, 30)), 17, axis=1)
    kernel = np.array([3, 2, 1, 1, 1, 1, 5]) / 14
    blurred = ndimage.convolve1d(sharp, kernel) + rng.normal(0, 0.002, sharp.shape)
    rows = BlindDeconvolution(11, image_shape=(1, -1))
    with pytest.warns(UserWarning, match="blur of a signal"):
        assert psnr(rows.fit_transform(blurred), sharp) > psnr(blurred, sharp) + 5
    assert rows.kernel_.shape == (1, 11) and rows.confidence_ < 0.5
    with pytest.warns(UserWarning, match="blur of a signal"):
        one = BlindDeconvolution().fit_transform(blurred.ravel())
    assert one.shape == (sharp.size,) and psnr(one, sharp.ravel()) > psnr(blurred, sharp) + 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [(1, 1), (2, 3), (7, 200), (50, 1), (9,), (31, 17, 3), (2, 8, 9, 4)]
)
def test_any_size_can_be_restored_and_fitted(model, shape):
    image = ndimage.uniform_filter(np.random.default_rng(0).random(shape), 3)
    for restored in (model.transform(image), BlindDeconvolution().fit_transform(image)):
        assert restored.shape == shape and np.isfinite(restored).all()


def test_mask_means_unobserved(pair, model):
    mask = np.random.default_rng(0).random(pair[0].shape) < 0.1
    masked = np.ma.array(np.where(mask, 99, pair[0]), mask=mask)
    assert np.array_equal(model.transform(masked), model.transform(masked.filled(np.nan)))
    assert np.array_equal(np.isnan(model.inverse_transform(masked)), mask)


IMAGE = np.random.default_rng(0).random((20, 30))


@pytest.mark.parametrize(
    ("parameters", "X", "message"),
    [
        ({"kernel_size": 21}, IMAGE, "too large.*Make kernel_size smaller"),
        ({"init": np.ones((25, 3))}, IMAGE, "too large"),
        ({}, np.where(IMAGE > 0.9, np.inf, IMAGE), "infinity. Replace it with NaN"),
        ({}, IMAGE * np.nan, "NaN throughout"),
        ({}, IMAGE * 1j, "Complex"),
        ({}, np.ones((2, 2, 9, 9, 9)), "cannot be read as images.*channel_axis"),
        ({}, np.ones((0, 5)), "empty"),
        ({}, [IMAGE, IMAGE[1:]], "must have one shape"),
        ({"image_shape": (7, 4)}, IMAGE, "30 feature.*image_shape"),
        ({"channel_axis": 2}, IMAGE, "channel_axis=2 does not suit"),
        ({"update_kernel": False}, IMAGE, "init=kernel"),
        ({"init": [[1, -1]]}, IMAGE, "non-negative"),
        ({"kernel_size": 2.5}, IMAGE, "'kernel_size' parameter"),
        ({"alpha": -1}, IMAGE, "'alpha' parameter"),
        ({"gamma": 0}, IMAGE, "'gamma' parameter"),
        ({"sigma": 0}, IMAGE, "'sigma' parameter"),
        ({"bregman": "gram"}, IMAGE, "'bregman' parameter.*fourier"),
    ],
)
def test_errors_name_the_cure(parameters, X, message):
    with pytest.raises(ValueError, match=message):
        BlindDeconvolution(**parameters).fit(X)


@pytest.mark.parametrize(("X", "cure"), [("a.png", "Image.open"), (sp.eye(9), "toarray")])
def test_wrong_types_name_the_cure(X, cure):
    with pytest.raises(TypeError, match=cure):
        BlindDeconvolution().fit(X)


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
