"""Displays of components, of convergence, and of held-out loss and stability against the rank."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._nmf.cv import standard_errors
from .._nmf.inspection import check_names, find_step, input_names, leading_features
from .._validation import BOOLEAN, COUNT, check, one_of
from ._axes import axes_or_new, grid_shape, make_panels, prepare_for_image, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.lines import Line2D

    from ._axes import Panels

# A profile names at most so many features on its axis.
_MAX_TICKS = 100


class ComponentsDisplay:
    """Components as profiles, or as a mosaic of images, each scaled to its own largest value.

    Parameters
    ----------
    components : array-like of shape (n_components, n_features)
        One profile or flattened image a row.
    image_shape : tuple of int, default=None
        (height, width), or (height, width, 3) for colour. None or (n_features,) draws profiles,
        as suits spectra and mutation signatures.
    shares : array-like of shape (n_components,), default=None
        Each component's share, shown beside it. `from_estimator` takes ``component_shares_``.
    feature_names : array-like of shape (n_features,), default=None
        For profiles. Numbers, such as wavelengths, are the positions along a line. Up to 100
        strings each get a bar.

    Attributes
    ----------
    im_ : matplotlib.image.AxesImage
        The mosaic, for images.
    artists_ : list
        Each component's line or bars, for profiles.
    ax_ : matplotlib.axes.Axes or ndarray of them
        The axes of the mosaic, or of each profile.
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
        self,
        components: ArrayLike,
        image_shape: Sequence[int] | None = None,
        shares: ArrayLike | None = None,
        *,
        feature_names: ArrayLike | None = None,
    ) -> None:
        self.components = components
        self.image_shape = image_shape
        self.shares = shares
        self.feature_names = feature_names

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        image_shape: Sequence[int] | None = None,
        *,
        feature_names: ArrayLike | None = None,
        ax: Panels = None,
        **kwargs: Any,
    ) -> ComponentsDisplay:
        """Draw a fitted estimator's ``components_``. Further arguments go to `plot`."""
        model, earlier = find_step(estimator, "components_")
        if feature_names is None and (image_shape is None or len(image_shape) < 2):
            feature_names = input_names(model, earlier)
        shares = getattr(model, "component_shares_", None)
        display = cls(model.components_, image_shape, shares, feature_names=feature_names)
        return display.plot(ax, **kwargs)

    def plot(
        self, ax: Any = None, *, n_cols: int | None = None, cmap: str | Colormap = "gray_r"
    ) -> ComponentsDisplay:
        """Draw on `ax` or on a new figure, `n_cols` components to a row, and return the display.

        For profiles, `ax` is one Axes to be divided or one for each component.
        """
        components = np.asarray(self.components, float)
        shape = components.shape[1:] if self.image_shape is None else tuple(self.image_shape)
        if shape[2:] not in ((), (3,)) or math.prod(shape) != components.shape[1]:
            raise ValueError(
                "image_shape must be None, (height, width) or (height, width, 3), with a product "
                f"of {components.shape[1]}, the number of features. Got {self.image_shape!r}."
            )
        if len(shape) < 2:
            self._draw_profiles(components, ax, n_cols)
            return self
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

        self.ax_: Any = axes_or_new(ax)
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

    def _draw_profiles(self, components: np.ndarray, ax: Panels, n_cols: int | None) -> None:
        """Draw each component in a panel of its own: as bars for named features, or as a line."""
        rank, n_features = components.shape
        positions = names = np.arange(n_features)
        if self.feature_names is not None:
            names = check_names(self.feature_names, n_features)
        numeric = names.dtype.kind in "iuf"
        bars = not numeric and n_features <= _MAX_TICKS
        n_rows, n_cols = grid_shape(rank, n_cols, math.ceil(rank / 10))
        width = max(5.0, 1 + 0.11 * n_features * bars)
        panels = make_panels(ax, rank, (n_rows, n_cols), (width, 1.1 + 1 / n_rows))
        self.ax_, self.figure_, self.artists_ = panels, panels[0].figure, []
        titles = _titles(self.shares, rank)
        for index, (panel, weights) in enumerate(zip(panels, components, strict=True)):
            if bars:
                self.artists_.append(panel.bar(positions, weights))
            else:
                self.artists_ += panel.plot(names if numeric else positions, weights)
            if not numeric:
                ticks = positions[:: 1 if bars else n_features // 10]
                panel.set_xticks(ticks, names[ticks].astype(str), rotation=90, fontsize="x-small")
            panel.tick_params(labelbottom=index >= rank - n_cols)
            panel.set_title(titles[index], loc="left", fontsize="medium")
            panel.margins(x=0.005)
            panel.spines[["top", "right"]].set_visible(False)


class TopWordsDisplay:
    """The leading features of each component, as bar charts of their weights.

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

        `feature_names` may be left out if the estimator was fitted on a DataFrame, or is a
        pipeline whose earlier steps name their output.
        """
        model, earlier = find_step(estimator, "components_")
        names = input_names(model, earlier) if feature_names is None else feature_names
        shares = getattr(model, "component_shares_", None)
        return cls(model.components_, () if names is None else names, shares).plot(ax, **kwargs)

    def plot(
        self, ax: Panels = None, *, n_words: int = 10, n_cols: int | None = None, by: str = "weight"
    ) -> TopWordsDisplay:
        """Draw up to `n_words` words of each component, and return the display.

        `ax` is one Axes to be divided, one Axes for each component, or None for a new figure.
        `by` is "weight" or "specificity", as in :func:`~sk_stibpalm.top_features`.
        """
        check("n_words", n_words, COUNT)
        components = np.asarray(self.components)
        names = check_names(self.feature_names, components.shape[1])
        titles = _titles(self.shares, len(components))
        leading = leading_features(components, self.shares, n_words, by)
        grid = grid_shape(len(components), n_cols, 5)
        self.ax_ = make_panels(ax, len(components), grid, (2.4, 0.6 + 0.2 * n_words))
        self.figure_ = self.ax_[0].figure
        self.bars_ = []
        for panel, weights, top, title in zip(self.ax_, components, leading, titles, strict=True):
            self.bars_.append(panel.barh(range(len(top)), weights[top]))
            panel.set_yticks(range(len(top)), names[top].astype(str))
            # Beside long words a panel is narrow, and a centred title would leave the figure.
            panel.set_title(title, x=1, ha="right", fontsize="medium")
            panel.set(ylim=(n_words - 0.4, -0.6))
            panel.spines[["top", "right"]].set_visible(False)
        return self


def _titles(shares: ArrayLike | None, count: int) -> list[str]:
    endings = [f" ({label})" for label in _share_labels(shares, count)] or [""] * count
    return [f"component {index}{ending}" for index, ending in enumerate(endings)]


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
        models = {label: find_step(fit, "history_")[0] for label, fit in estimators.items()}
        return cls({label: model.history_ for label, model in models.items()}).plot(ax, **kwargs)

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


class RankDisplay:
    """The held-out loss against the rank, with error bars and the chosen rank.

    A bar is the standard error of that rank's excess over the best, paired by fold.

    Parameters
    ----------
    ranks, loss_path, n_components
        The fitted attributes of these names in :class:`~sk_stibpalm.SparseNMFCV`.

    Attributes
    ----------
    errorbar_ : matplotlib.container.ErrorbarContainer
        The curve and its bars.
    lines_ : list of matplotlib.lines.Line2D
        The level of the best loss, and the mark of the choice.
    ax_ : matplotlib.axes.Axes
        Their axes.
    figure_ : matplotlib.figure.Figure
        Their figure.
    """

    def __init__(self, ranks: ArrayLike, loss_path: ArrayLike, n_components: int) -> None:
        self.ranks = ranks
        self.loss_path = loss_path
        self.n_components = n_components

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> RankDisplay:
        """Draw a fitted :class:`~sk_stibpalm.SparseNMFCV`."""
        model, _ = find_step(estimator, "loss_path_")
        return cls(model.ranks_, model.loss_path_, model.n_components_).plot(ax)

    def plot(self, ax: Axes | None = None) -> RankDisplay:
        """Draw on `ax` or on a new figure, and return the display."""
        ranks, path = np.asarray(self.ranks), np.asarray(self.loss_path, float)
        if path.ndim != 2 or not path.size or ranks.shape != path.shape[:1]:
            raise ValueError("loss_path must have a row for each rank, and a column for each fold.")
        means, errors, chosen = path.mean(axis=1), standard_errors(path), self.n_components
        self.ax_ = axes_or_new(ax)
        self.figure_ = self.ax_.figure
        self.errorbar_ = self.ax_.errorbar(ranks, means, errors, fmt="o-", markersize=4, capsize=3)
        self.lines_ = [
            self.ax_.axhline(means.min(), color="gray", linestyle=":", label="best loss"),
            self.ax_.axvline(chosen, color="C1", linestyle="--", label=f"chosen rank: {chosen}"),
        ]
        self.ax_.set(xlabel="n_components", ylabel="held-out loss")
        if means.max() > 10 * means.min() > 0:  # The first ranks would flatten all the others.
            self.ax_.set_yscale("log")
        self.ax_.locator_params(axis="x", integer=True)
        self.ax_.legend()
        return self


class StabilityDisplay:
    """Stability and error against the rank. Take the last rank before stability collapses.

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
        fits = estimators.values() if isinstance(estimators, Mapping) else estimators
        models = [find_step(fit, "stability_")[0] for fit in fits]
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
