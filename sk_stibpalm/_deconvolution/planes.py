"""Grey planes, (planes, height, width) with NaN where unobserved, and regions of them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._runtime.jit import compiled
from .._runtime.threads import parallel_map, split_range

Shape = tuple[int, ...]
Region = tuple[slice, ...]  # Rows and columns.

_STRIP_PIXELS = 130_000  # The pixels of a task that passes over a picture once. They fit a cache.


class ValueRange(NamedTuple):
    """The least and greatest observed value, which take the user's units to 0..1 and back."""

    low: float
    high: float

    @classmethod
    def of(cls, array: np.ndarray) -> "ValueRange":
        return cls(float(np.nanmin(array)), float(np.nanmax(array)))

    @property
    def span(self) -> float:
        return self.high - self.low or 1.0

    def to_unit(self, array: np.ndarray) -> np.ndarray:
        """Single precision comes last, so that a large offset or tiny units lose nothing."""
        unit = np.subtract(array, self.low, dtype=np.float64)
        unit /= self.span
        return unit.astype(np.float32, order="C")

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return unit.astype(np.float64) * self.span + self.low


def row_strips(height: int, width: int) -> list[slice]:
    """Rows in runs that are each worth a task."""
    step = max(1, _STRIP_PIXELS // width)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


def grey(stack: np.ndarray, to_unit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The mean colour of each image of a stack, once that is in single precision by `to_unit`."""
    count, channels, height, width = stack.shape
    planes = np.empty((count, height, width), np.float32)

    def convert(rows: slice) -> None:
        planes[:, rows] = sum(to_unit(stack[:, c, rows]) for c in range(channels)) / channels

    parallel_map(convert, row_strips(height, count * width))
    return planes


def fill_missing(planes: np.ndarray) -> np.ndarray:
    """The planes with each NaN replaced by the nearest observed value, or 0 without any."""
    missing = np.isnan(planes)
    if not missing.any():
        return planes
    planes = planes.copy()
    for plane, holes in zip(planes, missing, strict=True):
        if holes.all():
            plane[:] = 0
        elif holes.any():
            nearest = ndimage.distance_transform_edt(
                holes, return_distances=False, return_indices=True
            )
            plane[:] = plane[tuple(nearest)]
    return planes


def dilate(mask: np.ndarray, reach: int) -> np.ndarray:
    """The mask with a square of this `reach` around each of its pixels, in the last two axes."""
    mask = mask.copy()
    for lines in (mask, mask.swapaxes(-1, -2)):
        for _ in range(reach):
            lines[..., 1:] |= lines[..., :-1].copy(order="K")
            lines[..., :-1] |= lines[..., 1:].copy(order="K")
    return mask


def halve(planes: np.ndarray) -> np.ndarray:
    """The means of squares of four pixels. An odd side repeats its last line."""
    planes = np.pad(planes, [(0, 0), *((0, n % 2) for n in planes.shape[1:])], "edge")
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[:, :, ::2] + rows[:, :, 1::2]) / 4


def upsample(planes: np.ndarray, region: Region) -> np.ndarray:
    """Halved planes, interpolated in a region of the full size, which may reach beyond them."""
    rows, columns = (np.arange(s.start // 2 - 1, (s.stop + 3) // 2) for s in region)
    planes = planes[:, :, max(columns[0], 0) : columns[-1] + 1]
    planes = planes[:, rows.clip(0, planes.shape[1] - 1)]
    planes = planes.take(columns - max(columns[0], 0), axis=2, mode="clip")
    for axis, s in zip((2, 1), region[::-1], strict=True):
        lines = np.moveaxis(planes, axis, 0)
        finer = np.empty_like(lines, shape=(2 * len(lines) - 4, *lines.shape[1:]))
        near, far = 0.75 * lines[1:-1], 0.25 * lines
        np.add(near, far[:-2], out=finer[::2])
        np.add(near, far[2:], out=finer[1::2])
        planes = np.moveaxis(finer[s.start % 2 :][: s.stop - s.start], 0, axis)
    return planes


def in_planes(region: Region) -> tuple[slice, ...]:
    """The index of a region in all planes."""
    return (slice(None), *region)


def widen(region: Region, margins: Sequence[int]) -> Region:
    return tuple(
        slice(max(s.start - n, 0), s.stop + n) for s, n in zip(region, margins, strict=True)
    )


def relative_to(region: Region, outer: Region) -> Region:
    """The region as it lies in an array that holds the `outer` one."""
    return tuple(
        slice(s.start - o.start, s.stop - o.start) for s, o in zip(region, outer, strict=True)
    )


def gradient_norm(planes: np.ndarray) -> np.ndarray:
    """The length of the gradient at each pixel, and 0 next to an unobserved one."""
    squares = np.zeros_like(planes)
    squares[:, 1:] += np.diff(planes, axis=1) ** 2
    squares[:, :, 1:] += np.diff(planes, axis=2) ** 2
    return np.sqrt(np.nan_to_num(squares, copy=False))


# Smaller copies of grey planes.


# Width of the Gaussian that precedes subsampling, in pixels of the smaller image.
_ANTIALIAS_WIDTH = 0.5
_MIN_OBSERVED_SHARE, _ZERO = (
    0.3,
    np.float32(0),
)  # The share of observed pixels that makes a smaller one.


def shrink(planes: np.ndarray, scale: float) -> np.ndarray:
    """The planes at `scale` times their size; NaN where mostly unobserved pixels contribute."""
    if scale >= 1:
        return planes
    rows, columns = (_taps(length, scale) for length in planes.shape[1:])
    out = np.empty((len(planes), len(rows[0]), len(columns[0])), np.float32)
    planes = np.require(planes, np.float32, ["C", "W"])
    cost = 8 * len(planes) * planes.shape[2] * rows[1].shape[1]
    split_range(_subsample, out.shape[1], cost, planes, *rows, *columns, out, multiple=1)
    return out


def shrunk_shape(shape: Shape, scale: float) -> Shape:
    return tuple(max(1, int(length * scale)) for length in shape)


def _taps(length: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """For each line of the smaller image: the lines that it is made of, and their weights."""
    (count,) = shrunk_shape((length,), scale)
    centres = (np.arange(count) - (count - 1) / 2) / scale + (length - 1) / 2
    width = np.sqrt(_ANTIALIAS_WIDTH**2 * (1 / scale**2 - 1) + 1 / 6)
    reach = int(3 * width) + 1
    taps = np.rint(centres).astype(int)[:, None] + np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * ((taps - centres[:, None]) / width) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return taps.clip(0, length - 1).astype(np.uint32), weights.astype(np.float32)


@compiled
def _subsample(
    planes: np.ndarray,
    rows: np.ndarray,
    down: np.ndarray,
    columns: np.ndarray,
    across: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Some rows of the result: the weighted sum of what was observed, over that of its weights."""
    sums, seen = np.empty(planes.shape[2], np.float32), np.empty(planes.shape[2], np.float32)
    for p in range(len(planes)):
        for i in range(start, stop):
            for j in range(len(sums)):
                sums[j] = seen[j] = 0
            for tap in range(rows.shape[1]):
                line, weight = planes[p, rows[i, tap]], down[i, tap]
                for j in range(len(sums)):
                    sums[j] += weight * line[j] if line[j] == line[j] else _ZERO
                    seen[j] += weight if line[j] == line[j] else _ZERO
            for j in range(out.shape[2]):
                total = share = _ZERO
                for tap in range(columns.shape[1]):
                    total += across[j, tap] * sums[columns[j, tap]]
                    share += across[j, tap] * seen[columns[j, tap]]
                out[p, i, j] = total / share if share > _MIN_OBSERVED_SHARE else np.nan


# The tiles that stand for some planes. They come as an index: plane, rows and columns.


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
    merit = np.sqrt(gradient_norm(shrink(planes, 1 / step)))
    corners = list(
        product(_tile_starts(height, rows, overlap), _tile_starts(width, columns, overlap))
    )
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
    merit = np.sqrt(gradient_norm(planes[:, ::step, ::step]))
    merit = ndimage.uniform_filter(merit, (1, side // step, side // step))
    corners = []
    for tops, lefts in product(*map(partial(_cell_starts, side, step), (height, width), counts)):
        own = merit[np.ix_(range(len(merit)), *((c + side // 2) // step for c in (tops, lefts)))]
        plane, i, j = np.unravel_index(own.argmax(), own.shape)
        corners.append((plane, tops[i], lefts[j]))
    plane, top, left = np.array(corners).T[:, :, None, None]
    return plane, top + np.arange(side)[:, None], left + np.arange(side)


def _cell_starts(side: int, step: int, length: int, count: int) -> list[np.ndarray]:
    """For each cell along an axis, where its tile may start."""
    if count * side >= length:
        return list(np.linspace(0, length - side, count).astype(int)[:, None])
    edges = np.linspace(0, length, count + 1).astype(int)
    return [np.arange(first, last - side + 1, step) for first, last in pairwise(edges)]


def tile_regions(tiles: Tiles) -> list[Region]:
    """Where each tile of such an index lies in its plane."""
    _, rows, columns = np.broadcast_arrays(*tiles)
    ends = zip(rows[:, [0, -1], 0].tolist(), columns[:, 0, [0, -1]].tolist(), strict=True)
    return [tuple(slice(first, last + 1) for first, last in pair) for pair in ends]


def tile_centres(tiles: Tiles) -> np.ndarray:
    """The row and column of the middle of each tile of such an index."""
    return np.stack(np.broadcast_arrays(*(index.mean(axis=(1, 2)) for index in tiles)), 1)[:, 1:]


def _tile_starts(length: int, size: int, overlap: float) -> list[int]:
    count = 1 + round((length - size) / (size * (1 - overlap)))
    if count == 1:
        return [(length - size) // 2]
    return np.linspace(0, length - size, count).astype(int).tolist()
