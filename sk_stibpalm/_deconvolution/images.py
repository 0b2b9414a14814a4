"""From whatever users call an image to one layout, and back."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

_FORMS = (
    "Pass one signal (n,), one image (height, width) or (height, width, channels), a stack of "
    "images with one more axis in front, or a table of flattened images with image_shape=(height, "
    "width). Set channel_axis if the colours are not a last axis of length 1, 3 or 4."
)


@dataclass(frozen=True)
class Images:
    """The user's array, and the way to see it as (images, channels, height, width)."""

    array: np.ndarray
    shape: tuple[int, ...]  # That of `array`, with the rows of a table unflattened.
    channel_axis: int | None
    has_alpha: bool

    @property
    def stack(self) -> np.ndarray:
        """The colour channels, in the user's type and units. Not to be written to."""
        return self.view(self.array)

    def view(self, array: np.ndarray) -> np.ndarray:
        """The colour channels of an array that is laid out like the user's."""
        array = array.reshape(self.shape)
        if self.channel_axis is None:
            array = np.atleast_2d(array)[..., None, :, :]
        else:
            array = np.moveaxis(array, self.channel_axis, -3)
        array = array if array.ndim == 4 else array[None]
        return array[:, :-1] if self.has_alpha else array

    def float_copy(self) -> np.ndarray:
        """An array to write results into through `view`. It already holds the alpha channel."""
        single = self.array.dtype.kind == "f" and self.array.dtype.itemsize <= 4
        return np.array(self.array, dtype=np.float32 if single else np.float64, order="C")

    def counterpart(self, y: Any) -> np.ndarray | None:
        """The stack of sharp images `y`, or None if `y` is a label for each row."""
        pictures = hasattr(y, "getbands") or (isinstance(y, list) and hasattr(y[0], "getbands"))
        if not pictures and np.asarray(y).shape == self.array.shape[:1] != self.array.shape:
            return None
        sharp, _ = as_array(y)
        if sharp.shape != self.array.shape:
            raise ValueError(
                f"y has shape {sharp.shape}, but must hold sharp images of the shape of X, "
                f"{self.array.shape}. Leave it out to score without a reference."
            )
        check_observed(self.view(sharp))
        return self.view(sharp)


def read_images(X: Any, channel_axis: Any) -> Images:
    """One signal, one image or a stack."""
    array, bands = as_array(X)
    if bands:  # A Pillow image says itself what its axes are.
        axis = array.ndim - 1 if len(bands) > 1 else None
        return Images(array, array.shape, axis, len(bands) > 1 and bands[-1] in "AaX")
    return _arrange(array, array.shape, _find_channels(array.shape, channel_axis))


def as_table(X: Any) -> np.ndarray:
    """X as a table, with scikit-learn's errors if it is none."""
    if np.ma.isMaskedArray(X):
        X, _ = as_array(X)
    return _real(check_array(X, ensure_all_finite=False, input_name="X"))


def read_table(table: np.ndarray, image_shape: Any, channel_axis: Any) -> Images:
    """A table with one flattened image a row."""
    known = math.prod(n for n in image_shape if n != -1)
    n_rows, n_columns = table.shape
    shape = tuple(n_columns // known if n == -1 else int(n) for n in image_shape)
    if math.prod(shape) != n_columns:
        raise ValueError(
            f"X has {n_columns} feature(s), which cannot be read as images of image_shape="
            f"{tuple(image_shape)}. Give the shape that each row had before it was flattened."
        )
    axis = _find_channels(shape, channel_axis) if len(shape) == 3 else None
    if len(shape) == 3 and axis is None:
        raise ValueError(
            f"image_shape={tuple(image_shape)} has three axes: set channel_axis to the colour one."
        )
    return _arrange(table, (n_rows, *shape), None if axis is None else axis + 1)


def _find_channels(shape: tuple[int, ...], channel_axis: Any) -> int | None:
    if channel_axis is None:
        return None
    if channel_axis == "auto":
        return len(shape) - 1 if len(shape) >= 3 and shape[-1] in (1, 3, 4) else None
    if len(shape) < 3 or not -len(shape) <= channel_axis < len(shape):
        raise ValueError(f"channel_axis={channel_axis} does not suit the shape {shape}. {_FORMS}")
    return int(channel_axis) % len(shape)


def _arrange(array: np.ndarray, shape: tuple[int, ...], axis: int | None) -> Images:
    if not 1 <= len(shape) - (axis is not None) <= 3:
        raise ValueError(f"An array of shape {shape} cannot be read as images. {_FORMS}")
    return Images(array, shape, axis, axis is not None and shape[axis] == 4)


def as_array(X: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Real numbers with NaN where unobserved, and the names of a Pillow image's bands."""
    if isinstance(X, str | bytes | os.PathLike):
        raise TypeError("Got a file name instead of pixels. Pass PIL.Image.open(name).")
    if sp.issparse(X):
        raise TypeError("Sparse input is not supported. Convert it with X.toarray().")
    bands: tuple[str, ...] = ()
    if hasattr(X, "getbands"):
        X = _without_palette(X)
        bands = X.getbands()
    elif isinstance(X, list | tuple) and len(X) and hasattr(X[0], "getbands"):
        X, bands = [as_array(image)[0] for image in X], _without_palette(X[0]).getbands()
    elif np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The images of a stack must have one shape. Crop them to it for fit, and pass them "
            "to transform one at a time."
        ) from error
    return _real(array), bands


def _without_palette(image: Any) -> Any:
    if image.mode not in ("P", "PA"):
        return image
    return image.convert("RGBA" if image.mode == "PA" or "transparency" in image.info else "RGB")


def _real(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass its real part or its magnitude.")
    if array.dtype.kind not in "biuf":
        array = array.astype(np.float64)
    if array.size == 0:
        raise ValueError(f"Got an empty array of shape {array.shape}. {_FORMS}")
    if array.dtype.kind == "f" and np.isinf(array).any():
        raise ValueError(
            "The input contains infinity. Replace it with NaN, which marks a pixel as unobserved."
        )
    return array


def check_observed(stack: np.ndarray) -> None:
    """Refuse an image of which nothing is known."""
    if stack.dtype.kind == "f":
        empty = np.flatnonzero(np.isnan(stack).all(axis=(2, 3)).any(axis=1))
        if len(empty):
            raise ValueError(
                f"Image {empty[0]} has a channel that is NaN throughout. Leave it out, or fill it."
            )
