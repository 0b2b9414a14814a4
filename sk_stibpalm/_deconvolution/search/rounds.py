"""The refinement of a kernel at one scale.

Each round turns the image into a cartoon under the current kernel, then fits the kernel that
blurs the cartoon's gradients into the image's. The constants were tuned together on camera
shake and defocus, for images of unit contrast. A pair holds the value at the coarsest level
and at the finest.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..._solver import Inertia, Iterate, Weights, solve, symmetric
from ..blur import kernels
from ..blur.convolution import Canvas, laplacian, times, to_pixels, to_spectrum, transfer
from ..images.planes import Shape
from ..latent.priors import Edges, Ink
from ..latent.problem import CompletedImageProblem
from ..latent.runner import Runner
from .kernel_fit import KernelProblem

_ROUNDS = (9, 6)
_OVERSHOOT = 0.7  # Inertia of the kernel from round to round.

_IMAGE_STEPS = 14
_IMAGE_INERTIA = Inertia(alpha1=0.76, gamma1=0.76)
_ALPHA = (1e-3, 7e-5)
_ALPHA_FALL = 3.5  # Within a level.
_ALPHA_PER_VARIANCE = 0.95
# Sigma rises within every round: a convex prior places the edges and a steep one sharpens them.
_FIRST_SIGMA = (12.0, 25.0)
_LAST_SIGMA = (4e3, 2e4)

_KERNEL_STEPS = 14
_KERNEL_INERTIA = symmetric(Weights(1.0, 0.0, 1.0, 0.0), ramp=True)
_DOUBT = (0.48, 0.27)  # The cartoon's variance, in units of alpha.
_DOUBT_PER_VARIANCE = 0.4
_DOUBT_FLOOR = 0.05
_RIDGE = (0.078, 0.016)
_WIDE = (2.0, 2.5)  # Factors on doubt and ridge, which both spread a kernel out.
_LONG = 60  # The length in pixels of the window for which the next two hold.
_SMOOTHING, _THRIFT = 0.25, 0.05
_FLOOR = (0.058, 0.04)
_FADE, _FADE_POWER = 7, 2.3
_SECTORS = 36
_EVENING = 1.15


class Rounds(NamedTuple):
    """The data at one scale, in units of its contrast, and how it is to be treated.

    `fineness` runs from 0 at a search's coarsest level to 1 at full size, and `variance` is the
    noise's. With `paper`, from `measure.paper`, the image is taken for marks on a plain ground.
    `wide` leans against a kernel that is mostly a dot, which fine parallel lines would favour.
    """

    canvas: Canvas
    fineness: float
    variance: float
    paper: tuple[float, int] | None
    wide: bool
    runner: Runner

    def refine(self, kernel: np.ndarray, effort: float) -> np.ndarray:
        """The kernel after `effort` times the usual number of rounds."""
        inside = _inside(self.canvas)
        x, fits = self.canvas.start, Iterate.at(kernel.astype(np.float32))
        count = round(self._pick(_ROUNDS) * effort) if kernel.size > 1 else 1
        falling = self._pick(_ALPHA) * _ALPHA_FALL ** np.linspace(0.5, -0.5, count)
        for alpha in (falling + _ALPHA_PER_VARIANCE * self.variance).tolist():
            kernel = kernels.dehazed(np.maximum(fits.ahead(_OVERSHOOT, 0.0), 0))
            gain = transfer(kernel, self.canvas.shape)
            x = self._cartoon(x, gain, alpha)
            fits = Iterate(self._fit(x, kernel, gain, alpha, inside), fits.now, fits.before)
        return kernels.cleaned(fits.now, self._pick(_FLOOR))

    def _pick(self, ends: tuple[float, float]) -> float:
        return ends[0] * (ends[1] / ends[0]) ** self.fineness

    def _cartoon(self, x: np.ndarray, gain: np.ndarray, alpha: float) -> np.ndarray:
        """The spectrum of an image with few and sharp edges that explains the data."""
        sigmas = np.geomspace(self._pick(_FIRST_SIGMA), self._pick(_LAST_SIGMA), _IMAGE_STEPS)
        priors = [
            Ink(alpha, sigma, *self.paper) if self.paper else Edges(alpha, sigma)
            for sigma in sigmas.tolist()
        ]
        problem = CompletedImageProblem(self.canvas, gain, priors, x)
        return problem.run(self.runner, _IMAGE_INERTIA, len(priors)).x

    def _fit(
        self, x: np.ndarray, kernel: np.ndarray, gain: np.ndarray, alpha: float, inside: np.ndarray
    ) -> np.ndarray:
        """The kernel that best takes the gradients of the cartoon `x` to those of the data."""
        shape = self.canvas.shape
        slope = np.maximum(laplacian(shape), np.float32(1e-9))
        trust, pull = _trusted(
            self.canvas.excess(to_pixels(times(x, gain), shape)), inside, max(kernel.shape)
        )
        edges = to_pixels(times(x, np.sqrt(slope)), shape) * np.sqrt(trust)
        power = np.square(np.abs(to_spectrum(edges).view(np.complex64))).mean(axis=0)
        error = to_spectrum(pull).view(np.complex64) * x.view(np.complex64).conj()
        cross = power * gain - error.mean(axis=0)
        evening = _evening(power, shape)
        # The cartoon is a guess where the kernel passes little. Adding its variance there, as
        # expectation-maximisation would, keeps the kernel from fitting noise or shrinking to a dot.
        more_doubt, more_ridge = _WIDE if self.wide else (1, 1)
        doubt = more_doubt * self._pick(_DOUBT) * alpha + _DOUBT_PER_VARIANCE * self.variance
        power += doubt * trust.mean() * slope / ((gain * gain.conj()).real + _DOUBT_FLOOR * slope)
        power *= evening
        # A large window has room for speckle and for a haze, which texture and print would feed.
        # The first meets a ridge on the curvature, and the second a step of reweighted l1.
        room = (max(kernel.shape) / _LONG) ** 2
        power += _SMOOTHING * room * power.mean() * (slope / 4) ** 2
        price = _THRIFT * min(room, 1) * np.vdot(kernel, kernel) * kernels.faintness(kernel)
        ridge = more_ridge * self._pick(_RIDGE)
        problem = KernelProblem(power, evening * cross, shape, ridge, price)
        settings = self.runner.settings("full", _KERNEL_INERTIA, _KERNEL_STEPS)
        fit = solve(problem, None, kernel, settings).y
        total = fit.sum()
        return fit / total if 0 < total < np.inf else kernel


def _inside(canvas: Canvas) -> np.ndarray:
    """A weight that fades out towards borders, whose straight edges would draw lines in the kernel.

    Small holes do not count as borders.
    """
    size = (1, _FADE, _FADE)
    seen = np.isfinite(canvas.low).astype(np.float32)
    inside = ndimage.minimum_filter(ndimage.uniform_filter(seen, (1, 3, 3)), size) > 0.3
    return np.abs(ndimage.uniform_filter(inside.astype(np.float32), size)) ** _FADE_POWER * seen


def _trusted(residual: np.ndarray, inside: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each pixel, and the derivative of the residual's weighted squared slopes.

    The weight is that of Student's t: it falls where the model fits worse than elsewhere, as
    around lamps, on fine texture and on whatever moved.
    """
    down, across = (residual - np.roll(residual, 1, axis) for axis in (1, 2))
    misfit = np.abs(ndimage.uniform_filter(down**2 + across**2, (1, reach, reach)))
    typical = np.float32(np.vdot(misfit, inside) / (inside.sum() + 1e-9) + 1e-12)
    trust = inside * typical / (typical + misfit)
    down *= trust
    across *= trust
    return trust, down - np.roll(down, -1, 1) + across - np.roll(across, -1, 2)


def _evening(power: np.ndarray, shape: Shape) -> np.ndarray:
    """A weight for each frequency that makes all directions count alike.

    Otherwise the ruling direction of bricks or railings is mistaken for the blur's.
    """
    sector, counts = _sectors(shape)
    energy = np.bincount(sector.ravel(), power.ravel()) / counts
    return ((energy / (energy.mean() or 1.0) + 0.1) ** -_EVENING).astype(np.float32)[sector]


@lru_cache(maxsize=2)
def _sectors(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The sector of each frequency, and the size of each sector."""
    angle = np.arctan2(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    sector = np.rint(angle / np.pi * _SECTORS).astype(np.intp) % _SECTORS
    return sector, np.maximum(np.bincount(sector.ravel()), 1)
