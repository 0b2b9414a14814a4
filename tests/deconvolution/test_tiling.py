"""Layers and tiles give about the same image as one solve, on any number of threads."""

import numpy as np
from skimage import data
from threadpoolctl import threadpool_limits

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import tiling
from sk_stibpalm._runtime import threads as _threads


def known(kernel, **parameters):
    return BlindDeconvolution(init=kernel, update_kernel=False, **parameters)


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


def test_threads_do_not_change_the_result(pair, hook, monkeypatch):
    monkeypatch.setattr(tiling, "_MAX_TILE_SIDE", 100)
    image = np.tile(pair[0], (1, 3))
    model = BlindDeconvolution(init=hook, update_kernel=False, batch_size=0.5, random_state=0)
    with threadpool_limits(1):
        serial = model.fit_transform(image)
    assert np.array_equal(model.fit_transform(image), serial)
