"""What the restoration measures of an image: its units, its model and the weight of its prior.

The constants serve one principle: the prior is as strong as the data are wrong. Noise, JPEG's
blocks and the kernel's own error add up to one level, in units of the contrast, which it follows.
"""

import copy
import math

import numpy as np
from scipy import fft, signal

from ..blur import kernels
from ..blur.convolution import Canvas, laplacian, transfer
from ..blur.models import Blur
from ..images import statistics
from ..images.planes import Range, Region, filled, grey
from ..images.sampling import best_tiles, middles
from ..images.tone import TOE, Curve
from ..latent.priors import Patches
from ..latent.problem import ImageProblem
from ..latent.request import DeblurConfig
from .sky import SkyProblem
from .tone_curve import ToneProblem

_SAMPLE_SIDE, _SAMPLE_PIXELS, _VARYING_SAMPLE_TILES = (
    256,
    420_000,
    16,
)  # The tiles that are measured: side, pixels, number.
# No kernel is exact, and its error acts like this much noise, relative to the contrast.
_MODEL_ERROR = 0.003
# The prior that suits noise of 1% of the contrast.
_ALPHA, _SIGMA = 7e-6, 1.5e3
# It holds back the noise that the kernel lets into the finest detail. A kernel under this
# `kernels.thinness`, as a disc is and few shakes are, lets in little: the prior falls to as little
# as this share. It then shapes the edges alone, and so must not favour the axes.
_THIN_KERNEL, _MIN_PRIOR_SHARE = 0.35, 0.25
_CONFIDENCE_RANGE, _STRUCTURED_ERROR_WEIGHTS = (0.5, 0.8), (2.0, 1.0)
_JPEG_ERROR_WEIGHT = (
    1.5  # The error of JPEG lies where the picture does, so it does more harm than noise.
)
# Least squares has to be held back from all but the wildest errors. The robust misfit under a tone
# curve deals with outliers itself.
_OUTLIER_CAP, _ROBUST_OUTLIER_CAP = 100, 10


class Calibration:
    """The model of one image, (channels, height, width). In its `units` it has unit contrast."""

    def __init__(self, image: np.ndarray, blur: Blur, config: DeblurConfig) -> None:
        values, self.blur = Range.of(image), blur
        planes = grey(image[None], values.to_unit)
        self.units = Range(values.low, values.low + statistics.contrast(planes) * values.span)
        tiles = best_tiles(planes, _SAMPLE_SIDE, _SAMPLE_PIXELS)
        sample = np.concatenate(self._read(image, tiles))
        self.curve = _curve(config.gamma, values, self.units)
        sky = statistics.sky(image) if self.curve is None and self.blur.size != (1, 1) else None
        self.sky = None if sky is None else self.units.to_unit(sky)
        # What is left unexplained on a sky is the photon noise of a few bright stars.
        error = self._model_error(image, planes, sample) if sky is None else 0.0
        error = max(error, _JPEG_ERROR_WEIGHT * statistics.blockiness(sample))
        thinness = kernels.thinness(self.blur.at(np.array(image.shape[1:]) / 2))
        self.prior = _prior(config, statistics.noise(sample), error, thinness)

    def problem(
        self, region: Region, planes: np.ndarray, clipped: np.ndarray, steps: int | None = None
    ) -> ImageProblem:
        """That of restoring a region, with planes in `units`. Only a curve has fixed `steps`."""
        canvas = Canvas(planes, clipped, self.blur.size)
        corner = [own.start - w.start for own, w in zip(region, canvas.window[1:], strict=True)]
        blur = self.blur.seen_from(corner)
        if self.curve is not None:
            return ToneProblem(canvas, blur, self.prior, self.curve, steps)
        if self.sky is not None:
            return SkyProblem(canvas, blur, self.prior, self.sky)
        return ImageProblem(canvas, blur.on(canvas.shape), [self.prior])

    def halved(self) -> "Calibration":
        """The model of the image at half its size, where the noise is halved too."""
        model = copy.copy(self)
        model.blur = self.blur.halved()
        model.prior = self.prior._replace(alpha=self.prior.alpha / 2)
        return model

    def _read(self, image: np.ndarray, tiles: tuple[np.ndarray, ...]) -> np.ndarray:
        """As (channels, tiles, height, width)."""
        return self.units.to_unit(image[:, tiles[1], tiles[2]])

    def _model_error(self, image: np.ndarray, planes: np.ndarray, sample: np.ndarray) -> float:
        """A blur that varies is judged tile by tile."""
        if self.blur.side >= max(image.shape[1:]):
            return self._error(sample, self.blur.at(np.array(image.shape[1:]) / 2))
        side = int(np.clip(2 * self.blur.side, _SAMPLE_SIDE / 4, _SAMPLE_SIDE))
        tiles = best_tiles(planes, side, _VARYING_SAMPLE_TILES * side**2, overlap=0.1)
        parts = self._read(image, tiles).swapaxes(0, 1)
        return float(np.median(list(map(self._error, parts, self.blur.at(middles(tiles))))))

    def _error(self, sample: np.ndarray, kernel: np.ndarray) -> float:
        """It is in light that the kernel removes frequencies, so that is where to look."""
        if self.curve is None:
            return _unexplained(sample, kernel, _OUTLIER_CAP)
        light, slope = self.curve.light(filled(sample))
        error = _unexplained(light, kernel, _ROBUST_OUTLIER_CAP)
        return float(error / np.sqrt(np.square(slope).mean()))


def _curve(gamma: float, values: Range, units: Range) -> Curve | None:
    """None if it is straight, as any curve is over a narrow range far from black."""
    if gamma == 1 or values.high <= 0 or values.low > 100 * values.span:
        return None
    return Curve(gamma, -units.low / units.span, TOE * values.high / units.span)


def _prior(config: DeblurConfig, noise: float, error: float, thinness: float) -> Patches:
    """The prior for an image of unit contrast, with each "auto" following the noise.

    `error` is all that the kernel leaves unexplained. What exceeds the white `noise` has
    structure, and so counts more. Under a kernel that earned confidence, it is mostly a trace
    of the picture itself.
    """
    structured = math.sqrt(max(error**2 - noise**2, 0))
    weight = float(np.interp(config.confidence, _CONFIDENCE_RANGE, _STRUCTURED_ERROR_WEIGHTS))
    level = math.hypot(noise, weight * structured, _MODEL_ERROR) / 0.01
    reach = float(np.clip((thinness / _THIN_KERNEL) ** 2, _MIN_PRIOR_SHARE, 1))
    return Patches(
        _ALPHA * reach * level**1.5 if config.alpha == "auto" else float(config.alpha),
        _SIGMA / level**0.4 if config.sigma == "auto" else float(config.sigma),
        isotropic=reach < 1,
    )


def _unexplained(planes: np.ndarray, kernel: np.ndarray, outlying: float) -> float:
    """The amplitude of the planes at frequencies that the kernel removes.

    This is noise, but also JPEG artefacts and the kernel's own error, which the finest detail
    does not show. Each octave counts alike, and no frequency as more than `outlying` times the
    upper quartile.
    """
    shape = planes.shape[1:]
    slope = laplacian(shape)
    removed = np.abs(transfer(kernel, shape)) ** 2 < 0.003 * slope
    if np.count_nonzero(removed) < 16:
        return 0.0
    planes = filled(planes)
    # The ends of a window are zero, so they are left off.
    window = np.outer(*(signal.windows.tukey(n + 2, 0.3)[1:-1] for n in shape)).astype(np.float32)
    spectra = fft.rfft2((planes - planes.mean(axis=(1, 2), keepdims=True)) * window)
    power = (np.abs(spectra[:, removed]) ** 2).mean(axis=0) / np.square(window).sum()
    # Where the kernel is wrong about a zero, a single low frequency could outweigh all the others.
    weights, order = 1 / slope[removed], np.argsort(power)
    usual = power[order[np.searchsorted(weights[order].cumsum(), 0.75 * weights.sum())]]
    return float(np.sqrt(np.average(np.minimum(power, outlying * usual), weights=weights)))
