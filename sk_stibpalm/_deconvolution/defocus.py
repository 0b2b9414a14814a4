"""Find the radius of a lens's defocus.

A disc removes nearly all fine detail, so the search for a free kernel has little to work on. But
it has only one parameter, and every radius can be tried.
"""

import math

import numpy as np
from scipy import optimize

from .._runtime.threads import parallel_map
from . import psf
from .evidence import PATCH_SIDE, FrameSpectra
from .image_stats import ZOOM
from .planes import Shape

_MIN_RADIUS = 1.6  # Pixels of a level. A smaller disc has no zeros in the likelihood's band.
_RADIUS_RATIO = 1.12  # From one radius to the next. The evidence's peak is about twice as wide.


def best_disc(frame: FrameSpectra, limit: Shape) -> tuple[np.ndarray, float]:
    """Return the disc within `limit` that has most evidence, and that evidence.

    Each radius is tested at the level where it is a few pixels, so that its first ring of zeros
    lies well above the noise.
    """

    def evidence(radius: float, level: int) -> float:
        return frame.spectra(level, PATCH_SIDE).amplitude(psf.disc(radius / ZOOM**level))

    radii = _MIN_RADIUS * _RADIUS_RATIO ** np.arange(1, 40)
    radii = radii[2 * _RADIUS_RATIO * radii <= min(limit)]
    if not len(radii):
        return psf.identity((1, 1)), 0.0
    levels = [2 * int(math.log2(radius / _MIN_RADIUS)) for radius in radii]
    parallel_map(lambda at: frame.spectra(at, PATCH_SIDE), sorted(set(levels)))  # Cached to share.
    best = np.argmax(parallel_map(lambda i: evidence(radii[i], levels[i]), range(len(radii))))
    both = {levels[best], max(levels[best] - 2, 0)}  # Twice the size shows more of the rings.
    peak = optimize.minimize_scalar(
        lambda radius: -np.mean([evidence(radius, level) for level in both]),
        bounds=(radii[best] / _RADIUS_RATIO, radii[best] * _RADIUS_RATIO),
        options={"xatol": radii[best] / 100},
    )
    return psf.disc(float(peak.x)), -float(peak.fun)
