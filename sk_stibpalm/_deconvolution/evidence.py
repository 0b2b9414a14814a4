"""Measure the *evidence* for a blur: its gain in log-likelihood over no blur, per frequency.

Patches from all over the frame each get the blur's kernel at their centre, so one kernel and the
poses of a camera are measured alike. The *amplitude* term is the gain in Whittle's likelihood. It
cannot tell a kernel from its half turn, so a *phase* term is added: undoing the right phase makes
the gradients sparser than undoing the opposite one does. Both are in nats.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from .._runtime.threads import parallel_map
from . import psf
from .image_stats import SAMPLE_PIXELS, ZOOM
from .likelihood import SpectrumFit, WhittleLikelihood
from .operators import CameraPoses, frequencies, origin_window, transfer
from .planes import Region, Shape, fill_missing, shrink, shrunk_shape, spread_tiles, tile_centres

PATCH_SIDE = 128  # Pixels. A larger patch shows a longer blur, but a roll varies within it.
_MIN_CYCLES = 3  # Per patch. Lower frequencies show the scene's layout.
_MAX_FREQUENCY = 0.35  # In cycles per pixel. Higher ones show the lens and demosaicing.
LENS_WIDTH = 0.6  # The sigma in pixels of the Gaussian blur that a sharp picture may have.


class BlurEvidence(NamedTuple):
    """The two terms of the evidence for a blur. `phase` is negative if its half turn fits."""

    amplitude: float = 0.0
    phase: float = 0.0

    @property
    def total(self) -> float:
        return self.amplitude + self.phase


class PatchSpectra:
    """The spectra of the gradients of patches of grey planes, under a Tukey window.

    `offsets` are the patches' centres less the `pivot`. Each patch counts by its share of the
    gradients' energy, which is in `weights`. `whittle` is None if the planes are too small or too
    flat to give evidence. A `soft` scene may have a Gaussian blur of any width, not just a lens's.
    """

    def __init__(self, planes: np.ndarray, pivot: np.ndarray, side: int, soft: bool) -> None:
        tiles = spread_tiles(planes, side, SAMPLE_PIXELS)
        patches, self.soft = fill_missing(planes[tiles]), soft
        self.shape, self.offsets = patches.shape[1:], tile_centres(tiles) - pivot
        tapers = [signal.windows.tukey(n + 2, 0.5)[1:-1] for n in self.shape]
        self._overlaps = [np.correlate(t, t, "full")[len(t) - 1 :] / (t @ t) for t in tapers]
        window = np.outer(*tapers).astype(np.float32)
        self._spectra = fft.rfft2(_equalised_gradients(patches) * window)

        down, across = (f.ravel() for f in frequencies(self.shape))
        rows, columns = np.abs(down) <= _MAX_FREQUENCY, np.abs(across) <= _MAX_FREQUENCY
        self._kept: tuple[Any, ...] = (..., *np.ix_(rows, columns))
        self.frequencies = down[rows], across[columns]
        down, across = (f.ravel() for f in np.meshgrid(*self.frequencies, indexing="ij"))
        radius = np.hypot(down, across)
        band = (radius >= _MIN_CYCLES / max(self.shape)) & (radius <= _MAX_FREQUENCY)
        power = self._flatten(np.square(np.abs(self._spectra)).sum(axis=0))
        energy = power @ band
        self.weights, self.whittle = energy / (energy.sum() or 1), None
        if energy.any() and np.count_nonzero(band) > _MIN_CYCLES * math.sqrt(max(self.shape)):
            power += np.float32(1e-12)
            self.whittle = WhittleLikelihood(power, down, across, self.shape, band, soft)
            self._unblurred, self._unblurred_losses = self.fit_scenes(np.ones_like(power[:1]))

    def evidence_for(self, kernels: np.ndarray) -> BlurEvidence:
        """Return the evidence for a stack of kernels: one for each patch, or one for all."""
        if self.whittle is None:
            return BlurEvidence()
        fit, losses = self.fit_scenes(self.response(kernels))
        # This gain whitens what is left of the scene, and suppresses the noise.
        signal_share = 1 - (fit.leaked + fit.noise) / fit.power
        whitening = self._unflatten(signal_share * np.sqrt(self.whittle.weights / fit.power))
        gain = transfer(kernels, self.shape)
        phase = whitening * gain / (np.abs(gain) + np.float32(1e-9))
        added, undone = self._mean_gradient(phase), self._mean_gradient(phase.conj())
        # The second term is the log-likelihood ratio for gradients with a Laplace distribution.
        terms = self._unblurred_losses - losses, 2 * np.log(added / undone)
        return BlurEvidence(*(float(self.weights @ term) for term in terms))

    def amplitude(self, kernel: np.ndarray) -> float:
        """Return the amplitude term alone, which is all for a kernel that is its own half turn."""
        if self.whittle is None:
            return 0.0
        _, losses = self.fit_scenes(self.response(kernel[None]))
        return float(self.weights @ (self._unblurred_losses - losses))

    def _mean_gradient(self, gain: np.ndarray) -> np.ndarray:
        """Return the mean length of each patch's gradients, after filtering them by a gain."""
        squares = np.square(fft.irfft2(self._spectra * gain, self.shape))
        return np.sqrt(squares.sum(axis=0)).mean(axis=(1, 2)) + 1e-30

    def fit_scenes(self, response: np.ndarray) -> tuple[SpectrumFit, np.ndarray]:
        """Fit each patch's scene under a blur, and return that with each patch's loss.

        A scene is fitted with and without a lens's softness, and keeps the better of the two.
        """
        assert self.whittle is not None
        fit = self.whittle.fit(response)
        losses = self.whittle.loss(fit.power)
        if self.soft:
            return fit, losses
        lens = np.exp(-np.square(np.float32(2 * np.pi * LENS_WIDTH) * self.whittle.radius))
        softer = self.whittle.fit(response * lens, fit.parameters)
        softer_losses = self.whittle.loss(softer.power)
        pairs = zip(softer._replace(scene=softer.scene * lens), fit, strict=True)
        best = (np.where((softer_losses < losses)[:, None], *pair) for pair in pairs)
        return SpectrumFit(*best), np.minimum(losses, softer_losses)

    def shared_ripple(self) -> float:
        """Estimate the amplitude term of the best uniform kernel, without looking for that.

        A blur puts the same dips into every patch's spectrum, where scenes differ. So this is half
        the mean product of the dips of two different patches.
        """
        pairs = 1 - self.weights @ self.weights
        if self.whittle is None or pairs < 1e-6:
            return np.inf
        dips = self.weights[:, None] * self.whittle.dips(self._unblurred.power)
        products = np.square(dips.sum(axis=0)) - np.square(dips).sum(axis=0)
        return float(products @ self.whittle.weights / (2 * pairs))

    def cepstra(self) -> np.ndarray:
        """Return a centred cepstrum of each patch. A straight blur makes a peak at its length.

        Lags too short for a whole ripple to fit the band belong to the scene, and are set to 0.
        """
        assert self.whittle is not None
        dips = self.whittle.weights * self.whittle.dips(self._unblurred.power)
        lags = np.hypot(*np.ix_(*(fft.fftfreq(n, 1 / n) for n in self.shape)))
        cepstra = fft.irfft2(self._unflatten(dips), self.shape) * (lags > 1 / _MAX_FREQUENCY)
        return fft.fftshift(cepstra, (1, 2))

    def response(self, kernels: np.ndarray) -> np.ndarray:
        """Return each kernel's |K|² as a patch shows it: smoothed by the window's spectrum."""
        auto = signal.fftconvolve(kernels, kernels[:, ::-1, ::-1], axes=(1, 2))
        auto *= np.outer(*map(self.overlap, (0, 1), auto.shape[1:]))
        return self._flatten(transfer(auto, self.shape).real).clip(1e-6)

    def autocorrelation_gradient(self, in_response: np.ndarray, lags: Shape) -> np.ndarray:
        """Turn a gradient in one kernel's `response` into that in its autocorrelation."""
        (half,) = self._unflatten(in_response[None])
        half[:, 1:] /= 2  # These columns stand for their mirror images too.
        periodic = fft.irfft2(half, self.shape, norm="forward")
        return periodic[origin_window(lags, self.shape)] * np.outer(
            *map(self.overlap, (0, 1), lags)
        )

    def overlap(self, axis: int, lags: int) -> np.ndarray:
        """Return the window's normalised autocorrelation along an axis, at `lags` around zero."""
        line = self._overlaps[axis]
        return np.interp(np.abs(np.arange(lags) - lags // 2), np.arange(len(line)), line, right=0)

    def _flatten(self, spectra: np.ndarray) -> np.ndarray:
        """Return the values at `frequencies` of whole spectra, as (patches, frequencies)."""
        return np.ascontiguousarray(spectra[self._kept]).reshape(len(spectra), -1)

    def _unflatten(self, values: np.ndarray) -> np.ndarray:
        """Undo `_flatten`, with zeros at the other frequencies."""
        spectra = np.zeros((len(values), *self._spectra.shape[2:]), np.float32)
        spectra[self._kept] = values.reshape(len(values), len(self.frequencies[0]), -1)
        return spectra


def _equalised_gradients(tiles: np.ndarray) -> np.ndarray:
    """Return gradients, whose spectrum leaks less than that of values, with lamps toned down."""
    gradients = np.stack([np.diff(tiles, axis=a, prepend=tiles.take([0], a)) for a in (1, 2)])
    energy = np.square(gradients).sum(axis=0)
    for _ in range(2):
        energy = ndimage.uniform_filter(energy, (1, *(n // 4 + 1 for n in tiles.shape[1:])))
    return gradients / np.sqrt(np.abs(energy) + (energy.mean() or np.float32(1)))


class FrameSpectra:
    """The `PatchSpectra` of a frame at each level of a pyramid, computed once and on demand.

    ``planes()`` returns the grey light of the region `inside` a frame of `frame_shape`.
    """

    def __init__(
        self, planes: Callable[[], np.ndarray], inside: Region, frame_shape: Shape
    ) -> None:
        # Caching a bound method would make a cycle, and keep the planes through the restoration.
        self._load, self._cache = planes, dict[tuple[int, int, bool], PatchSpectra]()
        self.shape = tuple(side.stop - side.start for side in inside)
        self.diagonal = math.hypot(*self.shape)
        self.corner = (np.array(frame_shape) - 1) / 2  # Its offset from the frame's centre.
        self._pivot_offset = self.corner - [(side.start + side.stop - 1) / 2 for side in inside]

    @cached_property
    def planes(self) -> np.ndarray:
        return self._load()

    def spectra(self, level: int, side: int, soft: bool = False) -> PatchSpectra:
        """Return a level's spectra. Keeping its planes as well would double the memory."""
        key, zoom = (level, side, soft), ZOOM**-level
        if key not in self._cache:
            pivot = np.subtract(shrunk_shape(self.shape, zoom), 1) / 2 + zoom * self._pivot_offset
            self._cache[key] = PatchSpectra(shrink(self.planes, zoom), pivot, side, soft)
        return self._cache[key]

    def _average(
        self, measure: Callable[[PatchSpectra, float], Any], level: int, side: int
    ) -> np.ndarray:
        """Average ``measure(spectra, scale)`` at a level and at half its size, in parallel."""
        self.planes  # noqa: B018  It is cached here, for the two tasks to share.
        tasks = [(level, 1.0), (level + 2, 0.5)]
        return np.mean(
            parallel_map(lambda task: measure(self.spectra(task[0], side), task[1]), tasks), 0
        )

    def evidence_for(
        self, blur: np.ndarray | CameraPoses, level: int = 0, side: int = PATCH_SIDE
    ) -> BlurEvidence:
        """Return the evidence for a kernel or for poses, given in the pixels of a level.

        It is the mean of that at the level and at half its size, where a long blur shows best.
        """

        def measure(spectra: PatchSpectra, scale: float) -> BlurEvidence:
            if isinstance(blur, CameraPoses):
                return spectra.evidence_for(
                    psf.shrunk(blur.kernels(spectra.offsets / scale), scale)
                )
            return spectra.evidence_for(psf.shrunk(blur[None], scale))

        return BlurEvidence(*self._average(measure, level, side).tolist())

    def shared_ripple(self) -> float:
        """Return `PatchSpectra.shared_ripple` on the scale of `evidence_for`."""
        return float(self._average(lambda spectra, _: spectra.shared_ripple(), 0, PATCH_SIDE))
