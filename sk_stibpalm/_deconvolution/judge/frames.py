"""The whole frame at every level, and the verdict of its fields on some poses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime.threads import parallel_map
from ..blur.poses import Poses
from ..images.planes import Region, Shape
from ..images.pyramid import ZOOM, Pyramid
from ..images.shrinking import shrink, shrunk_shape
from .field import Field, tile_side
from .likelihood import Evidence

# A roll counts if it gains so many nats a frequency, and this share of the evidence.
_GAIN, _SHARE = 0.003, 0.04
# From a typical tile's evidence to a score. Small tiles with scenes of their own show less of it.
_SCORE = 2.4
_OPTIMISM = 120  # Over the number of pixels, this is the evidence that a path gains by chance.


class Frames:
    """The region `inside` the borders of a `frame`, with a `pyramid` for each tone curve."""

    def __init__(self, frame: Shape, inside: Region, pyramid: Callable[[float], Pyramid]) -> None:
        self.shape = tuple(side.stop - side.start for side in inside)
        self.arm = (np.array(frame) - 1) / 2  # From the middle of the frame to its corner.
        self._offset = self.arm - [(side.start + side.stop - 1) / 2 for side in inside]
        self.pyramid, self._fields = pyramid, dict[tuple[float, int, int], Field]()

    def pivot(self, level: int) -> np.ndarray:
        """The middle of the frame, in the planes of a level."""
        zoom = ZOOM**-level
        return np.subtract(shrunk_shape(self.shape, zoom), 1) / 2 + zoom * self._offset

    def field(self, gamma: float, level: int, length: float) -> Field:
        """That for a blur of about this `length` at full size."""
        side = tile_side(shrunk_shape(self.shape, ZOOM**-level), length / ZOOM**level)
        if (gamma, level, side) not in self._fields:
            # The levels of a whole frame are not kept: they would double its memory.
            planes = shrink(self.pyramid(gamma).planes(0), ZOOM**-level)
            self._fields[gamma, level, side] = Field(planes, self.pivot(level), side)
        return self._fields[gamma, level, side]

    def views(self, gamma: float, levels: Sequence[int], length: float) -> "Views":
        return Views([(self.field(gamma, level, length), ZOOM**-level) for level in levels])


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
            return _SCORE * (amplitude - _OPTIMISM / field.pixels) + phase

        return float(self._mean(earned, poses))

    def show_roll(self, poses: Poses) -> bool:
        rolled, still = self._mean(Field.with_and_without_roll, poses)
        return bool(rolled - still > max(_GAIN, _SHARE * rolled))

    def spread(self, poses: Poses) -> float:
        """How far the roll spreads the usual tile's blur, in that tile's pixels."""
        return float(self._mean(lambda field, own: own.roll * field.arm, poses))
