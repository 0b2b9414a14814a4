"""The order in which HALS sweeps visit the components."""

from functools import lru_cache

import numpy as np

# The permutations repeat after this many epochs, which keeps them in a cache.
_PERIOD = 64


@lru_cache(maxsize=512)
def sweep_order(rank: int, sweeps: int, shuffle: int | None, n_fixed: int) -> np.ndarray:
    """The components that some sweeps visit.

    Non-negative components all correlate positively, which is the worst case of the cyclic
    order (Lee and Wright, 2019). A new permutation for each sweep converges far sooner.
    """
    free = np.tile(np.arange(n_fixed, rank), (sweeps, 1))
    if shuffle is None:
        return free.ravel()
    return np.random.default_rng(shuffle).permuted(free, axis=1).ravel()


class SweepOrders:
    """A fixed series of permutations, from the one numbered `shuffle`. None is cyclic."""

    def __init__(self, shuffle: int | None) -> None:
        self.shuffle = shuffle

    def __call__(self, rank: int, sweeps: int, n_fixed: int) -> np.ndarray:
        return sweep_order(rank, sweeps, self.shuffle, n_fixed)

    def advance(self) -> None:
        """Go on to the next epoch."""
        if self.shuffle is not None:
            self.shuffle = (self.shuffle + 1) % _PERIOD
