"""One picture of before, after and the blur."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .._deconvolution.psf import mosaic, varies
from .picture import Picture

_LONGEST = 2000  # Pixels in the longer side of a panel. Larger pictures are scaled down.
_NARROWEST = 120  # Pixels in the width of a column, so that its title fits.


def comparison(before: Picture, after: Picture, grid: np.ndarray) -> bytes:
    """The content of a PNG file. The `grid` holds the kernels of points across the frame."""
    low, high = _range(before)
    panels = {"before": _panel(before, low, high), "after": _panel(after, low, high)}
    width, height = panels["before"].size
    kernel, (name, part) = mosaic(grid), ("kernels", 1) if varies(grid) else ("kernel", 3)
    zoom = max(1, min(width, height) // part // max(kernel.shape))
    # The square root shows the faint parts of a path, where the camera moved fast.
    blur = Image.fromarray((255 * np.sqrt(kernel / kernel.max())).round().astype(np.uint8))
    title = name if zoom == 1 else f"{name} x {zoom}"
    panels[title] = blur.resize((zoom * blur.width, zoom * blur.height), Image.Resampling.NEAREST)

    gap = max(8, max(width, height) // 80)
    lefts = np.cumsum([gap] + [max(p.width, _NARROWEST) + gap for p in panels.values()]).tolist()
    sheet = Image.new("RGB", (lefts[-1], max(p.height for p in panels.values()) + 5 * gap), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(2 * gap)
    for left, (title, panel) in zip(lefts, panels.items(), strict=False):
        pen.text((left, gap), title, "black", font)
        sheet.paste(panel, (left, 4 * gap), panel if panel.mode == "RGBA" else None)
    stream = io.BytesIO()
    sheet.save(stream, "PNG", icc_profile=before.profile if before.space == "RGB" else None)
    return stream.getvalue()


def _range(picture: Picture) -> tuple[float, float]:
    """The values shown as black and white. Deep files seldom fill their type."""
    if picture.pixels.dtype == np.uint8:
        return 0, 255
    light = picture.light()
    low, high = min(float(np.nanmin(light)), 0), float(np.nanmax(light))
    return low, high if high > low else low + 1


def _panel(picture: Picture, low: float, high: float) -> Image.Image:
    light = picture.light().astype(np.float32)
    if light.shape[2] != 3:
        light = light.mean(axis=2, keepdims=True).repeat(3, axis=2)
    levels = (light - low) * (255 / (high - low))
    if picture.has_alpha:
        levels = np.dstack([levels, picture.pixels[..., picture.n_colours] * (255 / picture.white)])
    image = Image.fromarray(np.nan_to_num(levels).clip(0, 255).round().astype(np.uint8))
    image.thumbnail((_LONGEST, _LONGEST), Image.Resampling.LANCZOS)
    return image
