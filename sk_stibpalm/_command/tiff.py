"""TIFF files, through tifffile: Pillow holds only 8 bits of each colour."""

import io
import struct
from pathlib import Path

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .picture import Picture, TiffDetails, Unsuitable, check_size

_SPACES = {
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
    PHOTOMETRIC.CIELAB: "LAB",
}
_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "PACKBITS", "LZMA", "ZSTD")
_DESCRIPTION, _XMP, _PROFILE = 270, 700, 34675
# Tags that stay true of a sharpened picture: names, dates, rights, IPTC, and GeoTIFF's.
_KEPT = (269, _DESCRIPTION, 271, 272, 285, 305, 306, 315, 316, 18246, 33432, 33723)
_KEPT_GEO = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)
_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)


def read(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise Unsuitable("It holds no picture, and may have been cut short. Copy it again.")
        page = file.pages.first
        if page.is_reduced or page.is_dng or page.photometric == PHOTOMETRIC.CFA:
            raise Unsuitable("It looks like a camera's raw file. Develop it to a 16-bit TIFF.")
        check_size(page.imagewidth, page.imagelength * page.imagedepth, page.samplesperpixel)
        pixels, space = _pixels(page)
        extras = tuple(map(int, page.extrasamples))
        if space == "L" and not any(extras):  # Further channels of a microscope, not alpha.
            extras = ()
        kept = [tag for tag in page.tags if tag.code in _KEPT + _KEPT_GEO]
        if page.is_shaped:  # tifffile's note of the array's layout, which may change.
            kept = [tag for tag in kept if tag.code != _DESCRIPTION]
        lossless = getattr(page.compression, "name", "") in _LOSSLESS
        xmp = page.tags.valueof(_XMP)
        return Picture(
            pixels,
            "TIFF",
            space,
            n_extra=0 if space == "L" and not extras else pixels.shape[2] - len(space),
            has_alpha=bool(extras) and extras[0] != EXTRASAMPLE.UNSPECIFIED,
            n_frames=page.imagedepth * sum(not other.aspage().is_reduced for other in file.pages),
            profile=page.tags.valueof(_PROFILE),
            exif=_exif(path, file),
            xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
            dpi=page.resolution,
            tiff=TiffDetails(
                file.byteorder,
                page.compression if lossless else COMPRESSION.ADOBE_DEFLATE,
                extras,
                page.resolutionunit,
                tuple(tag.astuple() for tag in kept),
            ),
        ).upright(page.tags.valueof(ExifTags.Base.Orientation, 1))


def _pixels(page: tifffile.TiffPage) -> tuple[np.ndarray, str]:
    """(height, width, channels), with white at the top of the type, and the colour space."""
    planes = page.asarray(squeeze=False)[:, 0]  # Channels are either first or last.
    pixels = np.concatenate(list(planes), axis=-1)
    kind = PHOTOMETRIC(page.photometric)
    if kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
        # Entries have 16 bits, though some programs write 8.
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        rgb = palette.astype(np.uint8)[pixels[..., 0].astype(np.uint16)]
        return np.dstack([rgb, pixels[..., 1:].astype(np.uint8)]), "RGB"
    if pixels.dtype.kind in "bu" and page.bitspersample in range(1, 8 * pixels.itemsize):
        dtype = np.dtype(f"u{pixels.itemsize}")
        scale = np.iinfo(dtype).max / (2**page.bitspersample - 1)
        pixels = (pixels * scale).round().astype(dtype)
    if kind == PHOTOMETRIC.MINISWHITE:
        pixels[..., 0] = 1 - pixels[..., 0] if pixels.dtype.kind == "f" else ~pixels[..., 0]
        return pixels, "L"
    if kind == PHOTOMETRIC.YCBCR:
        decoded = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
        return pixels, "RGB" if decoded else "YCbCr"
    space = _SPACES.get(kind, "")
    plain = pixels.dtype.kind in ("u" if space == "LAB" else "iuf")
    if not (space and plain and pixels.shape[2] >= len(space)):
        raise Unsuitable(f"Its pixels are {kind.name} in {pixels.dtype}. Save it as RGB or grey.")
    return pixels, space


def _exif(path: Path, file: tifffile.TiffFile) -> bytes | None:
    """The camera's and the GPS's directories, as an EXIF block."""
    present = [code for code in _DIRECTORIES if code in file.pages.first.tags]
    if not present:
        return None
    source, block = Image.Exif(), Image.Exif()
    source.endian, source.bigtiff = file.byteorder, file.is_bigtiff
    with path.open("rb") as stream:
        source.load_from_fp(stream, file.pages.first.offset)
        block.update({code: _directory(source, code) for code in present})
    return block.tobytes()


def _directory(exif: Image.Exif, code: int) -> dict:
    """Without its pointer to a further directory, which would dangle in another file."""
    return {tag: value for tag, value in exif.get_ifd(code).items() if tag != ExifTags.IFD.Interop}


def encode(picture: Picture) -> bytes:
    if picture.space == "YCbCr":
        picture = picture.as_rgb()
    details = picture.tiff or TiffDetails(extrasamples=(EXTRASAMPLE.UNASSALPHA,) * picture.n_extra)
    big = picture.pixels.nbytes > 2**31  # LZW can expand noise, and offsets end at 2**32.
    exif = Image.Exif()
    exif.load(b"" if big else picture.exif or b"")
    directories = {code: _directory(exif, code) for code in _DIRECTORIES if code in exif}
    tags = [*details.tags]
    for code, data in [(_XMP, picture.xmp), (_PROFILE, picture.profile)]:
        if data:
            tags.append((code, 7 if code == _PROFILE else 1, len(data), data, True))
    # tifffile writes no pointers to directories. The unused numbers just below hold their places.
    tags += [(code - 1, 4, 1, bytes(4), True) for code in directories]
    several = picture.pixels.shape[2] > 1
    stream = io.BytesIO()
    tifffile.imwrite(
        stream,
        picture.pixels if several else picture.pixels[..., 0],
        bigtiff=big,
        byteorder=">" if details.byteorder == ">" else "<",
        photometric={space: kind for kind, space in _SPACES.items()}[picture.space],
        planarconfig="contig" if several else None,
        extrasamples=details.extrasamples or None,
        compression=details.compression,
        resolution=picture.dpi,
        resolutionunit=details.resolution_unit if picture.dpi else None,
        software=False,
        metadata=None,
        extratags=tags,
    )
    for code, entries in directories.items():
        _append_directory(stream, code, entries)
    return stream.getvalue()


def _append_directory(stream: io.BytesIO, code: int, entries: dict) -> None:
    stream.seek(0)
    with tifffile.TiffFile(stream) as file:
        place, order = file.pages.first.tags[code - 1].offset, file.byteorder
    prefix = b"II" if order == "<" else b"MM"
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=prefix, group=code)
    directory.update(entries)
    stream.write(bytes(stream.seek(0, io.SEEK_END) % 2))  # Directories start at even offsets.
    start = stream.tell()
    stream.write(directory.tobytes(start))
    stream.seek(place)
    stream.write(struct.pack(f"{order}HHII", code, 4, 1, start))
