"""Checks of the parameters that only deconvolution has."""

from typing import Any

import numpy as np

from .. import _checks as rules
from .._checks import AUTO, Rule, check, one_of
from .measure import Shape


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


def check_parameters(model: Any) -> None:
    """Refuse values that are impossible whatever the image."""
    check("kernel_size", model.kernel_size, AUTO, rules.COUNT, _PAIR)
    check("alpha", model.alpha, AUTO, rules.NON_NEGATIVE)
    check("sigma", model.sigma, AUTO, rules.POSITIVE)
    check("gamma", model.gamma, AUTO, rules.POSITIVE)
    check("init", model.init, one_of("auto", "uniform"), _ARRAY)
    check("update_kernel", model.update_kernel, rules.BOOLEAN)
    check("multiscale", model.multiscale, rules.BOOLEAN)
    check("image_shape", model.image_shape, rules.NONE, _IMAGE_SHAPE)
    check("channel_axis", model.channel_axis, AUTO, rules.NONE, _AXIS)
    if not model.update_kernel and isinstance(model.init, str) and model.init == "auto":
        raise ValueError("update_kernel=False needs the known blur. Pass it as init=kernel.")


def window(kernel_size: Any, image_shape: Shape) -> Shape | None:
    """The largest odd window within `kernel_size`, so that it has a centre. None for "auto"."""
    if isinstance(kernel_size, str):
        return None
    if np.ndim(kernel_size) == 0:  # A signal has no second axis to blur.
        kernel_size = [kernel_size if n > 1 else 1 for n in image_shape]
    check_fits("kernel_size", tuple(map(int, kernel_size)), image_shape)
    return tuple((int(m) - 1) // 2 * 2 + 1 for m in kernel_size)


def check_fits(name: str, shape: Shape, image_shape: Shape) -> None:
    if any(m > n for m, n in zip(shape, image_shape, strict=True)):
        raise ValueError(
            f"A kernel of shape {shape} is too large for images of shape {image_shape}. Make "
            f"{name} smaller than the image, best under a quarter of it. If that is not the "
            "shape of your images, set channel_axis or image_shape."
        )


def as_kernel(init: Any) -> np.ndarray:
    """A copy of the user's kernel that sums to 1."""
    try:
        kernel = np.atleast_2d(np.asarray(init)).astype(np.float64, casting="same_kind", order="C")
    except (TypeError, ValueError) as error:
        raise ValueError("The 'init' parameter must be a regular array of real numbers.") from error
    if kernel.ndim > 2:
        raise ValueError(f"The 'init' kernel must have one or two axes. Got shape {kernel.shape}.")
    if not (np.isfinite(kernel).all() and (kernel >= 0).all() and kernel.any()):
        raise ValueError(
            "The 'init' kernel must be finite, non-negative and not all zero. "
            "If it was measured, clip its noise with kernel.clip(0)."
        )
    return kernel / kernel.sum()
