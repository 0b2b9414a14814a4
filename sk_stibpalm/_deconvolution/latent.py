"""The sharp image under a given kernel.

The solver's variable is the image's orthonormal spectrum, with real and imaginary parts side
by side. The Fourier geometry is diagonal there, so a step needs no transform of its own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.jit import compiled
from .._solver import (
    AdaptiveInertia,
    Geometry,
    Inertia,
    InertialWeights,
    Problem,
    SolverResult,
    plain_geometry,
    solve,
)
from .operators import (
    BlockwiseConvolution,
    Convolution,
    PaddedImage,
    multiply_spectrum,
    to_pixels,
    to_spectrum,
)
from .params import MINIBATCH_TILE, DeblurConfig
from .priors import Prior

# A step in the Fourier geometry costs the same for any batch, so few batches are best.
_DEFAULT_BATCHES = 2
_INERTIA = AdaptiveInertia(InertialWeights(1.0, 0.0, 1.0, 0.0), start=0.6, growth=1.05, most=0.85)
_MIN_CURVATURE = np.float32(1e-6)  # Bounds the step at frequencies that nothing constrains.


class FourierGeometry(NamedTuple):
    """The Fourier geometry: φ has a curvature of its own at each frequency."""

    hessian_bound: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        spectra = (array.view(np.complex64) for array in (center, gradient))
        return _preconditioned_step(*spectra, _stacked(self.hessian_bound), np.float32(size)).view(
            np.float32
        )


def _stacked(planes: np.ndarray) -> np.ndarray:
    """The loops take a stack of one plane for all, or of one for each."""
    return planes.reshape(-1, *planes.shape[-2:])


@compiled
def _preconditioned_step(
    center: np.ndarray, gradient: np.ndarray, hessian_bound: np.ndarray, size: float
) -> np.ndarray:
    out = np.empty_like(center)
    for p in range(out.shape[0]):
        own = hessian_bound[p % len(hessian_bound)]
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                length = size / (own[i, j] + _MIN_CURVATURE)
                out[p, i, j] = center[p, i, j] - length * gradient[p, i, j]
    return out


@compiled
def _add_data_gradient(
    out: np.ndarray, x: np.ndarray, power: np.ndarray, target: np.ndarray
) -> None:
    for p in range(out.shape[0]):
        own = power[p % len(power)]
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[p, i, j] += own[i, j] * x[p, i, j] - target[p, i, j]


class ImageProblem(Problem[np.ndarray, None]):
    """Half the squared distance of the blurred image from the data, plus a prior.

    Epoch i uses ``priors[i]``, and later ones keep the last.
    """

    blocks = (0,)
    steps_factor = 1  # How many times more steps than usual it takes to fill a hole.

    def __init__(
        self,
        domain: PaddedImage,
        blur: Convolution | BlockwiseConvolution,
        priors: Sequence[Prior],
        start: np.ndarray | None = None,
    ) -> None:
        self.domain, self.blur = domain, blur
        self.priors, self.prior = priors, priors[0]
        self.initial, self.bregman = domain.guess_spectrum if start is None else start, "fourier"
        self.batch_of_pixel = np.zeros((), np.intp)
        self._geometry: Geometry | None = None

    def split(self, count: Callable[[int], int], rng: np.random.RandomState) -> None:
        """Deal the tiles at random into ``count(number of tiles)`` batches."""
        planes, rows, columns = self.domain.low.shape
        down, across = np.arange(rows) // MINIBATCH_TILE[0], np.arange(columns) // MINIBATCH_TILE[1]
        tiles = (planes, down[-1] + 1, across[-1] + 1)
        self.n_batches = count(int(np.prod(tiles)))
        batches = rng.permutation(np.prod(tiles)).reshape(tiles) % self.n_batches
        self.batch_of_pixel = batches[:, down[:, None], across]

    def on_epoch_begin(self, epoch: int) -> bool:
        self.final = epoch >= len(self.priors) - 1
        if not 0 < epoch < len(self.priors):
            return False
        self.prior, self._geometry = self.priors[epoch], None
        return True

    def tolerance_scale(self, objective: float) -> float:
        # The picture settles long before the objective, whose last fall is in the margins.
        return 10 * objective

    def solve(self, config: DeblurConfig) -> SolverResult:
        return self.run(config, _INERTIA)

    def run(
        self,
        config: DeblurConfig,
        inertia: Inertia | AdaptiveInertia,
        steps: int | None = None,
        step_size: float = 1.0,
    ) -> SolverResult:
        """From `initial`, for so many `steps` or else to convergence."""
        options, rng, history = config.options, config.rng, config.history
        estimator, self.bregman = options.estimator("full"), options.geometry("fourier")
        if estimator != "full":
            self.split(lambda n: options.n_batches(estimator, n, _DEFAULT_BATCHES), rng)
        settings = config.settings(estimator, inertia, steps, step_size)
        return solve(self, self.initial, None, settings, rng, history)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        return to_pixels(x, self.domain.shape)

    def blurred(self, x: np.ndarray) -> np.ndarray:
        return self.blur.forward_from_spectrum(x)

    def in_batch(self, residual: np.ndarray, batch: int | None) -> np.ndarray:
        """A batch's part of the residual, scaled so that the mean over batches is the whole."""
        if batch is not None:
            residual *= (self.batch_of_pixel == batch) * np.float32(self.n_batches)
        return residual

    def hessian_bound(self) -> np.ndarray:
        """A bound on the Hessian of a batch at each frequency."""
        return self.prior.hessian_bound(self.domain.shape) + self.n_batches * self.blur.power

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.domain.residual(self.blurred(x))

    def data_term(self, x: np.ndarray) -> float:
        return float(np.square(self.residual(x)).sum()) / 2

    def objective(self, x: np.ndarray, y: None) -> float:
        return self.data_term(x) + self.prior.value(self.pixels(x))

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        gradient = to_spectrum(self.prior.gradient(self.pixels(x)))
        gradient += self.blur.backward_to_spectrum(self.in_batch(self.residual(x), batch))
        return gradient

    def geometry(self, block: int, x: np.ndarray, y: None, batch: int | None) -> Geometry:
        if self._geometry is None:
            hessian_bound = self.hessian_bound()
            if self.bregman == "fourier":
                self._geometry = FourierGeometry(hessian_bound)
            else:
                largest = float(hessian_bound.max())
                self._geometry = plain_geometry(self.bregman, 0, largest, lambda v, _: v)
        return self._geometry


class ImputedImageProblem(ImageProblem):
    """An upper bound on that problem which touches it at its start `x`, and halves the transforms.

    The prediction from `x` stands in for the unknown pixels, which makes the misfit diagonal.
    """

    blur: Convolution

    def __init__(
        self, domain: PaddedImage, blur: Convolution, priors: Sequence[Prior], x: np.ndarray
    ) -> None:
        super().__init__(domain, blur, priors, x)
        self.data = to_spectrum(domain.project(self.blurred(x)))
        self.target = self.data.view(np.complex64) * blur.adjoint

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        if batch is not None:
            return super().gradient(block, x, y, batch)
        gradient = to_spectrum(self.prior.gradient(self.pixels(x)))
        spectra = gradient.view(np.complex64), x.view(np.complex64)
        _add_data_gradient(*spectra, _stacked(self.blur.power), self.target)
        return gradient

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.pixels(multiply_spectrum(x, self.blur.gain) - self.data)

    def data_term(self, x: np.ndarray) -> float:
        squares = np.square(multiply_spectrum(x, self.blur.gain) - self.data)
        # A real FFT leaves out the mirror image of every column but these.
        alone = float(squares[..., :2].sum())
        if self.domain.shape[1] % 2 == 0:
            alone += float(squares[..., -2:].sum())
        return float(squares.sum()) - alone / 2
