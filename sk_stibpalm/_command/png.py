"""PNG files, with 16 bits of each colour and with the chunks that Pillow drops."""

import io
import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from PIL import Image, PngImagePlugin

from . import raster
from .picture import Picture

_PNG_HEADER_BYTES = 33  # Bytes in the signature and the first chunk.
_PNG_XMP, _PNG_OLD_EXIF = b"XML:com.adobe.xmp\0", b"Raw profile type exif\0"
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_CALIBRATION_CHUNKS = (b"sCAL", b"pCAL")
# Chunks that are written anew, or that only tell how the old pixels were stored.
_REPLACED_CHUNKS = b"IDAT PLTE tRNS iCCP eXIf pHYs sBIT hIST sPLT bKGD tIME iDOT".split()  # noqa: SIM905


def read_png(image: Image.Image, content: bytes) -> Picture:
    pixels = None
    if content[24] == 16 and (image.mode != "I;16" or image.has_transparency_data):
        import imagecodecs  # Pillow keeps 16 bits of plain grey only.

        pixels = imagecodecs.png_decode(content)
    picture, chunks = raster.from_pillow(image, pixels), list(_extra_chunks(content))
    kept = tuple((name, data) for name, data in chunks if _is_safe_to_copy(name))
    labels = {name: f"its {name.decode('latin-1')} chunk" for name, _ in chunks}
    return replace(
        picture,
        png_chunks=kept,
        format_specific=tuple(label for name, label in labels.items() if _is_safe_to_copy(name)),
        lost=tuple(label for name, label in labels.items() if not _is_safe_to_copy(name)),
    )


def _extra_chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Those that `Picture` has no field for."""
    at = _PNG_HEADER_BYTES
    while (name := content[at + 4 : at + 8]) not in (b"IEND", b""):
        size = int.from_bytes(content[at : at + 4], "big")
        if name not in _REPLACED_CHUNKS and not content.startswith(
            (_PNG_XMP, _PNG_OLD_EXIF), at + 8
        ):
            yield name, content[at + 8 : at + 8 + size]
        at += 12 + size


def _is_safe_to_copy(name: bytes) -> bool:
    """A small last letter marks a chunk that does not depend on the pixels."""
    return name[3:].islower() or name in _COLOUR_CHUNKS + _CALIBRATION_CHUNKS


def encode_png(picture: Picture) -> bytes:
    if picture.pixels.dtype == np.uint8 or picture.pixels.shape[2] == 1:
        raster.to_pillow(picture).save(bare := io.BytesIO(), "PNG")
        content = bare.getvalue()
    else:
        import imagecodecs

        content = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture.pixels)))
    notes = io.BytesIO()
    for name, data in _metadata_chunks(picture):
        PngImagePlugin.putchunk(notes, name, data)
    return content[:_PNG_HEADER_BYTES] + notes.getvalue() + content[_PNG_HEADER_BYTES:]


def _metadata_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    yield from picture.png_chunks
    if picture.profile:
        yield b"iCCP", b"profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        yield b"eXIf", picture.exif.removeprefix(b"Exif\0\0")
    if picture.xmp:
        yield b"iTXt", _PNG_XMP + bytes(4) + picture.xmp
    if picture.dpi:
        per_metre = (round(dots / 0.0254).to_bytes(4, "big") for dots in picture.dpi)
        yield b"pHYs", b"".join(per_metre) + b"\1"
