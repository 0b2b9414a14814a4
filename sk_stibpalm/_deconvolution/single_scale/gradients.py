"""The smooth term of the paper's problem, tile by tile, so that a batch costs its share.

`blurred` is (planes, height, width) with NaN where unobserved. The sharp image `x` is larger
by the kernel's size less one. A tile is a row (plane, top, bottom, left, right) of `blurred`.
"""

from itertools import product

import numpy as np

from ..._runtime.jit import compiled
from ..images.planes import Shape
from ..latent.request import MINIBATCH_TILE


def cut(shape: Shape) -> np.ndarray:
    """The tiles that cover planes of this shape."""
    planes, height, width = shape
    corners = product(
        range(planes), range(0, height, MINIBATCH_TILE[0]), range(0, width, MINIBATCH_TILE[1])
    )
    tiles = [
        (p, i, min(i + MINIBATCH_TILE[0], height), j, min(j + MINIBATCH_TILE[1], width))
        for p, i, j in corners
    ]
    return np.array(tiles, dtype=np.intp)


@compiled
def _footprint(x: np.ndarray, kernel: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """The part of x that is blurred into the tile."""
    plane, top, bottom, left, right = tile
    return x[plane, top : bottom + kernel.shape[0] - 1, left : right + kernel.shape[1] - 1]


@compiled
def _shift(kernel: np.ndarray, i: int, j: int, pitch: int) -> int:
    """Where the pixels that kernel[i, j] weighs begin in a flattened footprint."""
    return (kernel.shape[0] - 1 - i) * pitch + kernel.shape[1] - 1 - j


@compiled
def _residual(
    blurred: np.ndarray, patch: np.ndarray, kernel: np.ndarray, tile: np.ndarray
) -> np.ndarray:
    """The tile's residual, flattened with the pitch of its footprint `patch`.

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
def misfit(blurred: np.ndarray, x: np.ndarray, kernel: np.ndarray, tiles: np.ndarray) -> float:
    """Half the squared residual."""
    total = 0.0
    for tile in tiles:
        for value in _residual(blurred, _footprint(x, kernel, tile).copy(), kernel, tile):
            total += value * value
    return total / 2


@compiled
def kernel_gradient(
    blurred: np.ndarray, x: np.ndarray, kernel: np.ndarray, tiles: np.ndarray, scale: float
) -> np.ndarray:
    """`scale` times the gradient of the tiles' terms in the kernel."""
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
    """`scale` times the gradient of the tiles' terms in the image, the prior's included."""
    out = np.zeros_like(x)
    for tile in tiles:
        patch = _footprint(x, kernel, tile).copy()
        residual, spread = _residual(blurred, patch, kernel, tile), np.zeros(patch.size)
        for i in range(kernel.shape[0]):
            for j in range(kernel.shape[1]):
                weight = scale * kernel[i, j]
                shifted = spread[_shift(kernel, i, j, patch.shape[1]) :]
                for n in range(len(residual)):
                    shifted[n] += weight * residual[n]
        target = _footprint(out, kernel, tile)
        for i in range(patch.shape[0]):
            for j in range(patch.shape[1]):
                target[i, j] += spread[i * patch.shape[1] + j]
        top, bottom = _owned(tile[1], tile[2], blurred.shape[1], kernel.shape[0])
        left, right = _owned(tile[3], tile[4], blurred.shape[2], kernel.shape[1])
        corner, pulls = x[tile[0], top:, left:], out[tile[0], top:, left:]
        _add_prior(corner, bottom - top, right - left, sigma, 2 * alpha * sigma * scale, pulls)
    return out


@compiled
def _owned(start: int, stop: int, length: int, blur: int) -> tuple[int, int]:
    """The pixels of x whose prior belongs to a tile: those under it, and any margin beside."""
    first = start + blur // 2 if start > 0 else 0
    end = stop + blur // 2 if stop < length else length + blur - 1
    return first, end


@compiled
def _add_prior(
    x: np.ndarray, rows: int, columns: int, sigma: float, weight: float, out: np.ndarray
) -> None:
    """Add the pull of the differences that start in the top left corner of x."""
    for down, across in ((1, 0), (0, 1)):
        for i in range(min(rows, x.shape[0] - down)):
            for j in range(min(columns, x.shape[1] - across)):
                difference = x[i + down, j + across] - x[i, j]
                pull = weight * difference / (1 + sigma * difference * difference)
                out[i, j] -= pull
                out[i + down, j + across] += pull


@compiled
def kernel_curvature(x: np.ndarray, kernel: np.ndarray, tiles: np.ndarray) -> float:
    """The trace of the tiles' Hessian in the kernel.

    As images are positive, one eigenvalue holds most of it, and the bound is close.
    """
    total = 0.0
    for tile in tiles:
        patch = _footprint(x, kernel, tile)
        rows, columns = patch.shape
        for i in range(rows):
            uses = min(i + 1, rows - i, kernel.shape[0], tile[2] - tile[1])
            for j in range(columns):
                across = min(j + 1, columns - j, kernel.shape[1], tile[4] - tile[3])
                total += uses * across * patch[i, j] * patch[i, j]
    return total
