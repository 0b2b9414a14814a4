"""Smaller copies of grey planes."""

import numpy as np

from ..._runtime.jit import compiled
from ..._runtime.threads import split_range
from .planes import Shape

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
