"""The path of a camera, and the ones from which a search starts.

One smooth path has few unknowns, and no room for a haze or for speckle. In a short exposure it is a
mere arc, which has fewer still. Knots are rows of places, as in `Poses`, at even times.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from ..blur.poses import Poses, sweeps
from ..judge.likelihood import Evidence

_KNOTS = 40
_FREE_FORM_DISCOUNT = 0.8
_COUPLING_WIDTH = 2.0  # A winding path's knots move together with about so many on each side.
_BENDING_WEIGHT, _TENSION_WEIGHT = (
    8.0,
    1.0,
)  # The weights of its squared bends and steps, when it is eased.
_RANDOM_COSINES = 4  # Those of which a drawn path is made.
_MIN_CEPSTRAL_LAG, _MAX_CEPSTRAL_ROLL = (
    3.5,
    0.15,
)  # Of a straight path that is sought: in pixels, and in radians.
_MAX_TRACED_ENTRIES = 400  # So many entries of a kernel show its course.


class Trail(NamedTuple):
    """A path through some knots. It is `winding`, or else a polynomial of time of degree two."""

    places: np.ndarray
    winding: bool
    evidence: float = 0.0

    @classmethod
    def near(cls, knots: np.ndarray, winding: bool) -> "Trail":
        knots = knots if winding else links(winding) @ knots
        return cls(knots - knots.mean(axis=0), winding)

    @property
    def poses(self) -> Poses:
        return Poses.even(self.places)

    @property
    def length(self) -> float:
        return float(np.ptp(self.places[:, :2], axis=0).max())

    @property
    def merit(self) -> float:
        """The evidence, less the share that a free-form trajectory can earn by overfitting."""
        return self.evidence * (_FREE_FORM_DISCOUNT if self.winding else 1)

    def oriented(self, evidence: Evidence) -> "Trail":
        """Return this trajectory or its half turn, as the phase decides, with its evidence."""
        knots = -self.places if evidence.phase < 0 else self.places
        total = evidence.amplitude + abs(evidence.phase)
        return Trail.near(knots, self.winding)._replace(evidence=total)

    def zoomed(self, zoom: float) -> "Trail":
        return self._replace(places=self.poses.zoomed(zoom).places)

    def cut(self, first: float, last: float) -> "Trail":
        """The part between these shares of its time."""
        times = np.linspace(first, last, _KNOTS) * (_KNOTS - 1)
        knots = [np.interp(times, range(_KNOTS), line) for line in self.places.T]
        return Trail.near(np.transpose(knots), self.winding)

    def dense(self) -> Poses:
        """With poses so close that they leave no gaps."""
        zoom = max(3, round(4 * self.length / _KNOTS))
        ends = np.pad(self.places, [(1, 1), (0, 0)], "reflect", reflect_type="odd")
        places = ndimage.zoom(ends, (zoom, 1), order=1, mode="nearest", grid_mode=True)[zoom:-zoom]
        return Poses.even(places).centred()


@cache
def links(winding: bool) -> np.ndarray:
    """The matrix that makes the knots of such a path move together."""
    if winding:
        return ndimage.gaussian_filter1d(np.eye(_KNOTS), _COUPLING_WIDTH, axis=0)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, _KNOTS), 3))[0]
    return basis @ basis.T


@cache
def easing() -> np.ndarray:
    """The matrix that takes some wiggles out of a winding path, and draws its ends in a little."""
    steps, bends = (np.diff(np.eye(_KNOTS), order, axis=0) for order in (1, 2))
    return np.linalg.inv(
        np.eye(_KNOTS) + _BENDING_WEIGHT * bends.T @ bends + _TENSION_WEIGHT * steps.T @ steps
    )


def drawn(rng: np.random.RandomState, length: float, diagonal: float) -> np.ndarray:
    """Knots at random, whose roll moves most points of a frame about as far as their shifts do."""
    orders = np.arange(1, _RANDOM_COSINES + 1)
    cosines = np.cos(np.pi * np.outer(np.arange(_KNOTS) + 0.5, orders) / _KNOTS) / orders**1.5
    places = cosines @ rng.standard_normal((_RANDOM_COSINES, 3))
    return places * length / np.ptp(places, axis=0).max() / [1, 1, 0.3 * diagonal]


def traced(kernel: np.ndarray) -> np.ndarray:
    """The knots of the path that a kernel shows. Fiedler's vector puts its entries in order."""
    places, weights = Poses.of(kernel)
    kept = np.argsort(-weights, kind="stable")[:_MAX_TRACED_ENTRIES]
    places, weights = places[kept], weights[kept] / weights[kept].sum()
    distances = cdist(places, places) / max(1, np.ptp(places, axis=0).max() / _KNOTS)
    ties = np.exp(-(distances**2) / 2) + 1e-3 / (1 + distances**4)  # The second bridges gaps.
    ties *= np.sqrt(np.outer(weights, weights))
    degrees = np.diag(ties.sum(axis=1))
    order = np.argsort(linalg.eigh(degrees - ties, degrees, subset_by_index=[1, 1])[1][:, 0])
    moments = np.cumsum((weights * np.c_[np.ones_like(weights), places].T)[:, order], axis=1)
    times, *sums = np.pad(moments, [(0, 0), (1, 0)])
    knots = np.diff([np.interp(np.linspace(0, 1, _KNOTS + 1), times, s) for s in sums]).T * _KNOTS
    return ndimage.gaussian_filter1d(knots, 1, axis=0)


def swept(ripples: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """The knots of the straight path that best meets the peaks of all tiles' `Field.ripples`."""
    side = ripples.shape[1]
    lags = np.indices(ripples.shape[1:]) - side // 2
    # The shortest lags belong to the scene. A tile's own roll widens its peak.
    ripples = ndimage.gaussian_filter(
        ripples * (np.hypot(*lags) > _MIN_CEPSTRAL_LAG), (0, 0.7, 0.7)
    )
    reach = side // 2
    windows = sliding_window_view(np.pad(ripples, [(0,), (reach,), (reach,)]), (side, side), (1, 2))
    rolls = np.arange(reach + 1) / np.abs(arms).max()  # Running backwards changes nothing.
    rolls = rolls[rolls <= _MAX_CEPSTRAL_ROLL]
    corners = np.rint(rolls[:, None, None] * sweeps(arms)).astype(int) + reach
    sums = np.array([windows[(range(len(arms)), *corner.T)].sum(axis=0) for corner in corners])
    roll, *shift = np.unravel_index(sums.argmax(), sums.shape)
    return np.outer((np.arange(_KNOTS) + 0.5) / _KNOTS, [*lags[:, shift[0], shift[1]], rolls[roll]])
