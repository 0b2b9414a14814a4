"""The multiplicative step, with its inertia."""

from ..._runtime.jit import compiled
from .simd import VECTOR_BYTES, load_partial, load_vector, scratch_array, store, store_partial
from .vectors import exp, fma, keep_above, log, maximum, minimum, sqrt, where_above, zero_like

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
