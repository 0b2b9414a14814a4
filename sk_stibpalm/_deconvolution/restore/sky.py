"""The sharp image of stars, beads or cells on a flat background, than which nothing is darker.

Without that bound a star is explained as a brighter one inside a dark ring.
"""

from typing import NamedTuple

import numpy as np

from ..._solver import AdaptiveInertia, Geometry, InertialWeights, SolverResult, plain_geometry
from ..blur.convolution import Canvas, filtered
from ..blur.models import Blur
from ..latent.priors import Patches
from ..latent.problem import ImageProblem
from ..latent.request import DeblurConfig

_BACKGROUND_INERTIA = AdaptiveInertia(
    InertialWeights(1.0, 0.0, 1.0, 0.0), start=0.6, growth=1.05, most=0.95
)
# Pixels at the sky's level move as if they were this far above it, relative to the contrast.
_MIN_HEIGHT = np.float32(0.002)


class SkyProblem(ImageProblem):
    """Least squares plus a prior, over pixels that are at least at their plane's `sky`."""

    def __init__(self, canvas: Canvas, blur: Blur, prior: Patches, sky: np.ndarray) -> None:
        super().__init__(canvas, blur.on(canvas.shape), [prior], canvas.guess)
        self.sky = sky[:, None, None]
        self.initial = np.maximum(canvas.guess, self.sky)
        self.prior_curvature = prior.curvature(canvas.shape).max()

    def solve(self, config: DeblurConfig) -> SolverResult:
        result = self.run(config, _BACKGROUND_INERTIA)
        # The bound keeps the bright half of the sky's noise. That light is taken back.
        surplus = self.residual(result.x).sum(axis=(1, 2), keepdims=True)
        seen = np.isfinite(self.canvas.low).sum(axis=(1, 2), keepdims=True)
        return result._replace(x=result.x - (surplus / np.maximum(seen, 1)).astype(np.float32))

    def bounded(self, x: np.ndarray, length: float) -> np.ndarray:
        return np.maximum(x, self.sky, out=x)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return x

    def blurred(self, x: np.ndarray) -> np.ndarray:
        return self.blur.forward(x)

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        residual = self.in_batch(self.residual(x), batch)
        return self.blur.backward(residual) + self.prior.gradient(x)

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        if self.bregman != "fourier":
            largest = self.n_batches + self.prior_curvature
            return plain_geometry(self.bregman, 0, largest, self.bounded)
        # The bound on the Hessian behind multiplicative updates: bright pixels take long steps.
        height = x - self.sky + _MIN_HEIGHT
        curvature = np.abs(filtered(height, self.blur.power)) / height
        return _Pixelwise(self.n_batches * curvature + self.prior_curvature, self.sky)


class _Pixelwise(NamedTuple):
    """φ has a curvature of its own at each pixel, under which the bound is a clip."""

    curvature: np.ndarray
    least: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return np.maximum(center - np.float32(size) * gradient / self.curvature, self.least)
