"""NNDSVD (Boutsidis and Gallopoulos, 2008), and its variants without zeros."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from ..._solver import Iterate
from ..data.rows import Factor, Rows
from .base import Setting, Start, given_codes
from .subspace import right_singular_vectors

# Entries under this become zeros.
_TINY = 1e-6


class Triplets(NamedTuple):
    """The right singular vectors, and each shard's left ones times the singular values."""

    V: np.ndarray
    scores: list


class _Fill(NamedTuple):
    """What goes in place of the entries under `tiny`: `level`, or a random multiple of it."""

    tiny: float
    level: float

    def __call__(self, factor: np.ndarray, draws: np.ndarray | None = None) -> np.ndarray:
        zeros = factor < self.tiny
        if draws is None:
            return np.where(zeros, factor.dtype.type(self.level), factor)
        factor[zeros] = np.abs(draws) * self.level
        return factor


def singular_triplets(setting: Setting, rng: RandomState) -> Triplets:
    source, V = setting.source, right_singular_vectors(setting, rng)[1]
    return Triplets(V, source.map(_project_task, source.blank, source.shards, Factor(V))[0])


def nndsvd_start(
    init: str, setting: Setting, triplets: Triplets, scale: float, fill_rng: RandomState
) -> Start:
    """The threshold and the fill are those for X / `scale`."""
    (data, source, units), (V, scores) = setting[:3], triplets
    _, score_norms = source.map(_norms_task, scores, source.shards)
    H, weights = _dominant_parts(V, score_norms, data.observed)
    unit = math.sqrt(scale / units.of_X)
    level = 0.0 if init == "nndsvd" else setting.mean() / unit
    fill = _Fill(_TINY * unit, level / 100 if init == "nndsvdar" else level)
    if init != "nndsvdar":
        return Start(fill(H), source.apply(lambda own: Iterate.at(fill(own * weights)), scores))
    # The draws go to W row by row, and then to H.
    pieces = source.apply(lambda own: (own * weights).T, scores)
    W = np.asarray(source.join(pieces, setting.rank, units.dtype))
    W, H = (fill(A, fill_rng.standard_normal(np.count_nonzero(fill.tiny > A))) for A in (W, H))
    return Start(H, given_codes(source, W, 1.0, units.dtype))


def _project_task(rows: Rows, _: None, V: Factor) -> tuple[np.ndarray, float]:
    return rows.dot_Xt(V), 0.0


def _signed_norms(Y: np.ndarray) -> np.ndarray:
    """The squared norms of each row's positive part, and of its negative part."""
    parts = np.maximum(Y, 0), np.minimum(Y, 0)
    return np.array([np.einsum("ij,ij->i", part, part) for part in parts], dtype=np.float64)


def _norms_task(rows: Rows, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scores, _signed_norms(scores)


def _dominant_parts(
    V: np.ndarray, code_norms: np.ndarray, observed: float
) -> tuple[np.ndarray, np.ndarray]:
    """H, and the weights that make W of the products of X with V, once clipped at 0.

    Of each singular pair, the positive or the negative parts are kept, whichever weigh more,
    and scaled to equal norms.
    """
    norms = _signed_norms(V)
    side = (norms * code_norms).argmax(axis=0), np.arange(len(V))
    own, codes = norms[side], code_norms[side]
    alive = (own > 1e-6) & (codes > max(30 * np.finfo(V.dtype).eps, 1e-9) ** 2 * codes.max())
    balance = (np.where(alive, codes, 1) / np.where(alive, own, 1)) ** 0.25
    sign = np.where(side[0], -1, 1) * alive / np.sqrt(observed)
    H = np.maximum(V * (sign * balance).astype(V.dtype)[:, None], 0)
    return H, (sign / balance).astype(V.dtype)[:, None]
