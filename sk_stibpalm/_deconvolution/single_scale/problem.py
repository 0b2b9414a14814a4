"""Problem (5.2) of Guo, Zhao and Dong, at one scale.

Minimise ``|A - x * k|² / 2 + alpha * sum(log(1 + sigma * (D x)²))`` over 0 <= x <= 1 and k >= 0
with sum(k) <= 1, where D stacks the horizontal and vertical differences.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._solver import Geometry, Problem, SolverResult, plain_geometry, solve
from ..blur.convolution import transfer
from ..images import statistics
from ..images.planes import Shape, filled
from ..images.tone import power, to_light
from ..latent.priors import Edges
from ..latent.request import MINIBATCH_TILE, DeblurConfig
from . import gradients

# The settings of the paper's experiments.
_ALPHA, _SIGMA, PAPER_KERNEL_SIZE = 5e-5, 1e3, 11
# In products of a pixel and an entry of the kernel: the most in one compiled call, which Ctrl-C
# cannot stop, and the most in one convolution, of which an epoch makes five.
_MAX_PRODUCTS_PER_CALL, _MAX_PRODUCTS = 2e8, 2e9


class PaperProblem(Problem):
    """Block 0 is the sharp image, margins included, and block 1 the kernel."""

    def __init__(
        self,
        blurred: np.ndarray,
        alpha: float,
        sigma: float,
        bregman: str,
        batches: list[np.ndarray],
    ) -> None:
        self.blurred, self.alpha, self.sigma, self.bregman = blurred, alpha, sigma, bregman
        self.batches, self.n_batches = batches, len(batches)
        self.all_tiles = np.concatenate(batches)

    def _terms(self, batch: int | None) -> tuple[np.ndarray, float]:
        """The tiles of a batch, and the factor that makes the mean over batches the whole."""
        if batch is None:
            return self.all_tiles, 1.0
        return self.batches[batch], float(self.n_batches)

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        prior = sum(np.log1p(self.sigma * np.diff(x, axis=axis) ** 2).sum() for axis in (1, 2))
        parts = _parts(self.all_tiles, y)
        misfit = sum(gradients.misfit(self.blurred, x, y, part) for part in parts)
        return misfit + self.alpha * prior

    def gradient(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> np.ndarray:
        chosen, scale = self._terms(batch)
        function = gradients.kernel_gradient if block else gradients.image_gradient
        weights = (scale,) if block else (scale, self.alpha, self.sigma)
        parts = (function(self.blurred, x, y, part, *weights) for part in _parts(chosen, y))
        return sum(parts, next(parts))

    def geometry(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> Geometry:
        chosen, scale = self._terms(batch)
        if block:
            curvature = scale * gradients.kernel_curvature(x, y, chosen)
            if batch is not None:  # A dark batch still steps along an estimate of the whole.
                curvature = max(curvature, y.size * float(np.vdot(x, x)))
            return plain_geometry(self.bregman, 1, curvature, _onto_capped_simplex)
        if self.bregman == "fourier":
            shape = tuple(fft.next_fast_len(n, real=True) for n in x.shape[1:])
            gain = np.abs(transfer(y, shape)) ** 2
            gain += Edges(self.alpha, self.sigma).curvature(shape)
            return _BoxedFourier(scale * np.maximum(gain, 1e-6), shape)
        curvature = y.sum() ** 2 + 16 * self.alpha * self.sigma
        return plain_geometry(self.bregman, 0, scale * curvature, _onto_box)


def _parts(chosen: np.ndarray, kernel: np.ndarray) -> Iterator[np.ndarray]:
    count = max(1, int(_MAX_PRODUCTS_PER_CALL / kernel.size / np.prod(MINIBATCH_TILE)))
    return (chosen[first : first + count] for first in range(0, len(chosen), count))


def _check_cost(kernel: np.ndarray, stack: np.ndarray) -> None:
    """The cost grows with the kernel's area. A small one is allowed on any amount of data."""
    products = kernel.size * stack.size * (1 + kernel.shape[1] / MINIBATCH_TILE[1])
    if kernel.size > (3 * PAPER_KERNEL_SIZE) ** 2 and products > _MAX_PRODUCTS:
        raise ValueError(
            f"With multiscale=False, a kernel of shape {kernel.shape} on images of shape "
            f"{stack.shape[2:]} would take many seconds for each epoch. Use multiscale=True, whose "
            "time hardly depends on the kernel, or crop the kernel or the images."
        )


def _onto_box(x: np.ndarray, length: float) -> np.ndarray:
    return np.clip(x, 0, 1, out=x)


def _onto_capped_simplex(kernel: np.ndarray, length: float) -> np.ndarray:
    """The nearest non-negative kernel whose sum is at most 1."""
    largest_first = np.sort(kernel, axis=None)[::-1]
    shift = ((np.cumsum(largest_first) - 1) / np.arange(1, kernel.size + 1)).max()
    return np.maximum(kernel - max(shift, 0.0), 0)


class _BoxedFourier(NamedTuple):
    """The Fourier geometry under 0 <= x <= 1, where the exact step has no closed form.

    Pixels pressed against a bound sit the step out, as in Bertsekas's two-metric projection.
    That keeps the problem's stationary points, which clipping alone would move.
    """

    curvature: np.ndarray
    shape: Shape

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        free = np.where(gradient > 0, x > 0, x < 1)
        move = fft.irfft2(fft.rfft2(gradient * free, self.shape) / self.curvature, self.shape)
        return _onto_box(center - size * free * move[:, : x.shape[1], : x.shape[2]], size)


def deconvolve(
    stack: np.ndarray,
    kernel: np.ndarray,
    config: DeblurConfig,
    blind: bool,
    start: np.ndarray | None = None,
    callback: Callable[[np.ndarray, np.ndarray, float], bool] | None = None,
) -> SolverResult:
    """For a stack of images. The result's x is light in 0..1, with margins, for `visible`."""
    kernel = np.array(kernel, dtype=np.float64, order="C")
    _check_cost(kernel, stack)
    light = to_light(stack, config.gamma)
    blurred = np.divide(light, _whites(light), dtype=np.float64, order="C")
    blurred = blurred.reshape(-1, *stack.shape[2:])
    margins = [(0, 0), *(((m - 1) // 2, m // 2) for m in kernel.shape)]
    x = np.pad(filled(blurred), margins, "edge").clip(0, 1)
    if start is not None and start.shape == x.shape:
        x = np.array(start)
    options, rng, history = config.options, config.rng, config.history
    estimator = options.estimator("full")
    every = gradients.cut(blurred.shape)
    n_batches = options.n_batches(estimator, len(every))
    batches = np.array_split(rng.permutation(every) if n_batches > 1 else every, n_batches)
    alpha = _ALPHA if config.alpha == "auto" else float(config.alpha)
    sigma = _SIGMA if config.sigma == "auto" else float(config.sigma)
    problem = PaperProblem(blurred, alpha, sigma, options.geometry("euclidean"), batches)
    problem.blocks = (0, 1) if blind else (0,)
    return solve(problem, x, kernel, options.settings(estimator), rng, history, callback)


def visible(x: np.ndarray, stack: np.ndarray, gamma: float) -> np.ndarray:
    """The sharp pixels under the blurred ones, in their units."""
    height, width = stack.shape[2:]
    top, left = (x.shape[1] - height) // 2, (x.shape[2] - width) // 2
    light = x[:, top : top + height, left : left + width].reshape(stack.shape)
    return power(light * _whites(to_light(stack, gamma)), 1 / gamma)


def _whites(stack: np.ndarray) -> np.ndarray:
    """Each image has its own, so that it is treated alike alone and in company."""
    return np.reshape([statistics.white(image) for image in stack], (-1, 1, 1, 1))
