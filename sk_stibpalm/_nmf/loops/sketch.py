"""A step on the sketch of X: shift the target, sweep, and probe the move, all while in cache."""

import numpy as np

from ..._runtime.jit import compiled
from ..._runtime.threads import split_range
from .hals import Sweeps, sweep_range
from .products import PITCH, RUN, add_dots, part_of, take
from .simd import STRIP_BYTES, load_strip, part_strip, store, store_part, workspace
from .vectors import fma, total64, zero_like


def sketched_step(
    sweeps: Sweeps, past: tuple, weights: tuple, shift: np.ndarray, basis: tuple
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """`Sweeps.inertial` on the target ``stack[r:2r] + shift @ stack[:2r]``, where r is the rank.

    `basis` is (anchor, stack, counts). Returns the new x, its Gram matrix, the probe
    ``(x - anchor) @ stack[r:].T`` and the inner product of x with the target. In these three,
    each item has the weight `counts`.
    """
    (rank, length), out = past[0].shape, np.empty_like(past[0])
    part = part_of(length)
    sums = np.zeros((-(-length // part), 2, rank, 2 * rank + 4))
    problem = (sweeps.gram, *past, out, sweeps.order), sweeps.numbers(weights), shift, basis[:2]
    cost = (rank + 16) * (len(sweeps.order) + 6 * rank)
    split_range(_step, length, cost, *problem, basis[2], sums, part, multiple=part)
    probe, rest = sums.sum(axis=0)
    return out, rest[:, :rank].copy(), probe[:, : 2 * rank], rest[0, -1]


@compiled
def _step(
    arrays: tuple,
    numbers: tuple,
    shift: np.ndarray,
    basis: tuple,
    counts: np.ndarray | None,
    sums: np.ndarray,
    part: int,
    start: int,
    stop: int,
) -> None:
    out, (anchor, stack) = arrays[4], basis
    (rank, length), strip = out.shape, STRIP_BYTES // out.itemsize
    # The rows of the stack, then those of the target, which become the move, and those of x.
    move, new = 3 * rank * PITCH, 4 * rank * PITCH
    work = workspace(shift[0, 0], (5 * rank + 3) * PITCH)
    for i in range(5 * rank * PITCH, work.size, strip):
        store(work, i, zero_like(load_strip(work, 0)))
    for at in range(start, stop, RUN):
        count = stop - at if stop - at < RUN else RUN
        probe, gram = sums[at // part, 0], sums[at // part, 1]
        take(work, np.intp(0), stack, at, count)
        for i in range(0, count, strip):
            for k in range(rank):
                target = zero_like(load_strip(work, 0))
                for j in range(2 * rank):
                    target = fma(load_strip(work, j * PITCH + i), shift[k, j], target)
                target = target + load_strip(work, (rank + k) * PITCH + i)
                store(work, move + k * PITCH + i, target)
                store_part(out, k * length + at + i, target, count - i)
        sweep_range(arrays, numbers, out, None, strip, None, at, at + count)
        take(work, new, out, at, count)
        for k in range(rank):
            along = zero_like(load_strip(work, 0))
            for i in range(0, count, strip):
                x, here = load_strip(work, new + k * PITCH + i), move + k * PITCH + i
                moved = x - part_strip(anchor, k * length + at + i, count - i)
                if counts is not None:  # The first rows of the stack have served.
                    weight = part_strip(counts, at + i, count - i)
                    x, moved = x * weight, moved * weight
                    store(work, k * PITCH + i, x)
                along = fma(x, load_strip(work, here), along)
                store(work, here, moved)
            gram[0, -1] += total64(along)
        add_dots(work, (move, rank), (rank * PITCH, 2 * rank), count, probe)
        add_dots(work, (new if counts is None else 0, rank), (new, rank), count, gram)
        for k in range(rank):
            for j in range(k):
                gram[j, k] = gram[k, j]
