"""The starting factors: random, or NNDSVD (Boutsidis and Gallopoulos, 2008).

The rules are scikit-learn's for data whose largest value is 1, and scale with the data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._solver import Iterate
from .data.rows import Factor, Rows
from .data.source import Data, Source
from .loops.products import gram

_OVERSAMPLING = 10
_MOST_PASSES = 8
# Subspace iteration ends when a pass gains less than these shares of the explained energy and
# of the rest. Images need three passes. Text has a flat spectrum and needs them all: from a
# rougher start it ends in worse minima.
_GAINS = 5e-4, 2e-2


def make_start(
    init: str, data: Data, source: Source, rank: int, dtype: Any, top: float, rng: Any
) -> tuple[np.ndarray, list]:
    """H and each shard's codes. `top` is the largest value in the shards."""
    sample = _sample(data, source, rank)
    _, (total, count) = source.map(_mean_task, source.blank, sample)
    mean = total / max(count, 1)
    if init == "random":
        return _random(data, source, rank, dtype, np.sqrt(mean / rank), rng)
    # Missing values count as zeros, and the sample as the whole: both shrink the singular values.
    observed = max(data.survey.n_observed, 1) / (data.shape[0] * data.shape[1])
    growth = data.shape[0] / max(sum(source.sizes[shard] for shard in sample), 1)
    V = _right_singular_vectors(source, sample, rank, data.shape, dtype, rng)
    _, (code_norms,) = source.map(_norms_task, source.blank, sample, Factor(V))
    H, directions = _dominant_parts(V, code_norms * growth, observed)
    unit = np.sqrt(top)
    fill = _Fill(init, 1e-6 * unit, mean / (unit or 1.0))
    seeds = rng.randint(2**31, size=len(source.sizes)).tolist() if init == "nndsvdar" else None
    codes, _ = source.map(
        _codes_task, seeds or source.blank, source.shards, Factor(directions), fill
    )
    return fill(H, rng), codes


def _sample(data: Data, source: Source, rank: int) -> Sequence[int]:
    """Enough shards, evenly spread, to find the leading singular vectors."""
    wanted = 200 * rank * data.shape[1]
    count = len(source.sizes)
    enough = min(count, 2 * -(-count * wanted // max(2 * data.survey.n_stored, 1)))
    if source.contiguous:  # Rows may be sorted: look in many places.
        enough = max(enough, min(count, 16))
    return [i * count // enough for i in range(enough)]


def _mean_task(rows: Rows, _: None) -> tuple[None, tuple]:
    ones = Factor(np.ones((1, rows.shape[1]), rows.dtype))
    count = rows.shape[0] * rows.shape[1] if rows.mask is None else rows.mask.project(ones).sum()
    return None, (float(rows.values.sum(axis=-1).sum(dtype=np.float64)), float(count))


def _random(
    data: Data, source: Source, rank: int, dtype: Any, level: float, rng: Any
) -> tuple[np.ndarray, list]:
    H = (level * np.abs(rng.standard_normal((rank, data.shape[1])))).astype(dtype)
    if not data.remote:
        W = rng.standard_normal((data.shape[0], rank))
        return H, given_codes(source, np.abs(W, out=W), level)
    seeds = rng.randint(2**31, size=len(source.sizes)).tolist()
    return H, source.map(_random_task, seeds, source.shards, rank, level)[0]


def _random_task(rows: Rows, seed: int, rank: int, level: float) -> tuple[Iterate, tuple]:
    W = np.abs(np.random.RandomState(seed).standard_normal((rows.shape[0], rank)))
    return _given_task(rows, W, level)


def given_codes(source: Source, W: np.ndarray, factor: float) -> list:
    """Each shard's codes, from ``factor * W``."""
    return source.map(_given_task, source.split(W), source.shards, factor)[0]


def _given_task(rows: Rows, W: np.ndarray, factor: float) -> tuple[Iterate, tuple]:
    return Iterate.at((W.T * np.float64(factor)).astype(rows.dtype, order="C")), ()


def _right_singular_vectors(
    source: Source, sample: Sequence[int], rank: int, shape: tuple, dtype: Any, rng: Any
) -> np.ndarray:
    """Randomised subspace iteration (Halko, Martinsson and Tropp, 2011), a pass a round."""
    size = min(rank + _OVERSAMPLING, *shape)
    # RandomState's normal numbers would cost as much as a pass over sparse data.
    generator = np.random.default_rng(rng.randint(2**31))
    V = (generator.random((size, shape[1]), np.float32) - 0.5).astype(dtype, copy=False)
    before = 0.0
    for _ in range(_MOST_PASSES):
        _, (inner, outer, whole) = source.map(_power_task, source.blank, sample, Factor(V))
        # The rows of X in an orthonormal basis of the range of X V', and then their SVD.
        reduced = _whitening(inner, dtype)[1] @ outer
        energies, rotation = _whitening(gram(reduced), dtype)
        V = rotation @ reduced
        explained = energies[:rank].sum()
        rest = max(whole - explained, 1e-5 * whole)
        if explained - before <= min(_GAINS[0] * explained, _GAINS[1] * rest):
            break
        before = explained
    return V[:rank]


def _power_task(rows: Rows, _: None, V: Factor) -> tuple[None, tuple]:
    Y = Factor(rows.project(V))
    return None, (Y.gram, rows.gather(Y), rows.squared_norm)


def _whitening(inner: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The falling eigenvalues of a Gram matrix, and the map that makes its rows orthonormal."""
    values, vectors = np.linalg.eigh(inner)
    values, vectors = values[::-1], vectors[:, ::-1]
    least = max(values[0] * np.finfo(dtype).eps / 4, 1e-60)
    return values, (vectors / np.sqrt(np.maximum(values, least))).T.astype(dtype)


def _signed_norms(Y: np.ndarray) -> np.ndarray:
    """The squared norms of each row's positive part, and of its negative part."""
    parts = np.maximum(Y, 0), np.minimum(Y, 0)
    return np.array([np.einsum("ij,ij->i", part, part) for part in parts], dtype=np.float64)


def _norms_task(rows: Rows, _: None, V: Factor) -> tuple[None, tuple]:
    return None, (_signed_norms(rows.project(V)),)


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

    def __call__(self, factor: np.ndarray, rng: Any) -> np.ndarray:
        zeros = factor < self.tiny
        factor *= ~zeros
        if self.init == "nndsvda":
            factor += zeros * factor.dtype.type(self.mean)
        elif self.init == "nndsvdar":
            factor[zeros] = np.abs(rng.standard_normal(zeros.sum())) * self.mean / 100
        return np.abs(factor, out=factor)  # Not -0.


def _codes_task(rows: Rows, seed: int | None, directions: Factor, fill: _Fill) -> tuple:
    rng = None if seed is None else np.random.RandomState(seed)
    return Iterate.at(fill(rows.project(directions), rng)), ()


def with_fixed(H: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """`fixed`, followed by the rows of H that are least like any of them."""
    lengths = np.linalg.norm(H, axis=1) + np.finfo(H.dtype).tiny
    free = list(range(len(H)))
    for likeness in fixed @ H.T / lengths:
        free.remove(max(free, key=likeness.__getitem__))
    return np.concatenate([fixed, H[free]])
