"""Whittle's likelihood of a periodogram: a smooth scene, times a blur's response, plus noise.

Arrays run over frequencies along their last axis. A leading one holds tiles that are fitted apart.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from .operators import frequencies, origin_window, transfer
from .planes import Shape, best_tiles, fill_missing

_MAX_SCORING_STEPS = 15
# Bricks and lines of print put peaks in a spectrum, where a blur only makes dips. So the
# periodogram's law gets a heavy tail, with this many degrees of freedom, that makes peaks cheap.
_DOF = 3
_INITIAL_LEAK = 0.003  # The first guess at the share of a scene's power that escapes the kernel.


class SpectrumFit(NamedTuple):
    """The model ``scene * (response + leak) + noise``, and the logarithms that it is made of."""

    parameters: np.ndarray
    scene: np.ndarray
    leaked: np.ndarray
    noise: np.ndarray
    power: np.ndarray


class WhittleLikelihood:
    """The `power` of gradients at some frequencies of a tile of this `shape`.

    Only those in the `band` count. A `soft` scene may have a Gaussian blur of its own.
    """

    def __init__(
        self,
        power: np.ndarray,
        down: np.ndarray,
        across: np.ndarray,
        shape: Shape,
        band: np.ndarray,
        soft: bool = False,
    ) -> None:
        radius = np.maximum(np.hypot(down, across), 1 / max(shape))
        self.power, self.band = power / power[..., band].mean(axis=-1, keepdims=True), band
        # Each ring of frequencies counts alike. The first column holds its own mirror image.
        weights = band * np.where(across == 0, 0.5, 1) / (radius if shape[0] > 1 else 1)
        white = np.maximum(4 - 2 * np.cos(2 * np.pi * down) - 2 * np.cos(2 * np.pi * across), 1e-6)
        terms = _scene_terms(down, across, radius, shape) + [8 * radius**2] * soft
        self.weights, self.white, self.terms = (
            np.array(values, power.dtype) for values in (weights / weights.sum(), white, terms)
        )
        self._pairs = self.terms[:, None] * (self.terms * self.weights)

    def model(self, parameters: np.ndarray, response: np.ndarray) -> SpectrumFit:
        scene, levels = np.exp(parameters[..., :-2] @ self.terms), np.exp(parameters[..., -2:])
        leaked, noise = scene * levels[..., :1], levels[..., 1:] * self.white
        return SpectrumFit(parameters, scene, leaked, noise, scene * response + leaked + noise)

    def loss(self, power: np.ndarray) -> np.ndarray:
        """The negative log-likelihood in nats a frequency, if this is the expected power."""
        return (np.log(power) + (_DOF + 1) * np.log1p(self.power / (_DOF * power))) @ self.weights

    def power_gradient(self, power: np.ndarray) -> np.ndarray:
        """The derivatives of `loss`."""
        return self.weights * (1 - (_DOF + 1) * self.power / (_DOF * power + self.power)) / power

    def gradient(self, fit: SpectrumFit) -> np.ndarray:
        """Those in the parameters."""
        slopes = self.power_gradient(fit.power)
        levels = [np.einsum("...f,...f", slopes, part)[..., None] for part in fit[2:4]]
        return np.concatenate([slopes * (fit.power - fit.noise) @ self.terms.T, *levels], axis=-1)

    def information(self, fit: SpectrumFit, damping: float | np.ndarray = 1e-3) -> np.ndarray:
        """About Fisher's, in the parameters."""
        shares = np.stack([fit.leaked, fit.noise], axis=-2) / fit.power[..., None, :]
        of_scene, count = 1 - shares[..., 1, :], len(self.terms)
        weighted = shares * self.weights
        gram = np.empty((*of_scene.shape[:-1], count + 2, count + 2))
        gram[..., :count, :count] = np.tensordot(of_scene**2, self._pairs, (-1, -1))
        gram[..., count:, :count] = weighted * of_scene[..., None, :] @ self.terms.T
        gram[..., :count, count:] = gram[..., count:, :count].swapaxes(-1, -2)
        gram[..., count:, count:] = np.einsum("...if,...jf->...ij", weighted, shares)
        return (gram + np.multiply.outer(damping, np.eye(count + 2))) / (1 + 1 / _DOF)

    def first_guess(self, response: np.ndarray) -> np.ndarray:
        weighted = self.terms * self.weights
        gram = weighted @ self.terms.T + 1e-5 * np.eye(len(weighted))
        scene = np.linalg.solve(
            gram, weighted @ np.log(self.power / (response + _INITIAL_LEAK)).T
        ).T
        noise = np.percentile((self.power / self.white)[..., self.band], 10, axis=-1) / 2
        levels = np.log(np.stack(np.broadcast_arrays(_INITIAL_LEAK, noise), axis=-1))
        return np.concatenate([scene, levels], axis=-1).astype(self.power.dtype)

    def fit(
        self, response: np.ndarray, start: np.ndarray | None = None
    ) -> tuple[float, SpectrumFit]:
        """The least mean loss over scene, leak and noise, by Fisher scoring, and its model."""
        fit = self.model(self.first_guess(response) if start is None else start, response)
        loss = self.loss(fit.power)
        damping = np.full(loss.shape, 1e-3)
        for _ in range(_MAX_SCORING_STEPS):
            moved = fisher_step(
                fit.parameters, self.gradient(fit), self.information(fit, damping), 3
            )
            trial = self.model(moved, response)
            fall = loss - self.loss(trial.power)
            better = fall > 0
            if not better.all():
                trial = self.model(np.where(better[..., None], moved, fit.parameters), response)
            fit, loss, damping = trial, loss - fall * better, damping * np.where(better, 0.2, 20)
            if np.median(fall) >= 0 and np.mean(fall * better) < 1e-4:
                break
        return float(loss.mean()), fit


def fisher_step(
    parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray, most: float
) -> np.ndarray:
    """The parameters after a step of Fisher scoring, in which none moves by more than `most`."""
    step = np.linalg.solve(information, gradient[..., None])[..., 0]
    step /= np.maximum(1, np.abs(step).max(axis=-1, keepdims=True) / most)
    return (parameters - step).astype(parameters.dtype)


def _scene_terms(
    down: np.ndarray, across: np.ndarray, radius: np.ndarray, shape: Shape
) -> list[np.ndarray]:
    """A scene's log-spectrum is a power law, with favoured directions and a ridge on each axis."""
    angle = np.arctan2(down, across)
    terms = [np.ones_like(radius), np.log(radius / 0.1)]
    if min(shape) > 1:
        terms += [np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle)]
        terms += [np.exp(-((f * n) ** 2) / 2) for f, n in zip((down, across), shape, strict=True)]
    return terms


# The criterion: how much more likely an image is under a kernel than under no blur.
#
# A sharp scene has a smooth spectrum, and a blur multiplies it by the kernel's, with all its
# ripples and zeros. Whittle's likelihood of the periodogram measures that. It cannot tell a kernel
# from its half turn, so a second term looks at the phase: undoing the right one gathers edges, and
# makes them sparser than undoing the opposite one does. Both terms are in nats a frequency.


_TILE_SIDE, _N_TILES = 256, 9
# In cycles a tile and cycles a pixel. Below is the scene's layout, above are lens and demosaicing.
MIN_CYCLES, _MAX_FREQUENCY = 3, 0.35
_MIN_FREQUENCIES = 24  # Fewer frequencies than this say nothing.
_LENS_WIDTH = 0.6  # The width in pixels of the Gaussian blur that a sharp picture may have.


class BlurEvidence(NamedTuple):
    amplitude: float = 0.0
    phase: float = 0.0

    @property
    def total(self) -> float:
        return self.amplitude + self.phase


class TaperedTiles:
    """The spectra of the gradients of some tiles, which fade out towards their borders."""

    def __init__(self, tiles: np.ndarray) -> None:
        self.shape = tiles.shape[1:]
        tapers = [signal.windows.tukey(n + 2, 0.5)[1:-1] for n in self.shape]
        self.overlaps = [np.correlate(t, t, "full")[len(t) - 1 :] / (t @ t) for t in tapers]
        window = np.outer(*tapers).astype(np.float32)
        self.spectra = fft.rfft2(_equalised_gradients(fill_missing(tiles)) * window)

    def overlap(self, axis: int, lags: int) -> np.ndarray:
        """The share of a tile that overlaps itself, at so many lags around zero."""
        line = self.overlaps[axis]
        return np.interp(np.abs(np.arange(lags) - lags // 2), np.arange(len(line)), line, right=0)

    def gradient_norms(self, kernel: np.ndarray, whitening: np.ndarray) -> np.ndarray:
        """Each tile's mean whitened gradient with the kernel's phase added, and with it undone."""
        gain = transfer(kernel, self.shape)
        turn = whitening * gain / (np.abs(gain) + np.float32(1e-9))
        squares = (np.square(fft.irfft2(self.spectra * t, self.shape)) for t in (turn, turn.conj()))
        return np.array([np.sqrt(s.sum(axis=0)).mean(axis=(1, 2)) for s in squares]) + 1e-30


def whitening(whittle: WhittleLikelihood, fit: SpectrumFit) -> np.ndarray:
    """The gain that makes all that is left of the scene count alike."""
    return (1 - (fit.leaked + fit.noise) / fit.power) * np.sqrt(whittle.weights / fit.power)


def phase_evidence(spreads: np.ndarray) -> float:
    """How much likelier the gradients are, under Laplace's law, than under a half turn."""
    return float(2 * np.log(spreads[0] / spreads[1]).mean())


class KernelLikelihood:
    """The periodogram of the gradients of grey planes, against which kernels are weighed."""

    def __init__(self, planes: np.ndarray) -> None:
        # Tiles that cover the planes with some overlap, or else those richest in edges.
        self.tiles = TaperedTiles(
            planes[best_tiles(planes, _TILE_SIDE, _N_TILES * _TILE_SIDE**2, 0.3)]
        )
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
        self.whittle = WhittleLikelihood(power, down, across, self.shape, np.ones(len(power), bool))
        self.lens = np.exp(-((2 * np.pi * _LENS_WIDTH * radius) ** 2))
        self.unblurred_loss = self.fit_scene(np.ones_like(radius))[0]

    def evidence_for(self, kernel: np.ndarray) -> BlurEvidence:
        """The evidence for this kernel against no blur."""
        if self.unblurred_loss is None or np.count_nonzero(kernel) == 1:
            return BlurEvidence()
        loss, fit = self.fit_scene(self.response(kernel))
        gain = np.zeros(self.band.shape, np.float32)
        gain[self.band] = whitening(self.whittle, fit)
        phase = phase_evidence(self.tiles.gradient_norms(kernel, gain).mean(axis=1))
        return BlurEvidence(max(self.unblurred_loss - loss, 0.0), phase)

    def amplitude(self, kernel: np.ndarray) -> float:
        """The first term of that, which is all for a kernel that is its own half turn."""
        if self.unblurred_loss is None:
            return 0.0
        return self.unblurred_loss - self.fit_scene(self.response(kernel))[0]

    def response(self, kernel: np.ndarray) -> np.ndarray:
        """The power response |K|² as a tapered tile shows it: smoothed by the taper's spectrum."""
        auto = signal.fftconvolve(kernel, kernel[::-1, ::-1])
        gain = transfer(auto * self._overlap(auto.shape), self.shape)
        return gain.real[self.band].clip(1e-9).astype(np.float64)

    def autocorrelation_gradient(self, slopes: np.ndarray, lags: Shape) -> np.ndarray:
        """From derivatives in `response` to those in the kernel's autocorrelation."""
        half = np.zeros(self.band.shape)
        half[self.band] = slopes
        half[:, 1:] /= 2  # These columns stand for their mirror images too.
        periodic = fft.irfft2(half, self.shape, norm="forward")
        return periodic[origin_window(lags, self.shape)] * self._overlap(lags)

    def _overlap(self, lags: Shape) -> np.ndarray:
        return np.outer(*map(self.tiles.overlap, (0, 1), lags))

    def fit_scene(self, response: np.ndarray) -> tuple[float, SpectrumFit]:
        """The likeliest scene and noise under this blur, with the softness of a lens or without."""
        plain, (loss, soft) = self.whittle.fit(response), self.whittle.fit(response * self.lens)
        return plain if plain[0] <= loss else (loss, soft._replace(scene=soft.scene * self.lens))


def _equalised_gradients(tiles: np.ndarray) -> np.ndarray:
    """Gradients, which leak less than values, toned down where a few lamps would rule them."""
    gradients = np.stack([np.diff(tiles, axis=a, prepend=tiles.take([0], a)) for a in (1, 2)])
    energy = np.square(gradients).sum(axis=0)
    for _ in range(2):
        energy = ndimage.uniform_filter(energy, (1, *(n // 4 + 1 for n in tiles.shape[1:])))
    return gradients / np.sqrt(np.abs(energy) + (energy.mean() or np.float32(1)))
