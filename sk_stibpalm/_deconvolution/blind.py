"""From blurred images to a kernel that can be trusted, or to none."""

import math
import warnings
from functools import cached_property, partial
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
# A small image is in doubt if it has fewer pixels than this for each entry of the kernel.
_EVIDENCE, _SMALL = 50, 400 * 400
# Overshoots that prompt other attempts, that only a clear gain excuses, and that nothing does.
_SUSPECT, _SEVERE, _RUINOUS = 0.015, 0.12, 0.4
# Decibels that make a gain clear. Patterns such as brickwork, which are told by their aligned
# edges, gain much without being blurred.
_CLEAR_GAIN, _CLEAR_GAIN_IF_ALIGNED, _ALIGNED = 3.3, 7.5, 0.55
_LEAST_GAIN = 0.2  # The best of several attempts can gain this much by chance.
# Edges count as crisp above the middle value. Between the outer two, either kind of image occurs.
_SOFT_EDGES, _CRISP_EDGES, _SHARP_EDGES = 0.37, 0.40, 0.45
# Undoing a blur that spreads this many pixels makes an image overshoot, unless it had that blur.
_WIDE = 2.2
# A blur that spreads less than the first, in pixels, is any lens's own. Up to the second it may be.
_LENS = (0.72, 0.85)


def largest_kernel(image_shape: Shape, limit: int = _LARGEST) -> Shape:
    """The largest odd window for which an image holds enough evidence."""
    return tuple((max(1, min(n // 4, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


class _Plan(NamedTuple):
    """How to search: `thrift` and `ink` as in `Search`, and limits that narrow the window.

    Print and textures mislead the measurement of the window, and a search in too wide a one.
    """

    thrift: float = 0.0
    ink: bool = False
    share: float = 1.0
    longest: float = math.inf


_FOR_PHOTOGRAPHS = [_Plan(0.25), _Plan(0.3, share=0.6, longest=33)]
_FOR_PRINT = [_Plan(0.12, True, longest=41), _Plan(0.12, True, share=0.7, longest=25)]
_POLISHES = 3


class _Attempt(NamedTuple):
    kernel: np.ndarray
    trial: Trial
    ink: bool


class KernelFinder:
    """Finds the blur that the images of a stack share."""

    def __init__(self, stack: np.ndarray, runner: Runner) -> None:
        self.planes = measure.grey(stack, Range.of(stack))
        self.clipped = measure.clipped(stack).max(axis=1)
        self.runner = runner
        unit = self.planes / np.float32(measure.contrast(self.planes))
        self.holdout = HoldOut(unit, self.clipped, tiles=2)
        noise = measure.noise(self.holdout.planes)
        self.prior = choose_prior("auto", "auto", noise, noise + 0.003)
        self.baseline = self.holdout.trial(kernels.identity((1, 1)), self.prior)
        self.sharpness = measure.sharpness(self.holdout.planes)
        self.crisp = self.sharpness > _CRISP_EDGES

    def find(self, shape: Shape | None, start: np.ndarray | None, uniform: bool) -> np.ndarray:
        """A kernel in a window of odd `shape`, or in its own smallest if that is None."""
        window = shape or (self._scout() if start is None else kernels.odd(start).shape)
        attempt = partial(self._attempt, window, start, uniform)
        first = attempt(_Plan())
        if kernels.spread(first.kernel) < _LENS[0]:
            kernel = kernels.identity((1, 1))
        else:
            can_narrow = start is None and max(window) >= 15
            plans = [plan for plan in self._retries(first) if can_narrow or plan.share == 1]
            kernel = self._choose([first, *map(attempt, plans)])
        return kernels.centred(kernel, shape) if shape else kernels.trimmed(kernel)

    def confidence(self, kernel: np.ndarray) -> float:
        """The share of the error on hidden pixels that the kernel removes."""
        if np.count_nonzero(kernel) == 1:
            return float(self.crisp)
        return max(0.0, 1 - 10 ** (-self._gain(kernel) / 10))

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

    def _attempt(
        self, window: Shape, start: np.ndarray | None, uniform: bool, plan: _Plan
    ) -> _Attempt:
        return self._judged(self._search(window, start, uniform, plan), plan)

    def _search(
        self, window: Shape, start: np.ndarray | None, uniform: bool, plan: _Plan
    ) -> np.ndarray:
        part = tuple(int(min(m * plan.share, plan.longest)) // 2 * 2 + 1 for m in window)
        search = Search(self.planes, self.clipped, part, self.runner, plan.thrift, plan.ink)
        if start is None:
            *_, (_, kernel) = search.levels(uniform)
        else:
            kernel = search.refine(kernels.centred(start, window))
        return kernels.centred(kernel, window)

    def _judged(self, kernel: np.ndarray, plan: _Plan) -> _Attempt:
        return _Attempt(kernel, self.holdout.trial(kernel, self.prior), plan.ink)

    def _retries(self, first: _Attempt) -> list[_Plan]:
        """What else to try. Print overshoots wildly, and can look crisp even when blurred."""
        overshoot, sharp = first.trial.overshoot, self.sharpness > _SHARP_EDGES
        if overshoot > _SEVERE:
            return _FOR_PRINT if sharp else _FOR_PRINT + _FOR_PHOTOGRAPHS
        if sharp:
            return _FOR_PRINT[:1] if overshoot > _SUSPECT else []
        if overshoot > _SUSPECT or not self._is_sound(first):
            return _FOR_PRINT[:1] + _FOR_PHOTOGRAPHS
        scant = self.planes.size < min(_EVIDENCE * first.kernel.size, _SMALL)
        return _FOR_PHOTOGRAPHS if scant else []

    def _gain(self, kernel: np.ndarray) -> float:
        """By how many decibels the kernel predicts hidden pixels better than no blur."""
        return 10 * math.log10(self._plain_error / self.holdout.error(kernel, self.prior))

    @cached_property
    def _plain_error(self) -> float:
        return self.holdout.error(kernels.identity((1, 1)), self.prior)

    def _is_sound(self, attempt: _Attempt) -> bool:
        """A search always finds something. Where edges are crisp already, that may be the scene."""
        kernel, trial, _ = attempt
        if trial.overshoot > _RUINOUS or not trial.surely_beats(self.baseline):
            return False
        if trial.overshoot < _SUSPECT and (not self.crisp or kernels.spread(kernel) > _WIDE):
            return True
        if self.sharpness > _SOFT_EDGES:
            aligned = measure.alignment(measure.filled(self.holdout.planes)) > _ALIGNED
            return self._gain(kernel) > (_CLEAR_GAIN_IF_ALIGNED if aligned else _CLEAR_GAIN)
        return trial.overshoot < _SEVERE or self._gain(kernel) > _CLEAR_GAIN

    def _polish(self, best: _Attempt) -> np.ndarray:
        """The search in print settles slowly, so it goes on at full size in a close window.

        A kernel that was found without the prior for ink must clearly gain from it.
        """
        kernel, plan = best.kernel, _FOR_PRINT[0]._replace(longest=math.inf)
        for _ in range(_POLISHES):
            start = kernels.trimmed(kernel)
            window = tuple(np.minimum(np.add(start.shape, 4) | 1, best.kernel.shape).tolist())
            kernel = self._search(window, start, False, plan)
        polished = self._judged(kernel, plan)
        needed = self._gain(best.kernel) + (-_LEAST_GAIN if best.ink else _LEAST_GAIN)
        better = self._is_sound(polished) and self._gain(polished.kernel) > needed
        return polished.kernel if better else best.kernel

    def _choose(self, attempts: list[_Attempt]) -> np.ndarray:
        """The sound kernel that predicts best, or else the one that does not blur."""
        sound = [attempt for attempt in attempts if self._is_sound(attempt)]
        if len(attempts) > 1:
            gains = [self._gain(attempt.kernel) for attempt in sound]
            sound = [sound[np.argmax(gains)]] if max(gains, default=0) > _LEAST_GAIN else []
        if sound:
            like_print = sound[0].ink or attempts[0].trial.overshoot > _SEVERE
            return _beyond_the_lens(self._polish(sound[0]) if like_print else sound[0].kernel)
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
