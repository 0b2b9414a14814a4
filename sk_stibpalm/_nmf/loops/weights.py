"""Entries and their weights. A shard holds the weights, and the values times the weights."""

import numpy as np

from ..._runtime.jit import compiled
from .simd import BAND_BYTES, part_band, store_part
from .vectors import at_least, at_most, fma, if_above, sqrt


@compiled
def weigh(X: np.ndarray, V: np.ndarray, numbers: tuple, out: tuple) -> None:
    """`out` gets both in working units, zero where unobserved, and each row's squared norm."""
    (missing, of_X, of_V), (values, mask, squares) = numbers, out
    for i in range(X.shape[0]):
        square = 0.0
        for j in range(X.shape[1]):
            x, weight = float(X[i, j]), float(V[i, j]) / of_V
            seen = (x == x) & (x != missing) & (weight > 0)
            x, weight = x / of_X if seen else 0.0, weight if seen else 0.0
            mask[i, j], values[i, j] = weight, x * weight
            square += x * x * weight
        squares[i] = square


@compiled
def even_out(
    values: np.ndarray, mask: np.ndarray, typical: np.ndarray, doubtful: float, ceiling: float
) -> None:
    """`values` become X times `typical`, the roots of weights near those of the `mask`.

    They are less where the mask is under `doubtful` of those weights, and within the `ceiling`.
    """
    for at in range(0, values.size, BAND_BYTES // values.itemsize):
        count = values.size - at
        root, weight = part_band(typical, at, count), part_band(mask, at, count)
        value = part_band(values, at, count) * root / at_least(weight, root * root * doubtful)
        value = at_most(at_least(value, -ceiling), ceiling)
        store_part(values, at, if_above(weight, 0.0, value, 0.0), count)


@compiled
def huber(values: np.ndarray, mask: np.ndarray, fitted: np.ndarray, out: tuple, t: float) -> None:
    """The weighted squares that touch Huber's loss at the `fitted` values from above.

    `out` gets their weighted values and their weights, and `fitted` becomes each entry's loss.
    """
    for at in range(0, values.size, BAND_BYTES // values.itemsize):
        count = values.size - at
        value, weight = part_band(values, at, count), part_band(mask, at, count)
        residual = fma(part_band(fitted, at, count) * -1.0, weight, value)
        size = if_above(weight, 0.0, at_least(residual, residual * -1.0) / sqrt(weight), 0.0)
        share, inner = if_above(size, t, t / size, 1.0), at_most(size, t)
        store_part(out[0], at, value * share, count)
        store_part(out[1], at, weight * share, count)
        store_part(fitted, at, inner * (size - inner * 0.5), count)
