"""The race of paths up the likelihood, from a small copy of the frame to a larger one.

The likelihood has many summits, so paths start in many places and at the level that suits their
length. Arcs and winding paths race apart, since the second always fit better at first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.threads import parallel_map
from ..images.pyramid import ZOOM
from ..judge.frames import Frames, Views
from . import trails
from .climb import Climbed, climb
from .trails import Trail

# A path starts at the level where it is about the first of these lengths in pixels, is tried alone
# at the second, and ends at the third.
_FIRST, _TRIED, _LAST = 9, 20, 40
_LEAST_FRAME = 90  # The shorter side of the coarsest level.
_JOINED = 2  # All paths have started by this level.
# The steps of a climb and their length in pixels: from a start, and from a good guess.
_STARTING, _GOING_ON = (45, 0.35), (22, 0.12)
# The lengths of drawn paths, as shares of the frame's diagonal. Long ones are cheap to try.
USUAL, LONG = (0.012,) * 2 + (0.025,) * 3 + (0.045,) * 2, (0.07, 0.1, 0.13) * 6
_OBLONG = 2.5  # A strip's diagonal counts up to so many times its width.
_ROLLING = 0.06  # Longer ones start without a roll.
# At each level the leader is bent so often, by this share of its length.
_VARIANTS, _VARIED = 2, 0.7
_KEPT = 3  # The winding paths that go on from a level.
_CUTS, _TAIL = 2, 0.2  # So often this share of a path's time may be cut from an end.
_FIRST_ROLL = 4.0  # In pixels: about how far that of a traced path moves the usual tile.


class Paths(NamedTuple):
    """Finds those of images whose light follows `gamma`. They come and go at full size."""

    frames: Frames
    gamma: float

    def level(self, length: float, wanted: float = _LAST) -> int:
        """That at which a path of this `length` is about as long as `wanted`.

        It is not the full size, whose finest detail is mostly noise, unless the frame is small.
        """
        top = int(math.log(min(self.frames.shape) / _LEAST_FRAME, ZOOM))
        return max(0, min(max(round(math.log(max(length, 1) / wanted, ZOOM)), 1), top))

    def tried(self, kernel: np.ndarray) -> tuple[Trail, Views]:
        """A short climb from the path that a kernel shows, or else from the straight one."""
        if starts := self._traced(kernel):
            level, length = self.level(starts[0].length, _TRIED), starts[0].length
        else:
            level, length = self.level(_FIRST * ZOOM**_JOINED, _FIRST), 0
            starts = [self._swept(level, length)]
        found = self._climb([(start, *_GOING_ON) for start in starts], level, length)
        return _leaders(found)[0], self.frames.views(self.gamma, [level], length)

    def both_forms(self, trail: Trail) -> list[Climbed]:
        """The nearest arc and the nearest winding path, as the `views` judge them.

        An arc has too few unknowns to fit the scene, so it may climb as far as from a start.
        """
        arc, winding = (Trail.near(trail.places, form) for form in (False, True))
        tasks, views = [(arc, *_STARTING), (winding, *_GOING_ON)], self.views(trail)
        found = self._climb(tasks, self.level(trail.length), trail.length)
        return [Climbed.facing(one.trail, views.weigh(one.trail.poses)) for one in found]

    def without_tails(self, trail: Trail) -> Trail:
        """A thin tail hardly shows in a spectrum, yet it rings. It stays only if it pays."""
        views, level = self.views(trail), self.level(trail.length)
        best = Climbed(views.evidence(trail.poses), trail)
        for _ in range(_CUTS):
            tasks = [(best.trail.cut(*ends), *_GOING_ON) for ends in ((_TAIL, 1), (0, 1 - _TAIL))]
            shorter = _leaders(self._climb(tasks, level, trail.length))[0]
            if (evidence := views.evidence(shorter.poses)) < best.evidence:
                break
            best = Climbed(evidence, shorter)
        return best.trail

    def views(self, trail: Trail) -> Views:
        """At the level where a path ends, and at half of that size."""
        level = self.level(trail.length)
        return self.frames.views(self.gamma, (level, level + 2), trail.length)

    def race(self, kernel: np.ndarray, shares: Sequence[float]) -> Trail:
        """The best from paths of some lengths, and from a kernel that may be right in places."""
        rng = np.random.RandomState(0)
        starts = self._traced(kernel) + self._drawn(rng, shares)
        entries = [self.level(max(s.length, _FIRST * ZOOM**_JOINED), _FIRST) for s in starts]
        level, leaders = max(entries), list[Trail]()
        while level >= min(entries):
            length = leaders[0].length if leaders else 0
            fresh = [s for s, at in zip(starts, entries, strict=True) if at == level]
            fresh += [self._bent(leader, rng) for leader in leaders[:1] * _VARIANTS]
            guesses = [*leaders, self._swept(level, length)]
            if level == min(entries):
                guesses += [Trail.near(one.places, not one.winding) for one in leaders[:1]]
            tasks = [(s, *_STARTING) for s in fresh] + [(g, *_GOING_ON) for g in guesses]
            leaders, level = _leaders(self._climb(tasks, level, length)), level - 1
        while level >= self.level(leaders[0].length):  # No more paths join.
            tasks = [(leader, *_GOING_ON) for leader in leaders]
            leaders, level = _leaders(self._climb(tasks, level, leaders[0].length)), level - 1
        return leaders[0]

    @property
    def _diagonal(self) -> float:
        return math.hypot(*self.frames.shape)

    def _drawn(self, rng: np.random.RandomState, shares: Sequence[float]) -> list[Trail]:
        unit = min(self._diagonal, _OBLONG * min(self.frames.shape))
        drawn = (trails.drawn(rng, s * unit, self._diagonal) * [1, 1, s < _ROLLING] for s in shares)
        return [Trail.near(knots, winding=True) for knots in drawn]

    def _bent(self, trail: Trail, rng: np.random.RandomState) -> Trail:
        bend = trails.drawn(rng, _VARIED * trail.length, self._diagonal)
        return Trail.near(trail.places + bend, winding=True)

    def _traced(self, kernel: np.ndarray) -> list[Trail]:
        """The path that a kernel shows, with a roll each way."""
        if np.count_nonzero(kernel) <= 2:
            return []
        knots = trails.traced(kernel)
        roll = trails.drawn(np.random.RandomState(1), _FIRST_ROLL, self._diagonal) * [0, 0, 1]
        return [Trail.near(knots + sign * roll, winding=True) for sign in (1, -1)]

    def _swept(self, level: int, length: float) -> Trail:
        field = self.frames.field(self.gamma, level, length)
        return Trail.near(trails.swept(field.ripples(), field.arms), False).zoomed(ZOOM**level)

    def _climb(
        self, tasks: Sequence[tuple[Trail, int, float]], level: int, length: float
    ) -> list[Climbed]:
        """Each path with its steps and their length, on tiles that suit a blur of this `length`."""
        field, zoom = self.frames.field(self.gamma, level, length), ZOOM**level
        found = parallel_map(lambda task: climb(field, task[0].zoomed(1 / zoom), *task[1:]), tasks)
        return [Climbed(evidence, trail.zoomed(zoom)) for evidence, trail in found]


def _leaders(found: list[Climbed]) -> list[Trail]:
    """Some winding paths and one arc, with the best in front."""
    found = sorted(found, key=lambda one: -one.worth)
    places = [[n for n, one in enumerate(found) if one.trail.winding == w] for w in (True, False)]
    return [found[n].trail for n in sorted(places[0][:_KEPT] + places[1][:1])]
