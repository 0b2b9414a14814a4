"""Grey planes at every scale."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from . import statistics
from .sampling import best_tiles
from .shrinking import shrink

ZOOM = math.sqrt(2)  # From one level of a pyramid to the next.
SAMPLE_PIXELS = 260_000  # So many pixels, in the best tiles, represent a level.


class Pyramid:
    """Grey planes in 0..1 at every scale, with their statistics. All are computed on demand.

    Level 0 is the full size, and each further level is `ZOOM` times smaller. `clipped` returns
    the mask of saturated values, as (planes, channels, height, width).
    """

    def __init__(self, planes: np.ndarray, clipped: Callable[[], np.ndarray]) -> None:
        self.sample = sample = planes[best_tiles(planes, 256, SAMPLE_PIXELS)]
        self.planes = at_level = cache(lambda level: shrink(planes, ZOOM**-level))
        self.clipped = cache(lambda level: _shrink_mask(clipped(), ZOOM**-level))
        self.noise = cache(lambda: statistics.noise(sample))
        # As a level shows it on which the blur has this length.
        self.contrast = cache(lambda level, length: statistics.contrast(at_level(level), length))
        self.paper = cache(lambda contrast: statistics.ground(sample / contrast))


def _shrink_mask(by_colour: np.ndarray, scale: float) -> np.ndarray | None:
    # While one colour is not clipped, the others still help more than they mislead.
    mask = np.min(by_colour, axis=1)
    return shrink(mask, scale) > 0.2 if mask.any() else None
