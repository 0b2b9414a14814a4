"""Applying the estimator to a picture, reading a known kernel, and drawing the comparison."""

import io
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from .._deconvolution import BlindDeconvolution
from .._deconvolution.params import ROUND_OFF
from .._deconvolution.psf import mosaic, varies
from . import files
from .messages import reword
from .picture import Picture, UnsuitableFileError

# The share of a kernel's weight, at each end, that is too faint to count towards its length.
_TAIL_WEIGHT = 0.01
_MAX_PANEL_SIDE = 2000  # Pixels in the longer side of a panel. Larger pictures are scaled down.
_MIN_COLUMN_WIDTH = 120  # Pixels in the width of a column, so that its title fits.


def observed(picture: Picture) -> np.ndarray:
    """Return the estimator's input (height, width, channels), with NaN at unobserved pixels."""
    values, hidden = picture.intensities(), picture.unobserved()
    if hidden.any():
        values = values.astype(np.result_type(values.dtype, np.float32))
        np.copyto(values, np.nan, where=hidden)
    return _avoid_four_channels(values)


def _avoid_four_channels(channels: np.ndarray) -> np.ndarray:
    """Add a fifth channel to four, since the estimator would take the fourth for alpha."""
    return np.dstack([channels, channels[..., -1]]) if channels.shape[2:] == (4,) else channels


def fit(
    picture: Picture,
    kernel_size: int | None = None,
    kernel: np.ndarray | None = None,
    **parameters: Any,
) -> BlindDeconvolution:
    """Return an estimator fitted to the picture's blur, which is `kernel` if that is known."""
    model = BlindDeconvolution("auto" if kernel_size is None else kernel_size, channel_axis=-1)
    model.set_params(**parameters if kernel is None else parameters | {"varying": False})
    if kernel is not None:
        _check_colours(kernel, picture)
        model.set_params(kernel_size="auto", init=_avoid_four_channels(kernel), update_kernel=False)
    values = observed(picture)
    if values.dtype.kind == "f" and np.isnan(values).all(axis=(0, 1)).any():
        raise UnsuitableFileError(
            "It has no data in one of its channels. Save it without that channel."
        )
    try:
        return model.fit(values)
    except ValueError as error:
        raise UnsuitableFileError(reword(str(error))) from error


def _check_colours(kernel: np.ndarray, picture: Picture) -> None:
    """Refuse a kernel for each colour if the picture has another number of colours."""
    channels = picture.n_colours if picture.space == "L" else 3
    if kernel.ndim == 3 and kernel.shape[2] != channels:
        raise UnsuitableFileError(
            f"The --kernel has {kernel.shape[2]} colours that differ, and this picture has "
            f"{channels}. Save the kernel in grey, or with the picture's colours as its last axis. "
            "For a volume's PSF, use PoissonDeconvolution in Python."
        )


def restore(
    picture: Picture, model: BlindDeconvolution, smoothing: float = 1.0, as_float: bool = False
) -> Picture:
    """Return the deblurred picture. `smoothing` multiplies the automatic weight of the prior."""
    result = picture.as_float_tiff() if as_float else picture
    if not found_blur(model):
        return result
    before = observed(picture)
    if smoothing != 1:
        model = copy(model).set_params(alpha=smoothing * model._automatic_alpha(before))
    after = model.transform(before)
    if before.dtype.kind == "f":
        after[np.isnan(before)] = np.nan
    return result.with_intensities(after[..., : result.n_colours])


def left_alone(picture: Picture, model: BlindDeconvolution) -> Iterator[str]:
    """Yield a warning for a border, and one for overlays, that `restore` leaves as they were."""
    overlaid, corner = model._overlays(observed(picture))
    if overlaid.shape != picture.pixels.shape[:2]:
        yield "A plain border around the picture was left as it was."
    if overlaid.any():
        labels, count = ndimage.label(overlaid)
        y, x = np.argwhere(labels == np.bincount(labels[overlaid]).argmax()).mean(axis=0) + corner
        yield (
            f"What looks like a caption, a logo or hot pixels was left as it was: {count} in all, "
            f"the largest at x = {x:.0f}, y = {y:.0f}. If it is in the scene, pass --no-overlays."
        )


def kernel_grid(model: BlindDeconvolution) -> np.ndarray:
    """Return the kernels averaged over colours, of shape (rows, columns, height, width)."""
    return model.kernels_.reshape(*model.kernels_.shape[:4], -1).mean(axis=4)


def found_blur(model: BlindDeconvolution) -> bool:
    return bool(np.count_nonzero(kernel_grid(model)) > 1)


def blur_length(kernel: np.ndarray) -> int:
    """Return the kernel's extent in pixels, along the longest of 36 directions."""
    points, weights = np.argwhere(kernel > 0), kernel[kernel > 0] / kernel.sum()
    extents = []
    for angle in np.linspace(0, np.pi, 36, endpoint=False):
        positions = points @ (np.sin(angle), np.cos(angle))
        order = np.argsort(positions)
        quantiles = np.searchsorted(weights[order].cumsum(), (_TAIL_WEIGHT, 1 - _TAIL_WEIGHT))
        first, last = positions[order[quantiles]]
        extents.append(last - first)
    return round(max(extents)) + 1


def read_kernel(path: Path) -> np.ndarray:
    """Read a known blur from a NumPy file, or from a picture of it in white on black.

    The result has a last axis of colours only if they differ.
    """
    is_array = path.suffix.lower() == ".npy"
    kernel = np.lib.format.open_memmap(path, mode="r") if is_array else _read_kernel_image(path)
    if kernel.ndim not in (1, 2, 3) or kernel.dtype.kind not in "biuf" or not kernel.size:
        raise ValueError(f"It must be a table of numbers. Got {kernel.shape} of {kernel.dtype}.")
    kernel = np.array(kernel, np.float64)
    is_finite = np.isfinite(kernel).all()
    if not (is_finite and kernel.any() and -kernel.min() < ROUND_OFF * kernel.max()):
        raise ValueError("A blur must be finite, nowhere negative, and not zero throughout.")
    if kernel.ndim < 3:
        return kernel
    if not kernel.any(axis=(0, 1)).all():
        raise ValueError("One of its colours is zero throughout. Save it in grey.")
    return kernel[..., 0] if (kernel == kernel[..., :1]).all() else kernel


def _read_kernel_image(path: Path) -> np.ndarray:
    """Return a picture's intensities times its opacity, of shape (height, width, channels)."""
    picture = files.read(path)
    if picture.n_frames > 1:
        raise ValueError(
            f"It holds {picture.n_frames} pictures. Save the one in focus by itself. For a "
            "volume's PSF, use PoissonDeconvolution in Python."
        )
    opacity = picture.pixels[..., picture.n_colours, None] if picture.has_alpha else 1
    return np.where(picture.unobserved(), 0, picture.intensities().astype(np.float64) * opacity)


def comparison_png(before: Picture, after: Picture, grid: np.ndarray) -> bytes:
    """Return a PNG file of before, after and the blur. `grid` is from `kernel_grid`."""
    low, high = _display_range(before)
    panels = {"before": _panel(before, low, high), "after": _panel(after, low, high)}
    width, height = panels["before"].size
    kernel = mosaic(grid)
    # A grid of kernels is enlarged up to a panel's shorter side, and one kernel to a third of it.
    name, divisor = ("kernels", 1) if varies(grid) else ("kernel", 3)
    zoom = max(1, min(width, height) // divisor // max(kernel.shape))
    # The square root shows the faint parts of a path, where the camera moved fast.
    blur = Image.fromarray((255 * np.sqrt(kernel / kernel.max())).round().astype(np.uint8))
    title = name if zoom == 1 else f"{name} x {zoom}"
    panels[title] = blur.resize((zoom * blur.width, zoom * blur.height), Image.Resampling.NEAREST)

    gap = max(8, max(width, height) // 80)
    widths = [max(panel.width, _MIN_COLUMN_WIDTH) + gap for panel in panels.values()]
    lefts = np.cumsum([gap, *widths]).tolist()
    tallest = max(panel.height for panel in panels.values())
    figure = Image.new("RGB", (lefts[-1], tallest + 5 * gap), "white")
    draw, font = ImageDraw.Draw(figure), ImageFont.load_default(2 * gap)
    for left, (title, panel) in zip(lefts, panels.items(), strict=False):
        draw.text((left, gap), title, "black", font)
        figure.paste(panel, (left, 4 * gap), panel if panel.mode == "RGBA" else None)
    stream = io.BytesIO()
    figure.save(stream, "PNG", icc_profile=before.profile if before.space == "RGB" else None)
    return stream.getvalue()


def _display_range(picture: Picture) -> tuple[float, float]:
    """Return the values to show as black and white. Beyond 8 bits, data seldom fills its type."""
    if picture.pixels.dtype == np.uint8:
        return 0, 255
    values = picture.intensities()
    low, high = min(float(np.nanmin(values)), 0), float(np.nanmax(values))
    return low, high if high > low else low + 1


def _panel(picture: Picture, low: float, high: float) -> Image.Image:
    """Return the picture in 8-bit RGB or RGBA, with `low` as black and `high` as white."""
    values = picture.intensities().astype(np.float32)
    if values.shape[2] != 3:
        values = values.mean(axis=2, keepdims=True).repeat(3, axis=2)
    levels = (values - low) * (255 / (high - low))
    if picture.has_alpha:
        levels = np.dstack([levels, picture.pixels[..., picture.n_colours] * (255 / picture.white)])
    image = Image.fromarray(np.nan_to_num(levels).clip(0, 255).round().astype(np.uint8))
    image.thumbnail((_MAX_PANEL_SIDE, _MAX_PANEL_SIDE), Image.Resampling.LANCZOS)
    return image
