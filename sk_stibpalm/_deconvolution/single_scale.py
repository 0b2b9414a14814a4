"""Solve problem (5.2) of Guo, Zhao and Dong as it stands, for ``multiscale=False``.

Minimise ``|A - x * k|² / 2 + alpha * sum(log(1 + sigma * (D x)²))`` over 0 <= x <= 1 and k >= 0
with sum(k) <= 1, where D stacks the horizontal and vertical differences. A is the planes
`blurred`, and x is larger by the kernel's size less one. The sums run tile by tile, so that a
minibatch costs only its share. A tile is a row (plane, top, bottom, left, right) into A.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._runtime.jit import compiled
from .._solver import Geometry, Problem, SolverResult, lipschitz_geometry, solve
from . import image_stats
from .colours import signed_power, to_light
from .operators import transfer
from .params import MINIBATCH_TILE, DeblurConfig
from .planes import Shape, fill_missing
from .priors import GradientPrior

_ALPHA, _SIGMA, PAPER_KERNEL_SIZE = 5e-5, 1e3, 11  # The settings of the paper's experiments.
# Products of a pixel and an entry of the kernel: the most in one compiled call, which Ctrl-C
# cannot stop, and the most in one convolution, of which an epoch makes five.
_MAX_PRODUCTS_PER_CALL, _MAX_PRODUCTS = 2e8, 2e9


class PaperProblem(Problem):
    """The paper's problem. Block 0 is x, the latent image, and block 1 is y, the kernel."""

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
        """Return a batch's tiles, and the factor that makes the mean over batches the whole."""
        if batch is None:
            return self.all_tiles, 1.0
        return self.batches[batch], float(self.n_batches)

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        prior = sum(np.log1p(self.sigma * np.diff(x, axis=axis) ** 2).sum() for axis in (1, 2))
        parts = _chunks(self.all_tiles, y)
        squares = sum(data_term(self.blurred, x, y, part) for part in parts)
        return squares + self.alpha * prior

    def gradient(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> np.ndarray:
        tiles, scale = self._terms(batch)
        in_image = partial(image_gradient, alpha=self.alpha, sigma=self.sigma)
        function = kernel_gradient if block else in_image
        parts = (function(self.blurred, x, y, chunk, scale) for chunk in _chunks(tiles, y))
        return sum(parts, next(parts))

    def geometry(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> Geometry:
        """Return a block's geometry, scaled by a bound on the Hessian of the batch."""
        tiles, scale = self._terms(batch)
        if block:
            bound = scale * kernel_hessian_trace(x, y, tiles)
            if batch is not None:  # A dark batch still steps along an estimate of the whole.
                bound = max(bound, y.size * float(np.vdot(x, x)))
            return lipschitz_geometry(self.bregman, 1, bound, _onto_capped_simplex)
        if self.bregman == "fourier":
            shape = tuple(fft.next_fast_len(n, real=True) for n in x.shape[1:])
            gain = np.abs(transfer(y, shape)) ** 2
            gain += GradientPrior(self.alpha, self.sigma).hessian_bound(shape)
            return _BoxedFourierGeometry(scale * np.maximum(gain, 1e-6), shape)
        bound = y.sum() ** 2 + 16 * self.alpha * self.sigma
        return lipschitz_geometry(self.bregman, 0, scale * bound, _onto_box)


def _chunks(tiles: np.ndarray, kernel: np.ndarray) -> Iterator[np.ndarray]:
    """Split tiles into chunks that one compiled call finishes soon enough for Ctrl-C."""
    count = max(1, int(_MAX_PRODUCTS_PER_CALL / kernel.size / np.prod(MINIBATCH_TILE)))
    return (tiles[first : first + count] for first in range(0, len(tiles), count))


def _check_cost(kernel: np.ndarray, stack: np.ndarray) -> None:
    """Refuse a large kernel on much data, where an epoch would take many seconds."""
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
    """Project onto the non-negative kernels whose sum is at most 1."""
    largest_first = np.sort(kernel, axis=None)[::-1]
    shift = ((np.cumsum(largest_first) - 1) / np.arange(1, kernel.size + 1)).max()
    return np.maximum(kernel - max(shift, 0.0), 0)


class _BoxedFourierGeometry(NamedTuple):
    """The Fourier geometry under 0 <= x <= 1, where the exact step has no closed form.

    Pixels that the gradient pushes against a bound stay put, as in Bertsekas's two-metric
    projection. That keeps the problem's stationary points, which clipping alone would move.
    """

    hessian_bound: np.ndarray
    shape: Shape

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        free = np.where(gradient > 0, x > 0, x < 1)
        move = fft.irfft2(fft.rfft2(gradient * free, self.shape) / self.hessian_bound, self.shape)
        return _onto_box(center - size * free * move[:, : x.shape[1], : x.shape[2]], size)


def deconvolve(
    stack: np.ndarray,
    kernel: np.ndarray,
    config: DeblurConfig,
    blind: bool,
    start: np.ndarray | None = None,
    callback: Callable[[np.ndarray, np.ndarray, float], bool] | None = None,
) -> SolverResult:
    """Solve for a stack's latent images from `start`, and for the `kernel` too if `blind`.

    The result's x is light in 0..1 with margins, which `visible_part` turns into images.
    """
    kernel = np.array(kernel, dtype=np.float64, order="C")
    _check_cost(kernel, stack)
    light = to_light(stack, config.gamma)
    blurred = np.divide(light, _white_levels(light), dtype=np.float64, order="C")
    blurred = blurred.reshape(-1, *stack.shape[2:])
    margins = [(0, 0), *(((m - 1) // 2, m // 2) for m in kernel.shape)]
    x = np.pad(fill_missing(blurred), margins, "edge").clip(0, 1)
    if start is not None and start.shape == x.shape:
        x = np.array(start)
    options, rng, history = config.options, config.rng, config.history
    estimator = options.estimator("full")
    tiles = minibatch_tiles(blurred.shape)
    n_batches = options.n_batches(estimator, len(tiles))
    batches = np.array_split(rng.permutation(tiles) if n_batches > 1 else tiles, n_batches)
    alpha = _ALPHA if config.alpha == "auto" else float(config.alpha)
    sigma = _SIGMA if config.sigma == "auto" else float(config.sigma)
    problem = PaperProblem(blurred, alpha, sigma, options.geometry("euclidean"), batches)
    problem.blocks = (0, 1) if blind else (0,)
    return solve(problem, x, kernel, options.settings(estimator), rng, history, callback)


def visible_part(x: np.ndarray, stack: np.ndarray, gamma: float) -> np.ndarray:
    """Crop the margins from x, and return it with the shape and the units of `stack`."""
    height, width = stack.shape[2:]
    top, left = (x.shape[1] - height) // 2, (x.shape[2] - width) // 2
    light = x[:, top : top + height, left : left + width].reshape(stack.shape)
    return signed_power(light * _white_levels(to_light(stack, gamma)), 1 / gamma)


def _white_levels(stack: np.ndarray) -> np.ndarray:
    """Return each image's own white, so that it is treated alike alone and in a stack."""
    return np.reshape([image_stats.white_level(image) for image in stack], (-1, 1, 1, 1))


def minibatch_tiles(shape: Shape) -> np.ndarray:
    """Return the tiles that cover planes of this shape, as (tiles, 5)."""
    (planes, height, width), (rows, columns) = shape, MINIBATCH_TILE
    corners = product(range(planes), range(0, height, rows), range(0, width, columns))
    tiles = [(p, i, min(i + rows, height), j, min(j + columns, width)) for p, i, j in corners]
    return np.array(tiles, dtype=np.intp)


@compiled
def _footprint(x: np.ndarray, kernel: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """View the part of x that is blurred into a tile."""
    plane, top, bottom, left, right = tile
    return x[plane, top : bottom + kernel.shape[0] - 1, left : right + kernel.shape[1] - 1]


@compiled
def _shift(kernel: np.ndarray, i: int, j: int, pitch: int) -> int:
    """Return where the pixels that kernel[i, j] multiplies begin in a flattened footprint."""
    return (kernel.shape[0] - 1 - i) * pitch + kernel.shape[1] - 1 - j


@compiled
def _residual(
    blurred: np.ndarray, patch: np.ndarray, kernel: np.ndarray, tile: np.ndarray
) -> np.ndarray:
    """Return a tile's residual, flattened with the row pitch of its footprint `patch`.

    A shift is then an offset, and each entry of the kernel makes one long loop.
    """
    plane, top, bottom, left, right = tile
    pitch, width, flat = patch.shape[1], right - left, patch.ravel()
    predicted = np.zeros((bottom - top - 1) * pitch + width)
    for i in range(kernel.shape[0]):
        for j in range(kernel.shape[1]):
            weight, shifted = kernel[i, j], flat[_shift(kernel, i, j, pitch) :]
            for n in range(len(predicted)):
                predicted[n] += weight * shifted[n]
    residual = np.zeros_like(predicted)
    for i in range(bottom - top):
        for j in range(width):
            seen = blurred[plane, top + i, left + j]
            if not np.isnan(seen):
                residual[i * pitch + j] = predicted[i * pitch + j] - seen
    return residual


@compiled
def data_term(blurred: np.ndarray, x: np.ndarray, kernel: np.ndarray, tiles: np.ndarray) -> float:
    """Return half the squared residual of these tiles."""
    total = 0.0
    for tile in tiles:
        for value in _residual(blurred, _footprint(x, kernel, tile).copy(), kernel, tile):
            total += value * value
    return total / 2


@compiled
def kernel_gradient(
    blurred: np.ndarray, x: np.ndarray, kernel: np.ndarray, tiles: np.ndarray, scale: float
) -> np.ndarray:
    """Return `scale` times the gradient of the tiles' terms in the kernel."""
    out = np.zeros_like(kernel)
    for tile in tiles:
        patch = _footprint(x, kernel, tile).copy()
        residual, flat = _residual(blurred, patch, kernel, tile), patch.ravel()
        for i in range(kernel.shape[0]):
            for j in range(kernel.shape[1]):
                total, shifted = 0.0, flat[_shift(kernel, i, j, patch.shape[1]) :]
                for n in range(len(residual)):
                    total += residual[n] * shifted[n]
                out[i, j] += scale * total
    return out


@compiled
def image_gradient(
    blurred: np.ndarray,
    x: np.ndarray,
    kernel: np.ndarray,
    tiles: np.ndarray,
    scale: float,
    alpha: float,
    sigma: float,
) -> np.ndarray:
    """Return `scale` times the gradient of the tiles' terms in x, their prior included."""
    out = np.zeros_like(x)
    for tile in tiles:
        patch = _footprint(x, kernel, tile).copy()
        residual = _residual(blurred, patch, kernel, tile)
        correlated = np.zeros(patch.size)
        for i in range(kernel.shape[0]):
            for j in range(kernel.shape[1]):
                weight = scale * kernel[i, j]
                shifted = correlated[_shift(kernel, i, j, patch.shape[1]) :]
                for n in range(len(residual)):
                    shifted[n] += weight * residual[n]
        target = _footprint(out, kernel, tile)
        for i in range(patch.shape[0]):
            for j in range(patch.shape[1]):
                target[i, j] += correlated[i * patch.shape[1] + j]
        plane, top, bottom, left, right = tile
        top, bottom = _prior_range(top, bottom, blurred.shape[1], kernel.shape[0])
        left, right = _prior_range(left, right, blurred.shape[2], kernel.shape[1])
        corner, corner_out = x[plane, top:, left:], out[plane, top:, left:]
        _add_prior(corner, bottom - top, right - left, sigma, 2 * alpha * sigma * scale, corner_out)
    return out


@compiled
def _prior_range(start: int, stop: int, length: int, kernel_side: int) -> tuple[int, int]:
    """Return the range of x whose prior belongs to a tile: that under it, and any margin."""
    first = start + kernel_side // 2 if start > 0 else 0
    end = stop + kernel_side // 2 if stop < length else length + kernel_side - 1
    return first, end


@compiled
def _add_prior(
    x: np.ndarray, rows: int, columns: int, sigma: float, weight: float, out: np.ndarray
) -> None:
    """Add the prior's gradient for the differences that start in x[:rows, :columns]."""
    for down, across in ((1, 0), (0, 1)):
        for i in range(min(rows, x.shape[0] - down)):
            for j in range(min(columns, x.shape[1] - across)):
                difference = x[i + down, j + across] - x[i, j]
                derivative = weight * difference / (1 + sigma * difference * difference)
                out[i, j] -= derivative
                out[i + down, j + across] += derivative


@compiled
def kernel_hessian_trace(x: np.ndarray, kernel: np.ndarray, tiles: np.ndarray) -> float:
    """Return the trace of the tiles' Hessian in the kernel, as a bound on its norm.

    As images are positive, one eigenvalue holds most of the trace, and the bound is close.
    """
    total = 0.0
    for tile in tiles:
        patch = _footprint(x, kernel, tile)
        rows, columns = patch.shape
        _, top, bottom, left, right = tile
        for i in range(rows):  # A pixel is blurred into `down` times `across` pixels of the tile.
            down = min(i + 1, rows - i, kernel.shape[0], bottom - top)
            for j in range(columns):
                across = min(j + 1, columns - j, kernel.shape[1], right - left)
                total += down * across * patch[i, j] * patch[i, j]
    return total
