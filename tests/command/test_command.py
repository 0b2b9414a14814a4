"""The command as people run it."""

import errno
import os
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import convolve

pytest.importorskip("imagecodecs")
tifffile = pytest.importorskip("tifffile")
from PIL import Image  # noqa: E402

from sk_stibpalm import BlindDeconvolution  # noqa: E402
from sk_stibpalm._command import main, sharpen  # noqa: E402

KERNEL = np.eye(7) / 7
SHARP = np.kron(np.random.default_rng(0).integers(30, 225, (12, 13, 3)), np.ones((8, 8, 1)))
BLURRED = convolve(SHARP, KERNEL[..., None]).round().astype(np.uint8)
KNOWN = ["--kernel", "kernel.npy"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("kernel.npy", KERNEL)
    Image.fromarray(BLURRED).save("a.png")
    return tmp_path


@pytest.fixture
def quick(monkeypatch):
    """For tests of names and messages: the blur is taken as found, and undone by inverting."""

    def fit(self, X):
        self.kernel_, self.confidence_ = KERNEL, 0.5
        return self

    monkeypatch.setattr(BlindDeconvolution, "fit", fit)
    monkeypatch.setattr(BlindDeconvolution, "transform", lambda self, X: 255.0 - X)


def error_left(pixels, where=np.s_[:]):
    return np.std((pixels - SHARP)[where]) / np.std((BLURRED - SHARP)[where])


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def test_one_blur_is_found_and_serves_all_files(capsys, monkeypatch):
    searched, fit = [], BlindDeconvolution.fit
    monkeypatch.setattr(
        BlindDeconvolution, "fit", lambda m, X: searched.append(m.update_kernel) or fit(m, X)
    )
    Image.fromarray(BLURRED).save("b.webp", lossless=True)
    assert main(["a.png", "-k", "11", "b.webp", "--same-blur", "--compare", "-o", "x/y"]) == 0
    assert searched == [True, False]
    assert error_left(np.asarray(Image.open("x/y/a_sharp.png"))) < 0.6
    assert error_left(np.asarray(Image.open("x/y/b_sharp.webp"))) < 0.6
    found = re.findall(r"blur (\d+) pixels, confidence [01]\.\d\d", capsys.readouterr().out)
    assert len(found) == 2 and 8 <= int(found[0]) <= 12
    assert_array_equal(np.asarray(Image.open("x/y/a_compare.png"))[32:128, 8:112], BLURRED)


def test_a_known_kernel_as_a_picture_sharpens_cmyk():
    Image.fromarray(np.eye(7, dtype=np.uint8) * 255).save("kernel.png")
    Image.fromarray(BLURRED).convert("CMYK").save("ink.tif")
    assert main(["ink.tif", "--kernel", "kernel.png"]) == 0
    with Image.open("ink_sharp.tif") as result:
        assert result.mode == "CMYK" and error_left(np.asarray(result.convert("RGB"))) < 0.6


def test_what_lies_under_transparent_pixels_stays_and_does_not_ring():
    pixels = np.dstack([BLURRED, np.full(BLURRED.shape[:2], 200, np.uint8)])
    pixels[:, :20] = 0
    Image.fromarray(pixels).save("cut.png")
    assert main(["cut.png", *KNOWN]) == 0
    result = np.asarray(Image.open("cut_sharp.png"))
    assert_array_equal(result[..., 3], pixels[..., 3])
    assert not result[:, :20].any() and error_left(result[..., :3], np.s_[:, 20:30]) < 0.8


def test_a_picture_without_blur_is_copied(folder, capsys):
    Image.new("RGB", (40, 30), "grey").save("flat.jpg")
    assert main(["flat.jpg"]) == 0
    assert contents(folder)["flat_sharp.jpg"] == contents(folder)["flat.jpg"]
    assert "no blur found" in capsys.readouterr().out


def test_bad_files_are_named_and_the_others_are_done(quick, folder, capsys):
    (folder / "text.jpg").write_text("text")
    (folder / "cut.png").write_bytes((folder / "a.png").read_bytes()[:900])
    (folder / "cut.tif").write_bytes(b"II*\0\xff\0\0\0")
    (folder / "album").mkdir()
    Image.fromarray(BLURRED).save("old.bmp")
    tifffile.imwrite("pages.tif", np.zeros((2, 9, 9), np.uint8))
    causes = {
        "text.jpg": "not an image",
        "cut.png": "damaged or cut short",
        "cut.tif": "cut short",
        "album": "is a folder",
        "gone.png": "No such file",
        "old.bmp": "BMP format",
        "pages.tif": "2 pictures",
    }
    assert main([*causes, "a.png", "-o", "out"]) == 1
    errors = capsys.readouterr().err
    for name, cause in causes.items():
        assert re.search(f"^{name}: error: .*{cause}", errors, re.M), name
    assert "7 of 8 files failed" in errors and os.listdir("out") == ["a_sharp.png"]


def test_wildcards_and_the_home_folder_are_expanded(quick, folder, monkeypatch, capsys):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(folder))
    (folder / "trip [1]").mkdir()
    for name in "trip [1]/b.png", "trip [1]/c.png", "[a].png":
        Image.fromarray(BLURRED).save(name)
    assert main(["~/trip [1]/*.png", "[a].png", "*.jpg", "-o", "~/out"]) == 1
    assert sorted(os.listdir("out")) == ["[a]_sharp.png", "b_sharp.png", "c_sharp.png"]
    assert "*.jpg: error: No such file" in capsys.readouterr().err


def test_a_closed_folder_is_tried_once_and_named(quick, monkeypatch, capsys):
    tries, usual = [], Path.open

    def open_unless_closed(path, *args, **kwargs):
        if path.parent.name != "closed":
            return usual(path, *args, **kwargs)
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "open", open_unless_closed)
    assert main(["a.png", "-o", "closed"]) == 1
    assert len(tries) == 1 and "Cannot write to closed: Access is" in capsys.readouterr().err


def test_an_earlier_result_is_replaced_only_on_request(quick, folder, capsys):
    (folder / "a_sharp.png").write_text("earlier")
    assert main(["a.png"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert contents(folder)["a_sharp.png"] == b"earlier"
    assert main(["a.png", "--overwrite"]) == 0
    assert_array_equal(Image.open("a_sharp.png"), 255 - BLURRED)


def test_an_input_is_never_replaced(quick, folder, capsys):
    Image.fromarray(BLURRED[::-1]).save("a_sharp.png")
    before = contents(folder)
    assert main(["a.png", str(folder / "a_sharp.png"), "--overwrite"]) == 1
    assert before.items() <= contents(folder).items()
    assert "a_sharp.png is an input" in capsys.readouterr().err


def test_two_files_of_one_name_do_not_share_a_result(quick, folder, capsys):
    (folder / "other").mkdir()
    Image.fromarray(BLURRED[::-1]).save("other/a.png")
    assert main(["a.png", "other/a.png", "-o", "out", "--overwrite"]) == 1
    assert_array_equal(Image.open("out/a_sharp.png"), 255 - BLURRED)
    assert "is the result for a.png" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "status"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_leaves_everything_as_it_was(quick, folder, monkeypatch, fault, status):
    def fail(_):
        raise fault

    (folder / "a_sharp.png").write_text("earlier")
    before = contents(folder)
    monkeypatch.setattr(os, "fsync", fail)
    assert main(["a.png", "--overwrite"]) == status
    assert contents(folder) == before


def test_warnings_name_each_file(quick, monkeypatch, capsys):
    monkeypatch.setattr(
        BlindDeconvolution, "transform", lambda _, X: warnings.warn("Hm.", stacklevel=1) or X * 1.0
    )
    Image.fromarray(BLURRED).save("b.png")
    assert main(["a.png", "b.png"]) == 0
    assert capsys.readouterr().err == "a.png: warning: Hm.\nb.png: warning: Hm.\n"


def test_progress_shows_on_a_terminal_only(quick, monkeypatch, capsys):
    pytest.importorskip("rich")
    main(["a.png"])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(os, "environ", {"TERM": "xterm"})
    main(["a.png", "--overwrite"])
    assert "[1/1] a.png: finding the blur" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-k", "0"], "number of pixels"),
        (["-k", "5", *KNOWN], "not allowed with"),
        (["--kernel", "gone.npy"], "No such file"),
        (["--kernel", "negative.npy"], "negative"),
        (["-o", "a.png"], "Name a folder"),
    ],
)
def test_wrong_options_stop_before_any_work(capsys, options, message):
    np.save("negative.npy", -KERNEL)
    with pytest.raises(SystemExit, match="2"):
        main(["a.png", *options])
    assert message in capsys.readouterr().err


def test_a_missing_library_names_the_extra(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "sk_stibpalm._command.cli", raising=False)
    monkeypatch.setitem(sys.modules, "sk_stibpalm._command.picture", None)
    assert main(["a.png"]) == 1
    assert "sk_stibpalm[images]" in capsys.readouterr().err


@pytest.mark.parametrize(("kernel", "length"), [(np.ones((1, 15)), 15), (np.eye(11), 15)])
def test_blur_length_ignores_the_window(kernel, length):
    assert sharpen.blur_length(np.pad(kernel, 9)) == length
