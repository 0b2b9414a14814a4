"""Blurring by one kernel, and the periodic canvas on which that is a product of spectra."""

from functools import lru_cache

import numpy as np
from scipy import fft

from ..images.planes import Shape, filled


def transfer(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The gain of a kernel, or of a stack of them, at the frequencies of a real FFT."""
    wrapped = np.zeros((*kernel.shape[:-2], *shape), np.float32)
    np.add.at(wrapped, offsets(kernel.shape[-2:], shape), kernel.astype(np.float32))
    return fft.rfft2(wrapped)


def offsets(size: Shape, shape: Shape) -> tuple:
    """The index of a window of this `size` around the origin of periodic planes."""
    return ..., *np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(size, shape, strict=True)))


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


class Convolution:
    """A blur of periodic planes, with one kernel for all of them, or a stack of one for each."""

    def __init__(self, kernel: np.ndarray, shape: Shape) -> None:
        self.kernel, self.shape, self.gain = kernel, shape, transfer(kernel, shape)
        self.adjoint = self.gain.conj()
        self.power = (self.gain * self.adjoint).real.copy()

    def forward(self, planes: np.ndarray) -> np.ndarray:
        return filtered(planes, self.gain)

    def backward(self, planes: np.ndarray, squared: bool = False) -> np.ndarray:
        """The transpose of the blur, or of the one whose entries are `squared`."""
        gain = transfer(self.kernel**2, self.shape).conj() if squared else self.adjoint
        return filtered(planes, gain)

    def of_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        """`forward`, from the planes' spectrum."""
        return to_pixels(times(spectrum, self.gain), self.shape)

    def back_to_spectrum(self, planes: np.ndarray) -> np.ndarray:
        """The transpose of that."""
        return times(to_spectrum(planes), self.adjoint)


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
