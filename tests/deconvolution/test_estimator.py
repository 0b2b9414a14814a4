"""The scikit-learn contract, scores, and the state that a fit leaves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from sklearn import clone, config_context
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm._deconvolution import coarse_to_fine, tiling
from sk_stibpalm._deconvolution.latent import ImageProblem

# Without image_shape, a matrix is one picture: its rows are no samples, its columns no features.
IMAGE_FORM_FAILURES = {
    "check_n_features_in": "The width of an image is not a number of features.",
    "check_n_features_in_after_fitting": "transform takes images of any width.",
    "check_transformer_general": "It expects transform to refuse an image of another width.",
    "check_estimators_empty_data_messages": "The error speaks of images, not of features.",
    "check_fit1d": "An array with one axis is a signal.",
    "check_fit2d_predict1d": "An array with one axis is a signal.",
}


@pytest.mark.slow
@parametrize_with_checks(
    [
        BlindDeconvolution(image_shape=(1, -1)),
        BlindDeconvolution(image_shape=(1, -1), multiscale=False, max_iter=5),
        BlindDeconvolution(),
    ],
    expected_failed_checks=lambda model: {} if model.image_shape else IMAGE_FORM_FAILURES,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def model(pair):
    return BlindDeconvolution(11).fit(pair[0])


@pytest.mark.parametrize("white", [1, 255, 4095])
def test_score_with_a_reference_is_the_psnr(known, pair, white):
    sharp = white * pair[1]
    blurred = sharp + np.random.default_rng(0).normal(0, white / 1000, sharp.shape)
    model = known([[1]]).fit(blurred)
    expected = peak_signal_noise_ratio(sharp, model.transform(blurred), data_range=white)
    assert model.score(blurred, sharp) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("shift", "tolerance"), [((4, -7), 0.05), ((-2.4, 0.3), 1)])
@pytest.mark.slow
def test_score_aligns_the_images(known, pair, hook, psnr, shift, tolerance):
    blurred, sharp = pair
    moved = ndimage.shift(sharp, shift, order=5, mode="nearest")
    model, nothing = known(hook).fit(blurred), known([[1]]).fit(blurred)
    assert psnr(model.transform(blurred), moved) < psnr(blurred, moved)
    down, left = np.abs(np.round(shift)).astype(int)
    overlap = np.s_[:-down, left:] if shift[0] > 0 else np.s_[down:]
    expected = psnr(model.transform(blurred)[overlap], sharp[overlap])
    assert model.score(blurred, moved) == pytest.approx(expected, abs=tolerance)
    assert model.score(blurred, moved) > nothing.score(blurred, moved) + 8


def test_score_does_not_shift_the_subject_out_of_sight(known):
    sharp = np.zeros(100)
    sharp[3], sharp[50] = 1, np.nan
    seen = np.nan_to_num(sharp) / 2
    assert known([1]).fit(seen).score(seen, sharp) == pytest.approx(10 * np.log10(99 * 4), abs=0.1)


def test_set_output_may_come_before_image_shape(known, pair):
    table = pd.DataFrame(pair[0][:3]).add_prefix("pixel")
    model = known([1, 1, 1]).set_output(transform="pandas")
    assert model.image_shape is None
    assert list(clone(model).set_params(image_shape=(1, -1)).fit_transform(table)) == list(table)


def test_score_refuses_a_reference_of_another_shape(model, pair):
    with pytest.raises(ValueError, match="must hold sharp images"):
        model.score(pair[0], pair[1][1:])


@pytest.mark.filterwarnings("ignore:The image fits the kernel better")
def test_score_prefers_the_true_kernel(pair, hook):
    def score(kernel):
        return BlindDeconvolution(init=kernel, update_kernel=False).fit(pair[0]).score(pair[0])

    assert score(hook) > 1 + max(map(score, ([[1]], hook[::-1, ::-1], np.ones((5, 5)))))


@pytest.mark.slow
def test_grid_search_on_one_image_picks_a_good_alpha(scene, hook, expose):
    blurred, sharp = (image[None] for image in expose(scene, hook, noise=0.01))
    model, alphas = BlindDeconvolution(init=hook, update_kernel=False), [1e-7, 1e-5, 1e-3]
    search = GridSearchCV(model, {"alpha": alphas}, cv=[([0], [0])]).fit(blurred)
    truth = [model.set_params(alpha=alpha).fit(blurred).score(blurred, sharp) for alpha in alphas]
    assert search.best_index_ == np.argmax(truth) == 1


@pytest.mark.slow
def test_grid_search_on_a_stack_picks_a_window_that_holds_the_blur(pair):
    stack = np.array([pair[0][:, :67], pair[0][:, 68:]])
    search = GridSearchCV(BlindDeconvolution(), {"kernel_size": [3, 13]}, cv=2).fit(stack)
    assert search.best_params_ == {"kernel_size": 13}


@pytest.mark.slow
def test_pipeline_keeps_column_names(pair):
    table = pd.DataFrame(pair[0][:20]).add_prefix("pixel")
    pipeline = make_pipeline(BlindDeconvolution(image_shape=(1, -1)), MaxAbsScaler())
    assert list(pipeline.set_output(transform="pandas").fit_transform(table)) == list(table)


@pytest.mark.parametrize("colours", [(), (3,)])
def test_images_stay_arrays_when_tables_become_frames(hook, pair, colours):
    image = np.multiply.outer(pair[0][:30, :40], np.ones(colours))
    model = BlindDeconvolution(init=hook, update_kernel=False)
    expected = model.fit_transform(image)
    with config_context(transform_output="pandas"):
        results = [model.transform(image), model.fit_transform(image)]
    results.append(make_pipeline(model).set_output(transform="pandas").fit_transform(image))
    for result in results:
        assert type(result) is np.ndarray and np.array_equal(result, expected)


@pytest.mark.slow
@pytest.mark.parametrize(("step", "multiscale"), [("attempt", True), ("epoch", False)])
def test_callbacks_follow_the_fit(pair, capsys, monitor_of, step, multiscale):
    callback = pytest.importorskip("sklearn.callback")
    pytest.importorskip("rich")
    blurred, sharp = (image[:70, :80] for image in pair)
    monitor, logged = monitor_of()
    model = BlindDeconvolution(11, multiscale=multiscale, max_iter=200 if multiscale else 4)
    model.set_callbacks(monitor, callback.ProgressBar()).fit(blurred, sharp)
    scores = logged(step)
    assert scores[-1] == pytest.approx(model.score(blurred, sharp))
    assert multiscale or len(scores) == 4
    assert "BlindDeconvolution - fit" in capsys.readouterr().out


def test_history_has_a_row_for_each_round(model):
    assert model.n_iter_ > 0
    for name in ("objective", "passes", "seconds"):
        assert model.history_[name].shape == (model.n_iter_ + 1,)
    assert (np.diff(model.history_["passes"]) > 0).all()


def test_warm_start_refines_the_kernel_in_fewer_rounds(model, pair):
    warm = pickle.loads(pickle.dumps(model)).set_params(warm_start=True).fit(pair[0])
    assert warm.n_iter_ < model.n_iter_ / 2
    assert warm.score(*pair) > model.score(*pair) - 2


def test_pickle_names_only_the_public_class(model, pair):
    stored = pickle.dumps(model)
    assert b"_deconvolution" not in stored
    assert np.array_equal(pickle.loads(stored).transform(pair[0]), model.transform(pair[0]))


def test_interrupted_fit_leaves_the_previous_model(model, pair, monkeypatch):
    model = pickle.loads(pickle.dumps(model))
    before = pickle.dumps(model)

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(tiling, "restore", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit_transform(pair[0].T)
    assert pickle.dumps(model) == before


def test_full_gradients_leave_the_global_generator_alone(pair):
    before = pickle.dumps(np.random.get_state())
    BlindDeconvolution(11).fit_transform(pair[0])
    assert pickle.dumps(np.random.get_state()) == before


def test_threads_do_not_change_the_search(hook, expose, monkeypatch, serial_and_shared):
    monkeypatch.setattr(coarse_to_fine, "_MIN_TASK_PIXELS", 1)
    stack = np.array([expose(data.camera()[90:170, j : j + 90] / 255, hook)[0] for j in (170, 240)])
    serial, shared = serial_and_shared(
        lambda: BlindDeconvolution(11).fit(stack), ImageProblem, "run_solver"
    )
    assert np.array_equal(shared.kernel_, serial.kernel_)
    assert np.array_equal(shared.history_["objective"], serial.history_["objective"])
