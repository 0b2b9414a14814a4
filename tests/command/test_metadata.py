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
        self.kernel_, self._frame = self.kernels_[0, 0], None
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


NAMESPACES = {
    "rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "hdrgm": "http://ns.adobe.com/hdr-gain-map/1.0/",
    "Camera": "http://ns.google.com/photos/1.0/camera/",
    "Container": "http://ns.google.com/photos/1.0/container/",
    "Item": "http://ns.google.com/photos/1.0/container/item/",
    "mwg": "http://www.metadataworkinggroup.com/schemas/regions/",
    "stArea": "http://ns.adobe.com/xmp/sType/Area#",
    "MPReg": "http://ns.microsoft.com/photo/1.2/t/Region#",
    "ext": "http://iptc.org/std/Iptc4xmpExt/2008-02-29/",
}


def packet(attributes, elements):
    names = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in NAMESPACES.items())
    description = f'<rdf:Description xmp:Rating="5" {attributes}>{elements}</rdf:Description>'
    return f'<?xpacket begin="\ufeff"?><rdf:RDF {names}>{description}</rdf:RDF>'.encode()


def tags_of(name):
    with tifffile.TiffFile(name) as file:
        return {tag.name: tag.value for tag in file.pages.first.tags}


def aspect_of(name):
    tags = tags_of(name)
    assert tags["ResolutionUnit"] == 1
    return tuple(np.divide(*tags[axis + "Resolution"]) for axis in "XY")


def xmp_of(name):
    with Image.open(name) as image:
        return image.info["xmp"].decode()


def test_xmp_lists_only_what_the_result_still_holds(run, tmp_path):
    kinds = {"Primary": "image/jpeg", "GainMap": "image/jpeg", "MotionPhoto": "video/mp4"}
    items = "".join(
        f'<rdf:li><Container:Item Item:Semantic="{kind}" Item:Mime="{mime}"/></rdf:li>'
        for kind, mime in kinds.items()
    )
    directory = f"<Container:Directory><rdf:Seq>{items}</rdf:Seq></Container:Directory>"
    xmp = packet('hdrgm:Version="1.0" Camera:MotionPhoto="1"', directory)
    content = saved(RAMP, "MPO", save_all=True, append_images=[Image.fromarray(NOISE)])
    notes = segment(0xE1, b"http://ns.adobe.com/xap/1.0/\0" + xmp)
    (tmp_path / "a.jpg").write_bytes(content[:2] + notes + content[2:] + VIDEO)
    run("a.jpg")
    run("a.jpg", "--float")
    words = "Rating|hdrgm:Version|Camera:MotionPhoto|Primary|GainMap|video/mp4"
    kept = {"Rating", "Camera:MotionPhoto", "Primary", "video/mp4"}
    assert set(re.findall(words, xmp_of("a_sharp.jpg"))) == kept
    assert re.findall(words, tags_of("a_sharp.tif")["XMP"].decode()) == ["Rating"]


@pytest.mark.parametrize("orientation", range(2, 9))
def test_faces_turn_with_the_picture(run, tmp_path, orientation):
    pixels = np.zeros((40, 80), np.uint8)
    pixels[4:13, 8:29] = 255
    area = '<mwg:Area stArea:x="0.23125" stArea:y="0.2125" stArea:w="0.2625">'
    area += "<stArea:h>0.225</stArea:h></mwg:Area><ext:ImageRegion/>"
    exif = Image.Exif()
    exif.update({274: orientation, 0x8769: {0x9214: (18, 8, 21, 9)}})
    xmp = packet('MPReg:Rectangle="0.1, 0.1, 0.2625, 0.225"', area)
    (tmp_path / "a.jpg").write_bytes(saved(pixels, xmp=xmp, exif=exif))
    assert "lacks its IPTC or ACDSee regions" in run("a.jpg")
    with Image.open("a_sharp.jpg") as result:
        face = np.argwhere(np.asarray(result) > 128)[:, ::-1]
        corner, size, frame = face.min(axis=0), np.ptp(face, axis=0) + 1, np.tile(result.size, 2)
        assert result.getexif().get_ifd(0x8769)[0x9214] == (*face.mean(axis=0), *size)
    xmp = xmp_of("a_sharp.jpg")
    found = [float(re.search(rf'stArea:{name}(?:="|>)([\d.]+)', xmp)[1]) for name in "xywh"]
    assert_allclose(found * frame, [*(corner + size / 2), *size])
    found = re.search('Rectangle="(.*?)"', xmp)[1].split(",")
    assert_allclose(np.array(found, float) * frame, [*corner, *size])
    assert "ImageRegion" not in xmp


def write_ome(name, value, planes):
    """Writes one plane of an OME-TIFF set, whose files are named by `planes`."""
    data = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="{file}">urn:{file}</UUID></TiffData>'
        for z, file in enumerate(planes)
    )
    xml = (
        f'<?xml version="1.0"?><OME UUID="urn:{name}"><Image ID="Image:0"><Pixels ID="Pixels:0" '
        f'DimensionOrder="XYZCT" Type="uint16" SizeX="48" SizeY="40" SizeZ="{len(planes)}" '
        f'SizeC="1" SizeT="1" PhysicalSizeX="0.2">{data}</Pixels></Image></OME>'
    )
    tifffile.imwrite(name, np.full((40, 48), value, "u2"), description=xml, metadata=None)


@pytest.mark.parametrize("is_blurred", [True, False])
def test_an_ome_tiff_does_not_name_the_blurred_files(run, monkeypatch, is_blurred):
    monkeypatch.setattr("sk_stibpalm._command.sharpen.found_blur", lambda model: is_blurred)
    for value, name in enumerate(names := ["a.tif", "b.tif"]):
        write_ome(name, value, names)
    assert tifffile.imread("b.tif").shape == (2, 40, 48)
    assert "lacks its OME-XML" in run("b.tif")
    assert_array_equal(tifffile.imread("b_sharp.tif"), np.ones((40, 48), "u2"), strict=True)


def test_a_single_ome_tiff_keeps_its_xml_with_the_new_type(run):
    write_ome("a.tif", 7, ["a.tif"])
    assert run("a.tif", "--float") == ""
    with tifffile.TiffFile("a_sharp.tif") as result:
        assert 'Type="float"' in result.ome_metadata and "a.tif" not in result.ome_metadata
        assert 'PhysicalSizeX="0.2"' in result.ome_metadata
        assert_array_equal(result.asarray(), np.full((40, 48), 7, "f4"), strict=True)


@pytest.mark.parametrize("orientation", [1, 3])
def test_a_geotiff_keeps_its_mask_and_no_false_note(run, monkeypatch, orientation):
    monkeypatch.setattr(BlindDeconvolution, "transform", lambda self, X: np.full(X.shape, 9.0))
    mask = NOISE[..., 0] > 50
    gdal = (
        '<GDALMetadata><Item name="STATISTICS_MAXIMUM" sample="0">1</Item><Item name="A">b</Item>'
    )
    tags = [(42112, "s", 0, gdal), (33550, "d", 3, (1, 1, 0)), (274, "H", 1, orientation)]
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.ones((40, 48), "u2"), extratags=tags, metadata=None)
        file.write(mask, photometric="mask", subfiletype=4, metadata=None)
    warnings = run("a.tif")
    assert "lacks its position on the map." in warnings if orientation == 3 else warnings == ""
    mask = np.rot90(mask, orientation - 1)
    with tifffile.TiffFile("a_sharp.tif") as result:
        picture, second = result.pages
        assert second.is_mask and (33550 in picture.tags) == (orientation == 1)
        assert_array_equal(second.asarray(), mask)
        assert_array_equal(picture.asarray(), np.where(mask, 9, 1))
        assert picture.tags[42112].value == '<GDALMetadata><Item name="A">b</Item>'


@pytest.mark.parametrize("chroma", [420, 422, 444])
def test_heic_keeps_its_colour_resolution_and_pixel_shape(run, chroma):
    pillow_heif = pytest.importorskip("pillow_heif")
    options = {"chroma": chroma, "pixel_aspect_ratio": (2, 1)}
    pillow_heif.encode("RGB", (48, 40), RAMP.tobytes(), "a.heic", **options)
    assert run("a.heic") == run("a.heic", "--float") == ""
    info = pillow_heif.open_heif("a_sharp.heic").info
    assert {name: info[name] for name in options} == options
    assert aspect_of("a_sharp.tif") == (1, 2)


def test_pixel_aspect_ratios_are_kept(run, tmp_path):
    jpeg = saved(RAMP, dpi=(3, 2)).replace(b"JFIF\0\1\1\1", b"JFIF\0\1\1\0")
    (tmp_path / "a.jpg").write_bytes(jpeg)
    with open("b.png", "wb") as file:
        file.write((png := saved(RAMP, "PNG"))[:33])
        PngImagePlugin.putchunk(file, b"pHYs", struct.pack(">IIB", 3, 2, 0))
        file.write(png[33:])
    assert run("a.jpg", "b.png") == run("a.jpg", "--float") == ""
    info = Image.open("a_sharp.jpg").info
    assert (info["jfif_unit"], info["jfif_density"]) == (0, (3, 2))
    assert Image.open("b_sharp.png").info["aspect"] == (3, 2)
    assert aspect_of("a_sharp.tif") == (3, 2)


def test_no_resolution_is_made_up(run, tmp_path):
    Image.fromarray(RAMP).save("a.tif")
    (tmp_path / "b.jpg").write_bytes(captioned())
    assert run("a.tif", "b.jpg") == ""
    assert "dpi" not in Image.open("a_sharp.tif").info
    assert Image.open("b_sharp.jpg").info["jfif_unit"] == 0


def test_long_exif_and_xmp_are_kept(run, tmp_path):
    exif = Image.Exif()
    exif[0x8769] = {0x927C: (note := bytes(range(250)) * 360)}
    data = exif.tobytes()[6:]
    parts = b"".join(segment(0xE1, b"Exif\0\0" + part) for part in (data[:60000], data[60000:]))
    (tmp_path / "a.jpg").write_bytes(saved(RAMP, extra=parts))
    metadata, xmp = PngImagePlugin.PngInfo(), packet("", " " * 2**21).decode()
    metadata.add_itxt("XML:com.adobe.xmp", xmp, zip=True)
    Image.fromarray(RAMP).save("b.png", pnginfo=metadata)
    limit = PngImagePlugin.MAX_TEXT_CHUNK
    assert run("a.jpg", "b.png") == ""
    assert Image.open("a_sharp.jpg").getexif().get_ifd(0x8769)[0x927C] == note
    assert xmp_of("b_sharp.png") == xmp and limit == PngImagePlugin.MAX_TEXT_CHUNK
