"""Plain bands along the frame, which were never blurred: a print's border, or letterbox bars."""

import numpy as np

from .planes import Range, Region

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


def inside(stack: np.ndarray) -> Region:
    """The region of (..., height, width) that has none of the images' bands."""
    height, width = stack.shape[-2:]
    depths = np.zeros(4, int)
    for image in (
        stack.reshape(-1, *stack.shape[-3:]) if min(height, width) >= _MIN_BORDERED_SIDE else ()
    ):
        turned = image.swapaxes(1, 2)
        sides = (image, image[:, ::-1], turned, turned[:, ::-1])
        depths = np.maximum(depths, [_depth(side) for side in sides])
    top, bottom, left, right = depths.tolist()
    return slice(top, height - bottom), slice(left, width - right)


def _depth(image: np.ndarray) -> int:
    """The number of rows in a band at the top of (channels, height, width)."""
    height, width = image.shape[1:]
    sampled = image[:, :, :: max(1, width // _LINE_SAMPLES)]
    if np.isnan(sampled[:, 0]).any():
        return 0
    span = Range.of(sampled[:, :: max(1, height // _LINE_SAMPLES)]).span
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
