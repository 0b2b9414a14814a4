"""The starting factors: random, or NNDSVD (Boutsidis and Gallopoulos, 2008).

The rules are scikit-learn's for data whose largest value is 1, and scale with the data. The
default, "rotated", is NNDSVD after a rotation of the singular vectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from ..._solver import Iterate
from ..._types import Precision
from ..data.rows import Factor, Rows
from ..data.source import Data, Source
from ..loops.hals import sweep
from .subspace import right_singular_vectors, rotation_to_parts


class Start(NamedTuple):
    """In working units."""

    H: np.ndarray
    codes: list | None  # Each shard's, unless they are to be solved for H.


def make_start(
    init: str, data: Data, source: Source, rank: int, dtype: Precision, top: float, rng: RandomState
) -> Start:
    """`top` is the largest value in the shards."""
    sample = _sample(data, source, rank)
    if init == "random":
        return _random(data, source, rank, dtype, np.sqrt(_mean(source, sample) / rank), rng)
    # Missing values count as zeros, and the sample as the whole: both shrink the singular values.
    observed = max(data.survey.n_observed, 1) / (data.shape[0] * data.shape[1])
    growth = data.shape[0] / max(sum(source.sizes[shard] for shard in sample), 1)
    energies, V = right_singular_vectors(source, sample, rank, data.shape, dtype, rng)
    if init == "rotated":
        H = _rotated_parts(V, energies.clip(0) * growth / observed**2)
        codes, _ = source.map(_rough_codes_task, source.blank, source.shards, Factor(H), observed)
        return Start(H, codes)
    _, code_norms = source.map(_norms_task, source.blank, sample, Factor(V))
    H, directions = _dominant_parts(V, code_norms * growth, observed)
    unit = np.sqrt(top)
    fill = _Fill(init, 1e-6 * unit, _mean(source, sample) / (unit or 1.0))
    seeds = rng.randint(2**31, size=len(source.sizes)).tolist() if init == "nndsvdar" else None
    codes, _ = source.map(
        _codes_task, seeds or source.blank, source.shards, Factor(directions), fill
    )
    return Start(fill(H, rng), codes)


def _sample(data: Data, source: Source, rank: int) -> Sequence[int]:
    """Enough shards, evenly spread, to find the leading singular vectors."""
    wanted = 200 * rank * data.shape[1]
    count = len(source.sizes)
    enough = min(count, 2 * -(-count * wanted // max(2 * data.survey.n_stored, 1)))
    enough = max(enough, min(count, source.places))
    return [i * count // enough for i in range(enough)]


def _mean(source: Source, sample: Sequence[int]) -> float:
    _, (total, count) = source.map(_mean_task, source.blank, sample)
    return float(total) / max(count, 1)


def _mean_task(rows: Rows, _: None) -> tuple[None, np.ndarray]:
    ones = Factor(np.ones((1, rows.shape[1]), rows.dtype))
    count = rows.shape[0] * rows.shape[1] if rows.mask is None else rows.mask.project(ones).sum()
    return None, np.array([rows.values.sum(axis=-1).sum(dtype=np.float64), count])


def _random(
    data: Data, source: Source, rank: int, dtype: Precision, level: float, rng: RandomState
) -> Start:
    H = (level * np.abs(rng.standard_normal((rank, data.shape[1])))).astype(dtype)
    if not data.remote:
        W = rng.standard_normal((data.shape[0], rank))
        return Start(H, given_codes(source, np.abs(W, out=W), level))
    seeds = rng.randint(2**31, size=len(source.sizes)).tolist()
    return Start(H, source.map(_random_task, seeds, source.shards, rank, level)[0])


def _random_task(rows: Rows, seed: int, rank: int, level: float) -> tuple[Iterate, float]:
    W = np.abs(np.random.RandomState(seed).standard_normal((rows.shape[0], rank)))
    return _given_task(rows, W, level)


def given_codes(source: Source, W: np.ndarray, factor: float) -> list:
    """Each shard's codes, from ``factor * W``."""
    return source.map(_given_task, source.split(W), source.shards, factor)[0]


def _given_task(rows: Rows, W: np.ndarray, factor: float) -> tuple[Iterate, float]:
    return Iterate.at(np.multiply(W.T, factor, dtype=np.float64).astype(rows.dtype, order="C")), 0.0


def _rotated_parts(V: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """H, each row about as long as its codes will be."""
    rotation = rotation_to_parts(V)
    lengths = (np.square(rotation) @ energies) ** 0.25
    return np.maximum((rotation * lengths[:, None]).astype(V.dtype) @ V, 0)


def _rough_codes_task(rows: Rows, _: None, H: Factor, observed: float) -> tuple[Iterate, float]:
    slope = rows.project(H)
    slope *= -1 / observed
    order = np.tile(np.arange(len(slope)), 2)
    return Iterate.at(sweep(H.gram, np.zeros_like(slope), slope, order)), 0.0


def _signed_norms(Y: np.ndarray) -> np.ndarray:
    """The squared norms of each row's positive part, and of its negative part."""
    parts = np.maximum(Y, 0), np.minimum(Y, 0)
    return np.array([np.einsum("ij,ij->i", part, part) for part in parts], dtype=np.float64)


def _norms_task(rows: Rows, _: None, V: Factor) -> tuple[None, np.ndarray]:
    return None, _signed_norms(rows.project(V))


def _dominant_parts(
    V: np.ndarray, code_norms: np.ndarray, observed: float
) -> tuple[np.ndarray, np.ndarray]:
    """H, and the directions whose products with X, clipped at 0, are W.

    Of each singular pair, the positive or the negative parts are kept, whichever weigh more,
    and scaled to equal norms.
    """
    norms = _signed_norms(V)
    side = (norms * code_norms).argmax(axis=0), np.arange(len(V))
    own, codes = norms[side], code_norms[side]
    alive = (own > 1e-6) & (codes > 1e-14 * codes.max())
    balance = (np.where(alive, codes, 1) / np.where(alive, own, 1)) ** 0.25
    sign = np.where(side[0], -1, 1) * alive / np.sqrt(observed)
    H = np.maximum(V * (sign * balance).astype(V.dtype)[:, None], 0)
    return H, V * (sign / balance).astype(V.dtype)[:, None]


class _Fill:
    """What the variants of NNDSVD put in place of the zeros."""

    def __init__(self, init: str, tiny: float, mean: float) -> None:
        self.init, self.tiny, self.mean = init, float(tiny), float(mean)

    def __call__(self, factor: np.ndarray, rng: RandomState | None) -> np.ndarray:
        zeros = factor < self.tiny
        factor *= ~zeros
        if self.init == "nndsvda":
            factor += zeros * factor.dtype.type(self.mean)
        elif self.init == "nndsvdar" and rng is not None:
            factor[zeros] = np.abs(rng.standard_normal(zeros.sum())) * self.mean / 100
        return np.abs(factor, out=factor)  # Not -0.


def _codes_task(rows: Rows, seed: int | None, directions: Factor, fill: _Fill) -> tuple:
    rng = None if seed is None else np.random.RandomState(seed)
    return Iterate.at(fill(rows.project(directions), rng)), 0.0


def with_fixed(H: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """`fixed`, followed by the rows of H that are least like any of them."""
    lengths = np.linalg.norm(H, axis=1) + np.finfo(H.dtype).tiny
    free = list(range(len(H)))
    for likeness in fixed @ H.T / lengths:
        free.remove(max(free, key=likeness.__getitem__))
    return np.concatenate([fixed, H[free]])
