"""Plain bands along the frame, which were never blurred: a print's border, or letterbox bars."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from .._runtime.jit import compiled
from .._runtime.threads import split_range
from .operators import Blur, PaddedImage, fourier_filter, laplacian, transfer
from .planes import Region, ValueRange, dilate, grey, widen

_LINE_SAMPLES = 128  # The pixels that stand for a line.
_MIN_BORDERED_SIDE, _MAX_BORDER_SHARE = (
    32,
    0.4,
)  # In pixels, and the share of a side that one band may take.
_MIN_BORDER_STEP = 0.03  # From a band to the picture, as a share of the range of values.
# A band ends abruptly if it makes this share of its step at once, of all within so many lines.
_ABRUPT_SHARE, _LOOKAHEAD = 0.75, 8
_PLAIN_TOLERANCE = 0.2  # No pixel of a plain line strays by more than this share of the step.
_MAX_SKEW = 0.01  # The slope at which a print may lie on a scanner.


def inside_borders(stack: np.ndarray) -> Region:
    """The region of (..., height, width) that has none of the images' bands."""
    height, width = stack.shape[-2:]
    depths = np.zeros(4, int)
    for image in (
        stack.reshape(-1, *stack.shape[-3:]) if min(height, width) >= _MIN_BORDERED_SIDE else ()
    ):
        turned = image.swapaxes(1, 2)
        sides = (image, image[:, ::-1], turned, turned[:, ::-1])
        depths = np.maximum(depths, [_border_depth(side) for side in sides])
    top, bottom, left, right = depths.tolist()
    return slice(top, height - bottom), slice(left, width - right)


def _border_depth(image: np.ndarray) -> int:
    """The number of rows in a band at the top of (channels, height, width)."""
    height, width = image.shape[1:]
    sampled = image[:, :, :: max(1, width // _LINE_SAMPLES)]
    if np.isnan(sampled[:, 0]).any():
        return 0
    span = ValueRange.of(sampled[:, :: max(1, height // _LINE_SAMPLES)]).span
    # Most pictures have no plain line at their edge, and need no more work.
    quartiles = np.percentile(sampled[:, 0].astype(np.float64), [25, 75], axis=1)
    if np.ptp(quartiles, axis=0).max() > _PLAIN_TOLERANCE * span:
        return 0
    lines = sampled[:, : int(_MAX_BORDER_SHARE * height) + _LOOKAHEAD].astype(np.float64, order="C")
    level = np.median(lines[:, :1], axis=2, keepdims=True)
    strays = np.nan_to_num(np.abs(lines - level).max(axis=0))
    typical = np.median(strays, axis=1)
    risen = np.flatnonzero(
        typical[: int(_MAX_BORDER_SHARE * height)] > 3 * typical[0] + _MIN_BORDER_STEP * span
    )
    if not len(risen):
        return 0
    # Compression rings beside the step, and a print may lie askew.
    slack = _LOOKAHEAD + int(_MAX_SKEW * width)
    ends, step = _abrupt_ends(strays[: risen[0] + slack + _LOOKAHEAD], max(risen[0] - slack, 1))
    if not len(ends):
        return 0
    first, last = np.percentile(ends, [5, 95], method="nearest").tolist()
    clear = max(first - slack, (first + 1) // 2)
    spoilt = np.percentile(strays[:clear], 99, axis=1) > _PLAIN_TOLERANCE * step
    # Only a bar that was drawn, and so has no noise, can hold subtitles. A sky can hold birds.
    drawn = not typical[:clear].any() and not spoilt[0]
    end = min(last + (last - first) // 2, int(_MAX_BORDER_SHARE * height))
    # Holes are to be filled, even in a band.
    return 0 if (spoilt.any() and not drawn) or np.isnan(image[:, :end]).any() else end


def _abrupt_ends(strays: np.ndarray, first: int) -> tuple[np.ndarray, float]:
    """The rows at which the columns leave a band, from `first` on, and the height of that step.

    There are none unless the step is abrupt. Only the half of the columns with most contrast count.
    """
    rises = np.diff(strays[first - 1 : len(strays) - _LOOKAHEAD + 1], axis=0)
    columns = np.flatnonzero(rises.max(axis=0) >= np.median(rises.max(axis=0)))
    ends = first + rises[:, columns].argmax(axis=0)
    before = strays[np.maximum(ends - 2, 0), columns]
    after = strays[ends + np.arange(_LOOKAHEAD)[:, None], columns]
    abrupt = after[1] - before >= _ABRUPT_SHARE * after.max(axis=0)
    ends += after[0] < _ABRUPT_SHARE * after[1]  # That pixel is partly band.
    return ends[abrupt & (abrupt.mean() > 0.5)], float(np.median(after[1]))


# Captions, logos and hot pixels: whatever is far crisper than the picture that it lies on.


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


def find_overlays(plane: np.ndarray) -> Iterator[tuple[Region, np.ndarray]]:
    """All that may be an overlay. Without the kernel, a lamp's thin streak can pass for one."""
    cells = tuple(-(-n // _CELL) for n in plane.shape)
    if min(cells) < _MIN_CELLS:
        return
    bends, means = np.zeros((2, *cells), np.float32)
    split_range(
        _cell_statistics, cells[0], 8 * _CELL * plane.shape[1], plane, bends, means, multiple=1
    )
    least = _curvature_threshold(bends, means)
    labels, _ = ndimage.label(dilate(bends > least, 1), np.ones((3, 3)))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        region = tuple(slice(_CELL * s.start, _CELL * s.stop) for s in box)
        patch = plane[region]
        own = (labels[box] == label).repeat(_CELL, 0).repeat(_CELL, 1)
        bend = _crisp_curvature(patch) * own[: len(patch), : patch.shape[1]]
        parts, _ = ndimage.label(
            _fill_outline(bend > _OUTLINE_SHARE * least, _MAX_OVERLAY_SHARE * plane.size)
        )
        if (covered := np.isin(parts, parts[bend > least])).any():
            yield region, covered


def overlay_mask(
    image: np.ndarray, cleared: Callable[[np.ndarray, Region], bool] | None = None
) -> np.ndarray:
    """The pixels of (channels, height, width) under a suspect in any colour, unless `cleared`."""
    covered, values = np.zeros(image.shape[1:], bool), ValueRange.of(image)
    for channel in image:
        plane = grey(channel[None, None], values.to_unit)[0]
        for region, pixels in find_overlays(plane):
            if cleared is None or not cleared(plane, region):
                covered[region] |= pixels
    return covered


def _curvature_threshold(bends: np.ndarray, means: np.ndarray) -> float:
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


def _crisp_curvature(patch: np.ndarray) -> np.ndarray:
    """The larger second difference at each pixel, or 0 where that is part of a soft rise."""
    along = (ndimage.correlate1d(patch, [1, -2, 1], axis, mode="mirror") for axis in (0, 1))
    bend = np.nan_to_num(np.maximum(*map(np.abs, along)))
    rise = ndimage.morphological_gradient(np.nan_to_num(patch, nan=np.nanmean(patch)), 7)
    return np.where(bend >= _MIN_CRISPNESS * rise, bend, 0)


def _fill_outline(outline: np.ndarray, largest: float) -> np.ndarray:
    """The outline, what lies between its strokes, and the soft pixel beside them."""
    closed = ~dilate(~dilate(outline, _CLOSING_RADIUS + 1), _CLOSING_RADIUS)
    solid = ndimage.binary_fill_holes(closed)
    return solid if np.count_nonzero(solid) <= largest else closed


@compiled
def _cell_statistics(
    plane: np.ndarray, bends: np.ndarray, means: np.ndarray, start: int, stop: int
) -> None:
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


# Whether a crisp feature went through a blur, as a lamp's streak did and a hot pixel did not.


_INVERSE_FLOOR = 0.2  # Bounds the inverse filter, as a share of the power that fine detail keeps.
_MIN_KURTOSIS_RATIO = 0.8  # The share of its kurtosis under which detail has been scattered.


def was_blurred(blur: Blur, plane: np.ndarray, region: Region) -> bool:
    """Undoing a blur gathers what went through it, and scatters all else into echoes."""
    kernel = blur.kernels_at([(side.start + side.stop) / 2 for side in region])
    around = plane[widen(region, kernel.shape)]
    domain = PaddedImage(around[None], np.zeros((), bool), kernel.shape)
    fine, gain = laplacian(domain.shape), transfer(kernel, domain.shape)
    passed = np.abs(gain) ** 2
    inverse = gain.conj() / (
        passed + _INVERSE_FLOOR * np.average(passed, weights=fine) + np.float32(1e-9)
    )
    before, after = (
        fourier_filter(domain.guess, g)[domain.interior] for g in (fine, fine * inverse)
    )
    return _kurtosis(after) > _MIN_KURTOSIS_RATIO * _kurtosis(before)


def _kurtosis(values: np.ndarray) -> float:
    squares = np.square(values, dtype=np.float64)
    return float(np.square(squares).mean() / (squares.mean() ** 2 + 1e-300))
