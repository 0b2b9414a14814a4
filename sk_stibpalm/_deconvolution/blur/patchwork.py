"""A blur that changes slowly across a canvas: each block of the result has a kernel of its own."""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..images.planes import Shape
from .convolution import to_pixels, to_spectrum, transfer


class Patchwork:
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

    def of_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        return self.forward(to_pixels(spectrum, self.shape))

    def back_to_spectrum(self, planes: np.ndarray) -> np.ndarray:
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
