"""Several epochs on one small shard of dense rows, without a return to Python between them.

Every pair holds something for H and then for W, and every array has a first axis of time. An epoch
steps H by its terms and forms those of W, and then does the same the other way round. The loops
end after an epoch that raises the loss, which the guard will most likely undo, and return the
number of epochs made.
"""

import numpy as np

from ..._runtime.jit import compiled
from .hals import sweep_range
from .multiplicative import multiply_factor
from .products import gram_range, row_sums
from .simd import STRIP_BYTES
from .tiles import divergence_terms, product_range

Pair = tuple[np.ndarray, np.ndarray]


@compiled
def gram_epochs(
    tiles: Pair, factors: Pair, terms: tuple, orders: Pair, numbers: tuple, run: tuple
) -> int:
    """Each factor begins with its last three iterates. `total` is the squared norm of X."""
    (curvatures, targets), (inertia, losses, total) = terms, run
    for t in range(len(inertia)):
        for side in range(2):
            x, own, other, scale = factors[side], t + side, 1 - side, inertia[t]
            a, b, c, d, size, l1, l2, idle, exact, floor = numbers[side]
            new, target, first = x[t + 3], targets[other][t + 1], t * 0
            past = curvatures[side][own], x[t + 2], x[t + 1], x[t], targets[side][own]
            weighed = a * scale, b * scale, c * scale, d * scale, size, l1, l2, idle, exact, floor
            strip, problem = STRIP_BYTES // x.itemsize, (*past, orders[side][t])
            sweep_range(problem, weighed, new, None, strip, None, first, new.shape[1])
            gram_range(new, curvatures[other][t + 1], first, new.shape[1])
            product_range(tiles[side], new, target, first, target.shape[1])
        loss = total / 2
        for k in range(factors[1].shape[1]):
            for i in range(factors[1].shape[2]):
                loss -= factors[1][t + 3, k, i] * targets[1][t + 1, k, i]
            for j in range(factors[1].shape[1]):
                loss += curvatures[0][t + 1, k, j] * curvatures[1][t + 1, k, j] / 2
        losses[t + 1] = loss
        if not loss <= losses[t]:
            return t + 1
    return len(inertia)


@compiled
def multiplicative_epochs(
    rows: tuple, tiles: Pair, factors: tuple, terms: tuple, numbers: tuple, run: tuple
) -> int:
    """`factors` are the iterates, and the results of the steps, which begin with the last two.

    A step from rest has no inertia and no regrowth, and leaves no earlier result.
    """
    (iterates, results), (plus, minus), (inertia, losses, form, resting) = factors, terms, run
    for t in range(len(inertia)):
        for side in range(2):
            x, steps, own, other = iterates[side], results[side], t + side, 1 - side
            size, power, l1, l2, a, b, regrowth, share, least, kept = numbers[side]
            scale, regrowth = (0.0, 0.0) if resting and t == 0 else (inertia[t], regrowth)
            weighed = size, power, l1, l2, a * scale, b * scale, regrowth, share, least, kept
            past, out = (x[t], steps[t + 1], steps[t + (resting and t == 1)]), steps[t + 2]
            parts = plus[side][own], minus[side][own]
            multiply_factor(past, parts, weighed, l2 > 0, (out, x[t + 1]), t * 0, x.shape[2])
            both, positive = (iterates[other][own], x[t + 1]), plus[other][t + 1]
            if positive.shape[1] == 1:
                row_sums(x[t + 1], positive)
                positive = positive[:0]
            parts = positive, minus[other][t + 1]
            own_tiles, measure = tiles[side], side == 1
            loss = divergence_terms(rows, own_tiles, side == 0, both, form, measure, parts, None)
        losses[t + 1] = loss
        if not loss <= losses[t]:
            return t + 1
    return len(inertia)
