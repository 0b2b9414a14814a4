"""HALS sweeps (Cichocki and Phan, 2009) and the sparse non-negative projection."""

import numpy as np

from ..._compile import compiled
from ..._threads import split_range
from .simd import (
    STRIP_BYTES,
    above,
    copy,
    count_above,
    fma,
    load32,
    load_strip,
    prefetch,
    round_up,
    scratch,
    store,
    zero_like,
)

# A component with less curvature than this has no partner in the other factor.
DEAD = 1e-30


def sweep(
    gram: np.ndarray,
    center: np.ndarray,
    gradient: np.ndarray,
    order: np.ndarray,
    size: float = 1.0,
    l1: float = 0.0,
    l2: float = 0.0,
    limit: int | None = None,
) -> np.ndarray:
    """Minimise exactly over each row of v in `order`, starting from v = `center`.

    The objective is ``<v, gradient> + tr(d' gram d) / (2 size) + l1 sum(v) + l2 |v|² / 2`` with
    d = v - center, for v >= 0 with at most `limit` non-zeros in each row.
    """
    rank, length = center.shape
    out = np.empty_like(center)
    strip = STRIP_BYTES // center.itemsize
    problem = gram.astype(center.dtype), center, gradient, order, size * 1.0, size * l1, size * l2

    def run(width: int, keep: int, start: int, stop: int) -> None:
        tiles = scratch((3 * rank + 1, width), center.dtype)
        _sweep(*problem, keep, tiles, out, start, stop)

    if limit is None or limit >= length:
        split_range(run, length, rank * len(order), strip, 0)
    else:
        # The projection ties all columns into one tile. An odd width spreads it over the cache.
        run(round_up(length, 2 * strip) + strip, limit, 0, length)
    return out


@compiled
def _sweep(
    gram: np.ndarray,
    center: np.ndarray,
    gradient: np.ndarray,
    order: np.ndarray,
    size: float,
    l1: float,
    l2: float,
    keep: int,
    tiles: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    rank, length = center.shape
    width = tiles.shape[1]
    strip = STRIP_BYTES // center.itemsize
    # The tiles hold the centre, then the gradient, the change so far and the newest row.
    slope, change, row = rank * width, 2 * rank * width, 3 * rank * width
    for at in range(start, stop, width):
        count = stop - at if stop - at < width else width
        for i in range(change if count == width else 0, row, strip):
            store(tiles, i, zero_like(load_strip(tiles, i)))
        for k in range(rank):
            copy(tiles, k * width, center, k * length + at, count)
            copy(tiles, slope + k * width, gradient, k * length + at, count)
        for turn in range(order.size):
            k = order[turn]
            here = k * width
            if turn < rank:
                prefetch(center, k * length + at + width)
                prefetch(gradient, k * length + at + width)
                prefetch(out, k * length + at)
            own, inverse = (0.0 if l1 > 0 else 1.0), 0.0
            if gram[k, k] + l2 > DEAD:
                inverse = 1 / (gram[k, k] + l2)
                own = gram[k, k] * inverse
            for i in range(0, width, strip):
                pull = fma(load_strip(tiles, slope + here + i), size, l1)
                for j in range(rank):
                    pull = fma(load_strip(tiles, change + j * width + i), gram[k, j], pull)
                value = fma(load_strip(tiles, change + here + i), 1.0, load_strip(tiles, here + i))
                store(tiles, row + i, above(fma(value, own, fma(pull, -inverse, 0.0)), 0.0))
            if keep:
                _keep_largest(tiles, 3 * rank, keep)
            for i in range(0, width, strip):
                moved = fma(load_strip(tiles, here + i), -1.0, load_strip(tiles, row + i))
                store(tiles, change + here + i, moved)
        for k in range(rank):
            for i in range(k * width, (k + 1) * width, strip):
                store(tiles, i, fma(load_strip(tiles, change + i), 1.0, load_strip(tiles, i)))
            copy(out, k * length + at, tiles, k * width, count)


def project(values: np.ndarray, limit: int | None) -> np.ndarray:
    """The nearest non-negative array with at most `limit` non-zeros in each row.

    Of equal entries, the first are kept.
    """
    rows, length = values.shape
    if limit is None or limit >= length:
        return np.maximum(values, 0)
    padded = np.zeros((rows, round_up(length, 32)), values.dtype)
    padded[:, :length] = values
    _project(padded, limit)
    return np.ascontiguousarray(padded[:, :length])


@compiled
def _project(values: np.ndarray, keep: int) -> None:
    for k in range(values.shape[0]):
        _keep_largest(values, k, keep)


@compiled
def _keep_largest(values: np.ndarray, k: int, keep: int) -> None:
    """Project row k, whose length is a multiple of 32.

    Searching for a bar that exactly `keep` entries exceed takes a dozen vector scans, which
    is several times quicker than a selection that branches on every entry.
    """
    width = values.shape[1]
    start, stop = k * width, (k + 1) * width
    number = values.dtype.type
    low = bar = number(0)
    high, room = number(np.inf), keep
    while True:
        count = 0
        for i in range(start, stop, 32):
            count += count_above(load32(values, i), bar)
        if count > keep:
            low = bar
        elif count == keep or bar == 0:
            break
        else:
            high, room = bar, keep - count
        bar = number(low / 2 + high / 2 if high < np.inf else 4 * low + 0.25)
        if not low < bar < high:  # The bar cannot separate the entries that equal `high`.
            for i in range(width):
                if values[k, i] == high:
                    room -= 1
                    if room < 0:
                        values[k, i] = 0
            bar = low
            break
    for i in range(start, stop, 32):
        store(values, i, above(load32(values, i), bar))
