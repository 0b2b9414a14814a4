"""Blur as a linear operator, for one kernel and for the poses of a camera that rolled.

A `Blur` describes it: `UniformBlur` or `RotationalBlur`, which have the same methods. Its
`operator` applies it and its transpose on the periodic domain of a `PaddedImage`. Points are
(row, column) in pixels. A *gain* is a filter's value at each frequency of a real FFT.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft, signal

from . import psf
from .planes import Region, Shape, fill_missing

_BLUR_CHANGE_PER_BLOCK = 0.55  # Pixels by which a roll may change the blur across one block.
_MIN_BLOCK_SHARE = 0.9  # Of the blur's length. Smaller blocks would spend too much on margins.
_GRID_RADIUS = 3  # Points of `kernels_` on each side of the centre, along the frame's longer side.


def transfer(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """Return the gain of a kernel, or of a stack of them, on a periodic domain of `shape`."""
    wrapped = np.zeros((*kernel.shape[:-2], *shape), np.float32)
    np.add.at(wrapped, origin_window(kernel.shape[-2:], shape), kernel.astype(np.float32))
    return fft.rfft2(wrapped)


def origin_window(size: Shape, shape: Shape) -> tuple:
    """Return the index of a window of this `size` around the origin of periodic planes."""
    return ..., *np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(size, shape, strict=True)))


def to_spectrum(planes: np.ndarray) -> np.ndarray:
    """Return the orthonormal real FFT, as floats with real and imaginary parts side by side."""
    return fft.rfft2(planes, norm="ortho").view(np.float32)


def to_pixels(spectrum: np.ndarray, shape: Shape) -> np.ndarray:
    """Invert `to_spectrum`, for planes of this (height, width)."""
    return fft.irfft2(spectrum.view(np.complex64), shape, norm="ortho")


def multiply_spectrum(spectrum: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return (spectrum.view(np.complex64) * gain).view(np.float32)


def fourier_filter(planes: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Multiply the spectrum of periodic planes by a gain, and return them as pixels."""
    spectrum = to_spectrum(planes)
    spectrum.view(np.complex64)[:] *= gain
    return to_pixels(spectrum, planes.shape[1:])


class Convolution:
    """Periodic convolution of planes by one kernel."""

    def __init__(self, kernel: np.ndarray, shape: Shape) -> None:
        self.kernel, self.shape, self.gain = kernel, shape, transfer(kernel, shape)
        self.adjoint = self.gain.conj()
        self.power = (self.gain * self.adjoint).real.copy()

    def forward(self, planes: np.ndarray) -> np.ndarray:
        return fourier_filter(planes, self.gain)

    def backward(self, planes: np.ndarray, squared: bool = False) -> np.ndarray:
        """Apply the transpose of the blur, or of the blur whose entries are `squared`."""
        gain = transfer(self.kernel**2, self.shape).conj() if squared else self.adjoint
        return fourier_filter(planes, gain)

    def forward_from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        return to_pixels(multiply_spectrum(spectrum, self.gain), self.shape)

    def backward_to_spectrum(self, planes: np.ndarray) -> np.ndarray:
        return multiply_spectrum(to_spectrum(planes), self.adjoint)


class PaddedImage:
    """Blurred planes on a periodic domain, padded to hold all that the blur mixed into them.

    The blurred value of each pixel lies between `low` and `high`. Those are equal where it was
    observed, open above where it was clipped, and infinite where it is missing or padding.
    `interior` indexes the image, and `guess` has all unknown pixels filled in smoothly.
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
        return to_spectrum(self.guess)

    def region_around(self, region: Region) -> Region:
        """Return the domain's place in an image, if its interior lies at `region` there."""
        starts = (s.start - inner.start for s, inner in zip(region, self.interior[1:], strict=True))
        return tuple(slice(start, start + n) for start, n in zip(starts, self.shape, strict=True))

    def residual(self, pixels: np.ndarray) -> np.ndarray:
        """Overwrite predicted pixels with their signed distance from their allowed intervals."""
        pixels -= self.project(pixels)
        return pixels

    def project(self, pixels: np.ndarray) -> np.ndarray:
        """Return the nearest pixels that agree with all that is known of them."""
        nearest = np.maximum(pixels, self.low)
        return np.minimum(nearest, self.high, out=nearest)


def _pad_with_ramps(planes: np.ndarray, shape: Shape) -> np.ndarray:
    """Extend the planes to `shape` by linear ramps from each edge to the opposite one."""
    for axis, total in zip((1, 2), shape, strict=True):
        gap = total - planes.shape[axis]
        ramp = np.linspace(0, 1, gap + 2, dtype=np.float32)[1:-1].reshape(-1, *[1] * (2 - axis))
        first, last = planes.take([0], axis), planes.take([-1], axis)
        planes = np.concatenate([planes, last + ramp * (first - last)], axis)
    return planes


def frequencies(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return a real FFT's frequencies down (a column) and across (a row), in cycles per pixel."""
    return fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])


@lru_cache(maxsize=4)
def laplacian(shape: Shape) -> np.ndarray:
    """Return the gain of the negative Laplacian, which is the squared gain of the gradient."""
    rows, columns = (np.cos(2 * np.pi * f) for f in frequencies(shape))
    return (4 - 2 * rows - 2 * columns).astype(np.float32)


class BlockwiseConvolution:
    """A slowly varying blur, in which each block of the result takes the kernel of its centre.

    It has the methods of `Convolution`, works by overlap-save, and takes pixels beyond the domain
    for zero. `kernels_at` returns kernels with odd sides, and blocks are about `side` pixels wide.
    """

    def __init__(
        self, kernels_at: Callable[[np.ndarray], np.ndarray], shape: Shape, side: float
    ) -> None:
        self.shape = shape
        self.counts = tuple(max(1, round(n / side)) for n in shape)
        self.block = tuple(-(-n // count) for n, count in zip(shape, self.counts, strict=True))
        corners = np.moveaxis(np.indices(self.counts), 0, -1) * self.block
        self.kernels = kernels_at(corners + (np.array(self.block) - 1) / 2).astype(np.float32)
        self.radii = tuple(m // 2 for m in self.kernels.shape[2:])
        sides = zip(self.block, self.radii, strict=True)
        self.period = tuple(fft.next_fast_len(n + 2 * radius, real=True) for n, radius in sides)
        self.gains = self._gains(self.kernels)

    def _gains(self, kernels: np.ndarray) -> np.ndarray:
        """Return the blocks' gains, with a shift that moves a block to the corner of its patch."""
        wrapped = np.zeros((*self.counts, *self.period), np.float32)
        wrapped[..., : kernels.shape[2], : kernels.shape[3]] = kernels
        return fft.rfft2(np.roll(wrapped, np.multiply(-2, self.radii), (2, 3)))

    @cached_property
    def power(self) -> np.ndarray:
        """The largest squared gain at each frequency, among nine blocks across the domain."""
        rows, columns = ({0, count // 2, count - 1} for count in self.counts)
        gains = (transfer(self.kernels[at], self.shape) for at in product(rows, columns))
        return np.max([np.square(np.abs(gain)) for gain in gains], axis=0)

    def forward(self, planes: np.ndarray) -> np.ndarray:
        """Blur the planes. Only the rows that a block keeps get the second inverse transform."""
        padded, inside = self._padded(len(planes))
        padded[inside] = planes
        spectra = fft.rfft2(self._patches(padded))
        spectra *= self.gains
        rows = fft.ifft(spectra, axis=-2, overwrite_x=True)[..., : self.block[0], :]
        blocks = fft.irfft(rows, self.period[1])[..., : self.block[1]]
        whole = blocks.swapaxes(2, 3).reshape(len(planes), *np.multiply(self.counts, self.block))
        return np.ascontiguousarray(whole[:, : self.shape[0], : self.shape[1]])

    def backward(self, planes: np.ndarray, squared: bool = False) -> np.ndarray:
        """Apply the transpose of the blur, or of the blur whose entries are `squared`."""
        missing = np.multiply(self.counts, self.block) - self.shape
        whole = np.pad(planes, [(0, 0), *((0, n) for n in missing)])
        blocks = whole.reshape(len(planes), self.counts[0], self.block[0], -1, self.block[1])
        rows = fft.rfft(blocks.swapaxes(2, 3), self.period[1])
        spectra = fft.fft(rows, self.period[0], axis=-2)
        spectra *= (self._gains(self.kernels**2) if squared else self.gains).conj()
        parts = fft.irfft2(spectra, self.period, overwrite_x=True)
        padded, inside = self._padded(len(planes))
        patches = self._patches(padded)
        for i, j in np.ndindex(self.counts):  # Patches overlap, so they are added one by one.
            patches[:, i, j] += parts[:, i, j]
        return padded[inside].copy()

    def forward_from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        return self.forward(to_pixels(spectrum, self.shape))

    def backward_to_spectrum(self, planes: np.ndarray) -> np.ndarray:
        return to_spectrum(self.backward(planes))

    def _padded(self, count: int) -> tuple[np.ndarray, tuple[slice, ...]]:
        """Return `count` planes of zeros that hold every patch, and the domain's index in them."""
        size = np.multiply(np.subtract(self.counts, 1), self.block) + self.period
        inside = (
            slice(radius, radius + n) for radius, n in zip(self.radii, self.shape, strict=True)
        )
        return np.zeros((count, *size), np.float32), (slice(None), *inside)

    def _patches(self, padded: np.ndarray) -> np.ndarray:
        """View each block's patch: the block with the margin that the blur mixes into it."""
        patches = sliding_window_view(padded, self.period, (1, 2), writeable=True)
        return patches[:, :: self.block[0], :: self.block[1]]


class CameraPoses(NamedTuple):
    """The poses of a camera during an exposure, with `weights` that sum to 1.

    Each row of `motions` is a shift down, a shift to the right, and a roll about a pivot. The roll
    is in radians, and small enough to be linearised. An *offset* is a point less the pivot.
    """

    motions: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_kernel(cls, kernel: np.ndarray) -> "CameraPoses":
        """Make a pose without a roll of each entry of a kernel, relative to its centroid."""
        motions = np.argwhere(kernel[..., None] > 0)
        weights = kernel[kernel > 0].astype(np.float64)
        return cls(motions, weights / weights.sum()).centred()

    @classmethod
    def equally_weighted(cls, motions: np.ndarray) -> "CameraPoses":
        return cls(motions, np.full(len(motions), 1 / len(motions)))

    @property
    def roll_std(self) -> float:
        return float(np.sqrt(self.weights @ self.centred().motions[:, 2] ** 2))

    @property
    def centre_kernel(self) -> np.ndarray:
        return self.kernels(np.zeros((1, 2)))[0]

    def without_roll(self) -> "CameraPoses":
        return self._replace(motions=self.motions * [1, 1, 0])

    def centred(self) -> "CameraPoses":
        """Subtract the mean pose, which would shift and turn the restored picture."""
        return self._replace(motions=self.motions - self.weights @ self.motions)

    def zoomed(self, zoom: float) -> "CameraPoses":
        """Return the same poses for an image that is `zoom` times as large."""
        return self._replace(motions=self.motions * [zoom, zoom, 1])

    def within(self, size: Shape, corner: np.ndarray) -> "CameraPoses":
        """Shift and shrink the poses until kernels fit `size`, out to the offset `corner`."""
        moves = self.displacements(np.array([corner, -corner]))
        radii = np.maximum(np.array(size) // 2 - 1e-3, 0)
        low, high = moves.min(axis=(0, 1)), moves.max(axis=(0, 1))
        scale = min(1, *(2 * radii / np.maximum(high - low, 1e-9)))
        shift = np.clip(0, -radii - scale * low, radii - scale * high)
        return self._replace(motions=scale * self.motions + [*shift, 0])

    def displacements(self, offsets: np.ndarray) -> np.ndarray:
        """Return how far each pose moves each point, as float32 of shape (poses, offsets, 2)."""
        motions = self.motions.astype(np.float32)[:, None]
        return motions[..., :2] + motions[..., 2:] * roll_directions(offsets)

    def window(self, offsets: np.ndarray) -> Shape:
        """Return the least odd window that holds the kernels of all points between `offsets`."""
        corners = np.array([offsets.min(axis=0), offsets.max(axis=0)])
        radii = np.abs(self.displacements(corners)).max(axis=(0, 1))
        return tuple((2 * np.ceil(radii) + 1).astype(int).tolist())

    def kernels(self, offsets: np.ndarray, size: Shape | None = None) -> np.ndarray:
        """Return the kernel at each offset, as (offsets, height, width).

        Each pose is shared bilinearly by four entries. One beyond `size` lands on the edge.
        """
        size = size or self.window(offsets)
        last = np.array(size, np.float32) - 1
        positions = (self.displacements(offsets) + last // 2).clip(0, last)
        first = np.minimum(np.floor(positions), np.maximum(last - 1, 0))
        down, across = np.moveaxis(positions - first, 2, 0)
        rows, columns = np.moveaxis(first.astype(np.intp), 2, 0)
        corner = (np.arange(len(offsets)) * size[0] + rows) * size[1] + columns
        below, beside = size[1] * (size[0] > 1), int(size[1] > 1)
        entries = np.array([corner + step for step in (0, beside, below, below + beside)])
        shares = np.array([a * b for a in (1 - down, down) for b in (1 - across, across)])
        masses, count = shares * self.weights[:, None], len(offsets) * size[0] * size[1]
        local = np.bincount(entries.ravel(), masses.ravel(), count).reshape(-1, *size)
        return local / local.sum(axis=(1, 2), keepdims=True)


def roll_directions(offsets: np.ndarray) -> np.ndarray:
    """Return how far a roll of one radian moves the points at these offsets."""
    return (offsets[:, ::-1] * [-1, 1]).astype(np.float32)


class UniformBlur(NamedTuple):
    """One kernel for the whole frame."""

    kernel: np.ndarray

    @property
    def size(self) -> Shape:
        """The window that holds the kernel of any point."""
        return self.kernel.shape

    @property
    def block_side(self) -> float:
        """The side of a square within which one kernel is accurate enough."""
        return np.inf

    def kernels_at(self, points: ArrayLike) -> np.ndarray:
        """Return the kernels at points of shape (..., 2), as (..., height, width)."""
        return np.broadcast_to(self.kernel, (*np.shape(points)[:-1], *self.size))

    def with_origin(self, corner: ArrayLike) -> "UniformBlur":
        """Return the same blur for a crop that starts at the point `corner`."""
        return self

    def halved(self) -> "UniformBlur":
        """Return the same blur for images from `planes.halve`."""
        return UniformBlur(psf.halved(self.kernel))

    def operator(self, shape: Shape) -> Convolution:
        """Return the linear operator that blurs a periodic domain of this shape."""
        return Convolution(self.kernel, shape)

    def apply_valid(self, padded: np.ndarray) -> np.ndarray:
        """Blur a plane that has ``size // 2`` pixels of padding on each side, and drop those."""
        return signal.convolve(padded, psf.odd(self.kernel), "valid")


class RotationalBlur(NamedTuple):
    """A weighted sum of copies of the scene, each shifted and turned about the point `pivot`."""

    poses: CameraPoses
    pivot: np.ndarray
    size: Shape

    @classmethod
    def of(cls, poses: CameraPoses, frame: Shape) -> "RotationalBlur":
        """Return the blur of a camera that rolls about the centre of a frame of this shape."""
        pivot = (np.array(frame) - 1) / 2
        return cls(poses, pivot, poses.window(np.array([pivot, -pivot])))

    @property
    def block_side(self) -> float:
        accurate = _BLUR_CHANGE_PER_BLOCK / (self.poses.roll_std + 1e-9)
        return max(accurate, _MIN_BLOCK_SHARE * max(self.size), 16)

    def kernels_at(self, points: ArrayLike) -> np.ndarray:
        local = self.poses.kernels(np.reshape(points, (-1, 2)) - self.pivot)
        return local.reshape(*np.shape(points)[:-1], *local.shape[1:])

    def kernel_grid(self, size: Shape | None = None) -> np.ndarray:
        """Return the kernels on a grid from corner to corner that includes the frame's centre."""
        size = size or self.size
        radii = np.maximum(np.rint(_GRID_RADIUS * self.pivot / self.pivot.max()), 1)
        counts = 2 * radii.astype(int) + 1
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
        radii = np.array(self.size) // 2
        blurred = self.with_origin(-radii).operator(padded.shape).forward(padded[None])[0]
        return blurred[tuple(slice(r, n - r) for r, n in zip(radii, padded.shape, strict=True))]


Blur = UniformBlur | RotationalBlur


def apply_blur(plane: np.ndarray, blur: Blur) -> np.ndarray:
    """Blur one plane with mirrored edges. Unobserved pixels stay so, and do not spread."""
    missing = np.isnan(plane)
    if missing.any():
        seen = apply_blur(1.0 - missing, blur) / blur.kernels_at((0, 0)).sum()
        mean = apply_blur(np.nan_to_num(plane), blur) / np.maximum(seen, 1e-9)
        return np.where(missing | (seen < 1e-9), plane, mean)
    margins = [(m // 2,) * 2 for m in blur.size]
    return blur.apply_valid(np.pad(plane.astype(np.float64), margins, "symmetric"))
