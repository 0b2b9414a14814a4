"""TIFF files, through tifffile: Pillow holds only 8 bits of each colour."""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import COMPRESSION, DATATYPE, EXTRASAMPLE, PHOTOMETRIC

from .picture import Picture, TiffDetails, UnsuitableFileError, check_size

_SPACES = {
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
    PHOTOMETRIC.CIELAB: "LAB",
}
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_GREY_OR_RGB = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
# More pixel data than this needs BigTIFF: LZW can expand noise, and offsets end at 2**32.
_BIGTIFF_BYTES = 2**31
_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "PACKBITS", "LZMA", "ZSTD")
_DESCRIPTION, _COLOUR_MAP, _XMP, _PROFILE, _GDAL_NOTES, _NODATA = 270, 320, 700, 34675, 42112, 42113
_POSITION_TAGS = {33550, 33922, 34264, 50844}  # They tie the stored rows and columns to a map.
_IMAGEJ_TAGS = {50838, 50839}  # ImageJ's info, labels, look-up tables and overlays.
_EXIF_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
# Tags that still hold for a sharpened picture.
_TEXT_TAGS = (269, _DESCRIPTION, 271, 272, 285, 305, 306, 315, 316, 33432)  # Names, dates, rights.
_KEPT_TAGS = {
    *_TEXT_TAGS,
    *(286, 287, 297, 301, 318, 319, 18246, 18249, 33723),  # Position, colours, rating and IPTC.
    *range(40091, 40096),  # The title, comment, author, keywords and subject of Windows.
    *(*_POSITION_TAGS, 34735, 34736, 34737, _GDAL_NOTES),  # GeoTIFF.
    *_IMAGEJ_TAGS,
}
# Tags that are written anew, or that only tell how the old pixels were stored.
_REPLACED = {
    *(*range(254, 267), 273, 274, *range(277, 285), 292, 293, 296, 317, *range(320, 326), 332),
    *(*range(338, 342), 347, *range(512, 533), 32997, 32998),
    *(_XMP, _PROFILE, _NODATA, *_EXIF_DIRECTORIES),
}
# A look-up table changes by less than this share of its range from one entry to the next, on
# average. The palette of a picture that was reduced to 256 colours jumps about.
_MAX_LOOK_UP_STEP = 1 / 16
_STATISTICS = re.compile(rb'<Item name="STATISTICS_[^>]*>[^<]*</Item>')  # GDAL computes them anew.
# How OME-XML names a file: as an element for each plane, or as an attribute of the root.
_OME_FILE = re.compile(rb"<(?:\w+:)?UUID\b[^>]*>([^<]*)</(?:\w+:)?UUID>")
_OME_UUID = re.compile(rb"""\sUUID=["']([^"']*)["']""")


def read(path: Path) -> Picture:
    """Read the first page of a TIFF file, upright, with the tags that can be kept."""
    with tifffile.TiffFile(path) as file:
        page = _first_page(file)
        details, xmp = _details(file, page), page.tags.valueof(_XMP)
        pixels, space = _pixels(page, details)
        extras, mask = details.extrasamples, _mask_page(file)
        return Picture(
            pixels,
            "TIFF",
            space,
            n_extra=0 if space == "L" and not extras else pixels.shape[2] - len(space),
            has_alpha=bool(extras) and extras[0] != EXTRASAMPLE.UNSPECIFIED,
            premultiplied=extras[:1] == (EXTRASAMPLE.ASSOCALPHA,),
            mask=np.atleast_3d(mask.asarray() != 0) if mask else None,
            n_frames=_count_planes(file, page),
            profile=page.tags.valueof(_PROFILE),
            exif=_exif(path, file),
            xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
            dpi=page.resolution if "XResolution" in page.tags else None,
            resolution_unit=page.resolutionunit,
            copyable=not page.is_ome,
            nodata=_nodata(page, pixels.dtype),
            tiff=details,
            lost=tuple(_losses(file, page, pixels)),
        ).upright(page.tags.valueof(ExifTags.Base.Orientation, 1))


def _first_page(file: tifffile.TiffFile) -> tifffile.TiffPage:
    """Return the first page, unless it is missing, raw sensor data or too large."""
    if not file.pages:
        raise UnsuitableFileError(
            "It holds no picture, and may have been cut short. Copy it again."
        )
    page = file.pages.first
    if page.is_reduced or page.is_dng or page.photometric == PHOTOMETRIC.CFA:
        raise UnsuitableFileError("It looks like a camera's raw file. Develop it to a 16-bit TIFF.")
    check_size(page.imagewidth, page.imagelength * page.imagedepth, page.samplesperpixel)
    return page


def _mask_page(file: tifffile.TiffFile) -> tifffile.TiffPage | None:
    """Return the page that marks the measured pixels of the first, as GDAL writes it."""
    size, pages = file.pages.first.shaped[2:4], (page.aspage() for page in file.pages[1:])
    return next((page for page in pages if page.is_mask and page.shape == size), None)


def _outdated_tags(file: tifffile.TiffFile, page: tifffile.TiffPage) -> dict[int, str]:
    """Return the tags that would be false of the result, each with its name for a warning."""
    outdated: dict[int, str] = {}
    if is_turned := page.tags.valueof(ExifTags.Base.Orientation, 1) in range(2, 9):
        outdated |= dict.fromkeys(_POSITION_TAGS, "its position on the map")
        if {"ROI", "Overlays"} & set(file.imagej_metadata or {}):
            outdated |= dict.fromkeys(_IMAGEJ_TAGS, "its ImageJ overlays and info")
    if page.is_ome:
        xml = page.description.encode()
        files = {name.strip() for name in _OME_FILE.findall(xml)} - set(_OME_UUID.findall(xml)[:1])
        if is_turned or files or b"BinaryOnly" in xml:
            outdated[_DESCRIPTION] = "its OME-XML (which describes the original files)"
    return {code: name for code, name in outdated.items() if code in page.tags}


def _updated_tag(tag: tuple[Any, ...], dtype: np.dtype) -> tuple[Any, ...]:
    """Return a kept tag, less what it says of the old file and its values."""
    code, tag_type, _, value, once = tag
    if code == _GDAL_NOTES:
        return code, tag_type, None, _STATISTICS.sub(b"", value), once
    if code != _DESCRIPTION or not value.rstrip(b"\0 \r\n").endswith(b"OME>"):
        return tag
    name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name).encode()
    value = _OME_UUID.sub(b"", _OME_FILE.sub(b"", value))  # Without names, it means this file.
    value = re.sub(rb"""\s(SignificantBits|Interleaved)=["']\w*["']""", b"", value)
    value = re.sub(rb"""(<(?:\w+:)?Pixels\b[^>]*\sType=["'])\w+""", rb"\g<1>" + name, value)
    return code, tag_type, None, value, once


def _count_planes(file: tifffile.TiffFile, page: tifffile.TiffPage) -> int:
    """Count the images. ImageJ, MetaMorph and tifffile can store a stack under one directory."""
    n_pages = sum(not other.aspage().is_reduced for other in file.pages)
    counts = [page.imagedepth * (n_pages - (_mask_page(file) is not None))]
    if file.is_imagej:
        counts.append(int((file.imagej_metadata or {}).get("images", 1)))
    elif file.is_shaped or file.is_stk:
        counts.append(file.series[0].size // page.size)
    return max(counts)


def _details(file: tifffile.TiffFile, page: tifffile.TiffPage) -> TiffDetails:
    """Return the layout and the tags with which the result is to be written."""
    extras = tuple(map(int, page.extrasamples))
    if page.photometric in _GREYS and not any(extras):  # A microscope's channels, and not alpha.
        extras = ()
    kept = _KEPT_TAGS - set(_outdated_tags(file, page))
    if page.is_shaped:  # tifffile's note of the array's layout, which may change.
        kept.discard(_DESCRIPTION)
    if page.photometric in _GREYS:  # It only colours the display.
        kept.add(_COLOUR_MAP)
    lossless = getattr(page.compression, "name", "") in _LOSSLESS
    return TiffDetails(
        file.byteorder,
        page.compression if lossless else COMPRESSION.ADOBE_DEFLATE,
        extras,
        palette=page.colormap if file.is_imagej and _has_look_up_table(page) else None,
        inverted=file.is_imagej and page.photometric == PHOTOMETRIC.MINISWHITE,
        tags=tuple(tag.astuple() for tag in page.tags if tag.code in kept),
    )


def _has_look_up_table(page: tifffile.TiffPage) -> bool:
    """Return whether the palette is a smooth colour scale for measured values."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return False
    steps = np.abs(np.diff(page.colormap.astype(float)))
    return page.bitspersample == 8 and bool(steps.mean() < _MAX_LOOK_UP_STEP * page.colormap.max())


def _losses(file: tifffile.TiffFile, page: tifffile.TiffPage, pixels: np.ndarray) -> Iterator[str]:
    """Yield the name of each part of the file that the result will lack."""
    for tag in page.tags:
        if tag.code not in _KEPT_TAGS | _REPLACED:
            yield f"its tag {tag.name}"
    yield from _outdated_tags(file, page).values()
    if any(other.aspage().is_reduced for other in file.pages):
        yield "its smaller copies"
    if _NODATA in page.tags and _nodata(page, pixels.dtype) is None:
        yield "its nodata value"
    if page.is_shaped and set((file.shaped_metadata or [{}])[0]) - {"shape", "axes"}:
        yield "its description"
    if pixels.nbytes > _BIGTIFF_BYTES and any(code in page.tags for code in _EXIF_DIRECTORIES):
        yield "its EXIF"


def _nodata(page: tifffile.TiffPage, dtype: np.dtype) -> float | None:
    """Return GDAL's no-data value, scaled and rounded as `_pixels` gives it, or None."""
    if _NODATA not in page.tags or page.photometric not in _GREY_OR_RGB:
        return None
    try:
        value = float(page.tags.valueof(_NODATA).replace(",", "."))
    except ValueError:
        return None
    if dtype.kind != "f":
        return float(np.round(value * _bit_depth_scale(page)))
    # Programs round the lowest float in their own ways when they print it.
    lowest = float(np.finfo(dtype).min)
    return lowest if abs(value / lowest - 1) < 1e-5 else float(dtype.type(value))


def _bit_depth_scale(page: tifffile.TiffPage) -> float:
    """Return the factor that stretches depths such as 1 or 12 bits over their whole type."""
    dtype = np.dtype(page.dtype)
    if dtype.kind not in "bu" or page.bitspersample not in range(1, 8 * dtype.itemsize):
        return 1.0
    return (256**dtype.itemsize - 1) / (2**page.bitspersample - 1)


def _pixels(page: tifffile.TiffPage, details: TiffDetails) -> tuple[np.ndarray, str]:
    """Return the pixels (height, width, channels), white at the type's top, and their space."""
    planes = page.asarray(squeeze=False)[:, 0]  # Channels are either first or last.
    pixels = np.concatenate(list(planes), axis=-1)
    is_for_display = details.inverted or details.palette is not None
    photometric = PHOTOMETRIC.MINISBLACK if is_for_display else PHOTOMETRIC(page.photometric)
    if photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        # Entries have 16 bits, though some programs write 8.
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        rgb = palette.astype(np.uint8)[pixels[..., 0].astype(np.uint16)]
        return np.dstack([rgb, pixels[..., 1:].astype(np.uint8)]), "RGB"
    if (factor := _bit_depth_scale(page)) != 1:
        pixels = (pixels * factor).round().astype(f"u{pixels.itemsize}")
    if photometric == PHOTOMETRIC.MINISWHITE:
        pixels[..., 0] = 1 - pixels[..., 0] if pixels.dtype.kind == "f" else ~pixels[..., 0]
        return pixels, "L"
    if photometric == PHOTOMETRIC.YCBCR:
        decoded = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
        return pixels, "RGB" if decoded else "YCbCr"
    space = _SPACES.get(photometric, "")
    is_supported_type = pixels.dtype.kind in ("u" if space == "LAB" else "iuf")
    if not (space and is_supported_type and pixels.shape[2] >= len(space)):
        raise UnsuitableFileError(
            f"Its pixels are {photometric.name} in {pixels.dtype}. Save it as RGB or grey."
        )
    return pixels, space


def _exif(path: Path, file: tifffile.TiffFile) -> bytes | None:
    """Return the directories of the camera and of the GPS as an EXIF block, if there are any."""
    present = [code for code in _EXIF_DIRECTORIES if code in file.pages.first.tags]
    if not present:
        return None
    source, block = Image.Exif(), Image.Exif()
    source.endian, source.bigtiff = file.byteorder, file.is_bigtiff
    with path.open("rb") as stream:
        source.load_from_fp(stream, file.pages.first.offset)
        block.update({code: _directory(source, code) for code in present})
    return block.tobytes()


def _directory(exif: Image.Exif, code: int) -> dict:
    """Return an EXIF directory without its Interop pointer, which would dangle in a new file."""
    return {tag: value for tag, value in exif.get_ifd(code).items() if tag != ExifTags.IFD.Interop}


def encode(picture: Picture) -> bytes:
    """Return the content of a TIFF file, laid out like the original if that was a TIFF."""
    if picture.space == "YCbCr":
        picture = picture.as_rgb()
    alpha = EXTRASAMPLE.ASSOCALPHA if picture.premultiplied else EXTRASAMPLE.UNASSALPHA
    details = picture.tiff or TiffDetails(extrasamples=(alpha,) * picture.n_extra)
    big = picture.pixels.nbytes > _BIGTIFF_BYTES
    exif = Image.Exif()
    exif.load(b"" if big else picture.exif or b"")
    directories = {code: _directory(exif, code) for code in _EXIF_DIRECTORIES if code in exif}
    tags = [_updated_tag(tag, picture.pixels.dtype) for tag in details.tags]
    tags += _tags_of(picture, exif)
    # tifffile writes no pointers to directories, so the unused code below each is a placeholder.
    tags += [(code - 1, DATATYPE.LONG, 1, bytes(4), True) for code in directories]
    has_channels = picture.pixels.shape[2] > 1
    stream = io.BytesIO()
    tifffile.imwrite(
        stream,
        picture.pixels if has_channels else picture.pixels[..., 0],
        bigtiff=big,
        byteorder=">" if details.byteorder == ">" else "<",
        photometric=_photometric(picture, details),
        colormap=details.palette if picture.pixels.dtype == np.uint8 else None,
        planarconfig="contig" if has_channels else None,
        extrasamples=details.extrasamples or None,
        compression=details.compression,
        resolution=picture.dpi,
        resolutionunit=picture.resolution_unit if picture.dpi else None,
        software=False,
        metadata=None,
        extratags=tags,
    )
    if picture.mask is not None:
        stream.seek(0)
        with tifffile.TiffWriter(stream, append="force") as file:
            file.write(picture.mask[..., 0], photometric="mask", subfiletype=4, metadata=None)
    for code, entries in directories.items():
        _append_directory(stream, code, entries)
    return stream.getvalue()


def _tags_of(picture: Picture, exif: Image.Exif) -> Iterator[tuple]:
    """Yield the tags for the metadata in the fields of `Picture`, as tifffile takes them."""
    if picture.xmp:
        yield _XMP, DATATYPE.BYTE, len(picture.xmp), picture.xmp, True
    if picture.profile:
        yield _PROFILE, DATATYPE.UNDEFINED, len(picture.profile), picture.profile, True
    # Other formats keep these in their EXIF, which Pillow reads as Latin-1.
    for code in _TEXT_TAGS:
        if isinstance(text := exif.get(code), str):
            yield code, DATATYPE.ASCII, None, text.encode("latin-1", "replace"), True
    if picture.nodata is not None:
        yield _NODATA, DATATYPE.ASCII, None, f"{picture.nodata:.17g}", True
    palette = picture.tiff.palette if picture.tiff else None
    if palette is not None and picture.pixels.dtype != np.uint8:
        yield _COLOUR_MAP, DATATYPE.SHORT, palette.size, palette.ravel(), True


def _photometric(picture: Picture, details: TiffDetails) -> PHOTOMETRIC:
    if details.inverted:
        return PHOTOMETRIC.MINISWHITE
    if details.palette is not None and picture.pixels.dtype == np.uint8:
        return PHOTOMETRIC.PALETTE
    return {space: photometric for photometric, space in _SPACES.items()}[picture.space]


def _append_directory(stream: io.BytesIO, code: int, entries: dict) -> None:
    """Append an EXIF directory to a TIFF file, and turn its placeholder tag into the pointer."""
    stream.seek(0)
    with tifffile.TiffFile(stream) as file:
        tag_offset, order = file.pages.first.tags[code - 1].offset, file.byteorder
    prefix = b"II" if order == "<" else b"MM"
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=prefix, group=code)
    directory.update(entries)
    stream.write(bytes(stream.seek(0, io.SEEK_END) % 2))  # Directories start at even offsets.
    start = stream.tell()
    stream.write(directory.tobytes(start))
    stream.seek(tag_offset)
    stream.write(struct.pack(f"{order}HHII", code, DATATYPE.LONG, 1, start))
