"""Non-blind deconvolution: choose an image's problem and prior, and cross-validate the result.

`RestorationModel` picks one of three problems: `ImageProblem` for linear data, `ToneCurveProblem`
for a camera's picture, and `BackgroundProblem` for stars. The prior is as strong as the data are
wrong: noise, JPEG's blocks and the kernel's own error add up to one level, which it follows.
"""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from .._runtime import simd
from .._runtime.jit import compiled
from .._runtime.threads import parallel_map
from .._solver import (
    AdaptiveInertia,
    Geometry,
    Inertia,
    Options,
    SolverResult,
    Status,
    lipschitz_geometry,
)
from . import image_stats, masks, psf
from .colours import LUMA, TOE, ToneCurve, power_law
from .image_stats import SAMPLE_PIXELS, SAMPLE_SIDE
from .latent import ONE_STEP_INERTIA, SHORT_RUN_INERTIA, ImageProblem
from .operators import Blur, PaddedImage, fourier_filter, laplacian, transfer
from .params import DeblurConfig
from .planes import (
    Region,
    Shape,
    Tiles,
    ValueRange,
    best_tiles,
    fill_missing,
    grey,
    in_planes,
    spread_tiles,
    tile_centres,
    tile_regions,
)
from .priors import PatchPrior

_MODEL_ERROR = 0.003  # No kernel is exact. Its error acts like noise of this share of the contrast.
_ALPHA, _SIGMA = 7e-6, 1.5e3  # The prior that suits noise of 1% of the contrast.
# The prior holds back the noise that deconvolution lets into fine detail. A kernel that is wider
# than a streak lets in little: alpha falls, down to this share. The prior then only shapes edges,
# and so must be isotropic.
_MIN_PRIOR_SHARE = 0.25
# Error beyond white noise has structure, and counts so many times at these confidences. Under a
# kernel that earned confidence it is mostly a trace of the picture itself.
_CONFIDENCE_RANGE, _STRUCTURED_ERROR_WEIGHTS = (0.5, 0.8), (2.0, 1.0)
_JPEG_ERROR_WEIGHT = 1.5  # JPEG's error lies where the picture does, so it harms more than noise.
# A frequency's error counts up to so many times the usual. Least squares must be protected from
# all but the wildest, while the robust data term under a tone curve deals with outliers itself.
_OUTLIER_CAP, _ROBUST_OUTLIER_CAP = 100, 10

_HUBER_SCALE = np.float32(0.03)  # Of the contrast. Larger residuals, as by lamps, are outliers.
_DAMPING = np.float32(0.08)  # Added to the Hessian, since a curve moves power between frequencies.
# Under a curve a run has this many steps, and one more for so many pixels of the blur's length.
_BASE_STEPS, _PIXELS_PER_STEP = 14, 4

_BACKGROUND_INERTIA = AdaptiveInertia(ONE_STEP_INERTIA, start=0.6, growth=1.05, maximum=0.95)
_MIN_HEIGHT = np.float32(0.002)  # Of the contrast. Pixels on the background step as if so bright.

# `score` must not depend on the user's choice of solver.
_SCORE_OPTIONS = Options("stibpalm", *("auto",) * 6, max_iter=200, tol=0, random_state=0, verbose=0)


class RestorationModel:
    """The units, tone curve, background and prior with which one image is restored.

    In `units` the image has unit contrast. `curve` and `background` are None if it has none.
    """

    def __init__(self, image: np.ndarray, blur: Blur, config: DeblurConfig) -> None:
        values, self.blur = ValueRange.of(image), blur
        planes = grey(image[None], values.to_unit)
        self.units = ValueRange(values.low, values.low + image_stats.contrast(planes) * values.span)
        sample = np.concatenate(self._read(image, spread_tiles(planes, SAMPLE_SIDE, SAMPLE_PIXELS)))
        self.curve = _tone_curve(config.gamma, values, self.units)
        may_be_stars = self.curve is None and blur.size != (1, 1)
        levels = image_stats.dark_background(image) if may_be_stars else None
        self.background = None if levels is None else self.units.to_unit(levels)
        # On a dark background, what is unexplained is the photon noise of a few bright stars.
        error = self._model_error(image, planes, sample) if levels is None else 0.0
        error = max(error, _JPEG_ERROR_WEIGHT * image_stats.blockiness(sample))
        thinness = psf.thinness(blur.kernels_at(np.array(image.shape[1:]) / 2))
        self.prior = _choose_prior(config, image_stats.noise(sample), error, thinness)

    def problem(
        self, region: Region, planes: np.ndarray, clipped: np.ndarray, steps: int | None = None
    ) -> ImageProblem:
        """Return the problem of a region, whose `planes` are in `units`. `steps` needs a curve."""
        domain = PaddedImage(planes, clipped, self.blur.size)
        blur = self.blur.with_origin([side.start for side in domain.region_around(region)])
        if self.curve is not None:
            return ToneCurveProblem(domain, blur, self.prior, self.curve, steps)
        if self.background is not None:
            return BackgroundProblem(domain, blur, self.prior, self.background)
        return ImageProblem(domain, blur.operator(domain.shape), [self.prior])

    def halved(self) -> "RestorationModel":
        """Return the model of the image at half its size, where the noise is halved too."""
        model = copy.copy(self)
        model.blur = self.blur.halved()
        model.prior = self.prior._replace(alpha=self.prior.alpha / 2)
        return model

    def _read(self, image: np.ndarray, tiles: Tiles) -> np.ndarray:
        """Return tiles of the image in `units`, as (channels, tiles, height, width)."""
        _, rows, columns = tiles
        return self.units.to_unit(image[:, rows, columns])

    def _model_error(self, image: np.ndarray, planes: np.ndarray, sample: np.ndarray) -> float:
        """Measure what the blur cannot explain. A varying one gets the median over tiles."""
        if self.blur.block_side >= max(image.shape[1:]):
            return self._kernel_error(sample, self.blur.kernels_at(np.array(image.shape[1:]) / 2))
        side = int(np.clip(2 * self.blur.block_side, SAMPLE_SIDE / 4, SAMPLE_SIDE))
        tiles = best_tiles(planes, side, SAMPLE_PIXELS, overlap=0.1)
        samples = self._read(image, tiles).swapaxes(0, 1)
        errors = map(self._kernel_error, samples, self.blur.kernels_at(tile_centres(tiles)))
        return float(np.median(list(errors)))

    def _kernel_error(self, sample: np.ndarray, kernel: np.ndarray) -> float:
        """Measure one kernel's error in light, where it has its zeros, and return it in `units`."""
        if self.curve is None:
            return _stopband_amplitude(sample, kernel, _OUTLIER_CAP)
        light, derivative = self.curve.decode(fill_missing(sample))
        error = _stopband_amplitude(light, kernel, _ROBUST_OUTLIER_CAP)
        return float(error / np.sqrt(np.square(derivative).mean()))


def _tone_curve(gamma: float, values: ValueRange, units: ValueRange) -> ToneCurve | None:
    """Return the curve in `units`, or None if it is linear, as over a narrow range far from 0."""
    if gamma == 1 or values.high <= 0 or values.low > 100 * values.span:
        return None
    return ToneCurve(gamma, -units.low / units.span, TOE * values.high / units.span)


def _choose_prior(config: DeblurConfig, noise: float, error: float, thinness: float) -> PatchPrior:
    """Choose each "auto" of the prior from the white `noise` and the kernel's whole `error`."""
    structured = math.sqrt(max(error**2 - noise**2, 0))
    weight = float(np.interp(config.confidence, _CONFIDENCE_RANGE, _STRUCTURED_ERROR_WEIGHTS))
    error_in_percent = math.hypot(noise, weight * structured, _MODEL_ERROR) / 0.01
    share = float(np.clip((thinness / psf.STREAK_THINNESS) ** 2, _MIN_PRIOR_SHARE, 1))
    return PatchPrior(
        _ALPHA * share * error_in_percent**1.5 if config.alpha == "auto" else float(config.alpha),
        _SIGMA / error_in_percent**0.4 if config.sigma == "auto" else float(config.sigma),
        isotropic=share < 1,
    )


def _stopband_amplitude(planes: np.ndarray, kernel: np.ndarray, cap: float) -> float:
    """Return the root mean square of the planes at the frequencies that the kernel removes.

    This is noise, but also JPEG artefacts and the kernel's own error, which the finest detail does
    not show. Each octave counts alike, and no frequency over `cap` times the upper quartile.
    """
    shape = planes.shape[1:]
    high_pass = laplacian(shape)
    removed = np.abs(transfer(kernel, shape)) ** 2 < 0.003 * high_pass
    if np.count_nonzero(removed) < 16:
        return 0.0
    planes = fill_missing(planes)
    # The ends of a window are zero, so they are left off.
    window = np.outer(*(signal.windows.tukey(n + 2, 0.3)[1:-1] for n in shape)).astype(np.float32)
    spectra = fft.rfft2((planes - planes.mean(axis=(1, 2), keepdims=True)) * window)
    power = (np.abs(spectra[:, removed]) ** 2).mean(axis=0) / np.square(window).sum()
    # Where the kernel is wrong about a zero, a single low frequency could outweigh all the others.
    weights = 1 / high_pass[removed]
    usual = image_stats.upper_quartile(power, weights)
    return float(np.sqrt(np.average(np.minimum(power, cap * usual), weights=weights)))


def _ramp(step: int) -> float:
    """Return Nesterov's growing inertia for a step, with a cap."""
    return min(0.9, (step + 1) / (step + 4))


_NESTEROV = Inertia(alpha1=_ramp, gamma1=_ramp)
# Polyak's heavy ball does not look ahead, and so stays stable under steps of twice the length. It
# gets further in a few steps, but damps the finest detail less in many.
_HEAVY_BALL, _HEAVY_BALL_STEP = Inertia(alpha1=lambda step: _ramp(step + 1)), 2.0


def step_count(blur: Blur) -> int:
    """Return the usual number of steps of a restoration under a tone curve."""
    return _BASE_STEPS + max(blur.size) // _PIXELS_PER_STEP


class ToneCurveProblem(ImageProblem):
    """Minimise ``huber(encode(blur(decode(x))) - data) + prior(x)`` over pixels x >= black.

    Only the blur acts on light. The prior and the pseudo-Huber loss stay in the stored values,
    where noise is even and errors are as large as they look. x is pixels, not a spectrum, as the
    curve acts on pixels. A number of `steps` asks for a shorter run than usual.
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
        self.curve, self.steps, self.usual_steps = curve, steps, step_count(blur)
        self.blur_size = blur.size
        # The diagonal of the data term's Hessian in the light, and its value without a curve.
        _, derivative = curve.decode(domain.guess)
        weights = np.square(1 / derivative) * np.isfinite(domain.low)
        self.diagonal = self.blur.backward(weights, squared=True)
        self.diagonal_without_curve = np.float32(
            np.square(blur.kernels_at(np.array(domain.shape) / 2)).sum()
        )

    def restore(self, config: DeblurConfig) -> SolverResult:
        """Take a fixed number of steps. Only if they fail use the guard, which costs half more."""
        before = self.objective(self.initial, None)
        if self.steps:
            result = self.run_solver(config, _HEAVY_BALL, self.steps, _HEAVY_BALL_STEP)
        else:
            result = self.run_solver(config, _NESTEROV, self.usual_steps)
        if result.objective < before:
            result = result._replace(status=Status.CONVERGED)
        else:
            result = self.run_solver(config, _NESTEROV)
        return result._replace(x=_with_recorded_colours(result.x, self.domain, self.blur_size))

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return x

    def blurred(self, x: np.ndarray) -> np.ndarray:
        light, _ = self.curve.decode(x)
        return self.curve.encode(self.blur.forward(light))

    def data_term(self, x: np.ndarray) -> float:
        squares = np.square(self.residual(x))
        return float((squares / (1 + np.sqrt(1 + squares / _HUBER_SCALE**2))).sum())

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        """Apply the chain rule back through the loss, the blur and the curve, mostly in place."""
        light, gradient = self.curve.decode(x)
        blurred = self.blur.forward(light)
        low, high, (knee, exponent) = self.domain.low, self.domain.high, self.curve.encoding
        black = np.float32(self.curve.black)
        _to_data_gradient(blurred.ravel(), low.ravel(), high.ravel(), black, knee, exponent)
        gradient *= self.blur.backward(self.in_batch(blurred, batch))
        return self.prior.gradient(x, onto=gradient)

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        """Return the damped Fourier geometry, or a plain one with the largest bound."""
        if self._geometry is None:
            bound, curve = self.hessian_bound() + _DAMPING, self.curve
            if self.bregman == "fourier":
                self._geometry = _ToneCurveGeometry(
                    1 / bound, curve, self.diagonal, self.diagonal_without_curve
                )
            else:
                largest = float(bound.max())
                self._geometry = lipschitz_geometry(self.bregman, 0, largest, curve.clip_to_black)
        return self._geometry


def _with_recorded_colours(x: np.ndarray, domain: PaddedImage, blur_size: Shape) -> np.ndarray:
    """Near clipped highlights, keep the colours of x within those that were recorded around them.

    There each channel is the small rest of a glare of unknown strength, so the channels err
    independently, which would show as blue and magenta blotches. The luma is not changed.
    """
    clipped = (np.isfinite(domain.low) & np.isinf(domain.high)).any(axis=0)
    if len(x) != 3 or not clipped.any():
        return x
    luma, recorded_luma = (np.tensordot(LUMA.astype(np.float32), v, 1) for v in (x, domain.guess))
    recorded, window = domain.guess - recorded_luma, (1, *(m // 2 | 1 for m in blur_size))
    least, most = ndimage.minimum_filter(recorded, window), ndimage.maximum_filter(recorded, window)
    chroma = (x - luma).clip(least.clip(max=0), most.clip(min=0))
    limited = luma + chroma - np.tensordot(LUMA.astype(np.float32), chroma, 1)
    return np.where(ndimage.maximum_filter(clipped, blur_size), limited, x)


@compiled
def _to_data_gradient(
    light: np.ndarray, low: np.ndarray, high: np.ndarray, black: float, knee: float, exponent: float
) -> None:
    """Overwrite the blurred light with the derivative of the pseudo-Huber loss in it."""
    for i in range(0, len(light), simd.VECTOR_BYTES // light.itemsize):
        left = len(light) - i
        value, derivative = power_law(simd.load_partial(light, i, left), knee, exponent)
        value = value + black
        allowed = simd.maximum(value, simd.load_partial(low, i, left))
        residual = value - simd.minimum(allowed, simd.load_partial(high, i, left))
        relative_square = residual * residual * (1 / _HUBER_SCALE**2)
        simd.store_partial(light, i, derivative * residual / simd.sqrt(1 + relative_square), left)


class _ToneCurveGeometry(NamedTuple):
    """The Fourier geometry, with shorter steps for pixels far brighter than their surroundings.

    The step is ``S F S gradient``, for the filter F with the gain `inverse` and a diagonal S <= 1.
    """

    inverse: np.ndarray
    curve: ToneCurve
    diagonal: np.ndarray
    diagonal_without_curve: np.float32

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        _, scale = self.curve.decode(center)
        _to_step_scale(scale.ravel(), self.diagonal.ravel(), self.diagonal_without_curve)
        step = fourier_filter(gradient * scale, self.inverse)
        black = np.float32(self.curve.black)
        _to_next_point(step.ravel(), scale.ravel(), center.ravel(), np.float32(size), black)
        return step


@compiled
def _to_step_scale(
    derivative: np.ndarray, diagonal: np.ndarray, diagonal_without_curve: float
) -> None:
    """Overwrite the curve's derivative with S, by how far it raises the Hessian's diagonal."""
    for i in range(len(derivative)):
        surplus = derivative[i] * derivative[i] * diagonal[i] - diagonal_without_curve
        derivative[i] = np.sqrt(_DAMPING / max(_DAMPING + surplus, _DAMPING))


@compiled
def _to_next_point(
    step: np.ndarray, scale: np.ndarray, center: np.ndarray, size: float, black: float
) -> None:
    """Overwrite the step with ``max(center - size * scale * step, black)``. The guard sees NaN."""
    for i in range(len(step)):
        value = center[i] - size * scale[i] * step[i]
        step[i] = black if value < black else value


class BackgroundProblem(ImageProblem):
    """Minimise least squares plus the prior over pixels x >= `background`, one level per plane.

    This is for stars, beads or cells. Without the bound a star becomes a brighter one in a ring.
    """

    def __init__(
        self, domain: PaddedImage, blur: Blur, prior: PatchPrior, background: np.ndarray
    ) -> None:
        super().__init__(domain, blur.operator(domain.shape), [prior], domain.guess)
        self.background = background[:, None, None]
        self.initial = np.maximum(domain.guess, self.background)
        self.prior_bound = prior.hessian_bound(domain.shape).max()

    def restore(self, config: DeblurConfig) -> SolverResult:
        """Solve, and then correct the light of each source and of each plane."""
        result = self.run_solver(config, _BACKGROUND_INERTIA)
        # Least squares overrates noisy sources. One step of Richardson-Lucy gives each its light.
        misfit = self.residual(result.x) / (self.blurred(result.x).clip(0) + _MIN_HEIGHT)
        x = result.x - (result.x - self.background) * self.blur.backward(misfit).clip(max=1)
        # The bound keeps the bright half of the background's noise. Subtract that light again.
        surplus = self.residual(x).sum(axis=(1, 2), keepdims=True)
        seen = np.isfinite(self.domain.low).sum(axis=(1, 2), keepdims=True)
        return result._replace(x=x - (surplus / np.maximum(seen, 1)).astype(np.float32))

    def bounded(self, x: np.ndarray, length: float) -> np.ndarray:
        """Project x onto its lower bound, in place, as the solver's proximal map."""
        return np.maximum(x, self.background, out=x)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return x

    def blurred(self, x: np.ndarray) -> np.ndarray:
        return self.blur.forward(x)

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        residual = self.in_batch(self.residual(x), batch)
        return self.blur.backward(residual) + self.prior.gradient(x)

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        """Return the geometry of multiplicative updates, where bright pixels take long steps."""
        if self.bregman != "fourier":
            return lipschitz_geometry(
                self.bregman, 0, self.n_batches + self.prior_bound, self.bounded
            )
        height = x - self.background + _MIN_HEIGHT
        data_bound = np.abs(fourier_filter(height, self.blur.power)) / height
        return _PixelwiseGeometry(self.n_batches * data_bound + self.prior_bound, self.background)


class _PixelwiseGeometry(NamedTuple):
    """The geometry of a diagonal Hessian bound, in which projecting onto `lower` is a clip."""

    hessian_bound: np.ndarray
    lower: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return np.maximum(center - np.float32(size) * gradient / self.hessian_bound, self.lower)


def prediction_error(image: np.ndarray, blur: Blur, config: DeblurConfig) -> float:
    """Hide squares of pixels, restore, blur again, and return the mean squared error there.

    The error is relative to the image's range, and a geometric mean over two sizes of square.
    The tiles and the squares depend on the grey image alone, so all models are comparable.
    """
    inside = masks.inside_borders(image)
    image = image[in_planes(inside)]
    model = RestorationModel(image, blur.with_origin([side.start for side in inside]), config)
    model.background = None  # That is a level for each colour, and the tiles are grey.
    planes = grey(image[None], model.units.to_unit)
    regions = tile_regions(best_tiles(planes, 320, 4 * 320**2))
    all_clipped = image_stats.clipped_mask(image).max(axis=0, keepdims=True)

    def residuals(side: int, pitch: int, steps: int, region: Region) -> np.ndarray:
        plane, clipped = planes[in_planes(region)], all_clipped[in_planes(region)]
        rows, columns = (np.arange(n) + min(n // 2, pitch) for n in plane.shape[1:])
        grid = [(i % pitch < side) | (len(i) < side) for i in (rows, columns)]
        hidden = np.outer(*grid) & ~np.isnan(plane) & ~clipped
        problem = model.problem(region, np.where(hidden, np.float32(np.nan), plane), clipped)
        fixed = DeblurConfig(_SCORE_OPTIONS, np.random.RandomState(0))
        x = problem.run_solver(fixed, SHORT_RUN_INERTIA, steps * problem.steps_factor).x
        return (problem.blurred(x)[problem.domain.interior] - plane)[hidden]

    def error(side: int, pitch: int, steps: int) -> float:
        by_tile = parallel_map(partial(residuals, side, pitch, steps), regions)
        squares = np.square(np.concatenate(by_tile))
        return float(squares.sum(dtype=np.float64)) / max(squares.size, 1) + 1e-12

    # Any model can fill a single pixel. Small squares test a kernel's core, large ones its tail.
    small = error(side=3, pitch=9, steps=15)
    large = error(side=6, pitch=14, steps=30)
    return small**0.3 * large**0.7 * (model.units.span / ValueRange.of(image).span) ** 2
