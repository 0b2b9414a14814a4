"""The search for the kernel, from a small copy of the image to the full one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._runtime.threads import parallel_map
from ..blur import kernels
from ..blur.convolution import Canvas
from ..images import statistics
from ..images.planes import Shape
from ..images.pyramid import SAMPLE, ZOOM, Pyramid
from ..images.sampling import best_tiles
from ..judge.confidence import CHANCE, Judge
from ..latent.priors import Edges, Ink, Prior
from ..latent.request import Runner
from .kernel_fit import KernelFit
from .rounds import Rounds

_SMALLEST = 5.5  # The kernel's length at the coarsest level is at most this.
_PIXELS = 400  # Those that represent a level, for each entry of the kernel.
_TASK = 12_000  # Tiles are grouped into tasks of at least so many pixels.
# After this many levels the window is some 20 pixels long, and its kernel can be judged.
_UNJUDGED = 4
_MARGIN = 0.15  # The room that a growing kernel keeps on each side, as a share of its length.


class Strategy(NamedTuple):
    """How one attempt searches. Its windows halve from `length` times the usual first one."""

    length: float = 1.0
    first_kernel: Callable[[Shape], np.ndarray] = kernels.dot
    # Over 1, it leans against a dot, which fine parallel lines favour. Not used at full size.
    spread: tuple[float, float] = (1, 1)
    ink: bool = False  # Takes the image for marks on a plain ground.
    curved: bool = False  # Works under the camera's tone curve, unless that has been ruled out.


class Attempt(NamedTuple):
    """What the searches of one attempt share. Their kernels may grow to `limit`."""

    judge: Judge
    gamma: float
    limit: Shape
    strategy: Strategy
    runner: Runner


class Search:
    """One descent of the pyramid, for a blur of about `window`."""

    def __init__(self, attempt: Attempt, window: Shape) -> None:
        self.attempt, self.window = attempt, window
        judge = attempt.judge
        pyramid = (judge.page if attempt.strategy.ink else judge.pyramid)(attempt.gamma)
        self.depth = depth_for(window)
        self.scene = Scene(pyramid, self.depth, attempt.strategy)
        self.judging_level = max(0, self.depth - _UNJUDGED)
        self.level = self.depth + 1
        self.kernel = kernels.identity((1, 1))

    def descend(self, level: int, runner: Runner | None = None) -> "Search":
        """Go on until `kernel` is the one at this level."""
        while self.level > level:
            self.level -= 1
            shape = _scaled(self.window, self.level)
            if self.level == self.depth:
                self._refine(self.attempt.strategy.first_kernel(shape), runner)
            else:
                shape = self._room(self.kernel, ZOOM) if self.level < self.judging_level else shape
                self._refine(kernels.enlarged(self.kernel, shape, ZOOM), runner)
        return self

    def polish(self, kernel: np.ndarray) -> "Search":
        """Refine a given kernel at full size only."""
        self.level = 0
        self._refine(kernels.centred(kernel, self._room(kernel, 1.0)))
        return self

    def evidence(self) -> float:
        """The evidence for the kernel, which is turned if it speaks for the half turn."""
        amplitude, phase = self.attempt.judge.weigh(self.kernel, self.attempt.gamma, self.level)
        if phase < -CHANCE:
            self.kernel, phase = self.kernel[::-1, ::-1], -phase
        return amplitude + phase

    def _room(self, kernel: np.ndarray, zoom: float) -> Shape:
        """A window that follows the kernel, which keeps it from growing a haze or being cut."""
        extent = (np.ptp(kernels.bounds(kernel, 0.002), axis=1) + 1) * zoom
        wanted = (extent / 2 + _MARGIN * extent.max() + 3).astype(int) * 2 + 1
        return tuple(np.minimum(wanted, _scaled(self.attempt.limit, self.level)).tolist())

    def _refine(self, kernel: np.ndarray, runner: Runner | None = None) -> None:
        length = max(kernel.shape)
        side = max(128, 6 * length)
        pixels = max(min(SAMPLE, _PIXELS * length**2), 2 * side**2)
        tiles = best_tiles(self.scene.pyramid.planes(self.level), side, pixels)
        rounds = self.scene.rounds(self.level, tiles, kernel.shape, runner or self.attempt.runner)
        # A shallow pyramid makes more rounds at each level.
        self.kernel = rounds.refine(KernelFit, kernel, max(1, 4 / (self.depth + 1)))


class Scene:
    """A pyramid of some `depth` as a strategy takes it: its contrast, its noise and its prior."""

    def __init__(self, pyramid: Pyramid, depth: int, strategy: Strategy) -> None:
        self.pyramid, self.depth, self.strategy = pyramid, depth, strategy
        self.contrast = np.float32(statistics.contrast(pyramid.planes(depth), _SMALLEST))
        self.noise = statistics.noise(pyramid.sample)
        self.prior: Callable[[float, float], Prior] = Edges
        if strategy.ink:
            ground, sign = statistics.ground(pyramid.sample / self.contrast)
            self.prior = partial(Ink, ground=ground, side=sign)

    def rounds(
        self, level: int, tiles: tuple[np.ndarray, ...], window: Shape, runner: Runner
    ) -> Rounds:
        """Those on some tiles of a level, in groups that are each worth a task."""
        planes, clipped = self.pyramid.planes(level)[tiles], self.pyramid.clipped(level)
        clipped = np.zeros(planes.shape, bool) if clipped is None else clipped[tiles]
        parts = np.array_split(range(len(planes)), np.clip(planes.size // _TASK, 1, len(planes)))
        canvases = parallel_map(
            lambda part: Canvas(planes[part] / self.contrast, clipped[part], window), parts
        )
        noise = float(self.noise / self.contrast * ZOOM ** (-2 * level)) ** 2
        spread = self.strategy.spread if level else (1, 1)
        return Rounds(canvases, 1 - level / self.depth, noise, self.prior, spread, runner)


def depth_for(window: Shape) -> int:
    return max(1, math.ceil(math.log(max(window) / _SMALLEST, ZOOM)))


def _scaled(window: Shape, level: int) -> Shape:
    """The window at a level, with a pixel to spare."""
    return tuple(int(m * ZOOM**-level) // 2 * 2 + 3 if m > 1 else 1 for m in window)


def _descended(level: int, search: Search, runner: Runner) -> Search:
    return search.descend(level, runner)


def race(searches: Sequence[Search], enough: float) -> Search:
    """The best of searches in ever smaller windows, brought to full size.

    Each joins at the level where it can first be judged, and only the better of it and the
    leader goes on. No more join once it has beaten one, and has `enough` evidence.
    """
    leader, *others = searches
    if others:  # The first two always meet, and their small copies would each keep one core busy.
        descend = partial(_descended, others[0].judging_level)
        leader.attempt.runner.side_by_side(descend, searches[:2], as_one=False)
    for rival in others:
        lead = leader.descend(rival.judging_level).evidence()
        if lead >= enough and rival is not others[0]:
            break
        if rival.descend(rival.judging_level).evidence() > lead:
            leader = rival
    return leader.descend(0)
