"""Basic operations on planes: scale their values, fill them, resample them and pick tiles."""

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
# Index arrays (plane, rows, columns), so that ``planes[tiles]`` is (tiles, height, width).
Tiles = tuple[np.ndarray, ...]

# Pixels. A frame with a shorter side is too small to tell a border, an overlay or a roll.
MIN_FRAME_SIDE = 64
_STRIP_PIXELS = 130_000  # Pixels in one task of a single pass over an image. They fit a CPU cache.
_ANTIALIAS_WIDTH = 0.5  # The Gaussian's sigma before subsampling, in pixels of the smaller image.
_MIN_OBSERVED_SHARE = 0.3  # A shrunk pixel is NaN if less of its weight falls on observed ones.
_ZERO = np.float32(0)


class ValueRange(NamedTuple):
    """The least and the greatest observed value, which map the user's units to 0..1 and back."""

    low: float
    high: float

    @classmethod
    def of(cls, array: np.ndarray) -> "ValueRange":
        return cls(float(np.nanmin(array)), float(np.nanmax(array)))

    @property
    def span(self) -> float:
        return self.high - self.low or 1.0

    def to_unit(self, array: np.ndarray) -> np.ndarray:
        """Map to 0..1, and only then to float32, so that offsets and tiny units lose nothing."""
        unit = np.subtract(array, self.low, dtype=np.float64)
        unit /= self.span
        return unit.astype(np.float32, order="C")

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return unit.astype(np.float64) * self.span + self.low


def row_strips(height: int, width: int) -> list[slice]:
    """Split the rows into strips that are each worth a parallel task."""
    step = max(1, _STRIP_PIXELS // width)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


def grey(stack: np.ndarray, to_unit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Average the channels of a stack into float32 planes, after mapping values by `to_unit`."""
    count, channels, height, width = stack.shape
    planes = np.empty((count, height, width), np.float32)

    def convert(rows: slice) -> None:
        planes[:, rows] = sum(to_unit(stack[:, c, rows]) for c in range(channels)) / channels

    parallel_map(convert, row_strips(height, count * width))
    return planes


def fill_missing(planes: np.ndarray) -> np.ndarray:
    """Replace each NaN by the nearest observed value, or by 0 in a plane without any."""
    missing = np.isnan(planes)
    if not missing.any():
        return planes
    planes = planes.copy()
    for plane, unknown in zip(planes, missing, strict=True):
        if unknown.all():
            plane[:] = 0
        elif unknown.any():
            nearest = ndimage.distance_transform_edt(
                unknown, return_distances=False, return_indices=True
            )
            plane[:] = plane[tuple(nearest)]
    return planes


def dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """Dilate the last two axes of a mask by a square of side ``2 * radius + 1``."""
    mask = mask.copy()
    for lines in (mask, mask.swapaxes(-1, -2)):
        for _ in range(radius):
            lines[..., 1:] |= lines[..., :-1].copy(order="K")
            lines[..., :-1] |= lines[..., 1:].copy(order="K")
    return mask


def halve(planes: np.ndarray) -> np.ndarray:
    """Average squares of 2 x 2 pixels. An odd side repeats its last line."""
    planes = np.pad(planes, [(0, 0), *((0, n % 2) for n in planes.shape[1:])], "edge")
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[:, :, ::2] + rows[:, :, 1::2]) / 4


def upsample(planes: np.ndarray, region: Region) -> np.ndarray:
    """Undo `halve` bilinearly, in a `region` of the full size that may reach beyond the image."""
    # Crop to the small pixels that the region needs, repeating those at the image's edge.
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
    """Return the index of a region in all planes."""
    return (slice(None), *region)


def widen(region: Region, margins: Sequence[int]) -> Region:
    """Add margins to a region. It is cut at the image's start, but may run beyond its end."""
    return tuple(
        slice(max(s.start - n, 0), s.stop + n) for s, n in zip(region, margins, strict=True)
    )


def relative_to(region: Region, outer: Region) -> Region:
    """Return a region's coordinates in an array that holds only the `outer` region."""
    return tuple(
        slice(s.start - o.start, s.stop - o.start) for s, o in zip(region, outer, strict=True)
    )


def gradient_norm(planes: np.ndarray) -> np.ndarray:
    """Return the length of the gradient at each pixel, or 0 next to an unobserved one."""
    squares = np.zeros_like(planes)
    squares[:, 1:] += np.diff(planes, axis=1) ** 2
    squares[:, :, 1:] += np.diff(planes, axis=2) ** 2
    return np.sqrt(np.nan_to_num(squares, copy=False))


def shrink(planes: np.ndarray, scale: float) -> np.ndarray:
    """Resample planes to `scale` times their size, by Gaussian means of the observed pixels."""
    if scale >= 1:
        return planes
    rows, row_weights = _taps(planes.shape[1], scale)
    columns, column_weights = _taps(planes.shape[2], scale)
    out = np.empty((len(planes), len(rows), len(columns)), np.float32)
    planes = np.require(planes, np.float32, ["C", "W"])
    cost = 8 * len(planes) * planes.shape[2] * rows.shape[1]
    subsample = partial(_subsample, planes, rows, row_weights, columns, column_weights, out)
    split_range(subsample, len(rows), cost, multiple=1)
    return out


def shrunk_shape(shape: Shape, scale: float) -> Shape:
    return tuple(max(1, int(length * scale)) for length in shape)


def _taps(length: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the source lines of each shrunk line and their weights, both as (lines, taps)."""
    (count,) = shrunk_shape((length,), scale)
    centres = (np.arange(count) - (count - 1) / 2) / scale + (length - 1) / 2
    width = np.sqrt(_ANTIALIAS_WIDTH**2 * (1 / scale**2 - 1) + 1 / 6)
    radius = int(3 * width) + 1
    taps = np.rint(centres).astype(int)[:, None] + np.arange(-radius, radius + 1)
    weights = np.exp(-0.5 * ((taps - centres[:, None]) / width) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return taps.clip(0, length - 1).astype(np.uint32), weights.astype(np.float32)


@compiled
def _subsample(
    planes: np.ndarray,
    rows: np.ndarray,
    row_weights: np.ndarray,
    columns: np.ndarray,
    column_weights: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Write rows `start` to `stop` of `out`: weighted means of the observed pixels."""
    sums = np.empty(planes.shape[2], np.float32)
    seen = np.empty(planes.shape[2], np.float32)
    for p in range(len(planes)):
        for i in range(start, stop):
            for j in range(len(sums)):
                sums[j] = seen[j] = 0
            for tap in range(rows.shape[1]):
                line, weight = planes[p, rows[i, tap]], row_weights[i, tap]
                for j in range(len(sums)):
                    sums[j] += weight * line[j] if line[j] == line[j] else _ZERO
                    seen[j] += weight if line[j] == line[j] else _ZERO
            for j in range(out.shape[2]):
                total = share = _ZERO
                for tap in range(columns.shape[1]):
                    total += column_weights[j, tap] * sums[columns[j, tap]]
                    share += column_weights[j, tap] * seen[columns[j, tap]]
                out[p, i, j] = total / share if share > _MIN_OBSERVED_SHARE else np.nan


def best_tiles(planes: np.ndarray, side: int, pixels: int, overlap: float = 0.0) -> Tiles:
    """Pick about `pixels` pixels from the planes, in the tiles of this `side` richest in edges.

    Planes that have no more pixels are taken whole, unless tiles are to `overlap` by some share.
    """
    count, height, width = planes.shape
    if planes.size <= pixels and not overlap:
        return np.ix_(range(count), range(height), range(width))
    rows, columns = _tile_shape(height, width, side)
    # The square root favours many edges over a few bright lamps.
    step = max(1, max(rows, columns) // 64) if height > 1 else 1
    merit = np.sqrt(gradient_norm(shrink(planes, 1 / step)))
    tops = _tile_starts(height, rows, overlap)
    lefts = _tile_starts(width, columns, overlap)
    corners = list(product(tops, lefts))
    patches = (
        merit[:, i // step : (i + rows) // step, j // step : (j + columns) // step]
        for i, j in corners
    )
    totals = np.array([patch.sum(axis=(1, 2)) for patch in patches])
    best = np.argsort(-totals, axis=None, kind="stable")[: max(1, pixels // (rows * columns))]
    corner, plane = np.unravel_index(best, totals.shape)
    top, left = np.array(corners)[corner].T[:, :, None, None]
    return plane[:, None, None], top + np.arange(rows)[:, None], left + np.arange(columns)


def spread_tiles(planes: np.ndarray, side: int, pixels: int) -> Tiles:
    """Pick about `pixels` pixels from all over the frame, in tiles of this `side`.

    The frame is divided into cells, and each gives its tile that is richest in edges. If a stack
    of small frames has too few cells, each gives the tiles of several planes.
    """
    n_planes, height, width = planes.shape
    rows, columns = _tile_shape(height, width, side)
    count, step = pixels / (rows * columns), max(1, rows // 16)
    # Neighbouring tiles overlap by about a third at most.
    most = [len(_tile_starts(n, size, 1 / 3)) for n, size in ((height, rows), (width, columns))]
    n_down = min(max(1, round(math.sqrt(count * height / rows * columns / width))), most[0])
    n_across = min(max(1, round(count / n_down)), most[1])
    per_cell = max(1, int(count / (n_down * n_across)))
    merit = np.sqrt(gradient_norm(planes[:, ::step, ::step]))
    merit = ndimage.uniform_filter(merit, (1, rows // step, columns // step))
    corners = []
    for tops in _cell_starts(rows, step, height, n_down):
        for lefts in _cell_starts(columns, step, width, n_across):
            centres = (tops + rows // 2) // step, (lefts + columns // 2) // step
            cell = merit[np.ix_(range(n_planes), *centres)].reshape(n_planes, -1)
            for plane in np.argsort(-cell.max(axis=1), kind="stable")[:per_cell]:
                i, j = divmod(cell[plane].argmax(), len(lefts))
                corners.append((plane, tops[i], lefts[j]))
    plane, top, left = np.array(corners).T[:, :, None, None]
    return plane, top + np.arange(rows)[:, None], left + np.arange(columns)


def _tile_shape(height: int, width: int, side: int) -> Shape:
    """Return a square of this `side` if that fits the frame. A low frame gets a wider tile."""
    rows = min(height, side)
    return rows, min(width, max(side, side * side // rows))


def _cell_starts(side: int, step: int, length: int, count: int) -> list[np.ndarray]:
    """Return, for each of `count` cells along an axis, the positions where its tile may start."""
    if count * side >= length:
        return list(np.linspace(0, length - side, count).astype(int)[:, None])
    edges = np.linspace(0, length, count + 1).astype(int)
    return [np.arange(first, last - side + 1, step) for first, last in pairwise(edges)]


def tile_regions(tiles: Tiles) -> list[Region]:
    """Return the region that each tile covers in its plane."""
    _, rows, columns = np.broadcast_arrays(*tiles)
    ends = zip(rows[:, [0, -1], 0].tolist(), columns[:, 0, [0, -1]].tolist(), strict=True)
    return [tuple(slice(first, last + 1) for first, last in pair) for pair in ends]


def tile_centres(tiles: Tiles) -> np.ndarray:
    """Return the row and the column of each tile's centre, as (tiles, 2)."""
    _, rows, columns = np.broadcast_arrays(*(index.mean(axis=(1, 2)) for index in tiles))
    return np.stack([rows, columns], axis=1)


def _tile_starts(length: int, size: int, overlap: float) -> list[int]:
    """Return the starts of tiles that cover an axis evenly, and overlap by about that share."""
    count = 1 + round((length - size) / (size * (1 - overlap)))
    if count == 1:
        return [(length - size) // 2]
    return np.linspace(0, length - size, count).astype(int).tolist()
