"""Kernels as astronomers and microscopists give them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage import data

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution.model_selection import BlurCandidate, BlurScorer

SQUARES = np.square(np.indices((25, 25)) - 12).sum(axis=0)


def moffat(width, power=2.5):
    kernel = (1 + SQUARES / width**2) ** -power
    return kernel / kernel.sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("background", "subtracted"), [(20, 0), (500, 0), (100, 100)])
def test_stars_keep_their_flux_and_have_no_rings(known, background, subtracted):
    rng, stars = np.random.default_rng(0), np.zeros((128, 128))
    places = np.s_[18::30, 18::30]
    stars[places] = 10 ** rng.uniform(4, 5.5, stars[places].shape)
    seen = rng.poisson(ndimage.convolve(stars, moffat(3)) + background) - subtracted
    model = known(moffat(3))
    light = model.fit_transform(seen) - (background - subtracted)
    assert model.gamma_ == 1 and light.max() > 4 * seen.max()
    assert_allclose(81 * ndimage.uniform_filter(light, 9)[places], stars[places], rtol=0.05)
    assert light.sum() == pytest.approx(stars.sum(), rel=0.02)
    assert light.min() > -0.5 * np.sqrt(background)


@pytest.mark.parametrize(
    ("kernel", "cure"),
    [
        (np.fft.ifftshift(moffat(3)), "fftshift"),
        (np.fft.ifftshift(moffat(3)[1:, 1:]), "fftshift"),
        (np.fft.ifftshift(moffat(2)[12]), "fftshift"),
        (moffat(3) + 0.01 * moffat(3).max(), "constant background"),
        (np.random.default_rng(0).poisson(3000 * moffat(2) + 5), "constant background"),
    ],
)
def test_a_misshapen_kernel_gets_its_cure(known, pair, kernel, cure):
    with pytest.warns(UserWarning, match=cure):
        known(kernel).fit(pair[0][:40, :40])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kernel",
    [
        moffat(3),
        moffat(6, 1.5),
        np.ones((7, 7)),
        np.eye(9),
        SQUARES <= 144,
        abs(SQUARES - 120) < 24,
    ],
    ids=["moffat", "wide wings", "box", "line", "disc", "ring"],
)
def test_a_sound_kernel_gets_no_warning(known, scene, expose, kernel):
    assert known(kernel).fit(expose(scene, kernel / kernel.sum())[0]).confidence_ >= 0.5


def test_a_kernel_that_is_turned_gets_its_cure(known, pair, hook):
    with pytest.warns(UserWarning, match="half turn"):
        assert known(hook[::-1, ::-1]).fit(pair[0]).confidence_ < 0.5


def test_round_off_in_a_kernel_is_taken_for_zero(known, pair, hook):
    kernel = known(np.where(hook > 0, hook, -1e-17)).fit(pair[0]).kernel_
    assert kernel.min() == 0
    assert_allclose(kernel, hook)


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
def test_each_colour_has_its_own_kernel(known, fringed, psnr, multiscale):
    kernel, seen, sharp = fringed
    model = known(kernel * [1, 2, 5], multiscale=multiscale, max_iter=40)
    assert psnr(model.fit_transform(seen), sharp) > psnr(seen, sharp) + 6
    assert_allclose(model.kernel_, kernel)
    assert_allclose(pickle.loads(pickle.dumps(model)).inverse_transform(sharp), seen, atol=1e-12)


def test_the_right_colours_score_better(known, fringed):
    kernel, seen, _ = fringed
    right, wrong = (known(k, gamma=1).fit(seen) for k in (kernel, kernel[..., [1, 2, 0]]))
    assert right.score(seen) > wrong.score(seen) + 1


def test_kernels_that_do_not_suit_the_colours_are_refused(known, fringed):
    kernel, seen, _ = fringed
    with pytest.raises(ValueError, match="one for each of 2 colours"):
        known(kernel[..., :2]).fit(seen)
    with pytest.raises(ValueError, match="images have 1"):
        known(kernel).fit(seen).transform(seen[..., 0])
    with pytest.raises(ValueError, match="cannot be refined"):
        BlindDeconvolution(init=kernel).fit(seen)
    with pytest.raises(ValueError, match="not all zero"):
        known(kernel * [1, 0, 1]).fit(seen)


def gaussian(sigma):
    kernel = np.exp(-SQUARES / (2 * sigma**2))
    return kernel / kernel.sum()


@pytest.mark.parametrize(("photons", "sigma"), [(15, 1), (200, 2.5)])
@pytest.mark.slow
def test_faint_stars_on_an_empty_background_keep_their_flux(known, photons, sigma):
    rng, stars = np.random.default_rng(1), np.zeros((160, 160))
    stars[tuple(rng.integers(12, 148, (2, 30)))] = photons
    seen = rng.poisson(ndimage.convolve(stars, gaussian(sigma)))
    restored = known(gaussian(sigma)).fit_transform(seen)
    assert restored.sum() == pytest.approx(seen.sum(), rel=0.015)
    assert restored.min() >= 0 and restored.max() > seen.max()


@pytest.mark.parametrize("kind", ["signal", "dark", "counts"])
def test_measurements_get_no_tone_curve_however_well_it_scores(known, scene, monkeypatch, kind):
    def favour_a_curve(self, kernel, gamma):
        return BlurCandidate(kernel, gamma, gamma)

    monkeypatch.setattr(BlurScorer, "score", favour_a_curve)
    rng, kernel = np.random.default_rng(0), gaussian(1.5)
    light = ndimage.convolve(scene**2.2, kernel)
    counts = rng.poisson(3000 * light)
    assert known(kernel).fit((counts / 3000) ** (1 / 2.2)).gamma_ == 2.2
    if kind == "signal":
        counts, kernel = counts.ravel(), kernel[12]
    elif kind == "dark":
        counts = 1000 * np.pad(light, 100, "linear_ramp") ** 8
        counts += rng.normal(100, 3, counts.shape)
    assert known(kernel).fit(counts).gamma_ == 1


@pytest.mark.filterwarnings("error")
def test_a_one_sided_kernel_of_a_signal_gets_no_warning(known):
    kernel = np.r_[np.zeros(20), np.exp(-np.arange(21) / 4)]
    rng = np.random.default_rng(0)
    lines = (rng.random(1500) < 0.02) * rng.random(1500)
    seen = ndimage.convolve(lines, kernel) + rng.normal(0, 0.005, 1500)
    assert known(kernel, gamma=1).fit(seen).confidence_ >= 0.5
