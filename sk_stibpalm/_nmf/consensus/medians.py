"""From the components of many runs to their consensus, as in cNMF (Kotliar et al., 2019)."""

import math
from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans

from ..constraints import unit_rows

# A component's neighbours are this share of the number of runs.
_NEIGHBOURS = 0.3
# The most that two non-negative vectors of unit length can be apart.
_ORTHOGONAL = math.sqrt(2)


class Consensus(NamedTuple):
    components: np.ndarray
    stability: np.ndarray


def consensus_of(runs: np.ndarray, outlier_distance: float, seed: int) -> Consensus:
    """`runs` has the shape (runs, components, features), with the best run first.

    Where the runs offer more components than the rank has room for, the choice among them would
    be a matter of chance. So in the clustering, better runs weigh more.
    """
    n_runs, rank, n_features = runs.shape
    if rank == 0:
        return Consensus(runs[0], np.empty(0))
    units, lengths = unit_rows(runs.reshape(-1, n_features), 2, None)
    weights = np.exp(-np.arange(n_runs) / (_NEIGHBOURS * n_runs)).repeat(rank)
    units, weights, lengths = (values[lengths > 0] for values in (units, weights, lengths))
    cosines = units @ units.T
    distances = np.sqrt(np.maximum(2 - 2 * cosines, 0))
    np.fill_diagonal(distances, 0)
    nearest = np.sort(distances, axis=1)[:, 1 : 1 + max(int(_NEIGHBOURS * n_runs), 1)]
    kept = np.flatnonzero(nearest.sum(axis=1) <= outlier_distance * nearest.shape[1])
    if len(kept) < rank:
        raise ValueError(
            f"Only {len(kept)} of the {n_runs * rank} components of the runs lie within "
            f"outlier_distance={outlier_distance} of their neighbours, and {rank} are needed. "
            + (
                "Raise outlier_distance, or lower the estimator's n_components."
                if len(units) >= rank
                else "The others are zero: lower the estimator's n_components, alpha_W or alpha_H."
            )
        )
    labels = _clusters(cosines[np.ix_(kept, kept)], weights[kept], rank, seed)
    members = [kept[labels == label] for label in range(rank)]
    medians = np.array([_median(units[own]) for own in members])
    # Penalties depend on the scale, so each keeps the length that is typical of its cluster.
    scales = np.array([np.median(lengths[own]) for own in members])
    return Consensus(unit_rows(medians, 2, None)[0] * scales[:, None], _widths(distances, members))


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
            within = distances[np.ix_(own, own)].sum(axis=1) / (len(own) - 1)
            others = [distances[np.ix_(own, far)].mean(axis=1) for far in members if far is not own]
            between = np.min(others, axis=0) if others else _ORTHOGONAL
            widths[label] = np.mean(
                (between - within) / np.maximum(np.maximum(between, within), 1e-6)
            )
    return widths
