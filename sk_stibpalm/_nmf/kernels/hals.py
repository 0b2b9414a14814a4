"""HALS sweeps (Cichocki and Phan, 2009) and the sparse non-negative projection."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import split_range
from .dense import BLOCK, TILE_STRIDE, add_dots, part_of, take
from .simd import (
    VECTOR_BYTES,
    WIDE_BYTES,
    count_above,
    fma,
    keep_above,
    load_packed,
    load_partial,
    load_vector,
    load_wide,
    load_wide_partial,
    maximum,
    prefetch,
    round_up,
    scratch_array,
    store,
    store_partial,
    sum_lanes,
    sum_lanes64,
    where_above,
    zero_like,
)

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


# HALS sweeps in which every item has its own Gram matrix, packed as a column of `triangles`.


@compiled
def sweep_columns(
    matrices: tuple, step: tuple, order: np.ndarray, numbers: tuple, start: int, stop: int
) -> None:
    """Improve x in place, as `Sweeps` would. Row k has a curvature of at least ``floors[k]``."""
    (triangles, table, floors), (x, center, gradient) = matrices, step
    (rank, length), lanes, (size, l1, l2, signed) = x.shape, VECTOR_BYTES // x.itemsize, numbers
    change, slope, gram = rank * lanes, 2 * rank * lanes, 3 * rank * lanes
    work = scratch_array(x.dtype.type(0), gram + len(triangles) * lanes)
    whole = len(order) >= rank  # Then a copy in the cache pays.
    for at in range(start, stop, lanes):
        count = stop - at
        for k in range(rank):
            own = load_partial(x, k * length + at, count)
            store(work, k * lanes, own)
            store(work, change + k * lanes, own - load_partial(center, k * length + at, count))
            store(work, slope + k * lanes, load_partial(gradient, k * length + at, count) * size)
        for p in range(len(triangles) if whole else rank * len(order)):
            pair = p if whole else table[order[p // rank], p % rank]
            store(work, gram + pair * lanes, load_partial(triangles, pair * length + at, count))
        for turn in range(len(order)):
            k = order[turn]
            pull = load_vector(work, slope + k * lanes)
            for j in range(rank):
                entry = load_vector(work, gram + table[k, j] * lanes)
                pull = fma(entry, load_vector(work, change + j * lanes), pull)
            own, diagonal = (
                load_vector(work, k * lanes),
                load_vector(work, gram + table[k, k] * lanes),
            )
            free, bend = diagonal * own - pull, maximum(diagonal, floors[k]) + l2
            below = maximum(free * -1.0 - l1, 0.0) if signed else zero_like(own)
            # Where nothing was observed, nothing is predicted.
            new = where_above(bend, DEAD, (maximum(free - l1, 0.0) - below) / bend, 0.0)
            store(work, k * lanes, new)
            store(work, change + k * lanes, new - load_partial(center, k * length + at, count))
        for k in range(rank):
            store_partial(x, k * length + at, load_vector(work, k * lanes), count)


@compiled
def multiply_columns(
    triangles: np.ndarray, table: np.ndarray, x: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Each column of x, times its own matrix."""
    rank, length = x.shape
    for k in range(rank):
        for at in range(start, stop, VECTOR_BYTES // x.itemsize):
            value = zero_like(load_partial(x, 0, 0))
            for j in range(rank):
                entry = load_partial(triangles, table[k, j] * length + at, stop - at)
                value = fma(entry, load_partial(x, j * length + at, stop - at), value)
            store_partial(out, k * length + at, value, stop - at)


# A step on the sketch of X: shift the target, sweep, and probe the move, all while in cache.


def sketched_step(
    sweeps: Sweeps, past: tuple, weights: tuple, shift: np.ndarray, basis: tuple
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """`Sweeps.inertial` on the target ``stack[r:2r] + shift @ stack[:2r]``, where r is the rank.

    `basis` is (anchor, stack, counts). Returns the new x, its Gram matrix, the probe
    ``(x - anchor) @ stack[r:].T`` and the inner product of x with the target. In these three,
    each item has the weight `sample_weight`.
    """
    (rank, length), out = past[0].shape, np.empty_like(past[0])
    part = part_of(length)
    sums = np.zeros((-(-length // part), 2, rank, 2 * rank + 4))
    problem = (sweeps.gram, *past, out, sweeps.order), sweeps.numbers(weights), shift, basis[:2]
    cost = (rank + 16) * (len(sweeps.order) + 6 * rank)
    split_range(_sketched_step, length, cost, *problem, basis[2], sums, part, multiple=part)
    probe, rest = sums.sum(axis=0)
    return out, rest[:, :rank].copy(), probe[:, : 2 * rank], rest[0, -1]


@compiled
def _sketched_step(
    arrays: tuple,
    numbers: tuple,
    shift: np.ndarray,
    basis: tuple,
    sample_weight: np.ndarray | None,
    sums: np.ndarray,
    part: int,
    start: int,
    stop: int,
) -> None:
    out, (anchor, stack) = arrays[4], basis
    (rank, length), strip = out.shape, WIDE_BYTES // out.itemsize
    # The rows of the stack, then those of the target, which become the move, and those of x.
    move, new = 3 * rank * TILE_STRIDE, 4 * rank * TILE_STRIDE
    work = scratch_array(shift[0, 0], (5 * rank + 3) * TILE_STRIDE)
    for i in range(5 * rank * TILE_STRIDE, work.size, strip):
        store(work, i, zero_like(load_wide(work, 0)))
    for at in range(start, stop, BLOCK):
        count = stop - at if stop - at < BLOCK else BLOCK
        probe, gram = sums[at // part, 0], sums[at // part, 1]
        take(work, np.intp(0), stack, at, count)
        for i in range(0, count, strip):
            for k in range(rank):
                rhs = zero_like(load_wide(work, 0))
                for j in range(2 * rank):
                    rhs = fma(load_wide(work, j * TILE_STRIDE + i), shift[k, j], rhs)
                rhs = rhs + load_wide(work, (rank + k) * TILE_STRIDE + i)
                store(work, move + k * TILE_STRIDE + i, rhs)
                store_partial(out, k * length + at + i, rhs, count - i)
        sweep_range(arrays, numbers, out, None, strip, None, at, at + count)
        take(work, new, out, at, count)
        for k in range(rank):
            along = zero_like(load_wide(work, 0))
            for i in range(0, count, strip):
                x, here = load_wide(work, new + k * TILE_STRIDE + i), move + k * TILE_STRIDE + i
                moved = x - load_wide_partial(anchor, k * length + at + i, count - i)
                if sample_weight is not None:  # The first rows of the stack have served.
                    weight = load_wide_partial(sample_weight, at + i, count - i)
                    x, moved = x * weight, moved * weight
                    store(work, k * TILE_STRIDE + i, x)
                along = fma(x, load_wide(work, here), along)
                store(work, here, moved)
            gram[0, -1] += sum_lanes64(along)
        add_dots(work, (move, rank), (rank * TILE_STRIDE, 2 * rank), count, probe)
        add_dots(work, (new if sample_weight is None else 0, rank), (new, rank), count, gram)
        for k in range(rank):
            for j in range(k):
                gram[j, k] = gram[k, j]
