"""Displays of components, of convergence, and of stability against the rank."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._validation import BOOLEAN, COUNT, check, one_of
from ._axes import axes_or_new, grid_shape, make_panels, prepare_for_image, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.lines import Line2D

    from ._axes import Panels


class ComponentsDisplay:
    """Components as a mosaic of images, each scaled to its own largest value.

    Parameters
    ----------
    components : array-like of shape (n_components, n_features)
        One flattened image a row.
    image_shape : tuple of int
        (height, width), or (height, width, 3) for colour.
    shares : array-like of shape (n_components,), default=None
        Each component's share, shown beside it. `from_estimator` takes ``component_shares_``.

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

    def __init__(
        self, components: ArrayLike, image_shape: Sequence[int], shares: ArrayLike | None = None
    ) -> None:
        self.components = components
        self.image_shape = image_shape
        self.shares = shares

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        image_shape: Sequence[int],
        *,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> ComponentsDisplay:
        """Draw a fitted estimator's ``components_``. Further arguments go to `plot`."""
        check_is_fitted(estimator)
        shares = getattr(estimator, "component_shares_", None)
        return cls(estimator.components_, image_shape, shares).plot(ax, **kwargs)

    def plot(
        self, ax: Axes | None = None, *, n_cols: int | None = None, cmap: str | Colormap = "gray_r"
    ) -> ComponentsDisplay:
        """Draw on `ax` or on a new figure, `n_cols` images to a row, and return the display."""
        components = np.asarray(self.components, float)
        shape = tuple(self.image_shape)
        if len(shape) < 2 or shape[2:] not in ((), (3,)) or math.prod(shape) != components.shape[1]:
            raise ValueError(
                f"image_shape must be (height, width) or (height, width, 3), with a product of "
                f"{components.shape[1]}, the number of features. Got {self.image_shape!r}."
            )
        n_rows, n_cols = grid_shape(len(components), n_cols, math.ceil(math.sqrt(len(components))))
        peaks = np.abs(components).max(axis=1, keepdims=True)
        images = (components / np.where(peaks > 0, peaks, 1)).reshape(-1, *shape)
        gap = max(min(shape[:2]) // 24, 1)
        cell_height, cell_width = shape[0] + gap, shape[1] + gap
        mosaic_shape = n_rows * cell_height + gap, n_cols * cell_width + gap, *shape[2:]
        mosaic = np.full(mosaic_shape, np.nan)
        cells = [divmod(index, n_cols) for index in range(len(images))]
        corners = [(gap + row * cell_height, gap + column * cell_width) for row, column in cells]
        for (top, left), image in zip(corners, images, strict=True):
            mosaic[top : top + shape[0], left : left + shape[1]] = image

        self.ax_ = axes_or_new(ax)
        self.figure_ = self.ax_.figure
        colours = pyplot().get_cmap(cmap).with_extremes(bad="lightsteelblue")
        self.im_ = self.ax_.imshow(
            np.nan_to_num(mosaic, nan=1.0).clip(0, 1) if shape[2:] else mosaic,
            cmap=colours,
            vmin=-1 if components.min() < 0 else 0,
            vmax=1,
            interpolation="nearest",
        )
        box = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1}
        labels = _share_labels(self.shares, len(components))
        for (top, left), label in zip(corners, labels, strict=False):
            corner = left - 0.4, top - 0.4  # Just within the edge of the first pixel.
            self.ax_.text(*corner, label, va="top", fontsize="small", color="tab:blue", bbox=box)
        prepare_for_image(self.ax_)
        return self


class TopWordsDisplay:
    """The heaviest features of each component, as bar charts.

    Parameters
    ----------
    components : array-like of shape (n_components, n_features)
        The weights.
    feature_names : array-like of shape (n_features,)
        The words.
    shares : array-like of shape (n_components,), default=None
        Each component's share, shown beside it. `from_estimator` takes ``component_shares_``.

    Attributes
    ----------
    bars_ : list of matplotlib.container.BarContainer
        The bars of each component.
    ax_ : ndarray of matplotlib.axes.Axes
        The axes of each component.
    figure_ : matplotlib.figure.Figure
        Their figure.
    """

    def __init__(
        self, components: ArrayLike, feature_names: ArrayLike, shares: ArrayLike | None = None
    ) -> None:
        self.components = components
        self.feature_names = feature_names
        self.shares = shares

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        feature_names: ArrayLike | None = None,
        *,
        ax: Panels = None,
        **kwargs: Any,
    ) -> TopWordsDisplay:
        """Draw a fitted estimator's ``components_``. Further arguments go to `plot`.

        `feature_names` may be left out if the estimator was fitted on a DataFrame.
        """
        check_is_fitted(estimator)
        if feature_names is None:
            feature_names = getattr(estimator, "feature_names_in_", ())
        shares = getattr(estimator, "component_shares_", None)
        return cls(estimator.components_, feature_names, shares).plot(ax, **kwargs)

    def plot(
        self, ax: Panels = None, *, n_words: int = 10, n_cols: int | None = None
    ) -> TopWordsDisplay:
        """Draw up to `n_words` words of each component, and return the display.

        `ax` is one Axes to be divided, one Axes for each component, or None for a new figure.
        """
        check("n_words", n_words, COUNT)
        components = np.asarray(self.components)
        names = np.asarray(self.feature_names)
        if names.shape != components.shape[1:]:
            raise ValueError(
                f"feature_names must hold one name for each of the {components.shape[1]} "
                "features, such as a vectorizer's get_feature_names_out()."
            )
        grid = grid_shape(len(components), n_cols, 5)
        self.ax_ = make_panels(ax, len(components), grid, (2.4, 0.6 + 0.2 * n_words))
        self.figure_ = self.ax_[0].figure
        self.bars_, labels = [], _share_labels(self.shares, len(components))
        for index, (panel, weights) in enumerate(zip(self.ax_, components, strict=True)):
            top = np.argsort(-weights, kind="stable")[: min(n_words, np.count_nonzero(weights))]
            self.bars_.append(panel.barh(range(len(top)), weights[top]))
            panel.set_yticks(range(len(top)), names[top].astype(str))
            title = f"component {index}" + (f" ({labels[index]})" if labels else "")
            # Beside long words a panel is narrow, and a centred title would leave the figure.
            panel.set_title(title, x=1, ha="right", fontsize="medium")
            panel.set(ylim=(n_words - 0.4, -0.6))
            panel.spines[["top", "right"]].set_visible(False)
        return self


def _share_labels(shares: ArrayLike | None, count: int) -> list[str]:
    """Return each of `count` shares as a percentage, or no labels if `shares` is None."""
    if shares is None:
        return []
    values = np.asarray(shares, float)
    if values.shape != (count,):
        raise ValueError(f"shares must hold one number for each of the {count} components.")
    return [f"{share:.0%}" if share >= 0.0095 else "<1%" for share in values]


_X_LABELS = {"passes": "passes over the data", "seconds": "seconds", "epochs": "epochs"}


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
        cls, estimators: Mapping[str, BaseEstimator], *, ax: Axes | None = None, **kwargs: Any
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
        check("x", x, one_of(*_X_LABELS))
        check("log", log, BOOLEAN)
        self.ax_ = axes_or_new(ax)
        self.figure_ = self.ax_.figure
        self.lines_: list[Line2D] = []
        for label, history in self.histories.items():
            objective = history["objective"]
            work = np.arange(len(objective)) if x == "epochs" else history[x]
            self.lines_ += self.ax_.plot(work, objective, label=str(label))
            log = log and np.min(objective, initial=1) > 0
        self.ax_.set(xlabel=_X_LABELS[x], ylabel="objective", yscale="log" if log else "linear")
        self.ax_.legend()
        return self


class StabilityDisplay:
    """Stability and error against the rank. Take the largest rank that is stable.

    Parameters
    ----------
    stabilities : sequence of array-like
        For each model, its ``stability_``, whose length is its rank.
    errors : array-like
        For each model, its ``reconstruction_err_``.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        The mean stability, the least stability and the error.
    ax_ : matplotlib.axes.Axes
        The axes of the stability.
    error_ax_ : matplotlib.axes.Axes
        Their twin, for the error.
    figure_ : matplotlib.figure.Figure
        Their figure.
    """

    def __init__(self, stabilities: Sequence[ArrayLike], errors: ArrayLike) -> None:
        self.stabilities = stabilities
        self.errors = errors

    @classmethod
    def from_estimators(
        cls, estimators: Iterable[BaseEstimator], *, ax: Axes | None = None
    ) -> StabilityDisplay:
        """Draw fitted :class:`~sk_stibpalm.ConsensusNMF` models of several ranks."""
        models = list(estimators.values() if isinstance(estimators, Mapping) else estimators)
        for model in models:
            check_is_fitted(model)
            if not hasattr(model, "stability_"):
                raise TypeError(f"Pass fitted ConsensusNMF models. Got a {type(model).__name__}.")
        return cls([m.stability_ for m in models], [m.reconstruction_err_ for m in models]).plot(ax)

    def plot(self, ax: Axes | None = None) -> StabilityDisplay:
        """Draw on `ax` or on a new figure, and return the display."""
        errors = np.asarray(self.errors, float)
        if errors.shape != (len(self.stabilities),) or not errors.size:
            raise ValueError("Give at least one model, with one error for each.")
        models = zip(map(np.asarray, self.stabilities), errors, strict=True)
        rows = sorted((scores.size, scores.mean(), scores.min(), error) for scores, error in models)
        ranks, mean, least, errors = np.transpose(rows)
        self.ax_ = axes_or_new(ax)
        self.figure_, self.error_ax_ = self.ax_.figure, self.ax_.twinx()
        self.lines_ = [
            *self.ax_.plot(ranks, mean, "o-", color="C0", label="mean stability"),
            *self.ax_.plot(ranks, least, "v--", color="C0", label="least stability"),
            *self.error_ax_.plot(ranks, errors, "s-", color="C1", label="error"),
        ]
        self.ax_.set(xlabel="n_components", ylabel="stability")
        self.ax_.set_ylim(min(least.min(), 0) - 0.03, 1.03)
        self.ax_.locator_params(axis="x", integer=True)
        self.error_ax_.set_ylabel("reconstruction error")
        self.ax_.legend(handles=self.lines_, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
        return self
