"""How well a kernel and a prior explain an image, judged without a sharp reference."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from ..._solver import Inertia, Options
from ..blur.convolution import laplacian, transfer
from ..images.planes import best_tiles, filled
from ..latent.problem import ImageProblem, Runner

# Makes the problem of restoring planes, given where they are clipped.
Pose = Callable[[np.ndarray, np.ndarray], ImageProblem]

_INERTIA = Inertia(alpha1=0.75, gamma1=0.75)


class Holes(NamedTuple):
    """Squares to hide, one in every square of side `pitch`, and the steps that fill them."""

    side: int
    pitch: int
    steps: int


# Any model can fill a single pixel. Narrow holes test a kernel's core, and wide ones its trail.
NARROW, WIDE = Holes(3, 9, 15), Holes(6, 14, 30)


def default_runner() -> Runner:
    """The runner of trials, whose verdicts must not depend on the user's choice of solver."""
    auto = ("auto",) * 6
    options = Options("stibpalm", *auto, max_iter=200, tol=0, random_state=0, verbose=0)
    return Runner(options, np.random.RandomState(0))


def unexplained(planes: np.ndarray, kernel: np.ndarray, outlying: float) -> float:
    """The amplitude of the planes at frequencies that the kernel removes.

    This is noise, but also JPEG artefacts and the kernel's own error, which the finest detail
    does not show. Each octave counts alike, and no frequency as more than `outlying` times the
    upper quartile.
    """
    shape = planes.shape[1:]
    slope = laplacian(shape)
    removed = np.abs(transfer(kernel, shape)) ** 2 < 0.003 * slope
    if np.count_nonzero(removed) < 16:
        return 0.0
    planes = filled(planes)
    # The ends of a window are zero, so they are left off.
    window = np.outer(*(signal.windows.tukey(n + 2, 0.3)[1:-1] for n in shape)).astype(np.float32)
    spectra = fft.rfft2((planes - planes.mean(axis=(1, 2), keepdims=True)) * window)
    power = (np.abs(spectra[:, removed]) ** 2).mean(axis=0) / np.square(window).sum()
    # Where the kernel is wrong about a zero, a single low frequency could outweigh all the others.
    weights, order = 1 / slope[removed], np.argsort(power)
    usual = power[order[np.searchsorted(weights[order].cumsum(), 0.75 * weights.sum())]]
    return float(np.sqrt(np.average(np.minimum(power, outlying * usual), weights=weights)))


def prediction_error(planes: np.ndarray, clipped: np.ndarray, pose: Pose) -> float:
    """A geometric mean of the squared errors in holes of both sizes, to rank models by.

    The sample and its holes depend on the grey planes alone, so all models are comparable.
    """
    chosen = best_tiles(planes, 320, 4 * 320**2)
    narrow, wide = (_error(planes[chosen], clipped[chosen], pose, h) for h in (NARROW, WIDE))
    return narrow**0.3 * wide**0.7


def _error(planes: np.ndarray, clipped: np.ndarray, pose: Pose, holes: Holes) -> float:
    """Restore from the pixels left, blur again, and compare with those hidden."""
    rows, columns = (np.arange(n) + min(n // 2, holes.pitch) for n in planes.shape[1:])
    grid = [(i % holes.pitch < holes.side) | (len(i) < holes.side) for i in (rows, columns)]
    hidden = np.outer(*grid) & ~np.isnan(planes) & ~clipped
    problem = pose(np.where(hidden, np.float32(np.nan), planes), clipped)
    x = default_runner().run(problem, problem.first, _INERTIA, holes.steps * problem.slowness).x
    squares = np.square((problem.blurred(x)[problem.canvas.window] - planes)[hidden])
    return float(squares.sum(dtype=np.float64)) / max(squares.size, 1) + 1e-12
