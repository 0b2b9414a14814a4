"""The criterion: how much more likely an image is under a kernel than under no blur.

A sharp scene has a smooth spectrum, and a blur multiplies it by the kernel's, with all its
ripples and zeros. Whittle's likelihood of the periodogram measures that. It cannot tell a kernel
from its half turn, so a second term looks at the phase: undoing the right one gathers edges, and
makes them sparser than undoing the opposite one does. Both terms are in nats a frequency.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from ..blur.convolution import frequencies, offsets, transfer
from ..images.planes import Shape, filled
from ..images.sampling import best_tiles
from .whittle import Fit, Whittle

_TILE_SIDE, _N_TILES = 256, 9
# In cycles a tile and cycles a pixel. Below is the scene's layout, above are lens and demosaicing.
MIN_CYCLES, _MAX_FREQUENCY = 3, 0.35
_MIN_FREQUENCIES = 24  # Fewer frequencies than this say nothing.
_LENS_WIDTH = 0.6  # The width in pixels of the Gaussian blur that a sharp picture may have.


class Evidence(NamedTuple):
    amplitude: float = 0.0
    phase: float = 0.0

    @property
    def total(self) -> float:
        return self.amplitude + self.phase


class Tapered:
    """The spectra of the gradients of some tiles, which fade out towards their borders."""

    def __init__(self, tiles: np.ndarray) -> None:
        self.shape = tiles.shape[1:]
        tapers = [signal.windows.tukey(n + 2, 0.5)[1:-1] for n in self.shape]
        self.overlaps = [np.correlate(t, t, "full")[len(t) - 1 :] / (t @ t) for t in tapers]
        window = np.outer(*tapers).astype(np.float32)
        self.spectra = fft.rfft2(_even_gradients(filled(tiles)) * window)

    def overlap(self, axis: int, lags: int) -> np.ndarray:
        """The share of a tile that overlaps itself, at so many lags around zero."""
        line = self.overlaps[axis]
        return np.interp(np.abs(np.arange(lags) - lags // 2), np.arange(len(line)), line, right=0)

    def spreads(self, kernel: np.ndarray, whitening: np.ndarray) -> np.ndarray:
        """Each tile's mean whitened gradient with the kernel's phase added, and with it undone."""
        gain = transfer(kernel, self.shape)
        turn = whitening * gain / (np.abs(gain) + np.float32(1e-9))
        squares = (np.square(fft.irfft2(self.spectra * t, self.shape)) for t in (turn, turn.conj()))
        return np.array([np.sqrt(s.sum(axis=0)).mean(axis=(1, 2)) for s in squares]) + 1e-30


def whitening(law: Whittle, fit: Fit) -> np.ndarray:
    """The gain that makes all that is left of the scene count alike."""
    return (1 - (fit.leaked + fit.noise) / fit.power) * np.sqrt(law.weights / fit.power)


def asymmetry(spreads: np.ndarray) -> float:
    """How much likelier the gradients are, under Laplace's law, than under a half turn."""
    return float(2 * np.log(spreads[0] / spreads[1]).mean())


class Spectrum:
    """The periodogram of the gradients of grey planes, against which kernels are weighed."""

    def __init__(self, planes: np.ndarray) -> None:
        # Tiles that cover the planes with some overlap, or else those richest in edges.
        self.tiles = Tapered(planes[best_tiles(planes, _TILE_SIDE, _N_TILES * _TILE_SIDE**2, 0.3)])
        self.shape = self.tiles.shape
        down, across = np.broadcast_arrays(*frequencies(self.shape))
        radius = np.hypot(down, across)
        power = np.square(np.abs(self.tiles.spectra), dtype=np.float64).sum(axis=(0, 1))
        self.band = (
            (radius >= MIN_CYCLES / max(self.shape)) & (radius <= _MAX_FREQUENCY) & (power > 0)
        )
        self.unblurred_loss: float | None = None
        if np.count_nonzero(self.band) < _MIN_FREQUENCIES:
            return
        down, across, radius, power = (a[self.band] for a in (down, across, radius, power))
        self.law = Whittle(power, down, across, self.shape, np.ones(len(power), bool))
        self.lens = np.exp(-((2 * np.pi * _LENS_WIDTH * radius) ** 2))
        self.unblurred_loss = self.best_fit(np.ones_like(radius))[0]

    def weigh(self, kernel: np.ndarray) -> Evidence:
        """The evidence for this kernel against no blur."""
        if self.unblurred_loss is None or np.count_nonzero(kernel) == 1:
            return Evidence()
        loss, fit = self.best_fit(self.response(kernel))
        gain = np.zeros(self.band.shape, np.float32)
        gain[self.band] = whitening(self.law, fit)
        phase = asymmetry(self.tiles.spreads(kernel, gain).mean(axis=1))
        return Evidence(max(self.unblurred_loss - loss, 0.0), phase)

    def amplitude(self, kernel: np.ndarray) -> float:
        """The first term of that, which is all for a kernel that is its own half turn."""
        if self.unblurred_loss is None:
            return 0.0
        return self.unblurred_loss - self.best_fit(self.response(kernel))[0]

    def response(self, kernel: np.ndarray) -> np.ndarray:
        """The power response |K|² as a tapered tile shows it: smoothed by the taper's spectrum."""
        auto = signal.fftconvolve(kernel, kernel[::-1, ::-1])
        gain = transfer(auto * self._overlap(auto.shape), self.shape)
        return gain.real[self.band].clip(1e-9).astype(np.float64)

    def by_lag(self, slopes: np.ndarray, lags: Shape) -> np.ndarray:
        """From derivatives in `response` to those in the kernel's autocorrelation."""
        half = np.zeros(self.band.shape)
        half[self.band] = slopes
        half[:, 1:] /= 2  # These columns stand for their mirror images too.
        periodic = fft.irfft2(half, self.shape, norm="forward")
        return periodic[offsets(lags, self.shape)] * self._overlap(lags)

    def _overlap(self, lags: Shape) -> np.ndarray:
        return np.outer(*map(self.tiles.overlap, (0, 1), lags))

    def best_fit(self, response: np.ndarray) -> tuple[float, Fit]:
        """The likeliest scene and noise under this blur, with the softness of a lens or without."""
        plain, (loss, soft) = self.law.fit(response), self.law.fit(response * self.lens)
        return plain if plain[0] <= loss else (loss, soft._replace(scene=soft.scene * self.lens))


def _even_gradients(tiles: np.ndarray) -> np.ndarray:
    """Gradients, which leak less than values, toned down where a few lamps would rule them."""
    gradients = np.stack([np.diff(tiles, axis=a, prepend=tiles.take([0], a)) for a in (1, 2)])
    energy = np.square(gradients).sum(axis=0)
    for _ in range(2):
        energy = ndimage.uniform_filter(energy, (1, *(n // 4 + 1 for n in tiles.shape[1:])))
    return gradients / np.sqrt(np.abs(energy) + (energy.mean() or np.float32(1)))
