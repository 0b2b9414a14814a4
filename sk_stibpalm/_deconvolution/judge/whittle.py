"""Whittle's likelihood of a periodogram: a smooth scene, times a blur's response, plus noise.

Arrays run over frequencies along their last axis. A leading one holds tiles that are fitted apart.
"""

from typing import NamedTuple

import numpy as np

from ..images.planes import Shape

_MAX_SCORING_STEPS = 15
# Bricks and lines of print put peaks in a spectrum, where a blur only makes dips. So the
# periodogram's law gets a heavy tail, with this many degrees of freedom, that makes peaks cheap.
_DOF = 3
_INITIAL_LEAK = 0.003  # The first guess at the share of a scene's power that escapes the kernel.


class Fit(NamedTuple):
    """The model ``scene * (response + leak) + noise``, and the logarithms that it is made of."""

    parameters: np.ndarray
    scene: np.ndarray
    leaked: np.ndarray
    noise: np.ndarray
    power: np.ndarray


class Whittle:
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

    def model(self, parameters: np.ndarray, response: np.ndarray) -> Fit:
        scene, levels = np.exp(parameters[..., :-2] @ self.terms), np.exp(parameters[..., -2:])
        leaked, noise = scene * levels[..., :1], levels[..., 1:] * self.white
        return Fit(parameters, scene, leaked, noise, scene * response + leaked + noise)

    def loss(self, power: np.ndarray) -> np.ndarray:
        """The negative log-likelihood in nats a frequency, if this is the expected power."""
        return (np.log(power) + (_DOF + 1) * np.log1p(self.power / (_DOF * power))) @ self.weights

    def slopes(self, power: np.ndarray) -> np.ndarray:
        """The derivatives of `loss`."""
        return self.weights * (1 - (_DOF + 1) * self.power / (_DOF * power + self.power)) / power

    def gradient(self, fit: Fit) -> np.ndarray:
        """Those in the parameters."""
        slopes = self.slopes(fit.power)
        levels = [np.einsum("...f,...f", slopes, part)[..., None] for part in fit[2:4]]
        return np.concatenate([slopes * (fit.power - fit.noise) @ self.terms.T, *levels], axis=-1)

    def information(self, fit: Fit, damping: float | np.ndarray = 1e-3) -> np.ndarray:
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

    def fit(self, response: np.ndarray, start: np.ndarray | None = None) -> tuple[float, Fit]:
        """The least mean loss over scene, leak and noise, by Fisher scoring, and its model."""
        fit = self.model(self.first_guess(response) if start is None else start, response)
        loss = self.loss(fit.power)
        damping = np.full(loss.shape, 1e-3)
        for _ in range(_MAX_SCORING_STEPS):
            moved = scored(fit.parameters, self.gradient(fit), self.information(fit, damping), 3)
            trial = self.model(moved, response)
            fall = loss - self.loss(trial.power)
            better = fall > 0
            if not better.all():
                trial = self.model(np.where(better[..., None], moved, fit.parameters), response)
            fit, loss, damping = trial, loss - fall * better, damping * np.where(better, 0.2, 20)
            if np.median(fall) >= 0 and np.mean(fall * better) < 1e-4:
                break
        return float(loss.mean()), fit


def scored(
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
