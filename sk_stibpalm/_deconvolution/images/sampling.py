"""The tiles that stand for some planes. They come as an index: plane, rows and columns."""

import math
from functools import partial
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from .planes import Region, slopes
from .shrinking import shrink

Tiles = tuple[np.ndarray, ...]


def best_tiles(planes: np.ndarray, side: int, pixels: int, overlap: float = 0.0) -> Tiles:
    """An index that picks about `pixels` pixels from the planes, in tiles rich in edges.

    Planes that have no more are taken whole, unless tiles are to `overlap` by some share.
    """
    count, height, width = planes.shape
    if planes.size <= pixels and not overlap:
        return np.ix_(range(count), range(height), range(width))
    rows = min(height, side)
    columns = min(width, max(side, side * side // rows))
    # Roots favour many edges over a few bright lamps.
    step = max(1, max(rows, columns) // 64) if height > 1 else 1
    merit = np.sqrt(slopes(shrink(planes, 1 / step)))
    corners = list(product(_starts(height, rows, overlap), _starts(width, columns, overlap)))
    patches = (
        merit[:, i // step : (i + rows) // step, j // step : (j + columns) // step]
        for i, j in corners
    )
    totals = np.array([patch.sum(axis=(1, 2)) for patch in patches])
    best = np.argsort(-totals, axis=None, kind="stable")[: max(1, pixels // (rows * columns))]
    corner, plane = np.unravel_index(best, totals.shape)
    top, left = np.array(corners)[corner].T[:, :, None, None]
    return plane[:, None, None], top + np.arange(rows)[:, None], left + np.arange(columns)


def spread_tiles(planes: np.ndarray, side: int, count: float) -> Tiles:
    """The same for a grid of about `count` cells over the frame: the best tile of each."""
    _, height, width = planes.shape
    down = max(2, round(math.sqrt(count * height / width)))
    counts, step = (down, max(2, round(count / down))), max(1, side // 16)
    merit = np.sqrt(slopes(planes[:, ::step, ::step]))
    merit = ndimage.uniform_filter(merit, (1, side // step, side // step))
    corners = []
    for tops, lefts in product(*map(partial(_choices, side, step), (height, width), counts)):
        own = merit[np.ix_(range(len(merit)), *((c + side // 2) // step for c in (tops, lefts)))]
        plane, i, j = np.unravel_index(own.argmax(), own.shape)
        corners.append((plane, tops[i], lefts[j]))
    plane, top, left = np.array(corners).T[:, :, None, None]
    return plane, top + np.arange(side)[:, None], left + np.arange(side)


def _choices(side: int, step: int, length: int, count: int) -> list[np.ndarray]:
    """For each cell along an axis, where its tile may start."""
    if count * side >= length:
        return list(np.linspace(0, length - side, count).astype(int)[:, None])
    edges = np.linspace(0, length, count + 1).astype(int)
    return [np.arange(first, last - side + 1, step) for first, last in pairwise(edges)]


def regions(tiles: Tiles) -> list[Region]:
    """Where each tile of such an index lies in its plane."""
    _, rows, columns = np.broadcast_arrays(*tiles)
    ends = zip(rows[:, [0, -1], 0].tolist(), columns[:, 0, [0, -1]].tolist(), strict=True)
    return [tuple(slice(first, last + 1) for first, last in pair) for pair in ends]


def middles(tiles: Tiles) -> np.ndarray:
    """The row and column of the middle of each tile of such an index."""
    return np.stack(np.broadcast_arrays(*(index.mean(axis=(1, 2)) for index in tiles)), 1)[:, 1:]


def _starts(length: int, size: int, overlap: float) -> list[int]:
    count = 1 + round((length - size) / (size * (1 - overlap)))
    if count == 1:
        return [(length - size) // 2]
    return np.linspace(0, length - size, count).astype(int).tolist()
