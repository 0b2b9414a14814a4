"""The criterion: how much more likely an image is under a kernel than under no blur.

A sharp scene has a smooth spectrum, and a blur multiplies it by the kernel's, with all its
ripples and zeros. Whittle's likelihood of the periodogram measures that. It cannot tell a kernel
from its half turn, so a second term looks at the phase: undoing the right one gathers edges, and
makes them sparser than undoing the opposite one does. Both terms are in nats a frequency.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from ..blur.convolution import frequencies, laplacian, offsets, transfer
from ..images.planes import Shape, best_tiles, filled

_SIDE, _TILES = 256, 9
# In cycles a tile and cycles a pixel. Below is the scene's layout, above are lens and demosaicing.
_LOWEST, _HIGHEST = 3, 0.35
_FEWEST = 24  # Fewer frequencies than this say nothing.
_SCORING_STEPS = 15
# Bricks and lines of print put peaks in a spectrum, where a blur only makes dips. So the
# periodogram's law gets a heavy tail, with this many degrees of freedom, that makes peaks cheap.
_TAIL = 3
_LENS = 0.6  # The width in pixels of the Gaussian blur that a sharp picture may have.
_LEAK = 0.003  # The first guess at the share of a scene's power that escapes the kernel.


class Evidence(NamedTuple):
    amplitude: float = 0.0
    phase: float = 0.0

    @property
    def total(self) -> float:
        return self.amplitude + self.phase


class _Fit(NamedTuple):
    """The model ``scene * (|K|² + leak) + noise`` of the periodogram."""

    loss: float
    parameters: np.ndarray
    blurred: np.ndarray
    leaked: np.ndarray
    noise: np.ndarray

    @property
    def power(self) -> np.ndarray:
        return self.blurred + self.leaked + self.noise


class Spectrum:
    """The periodogram of the gradients of grey planes, against which kernels are weighed."""

    def __init__(self, planes: np.ndarray) -> None:
        # Tiles that cover the planes with some overlap, or else those richest in edges.
        tiles = filled(planes[best_tiles(planes, _SIDE, _TILES * _SIDE**2, 0.3)])
        self.shape = tiles.shape[1:]
        tapers = [signal.windows.tukey(n + 2, 0.5)[1:-1] for n in self.shape]
        self.overlaps = [np.correlate(t, t, "full")[len(t) - 1 :] / (t @ t) for t in tapers]
        self.spectra = fft.rfft2(_even_gradients(tiles) * np.outer(*tapers).astype(np.float32))
        down, across = np.broadcast_arrays(*frequencies(self.shape))
        radius = np.hypot(down, across)
        power = np.square(np.abs(self.spectra), dtype=np.float64).sum(axis=(0, 1))
        self.band = (radius >= _LOWEST / max(self.shape)) & (radius <= _HIGHEST) & (power > 0)
        self.unblurred_loss: float | None = None
        if np.count_nonzero(self.band) < _FEWEST:
            return
        down, across, radius, power = (a[self.band] for a in (down, across, radius, power))
        self.power = power / power.mean()
        # Each ring of frequencies counts alike. The first column holds its own mirror image.
        self.weights = np.where(across == 0, 0.5, 1) / (radius if self.shape[0] > 1 else 1)
        self.weights /= self.weights.sum()
        self.white = laplacian(self.shape)[self.band].astype(np.float64)
        self.terms = _scene_terms(down, across, self.shape)
        self.lens = np.exp(-((2 * np.pi * _LENS * radius) ** 2))
        self.unblurred_loss = self.best_fit(np.ones_like(radius)).loss

    def weigh(self, kernel: np.ndarray) -> Evidence:
        """The evidence for this kernel against no blur."""
        if self.unblurred_loss is None or np.count_nonzero(kernel) == 1:
            return Evidence()
        fit = self.best_fit(self.response(kernel))
        return Evidence(max(self.unblurred_loss - fit.loss, 0.0), self._asymmetry(kernel, fit))

    def amplitude(self, kernel: np.ndarray) -> float:
        """The first term of that, which is all for a kernel that is its own half turn."""
        if self.unblurred_loss is None:
            return 0.0
        return self.unblurred_loss - self.best_fit(self.response(kernel)).loss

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
        """The share of a tapered tile that overlaps itself at each lag."""
        lines = [
            np.interp(np.abs(np.arange(m) - m // 2), np.arange(len(line)), line, right=0)
            for m, line in zip(lags, self.overlaps, strict=True)
        ]
        return np.outer(*lines)

    def loss(self, power: np.ndarray) -> float:
        """The negative log-likelihood of the periodogram, if this is the expected one."""
        losses = np.log(power) + (_TAIL + 1) * np.log1p(self.power / (_TAIL * power))
        return float(self.weights @ losses)

    def residual(self, power: np.ndarray) -> np.ndarray:
        """The derivative of each frequency's log-likelihood in the logarithm of `power`."""
        return (_TAIL + 1) * self.power / (_TAIL * power + self.power) - 1

    def best_fit(self, response: np.ndarray) -> _Fit:
        """The likeliest scene and noise under this blur, with the softness of a lens or without."""
        return min(self._fit(response), self._fit(response * self.lens), key=lambda f: f.loss)

    def _fit(self, response: np.ndarray) -> _Fit:
        """Maximise the likelihood over scene, leak and noise, by Fisher scoring of their logs."""
        scene = self._regress(self.terms, np.log(self.power / (response + _LEAK)), 1e-5)
        noise = np.percentile(self.power / self.white, 10) / 2
        fit = self._model(np.r_[scene, np.log([_LEAK, noise])], response)
        damping = 1e-3
        for _ in range(_SCORING_STEPS):
            shares = np.stack([fit.leaked, fit.noise]) / fit.power
            slopes = np.vstack([self.terms * (1 - shares[1]), shares])
            step = self._regress(slopes, self.residual(fit.power) * (1 + 1 / _TAIL), damping)
            trial = self._model(fit.parameters + step / max(1, np.abs(step).max() / 3), response)
            fall = fit.loss - trial.loss
            fit, damping = (trial, damping / 5) if fall > 0 else (fit, damping * 20)
            if 0 <= fall < 1e-4:
                break
        return fit

    def _regress(self, terms: np.ndarray, target: np.ndarray, damping: float) -> np.ndarray:
        weighted = terms * self.weights
        return np.linalg.solve(weighted @ terms.T + damping * np.eye(len(terms)), weighted @ target)

    def _model(self, parameters: np.ndarray, response: np.ndarray) -> _Fit:
        scene, (leak, noise) = np.exp(parameters[:-2] @ self.terms), np.exp(parameters[-2:])
        parts = scene * response, scene * leak, noise * self.white
        return _Fit(self.loss(parts[0] + parts[1] + parts[2]), parameters, *parts)

    def _asymmetry(self, kernel: np.ndarray, fit: _Fit) -> float:
        """How much likelier the whitened gradients are, under Laplace's law, than if turned."""
        whitening = np.zeros(self.band.shape, np.float32)
        whitening[self.band] = fit.blurred / fit.power * np.sqrt(self.weights / fit.power)
        gain = transfer(kernel, self.shape)
        turn = whitening * gain / (np.abs(gain) + np.float32(1e-9))

        def spread(filtered: np.ndarray) -> float:
            squares = np.square(fft.irfft2(filtered, self.shape)).sum(axis=0)
            return 2 * math.log(float(np.sqrt(squares).mean()) + 1e-30)

        return spread(self.spectra * turn) - spread(self.spectra * turn.conj())


def _even_gradients(tiles: np.ndarray) -> np.ndarray:
    """Gradients, which leak less than values, toned down where a few lamps would rule them."""
    gradients = np.stack([np.diff(tiles, axis=a, prepend=tiles.take([0], a)) for a in (1, 2)])
    energy = np.square(gradients).sum(axis=0)
    for _ in range(2):
        energy = ndimage.uniform_filter(energy, (1, *(n // 4 + 1 for n in tiles.shape[1:])))
    return gradients / np.sqrt(np.abs(energy) + (energy.mean() or np.float32(1)))


def _scene_terms(down: np.ndarray, across: np.ndarray, shape: Shape) -> np.ndarray:
    """A scene's log-spectrum is a power law, with favoured directions and a ridge on each axis."""
    angle, radius = np.arctan2(down, across), np.hypot(down, across)
    terms = [np.ones_like(radius), np.log(radius / 0.1)]
    if min(shape) > 1:
        terms += [np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle)]
        terms += [np.exp(-((f * n) ** 2) / 2) for f, n in zip((down, across), shape, strict=True)]
    return np.array(terms)
