"""The least and the most of the observed values, and their number, in one pass."""

from typing import NamedTuple

import numpy as np

from ..._compile import compiled
from .rows import unobserved

# Fewer values than this stay in cache between NumPy's passes, and are not worth a compile.
_FEW = 1 << 15
_BITS: dict[np.dtype, type[np.signedinteger]] = {
    np.dtype(np.float32): np.int32,
    np.dtype(np.float64): np.int64,
}


class Extremes(NamedTuple):
    least: float
    most: float
    n_values: int


def extremes(values: np.ndarray, missing: float | None) -> Extremes:
    """`missing` marks unobserved entries, beside NaN. If it is None, a NaN gives NaN."""
    marked = missing is not None and missing == missing
    if values.size >= _FEW and values.dtype in _BITS and (not marked or missing == 0):
        found = _from_bits(values, marked) if values.flags.forc and values.flags.aligned else None
        if found is not None and (missing is not None or found.n_values == values.size):
            return found
    if not marked:
        found = _of_all(values)
        if missing is None or found.least == found.least:
            return found
    return _of_all(values[~unobserved(values, missing)])


def _of_all(values: np.ndarray) -> Extremes:
    if values.size == 0:
        return Extremes(np.inf, 0.0, 0)
    return Extremes(float(values.min()), float(values.max()), values.size)


def _from_bits(values: np.ndarray, skip_zeros: bool) -> Extremes | None:
    """None if an observed value has its sign bit set, as those are not in the order of bits."""
    integer = _BITS[values.dtype]
    bits = values.ravel("K").view(integer)
    bits.flags.writeable = False  # Of this view only: one compiled version serves all input.
    ends = np.array([np.inf, 0], values.dtype)
    n_values = _scan(bits, integer(np.iinfo(integer).max), skip_zeros, ends.view(integer))
    return None if np.signbit(ends[0]) else Extremes(float(ends[0]), float(ends[1]), n_values)


@compiled
def _scan(bits: np.ndarray, unsigned: int, skip_zeros: bool, ends: np.ndarray) -> int:
    """`ends` comes as (infinity, 0) and leaves as (least, most). `unsigned` masks the sign.

    Floats >= 0 are in the order of their bits, with NaN above infinity. The minimum of integers
    vectorises, and that of floats does not while NaN may occur.
    """
    number = bits.dtype.type
    infinity, zero = ends[0], ends[1]
    first = number(1 if skip_zeros else 0)
    least, most, count = infinity, zero, 0
    for i in range(len(bits)):
        size = number(bits[i] & unsigned)
        seen = (size <= infinity) & (size >= first)
        least = min(least, bits[i] if seen else infinity)
        most = max(most, bits[i] if seen else zero)
        count += seen
    ends[0], ends[1] = least, most
    return count
