"""The pixels of an image file, with its metadata."""

import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from PIL.ExifTags import IFD, Base

from .._deconvolution import colours
from .._runtime.memory import memory_limit
from . import notes

# Phones reach 200 megapixels, and composites from a shifting sensor 400.
MAX_PIXELS = 500_000_000
# The least memory that sharpening needs: a byte before, a byte after, and a float64 result.
_BYTES_PER_VALUE = 10
_BLOCK_ROWS = 256  # Rows that are converted at a time, to avoid whole copies in floats.
# The share of its signal that an 8-bit photograph may lose to clipping without a warning.
_NEGLIGIBLE_CLIPPING = 0.01
# Under this integer alpha, a premultiplied colour has too few levels left to be sharpened.
_MIN_PREMULTIPLIED_ALPHA = 32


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
    premultiplied: bool = False  # Whether the stored colours have been multiplied by alpha.
    mask: np.ndarray | None = None  # (height, width, 1), and False where there is no measurement.
    n_frames: int = 1
    profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    resolution_unit: int = 2  # That of `dpi`: 1 none (an aspect ratio), 2 inch, 3 centimetre.
    nodata: float | None = None  # The value that stands for no measurement.
    copyable: bool = True  # False if a plain copy of the file would be turned, or name others.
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
        stored = stored / self._opacity(self.pixels) if self.premultiplied else stored
        if self.space in colours.SPACES:
            return colours.to_rgb(stored, self.space, self.white)
        return stored

    def _opacity(self, pixels: np.ndarray) -> np.ndarray | int:
        """Return the factor that the stored colours carry, or 1 where that is zero."""
        alpha = pixels[..., self.n_colours, None] if self.premultiplied else None
        return 1 if alpha is None else np.where(alpha > 0, alpha / np.float64(self.white), 1)

    def unobserved(self) -> np.ndarray:
        """Return a mask of transparent and no-data pixels, which broadcasts to `intensities()`."""
        hidden = np.zeros((1, 1, 1), bool)
        if self.has_alpha:
            # Editors leave black or leftovers there, whose edge would pass for a sharp one.
            alpha = self.pixels[..., self.n_colours, None]
            is_rounded = self.premultiplied and alpha.dtype.kind != "f"
            transparent = alpha < _MIN_PREMULTIPLIED_ALPHA if is_rounded else alpha == 0
            hidden = hidden if transparent.all() else transparent
        if self.nodata is not None:
            hidden = hidden | (self.pixels[..., : self.n_colours] == self.nodata)
        return hidden if self.mask is None else hidden | ~self.mask

    def with_losses(self, losses: Mapping[str, bool]) -> "Picture":
        """Return a copy whose `lost` also has each name in `losses` whose value is true."""
        return replace(self, lost=(*self.lost, *(name for name in losses if losses[name])))

    def with_intensities(self, values: np.ndarray) -> "Picture":
        """Return a copy with new `intensities()`, in its own type. NaN keeps the old value."""
        pixels = self.pixels.copy()
        for top in range(0, len(pixels), _BLOCK_ROWS):
            block, new = pixels[top : top + _BLOCK_ROWS], values[top : top + _BLOCK_ROWS]
            old, opacity = block[..., : self.n_colours], self._opacity(block)
            if self.space in colours.SPACES:
                filled = np.where(np.isnan(new), replace(self, pixels=block).intensities(), new)
                new = colours.from_rgb(filled, old / opacity, self.space, self.white)
            if self.premultiplied:  # An integer colour must not exceed its alpha.
                new = new if pixels.dtype.kind == "f" else np.minimum(new, self.white)
                new = old + (new - old / opacity) * opacity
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
        xmp = self.xmp and notes.without(self.xmp, notes.PARTS + b"|" + notes.ENCODING)
        lost = self.lost + self.format_specific
        picture = replace(picture, pixels=pixels, format="TIFF", xmp=xmp, lost=lost)
        return picture.with_losses({f"its {self.space} colours": picture.space != self.space})

    def as_rgb(self) -> "Picture":
        """Return the picture in grey or RGB. A conversion drops the outdated colour profile."""
        if self.space not in colours.SPACES:
            return self
        rgb = _cast(self.intensities() * self._opacity(self.pixels), self.pixels.dtype)
        parts = rgb, self.pixels[..., self.n_colours :]
        return replace(self, pixels=np.dstack(parts), space="RGB", profile=None)

    def upright(self, orientation: int) -> "Picture":
        """Apply an EXIF orientation, 1 to 8, to the pixels, and reset it in the metadata."""
        if orientation not in range(2, 9):
            return self
        mask = None if self.mask is None else _turned(self.mask, orientation)
        turned = replace(self, pixels=_turned(self.pixels, orientation), mask=mask, copyable=False)
        return turned.marked_upright(orientation)

    def marked_upright(self, orientation: int) -> "Picture":
        """Return a copy whose metadata suits pixels to which `orientation` has been applied."""
        dpi = self.dpi and self.dpi[::-1] if orientation in notes.SWAPPED else self.dpi
        exif = self.exif and _upright_exif(self.exif, self.pixels.shape, orientation)
        has_others = bool(self.xmp and notes.without(self.xmp, notes.OTHER_REGIONS) != self.xmp)
        xmp = self.xmp and notes.upright(self.xmp, orientation)
        picture = replace(self, dpi=dpi, exif=exif, xmp=xmp)
        return picture.with_losses({"its IPTC or ACDSee regions": has_others})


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


def _turned(pixels: np.ndarray, orientation: int) -> np.ndarray:
    pixels = pixels.swapaxes(0, 1) if orientation in notes.SWAPPED else pixels
    pixels = pixels[:, ::-1] if orientation in notes.MIRRORED_X else pixels
    return np.ascontiguousarray(pixels[::-1] if orientation in notes.MIRRORED_Y else pixels)


def _upright_exif(block: bytes, shape: tuple[int, ...], orientation: int) -> bytes:
    """Set an EXIF block's orientation to upright and its size to `shape`, and turn its subject.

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
            tag, tag_type, count, value = struct.unpack_from(f"{order}HHII", data, at)
            if tag in new_values:  # Type 3 has 16 bits, and type 4 has 32.
                layout = order + ("H" if tag_type == 3 else "I")
                struct.pack_into(layout, data, at + 8, new_values[tag])
            elif tag in (0x9214, 0xA214) and 2 <= count <= 4:  # SubjectArea and SubjectLocation.
                layout, where = f"{order}{count}H", at + 8 if count == 2 else value
                x, y, *size = struct.unpack_from(layout, data, where)
                x, y, size = (y, x, size[::-1]) if orientation in notes.SWAPPED else (x, y, size)
                x = max(shape[1] - 1 - x, 0) if orientation in notes.MIRRORED_X else x
                y = max(shape[0] - 1 - y, 0) if orientation in notes.MIRRORED_Y else y
                struct.pack_into(layout, data, where, x, y, *size)
            elif tag == IFD.Exif and outermost:
                with suppress(struct.error):
                    edit(value, False)
        if outermost:  # Cut the link to the thumbnail, which has not been turned.
            struct.pack_into("I", data, end, 0)

    with suppress(struct.error):  # Readers give up where the block is damaged, too.
        edit(struct.unpack_from(f"{order}I", data, 4)[0], True)
    return b"Exif\0\0" + data
