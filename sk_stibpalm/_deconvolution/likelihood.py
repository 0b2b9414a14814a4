"""Measure the *evidence* for a kernel: its gain in log-likelihood over no blur, per frequency.

A sharp scene has a smooth power spectrum, and a blur multiplies it by its *response* |K|², with
all its ripples and zeros. Whittle's likelihood of the periodogram measures that: the amplitude
term. It cannot tell a kernel from its half turn, so a phase term is added: undoing the right
phase makes the gradients sparser than undoing the opposite one does. Both are in nats.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from .operators import frequencies, origin_window, transfer
from .planes import Shape, best_tiles, fill_missing

# Bricks and lines of text put peaks in a spectrum, where a blur only makes dips. So the
# periodogram gets a heavy tail, with this many degrees of freedom, that makes peaks cheap.
_DOF = 3
_MAX_SCORING_STEPS = 15  # Of Fisher scoring in one fit, which mostly stops sooner.
_INITIAL_LEAK = 0.003  # The first guess at the share of a scene's power that escapes the kernel.
_TILE_SIDE, _N_TILES = 256, 9  # The periodogram is summed over so many tiles of so many pixels.
MIN_CYCLES = 3  # Per tile. Lower frequencies show the scene's layout.
_MAX_FREQUENCY = 0.35  # In cycles per pixel. Higher ones show the lens and demosaicing.
_MIN_FREQUENCIES = 24  # A band with fewer frequencies gives no evidence.
_LENS_WIDTH = 0.6  # The sigma in pixels of the Gaussian blur that a sharp picture may have.


class SpectrumFit(NamedTuple):
    """The expected periodogram ``power = scene * response + leaked + noise``, and its parts."""

    parameters: np.ndarray  # The coefficients of log(scene), then log(leak) and log(noise level).
    scene: np.ndarray
    leaked: np.ndarray  # ``scene * leak``: what escapes the kernel's zeros.
    noise: np.ndarray
    power: np.ndarray
    loss: float = np.inf  # The mean over tiles, once the parameters have been fitted.


class WhittleLikelihood:
    """Whittle's likelihood of the periodogram `power` of the gradients of a tile of this `shape`.

    Frequencies (`down`, `across`) run along the last axis, and only those in the `band` count. A
    leading axis holds tiles that are fitted separately. A `soft` scene has a free Gaussian blur.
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
        # White noise has this spectrum in the gradients.
        white = np.maximum(4 - 2 * np.cos(2 * np.pi * down) - 2 * np.cos(2 * np.pi * across), 1e-6)
        terms = _scene_terms(down, across, radius, shape) + [8 * radius**2] * soft
        self.weights, self.white_noise, self.terms = (
            np.array(values, power.dtype) for values in (weights / weights.sum(), white, terms)
        )
        self._pairs = self.terms[:, None] * (self.terms * self.weights)

    def model(self, parameters: np.ndarray, response: np.ndarray) -> SpectrumFit:
        """Return the expected periodogram under these parameters and this blur."""
        scene = np.exp(parameters[..., :-2] @ self.terms)
        levels = np.exp(parameters[..., -2:])
        leaked, noise = scene * levels[..., :1], levels[..., 1:] * self.white_noise
        return SpectrumFit(parameters, scene, leaked, noise, scene * response + leaked + noise)

    def loss(self, power: np.ndarray) -> np.ndarray:
        """Return the negative log-likelihood per frequency, if S is the expected `power`.

        It is the weighted mean of ``log(S) + (d + 1) * log(1 + I / (d * S))`` for the periodogram I
        and d degrees of freedom. As d grows, that tends to Whittle's ``log(S) + I / S``.
        """
        return (np.log(power) + (_DOF + 1) * np.log1p(self.power / (_DOF * power))) @ self.weights

    def power_gradient(self, power: np.ndarray) -> np.ndarray:
        """Return the gradient of `loss` in the expected power."""
        return self.weights * (1 - (_DOF + 1) * self.power / (_DOF * power + self.power)) / power

    def gradient(self, fit: SpectrumFit) -> np.ndarray:
        """Return the gradient of `loss` in the parameters."""
        in_power = self.power_gradient(fit.power)
        in_scene = in_power * (fit.power - fit.noise) @ self.terms.T
        in_leak = np.einsum("...f,...f", in_power, fit.leaked)[..., None]
        in_noise = np.einsum("...f,...f", in_power, fit.noise)[..., None]
        return np.concatenate([in_scene, in_leak, in_noise], axis=-1)

    def information(self, fit: SpectrumFit, damping: float | np.ndarray = 1e-3) -> np.ndarray:
        """Return about Fisher's information matrix of the parameters, with a ridge of `damping`."""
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
        """Guess the scene by regression on the log-periodogram, and the noise by a low quantile."""
        weighted = self.terms * self.weights
        gram = weighted @ self.terms.T + 1e-5 * np.eye(len(weighted))
        log_scene = np.log(self.power / (response + _INITIAL_LEAK))
        scene = np.linalg.solve(gram, weighted @ log_scene.T).T
        noise = np.percentile((self.power / self.white_noise)[..., self.band], 10, axis=-1) / 2
        levels = np.log(np.stack(np.broadcast_arrays(_INITIAL_LEAK, noise), axis=-1))
        return np.concatenate([scene, levels], axis=-1).astype(self.power.dtype)

    def fit(self, response: np.ndarray, start: np.ndarray | None = None) -> SpectrumFit:
        """Fit scene, leak and noise under a blur, by Fisher scoring with adaptive damping."""
        fit = self.model(self.first_guess(response) if start is None else start, response)
        loss = self.loss(fit.power)
        damping = np.full(loss.shape, 1e-3)
        for _ in range(_MAX_SCORING_STEPS):
            information = self.information(fit, damping)
            moved = fisher_step(fit.parameters, self.gradient(fit), information, max_change=3)
            trial = self.model(moved, response)
            decrease = loss - self.loss(trial.power)
            better = decrease > 0
            if not better.all():
                trial = self.model(np.where(better[..., None], moved, fit.parameters), response)
            fit, loss = trial, loss - decrease * better
            damping = damping * np.where(better, 0.2, 20)
            if np.median(decrease) >= 0 and np.mean(decrease * better) < 1e-4:
                break
        return fit._replace(loss=float(loss.mean()))


def fisher_step(
    parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray, max_change: float
) -> np.ndarray:
    """Take a step of Fisher scoring, shortened so that no parameter moves over `max_change`."""
    step = np.linalg.solve(information, gradient[..., None])[..., 0]
    step /= np.maximum(1, np.abs(step).max(axis=-1, keepdims=True) / max_change)
    return (parameters - step).astype(parameters.dtype)


def _scene_terms(
    down: np.ndarray, across: np.ndarray, radius: np.ndarray, shape: Shape
) -> list[np.ndarray]:
    """Return the basis of log(scene): a power law, favoured directions and a ridge per axis."""
    angle = np.arctan2(down, across)
    terms = [np.ones_like(radius), np.log(radius / 0.1)]
    if min(shape) > 1:
        terms += [np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle)]
        terms += [np.exp(-((f * n) ** 2) / 2) for f, n in zip((down, across), shape, strict=True)]
    return terms


class BlurEvidence(NamedTuple):
    """The two terms of the evidence for a blur. `phase` is negative if its half turn fits."""

    amplitude: float = 0.0
    phase: float = 0.0

    @property
    def total(self) -> float:
        return self.amplitude + self.phase


class TaperedTiles:
    """The spectra (2, tiles, rows, columns) of the tiles' gradients, under a Tukey window."""

    def __init__(self, tiles: np.ndarray) -> None:
        self.shape = tiles.shape[1:]
        tapers = [signal.windows.tukey(n + 2, 0.5)[1:-1] for n in self.shape]
        self.overlaps = [np.correlate(t, t, "full")[len(t) - 1 :] / (t @ t) for t in tapers]
        window = np.outer(*tapers).astype(np.float32)
        self.spectra = fft.rfft2(_equalised_gradients(fill_missing(tiles)) * window)

    def overlap(self, axis: int, lags: int) -> np.ndarray:
        """Return the window's normalised autocorrelation along an axis, at `lags` around zero."""
        line = self.overlaps[axis]
        return np.interp(np.abs(np.arange(lags) - lags // 2), np.arange(len(line)), line, right=0)

    def gradient_norms(self, kernel: np.ndarray, whitening: np.ndarray) -> np.ndarray:
        """Return each tile's mean whitened gradient, with the kernel's phase added and undone."""
        gain = transfer(kernel, self.shape)
        phase = whitening * gain / (np.abs(gain) + np.float32(1e-9))
        norms = []
        for all_pass in (phase, phase.conj()):
            squares = np.square(fft.irfft2(self.spectra * all_pass, self.shape))
            norms.append(np.sqrt(squares.sum(axis=0)).mean(axis=(1, 2)))
        return np.array(norms) + 1e-30


def whitening(whittle: WhittleLikelihood, fit: SpectrumFit) -> np.ndarray:
    """Return the gain that whitens what is left of the scene, and suppresses the noise."""
    return (1 - (fit.leaked + fit.noise) / fit.power) * np.sqrt(whittle.weights / fit.power)


def phase_evidence(gradient_norms: np.ndarray) -> float:
    """Return the log-likelihood ratio of a kernel to its half turn, for Laplacian gradients."""
    added, undone = gradient_norms
    return float(2 * np.log(added / undone).mean())


class KernelLikelihood:
    """The periodogram of some grey planes, which gives the evidence for any uniform kernel."""

    def __init__(self, planes: np.ndarray) -> None:
        # Tiles that cover the planes with some overlap, or else those richest in edges.
        tiles = best_tiles(planes, _TILE_SIDE, _N_TILES * _TILE_SIDE**2, overlap=0.3)
        self.tiles = TaperedTiles(planes[tiles])
        self.shape = self.tiles.shape
        down, across = np.broadcast_arrays(*frequencies(self.shape))
        radius = np.hypot(down, across)
        power = np.square(np.abs(self.tiles.spectra), dtype=np.float64).sum(axis=(0, 1))
        lowest = MIN_CYCLES / max(self.shape)
        self.band = (radius >= lowest) & (radius <= _MAX_FREQUENCY) & (power > 0)
        self.unblurred_loss: float | None = None  # None if the planes can give no evidence.
        if np.count_nonzero(self.band) < _MIN_FREQUENCIES:
            return
        down, across, radius, power = (a[self.band] for a in (down, across, radius, power))
        self.whittle = WhittleLikelihood(power, down, across, self.shape, np.ones(len(power), bool))
        self.lens = np.exp(-((2 * np.pi * _LENS_WIDTH * radius) ** 2))
        self.unblurred_loss = self.fit_scene(np.ones_like(radius)).loss

    def evidence_for(self, kernel: np.ndarray) -> BlurEvidence:
        """Return the evidence for a kernel against no blur."""
        if self.unblurred_loss is None or np.count_nonzero(kernel) == 1:
            return BlurEvidence()
        fit = self.fit_scene(self.response(kernel))
        gain = np.zeros(self.band.shape, np.float32)
        gain[self.band] = whitening(self.whittle, fit)
        phase = phase_evidence(self.tiles.gradient_norms(kernel, gain).mean(axis=1))
        return BlurEvidence(max(self.unblurred_loss - fit.loss, 0.0), phase)

    def amplitude(self, kernel: np.ndarray) -> float:
        """Return the amplitude term alone, which is all for a kernel that is its own half turn."""
        if self.unblurred_loss is None:
            return 0.0
        return self.unblurred_loss - self.fit_scene(self.response(kernel)).loss

    def response(self, kernel: np.ndarray) -> np.ndarray:
        """Return |K|² in the band as a tile shows it: smoothed by the spectrum of the window."""
        auto = signal.fftconvolve(kernel, kernel[::-1, ::-1])
        gain = transfer(auto * self._overlap(auto.shape), self.shape)
        return gain.real[self.band].clip(1e-9).astype(np.float64)

    def autocorrelation_gradient(self, in_response: np.ndarray, lags: Shape) -> np.ndarray:
        """Turn a gradient in `response` into that in the kernel's autocorrelation."""
        half = np.zeros(self.band.shape)
        half[self.band] = in_response
        half[:, 1:] /= 2  # These columns stand for their mirror images too.
        periodic = fft.irfft2(half, self.shape, norm="forward")
        return periodic[origin_window(lags, self.shape)] * self._overlap(lags)

    def _overlap(self, lags: Shape) -> np.ndarray:
        return np.outer(*map(self.tiles.overlap, (0, 1), lags))

    def fit_scene(self, response: np.ndarray) -> SpectrumFit:
        """Fit the scene under a blur, with and without a lens's softness, and keep the better."""
        plain = self.whittle.fit(response)
        soft = self.whittle.fit(response * self.lens)
        return plain if plain.loss <= soft.loss else soft._replace(scene=soft.scene * self.lens)


def _equalised_gradients(tiles: np.ndarray) -> np.ndarray:
    """Return gradients, whose spectrum leaks less than that of values, with lamps toned down."""
    gradients = np.stack([np.diff(tiles, axis=a, prepend=tiles.take([0], a)) for a in (1, 2)])
    energy = np.square(gradients).sum(axis=0)
    for _ in range(2):
        energy = ndimage.uniform_filter(energy, (1, *(n // 4 + 1 for n in tiles.shape[1:])))
    return gradients / np.sqrt(np.abs(energy) + (energy.mean() or np.float32(1)))
