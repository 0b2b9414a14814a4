"""Grey planes, (planes, height, width) with NaN where unobserved, and regions of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._runtime.threads import parallel_map

Shape = tuple[int, ...]
Region = tuple[slice, ...]  # Rows and columns.

_STRIP_PIXELS = 130_000  # The pixels of a task that passes over a picture once. They fit a cache.


class Range(NamedTuple):
    """The least and greatest observed value, which take the user's units to 0..1 and back."""

    low: float
    high: float

    @classmethod
    def of(cls, array: np.ndarray) -> "Range":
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


def strips(height: int, width: int) -> list[slice]:
    """Rows in runs that are each worth a task."""
    step = max(1, _STRIP_PIXELS // width)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


def grey(stack: np.ndarray, to_unit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The mean colour of each image of a stack, once that is in single precision by `to_unit`."""
    count, channels, height, width = stack.shape
    planes = np.empty((count, height, width), np.float32)

    def convert(rows: slice) -> None:
        planes[:, rows] = sum(to_unit(stack[:, c, rows]) for c in range(channels)) / channels

    parallel_map(convert, strips(height, count * width))
    return planes


def filled(planes: np.ndarray) -> np.ndarray:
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


def dilated(mask: np.ndarray, reach: int) -> np.ndarray:
    """The mask with a square of this `reach` around each of its pixels, in the last two axes."""
    mask = mask.copy()
    for lines in (mask, mask.swapaxes(-1, -2)):
        for _ in range(reach):
            lines[..., 1:] |= lines[..., :-1].copy(order="K")
            lines[..., :-1] |= lines[..., 1:].copy(order="K")
    return mask


def halved(planes: np.ndarray) -> np.ndarray:
    """The means of squares of four pixels. An odd side repeats its last line."""
    planes = np.pad(planes, [(0, 0), *((0, n % 2) for n in planes.shape[1:])], "edge")
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[:, :, ::2] + rows[:, :, 1::2]) / 4


def doubled(planes: np.ndarray, region: Region) -> np.ndarray:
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


def widened(region: Region, margins: Sequence[int]) -> Region:
    return tuple(
        slice(max(s.start - n, 0), s.stop + n) for s, n in zip(region, margins, strict=True)
    )


def within(region: Region, outer: Region) -> Region:
    """The region as it lies in an array that holds the `outer` one."""
    return tuple(
        slice(s.start - o.start, s.stop - o.start) for s, o in zip(region, outer, strict=True)
    )


def slopes(planes: np.ndarray) -> np.ndarray:
    """The length of the gradient at each pixel, and 0 next to an unobserved one."""
    squares = np.zeros_like(planes)
    squares[:, 1:] += np.diff(planes, axis=1) ** 2
    squares[:, :, 1:] += np.diff(planes, axis=2) ** 2
    return np.sqrt(np.nan_to_num(squares, copy=False))
