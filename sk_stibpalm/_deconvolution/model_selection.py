"""One score for every explanation of an image: a kernel under a tone curve, or no blur.

A kernel's score is the evidence for it, less what it could have gained by fitting the scene. That
of no blur is how crisp the edges are. All are in nats a frequency, and give the confidence.
Each charge below stands for one way in which a wrong kernel gains evidence.
"""

import warnings
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from sklearn.exceptions import ConvergenceWarning

from .._runtime.threads import parallel_map
from . import image_stats as statistics
from . import masks as borders
from . import masks as overlays
from . import psf as kernels
from .colours import CAMERA_GAMMA, TOE, power
from .image_stats import Pyramid
from .likelihood import Evidence, Spectrum
from .operators import Canvas, Poses, laplacian, times, to_pixels, transfer
from .planes import Range, best_tiles, grey, halved

# Wrong kernels seldom reach the first score, where the confidence is one half. At the second a
# search may end. Scores, or phases, closer than the third differ by chance.
CREDIBLE_SCORE, SURE_SCORE, SCORE_NOISE = 0.08, 0.22, 0.01
# The score of no blur at some values of `statistics.sharpness`. Blurred pictures lie under 0.39.
_SHARPNESS_LEVELS, _NO_BLUR_SCORES = (
    (0.36, 0.39, 0.5),
    (CREDIBLE_SCORE / 2, CREDIBLE_SCORE, SURE_SCORE),
)
# `kernels.haze` of a clean trail, and the score that is lost for each unit above it.
_FREE_KERNEL_NOISE, _KERNEL_NOISE_COST = 0.26, 0.4
# The same for `_overshoot`. Restored print comes close to the first.
_FREE_OVERSHOOT, _OVERSHOOT_COST = 0.4, 0.3
_WIENER_WEIGHT = np.float32(0.01)  # The weight of squared gradients in a quick restoration.
_PIXELS_PER_FREQUENCY = 10  # About so many pixels give one independent term of the evidence.
_LINEAR_JPEG_COST = 0.03  # Nearly every JPEG has a tone curve.
_SAMPLE_SIDE = 1100  # A large image is represented by three squares of this side.


class Candidate(NamedTuple):
    kernel: np.ndarray
    gamma: float
    score: float
    poses: Poses | None = None  # Those of a blur that varies. `kernel` is then that of the middle.

    @property
    def confidence(self) -> float:
        return 1 - 0.5 ** (max(self.score, 0) / CREDIBLE_SCORE)

    @property
    def blurs(self) -> bool:
        return bool(np.count_nonzero(self.kernel) > 1)

    @property
    def credible(self) -> bool:
        return self.score >= CREDIBLE_SCORE

    @property
    def is_credible_blur(self) -> bool:
        return self.blurs and self.credible

    @property
    def is_established(self) -> bool:
        """True for a credible kernel, or for no blur if the image is surely sharp."""
        return self.credible if self.blurs else self.score >= SURE_SCORE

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


def first_of_equals(candidates: Sequence[Candidate], margin: float = SCORE_NOISE) -> Candidate:
    """The first, unless a later one is better by more than the margin."""
    best = max(c.score for c in candidates)
    return next(c for c in candidates if c.score >= best - margin)


class Judge:
    """Scores explanations of the images of a stack. `gamma` is None if it is unknown."""

    def __init__(self, stack: np.ndarray, gamma: float | None) -> None:
        rows, columns = borders.inside(stack)
        inside = stack[..., rows, columns]
        self.stack = _without_overlays(_sample(inside))
        values = Range.of(self.stack)
        self.planes = grey(self.stack, values.to_unit)
        self.clipped = statistics.clipped(self.stack)
        self.pyramid = cache(partial(_pyramid, self.stack, self.clipped, self.planes))
        self.frame_shape, self.inside = stack.shape[2:], (rows, columns)
        self.whole_pyramid = self.pyramid
        if self.stack.shape[2:] != inside.shape[2:]:  # That holds only parts of a large picture.
            self.whole_pyramid = cache(partial(_whole_pyramid, inside[: len(self.stack)]))
        self._pages: dict[float, Pyramid] = {}
        self._spectra: dict[tuple[float, int], Spectrum] = {}
        self.gammas: tuple[float, ...] = (gamma or 1.0,)
        if gamma is None and values.low >= -TOE * values.high:  # No camera goes far below black.
            self.gammas += (CAMERA_GAMMA,)
        self.is_jpeg = statistics.is_jpeg(self.planes)
        self.likely_gamma = self.gammas[-1 if self.is_jpeg else 0]

    def page(self, gamma: float) -> Pyramid:
        """The same for marks on a ground, whose uneven lighting is taken out."""
        if gamma not in self._pages:
            pyramid = self.pyramid(gamma)
            planes = statistics.evenly_lit(pyramid.planes(0), statistics.ground(pyramid.sample)[1])
            self._pages[gamma] = Pyramid(planes, self.clipped.view)
        return self._pages[gamma]

    def spectrum(self, gamma: float, level: int = 0) -> Spectrum:
        if (gamma, level) not in self._spectra:
            self._spectra[gamma, level] = Spectrum(self.pyramid(gamma).planes(level))
        return self._spectra[gamma, level]

    def weigh(self, kernel: np.ndarray, gamma: float, level: int = 0) -> Evidence:
        """The mean evidence at a level and at half its size, where a long blur shows best."""
        self.pyramid(gamma)  # Made here, for the two tasks to share.
        tasks = [(level, kernel), (level + 2, kernels.shrunk(kernel, 0.5))]
        fine, coarse = parallel_map(
            lambda task: self.spectrum(gamma, task[0]).weigh(task[1]), tasks
        )
        return Evidence(*(np.add(fine, coarse) / 2).tolist())

    def no_blur(self) -> Candidate:
        tiles = best_tiles(self.planes, 320, 2 * 320**2)
        planes = self.planes[tiles]
        # Clipping makes any edge crisp.
        glare = ndimage.maximum_filter(np.max(self.clipped, axis=1)[tiles], (1, 9, 9))
        # So does grain that is strongest where the picture is bright, but not at half the size.
        views = (planes, np.where(glare, np.nan, planes), halved(planes))
        sharpness = min(map(statistics.sharpness, views))
        score = float(np.interp(sharpness, _SHARPNESS_LEVELS, _NO_BLUR_SCORES))
        return Candidate(kernels.identity((1, 1)), self.gammas[0], score)

    def rate(self, kernel: np.ndarray, gamma: float, free: bool = True) -> Candidate:
        """`free` says that each of the kernel's entries was fitted."""
        if np.count_nonzero(kernel) <= 1:
            return Candidate(kernel, gamma, 0.0)
        # Many entries, and a haze above all, can take on the scene's own spectrum.
        cost = self.optimism(kernel) + haze_cost(kernel) if free else 0.0
        cost += self.overshoot_cost(kernel, gamma)
        cost += _LINEAR_JPEG_COST * (self.is_jpeg and gamma != self.gammas[-1])
        return Candidate(kernel, gamma, self.weigh(kernel, gamma).total - cost)

    def best_curve(self, kernel: np.ndarray, free: bool = True) -> Candidate:
        """The kernel with the tone curve that suits it.

        A curve dims the shadows and their noise, which gains a little under any kernel.
        """
        rated = [self.rate(kernel, gamma, free) for gamma in self.gammas]
        return first_of_equals(rated, SCORE_NOISE if self.is_jpeg else 2 * SCORE_NOISE)

    def given(self, kernel: np.ndarray) -> Candidate:
        """The same for a kernel that the user vouches for, which makes it credible."""
        found = self.best_curve(kernel)
        if self.weigh(kernel, found.gamma).phase < -3 * SCORE_NOISE:
            warnings.warn(
                "The image fits the kernel better after a half turn. If it was made for "
                "correlation rather than convolution, pass init=kernel[::-1, ::-1].",
                stacklevel=2,
            )
            return found._replace(score=0.0)
        return found._replace(score=CREDIBLE_SCORE + max(found.score, 0))

    def overshoot_cost(self, kernel: np.ndarray, gamma: float) -> float:
        """A regular pattern can pass for a blur, but undoing that gives what no camera saw."""
        return _OVERSHOOT_COST * max(_overshoot(self.pyramid(gamma), kernel) - _FREE_OVERSHOOT, 0)

    def optimism(self, kernel: np.ndarray) -> float:
        """The evidence that so many free entries would gain by chance, after Akaike."""
        return _PIXELS_PER_FREQUENCY * kernels.entries(kernel) / self.planes.size


def _pyramid(stack: np.ndarray, clipped: np.ndarray, planes: np.ndarray, gamma: float) -> Pyramid:
    return Pyramid(planes if gamma == 1 else _light(stack, gamma), clipped.view)


def _whole_pyramid(stack: np.ndarray, gamma: float) -> Pyramid:
    return Pyramid(_light(stack, gamma), partial(statistics.clipped, stack))


def _sample(stack: np.ndarray) -> np.ndarray:
    """The regions of a stack that are richest in edges."""
    planes = grey(stack, Range.of(stack).to_unit)
    tiles = np.broadcast_arrays(*best_tiles(planes, _SAMPLE_SIDE, 3 * _SAMPLE_SIDE**2))
    corners = zip(*(index[:, 0, 0] for index in tiles), strict=True)
    _, height, width = tiles[0].shape
    return np.stack([stack[n, :, i : i + height, j : j + width] for n, i, j in corners])


def _without_overlays(stack: np.ndarray) -> np.ndarray:
    masks = np.array([overlays.mask(image) for image in stack])
    return np.where(masks[:, None], np.float32(np.nan), stack) if masks.any() else stack


def _light(stack: np.ndarray, gamma: float) -> np.ndarray:
    """The grey planes of a stack's light, in 0..1."""
    ends = np.array(Range.of(stack))
    peak = np.abs(ends).max() or 1.0
    values = Range(*power(ends / peak, gamma))

    def to_unit(array: np.ndarray) -> np.ndarray:
        return values.to_unit(power(np.divide(array, peak, dtype=np.float64), gamma))

    return grey(stack, to_unit(np.arange(256)).take if stack.dtype == np.uint8 else to_unit)


def haze_cost(kernel: np.ndarray) -> float:
    return _KERNEL_NOISE_COST * max(kernels.haze(kernel) - _FREE_KERNEL_NOISE, 0)


def _overshoot(pyramid: Pyramid, kernel: np.ndarray) -> float:
    """How far Wiener's filter drives the picture out of its range, in standard deviations."""
    canvas = Canvas(pyramid.sample, np.zeros((), bool), kernel.shape)
    gain = transfer(kernel, canvas.shape)
    inverse = gain.conj() / (np.abs(gain) ** 2 + _WIENER_WEIGHT * laplacian(canvas.shape))
    sharp = to_pixels(times(canvas.start, inverse), canvas.shape)[canvas.window]
    excess = np.abs(sharp - sharp.clip(*Range.of(pyramid.planes(0)))).mean()
    return float(excess / (np.nanstd(pyramid.sample) + 1e-9))
