"""A beta-divergence and its derivatives, entry by entry.

Kullback-Leibler and Itakura-Saito have their own arithmetic, with no general power.
"""

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from .simd import BAND_BYTES, load_band, part_band, store, store_part, workspace
from .vectors import at_least, exp, fma, if_above, log, total64, zero_like

# The places in `form`, the array that describes the divergence to compiled code.
BETA, FLOOR, SHARE, CUT = range(4)
# Entries that are summed in the working precision, before the sum goes on in float64.
_RUN = 1024


@inner_loop
def differentiate(
    X: np.ndarray,
    work: np.ndarray,
    places: tuple[int, int, int],
    count: int,
    form: np.ndarray,
    flags: tuple[bool, bool],
    counts: np.ndarray | None,
) -> float:
    """Split the derivative in y as plus - minus, and return the divergence if `measure`.

    `places` has the offset of x in X, and those in `work` of y, which becomes x y^(beta - 2), and
    of what becomes y^(beta - 1). If `masked`, that last holds the weights, and X holds x times
    them; otherwise it is left alone when beta is 1. `counts` has a further weight for each band.
    Wherever y divides, it counts as at least ``max(form[FLOOR], form[SHARE] * x)``.
    """
    (data, fitted, plus), (masked, measure), lanes = places, flags, BAND_BYTES // work.itemsize
    beta, floor, share, cut = form[BETA], form[FLOOR], form[SHARE], form[CUT]
    sums = zero_like(load_band(X, data))
    for i in range(0, count, lanes):
        x, y = load_band(X, data + i), load_band(work, fitted + i)
        weight = zero_like(x) + 1.0
        if masked:
            weight = load_band(work, plus + i)
            x, y = if_above(weight, 0.0, x / weight, 0.0), y * if_above(weight, 0.0, 1.0, 0.0)
        if counts is not None:
            weight = weight * counts[i // lanes]
        safe = at_least(y, at_least(x * share, floor))
        if beta == 1:
            ratio = x / safe
            store(work, fitted + i, ratio * weight)
            if masked:
                store(work, plus + i, weight)
            if measure:  # In this form a close fit cancels no digits.
                sums = fma(fma(safe, fma(ratio, log(ratio), 1.0 - ratio), y - safe), weight, sums)
        elif beta == 0:  # Zeros are never observed.
            inverse = if_above(x, 0.0, 1.0 / safe, 0.0)
            ratio, inverse = x * inverse, inverse * weight
            store(work, plus + i, inverse)
            store(work, fitted + i, ratio * inverse)
            if measure:  # scikit-learn counts an entry under its epsilon as -1.
                value = if_above(x, cut, ratio - 1.0 - log(ratio), if_above(x, 0.0, -1.0, 0.0))
                sums = fma(fma(y, 0.0, value), weight, sums)
        else:
            power = exp(log(safe) * (beta - 1)) * weight
            store(work, plus + i, power)
            store(work, fitted + i, x / safe * power)
            if measure:
                rest = if_above(x, cut, safe, y) * (beta - 1) - if_above(x, cut, x, 0.0) * beta
                sums = sums + fma(if_above(x, cut, exp(log(x) * beta), 0.0), weight, rest * power)
    return total64(sums) / (1.0 if beta in (0.0, 1.0) else beta * (beta - 1))


@compiled
def differentiate_all(
    values: np.ndarray, fitted: np.ndarray, plus: np.ndarray, form: np.ndarray
) -> float:
    """`differentiate` on whole arrays of entries, whose weights are in `plus`."""
    work = workspace(fitted.dtype.type(0), 3 * _RUN)
    lanes, value = BAND_BYTES // values.itemsize, 0.0
    for at in range(0, values.size, _RUN):
        left = values.size - at
        count = left if left < _RUN else _RUN
        for i in range(0, count, lanes):
            store(work, i, part_band(values, at + i, left - i))
            store(work, _RUN + i, part_band(fitted, at + i, left - i))
            store(work, 2 * _RUN + i, part_band(plus, at + i, left - i))
        value += differentiate(work, work, (0, _RUN, 2 * _RUN), count, form, (True, True), None)
        for i in range(0, count, lanes):
            store_part(fitted, at + i, load_band(work, _RUN + i), left - i)
            store_part(plus, at + i, load_band(work, 2 * _RUN + i), left - i)
    return value


@compiled
def entropy(values: np.ndarray, ratios: np.ndarray) -> float:
    """The sum of ``x log(ratio) - x``."""
    value = 0.0
    for at in range(0, values.size, _RUN):
        sums = zero_like(part_band(values, 0, 0))
        stop = values.size if values.size < at + _RUN else at + _RUN
        for i in range(at, stop, BAND_BYTES // values.itemsize):
            x = part_band(values, i, stop - i)
            sums = fma(x, log(part_band(ratios, i, stop - i)) - 1.0, sums)
        value += total64(sums)
    return value
