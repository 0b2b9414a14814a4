"""The start of semi-NMF (Gillis and Kumar, 2015).

Codes of either sign become non-negative if a sample's are all raised alike. One more component
takes that back, so the start is as good as the SVD of the next lower rank.
"""

import numpy as np
from numpy.random import RandomState

from ..._solver import Iterate
from .base import Setting, Start
from .nndsvd import singular_triplets


def semi_start(setting: Setting, rng: RandomState, turned: bool) -> Start:
    """If `turned`, the basis is a random one of the same subspace."""
    V, scores = singular_triplets(setting, rng)
    rank, source = len(V), setting.source
    squares = source.map(_score_norms_task, scores, source.shards)[1]
    lengths = np.maximum(squares, 1e-30 * squares.max() or 1.0)[: max(rank - 1, 1)] ** 0.25
    turn = np.eye(len(lengths))
    if turned:
        turn = np.linalg.qr(rng.standard_normal(turn.shape))[0]
    to_H, to_W = ((turn * scales).astype(V.dtype) for scales in (lengths, 1 / lengths))
    H = to_H @ V[: len(lengths)]
    H = np.vstack([H, -H.sum(axis=0)])[:rank]
    return Start(H, source.apply(_raised, scores, to_W, rank))


def _score_norms_task(_: object, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scores, np.square(scores, dtype=np.float64).sum(axis=1)


def _raised(scores: np.ndarray, to_W: np.ndarray, rank: int) -> Iterate:
    W = to_W @ scores[: len(to_W)]
    lift = np.maximum(-W.min(axis=0), 0)
    return Iterate.at(np.vstack([W + lift, lift])[:rank])
