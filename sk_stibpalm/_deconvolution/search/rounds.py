"""The refinement of a kernel at one scale.

Each round turns the image into a cartoon under the current kernel, then fits the kernel to that.
The constants serve one principle, continuation: only the strongest edges count while the kernel
is poor, and each round and level admits weaker ones. They were tuned together on camera shake and
defocus, for images of unit contrast. A pair holds the value at the coarsest level and the finest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._solver import Inertia, Iterate
from ..blur import kernels
from ..blur.convolution import Canvas, Convolution
from ..latent.priors import Prior
from ..latent.problem import CompletedImageProblem
from ..latent.request import Runner
from .kernel_fit import KernelFit, Matching
from .pose_fit import PoseFit

_ROUNDS = (9, 6)
_EXTRAPOLATION = 0.7  # Inertia of the kernel from round to round.
_STEPS, _INERTIA = 14, Inertia(alpha1=0.76, gamma1=0.76)  # Those of a cartoon.
_ALPHA, _ALPHA_PER_NOISE = (1e-3, 7e-5), 0.95
_ALPHA_FALL = 3.5  # Within a level.
# Sigma rises within every round: a convex prior places the edges and a steep one sharpens them.
_FIRST_SIGMA, _LAST_SIGMA = (12.0, 25.0), (4e3, 2e4)
_VARIANCE, _VARIANCE_PER_NOISE = (0.48, 0.27), 0.4  # The cartoon's. The pair is in units of alpha.
_RIDGE = (0.078, 0.016)
_FLOOR = (0.058, 0.04)  # At the end, regions under this share of the peak are cut.


class Rounds(NamedTuple):
    """The data at one scale, in units of its contrast, and how it is to be treated."""

    canvases: Sequence[Canvas]  # Of one shape. Each is a task.
    fineness: float  # From 0 at a search's coarsest level to 1 at full size.
    noise: float  # A variance.
    prior: Callable[[float, float], Prior]  # Of alpha and sigma.
    spread: tuple[float, float]  # Factors on variance and ridge, which both spread a kernel out.
    runner: Runner

    def refine(
        self, fit_of: Callable[[Matching], KernelFit | PoseFit], weights: np.ndarray, effort: float
    ) -> np.ndarray:
        """The weights of a kernel or of poses, after `effort` times the usual number of rounds."""
        more_variance, more_ridge = self.spread
        fit = fit_of(Matching(self.canvases, more_ridge * self._pick(_RIDGE), self.runner))
        xs = [canvas.start for canvas in self.canvases]
        fits = Iterate.at(weights.astype(np.float32))
        count = round(self._pick(_ROUNDS) * effort) if weights.size > 1 else 1
        falling = self._pick(_ALPHA) * _ALPHA_FALL ** np.linspace(0.5, -0.5, count)
        for alpha in (falling + _ALPHA_PER_NOISE * self.noise).tolist():
            variance = more_variance * self._pick(_VARIANCE) * alpha
            variance += _VARIANCE_PER_NOISE * self.noise
            ahead = np.maximum(fits.extrapolate(_EXTRAPOLATION, 0.0), 0)
            weights = fit.improved(ahead, partial(self._cartoons, xs, alpha), variance)
            fits = Iterate(weights, fits.current, fits.previous)
        return kernels.cleaned(fits.current, self._pick(_FLOOR))

    def _pick(self, ends: tuple[float, float]) -> float:
        return ends[0] * (ends[1] / ends[0]) ** self.fineness

    def _cartoons(
        self, xs: list[np.ndarray], alpha: float, blurs: Sequence[Convolution]
    ) -> list[np.ndarray]:
        """Renew the spectra of images with few and sharp edges that explain the data."""
        sigmas = np.geomspace(self._pick(_FIRST_SIGMA), self._pick(_LAST_SIGMA), _STEPS)
        priors = [self.prior(alpha, sigma) for sigma in sigmas.tolist()]

        def cartoon(part: int, runner: Runner) -> np.ndarray:
            problem = CompletedImageProblem(self.canvases[part], blurs[part], priors, xs[part])
            return problem.run(runner, _INERTIA, _STEPS).x

        xs[:] = self.runner.side_by_side(cartoon, range(len(xs)))
        return xs
