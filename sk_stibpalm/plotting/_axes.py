"""Finding or making the axes to draw on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from .._validation import COUNT, NONE, check

if TYPE_CHECKING:
    from typing import TypeAlias

    from matplotlib.axes import Axes

    Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None


def prepare_for_image(ax: Axes) -> None:
    """Hide the ticks and frame of `ax`, and leave room for a title above its image."""
    ax.set_axis_off()
    # A constrained layout leaves too little room for the title of an image that is centred in
    # its cell and nearly fills it.
    ax.set_anchor("N")


def pyplot() -> ModuleType:
    """Import and return ``matplotlib.pyplot``, or say how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "sk_stibpalm.plotting needs matplotlib. Install it with: pip install matplotlib"
        ) from error
    return plt


def axes_or_new(ax: Axes | None) -> Axes:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def grid_shape(count: int, n_cols: int | None, default: int) -> tuple[int, int]:
    """Return the rows and columns of a grid of `count` cells; `default` is for no `n_cols`."""
    check("n_cols", n_cols, COUNT, NONE)
    n_cols = min(n_cols or default, count)
    return math.ceil(count / n_cols), n_cols


def make_panels(
    ax: Panels,
    count: int,
    grid: tuple[int, int],
    inches: tuple[float, float],
    widths: Sequence[float] | None = None,
) -> np.ndarray:
    """Return `count` axes: those given, a `grid` within the one given, or a new figure's.

    `inches` is the width and height of one cell in a new figure, and `widths` the columns' ratios.
    """
    if ax is None:
        size = grid[1] * inches[0], grid[0] * inches[1]
        figure = pyplot().figure(figsize=size, layout="constrained")
        cells = figure.add_gridspec(*grid, width_ratios=widths)
    elif np.ndim(given := np.asarray(ax)) == 0:
        parent = given.item()
        figure = parent.figure
        cells = parent.get_subplotspec().subgridspec(*grid, width_ratios=widths)
        parent.set_axis_off()
    elif given.size == count:
        return given.ravel()
    else:
        raise ValueError(f"ax must be one Axes or {count} of them. Got {given.size}.")
    return np.array([figure.add_subplot(cells[index]) for index in range(count)])
