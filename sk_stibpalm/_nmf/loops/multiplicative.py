"""The two halves of a multiplicative step. NumPy's vectorised power may come between them."""

import numpy as np

from ..._compile import compiled

# Entries under this become zeros: products of smaller ones would be slow denormals.
_FLOOR = 1e-16


@compiled
def find_ratios(
    x: np.ndarray,
    gradient: np.ndarray,
    positive: np.ndarray,
    size: float,
    l1: float,
    l2: float,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """N / (P + penalty), for a gradient P - N. P, `positive`, may be a single column."""
    number = x.dtype.type
    size, l1, l2, zero, one = number(size), number(l1), number(l2), number(0), number(1)
    # An exact gradient never asks for less than this, and a noisy one must not.
    least = one - size if size < one else zero
    full = positive.shape[1] > 1
    for k in range(x.shape[0]):
        shared = positive[k, 0]
        for i in range(np.uint64(start), np.uint64(stop)):
            plus = positive[k, i] if full else shared
            top, bottom = plus - size * gradient[k, i], plus + size * (l1 + l2 * x[k, i])
            top = least * plus if top < least * plus else top
            out[k, i] = top / bottom if bottom > zero else one


@compiled
def apply_ratios(
    x: np.ndarray, center: np.ndarray, lifts: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Multiply the ratios in `out` by `center`. Entries that would grow reach their row's lift."""
    number = x.dtype.type
    zero, half, one, two, floor = number(0), number(0.5), number(1), number(2), number(_FLOOR)
    for k in range(x.shape[0]):
        lift = lifts[k]
        for i in range(np.uint64(start), np.uint64(stop)):
            # The ratio was measured at x, so inertia may at most halve or double an entry.
            ratio, pushed, least, most = out[k, i], center[k, i], half * x[k, i], two * x[k, i]
            pushed = least if pushed < least else pushed
            new = ratio * (most if pushed > most else pushed)
            new = lift if (ratio > one) & (new < lift) else new
            out[k, i] = zero if new < floor else new
