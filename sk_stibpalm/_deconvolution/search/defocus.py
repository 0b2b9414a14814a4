"""A lens out of focus, whose kernel is a disc.

A disc removes nearly all fine detail, which leaves the free search little to hold on to. But it has
one parameter, so every radius can be tried. Each is weighed at the scale where it is a few pixels
wide: there its first ring of zeros lies well above the noise.
"""

import math

import numpy as np
from scipy import optimize

from ..._runtime.threads import parallel_map
from ..blur import kernels
from ..images.planes import Shape
from ..images.pyramid import ZOOM
from ..judge.confidence import SCORE_NOISE, SURE_SCORE, Candidate, Judge

_MIN_DISC_RADIUS = 1.6  # In pixels of a level. A smaller disc has no zeros that the judge sees.
_RADIUS_RATIO = 1.12  # From one radius to the next. The evidence's peak is about twice as wide.
# The best of many radii and scales needs more than a credible score, which a soft background
# behind a sharp subject can give it.
_CONVINCING_DISC = SURE_SCORE / 2
_MIN_ROUNDNESS = 0.9  # The likeness to a disc from which a kernel may be one.


def disc_if_better(best: Candidate, judge: Judge, limit: Shape) -> Candidate:
    """A disc within `limit`, or else `best`, which the free search found."""
    radii = _MIN_DISC_RADIUS * _RADIUS_RATIO ** np.arange(1, 40)
    radii = radii[2 * _RADIUS_RATIO * radii <= min(limit)]
    # The spectrum alone cannot overrule the edges: a periodic scene has rings of zeros too.
    if not len(radii) or (best.is_established and not _is_round(best.kernel)):
        return best
    gamma = best.gamma if best.blurs else judge.likely_gamma
    radius, evidence = _likeliest(judge, gamma, radii)
    # From far enough any blur looks round, so the disc must hold its own at full size too.
    found = judge.best_curve(kernels.disc(radius), free=False)
    if found.score < (best.score if best.blurs and best.credible else 0) - 2 * SCORE_NOISE:
        return best
    found = found._replace(score=max(found.score, evidence))
    return (
        found
        if found.score >= _CONVINCING_DISC and (best.blurs or found.score > best.score)
        else best
    )


def _is_round(kernel: np.ndarray) -> bool:
    if np.count_nonzero(kernel) == 1:
        return False
    return (
        kernels.likeness(kernel, kernels.disc(math.sqrt(2) * kernels.spread(kernel)))
        > _MIN_ROUNDNESS
    )


def _likeliest(judge: Judge, gamma: float, radii: np.ndarray) -> tuple[float, float]:
    """The best radius near one of these, and the mean evidence for it at two scales."""

    def evidence(radius: float, level: int) -> float:
        disc = kernels.disc(radius / ZOOM**level)
        return judge.spectrum(gamma, level).amplitude(disc)

    def at_two_scales(radius: float, level: int) -> float:
        return (evidence(radius, level) + evidence(radius, max(level - 2, 0))) / 2

    levels = [2 * int(math.log2(radius / _MIN_DISC_RADIUS)) for radius in radii]
    judge.pyramid(gamma)
    parallel_map(lambda level: judge.spectrum(gamma, level), sorted(set(levels)))
    scan = parallel_map(lambda pair: at_two_scales(*pair), list(zip(radii, levels, strict=True)))
    radius, level = radii[np.argmax(scan)], levels[np.argmax(scan)]
    peak = optimize.minimize_scalar(
        lambda radius: -at_two_scales(radius, level),
        bounds=(radius / _RADIUS_RATIO, radius * _RADIUS_RATIO),
        options={"xatol": radius / 100},
    )
    return float(peak.x), -float(peak.fun)
