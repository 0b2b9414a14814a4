"""HEIC and AVIF, which are two codecs in one kind of container."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from PIL import Image, features

from . import notes, raster
from .picture import Picture, check_size

_HEVC_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx"}
# What pillow-heif reads and takes back unchanged: depth, layout, colours and other metadata.
_HEIC_OPTIONS = (
    "bit_depth",
    "chroma",
    "tiling",
    "icc_profile_type",
    "nclx_profile",
    "metadata",
    "content_light_level",
    "mastering_display_colour_volume",
    "ambient_viewing_environment",
    "nominal_diffuse_white_luminance",
)
# The numbers of the primaries and of the tone curve, as ITU-T H.273 lists them.
_COLOUR_CODES = re.compile(rb"(?<=colrnclx)....", re.DOTALL)
_PLAIN_CODES = re.compile(rb"\0[\1\2]\0[\2\x0d]")  # sRGB, or not stated.
# The type of an auxiliary image, such as a depth map, unless it is the alpha channel.
_AUXILIARY = re.compile(rb"auxC\0{4}(?!urn:mpeg:hevc:2015:auxid:1\0|[\w:]*:alpha\0)")


def is_heic(content: bytes) -> bool:
    """Return whether the first box of a file lists a brand of the HEVC codec."""
    if content[4:8] != b"ftyp":
        return False
    _, brands = next(_top_level_boxes(content))
    return any(brands[offset : offset + 4] in _HEVC_BRANDS for offset in range(0, len(brands), 4))


def check_avif_support(content: bytes) -> None:
    if content[4:11] == b"ftypavi" and "avif" not in features.get_supported_modules():
        raise ImportError("This Pillow cannot read AVIF")


def read_heic(content: bytes) -> Picture:
    """Read a HEIC file at its full bit depth, with the options that will write it again."""
    import pillow_heif

    file = pillow_heif.open_heif(io.BytesIO(content), convert_hdr_to_8bit=False)
    width, height = file.size
    check_size(width, height, 3)
    pixels, info = np.atleast_3d(np.array(file)), file.info
    picture = Picture(
        pixels,
        "HEIC",
        "L" if pixels.shape[2] < 3 else "RGB",
        n_extra=int(file.has_alpha),
        has_alpha=file.has_alpha,
        premultiplied=file.premultiplied_alpha,
        n_frames=len(file),
        profile=info.get("icc_profile"),
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        dpi=info.get("pixel_aspect_ratio", ())[::-1] or None,  # A wide pixel is a low density.
        resolution_unit=1,
        options={"mode": file.mode} | {name: info[name] for name in _HEIC_OPTIONS if name in info},
        format_specific=("its further notes",) if info.get("metadata") else (),
    )
    # The decoder has turned the pixels already, as the container told it to.
    orientation = pillow_heif.set_orientation(dict(info))
    return _note_losses(picture.marked_upright(orientation) if orientation else picture, content)


def encode_heic(picture: Picture) -> bytes:
    """Return the content of a HEIC file, with the depth and colour resolution that were read."""
    import pillow_heif

    options, (height, width, _) = dict(picture.options), picture.pixels.shape
    file = pillow_heif.from_bytes(options.pop("mode"), (width, height), picture.pixels.tobytes())
    file.info.update(options, icc_profile=picture.profile, exif=picture.exif, xmp=picture.xmp)
    file.info["pixel_aspect_ratio"] = picture.dpi and picture.dpi[::-1]
    # The encoder takes the colour resolution only as an argument.
    file.save(stream := io.BytesIO(), quality=raster.QUALITY, chroma=options.get("chroma"))
    return stream.getvalue()


def read_avif(image: Image.Image, content: bytes) -> Picture:
    """Read an AVIF file. Pillow decodes 8 bits, so any greater depth is noted as lost."""
    picture, header = raster.from_pillow(image), _meta_box(content)
    is_deep = any(flags[0] & 0x40 for flags in re.findall(rb"av1C..(.)", header, re.DOTALL))
    codes = _COLOUR_CODES.search(header)
    picture = replace(picture, colour_codes=codes[0] if codes else None)
    is_stretched = any(w != h for w, h in re.findall(rb"pasp(....)(....)", header, re.DOTALL))
    lost = {"its depth beyond 8 bits": is_deep, "its pixel aspect ratio": is_stretched}
    return _note_losses(picture.with_losses(lost), content)


def encode_avif(picture: Picture) -> bytes:
    subsampling = "4:0:0" if picture.space == "L" else "4:4:4"
    content = raster.encode(picture, quality=raster.QUALITY, subsampling=subsampling)
    if codes := picture.colour_codes:  # Pillow has no option for them, and writes sRGB's.
        return _COLOUR_CODES.sub(lambda _: codes, content, count=1)
    return content


def _note_losses(picture: Picture, content: bytes) -> Picture:
    """Note as lost the maps and videos that phones add, which neither library can write."""
    header = _meta_box(content)
    names = {name for name, _ in _top_level_boxes(content)}
    codes = _COLOUR_CODES.search(header)
    if codes and not _PLAIN_CODES.match(codes[0]):
        picture = replace(picture, format_specific=(*picture.format_specific, "its colour space"))
    has_maps = bool(_AUXILIARY.search(header)) or b"tmap" in header
    has_more = bool(names - {b"ftyp", b"meta", b"mdat", b"free", b"skip"})
    xmp = picture.xmp and notes.without(picture.xmp, notes.PARTS)
    return replace(picture, xmp=xmp).with_losses(
        {"its depth or HDR gain maps": has_maps, "its video or other appended data": has_more}
    )


def _meta_box(content: bytes) -> bytes:
    return b"".join(data for name, data in _top_level_boxes(content) if name == b"meta")


def _top_level_boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the data of each outermost box of the container."""
    offset = 0
    while offset + 8 <= len(content):
        size = int.from_bytes(content[offset : offset + 4], "big")
        if size == 1:  # The real size has 64 bits, and follows the name.
            size = int.from_bytes(content[offset + 8 : offset + 16], "big")
        end = offset + size if size >= 8 else len(content)
        yield content[offset + 4 : offset + 8], content[offset + 8 : end]
        offset = end
