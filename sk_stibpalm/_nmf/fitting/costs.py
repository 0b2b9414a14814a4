"""Choices that follow from the size of the data. Each buys the most progress for its arithmetic."""

import numpy as np

from ..data.sources import Data
from ..kernels.sparse import padded_rank

_MOST_BATCHES = 32
# In multiply-adds: fetching an entry from the cache and from a file, the Python of a step, and a
# round trip through Dask's scheduler.
_CACHE_BOUND, _READ, _CALL, _ROUND_TRIP = 12, 100, 7e6, 1e9
# Moving an entry of a factor through a step costs like a rank higher by this.
_MOVING = 10
# A sketch pays from this cost of a pass. At the second it is used until it has no more to tell.
_CHEAPEST, _DEAREST = 2.5, 16
# Sparse data is fitted loosely, which makes a step worth less. Its pass must cost so many calls.
_LOOSE = 20
# On data of fewer entries, an epoch costs next to nothing.
FEW_ENTRIES = 1 << 16


def is_tall(data: Data, rank: int) -> bool:
    """Whether a batch says nearly as much about H as all of X, at a fraction of the cost."""
    observations = data.stats.n_stored / (data.shape[1] * rank)  # For each entry of H.
    if data.sample_weight is not None:  # Kish's effective share of the rows.
        observations /= float(np.mean(data.sample_weight**2))
    large = data.stats.n_stored >= 1 << 23 and data.most_batches() >= 8
    return observations >= 500 and large and not data.has_entry_weights


def batch_count(data: Data, rank: int, plain: bool) -> int:
    """Twenty for the paper's `plain` geometries, and otherwise batches of 16 rows a component."""
    count = 20 if plain else min(max(data.shape[0] // (16 * rank), 4), _MOST_BATCHES)
    # On a cluster, each batch costs a round trip through the scheduler.
    return min(count, 4) if data.remote else count


def noisy_step(estimator: str, n_batches: int, tall: bool) -> float:
    """An epoch's steps add up to a few exact ones. Stale corrections allow fewer."""
    if estimator != "sgd":
        return min(3.2 / n_batches, 0.5)
    return min(8 / n_batches, 1.0 if tall else 0.5)


def sweep_count(data: Data, rank: int, length: int) -> int:
    """Over a factor of this `length`: as many as cost about a sixth of the products with X."""
    work = data.stats.n_stored * (8 if data.stats.sparse else 2) + 1e5
    if data.weights_vary:  # Each item's matrix costs a product for each pair of components.
        return int(min(max(work / (20 * length), 2), 20))
    return int(min(max(work / (6 * rank * length), 2), 5))


def pass_cost(data: Data, rank: int) -> int:
    """That of a pass over X, in steps on a sketch; or 0 if a sketch would not pay."""
    product = 2 * padded_rank(rank) if data.stats.sparse else max(rank, _CACHE_BOUND)
    products = data.stats.n_stored * (2 * product + _READ * (not data.in_memory))
    step = 8 * rank * (rank + _MOVING) * sum(data.shape)
    call = _ROUND_TRIP if data.remote else _CALL
    if data.stats.sparse and data.in_memory and products < _LOOSE * call:
        return 0
    cost = (products + step / 2 + call) / (step + call)
    return min(round(cost), _DEAREST) if cost >= _CHEAPEST else 0


def sketched_sweeps(rank: int) -> int:
    """At a low rank a step's time goes into moving the factor, and more sweeps are nearly free."""
    return min(2 + 50 // rank, 8)
