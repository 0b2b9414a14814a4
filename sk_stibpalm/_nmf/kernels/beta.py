"""Beta-divergences, their gradients, and the multiplicative step.

For an entry x of X and its fitted value y, the derivative of the divergence in y is
``y^(beta - 1) - x y^(beta - 2)``. Summed against the other factor, the first term gives the
*denominator* of a multiplicative step, and the second its *numerator* (Févotte and Idier, 2011).
"""

from typing import NamedTuple

import numpy as np

from ..._runtime import simd
from ..._runtime.jit import compiled, inner_loop
from ..._runtime.simd import (
    VECTOR_BYTES,
    exp,
    fma,
    load_partial,
    load_vector,
    log,
    maximum,
    store,
    store_partial,
    where_above,
    zero_like,
)
from ..._solver import Iterate
from ..._types import Array
from .dense import TILE_DEPTH, copy_tile, small_matmul, tile_spans

# So many entries are summed in the working precision, before the sum goes on in float64.
_SUM_BLOCK = 1024
# Inertia extrapolates a change by at most this factor.
_MAX_RATIO = 10.0


class Divergence(NamedTuple):
    """A beta-divergence for compiled code. All four must be floats.

    Wherever y divides, it counts as at least ``max(floor, relative_floor * x)``. In the value of
    the divergence, an x of at most `zero_cutoff` counts as 0, as it does in scikit-learn.
    """

    beta: float
    floor: float
    relative_floor: float
    zero_cutoff: float


class MultiplicativeRule(NamedTuple):
    """The numbers of one multiplicative step, for compiled code. All must be floats.

    The last four treat small entries, which such steps move only slowly. An entry's *mass* is its
    value times its denominator, which does not depend on the scale of items or components. An entry
    that ought to grow rises to at least `regrowth` of its item's mass (after Chi and Kolda, 2012),
    and one under `negligible` of that becomes 0. A positive entry under `tiny` becomes `tiny_to`.
    """

    step_size: float = 1.0
    power: float = 1.0
    l1: float = 0.0
    l2: float = 0.0
    alpha1: float = 0.0
    alpha2: float = 0.0
    regrowth: float = 0.0
    negligible: float = 0.0
    tiny: float = 0.0
    tiny_to: float = 0.0


@inner_loop
def differentiate(
    X: Array,
    work: Array,
    offsets: tuple[int, int, int],
    count: int,
    divergence: Divergence,
    weighted: bool,
    measure: bool,
    sample_weight: Array | None,
) -> float:
    """Form both terms of the derivative for `count` entries, and the divergence if `measure`.

    The `offsets` are those of x in X, of y in `work`, and of the weights in `work`. y becomes
    ``x y^(beta - 2)`` and the weights ``y^(beta - 1)``, both times the weights. Unless `weighted`,
    these are 1, and for beta = 1 are left alone; otherwise X holds x times them. `sample_weight`
    has a further weight for each vector. Betas 0 and 1 need no general power.
    """
    (x_at, y_at, weight_at), lanes = offsets, VECTOR_BYTES // work.itemsize
    beta, floor, relative_floor, cutoff = divergence
    sums = zero_like(load_vector(X, x_at))
    for i in range(0, count, lanes):
        x, y = load_vector(X, x_at + i), load_vector(work, y_at + i)
        weight = zero_like(x) + 1.0
        if weighted:
            weight = load_vector(work, weight_at + i)
            x = where_above(weight, 0.0, x / weight, 0.0)
            y = y * where_above(weight, 0.0, 1.0, 0.0)
        if sample_weight is not None:
            weight = weight * sample_weight[i // lanes]
        safe_y = maximum(y, maximum(x * relative_floor, floor))
        if beta == 1:
            ratio = x / safe_y
            store(work, y_at + i, ratio * weight)
            if weighted:
                store(work, weight_at + i, weight)
            if measure:  # In this form a close fit cancels no digits.
                value = fma(safe_y, fma(ratio, log(ratio), 1.0 - ratio), y - safe_y)
                sums = fma(value, weight, sums)
        elif beta == 0:  # Zeros are never observed.
            inverse = where_above(x, 0.0, 1.0 / safe_y, 0.0)
            ratio, inverse = x * inverse, inverse * weight
            store(work, weight_at + i, inverse)
            store(work, y_at + i, ratio * inverse)
            if measure:  # scikit-learn counts an entry under its epsilon as -1.
                under_cutoff = where_above(x, 0.0, -1.0, 0.0)
                value = where_above(x, cutoff, ratio - 1.0 - log(ratio), under_cutoff)
                sums = fma(fma(y, 0.0, value), weight, sums)  # y * 0 keeps an overflow visible.
        else:
            power = exp(log(safe_y) * (beta - 1)) * weight
            store(work, weight_at + i, power)
            store(work, y_at + i, x / safe_y * power)
            if measure:
                y_term = where_above(x, cutoff, safe_y, y) * (beta - 1)
                linear = y_term - where_above(x, cutoff, x, 0.0) * beta
                x_power = where_above(x, cutoff, exp(log(x) * beta), 0.0)
                sums = sums + fma(x_power, weight, linear * power)
    return simd.sum_lanes64(sums) / (1.0 if beta in (0.0, 1.0) else beta * (beta - 1))


@compiled
def differentiate_all(
    values: Array, fitted: Array, weights: Array, divergence: Divergence
) -> float:
    """Apply `differentiate` to flat arrays of weighted entries. The last two are overwritten."""
    offsets = _, y_at, weight_at = 0, _SUM_BLOCK, 2 * _SUM_BLOCK
    work = simd.scratch_array(fitted.dtype.type(0), 3 * _SUM_BLOCK)
    lanes, total = VECTOR_BYTES // values.itemsize, 0.0
    for first in range(0, values.size, _SUM_BLOCK):
        left = values.size - first
        count = left if left < _SUM_BLOCK else _SUM_BLOCK
        for i in range(0, count, lanes):
            store(work, i, load_partial(values, first + i, left - i))
            store(work, y_at + i, load_partial(fitted, first + i, left - i))
            store(work, weight_at + i, load_partial(weights, first + i, left - i))
        total += differentiate(work, work, offsets, count, divergence, True, True, None)
        for i in range(0, count, lanes):
            store_partial(fitted, first + i, load_vector(work, y_at + i), left - i)
            store_partial(weights, first + i, load_vector(work, weight_at + i), left - i)
    return total


@compiled
def relative_entropy(values: Array, ratios: Array) -> float:
    """Return the sum of ``values * (log(ratios) - 1)``."""
    total = 0.0
    for first in range(0, values.size, _SUM_BLOCK):
        sums = zero_like(load_partial(values, 0, 0))
        stop = values.size if values.size < first + _SUM_BLOCK else first + _SUM_BLOCK
        for i in range(first, stop, VECTOR_BYTES // values.itemsize):
            x = load_partial(values, i, stop - i)
            sums = fma(x, log(load_partial(ratios, i, stop - i)) - 1.0, sums)
        total += simd.sum_lanes64(sums)
    return total


@inner_loop
def _copy_items(work: Array, at: int, stride: int, factor: Array, first: int, count: int) -> None:
    """Copy `count` items of a factor into rows of `work` that are `stride` apart."""
    for k in range(factor.shape[0]):
        for i in range(0, count, VECTOR_BYTES // factor.itemsize):
            values = load_partial(factor, k * factor.shape[1] + first + i, count - i)
            store(work, at + k * stride + i, values)


@inner_loop
def _add_items(out: Array, first: int, count: int, work: Array, at: int, overwrite: bool) -> None:
    """Add one vector of `work` to `count` items of each row of `out`."""
    for k in range(out.shape[0]):
        to = k * out.shape[1] + first
        new = load_vector(work, at + k * VECTOR_BYTES // out.itemsize)
        store_partial(out, to, new if overwrite else new + load_partial(out, to, count), count)


@compiled
def dense_gradient_terms(
    X: Array,
    stride: int,
    weights: Array,
    tiles: Array,
    for_codes: bool,
    factor: Array,
    other: Array,
    sample_weight: Array | None,
    divergence: Divergence,
    measure: bool,
    denominator: Array,
    numerator: Array,
) -> float:
    """Write the denominator and the numerator for `factor`, which is W if `for_codes`, else H.

    Returns the divergence if `measure`. W H is formed one tile at a time. X and its `weights` are
    flattened, and the latter have no gaps between rows. They, the `tiles` of X and the
    `denominator` may be empty. `sample_weight` weights the items of the `other` factor.
    """
    (rank, n_out), n_summed, lanes = factor.shape, other.shape[1], VECTOR_BYTES // X.itemsize
    weighted, tiled, total = weights.size > 0, tiles.size > 0, 0.0
    # The offsets of the parts of `work`, which begins with a tile of X.
    y_at = TILE_DEPTH * lanes
    weight_at = 2 * TILE_DEPTH * lanes
    other_at = 3 * TILE_DEPTH * lanes
    factor_at = other_at + rank * TILE_DEPTH
    sums_at = factor_at + rank * lanes
    work = simd.scratch_array(factor.dtype.type(0), sums_at + rank * lanes)
    source, depth_first = tiles if tiled else work, for_codes or tiled
    for index in range(-(-n_out // lanes) * -(-n_summed // TILE_DEPTH)):
        across, down = tile_spans(index, depth_first, lanes, n_out, n_summed)
        (first, width), (top, depth) = across, down
        x_at = first * n_summed + top * lanes if tiled else 0
        if not tiled:
            copy_tile(work, x_at, X, stride, for_codes, across, down)
        if weighted:
            n_features = n_summed if for_codes else n_out
            copy_tile(work, weight_at, weights, n_features, for_codes, across, down)
        if depth_first or first == 0:
            _copy_items(work, other_at, np.intp(TILE_DEPTH), other, top, depth)
        if top == 0 or not depth_first:
            _copy_items(work, factor_at, lanes, factor, first, width)
        offsets = y_at, other_at, factor_at, x_at + depth * lanes
        small_matmul(work, work, work, source, offsets, (1, TILE_DEPTH), (depth, rank), False)
        tile_weight = None if sample_weight is None else sample_weight[top:]
        places, count = (x_at, y_at, weight_at), depth * lanes
        total += differentiate(
            source, work, places, count, divergence, weighted, measure, tile_weight
        )
        steps, shape = (TILE_DEPTH, 1), (rank, depth)
        small_matmul(work, work, work, work, (sums_at, other_at, y_at, 0), steps, shape, False)
        _add_items(numerator, first, width, work, sums_at, top == 0)
        if denominator.size:
            offsets = sums_at, other_at, weight_at, 0
            small_matmul(work, work, work, work, offsets, steps, shape, False)
            _add_items(denominator, first, width, work, sums_at, top == 0)
    return total


@compiled
def multiplicative_step(
    x: Iterate,
    denominator: Array,
    numerator: Array,
    rule: MultiplicativeRule,
    implicit_l2: bool,
    out: Array,
    extrapolated: Array,
    start: int,
    stop: int,
) -> None:
    """Write ``out = x * (numerator / (denominator + l1 + l2 x)) ** power``.

    The `denominator` may be a single column. If `implicit_l2`, the l2 penalty is taken at the new
    point, since a heavy one taken at x makes the steps oscillate. Unless it is empty,
    ``extrapolated = out * (out / previous) ** alpha1 * (previous / before_previous) ** alpha2``.
    Those two powers use Padé's first approximant, which is exact for the exponents 0 and 1.
    """
    size, power, l1, l2, alpha1, alpha2, regrowth, negligible, tiny, tiny_to = rule
    current, previous, before_previous = x
    (rank, n_items), lanes = current.shape, VECTOR_BYTES // current.itemsize
    # For each component, `work` holds a vector of x, of the denominator and of the ratio.
    work = simd.scratch_array(current.dtype.type(0), 3 * rank * lanes)
    one_column = denominator.shape[1] <= 1
    for first in range(start, stop, lanes):
        count = stop - first
        mass = zero = zero_like(load_vector(work, 0))
        for k in range(rank):
            at = k * n_items + first
            old = load_partial(current, at, count)
            top = load_partial(numerator, at, count)
            bottom = (
                zero + denominator[k, 0] if one_column else load_partial(denominator, at, count)
            )
            if size != 1:  # No exact gradient shrinks an entry further, and a noisy one must not.
                lowest = bottom * (1 - size if size < 1 else 0)
                top = maximum(fma(top - bottom, size, bottom), lowest)
            bottom, l2_term = bottom + size * l1, old * (size * l2)
            if implicit_l2:
                bottom = (bottom + simd.sqrt(fma(bottom, bottom, l2_term * top * 4.0))) * 0.5
            else:
                bottom = bottom + l2_term
            mass = fma(old, top, mass)
            store(work, 3 * k * lanes, old)
            store(work, (3 * k + 1) * lanes, bottom)
            store(work, (3 * k + 2) * lanes, where_above(bottom, 0.0, top / bottom, top * 0.0))
        for k in range(rank):
            at = k * n_items + first
            bottom = load_vector(work, (3 * k + 1) * lanes)
            ratio = load_vector(work, (3 * k + 2) * lanes)
            if power == 0.5:
                ratio = simd.sqrt(ratio)
            elif power != 1:
                ratio = where_above(ratio, 0.0, exp(log(ratio) * power), ratio)
            new = load_vector(work, 3 * k * lanes) * ratio
            if negligible > 0:
                all_mass = where_above(bottom, 0.0, mass / bottom, 0.0)  # As a value of this entry.
                new = maximum(new, simd.minimum(ratio - 1.0, 1.0) * all_mass * regrowth)
                new = simd.keep_above(new, all_mass * negligible)
            new = where_above(new, tiny, new, where_above(new, 0.0, tiny_to, new))
            store_partial(out, at, new, count)
            if extrapolated.size:
                before, after = load_partial(previous, at, count), new
                for turn in range(2 if alpha2 else 1):
                    alpha = alpha2 if turn else alpha1
                    if turn:
                        before, after = load_partial(before_previous, at, count), before
                    after = maximum(after, before * (1 / _MAX_RATIO))
                    after = simd.minimum(after, before * _MAX_RATIO)
                    change, both = (after - before) * alpha, after + before
                    gain = maximum(both + change, after * 0.1) / maximum(
                        both - change, before * 0.1
                    )
                    new = new * where_above(before, 0.0, gain, 1.0)
                store_partial(extrapolated, at, new, count)
