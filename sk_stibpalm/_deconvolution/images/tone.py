"""The tone curve, between a camera's stored values and light."""

import math
from typing import NamedTuple, SupportsFloat

import numpy as np

from ..._runtime.jit import compiled, inner_loop

CAMERA_GAMMA = 2.2
# Under this share of white the curve is straight, like sRGB's, which keeps its slope above zero.
TOE = 0.1

_ONE = np.float32(1)
# The layout of single precision, and the largest power of two that it holds either way.
_MANTISSA_BITS, _EXPONENT_BIAS, _MAX_EXPONENT = 23, 127, np.float32(126)
_ROOT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))
# Taylor's coefficients of log2((1 + s) / (1 - s)) and of 2 ** r, for errors of a few millionths.
_LOG2_SERIES = tuple(np.float32(2 / math.log(2) / n) for n in (1, 3, 5))
_EXP2_SERIES = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(1, 6))


def power(values: np.ndarray, exponent: float) -> np.ndarray:
    """``values ** exponent``, mirrored at zero so that noise around black stays noise."""
    if exponent == 1:
        return values
    return np.copysign(np.abs(values) ** exponent, values)


def to_light(values: np.ndarray, gamma: float) -> np.ndarray:
    return values if gamma == 1 else power(values.astype(np.float64), gamma)


class Curve(NamedTuple):
    """A tone curve in a canvas's units, with its black level and the height of its toe."""

    gamma: float
    black: float
    toe: float

    @property
    def encoding(self) -> tuple[np.float32, np.float32]:
        """The knee and the exponent with which `bent` takes light to a height above black."""
        return np.float32(self.toe**self.gamma), np.float32(1 / self.gamma)

    def light(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The light that these values stand for, and its derivative."""
        return _bend(values, -self.black, self.toe, self.gamma, 0.0)

    def values(self, light: np.ndarray) -> np.ndarray:
        """The inverse of `light`."""
        knee, exponent = self.encoding
        return _bend(light, 0.0, knee, exponent, self.black)[0]

    def not_negative(self, values: np.ndarray, length: float) -> np.ndarray:
        """The proximal map of the constraint on light."""
        return np.maximum(values, np.float32(self.black), out=values)


def _bend(
    x: np.ndarray, before: float, knee: SupportsFloat, exponent: SupportsFloat, after: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``bent(x + before) + after`` and its derivative, in single precision."""
    out, slopes = np.empty(x.shape, np.float32), np.empty(x.shape, np.float32)
    before, knee, exponent, after = np.array([before, knee, exponent, after], np.float32)
    _bend_all(x.ravel(), before, knee, exponent, after, out.ravel(), slopes.ravel())
    return out, slopes


@compiled
def _bend_all(
    x: np.ndarray,
    before: float,
    knee: float,
    exponent: float,
    after: float,
    out: np.ndarray,
    slopes: np.ndarray,
) -> None:
    for i in range(len(x)):
        value, slopes[i] = bent(x[i] + before, knee, exponent)
        out[i] = value + after


@inner_loop
def bent(x: float, knee: float, exponent: float) -> tuple[float, float]:
    """A `Bend` at x, and its derivative."""
    ratio = _exp2((exponent - _ONE) * _log2(x if x > knee else knee))
    return ratio * x, ratio * (exponent if x > knee else _ONE)


# The library's logarithm and exponential would be called for one number at a time. These two
# vectorise: a float's own exponent gives the whole part, and a short series the rest.


@inner_loop
def _log2(x: float) -> np.float32:
    bits = np.float32(x).view(np.int32)
    whole = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS)
    rest = np.int32(bits - (whole << _MANTISSA_BITS)).view(np.float32)
    s = (rest - _ONE) / (rest + _ONE)
    return np.float32(whole) + s * (
        _LOG2_SERIES[0] + s * s * (_LOG2_SERIES[1] + s * s * _LOG2_SERIES[2])
    )


@inner_loop
def _exp2(x: np.float32) -> float:
    x = np.minimum(np.maximum(x, -_MAX_EXPONENT), _MAX_EXPONENT)
    whole = np.rint(x)
    r = x - whole
    series = _ONE + r * (
        _EXP2_SERIES[0]
        + r
        * (_EXP2_SERIES[1] + r * (_EXP2_SERIES[2] + r * (_EXP2_SERIES[3] + r * _EXP2_SERIES[4])))
    )
    return series * np.int32((np.int32(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)
