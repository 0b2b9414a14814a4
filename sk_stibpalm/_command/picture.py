"""Pixels, with all that their file said about them."""

import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from PIL.ExifTags import IFD, Base

from .._deconvolution import colours
from .._runtime.memory import memory_limit

# Phones reach 200 megapixels, and composites from a shifting sensor 400.
MAX_PIXELS = 500_000_000
# The least that sharpening holds for each value: it before and after, and the result as float64.
_BYTES_A_VALUE = 10
_BAND = 256  # Rows that are converted at a time, to spare whole copies in floats.
# The share of its light that an 8-bit photograph may lose to clipping, without a word.
_UNSEEN = 0.01


class Unsuitable(ValueError):
    """A file that is refused, with the cause and the cure."""


@dataclass(frozen=True)
class Picture:
    """The first image of a file."""

    pixels: np.ndarray  # (height, width, channels), in the file's own type.
    format: str  # As Pillow names it, or "HEIC".
    space: str = "RGB"  # "L" for grey, "RGB", or one of `colours.SPACES`.
    n_extra: int = 0  # Channels after the colours. The first is alpha if `has_alpha`.
    has_alpha: bool = False
    n_frames: int = 1
    profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    nodata: float | None = None  # The value that stands for no measurement.
    turned: bool = False
    # What only its own format can hold, and the names by which a user knows those things.
    options: Mapping[str, Any] = field(default_factory=dict)  # For the encoder.
    colour_codes: bytes | None = None
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    jpeg: "JpegDetails | None" = None
    tiff: "TiffDetails | None" = None
    native: tuple[str, ...] = ()
    # What a file written from it lacks: things by name, and a share of the light.
    lost: tuple[str, ...] = ()
    clipped: float = 0.0

    @property
    def n_colours(self) -> int:
        return self.pixels.shape[2] - self.n_extra

    @property
    def white(self) -> float:
        return float(np.iinfo(self.pixels.dtype).max) if self.pixels.dtype.kind in "iu" else 1.0

    def light(self) -> np.ndarray:
        """The colour channels as grey or RGB."""
        stored = self.pixels[..., : self.n_colours]
        if self.space in colours.SPACES:
            return colours.to_rgb(stored, self.space, self.white)
        return stored

    def unobserved(self) -> np.ndarray:
        """Where `light()` is wholly transparent or has no data, in a shape that broadcasts."""
        hidden = np.zeros((1, 1, 1), bool)
        if self.has_alpha:
            # Editors leave black or leftovers there, whose edge would pass for a sharp one.
            clear = self.pixels[..., self.n_colours, None] == 0
            hidden = hidden if clear.all() else clear
        if self.nodata is not None:
            hidden = hidden | (self.pixels[..., : self.n_colours] == self.nodata)
        return hidden

    def lacking(self, things: Mapping[str, bool]) -> "Picture":
        """This picture, with those of `things` that are true noted as lost."""
        return replace(self, lost=(*self.lost, *(name for name in things if things[name])))

    def with_light(self, light: np.ndarray) -> "Picture":
        """This picture with other values for `light()`. Where they are NaN it stays as it is."""
        pixels = self.pixels.copy()
        stored = pixels[..., : self.n_colours]
        for top in range(0, len(pixels), _BAND):
            old, new = stored[top : top + _BAND], light[top : top + _BAND]
            if self.space in colours.SPACES:
                known = np.where(np.isnan(new), colours.to_rgb(old, self.space, self.white), new)
                new = colours.from_rgb(known, old, self.space, self.white)
            values = _in_type(np.where(np.isnan(new), old, new), pixels.dtype)
            if self.nodata is not None:  # A measurement must not turn into a hole.
                holes = values == self.nodata
                values[holes] = _step(values[holes], towards=old[holes])
            old[:] = values
        return replace(self, pixels=pixels, clipped=self._share_beyond_white(light))

    def _share_beyond_white(self, light: np.ndarray) -> float:
        """The share of the light above the background that the type cannot hold, if it matters."""
        if self.pixels.dtype.kind == "f" or not (beyond := light > self.white + 0.5).any():
            return 0.0
        sample = light[:: 1 + len(light) // _BAND]
        background = np.nanmedian(np.append(sample, self.white).clip(max=self.white))
        above = np.sum(light, where=light > background) - background * np.sum(light > background)
        share = float((light[beyond] - self.white).sum() / above)
        return 0.0 if self.pixels.itemsize == 1 and share < _UNSEEN else share

    def as_float_tiff(self) -> "Picture":
        """This picture in floats with the same values, which only TIFF can hold."""
        picture = self.as_rgb()
        pixels = picture.pixels.astype(np.result_type(self.pixels.dtype, np.float32))
        if self.has_alpha:  # In floats, 1 is opaque.
            pixels[..., picture.n_colours] /= self.white
        picture = replace(picture, pixels=pixels, format="TIFF", lost=self.lost + self.native)
        return picture.lacking({f"its {self.space} colours": picture.space != self.space})

    def as_rgb(self) -> "Picture":
        """This picture in grey or RGB, without a profile that no longer describes it."""
        if self.space not in colours.SPACES:
            return self
        parts = _in_type(self.light(), self.pixels.dtype), self.pixels[..., self.n_colours :]
        return replace(self, pixels=np.dstack(parts), space="RGB", profile=None)

    def upright(self, orientation: int) -> "Picture":
        """This picture as a viewer shows it, with nothing left that would turn it again."""
        if orientation not in range(2, 9):
            return self
        pixels, dpi, sideways = self.pixels, self.dpi, orientation >= 5
        if sideways:
            pixels, dpi = pixels.swapaxes(0, 1), dpi and (dpi[1], dpi[0])
        if orientation in (2, 3, 6, 7):
            pixels = pixels[:, ::-1]
        if orientation in (3, 4, 7, 8):
            pixels = pixels[::-1]
        pixels = np.ascontiguousarray(pixels)
        return replace(self, pixels=pixels, dpi=dpi, turned=True).marked_upright()

    def marked_upright(self) -> "Picture":
        exif = self.exif and _upright_exif(self.exif, self.pixels.shape)
        xmp = self.xmp and re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", self.xmp)
        return replace(self, exif=exif, xmp=xmp)


@dataclass(frozen=True)
class JpegDetails:
    segments: bytes = b""  # As they are stored: comments, IPTC and makers' data.
    trailer: bytes = b""  # What follows the picture, such as the video of a motion photo.


@dataclass(frozen=True)
class TiffDetails:
    """How a TIFF file was written."""

    byteorder: str = "<"
    compression: int = 1
    extrasamples: tuple[int, ...] = ()
    resolution_unit: int = 2  # That of `Picture.dpi`: 1 none, 2 inch, 3 centimetre.
    # ImageJ shows plain values through a palette, or with white at zero.
    palette: np.ndarray | None = None
    inverted: bool = False
    # As tifffile takes them.
    tags: tuple[tuple[int | str, int | str, int | None, bytes, bool], ...] = ()


def check_size(width: int, height: int, channels: int) -> None:
    """Refuse, from its header, a picture that is too large to decode or to sharpen."""
    if width * height > MAX_PIXELS:
        raise Unsuitable(
            f"It has {width} x {height} pixels, over the limit of {MAX_PIXELS // 10**6} "
            "megapixels. Crop it or scale it down."
        )
    if (needed := width * height * channels * _BYTES_A_VALUE) > memory_limit():
        raise Unsuitable(
            f"Its {width} x {height} pixels need over {needed / 1e9:.1f} GB of memory, and there "
            f"are {memory_limit() / 1e9:.1f} GB. Crop it or scale it down."
        )


def _in_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    # The step below the top keeps 64-bit limits, which a float rounds up, from wrapping around.
    top = np.nextafter(float(np.iinfo(dtype).max + 1), 0)
    return values.astype(np.float64).round().clip(np.iinfo(dtype).min, top).astype(dtype)


def _step(values: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """The next values that the type holds, unless they are there already."""
    if values.dtype.kind == "f":
        return np.nextafter(values, towards)
    return values + (towards > values) - (towards < values)


def _upright_exif(block: bytes, shape: tuple[int, ...]) -> bytes:
    """Edited in place, since writing it anew would break the offsets within a maker's note."""
    data = bytearray(block.removeprefix(b"Exif\0\0"))
    order = "<" if data.startswith(b"II") else ">"
    numbers = {Base.Orientation: 1}
    numbers |= dict.fromkeys([Base.ImageLength, Base.ExifImageHeight], shape[0])
    numbers |= dict.fromkeys([Base.ImageWidth, Base.ExifImageWidth], shape[1])

    def edit(start: int, outermost: bool) -> None:
        end = start + 2 + 12 * struct.unpack_from(f"{order}H", data, start)[0]
        for at in range(start + 2, end, 12):
            tag, kind, _, value = struct.unpack_from(f"{order}HHII", data, at)
            if tag in numbers:  # Type 3 has 16 bits, and type 4 has 32.
                struct.pack_into(order + ("H" if kind == 3 else "I"), data, at + 8, numbers[tag])
            elif tag == IFD.Exif and outermost:
                with suppress(struct.error):
                    edit(value, False)
        if outermost:  # Cut the link to the thumbnail, which has not been turned.
            struct.pack_into("I", data, end, 0)

    with suppress(struct.error):  # Readers give up where the block is damaged, too.
        edit(struct.unpack_from(f"{order}I", data, 4)[0], True)
    return b"Exif\0\0" + data
