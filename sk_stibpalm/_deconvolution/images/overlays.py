"""Captions, logos and hot pixels: whatever is far crisper than the picture that it lies on."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from ..._runtime.jit import compiled
from ..._runtime.threads import split_range
from .planes import Range, Region, dilated, grey

_CELL = 8  # The picture is surveyed in squares of this side.
_MIN_CELLS = 8  # Along each axis. Fewer do not show what is usual.
# An overlay bends so many times more sharply than this quantile of the picture's edges do, and by
# at least this share of the picture's range. Its outline is followed down to a share of that.
_OUTLIER_FACTOR, _TYPICAL_QUANTILE, _MIN_CURVATURE = 4.0, 0.75, 0.3
_OUTLINE_SHARE = 0.35
_MIN_CRISPNESS = (
    0.5  # The least bend of an outline, as a share of the rise within three pixels of it.
)
_CLOSING_RADIUS = 3  # In pixels. An outline is closed over twice this.
_MAX_OVERLAY_SHARE = 0.1  # The share of the picture that an outline may enclose.


def suspects(plane: np.ndarray) -> Iterator[tuple[Region, np.ndarray]]:
    """All that may be an overlay. Without the kernel, a lamp's thin streak can pass for one."""
    cells = tuple(-(-n // _CELL) for n in plane.shape)
    if min(cells) < _MIN_CELLS:
        return
    bends, means = np.zeros((2, *cells), np.float32)
    split_range(_survey, cells[0], 8 * _CELL * plane.shape[1], plane, bends, means, multiple=1)
    least = _least_bend(bends, means)
    labels, _ = ndimage.label(dilated(bends > least, 1), np.ones((3, 3)))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        region = tuple(slice(_CELL * s.start, _CELL * s.stop) for s in box)
        patch = plane[region]
        own = (labels[box] == label).repeat(_CELL, 0).repeat(_CELL, 1)
        bend = _crisp_bends(patch) * own[: len(patch), : patch.shape[1]]
        parts, _ = ndimage.label(
            _covered(bend > _OUTLINE_SHARE * least, _MAX_OVERLAY_SHARE * plane.size)
        )
        if (covered := np.isin(parts, parts[bend > least])).any():
            yield region, covered


def mask(
    image: np.ndarray, cleared: Callable[[np.ndarray, Region], bool] | None = None
) -> np.ndarray:
    """The pixels of (channels, height, width) under a suspect in any colour, unless `cleared`."""
    covered, values = np.zeros(image.shape[1:], bool), Range.of(image)
    for channel in image:
        plane = grey(channel[None, None], values.to_unit)[0]
        for region, pixels in suspects(plane):
            if cleared is None or not cleared(plane, region):
                covered[region] |= pixels
    return covered


def _least_bend(bends: np.ndarray, means: np.ndarray) -> float:
    """Cells count by their contrast from afar, so an empty sky does not set what is usual."""
    if np.isnan(means).all():
        return np.inf
    weights = np.nan_to_num(np.hypot(*np.gradient(means))).ravel()
    order = np.argsort(bends, axis=None)
    totals = np.cumsum(weights[order], dtype=np.float64)
    usual = bends.flat[order[np.searchsorted(totals, _TYPICAL_QUANTILE * totals[-1])]]
    return float(
        max(_OUTLIER_FACTOR * usual, _MIN_CURVATURE * (np.nanmax(means) - np.nanmin(means)))
    )


def _crisp_bends(patch: np.ndarray) -> np.ndarray:
    """The larger second difference at each pixel, or 0 where that is part of a soft rise."""
    along = (ndimage.correlate1d(patch, [1, -2, 1], axis, mode="mirror") for axis in (0, 1))
    bend = np.nan_to_num(np.maximum(*map(np.abs, along)))
    rise = ndimage.morphological_gradient(np.nan_to_num(patch, nan=np.nanmean(patch)), 7)
    return np.where(bend >= _MIN_CRISPNESS * rise, bend, 0)


def _covered(outline: np.ndarray, largest: float) -> np.ndarray:
    """The outline, what lies between its strokes, and the soft pixel beside them."""
    closed = ~dilated(~dilated(outline, _CLOSING_RADIUS + 1), _CLOSING_RADIUS)
    solid = ndimage.binary_fill_holes(closed)
    return solid if np.count_nonzero(solid) <= largest else closed


@compiled
def _survey(plane: np.ndarray, bends: np.ndarray, means: np.ndarray, start: int, stop: int) -> None:
    """The largest second difference and the mean of each cell, in some rows of cells."""
    height, width = plane.shape
    most, total = np.empty(width, np.float32), np.empty(width, np.float32)
    for cell in range(start, stop):
        rows = range(_CELL * cell, min(_CELL * (cell + 1), height))
        for j in range(width):
            most[j] = total[j] = 0
        for i in rows:
            above, row = plane[abs(i - 1)], plane[i]
            below = plane[i + 1 if i + 1 < height else i - 1]
            for j in range(width):
                bend = abs(above[j] + below[j] - row[j] - row[j])
                most[j] = bend if bend > most[j] else most[j]
                total[j] += row[j]
            for j in range(width - 2):
                bend = abs(row[j] + row[j + 2] - row[j + 1] - row[j + 1])
                most[j + 1] = bend if bend > most[j + 1] else most[j + 1]
        for j in range(width):
            k = j // _CELL
            bends[cell, k] = max(bends[cell, k], most[j])
            means[cell, k] += total[j] / (len(rows) * min(_CELL, width - _CELL * k))
