"""What the restoration measures of an image: its units, its model and the weight of its prior.

The constants serve one principle: the prior is as strong as the data are wrong. Noise, JPEG's
blocks and the kernel's own error add up to one level, in units of the contrast, which it follows.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from .._runtime.jit import compiled
from .._runtime.threads import parallel_map
from .._solver import (
    AdaptiveInertia,
    Geometry,
    Inertia,
    InertialWeights,
    Options,
    SolverResult,
    Status,
    plain_geometry,
)
from . import image_stats, masks, psf
from .colours import TOE, ToneCurve, power_law
from .latent import ImageProblem
from .operators import Blur, PaddedImage, fourier_filter, laplacian, transfer
from .params import DeblurConfig
from .planes import (
    Region,
    ValueRange,
    best_tiles,
    fill_missing,
    grey,
    in_planes,
    tile_centres,
    tile_regions,
)
from .priors import PatchPrior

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
# `psf.thinness`, as a disc is and few shakes are, lets in little: the prior falls to as little
# as this share. It then shapes the edges alone, and so must not favour the axes.
_THIN_KERNEL, _MIN_PRIOR_SHARE = 0.35, 0.25
_CONFIDENCE_RANGE, _STRUCTURED_ERROR_WEIGHTS = (0.5, 0.8), (2.0, 1.0)
_JPEG_ERROR_WEIGHT = (
    1.5  # The error of JPEG lies where the picture does, so it does more harm than noise.
)
# Least squares has to be held back from all but the wildest errors. The robust misfit under a tone
# curve deals with outliers itself.
_OUTLIER_CAP, _ROBUST_OUTLIER_CAP = 100, 10


class RestorationModel:
    """The model of one image, (channels, height, width). In its `units` it has unit contrast."""

    def __init__(self, image: np.ndarray, blur: Blur, config: DeblurConfig) -> None:
        values, self.blur = ValueRange.of(image), blur
        planes = grey(image[None], values.to_unit)
        self.units = ValueRange(values.low, values.low + image_stats.contrast(planes) * values.span)
        tiles = best_tiles(planes, _SAMPLE_SIDE, _SAMPLE_PIXELS)
        sample = np.concatenate(self._read(image, tiles))
        self.curve = _tone_curve(config.gamma, values, self.units)
        background = (
            image_stats.dark_background(image)
            if self.curve is None and self.blur.size != (1, 1)
            else None
        )
        self.background = None if background is None else self.units.to_unit(background)
        # What is left unexplained on a sky is the photon noise of a few bright stars.
        error = self._model_error(image, planes, sample) if background is None else 0.0
        error = max(error, _JPEG_ERROR_WEIGHT * image_stats.blockiness(sample))
        thinness = psf.thinness(self.blur.kernels_at(np.array(image.shape[1:]) / 2))
        self.prior = _choose_prior(config, image_stats.noise(sample), error, thinness)

    def problem(
        self, region: Region, planes: np.ndarray, clipped: np.ndarray, steps: int | None = None
    ) -> ImageProblem:
        """That of restoring a region, with planes in `units`. Only a curve has fixed `steps`."""
        domain = PaddedImage(planes, clipped, self.blur.size)
        corner = [own.start - w.start for own, w in zip(region, domain.interior[1:], strict=True)]
        blur = self.blur.with_origin(corner)
        if self.curve is not None:
            return ToneCurveProblem(domain, blur, self.prior, self.curve, steps)
        if self.background is not None:
            return BackgroundProblem(domain, blur, self.prior, self.background)
        return ImageProblem(domain, blur.operator(domain.shape), [self.prior])

    def halved(self) -> "RestorationModel":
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
        if self.blur.block_side >= max(image.shape[1:]):
            return self._error(sample, self.blur.kernels_at(np.array(image.shape[1:]) / 2))
        side = int(np.clip(2 * self.blur.block_side, _SAMPLE_SIDE / 4, _SAMPLE_SIDE))
        tiles = best_tiles(planes, side, _VARYING_SAMPLE_TILES * side**2, overlap=0.1)
        parts = self._read(image, tiles).swapaxes(0, 1)
        return float(
            np.median(list(map(self._error, parts, self.blur.kernels_at(tile_centres(tiles)))))
        )

    def _error(self, sample: np.ndarray, kernel: np.ndarray) -> float:
        """It is in light that the kernel removes frequencies, so that is where to look."""
        if self.curve is None:
            return _stopband_amplitude(sample, kernel, _OUTLIER_CAP)
        light, slope = self.curve.decode(fill_missing(sample))
        error = _stopband_amplitude(light, kernel, _ROBUST_OUTLIER_CAP)
        return float(error / np.sqrt(np.square(slope).mean()))


def _tone_curve(gamma: float, values: ValueRange, units: ValueRange) -> ToneCurve | None:
    """None if it is straight, as any curve is over a narrow range far from black."""
    if gamma == 1 or values.high <= 0 or values.low > 100 * values.span:
        return None
    return ToneCurve(gamma, -units.low / units.span, TOE * values.high / units.span)


def _choose_prior(config: DeblurConfig, noise: float, error: float, thinness: float) -> PatchPrior:
    """The prior for an image of unit contrast, with each "auto" following the noise.

    `error` is all that the kernel leaves unexplained. What exceeds the white `noise` has
    structure, and so counts more. Under a kernel that earned confidence, it is mostly a trace
    of the picture itself.
    """
    structured = math.sqrt(max(error**2 - noise**2, 0))
    weight = float(np.interp(config.confidence, _CONFIDENCE_RANGE, _STRUCTURED_ERROR_WEIGHTS))
    level = math.hypot(noise, weight * structured, _MODEL_ERROR) / 0.01
    reach = float(np.clip((thinness / _THIN_KERNEL) ** 2, _MIN_PRIOR_SHARE, 1))
    return PatchPrior(
        _ALPHA * reach * level**1.5 if config.alpha == "auto" else float(config.alpha),
        _SIGMA / level**0.4 if config.sigma == "auto" else float(config.sigma),
        isotropic=reach < 1,
    )


def _stopband_amplitude(planes: np.ndarray, kernel: np.ndarray, outlying: float) -> float:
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
    planes = fill_missing(planes)
    # The ends of a window are zero, so they are left off.
    window = np.outer(*(signal.windows.tukey(n + 2, 0.3)[1:-1] for n in shape)).astype(np.float32)
    spectra = fft.rfft2((planes - planes.mean(axis=(1, 2), keepdims=True)) * window)
    power = (np.abs(spectra[:, removed]) ** 2).mean(axis=0) / np.square(window).sum()
    # Where the kernel is wrong about a zero, a single low frequency could outweigh all the others.
    weights, order = 1 / slope[removed], np.argsort(power)
    usual = power[order[np.searchsorted(weights[order].cumsum(), 0.75 * weights.sum())]]
    return float(np.sqrt(np.average(np.minimum(power, outlying * usual), weights=weights)))


# The sharp image when light was blurred, and a tone curve was applied afterwards.
#
# The variable, the prior and the misfit all stay in the stored values, where noise is even and
# errors are as large as they look. Only the blur between them acts on light.


# Misfits beyond this, relative to the contrast, pull no harder: lamps leave such outliers.
_HUBER_SCALE = np.float32(0.03)
# Curvature added at all frequencies, since the curve moves power between them.
_DAMPING = np.float32(0.08)
_ONE = np.float32(1)
# A run has this many steps, and one more for so many pixels of the blur's length.
_BASE_STEPS, _PIXELS_PER_STEP = 14, 4


def _ramp(step: int) -> float:
    return min(0.9, (step + 1) / (step + 4))


_NESTEROV = Inertia(alpha1=_ramp, gamma1=_ramp)
# Polyak's heavy ball does not look ahead, and so stays stable under steps of twice the length. It
# gets further in a few steps, but damps the finest detail less in many.
_HEAVY_BALL, _HEAVY_BALL_STEP = Inertia(alpha1=lambda step: _ramp(step + 1)), 2.0


def step_count(blur: Blur) -> int:
    return _BASE_STEPS + max(blur.size) // _PIXELS_PER_STEP


class ToneCurveProblem(ImageProblem):
    """The pseudo-Huber misfit of a blur of light, plus a prior, over pixels that are not negative.

    The variable is the pixels, since the curve would undo a spectrum at once. A number of `steps`
    asks for a run that is shorter than usual.
    """

    steps_factor = 4
    prior: PatchPrior

    def __init__(
        self,
        domain: PaddedImage,
        blur: Blur,
        prior: PatchPrior,
        curve: ToneCurve,
        steps: int | None = None,
    ) -> None:
        super().__init__(domain, blur.operator(domain.shape), [prior], domain.guess)
        self.curve = curve
        # The misfit's curvature in one pixel's light, and what it would be without the curve.
        weights = np.square(1 / curve.decode(domain.guess)[1]) * np.isfinite(domain.low)
        straight = np.square(blur.kernels_at(np.array(domain.shape) / 2)).sum()
        self.pixel_curvature = self.blur.backward(weights, squared=True), np.float32(straight)
        self.pace = (
            (_HEAVY_BALL, steps, _HEAVY_BALL_STEP) if steps else (_NESTEROV, step_count(blur), 1.0)
        )

    def solve(self, config: DeblurConfig) -> SolverResult:
        """A fixed number of steps. The guard costs half as much again, so it only sees reruns."""
        before = self.objective(self.initial, None)
        result = self.run(config, *self.pace)
        if result.objective < before:
            return result._replace(status=Status.CONVERGED)
        return self.run(config, _NESTEROV)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return x

    def blurred(self, x: np.ndarray) -> np.ndarray:
        return self.curve.encode(self.blur.forward(self.curve.decode(x)[0]))

    def data_term(self, x: np.ndarray) -> float:
        squares = np.square(self.residual(x))
        return float((squares / (1 + np.sqrt(1 + squares / _HUBER_SCALE**2))).sum())

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        light, rise = self.curve.decode(x)
        pull = self.blur.forward(light)
        bounds = self.domain.low.ravel(), self.domain.high.ravel()
        knee, exponent = self.curve.encoding
        _to_data_gradient(pull.ravel(), *bounds, np.float32(self.curve.black), knee, exponent)
        rise *= self.blur.backward(self.in_batch(pull, batch))
        return self.prior.gradient(x, rise)

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        if self._geometry is None:
            hessian_bound = self.hessian_bound() + _DAMPING
            if self.bregman == "fourier":
                self._geometry = _DampedFourierGeometry(
                    1 / hessian_bound, self.curve, *self.pixel_curvature
                )
            else:
                largest = float(hessian_bound.max())
                self._geometry = plain_geometry(self.bregman, 0, largest, self.curve.clip_to_black)
        return self._geometry


@compiled
def _to_data_gradient(
    light: np.ndarray, low: np.ndarray, high: np.ndarray, black: float, knee: float, exponent: float
) -> None:
    """Overwrite the blurred light with the misfit's derivative in it."""
    for i in range(len(light)):
        value, slope = power_law(light[i], knee, exponent)
        value += black
        excess = value - min(max(value, low[i]), high[i])
        light[i] = (
            slope
            * excess
            / np.sqrt(_ONE + excess * excess * (_ONE / (_HUBER_SCALE * _HUBER_SCALE)))
        )


class _DampedFourierGeometry(NamedTuple):
    """The Fourier geometry, with shorter steps for pixels far brighter than their surroundings."""

    inverse: np.ndarray
    curve: ToneCurve
    curved: np.ndarray
    straight: np.float32

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        share = self.curve.decode(center)[1]
        _to_step_scale(share.ravel(), self.curved.ravel(), self.straight)
        move = fourier_filter(gradient * share, self.inverse)
        black = np.float32(self.curve.black)
        _to_next_point(move.ravel(), share.ravel(), center.ravel(), np.float32(size), black)
        return move


@compiled
def _to_step_scale(rise: np.ndarray, curved: np.ndarray, straight: float) -> None:
    """Overwrite the curve's slope with the root of the share of a step that each pixel takes."""
    for i in range(len(rise)):
        surplus = rise[i] * rise[i] * curved[i] - straight
        rise[i] = np.sqrt(_DAMPING / max(_DAMPING + surplus, _DAMPING))


@compiled
def _to_next_point(
    move: np.ndarray, share: np.ndarray, center: np.ndarray, size: float, black: float
) -> None:
    """Overwrite the move with where it leads. NaN stays, for the guard to see."""
    for i in range(len(move)):
        value = center[i] - size * share[i] * move[i]
        move[i] = black if value < black else value


# The sharp image of stars, beads or cells on a flat background, than which nothing is darker.
#
# Without that bound a star is explained as a brighter one inside a dark ring.


_BACKGROUND_INERTIA = AdaptiveInertia(
    InertialWeights(1.0, 0.0, 1.0, 0.0), start=0.6, growth=1.05, most=0.95
)
# Pixels at the sky's level move as if they were this far above it, relative to the contrast.
_MIN_HEIGHT = np.float32(0.002)


class BackgroundProblem(ImageProblem):
    """Least squares plus a prior, over pixels that are at least at their plane's `background`."""

    def __init__(
        self, domain: PaddedImage, blur: Blur, prior: PatchPrior, background: np.ndarray
    ) -> None:
        super().__init__(domain, blur.operator(domain.shape), [prior], domain.guess)
        self.background = background[:, None, None]
        self.initial = np.maximum(domain.guess, self.background)
        self.prior_bound = prior.hessian_bound(domain.shape).max()

    def solve(self, config: DeblurConfig) -> SolverResult:
        result = self.run(config, _BACKGROUND_INERTIA)
        # The bound keeps the bright half of the sky's noise. That light is taken back.
        surplus = self.residual(result.x).sum(axis=(1, 2), keepdims=True)
        seen = np.isfinite(self.domain.low).sum(axis=(1, 2), keepdims=True)
        return result._replace(x=result.x - (surplus / np.maximum(seen, 1)).astype(np.float32))

    def bounded(self, x: np.ndarray, length: float) -> np.ndarray:
        return np.maximum(x, self.background, out=x)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return x

    def blurred(self, x: np.ndarray) -> np.ndarray:
        return self.blur.forward(x)

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        residual = self.in_batch(self.residual(x), batch)
        return self.blur.backward(residual) + self.prior.gradient(x)

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        if self.bregman != "fourier":
            largest = self.n_batches + self.prior_bound
            return plain_geometry(self.bregman, 0, largest, self.bounded)
        # The bound on the Hessian behind multiplicative updates: bright pixels take long steps.
        height = x - self.background + _MIN_HEIGHT
        hessian_bound = np.abs(fourier_filter(height, self.blur.power)) / height
        return _PixelwiseGeometry(
            self.n_batches * hessian_bound + self.prior_bound, self.background
        )


class _PixelwiseGeometry(NamedTuple):
    """φ has a curvature of its own at each pixel, under which the bound is a clip."""

    hessian_bound: np.ndarray
    least: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return np.maximum(center - np.float32(size) * gradient / self.hessian_bound, self.least)


# How well a restoration predicts hidden pixels, which needs no sharp reference.


# Scores must not depend on the user's choice of solver.
_SCORE_OPTIONS = Options("stibpalm", *("auto",) * 6, max_iter=200, tol=0, random_state=0, verbose=0)
_SCORE_INERTIA = Inertia(alpha1=0.75, gamma1=0.75)

_Tile = tuple[Region, np.ndarray, np.ndarray]  # With its grey plane, and where that is clipped.


def prediction_error(image: np.ndarray, blur: Blur, config: DeblurConfig) -> float:
    """A geometric mean of the squared errors in holes of two sizes, in units of the image's range.

    The sample and its holes depend on the grey image alone, so all models are comparable.
    """
    inside = masks.inside_borders(image)
    image = image[in_planes(inside)]
    model = RestorationModel(image, blur.with_origin([side.start for side in inside]), config)
    model.background = None  # That is a level for each colour, and the tiles are grey.
    planes = grey(image[None], model.units.to_unit)
    chosen = best_tiles(planes, 320, 4 * 320**2)
    clipped = image_stats.clipped_mask(image).max(axis=0, keepdims=True)
    tiles = [(r, planes[in_planes(r)], clipped[in_planes(r)]) for r in tile_regions(chosen)]
    # Any model can fill a single pixel. Narrow holes test a kernel's core, and wide ones its trail.
    narrow = _hidden_error(tiles, model, side=3, pitch=9, steps=15)
    wide = _hidden_error(tiles, model, side=6, pitch=14, steps=30)
    return narrow**0.3 * wide**0.7 * (model.units.span / ValueRange.of(image).span) ** 2


def _hidden_error(
    tiles: list[_Tile], model: RestorationModel, side: int, pitch: int, steps: int
) -> float:
    """Hide a square of this `side` at every `pitch`, restore, blur again, and compare there."""

    def misses(tile: _Tile) -> np.ndarray:
        region, plane, clipped = tile
        rows, columns = (np.arange(n) + min(n // 2, pitch) for n in plane.shape[1:])
        grid = [(i % pitch < side) | (len(i) < side) for i in (rows, columns)]
        hidden = np.outer(*grid) & ~np.isnan(plane) & ~clipped
        problem = model.problem(region, np.where(hidden, np.float32(np.nan), plane), clipped)
        config = DeblurConfig(_SCORE_OPTIONS, np.random.RandomState(0))
        x = problem.run(config, _SCORE_INERTIA, steps * problem.steps_factor).x
        return (problem.blurred(x)[problem.domain.interior] - plane)[hidden]

    squares = np.square(np.concatenate(parallel_map(misses, tiles)))
    return float(squares.sum(dtype=np.float64)) / max(squares.size, 1) + 1e-12
