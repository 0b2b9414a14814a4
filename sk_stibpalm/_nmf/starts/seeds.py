"""From `random_state` to a generator."""

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils import check_random_state

from ..._types import Seed


class _Blank(np.random.SeedSequence):
    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> np.ndarray:
        return np.ones(n_words, dtype)


_BLANK = _Blank(0)


def generator(seed: Seed) -> np.random.RandomState:
    """`check_random_state`, without the entropy that RandomState gathers and then discards.

    That would be a tenth of the time of a small fit.
    """
    if not isinstance(seed, int | np.integer):
        return check_random_state(seed)
    rng = np.random.RandomState(np.random.MT19937(_BLANK))
    rng.seed(seed)
    return rng
