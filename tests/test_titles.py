"""Titles above images stay within the figure."""

import numpy as np
import pytest

from sk_stibpalm.plotting import ComponentsDisplay, DeconvolutionDisplay

plt = pytest.importorskip("matplotlib.pyplot")


def headroom(figure):
    figure.draw_without_rendering()
    plt.close(figure)
    return figure.bbox.y1 - max(ax.title.get_window_extent().y1 for ax in figure.axes)


def test_mosaics_that_nearly_fill_their_cells():
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")
    for ax in axes:
        ComponentsDisplay(np.eye(4), (2, 2)).plot(ax).ax_.set_title("two\nlines")
    assert headroom(figure) >= 0


@pytest.mark.parametrize("height", [78, 81])
def test_pictures_that_nearly_fill_their_cells(height):
    image = np.eye(height, 100)
    assert headroom(DeconvolutionDisplay(image, image, np.eye(3)).plot().figure_) >= 0
