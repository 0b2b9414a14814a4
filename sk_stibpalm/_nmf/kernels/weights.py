"""Entry weights. A weighted shard holds two arrays: the weights, and X times the weights."""

from ..._runtime import simd
from ..._runtime.jit import compiled
from ..._runtime.simd import (
    VECTOR_BYTES,
    load_partial,
    maximum,
    minimum,
    store_partial,
    where_above,
)
from ..._types import Array


@compiled
def apply_weights(
    X: Array,
    V: Array,
    missing: float,
    unit_of_X: float,
    unit_of_V: float,
    values: Array,
    weights: Array,
    row_squares: Array,
) -> None:
    """Write ``weights = V``, ``values = V * X`` and each row's sum of ``V * X**2``.

    X and V are first divided by their units. Where X is NaN or `missing`, the weight is 0.
    """
    for i in range(X.shape[0]):
        square = 0.0
        for j in range(X.shape[1]):
            x, weight = float(X[i, j]), float(V[i, j]) / unit_of_V
            observed = (x == x) & (x != missing) & (weight > 0)
            x, weight = x / unit_of_X if observed else 0.0, weight if observed else 0.0
            weights[i, j], values[i, j] = weight, x * weight
            square += x * x * weight
        row_squares[i] = square


@compiled
def equilibrate(values: Array, weights: Array, scales: Array, cutoff: float, cap: float) -> None:
    """Replace ``values = weights * X`` by ``scales * X``, clipped to a size of at most `cap`.

    An entry whose weight is under ``cutoff * scales**2`` is shrunk in proportion to it.
    """
    for at in range(0, values.size, VECTOR_BYTES // values.itemsize):
        count = values.size - at
        scale = load_partial(scales, at, count)
        weight = load_partial(weights, at, count)
        value = load_partial(values, at, count) * scale / maximum(weight, scale * scale * cutoff)
        value = minimum(maximum(value, -cap), cap)
        store_partial(values, at, where_above(weight, 0.0, value, 0.0), count)


@compiled
def huber_weights(
    values: Array,
    weights: Array,
    fitted: Array,
    delta: float,
    new_values: Array,
    new_weights: Array,
) -> None:
    """Reweight the entries, so that their squares majorise Huber's loss at the `fitted` values.

    With r the residual times the root of its weight, each weight is multiplied by
    ``min(1, delta / |r|)``. `fitted` is overwritten with each entry's loss.
    """
    for at in range(0, values.size, VECTOR_BYTES // values.itemsize):
        count = values.size - at
        value = load_partial(values, at, count)
        weight = load_partial(weights, at, count)
        residual = simd.fma(load_partial(fitted, at, count) * -1.0, weight, value)
        r = where_above(weight, 0.0, maximum(residual, residual * -1.0) / simd.sqrt(weight), 0.0)
        factor, clipped = where_above(r, delta, delta / r, 1.0), minimum(r, delta)
        store_partial(new_values, at, value * factor, count)
        store_partial(new_weights, at, weight * factor, count)
        store_partial(fitted, at, clipped * (r - clipped * 0.5), count)
