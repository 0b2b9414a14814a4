"""Convert between stored pixel values and light: colour spaces, and the camera's gamma curve.

A camera blurs light. Hue is an angle, Lab's a and b wrap around as they are stored, and ink is the
lack of light, so such pictures are restored as RGB and then converted back. The conversions invert
each other even outside the gamut. They take the channels last; the private ones work in 0..1.
"""

from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from .._runtime import simd
from .._runtime.jit import compiled, inner_loop

# Linear sRGB to XYZ relative to the D50 white, which is what Lab files refer to.
_XYZ = np.array([[0.4361, 0.3851, 0.1431], [0.2225, 0.7169, 0.0606], [0.0139, 0.0971, 0.7141]])
_XYZ = _XYZ / _XYZ.sum(axis=1, keepdims=True)
_LAB = np.array([[0, 116, 0], [500, -500, 0], [0, 200, -200]])
_LAB_KNEE = 6 / 29  # Where Lab's cube root gives way to a straight line.
LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601, as JPEG uses it.
_YCC = np.array([LUMA, ((0, 0, 1) - LUMA) / 1.772, ((1, 0, 0) - LUMA) / 1.402])
_YCC_ZERO = np.array([0, 128, 128]) / 255

SPACES = ("CMYK", "HSV", "LAB", "YCbCr")  # As Pillow names its modes.


def to_rgb(stored: np.ndarray, space: str, white: float = 255) -> np.ndarray:
    """Convert from one of `SPACES` to RGB, as floats in the same units, which end at `white`."""
    if space == "LAB":
        return white * _lab_to_rgb(_signed(stored, white) / _lab_units(white))
    values = stored / white
    if space == "CMYK":
        return white * (1 - values[..., :3]) * (1 - values[..., 3:])
    if space == "HSV":
        return white * _hsv_to_rgb(values)
    return white * (values - _YCC_ZERO) @ np.linalg.inv(_YCC).T


def from_rgb(rgb: np.ndarray, stored: np.ndarray, space: str, white: float = 255) -> np.ndarray:
    """Convert `rgb`, an edited ``to_rgb(stored, space)``, to floats in the form of `stored`."""
    rgb = rgb / white
    if space == "LAB":
        lab = _rgb_to_lab(rgb) * _lab_units(white)
        opponents = lab[..., 1:].clip(-(white + 1) / 2, (white - 1) / 2)
        lab[..., 1:] = np.where(opponents < -0.5, opponents + white + 1, opponents)
        return lab
    if space == "CMYK":
        return white * _rgb_to_cmyk(rgb.clip(0, 1), stored / white)
    if space == "HSV":
        return white * _rgb_to_hsv(rgb.clip(0))
    return white * (rgb @ _YCC.T + _YCC_ZERO)


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """Return ``top / bottom``, or `otherwise` where the denominator is about zero."""
    defined = bottom > 1e-9
    return np.where(defined, top / np.where(defined, bottom, 1), otherwise)


def _rgb_to_cmyk(rgb: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Convert to CMYK so that black ink keeps the share of the darkness that it had `before`."""
    inks, black = before[..., :3], before[..., 3:]
    darkness = 1 - (1 - inks.min(axis=-1, keepdims=True)) * (1 - black)
    black = _ratio(black, darkness, float(black.any())) * (1 - rgb.max(axis=-1, keepdims=True))
    return np.concatenate([1 - _ratio(rgb, 1 - black, 1 - inks), black], axis=-1)


def _hsv_to_rgb(hsv: np.ndarray) -> np.ndarray:
    hue, saturation, value = np.split(hsv, 3, axis=-1)
    sixths = np.abs((6 * hue - (0, 2, 4) + 3) % 6 - 3)  # Round the circle to red, green and blue.
    return value * (1 - saturation * (sixths - 1).clip(0, 1))


def _rgb_to_hsv(rgb: np.ndarray) -> np.ndarray:
    value, chroma = rgb.max(axis=-1), np.ptp(rgb, axis=-1)
    strongest = rgb.argmax(axis=-1)
    red, green, blue = np.moveaxis(rgb, -1, 0)
    lean = np.choose(strongest, [green - blue, blue - red, red - green])
    hue = (2 * strongest + _ratio(lean, chroma, 0)) / 6 % 1
    return np.stack([hue, _ratio(chroma, value, 0), value], axis=-1)


def _lab_units(white: float) -> np.ndarray:
    """Return the stored steps per unit of L, a and b, in a format whose maximum is `white`."""
    return np.array([white / 100, (white + 1) / 256, (white + 1) / 256])


def _signed(stored: np.ndarray, white: float) -> np.ndarray:
    """Decode a and b, which Pillow and TIFF hold in two's complement under an unsigned type."""
    return stored - (stored > white / 2) * np.array([0, white + 1, white + 1])


def _lab_to_rgb(lab: np.ndarray) -> np.ndarray:
    roots = (lab + (16, 0, 0)) @ np.linalg.inv(_LAB).T
    xyz = np.where(roots > _LAB_KNEE, roots**3, 3 * _LAB_KNEE**2 * (roots - 4 / 29))
    light = xyz @ np.linalg.inv(_XYZ).T
    return np.where(light > 0.0031308, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055, 12.92 * light)


def _rgb_to_lab(rgb: np.ndarray) -> np.ndarray:
    xyz = np.where(rgb > 0.04045, (np.abs(rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92) @ _XYZ.T
    roots = np.where(xyz > _LAB_KNEE**3, np.cbrt(xyz), xyz / (3 * _LAB_KNEE**2) + 4 / 29)
    return roots @ _LAB.T - (16, 0, 0)


CAMERA_GAMMA = 2.2  # The exponent that takes the values of a typical JPEG to light.
TOE = 0.1  # Under this share of white the curve is linear, like sRGB's, so its slope is never 0.


def signed_power(values: np.ndarray, exponent: float) -> np.ndarray:
    """Return ``sign(values) * |values| ** exponent``, so that noise around black stays noise."""
    if exponent == 1:
        return values
    return np.copysign(np.abs(values) ** exponent, values)


def to_light(values: np.ndarray, gamma: float) -> np.ndarray:
    return values if gamma == 1 else signed_power(values.astype(np.float64), gamma)


class ToneCurve(NamedTuple):
    """The gamma curve ``light = h * max(h, toe) ** (gamma - 1)``, with ``h = value - black``."""

    gamma: float
    black: float
    toe: float

    @property
    def encoding(self) -> tuple[np.float32, np.float32]:
        """The knee and the exponent with which `power_law` takes light back to h."""
        return np.float32(self.toe**self.gamma), np.float32(1 / self.gamma)

    def decode(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the light that these values stand for, and its derivative in the values."""
        return _apply_power_law(values, -self.black, self.toe, self.gamma, 0.0)

    def encode(self, light: np.ndarray) -> np.ndarray:
        """Return the values that stand for this light."""
        knee, exponent = self.encoding
        return _apply_power_law(light, 0.0, knee, exponent, self.black)[0]

    def clip_to_black(self, values: np.ndarray, length: float) -> np.ndarray:
        """Project values onto non-negative light, in place, as the solver's proximal map."""
        return np.maximum(values, np.float32(self.black), out=values)


def _apply_power_law(
    x: np.ndarray, before: float, knee: SupportsFloat, exponent: SupportsFloat, after: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``power_law(x + before) + after`` and its derivative, in single precision."""
    out = np.empty(x.shape, np.float32)
    derivative = np.empty(x.shape, np.float32)
    before, knee, exponent, after = np.array([before, knee, exponent, after], np.float32)
    flat = np.ascontiguousarray(x, np.float32).ravel()
    _power_law_loop(flat, before, knee, exponent, after, out.ravel(), derivative.ravel())
    return out, derivative


@compiled
def _power_law_loop(
    x: np.ndarray,
    before: float,
    knee: float,
    exponent: float,
    after: float,
    out: np.ndarray,
    derivative: np.ndarray,
) -> None:
    """Fill `out` and `derivative` as `_apply_power_law` describes. All arrays are flat."""
    for i in range(0, len(x), simd.VECTOR_BYTES // x.itemsize):
        value, slope = power_law(simd.load_partial(x, i, len(x) - i) + before, knee, exponent)
        simd.store_partial(out, i, value + after, len(x) - i)
        simd.store_partial(derivative, i, slope, len(x) - i)


@inner_loop
def power_law(x: Any, knee: float, exponent: float) -> tuple[Any, Any]:
    """Return ``x * max(x, knee) ** (exponent - 1)`` and its derivative, for a `simd` vector x."""
    ratio = simd.exp(simd.log(simd.maximum(x, knee)) * (exponent - 1))
    return ratio * x, simd.where_above(x, knee, ratio * exponent, ratio)
