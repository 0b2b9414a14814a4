"""Plain bands along the frame, which were never blurred: a print's border, or letterbox bars."""

import numpy as np

from .planes import Range, Region

_SAMPLES = 128  # The pixels that stand for a line.
_LEAST_SIDE, _DEEPEST = 32, 0.4  # In pixels, and the share of a side that one band may take.
_LEAST_STEP = 0.03  # From a band to the picture, as a share of the range of values.
# A band ends abruptly if it makes this share of its step at once, of all within so many lines.
_ABRUPT, _AHEAD = 0.75, 8
_PLAIN = 0.2  # No pixel of a plain line strays by more than this share of the step.
_ASKEW = 0.01  # The slope at which a print may lie on a scanner.


def inside(stack: np.ndarray) -> Region:
    """The region of (..., height, width) that has none of the images' bands."""
    height, width = stack.shape[-2:]
    depths = np.zeros(4, int)
    for image in stack.reshape(-1, *stack.shape[-3:]) if min(height, width) >= _LEAST_SIDE else ():
        turned = image.swapaxes(1, 2)
        sides = (image, image[:, ::-1], turned, turned[:, ::-1])
        depths = np.maximum(depths, [_depth(side) for side in sides])
    top, bottom, left, right = depths.tolist()
    return slice(top, height - bottom), slice(left, width - right)


def _depth(image: np.ndarray) -> int:
    """The number of rows in a band at the top of (channels, height, width)."""
    height, width = image.shape[1:]
    sampled = image[:, :, :: max(1, width // _SAMPLES)]
    if np.isnan(sampled[:, 0]).any():
        return 0
    span = Range.of(sampled[:, :: max(1, height // _SAMPLES)]).span
    # Most pictures have no plain line at their edge, and need no more work.
    quartiles = np.percentile(sampled[:, 0].astype(np.float64), [25, 75], axis=1)
    if np.ptp(quartiles, axis=0).max() > _PLAIN * span:
        return 0
    lines = sampled[:, : int(_DEEPEST * height) + _AHEAD].astype(np.float64, order="C")
    level = np.median(lines[:, :1], axis=2, keepdims=True)
    strays = np.nan_to_num(np.abs(lines - level).max(axis=0))
    typical = np.median(strays, axis=1)
    end = _first_step(typical, _LEAST_STEP * span)
    if not 0 < end <= _DEEPEST * height:
        return 0
    # Compression rings beside the step, and a print lies askew, as far on one side as on the other.
    spoilt = np.percentile(strays[:end], 99, axis=1) > _PLAIN * typical[end + 1]
    slack = min(end // 2, _AHEAD + int(_ASKEW * width))
    # Only a bar that was drawn, and so has no noise, can hold subtitles. A sky can hold birds.
    drawn = not typical[: end - slack].any() and not spoilt[0]
    if spoilt[: end - slack].any() and not drawn:
        return 0
    partial = typical[end] < _ABRUPT * typical[end + 1]
    end += max(int(partial), int(np.count_nonzero(spoilt[end - slack :])))
    end = min(end, int(_DEEPEST * height))
    return 0 if np.isnan(image[:, :end]).any() else end  # Holes are to be filled.


def _first_step(profile: np.ndarray, least: float) -> int:
    """The index at which the profile first rises by over `least`, or 0 if that is not abrupt."""
    risen = np.flatnonzero(profile[:-_AHEAD] > 3 * profile[0] + least)
    if not len(risen):
        return 0
    near = profile[risen[0] - 1 : risen[0] + _AHEAD]
    at = int(np.argmax(np.diff(near[:-1])))
    abrupt = near[at + 2] - near[max(at - 1, 0)] >= _ABRUPT * near.max()
    return int(risen[0]) + at if abrupt else 0
