"""The defaults make blurred images better, and leave the others alone."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data, morphology
from sklearn.exceptions import ConvergenceWarning

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import coarse_to_fine, image_stats, psf, tiling

pytestmark = pytest.mark.slow

DISC = morphology.disk(3) / morphology.disk(3).sum()


def similarity(a, b):
    a, b = (ndimage.gaussian_filter(kernel, 0.7) for kernel in (a, b))
    return np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)


def test_asymmetric_kernel_is_found_the_right_way_round(pair, hook):
    kernel = BlindDeconvolution(11).fit(pair[0]).kernel_
    assert kernel.min() >= 0 and kernel.sum() == pytest.approx(1)
    assert similarity(kernel, hook) > 0.95
    assert max(similarity(kernel, wrong) for wrong in (hook[::-1, ::-1], hook.T, hook[::-1])) < 0.8


@pytest.mark.parametrize("kernel_size", ["auto", 14, (12, 21)])
def test_shake_is_undone_without_a_shift(pair, psnr, kernel_size):
    blurred, sharp = pair
    model = BlindDeconvolution(kernel_size)
    assert psnr(model.fit_transform(blurred), sharp) > psnr(blurred, sharp) + 7
    middle = np.array(model.kernel_.shape) // 2
    assert_allclose(ndimage.center_of_mass(model.kernel_), middle, atol=0.5)


def test_long_blur_needs_no_guess(expose, psnr):
    blurred, sharp = expose(data.camera()[40:400, 100:460] / 255, np.eye(27) / 27)
    model = BlindDeconvolution()
    assert psnr(model.fit_transform(blurred), sharp) > psnr(blurred, sharp) + 4
    assert 25 <= len(model.kernel_) <= 41


def test_defocus_is_undone(scene, expose, psnr):
    blurred, sharp = expose(scene, DISC)
    assert psnr(BlindDeconvolution().fit_transform(blurred), sharp) > psnr(blurred, sharp) + 4


def test_dim_image_improves(scene, hook, expose, psnr):
    blurred, sharp = expose(scene / 10, hook, noise=0.002)
    restored = BlindDeconvolution().fit_transform((blurred * 255).round().clip(0).astype(np.uint8))
    assert psnr(restored / 255, sharp) > psnr(blurred, sharp) + 3


def compressed(image, quality):
    file = io.BytesIO()
    levels = (image.clip(0, 1) * 255).round().astype(np.uint8)
    Image.fromarray(levels).save(file, "jpeg", quality=quality)
    return np.asarray(Image.open(file)) / 255


def test_blur_of_a_jpeg_is_found(pair, psnr):
    blurred, sharp = pair
    restored = BlindDeconvolution(13).fit_transform(compressed(blurred, 75))
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 2


@pytest.mark.parametrize("quality", [20, 50])
def test_blocks_of_a_jpeg_are_not_sharpened(known, hook, expose, psnr, quality):
    blurred, sharp = expose(data.camera()[30:240, 120:330] / 255, hook)
    seen = compressed(blurred, quality)
    restored = known(hook).fit_transform(seen)

    def blocks(image):
        steps = np.abs(np.diff(image, axis=1)).mean(axis=0)
        return steps[7::8].mean() - np.delete(steps, np.s_[7::8]).mean()

    assert blocks(restored) < blocks(seen) / 2
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 2


@pytest.mark.parametrize(("size", "gain"), [(10, 6), (14, 10)])
def test_text_improves(hook, expose, psnr, size, gain):
    rng, page = np.random.default_rng(0), Image.new("L", (200, 150), 235)
    for top in range(0, 150, size * 3 // 2):
        line = "".join(rng.choice(list("abcdefghiklmnoprstuwy    "), 50))
        ImageDraw.Draw(page).text((2, top), line, 20, ImageFont.load_default(size))
    blurred, sharp = expose(np.asarray(page) / 255, hook)
    assert psnr(BlindDeconvolution().fit_transform(blurred), sharp) > psnr(blurred, sharp) + gain


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["camera", "astronaut", "grass"])
def test_sharp_photograph_is_left_alone(name):
    image, model = getattr(data, name)()[:180, 140:320] / 255, BlindDeconvolution()
    assert np.array_equal(model.fit_transform(image), image) and model.confidence_ >= 0.5


def test_a_regular_pattern_is_not_taken_for_a_blur(psnr):
    image = data.brick()[100:356, 150:406] / 255
    assert psnr(BlindDeconvolution(31).fit_transform(image), image) >= 35


def test_a_pattern_in_perspective_is_not_taken_for_a_roll():
    image = data.brick() / 255
    assert np.array_equal(BlindDeconvolution().fit_transform(image), image)


def test_a_double_image_improves_although_its_edges_are_crisp(expose, psnr):
    kernel = np.zeros((9, 9))
    kernel[0, 0], kernel[4, 6], kernel[8, 6] = 0.33, 0.34, 0.33
    blurred, sharp = expose(data.camera()[60:260, 150:350] / 255, kernel, noise=0.01)
    assert psnr(BlindDeconvolution(15).fit_transform(blurred), sharp) > psnr(blurred, sharp) + 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, 0.3, -2, 255])
def test_constant_image_is_unchanged(known, value, hook):
    image = np.full((40, 50), value)
    for model in (BlindDeconvolution(), known(hook)):
        assert np.array_equal(model.fit_transform(image), image)


def test_wrong_kernel_is_refused_with_a_warning(pair, monkeypatch):
    monkeypatch.setattr(
        coarse_to_fine, "_alternate", lambda start, *a: psf.uniform(start.kernel.shape)
    )
    model = BlindDeconvolution(25)
    with pytest.warns(ConvergenceWarning, match="No kernel was found.*Try a kernel_size"):
        restored = model.fit_transform(pair[0])
    assert np.array_equal(restored, pair[0]) and model.confidence_ < 0.5


def test_known_blur_is_kept_and_borders_do_not_ring(known, pair, hook, psnr):
    blurred, sharp = pair
    model = known(3 * hook)
    restored = model.fit_transform(blurred)
    assert_allclose(model.kernel_, hook)
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 10
    frame = np.pad(np.zeros(np.array(sharp.shape) - 16, bool), 8, constant_values=True)
    assert psnr(restored[frame], sharp[frame]) > psnr(blurred[frame], sharp[frame]) + 5


def test_even_kernel_follows_scipys_convention(known, scene, psnr):
    kernel = np.random.default_rng(0).dirichlet(np.full(24, 0.3)).reshape(4, 6)
    blurred = ndimage.convolve(scene, kernel)
    model = known(kernel).fit(blurred)
    assert_allclose(model.inverse_transform(scene), blurred, atol=1e-12)
    assert psnr(model.transform(blurred), scene) > psnr(blurred, scene) + 10


def test_unobserved_pixels_are_filled(pair, psnr):
    blurred, sharp = pair
    damaged = np.where(np.random.default_rng(0).random(sharp.shape) < 0.1, np.nan, blurred)
    damaged[40:46, 50:58] = damaged[:, 100] = np.nan
    assert psnr(BlindDeconvolution(13).fit_transform(damaged), sharp) > psnr(blurred, sharp) + 4


def test_black_regions_stay_black(scene, hook, expose, psnr):
    blurred, sharp = expose(np.pad(scene, [(0, 0), (0, 90)]), hook, noise=0)
    restored = BlindDeconvolution().fit_transform(blurred)
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 5
    assert np.abs(restored[:, -60:]).max() < 0.01


@pytest.mark.parametrize("trace", [0, 1e-3])  # Compression leaves clipped values a little low.
def test_clipped_highlights_do_not_ring(known, scene, hook, expose, monkeypatch, trace):
    lamps = np.zeros(scene.shape, bool)
    lamps[25::35, 25::45] = True
    lamps = ndimage.binary_dilation(lamps, iterations=3)
    blurred, sharp = expose(np.where(lamps, 8, 0.6 * scene), hook)
    around = ndimage.binary_dilation(sharp > 1, iterations=14) & (blurred < 1)

    def error(image):
        return np.sqrt(np.mean((image - sharp.clip(0, 1))[around] ** 2))

    seen = blurred.clip(0, 1) - trace * np.random.default_rng(0).random(blurred.shape)
    restored = known(hook, gamma=1).fit_transform(seen)
    monkeypatch.setattr(image_stats, "clipped_mask", lambda image: np.zeros(image.shape, bool))
    ringing = error(known(hook, gamma=1).fit_transform(seen).clip(0, 1))
    assert restored.max() <= 1 and error(restored) < min(ringing, error(seen)) / 2


def test_clipped_highlights_get_no_colours_that_the_scene_lacks(known, hook, expose):
    rng = np.random.default_rng(0)
    sky = ndimage.gaussian_filter(rng.standard_normal((160, 160)), 2) > 0.1
    leaves = np.where(sky[..., None], [5, 6, 8], [0.03, 0.08, 0.02])
    seen = expose(leaves, hook)[0].clip(0, 1) ** (1 / 2.2)
    inexact = ndimage.gaussian_filter(hook, 0.6)
    red, green, blue = np.moveaxis(known(inexact, gamma=2.2).fit_transform(seen), 2, 0)
    recorded = (seen[..., [0, 2]] - seen[..., 1:2]).max()
    assert (np.maximum(red, blue) - green).max() < recorded + 0.1


def test_prior_follows_the_noise(known, scene, hook, expose, psnr):
    for noise in (0.002, 0.03):
        blurred, sharp = expose(scene, hook, noise)
        fixed = [known(hook, alpha=a).fit_transform(blurred) for a in np.geomspace(1e-6, 1e-4, 5)]
        best = max(psnr(image, sharp) for image in fixed)
        assert psnr(known(hook).fit_transform(blurred), sharp) > best - 1


def test_tiles_leave_no_seams(known, hook, expose, psnr, monkeypatch):
    blurred, _ = expose(data.camera()[:340, :340] / 255, hook)
    monkeypatch.setattr(tiling, "_ENOUGH_TILES", 1)
    whole = known(hook).fit_transform(blurred)
    monkeypatch.setattr(tiling, "_MAX_TILE_SIDE", 100)
    tiled = known(hook).fit_transform(blurred)
    assert not np.array_equal(tiled, whole)
    assert psnr(tiled[160:170], whole[160:170]) > 45


def test_blur_of_a_large_image_is_found_from_tiles(hook, expose, monkeypatch):
    for module in (image_stats, coarse_to_fine):
        monkeypatch.setattr(module, "SAMPLE_PIXELS", 70_000)
    blurred, _ = expose(np.pad(data.camera() / 255, [(0, 0), (0, 400)]), hook)
    assert similarity(BlindDeconvolution(11).fit(blurred).kernel_, hook) > 0.95


@pytest.fixture(scope="module")
def default_kernel(pair):
    return BlindDeconvolution(11).fit(pair[0][:80, :90]).kernel_


@pytest.mark.parametrize(
    "choice",
    [
        {"solver": "ipalm", "bregman": "fourier"},
        {"solver": "sipalm", "bregman": "fourier"},
        {"gradient_estimator": "saga"},
        {"step_size": 0.7},
        {"bregman": "quartic"},
        {"inertia": (0.5, 0.2)},
        {"max_iter": 8},
        {"init": "uniform"},
    ],
    ids=str,
)
def test_solver_parameters_reach_the_search(pair, psnr, default_kernel, choice):
    blurred, sharp = (image[:80, :90] for image in pair)
    model = BlindDeconvolution(11, random_state=0, **choice)
    # Euclidean steps and short runs gain far less than the defaults do.
    assert psnr(model.fit_transform(blurred), sharp) > psnr(blurred, sharp)
    assert not np.allclose(model.kernel_, default_kernel)


def test_steps_too_short_to_find_the_blur_warn(pair):
    with pytest.warns(UserWarning, match="No kernel was found"):
        BlindDeconvolution(11, solver="palm").fit(pair[0])
