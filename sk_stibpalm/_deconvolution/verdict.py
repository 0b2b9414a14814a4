"""How well a kernel and a prior explain an image, judged without a sharp reference."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from .._solver import Inertia
from . import kernels, measure
from .latent import Canvas, ImageProblem, Runner, times, to_pixels
from .priors import Patches, laplacian

# Square holes of this side, one in every square of the next. Any model can fill a single pixel.
_HOLE, _PITCH = 3, 9
_STEPS = 15
_INERTIA = Inertia(alpha1=0.75, gamma1=0.75)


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

    def gain(self, other: "Trial") -> float:
        """By how many decibels this predicts better."""
        return 10 * float(np.log10(other.error / self.error))

    def surely_beats(self, other: "Trial") -> bool:
        """Whether the gain is more than two standard errors."""
        change = other.errors - self.errors
        return len(change) > 3 and change.mean() > 2 * change.std() / np.sqrt(len(change))


class HoldOut:
    """Cross-validation within grey planes of unit contrast.

    The sample and its holes depend on the planes alone, so all trials are comparable.
    """

    def __init__(self, planes: np.ndarray, clipped: np.ndarray, runner: Runner, tiles: int) -> None:
        side = 320
        chosen = measure.best_tiles(planes, side, tiles * side * side)
        self.planes, self.clipped, self.runner = planes[chosen], clipped[chosen], runner
        rows, columns = (np.arange(n) + min(n // 2, _PITCH) for n in self.planes.shape[1:])
        grid = [(i % _PITCH < _HOLE) | (len(i) < _HOLE) for i in (rows, columns)]
        self.hidden = np.outer(*grid) & ~np.isnan(self.planes) & ~self.clipped
        plane, row, column = np.nonzero(self.hidden)
        holes = np.stack([plane, rows[row] // _PITCH, columns[column] // _PITCH])
        self.hole = np.unique(
            np.ravel_multi_index(holes, holes.max(1, initial=0) + 1), return_inverse=True
        )[1]

    def trial(self, kernel: np.ndarray, prior: Patches) -> Trial:
        """Restore from the pixels left, blur again, and compare with those hidden."""
        kernel = kernels.trimmed(kernel)
        shown = np.where(self.hidden, np.float32(np.nan), self.planes)
        canvas = Canvas(shown, self.clipped, kernel.shape)
        gain = kernels.transfer(kernel, canvas.shape)
        problem = ImageProblem(canvas, gain, [prior._replace(joint=False)])
        x = self.runner.run(problem, canvas.start, _INERTIA, _STEPS).x
        predicted = to_pixels(times(x, gain), canvas.shape)[canvas.window]
        squares = np.square((predicted - self.planes)[self.hidden], dtype=np.float64)
        errors = np.bincount(self.hole, squares) / np.bincount(self.hole)
        return Trial(errors, self._overshoot(to_pixels(x, canvas.shape)[canvas.window]))

    def _overshoot(self, sharp: np.ndarray) -> float:
        known = measure.filled(self.planes)
        # Highlights that were clipped may be as bright as they like.
        top = np.inf if self.clipped.any() else known.max()
        return float(np.abs(sharp - sharp.clip(known.min(), top)).mean() / (known.std() + 1e-6))
