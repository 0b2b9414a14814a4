"""The starting factors."""

from numpy.random import RandomState

from ..._types import Seed
from .base import Setting, Start, as_corners, given_codes, with_fixed, without_zeros
from .evened import Equilibrated
from .nndsvd import nndsvd_start, singular_triplets
from .random import random_start
from .rotated import rotated_start
from .seeds import generator
from .semi import semi_start


def make_start(init: str, setting: Setting, rng: RandomState, seed: Seed) -> Start:
    """`rng` was made from `seed`, and is made anew for the fill of "nndsvdar"."""
    if init == "random":
        return random_start(setting, rng, in_place=setting.data.remote)
    if init == "rotated":
        return rotated_start(setting, rng)
    triplets, most = singular_triplets(setting, rng), setting.data.stats.most or 1.0
    return nndsvd_start(init, setting, triplets, most, generator(seed))
