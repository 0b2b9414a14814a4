"""The attempts at a kernel, and the contest in which the highest score wins."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..blur import kernels
from ..images import statistics
from ..images.planes import Shape
from ..judge.confidence import CHANCE, DOUBTFUL, SURE, Finding, Judge, first_of_equals
from ..latent.runner import Runner
from .coarse_to_fine import Search, Start, race

# In pixels: the first window, the longest blur, and the least window that is worth a search.
_FIRST, _LONGEST, _SHORTEST = 151, 213, 17
# Correlations at which two attempts have found the same kernel, and at which one has settled.
_ALIKE, _SETTLED = 0.9, 0.995
_UNCONFIRMED = 2 / 3  # The share of its score that the best of many differing kernels keeps.
# A search settles slowly in print, and on few pixels: fewer than the first number for each entry of
# its window, and than the second in all. It may then repeat its last level so many times.
_AMPLE, _PLENTY, _POLISHES = 45, 400_000, 3
_SMALL, _DRIFT = 200**2, 0.3  # Pixels of a small picture, and of a shift that is worth undoing.


def largest_kernel(image_shape: Shape, limit: int, part: int = 4) -> Shape:
    """The largest odd window within `limit`, and within a `part` of the image's sides."""
    return tuple((max(1, min(n // part, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


class Plan(NamedTuple):
    """One attempt. Its windows halve from `length` times the first, so that plans differ.

    A `curved` one works under the camera's tone curve, unless that has been ruled out.
    """

    length: float
    start: Start
    curved: bool = False


PLANS = (
    Plan(1.0, Start()),
    Plan(0.7, Start(), curved=True),
    Plan(1.42, Start(uniform=True, wide=True)),
    Plan(0.7, Start(ink=True)),
    Plan(1.2, Start(uniform=True)),
)


class _Contest:
    """The best explanation so far, which at first is no blur, and whether that ends the search."""

    def __init__(self, no_blur: Finding) -> None:
        self.best = self.no_blur = no_blur
        self.heard, self.inked, self.confirmed = 0, False, False

    def hear(self, found: Finding, ink: bool) -> None:
        self.confirmed = self.best.credible and self._agrees(found)
        self.heard += 1
        # The later attempts are the less usual ones, and have to win by more than chance.
        if found.score > self.best.score + 2 * CHANCE * self.best.blurs:
            self.best, self.inked = found, ink
        elif not self.best.blurs and found.score >= DOUBTFUL / 2:
            # Streaks of lamps are crisp too. Half a sign of a blur speaks against a sharp image.
            left = max(self.no_blur.score - found.score, found.score)
            self.best = self.best._replace(score=min(self.best.score, left))

    def _agrees(self, found: Finding) -> bool:
        if not self.best.blurs:
            return self.heard > 0 and found.score < DOUBTFUL / 2
        alike = kernels.likeness(found.kernel, self.best.kernel) > _ALIKE
        return alike and abs(found.score - self.best.score) < 3 * CHANCE

    @property
    def decided(self) -> bool:
        # The prior for ink can make a poor kernel look good, so others are mostly heard first.
        needed = 2 * SURE if self.inked and self.heard < 3 else SURE
        return self.confirmed or self.best.score >= needed


class KernelFinder(NamedTuple):
    """Finds the blur that images share, in a window of odd `shape`, or any if that is None.

    It refines a `start`, and without one begins each search from a dot, or a `uniform` kernel.
    """

    judge: Judge
    runner: Runner
    image_shape: Shape
    shape: Shape | None
    start: np.ndarray | None
    uniform: bool

    def attempts(self) -> Iterator[Finding]:
        """The best finding after each attempt, until one is sure or has been found twice."""
        contest, plans = _Contest(self.judge.no_blur()), self._plans()
        for count, plan in enumerate(plans, 1):
            contest.hear(self._attempt(plan, contest.best), plan.start.ink)
            if contest.decided or count == len(plans):
                break
            yield self._framed(contest.best)
        best = contest.best
        if best.blurs and best.credible:
            best = self.judge.retouched(self._aligned(best, contest.inked))
        if best.blurs and self.start is None and not contest.decided:
            best = best._replace(score=_UNCONFIRMED * best.score)
        yield self._framed(best)

    def _aligned(self, found: Finding, ink: bool) -> Finding:
        """A search drifts, which shifts the picture. On a small one it is cheap to undo that."""
        shift = kernels.offset(found.kernel)
        if self.judge.planes.size > _SMALL or np.abs(shift).max() < _DRIFT:
            return found
        window, pyramid = found.kernel.shape, self.judge.pyramid(found.gamma)
        search = Search(pyramid, window, self.shape or window, Start(ink=ink), self.runner)
        moved = ndimage.shift(found.kernel, shift, order=1, mode="grid-constant")
        return first_of_equals([self.judge.under(found.gamma, search.polish(moved).kernel), found])

    def _framed(self, found: Finding) -> Finding:
        kernel = kernels.centred(found.kernel, self.shape or found.kernel.shape)
        return found._replace(kernel=kernel if self.shape else kernels.trimmed(kernel))

    def _plans(self) -> list[Plan]:
        """The prior for ink goes first where the picture looks like marks on a plain ground."""
        pyramid = self.judge.pyramid(self.judge.gammas[0])
        marked = statistics.is_marked(pyramid.sample)
        plans = sorted(PLANS, key=lambda plan: not (marked and plan.start.ink))
        if self.start is not None:
            plans = [plan for plan in plans if not (plan.curved or plan.start.uniform)]
        return plans[:1] if pyramid.is_mute else plans

    def _attempt(self, plan: Plan, best: Finding) -> Finding:
        if self.start is not None:
            window = self.shape or kernels.odd(self.start).shape
            pyramid = self.judge.pyramid(self.judge.scored(self.start).gamma)
            search = Search(pyramid, window, window, plan.start, self.runner)
            return self._settled(search.polish(self.start))
        pyramid = self.judge.pyramid(self._gamma(plan, best))
        limit = self.shape or largest_kernel(self.image_shape, _LONGEST, 3)
        first = max(self.shape or plan.length * np.array(largest_kernel(self.image_shape, _FIRST)))
        start = plan.start._replace(uniform=plan.start.uniform != self.uniform)
        searches = [
            Search(pyramid, tuple(min(length, m) for m in limit), limit, start, self.runner)
            for length in _halving(min(first, max(limit)))
        ]
        return self._settled(race(searches, SURE))

    def _gamma(self, plan: Plan, best: Finding) -> float:
        straight, curved = self.judge.gammas[0], self.judge.gammas[-1]
        if not (best.blurs and best.credible):
            return curved if plan.curved else straight
        # A kernel flatters the curve that it was found under, so a close rival gets its turn.
        if plan.curved and self.judge.under(curved, best.kernel).score > best.score - 2 * CHANCE:
            return curved
        return best.gamma

    def _settled(self, search: Search) -> Finding:
        """The search's kernel, refined further if it needs that, or if another curve suits it."""
        found = self.judge.scored(search.kernel)
        switched = self.judge.pyramid(found.gamma) is not search.pyramid
        search.pyramid = self.judge.pyramid(found.gamma)
        scant = self.judge.planes.size < min(_AMPLE * max(search.kernel.shape) ** 2, _PLENTY)
        for _ in range(_POLISHES if search.start.ink or scant else switched):
            if not found.credible:
                break
            polished = self.judge.under(found.gamma, search.polish(found.kernel).kernel)
            last, found = found, first_of_equals([polished, found])
            if kernels.likeness(found.kernel, last.kernel) > _SETTLED:
                break
        return self.judge.pruned(found)


def _halving(longest: float) -> list[int]:
    count = 1 + max(0, math.floor(math.log2(longest / _SHORTEST)))
    return [int(longest / 2**i) | 1 for i in range(count)]
