"""From the components of many runs to their consensus, as in cNMF (Kotliar et al., 2019)."""

import math

import numpy as np
from sklearn.cluster import KMeans

from ..constraints import unit_rows

# A component's neighbours are this share of the number of runs.
_NEIGHBOURS = 0.3
# The most that two non-negative vectors of unit length can be apart.
_ORTHOGONAL = math.sqrt(2)


class Clusters:
    """The components of `runs`, which has the shape (runs, components, features), without strays.

    The best run comes first. Where the runs offer more components than the rank has room for, the
    choice among them would be a matter of chance. So in the clustering, better runs weigh more.
    """

    def __init__(self, runs: np.ndarray, outlier_distance: float) -> None:
        self.n_runs, self.rank, n_features = runs.shape
        units, lengths = unit_rows(runs.reshape(-1, n_features), 2, None)
        run = np.arange(self.n_runs).repeat(self.rank)
        units, run, lengths = (values[lengths > 0] for values in (units, run, lengths))
        cosines, count = units @ units.T, max(int(_NEIGHBOURS * self.n_runs), 1)
        distances = np.sqrt(np.maximum(2 - 2 * cosines, 0))
        np.fill_diagonal(distances, 0)
        nearest = np.sort(distances, axis=1)[:, 1 : 1 + count]
        kept = np.flatnonzero(nearest.sum(axis=1) <= outlier_distance * nearest.shape[1])
        self.units, self.run, self.lengths = units[kept], run[kept], lengths[kept]
        self.cosines, self.distances = (pairs[np.ix_(kept, kept)] for pairs in (cosines, distances))

    def medians(self, seed: int) -> np.ndarray | None:
        """None if too few components are left."""
        if not 0 < self.rank <= len(self.units):
            return None
        weights = np.exp(-self.run / (_NEIGHBOURS * self.n_runs))
        labels = _clusters(self.cosines, weights, self.rank, seed)
        members = [labels == label for label in range(self.rank)]
        medians = np.array([_median(self.units[own]) for own in members])
        # A feature that each run gives to another component must not be lost to all.
        lost = ~medians.any(axis=0)
        medians[:, lost] = [self.units[np.ix_(own, lost)].mean(axis=0) for own in members]
        # Penalties depend on the scale, so each keeps the length that is typical of its cluster.
        scales = np.array([np.median(self.lengths[own]) for own in members])
        return unit_rows(medians, 2, None)[0] * scales[:, None]

    def widths(self, H: np.ndarray) -> np.ndarray:
        """The stability of each row of H: that of the components to which it is the nearest."""
        if not len(self.units):
            return np.zeros(len(H))
        labels = (self.units @ unit_rows(H, 2, None)[0].T).argmax(axis=1)
        members = [np.flatnonzero(labels == label) for label in range(len(H))]
        present = np.array([len(set(self.run[own])) for own in members]) / self.n_runs
        return _widths(self.distances, members) * present


def _clusters(cosines: np.ndarray, weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """k-means, in coordinates that keep all distances and are no more than the points."""
    values, vectors = np.linalg.eigh(cosines)
    # The slight spread keeps equal points apart, so that no cluster stays empty.
    points = vectors * np.sqrt(np.maximum(values, 1e-10))
    return KMeans(count, n_init=10, random_state=seed).fit_predict(points, sample_weight=weights)


def _median(rows: np.ndarray) -> np.ndarray:
    median = np.median(rows, axis=0)
    return median if median.any() else rows.mean(axis=0)  # Sparse rows may share no feature.


def _widths(distances: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Each cluster's mean silhouette width (Rousseeuw, 1987).

    With no other cluster to compare with, the nearest one counts as orthogonal.
    """
    widths = np.zeros(len(members))
    for label, own in enumerate(members):
        if len(own) > 1:
            inner = distances[np.ix_(own, own)].sum(axis=1) / (len(own) - 1)
            others = [
                distances[np.ix_(own, far)].mean(axis=1)
                for far in members
                if len(far) and far is not own
            ]
            between = np.min(others, axis=0) if others else _ORTHOGONAL
            widths[label] = np.mean(
                (between - inner) / np.maximum(np.maximum(between, inner), 1e-6)
            )
    return widths
