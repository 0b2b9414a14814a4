"""What a file holds beside its pixels is kept, or else its loss is announced."""

import io
import re
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

imagecodecs = pytest.importorskip("imagecodecs")
tifffile = pytest.importorskip("tifffile")
from PIL import Image, IptcImagePlugin, PngImagePlugin  # noqa: E402

from sk_stibpalm import BlindDeconvolution  # noqa: E402
from sk_stibpalm._command import files, main  # noqa: E402

NOISE = np.random.default_rng(0).integers(0, 256, (40, 48, 3), np.uint8)
RAMP = np.add.outer(np.add.outer(np.arange(40), np.arange(48) * 3), [0, 20, 40]).astype(np.uint8)
VIDEO = b"\0\0\0\x10ftypmp42\0\0\0\0" + b"\0\0\0\x10mdat\xff\xd8\xff\xd9film"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command with a sharpening that changes nothing, and returns its warnings."""

    def fit(self, X):
        self.kernels_, self.confidence_ = np.eye(3)[None, None] / 3, 0.5
        return self

    def run(name, *options, status=0):
        assert main([name, *options]) == status
        return capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(BlindDeconvolution, "fit", fit)
    monkeypatch.setattr(BlindDeconvolution, "transform", lambda self, X: X * 1.0)
    return run


def saved(pixels, kind="JPEG", **options):
    Image.fromarray(pixels).save(stream := io.BytesIO(), kind, **options)
    return stream.getvalue()


def segment(marker, data):
    return bytes([0xFF, marker]) + struct.pack(">H", len(data) + 2) + data


def captioned():
    fields = {120: b"A caption", 116: b"The rights", 25: b"keyword"}
    iptc = b"".join(b"\x1c\2" + struct.pack(">BH", n, len(t)) + t for n, t in fields.items())
    block = b"Photoshop 3.0\0" + b"8BIM\4\4\0\0" + struct.pack(">I", len(iptc)) + iptc
    exif = Image.Exif()
    exif.update({271: "Maker", 33432: "The rights"})
    extra = segment(0xED, block) + segment(0xFE, b"First")
    return saved(RAMP, comment="Second", extra=extra, exif=exif)


def test_a_jpeg_keeps_its_iptc_comments_and_video(run, tmp_path):
    (tmp_path / "a.jpg").write_bytes(captioned() + VIDEO)
    assert run("a.jpg") == ""
    assert (tmp_path / "a_sharp.jpg").read_bytes().endswith(b"\xff\xd9" + VIDEO)
    with Image.open("a_sharp.jpg") as result:
        expected = {(2, 120): b"A caption", (2, 116): b"The rights", (2, 25): b"keyword"}
        assert IptcImagePlugin.getiptcinfo(result) == expected
        assert [data for name, data in result.applist if name == "COM"] == [b"First", b"Second"]
        assert_allclose(np.asarray(result, int), RAMP, atol=8)


def test_a_gain_map_is_announced_and_the_video_behind_it_is_kept(run, tmp_path):
    content = saved(RAMP, "MPO", save_all=True, append_images=[Image.fromarray(NOISE)])
    (tmp_path / "a.jpg").write_bytes(content + VIDEO)
    assert "lacks its further pictures" in run("a.jpg")
    result = (tmp_path / "a_sharp.jpg").read_bytes()
    assert result[result.index(b"\xff\xd9") + 2 :] == VIDEO and b"MPF\0" not in result


def test_a_float_tiff_keeps_the_exif_of_a_jpeg_and_names_the_rest(run, tmp_path):
    (tmp_path / "a.jpg").write_bytes(captioned() + VIDEO)
    assert re.search("lacks its IPTC .*, its comment and its video", run("a.jpg", "--float"))
    with tifffile.TiffFile("a_sharp.tif") as result:
        assert result.pages.first.tags["Copyright"].value == "The rights"
        assert_array_equal(result.asarray(), np.asarray(Image.open("a.jpg"), "f4"), strict=True)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_may_lack_its_end_marker_but_no_more(tmp_path, options):
    content, path = saved(NOISE, **options), tmp_path / "a.jpg"
    for missing in 1, 2:
        path.write_bytes(content[:-missing])
        assert_array_equal(files.read(path).pixels, Image.open(io.BytesIO(content)))
    boundaries = [found.start() for found in re.finditer(rb"\xff[\xc4\xda\xd0-\xd7]", content)]
    for length in len(content) - 20, len(content) // 2, *boundaries[-2:]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="cut short|not an image"):
            files.read(path)


def test_png_chunks_are_kept_unless_they_depend_on_the_pixels(run, tmp_path):
    metadata = PngImagePlugin.PngInfo()
    metadata.add(b"prIv", b"kept")
    metadata.add(b"caBX", b"signed")
    (tmp_path / "a.png").write_bytes(saved(RAMP, "PNG", pnginfo=metadata))
    assert "lacks its caBX chunk." in run("a.png")
    assert b"prIvkept" in (tmp_path / "a_sharp.png").read_bytes()


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("options", [[], ["--float"]])
def test_imagej_keeps_its_values_info_and_look_up_tables(run, dtype, options):
    table = np.outer([0, 1, 0], np.arange(256))
    metadata = {"Info": "Objective 63x", "LUTs": [table.astype("u1")], "unit": "um"}
    pixels = NOISE[..., 0].astype(dtype)
    tag = {"extratags": [(320, "H", 768, table.ravel().astype("u2") * 257, True)]}
    colours = {"colormap": table * 257} if dtype == "u1" else tag
    tifffile.imwrite("a.tif", pixels, imagej=True, metadata=metadata, **colours)
    assert run("a.tif", *options) == ""
    with tifffile.TiffFile("a_sharp.tif") as result:
        assert_array_equal(result.asarray(), pixels)
        assert_array_equal(result.pages.first.colormap, table * 257)
        for name, value in metadata.items():
            assert_array_equal(np.squeeze(result.imagej_metadata[name]), np.squeeze(value))


@pytest.mark.parametrize("imagej", [True, False])
def test_a_stack_under_one_directory_is_refused(run, imagej):
    tifffile.imwrite("a.tif", np.ones((5, 9, 9), "u2"), imagej=imagej, truncate=True)
    message = run("a.tif", status=1)
    assert "It holds 5 pictures" in message and "PoissonDeconvolution" in message


def test_unknown_tiff_tags_and_overviews_are_announced(run):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(RAMP, extratags=[(37724, 7, 6, b"layers", True)], metadata=None)
        file.write(RAMP[::2, ::2], subfiletype=1, metadata=None)
    assert "lacks its tag ImageSourceData and its smaller copies" in run("a.tif")


@pytest.mark.parametrize(
    ("dtype", "text", "nodata"),
    [("i2", "-9999", -9999), ("u1", "0", 0), ("f4", "-3.402823e+38", np.finfo("f4").min)],
)
def test_nodata_is_unobserved_stays_and_is_not_made(run, monkeypatch, dtype, text, nodata):
    def darken(_, X):
        assert_array_equal(np.isnan(X[..., 0]), is_missing)
        return np.full(X.shape, float(nodata))

    is_missing = NOISE[..., 0] < 50
    pixels = np.where(is_missing, nodata, 100).astype(dtype)
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, text, True)])
    monkeypatch.setattr(BlindDeconvolution, "transform", darken)
    assert run("a.tif") == ""
    with tifffile.TiffFile("a_sharp.tif") as result:
        assert float(result.pages.first.tags[42113].value) == nodata
        assert_array_equal(result.asarray() == nodata, is_missing)


@pytest.mark.parametrize(
    ("name", "pixels"),
    [("a.bmp", NOISE), ("a.ppm", NOISE), ("a.pgm", NOISE[..., 0].astype("u2") * 250)],
)
def test_bmp_and_netpbm_come_back_exactly(run, name, pixels):
    Image.fromarray(pixels).save(name)
    assert run(name) == ""
    assert_array_equal(Image.open(name.replace(".", "_sharp.")), pixels)


@pytest.mark.parametrize(
    ("content", "status", "message"),
    [
        (b"P5 # A scan\n2 2 4095\n" + bytes(8), 0, r"65535 instead of 4095\) and its comments"),
        (b"P6 2 2 65535\n" + bytes(24), 0, "255 instead of 65535"),
        (2 * (b"P5 2 2 255\n" + bytes(4)), 1, "2 pictures"),
    ],
)
def test_what_netpbm_loses_is_announced(run, tmp_path, content, status, message):
    (tmp_path / "a.pgm").write_bytes(content)
    assert re.search(message, run("a.pgm", status=status))


def test_a_deep_avif_keeps_its_colour_space_and_announces_its_depth(run, tmp_path):
    deep = imagecodecs.avif_encode(RAMP.astype("u2") * 4, bitspersample=10)
    codes = b"colrnclx\0\x0c\0\x12"  # Display P3, and the tone curve HLG.
    (tmp_path / "a.avif").write_bytes(re.sub(rb"(?s)colrnclx....", codes, deep))
    assert "lacks its depth beyond 8 bits." in run("a.avif")
    assert codes in (tmp_path / "a_sharp.avif").read_bytes()
    assert_allclose(np.asarray(Image.open("a_sharp.avif"), int), RAMP, atol=4)


@pytest.mark.parametrize(("mode", "depth"), [("RGB", 8), ("RGBA", 8), ("RGB;16", 10)])
def test_heic_comes_upright_with_its_depth_and_metadata(run, mode, depth):
    pillow_heif = pytest.importorskip("pillow_heif")
    pixels = np.dstack([RAMP, RAMP[..., 0]]) if mode == "RGBA" else RAMP
    pixels = pixels * np.uint16(257) if depth > 8 else pixels
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6})
    metadata = {"exif": exif.tobytes(), "xmp": b"<x:xmpmeta/>", "icc_profile": b"profile"}
    pillow_heif.encode(mode, (48, 40), pixels.tobytes(), "a.heic", quality=100, **metadata)
    assert run("a.heic") == ""
    result = pillow_heif.open_heif("a_sharp.heic", convert_hdr_to_8bit=False)
    assert_allclose(np.asarray(result, float), np.rot90(pixels, -1), atol=0.03 * pixels.max())
    assert result.info["bit_depth"] == depth and result.info["icc_profile"] == b"profile"
    exif.load(result.info["exif"])
    assert (exif[271], exif[274], result.info["xmp"]) == ("Maker", 1, b"<x:xmpmeta/>")


def test_the_maps_and_the_video_of_a_heic_are_announced(run, tmp_path):
    pillow_heif = pytest.importorskip("pillow_heif")
    pillow_heif.encode("RGBA", (8, 8), bytes(256), stream := io.BytesIO())
    # The alpha channel is stored as a depth map is, under another type.
    content = stream.getvalue().replace(b"auxid:1", b"auxid:2").replace(b":alpha", b":depth")
    (tmp_path / "a.heic").write_bytes(content + b"\0\0\0\x28mpvd" + VIDEO)
    assert "lacks its depth or HDR gain maps and its video" in run("a.heic")
