"""Edits that keep a file's XMP true of the result. Properties are known by their usual prefixes."""

import re

# The EXIF orientations that swap the axes, and those that then mirror x and y.
SWAPPED, MIRRORED_X, MIRRORED_Y = (5, 6, 7, 8), (2, 3, 6, 7), (3, 4, 7, 8)

# Patterns for the names of properties.
MAPS = rb"(?:hdrgm|HDRGainMap):\w+"
PARTS = MAPS + rb"|G?Camera:(?:MotionPhoto|MicroVideo)\w*|G?Container:Directory"
ENCODING = rb"dc:format|tiff:BitsPerSample|tiff:Compression|xmpNote:HasExtendedXMP"
OTHER_REGIONS = rb"\w+:ImageRegion|acdsee-rs:Regions"
_SIZES = rb"tiff:Image(?:Width|Length)|exif:(?:Pixel.Dimension|SubjectArea|SubjectLocation)"


def without(xmp: bytes, names: bytes) -> bytes:
    """Remove the properties that match `names`, written as elements or as attributes."""
    xmp = re.sub(rb"(?s)<(%b)(?=[\s/>])(?:[^>]*/>|.*?</\1\s*>)" % names, b"", xmp)
    return re.sub(rb"""\s(?:%b)\s*=\s*("[^"]*"|'[^']*')""" % names, b"", xmp)


def without_maps(xmp: bytes) -> bytes:
    """Remove the mentions of gain and depth maps, also from Google's list of a file's parts."""
    item = rb"(?s)<rdf:li\b(?:(?!</?rdf:li).)*?Semantic\W+(?:GainMap|Depth|Confidence).*?</rdf:li>"
    return without(re.sub(item, b"", xmp), MAPS)


def upright(xmp: bytes, orientation: int) -> bytes:
    """Reset the orientation, and turn the face regions of Windows and of the MWG's standard."""

    def turn_rectangle(match: re.Match[bytes]) -> bytes:
        x, y, w, h = map(float, match.groups()[1:])
        x, y, w, h = (y, x, h, w) if orientation in SWAPPED else (x, y, w, h)
        x = 1 - x - w if orientation in MIRRORED_X else x
        y = 1 - y - h if orientation in MIRRORED_Y else y
        return b"%b%f, %f, %f, %f" % (match[1], x, y, w, h)

    number = rb"\s*(-?\d*\.?\d+(?:[eE][-+]?\d+)?)"
    xmp = re.sub(rb"(:Rectangle(?:=.|>))" + b",".join([number] * 4), turn_rectangle, xmp)
    if orientation in SWAPPED:
        swap = bytes.maketrans(b"xywh", b"yxhw")
        xmp = re.sub(rb"\b(st(?:Area|Dim):)([xywh])\b", lambda m: m[1] + m[2].translate(swap), xmp)
    for axis, mirrored in (b"x", MIRRORED_X), (b"y", MIRRORED_Y):
        if orientation in mirrored:  # These are centres, in shares of the side.
            centre = rb"(stArea:%b(?:=.|>))%b" % (axis, number)
            xmp = re.sub(centre, lambda m: b"%b%f" % (m[1], 1 - float(m[2])), xmp)
    xmp = re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", xmp)
    return without(xmp, OTHER_REGIONS + b"|" + _SIZES)
