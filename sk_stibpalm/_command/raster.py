"""Reading and writing through Pillow, and the formats PNG, WebP, BMP and Netpbm."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile, PngImagePlugin

from .._deconvolution import colours
from .picture import Picture, check_size

# The quality of lossy files. The input's own would throw away the detail that was just restored.
QUALITY = 95

_PNG_HEADER_BYTES = 33  # Bytes in the signature and the first chunk.
_PNG_XMP, _PNG_OLD_EXIF = b"XML:com.adobe.xmp\0", b"Raw profile type exif\0"
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_CALIBRATION_CHUNKS = (b"sCAL", b"pCAL")
# Chunks that are written anew, or that only tell how the old pixels were stored.
_REPLACED_CHUNKS = b"IDAT PLTE tRNS iCCP eXIf pHYs sBIT hIST sPLT bKGD tIME iDOT".split()  # noqa: SIM905


@contextmanager
def opened(file: Path | bytes) -> Iterator[ImageFile.ImageFile]:
    """Open an image and check its size, without decoding it."""
    # Pillow's limit is below what some phones take, and is no argument of `Image.open`.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    chunk_limit = PngImagePlugin.MAX_TEXT_CHUNK  # An editor's XMP can be larger than this.
    PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY
    try:
        with Image.open(io.BytesIO(file) if isinstance(file, bytes) else file) as image:
            check_size(*image.size, len(image.getbands()))
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK = limit, chunk_limit


def from_pillow(image: Image.Image, pixels: np.ndarray | None = None) -> Picture:
    """Return an image as an upright `Picture`. `pixels`, if given, replace those of Pillow."""
    image.load()
    pixels = np.atleast_3d(_plain_pixels(image) if pixels is None else pixels)
    plain_space = "L" if pixels.shape[2] < 3 else "RGB"
    space = image.mode if image.mode in colours.SPACES else plain_space
    has_alpha = space in ("L", "RGB") and pixels.shape[2] in (2, 4)
    exif, orientation = image.info.get("exif"), 1
    with suppress(Exception):  # Pillow has many errors for damaged EXIF, which viewers ignore.
        tags = image.getexif()
        orientation = tags.get(ExifTags.Base.Orientation, 1)
        exif = exif or (tags.tobytes() if tags else None)
    dpi, unit = image.info.get("dpi"), image.info.get("jfif_unit")
    dpi = None if dpi == (72, 72) and not unit else dpi  # Pillow's guess for a JPEG without any.
    aspect = image.info.get("jfif_density" if unit == 0 else "aspect", (1, 1))
    is_stretched = 0 < min(aspect) < max(aspect)
    return Picture(
        pixels,
        str(image.format),
        space,
        n_extra=int(has_alpha),
        has_alpha=has_alpha,
        n_frames=getattr(image, "n_frames", 1),
        profile=image.info.get("icc_profile"),
        exif=exif,
        xmp=image.info.get("xmp"),
        dpi=aspect if is_stretched else dpi,
        resolution_unit=1 if is_stretched else 2,
    ).upright(orientation)


def _plain_pixels(image: Image.Image) -> np.ndarray:
    """Return an image's values as an array, with palettes and 1-bit pixels expanded."""
    if image.mode.startswith("I"):
        pixels = np.asarray(image)  # Pillow widens some 16-bit files to 32 bits.
        return pixels.astype(np.uint16) if pixels.min() >= 0 and pixels.max() < 2**16 else pixels
    if image.mode == "F" or image.mode in colours.SPACES:
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def to_pillow(picture: Picture) -> Image.Image:
    height, width, channels = picture.pixels.shape
    if picture.space == "CMYK":
        return Image.frombytes("CMYK", (width, height), picture.pixels.tobytes())
    return Image.fromarray(picture.pixels[..., 0] if channels == 1 else picture.pixels)


def encode(picture: Picture, **options: Any) -> bytes:
    """Return the content of a file that Pillow writes with these `options`, and the metadata."""
    fields = {"icc_profile": picture.profile, "exif": picture.exif, "xmp": picture.xmp}
    metadata = {name: value for name, value in (fields | {"dpi": picture.dpi}).items() if value}
    stream = io.BytesIO()
    to_pillow(picture).save(stream, picture.format, **metadata, **picture.options, **options)
    return stream.getvalue()


def read_webp(image: Image.Image, content: bytes) -> Picture:
    """Read a WebP file, and find from its chunks whether to write the result losslessly."""
    offset = 12  # After the RIFF header.
    while (name := content[offset : offset + 4]) not in (b"VP8L", b"VP8 ", b""):
        size = int.from_bytes(content[offset + 4 : offset + 8], "little")
        offset += 8 + size + size % 2
    # `exact` keeps the colours under transparent pixels.
    options = {"lossless": name == b"VP8L", "quality": QUALITY, "exact": True}
    return replace(from_pillow(image), options=options)


def read_bmp(image: Image.Image, content: bytes) -> Picture:
    """Read a BMP file. Pillow writes only the oldest header, without alpha or a profile."""
    picture = from_pillow(image)
    # Only the header of 124 bytes can declare a profile, as embedded or as linked.
    has_profile = content[14] == 124 and content[70:74] in (b"DEBM", b"KNIL")
    lost = {"its transparency": picture.has_alpha, "its colour profile": has_profile}
    return picture.with_losses(lost)


def read_netpbm(image: ImageFile.ImageFile, content: bytes) -> Picture:
    """Read a PBM, PGM or PPM file. Pillow stretches values to 8 bits, or grey ones to 16."""
    _, _, header_size, _ = image.tile[0]
    header = content[:header_size]
    magic, _, _, *rest = re.sub(rb"#[^\r\n]*", b"", header).split()
    picture = from_pillow(image)
    white = int(rest[0]) if magic in (b"P2", b"P3", b"P5", b"P6") else picture.white
    if magic in (b"P5", b"P6"):  # Such pictures may follow one another in a file.
        size = picture.pixels.size * (2 if white > 255 else 1)
        picture = replace(picture, n_frames=len(content) // (len(header) + size))
    scale = f"its scale (white is now {picture.white:.0f} instead of {white})"
    return picture.with_losses({scale: white != picture.white, "its comments": b"#" in header})


def read_png(image: Image.Image, content: bytes) -> Picture:
    """Read a PNG file, with 16 bits of each colour and with the chunks that Pillow drops."""
    pixels, bit_depth = None, content[24]
    if bit_depth == 16 and (image.mode != "I;16" or image.has_transparency_data):
        import imagecodecs  # Pillow keeps 16 bits of plain grey only.

        pixels = imagecodecs.png_decode(content)
    picture, chunks = from_pillow(image, pixels), list(_extra_chunks(content))
    kept = tuple((name, data) for name, data in chunks if _is_safe_to_copy(name))
    labels = {name: f"its {name.decode('latin-1')} chunk" for name, _ in chunks}
    return replace(
        picture,
        png_chunks=kept,
        format_specific=tuple(label for name, label in labels.items() if _is_safe_to_copy(name)),
        lost=tuple(label for name, label in labels.items() if not _is_safe_to_copy(name)),
    )


def _extra_chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and data of each PNG chunk that `Picture` has no field for."""
    offset = _PNG_HEADER_BYTES
    while (name := content[offset + 4 : offset + 8]) not in (b"IEND", b""):
        size = int.from_bytes(content[offset : offset + 4], "big")
        has_field = content.startswith((_PNG_XMP, _PNG_OLD_EXIF), offset + 8)
        if name not in _REPLACED_CHUNKS and not has_field:
            yield name, content[offset + 8 : offset + 8 + size]
        offset += 12 + size  # The length, the name and the checksum take 4 bytes each.


def _is_safe_to_copy(name: bytes) -> bool:
    """Return whether a PNG chunk holds for new pixels, as a lower-case last letter declares."""
    return name[3:].islower() or name in _COLOUR_CHUNKS + _CALIBRATION_CHUNKS


def encode_png(picture: Picture) -> bytes:
    """Return the content of a PNG file, with the metadata inserted after its header."""
    if picture.pixels.dtype == np.uint8 or picture.pixels.shape[2] == 1:
        to_pillow(picture).save(stream := io.BytesIO(), "PNG")
        content = stream.getvalue()
    else:
        import imagecodecs

        content = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture.pixels)))
    metadata = io.BytesIO()
    for name, data in _metadata_chunks(picture):
        PngImagePlugin.putchunk(metadata, name, data)
    return content[:_PNG_HEADER_BYTES] + metadata.getvalue() + content[_PNG_HEADER_BYTES:]


def _metadata_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and data of each PNG chunk that holds the picture's metadata."""
    yield from picture.png_chunks
    if picture.profile:
        yield b"iCCP", b"profile\0\0" + zlib.compress(picture.profile)
    if picture.exif:
        yield b"eXIf", picture.exif.removeprefix(b"Exif\0\0")
    if picture.xmp:
        yield b"iTXt", _PNG_XMP + bytes(4) + picture.xmp
    if picture.dpi:
        has_unit = picture.resolution_unit != 1  # PNG's only unit is the metre.
        densities = (round(dots / 0.0254 if has_unit else dots) for dots in picture.dpi)
        yield b"pHYs", struct.pack(">IIB", *densities, has_unit)
