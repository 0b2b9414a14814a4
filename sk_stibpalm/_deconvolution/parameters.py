"""Checks of the parameters that only deconvolution has."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .. import _validation as rules
from .._validation import AUTO, Rule, check, one_of
from .images.planes import Shape
from .search.roll import MIN_ROLL_SIDE

ROUND_OFF = 1e-6  # The share of its peak by which a computed kernel may dip below zero.
_MIN_PEDESTAL_MASS = 0.05  # The share of a kernel's mass from which a background does harm.


def _is_sequence(value: Any, *lengths: int) -> bool:
    flat = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return flat and len(value) in lengths


_PAIR = Rule(
    "a pair of such integers", lambda v: _is_sequence(v, 2) and all(map(rules.COUNT.accepts, v))
)
_IMAGE_SHAPE = Rule(
    "(height, width) or (height, width, channels), of which one may be -1",
    lambda v: (
        _is_sequence(v, 2, 3)
        and all(rules.is_integer(n) and (n >= 1 or n == -1) for n in v)
        and list(v).count(-1) <= 1
    ),
)
_AXIS = Rule("an integer", rules.is_integer)
_ARRAY = Rule("a kernel as an array", lambda v: isinstance(v, list | tuple) or np.ndim(v) > 0)


def check_parameters(model: BaseEstimator) -> None:
    """Refuse values that are impossible whatever the image."""
    check("kernel_size", model.kernel_size, AUTO, rules.COUNT, _PAIR)
    check("alpha", model.alpha, AUTO, rules.NON_NEGATIVE)
    check("sigma", model.sigma, AUTO, rules.POSITIVE)
    check("gamma", model.gamma, AUTO, rules.POSITIVE)
    check("init", model.init, one_of("auto", "uniform"), _ARRAY)
    check("update_kernel", model.update_kernel, rules.BOOLEAN)
    check("multiscale", model.multiscale, rules.BOOLEAN)
    check("varying", model.varying, AUTO, rules.BOOLEAN)
    check("image_shape", model.image_shape, rules.NONE, _IMAGE_SHAPE)
    check("channel_axis", model.channel_axis, AUTO, rules.NONE, _AXIS)
    if not model.update_kernel and isinstance(model.init, str) and model.init == "auto":
        raise ValueError("update_kernel=False needs the known blur. Pass it as init=kernel.")


def check_varying(model: BaseEstimator, image_shape: Shape) -> None:
    """Refuse to insist on a roll where none can be sought."""
    if isinstance(model.varying, str) or not model.varying:
        return
    if not (model.multiscale and model.update_kernel):
        raise ValueError(
            "varying=True needs the search, so multiscale and update_kernel must be True. "
            'For one kernel, leave varying="auto".'
        )
    if min(image_shape) < MIN_ROLL_SIDE:
        raise ValueError(
            f"varying=True needs images of at least {MIN_ROLL_SIDE} pixels each way. Got shape "
            f'{image_shape}. Leave varying="auto", which gives them one kernel.'
        )


def window(kernel_size: str | int | Sequence[int], image_shape: Shape) -> Shape | None:
    """The largest odd window within `kernel_size`, so that it has a centre. None for "auto"."""
    if isinstance(kernel_size, str):
        return None
    sides = np.asarray(kernel_size)
    if sides.ndim == 0:  # A signal has no second axis to blur.
        sides = np.where(np.array(image_shape) > 1, sides, 1)
    check_fits("kernel_size", tuple(sides.tolist()), image_shape)
    return tuple((m - 1) // 2 * 2 + 1 for m in sides.tolist())


def check_fits(name: str, shape: Shape, image_shape: Shape) -> None:
    if any(m > n for m, n in zip(shape, image_shape, strict=True)):
        raise ValueError(
            f"A kernel of shape {shape} is too large for images of shape {image_shape}. Make "
            f"{name} smaller than the image, best under a quarter of it. If that is not the "
            "shape of your images, set channel_axis or image_shape."
        )


def as_kernel(init: ArrayLike) -> np.ndarray:
    """A copy of the user's kernel that sums to 1, or of one for each colour along a last axis."""
    try:
        kernel = np.atleast_2d(np.asarray(init)).astype(np.float64, casting="same_kind", order="C")
    except (TypeError, ValueError) as error:
        raise ValueError("The 'init' parameter must be a regular array of real numbers.") from error
    if kernel.ndim > 3:
        raise ValueError(
            "The 'init' kernel must have one or two axes, or a third for the colours. "
            f"Got shape {kernel.shape}."
        )
    peaks = kernel.max(axis=(0, 1), initial=0)
    if not (np.isfinite(kernel).all() and (kernel >= -ROUND_OFF * peaks).all() and peaks.all()):
        raise ValueError(
            "The 'init' kernel must be finite, non-negative and not all zero. "
            "If it was measured, clip its noise with kernel.clip(0)."
        )
    kernel = kernel[..., 0].clip(0) if kernel.shape[2:] == (1,) else kernel.clip(0)
    return kernel / kernel.sum(axis=(0, 1))


def by_colour(kernel: np.ndarray, channels: int) -> list[tuple[slice, np.ndarray]]:
    """The channels of an image that share a blur, each with their kernel."""
    if kernel.ndim == 2:
        return [(slice(None), kernel)]
    if kernel.shape[2] != channels:
        raise ValueError(
            f"The kernel has shape {kernel.shape}, which is one for each of {kernel.shape[2]} "
            f"colours, but the images have {channels}, alpha aside. Give 'init' one or two axes, "
            "or a last axis with an entry for each colour."
        )
    return [(slice(c, c + 1), kernel[..., c]) for c in range(channels)]


def warn_if_misshapen(kernel: np.ndarray) -> None:
    """Two forms in which a measured blur often comes, and which would spoil the result."""
    frame = np.ones(kernel.shape, bool)
    frame[tuple(slice(1, -1) if m > 1 else slice(None) for m in kernel.shape)] = False
    if max(kernel.shape) < 5 or frame.all():
        return
    if _in_fft_order(kernel):
        cure = "is centred in its corners, as for an FFT. Pass init=np.fft.fftshift(kernel)"
    elif _on_a_pedestal(kernel, kernel[frame]):
        cure = (
            "stands on a constant background, which counts as blur. Subtract that first: "
            "init=(kernel - background).clip(0)"
        )
    else:
        return
    warnings.warn(f"The 'init' kernel {cure}.", stacklevel=2)


def _in_fft_order(kernel: np.ndarray) -> bool:
    """Whether its mass is far closer to the origin of an FFT than to its own centre."""
    squares = np.square(np.indices(kernel.shape) - np.reshape(kernel.shape, (2, 1, 1)) // 2).sum(0)
    above = kernel - kernel.min()
    return bool(np.vdot(np.fft.fftshift(above), squares) < np.vdot(above, squares) / 3)


def _on_a_pedestal(kernel: np.ndarray, frame: np.ndarray) -> bool:
    """Whether it has levelled off well before its frame, at a height that holds much of its mass.

    The wings of a lens's blur still fall there, and a box has no peak above its level.
    """
    if frame.size > kernel.size / 2:  # There is too little inside to tell.
        return False
    level, typical = frame.mean(), np.percentile(kernel, 50)
    flat = typical < 1.15 * level and np.percentile(frame, 75) > level / 2
    return bool(flat and kernel.max() > 3 * level and level * kernel.size > _MIN_PEDESTAL_MASS)
