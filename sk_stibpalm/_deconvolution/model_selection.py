"""Put every explanation of an image on one score: a kernel, a camera's poses, or no blur.

A blur's score is its `evidence`, less a cost for each way in which a wrong blur can gain evidence.
The score of no blur follows from how crisp the edges are. Scores are in nats per frequency, and
give the estimator's `confidence_`.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from sklearn.exceptions import ConvergenceWarning

from .._validation import warn
from . import image_stats, masks, psf
from .colours import CAMERA_GAMMA, TOE, signed_power
from .evidence import FrameSpectra
from .image_stats import Pyramid
from .operators import CameraPoses, PaddedImage, fourier_filter, laplacian, transfer
from .planes import ValueRange, best_tiles, grey, halve

CREDIBLE_SCORE = 0.05  # Wrong kernels seldom reach this score. The confidence is 1/2 there.
HINT_SCORE = 0.03  # Blurs that are found in sharp pictures score less.
SURE_SCORE = 0.16  # From this score on, a search may end.
SCORE_NOISE = 0.008  # Scores, or phase terms, that are closer than this differ by chance.

# The `image_stats.sharpness` from which no blur is credible, and that from which it is sure.
_CRISP_EDGES = (0.39, 0.5)
# The `psf.noise_level` of a clean streak, and the overshoot of restored text. These cost nothing.
_FREE_KERNEL_NOISE, _FREE_OVERSHOOT = 0.26, 0.4
_EXCESS_COST = 0.3  # The score that is lost for each unit of either beyond that.
_WIENER_WEIGHT = np.float32(0.01)  # Of the squared gradients, in the restoration that overshoots.
_PIXELS_PER_FREQUENCY = 10  # About so many pixels give one independent term of the evidence.
_SAMPLE_SIDE = 1100  # Pixels. A large image is represented by three squares of this side.


class BlurCandidate(NamedTuple):
    """One explanation of an image. A `kernel` with a single entry stands for no blur."""

    kernel: np.ndarray
    gamma: float
    score: float
    poses: CameraPoses | None = None  # If the blur varies. `kernel` is then that at the centre.

    @property
    def confidence(self) -> float:
        """The score on a scale from 0 to 1, which is 1/2 at `CREDIBLE_SCORE`."""
        return 1 - 0.5 ** (max(self.score, 0) / CREDIBLE_SCORE)

    @property
    def is_blur(self) -> bool:
        return bool(np.count_nonzero(self.kernel) > 1) or self.poses is not None

    @property
    def is_credible(self) -> bool:
        return self.score >= CREDIBLE_SCORE

    @property
    def is_credible_blur(self) -> bool:
        return self.is_blur and self.is_credible

    def warn_if_doubtful(self) -> None:
        """Tell the user what to try, unless the score is credible."""
        if self.is_credible:
            return
        outcome = (
            "The kernel that was found is probably wrong, and may leave echoes"
            if self.is_blur
            else "No kernel was found that explains the image, so images will be returned unchanged"
        )
        warn(
            f"{outcome} (confidence {self.confidence:.2f}). Try a kernel_size a third above the "
            "blur's length, a crop with clear edges and one blur throughout, or a known kernel as "
            "init with update_kernel=False.",
            ConvergenceWarning,
        )


def first_of_best(
    candidates: Sequence[BlurCandidate], margin: float = SCORE_NOISE
) -> BlurCandidate:
    """Return the first candidate whose score is within `margin` of the best."""
    best = max(c.score for c in candidates)
    return next(c for c in candidates if c.score >= best - margin)


def speckle_cost(kernel: np.ndarray) -> float:
    """Charge for scattered entries, which can fit the scene's own spectrum."""
    return _EXCESS_COST * max(psf.noise_level(kernel) - _FREE_KERNEL_NOISE, 0)


class BlurScorer:
    """Scores explanations of a stack, and holds the pyramids on which the search runs.

    It leaves out borders and any `overlays`, and samples a large image. ``pyramid(gamma)`` is that
    sample in light, and ``frames[gamma]`` the spectra of the whole frame. `gamma` is None if it is
    unknown, and `gammas` then has the tone curves to choose from, the likelier one first.
    """

    def __init__(self, stack: np.ndarray, gamma: float | None, overlays: bool = True) -> None:
        rows, columns = masks.inside_borders(stack)
        inside = stack[..., rows, columns]
        sample = _sample_regions(inside)
        self.stack = _without_overlays(sample) if overlays else sample
        values = ValueRange.of(self.stack)
        self.planes = grey(self.stack, values.to_unit)
        self.clipped = image_stats.clipped_mask(self.stack)
        self.pyramid = cache(partial(_pyramid, self.stack, self.clipped, self.planes))
        self.frame_shape = stack.shape[2:]
        self._text_pyramids: dict[float, Pyramid] = {}
        self.is_jpeg, self.is_signal = image_stats.is_jpeg(self.planes), min(self.frame_shape) == 1
        self.gammas: tuple[float, ...] = (gamma or 1.0,)
        if gamma is None and self._may_be_a_photograph(values):
            self.gammas = (CAMERA_GAMMA, 1.0) if self.is_jpeg else (1.0, CAMERA_GAMMA)
        is_whole = self.stack.shape[2:] == inside.shape[2:]
        whole = self.stack if is_whole else inside[: len(self.stack)]
        self.frames = {
            gamma: FrameSpectra(
                partial(_grey_light, whole, gamma), (rows, columns), stack.shape[2:]
            )
            for gamma in self.gammas
        }

    def _may_be_a_photograph(self, values: ValueRange) -> bool:
        """False for measurements, whose flux a tone curve would change even if it scored well."""
        if self.is_signal or values.low < -TOE * values.high:  # No camera goes far below black.
            return False
        if self.stack.shape[1] == 3 and values.high <= 255:
            return True
        is_dark = image_stats.dark_background(self.planes) is not None
        return not is_dark and (self.is_jpeg or not image_stats.looks_like_counts(self.planes))

    def verdict(self, found: BlurCandidate) -> BlurCandidate:
        """Return a blind fit's result with the score that it deserves, and warn if that is low."""
        if not self.is_signal:
            found.warn_if_doubtful()
            return found
        warn(
            "The blur of a signal cannot be told from the shape of its own peaks, so the result is "
            "often worse than the input. Pass a known kernel as init with update_kernel=False.",
            ConvergenceWarning,
        )
        return found._replace(score=min(found.score, HINT_SCORE))

    def text_pyramid(self, gamma: float) -> Pyramid:
        """Return the pyramid of the image as a page of text, with uneven lighting removed."""
        if gamma not in self._text_pyramids:
            _, sign = image_stats.paper_level(self.pyramid(gamma).sample)
            planes = image_stats.flatten_lighting(self.pyramid(gamma).planes(0), sign)
            self._text_pyramids[gamma] = Pyramid(planes, self.clipped.view)
        return self._text_pyramids[gamma]

    def no_blur(self) -> BlurCandidate:
        """Score the hypothesis that the image is sharp, by the softest of three views of it."""
        tiles = best_tiles(self.planes, 320, 2 * 320**2)
        planes = self.planes[tiles]
        # Clipping makes any edge crisp.
        glare = ndimage.maximum_filter(np.max(self.clipped, axis=1)[tiles], (1, 9, 9))
        # So does grain that is strongest where the picture is bright, but not at half the size.
        views = (planes, np.where(glare, np.nan, planes), halve(planes))
        sharpness = min(map(image_stats.sharpness, views))
        scores = (CREDIBLE_SCORE, SURE_SCORE)
        score = float(np.interp(sharpness, _CRISP_EDGES, scores, left=HINT_SCORE))
        return BlurCandidate(psf.identity((1, 1)), min(self.gammas), score)

    def score(self, blur: np.ndarray | CameraPoses, gamma: float) -> BlurCandidate:
        """Score a kernel or poses under a tone curve."""
        kernel, poses = (blur, None) if isinstance(blur, np.ndarray) else (blur.centre_kernel, blur)
        if poses is None and np.count_nonzero(kernel) <= 1:
            return BlurCandidate(kernel, gamma, 0.0)
        cost = self.overfitting_cost(kernel) + self.overshoot_cost(kernel, gamma)
        cost += speckle_cost(kernel) if poses is None else 0
        return BlurCandidate(
            kernel, gamma, self.frames[gamma].evidence_for(blur).total - cost, poses
        )

    def score_best_gamma(self, blur: np.ndarray | CameraPoses) -> BlurCandidate:
        """Score a blur under the tone curve that suits it. The less likely must win by a margin."""
        return first_of_best([self.score(blur, gamma) for gamma in self.gammas], 2 * SCORE_NOISE)

    def score_known(self, kernel: np.ndarray) -> BlurCandidate:
        """Score a kernel that the user gave. It is credible, unless its half turn fits better."""
        found = self.score_best_gamma(kernel)
        # The phase presumes sharp steps. Signals have peaks, which may be lopsided themselves.
        phase = self.frames[found.gamma].evidence_for(kernel).phase
        if not self.is_signal and phase < -3 * SCORE_NOISE:
            warn(
                "The image fits the kernel better after a half turn. If it was made for "
                "correlation rather than convolution, pass init=kernel[::-1, ::-1]."
            )
            return found._replace(score=0.0)
        return found._replace(score=CREDIBLE_SCORE + max(found.score, 0))

    def overshoot_cost(self, kernel: np.ndarray, gamma: float) -> float:
        """Charge for how far a Wiener filter drives the image out of its range of values.

        A regular pattern can pass for a blur, but undoing that gives values that no camera saw.
        """
        pyramid = self.pyramid(gamma)
        domain = PaddedImage(pyramid.sample, np.zeros((), bool), kernel.shape)
        gain = transfer(kernel, domain.shape)
        inverse = gain.conj() / (np.abs(gain) ** 2 + _WIENER_WEIGHT * laplacian(domain.shape))
        sharp = fourier_filter(domain.guess, inverse)[domain.interior]
        values = ValueRange.of(pyramid.planes(0))
        excess = np.abs(sharp - sharp.clip(values.low, values.high)).mean()
        overshoot = float(excess / (np.nanstd(pyramid.sample) + 1e-9))
        return _EXCESS_COST * max(overshoot - _FREE_OVERSHOOT, 0)

    def overfitting_cost(self, kernel: np.ndarray) -> float:
        """Return the evidence that the kernel's free entries gain by chance, after Akaike."""
        return _PIXELS_PER_FREQUENCY * psf.effective_entries(kernel) / self.planes.size


def _pyramid(stack: np.ndarray, clipped: np.ndarray, planes: np.ndarray, gamma: float) -> Pyramid:
    return Pyramid(planes if gamma == 1 else _grey_light(stack, gamma), clipped.view)


def _sample_regions(stack: np.ndarray) -> np.ndarray:
    """Cut a stack down to the squares that are richest in edges, if it is large."""
    planes = grey(stack, ValueRange.of(stack).to_unit)
    tiles = np.broadcast_arrays(*best_tiles(planes, _SAMPLE_SIDE, 3 * _SAMPLE_SIDE**2))
    corners = zip(*(index[:, 0, 0] for index in tiles), strict=True)
    _, height, width = tiles[0].shape
    return np.stack([stack[n, :, i : i + height, j : j + width] for n, i, j in corners])


def _without_overlays(stack: np.ndarray) -> np.ndarray:
    """Return the stack with NaN under its overlays."""
    hidden = np.array([masks.overlay_mask(image) for image in stack])
    return np.where(hidden[:, None], np.float32(np.nan), stack) if hidden.any() else stack


def _grey_light(stack: np.ndarray, gamma: float) -> np.ndarray:
    """Return the grey planes of a stack's light, in 0..1. Bytes go through a lookup table."""
    ends = np.array(ValueRange.of(stack))
    peak = np.abs(ends).max() or 1.0
    values = ValueRange(*signed_power(ends / peak, gamma))

    def to_unit(array: np.ndarray) -> np.ndarray:
        return values.to_unit(signed_power(np.divide(array, peak, dtype=np.float64), gamma))

    return grey(stack, to_unit(np.arange(256)).take if stack.dtype == np.uint8 else to_unit)
