"""A picture through the estimator."""

from copy import copy
from pathlib import Path

import numpy as np

from .._deconvolution import BlindDeconvolution
from .._deconvolution.params import ROUND_OFF
from . import files
from .messages import reworded
from .picture import Picture, Unsuitable

# The share of a kernel's weight, at each end, that is too faint to count towards its length.
_FAINT = 0.01


def observed(picture: Picture) -> np.ndarray:
    """What the estimator is to see: the colours, with NaN where nothing is known of them."""
    light, hidden = picture.light(), picture.unobserved()
    if hidden.any():
        light = light.astype(np.result_type(light.dtype, np.float32))
        np.copyto(light, np.nan, where=hidden)
    return _without_alpha(light)


def _without_alpha(channels: np.ndarray) -> np.ndarray:
    """The estimator would take the last of four channels for alpha, so this adds a fifth."""
    return np.dstack([channels, channels[..., -1]]) if channels.shape[2:] == (4,) else channels


def fit(
    picture: Picture,
    kernel_size: int | None = None,
    kernel: np.ndarray | None = None,
    uniform: bool = False,
) -> BlindDeconvolution:
    """A model of the picture's blur, which is `kernel` if that is known."""
    model = BlindDeconvolution("auto" if kernel_size is None else kernel_size, channel_axis=-1)
    model.set_params(varying=False if uniform else "auto")
    if kernel is not None:
        _check_colours(kernel, picture)
        model.set_params(kernel_size="auto", init=_without_alpha(kernel), update_kernel=False)
    light = observed(picture)
    if light.dtype.kind == "f" and np.isnan(light).all(axis=(0, 1)).any():
        raise Unsuitable("It has no data in one of its channels. Save it without that channel.")
    try:
        return model.fit(light)
    except ValueError as error:
        raise Unsuitable(reworded(str(error))) from error


def _check_colours(kernel: np.ndarray, picture: Picture) -> None:
    channels = picture.n_colours if picture.space == "L" else 3
    if kernel.ndim == 3 and kernel.shape[2] != channels:
        raise Unsuitable(
            f"The --kernel has {kernel.shape[2]} colours that differ, and this picture has "
            f"{channels}. Save the kernel in grey, or with the picture's colours as its last axis."
        )


def restore(
    picture: Picture, model: BlindDeconvolution, smoothing: float = 1.0, as_float: bool = False
) -> Picture:
    result = picture.as_float_tiff() if as_float else picture
    if not is_blur(model):
        return result
    before = observed(picture)
    if smoothing != 1:
        model = copy(model).set_params(alpha=smoothing * model._automatic_alpha(before))
    after = model.transform(before)
    if before.dtype.kind == "f":
        after[np.isnan(before)] = np.nan
    return result.with_light(after[..., : result.n_colours])


def blurs_of(model: BlindDeconvolution) -> np.ndarray:
    """The grid of kernels, with one for all colours, to show and to measure."""
    return model.kernels_.reshape(*model.kernels_.shape[:4], -1).mean(axis=4)


def is_blur(model: BlindDeconvolution) -> bool:
    return bool(np.count_nonzero(blurs_of(model)) > 1)


def blur_length(kernel: np.ndarray) -> int:
    """The kernel's extent in pixels, in the direction in which it is longest."""
    points, weights = np.argwhere(kernel > 0), kernel[kernel > 0] / kernel.sum()
    extents = []
    for angle in np.linspace(0, np.pi, 36, endpoint=False):
        along = points @ (np.sin(angle), np.cos(angle))
        order = np.argsort(along)
        ends = along[order[np.searchsorted(weights[order].cumsum(), (_FAINT, 1 - _FAINT))]]
        extents.append(ends[1] - ends[0])
    return round(max(extents)) + 1


def read_kernel(path: Path) -> np.ndarray:
    """A known blur, from a NumPy file or from a picture of it in light on black.

    It has a last axis of colours only if they differ.
    """
    is_array = path.suffix.lower() == ".npy"
    kernel = np.lib.format.open_memmap(path, mode="r") if is_array else _pictured_kernel(path)
    if kernel.ndim not in (1, 2, 3) or kernel.dtype.kind not in "biuf" or not kernel.size:
        raise ValueError(f"It must be a table of numbers. Got {kernel.shape} of {kernel.dtype}.")
    kernel = np.array(kernel, np.float64)
    if not (
        np.isfinite(kernel).all() and kernel.any() and -kernel.min() < ROUND_OFF * kernel.max()
    ):
        raise ValueError("A blur must be finite, nowhere negative, and not zero throughout.")
    if kernel.ndim < 3:
        return kernel
    if not kernel.any(axis=(0, 1)).all():
        raise ValueError("One of its colours is zero throughout. Save it in grey.")
    return kernel[..., 0] if (kernel == kernel[..., :1]).all() else kernel


def _pictured_kernel(path: Path) -> np.ndarray:
    picture = files.read(path)
    if picture.n_frames > 1:
        raise ValueError(f"It holds {picture.n_frames} pictures. Save the one in focus by itself.")
    opacity = picture.pixels[..., picture.n_colours, None] if picture.has_alpha else 1
    return np.where(picture.unobserved(), 0, picture.light().astype(np.float64) * opacity)
