"""The search for the kernel, from a small copy of the image to the full one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..blur import kernels
from ..blur.convolution import Canvas
from ..images import statistics
from ..images.planes import Shape, best_tiles
from ..judge.pyramid import _PIXELS, _PIXELS_AN_ENTRY, WRONG_WAY, ZOOM, Pyramid
from ..latent.runner import Runner
from .rounds import Rounds

_SMALLEST = 5.5  # The kernel's length at the coarsest level is at most this.
_START = 0.86  # The width of the first kernel, a Gaussian.
# After this many levels the window is some 20 pixels long, and its kernel can be judged.
_YOUTH = 4
_MARGIN = 0.15  # The room that a grown kernel keeps on each side, as a share of its length.


class Start(NamedTuple):
    """How a search begins: from a uniform kernel or a dot. `ink` and `wide` are for `Rounds`."""

    uniform: bool = False
    ink: bool = False
    wide: bool = False


class Search:
    """One descent of the pyramid, for a blur of about `window` that may grow to `limit`."""

    def __init__(
        self, pyramid: Pyramid, window: Shape, limit: Shape, start: Start, runner: Runner
    ) -> None:
        self.pyramid, self.window, self.limit = pyramid, window, limit
        self.start, self.runner = start, runner
        self.depth = max(1, math.ceil(math.log(max(window) / _SMALLEST, ZOOM)))
        self.grown = max(0, self.depth - _YOUTH)
        self.level = self.depth + 1
        self.kernel = kernels.identity((1, 1))

    def descend(self, level: int) -> "Search":
        """Go on until `kernel` is the one at this level."""
        while self.level > level:
            self.level -= 1
            shape = _scaled(self.window, self.level)
            if self.level == self.depth:
                flat = np.full(shape, 1 / math.prod(shape))
                kernel = flat if self.start.uniform else kernels.gaussian(shape, _START)
            else:
                shape = self._room(self.kernel, ZOOM) if self.level < self.grown else shape
                kernel = kernels.enlarged(self.kernel, shape, ZOOM)
            self._refine(kernel)
        return self

    def polish(self, kernel: np.ndarray) -> "Search":
        """Refine a given kernel at full size only."""
        self.level = 0
        self._refine(kernels.centred(kernel, self._room(kernel, 1.0)))
        return self

    def judge(self) -> float:
        """The evidence for the kernel, which is turned if it speaks for the half turn."""
        amplitude, phase = self.pyramid.weigh(self.kernel, self.level)
        if phase < -WRONG_WAY:
            self.kernel, phase = self.kernel[::-1, ::-1], -phase
        return amplitude + phase

    def _room(self, kernel: np.ndarray, zoom: float) -> Shape:
        """A window that follows the kernel, which keeps it from growing a haze or being cut."""
        extent = (np.ptp(kernels.bounds(kernel, 0.002), axis=1) + 1) * zoom
        wanted = (extent / 2 + _MARGIN * extent.max() + 3).astype(int) * 2 + 1
        return tuple(np.minimum(wanted, _scaled(self.limit, self.level)).tolist())

    def _refine(self, kernel: np.ndarray) -> None:
        pyramid, length = self.pyramid, max(kernel.shape)
        planes, clipped = pyramid.planes(self.level), pyramid.clipped(self.level)
        side = max(128, 6 * length)
        pixels = max(min(_PIXELS, _PIXELS_AN_ENTRY * length**2), 2 * side**2)
        tiles = best_tiles(planes, side, pixels)
        contrast = np.float32(statistics.contrast(pyramid.planes(self.depth), _SMALLEST))
        canvas = Canvas(
            planes[tiles] / contrast,
            np.zeros((), bool) if clipped is None else clipped[tiles],
            kernel.shape,
        )
        rounds = Rounds(
            canvas,
            1 - self.level / self.depth,
            float(pyramid.noise / contrast * ZOOM ** (-2 * self.level)) ** 2,
            statistics.paper(pyramid.sample / contrast) if self.start.ink else None,
            self.start.wide and self.level > 0,
            self.runner,
        )
        # A shallow pyramid makes more rounds at each level.
        self.kernel = rounds.refine(kernel, max(1, 4 / (self.depth + 1)))


def _scaled(window: Shape, level: int) -> Shape:
    """The window at a level, with a pixel to spare."""
    return tuple(int(m * ZOOM**-level) // 2 * 2 + 3 if m > 1 else 1 for m in window)


def race(searches: Sequence[Search], enough: float) -> Search:
    """The best of searches in ever smaller windows, brought to full size.

    Each joins at the level where it can first be judged, and only the better of it and the
    leader goes on. No more join once it has beaten one, and has `enough` evidence.
    """
    leader, *others = searches
    for rival in others:
        lead = leader.descend(rival.grown).judge()
        if lead >= enough and rival is not others[0]:
            break
        if rival.descend(rival.grown).judge() > lead:
            leader = rival
    return leader.descend(0)
