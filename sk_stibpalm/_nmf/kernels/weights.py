"""Entries and their weights. A shard holds the weights, and the values times the weights."""

import numpy as np

from ..._runtime.jit import compiled
from .simd import (
    VECTOR_BYTES,
    fma,
    load_partial,
    maximum,
    minimum,
    sqrt,
    store_partial,
    where_above,
)


@compiled
def weigh(X: np.ndarray, V: np.ndarray, numbers: tuple, out: tuple) -> None:
    """`out` gets both in working units, zero where unobserved, and each row's squared norm."""
    (missing, of_X, of_V), (values, weight_matrix, squares) = numbers, out
    for i in range(X.shape[0]):
        square = 0.0
        for j in range(X.shape[1]):
            x, weight = float(X[i, j]), float(V[i, j]) / of_V
            seen = (x == x) & (x != missing) & (weight > 0)
            x, weight = x / of_X if seen else 0.0, weight if seen else 0.0
            weight_matrix[i, j], values[i, j] = weight, x * weight
            square += x * x * weight
        squares[i] = square


@compiled
def even_out(
    values: np.ndarray,
    weight_matrix: np.ndarray,
    typical: np.ndarray,
    doubtful: float,
    ceiling: float,
) -> None:
    """`values` become X times `typical`, the roots of weights near those of the `weight_matrix`.

    They are less where the mask is under `doubtful` of those weights, and within the `ceiling`.
    """
    for at in range(0, values.size, VECTOR_BYTES // values.itemsize):
        count = values.size - at
        root, weight = load_partial(typical, at, count), load_partial(weight_matrix, at, count)
        value = load_partial(values, at, count) * root / maximum(weight, root * root * doubtful)
        value = minimum(maximum(value, -ceiling), ceiling)
        store_partial(values, at, where_above(weight, 0.0, value, 0.0), count)


@compiled
def huber(
    values: np.ndarray, weight_matrix: np.ndarray, fitted: np.ndarray, out: tuple, t: float
) -> None:
    """The weighted squares that touch Huber's loss at the `fitted` values from above.

    `out` gets their weighted values and their weights, and `fitted` becomes each entry's loss.
    """
    for at in range(0, values.size, VECTOR_BYTES // values.itemsize):
        count = values.size - at
        value, weight = load_partial(values, at, count), load_partial(weight_matrix, at, count)
        residual = fma(load_partial(fitted, at, count) * -1.0, weight, value)
        size = where_above(weight, 0.0, maximum(residual, residual * -1.0) / sqrt(weight), 0.0)
        share, inner = where_above(size, t, t / size, 1.0), minimum(size, t)
        store_partial(out[0], at, value * share, count)
        store_partial(out[1], at, weight * share, count)
        store_partial(fitted, at, inner * (size - inner * 0.5), count)
