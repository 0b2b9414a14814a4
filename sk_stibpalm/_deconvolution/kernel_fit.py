"""Fit a kernel: to a latent image by least squares, and at the very end to the likelihood.

Plain least squares would copy the latent image's faults into the kernel. So each pixel, frequency
and entry counts only as far as the latent image can be trusted there.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, signal

from .._runtime.threads import parallel_map
from .._solver import (
    Euclidean,
    Geometry,
    Problem,
    Settings,
    solve,
    symmetric_inertia,
)
from . import psf
from .evidence import PATCH_SIDE, PatchSpectra
from .latent import GUARDED_INERTIA, ONE_STEP_INERTIA
from .model_selection import SCORE_NOISE, BlurCandidate, BlurScorer, speckle_cost
from .operators import (
    Convolution,
    PaddedImage,
    laplacian,
    multiply_spectrum,
    origin_window,
    to_pixels,
    to_spectrum,
    transfer,
)
from .params import DeblurConfig
from .planes import Shape

STEPS_PER_ROUND = 14  # Of the solver, for each block. The next round changes the problem anyway.
_KERNEL_INERTIA = symmetric_inertia(ONE_STEP_INERTIA, ramp=True)
_VARIANCE_FLOOR = 0.05  # Bounds the latent image's variance where the kernel passes nothing.
# Two weights against kernel noise, relative to the Hessian, for a window of this length in pixels.
_SMOOTHNESS_WEIGHT, _L1_WEIGHT, _REFERENCE_LENGTH = 0.25, 0.05, 60
_BORDER_FADE, _BORDER_FADE_POWER = 7, 2.3  # The fade at a border: pixels, and its steepness.
_DIRECTIONS = 36  # The sectors of the spectrum, which all count alike.

# Takes the blur, and returns the spectra of the new latent images of each group of tiles.
LatentUpdate = Callable[[Convolution], Sequence[np.ndarray]]


class GradientMatching:
    """Weighted least squares between the gradients of blurred latent images and of the data.

    `images` are groups of tiles of one shape, and each group is a parallel task.
    """

    def __init__(self, images: Sequence[PaddedImage], ridge: float, config: DeblurConfig) -> None:
        self.images, self.shape, self.ridge = images, images[0].shape, ridge
        self.border_weights = parallel_map(_border_weight, images)
        self.settings = config.settings("full", _KERNEL_INERTIA, STEPS_PER_ROUND)
        self.laplacian = np.maximum(laplacian(self.shape), np.float32(1e-9))

    def normal_equations(
        self, latents: Sequence[np.ndarray], blur: Convolution, variance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the spectra `power` and `cross` of the normal equations ``power * K = cross``.

        `latents` are spectra, whose error has this `variance`.
        """
        power, residual_cross, mean_weight = self._moments(latents, blur)
        cross = power * blur.gain - residual_cross
        balance = _direction_weights(power, self.shape)
        # The latent image is a guess where the kernel passes little. Adding its variance there, as
        # expectation-maximisation would, keeps the kernel from fitting noise or becoming a point.
        precision = blur.power + _VARIANCE_FLOOR * self.laplacian
        power = power + variance * mean_weight * self.laplacian / precision
        return balance * power, balance * cross

    def _moments(self, latents: Sequence[np.ndarray], blur: Convolution) -> list[np.ndarray]:
        """Return the latent gradients' power, their product with the residual, and the mean weight.

        Pixels are weighted as by Student's t. The weight falls where the residual within the
        kernel's length is larger than elsewhere: around lamps, on texture and on what moved.
        """
        length = max(blur.kernel.shape)

        def residual_gradients(group: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            predicted = blur.forward_from_spectrum(latents[group])
            residual = self.images[group].residual(predicted)
            down, across = (residual - np.roll(residual, 1, axis) for axis in (1, 2))
            energy = ndimage.uniform_filter(down**2 + across**2, (1, length, length))
            return down, across, np.abs(energy)

        def sums(group: int) -> list[np.ndarray]:
            """Return the three moments of one group's tiles."""
            latent, (down, across, energy) = latents[group], residuals[group]
            weight = self.border_weights[group] * typical / (typical + energy)
            edges = to_pixels(multiply_spectrum(latent, np.sqrt(self.laplacian)), self.shape)
            power = np.square(np.abs(to_spectrum(edges * np.sqrt(weight)).view(np.complex64)))
            down, across = down * weight, across * weight
            derivative = down - np.roll(down, -1, 1) + across - np.roll(across, -1, 2)
            residual_cross = to_spectrum(derivative).view(np.complex64)
            residual_cross *= latent.view(np.complex64).conj()
            terms = [power, residual_cross, weight.mean(axis=(1, 2), keepdims=True)]
            return [term.sum(axis=0) for term in terms]

        residuals = parallel_map(residual_gradients, range(len(latents)))
        total = sum(map(np.vdot, (energy for _, _, energy in residuals), self.border_weights))
        typical = np.float32(total / (sum(map(np.sum, self.border_weights)) + 1e-9) + 1e-12)
        terms = zip(*parallel_map(sums, range(len(latents))), strict=True)
        return [np.divide(sum(term), sum(map(len, latents))) for term in terms]


def update_kernel(
    matching: GradientMatching, kernel: np.ndarray, update_latents: LatentUpdate, variance: float
) -> np.ndarray:
    """Do one round: solve for the latent images under a kernel, then fit the kernel to them."""
    kernel = psf.without_background(kernel)
    blur, area = Convolution(kernel, matching.shape), (max(kernel.shape) / _REFERENCE_LENGTH) ** 2
    power, cross = matching.normal_equations(update_latents(blur), blur, variance)
    # A large window has room for kernel noise, which texture and text would feed. A ridge on the
    # second derivatives holds back speckle, and a step of reweighted l1 a diffuse background.
    # The second grows no further in long windows, where it would break a faint streak.
    power += _SMOOTHNESS_WEIGHT * area * power.mean() * (matching.laplacian / 4) ** 2
    l1_weights = _L1_WEIGHT * min(area, 1) * np.vdot(kernel, kernel) * psf.isolation(kernel)
    problem = KernelProblem(power, cross, matching.shape, matching.ridge, l1_weights)
    fitted = solve(problem, None, kernel, matching.settings).y
    return fitted / fitted.sum() if 0 < fitted.sum() < np.inf else kernel


def _border_weight(domain: PaddedImage) -> np.ndarray:
    """Fade out the edges of a tile and of large gaps, which would draw lines in the kernel."""
    size = (1, _BORDER_FADE, _BORDER_FADE)
    seen = np.isfinite(domain.low).astype(np.float32)
    inside = ndimage.minimum_filter(ndimage.uniform_filter(seen, (1, 3, 3)), size) > 0.3
    ramp = np.abs(ndimage.uniform_filter(inside.astype(np.float32), size))
    return ramp**_BORDER_FADE_POWER * seen


def _direction_weights(power: np.ndarray, shape: Shape) -> np.ndarray:
    """Return a weight for each frequency that makes all directions count alike.

    Otherwise the dominant direction of bricks or railings is mistaken for the blur's.
    """
    sector, counts = _sectors(shape)
    energy = np.bincount(sector.ravel(), power.ravel()) / counts
    return (1 / (energy / (energy.mean() or 1.0) + 0.1)).astype(np.float32)[sector]


@lru_cache(maxsize=2)
def _sectors(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return the angular sector of each frequency, and the number of frequencies in each."""
    angle = np.arctan2(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    sector = np.rint(angle / np.pi * _DIRECTIONS).astype(np.intp) % _DIRECTIONS
    return sector, np.maximum(np.bincount(sector.ravel()), 1)


class KernelProblem(Problem[None, np.ndarray]):
    """Minimise ``<k, A k> / 2 - <rhs, k>`` over k >= 0: least squares for a fixed latent image.

    `power` and `cross` are the spectra, on a domain of `shape`, of that image's autocorrelation
    and of its correlation with the data. A step's cost then does not depend on the image's size.
    The `ridge`, and the `l1_weights` of the kernel's entries, are relative to A's diagonal.
    """

    blocks = (1,)

    def __init__(
        self,
        power: np.ndarray,
        cross: np.ndarray,
        shape: Shape,
        ridge: float,
        l1_weights: np.ndarray,
    ) -> None:
        rows, columns = l1_weights.shape
        auto = fft.irfft2(power, shape)[origin_window((2 * rows - 1, 2 * columns - 1), shape)]
        auto[rows - 1, columns - 1] *= 1 + ridge
        self.rhs = fft.irfft2(cross, shape)[origin_window((rows, columns), shape)]
        self.rhs -= l1_weights * auto.max()
        # A is a corner of a circulant matrix, whose eigenvalues bound those of A.
        self.period = tuple(fft.next_fast_len(n, real=True) for n in auto.shape)
        self.eigenvalues = transfer(auto, self.period).real
        self.lipschitz = float(self.eigenvalues.max())

    def multiply(self, kernel: np.ndarray) -> np.ndarray:
        """Return A k."""
        product = fft.irfft2(fft.rfft2(kernel, self.period) * self.eigenvalues, self.period)
        return product[: len(kernel), : kernel.shape[1]]

    def objective(self, x: None, y: np.ndarray) -> float:
        return float(np.vdot(y, self.multiply(y) / 2 - self.rhs))

    def gradient(self, block: int, x: None, y: np.ndarray, batch: int | None) -> np.ndarray:
        return self.multiply(y) - self.rhs

    def geometry(self, block: int, x: None, y: np.ndarray, batch: int | None) -> Geometry:
        return Euclidean(self.lipschitz, lambda v, _: np.maximum(v, 0, out=v))


def refine_by_likelihood(found: BlurCandidate, scorer: BlurScorer) -> BlurCandidate:
    """Improve the winning kernel by a few steps of likelihood ascent.

    The search sees only strong edges. The spectrum holds the texture too, and shows better how
    the mass is spread. The score is kept, since optimising a criterion inflates it.
    """
    frame, side = scorer.frames[found.gamma], 2 * PATCH_SIDE  # Large patches show fine ripples.
    # The search takes the scene's own softness for blur, which widens the kernel or adds a halo.
    starts = found.kernel, psf.thinned(found.kernel), psf.pruned(found.kernel)
    evidences = [frame.evidence_for(kernel, 0, side).total for kernel in starts]
    best = np.argmax(np.subtract(evidences, [speckle_cost(kernel) for kernel in starts]))
    start = starts[best]
    # A faint halo lets gaps close.
    root = np.sqrt(start + psf.NOISE_SHARE * ndimage.gaussian_filter(start, 2, mode="constant"))
    settings = Settings(inertia=GUARDED_INERTIA, max_iter=STEPS_PER_ROUND)
    root = solve(KernelLikelihoodProblem(frame.spectra(0, side), root), None, root, settings).y
    refined = psf.cleaned(root**2)
    gain = frame.evidence_for(refined, 0, side).total - evidences[best]
    # The new kernel counts as far as its gain exceeds chance. A blend has less error than either.
    chance = SCORE_NOISE / 2 + 2 * scorer.overfitting_cost(refined)
    share = np.clip(gain / (2 * chance), 0, 1)
    return found._replace(kernel=start + share * (refined - start))


class KernelLikelihoodProblem(Problem[None, np.ndarray]):
    """Minimise Whittle's loss over y = sqrt(kernel), with the scene and the noise held fixed.

    In the square root, entries change in proportion to their size, so no noise grows from zeros.
    """

    blocks = (1,)

    def __init__(self, spectra: PatchSpectra, root: np.ndarray) -> None:
        assert spectra.whittle is not None
        self.spectra, self.whittle = spectra, spectra.whittle
        fit, _ = spectra.fit_scenes(spectra.response(root[None] ** 2))
        self.scene, self.floor = fit.scene, fit.leaked + fit.noise
        # Fisher's information along the first gradient. The guard corrects what that misses.
        step = self.gradient(1, None, root, None)
        step *= 0.01 / (np.linalg.norm(step) or 1.0)
        change = np.log(self._power(root - step) / fit.power)
        self.lipschitz = float(spectra.weights @ change**2 @ self.whittle.weights) / 0.01**2

    def _power(self, root: np.ndarray) -> np.ndarray:
        return self.scene * self.spectra.response(root[None] ** 2) + self.floor

    def objective(self, x: None, y: np.ndarray) -> float:
        return float(self.spectra.weights @ self.whittle.loss(self._power(y)))

    def gradient(self, block: int, x: None, y: np.ndarray, batch: int | None) -> np.ndarray:
        by_patch = self.whittle.power_gradient(self._power(y)) * self.scene
        lags = tuple(2 * m - 1 for m in y.shape)
        in_lags = self.spectra.autocorrelation_gradient(self.spectra.weights @ by_patch, lags)
        return 4 * y * signal.fftconvolve(in_lags, y**2, "valid")

    def geometry(self, block: int, x: None, y: np.ndarray, batch: int | None) -> Geometry:
        return Euclidean(self.lipschitz, lambda v, _: v)
