"""The pixels of an image file, with its metadata."""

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
# The least memory that sharpening needs: a byte before, a byte after, and a float64 result.
_BYTES_PER_VALUE = 10
_BLOCK_ROWS = 256  # Rows that are converted at a time, to avoid whole copies in floats.
# The share of its signal that an 8-bit photograph may lose to clipping without a warning.
_NEGLIGIBLE_CLIPPING = 0.01


class UnsuitableFileError(ValueError):
    """A file is refused. The message gives the cause and what to do about it."""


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
    reoriented: bool = False  # Whether `upright` has rotated or mirrored the pixels.
    # Metadata that only the file's own format can hold.
    options: Mapping[str, Any] = field(default_factory=dict)  # For the encoder.
    colour_codes: bytes | None = None  # AVIF's primaries and transfer curve.
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    jpeg: "JpegDetails | None" = None
    tiff: "TiffDetails | None" = None
    format_specific: tuple[str, ...] = ()  # Its names, for a warning if the format changes.
    lost: tuple[str, ...] = ()  # The names of what a file written from this picture will lack.
    clipped: float = 0.0  # The share of the signal that was cut off at white.

    @property
    def n_colours(self) -> int:
        return self.pixels.shape[2] - self.n_extra

    @property
    def white(self) -> float:
        return float(np.iinfo(self.pixels.dtype).max) if self.pixels.dtype.kind in "iu" else 1.0

    def intensities(self) -> np.ndarray:
        """Return the colour channels as grey or RGB, of shape (height, width, channels)."""
        stored = self.pixels[..., : self.n_colours]
        if self.space in colours.SPACES:
            return colours.to_rgb(stored, self.space, self.white)
        return stored

    def unobserved(self) -> np.ndarray:
        """Return a mask of transparent and no-data pixels, which broadcasts to `intensities()`."""
        hidden = np.zeros((1, 1, 1), bool)
        if self.has_alpha:
            # Editors leave black or leftovers there, whose edge would pass for a sharp one.
            transparent = self.pixels[..., self.n_colours, None] == 0
            hidden = hidden if transparent.all() else transparent
        if self.nodata is not None:
            hidden = hidden | (self.pixels[..., : self.n_colours] == self.nodata)
        return hidden

    def with_losses(self, losses: Mapping[str, bool]) -> "Picture":
        """Return a copy whose `lost` also has each name in `losses` whose value is true."""
        return replace(self, lost=(*self.lost, *(name for name in losses if losses[name])))

    def with_intensities(self, values: np.ndarray) -> "Picture":
        """Return a copy with new `intensities()`, in its own type. NaN keeps the old value."""
        pixels = self.pixels.copy()
        stored = pixels[..., : self.n_colours]
        for top in range(0, len(pixels), _BLOCK_ROWS):
            old, new = stored[top : top + _BLOCK_ROWS], values[top : top + _BLOCK_ROWS]
            if self.space in colours.SPACES:
                filled = np.where(np.isnan(new), colours.to_rgb(old, self.space, self.white), new)
                new = colours.from_rgb(filled, old, self.space, self.white)
            new_pixels = _cast(np.where(np.isnan(new), old, new), pixels.dtype)
            if self.nodata is not None:  # A measurement must not become the no-data value.
                collides = new_pixels == self.nodata
                new_pixels[collides] = _next_value(new_pixels[collides], towards=old[collides])
            old[:] = new_pixels
        return replace(self, pixels=pixels, clipped=self._clipped_share(values))

    def _clipped_share(self, values: np.ndarray) -> float:
        """Return the share of the signal above the background that lies beyond white.

        The background is the median. In 8 bits, a negligible share is returned as 0.
        """
        if self.pixels.dtype.kind == "f" or not (too_bright := values > self.white + 0.5).any():
            return 0.0
        sample = values[:: 1 + len(values) // _BLOCK_ROWS]
        background = np.nanmedian(np.append(sample, self.white).clip(max=self.white))
        is_signal = values > background
        signal = np.sum(values, where=is_signal) - background * np.sum(is_signal)
        share = float((values[too_bright] - self.white).sum() / signal)
        return 0.0 if self.pixels.itemsize == 1 and share < _NEGLIGIBLE_CLIPPING else share

    def as_float_tiff(self) -> "Picture":
        """Return a copy with the same values as floats, in TIFF, the only format for them."""
        picture = self.as_rgb()
        pixels = picture.pixels.astype(np.result_type(self.pixels.dtype, np.float32))
        if self.has_alpha:  # In floats, 1 is opaque.
            pixels[..., picture.n_colours] /= self.white
        picture = replace(
            picture, pixels=pixels, format="TIFF", lost=self.lost + self.format_specific
        )
        return picture.with_losses({f"its {self.space} colours": picture.space != self.space})

    def as_rgb(self) -> "Picture":
        """Return the picture in grey or RGB. A conversion drops the outdated colour profile."""
        if self.space not in colours.SPACES:
            return self
        parts = _cast(self.intensities(), self.pixels.dtype), self.pixels[..., self.n_colours :]
        return replace(self, pixels=np.dstack(parts), space="RGB", profile=None)

    def upright(self, orientation: int) -> "Picture":
        """Apply an EXIF orientation, 1 to 8, to the pixels, and reset it in the metadata."""
        if orientation not in range(2, 9):
            return self
        pixels, dpi = self.pixels, self.dpi
        if orientation >= 5:  # Rows and columns are swapped.
            pixels, dpi = pixels.swapaxes(0, 1), dpi and (dpi[1], dpi[0])
        if orientation in (2, 3, 6, 7):
            pixels = pixels[:, ::-1]
        if orientation in (3, 4, 7, 8):
            pixels = pixels[::-1]
        pixels = np.ascontiguousarray(pixels)
        return replace(self, pixels=pixels, dpi=dpi, reoriented=True).marked_upright()

    def marked_upright(self) -> "Picture":
        """Return a copy whose EXIF and XMP tell a viewer not to rotate it."""
        exif = self.exif and _upright_exif(self.exif, self.pixels.shape)
        xmp = self.xmp and re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", self.xmp)
        return replace(self, exif=exif, xmp=xmp)


@dataclass(frozen=True)
class JpegDetails:
    """The parts of a JPEG file that Pillow drops."""

    segments: bytes = b""  # As they are stored: comments, IPTC and makers' data.
    trailer: bytes = b""  # What follows the picture, such as the video of a motion photo.


@dataclass(frozen=True)
class TiffDetails:
    """The layout and the tags of a TIFF file, for writing the result in the same way."""

    byteorder: str = "<"
    compression: int = 1
    extrasamples: tuple[int, ...] = ()
    resolution_unit: int = 2  # That of `Picture.dpi`: 1 none, 2 inch, 3 centimetre.
    # ImageJ shows plain values through a palette, or with white at zero.
    palette: np.ndarray | None = None
    inverted: bool = False
    # Each is (code, type, count, value, write once), as tifffile takes them.
    tags: tuple[tuple[int | str, int | str, int | None, bytes, bool], ...] = ()


def check_size(width: int, height: int, channels: int) -> None:
    """Refuse, from its header, a picture that is too large to decode or to sharpen."""
    if width * height > MAX_PIXELS:
        raise UnsuitableFileError(
            f"It has {width} x {height} pixels, over the limit of {MAX_PIXELS // 10**6} "
            "megapixels. Crop it or scale it down."
        )
    if (needed := width * height * channels * _BYTES_PER_VALUE) > memory_limit():
        raise UnsuitableFileError(
            f"Its {width} x {height} pixels need over {needed / 1e9:.1f} GB of memory, and there "
            f"are {memory_limit() / 1e9:.1f} GB. Crop it or scale it down."
        )


def _cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert to `dtype`, rounding and clipping to its range."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    # A float rounds a 64-bit maximum up, which would wrap around. So clip just below it.
    top = np.nextafter(float(np.iinfo(dtype).max + 1), 0)
    return values.astype(np.float64).round().clip(np.iinfo(dtype).min, top).astype(dtype)


def _next_value(values: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Move each value one representable step in the direction of `towards`, if they differ."""
    if values.dtype.kind == "f":
        return np.nextafter(values, towards)
    return values + (towards > values) - (towards < values)


def _upright_exif(block: bytes, shape: tuple[int, ...]) -> bytes:
    """Set an EXIF block's orientation to upright, and its size to that of `shape`.

    It is edited in place, since writing it anew would break the offsets within a maker's note.
    """
    data = bytearray(block.removeprefix(b"Exif\0\0"))
    order = "<" if data.startswith(b"II") else ">"
    new_values = {Base.Orientation: 1}
    new_values |= dict.fromkeys([Base.ImageLength, Base.ExifImageHeight], shape[0])
    new_values |= dict.fromkeys([Base.ImageWidth, Base.ExifImageWidth], shape[1])

    def edit(start: int, outermost: bool) -> None:
        """Edit the directory at the offset `start`, whose entries have 12 bytes each."""
        end = start + 2 + 12 * struct.unpack_from(f"{order}H", data, start)[0]
        for at in range(start + 2, end, 12):
            tag, tag_type, _, value = struct.unpack_from(f"{order}HHII", data, at)
            if tag in new_values:  # Type 3 has 16 bits, and type 4 has 32.
                layout = order + ("H" if tag_type == 3 else "I")
                struct.pack_into(layout, data, at + 8, new_values[tag])
            elif tag == IFD.Exif and outermost:
                with suppress(struct.error):
                    edit(value, False)
        if outermost:  # Cut the link to the thumbnail, which has not been turned.
            struct.pack_into("I", data, end, 0)

    with suppress(struct.error):  # Readers give up where the block is damaged, too.
        edit(struct.unpack_from(f"{order}I", data, 4)[0], True)
    return b"Exif\0\0" + data
