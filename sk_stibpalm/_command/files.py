"""From a file to a `Picture`, and back. The content tells the format, and not the name."""

import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, PngImagePlugin, UnidentifiedImageError

from .._deconvolution.images import colours
from .paths import draft_in
from .picture import Picture, Unsuitable, check_size

FORMATS = ("JPEG", "PNG", "TIFF", "WEBP")
# For lossy files. The input's own quality would throw away the detail that was just restored.
_QUALITY = 95
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_HEADER = 33  # Bytes in the signature and the first chunk.
_PNG_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
_PNG_XMP, _PNG_OLD_EXIF = b"XML:com.adobe.xmp\0", b"Raw profile type exif\0"


def read(path: Path) -> Picture:
    """The first image in the file, upright."""
    if path.is_dir():
        raise Unsuitable(f"It is a folder. Name the files in it, as in {path / '*.jpg'}")
    with path.open("rb") as stream:
        try:
            if stream.read(4) in _TIFF_MARKS:
                from . import tiff

                return tiff.read(path)
            with _own_pixel_limit(), Image.open(stream) as image:
                check_size(*image.size, len(image.getbands()))
                return _from_pillow(image, path)
        except (Unsuitable, ImportError, MemoryError):
            raise
        except UnidentifiedImageError:
            raise Unsuitable(
                "It is not an image in a known format. Export it as JPEG, PNG, WebP or TIFF."
            ) from None
        except Exception as error:  # Decoders have errors of every type, in their own jargon.
            if "'imagecodecs' package" in str(error):  # This is how tifffile misses it.
                raise ModuleNotFoundError(str(error), name="imagecodecs") from error
            raise Unsuitable(
                f"It seems damaged or cut short ({error}). Copy or export it again."
            ) from error


@contextmanager
def _own_pixel_limit() -> Iterator[None]:
    """Pillow's limit is below what some phones take, and is no argument of `Image.open`."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _from_pillow(image: Image.Image, path: Path) -> Picture:
    # The further images in a camera's JPEG are previews and maps of depth or gain.
    kind = "JPEG" if image.format == "MPO" else str(image.format)
    n_frames = 1 if kind == "JPEG" else getattr(image, "n_frames", 1)
    image.load()
    content = path.read_bytes() if kind in ("PNG", "WEBP") else b""
    is_deep_png = kind == "PNG" and content[24] == 16
    if is_deep_png and (image.mode != "I;16" or image.has_transparency_data):
        import imagecodecs  # Pillow keeps 16 bits of plain grey only.

        pixels = imagecodecs.png_decode(content)
    else:
        pixels = np.atleast_3d(_plain_pixels(image))
    space = image.mode if image.mode in colours.SPACES else "L" if pixels.shape[2] < 3 else "RGB"
    has_alpha = space in ("L", "RGB") and pixels.shape[2] in (2, 4)
    exif, orientation = image.info.get("exif"), 1
    with suppress(Exception):  # Pillow has many errors for damaged EXIF, which viewers ignore.
        tags = image.getexif()
        orientation = tags.get(ExifTags.Base.Orientation, 1)
        exif = exif or (tags.tobytes() if tags else None)
    return Picture(
        pixels,
        kind,
        space,
        n_extra=int(has_alpha),
        has_alpha=has_alpha,
        n_frames=n_frames,
        profile=image.info.get("icc_profile"),
        exif=exif,
        xmp=image.info.get("xmp"),
        dpi=image.info.get("dpi"),
        lossless=kind != "JPEG" and (kind != "WEBP" or _is_lossless_webp(content)),
        png_chunks=tuple(_kept_chunks(content)) if kind == "PNG" else (),
    ).upright(orientation)


def _plain_pixels(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I"):
        pixels = np.asarray(image)  # Pillow widens some 16-bit files to 32 bits.
        return pixels.astype(np.uint16) if pixels.min() >= 0 and pixels.max() < 2**16 else pixels
    if image.mode == "F" or image.mode in colours.SPACES:
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def _is_lossless_webp(content: bytes) -> bool:
    at = 12
    while (name := content[at : at + 4]) not in (b"VP8L", b"VP8 ", b""):
        size = int.from_bytes(content[at + 4 : at + 8], "little")
        at += 8 + size + size % 2
    return name == b"VP8L"


def _kept_chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The chunks of a PNG file that `Picture` has no field for, and that remain true."""
    at = _PNG_HEADER
    while (name := content[at + 4 : at + 8]) not in (b"IEND", b""):
        size = int.from_bytes(content[at : at + 4], "big")
        if name in _PNG_KEPT and not content.startswith((_PNG_XMP, _PNG_OLD_EXIF), at + 8):
            yield name, content[at + 8 : at + 8 + size]
        at += 12 + size


def encode(picture: Picture) -> bytes:
    """The content of a file in the picture's format, which is one of `FORMATS`."""
    if picture.format == "TIFF":
        from . import tiff

        return tiff.encode(picture)
    if picture.format == "PNG":
        return _encode_png(picture)
    known = {"icc_profile": picture.profile, "exif": picture.exif, "xmp": picture.xmp}
    stream = io.BytesIO()
    _as_pillow(picture).save(
        stream,
        picture.format,
        quality=_QUALITY,
        subsampling=0,  # Keeps JPEG's colours at full resolution.
        lossless=picture.lossless,
        exact=True,  # Keeps WebP's colours under transparent pixels.
        **{name: value for name, value in (known | {"dpi": picture.dpi}).items() if value},
    )
    return stream.getvalue()


def _as_pillow(picture: Picture) -> Image.Image:
    height, width, channels = picture.pixels.shape
    if picture.space == "CMYK":
        return Image.frombytes("CMYK", (width, height), picture.pixels.tobytes())
    return Image.fromarray(picture.pixels[..., 0] if channels == 1 else picture.pixels)


def _encode_png(picture: Picture) -> bytes:
    if picture.pixels.dtype == np.uint8 or picture.pixels.shape[2] == 1:
        _as_pillow(picture).save(bare := io.BytesIO(), "PNG")
        content = bare.getvalue()
    else:
        import imagecodecs

        content = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture.pixels)))
    chunks = list(picture.png_chunks)
    if picture.profile:
        chunks.append((b"iCCP", b"profile\0\0" + zlib.compress(picture.profile)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    if picture.xmp:
        chunks.append((b"iTXt", _PNG_XMP + bytes(4) + picture.xmp))
    if picture.dpi:
        per_metre = (round(dots / 0.0254).to_bytes(4, "big") for dots in picture.dpi)
        chunks.append((b"pHYs", b"".join(per_metre) + b"\1"))
    notes = io.BytesIO()
    for name, data in chunks:
        PngImagePlugin.putchunk(notes, name, data)
    return content[:_PNG_HEADER] + notes.getvalue() + content[_PNG_HEADER:]


def write(path: Path, content: bytes, overwrite: bool) -> None:
    """Give `path` all of `content`, or leave it as it was."""
    draft = draft_in(path.parent)
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite and os.path.lexists(path):  # It may have appeared during the work.
            raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
