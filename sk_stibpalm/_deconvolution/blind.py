"""From blurred images to a kernel that can be trusted, or to none."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from . import kernels, measure
from .latent import Runner
from .measure import Range, Shape
from .pyramid import Search
from .restore import choose_prior, default_runner
from .verdict import HoldOut, Trial

# The largest automatic kernel, and the window up to which a search is cheap.
_LARGEST, _CHEAP = 151, 35
# The price on faint parts of the kernel in successive attempts.
_THRIFTS = (0.0, 0.25, 1.0)
# Overshoots that prompt another attempt, and that rule a kernel out unless its gain is clear.
_SUSPECT, _RUINOUS = 0.015, 0.12
_CLEAR_GAIN = 2.6  # Decibels. Kernels found in sharp photographs stay below it.
_SHARP_EDGES = 0.40
_LENS = 0.77  # A blur that spreads less than this many pixels is any lens's own.


def largest_kernel(image_shape: Shape, limit: int = _LARGEST) -> Shape:
    """The largest odd window for which an image holds enough evidence."""
    return tuple((max(1, min(n // 4, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


class KernelFinder:
    """Finds the blur that the images of a stack share."""

    def __init__(self, stack: np.ndarray, runner: Runner) -> None:
        self.planes = measure.grey(stack, Range.of(stack))
        self.clipped = measure.clipped(stack).any(axis=1)
        self.runner = runner
        self.holdout = HoldOut(
            self.planes / np.float32(measure.contrast(self.planes)),
            self.clipped,
            default_runner(),
            tiles=2,
        )
        self.noise = measure.noise(self.holdout.planes)

    def find(self, shape: Shape | None, start: np.ndarray | None, uniform: bool) -> np.ndarray:
        """A kernel in a window of odd `shape`, or in its own smallest if that is None."""
        window = shape or (self._scout() if start is None else kernels.odd(start).shape)
        baseline = self._trial(kernels.identity((1, 1)))
        attempts = []
        for thrift in _THRIFTS:
            search = Search(self.planes, self.clipped, window, self.runner, thrift)
            if start is None:
                *_, (_, kernel) = search.levels(uniform)
            else:
                kernel = search.refine(kernels.centred(start, window))
            kernel = kernels.centred(kernel, window)
            trial = self._trial(kernel)
            attempts.append((kernel, trial))
            if self._is_sharp(kernel, trial.gain(baseline)):
                return kernels.identity(shape or (1, 1))
            if thrift == 0 and trial.overshoot < _SUSPECT and trial.surely_beats(baseline):
                break
        kernel = _best(attempts, baseline)
        return kernels.centred(kernel, shape) if shape else kernels.trimmed(kernel)

    def _scout(self) -> Shape:
        """A window that holds the blur, from the coarse levels of a search in the largest."""
        largest = largest_kernel(self.planes.shape[1:])
        if max(largest) <= _CHEAP:
            return largest
        levels = Search(self.planes, self.clipped, largest, self.runner, 0.1).levels()
        scale, kernel = next(level for level in levels if max(level[1].shape) > _CHEAP)
        length = (np.ptp(kernels.bounds(kernel, 0.01), axis=1).max() + 2) / scale
        side = max(int(1.3 * length) // 2 * 2 + 1, 21)
        return tuple(min(side, m) for m in largest)

    def _trial(self, kernel: np.ndarray) -> Trial:
        prior = choose_prior("auto", "auto", self.noise, self.noise + 0.003)
        return self.holdout.trial(kernel, prior)

    def _is_sharp(self, kernel: np.ndarray, gain: float) -> bool:
        """A search always finds something. In a sharp image that is the lens, or the scene."""
        if kernels.spread(kernel) < _LENS:
            return True
        return gain < _CLEAR_GAIN and measure.sharpness(self.holdout.planes) > _SHARP_EDGES


def _best(attempts: list[tuple[np.ndarray, Trial]], baseline: Trial) -> np.ndarray:
    """The sound kernel that predicts best, or with a warning the one that does not blur."""
    sound = [
        (kernel, trial)
        for kernel, trial in attempts
        if trial.surely_beats(baseline)
        and (trial.overshoot < _RUINOUS or trial.gain(baseline) > _CLEAR_GAIN)
    ]
    if sound:
        return min(sound, key=lambda attempt: attempt[1].error)[0]
    warnings.warn(
        "No kernel was found that explains the image better than no blur, so images will be "
        "returned unchanged. Try another kernel_size, a crop with clear edges and one blur "
        "throughout, or a known kernel as init with update_kernel=False.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return kernels.identity((1, 1))
