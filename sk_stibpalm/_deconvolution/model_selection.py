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
from . import image_stats, masks, psf
from .colours import CAMERA_GAMMA, TOE, signed_power
from .image_stats import Pyramid
from .likelihood import BlurEvidence, KernelLikelihood
from .operators import CameraPoses, PaddedImage, laplacian, multiply_spectrum, to_pixels, transfer
from .planes import ValueRange, best_tiles, grey, halve

# Wrong kernels seldom reach the first score, where the confidence is one half. At the second a
# search may end. Scores, or phases, closer than the third differ by chance.
CREDIBLE_SCORE, SURE_SCORE, SCORE_NOISE = 0.08, 0.22, 0.01
# The score of no blur at some values of `image_stats.sharpness`. Blurred pictures lie under 0.39.
_SHARPNESS_LEVELS, _NO_BLUR_SCORES = (
    (0.36, 0.39, 0.5),
    (CREDIBLE_SCORE / 2, CREDIBLE_SCORE, SURE_SCORE),
)
# `psf.haze` of a clean trail, and the score that is lost for each unit above it.
_FREE_KERNEL_NOISE, _KERNEL_NOISE_COST = 0.26, 0.4
# The same for `_overshoot`. Restored print comes close to the first.
_FREE_OVERSHOOT, _OVERSHOOT_COST = 0.4, 0.3
_WIENER_WEIGHT = np.float32(0.01)  # The weight of squared gradients in a quick restoration.
_PIXELS_PER_FREQUENCY = 10  # About so many pixels give one independent term of the evidence.
_LINEAR_JPEG_COST = 0.03  # Nearly every JPEG has a tone curve.
_SAMPLE_SIDE = 1100  # A large image is represented by three squares of this side.


class BlurCandidate(NamedTuple):
    kernel: np.ndarray
    gamma: float
    score: float
    poses: CameraPoses | None = (
        None  # Those of a blur that varies. `kernel` is then that of the middle.
    )

    @property
    def confidence(self) -> float:
        return 1 - 0.5 ** (max(self.score, 0) / CREDIBLE_SCORE)

    @property
    def blurs(self) -> bool:
        return bool(np.count_nonzero(self.kernel) > 1)

    @property
    def is_credible(self) -> bool:
        return self.score >= CREDIBLE_SCORE

    @property
    def is_credible_blur(self) -> bool:
        return self.blurs and self.is_credible

    @property
    def is_established(self) -> bool:
        """True for a credible kernel, or for no blur if the image is surely sharp."""
        return self.is_credible if self.blurs else self.score >= SURE_SCORE

    def warn_if_doubtful(self) -> None:
        if self.is_credible:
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


def first_of_best(
    candidates: Sequence[BlurCandidate], margin: float = SCORE_NOISE
) -> BlurCandidate:
    """The first, unless a later one is better by more than the margin."""
    best = max(c.score for c in candidates)
    return next(c for c in candidates if c.score >= best - margin)


class BlurScorer:
    """Scores explanations of the images of a stack. `gamma` is None if it is unknown."""

    def __init__(self, stack: np.ndarray, gamma: float | None) -> None:
        rows, columns = masks.inside_borders(stack)
        inside = stack[..., rows, columns]
        self.stack = _without_overlays(_sample_regions(inside))
        values = ValueRange.of(self.stack)
        self.planes = grey(self.stack, values.to_unit)
        self.clipped = image_stats.clipped_mask(self.stack)
        self.pyramid = cache(partial(_pyramid, self.stack, self.clipped, self.planes))
        self.frame_shape, self.inside = stack.shape[2:], (rows, columns)
        self.whole_pyramid = self.pyramid
        if self.stack.shape[2:] != inside.shape[2:]:  # That holds only parts of a large picture.
            self.whole_pyramid = cache(partial(_whole_pyramid, inside[: len(self.stack)]))
        self._pages: dict[float, Pyramid] = {}
        self._spectra: dict[tuple[float, int], KernelLikelihood] = {}
        self.gammas: tuple[float, ...] = (gamma or 1.0,)
        if gamma is None and values.low >= -TOE * values.high:  # No camera goes far below black.
            self.gammas += (CAMERA_GAMMA,)
        self.is_jpeg = image_stats.is_jpeg(self.planes)
        self.likely_gamma = self.gammas[-1 if self.is_jpeg else 0]

    def text_pyramid(self, gamma: float) -> Pyramid:
        """The same for marks on a ground, whose uneven lighting is taken out."""
        if gamma not in self._pages:
            pyramid = self.pyramid(gamma)
            planes = image_stats.flatten_lighting(
                pyramid.planes(0), image_stats.paper_level(pyramid.sample)[1]
            )
            self._pages[gamma] = Pyramid(planes, self.clipped.view)
        return self._pages[gamma]

    def likelihood(self, gamma: float, level: int = 0) -> KernelLikelihood:
        if (gamma, level) not in self._spectra:
            self._spectra[gamma, level] = KernelLikelihood(self.pyramid(gamma).planes(level))
        return self._spectra[gamma, level]

    def evidence_for(self, kernel: np.ndarray, gamma: float, level: int = 0) -> BlurEvidence:
        """The mean evidence at a level and at half its size, where a long blur shows best."""
        self.pyramid(gamma)  # Made here, for the two tasks to share.
        tasks = [(level, kernel), (level + 2, psf.shrunk(kernel, 0.5))]
        fine, coarse = parallel_map(
            lambda task: self.likelihood(gamma, task[0]).evidence_for(task[1]), tasks
        )
        return BlurEvidence(*(np.add(fine, coarse) / 2).tolist())

    def no_blur(self) -> BlurCandidate:
        tiles = best_tiles(self.planes, 320, 2 * 320**2)
        planes = self.planes[tiles]
        # Clipping makes any edge crisp.
        glare = ndimage.maximum_filter(np.max(self.clipped, axis=1)[tiles], (1, 9, 9))
        # So does grain that is strongest where the picture is bright, but not at half the size.
        views = (planes, np.where(glare, np.nan, planes), halve(planes))
        sharpness = min(map(image_stats.sharpness, views))
        score = float(np.interp(sharpness, _SHARPNESS_LEVELS, _NO_BLUR_SCORES))
        return BlurCandidate(psf.identity((1, 1)), self.gammas[0], score)

    def score_kernel(self, kernel: np.ndarray, gamma: float, free: bool = True) -> BlurCandidate:
        """`free` says that each of the kernel's entries was fitted."""
        if np.count_nonzero(kernel) <= 1:
            return BlurCandidate(kernel, gamma, 0.0)
        # Many entries, and a haze above all, can take on the scene's own spectrum.
        cost = self.overfitting_cost(kernel) + kernel_noise_cost(kernel) if free else 0.0
        cost += self.overshoot_cost(kernel, gamma)
        cost += _LINEAR_JPEG_COST * (self.is_jpeg and gamma != self.gammas[-1])
        return BlurCandidate(kernel, gamma, self.evidence_for(kernel, gamma).total - cost)

    def score_best_gamma(self, kernel: np.ndarray, free: bool = True) -> BlurCandidate:
        """The kernel with the tone curve that suits it.

        A curve dims the shadows and their noise, which gains a little under any kernel.
        """
        rated = [self.score_kernel(kernel, gamma, free) for gamma in self.gammas]
        return first_of_best(rated, SCORE_NOISE if self.is_jpeg else 2 * SCORE_NOISE)

    def score_known(self, kernel: np.ndarray) -> BlurCandidate:
        """The same for a kernel that the user vouches for, which makes it credible."""
        found = self.score_best_gamma(kernel)
        if self.evidence_for(kernel, found.gamma).phase < -3 * SCORE_NOISE:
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

    def overfitting_cost(self, kernel: np.ndarray) -> float:
        """The evidence that so many free entries would gain by chance, after Akaike."""
        return _PIXELS_PER_FREQUENCY * psf.effective_entries(kernel) / self.planes.size


def _pyramid(stack: np.ndarray, clipped: np.ndarray, planes: np.ndarray, gamma: float) -> Pyramid:
    return Pyramid(planes if gamma == 1 else _grey_light(stack, gamma), clipped.view)


def _whole_pyramid(stack: np.ndarray, gamma: float) -> Pyramid:
    return Pyramid(_grey_light(stack, gamma), partial(image_stats.clipped_mask, stack))


def _sample_regions(stack: np.ndarray) -> np.ndarray:
    """The regions of a stack that are richest in edges."""
    planes = grey(stack, ValueRange.of(stack).to_unit)
    tiles = np.broadcast_arrays(*best_tiles(planes, _SAMPLE_SIDE, 3 * _SAMPLE_SIDE**2))
    corners = zip(*(index[:, 0, 0] for index in tiles), strict=True)
    _, height, width = tiles[0].shape
    return np.stack([stack[n, :, i : i + height, j : j + width] for n, i, j in corners])


def _without_overlays(stack: np.ndarray) -> np.ndarray:
    hidden = np.array([masks.overlay_mask(image) for image in stack])
    return np.where(hidden[:, None], np.float32(np.nan), stack) if hidden.any() else stack


def _grey_light(stack: np.ndarray, gamma: float) -> np.ndarray:
    """The grey planes of a stack's light, in 0..1."""
    ends = np.array(ValueRange.of(stack))
    peak = np.abs(ends).max() or 1.0
    values = ValueRange(*signed_power(ends / peak, gamma))

    def to_unit(array: np.ndarray) -> np.ndarray:
        return values.to_unit(signed_power(np.divide(array, peak, dtype=np.float64), gamma))

    return grey(stack, to_unit(np.arange(256)).take if stack.dtype == np.uint8 else to_unit)


def kernel_noise_cost(kernel: np.ndarray) -> float:
    return _KERNEL_NOISE_COST * max(psf.noise_level(kernel) - _FREE_KERNEL_NOISE, 0)


def _overshoot(pyramid: Pyramid, kernel: np.ndarray) -> float:
    """How far Wiener's filter drives the picture out of its range, in standard deviations."""
    domain = PaddedImage(pyramid.sample, np.zeros((), bool), kernel.shape)
    gain = transfer(kernel, domain.shape)
    inverse = gain.conj() / (np.abs(gain) ** 2 + _WIENER_WEIGHT * laplacian(domain.shape))
    sharp = to_pixels(multiply_spectrum(domain.guess_spectrum, inverse), domain.shape)[
        domain.interior
    ]
    excess = np.abs(sharp - sharp.clip(*ValueRange.of(pyramid.planes(0)))).mean()
    return float(excess / (np.nanstd(pyramid.sample) + 1e-9))
