"""The command-line example, on files as cameras and editors write them."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

pytestmark = pytest.mark.slow

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "deblur_photo.py"))


@pytest.fixture(scope="module")
def colour(hook, expose):
    blurred, sharp = expose(data.coffee()[230:330, 300:410] / 255, hook)
    return blurred.clip(0, 1), sharp


def run(path):
    EXAMPLE["main"]([str(path), "--output", str(path.parent / "out"), "--kernel-size", "11"])
    after, before, kernel = sorted((path.parent / "out").iterdir())
    assert Image.open(kernel).size == (88, 88)
    return before, after


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_rotated_photograph_comes_out_upright_and_sharper(colour, psnr, tmp_path, suffix):
    blurred, sharp = colour
    exif, path = Image.Exif(), tmp_path / f"shot{suffix}"
    exif[274] = 6
    quality = {"quality": 98} if suffix == ".jpg" else {}
    Image.fromarray(np.rot90(blurred * 255).astype(np.uint8)).save(path, exif=exif, **quality)
    before, after = (np.asarray(Image.open(file)) / 255 for file in run(path))
    assert psnr(before, blurred) > 38
    assert psnr(after, sharp) > psnr(before, sharp) + 2


@pytest.mark.parametrize(
    ("dtype", "white", "grey"),
    [(np.uint16, 4095, True), (np.uint16, 4095, False), (np.float32, 2.5, True)],
)
def test_tiff_keeps_its_depth(colour, psnr, tmp_path, dtype, white, grey):
    blurred, sharp = (image[..., 1] if grey else image for image in colour)
    pixels = (blurred * white).astype(dtype)
    tifffile.imwrite(tmp_path / "scan.tiff", pixels, photometric="minisblack" if grey else "rgb")
    before, after = map(tifffile.imread, run(tmp_path / "scan.tiff"))
    assert np.array_equal(before, pixels) and after.dtype == dtype
    assert psnr(after / white, sharp) > psnr(blurred, sharp) + 2


@pytest.mark.parametrize("mode", ["L", "LA", "RGB"])
def test_png_keeps_sixteen_bits(colour, psnr, tmp_path, mode):
    png = pytest.importorskip("png")
    blurred, sharp = (image[..., : len(mode)] for image in colour)
    pixels = (blurred * 65535).astype(np.uint16)
    png.from_array(pixels.reshape(len(pixels), -1), f"{mode};16").save(tmp_path / "deep.png")
    before, after = (
        np.reshape(list(png.Reader(bytes=file.read_bytes()).read()[2]), pixels.shape)
        for file in run(tmp_path / "deep.png")
    )
    assert np.array_equal(before, pixels)
    assert psnr(after[..., 0] / 65535, sharp[..., 0]) > psnr(blurred[..., 0], sharp[..., 0]) + 2
    assert np.array_equal(after[..., -1], before[..., -1]) == (mode == "LA")


@pytest.mark.parametrize(
    ("content", "message"), [(b"text", "not an image"), (None, "No such file")]
)
def test_unreadable_file_gets_a_message(tmp_path, capsys, content, message):
    if content:
        (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(SystemExit):
        run(tmp_path / "a.png")
    assert message in capsys.readouterr().err
