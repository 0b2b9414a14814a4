"""The multiplicative step, with its inertia."""

from ..._runtime.jit import compiled
from .simd import BAND_BYTES, load_band, part_band, store, store_part, workspace
from .vectors import above, at_least, at_most, exp, fma, if_above, log, sqrt, zero_like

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
    (rank, length), lanes = x.shape, BAND_BYTES // x.itemsize
    work, full = workspace(x.dtype.type(0), 3 * rank * lanes), plus.shape[1] > 1
    for at in range(start, stop, lanes):
        count = stop - at
        mass = zero = zero_like(load_band(work, 0))
        for k in range(rank):
            here = k * length + at
            own, top = part_band(x, here, count), part_band(minus, here, count)
            bottom = part_band(plus, here, count) if full else zero + plus[k, 0]
            if size != 1:  # An exact gradient never asks for less, and a noisy one must not.
                lowest = bottom * (1 - size if size < 1 else 0)
                top = at_least(fma(top - bottom, size, bottom), lowest)
            bottom, square = bottom + size * l1, own * (size * l2)
            if implicit:
                bottom = (bottom + sqrt(fma(bottom, bottom, square * top * 4.0))) * 0.5
            else:
                bottom = bottom + square
            mass = fma(own, top, mass)
            store(work, 3 * k * lanes, own)
            store(work, (3 * k + 1) * lanes, bottom)
            store(work, (3 * k + 2) * lanes, if_above(bottom, 0.0, top / bottom, top * 0.0))
        for k in range(rank):
            here = k * length + at
            bottom = load_band(work, (3 * k + 1) * lanes)
            ratio = load_band(work, (3 * k + 2) * lanes)
            if power == 0.5:
                ratio = sqrt(ratio)
            elif power != 1:
                ratio = if_above(ratio, 0.0, exp(log(ratio) * power), ratio)
            new = load_band(work, 3 * k * lanes) * ratio
            if share > 0:
                whole = if_above(bottom, 0.0, mass / bottom, 0.0)
                new = at_least(new, at_most(ratio - 1.0, 1.0) * whole * regrowth)
                new = above(new, whole * share)
            new = if_above(new, least, new, if_above(new, 0.0, kept, new))
            store_part(out, here, new, count)
            if ahead.size:
                then, now = part_band(last, here, count), new
                for turn in range(2 if second else 1):
                    a = second if turn else first
                    if turn:
                        then, now = part_band(earlier, here, count), then
                    now = at_most(at_least(now, then * (1 / _REACH)), then * _REACH)
                    lead, both = (now - then) * a, now + then
                    push = at_least(both + lead, now * 0.1) / at_least(both - lead, then * 0.1)
                    new = new * if_above(then, 0.0, push, 1.0)
                store_part(ahead, here, new, count)
