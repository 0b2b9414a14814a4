"""HALS sweeps (Cichocki and Phan, 2009) and the sparse non-negative projection."""

from typing import NamedTuple

import numpy as np

from ..._compile import compiled, inner_loop
from ..._threads import split_range
from .simd import (
    STRIP_BYTES,
    load,
    load_strip,
    part_strip,
    prefetch,
    round_up,
    store,
    store_part,
    workspace,
)
from .vectors import above, at_least, count_above, fma, if_above, total, zero_like

# A component with less curvature than this has no partner in the other factor.
DEAD = 1e-30
_SCAN = (0, 0)  # The projection reads 32 entries at a time.


class Sweeps(NamedTuple):
    """Exact minimisations over each row of v in `order`, starting from a centre.

    The objective is ``<v, gradient> + tr(d' gram d) / (2 size) + l1 sum(v) + l2 |v|² / 2`` with
    d = v - centre, for v >= 0 with at most `limit` non-zeros in each row. A row that has no
    curvature is multiplied by `idle`.
    """

    gram: np.ndarray
    order: np.ndarray
    size: float = 1.0
    l1: float = 0.0
    l2: float = 0.0
    limit: int | None = None
    idle: float = 1.0

    def plain(self, center: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self.inertial((center,) * 3, (0.0,) * 4, gradient, exact=False)[0]

    def inertial(
        self, past: tuple, weights: tuple, target: np.ndarray, exact: bool = True
    ) -> tuple[np.ndarray, float]:
        """With the inertia and the gradient ``gram @ u - target`` in the same pass.

        The first two `weights` extrapolate the `past` three iterates to the centre, and the
        others to u. Unless `exact`, `target` is the gradient itself. Also returns the violation:
        the sum of the projected gradient's sizes, as the sweeps met them.
        """
        (rank, length), (gram, order, size, l1, l2, limit, idle) = target.shape, self
        out, strip = np.empty_like(target), STRIP_BYTES // target.itemsize
        numbers = (*weights, float(size), float(l1), float(l2), idle)
        problem = (gram, *past, target, order), numbers, exact, out
        if limit is not None and limit < length:
            # The projection ties all columns into one tile. An odd width spreads it over the cache.
            return out, _sweep(*problem, (round_up(length, 2 * strip) + strip, limit), 0, length)
        cost = (rank + 16) * (len(order) + 2 * rank)  # Moving a number costs several products.
        return out, sum(split_range(_sweep, length, cost, *problem, (strip, 0)))


@compiled
def _sweep(
    arrays: tuple, numbers: tuple, exact: bool, out: np.ndarray, tile: tuple, start: int, stop: int
) -> float:
    (gram, now, before, earlier, slope, order), (width, keep) = arrays, tile
    alpha1, alpha2, gamma1, gamma2, size, l1, l2, idle = numbers
    (rank, length), strip, violation = now.shape, STRIP_BYTES // now.itemsize, 0.0
    l1, l2, moving = size * l1, size * l2, alpha1 + alpha2 + gamma1 + gamma2 > 0
    # The tiles hold v, then z = v - offset, which the Gram matrix multiplies, the offset and the
    # constant part of the gradient. The Gram matrix follows, in the working precision.
    shifted = rank * width
    offset, constant, matrix = 2 * shifted, 3 * shifted, 4 * shifted
    tiles = workspace(now.dtype.type(0), matrix + rank * rank)
    for k in range(rank):
        for j in range(rank):
            tiles[matrix + k * rank + j] = gram[k, j]
    zero = zero_like(load_strip(tiles, 0))
    for at in range(start, stop, width):
        for k in range(rank):
            for i in range(0, width, strip):
                source, here, count = k * length + at + i, k * width + i, stop - at - i
                count = count if count > 0 else 0
                u = center = part_strip(now, source, count)
                if moving:
                    last = part_strip(before, source, count)
                    first, second = center - last, last - part_strip(earlier, source, count)
                    u = fma(second, gamma2, fma(first, gamma1, center))
                    center = fma(second, alpha2, fma(first, alpha1, center))
                z = u * size if exact else zero
                store(tiles, here, center)
                store(tiles, shifted + here, z)
                store(tiles, offset + here, center - z)
                pull = fma(part_strip(slope, source, count), -size if exact else size, l1)
                store(tiles, constant + here, pull)
        sizes = zero
        for turn in range(order.size):
            k = order[turn]
            if turn < rank:
                prefetch(now, k * length + at + width, 4)
                prefetch(slope, k * length + at + width, 4)
                prefetch(out, k * length + at, 4)
                if moving:
                    prefetch(before, k * length + at + width, 4)
                    prefetch(earlier, k * length + at + width, 4)
            own, inverse = idle, 0.0
            if gram[k, k] + l2 > DEAD:
                inverse = 1 / (gram[k, k] + l2)
                own = gram[k, k] * inverse
            for i in range(0, width, strip):
                pull = load_strip(tiles, constant + k * width + i)
                value = load_strip(tiles, k * width + i)
                for j in range(rank):
                    weight = tiles[np.uint64(matrix + k * rank + j)]
                    pull = fma(load_strip(tiles, shifted + j * width + i), weight, pull)
                store(tiles, k * width + i, above(fma(value, own, pull * -inverse), 0.0))
                pull = fma(value, l2, pull)
                sizes = sizes + at_least(pull * -1.0, if_above(value, 0.0, pull, 0.0))
            if keep:
                _keep_largest(tiles, k * width, width, keep)
            for i in range(k * width, (k + 1) * width, strip):
                store(tiles, shifted + i, load_strip(tiles, i) - load_strip(tiles, offset + i))
        violation += total(sizes)
        for k in range(rank):
            for i in range(0, stop - at if stop - at < width else width, strip):
                value = load_strip(tiles, k * width + i)
                store_part(out, k * length + at + i, value, stop - at - i)
    return violation


def project(values: np.ndarray, limit: int | None) -> np.ndarray:
    """The nearest non-negative array with at most `limit` non-zeros in each row.

    Of equal entries, the first are kept.
    """
    rows, length = values.shape
    if limit is None or limit >= length:
        return np.maximum(values, 0)
    padded = np.zeros((rows, round_up(length, 32)), values.dtype)
    padded[:, :length] = values
    _project(padded.ravel(), padded.shape[1], limit)
    return np.ascontiguousarray(padded[:, :length])


@compiled
def _project(values: np.ndarray, width: int, keep: int) -> None:
    for start in range(0, values.size, width):
        _keep_largest(values, start, width, keep)


@inner_loop
def _keep_largest(values: np.ndarray, start: int, width: int, keep: int) -> None:
    """Project a run of `values`, whose length is a multiple of 32.

    Searching for a bar that exactly `keep` entries exceed takes a dozen vector scans, which
    is several times quicker than a selection that branches on every entry.
    """
    stop = start + width
    number = values.dtype.type
    low = bar = number(0)
    high, room = number(np.inf), keep
    while True:
        count = 0
        for i in range(start, stop, 32):
            count += count_above(load(values, i, _SCAN), bar)
        if count > keep:
            low = bar
        elif count == keep or bar == 0:
            break
        else:
            high, room = bar, keep - count
        bar = number(low / 2 + high / 2 if high < np.inf else 4 * low + 0.25)
        if not low < bar < high:  # The bar cannot separate the entries that equal `high`.
            for i in range(start, stop):
                if values[i] == high:
                    room -= 1
                    if room < 0:
                        values[i] = 0
            bar = low
            break
    for i in range(start, stop, 32):
        store(values, i, above(load(values, i, _SCAN), bar))
