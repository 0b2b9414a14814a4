"""Convert what users pass as images to a stack, and results back to the form that came in."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from . import colours

if TYPE_CHECKING:
    from PIL.Image import Image

    ImageLike: TypeAlias = ArrayLike | Image | Sequence["ImageLike"]

_FORMS = (
    "Pass one signal (n,), one image (height, width) or (height, width, channels), a stack of "
    "images with one more axis in front, or a table of flattened images with image_shape=(height, "
    "width). Set channel_axis if the colours are not a last axis of length 1, 3 or 4. For volumes "
    "under a known blur, use PoissonDeconvolution."
)


@dataclass(frozen=True)
class ImageInput:
    """The user's array, with what is needed to view it as a stack."""

    array: np.ndarray
    shape: tuple[int, ...]  # That of `array`, with the rows of a table unflattened.
    channel_axis: int | None
    has_alpha: bool
    converted: tuple[Image, ...] = ()  # The user's Pillow images, if `array` is their RGB form.

    @property
    def stack(self) -> np.ndarray:
        """A view of the colour channels, in the user's type and units. Do not write to it."""
        return self.view(self.array)

    def view(self, array: np.ndarray) -> np.ndarray:
        """View an array that is laid out like the user's as a stack, without the alpha channel."""
        array = array.reshape(self.shape)
        if self.channel_axis is None:
            array = np.atleast_2d(array)[..., None, :, :]
        else:
            array = np.moveaxis(array, self.channel_axis, -3)
        array = array if array.ndim == 4 else array[None]
        return array[:, :-1] if self.has_alpha else array

    def float_copy(self) -> np.ndarray:
        """Return a copy to write results into through `view`. It keeps the alpha channel."""
        single = self.array.dtype.kind == "f" and self.array.dtype.itemsize <= 4
        return np.array(self.array, dtype=np.float32 if single else np.float64, order="C")

    def to_user_colours(self, result: np.ndarray) -> np.ndarray:
        """Convert a filled `float_copy` to the colour space that the user's images came in."""
        if not self.converted:
            return result
        stored = np.reshape([np.asarray(p) for p in self.converted], (*self.shape[:-1], -1))
        return colours.from_rgb(result, stored, self.converted[0].mode)

    def reference(self, y: ImageLike) -> np.ndarray | None:
        """Return the sharp images `y` as a stack, or None if `y` holds row labels or is ``()``."""
        if isinstance(y, tuple) and not y:  # What callbacks get from a fit without y.
            return None
        labels = not _pictures(y) and np.asarray(_unmasked(y)).shape == self.array.shape[:1]
        if labels and self.array.ndim > 1:
            return None
        sharp, bands = as_array(y)
        if self.converted and not bands:  # A plain array is in the colour space of X.
            first = self.converted[0]
            if sharp.shape == (*self.shape[:-1], len(first.getbands())):
                sharp = colours.to_rgb(sharp, first.mode)
        if sharp.shape != self.array.shape:
            raise ValueError(
                f"y has shape {sharp.shape}, but must hold sharp images of the shape of X, "
                f"{self.array.shape}. Leave it out to score without a reference."
            )
        check_observed(self.view(sharp))
        return self.view(sharp)


def read_images(X: ImageLike, channel_axis: int | str | None) -> ImageInput:
    """Read one signal, one image or a stack of images."""
    array, bands = as_array(X)
    if bands:  # A Pillow image says itself what its axes are.
        axis = array.ndim - 1 if len(bands) > 1 else None
        pictures = tuple(_pictures(X))
        alike = all(picture.mode == pictures[0].mode for picture in pictures)
        converted = pictures if alike and pictures[0].mode in colours.SPACES else ()
        return ImageInput(
            array, array.shape, axis, len(bands) > 1 and bands[-1] in "AaX", converted
        )
    return _with_layout(array, array.shape, _find_channels(array.shape, channel_axis))


def as_table(X: ImageLike) -> np.ndarray:
    """Return X as a real matrix, with scikit-learn's errors if it is not one."""
    return _real(check_array(_unmasked(X), ensure_all_finite=False, input_name="X"))


def read_table(
    table: np.ndarray, image_shape: Sequence[int], channel_axis: int | str | None
) -> ImageInput:
    """Read a table that has one flattened image in each row."""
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
    return _with_layout(table, (n_rows, *shape), None if axis is None else axis + 1)


def _find_channels(shape: tuple[int, ...], channel_axis: int | str | None) -> int | None:
    """Resolve the `channel_axis` parameter to a non-negative axis, or to None for grey images."""
    if channel_axis is None:
        return None
    if isinstance(channel_axis, str):
        return len(shape) - 1 if len(shape) >= 3 and shape[-1] in (1, 3, 4) else None
    if len(shape) < 3 or not -len(shape) <= channel_axis < len(shape):
        raise ValueError(f"channel_axis={channel_axis} does not suit the shape {shape}. {_FORMS}")
    return int(channel_axis) % len(shape)


def _with_layout(array: np.ndarray, shape: tuple[int, ...], axis: int | None) -> ImageInput:
    """Check that `shape` with channels on `axis` is a stack at most. Four channels are RGBA."""
    if not 1 <= len(shape) - (axis is not None) <= 3:
        raise ValueError(f"An array of shape {shape} cannot be read as images. {_FORMS}")
    return ImageInput(array, shape, axis, axis is not None and shape[axis] == 4)


def as_array(X: ImageLike) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return X as real numbers with NaN where unobserved, and the band names of a Pillow image."""
    if isinstance(X, str | bytes | os.PathLike):
        raise TypeError("Got a file name instead of pixels. Pass PIL.Image.open(name).")
    if sp.issparse(X):
        raise TypeError("Sparse input is not supported. Convert it with X.toarray().")
    bands: tuple[str, ...] = ()
    if pictures := _pictures(X):
        arrays, names = zip(*map(_pixels, pictures), strict=True)
        X, bands = (arrays if isinstance(X, Sequence) else arrays[0]), names[0]
    else:
        X = _unmasked(X)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The images of a stack must have one shape. Crop them to it for fit, and pass them "
            "to transform one at a time."
        ) from error
    return _real(array), bands


def viewable(X: ImageLike) -> ImageLike:
    """Return X, or its first picture in RGB if it is in one of `colours.SPACES`."""
    pictures = _pictures(X)
    if not pictures or pictures[0].mode not in colours.SPACES:
        return X
    from PIL.Image import fromarray

    return fromarray(_pixels(pictures[0])[0].clip(0, 255).round().astype(np.uint8))


def _pictures(X: ImageLike) -> list[Image]:
    """Return the Pillow images that X consists of, or an empty list if it is anything else."""
    pillow = sys.modules.get("PIL.Image")  # Whoever has such an image has imported that.
    items: list = list(X) if isinstance(X, Sequence) else [X]
    return items if pillow and all(isinstance(item, pillow.Image) for item in items) else []


def _pixels(image: Image) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a Pillow image's pixels as grey or RGB with any alpha, and the bands' names."""
    if image.mode in colours.SPACES:
        return colours.to_rgb(np.asarray(image), image.mode), ("R", "G", "B")
    if image.mode in ("P", "PA"):
        clear = image.mode == "PA" or "transparency" in image.info
        image = image.convert("RGBA" if clear else "RGB")
    return np.asarray(image), image.getbands()


def _unmasked(X: ImageLike) -> ImageLike:
    """Replace masked values by NaN, however deeply nested. `np.asarray` would drop the masks."""
    if isinstance(X, Sequence) and not isinstance(X, str | bytes | memoryview):
        return [item if isinstance(item, float | int) else _unmasked(item) for item in X]
    if hasattr(X, "columns") or not hasattr(X, "__array__"):
        return X
    # Dask drops the masks of its blocks in `__array__`. Other containers hand theirs over.
    array = np.asanyarray(X.compute() if hasattr(X, "compute") else X)
    if not np.ma.isMaskedArray(array):
        return array
    values = np.ma.getdata(array).astype(np.result_type(array.dtype, np.float32))
    values[np.ma.getmaskarray(array)] = np.nan
    return values


def _real(array: np.ndarray) -> np.ndarray:
    """Return the array with a real type, and refuse complex, empty or infinite input."""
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
    """Refuse an image that has a channel without any observed pixel."""
    if stack.dtype.kind == "f":
        empty = np.flatnonzero(np.isnan(stack).all(axis=(2, 3)).any(axis=1))
        if len(empty):
            raise ValueError(
                f"Image {empty[0]} has a channel that is NaN throughout. Leave it out, or fill it."
            )
