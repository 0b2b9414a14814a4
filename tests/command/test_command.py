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
from scipy.ndimage import convolve, gaussian_filter

pytest.importorskip("imagecodecs")
tifffile = pytest.importorskip("tifffile")
from PIL import Image  # noqa: E402

from sk_stibpalm import BlindDeconvolution  # noqa: E402
from sk_stibpalm._command import main, messages, sharpen  # noqa: E402
from sk_stibpalm._deconvolution.model_selection import BlurCandidate  # noqa: E402

KERNEL = np.eye(7) / 7
SHARP = np.kron(np.random.default_rng(0).integers(30, 225, (12, 13, 3)), np.ones((8, 8, 1)))
BLURRED = convolve(SHARP, KERNEL[..., None]).round().astype(np.uint8)
COLOURED = 255 * np.dstack([np.eye(7), np.eye(7)[::-1], np.outer(np.eye(7)[3], [1] * 7)]).astype(
    "u1"
)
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
        self.kernel_, self.kernels_, self.confidence_ = KERNEL, KERNEL[None, None], 0.5
        self._frame = None
        return self

    monkeypatch.setattr(BlindDeconvolution, "fit", fit)
    monkeypatch.setattr(BlindDeconvolution, "transform", lambda self, X: 255.0 - X)


def error_left(pixels, where=np.s_[:]):
    return np.std((pixels - SHARP)[where]) / np.std((BLURRED - SHARP)[where])


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


@pytest.mark.slow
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


def test_a_kernel_keeps_its_colours_only_if_they_differ(capsys):
    Image.fromarray(COLOURED).save("colour.png")
    Image.fromarray(COLOURED[..., 0]).convert("RGB").save("grey.png")
    assert_array_equal(sharpen.read_kernel(Path("colour.png")), COLOURED)
    assert_array_equal(sharpen.read_kernel(Path("grey.png")), COLOURED[..., 0])
    Image.fromarray(BLURRED[..., 0]).save("b.png")
    assert main(["b.png", "--kernel", "colour.png"]) == 1
    assert "3 colours that differ, and this picture has 1" in capsys.readouterr().err


@pytest.mark.parametrize("kernel", [COLOURED / 255 / 7, KERNEL[..., None].repeat(3, 2) - 1e-17])
def test_a_kernel_may_have_colours_and_round_off(kernel):
    planes = [convolve(SHARP[..., colour], kernel[..., colour]) for colour in range(3)]
    Image.fromarray(np.dstack(planes).round().astype(np.uint8)).save("b.png")
    np.save("kernel.npy", kernel)
    assert main(["b.png", *KNOWN, "--compare"]) == 0
    assert error_left(np.asarray(Image.open("b_sharp.png"))) < 0.6


def test_what_lies_under_transparent_pixels_stays_and_does_not_ring():
    pixels = np.dstack([BLURRED, np.full(BLURRED.shape[:2], 200, np.uint8)])
    pixels[:, :20] = 0
    Image.fromarray(pixels).save("cut.png")
    assert main(["cut.png", *KNOWN]) == 0
    result = np.asarray(Image.open("cut_sharp.png"))
    assert_array_equal(result[..., 3], pixels[..., 3])
    assert not result[:, :20].any() and error_left(result[..., :3], np.s_[:, 20:30]) < 0.8


def test_smoothing_is_a_multiple_of_the_automatic_weight():
    noisy = (BLURRED + np.random.default_rng(1).normal(0, 3, BLURRED.shape))[:48, :48]
    tifffile.imwrite("noisy.tif", noisy, photometric="rgb")
    results = {}
    for factor in "1", "1.000001", "0.1":
        assert main(["noisy.tif", *KNOWN, "--smoothing", factor, "-o", f"{factor}.tif"]) == 0
        results[factor] = tifffile.imread(f"{factor}.tif")
    assert np.std(results["1.000001"] - results["1"]) < 0.02
    assert np.std(results["0.1"] - results["1"]) > 0.5
    roughness = {name: np.median(np.abs(np.diff(one, axis=0))) for name, one in results.items()}
    assert roughness["0.1"] > 1.5 * roughness["1"]


def test_clipped_beads_are_announced_and_floats_keep_their_light(capsys):
    beads = np.zeros((64, 64))
    beads[[15, 30, 48], [40, 16, 45]] = 6e5, 7e5, 8e5
    blurred = np.random.default_rng(0).poisson(gaussian_filter(beads, 1.5) + 100)
    tifffile.imwrite("beads.tif", blurred.astype(np.uint16))
    np.save("psf.npy", gaussian_filter(np.pad([[1.0]], 6), 1.5))
    assert main(["beads.tif", "--kernel", "psf.npy"]) == 0
    share = int(re.search(r"(\d+)% of the light.*--float", capsys.readouterr().err)[1])
    assert main(["beads.tif", "--kernel", "psf.npy", "--float", "-o", "float.tif"]) == 0
    assert "--float" not in capsys.readouterr().err
    cut, whole = ((tifffile.imread(f"{n}.tif") - 100.0).sum() for n in ("beads_sharp", "float"))
    assert whole == pytest.approx(beads.sum(), rel=0.03)
    assert share == pytest.approx(100 * (1 - cut / whole), abs=3)


@pytest.mark.parametrize(
    ("options", "kernel", "advice"),
    [
        (["-k", "999"], None, "Make --kernel-size smaller"),
        (KNOWN, np.ones((200, 200)), "--kernel smaller"),
        (KNOWN, np.fft.ifftshift(np.pad(KERNEL, 7)), "middle of the --kernel file"),
        (KNOWN, np.pad(KERNEL, 7) + 0.002, "Subtract that from the --kernel file"),
    ],
)
def test_advice_names_options_and_not_arguments(monkeypatch, capsys, options, kernel, advice):
    monkeypatch.setattr(BlindDeconvolution, "transform", lambda _, X: X * 1.0)
    if kernel is not None:
        np.save("kernel.npy", kernel)
    main(["a.png", *options])
    errors = capsys.readouterr().err
    assert advice in errors and not re.search("[_=]|init", errors)


def test_doubt_is_reworded_and_other_advice_on_arguments_is_dropped():
    with pytest.warns(UserWarning) as caught:
        BlurCandidate(KERNEL, 1.0, 0.0).warn_if_doubtful()
    text = messages.reword(f"{caught[0].message} Or set max_iter=9.")
    assert "--kernel-size" in text and not re.search("[_=]|init", text)


def test_a_folder_stands_for_its_pictures_but_not_for_earlier_results(quick, folder, capsys):
    Image.fromarray(BLURRED).save("B.JPG")
    Image.fromarray(BLURRED[:5, :5, 0]).save("psf.png")
    (folder / "._B.JPG").write_text("hidden")
    before = set(contents(folder))
    for _ in range(2):
        assert main([".", "--kernel", "psf.png", "--compare", "--overwrite"]) == 0
    made = {"a_sharp.png", "a_compare.png", "B_sharp.JPG", "B_compare.png"}
    assert set(contents(folder)) - before == made
    assert "passing over 2 of its entries: kernel.npy, psf.png" in capsys.readouterr().err


def test_an_output_named_like_a_picture_is_that_picture(quick, folder, capsys):
    assert main(["a.png", "-o", "new/out.png", "--compare"]) == 0
    assert sorted(contents(folder / "new")) == ["out.png", "out_compare.png"]
    assert main(["a.png", "-o", "out.jpg"]) == 1
    assert "Pass --output out.png" in capsys.readouterr().err and not os.path.exists("out.jpg")
    assert main(["a.png", "-o", "a.png", "--overwrite"]) == 1
    assert_array_equal(Image.open("a.png"), BLURRED)
    assert main(["a.png", "-o", "album.jpg/"]) == 0
    assert os.listdir("album.jpg") == ["a_sharp.png"]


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
    Image.fromarray(BLURRED).save("old.gif")
    tifffile.imwrite("pages.tif", np.zeros((2, 9, 9), np.uint8))
    causes = {
        "text.jpg": "not an image",
        "cut.png": "damaged or cut short",
        "cut.tif": "cut short",
        "album": "folder with no pictures",
        "gone.png": "No such file",
        "old.gif": "GIF format",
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
        (["--kernel", "stack.tif"], "2 pictures"),
        (["-o", "kernel.npy"], "Name a folder"),
        (["b.png", "-o", "out.png"], "one file, for 2 inputs"),
        (["--smoothing", "0"], "factor above 0"),
        (["--smoothing", "nan"], "factor above 0"),
    ],
)
def test_wrong_options_stop_before_any_work(capsys, options, message):
    np.save("negative.npy", KERNEL - 0.001)
    tifffile.imwrite("stack.tif", np.ones((2, 5, 5)))
    with pytest.raises(SystemExit, match="2"):
        main(["a.png", *options])
    assert message in capsys.readouterr().err


def test_a_missing_library_names_the_extra(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "sk_stibpalm._command.cli", raising=False)
    monkeypatch.setitem(sys.modules, "sk_stibpalm._command.picture", None)
    assert main(["a.png"]) == 1
    assert "sk_stibpalm[images]" in capsys.readouterr().err


def test_heic_without_its_library_names_the_extra(folder, monkeypatch, capsys):
    (folder / "a.heic").write_bytes(b"\0\0\0\x14ftypmif1\0\0\0\0heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert main(["a.heic"]) == 1
    assert "sk_stibpalm[images]" in capsys.readouterr().err


@pytest.mark.parametrize(("kernel", "length"), [(np.ones((1, 15)), 15), (np.eye(11), 15)])
def test_blur_length_ignores_the_window(kernel, length):
    assert sharpen.blur_length(np.pad(kernel, 9)) == length


@pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits.")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_results_have_no_more_readers_than_their_input(quick, folder, mode):
    (folder / "a.png").chmod(mode)
    assert main(["a.png", "--compare"]) == 0
    for name in "a_sharp.png", "a_compare.png":
        assert (folder / name).stat().st_mode & 0o777 & ~mode <= 0o200


def test_inputs_that_differ_in_their_suffix_get_results_of_their_own(quick, folder):
    Image.fromarray(BLURRED).save("a.jpg")
    for _ in range(2):  # The second run must know the results of the first.
        assert main([".", "--compare", "--float", "--overwrite"]) == 0
    made = {f"a_{kind}_{end}" for kind in ("jpg", "png") for end in ("sharp.tif", "compare.png")}
    assert set(contents(folder)) == {"a.jpg", "a.png", "kernel.npy", *made}


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1)])
@pytest.mark.slow
def test_the_rim_of_premultiplied_alpha_is_sharpened(dtype, white):
    alpha = np.clip((40 - np.hypot(*(np.indices(SHARP.shape[:2]) - 48))) / 4, 0, 1)[..., None]
    pixels = np.dstack([BLURRED / 255 * alpha, alpha]) * white
    pixels = (pixels if white == 1 else pixels.round()).astype(dtype)
    tifffile.imwrite("b.tif", pixels, photometric="rgb", extrasamples=["assocalpha"])
    assert main(["b.tif", *KNOWN, "--gamma", "1"]) == 0
    result, rim = tifffile.imread("b_sharp.tif"), ((alpha > 0) & (alpha < 1))[..., 0]
    before, after = (
        np.std((x[..., :3] / white - SHARP / 255 * alpha)[rim]) for x in (pixels, result)
    )
    assert after < 0.7 * before
    assert_array_equal(result[..., 3], pixels[..., 3])
    assert white == 1 or (result[..., :3] <= result[..., 3:]).all()


def test_flags_reach_the_estimator(quick, monkeypatch):
    seen, fit = [], BlindDeconvolution.fit
    monkeypatch.setattr(BlindDeconvolution, "fit", lambda m, X: seen.append(m) or fit(m, X))
    assert main(["a.png", "--gamma", "1.8", "--varying", "--no-overlays"]) == 0
    assert main(["a.png", "--overwrite"]) == 0
    found = [(model.gamma, model.varying, model.detect_overlays) for model in seen]
    assert found == [(1.8, True, False), ("auto", "auto", True)]


@pytest.mark.parametrize(
    "options",
    [["--gamma", "0"], ["--gamma", "nan"], ["--varying", "--uniform"], ["--varying", *KNOWN]],
)
def test_wrong_flags_are_refused_by_name(capsys, options):
    with pytest.raises(SystemExit, match="2"):
        main(["a.png", *options])
    assert f"error: {options[0]}" in capsys.readouterr().err


@pytest.mark.slow
def test_what_is_left_as_it_was_is_announced(capsys):
    pixels = np.pad(BLURRED // 2, [(10, 10), (0, 0), (0, 0)], constant_values=255)
    pixels[50:55, 30:35] = 255
    Image.fromarray(pixels).save("b.png")
    assert main(["b.png", *KNOWN]) == 0
    assert re.search(r"(?s)plain border.*x = 32, y = 52.*--no-overlays", capsys.readouterr().err)
    assert main(["b.png", *KNOWN, "--no-overlays", "-o", "c.png"]) == 0
    assert "caption" not in capsys.readouterr().err
    kept, changed = (
        np.asarray(Image.open(name))[49:56, 29:36] for name in ("b_sharp.png", "c.png")
    )
    assert (kept == pixels[49:56, 29:36]).all() and (changed != kept).any()
