"""A beta-divergence and its derivatives, entry by entry.

Kullback-Leibler and Itakura-Saito have their own arithmetic, with no general power.
"""

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from .simd import (
    VECTOR_BYTES,
    exp,
    fma,
    keep_above,
    load_partial,
    load_vector,
    log,
    maximum,
    minimum,
    scratch_array,
    sqrt,
    store,
    store_partial,
    sum_lanes64,
    where_above,
    zero_like,
)

# The places in `form`, the array that describes the divergence to compiled code.
BETA, FLOOR, SHARE, CUT = range(4)
# Entries that are summed in the working precision, before the sum goes on in float64.
_SUM_BLOCK = 1024


@inner_loop
def differentiate(
    X: np.ndarray,
    work: np.ndarray,
    places: tuple[int, int, int],
    count: int,
    form: np.ndarray,
    flags: tuple[bool, bool],
    sample_weight: np.ndarray | None,
) -> float:
    """Split the derivative in y as plus - minus, and return the divergence if `measure`.

    `places` has the offset of x in X, and those in `work` of y, which becomes x y^(beta - 2), and
    of what becomes y^(beta - 1). If `has_entry_weights`, that last holds the weights, and X holds x times
    them; otherwise it is left alone when beta is 1. `sample_weight` has a further weight for each band.
    Wherever y divides, it counts as at least ``max(form[FLOOR], form[SHARE] * x)``.
    """
    (data, fitted, plus), (has_entry_weights, measure), lanes = (
        places,
        flags,
        VECTOR_BYTES // work.itemsize,
    )
    beta, floor, share, cut = form[BETA], form[FLOOR], form[SHARE], form[CUT]
    sums = zero_like(load_vector(X, data))
    for i in range(0, count, lanes):
        x, y = load_vector(X, data + i), load_vector(work, fitted + i)
        weight = zero_like(x) + 1.0
        if has_entry_weights:
            weight = load_vector(work, plus + i)
            x, y = where_above(weight, 0.0, x / weight, 0.0), y * where_above(weight, 0.0, 1.0, 0.0)
        if sample_weight is not None:
            weight = weight * sample_weight[i // lanes]
        safe = maximum(y, maximum(x * share, floor))
        if beta == 1:
            ratio = x / safe
            store(work, fitted + i, ratio * weight)
            if has_entry_weights:
                store(work, plus + i, weight)
            if measure:  # In this form a close fit cancels no digits.
                sums = fma(fma(safe, fma(ratio, log(ratio), 1.0 - ratio), y - safe), weight, sums)
        elif beta == 0:  # Zeros are never observed.
            inverse = where_above(x, 0.0, 1.0 / safe, 0.0)
            ratio, inverse = x * inverse, inverse * weight
            store(work, plus + i, inverse)
            store(work, fitted + i, ratio * inverse)
            if measure:  # scikit-learn counts an entry under its epsilon as -1.
                value = where_above(
                    x, cut, ratio - 1.0 - log(ratio), where_above(x, 0.0, -1.0, 0.0)
                )
                sums = fma(fma(y, 0.0, value), weight, sums)
        else:
            power = exp(log(safe) * (beta - 1)) * weight
            store(work, plus + i, power)
            store(work, fitted + i, x / safe * power)
            if measure:
                rest = (
                    where_above(x, cut, safe, y) * (beta - 1) - where_above(x, cut, x, 0.0) * beta
                )
                sums = sums + fma(
                    where_above(x, cut, exp(log(x) * beta), 0.0), weight, rest * power
                )
    return sum_lanes64(sums) / (1.0 if beta in (0.0, 1.0) else beta * (beta - 1))


@compiled
def differentiate_all(
    values: np.ndarray, fitted: np.ndarray, plus: np.ndarray, form: np.ndarray
) -> float:
    """`differentiate` on whole arrays of entries, whose weights are in `plus`."""
    work = scratch_array(fitted.dtype.type(0), 3 * _SUM_BLOCK)
    lanes, value = VECTOR_BYTES // values.itemsize, 0.0
    for at in range(0, values.size, _SUM_BLOCK):
        left = values.size - at
        count = left if left < _SUM_BLOCK else _SUM_BLOCK
        for i in range(0, count, lanes):
            store(work, i, load_partial(values, at + i, left - i))
            store(work, _SUM_BLOCK + i, load_partial(fitted, at + i, left - i))
            store(work, 2 * _SUM_BLOCK + i, load_partial(plus, at + i, left - i))
        value += differentiate(
            work, work, (0, _SUM_BLOCK, 2 * _SUM_BLOCK), count, form, (True, True), None
        )
        for i in range(0, count, lanes):
            store_partial(fitted, at + i, load_vector(work, _SUM_BLOCK + i), left - i)
            store_partial(plus, at + i, load_vector(work, 2 * _SUM_BLOCK + i), left - i)
    return value


@compiled
def entropy(values: np.ndarray, ratios: np.ndarray) -> float:
    """The sum of ``x log(ratio) - x``."""
    value = 0.0
    for at in range(0, values.size, _SUM_BLOCK):
        sums = zero_like(load_partial(values, 0, 0))
        stop = values.size if values.size < at + _SUM_BLOCK else at + _SUM_BLOCK
        for i in range(at, stop, VECTOR_BYTES // values.itemsize):
            x = load_partial(values, i, stop - i)
            sums = fma(x, log(load_partial(ratios, i, stop - i)) - 1.0, sums)
        value += sum_lanes64(sums)
    return value


# The multiplicative step, with its inertia.


# Inertia carries on a change by at most this factor.
_REACH = 10.0


@compiled
def multiply_factor(
    past: tuple, terms: tuple, numbers: tuple, implicit: bool, results: tuple, start: int, stop: int
) -> None:
    """``out = x * (minus / (plus + penalty)) ** power``. `plus` may be a single column.

    If `implicit`, the penalty on squares is taken at the new point. Taken at x, a heavy one
    makes the steps swing back and forth.

    An entry's part of its item's mass is its value times its `plus`. That is blind to the scale
    of items and of components, so the rules for small entries are stated in it: see `Zeros`.

    Unless it is empty, ``ahead = out * (out / last) ** inertia[0] * (last / earlier) **
    inertia[1]``. These powers are taken by Padé's first approximant, exact at 0 and 1.
    """
    (x, last, earlier), (plus, minus), (out, ahead) = past, terms, results
    size, power, l1, l2, first, second, regrowth, share, least, kept = numbers
    (rank, length), lanes = x.shape, VECTOR_BYTES // x.itemsize
    work, full = scratch_array(x.dtype.type(0), 3 * rank * lanes), plus.shape[1] > 1
    for at in range(start, stop, lanes):
        count = stop - at
        mass = zero = zero_like(load_vector(work, 0))
        for k in range(rank):
            here = k * length + at
            own, top = load_partial(x, here, count), load_partial(minus, here, count)
            bottom = load_partial(plus, here, count) if full else zero + plus[k, 0]
            if size != 1:  # An exact gradient never asks for less, and a noisy one must not.
                lowest = bottom * (1 - size if size < 1 else 0)
                top = maximum(fma(top - bottom, size, bottom), lowest)
            bottom, square = bottom + size * l1, own * (size * l2)
            if implicit:
                bottom = (bottom + sqrt(fma(bottom, bottom, square * top * 4.0))) * 0.5
            else:
                bottom = bottom + square
            mass = fma(own, top, mass)
            store(work, 3 * k * lanes, own)
            store(work, (3 * k + 1) * lanes, bottom)
            store(work, (3 * k + 2) * lanes, where_above(bottom, 0.0, top / bottom, top * 0.0))
        for k in range(rank):
            here = k * length + at
            bottom = load_vector(work, (3 * k + 1) * lanes)
            ratio = load_vector(work, (3 * k + 2) * lanes)
            if power == 0.5:
                ratio = sqrt(ratio)
            elif power != 1:
                ratio = where_above(ratio, 0.0, exp(log(ratio) * power), ratio)
            new = load_vector(work, 3 * k * lanes) * ratio
            if share > 0:
                whole = where_above(bottom, 0.0, mass / bottom, 0.0)
                new = maximum(new, minimum(ratio - 1.0, 1.0) * whole * regrowth)
                new = keep_above(new, whole * share)
            new = where_above(new, least, new, where_above(new, 0.0, kept, new))
            store_partial(out, here, new, count)
            if ahead.size:
                then, now = load_partial(last, here, count), new
                for turn in range(2 if second else 1):
                    a = second if turn else first
                    if turn:
                        then, now = load_partial(earlier, here, count), then
                    now = minimum(maximum(now, then * (1 / _REACH)), then * _REACH)
                    lead, both = (now - then) * a, now + then
                    push = maximum(both + lead, now * 0.1) / maximum(both - lead, then * 0.1)
                    new = new * where_above(then, 0.0, push, 1.0)
                store_partial(ahead, here, new, count)
