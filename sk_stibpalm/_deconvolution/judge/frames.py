"""The whole frame at every level, and the verdict of its fields on some poses."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime.threads import parallel_map
from ..blur.poses import Poses
from ..images.pyramid import ZOOM
from ..images.shrinking import shrink, shrunk_shape
from .confidence import Judge
from .field import Field, tile_side
from .likelihood import Evidence

# A roll counts if it gains so many nats a frequency, and this share of the evidence.
_MIN_ROLL_GAIN, _MIN_ROLL_SHARE = 0.003, 0.04
# From a typical tile's evidence to a score. Small tiles with scenes of their own show less of it.
_SCORE_PER_EVIDENCE = 2.4
_CHANCE_EVIDENCE = (
    120  # Over the number of pixels, this is the evidence that a path gains by chance.
)


class Frames:
    """The whole frame, within its borders and under one tone curve, as `Field` by level."""

    def __init__(self, scorer: Judge, gamma: float) -> None:
        self.gamma, self.pyramid = gamma, partial(scorer.whole_pyramid, gamma)
        self.shape = tuple(side.stop - side.start for side in scorer.inside)
        self.diagonal = math.hypot(*self.shape)
        self.corner = (np.array(scorer.frame_shape) - 1) / 2  # Its offset from the pivot.
        centre = [(side.start + side.stop - 1) / 2 for side in scorer.inside]
        self._pivot_offset = self.corner - centre
        self._spectra: dict[tuple[int, int], Field] = {}

    def pivot(self, level: int) -> np.ndarray:
        """Return the centre of the frame, borders included, in the pixels of a level."""
        zoom = ZOOM**-level
        return np.subtract(shrunk_shape(self.shape, zoom), 1) / 2 + zoom * self._pivot_offset

    def spectra(self, level: int, length: float) -> Field:
        """Return a level's spectra, on patches that suit a blur of this `length` at full size."""
        side = tile_side(shrunk_shape(self.shape, ZOOM**-level), length / ZOOM**level)
        if (level, side) not in self._spectra:
            # Caching the levels of a whole frame would double its memory.
            planes = shrink(self.pyramid().planes(0), ZOOM**-level)
            self._spectra[level, side] = Field(planes, self.pivot(level), side)
        return self._spectra[level, side]

    def scorer(self, levels: Sequence[int], length: float) -> "Views":
        return Views([(self.spectra(level, length), ZOOM**-level) for level in levels])


class Views(NamedTuple):
    """Some fields, each with its scale. They judge poses of the full size, and take the mean."""

    fields: list[tuple[Field, float]]

    def _mean(self, measure: Callable[[Field, Poses], ArrayLike], poses: Poses) -> np.ndarray:
        values = parallel_map(lambda pair: measure(pair[0], poses.zoomed(pair[1])), self.fields)
        return np.array(values).mean(axis=0)

    def weigh(self, poses: Poses) -> Evidence:
        return Evidence(*self._mean(Field.weigh, poses).tolist())

    def evidence(self, poses: Poses) -> float:
        return self.weigh(poses).total

    def score(self, poses: Poses) -> float:
        """A shake blurs the whole frame, but a wrong one may suit a few tiles well."""

        def earned(field: Field, own: Poses) -> float:
            amplitude, phase = field.weigh(own, typical=True)
            return _SCORE_PER_EVIDENCE * (amplitude - _CHANCE_EVIDENCE / field.pixels) + phase

        return float(self._mean(earned, poses))

    def show_roll(self, poses: Poses) -> bool:
        rolled, still = self._mean(Field.with_and_without_roll, poses)
        return bool(rolled - still > max(_MIN_ROLL_GAIN, _MIN_ROLL_SHARE * rolled))

    def spread(self, poses: Poses) -> float:
        """How far the roll spreads the usual tile's blur, in that tile's pixels."""
        return float(self._mean(lambda field, own: own.roll * field.arm, poses))
