"""A picture through the estimator."""

from copy import copy
from pathlib import Path

import numpy as np

from .._deconvolution import BlindDeconvolution
from .._deconvolution.restore.calibration import Calibration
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
    picture: Picture, kernel_size: int | None = None, kernel: np.ndarray | None = None
) -> BlindDeconvolution:
    """A model of the picture's blur, which is `kernel` if that is known."""
    model = BlindDeconvolution("auto" if kernel_size is None else kernel_size, channel_axis=-1)
    if kernel is not None:
        model.set_params(kernel_size="auto", init=kernel, update_kernel=False)
    light = observed(picture)
    if light.dtype.kind == "f" and np.isnan(light).all(axis=(0, 1)).any():
        raise Unsuitable("It has no data in one of its channels. Save it without that channel.")
    try:
        return model.fit(light)
    except ValueError as error:
        raise Unsuitable(reworded(str(error))) from error


def restore(
    picture: Picture, model: BlindDeconvolution, smoothing: float = 1.0, as_float: bool = False
) -> Picture:
    result = picture.as_float_tiff() if as_float else picture
    if not is_blur(model.kernel_):
        return result
    before = observed(picture)
    if smoothing != 1:
        model = copy(model).set_params(alpha=smoothing * automatic_alpha(model, before))
    after = model.transform(before)
    if before.dtype.kind == "f":
        after[np.isnan(before)] = np.nan
    return result.with_light(after[..., : result.n_colours])


def automatic_alpha(model: BlindDeconvolution, image: np.ndarray) -> float:
    """The weight of the prior that ``model.transform(image)`` would choose."""
    return Calibration(model._read(image).stack[0], model._request()).prior.alpha


def is_blur(kernel: np.ndarray) -> bool:
    return bool(np.count_nonzero(kernel) > 1)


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
    """A known blur, from a NumPy file or from a picture of it in light on black."""
    if path.suffix.lower() == ".npy":
        kernel = np.lib.format.open_memmap(path, mode="r")
    else:
        picture = files.read(path)
        kernel = picture.light().mean(axis=2, dtype=np.float64)
        if picture.has_alpha:
            kernel *= picture.pixels[..., picture.n_colours]
    if kernel.ndim not in (1, 2) or kernel.dtype.kind not in "biuf":
        raise ValueError(f"It must be a table of numbers. Got {kernel.shape} of {kernel.dtype}.")
    if not (np.isfinite(kernel).all() and (kernel >= 0).all() and kernel.any()):
        raise ValueError("A blur must be finite, nowhere negative, and not zero throughout.")
    return np.array(kernel, np.float64)
