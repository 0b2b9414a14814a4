"""A camera that rolled: the blur is found, every method follows it, and it is not imagined."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution.rotation.trajectory import TrajectoryProblem

TIME = np.linspace(-1, 1, 41)
MOTIONS = np.c_[4 * np.sin(2.5 * TIME), 6 * TIME**2 + 2 * TIME, np.radians(1.4) * TIME]
MOTIONS -= MOTIONS.mean(axis=0)
SHARP = data.astronaut()[:320, 20:400].mean(axis=2) / 255


@pytest.fixture(scope="module")
def shot(turn):
    return turn(SHARP, MOTIONS) + np.random.default_rng(0).normal(0, 0.004, SHARP.shape)


@pytest.fixture(scope="module")
def model(shot):
    return BlindDeconvolution().fit(shot)


@pytest.fixture(scope="module")
def centre_only(model, shot):
    return BlindDeconvolution(init=model.kernel_, update_kernel=False).fit(shot)


@pytest.mark.slow
def test_a_roll_is_undone_out_to_the_corners(model, centre_only, shot, psnr):
    restored, uniform = model.transform(shot), centre_only.transform(shot)
    assert model.confidence_ > 0.5 and psnr(restored, SHARP) > psnr(shot, SHARP) + 5
    for corner in (np.s_[:90, :90], np.s_[-90:, :90], np.s_[-90:, -90:]):
        assert psnr(restored[corner], SHARP[corner]) > psnr(uniform[corner], SHARP[corner]) + 2


@pytest.mark.slow
def test_a_picture_that_only_rolled_is_not_called_sharp_for_its_crisp_middle(turn, psnr):
    scene = data.camera() / 255
    seen = turn(scene, MOTIONS * [0, 0, 0.6])
    assert psnr(BlindDeconvolution().fit_transform(seen), scene) > psnr(seen, scene) + 2


@pytest.mark.slow
def test_kernels_are_the_blur_from_corner_to_corner(model):
    grid = model.kernels_
    assert_array_equal(model.kernel_, grid[len(grid) // 2, grid.shape[1] // 2])
    assert_allclose(grid.sum(axis=(2, 3)), 1)
    for i, j in [(0, 0), (0, -1), (-1, 0), (-1, -1)]:
        down, right = (np.array(SHARP.shape) - 1) * (-np.array([i, j]) - 0.5)
        moves = MOTIONS[:, :2] + MOTIONS[:, 2:] * [-right, down]
        entries = np.argwhere(grid[i, j] >= 0)
        spread = np.cov(entries.T, aweights=grid[i, j].ravel(), bias=True)
        assert_allclose(spread, np.cov(moves.T, bias=True), atol=0.2 * np.trace(spread))
        middle = np.array(grid.shape[2:]) // 2
        assert_allclose(ndimage.center_of_mass(grid[i, j]), middle, atol=1e-3)


@pytest.mark.slow
def test_inverse_transform_and_score_follow_the_roll(model, centre_only, shot, psnr):
    again, uniform = (m.inverse_transform(SHARP) for m in (model, centre_only))
    assert psnr(again, shot) > max(psnr(uniform, shot) + 4, 37)
    assert model.score(shot) > centre_only.score(shot) + 0.5


@pytest.mark.slow
def test_another_size_gets_the_blur_of_the_centre(model):
    part = SHARP[:90, :100]
    assert_allclose(model.inverse_transform(part), ndimage.convolve(part, model.kernel_), atol=1e-9)


@pytest.mark.slow
def test_colours_missing_pixels_and_a_border_keep_the_roll_in_place(model, shot, psnr):
    framed = np.dstack([shot] * 3)
    framed[:40], framed[200:204, 100:104] = 1, np.nan
    restored = model.transform(framed)
    assert_array_equal(restored[:40], 1)
    assert psnr(restored[60:, :, 1], model.transform(shot)[60:]) > 32


@pytest.mark.slow
def test_a_curved_colour_picture_is_restored_in_layers(model, turn, psnr):
    scene = ndimage.zoom(data.astronaut()[:320, 20:400] / 255, (1.5, 1.5, 1), order=1)
    big = pickle.loads(pickle.dumps(model))
    vars(big).update(_frame=scene.shape[:2], gamma_=2.2)
    seen = big.inverse_transform(scene)
    assert psnr(big.transform(seen), scene) > psnr(seen, scene) + 8


@pytest.mark.slow
def test_a_stored_model_holds_plain_arrays(model, shot):
    stored = pickle.dumps(model)
    assert b"_deconvolution" not in stored
    assert_array_equal(pickle.loads(stored).inverse_transform(shot), model.inverse_transform(shot))


@pytest.mark.slow
def test_a_uniform_blur_stays_uniform_unless_a_roll_is_asked_for(hook, expose, psnr):
    blurred, sharp = expose(SHARP[:190, 100:300], hook)
    assert BlindDeconvolution(15).fit(blurred).kernels_.shape == (1, 1, 15, 15)
    forced = BlindDeconvolution(15, varying=True).fit(blurred)
    assert min(forced.kernels_.shape[:2]) > 1 and forced.kernel_.shape == (15, 15)
    assert psnr(forced.transform(blurred), sharp) > psnr(blurred, sharp) + 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_threads_do_not_change_the_poses(shot, serial_and_shared):
    def fit():
        return BlindDeconvolution(21, varying=True).fit(shot[:100, :120])

    serial, shared = serial_and_shared(fit, TrajectoryProblem, "gradient")
    assert_array_equal(shared.kernels_, serial.kernels_)


@pytest.mark.parametrize(
    "image",
    [np.zeros((70, 80)), pytest.param(SHARP[:70, :80], marks=pytest.mark.slow)],
    ids=["flat", "sharp"],
)
def test_a_roll_that_is_not_there_warns(image):
    with pytest.warns(UserWarning, match="probably wrong|No kernel"):
        restored = BlindDeconvolution(varying=True).fit_transform(image)
    assert np.isfinite(restored).all()


@pytest.mark.parametrize(
    ("parameters", "shape", "message"),
    [
        ({"varying": "yes"}, (70, 70), "'varying' parameter"),
        ({"varying": True, "multiscale": False}, (70, 70), "needs the search"),
        (
            {"varying": True, "init": np.eye(3), "update_kernel": False},
            (70, 70),
            "needs the search",
        ),
        ({"varying": True}, (40, 300), "at least 64 pixels"),
    ],
)
def test_errors_name_the_cure(parameters, shape, message):
    with pytest.raises(ValueError, match=message):
        BlindDeconvolution(**parameters).fit(np.ones(shape))


@pytest.mark.slow
def test_the_command_reports_shares_and_can_forbid_a_roll(
    model, shot, tmp_path, monkeypatch, capsys
):
    pytest.importorskip("rich")
    from sk_stibpalm._command import main

    asked = []

    def fit(self, X):
        asked.append(self.varying)
        vars(self).update({name: v for name, v in vars(model).items() if "_" in name[0] + name[-1]})
        return self

    monkeypatch.setattr(BlindDeconvolution, "fit", fit)
    monkeypatch.chdir(tmp_path)
    for name in ("a.png", "b.png"):
        Image.fromarray((255 * shot.clip(0, 1)).round().astype(np.uint8)).save(name)
    assert main(["a.png", "b.png", "--same-blur", "--compare"]) == 0
    assert capsys.readouterr().out.count("pixels across the frame") == 2
    assert_array_equal(Image.open("a_sharp.png"), Image.open("b_sharp.png"))
    assert Image.open("a_compare.png").width > 2 * shot.shape[1] + 150
    assert main(["a.png", "--uniform", "--overwrite"]) == 0 and asked == ["auto", False]
