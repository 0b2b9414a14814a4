"""The sharp image when light was blurred, and a tone curve was applied afterwards.

The variable, the prior and the misfit all stay in the stored values, where noise is even and
errors are as large as they look. Only the blur between them acts on light.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import compiled
from ..._solver import Geometry, Inertia, SolverResult, Status, plain_geometry
from ..blur.convolution import Canvas, filtered
from ..blur.models import Blur
from ..images.tone import Curve, bent
from ..latent.priors import Patches
from ..latent.problem import ImageProblem
from ..latent.request import DeblurConfig

# Misfits beyond this, relative to the contrast, pull no harder: lamps leave such outliers.
_HUBER_SCALE = np.float32(0.03)
# Curvature added at all frequencies, since the curve moves power between them.
_DAMPING = np.float32(0.08)
_ONE = np.float32(1)
# A run has this many steps, and one more for so many pixels of the blur's length.
_BASE_STEPS, _PIXELS_PER_STEP = 14, 4


def _ramp(step: int) -> float:
    return min(0.9, (step + 1) / (step + 4))


_NESTEROV = Inertia(alpha1=_ramp, gamma1=_ramp)
# Polyak's heavy ball does not look ahead, and so stays stable under steps of twice the length. It
# gets further in a few steps, but damps the finest detail less in many.
_HEAVY_BALL, _HEAVY_BALL_STEP = Inertia(alpha1=lambda step: _ramp(step + 1)), 2.0


def step_count(blur: Blur) -> int:
    return _BASE_STEPS + max(blur.size) // _PIXELS_PER_STEP


class ToneProblem(ImageProblem):
    """The pseudo-Huber misfit of a blur of light, plus a prior, over pixels that are not negative.

    The variable is the pixels, since the curve would undo a spectrum at once. A number of `steps`
    asks for a run that is shorter than usual.
    """

    steps_factor = 4
    prior: Patches

    def __init__(
        self,
        canvas: Canvas,
        blur: Blur,
        prior: Patches,
        curve: Curve,
        steps: int | None = None,
    ) -> None:
        super().__init__(canvas, blur.on(canvas.shape), [prior], canvas.guess)
        self.curve = curve
        # The misfit's curvature in one pixel's light, and what it would be without the curve.
        weights = np.square(1 / curve.light(canvas.guess)[1]) * np.isfinite(canvas.low)
        straight = np.square(blur.at(np.array(canvas.shape) / 2)).sum()
        self.pixel_curvature = self.blur.backward(weights, squared=True), np.float32(straight)
        self.pace = (
            (_HEAVY_BALL, steps, _HEAVY_BALL_STEP) if steps else (_NESTEROV, step_count(blur), 1.0)
        )

    def solve(self, config: DeblurConfig) -> SolverResult:
        """A fixed number of steps. The guard costs half as much again, so it only sees reruns."""
        before = self.objective(self.initial, None)
        result = self.run(config, *self.pace)
        if result.objective < before:
            return result._replace(status=Status.CONVERGED)
        return self.run(config, _NESTEROV)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return x

    def blurred(self, x: np.ndarray) -> np.ndarray:
        return self.curve.values(self.blur.forward(self.curve.light(x)[0]))

    def misfit(self, x: np.ndarray) -> float:
        squares = np.square(self.residual(x))
        return float((squares / (1 + np.sqrt(1 + squares / _HUBER_SCALE**2))).sum())

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        light, rise = self.curve.light(x)
        pull = self.blur.forward(light)
        bounds = self.canvas.low.ravel(), self.canvas.high.ravel()
        knee, exponent = self.curve.encoding
        _to_pull(pull.ravel(), *bounds, np.float32(self.curve.black), knee, exponent)
        rise *= self.blur.backward(self.in_batch(pull, batch))
        return self.prior.gradient(x, rise)

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        if self._geometry is None:
            curvature = self.curvature() + _DAMPING
            if self.bregman == "fourier":
                self._geometry = _LocalFourier(1 / curvature, self.curve, *self.pixel_curvature)
            else:
                largest = float(curvature.max())
                self._geometry = plain_geometry(self.bregman, 0, largest, self.curve.not_negative)
        return self._geometry


@compiled
def _to_pull(
    light: np.ndarray, low: np.ndarray, high: np.ndarray, black: float, knee: float, exponent: float
) -> None:
    """Overwrite the blurred light with the misfit's derivative in it."""
    for i in range(len(light)):
        value, slope = bent(light[i], knee, exponent)
        value += black
        excess = value - min(max(value, low[i]), high[i])
        light[i] = (
            slope
            * excess
            / np.sqrt(_ONE + excess * excess * (_ONE / (_HUBER_SCALE * _HUBER_SCALE)))
        )


class _LocalFourier(NamedTuple):
    """The Fourier geometry, with shorter steps for pixels far brighter than their surroundings."""

    inverse: np.ndarray
    curve: Curve
    curved: np.ndarray
    straight: np.float32

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        share = self.curve.light(center)[1]
        _to_share(share.ravel(), self.curved.ravel(), self.straight)
        move = filtered(gradient * share, self.inverse)
        black = np.float32(self.curve.black)
        _arrive(move.ravel(), share.ravel(), center.ravel(), np.float32(size), black)
        return move


@compiled
def _to_share(rise: np.ndarray, curved: np.ndarray, straight: float) -> None:
    """Overwrite the curve's slope with the root of the share of a step that each pixel takes."""
    for i in range(len(rise)):
        surplus = rise[i] * rise[i] * curved[i] - straight
        rise[i] = np.sqrt(_DAMPING / max(_DAMPING + surplus, _DAMPING))


@compiled
def _arrive(
    move: np.ndarray, share: np.ndarray, center: np.ndarray, size: float, black: float
) -> None:
    """Overwrite the move with where it leads. NaN stays, for the guard to see."""
    for i in range(len(move)):
        value = center[i] - size * share[i] * move[i]
        move[i] = black if value < black else value
