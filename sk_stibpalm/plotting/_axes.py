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
    """Prepare `ax` for an image."""
    ax.set_axis_off()
    # A constrained layout leaves too little room for the title of an image that is centred in
    # its cell and nearly fills it.
    ax.set_anchor("N")


def pyplot() -> ModuleType:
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
    """`count` axes: those given, the cells of a grid in the one given, or those of a new figure."""
    if ax is None:
        size = grid[1] * inches[0], grid[0] * inches[1]
        figure = pyplot().figure(figsize=size, layout="constrained")
        cells = figure.add_gridspec(*grid, width_ratios=widths)
    elif np.ndim(given := np.asarray(ax)) == 0:
        whole = given.item()
        figure = whole.figure
        cells = whole.get_subplotspec().subgridspec(*grid, width_ratios=widths)
        whole.set_axis_off()
    elif given.size == count:
        return given.ravel()
    else:
        raise ValueError(f"ax must be one Axes or {count} of them. Got {given.size}.")
    return np.array([figure.add_subplot(cells[at]) for at in range(count)])
