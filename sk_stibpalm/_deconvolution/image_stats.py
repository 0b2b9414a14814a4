"""Measure a blurred image at any scale: its clipping, contrast, noise, JPEG blocks and text."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy import ndimage, signal

from .._runtime.threads import parallel_map
from .planes import ValueRange, best_tiles, dilate, fill_missing, gradient_norm, row_strips, shrink

ZOOM = math.sqrt(2)  # The ratio of sizes from one level of a pyramid to the next.
# So many pixels represent a picture, in the tiles of this side that are richest in edges.
SAMPLE_PIXELS, SAMPLE_SIDE = 260_000, 256

_CONTRAST_SCALE = 8.0  # Puts a well-exposed photograph's contrast near its range of values.
_CLIPPED_DEPTH = 0.003  # Values within this share of the range from the top may be saturated.
_NEARLY_CLIPPED_DEPTH = 0.04  # The same for values right beside saturated ones.
_PHOTO_SKEWNESS = (-0.15, 2.5)  # The range of the skewness of the detail in most photographs.
_LIGHTING_DIVISOR = 8  # Lighting hardly changes within a page's side divided by this.
_MIN_UNEVENNESS = 0.3  # Under this share of the range, the density of text may pass for lighting.
JPEG_BLOCK = 8  # The side of JPEG's blocks in pixels.
_JPEG_STEP_RATIO = 1.4  # Blocks show if steps at their edges have so many times the usual energy.


def clipped_mask(image: np.ndarray) -> np.ndarray:
    """Mark where the sensor saturated: at the highest values, if pixels pile up there.

    Noise and compression leave some a little lower, so nearly equal neighbours count too.
    """
    values, mask = ValueRange.of(image), np.zeros(image.shape, bool)
    strips = row_strips(image.shape[-2], image.shape[-1])
    radius = JPEG_BLOCK // 2

    def count(depth: float, rows: slice) -> tuple[np.intp, ...]:
        strip = np.ascontiguousarray(image[..., rows, :])
        top = _at_least(strip, values.high - depth)
        runs_of_three = np.count_nonzero(top[..., 2:] & top[..., 1:-1] & top[..., :-2])
        twice_as_deep = _at_least(strip, values.high - 2 * depth)
        return runs_of_three, np.count_nonzero(top), np.count_nonzero(twice_as_deep)

    def mark(depth: float, rows: slice) -> None:
        first = max(rows.start - radius, 0)
        strip = np.ascontiguousarray(image[..., first : rows.stop + radius, :])
        near = dilate(_at_least(strip, values.high - depth), radius)
        near &= _at_least(strip, values.high - _NEARLY_CLIPPED_DEPTH * values.span)
        mask[..., rows, :] = near[..., rows.start - first : rows.stop - first, :]

    for depth in (_CLIPPED_DEPTH * values.span, 0.0):
        n_runs, n_top, n_twice_as_deep = np.sum(parallel_map(partial(count, depth), strips), axis=0)
        if n_runs >= 8 and n_top > n_twice_as_deep - n_top:
            parallel_map(partial(mark, depth), strips)
            break
    return mask


def _at_least(array: np.ndarray, level: float) -> np.ndarray:
    """Return ``array >= level``. Integers are not converted, which is several times faster."""
    return array >= (math.ceil(level) if array.dtype.kind in "iu" else level)


def upper_quartile(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the least value up to which three quarters of the weight lie. Both arrays are flat."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order], dtype=np.float64)
    return float(values[order[np.searchsorted(totals, 0.75 * totals[-1])]])


def contrast(planes: np.ndarray, blur_length: float = 31) -> float:
    """Estimate the height of typical edges, at a scale where a blur of this length is small.

    It is a multiple of ``sum(g**2) / sum(g)`` for gradient norms g, which flat areas do not alter.
    """
    norms = gradient_norm(shrink(planes, max(5 / blur_length, 8 / max(planes.shape[1:]))))
    total = norms.sum(dtype=np.float64)
    typical = np.square(norms).sum(dtype=np.float64) / total if total else 0.0
    return max(_CONTRAST_SCALE * float(typical), 0.01)


def noise(planes: np.ndarray) -> float:
    """Estimate the standard deviation of white noise from the finest detail of a blurred image."""
    detail, gain = planes, 1.0
    for axis in (1, 2):
        if planes.shape[axis] > 2:
            detail, gain = np.diff(detail, 2, axis=axis), gain * 6
    if gain == 1:
        return 0.0
    # Means of short runs hide quantisation, and their median ignores edges. Flat runs were clipped.
    run = min(16, detail.size)
    energy = np.square(detail.ravel()[: detail.size // run * run]).reshape(-1, run)
    seen = np.count_nonzero(~np.isnan(energy), axis=1)
    energy = np.nansum(energy, axis=1) / np.maximum(seen, 1)
    energy = energy[energy > 1e-12]
    return 1.04 * float(np.sqrt(np.median(energy) / gain)) if len(energy) else 0.0


def sharpness(planes: np.ndarray) -> float:
    """Return the share of their rise over four pixels that strong edges make in one.

    It is 1/4 for a long blur and about 0.7 for a perfect step, and the softer axis decides. Fourth
    moments pick out the strong edges. The known part that noise has in them is subtracted.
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
    """Estimate the standard deviation of JPEG's error from the steps between its blocks."""
    excess = min(steps.max() - np.median(steps) for steps in _block_steps(planes))
    return float(np.sqrt(excess / 2))


def is_jpeg(planes: np.ndarray) -> bool:
    """True if the steps between JPEG's blocks stand out along both axes."""
    return all(steps.max() > _JPEG_STEP_RATIO * np.median(steps) for steps in _block_steps(planes))


def _block_steps(planes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each axis's mean squared step by position in a block. Blurred edges add nothing."""
    for axis in (1, 2):
        if planes.shape[axis] < 8 * JPEG_BLOCK + 3:
            yield np.zeros(JPEG_BLOCK)
            continue
        steps = np.moveaxis(np.diff(planes, 3, axis=axis), axis, 0) / 2
        lines = np.square(np.nan_to_num(steps)).mean(axis=(1, 2))
        blocks = lines[: len(lines) // JPEG_BLOCK * JPEG_BLOCK].reshape(-1, JPEG_BLOCK)
        yield np.median(blocks, axis=0)


def dark_background(planes: np.ndarray) -> np.ndarray | None:
    """Return each plane's background level, or None unless most of the image is flat and dark."""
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


def looks_like_counts(planes: np.ndarray) -> bool:
    """True if the brightest quarter has twice the noise variance of the darkest, as photons do."""
    level = ndimage.uniform_filter(fill_missing(planes), (1, 7, 7))
    low, high = np.percentile(level, [25, 75])
    dark, bright = (noise(np.where(part, planes, np.nan)) for part in (level < low, level > high))
    return bright**2 > 2 * dark**2


def paper_level(planes: np.ndarray) -> tuple[float, int]:
    """Take the image for text: return the paper's level, and -1 for dark ink or 1 for bright."""
    # Ink is the rarer side of the detail, however unevenly the page is lit.
    sign = 1 if np.mean(_detail(planes) ** 3) > 0 else -1
    return float(np.nanpercentile(planes, 1 if sign > 0 else 99)), sign


def flatten_lighting(planes: np.ndarray, sign: int) -> np.ndarray:
    """Subtract uneven lighting from text of this `sign`. It is too smooth for a blur to change."""
    size = (1, *[max(planes.shape[1:]) // _LIGHTING_DIVISOR | 1] * 2)
    bright_text = sign * fill_missing(planes)
    lighting = ndimage.grey_opening(ndimage.uniform_filter(bright_text, (1, 3, 3)), size)
    lighting = ndimage.uniform_filter(lighting, size)
    is_uneven = np.ptp(lighting) > _MIN_UNEVENNESS * np.ptp(bright_text)
    return planes - sign * lighting if is_uneven else planes


def looks_like_text(planes: np.ndarray) -> bool:
    """True if the detail is skewed as in text, or in a few lights in the dark."""
    detail = _detail(planes)
    skewness = np.mean(detail**3) / (np.mean(detail**2) ** 1.5 + 1e-30)
    lowest, highest = _PHOTO_SKEWNESS
    return not lowest < skewness < highest


def _detail(planes: np.ndarray) -> np.ndarray:
    """Return the planes less their local mean."""
    known = fill_missing(planes)
    return known - ndimage.uniform_filter(known, (1, 31, 31))


def white_level(array: np.ndarray) -> float:
    """Guess the value of white: that of a common format if one fits, or else just over the peak."""
    peak = float(np.nanmax(array))
    for level in (1.0, 255.0, 4095.0, 65535.0):
        if level / 8 < peak <= level * 1.25:  # Noise can overshoot.
            return level
    return 1.25 * peak if peak > 0 else 1.0


def aligned_error(image: np.ndarray, sharp: np.ndarray) -> float:
    """Return the mean squared error between (channels, height, width) arrays at the best shift.

    The shift is at most a quarter of each side. It minimises the grey error as a share of the
    energy of `sharp` in the overlap, so that nothing is gained by shifting the subject out of that.
    """
    a, b = (planes.mean(axis=0) - np.nanmean(sharp) for planes in (image, sharp))
    seen, b, reach = 1.0 * ~np.isnan(b), np.nan_to_num(b), np.array(b.shape) // 4
    a, inside = (np.pad(plane, np.c_[reach, reach]) for plane in (a, np.ones(a.shape)))
    sums = partial(signal.correlate, mode="valid", method="fft")
    energy = sums(inside, b**2) + 1e-9 * np.sum(b**2) + 1e-30
    costs = (sums(a**2, seen) - 2 * sums(a, b)) / energy
    row, column = best = np.unravel_index(costs.argmin(), costs.shape)
    whole, fraction = reach - best, np.zeros(2)
    for axis, line in enumerate((costs[:, column], costs[row])):
        if 0 < best[axis] < len(line) - 1:  # A parabola through three costs gives the fraction.
            before, least, after = line[best[axis] - 1 : best[axis] + 2]
            fraction[axis] = (after - before) / (2 * (before + after - 2 * least) or 1)
    errors = []
    for shift, order in (np.zeros(2), 0), (whole, 0), (whole + fraction, 3):
        moved = np.array([ndimage.shift(p, shift, order=order, mode="nearest") for p in image])
        overlap = ndimage.shift(np.ones(b.shape), shift.round(), order=0) > 0
        errors.append(np.nanmean(np.square(moved - sharp)[:, overlap]))
    return float(np.nanmin(errors))


class Pyramid:
    """Grey planes in 0..1 at every level, with statistics that are computed once, on demand.

    The argument `clipped` returns the mask of saturated values, shaped as a stack.

    sample                        the tiles of the full size that are richest in edges
    planes(level)                 the shrunk planes
    clipped(level)                their mask of saturated pixels, or None if there are none
    noise()                       the sample's `noise`
    contrast(level, blur_length)  a level's `contrast`
    paper(unit)                   the `paper_level` of the sample, divided by `unit`
    """

    def __init__(self, planes: np.ndarray, clipped: Callable[[], np.ndarray]) -> None:
        self.sample = sample = planes[best_tiles(planes, SAMPLE_SIDE, SAMPLE_PIXELS)]
        self.planes = at_level = cache(lambda level: shrink(planes, ZOOM**-level))
        self.clipped = cache(lambda level: _shrink_mask(clipped(), ZOOM**-level))
        self.noise = cache(lambda: noise(sample))
        self.contrast = cache(lambda level, blur_length: contrast(at_level(level), blur_length))
        self.paper = cache(lambda unit: paper_level(sample / unit))


def _shrink_mask(by_colour: np.ndarray, scale: float) -> np.ndarray | None:
    """Shrink the mask of pixels clipped in all colours. The others help more than they mislead."""
    mask = np.min(by_colour, axis=1)
    return shrink(mask, scale) > 0.2 if mask.any() else None
