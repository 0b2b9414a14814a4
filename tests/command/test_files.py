"""Files are read and written again, and other libraries say what they then hold."""

import io
import struct
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("imagecodecs")
tifffile = pytest.importorskip("tifffile")
from PIL import Image, ImageCms, ImageOps, PngImagePlugin  # noqa: E402

from sk_stibpalm._command import files  # noqa: E402

RAMPS = np.add.outer(np.add.outer(np.arange(24) * 2, np.arange(32) * 4), [0, 20, 40, 60])
RAMPS = RAMPS.astype(np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" xmp:Rating="5"/></x:xmpmeta>'


def rewritten(path):
    picture = files.read(path)
    return io.BytesIO(files.encode(picture.with_intensities(picture.intensities())))


def camera_exif(orientation):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: orientation})
    exif[0x8769] = {33434: 0.125, 36867: "2020:01:02 03:04:05", 40962: 32, 40963: 24}
    exif[0x8825] = {1: "N", 2: (1.0, 2.0, 3.0)}
    return exif.tobytes()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF"])
def test_pixels_come_upright_with_their_metadata(tmp_path, kind, orientation):
    image, path = Image.fromarray(RAMPS[..., :3]), tmp_path / "misnamed.dat"
    image.save(path, kind, exif=camera_exif(orientation), icc_profile=PROFILE, lossless=True)
    image.getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(image), int)
    with Image.open(rewritten(path)) as result:
        exif = result.getexif()
        assert result.format == kind and result.info["icc_profile"] == PROFILE
        assert exif.get(274, 1) == 1 and exif[271] == "Maker"
        camera = exif.get_ifd(0x8769)
        assert (camera[33434], camera[36867]) == (0.125, "2020:01:02 03:04:05")
        assert (camera[40962], camera[40963]) == result.size
        assert exif.get_ifd(0x8825)[2] == (1, 2, 3)
        assert np.abs(np.asarray(result) - expected).max() <= (8 if kind in ("JPEG", "AVIF") else 0)


@pytest.mark.parametrize(
    ("kind", "mode", "expected"),
    [("JPEG", mode, mode) for mode in ("L", "CMYK")]
    + [("PNG", mode, mode) for mode in ("L", "LA", "RGBA", "I;16")]
    + [("TIFF", mode, mode) for mode in ("L", "LA", "RGBA", "CMYK", "LAB", "F", "I")]
    + [(kind, *modes) for kind in ("PNG", "TIFF") for modes in [("P", "RGB"), ("1", "L")]]
    + [("WEBP", "RGBA", "RGBA"), ("TIFF", "YCbCr", "RGB")],
)
def test_modes(tmp_path, kind, mode, expected):
    image = Image.fromarray(RAMPS)
    image = image if mode.endswith("A") else image.convert("L" if mode == "I;16" else "RGB")
    image.convert(mode).save(tmp_path / "a", kind, lossless=True, exact=True)
    with Image.open(rewritten(tmp_path / "a")) as result:
        assert result.mode == expected
        slack = 4 if kind == "JPEG" or mode == "YCbCr" else 0
        wanted = image.convert(mode).convert(expected)
        assert_allclose(np.asarray(result, float), np.asarray(wanted, float), atol=slack)


def test_a_transparent_palette_entry_becomes_alpha(tmp_path):
    Image.fromarray(RAMPS[..., :3]).convert("P").save(tmp_path / "a.png", transparency=0)
    with Image.open(tmp_path / "a.png") as source:
        assert_array_equal(Image.open(rewritten(tmp_path / "a.png")), source.convert("RGBA"))


@pytest.mark.parametrize("mode", ["LA", "RGB", "RGBA"])
def test_png_keeps_sixteen_bits_and_its_metadata(tmp_path, mode):
    png = pytest.importorskip("png")
    rows = (RAMPS[..., : len(mode)] * np.uint16(251)).reshape(24, -1)
    png.from_array(rows, f"{mode};16", {"gamma": 0.5}).save(tmp_path / "a.png")
    _, _, result, info = png.Reader(file=rewritten(tmp_path / "a.png")).read()
    assert_array_equal(list(result), rows)
    assert info["gamma"] == 0.5


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_xmp_and_resolution_turn_with_the_picture(tmp_path, kind):
    metadata = PngImagePlugin.PngInfo()
    metadata.add_itxt("XML:com.adobe.xmp", XMP.decode())
    Image.fromarray(RAMPS[..., 0]).save(
        tmp_path / "a", kind, exif=camera_exif(6), xmp=XMP, pnginfo=metadata, dpi=(100, 200)
    )
    with Image.open(rewritten(tmp_path / "a")) as result:
        assert result.size == (24, 32) and result.info["xmp"] == XMP.replace(b'"6"', b'"1"')
        assert_allclose(result.info["dpi"], (200, 100), atol=0.1)


@pytest.mark.parametrize("dtype", ["u2", "i2", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "layout",
    [
        {"photometric": "rgb", "extrasamples": [1], "compression": "lzw", "byteorder": ">"},
        {"photometric": "rgb", "planarconfig": "separate", "tile": (16, 16), "bigtiff": True},
        {"photometric": "minisblack", "planarconfig": "contig", "compression": "zlib"},
    ],
)
def test_tiff_keeps_type_compression_and_tags(tmp_path, dtype, layout):
    pixels = RAMPS.astype(dtype) * 100
    stored = np.moveaxis(pixels, -1, 0) if "tile" in layout else pixels
    tifffile.imwrite(
        tmp_path / "a.tif",
        stored,
        iccprofile=PROFILE,
        description="A scan",
        metadata=None,
        resolution=(5, 7),
        resolutionunit=3,
        **layout,
    )
    with (
        tifffile.TiffFile(tmp_path / "a.tif") as a,
        tifffile.TiffFile(rewritten(tmp_path / "a.tif")) as b,
    ):
        assert_array_equal(b.asarray(), pixels, strict=True)
        for name in (
            "photometric",
            "compression",
            "extrasamples",
            "description",
            "resolution",
            "resolutionunit",
            "iccprofile",
        ):
            assert getattr(b.pages.first, name) == getattr(a.pages.first, name), name


def test_tiff_with_white_at_zero_or_jpeg_inside_looks_the_same(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", RAMPS[..., 0], photometric="miniswhite")
    tifffile.imwrite(tmp_path / "b.tif", RAMPS[..., :3], compression="jpeg")
    assert_array_equal(tifffile.imread(rewritten(tmp_path / "a.tif")), 255 - RAMPS[..., 0])
    assert_allclose(tifffile.imread(rewritten(tmp_path / "b.tif")), RAMPS[..., :3] * 1.0, atol=6)


def test_overshoot_is_clipped_and_does_not_wrap(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.array([[1, 2, 3]], np.uint16))
    values = np.array([[[-5.0], [np.nan], [7e4]]])
    assert files.read(tmp_path / "a.tif").with_intensities(values).pixels.ravel().tolist() == [
        0,
        2,
        65535,
    ]


def test_turning_moves_nothing_within_the_exif_block(tmp_path):
    Image.fromarray(RAMPS[..., 0]).save(tmp_path / "a.jpg", exif=camera_exif(3) + b"maker's data")
    result = Image.open(rewritten(tmp_path / "a.jpg")).info["exif"]
    assert result == camera_exif(1) + b"maker's data"


def test_damaged_exif_does_not_lose_the_picture(tmp_path):
    Image.fromarray(RAMPS[..., 0]).save(tmp_path / "a.jpg", exif=b"Exif\0\0nonsense")
    assert Image.open(rewritten(tmp_path / "a.jpg")).size == (32, 24)


def claiming(side, kind, path):
    """A small file whose header says that it is huge."""
    Image.new("L", (4, 4)).save(path, kind)
    if kind == "TIFF":
        with tifffile.TiffFile(path, mode="r+") as file:
            for code in (256, 257, 278):
                file.pages.first.tags[code].overwrite(side, dtype=4)
        return path
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_a_huge_picture_is_refused_from_its_header(tmp_path, monkeypatch, kind):
    limit = Image.MAX_IMAGE_PIXELS
    with pytest.raises(ValueError, match="30000 x 30000 pixels, over the limit of 500 mega"):
        files.read(claiming(30000, kind, tmp_path / "a"))
    monkeypatch.setattr("sk_stibpalm._command.picture.memory_limit", lambda: 10**9)
    with pytest.raises(ValueError, match="GB of memory"):  # And not Pillow's lower limit.
        files.read(claiming(15000, kind, tmp_path / "b"))
    assert limit == Image.MAX_IMAGE_PIXELS
