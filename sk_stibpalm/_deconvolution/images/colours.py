"""Between RGB and the colour spaces whose channels are not amounts of light.

A camera blurs light. Hue is an angle, Lab's opponent axes wrap around as they are stored, and ink
is the lack of light, so such pictures are restored as RGB and then converted back. Each pair of
functions below undoes itself, even outside the gamut, and works on values from 0 to 1 with the
channels last.
"""

import numpy as np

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
    """Floats in the units of `stored`, whose scale ends at `white`."""
    if space == "LAB":
        return white * _lab_to_rgb(_signed(stored, white) / _lab_units(white))
    values = stored / white
    if space == "CMYK":
        return white * (1 - values[..., :3]) * (1 - values[..., 3:])
    if space == "HSV":
        return white * _hsv_to_rgb(values)
    return white * (values - _YCC_ZERO) @ np.linalg.inv(_YCC).T


def from_rgb(rgb: np.ndarray, stored: np.ndarray, space: str, white: float = 255) -> np.ndarray:
    """`rgb`, which is a changed ``to_rgb(stored, space)``, as floats in the form of `stored`."""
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
    defined = bottom > 1e-9
    return np.where(defined, top / np.where(defined, bottom, 1), otherwise)


def _rgb_to_cmyk(rgb: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Black ink keeps its share of each pixel's darkness, so the printer's separation stays."""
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
    return np.array([white / 100, (white + 1) / 256, (white + 1) / 256])


def _signed(stored: np.ndarray, white: float) -> np.ndarray:
    """Pillow's and TIFF's arrays hold a and b in two's complement, under an unsigned type."""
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
