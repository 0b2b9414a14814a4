"""NNDSVD (Boutsidis and Gallopoulos, 2008), and its variants without zeros."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from ..._solver import Iterate
from ..data.rows import Factor, Rows
from .base import Setting, Start, given_codes
from .subspace import right_singular_vectors, scikit_learns_svd

# Entries under this become zeros.
_TINY = 1e-6
# Outside this range of the largest value in X, scikit-learn's threshold would take everything,
# or its fill would overflow.
_NATIVE = 1e-6, 1e24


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


def nndsvd_start(init: str, setting: Setting, rng: RandomState, fill_rng: RandomState) -> Start:
    """The threshold and the fill are scikit-learn's as if the largest value in X were 1.

    A faithful start takes them in the user's units, as scikit-learn does.
    """
    data, source, units = setting[:3]
    if setting.faithful:
        V, scores = scikit_learns_svd(setting, rng)
    else:
        V = right_singular_vectors(setting, rng)[1]
        scores, _ = source.map(_project_task, source.blank, source.shards, Factor(V))
    _, score_norms = source.map(_norms_task, scores, source.shards)
    H, weights = _dominant_parts(V, score_norms, data.observed)
    most = data.survey.most or 1.0
    native = setting.faithful and _NATIVE[0] < most < _NATIVE[1]
    unit = math.sqrt((1.0 if native else most) / units.of_X)
    level = 0.0 if init == "nndsvd" else setting.mean() / unit
    fill = _Fill(_TINY * unit, level / 100 if init == "nndsvdar" else level)
    if init != "nndsvdar":
        return Start(fill(H), source.map(_codes_task, scores, source.shards, weights, fill)[0])
    # The draws go to W row by row, and then to H.
    pieces, _ = source.map(_weigh_task, scores, source.shards, weights)
    W = np.asarray(source.join(pieces, setting.rank, units.dtype))
    W, H = (fill(A, fill_rng.standard_normal(np.count_nonzero(fill.tiny > A))) for A in (W, H))
    return Start(H, given_codes(source, W, 1.0))


def _project_task(rows: Rows, _: None, V: Factor) -> tuple[np.ndarray, float]:
    return rows.project(V), 0.0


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


def _codes_task(rows: Rows, scores: np.ndarray, weights: np.ndarray, fill: _Fill) -> tuple:
    return Iterate.at(fill(scores * weights)), 0.0


def _weigh_task(rows: Rows, scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    return (scores * weights).T, 0.0
