"""From blurred images to the kernel and tone curve that explain them best, or to no blur.

Every explanation has a score in the units of `evidence`. The highest wins, and its score is the
confidence. A kernel's is the evidence for it. That for no blur is how crisp the edges are.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from sklearn.exceptions import ConvergenceWarning

from . import kernels, measure
from .latent import Runner
from .likelihood import likelier
from .measure import Range, Shape
from .pyramid import WRONG_WAY, Pyramid, Search, Start, race
from .tone import CAMERA_GAMMA, TOE, power

# Scores, in nats a frequency. Wrong kernels seldom reach the first, where the confidence is one
# half. At the second the search ends. Two scores closer than the third differ by chance.
_DOUBTFUL, _SURE, _CHANCE = 0.08, 0.22, 0.01
# The score of no blur at some values of `measure.sharpness`. Blurred pictures lie under 0.39.
_SHARPNESS, _SCORE_IF_SHARP = (0.36, 0.39, 0.5), (_DOUBTFUL / 2, _DOUBTFUL, _SURE)
# `kernels.haze` of a clean trail, and the score that is lost for each unit above it.
_NO_HAZE, _HAZE_COST = 0.26, 0.4
# The same for `Pyramid.overshoot`. Restored print comes close to the first.
_NO_OVERSHOOT, _OVERSHOOT_COST = 0.4, 0.3
_PIXELS_A_FREQUENCY = 10  # About so many pixels give one independent term of the evidence.
# A search settles slowly in print, and with fewer pixels than this for each entry of its window.
# It may then repeat its last level so many times.
_AMPLE, _POLISHES = 45, 3
_PRUNING = (0.12, 0.25)  # Shares of a kernel's peak under which it may be cut.
# Correlations at which two attempts have found the same kernel, and at which one has settled.
_ALIKE, _SETTLED = 0.9, 0.995

# In pixels: the first window, the longest blur, and the least window that is worth a search.
_FIRST, _LONGEST, _SHORTEST = 151, 213, 17
_REGION = 1100  # A large image is represented by three squares of this side.


def largest_kernel(image_shape: Shape, limit: int, part: int = 4) -> Shape:
    """The largest odd window within `limit`, and within a `part` of the image's sides."""
    return tuple((max(1, min(n // part, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


class Plan(NamedTuple):
    """One attempt. Its windows halve from `length` times the first, so each plan has its own."""

    length: float
    gamma: float
    start: Start


PLANS = (
    Plan(1.0, 1.0, Start()),
    Plan(0.7, CAMERA_GAMMA, Start()),
    Plan(1.42, 1.0, Start(uniform=True, wide=True)),
    Plan(0.7, 1.0, Start(ink=True)),
    Plan(1.2, 1.0, Start(uniform=True)),
)


class Finding(NamedTuple):
    kernel: np.ndarray
    gamma: float
    score: float

    @property
    def confidence(self) -> float:
        return 1 - 0.5 ** (max(self.score, 0) / _DOUBTFUL)

    @property
    def blurs(self) -> bool:
        return bool(np.count_nonzero(self.kernel) > 1)

    def warn_if_doubtful(self) -> None:
        if self.score >= _DOUBTFUL:
            return
        outcome = (
            "The kernel that was found is probably wrong, and may leave echoes"
            if self.blurs
            else "No kernel was found that explains the image, so images will be returned unchanged"
        )
        warnings.warn(
            f"{outcome} (confidence {self.confidence:.2f}). Try a kernel_size a third above the "
            "blur's length, a crop with clear edges and one blur throughout, or a known kernel as "
            "init with update_kernel=False.",
            ConvergenceWarning,
            stacklevel=2,
        )


class KernelFinder:
    """Finds the blur that the images of a stack share. `gamma` is None if it is unknown."""

    def __init__(self, stack: np.ndarray, gamma: float | None, runner: Runner) -> None:
        self.image_shape, self.runner = stack.shape[2:], runner
        values = Range.of(stack)
        planes = measure.grey(stack, values)
        image, rows, columns = measure.best_tiles(planes, _REGION, 3 * _REGION**2)
        self.stack = np.moveaxis(stack[image, :, rows, columns], -1, 1)
        self.clipped = measure.clipped(self.stack)
        self.gammas: tuple[float, ...] = (gamma or 1.0,)
        if gamma is None and values.low >= -TOE * values.high:  # No camera goes far below black.
            self.gammas += (CAMERA_GAMMA,)
        self.pyramids: dict[float, Pyramid] = {}

    def assess(self, kernel: np.ndarray) -> Finding:
        """The tone curve and the score of a kernel that the user vouches for."""
        found = self.scored(kernel)
        if self._pyramid(found.gamma).weigh(kernel).phase < -3 * WRONG_WAY:
            warnings.warn(
                "The image fits the kernel better after a half turn. If it was made for "
                "correlation rather than convolution, pass init=kernel[::-1, ::-1].",
                stacklevel=2,
            )
            return found._replace(score=0.0)
        return found._replace(score=_DOUBTFUL + max(found.score, 0))

    def attempts(
        self, shape: Shape | None, start: np.ndarray | None, uniform: bool
    ) -> Iterator[Finding]:
        """The best finding after each attempt, until one is sure or has been found twice.

        Its kernel has a window of odd `shape`, or its own smallest if that is None.
        """
        best = sharp = self._no_blur()
        plans, inked = self._plans(), False
        if start is None:
            findings = (self._attempt(plan, shape, uniform, best) for plan in plans)
        else:
            plans = [plan for plan in plans if plan.gamma == 1 and not plan.start.uniform]
            findings = (self._refined(start, shape, plan.start) for plan in plans)
        for count, found in enumerate(findings):
            if best.blurs:
                alike = kernels.likeness(found.kernel, best.kernel) > _ALIKE
                confirmed = alike and abs(found.score - best.score) < 3 * _CHANCE
            else:
                confirmed = count > 0 and found.score < _DOUBTFUL / 2
            confirmed &= best.score >= _DOUBTFUL
            # The later attempts are the less usual ones, and have to win by more than chance.
            if found.score > best.score + 2 * _CHANCE * best.blurs:
                best, inked = found, plans[count].start.ink
            elif not best.blurs and found.score >= _DOUBTFUL / 2:
                # Streaks of lamps are crisp too. Half a sign of a blur speaks against a sharp image.
                plain = max(sharp.score - found.score, found.score)
                best = best._replace(score=min(best.score, plain))
            # The prior for ink can make a poor kernel look good, so others are mostly heard first.
            sure = best.score >= (2 * _SURE if inked and count < 2 else _SURE)
            last = confirmed or sure or count == len(plans) - 1 or self._pyramid(best.gamma).is_mute
            kernel = self._retouched(best) if last else best.kernel
            kernel = kernels.centred(kernel, shape or kernel.shape)
            yield best._replace(kernel=kernel if shape else kernels.trimmed(kernel))
            if last:
                return

    def _pyramid(self, gamma: float) -> Pyramid:
        if gamma not in self.pyramids:
            light = self.stack
            if gamma != 1:
                peak = max(map(abs, Range.of(light))) or 1.0
                light = power(np.divide(light, peak, dtype=np.float64), gamma)
            # While one colour is not clipped, the others still help more than they mislead.
            planes, clipped = measure.grey(light, Range.of(light)), np.min(self.clipped, axis=1)
            self.pyramids[gamma] = Pyramid(planes, clipped)
        return self.pyramids[gamma]

    def _no_blur(self) -> Finding:
        planes = measure.grey(self.stack, Range.of(self.stack))
        tiles = measure.best_tiles(planes, 320, 2 * 320**2)
        # Clipping makes any edge crisp.
        glare = ndimage.maximum_filter(np.max(self.clipped, axis=1)[tiles], (1, 9, 9))
        sharpness = min(
            map(measure.sharpness, (planes[tiles], np.where(glare, np.nan, planes[tiles])))
        )
        score = float(np.interp(sharpness, _SHARPNESS, _SCORE_IF_SHARP))
        return Finding(kernels.identity((1, 1)), self.gammas[0], score)

    def _plans(self) -> list[Plan]:
        """The prior for ink goes first where the picture looks like marks on a plain ground."""
        marked = measure.is_marked(self._pyramid(self.gammas[0]).sample)
        return sorted(PLANS, key=lambda plan: not (marked and plan.start.ink))

    def _limit(self, shape: Shape | None) -> Shape:
        return shape or largest_kernel(self.image_shape, _LONGEST, 3)

    def _attempt(self, plan: Plan, shape: Shape | None, uniform: bool, best: Finding) -> Finding:
        """A race of windows, under the plan's tone curve unless a credible kernel has shown one."""
        credible = best.blurs and best.score >= _DOUBTFUL
        pyramid = self._pyramid(best.gamma if credible or len(self.gammas) == 1 else plan.gamma)
        limit = self._limit(shape)
        first = max(shape) if shape else max(largest_kernel(self.image_shape, _FIRST)) * plan.length
        start = plan.start._replace(uniform=plan.start.uniform != uniform)
        searches = [
            Search(pyramid, tuple(min(length, m) for m in limit), limit, start, self.runner)
            for length in _halving(min(first, max(limit)))
        ]
        return self._finished(race(searches, _SURE))

    def _refined(self, kernel: np.ndarray, shape: Shape | None, start: Start) -> Finding:
        window = shape or kernels.odd(kernel).shape
        pyramid = self._pyramid(self.scored(kernel).gamma)
        search = Search(pyramid, window, window, start, self.runner)
        return self._finished(search.polish(kernel))

    def _finished(self, search: Search) -> Finding:
        """The search's kernel, refined under the better tone curve, and pruned if that pays."""
        found = self.scored(search.kernel)
        switched = self._pyramid(found.gamma) is not search.pyramid
        search.pyramid = self._pyramid(found.gamma)
        scant = self.stack[:, 0].size < _AMPLE * max(search.kernel.shape) ** 2
        for _ in range(_POLISHES if search.start.ink or scant else switched):
            if found.score < _DOUBTFUL:
                break
            polished = self._under(found.gamma, search.polish(found.kernel).kernel)
            last, found = found, _plainest([polished, found])
            if kernels.likeness(found.kernel, last.kernel) > _SETTLED:
                break
        for floor in _PRUNING:
            if kernels.haze(found.kernel) > _NO_HAZE + _CHANCE / _HAZE_COST:
                pruned = self._under(found.gamma, kernels.cleaned(found.kernel, floor))
                found = max(found, pruned, key=lambda finding: finding.score)
        return found

    def _retouched(self, found: Finding) -> np.ndarray:
        """Steps that climb the evidence itself gain much by chance, and do not count as score."""
        pyramid = self._pyramid(found.gamma)
        if found.score < _DOUBTFUL or not found.blurs:
            return found.kernel
        # The search takes the scene's own softness for blur, which widens the trail.
        pairs = [(pyramid.weigh(k).total, k) for k in (found.kernel, kernels.thinned(found.kernel))]
        evidence, kernel = max(pairs, key=lambda pair: pair[0])
        climbed = likelier(kernel, pyramid.spectrum(0))
        gain = pyramid.weigh(climbed).total - evidence
        return climbed if gain > _CHANCE + 2 * self._optimism(climbed) else kernel

    def scored(self, kernel: np.ndarray) -> Finding:
        """The kernel with the tone curve that suits it."""
        return _plainest([self._under(gamma, kernel) for gamma in self.gammas])

    def _under(self, gamma: float, kernel: np.ndarray) -> Finding:
        if np.count_nonzero(kernel) <= 1:
            return Finding(kernel, gamma, 0.0)
        pyramid = self._pyramid(gamma)
        # Many entries, and a haze above all, can take on the scene's own spectrum. So can a
        # regular pattern, but undoing such a kernel gives a picture that no camera could have seen.
        cost = self._optimism(kernel) + _HAZE_COST * max(kernels.haze(kernel) - _NO_HAZE, 0)
        cost += _OVERSHOOT_COST * max(pyramid.overshoot(kernel) - _NO_OVERSHOOT, 0)
        return Finding(kernel, gamma, pyramid.weigh(kernel).total - cost)

    def _optimism(self, kernel: np.ndarray) -> float:
        """The evidence that so many free entries would gain by chance, after Akaike."""
        return _PIXELS_A_FREQUENCY * kernels.entries(kernel) / self.stack[:, 0].size


def _plainest(findings: Sequence[Finding]) -> Finding:
    """The first, unless a later one is better by more than chance."""
    best = max(finding.score for finding in findings)
    return next(finding for finding in findings if finding.score >= best - _CHANCE)


def _halving(longest: float) -> list[int]:
    count = 1 + max(0, math.floor(math.log2(longest / _SHORTEST)))
    return [int(longest / 2**i) | 1 for i in range(count)]
