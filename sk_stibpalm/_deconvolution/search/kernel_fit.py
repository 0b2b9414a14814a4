"""The kernel that best takes the gradients of a cartoon to those of the data.

The constants serve one principle: least squares would copy the cartoon's faults into the kernel,
so each pixel, frequency and entry counts only as far as the cartoon can be trusted there.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from ..._runtime.jit import compiled
from ..._runtime.threads import parallel_map
from ..._solver import Euclidean, Geometry, InertialWeights, Problem, solve, symmetric_inertia
from ..blur import kernels
from ..blur.convolution import (
    Canvas,
    Convolution,
    laplacian,
    offsets,
    times,
    to_pixels,
    to_spectrum,
    transfer,
)
from ..images.planes import Shape
from ..latent.request import Runner

_STEPS, _INERTIA = 14, symmetric_inertia(InertialWeights(1.0, 0.0, 1.0, 0.0), ramp=True)
_VARIANCE_FLOOR = 0.05  # Bounds the cartoon's variance where the kernel passes nothing.
_LONG = 60  # The length in pixels of the window for which the next two hold.
_SMOOTHING, _SPARSITY = 0.25, 0.05
_FADE, _FADE_POWER = 7, 2.3  # The width in pixels of the fade at a border, and its steepness.
_SECTORS, _BALANCE = 36, 1.15  # The directions, and the power by which strong ones are lowered.
# Above this many entries an FFT beats the direct sum over a kernel's non-zeros.
_DIRECT = 45 * 45

# From the blur of each canvas to the spectra of its cartoons.
Cartoons = Callable[[Sequence[Convolution]], Sequence[np.ndarray]]


class _Moments(NamedTuple):
    """The spectra of the edges' power and of their product with the misfit, and their weight."""

    power: np.ndarray
    error: np.ndarray
    trust: np.ndarray


class _Misfit(NamedTuple):
    """The slopes of a residual, and their mean square within the kernel's reach of each pixel."""

    down: np.ndarray
    across: np.ndarray
    local: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray, reach: int) -> "_Misfit":
        down, across = (residual - np.roll(residual, 1, axis) for axis in (1, 2))
        local = ndimage.uniform_filter(down**2 + across**2, (1, reach, reach))
        return cls(down, across, np.abs(local))

    def pull(self, trust: np.ndarray) -> np.ndarray:
        """The derivative of the squared slopes under these weights."""
        down, across = self.down * trust, self.across * trust
        return down - np.roll(down, -1, 1) + across - np.roll(across, -1, 2)


class Matching:
    """Least squares between cartoons and the data on some canvases of one shape."""

    def __init__(self, canvases: Sequence[Canvas], ridge: float, runner: Runner) -> None:
        self.canvases, self.insides = canvases, parallel_map(_inside, canvases)
        self.ridge, self.settings = ridge, runner.settings("full", _INERTIA, _STEPS)
        self.shape = canvases[0].shape
        self.slope = np.maximum(laplacian(self.shape), np.float32(1e-9))

    def moments(
        self, xs: Sequence[np.ndarray], blurs: Sequence[Convolution], reach: int, apart: bool
    ) -> _Moments:
        """Of each plane `apart`, or else their mean. Pixels are weighted as by Student's t.

        The weight falls where the model fits worse than elsewhere, as around lamps, on fine
        texture and on whatever moved.
        """

        def misfit(part: int) -> _Misfit:
            return _Misfit.of(self.canvases[part].excess(blurs[part].of_spectrum(xs[part])), reach)

        def sums(part: int) -> list[np.ndarray]:
            x, trust = xs[part], self.insides[part] * typical / (typical + misfits[part].local)
            edges = to_pixels(times(x, np.sqrt(self.slope)), self.shape) * np.sqrt(trust)
            power = np.square(np.abs(to_spectrum(edges).view(np.complex64)))
            error = to_spectrum(misfits[part].pull(trust)).view(np.complex64)
            error *= x.view(np.complex64).conj()
            terms = [power, error, trust.mean(axis=(1, 2), keepdims=True)]
            return terms if apart else [term.sum(axis=0) for term in terms]

        misfits = parallel_map(misfit, range(len(xs)))
        total = sum(map(np.vdot, (m.local for m in misfits), self.insides))
        typical = np.float32(total / (sum(map(np.sum, self.insides)) + 1e-9) + 1e-12)
        terms = zip(*parallel_map(sums, range(len(xs))), strict=True)
        if apart:
            return _Moments._make(map(np.concatenate, terms))
        return _Moments._make(sum(term) / sum(map(len, xs)) for term in terms)

    def normal(
        self, moments: _Moments, gain: np.ndarray, variance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of both sides of the normal equations, for cartoons of this `variance`."""
        power, error, trust = moments
        cross, slope = power * gain - error, self.slope
        balance = _direction_weights(power.reshape(-1, *slope.shape).mean(axis=0), self.shape)
        # The cartoon is a guess where the kernel passes little. Adding its variance there, as
        # expectation-maximisation would, keeps the kernel from fitting noise or shrinking to a dot.
        response = (gain * gain.conj()).real
        power = power + variance * trust * slope / (response + _VARIANCE_FLOOR * slope)
        return balance * power, balance * cross


class KernelFit(NamedTuple):
    """Fits one kernel to all canvases."""

    matching: Matching

    def improved(self, weights: np.ndarray, cartoons: Cartoons, variance: float) -> np.ndarray:
        kernel, matching = kernels.dehazed(weights), self.matching
        blurs = [Convolution(kernel, matching.shape)] * len(matching.canvases)
        moments = matching.moments(cartoons(blurs), blurs, max(kernel.shape), apart=False)
        power, cross = matching.normal(moments, blurs[0].gain, variance)
        # A large window has room for speckle and for a haze, which texture and print would feed.
        # The first meets a ridge on the curvature, and the second a step of reweighted l1.
        room = (max(kernel.shape) / _LONG) ** 2
        power += _SMOOTHING * room * power.mean() * (matching.slope / 4) ** 2
        price = _SPARSITY * min(room, 1) * np.vdot(kernel, kernel) * kernels.isolation(kernel)
        problem = KernelProblem(power, cross, matching.shape, matching.ridge, price)
        fit = solve(problem, None, kernel, matching.settings).y
        return fit / fit.sum() if 0 < fit.sum() < np.inf else kernel


def _inside(canvas: Canvas) -> np.ndarray:
    """A weight that fades out towards borders, whose straight edges would draw lines in the kernel.

    Small holes do not count as borders.
    """
    size = (1, _FADE, _FADE)
    seen = np.isfinite(canvas.low).astype(np.float32)
    inside = ndimage.minimum_filter(ndimage.uniform_filter(seen, (1, 3, 3)), size) > 0.3
    return np.abs(ndimage.uniform_filter(inside.astype(np.float32), size)) ** _FADE_POWER * seen


def _direction_weights(power: np.ndarray, shape: Shape) -> np.ndarray:
    """A weight for each frequency that makes all directions count alike.

    Otherwise the ruling direction of bricks or railings is mistaken for the blur's.
    """
    sector, counts = _sectors(shape)
    energy = np.bincount(sector.ravel(), power.ravel()) / counts
    return ((energy / (energy.mean() or 1.0) + 0.1) ** -_BALANCE).astype(np.float32)[sector]


@lru_cache(maxsize=2)
def _sectors(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The sector of each frequency, and the size of each sector."""
    angle = np.arctan2(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    sector = np.rint(angle / np.pi * _SECTORS).astype(np.intp) % _SECTORS
    return sector, np.maximum(np.bincount(sector.ravel()), 1)


def by_lags(
    power: np.ndarray, cross: np.ndarray, shape: Shape, size: Shape, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """From those spectra to the correlations that a kernel of this `size` meets."""
    auto = fft.irfft2(power, shape)[offsets(tuple(2 * m - 1 for m in size), shape)]
    auto[..., size[0] - 1, size[1] - 1] *= 1 + ridge
    return auto, fft.irfft2(cross, shape)[offsets(size, shape)]


class Quadratic(Problem[None, np.ndarray]):
    """Minimise ``<k, A k> / 2 - <cross, k>`` over k >= 0."""

    blocks = (1,)
    cross: np.ndarray
    lipschitz: float

    @abstractmethod
    def _times(self, weights: np.ndarray, /) -> np.ndarray:
        """The product with A."""

    def objective(self, x: None, y: np.ndarray) -> float:
        return float(np.vdot(y, self._times(y) / 2 - self.cross))

    def gradient(self, block: int, x: None, y: np.ndarray, batch: int | None) -> np.ndarray:
        return self._times(y) - self.cross

    def geometry(self, block: int, x: None, y: np.ndarray, batch: int | None) -> Geometry:
        return Euclidean(self.lipschitz, lambda v, _: np.maximum(v, 0, out=v))


class KernelProblem(Quadratic):
    """A is a convolution.

    This is least squares for a fixed sharp image, reduced to that image's autocorrelation
    `power` and its correlation `cross` with the blurred one. Both come as spectra on a
    canvas of `shape`; afterwards a step costs nothing like the size of the image. The
    `ridge`, and the `price` of mass at each entry of k, are relative to A's diagonal.
    """

    def __init__(
        self, power: np.ndarray, cross: np.ndarray, shape: Shape, ridge: float, price: np.ndarray
    ) -> None:
        self.auto, self.cross = by_lags(power, cross, shape, price.shape, ridge)
        self.cross -= price * self.auto.max()
        # A is a corner of a circulant matrix, whose eigenvalues bound its own.
        period = tuple(fft.next_fast_len(n, real=True) for n in self.auto.shape)
        self.lipschitz = float(transfer(self.auto, period).real.max())

    def _times(self, kernel: np.ndarray) -> np.ndarray:
        if kernel.size > _DIRECT:
            return signal.fftconvolve(self.auto, kernel, "valid")
        return _convolve_sparse(self.auto, kernel)


@compiled
def _convolve_sparse(auto: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The valid convolution. Rows keep the pitch of `auto`, so each term is one long loop."""
    rows, columns = kernel.shape
    pitch, flat = auto.shape[1], auto.ravel()
    out = np.zeros(rows * pitch, auto.dtype)
    for i in range(rows):
        for j in range(columns):
            weight = kernel[i, j]
            if weight != 0:
                shifted = flat[(rows - 1 - i) * pitch + columns - 1 - j :]
                for n in range((rows - 1) * pitch + columns):
                    out[n] += weight * shifted[n]
    return out.reshape(rows, pitch)[:, :columns].copy()
