"""The attempts at a kernel, and the contest in which the highest score wins.

No one start or prior suits every picture. The constants serve one principle: try another strategy
only while in doubt, which a high score ends, or the same kernel found twice.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..blur import kernels
from ..images import statistics
from ..images.planes import Shape
from ..judge.confidence import CHANCE, DOUBTFUL, SURE, Candidate, Judge, first_of_equals, haze_cost
from ..latent.request import Runner
from .coarse_to_fine import Attempt, Search, Strategy, race
from .defocus import disc_if_better
from .finishing import finished
from .roll import RollFinder

# In pixels: the first window, the longest blur, and the least window that is worth a search.
_FIRST, _LONGEST, _SHORTEST = 151, 213, 17
# Correlations at which two attempts have found the same kernel, and at which one has settled.
_ALIKE, _SETTLED = 0.9, 0.995
_SIGN = DOUBTFUL / 2  # The kernels that are found in sharp pictures score less.
_CONVINCING = SURE / 2  # Poses that score less, with no kernel to back them, are a last resort.
_UNCONFIRMED = 2 / 3  # The share of its score that the best of many differing kernels keeps.
# A search settles slowly in print, and on few pixels: fewer than the first number for each entry of
# its window, and than the second in all. It may then repeat its last level so many times.
_FEW_AN_ENTRY, _FEW, _POLISHES = 45, 400_000, 3
_SMALL, _DRIFT = 200**2, 0.3  # Pixels of a small picture, and of a shift that is worth undoing.
_PRUNING = (0.12, 0.25)  # Shares of a kernel's peak under which a haze may be cut.

STRATEGIES = (
    Strategy(1.0),
    Strategy(0.7, curved=True),
    Strategy(1.42, kernels.uniform, spread=(2.0, 2.5)),
    Strategy(0.7, ink=True),
    Strategy(1.2, kernels.uniform),
)


def largest_kernel(image_shape: Shape, limit: int, part: int = 4) -> Shape:
    """The largest odd window within `limit`, and within a `part` of the image's sides."""
    return tuple((max(1, min(n // part, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


def _alike(a: Candidate, b: Candidate) -> bool:
    return kernels.likeness(a.kernel, b.kernel) > _ALIKE


class _Contest:
    """The best explanation so far, which at first is no blur, and whether that ends the search."""

    def __init__(self, no_blur: Candidate) -> None:
        self.best = self.no_blur = no_blur
        self.entered: list[Candidate] = []
        self.ink_leads, self.confirmed = False, False

    @property
    def count(self) -> int:
        return len(self.entered)

    def enter(self, found: Candidate, ink: bool) -> None:
        # The later attempts are the less usual ones, and have to win by more than chance.
        wins = found.score > self.best.score + 2 * CHANCE * self.best.blurs
        agrees = self.best.credible and self._agrees(found)
        self.confirmed = agrees or (self.confirmed and not wins)
        if wins:
            self.best, self.ink_leads = found, ink
        elif not self.best.blurs and found.score >= _SIGN:
            # Streaks of lamps are crisp too, as are edges under a kernel with a sharp core. A sign
            # of a blur speaks against a sharp image, and again each time that it is repeated.
            signs = [c.score for c in self.entered if c.score >= _SIGN and _alike(c, found)]
            left = max(self.no_blur.score - found.score - sum(signs), found.score)
            self.best = self.best._replace(score=min(self.best.score, left))
        self.entered.append(found)

    def _agrees(self, found: Candidate) -> bool:
        if not self.best.blurs:
            return self.count > 0 and found.score < _SIGN
        return _alike(found, self.best) and abs(found.score - self.best.score) < 3 * CHANCE

    @property
    def decided(self) -> bool:
        # The prior for ink can make a poor kernel look good, so others are mostly tried first.
        needed = 2 * SURE if self.ink_leads and self.count < 3 else SURE
        return self.confirmed or self.best.score >= needed


class KernelFinder(NamedTuple):
    """Finds the blur that images share, in a window of odd `shape`, or any if that is None.

    It refines a `start`. Without one, `uniform` swaps the strategies' dots and uniform kernels.
    `varying` is the estimator's.
    """

    judge: Judge
    runner: Runner
    image_shape: Shape
    shape: Shape | None
    start: np.ndarray | None
    uniform: bool
    varying: bool | str = False

    def attempts(self) -> Iterator[Candidate]:
        """The best candidate after each attempt, until one is sure or has been found twice."""
        contest, strategies = _Contest(self.judge.no_blur()), self._strategies()
        other = None  # What the search for a roll has found: poses, or one more kernel.
        for strategy in strategies:
            found = self._settled(self._search(strategy, contest.best))
            contest.enter(self._pruned(found), strategy.ink)
            if contest.count == 1:
                other = self._from_paths(contest, strategy)
                if other and self._ends(other, contest):
                    if other.poses is None:
                        break
                    yield other
                    return
            if contest.decided or strategy is strategies[-1]:
                break
            yield self._framed(contest.best)
        if other and other.poses is None:  # It enters last, and so does not steer the attempts.
            contest.enter(other, ink=False)
        best = self._completed(contest)
        if other and other.poses and not (contest.best.credible or best.credible):
            best = other._replace(score=_UNCONFIRMED * other.score)
        yield best

    def _ends(self, other: Candidate, contest: _Contest) -> bool:
        if other.poses is None:
            return other.score >= SURE
        backed = self.varying is True or (contest.best.blurs and contest.best.credible)
        return backed or other.score >= _CONVINCING

    def _completed(self, contest: _Contest) -> Candidate:
        best = contest.best
        if best.blurs and best.credible:
            best = finished(self._aligned(best, contest.ink_leads), self.judge)
        if best.blurs and self.start is None and not contest.decided:
            best = best._replace(score=_UNCONFIRMED * best.score)
        if self.start is None:
            best = disc_if_better(best, self.judge, self._limit())
        return self._framed(best)

    def _from_paths(self, contest: _Contest, strategy: Strategy) -> Candidate | None:
        """Poses that beat the contest so far, or the refined kernel of a path without a roll."""
        if self.varying is False:
            return None
        finder = RollFinder(self.judge, self.runner, self._limit(), self.varying is True)
        found = finder.find(contest.best, contest.entered[0])
        if found is None or found.poses is not None:
            return found
        window = tuple(np.minimum(found.kernel.shape, self._limit()).tolist())
        attempt = Attempt(self.judge, found.gamma, self._limit(), strategy, self.runner)
        return self._pruned(self._settled(Search(attempt, window).polish(found.kernel)))

    def _limit(self) -> Shape:
        return self.shape or largest_kernel(self.image_shape, _LONGEST, 3)

    def _strategies(self) -> list[Strategy]:
        """The prior for ink goes first where the picture looks like marks on a plain ground."""
        gamma = self.judge.gammas[0]
        marks = statistics.has_marks(self.judge.pyramid(gamma).sample)
        order = sorted(STRATEGIES, key=lambda strategy: not (marks and strategy.ink))
        if self.start is not None:
            order = [s for s in order if not s.curved and s.first_kernel is kernels.dot]
        elif self.uniform:
            other: dict = {kernels.dot: kernels.uniform, kernels.uniform: kernels.dot}
            order = [s._replace(first_kernel=other[s.first_kernel]) for s in order]
        # Planes that are too small or too flat speak for no kernel, however often it is sought.
        return order[:1] if self.judge.spectrum(gamma).unblurred_loss is None else order

    def _search(self, strategy: Strategy, best: Candidate) -> Search:
        if self.start is not None:
            window = self.shape or kernels.odd(self.start).shape
            gamma = self.judge.best_curve(self.start).gamma
            attempt = Attempt(self.judge, gamma, window, strategy, self.runner)
            return Search(attempt, window).polish(self.start)
        limit = self._limit()
        attempt = Attempt(self.judge, self._gamma(strategy, best), limit, strategy, self.runner)
        usual = max(largest_kernel(self.image_shape, _FIRST))
        longest = max(limit) if self.shape else min(strategy.length * usual, max(limit))
        halvings = max(0, math.floor(math.log2(longest / _SHORTEST)))
        lengths = [int(longest / 2**i) | 1 for i in range(halvings + 1)]
        return race([Search(attempt, tuple(min(n, m) for m in limit)) for n in lengths], SURE)

    def _gamma(self, strategy: Strategy, best: Candidate) -> float:
        straight, curved = self.judge.gammas[0], self.judge.gammas[-1]
        if not (best.blurs and best.credible):
            return curved if strategy.curved else straight
        # A kernel flatters the curve that it was found under, so a close rival gets its turn.
        if strategy.curved and self.judge.rate(best.kernel, curved).score > best.score - 2 * CHANCE:
            return curved
        return best.gamma

    def _settled(self, search: Search) -> Candidate:
        """The search's kernel, refined further if it needs that, or if another curve suits it."""
        found, attempt = self.judge.best_curve(search.kernel), search.attempt
        search = Search(attempt._replace(gamma=found.gamma), search.window)
        few = self.judge.planes.size < min(_FEW_AN_ENTRY * max(found.kernel.shape) ** 2, _FEW)
        for _ in range(_POLISHES if attempt.strategy.ink or few else found.gamma != attempt.gamma):
            if not found.credible:
                break
            polished = self.judge.rate(search.polish(found.kernel).kernel, found.gamma)
            last, found = found, first_of_equals([polished, found])
            if kernels.likeness(found.kernel, last.kernel) > _SETTLED:
                break
        return found

    def _pruned(self, found: Candidate) -> Candidate:
        """Without as much of its haze as does not pay."""
        for floor in _PRUNING:
            if haze_cost(found.kernel) > CHANCE:
                pruned = self.judge.rate(kernels.cleaned(found.kernel, floor), found.gamma)
                found = first_of_equals([found, pruned], 0)
        return found

    def _aligned(self, found: Candidate, ink: bool) -> Candidate:
        """A search drifts, which shifts the picture. On a small one it is cheap to undo that."""
        mass, window = np.array(ndimage.center_of_mass(found.kernel)), found.kernel.shape
        shift = np.rint(mass) - mass
        if self.judge.planes.size > _SMALL or np.abs(shift).max() < _DRIFT:
            return found
        limit, strategy = self.shape or window, Strategy(ink=ink)
        search = Search(Attempt(self.judge, found.gamma, limit, strategy, self.runner), window)
        moved = ndimage.shift(found.kernel, shift, order=1, mode="grid-constant")
        return first_of_equals([self.judge.rate(search.polish(moved).kernel, found.gamma), found])

    def _framed(self, found: Candidate) -> Candidate:
        """With its trail in the middle. A skirt on one side would shift the picture."""
        window = self.shape or found.kernel.shape
        kernel = kernels.centred(found.kernel, window, by=kernels.thinned(found.kernel))
        return found._replace(kernel=kernel if self.shape else kernels.trimmed(kernel))
