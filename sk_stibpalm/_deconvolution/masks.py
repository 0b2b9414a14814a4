"""Find the parts of an image that were never blurred, so that they can be left as they are.

*Borders* are plain bands along the frame, such as a print's margin or letterbox bars. *Overlays*
are captions, logos and hot pixels. They show by their *curvature*, the absolute second difference,
which is far larger than anywhere in the blurred picture.

Compression smears a step over one of JPEG's blocks. So a step's rise is measured over that many
lines, and overlays are first located on a grid of *cells* of that side.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .._runtime.jit import compiled
from .._runtime.threads import split_range
from .image_stats import JPEG_BLOCK, upper_quartile
from .operators import Blur, PaddedImage, fourier_filter, laplacian, transfer
from .planes import MIN_FRAME_SIDE, Region, ValueRange, dilate, grey, widen

_LINE_SAMPLES = 128  # Pixels sampled from each line, which is enough to see if it is plain.
_MAX_BORDER_SHARE = 0.4  # The share of a side that one border may take.
_MIN_BORDER_STEP = 0.03  # The least step from border to picture, as a share of the range.
# A step is abrupt if it makes this share of its rise at once. Beside it, what deviates by less than
# the rest is plain.
_ABRUPT_SHARE = 0.75
_MAX_SKEW = 0.01  # The slope at which a print may lie on a scanner.

_OUTLIER_FACTOR = 4.0  # An overlay's curvature is so many times that of the picture's edges.
_MIN_CURVATURE = 0.3  # It is also at least this share of the picture's range.
_OUTLINE_SHARE = 0.35  # An overlay's outline is followed down to this share of that threshold.
_MIN_CRISPNESS = 0.5  # An outline's least curvature, as a share of the rise within three pixels.
_MAX_OVERLAY_SHARE = 0.1  # An outline that encloses more of the picture is not filled.
_INVERSE_FLOOR = 0.2  # Regularises the inverse filter, as a share of the power of fine detail.
_MIN_KURTOSIS_RATIO = 0.8  # Detail that keeps less of its kurtosis has been scattered into echoes.


def inside_borders(stack: np.ndarray) -> Region:
    """Return the region of an image or a stack that lies inside the borders of all its images."""
    height, width = stack.shape[-2:]
    depths = np.zeros(4, int)
    if min(height, width) >= MIN_FRAME_SIDE:
        for image in stack.reshape(-1, *stack.shape[-3:]):
            transposed = image.swapaxes(1, 2)
            sides = (image, image[:, ::-1], transposed, transposed[:, ::-1])
            depths = np.maximum(depths, [_border_depth(side) for side in sides])
    top, bottom, left, right = depths.tolist()
    return slice(top, height - bottom), slice(left, width - right)


def _border_depth(image: np.ndarray) -> int:
    """Return the number of rows in the border at the top of an image, or 0 if there is none."""
    height, width = image.shape[1:]
    sampled = image[:, :, :: max(1, width // _LINE_SAMPLES)]
    max_depth = int(_MAX_BORDER_SHARE * height)
    if np.isnan(sampled[:, 0]).any():
        return 0
    span = ValueRange.of(sampled[:, :: max(1, height // _LINE_SAMPLES)]).span
    # Most pictures have no plain line at their edge, and need no more work.
    quartiles = np.percentile(sampled[:, 0].astype(np.float64), [25, 75], axis=1)
    if np.ptp(quartiles, axis=0).max() > (1 - _ABRUPT_SHARE) * span:
        return 0
    lines = sampled[:, : max_depth + JPEG_BLOCK].astype(np.float64, order="C")
    colour = np.median(lines[:, :1], axis=2, keepdims=True)
    deviations = np.nan_to_num(np.abs(lines - colour).max(axis=0))
    typical = np.median(deviations, axis=1)
    picture_rows = np.flatnonzero(typical[:max_depth] > 3 * typical[0] + _MIN_BORDER_STEP * span)
    if not len(picture_rows):
        return 0
    # Compression rings beside the step, and a print may lie askew.
    edge, slack = picture_rows[0], JPEG_BLOCK + int(_MAX_SKEW * width)
    ends, step = _abrupt_ends(deviations[: edge + slack + JPEG_BLOCK], max(edge - slack, 1))
    if not len(ends):
        return 0
    first, last = np.percentile(ends, [5, 95], method="nearest").tolist()
    n_plain = max(first - slack, (first + 1) // 2)
    has_detail = np.percentile(deviations[:n_plain], 99, axis=1) > (1 - _ABRUPT_SHARE) * step
    # Detail in a bar without noise is a subtitle. With noise, the bar may be a sky with birds.
    is_synthetic = not typical[:n_plain].any() and not has_detail[0]
    end = min(last + (last - first) // 2, max_depth)
    has_missing = np.isnan(image[:, :end]).any()  # Those are to be filled, even in a border.
    return 0 if (has_detail.any() and not is_synthetic) or has_missing else end


def _abrupt_ends(deviations: np.ndarray, first: int) -> tuple[np.ndarray, float]:
    """Return the rows, from `first` on, at which columns leave a border, and the step's height.

    There are no rows unless the step is abrupt. The half of the columns with most contrast decide.
    """
    rises = np.diff(deviations[first - 1 : len(deviations) - JPEG_BLOCK + 1], axis=0)
    columns = np.flatnonzero(rises.max(axis=0) >= np.median(rises.max(axis=0)))
    ends = first + rises[:, columns].argmax(axis=0)
    before = deviations[np.maximum(ends - 2, 0), columns]
    after = deviations[ends + np.arange(JPEG_BLOCK)[:, None], columns]
    abrupt = after[1] - before >= _ABRUPT_SHARE * after.max(axis=0)
    ends += after[0] < _ABRUPT_SHARE * after[1]  # That pixel is partly border.
    return ends[abrupt & (abrupt.mean() > 0.5)], float(np.median(after[1]))


def find_overlays(plane: np.ndarray) -> Iterator[tuple[Region, np.ndarray]]:
    """Yield each possible overlay as a region and a mask in it. A lamp's streak may be one."""
    cells = tuple(-(-n // JPEG_BLOCK) for n in plane.shape)
    if min(plane.shape) < MIN_FRAME_SIDE:
        return
    peaks, means = np.zeros((2, *cells), np.float32)
    cost = 8 * JPEG_BLOCK * plane.shape[1]
    split_range(_cell_statistics, cells[0], cost, plane, peaks, means, multiple=1)
    threshold = _curvature_threshold(peaks, means)
    labels, _ = ndimage.label(dilate(peaks > threshold, 1), np.ones((3, 3)))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        region = tuple(slice(JPEG_BLOCK * s.start, JPEG_BLOCK * s.stop) for s in box)
        patch = plane[region]
        in_cells = (labels[box] == label).repeat(JPEG_BLOCK, 0).repeat(JPEG_BLOCK, 1)
        curvature = _crisp_curvature(patch) * in_cells[: len(patch), : patch.shape[1]]
        outline = curvature > _OUTLINE_SHARE * threshold
        parts, _ = ndimage.label(_fill_outline(outline, _MAX_OVERLAY_SHARE * plane.size))
        if (covered := np.isin(parts, parts[curvature > threshold])).any():
            yield region, covered


def overlay_mask(image: np.ndarray, blur: Blur | None = None) -> np.ndarray:
    """Mark the pixels under an overlay in any channel, except what a known `blur` explains."""
    covered, values = np.zeros(image.shape[1:], bool), ValueRange.of(image)
    for channel in image:
        plane = grey(channel[None, None], values.to_unit)[0]
        for region, pixels in find_overlays(plane):
            is_soft = blur is not None and not _is_abrupt(plane[region], pixels)
            if not is_soft and (blur is None or not _was_blurred(blur, plane, region)):
                covered[region] |= pixels
    return covered


def _curvature_threshold(peaks: np.ndarray, means: np.ndarray) -> float:
    """Return the curvature from which a cell holds an overlay, given the `_cell_statistics`."""
    if np.isnan(means).all():
        return np.inf
    # Cells count by their coarse contrast, so that an empty sky does not set what is typical.
    weights = np.nan_to_num(np.hypot(*np.gradient(means))).ravel()
    typical = upper_quartile(peaks.ravel(), weights)
    span = np.nanmax(means) - np.nanmin(means)
    return float(max(_OUTLIER_FACTOR * typical, _MIN_CURVATURE * span))


def _crisp_curvature(patch: np.ndarray) -> np.ndarray:
    """Return each pixel's larger curvature of both axes, or 0 where it is part of a soft edge."""
    along = (ndimage.correlate1d(patch, [1, -2, 1], axis, mode="mirror") for axis in (0, 1))
    curvature = np.nan_to_num(np.maximum(*map(np.abs, along)))
    rise = ndimage.morphological_gradient(np.nan_to_num(patch, nan=np.nanmean(patch)), 7)
    return np.where(curvature >= _MIN_CRISPNESS * rise, curvature, 0)


def _fill_outline(outline: np.ndarray, max_area: float) -> np.ndarray:
    """Close gaps under a cell, and widen by a pixel. Fill too, unless that exceeds `max_area`."""
    closed = ~dilate(~dilate(outline, JPEG_BLOCK // 2), JPEG_BLOCK // 2 - 1)
    solid = ndimage.binary_fill_holes(closed)
    return solid if np.count_nonzero(solid) <= max_area else closed


@compiled
def _cell_statistics(
    plane: np.ndarray, peaks: np.ndarray, means: np.ndarray, start: int, stop: int
) -> None:
    """Write each cell's largest curvature and its mean value, for some rows of cells."""
    height, width = plane.shape
    most, total = np.empty(width, np.float32), np.empty(width, np.float32)
    for cell in range(start, stop):
        rows = range(JPEG_BLOCK * cell, min(JPEG_BLOCK * (cell + 1), height))
        for j in range(width):
            most[j] = total[j] = 0
        for i in rows:
            above, row = plane[abs(i - 1)], plane[i]
            below = plane[i + 1 if i + 1 < height else i - 1]
            for j in range(width):
                curvature = abs(above[j] + below[j] - row[j] - row[j])
                most[j] = curvature if curvature > most[j] else most[j]
                total[j] += row[j]
            for j in range(width - 2):
                curvature = abs(row[j] + row[j + 2] - row[j + 1] - row[j + 1])
                most[j + 1] = curvature if curvature > most[j + 1] else most[j + 1]
        for j in range(width):
            k = j // JPEG_BLOCK
            peaks[cell, k] = max(peaks[cell, k], most[j])
            means[cell, k] += total[j] / (len(rows) * min(JPEG_BLOCK, width - JPEG_BLOCK * k))


def _is_abrupt(patch: np.ndarray, pixels: np.ndarray) -> bool:
    """True if a feature makes most of its contrast in one step. The lens has softened a glint."""
    near = np.where(dilate(pixels, 2), patch, np.nan)
    step = max(np.nan_to_num(np.abs(np.diff(near, axis=axis))).max() for axis in (0, 1))
    # Beside an edge of the scene, a hot pixel shows by its height above all eight neighbours.
    height = np.nan_to_num(patch - ndimage.rank_filter(patch, -2, 3, mode="mirror"))[pixels].max()
    is_hot = height >= _ABRUPT_SHARE * (np.nanmax(near) - np.nanmedian(near))
    return bool(is_hot or step >= _ABRUPT_SHARE * ValueRange.of(near).span)


def _was_blurred(blur: Blur, plane: np.ndarray, region: Region) -> bool:
    """True if a crisp feature went through the blur, as a lamp's streak did and a hot pixel not.

    Inverse filtering concentrates what was blurred. It scatters all else, which lowers kurtosis.
    """
    kernel = blur.kernels_at([(side.start + side.stop) / 2 for side in region])
    around = plane[widen(region, kernel.shape)]
    domain = PaddedImage(around[None], np.zeros((), bool), kernel.shape)
    high_pass, gain = laplacian(domain.shape), transfer(kernel, domain.shape)
    power = np.abs(gain) ** 2
    floor = _INVERSE_FLOOR * np.average(power, weights=high_pass)
    inverse = gain.conj() / (power + floor + np.float32(1e-9))
    before = fourier_filter(domain.guess, high_pass)[domain.interior]
    after = fourier_filter(domain.guess, high_pass * inverse)[domain.interior]
    return _kurtosis(after) > _MIN_KURTOSIS_RATIO * _kurtosis(before)


def _kurtosis(values: np.ndarray) -> float:
    squares = np.square(values, dtype=np.float64)
    return float(np.square(squares).mean() / (squares.mean() ** 2 + 1e-300))
