"""What all formats that go through Pillow share, and those that need no more."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile

from .._deconvolution import colours
from .picture import Picture, check_size

# For lossy files. The input's own quality would throw away the detail that was just restored.
QUALITY = 95


@contextmanager
def opened(file: Path | bytes) -> Iterator[ImageFile.ImageFile]:
    """The image, with its size checked and nothing decoded yet."""
    # Pillow's limit is below what some phones take, and is no argument of `Image.open`.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(io.BytesIO(file) if isinstance(file, bytes) else file) as image:
            check_size(*image.size, len(image.getbands()))
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def picture_of(image: Image.Image, pixels: np.ndarray | None = None) -> Picture:
    """The image upright. `pixels` stand in for those that Pillow would decode."""
    image.load()
    pixels = np.atleast_3d(_plain_pixels(image) if pixels is None else pixels)
    space = image.mode if image.mode in colours.SPACES else "L" if pixels.shape[2] < 3 else "RGB"
    has_alpha = space in ("L", "RGB") and pixels.shape[2] in (2, 4)
    exif, orientation = image.info.get("exif"), 1
    with suppress(Exception):  # Pillow has many errors for damaged EXIF, which viewers ignore.
        tags = image.getexif()
        orientation = tags.get(ExifTags.Base.Orientation, 1)
        exif = exif or (tags.tobytes() if tags else None)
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
        dpi=image.info.get("dpi"),
    ).upright(orientation)


def _plain_pixels(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I"):
        pixels = np.asarray(image)  # Pillow widens some 16-bit files to 32 bits.
        return pixels.astype(np.uint16) if pixels.min() >= 0 and pixels.max() < 2**16 else pixels
    if image.mode == "F" or image.mode in colours.SPACES:
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def as_pillow(picture: Picture) -> Image.Image:
    height, width, channels = picture.pixels.shape
    if picture.space == "CMYK":
        return Image.frombytes("CMYK", (width, height), picture.pixels.tobytes())
    return Image.fromarray(picture.pixels[..., 0] if channels == 1 else picture.pixels)


def encode(picture: Picture, **options: Any) -> bytes:
    known = {"icc_profile": picture.profile, "exif": picture.exif, "xmp": picture.xmp}
    notes = {name: value for name, value in (known | {"dpi": picture.dpi}).items() if value}
    stream = io.BytesIO()
    as_pillow(picture).save(stream, picture.format, **notes, **picture.options, **options)
    return stream.getvalue()


def read_webp(image: Image.Image, content: bytes) -> Picture:
    at = 12
    while (name := content[at : at + 4]) not in (b"VP8L", b"VP8 ", b""):
        size = int.from_bytes(content[at + 4 : at + 8], "little")
        at += 8 + size + size % 2
    # `exact` keeps the colours under transparent pixels.
    options = {"lossless": name == b"VP8L", "quality": QUALITY, "exact": True}
    return replace(picture_of(image), options=options)


def read_bmp(image: Image.Image, content: bytes) -> Picture:
    """Pillow writes only the oldest header, which declares neither alpha nor a profile."""
    picture = picture_of(image)
    has_profile = content[14] == 124 and content[70:74] in (b"DEBM", b"KNIL")
    lost = {"its transparency": picture.has_alpha, "its colour profile": has_profile}
    return picture.lacking(lost)


def read_netpbm(image: ImageFile.ImageFile, content: bytes) -> Picture:
    """PBM, PGM and PPM. Pillow stretches their values to 8 bits, or grey ones to 16."""
    header = content[: image.tile[0][2]]
    magic, _, _, *rest = re.sub(rb"#[^\r\n]*", b"", header).split()
    picture = picture_of(image)
    white = int(rest[0]) if magic in (b"P2", b"P3", b"P5", b"P6") else picture.white
    if magic in (b"P5", b"P6"):  # Such pictures may follow one another in a file.
        size = picture.pixels.size * (2 if white > 255 else 1)
        picture = replace(picture, n_frames=len(content) // (len(header) + size))
    scale = f"its scale (white is now {picture.white:.0f} instead of {white})"
    return picture.lacking({scale: white != picture.white, "its comments": b"#" in header})
