"""JPEG files, with the segments that Pillow drops and with whatever follows the picture."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from PIL import Image

from . import notes, raster
from .picture import JpegDetails, Picture

_START, _END = b"\xff\xd8", b"\xff\xd9"
_EOI, _SCAN, _APP0, _APP15, _COMMENT = 0xD9, 0xDA, 0xE0, 0xEF, 0xFE
_EXIF, _EXIF_BYTES = b"Exif\0\0", 65527  # How an EXIF segment starts, and what it holds at most.
# A marker with a length, or the end. Within a scan, 0xFF is followed by zero or by a restart.
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")
_PADDED_START = re.compile(rb"\0*(?=\xff\xd8\xff)")

# Segments are known by how their data begins. These are written anew.
_REPLACED = (b"JFIF", b"JFXX", b"Exif\0", b"http://ns.adobe.com/xap/", b"ICC_PROFILE\0", b"Adobe")
_FURTHER_PICTURES = "its further pictures (previews, depth or HDR gain maps)"
# These hold offsets into the old file, or a signature of the old pixels, and cannot be kept.
_LOST = {
    b"MPF\0": _FURTHER_PICTURES,
    b"urn:iso:std:iso:ts:21496": _FURTHER_PICTURES,
    b"JP": "its content credentials",
}


class _Segment(NamedTuple):
    """One marker segment of a JPEG file."""

    marker: int
    data: bytes
    end: int  # The offset in the file just after it.

    def label(self) -> str:
        """Return the name by which a warning refers to this segment."""
        if self.marker == _COMMENT:
            return "its comment"
        is_iptc = self.data.startswith(b"Photoshop")
        return "its IPTC caption and rights" if is_iptc else f"its APP{self.marker - _APP0} data"

    def loss(self) -> str | None:
        """Return the name of what is lost if this segment cannot be kept, and otherwise None."""
        names = (name for start, name in _LOST.items() if self.data.startswith(start))
        return None if self.marker == _COMMENT else next(names, None)

    def is_extra_metadata(self) -> bool:
        """Return whether this is metadata that `Picture` has no field for."""
        is_application = _APP0 <= self.marker <= _APP15
        return self.marker == _COMMENT or (is_application and not self.data.startswith(_REPLACED))

    def to_bytes(self) -> bytes:
        return bytes([0xFF, self.marker]) + (len(self.data) + 2).to_bytes(2, "big") + self.data


def read(image: Image.Image, content: bytes) -> Picture:
    """Read a JPEG file, with the extra segments and the trailing data that can be kept."""
    segments = list(_segments(content, 0))
    if segments[-1].marker == _EOI:
        picture, trailer = raster.from_pillow(image), content[segments[-1].end :]
    else:
        picture, trailer = _read_without_end_marker(content, segments), b""
    extras = [segment for segment in segments if segment.is_extra_metadata()]
    kept = [segment for segment in extras if not segment.loss()]
    lost = tuple(filter(None, map(_Segment.loss, extras)))
    if _FURTHER_PICTURES in lost:
        trailer = _after_pictures(trailer)
        picture = replace(picture, xmp=picture.xmp and notes.without_maps(picture.xmp))
    # A motion photo's video is found from the file's end, so the picture's length may change.
    appended = ["its video or other appended data"] if trailer.strip(b"\0\xff") else []
    return replace(
        picture,
        format="JPEG",
        n_frames=1,
        jpeg=JpegDetails(b"".join(map(_Segment.to_bytes, kept)), trailer),
        format_specific=(*map(_Segment.label, kept), *appended),
        lost=picture.lost + lost,
    )


def _segments(content: bytes, offset: int) -> Iterator[_Segment]:
    """Yield the segments of the picture at `offset`, up to its end marker if it has one."""
    while match := _MARKER.search(content, offset):
        marker, start = match[0][1], match.end()
        length = 0 if marker == _EOI else int.from_bytes(content[start : start + 2], "big")
        offset = start + length
        yield _Segment(marker, content[start + 2 : offset], offset)
        if marker == _EOI:
            return


def _after_pictures(trailer: bytes) -> bytes:
    """Return the trailing data without the embedded JPEG pictures at its start."""
    offset = 0
    while match := _PADDED_START.match(trailer, offset):
        ends = [segment.end for segment in _segments(trailer, match.end())]
        offset = max(ends, default=len(trailer))
    return trailer[offset:]


def _read_without_end_marker(content: bytes, segments: list[_Segment]) -> Picture:
    """Read a JPEG file that lacks its end marker, or raise EOFError if pixels are missing.

    Given a marker, the decoder would paint missing pixels grey. So the file counts as whole only
    if its scans cover all coefficients, and arbitrary further bytes change no pixel.
    """
    content = content.removesuffix(b"\xff")
    scans = [segment.data for segment in segments if segment.marker == _SCAN]
    # A single scan is decoded without the marker, and then fails if restarts are missing.
    filler = bytes(range(37, 250, 7)) + (_END if len(scans) > 1 else b"")
    with raster.opened(content + _END) as ended, raster.opened(content + filler) as continued:
        covered = sum(map(_finished_coefficients, scans)) >= 64 * len(ended.getbands())
        if not (covered and ended.tobytes() == continued.tobytes()):
            raise EOFError("the picture ends early")
        return raster.from_pillow(ended)


def _finished_coefficients(scan: bytes) -> int:
    """Count the coefficients, of 64 for each colour, that get their last bit in this scan."""
    colours, (first, last, bits) = scan[0], scan[-3:]
    return 0 if bits & 15 else colours * (last - first + 1)


def encode(picture: Picture) -> bytes:
    """Return the content of a JPEG file, with the kept segments and trailing data put back."""
    details = picture.jpeg or JpegDetails()
    # Without subsampling, the colours keep their full resolution.
    content = raster.encode(replace(picture, exif=None), quality=raster.QUALITY, subsampling=0)
    if picture.dpi and picture.resolution_unit == 1:  # Pillow always writes inches.
        content = re.sub(rb"(?s)(?<=JFIF\0..)\x01", b"\0", content, count=1)
    first = next(_segments(content, 0))
    offset = first.end if first.marker == _APP0 else len(_START)
    # Cameras continue a long EXIF block in further segments, which Pillow reads but cannot write.
    exif = (picture.exif or b"").removeprefix(_EXIF)
    parts = (_EXIF + exif[at : at + _EXIF_BYTES] for at in range(0, len(exif), _EXIF_BYTES))
    segments = b"".join(_Segment(_APP0 + 1, part, 0).to_bytes() for part in parts)
    content = content[:offset] + segments + content[offset:]
    for segment in _segments(content, 0):  # Readers expect JFIF, EXIF and XMP to come first.
        if not _APP0 <= segment.marker <= _APP15:
            break
        offset = segment.end
    return content[:offset] + details.segments + content[offset:] + details.trailer
