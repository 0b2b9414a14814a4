"""Pictures of fitted models, in the style of scikit-learn's displays.

Drawing needs matplotlib, which the ``plot`` extra installs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ._checks import BOOLEAN, COUNT, NONE, check, one_of

if TYPE_CHECKING:
    from typing import TypeAlias, TypedDict

    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.lines import Line2D
    from typing_extensions import Unpack

    from ._deconvolution import BlindDeconvolution
    from ._deconvolution.images import ImageLike

    _Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

    class _MosaicOptions(TypedDict, total=False):
        n_cols: int | None
        cmap: str | Colormap

    class _WordOptions(TypedDict, total=False):
        n_words: int
        n_cols: int | None

    class _CurveOptions(TypedDict, total=False):
        x: str
        log: bool


__all__ = ["ComponentsDisplay", "ConvergenceDisplay", "DeconvolutionDisplay", "TopWordsDisplay"]

_ABSCISSAS = {"passes": "passes over the data", "seconds": "seconds", "epochs": "epochs"}


class ComponentsDisplay:
    """Components as a mosaic of images, each scaled to its own largest value.

    Parameters
    ----------
    components : array-like of shape (n_components, n_features)
        One flattened image a row.
    image_shape : tuple of int
        (height, width), or (height, width, 3) for colour.

    Attributes
    ----------
    im_ : matplotlib.image.AxesImage
        The mosaic.
    ax_ : matplotlib.axes.Axes
        Its axes.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sk_stibpalm import SparseNMF
    >>> from sk_stibpalm.plotting import ComponentsDisplay
    >>> model = SparseNMF(6, random_state=0).fit(load_digits().data)
    >>> ComponentsDisplay.from_estimator(model, (8, 8)).im_.get_array().shape
    (19, 28)
    """

    def __init__(self, components: ArrayLike, image_shape: Sequence[int]) -> None:
        self.components = components
        self.image_shape = image_shape

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        image_shape: Sequence[int],
        *,
        ax: Axes | None = None,
        **kwargs: Unpack[_MosaicOptions],
    ) -> ComponentsDisplay:
        """Draw a fitted estimator's ``components_``. Further arguments go to `plot`."""
        check_is_fitted(estimator)
        return cls(estimator.components_, image_shape).plot(ax, **kwargs)

    def plot(
        self, ax: Axes | None = None, *, n_cols: int | None = None, cmap: str | Colormap = "gray_r"
    ) -> ComponentsDisplay:
        """Draw on `ax` or on a new figure, `n_cols` images to a row, and return the display."""
        components, shape = np.asarray(self.components, float), tuple(self.image_shape)
        if len(shape) < 2 or shape[2:] not in ((), (3,)) or math.prod(shape) != components.shape[1]:
            raise ValueError(
                f"image_shape must be (height, width) or (height, width, 3), with a product of "
                f"{components.shape[1]}, the number of features. Got {self.image_shape!r}."
            )
        n_rows, n_cols = _grid(len(components), n_cols, math.ceil(math.sqrt(len(components))))
        peaks = np.abs(components).max(axis=1, keepdims=True)
        images = (components / np.where(peaks > 0, peaks, 1)).reshape(-1, *shape)
        gap = max(min(shape[:2]) // 24, 1)
        down, across = shape[0] + gap, shape[1] + gap
        mosaic = np.full((n_rows * down + gap, n_cols * across + gap, *shape[2:]), np.nan)
        for at, image in enumerate(images):
            top, left = gap + at // n_cols * down, gap + at % n_cols * across
            mosaic[top : top + shape[0], left : left + shape[1]] = image

        self.ax_ = _axes(ax)
        self.figure_ = self.ax_.figure
        colours = _pyplot().get_cmap(cmap).with_extremes(bad="lightsteelblue")
        self.im_ = self.ax_.imshow(
            np.nan_to_num(mosaic, nan=1.0).clip(0, 1) if shape[2:] else mosaic,
            cmap=colours,
            vmin=-1 if components.min() < 0 else 0,
            vmax=1,
            interpolation="nearest",
        )
        _bare(self.ax_)
        return self


class TopWordsDisplay:
    """The heaviest features of each component, as bar charts.

    Parameters
    ----------
    components : array-like of shape (n_components, n_features)
        The weights.
    feature_names : array-like of shape (n_features,)
        The words.

    Attributes
    ----------
    bars_ : list of matplotlib.container.BarContainer
        The bars of each component.
    ax_ : ndarray of matplotlib.axes.Axes
        The axes of each component.
    figure_ : matplotlib.figure.Figure
        Their figure.
    """

    def __init__(self, components: ArrayLike, feature_names: ArrayLike) -> None:
        self.components = components
        self.feature_names = feature_names

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        feature_names: ArrayLike | None = None,
        *,
        ax: _Panels = None,
        **kwargs: Unpack[_WordOptions],
    ) -> TopWordsDisplay:
        """Draw a fitted estimator's ``components_``. Further arguments go to `plot`.

        `feature_names` may be left out if the estimator was fitted on a DataFrame.
        """
        check_is_fitted(estimator)
        if feature_names is None:
            feature_names = getattr(estimator, "feature_names_in_", ())
        return cls(estimator.components_, feature_names).plot(ax, **kwargs)

    def plot(
        self, ax: _Panels = None, *, n_words: int = 10, n_cols: int | None = None
    ) -> TopWordsDisplay:
        """Draw up to `n_words` words of each component, and return the display.

        `ax` is one Axes to be divided, one Axes for each component, or None for a new figure.
        """
        check("n_words", n_words, COUNT)
        components, names = np.asarray(self.components), np.asarray(self.feature_names)
        if names.shape != components.shape[1:]:
            raise ValueError(
                f"feature_names must hold one name for each of the {components.shape[1]} "
                "features, such as a vectorizer's get_feature_names_out()."
            )
        grid = _grid(len(components), n_cols, 5)
        self.ax_ = _panels(ax, len(components), grid, (2.4, 0.6 + 0.2 * n_words))
        self.figure_ = self.ax_[0].figure
        self.bars_ = []
        for at, (panel, weights) in enumerate(zip(self.ax_, components, strict=True)):
            top = np.argsort(-weights, kind="stable")[: min(n_words, np.count_nonzero(weights))]
            self.bars_.append(panel.barh(range(len(top)), weights[top]))
            panel.set_yticks(range(len(top)), names[top].astype(str))
            panel.set(title=f"component {at}", ylim=(n_words - 0.4, -0.6))
            panel.spines[["top", "right"]].set_visible(False)
        return self


class ConvergenceDisplay:
    """The objectives of several fits, against the work done.

    Parameters
    ----------
    histories : dict
        For each label, an estimator's ``history_`` or the ``history`` that
        :func:`~sk_stibpalm.minimize` returns.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        One for each fit.
    ax_ : matplotlib.axes.Axes
        Their axes.
    figure_ : matplotlib.figure.Figure
        Their figure.
    """

    def __init__(self, histories: Mapping[str, Mapping[str, np.ndarray]]) -> None:
        self.histories = histories

    @classmethod
    def from_estimators(
        cls,
        estimators: Mapping[str, BaseEstimator],
        *,
        ax: Axes | None = None,
        **kwargs: Unpack[_CurveOptions],
    ) -> ConvergenceDisplay:
        """Draw a dict of labels and fitted estimators. Further arguments go to `plot`."""
        if not isinstance(estimators, Mapping):
            raise TypeError("Pass a dict of labels and fitted estimators: {'default': model}.")
        for estimator in estimators.values():
            check_is_fitted(estimator)
        return cls({label: fit.history_ for label, fit in estimators.items()}).plot(ax, **kwargs)

    def plot(
        self, ax: Axes | None = None, *, x: str = "passes", log: bool = True
    ) -> ConvergenceDisplay:
        """Draw against `x`: "passes", "seconds" or "epochs". Returns the display.

        With `log` the objective's axis is logarithmic, if all its values are positive.
        """
        check("x", x, one_of(*_ABSCISSAS))
        check("log", log, BOOLEAN)
        self.ax_ = _axes(ax)
        self.figure_ = self.ax_.figure
        self.lines_: list[Line2D] = []
        for label, history in self.histories.items():
            objective = history["objective"]
            work = np.arange(len(objective)) if x == "epochs" else history[x]
            self.lines_ += self.ax_.plot(work, objective, label=str(label))
            log = log and np.min(objective, initial=1) > 0
        self.ax_.set(xlabel=_ABSCISSAS[x], ylabel="objective", yscale="log" if log else "linear")
        self.ax_.legend()
        return self


class DeconvolutionDisplay:
    """An image before and after deblurring, on one scale, and the blur.

    Parameters
    ----------
    before, after : array-like of shape (height, width) or (height, width, channels)
        The images, in any units. Signals of one row are drawn as lines.
    kernel : array-like of shape (kernel_height, kernel_width)
        The blur.

    Attributes
    ----------
    artists_ : list
        The three images, or lines.
    ax_ : ndarray of matplotlib.axes.Axes
        Their three axes.
    figure_ : matplotlib.figure.Figure
        Their figure.
    """

    def __init__(self, before: ArrayLike, after: ArrayLike, kernel: ArrayLike) -> None:
        self.before = before
        self.after = after
        self.kernel = kernel

    @classmethod
    def from_estimator(
        cls, estimator: BlindDeconvolution, X: ImageLike, *, ax: _Panels = None
    ) -> DeconvolutionDisplay:
        """Restore X with a fitted :class:`~sk_stibpalm.BlindDeconvolution`, and draw it.

        Of a stack or a table, the first image is drawn.
        """
        from ._deconvolution.images import viewable  # As late as the estimator itself.

        X = viewable(X)
        restored = np.asarray(estimator.transform(X))
        images = estimator._read(X)
        before, after = (np.moveaxis(s[0], 0, -1) for s in (images.stack, images.view(restored)))
        return cls(before, after, estimator.kernel_).plot(ax)

    def plot(self, ax: _Panels = None) -> DeconvolutionDisplay:
        """Draw, and return the display.

        `ax` is one Axes to be divided, three Axes, or None for a new figure.
        """
        before, after, kernel = map(_picture, (self.before, self.after, self.kernel))
        self.ax_ = _panels(ax, 3, (1, 3), (4.0, 4.0), widths=(2, 2, 1))
        self.figure_ = self.ax_[0].figure
        low, high = np.nanmin(before), np.nanmax(before)
        self.artists_ = [
            _show(self.ax_[0], "before", before, low, high),
            _show(self.ax_[1], "after", after, low, high),
            _show(self.ax_[2], "kernel", kernel, 0, kernel.max()),
        ]
        return self


def _picture(image: ArrayLike) -> np.ndarray:
    """As (height, width) or (height, width, 3)."""
    image = np.atleast_2d(np.asarray(image, float))
    if image.ndim == 2:
        return image
    return image[..., :3] if image.shape[2] in (3, 4) else image.mean(axis=2)


def _show(ax: Axes, title: str, image: np.ndarray, low: float, high: float) -> Artist:
    ax.set_title(title)
    if len(image) == 1:
        return ax.plot(image[0])[0]
    _bare(ax)
    return ax.imshow(((image - low) / (high - low or 1.0)).clip(0, 1), "gray", vmin=0, vmax=1)


def _bare(ax: Axes) -> None:
    """Prepare `ax` for an image."""
    ax.set_axis_off()
    # A constrained layout leaves too little room for the title of an image that is centred in
    # its cell and nearly fills it.
    ax.set_anchor("N")


def _pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "sk_stibpalm.plotting needs matplotlib. Install it with: pip install matplotlib"
        ) from error
    return plt


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _grid(count: int, n_cols: int | None, default: int) -> tuple[int, int]:
    check("n_cols", n_cols, COUNT, NONE)
    n_cols = min(n_cols or default, count)
    return math.ceil(count / n_cols), n_cols


def _panels(
    ax: _Panels,
    count: int,
    grid: tuple[int, int],
    inches: tuple[float, float],
    widths: Sequence[float] | None = None,
) -> np.ndarray:
    """`count` axes: those given, the cells of a grid in the one given, or those of a new figure."""
    if ax is None:
        size = grid[1] * inches[0], grid[0] * inches[1]
        figure = _pyplot().figure(figsize=size, layout="constrained")
        cells = figure.add_gridspec(*grid, width_ratios=widths)
    elif np.ndim(given := np.asarray(ax)) == 0:
        whole = given.item()
        figure, cells = (
            whole.figure,
            whole.get_subplotspec().subgridspec(*grid, width_ratios=widths),
        )
        whole.set_axis_off()
    elif given.size == count:
        return given.ravel()
    else:
        raise ValueError(f"ax must be one Axes or {count} of them. Got {given.size}.")
    return np.array([figure.add_subplot(cells[at]) for at in range(count)])
