"""Grey planes at every scale."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from .sampling import best_tiles
from .shrinking import shrink

ZOOM = math.sqrt(2)  # From one level of a pyramid to the next.
SAMPLE = 260_000  # So many pixels, in the best tiles, represent a level.


class Pyramid:
    """Planes in 0..1, and where they are clipped, at every level. Level 0 is the full size."""

    def __init__(self, planes: np.ndarray, clipped: Callable[[], np.ndarray]) -> None:
        """`clipped` gives a mask with an axis of colours, if it is ever needed."""
        self.planes = cache(lambda level: shrink(planes, ZOOM**-level))
        self.clipped = cache(lambda level: _shrink_mask(clipped(), ZOOM**-level))
        self.sample = planes[best_tiles(planes, 256, SAMPLE)]


def _shrink_mask(by_colour: np.ndarray, scale: float) -> np.ndarray | None:
    # While one colour is not clipped, the others still help more than they mislead.
    mask = np.min(by_colour, axis=1)
    return shrink(mask, scale) > 0.2 if mask.any() else None
