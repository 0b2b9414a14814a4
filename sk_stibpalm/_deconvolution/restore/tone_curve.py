"""The sharp image when light was blurred, and a tone curve was applied afterwards.

The variable, the prior and the misfit all stay in the stored values, where noise is even and
errors are as large as they look. Only the blur between them acts on light.
"""

from typing import NamedTuple

import numpy as np

from ..._solver import Geometry, Inertia, Result, Status, plain_geometry
from ..blur.convolution import Canvas, filtered, to_pixels, transfer
from ..images.tone import Curve
from ..latent.priors import Patches
from ..latent.problem import ImageProblem
from ..latent.request import Runner

# Misfits beyond this, relative to the contrast, pull no harder: lamps leave such outliers.
_OUTLIER = np.float32(0.03)
# Curvature added at all frequencies, since the curve moves power between them.
_DAMPING = np.float32(0.08)
# A run has this many steps, and one more for so many pixels of the blur's length.
_STEPS, _PIXELS_A_STEP = 14, 4


def _ramp(step: int) -> float:
    return min(0.9, (step + 1) / (step + 4))


_INERTIA = Inertia(alpha1=_ramp, gamma1=_ramp)


class ToneProblem(ImageProblem):
    """The pseudo-Huber misfit of a blur of light, plus a prior, over pixels that are not negative.

    The variable is the pixels, since the curve would undo a spectrum at once.
    """

    steps_factor = 4

    def __init__(self, canvas: Canvas, kernel: np.ndarray, prior: Patches, curve: Curve) -> None:
        super().__init__(canvas, transfer(kernel, canvas.shape), [prior])
        self.curve, self.initial = curve, to_pixels(canvas.start, canvas.shape)
        # The misfit's curvature in one pixel's light, and what it would be without the curve.
        weights = np.square(1 / curve.light(self.initial)[1]) * np.isfinite(canvas.low)
        curved = filtered(weights, transfer(kernel**2, canvas.shape).conj())
        self.pixel_curvature = curved, np.float32(np.square(kernel).sum())
        self.steps = _STEPS + max(kernel.shape) // _PIXELS_A_STEP

    def solve(self, runner: Runner) -> Result:
        """A fixed number of steps. The guard costs half as much again, so it only sees reruns."""
        before = self.objective(self.initial, None)
        result = self.run(runner, _INERTIA, self.steps)
        if result.objective < before:
            return result._replace(status=Status.CONVERGED)
        return self.run(runner, _INERTIA)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return x

    def blurred(self, x: np.ndarray) -> np.ndarray:
        return self.curve.values(filtered(self.curve.light(x)[0], self.gain))[0]

    def misfit(self, x: np.ndarray) -> float:
        squares = np.square(self.residual(x))
        return float((squares / (1 + _softening(squares))).sum())

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        light, rise = self.curve.light(x)
        values, fall = self.curve.values(filtered(light, self.gain))
        pull = self.canvas.excess(values)
        pull /= _softening(np.square(pull))
        pull *= fall
        rise *= filtered(self.in_batch(pull, batch), self.adjoint)
        rise += self.prior.gradient(x)
        return rise

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        if self._geometry is None:
            curvature = self.curvature() + _DAMPING
            if self.bregman == "fourier":
                self._geometry = _LocalFourier(1 / curvature, self.curve, *self.pixel_curvature)
            else:
                largest = float(curvature.max())
                self._geometry = plain_geometry(self.bregman, 0, largest, self.curve.not_negative)
        return self._geometry


def _softening(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + squares / _OUTLIER**2)


class _LocalFourier(NamedTuple):
    """The Fourier geometry, with shorter steps for pixels far brighter than their surroundings."""

    inverse: np.ndarray
    curve: Curve
    curved: np.ndarray
    straight: np.float32

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        share = np.square(self.curve.light(center)[1])
        share *= self.curved
        share += _DAMPING - self.straight
        np.sqrt(_DAMPING / np.maximum(share, _DAMPING, out=share), out=share)
        move = filtered(gradient * share, self.inverse * np.float32(-size))
        move *= share
        move += center
        return self.curve.not_negative(move, size)
