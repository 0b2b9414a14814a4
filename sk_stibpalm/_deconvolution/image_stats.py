"""What blurred planes show without a kernel: clipping, contrast, noise, JPEG, sky and print."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import ndimage

from .._runtime.threads import parallel_map
from .planes import ValueRange, best_tiles, dilate, fill_missing, gradient_norm, row_strips, shrink

# Puts the contrast of a well-exposed photograph near its range from black to white.
_CONTRAST_SCALE = 8.0
_CLIPPED_DEPTH, _NEARLY_CLIPPED_DEPTH = (
    0.003,
    0.04,
)  # Distances from the top, as shares of the range.
_PHOTO_SKEWNESS = (-0.15, 2.5)  # The range of the skewness of the detail in most photographs.
_LIGHTING_DIVISOR = 8  # Lighting hardly changes within this part of a page.
_MIN_UNEVENNESS = 0.3  # Under this share of the range, the density of print may pass for lighting.
_JPEG_BLOCK, _JPEG_STEP_RATIO = (
    8,
    1.4,
)  # The side of JPEG's blocks, and the ratio at which they stand out.


def clipped_mask(image: np.ndarray) -> np.ndarray:
    """Where a sensor saturated: values at the top of an array, if they pile up there.

    Noise and compression leave some a little lower, so their near equals beside them count too.
    """
    values, mask = ValueRange.of(image), np.zeros(image.shape, bool)
    pieces = row_strips(image.shape[-2], image.shape[-1])

    def census(depth: float, rows: slice) -> tuple[np.intp, ...]:
        strip = np.ascontiguousarray(image[..., rows, :])
        top = _at_least(strip, values.high - depth)
        runs = np.count_nonzero(top[..., 2:] & top[..., 1:-1] & top[..., :-2])
        wider = _at_least(strip, values.high - 2 * depth)
        return runs, np.count_nonzero(top), np.count_nonzero(wider)

    def mark(depth: float, rows: slice) -> None:
        first = max(rows.start - _JPEG_BLOCK // 2, 0)
        strip = np.ascontiguousarray(image[..., first : rows.stop + _JPEG_BLOCK // 2, :])
        near = dilate(_at_least(strip, values.high - depth), _JPEG_BLOCK // 2)
        near &= _at_least(strip, values.high - _NEARLY_CLIPPED_DEPTH * values.span)
        mask[..., rows, :] = near[..., rows.start - first : rows.stop - first, :]

    for depth in (_CLIPPED_DEPTH * values.span, 0.0):
        runs, top, wider = np.sum(parallel_map(partial(census, depth), pieces), axis=0)
        if runs >= 8 and top > wider - top:
            parallel_map(partial(mark, depth), pieces)
            break
    return mask


def _at_least(array: np.ndarray, level: float) -> np.ndarray:
    """Integers are compared as they are, which is several times faster."""
    return array >= (math.ceil(level) if array.dtype.kind in "iu" else level)


def contrast(planes: np.ndarray, blur: float = 31) -> float:
    """The height of typical edges, seen from so far that a blur of this length is small.

    Each slope is weighted by itself, so empty regions of any size do not count.
    """
    slope = gradient_norm(shrink(planes, max(5 / blur, 8 / max(planes.shape[1:]))))
    total = slope.sum(dtype=np.float64)
    typical = np.square(slope).sum(dtype=np.float64) / total if total else 0.0
    return max(_CONTRAST_SCALE * float(typical), 0.01)


def noise(planes: np.ndarray) -> float:
    """The standard deviation of white noise, from the finest detail, which blur has removed."""
    detail, gain = planes, 1.0
    for axis in (1, 2):
        if planes.shape[axis] > 2:
            detail, gain = np.diff(detail, 2, axis=axis), gain * 6
    if gain == 1:
        return 0.0
    # Short runs smooth over quantisation. Their median ignores edges; flat ones were clipped.
    run = min(16, detail.size)
    energy = np.square(detail.ravel()[: detail.size // run * run]).reshape(-1, run)
    seen = np.count_nonzero(~np.isnan(energy), axis=1)
    energy = np.nansum(energy, axis=1) / np.maximum(seen, 1)
    energy = energy[energy > 1e-12]
    return 1.04 * float(np.sqrt(np.median(energy) / gain)) if len(energy) else 0.0


def sharpness(planes: np.ndarray) -> float:
    """How much of their rise over four pixels the strong edges make in one, at the least.

    It is 1/4 for a long blur and about 0.7 for a perfect step. Fourth moments pick the strong
    edges, and the share that noise has in them is known and taken out.
    """
    variance = 2 * noise(planes) ** 2

    def rise(axis: int, lag: int) -> float:
        lines = np.moveaxis(planes, axis, 0)
        squares = np.square(lines[lag:] - lines[:-lag], dtype=np.float64)
        squares = squares[~np.isnan(squares)]
        moment = (squares * (squares - 6 * variance)).sum() / max(squares.size, 1)
        return max(moment + 3 * variance**2, 1e-30) ** 0.25

    return min((rise(a, 1) / rise(a, 4) for a in (1, 2) if planes.shape[a] > 4), default=1.0)


def blockiness(planes: np.ndarray) -> float:
    """The standard deviation of JPEG's error, from the steps that it leaves between blocks."""
    excess = min(bends.max() - np.median(bends) for bends in _block_steps(planes))
    return float(np.sqrt(excess / 2))


def is_jpeg(planes: np.ndarray) -> bool:
    """Whether those steps stand out, along both axes."""
    return all(bends.max() > _JPEG_STEP_RATIO * np.median(bends) for bends in _block_steps(planes))


def _block_steps(planes: np.ndarray) -> Iterator[np.ndarray]:
    """For each axis, the square of a step at each place in a block. Blurred edges leave none."""
    for axis in (1, 2):
        if planes.shape[axis] < 8 * _JPEG_BLOCK + 3:
            yield np.zeros(_JPEG_BLOCK)
            continue
        steps = np.moveaxis(np.diff(planes, 3, axis=axis), axis, 0) / 2
        lines = np.square(np.nan_to_num(steps)).mean(axis=(1, 2))
        yield np.median(
            lines[: len(lines) // _JPEG_BLOCK * _JPEG_BLOCK].reshape(-1, _JPEG_BLOCK), axis=0
        )


def dark_background(planes: np.ndarray) -> np.ndarray | None:
    """The level of each plane's background, if that is flat, dark and most of the picture."""
    step = max(1, round(np.sqrt(planes[0].size) / 512))
    planes = fill_missing(planes[:, :: min(step, planes.shape[1]), ::step].astype(np.float64))
    levels = []
    for plane in planes:
        darkest, level = np.percentile(ndimage.uniform_filter(plane, 7), [1, 30])
        typical = np.median(plane)
        if typical - darkest > max(2 * noise(plane[None] - typical), 1e-3 * np.ptp(plane)):
            return None
        levels.append(level)
    return np.array(levels)


def paper_level(planes: np.ndarray) -> tuple[float, int]:
    """Seen as marks on a plain ground: the level of that ground, and the sign of the marks."""
    # Marks are the rarer side of the detail, however unevenly the page is lit.
    side = 1 if np.mean(_detail(planes) ** 3) > 0 else -1
    return float(np.nanpercentile(planes, 1 if side > 0 else 99)), side


def flatten_lighting(planes: np.ndarray, side: int) -> np.ndarray:
    """Marks of this sign on a level ground. Lighting is too smooth for a blur to change it."""
    size = (1, *[max(planes.shape[1:]) // _LIGHTING_DIVISOR | 1] * 2)
    marks = side * fill_missing(planes)
    lighting = ndimage.grey_opening(ndimage.uniform_filter(marks, (1, 3, 3)), size)
    lighting = ndimage.uniform_filter(lighting, size)
    return (
        planes - side * lighting if np.ptp(lighting) > _MIN_UNEVENNESS * np.ptp(marks) else planes
    )


def looks_like_text(planes: np.ndarray) -> bool:
    """Whether the planes look like print, or like a few lights in the dark."""
    detail = _detail(planes)
    skewness = np.mean(detail**3) / (np.mean(detail**2) ** 1.5 + 1e-30)
    return not _PHOTO_SKEWNESS[0] < skewness < _PHOTO_SKEWNESS[1]


def _detail(planes: np.ndarray) -> np.ndarray:
    known = fill_missing(planes)
    return known - ndimage.uniform_filter(known, (1, 31, 31))


def white_level(array: np.ndarray) -> float:
    """The value of white: that of a common format if the data suit one, else near their peak."""
    peak = float(np.nanmax(array))
    for level in (1.0, 255.0, 4095.0, 65535.0):
        if level / 8 < peak <= level * 1.25:  # Noise can overshoot.
            return level
    return 1.25 * peak if peak > 0 else 1.0


# Grey planes at every scale.


ZOOM = math.sqrt(2)  # From one level of a pyramid to the next.
SAMPLE_PIXELS = 260_000  # So many pixels, in the best tiles, represent a level.


class Pyramid:
    """Grey planes in 0..1 at every scale, with their statistics. All are computed on demand.

    Level 0 is the full size, and each further level is `ZOOM` times smaller. `clipped` returns
    the mask of saturated values, as (planes, channels, height, width).
    """

    def __init__(self, planes: np.ndarray, clipped: Callable[[], np.ndarray]) -> None:
        self.sample = sample = planes[best_tiles(planes, 256, SAMPLE_PIXELS)]
        self.planes = at_level = cache(lambda level: shrink(planes, ZOOM**-level))
        self.clipped = cache(lambda level: _shrink_mask(clipped(), ZOOM**-level))
        self.noise = cache(lambda: noise(sample))
        # As a level shows it on which the blur has this length.
        self.contrast = cache(lambda level, length: contrast(at_level(level), length))
        self.paper = cache(lambda contrast: paper_level(sample / contrast))


def _shrink_mask(by_colour: np.ndarray, scale: float) -> np.ndarray | None:
    # While one colour is not clipped, the others still help more than they mislead.
    mask = np.min(by_colour, axis=1)
    return shrink(mask, scale) > 0.2 if mask.any() else None
