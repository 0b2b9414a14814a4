"""One score for every explanation of an image: a kernel under a tone curve, or no blur.

A kernel's score is the evidence for it, less what it could have gained by fitting the scene. That
of no blur is how crisp the edges are. All are in nats a frequency, and give the confidence.
"""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from sklearn.exceptions import ConvergenceWarning

from ..blur import kernels
from ..images import statistics
from ..images.planes import Range, best_tiles, grey
from ..images.tone import CAMERA_GAMMA, TOE, power
from ..search.finishing import likelier
from .pyramid import WRONG_WAY, Pyramid

# Wrong kernels seldom reach the first score, where the confidence is one half. At the second a
# search may end. Two scores closer than the third differ by chance.
DOUBTFUL, SURE, CHANCE = 0.08, 0.22, 0.01
# The score of no blur at some values of `measure.sharpness`. Blurred pictures lie under 0.39.
_SHARPNESS, _SCORE_IF_SHARP = (0.36, 0.39, 0.5), (DOUBTFUL / 2, DOUBTFUL, SURE)
# `kernels.haze` of a clean trail, and the score that is lost for each unit above it.
_NO_HAZE, _HAZE_COST = 0.26, 0.4
# The same for `Pyramid.overshoot`. Restored print comes close to the first.
_NO_OVERSHOOT, _OVERSHOOT_COST = 0.4, 0.3
_PIXELS_A_FREQUENCY = 10  # About so many pixels give one independent term of the evidence.
_LINEAR_JPEG_COST = 0.03  # Nearly every JPEG has a tone curve.
_PRUNING = (0.12, 0.25)  # Shares of a kernel's peak under which a haze may be cut.
_REGION = 1100  # A large image is represented by three squares of this side.


class Finding(NamedTuple):
    kernel: np.ndarray
    gamma: float
    score: float

    @property
    def confidence(self) -> float:
        return 1 - 0.5 ** (max(self.score, 0) / DOUBTFUL)

    @property
    def blurs(self) -> bool:
        return bool(np.count_nonzero(self.kernel) > 1)

    @property
    def credible(self) -> bool:
        return self.score >= DOUBTFUL

    def warn_if_doubtful(self) -> None:
        if self.credible:
            return
        outcome = (
            "The kernel that was found is probably wrong, and may leave echoes"
            if self.blurs
            else "No kernel was found that explains the image, so images will be returned unchanged"
        )
        warnings.warn(
            f"{outcome} (confidence {self.confidence:.2f}). Try a kernel_size a third above the "
            "blur's length, a crop with clear edges and one blur throughout, or a known kernel as "
            "init with update_kernel=False.",
            ConvergenceWarning,
            stacklevel=2,
        )


def first_of_equals(findings: Sequence[Finding], margin: float = CHANCE) -> Finding:
    """The first, unless a later one is better by more than the margin."""
    best = max(finding.score for finding in findings)
    return next(finding for finding in findings if finding.score >= best - margin)


class Judge:
    """Scores explanations of the images of a stack. `gamma` is None if it is unknown."""

    def __init__(self, stack: np.ndarray, gamma: float | None) -> None:
        values = Range.of(stack)
        planes = grey(stack, values)
        image, rows, columns = best_tiles(planes, _REGION, 3 * _REGION**2)
        self.stack = np.moveaxis(stack[image, :, rows, columns], -1, 1)
        self.planes = planes[image, rows, columns]
        self.clipped = statistics.clipped(self.stack)
        self._pyramids: dict[float, Pyramid] = {}
        self.gammas: tuple[float, ...] = (gamma or 1.0,)
        if gamma is None and values.low >= -TOE * values.high:  # No camera goes far below black.
            self.gammas += (CAMERA_GAMMA,)
        self.is_jpeg = statistics.is_jpeg(self.planes)

    def pyramid(self, gamma: float) -> Pyramid:
        if gamma not in self._pyramids:
            planes = self.planes
            if gamma != 1:
                ends = np.array(Range.of(self.stack))
                peak = np.abs(ends).max() or 1.0
                values = Range(*power(ends / peak, gamma))
                # One colour at a time, since light is in double precision.
                colours = np.moveaxis(self.stack, 1, 0)
                lights = (power(np.divide(c, peak, dtype=np.float64), gamma) for c in colours)
                planes = reduce(np.add, map(values.to_unit, lights)) / len(colours)
            # While one colour is not clipped, the others still help more than they mislead.
            self._pyramids[gamma] = Pyramid(planes, np.min(self.clipped, axis=1))
        return self._pyramids[gamma]

    def no_blur(self) -> Finding:
        tiles = best_tiles(self.planes, 320, 2 * 320**2)
        planes = self.planes[tiles]
        # Clipping makes any edge crisp.
        glare = ndimage.maximum_filter(np.max(self.clipped, axis=1)[tiles], (1, 9, 9))
        sharpness = min(map(statistics.sharpness, (planes, np.where(glare, np.nan, planes))))
        score = float(np.interp(sharpness, _SHARPNESS, _SCORE_IF_SHARP))
        return Finding(kernels.identity((1, 1)), self.gammas[0], score)

    def under(self, gamma: float, kernel: np.ndarray) -> Finding:
        if np.count_nonzero(kernel) <= 1:
            return Finding(kernel, gamma, 0.0)
        pyramid = self.pyramid(gamma)
        # Many entries, and a haze above all, can take on the scene's own spectrum. So can a
        # regular pattern, but undoing such a kernel gives a picture that no camera could have seen.
        cost = self._optimism(kernel) + _HAZE_COST * max(kernels.haze(kernel) - _NO_HAZE, 0)
        cost += _OVERSHOOT_COST * max(pyramid.overshoot(kernel) - _NO_OVERSHOOT, 0)
        cost += _LINEAR_JPEG_COST * (self.is_jpeg and gamma != self.gammas[-1])
        return Finding(kernel, gamma, pyramid.weigh(kernel).total - cost)

    def scored(self, kernel: np.ndarray) -> Finding:
        """The kernel with the tone curve that suits it."""
        return first_of_equals([self.under(gamma, kernel) for gamma in self.gammas])

    def given(self, kernel: np.ndarray) -> Finding:
        """The same for a kernel that the user vouches for, which makes it credible."""
        found = self.scored(kernel)
        if self.pyramid(found.gamma).weigh(kernel).phase < -3 * WRONG_WAY:
            warnings.warn(
                "The image fits the kernel better after a half turn. If it was made for "
                "correlation rather than convolution, pass init=kernel[::-1, ::-1].",
                stacklevel=2,
            )
            return found._replace(score=0.0)
        return found._replace(score=DOUBTFUL + max(found.score, 0))

    def pruned(self, found: Finding) -> Finding:
        """Without as much of its haze as does not pay."""
        for floor in _PRUNING:
            if _HAZE_COST * (kernels.haze(found.kernel) - _NO_HAZE) > CHANCE:
                pruned = self.under(found.gamma, kernels.cleaned(found.kernel, floor))
                found = first_of_equals([found, pruned], 0)
        return found

    def retouched(self, found: Finding) -> Finding:
        """With a likelier kernel but the same score, since climbing a criterion inflates it."""
        pyramid = self.pyramid(found.gamma)
        # The search takes the scene's own softness for blur, which widens the trail.
        pairs = [(pyramid.weigh(k).total, k) for k in (found.kernel, kernels.thinned(found.kernel))]
        evidence, kernel = max(pairs, key=lambda pair: pair[0])
        climbed = likelier(kernel, pyramid.spectrum(0))
        gain = pyramid.weigh(climbed).total - evidence
        pays = gain > CHANCE + 2 * self._optimism(climbed)
        return found._replace(kernel=climbed if pays else kernel)

    def _optimism(self, kernel: np.ndarray) -> float:
        """The evidence that so many free entries would gain by chance, after Akaike."""
        return _PIXELS_A_FREQUENCY * kernels.entries(kernel) / self.planes.size
