"""HALS sweeps in which every item has its own Gram matrix, packed as a column of `triangles`."""

import numpy as np

from ..._runtime.jit import compiled
from .hals import DEAD
from .simd import VECTOR_BYTES, load_partial, load_vector, scratch_array, store, store_partial
from .vectors import fma, maximum, where_above, zero_like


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
