"""Blurring by one kernel, and the periodic canvas on which that is a product of spectra."""

from functools import lru_cache

import numpy as np
from scipy import fft, signal

from ..images.planes import Shape, filled
from .kernels import odd


def transfer(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The gain of the kernel at each frequency of a real FFT of this shape."""
    wrapped = np.zeros(shape, np.float32)
    np.add.at(wrapped, offsets(kernel.shape, shape), kernel.astype(np.float32))
    return fft.rfft2(wrapped)


def offsets(size: Shape, shape: Shape) -> tuple[np.ndarray, ...]:
    """The index of a window of this `size` around the origin of a periodic array."""
    return np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(size, shape, strict=True)))


def blur(plane: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve with mirrored borders. Unobserved pixels stay so and do not spread."""
    missing = np.isnan(plane)
    if missing.any():
        seen = blur(1.0 - missing, kernel) / kernel.sum()
        blurred = blur(np.nan_to_num(plane), kernel) / np.maximum(seen, 1e-9)
        return np.where(missing | (seen < 1e-9), plane, blurred)
    kernel = odd(kernel)
    padded = np.pad(plane.astype(np.float64), [(m // 2,) * 2 for m in kernel.shape], "symmetric")
    return signal.convolve(padded, kernel, "valid")


def to_spectrum(planes: np.ndarray) -> np.ndarray:
    return fft.rfft2(planes, norm="ortho").view(np.float32)


def to_pixels(spectrum: np.ndarray, shape: Shape) -> np.ndarray:
    return fft.irfft2(spectrum.view(np.complex64), shape, norm="ortho")


def times(spectrum: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return (spectrum.view(np.complex64) * gain).view(np.float32)


def filtered(planes: np.ndarray, gain: np.ndarray) -> np.ndarray:
    spectrum = to_spectrum(planes)
    spectrum.view(np.complex64)[:] *= gain
    return to_pixels(spectrum, planes.shape[1:])


class Canvas:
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
        self.window = (slice(None), *(slice(b, b + n) for b, n in zip(before, size, strict=True)))
        self.low = np.full((len(planes), *self.shape), -np.inf, np.float32)
        self.high = -self.low
        missing = np.isnan(planes)
        np.copyto(self.low[self.window], planes, where=~missing)
        np.copyto(self.high[self.window], planes, where=~(missing | clipped))
        self.guess = np.roll(_bridged(filled(planes), self.shape), before, (1, 2))

    @property
    def start(self) -> np.ndarray:
        """The spectrum of `guess`, which is the planes with all that is unknown filled smoothly."""
        return to_spectrum(self.guess)

    def excess(self, pixels: np.ndarray) -> np.ndarray:
        """How far each pixel is from what is known of it. The pixels are overwritten."""
        pixels -= self.nearest(pixels)
        return pixels

    def nearest(self, pixels: np.ndarray) -> np.ndarray:
        nearest = np.maximum(pixels, self.low)
        return np.minimum(nearest, self.high, out=nearest)


def _bridged(planes: np.ndarray, shape: Shape) -> np.ndarray:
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
