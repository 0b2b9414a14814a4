"""scikit-learn's starts, draw for draw."""

import numpy as np
from scipy.linalg import lapack

from ...._types import Precision, Seed
from ...data.rows import Factor, Rows
from ...init import OVERSAMPLING, Setting, Start, Triplets, generator, nndsvd_start, random_start

# Outside this range of the largest value in X, scikit-learn's threshold would take everything,
# or its fill would overflow.
_NATIVE = 1e-6, 1e24


def scikit_learns_start(
    init: str, setting: Setting, rng: np.random.RandomState, seed: Seed
) -> Start:
    """NNDSVD's threshold and fill are in the user's units."""
    if init == "random":
        return random_start(setting, rng)
    most = setting.data.stats.most or 1.0
    scale = 1.0 if _NATIVE[0] < most < _NATIVE[1] else most
    return nndsvd_start(init, setting, _randomized_svd(setting, rng), scale, generator(seed))


def _randomized_svd(setting: Setting, rng: np.random.RandomState) -> Triplets:
    """What `sklearn.utils.extmath.randomized_svd` finds.

    It has the same draws, rounds and first side. Only the bases in between differ.
    """
    data, source, units, rank, _ = setting
    smaller, wide = min(data.shape), data.shape[0] < data.shape[1]
    draws = rng.normal(size=(smaller, rank + OVERSAMPLING))[:, :smaller]
    rounds = 1 if draws.shape[1] == smaller else 7 if rank < 0.1 * smaller else 4

    def left(V: np.ndarray) -> tuple[list, np.ndarray]:
        return source.map(_left_task, source.blank, source.shards, Factor(V))

    def right(Y: list, inner: np.ndarray) -> np.ndarray:
        return source.map(_right_task, Y, source.shards, _basis(inner, units.dtype))[1]

    def turned(Y: list, turn: np.ndarray) -> tuple[list, np.ndarray]:
        return source.map(_turn_task, Y, source.shards, turn.astype(units.dtype))

    def orthonormal(V: np.ndarray) -> np.ndarray:
        return _basis(Factor(V).exact_gram, units.dtype) @ V

    V = draws.T.astype(units.dtype, order="C")
    if wide:
        V = right([np.ascontiguousarray(Y.T) for Y in source.split(V.T)], np.eye(len(V)))
    for _ in range(rounds):
        V = right(*left(orthonormal(V)))
    V = orthonormal(orthonormal(V))
    Y, inner = left(V)
    if wide:
        turn = np.linalg.eigh(inner)[1].T[::-1][:rank]
        return Triplets(turn.astype(V.dtype) @ V, turned(Y, turn)[0])
    Y, inner = turned(Y, _basis(inner, np.float64))
    B = right(Y, inner)
    turn = np.linalg.eigh(Factor(B).exact_gram)[1].T[::-1][:rank]
    V = turn @ B
    values = np.linalg.norm(V, axis=1, keepdims=True)
    Y, _ = turned(Y, (values * turn) @ _basis(inner, np.float64))
    return Triplets((V / np.maximum(values, 1e-300)).astype(units.dtype), Y)


def _basis(inner: np.ndarray, dtype: Precision) -> np.ndarray:
    """The triangular map that makes rows with this Gram matrix orthonormal, if independent."""
    lengths = np.sqrt(inner.diagonal())
    lengths[lengths <= 1e-30 * lengths.max()] = np.inf
    cosines = inner / lengths / lengths[:, None]
    cosines.flat[:: len(inner) + 1] = 1 + 1e-13
    return (lapack.dtrtri(lapack.dpotrf(cosines, lower=1)[0], lower=1)[0] / lengths).astype(dtype)


def _left_task(rows: Rows, _: None, V: Factor) -> tuple[np.ndarray, np.ndarray]:
    Y = rows.dot_Xt(V)
    return Y, Factor(Y).exact_gram


def _right_task(rows: Rows, Y: np.ndarray, basis: np.ndarray) -> tuple[None, np.ndarray]:
    return None, rows.dot_X(Factor(basis @ Y))


def _turn_task(rows: Rows, Y: np.ndarray, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    Y = turn @ Y
    return Y, Factor(Y).exact_gram
