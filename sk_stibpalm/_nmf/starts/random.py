"""The random start."""

import math

import numpy as np

from ..._solver import Iterate
from ..data.rows import Rows
from .base import Setting, Start, as_codes, given_codes


def random_start(setting: Setting, rng: np.random.RandomState, in_place: bool = False) -> Start:
    """With scikit-learn's draws, unless each shard is to draw its codes `in_place`."""
    data, source, units, rank, _ = setting
    level = math.sqrt(setting.mean() / rank)
    H = (level * np.abs(rng.standard_normal((rank, data.shape[1])))).astype(units.dtype)
    if not in_place:
        W = rng.standard_normal((data.shape[0], rank))
        return Start(H, given_codes(source, np.abs(W, out=W), level, units.dtype))
    seeds = rng.randint(2**31, size=len(source.sizes)).tolist()
    return Start(H, source.map(_random_task, seeds, source.shards, rank, level)[0])


def _random_task(rows: Rows, seed: int, rank: int, level: float) -> tuple[Iterate, float]:
    W = np.abs(np.random.RandomState(seed).standard_normal((rows.shape[0], rank)))
    return as_codes(W, level, rows.dtype.type), 0.0
