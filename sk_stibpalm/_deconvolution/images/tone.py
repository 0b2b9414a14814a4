"""The tone curve, between a camera's stored values and light."""

from typing import NamedTuple

import numpy as np

CAMERA_GAMMA = 2.2
# Under this share of white the curve is straight, like sRGB's, which keeps its slope above zero.
TOE = 0.1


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

    def light(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The light that these values stand for, and its derivative."""
        return _bend(values - np.float32(self.black), self.toe, self.gamma)

    def values(self, light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `light`, and its derivative."""
        values, slope = _bend(light, self.toe**self.gamma, 1 / self.gamma)
        values += np.float32(self.black)
        return values, slope

    def not_negative(self, values: np.ndarray, length: float) -> np.ndarray:
        """The proximal map of the constraint on light."""
        return np.maximum(values, np.float32(self.black), out=values)


def _bend(x: np.ndarray, knee: float, exponent: float) -> tuple[np.ndarray, np.ndarray]:
    # NumPy vectorises exp and log on more processors than it does the power.
    ratio = np.log(np.maximum(x, np.float32(knee)))
    ratio *= np.float32(exponent - 1)
    np.exp(ratio, out=ratio)
    slope = (x > knee) * np.float32(exponent - 1)
    slope += 1
    slope *= ratio
    ratio *= x
    return ratio, slope
