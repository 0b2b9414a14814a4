"""The order in which HALS sweeps visit the components."""

import numpy as np

from .penalty import Block, sweep_order

# The permutations repeat after this many epochs, which keeps them in a cache.
_PERIOD = 64


class Orders:
    """A fixed series of permutations, from the one numbered `shuffle`. None is cyclic."""

    def __init__(self, shuffle: int | None) -> None:
        self.shuffle = shuffle

    def __call__(self, block: Block) -> np.ndarray:
        return sweep_order(block.rank, block.sweeps, self.shuffle, block.penalty.n_fixed)

    def advance(self) -> None:
        """Go on to the next epoch."""
        if self.shuffle is not None:
            self.shuffle = (self.shuffle + 1) % _PERIOD


class DrawnOrders(Orders):
    """A new draw for every sweep, as in scikit-learn."""

    def __init__(self, rng: np.random.RandomState) -> None:
        super().__init__(None)
        self.rng = rng

    def __call__(self, block: Block) -> np.ndarray:
        return self.rng.permutation(block.rank).astype(np.intp)
