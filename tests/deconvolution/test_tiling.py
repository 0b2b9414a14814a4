"""Layers and tiles give about the same image as one solve, on any number of threads."""

import numpy as np
from skimage import data

from sk_stibpalm._deconvolution import tiling
from sk_stibpalm._deconvolution.latent import ImageProblem


def test_two_layers_restore_about_as_well_as_one_on_any_threads(
    known, hook, expose, psnr, monkeypatch, serial_and_shared
):
    light, sharp = expose((data.astronaut()[20:211, 130:351] / 255) ** 2.2, hook, noise=0)
    seen = light.clip(0) ** (1 / 2.2) + np.random.default_rng(0).normal(0, 0.005, light.shape)
    model, sharp = known(hook, gamma=2.2).fit(seen), sharp ** (1 / 2.2)
    whole = model.transform(seen)
    monkeypatch.setattr(tiling, "_MIN_LAYERED_PIXELS", 0)
    monkeypatch.setattr(tiling, "_MAX_TILE_SIDE", 60)
    serial, split = serial_and_shared(lambda: model.transform(seen), ImageProblem, "run_solver")
    assert not np.allclose(split, whole) and psnr(split, sharp) > psnr(whole, sharp) - 1
    assert np.array_equal(serial, split)


def test_threads_do_not_change_the_result(known, pair, hook, monkeypatch, serial_and_shared):
    monkeypatch.setattr(tiling, "_MAX_TILE_SIDE", 100)
    image, model = np.tile(pair[0], (1, 3)), known(hook, batch_size=0.5, random_state=0)
    serial, shared = serial_and_shared(
        lambda: model.fit_transform(image), ImageProblem, "run_solver"
    )
    assert np.array_equal(shared, serial)
