"""Choices that follow from the size of the data. Each buys the most progress for its arithmetic."""

from ..data.source import Data

_MOST_BATCHES = 32
# On data of fewer entries, an epoch costs next to nothing.
FEW_ENTRIES = 1 << 16


def is_tall(data: Data, rank: int) -> bool:
    """Whether a batch says nearly as much about H as all of X, at a fraction of the cost."""
    observations = data.survey.n_stored / (data.shape[1] * rank)  # For each entry of H.
    large = data.survey.n_stored >= 1 << 23 and data.most_batches() >= 8
    return observations >= 500 and large and not data.masked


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
    work = data.survey.n_stored * (8 if data.survey.sparse else 2) + 1e5
    return int(min(max(work / (6 * rank * length), 2), 5))
