"""HALS sweeps (Cichocki and Phan, 2009) and the sparse non-negative projection."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import split_range
from .simd import (
    WIDE_BYTES,
    load_packed,
    load_wide,
    load_wide_partial,
    prefetch,
    round_up,
    scratch_array,
    store,
    store_partial,
)
from .vectors import count_above, fma, keep_above, maximum, sum_lanes, where_above, zero_like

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
    measures: bool = False
    signed: bool = False  # v may be negative. That allows neither l1 nor a limit.

    def plain(self, center: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self.inertial((center,) * 3, (0.0,) * 4, gradient, exact=False)[0]

    def numbers(self, weights: tuple, exact: bool = True) -> tuple:
        floor = -np.inf if self.signed else 0.0
        return (*weights, self.size, self.l1, self.l2, self.idle, 1.0 * exact, floor)

    def inertial(
        self, past: tuple, weights: tuple, rhs: np.ndarray, exact: bool = True
    ) -> tuple[np.ndarray, float]:
        """With the inertia and the gradient ``gram @ u - rhs`` in the same pass.

        The first two `weights` extrapolate the `past` three iterates to the centre, and the
        others to u. Unless `exact`, `rhs` is the gradient itself. Also returns the violation,
        if it `measures` that: the sum of the projected gradient's sizes, as the sweeps met them.
        """
        (rank, length), order, limit = rhs.shape, self.order, self.limit
        out, strip = np.empty_like(rhs), WIDE_BYTES // rhs.itemsize
        sizes = np.zeros(-(-length // strip)) if self.measures else None
        problem = (self.gram, *past, rhs, order), self.numbers(weights, exact), out, sizes
        if limit is not None and limit < length:
            # The projection ties all columns into one tile. An odd width spreads it over the cache.
            sweep_range(*problem, round_up(length, 2 * strip) + strip, limit, 0, length)
        else:
            cost = (rank + 16) * (len(order) + 2 * rank)  # Moving a number costs several products.
            split_range(sweep_range, length, cost, *problem, strip, None)
        return out, 0.0 if sizes is None else float(sizes.sum())


@compiled
def sweep_range(
    arrays: tuple,
    numbers: tuple,
    out: np.ndarray,
    sizes: np.ndarray | None,
    width: int,
    keep: int | None,
    start: int,
    stop: int,
) -> None:
    """The work for `sizes` and for `keep` is compiled only where they are not None.

    With z = v - offset, the gradient is ``gram @ z`` plus a constant. The rows of both are
    scaled so that a row's minimum is just the larger of their sum and of its bound, -offset.
    """
    gram, now, before, earlier, slope, order = arrays
    alpha1, alpha2, gamma1, gamma2, size, l1, l2, idle, exact, floor = numbers
    (rank, length), strip = now.shape, WIDE_BYTES // now.itemsize
    l1, l2, moving = size * l1, size * l2, alpha1 + alpha2 + gamma1 + gamma2 > 0
    bound, constant, sums = rank * width, 2 * rank * width, 3 * rank * width
    matrix = sums + strip
    tiles, scales = (
        scratch_array(now.dtype.type(0), matrix + rank * (rank + 1)),
        matrix + rank * rank,
    )
    for k in range(rank):
        inverse = 1 / (gram[k, k] + l2) if gram[k, k] + l2 > DEAD else 0.0
        tiles[scales + k] = inverse
        for j in range(rank):
            tiles[matrix + k * rank + j] = -inverse * gram[k, j]
        tiles[matrix + k * rank + k] = 0 if inverse else idle
    for at in range(start, stop, width):
        if sizes is not None:
            store(tiles, sums, zero_like(load_wide(tiles, 0)))
        for k in range(rank):
            inverse = tiles[scales + k]
            shrink = l2 * inverse if inverse else 1 - idle
            for i in range(0, width, strip):
                source, here, count = k * length + at + i, k * width + i, stop - at - i
                count = count if count > 0 else 0
                u = center = load_wide_partial(now, source, count)
                if moving:
                    last = load_wide_partial(before, source, count)
                    first, second = center - last, last - load_wide_partial(earlier, source, count)
                    u = fma(second, gamma2, fma(first, gamma1, center))
                    center = fma(second, alpha2, fma(first, alpha1, center))
                z = u * (size * exact)
                store(tiles, here, z)
                store(tiles, bound + here, z - center)
                pull = fma(load_wide_partial(slope, source, count), -size if exact else size, l1)
                store(tiles, constant + here, fma(z - center, shrink, pull * -inverse))
                if sizes is not None and not inverse:
                    store(tiles, sums, load_wide(tiles, sums) + _violation(center, pull * -1.0))
        for turn in range(order.size):
            k = order[turn]
            if turn < rank:
                prefetch(now, k * length + at + width, 4)
                prefetch(slope, k * length + at + width, 4)
                prefetch(out, k * length + at, 4)
                if moving:
                    prefetch(before, k * length + at + width, 4)
                    prefetch(earlier, k * length + at + width, 4)
            for i in range(0, width, strip):
                here, z = k * width + i, load_wide(tiles, constant + k * width + i)
                for j in range(rank):
                    weight = tiles[np.uint64(matrix + k * rank + j)]
                    z = fma(load_wide(tiles, j * width + i), weight, z)
                if sizes is not None and tiles[scales + k]:
                    old = load_wide(tiles, here)
                    steps = _violation(old - load_wide(tiles, bound + here), z - old)
                    store(tiles, sums, fma(steps, gram[k, k] + l2, load_wide(tiles, sums)))
                store(tiles, here, maximum(z, load_wide(tiles, bound + here) + floor))
            if keep is not None:
                _limit_row(tiles, k * width, bound, width, keep)
        if sizes is not None:
            sizes[at // strip] = sum_lanes(load_wide(tiles, sums))
        for k in range(rank):
            for i in range(0, stop - at if stop - at < width else width, strip):
                v = load_wide(tiles, k * width + i) - load_wide(tiles, bound + k * width + i)
                store_partial(out, k * length + at + i, v, stop - at - i)


@inner_loop
def _violation(v: Any, descent: Any) -> Any:
    """The size of the projected gradient."""
    return maximum(descent, where_above(v, 0.0, descent * -1.0, 0.0))


@inner_loop
def _limit_row(tiles: np.ndarray, row: int, bound: int, width: int, keep: int) -> None:
    """Take a row of z to v, project it, and take it back."""
    for sign in -1.0, 1.0:
        for i in range(row, row + width, WIDE_BYTES // tiles.itemsize):
            store(tiles, i, fma(load_wide(tiles, bound + i), sign, load_wide(tiles, i)))
        if sign < 0:
            _keep_largest(tiles, row, width, keep)


def project_sparse(values: np.ndarray, limit: int | None) -> np.ndarray:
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
            count += count_above(load_packed(values, i, _SCAN), bar)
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
        store(values, i, keep_above(load_packed(values, i, _SCAN), bar))
