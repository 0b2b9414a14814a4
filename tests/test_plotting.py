import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MaxAbsScaler

from sk_stibpalm import BlindDeconvolution, ConsensusNMF, SparseNMF, SparseNMFCV
from sk_stibpalm.plotting import (
    ComponentsDisplay,
    ConvergenceDisplay,
    DeconvolutionDisplay,
    RankDisplay,
    StabilityDisplay,
    TopWordsDisplay,
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_mosaic_holds_each_component_scaled(X):
    model = SparseNMF(3, random_state=0).fit(X)
    _, ax = plt.subplots()
    display = ComponentsDisplay.from_estimator(model, (5, 8), ax=ax, n_cols=2)
    assert display.ax_ is ax
    last = model.components_[2].reshape(5, 8)
    assert_allclose(display.im_.get_array()[7:12, 1:9], last / last.max())


def test_mosaic_of_colour_and_zero_components():
    components = np.vstack([np.arange(12), np.zeros(12)])
    mosaic = ComponentsDisplay(components, (2, 2, 3)).plot().im_.get_array()
    assert_allclose(mosaic[1:3, 1:3], np.arange(12).reshape(2, 2, 3) / 11)
    assert not mosaic[1:3, 4:6].any()


def test_top_words_are_the_heaviest_and_never_zero():
    display = TopWordsDisplay([[1, 3, 0, 2], [0, 0, 5, 0]], list("abcd")).plot(n_words=2)
    words = [[label.get_text() for label in ax.get_yticklabels()] for ax in display.ax_]
    assert words == [["b", "d"], ["c"]]
    assert [bar.get_width() for bar in display.bars_[0]] == [3, 2]


def test_top_words_come_from_a_dataframe_and_divide_one_axes(X):
    model = SparseNMF(2, random_state=0).fit(pd.DataFrame(X).add_prefix("w"))
    figure, ax = plt.subplots()
    display = TopWordsDisplay.from_estimator(model, ax=ax)
    assert display.figure_ is figure
    assert display.ax_[1].get_yticklabels()[0].get_text() == f"w{model.components_[1].argmax()}"


@pytest.mark.parametrize("x", ["passes", "seconds"])
def test_convergence_draws_each_history(X, x):
    fits = {name: SparseNMF(3, solver=name, max_iter=5).fit(X) for name in ("palm", "spring")}
    display = ConvergenceDisplay.from_estimators(fits, x=x)
    for line, (name, fit) in zip(display.lines_, fits.items(), strict=True):
        assert line.get_label() == name
        assert_allclose(line.get_xydata().T, [fit.history_[x], fit.history_["objective"]])


def test_negative_objectives_get_a_linear_axis():
    display = ConvergenceDisplay({"pca": {"objective": np.array([1.0, -2.0])}}).plot(x="epochs")
    assert display.ax_.get_yscale() == "linear"


@pytest.mark.parametrize("shape", [(20, 24), (20, 24, 4), (2, 20, 24)])
def test_deconvolution_shows_the_first_image_on_one_scale(shape):
    image = np.random.default_rng(0).integers(0, 4096, shape, np.uint16)
    model = BlindDeconvolution(init=np.eye(3), update_kernel=False).fit(image)
    before, after, kernel = DeconvolutionDisplay.from_estimator(model, image).artists_
    pick = {2: np.s_[:], 3: np.s_[..., :3] if shape[-1] == 4 else np.s_[0]}[len(shape)]
    low, span = image[pick].min(), np.ptp(image[pick])
    assert_allclose(before.get_array(), (image[pick] - low) / span)
    assert_allclose(after.get_array(), ((model.transform(image)[pick] - low) / span).clip(0, 1))
    assert_allclose(kernel.get_array(), np.eye(3))


def test_a_grid_of_kernels_is_drawn_in_its_order():
    grid = np.zeros((2, 3, 9, 9))
    grid[..., 4, 4], grid[1, 0, 3, 4] = 0.5, 0.25
    picture = DeconvolutionDisplay(np.eye(8), np.eye(8), grid).plot().artists_[2].get_array()
    expected = np.zeros((10, 15))
    expected[2::5, 2::5], expected[6, 2] = 1, 0.5
    assert_allclose(picture, expected)


def test_signals_are_lines():
    display = DeconvolutionDisplay([1, 2, 3], [0, 2, 4], [[0.5, 0.5]]).plot()
    assert_allclose(display.artists_[1].get_ydata(), [0, 2, 4])


def test_errors_name_the_cure(X, monkeypatch):
    model = SparseNMF(2).fit(X)
    with pytest.raises(ValueError, match="product of 40"):
        ComponentsDisplay.from_estimator(model, (6, 6))
    with pytest.raises(ValueError, match="get_feature_names_out"):
        TopWordsDisplay.from_estimator(model)
    with pytest.raises(ValueError, match="one Axes or 2"):
        TopWordsDisplay.from_estimator(model, range(40), ax=plt.subplots(3)[1])
    with pytest.raises(TypeError, match="dict of labels"):
        ConvergenceDisplay.from_estimators([model])
    with pytest.raises(NotFittedError):
        ComponentsDisplay.from_estimator(SparseNMF(), (5, 8))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        ComponentsDisplay.from_estimator(model, (5, 8))


def test_shares_are_shown(X):
    model = SparseNMF(3, normalize="l1", random_state=0).fit(X)
    labels = [f"{round(100 * share)}%" for share in model.component_shares_]
    assert [
        t.get_text() for t in ComponentsDisplay.from_estimator(model, (5, 8)).ax_.texts
    ] == labels
    panels = TopWordsDisplay.from_estimator(model, range(40)).ax_
    assert [panel.get_title().split()[-1] for panel in panels] == [f"({s})" for s in labels]


def test_stability_and_error_against_the_rank(X):
    models = [ConsensusNMF(SparseNMF(rank), n_runs=3, random_state=0).fit(X) for rank in (4, 2)]
    mean, least, error = StabilityDisplay.from_estimators(models).lines_
    assert list(mean.get_xdata()) == [2, 4]
    assert_allclose(least.get_ydata(), [model.stability_.min() for model in models[::-1]])
    assert_allclose(error.get_ydata(), [model.reconstruction_err_ for model in models[::-1]])
    with pytest.raises(TypeError, match="ConsensusNMF"):
        StabilityDisplay.from_estimators([models[0].estimator_])


def tick_texts(labels):
    return [label.get_text() for label in labels]


def test_top_words_by_specificity_keep_their_weights():
    display = TopWordsDisplay([[6, 4, 0], [6, 0, 4]], list("abc")).plot(by="specificity")
    assert [tick_texts(ax.get_yticklabels()) for ax in display.ax_] == [["b", "a"], ["c", "a"]]
    assert [bar.get_width() for bar in display.bars_[0]] == [4, 6]


def test_profiles_are_lines_over_numbers_and_bars_over_names():
    components = [[1, 3, 2], [0, -1, 5]]
    assert_allclose(ComponentsDisplay(components).plot().artists_[1].get_ydata(), [0, -1, 5])
    lines = ComponentsDisplay(components, (3,), feature_names=[400, 450, 600]).plot().artists_
    assert_allclose(lines[0].get_xydata().T, [[400, 450, 600], [1, 3, 2]])
    display = ComponentsDisplay(components, feature_names=list("abc")).plot()
    assert [bar.get_height() for bar in display.artists_[0]] == [1, 3, 2]
    assert tick_texts(display.ax_[1].get_xticklabels()) == list("abc")


def test_a_long_profile_names_only_some_features():
    names = [f"band{index}" for index in range(200)]
    (ax,) = ComponentsDisplay(np.ones((1, 200)), feature_names=names).plot().ax_
    assert tick_texts(ax.get_xticklabels()) == names[::20]


def test_rank_bars_are_paired_standard_errors():
    path = np.array([[9.0, 20, 31], [2, 11, 23], [1, 11, 21]])
    display = RankDisplay([1, 2, 4], path, 2).plot()
    curve, _, (bars,) = display.errorbar_
    assert_allclose(curve.get_xydata().T, [[1, 2, 4], [20, 12, 11]])
    half_lengths = [np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()]
    assert_allclose(half_lengths, [3**-0.5, 3**-0.5, 0])
    best, choice = display.lines_
    assert (best.get_ydata()[0], choice.get_xdata()[0]) == (11, 2)
    with pytest.raises(ValueError, match="a row for each rank"):
        RankDisplay([1, 2], path, 2).plot()


@pytest.mark.slow
def test_the_displays_look_inside_searches_and_pipelines(X):
    frame = pd.DataFrame(X).add_prefix("w")

    def searched(model):
        pipeline = make_pipeline(MaxAbsScaler(), model)
        search = GridSearchCV(pipeline, {"maxabsscaler__copy": [True]}, cv=2).fit(frame)
        return search, search.best_estimator_[-1]

    search, model = searched(SparseNMFCV(ranks=[2], cv=2, random_state=0))
    curve = RankDisplay.from_estimator(search).errorbar_[0]
    assert_allclose(curve.get_ydata(), model.loss_path_.mean(axis=1))
    first_word = TopWordsDisplay.from_estimator(search).ax_[1].get_yticklabels()[0]
    assert first_word.get_text() == f"w{model.components_[1].argmax()}"
    profiles = ComponentsDisplay.from_estimator(search)
    assert tick_texts(profiles.ax_[1].get_xticklabels()) == list(frame.columns)
    (line,) = ConvergenceDisplay.from_estimators({"cv": search}).lines_
    assert_allclose(line.get_ydata(), model.estimator_.history_["objective"])
    with pytest.raises(TypeError, match="SparseNMFCV"):
        RankDisplay.from_estimator(model.estimator_)

    search, model = searched(ConsensusNMF(SparseNMF(2), n_runs=2, random_state=0))
    least = StabilityDisplay.from_estimators([search]).lines_[1]
    assert_allclose(least.get_ydata(), [model.stability_.min()])


def test_deconvolution_in_a_pipeline_shows_what_reaches_it():
    image = np.random.default_rng(0).random((20, 24))
    known = BlindDeconvolution(init=np.eye(3), update_kernel=False)
    pipeline = make_pipeline(FunctionTransformer(np.sqrt), known).fit(image)
    before = DeconvolutionDisplay.from_estimator(pipeline, image).artists_[0].get_array()
    assert_allclose(before, (image**0.5 - image.min() ** 0.5) / np.ptp(image**0.5), atol=1e-6)
