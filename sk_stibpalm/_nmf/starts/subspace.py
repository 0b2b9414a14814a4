"""The leading singular vectors of X."""

from typing import NamedTuple

import numpy as np

from ..._types import Precision
from ..data.rows import Factor, Rows
from ..loops.products import gram
from .base import Setting

_OVERSAMPLING = 10
_MOST_PASSES = 5
# Subspace iteration ends when a pass gains less than these shares of the explained energy and
# of the rest. Images need three passes. Text has a flat spectrum and needs them all: from a
# rougher start it ends in worse minima.
_GAINS = 5e-4, 2e-2


def right_singular_vectors(
    setting: Setting, rng: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """The squared singular values and the vectors, by randomised subspace iteration.

    This follows Halko, Martinsson and Tropp (2011), with one pass over the data a round.
    """
    source, sample, rank = setting.source, setting.sample(), setting.rank
    shape, dtype = setting.data.shape, setting.units.dtype
    size = rank + _OVERSAMPLING if 2 * (rank + _OVERSAMPLING) < min(shape) else min(shape)
    exact = size == min(shape) and dtype == np.float64  # The first pass finds the whole range.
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
        if exact or explained - before <= min(_GAINS[0] * explained, _GAINS[1] * rest):
            break
        before = explained
    return energies[:rank], V[:rank]


class _Power(NamedTuple):
    inner: np.ndarray
    outer: np.ndarray
    whole: float


def _power_task(rows: Rows, _: None, V: Factor) -> tuple[None, _Power]:
    Y = Factor(rows.project(V))
    return None, _Power(Y.gram, rows.gather(Y), rows.squared_norm)


def _whitening(inner: np.ndarray, dtype: Precision) -> tuple[np.ndarray, np.ndarray]:
    """The falling eigenvalues of a Gram matrix, and the map that makes its rows orthonormal."""
    values, vectors = np.linalg.eigh(inner)
    values, vectors = values[::-1], vectors[:, ::-1]
    least = max(values[0] * np.finfo(dtype).eps / 4, 1e-60)
    return values, (vectors / np.sqrt(np.maximum(values, least))).T.astype(dtype)


def scikit_learns_svd(setting: Setting, rng: np.random.RandomState) -> tuple[np.ndarray, list]:
    """The right vectors, and each shard's left ones times the singular values.

    These are what `sklearn.utils.extmath.randomized_svd` finds: the same draws, the same number
    of rounds, and the same side first. Only the bases in between differ.
    """
    data, source, units, rank, _ = setting
    smaller, wide = min(data.shape), data.shape[0] < data.shape[1]
    draws = rng.normal(size=(smaller, rank + _OVERSAMPLING))[:, :smaller]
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
        return turn.astype(V.dtype) @ V, turned(Y, turn)[0]
    Y, inner = turned(Y, _basis(inner, np.float64))
    B = right(Y, inner)
    turn = np.linalg.eigh(Factor(B).exact_gram)[1].T[::-1][:rank]
    V = turn @ B
    values = np.linalg.norm(V, axis=1, keepdims=True)
    Y, _ = turned(Y, (values * turn) @ _basis(inner, np.float64))
    return (V / np.maximum(values, 1e-300)).astype(units.dtype), Y


def _basis(inner: np.ndarray, dtype: Precision) -> np.ndarray:
    """The triangular map that makes rows with this Gram matrix orthonormal, if independent."""
    lengths = np.sqrt(inner.diagonal())
    lengths[lengths <= 1e-30 * lengths.max()] = np.inf
    cosines = inner / np.outer(lengths, lengths) + 1e-13 * np.eye(len(inner))
    return (np.linalg.inv(np.linalg.cholesky(cosines)) / lengths).astype(dtype)


def _left_task(rows: Rows, _: None, V: Factor) -> tuple[np.ndarray, np.ndarray]:
    Y = rows.project(V)
    return Y, Factor(Y).exact_gram


def _right_task(rows: Rows, Y: np.ndarray, basis: np.ndarray) -> tuple[None, np.ndarray]:
    return None, rows.gather(Factor(basis @ Y))


def _turn_task(rows: Rows, Y: np.ndarray, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    Y = turn @ Y
    return Y, Factor(Y).exact_gram
