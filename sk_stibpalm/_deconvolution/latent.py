"""Solve for the latent image under a given blur. Both the search and the restoration do that.

The solver's variable x is the image's spectrum from `to_spectrum`. The Hessian's bound is
diagonal there, so a preconditioned step needs no transform of its own.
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
    lipschitz_geometry,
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
ONE_STEP_INERTIA = InertialWeights(1.0, 0.0, 1.0, 0.0)  # Nesterov's: only the last move counts.
GUARDED_INERTIA = AdaptiveInertia(ONE_STEP_INERTIA, start=0.6, growth=1.05, maximum=0.85)
MOMENTUM = 0.75  # The fixed weight on the last move, where a run is too short to need the guard.
SHORT_RUN_INERTIA = Inertia(alpha1=MOMENTUM, gamma1=MOMENTUM)
_MIN_CURVATURE = np.float32(1e-6)  # Limits the step at frequencies that nothing constrains.


class FourierGeometry(NamedTuple):
    """The Bregman geometry whose step divides the gradient by a bound at each frequency."""

    hessian_bound: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        center, gradient = center.view(np.complex64), gradient.view(np.complex64)
        moved = _preconditioned_step(center, gradient, self.hessian_bound, np.float32(size))
        return moved.view(np.float32)


@compiled
def _preconditioned_step(
    center: np.ndarray, gradient: np.ndarray, hessian_bound: np.ndarray, size: float
) -> np.ndarray:
    """Return ``center - size * gradient / hessian_bound`` for complex spectra."""
    out = np.empty_like(center)
    for p in range(out.shape[0]):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                length = size / (hessian_bound[i, j] + _MIN_CURVATURE)
                out[p, i, j] = center[p, i, j] - length * gradient[p, i, j]
    return out


@compiled
def _add_data_gradient(out: np.ndarray, x: np.ndarray, power: np.ndarray, rhs: np.ndarray) -> None:
    """Add ``power * x - rhs`` to `out`, for complex spectra."""
    for p in range(out.shape[0]):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[p, i, j] += power[i, j] * x[p, i, j] - rhs[p, i, j]


class ImageProblem(Problem[np.ndarray, None]):
    """Minimise ``|domain.residual(blur(x))|² / 2 + prior(x)`` over the latent image x.

    Epoch i uses ``priors[i]``, and later ones keep the last.
    """

    blocks = (0,)
    steps_factor = 1  # How many times more steps than usual it takes to fill in hidden pixels.

    def __init__(
        self,
        domain: PaddedImage,
        blur: Convolution | BlockwiseConvolution,
        priors: Sequence[Prior],
        start: np.ndarray | None = None,
    ) -> None:
        self.domain, self.blur = domain, blur
        self.priors, self.prior = priors, priors[0]
        self.initial = domain.guess_spectrum if start is None else start
        self.bregman = "fourier"
        self.batch_of_pixel = np.zeros((), np.intp)
        self._geometry: Geometry | None = None

    def split(self, count: Callable[[int], int], rng: np.random.RandomState) -> None:
        """Deal the minibatch tiles at random into ``count(number of tiles)`` batches."""
        planes, rows, columns = self.domain.low.shape
        down = np.arange(rows) // MINIBATCH_TILE[0]
        across = np.arange(columns) // MINIBATCH_TILE[1]
        tiles = (planes, down[-1] + 1, across[-1] + 1)
        self.n_batches = count(int(np.prod(tiles)))
        batches = rng.permutation(np.prod(tiles)).reshape(tiles) % self.n_batches
        self.batch_of_pixel = batches[:, down[:, None], across]

    def on_epoch_begin(self, epoch: int) -> bool:
        """Switch to this epoch's prior, if there is one, and say whether that changed anything."""
        self.final = epoch >= len(self.priors) - 1
        if not 0 < epoch < len(self.priors):
            return False
        self.prior, self._geometry = self.priors[epoch], None
        return True

    def tolerance_scale(self, objective: float) -> float:
        # The picture converges long before the objective, whose last decrease is in the padding.
        return 10 * objective

    def restore(self, config: DeblurConfig) -> SolverResult:
        """Restore the image with this problem's own inertia and number of steps."""
        return self.run_solver(config, GUARDED_INERTIA)

    def run_solver(
        self,
        config: DeblurConfig,
        inertia: Inertia | AdaptiveInertia,
        steps: int | None = None,
        step_size: float = 1.0,
    ) -> SolverResult:
        """Run the solver from `initial`, for so many `steps` or else to convergence."""
        options, rng, history = config.options, config.rng, config.history
        estimator = options.estimator("full")
        self.bregman = options.geometry("fourier")
        if estimator != "full":
            self.split(lambda n: options.n_batches(estimator, n, _DEFAULT_BATCHES), rng)
        settings = config.settings(estimator, inertia, steps, step_size)
        return solve(self, self.initial, None, settings, rng, history)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        """Return the latent image that the variable x stands for."""
        return to_pixels(x, self.domain.shape)

    def blurred(self, x: np.ndarray) -> np.ndarray:
        """Return the data that x predicts, as pixels of the whole domain."""
        return self.blur.forward_from_spectrum(x)

    def in_batch(self, residual: np.ndarray, batch: int | None) -> np.ndarray:
        """Keep a batch's part of the residual, scaled so that the batches' mean is the whole."""
        if batch is not None:
            residual *= (self.batch_of_pixel == batch) * np.float32(self.n_batches)
        return residual

    def hessian_bound(self) -> np.ndarray:
        """Return a bound on the Hessian of a batch at each frequency."""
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
        """Return the Fourier geometry, or a plain one with the largest bound as its constant."""
        if self._geometry is None:
            hessian_bound = self.hessian_bound()
            if self.bregman == "fourier":
                self._geometry = FourierGeometry(hessian_bound)
            else:
                largest = float(hessian_bound.max())
                self._geometry = lipschitz_geometry(self.bregman, 0, largest, lambda v, _: v)
        return self._geometry


class ImputedImageProblem(ImageProblem):
    """`ImageProblem` with the unknown pixels replaced by their prediction from the start `x`.

    That majorises the problem at `x`. The data term is diagonal in the spectrum, which halves
    the number of transforms.
    """

    blur: Convolution

    def __init__(
        self, domain: PaddedImage, blur: Convolution, priors: Sequence[Prior], x: np.ndarray
    ) -> None:
        super().__init__(domain, blur, priors, x)
        self.data = to_spectrum(domain.project(self.blurred(x)))
        self.rhs = self.data.view(np.complex64) * blur.adjoint

    def gradient(self, block: int, x: np.ndarray, y: None, batch: int | None) -> np.ndarray:
        if batch is not None:
            return super().gradient(block, x, y, batch)
        gradient = to_spectrum(self.prior.gradient(self.pixels(x)))
        out, power = gradient.view(np.complex64), self.blur.power
        _add_data_gradient(out, x.view(np.complex64), power, self.rhs)
        return gradient

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.pixels(multiply_spectrum(x, self.blur.gain) - self.data)

    def data_term(self, x: np.ndarray) -> float:
        """Return half the squared residual from its spectrum, by Parseval's theorem."""
        squares = np.square(multiply_spectrum(x, self.blur.gain) - self.data)
        # A real FFT leaves out the mirror image of every column but these.
        unmirrored = float(squares[..., :2].sum())
        if self.domain.shape[1] % 2 == 0:
            unmirrored += float(squares[..., -2:].sum())
        return float(squares.sum()) - unmirrored / 2
