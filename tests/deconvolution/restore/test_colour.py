"""Colour at half size, and a kernel for each colour."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage import data

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import planes, psf, tiling
from sk_stibpalm._runtime import threads as _threads


def known(kernel, **parameters):
    return BlindDeconvolution(init=kernel, update_kernel=False, **parameters)


@pytest.mark.parametrize("region", [np.s_[-5:9, 3:30], np.s_[2:7, -4:5]])
def test_doubling_interpolates_linearly(region):
    small = np.random.default_rng(0).random((2, 6, 11))
    places = (np.mgrid[region] - 0.5) / 2
    expected = [ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in small]
    assert_allclose(planes.upsample(small, region), expected)


@pytest.mark.parametrize("shape", [(5, 7), (4, 6), (1, 3)])
def test_a_halved_kernel_blurs_the_halved_image(shape):
    rng = np.random.default_rng(0)
    kernel, small = rng.random(shape), rng.random((12, 14))
    blurred = ndimage.convolve(np.kron(small, np.ones((2, 2))), kernel, mode="wrap")
    expected = planes.halve(blurred[None])[0]
    assert_allclose(ndimage.convolve(small, psf.halved(kernel), mode="wrap"), expected)


def test_two_layers_restore_about_as_well_as_one_on_any_threads(hook, expose, psnr, monkeypatch):
    light, sharp = expose((data.astronaut()[20:211, 130:351] / 255) ** 2.2, hook, noise=0)
    seen = light.clip(0) ** (1 / 2.2) + np.random.default_rng(0).normal(0, 0.005, light.shape)
    model, sharp = known(hook, gamma=2.2).fit(seen), sharp ** (1 / 2.2)
    whole = model.transform(seen)
    monkeypatch.setattr(tiling, "_MIN_LAYERED_PIXELS", 0)
    monkeypatch.setattr(tiling, "_MAX_TILE_SIDE", 60)
    split = model.transform(seen)
    assert not np.allclose(split, whole) and psnr(split, sharp) > psnr(whole, sharp) - 1
    monkeypatch.setattr(_threads, "_quota", lambda: 1)
    assert np.array_equal(model.transform(seen), split)


@pytest.fixture(scope="module")
def fringed(hook):
    """A kernel for each colour, the picture that they make, and the sharp one."""
    kernel = np.dstack([hook, hook.T, hook[::-1]])
    sharp = data.coffee()[230:310, 300:390] / 255
    return (
        kernel,
        np.dstack([ndimage.convolve(sharp[..., c], kernel[..., c]) for c in range(3)]),
        sharp,
    )


@pytest.mark.parametrize("multiscale", [True, False])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_each_colour_has_its_own_kernel(fringed, psnr, multiscale):
    kernel, seen, sharp = fringed
    model = known(kernel * [1, 2, 5], multiscale=multiscale, max_iter=40)
    assert psnr(model.fit_transform(seen), sharp) > psnr(seen, sharp) + 6
    assert_allclose(model.kernel_, kernel)
    assert_allclose(pickle.loads(pickle.dumps(model)).inverse_transform(sharp), seen, atol=1e-12)


def test_the_right_colours_score_better(fringed):
    kernel, seen, _ = fringed
    right, wrong = (known(k, gamma=1).fit(seen) for k in (kernel, kernel[..., [1, 2, 0]]))
    assert right.score(seen) > wrong.score(seen) + 1


def test_kernels_that_do_not_suit_the_colours_are_refused(fringed):
    kernel, seen, _ = fringed
    with pytest.raises(ValueError, match="one for each of 2 colours"):
        known(kernel[..., :2]).fit(seen)
    with pytest.raises(ValueError, match="images have 1"):
        known(kernel).fit(seen).transform(seen[..., 0])
    with pytest.raises(ValueError, match="cannot be refined"):
        BlindDeconvolution(init=kernel).fit(seen)
    with pytest.raises(ValueError, match="not all zero"):
        known(kernel * [1, 0, 1]).fit(seen)
