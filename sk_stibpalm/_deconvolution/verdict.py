"""How well a kernel and a prior explain an image, judged without a sharp reference."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from .._solver import Inertia, Options
from . import kernels, measure
from .latent import Canvas, ImageProblem, Runner, times, to_pixels
from .priors import Patches, laplacian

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


def unexplained(planes: np.ndarray, kernel: np.ndarray) -> float:
    """The amplitude of the planes at frequencies that the kernel removes.

    This is noise, but also JPEG artefacts and the kernel's own error, which the finest detail
    does not show. Each octave counts alike.
    """
    shape = planes.shape[1:]
    slope = laplacian(shape)
    removed = np.abs(kernels.transfer(kernel, shape)) ** 2 < 0.003 * slope
    if np.count_nonzero(removed) < 16:
        return 0.0
    planes = measure.filled(planes)
    # The ends of a window are zero, so they are left off.
    window = np.outer(*(signal.windows.tukey(n + 2, 0.3)[1:-1] for n in shape)).astype(np.float32)
    spectra = fft.rfft2((planes - planes.mean(axis=(1, 2), keepdims=True)) * window)
    power = (np.abs(spectra[:, removed]) ** 2).mean(axis=0) / np.square(window).sum()
    return float(np.sqrt(np.average(power, weights=1 / slope[removed])))


class Trial(NamedTuple):
    """The outcome of restoring an image with some of its pixels hidden."""

    # The mean squared error of the prediction in each hole.
    errors: np.ndarray
    # How far the restoration leaves the range of the data on average, in standard deviations.
    overshoot: float

    @property
    def error(self) -> float:
        return (float(self.errors.mean()) if self.errors.size else 0.0) + 1e-12

    def surely_beats(self, other: "Trial") -> bool:
        """Whether this predicts better by two standard errors. Roots keep outliers from ruling."""
        change = np.sqrt(other.errors) - np.sqrt(self.errors)
        return len(change) > 3 and change.mean() > 2 * change.std() / np.sqrt(len(change))


class HoldOut:
    """Cross-validation within grey planes of unit contrast.

    The sample and its holes depend on the planes alone, so all trials are comparable.
    """

    def __init__(self, planes: np.ndarray, clipped: np.ndarray, tiles: int) -> None:
        side = 320
        chosen = measure.best_tiles(planes, side, tiles * side * side)
        self.planes, self.clipped = planes[chosen], clipped[chosen]

    def _hide(self, holes: Holes) -> tuple[np.ndarray, np.ndarray]:
        """Which pixels are hidden, and for each of those the number of its hole."""
        rows, columns = (np.arange(n) + min(n // 2, holes.pitch) for n in self.planes.shape[1:])
        grid = [(i % holes.pitch < holes.side) | (len(i) < holes.side) for i in (rows, columns)]
        hidden = np.outer(*grid) & ~np.isnan(self.planes) & ~self.clipped
        plane, row, column = np.nonzero(hidden)
        cells = np.stack([plane, rows[row] // holes.pitch, columns[column] // holes.pitch])
        flat = np.ravel_multi_index(cells, cells.max(1, initial=0) + 1)
        return hidden, np.unique(flat, return_inverse=True)[1]

    def error(self, kernel: np.ndarray, prior: Patches) -> float:
        """A geometric mean of the squared errors in holes of both sizes, to rank models by."""
        narrow, wide = (self.trial(kernel, prior, holes).error for holes in (NARROW, WIDE))
        return narrow**0.3 * wide**0.7

    def trial(self, kernel: np.ndarray, prior: Patches, holes: Holes = NARROW) -> Trial:
        """Restore from the pixels left, blur again, and compare with those hidden."""
        kernel = kernels.trimmed(kernel)
        hidden, hole = self._hide(holes)
        shown = np.where(hidden, np.float32(np.nan), self.planes)
        canvas = Canvas(shown, self.clipped, kernel.shape)
        gain = kernels.transfer(kernel, canvas.shape)
        problem = ImageProblem(canvas, gain, [prior._replace(joint=False)])
        x = default_runner().run(problem, canvas.start, _INERTIA, holes.steps).x
        predicted = to_pixels(times(x, gain), canvas.shape)[canvas.window]
        squares = np.square((predicted - self.planes)[hidden], dtype=np.float64)
        errors = np.bincount(hole, squares) / np.bincount(hole)
        return Trial(errors, self._overshoot(to_pixels(x, canvas.shape)[canvas.window]))

    def _overshoot(self, sharp: np.ndarray) -> float:
        known = measure.filled(self.planes)
        # Highlights that were clipped may be as bright as they like.
        top = np.inf if self.clipped.any() else known.max()
        return float(np.abs(sharp - sharp.clip(known.min(), top)).mean() / (known.std() + 1e-6))
