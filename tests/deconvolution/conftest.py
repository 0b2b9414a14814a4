import threading

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

from sk_stibpalm import BlindDeconvolution


@pytest.fixture(scope="session")
def hook():
    """A kernel without any symmetry, whose centre of mass is its middle."""
    time = np.linspace(0, 1, 400)
    path = np.array([3.5 * np.sin(4.5 * time), 6 * time**2])
    path -= path.mean(axis=1, keepdims=True)
    return np.histogram2d(*path, bins=11, range=[(-5.5, 5.5)] * 2)[0] / len(time)


@pytest.fixture(scope="session")
def expose():
    """Blurs without inventing borders. Returns that and the sharp pixels under it, read-only."""

    def make(scene, kernel, noise=0.003, seed=0):
        seen = signal.convolve(
            scene, kernel.reshape(kernel.shape + (1,) * (scene.ndim - 2)), "valid"
        )
        seen += np.random.default_rng(seed).normal(0, noise, seen.shape)
        top, left = np.array(kernel.shape) // 2
        sharp = scene[top:, left:][: seen.shape[0], : seen.shape[1]].copy()
        seen.flags.writeable = sharp.flags.writeable = False
        return seen, sharp

    return make


@pytest.fixture(scope="session")
def turn():
    """The mean of shifted and turned copies of a scene, by SciPy's own warps."""

    def make(scene, motions):
        middle, total = (np.array(scene.shape) - 1) / 2, 0
        for *shift, roll in motions:
            back = np.array([[np.cos(roll), np.sin(roll)], [-np.sin(roll), np.cos(roll)]])
            offset = middle - back @ (middle + shift)
            total += ndimage.affine_transform(scene, back, offset, order=1, mode="reflect")
        return total / len(motions)

    return make


@pytest.fixture(scope="session")
def scene():
    return data.camera()[90:211, 180:325] / 255


@pytest.fixture(scope="session")
def pair(scene, hook, expose):
    """A blurred and a sharp image with odd and unequal sides."""
    return expose(scene, hook)


@pytest.fixture(scope="session")
def psnr():
    """In 0..1, over all pixels and without alignment, so that borders and shifts count."""
    return lambda image, sharp: -10 * np.log10(np.mean((image - sharp) ** 2) + 1e-30)


@pytest.fixture(scope="session")
def slope():
    """The derivative of a function at x along a direction, by central differences."""

    def central(function, x, direction, step):
        return (function(x + step * direction) - function(x - step * direction)) / (2 * step)

    return central


@pytest.fixture(scope="session")
def known():
    """Makes an estimator that keeps a given kernel."""
    return lambda kernel, **params: BlindDeconvolution(init=kernel, update_kernel=False, **params)


@pytest.fixture
def serial_and_shared(use_threads, monkeypatch):
    """Returns `call()` on one thread and on four. Those must really share the calls of a method."""

    def run(call, owner, method):
        original, workers = getattr(owner, method), set()

        def watched(*args):
            workers.add(threading.get_ident())
            return original(*args)

        monkeypatch.setattr(owner, method, watched)
        use_threads(1)
        serial = call()
        assert len(workers) == 1
        use_threads(4)
        shared = call()
        assert len(workers) > 1
        return serial, shared

    return run
