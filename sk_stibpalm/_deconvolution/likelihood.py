"""Whittle's likelihood of the periodogram of a blurred patch.

A sharp scene has a smooth power spectrum, and a blur multiplies it by its *response* |K|², with
all its ripples and zeros. The scene's spectrum and the noise are fitted anew under each blur.
"""

from typing import NamedTuple

import numpy as np

from .planes import Shape

# Bricks and lines of text put peaks in a spectrum, where a blur only makes dips. So the
# periodogram gets a heavy tail, with this many degrees of freedom, that makes peaks cheap.
_DOF = 3
_MAX_SCORING_STEPS = 15  # Of Fisher scoring in one fit, which mostly stops sooner.
_INITIAL_LEAK = 0.003  # The first guess at the share of a scene's power that escapes the kernel.


class SpectrumFit(NamedTuple):
    """The expected periodogram ``power = scene * response + leaked + noise``, and its parts."""

    parameters: np.ndarray  # The coefficients of log(scene), then log(leak) and log(noise level).
    scene: np.ndarray
    leaked: np.ndarray  # ``scene * leak``: what escapes the kernel's zeros.
    noise: np.ndarray
    power: np.ndarray


class WhittleLikelihood:
    """Whittle's likelihood of the periodogram `power` of the gradients of patches of this `shape`.

    Frequencies (`down`, `across`) run along the last axis, and only those in the `band` count. The
    first axis holds the patches, each with a scene of its own. A `soft` one has a Gaussian blur.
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
        self.radius = radius.astype(power.dtype)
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

    def dips(self, power: np.ndarray) -> np.ndarray:
        """Return how far the periodogram lies under the expected power: 1 at a zero, 0 on a par."""
        return 1 - (_DOF + 1) * self.power / (_DOF * power + self.power)

    def power_gradient(self, power: np.ndarray) -> np.ndarray:
        """Return the gradient of `loss` in the expected power."""
        return self.weights * self.dips(power) / power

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
        return fit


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
