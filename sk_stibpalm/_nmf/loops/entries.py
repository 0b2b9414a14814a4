"""A beta-divergence and its derivatives, entry by entry.

Kullback-Leibler and Itakura-Saito have their own arithmetic, with no general power.
"""

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from .simd import VECTOR_BYTES, load_partial, load_vector, scratch_array, store, store_partial
from .vectors import exp, fma, log, maximum, sum_lanes64, where_above, zero_like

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
