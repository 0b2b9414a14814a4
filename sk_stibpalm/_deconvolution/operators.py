"""Blurring by one kernel, and the periodic canvas on which that is a product of spectra."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft, signal

from . import psf
from .planes import Shape, fill_missing


def transfer(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The gain of a kernel, or of a stack of them, at the frequencies of a real FFT."""
    wrapped = np.zeros((*kernel.shape[:-2], *shape), np.float32)
    np.add.at(wrapped, origin_window(kernel.shape[-2:], shape), kernel.astype(np.float32))
    return fft.rfft2(wrapped)


def origin_window(size: Shape, shape: Shape) -> tuple:
    """The index of a window of this `size` around the origin of periodic planes."""
    return ..., *np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(size, shape, strict=True)))


def to_spectrum(planes: np.ndarray) -> np.ndarray:
    return fft.rfft2(planes, norm="ortho").view(np.float32)


def to_pixels(spectrum: np.ndarray, shape: Shape) -> np.ndarray:
    return fft.irfft2(spectrum.view(np.complex64), shape, norm="ortho")


def multiply_spectrum(spectrum: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return (spectrum.view(np.complex64) * gain).view(np.float32)


def fourier_filter(planes: np.ndarray, gain: np.ndarray) -> np.ndarray:
    spectrum = to_spectrum(planes)
    spectrum.view(np.complex64)[:] *= gain
    return to_pixels(spectrum, planes.shape[1:])


class Convolution:
    """A blur of periodic planes, with one kernel for all of them, or a stack of one for each."""

    def __init__(self, kernel: np.ndarray, shape: Shape) -> None:
        self.kernel, self.shape, self.gain = kernel, shape, transfer(kernel, shape)
        self.adjoint = self.gain.conj()
        self.power = (self.gain * self.adjoint).real.copy()

    def forward(self, planes: np.ndarray) -> np.ndarray:
        return fourier_filter(planes, self.gain)

    def backward(self, planes: np.ndarray, squared: bool = False) -> np.ndarray:
        """The transpose of the blur, or of the one whose entries are `squared`."""
        gain = transfer(self.kernel**2, self.shape).conj() if squared else self.adjoint
        return fourier_filter(planes, gain)

    def forward_from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        """`forward`, from the planes' spectrum."""
        return to_pixels(multiply_spectrum(spectrum, self.gain), self.shape)

    def backward_to_spectrum(self, planes: np.ndarray) -> np.ndarray:
        """The transpose of that."""
        return multiply_spectrum(to_spectrum(planes), self.adjoint)


class PaddedImage:
    """Blurred planes on a periodic canvas that also holds all that the blur mixed into them.

    Each pixel is known to lie between `low` and `high`. Those are equal where it was
    observed, open above where it was clipped, and open on both sides elsewhere.
    """

    def __init__(self, planes: np.ndarray, clipped: np.ndarray, kernel_shape: Shape) -> None:
        size = planes.shape[1:]
        self.shape = tuple(
            1 if n == m == 1 and axis == 0 else fft.next_fast_len(max(n + m - 1, n + 2), real=True)
            for axis, (n, m) in enumerate(zip(size, kernel_shape, strict=True))
        )
        before = [(total - n) // 2 for total, n in zip(self.shape, size, strict=True)]
        self.interior = (slice(None), *(slice(b, b + n) for b, n in zip(before, size, strict=True)))
        self.low = np.full((len(planes), *self.shape), -np.inf, np.float32)
        self.high = -self.low
        missing = np.isnan(planes)
        np.copyto(self.low[self.interior], planes, where=~missing)
        np.copyto(self.high[self.interior], planes, where=~(missing | clipped))
        self.guess = np.roll(_pad_with_ramps(fill_missing(planes), self.shape), before, (1, 2))

    @property
    def guess_spectrum(self) -> np.ndarray:
        """The spectrum of `guess`, which is the planes with all that is unknown filled smoothly."""
        return to_spectrum(self.guess)

    def residual(self, pixels: np.ndarray) -> np.ndarray:
        """How far each pixel is from what is known of it. The pixels are overwritten."""
        pixels -= self.project(pixels)
        return pixels

    def project(self, pixels: np.ndarray) -> np.ndarray:
        nearest = np.maximum(pixels, self.low)
        return np.minimum(nearest, self.high, out=nearest)


def _pad_with_ramps(planes: np.ndarray, shape: Shape) -> np.ndarray:
    """The planes extended by ramps from each border to the opposite one."""
    for axis, total in zip((1, 2), shape, strict=True):
        gap = total - planes.shape[axis]
        ramp = np.linspace(0, 1, gap + 2, dtype=np.float32)[1:-1].reshape(-1, *[1] * (2 - axis))
        first, last = planes.take([0], axis), planes.take([-1], axis)
        planes = np.concatenate([planes, last + ramp * (first - last)], axis)
    return planes


def frequencies(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Those of a real FFT in cycles a pixel: a column for down, and a row for across."""
    return fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])


@lru_cache(maxsize=4)
def laplacian(shape: Shape) -> np.ndarray:
    """The squared gain of the gradient at each frequency of a real FFT."""
    rows, columns = (np.cos(2 * np.pi * f) for f in frequencies(shape))
    return (4 - 2 * rows - 2 * columns).astype(np.float32)


# A blur that changes slowly across a canvas: each block of the result has a kernel of its own.


class BlockwiseConvolution:
    """Has the methods of a `Convolution`, but takes all beyond the canvas for zero.

    `kernels_at` gives the kernels of some points, in a window with odd sides. A block's side is
    about `side`, and it takes the kernel of its middle.
    """

    def __init__(
        self, kernels_at: Callable[[np.ndarray], np.ndarray], shape: Shape, side: float
    ) -> None:
        self.shape = shape
        self.counts = tuple(max(1, round(n / side)) for n in shape)
        self.block = tuple(-(-n // count) for n, count in zip(shape, self.counts, strict=True))
        middles = np.moveaxis(np.indices(self.counts), 0, -1) * self.block
        self.kernels = kernels_at(middles + (np.array(self.block) - 1) / 2).astype(np.float32)
        self.reach = tuple(m // 2 for m in self.kernels.shape[2:])
        sides = zip(self.block, self.reach, strict=True)
        self.period = tuple(fft.next_fast_len(n + 2 * reach, real=True) for n, reach in sides)
        self.gains = self._gains(self.kernels)

    def _gains(self, kernels: np.ndarray) -> np.ndarray:
        """They move a block from the middle of its patch to the corner."""
        wrapped = np.zeros((*self.counts, *self.period), np.float32)
        wrapped[..., : kernels.shape[2], : kernels.shape[3]] = kernels
        return fft.rfft2(np.roll(wrapped, np.multiply(-2, self.reach), (2, 3)))

    @cached_property
    def power(self) -> np.ndarray:
        """The greatest at each frequency, among nine blocks."""
        rows, columns = ({0, count // 2, count - 1} for count in self.counts)
        gains = (transfer(self.kernels[at], self.shape) for at in product(rows, columns))
        return np.max([np.square(np.abs(gain)) for gain in gains], axis=0)

    def forward(self, planes: np.ndarray) -> np.ndarray:
        padded, inside = self._padded(len(planes))
        padded[inside] = planes
        spectra = fft.rfft2(self._patches(padded))
        spectra *= self.gains
        rows = fft.ifft(spectra, axis=-2, overwrite_x=True)[..., : self.block[0], :]
        blocks = fft.irfft(rows, self.period[1])[..., : self.block[1]]
        whole = blocks.swapaxes(2, 3).reshape(len(planes), *np.multiply(self.counts, self.block))
        return np.ascontiguousarray(whole[:, : self.shape[0], : self.shape[1]])

    def backward(self, planes: np.ndarray, squared: bool = False) -> np.ndarray:
        missing = np.multiply(self.counts, self.block) - self.shape
        whole = np.pad(planes, [(0, 0), *((0, n) for n in missing)])
        blocks = whole.reshape(len(planes), self.counts[0], self.block[0], -1, self.block[1])
        rows = fft.rfft(blocks.swapaxes(2, 3), self.period[1])
        spectra = fft.fft(rows, self.period[0], axis=-2)
        spectra *= (self._gains(self.kernels**2) if squared else self.gains).conj()
        parts = fft.irfft2(spectra, self.period, overwrite_x=True)
        padded, inside = self._padded(len(planes))
        patches = self._patches(padded)
        for i, j in np.ndindex(self.counts):  # They overlap.
            patches[:, i, j] += parts[:, i, j]
        return padded[inside].copy()

    def forward_from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        return self.forward(to_pixels(spectrum, self.shape))

    def backward_to_spectrum(self, planes: np.ndarray) -> np.ndarray:
        return to_spectrum(self.backward(planes))

    def _padded(self, count: int) -> tuple[np.ndarray, tuple[slice, ...]]:
        """Zeros that hold every patch, and the place of the canvas in them."""
        size = np.multiply(np.subtract(self.counts, 1), self.block) + self.period
        inside = (slice(reach, reach + n) for reach, n in zip(self.reach, self.shape, strict=True))
        return np.zeros((count, *size), np.float32), (slice(None), *inside)

    def _patches(self, padded: np.ndarray) -> np.ndarray:
        """A view of each block with all that the blur mixes into it."""
        patches = sliding_window_view(padded, self.period, (1, 2), writeable=True)
        return patches[:, :: self.block[0], :: self.block[1]]


# The poses of a shaking camera, and the kernel that they give each point of its picture.


class CameraPoses(NamedTuple):
    """Each row of `places` is a shift down, a shift to the right, and a roll about some pivot.

    The roll is in radians, and so small that its arcs are straight. The `weights` sum to 1. An arm
    is the (row, column) of a point, less that of the pivot.
    """

    motions: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_kernel(cls, kernel: np.ndarray) -> "CameraPoses":
        """The entries of a kernel, about its centre of mass."""
        places, weights = np.argwhere(kernel[..., None] > 0), kernel[kernel > 0].astype(np.float64)
        return cls(places, weights / weights.sum()).centred()

    @classmethod
    def equally_weighted(cls, places: np.ndarray) -> "CameraPoses":
        return cls(places, np.full(len(places), 1 / len(places)))

    @property
    def roll_std(self) -> float:
        """Its standard deviation."""
        return float(np.sqrt(self.weights @ self.centred().motions[:, 2] ** 2))

    @property
    def centre_kernel(self) -> np.ndarray:
        """The kernel at the pivot."""
        return self.kernels(np.zeros((1, 2)))[0]

    def without_roll(self) -> "CameraPoses":
        """Without their roll."""
        return self._replace(motions=self.motions * [1, 1, 0])

    def centred(self) -> "CameraPoses":
        """With a mean of zero, or else the picture would come out shifted and turned."""
        return self._replace(motions=self.motions - self.weights @ self.motions)

    def zoomed(self, zoom: float) -> "CameraPoses":
        return self._replace(motions=self.motions * [zoom, zoom, 1])

    def within(self, size: Shape, offset: np.ndarray) -> "CameraPoses":
        """Shifted, and then shrunk, until this window holds the kernels out to such arms."""
        moves, reach = (
            self.displacements(np.array([offset, -offset])),
            np.maximum(np.array(size) // 2 - 1e-3, 0),
        )
        low, high = moves.min(axis=(0, 1)), moves.max(axis=(0, 1))
        scale = min(1, *(2 * reach / np.maximum(high - low, 1e-9)))
        shift = np.clip(0, -reach - scale * low, reach - scale * high)
        return self._replace(motions=scale * self.motions + [*shift, 0])

    def displacements(self, offsets: np.ndarray) -> np.ndarray:
        """How far each pose moves each point: (poses, arms, 2), in single precision."""
        places = self.motions.astype(np.float32)[:, None]
        return places[..., :2] + places[..., 2:] * roll_directions(offsets)

    def window(self, offsets: np.ndarray) -> Shape:
        """The least one with odd sides that holds the kernels of all points between these."""
        reach = np.abs(
            self.displacements(np.array([offsets.min(axis=0), offsets.max(axis=0)]))
        ).max(axis=(0, 1))
        return tuple((2 * np.ceil(reach) + 1).astype(int).tolist())

    def kernels(self, offsets: np.ndarray, size: Shape | None = None) -> np.ndarray:
        size = size or self.window(offsets)
        local = (self.projection(offsets, size) @ self.weights).reshape(-1, *size)
        return local / local.sum(axis=(1, 2), keepdims=True)

    def projection(self, offsets: np.ndarray, size: Shape) -> sp.csc_array:
        """From the weights to the flat kernels of some points, each in a window of `size`.

        A pose is shared among the four entries around it. One beyond the window lands on its edge.
        """
        last = np.array(size, np.float32) - 1
        places = (self.displacements(offsets) + last // 2).clip(0, last)
        first = np.minimum(np.floor(places), np.maximum(last - 1, 0))
        down, across = np.moveaxis(places - first, 2, 0)
        rows, columns = np.moveaxis(first.astype(np.int32), 2, 0)
        corner = (np.arange(len(offsets), dtype=np.int32) * size[0] + rows) * size[1] + columns
        below, beside = size[1] * (size[0] > 1), int(size[1] > 1)
        entries = np.stack([corner + step for step in (0, beside, below, below + beside)], axis=2)
        shares = np.stack([a * b for a in (1 - down, down) for b in (1 - across, across)], axis=2)
        starts = np.arange(len(places) + 1, dtype=np.int32) * 4 * len(offsets)
        shape = (len(offsets) * size[0] * size[1], len(places))
        return sp.csc_array((shares.ravel(), entries.ravel(), starts), shape=shape)


def roll_directions(offsets: np.ndarray) -> np.ndarray:
    """How far a roll of one radian moves these points."""
    return (offsets[:, ::-1] * [-1, 1]).astype(np.float32)


# The two models of a blur: one kernel for the whole frame, or the poses of a camera that rolled.
#
# Points are (row, column) in pixels. Both models answer the same questions, so that the restoration
# need not know which it has.


# Across a block of a patchwork, the roll spreads the blur by about so many pixels. A block is at
# least this share of the blur's length, or else its margins would cost too much.
_BLUR_CHANGE_PER_BLOCK, _MIN_BLOCK_SHARE = 0.55, 0.9
_GRID_RADIUS = (
    3  # The points of a grid on each side of the middle, along the longer side of the frame.
)


class UniformBlur(NamedTuple):
    kernel: np.ndarray

    @property
    def size(self) -> Shape:
        """The window that holds the blur of any point."""
        return self.kernel.shape

    @property
    def block_side(self) -> float:
        """That of a square within which one kernel holds."""
        return np.inf

    def kernels_at(self, points: ArrayLike) -> np.ndarray:
        """The kernels of (..., 2) points."""
        return np.broadcast_to(self.kernel, (*np.shape(points)[:-1], *self.size))

    def with_origin(self, corner: ArrayLike) -> "UniformBlur":
        """The same blur, in an array that starts at this point."""
        return self

    def halved(self) -> "UniformBlur":
        """The same blur between `planes.halved` images."""
        return UniformBlur(psf.halved(self.kernel))

    def operator(self, shape: Shape) -> Convolution:
        """The blur of a canvas."""
        return Convolution(self.kernel, shape)

    def apply_valid(self, padded: np.ndarray) -> np.ndarray:
        """The blur of a plane that has half of `size` added on each side."""
        return signal.convolve(padded, psf.odd(self.kernel), "valid")


class RotationalBlur(NamedTuple):
    """A weighted sum of shifted copies of the scene, each turned about the `pivot`."""

    poses: CameraPoses
    pivot: np.ndarray
    size: Shape

    @classmethod
    def of(cls, poses: CameraPoses, frame: Shape) -> "RotationalBlur":
        """That of a camera which rolls about the middle of its frame."""
        pivot = (np.array(frame) - 1) / 2
        return cls(poses, pivot, poses.window(np.array([pivot, -pivot])))

    @property
    def block_side(self) -> float:
        return max(
            _BLUR_CHANGE_PER_BLOCK / (self.poses.roll_std + 1e-9),
            _MIN_BLOCK_SHARE * max(self.size),
            16,
        )

    def kernels_at(self, points: ArrayLike) -> np.ndarray:
        local = self.poses.kernels(np.reshape(points, (-1, 2)) - self.pivot)
        return local.reshape(*np.shape(points)[:-1], *local.shape[1:])

    def kernel_grid(self, size: Shape | None = None) -> np.ndarray:
        """The kernels of points from corner to corner of the frame, with the middle among them."""
        size = size or self.size
        counts = (
            2 * np.maximum(np.rint(_GRID_RADIUS * self.pivot / self.pivot.max()), 1).astype(int) + 1
        )
        offsets = np.array(list(product(*map(np.linspace, -self.pivot, self.pivot, counts))))
        return self.poses.kernels(offsets, size).reshape(*counts, *size)

    def with_origin(self, corner: ArrayLike) -> "RotationalBlur":
        return self._replace(pivot=self.pivot - corner)

    def halved(self) -> "RotationalBlur":
        size = tuple(m // 4 * 2 + 3 for m in self.size)
        return RotationalBlur(self.poses.zoomed(0.5), (self.pivot - 0.5) / 2, size)

    def operator(self, shape: Shape) -> BlockwiseConvolution:
        return BlockwiseConvolution(self.kernels_at, shape, self.block_side)

    def apply_valid(self, padded: np.ndarray) -> np.ndarray:
        reach = np.array(self.size) // 2
        blurred = self.with_origin(-reach).operator(padded.shape).forward(padded[None])[0]
        return blurred[tuple(slice(r, n - r) for r, n in zip(reach, padded.shape, strict=True))]


Blur = UniformBlur | RotationalBlur


def apply_blur(plane: np.ndarray, blur: Blur) -> np.ndarray:
    """With mirrored borders. Unobserved pixels stay so and do not spread."""
    missing = np.isnan(plane)
    if missing.any():
        seen = apply_blur(1.0 - missing, blur) / blur.kernels_at((0, 0)).sum()
        mean = apply_blur(np.nan_to_num(plane), blur) / np.maximum(seen, 1e-9)
        return np.where(missing | (seen < 1e-9), plane, mean)
    margins = [(m // 2,) * 2 for m in blur.size]
    return blur.apply_valid(np.pad(plane.astype(np.float64), margins, "symmetric"))
