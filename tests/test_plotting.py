import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from sk_stibpalm import BlindDeconvolution, ConsensusNMF, SparseNMF
from sk_stibpalm.plotting import (
    ComponentsDisplay,
    ConvergenceDisplay,
    DeconvolutionDisplay,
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
