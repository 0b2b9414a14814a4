"""Displays that compare several fits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._validation import BOOLEAN, check, one_of
from ._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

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
        widths = map(np.asarray, self.stabilities)
        rows = sorted((w.size, w.mean(), w.min(), e) for w, e in zip(widths, errors, strict=True))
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
