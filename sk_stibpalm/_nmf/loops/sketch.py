"""A step on the sketch of X: shift the target, sweep, and probe the move, all while in cache."""

import numpy as np

from ..._runtime.jit import compiled
from ..._runtime.threads import split_range
from .hals import Sweeps, sweep_range
from .products import BLOCK, TILE_STRIDE, add_dots, part_of, take
from .simd import WIDE_BYTES, load_wide, load_wide_partial, scratch_array, store, store_partial
from .vectors import fma, sum_lanes64, zero_like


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
