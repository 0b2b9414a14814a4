"""The starting factors."""

from numpy.random import RandomState

from ..._types import Seed
from ..seeds import generator
from .base import Setting, Start, given_codes, with_fixed, without_zeros
from .nndsvd import nndsvd_start
from .random import random_start
from .rotated import rotated_start

__all__ = ["Setting", "Start", "given_codes", "make_start", "with_fixed", "without_zeros"]


def make_start(init: str, setting: Setting, rng: RandomState, seed: Seed) -> Start:
    """`rng` was made from `seed`. scikit-learn makes it anew for the fill of "nndsvdar"."""
    if init == "random":
        return random_start(setting, rng)
    if init == "rotated":
        return rotated_start(setting, rng)
    return nndsvd_start(init, setting, rng, generator(seed) if init == "nndsvdar" else rng)
