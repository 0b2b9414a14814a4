"""From blurred images to a kernel that can be trusted, or to none."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from . import kernels, measure
from .latent import Runner
from .measure import Range, Shape
from .pyramid import Search
from .restore import choose_prior
from .verdict import HoldOut, Trial

# The largest automatic kernel, and the window up to which a search is cheap.
_LARGEST, _CHEAP = 151, 35
# Each attempt's price on faint parts of the kernel, whether it takes the image for print, and
# its share of the window. All but the first are made only in doubt.
_ATTEMPTS = (
    (0.0, False, 1),
    (0.12, True, 1),
    (0.25, False, 1),
    (0.4, False, 0.6),
    (0.12, True, 0.6),
)
_EVIDENCE = 50  # With fewer pixels than this for each entry of the kernel, there is always doubt.
# Overshoots that prompt another attempt, and that rule a kernel out unless its gain is clear.
_SUSPECT, _RUINOUS = 0.015, 0.12
_CLEAR_GAIN = 2.6  # Decibels. Kernels found in sharp photographs stay below it.
_SHARP_EDGES = 0.40
# A blur that spreads less than the first, in pixels, is any lens's own. Up to the second it may be.
_LENS = (0.77, 1.0)


def largest_kernel(image_shape: Shape, limit: int = _LARGEST) -> Shape:
    """The largest odd window for which an image holds enough evidence."""
    return tuple((max(1, min(n // 4, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


class _Attempt(NamedTuple):
    kernel: np.ndarray
    trial: Trial


class KernelFinder:
    """Finds the blur that the images of a stack share."""

    def __init__(self, stack: np.ndarray, runner: Runner) -> None:
        self.planes = measure.grey(stack, Range.of(stack))
        self.clipped = measure.clipped(stack).any(axis=1)
        self.runner = runner
        unit = self.planes / np.float32(measure.contrast(self.planes))
        self.holdout = HoldOut(unit, self.clipped, tiles=2)
        noise = measure.noise(self.holdout.planes)
        self.prior = choose_prior("auto", "auto", noise, noise + 0.003)
        self.baseline = self.holdout.trial(kernels.identity((1, 1)), self.prior)
        self.crisp = measure.sharpness(self.holdout.planes) > _SHARP_EDGES

    def find(self, shape: Shape | None, start: np.ndarray | None, uniform: bool) -> np.ndarray:
        """A kernel in a window of odd `shape`, or in its own smallest if that is None."""
        window = shape or (self._scout() if start is None else kernels.odd(start).shape)
        attempts = self._attempts(window, start, uniform)
        first = next(attempts)
        if kernels.spread(first.kernel) < _LENS[0]:
            kernel = kernels.identity((1, 1))
        else:
            kernel = self._choose([first, *attempts] if self._in_doubt(first) else [first])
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

    def _attempts(
        self, window: Shape, start: np.ndarray | None, uniform: bool
    ) -> Iterator[_Attempt]:
        for thrift, ink, share in _ATTEMPTS:
            if share < 1 and (start is not None or max(window) < 15):
                return
            part = tuple(int(m * share) // 2 * 2 + 1 for m in window)
            search = Search(self.planes, self.clipped, part, self.runner, thrift, ink)
            if start is None:
                *_, (_, kernel) = search.levels(uniform)
            else:
                kernel = search.refine(kernels.centred(start, window))
            kernel = kernels.centred(kernel, window)
            yield _Attempt(kernel, self.holdout.trial(kernel, self.prior))

    def _in_doubt(self, attempt: _Attempt) -> bool:
        if attempt.trial.overshoot > _SUSPECT:
            return True
        scant = self.planes.size < _EVIDENCE * math.prod(attempt.kernel.shape)
        return not self.crisp and (scant or not self._is_sound(attempt.trial))

    def _is_sound(self, trial: Trial) -> bool:
        """A search always finds something. Where edges are crisp already, that may be the scene."""
        modest = not self.crisp and trial.overshoot < _RUINOUS
        return trial.surely_beats(self.baseline) and (
            modest or trial.gain(self.baseline) > _CLEAR_GAIN
        )

    def _choose(self, attempts: list[_Attempt]) -> np.ndarray:
        """The sound kernel that predicts best, or else the one that does not blur."""
        sound = [kernel for kernel, trial in attempts if self._is_sound(trial)]
        if len(sound) > 1:
            sound.sort(key=lambda kernel: self.holdout.error(kernel, self.prior))
        if sound:
            return _beyond_the_lens(sound[0])
        if not self.crisp:
            warnings.warn(
                "No kernel was found that explains the image better than no blur, so images will "
                "be returned unchanged. Try another kernel_size, a crop with clear edges and one "
                "blur throughout, or a known kernel as init with update_kernel=False.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return kernels.identity((1, 1))


def _beyond_the_lens(kernel: np.ndarray) -> np.ndarray:
    """The kernel, weakened as far as a sharp photograph could have it too."""
    share = np.interp(kernels.spread(kernel), _LENS, (0, 1))
    return share * kernel + (1 - share) * kernels.identity(kernel.shape)
