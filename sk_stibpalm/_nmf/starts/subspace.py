"""The leading singular vectors of X."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._types import Precision
from ..data.rows import Factor, Rows
from ..loops.products import gram
from .base import Setting

OVERSAMPLING = 10
_MOST_PASSES = 5
# Features for each sample, from which the iteration works on the side of the samples.
_WIDE = 2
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
    shape, rank = setting.data.shape, setting.rank
    size = rank + OVERSAMPLING if 2 * (rank + OVERSAMPLING) < min(shape) else min(shape)
    # With as many vectors as the smaller side, the first pass finds the whole range.
    exact = size == min(shape) and setting.units.dtype == np.float64
    if exact and size == shape[1]:
        source = setting.source
        values, vectors, _ = lapack.dsyevd(
            source.map(_feature_gram_task, source.blank, setting.sample)[1]
        )
        return values[::-1][:rank], vectors.T[::-1][:rank].copy()
    passes = _by_rows if shape[1] > _WIDE * shape[0] else _by_columns
    before = 0.0
    for found in islice(passes(setting, size, rng), _MOST_PASSES):
        explained = found.energies[:rank].sum()
        rest = max(found.whole - explained, 1e-5 * found.whole)
        if exact or explained - before <= min(_GAINS[0] * explained, _GAINS[1] * rest):
            break
        before = explained
    return found.energies[:rank], found.rotation[:rank] @ found.rows


class _Estimate(NamedTuple):
    """The singular vectors are ``rotation @ rows``. `whole` is the squared norm of X."""

    energies: np.ndarray
    rotation: np.ndarray
    rows: np.ndarray
    whole: float


def _probes(size: int, length: int, dtype: Precision, rng: np.random.RandomState) -> np.ndarray:
    """Random bytes serve as well as normal numbers, which would cost a pass over sparse data."""
    if size == length:
        return np.eye(size, dtype=dtype)
    draws = np.frombuffer(rng.bytes(size * length), np.int8).reshape(size, length)
    return np.multiply(draws, 1 / 256, dtype=dtype)


def _by_columns(setting: Setting, size: int, rng: np.random.RandomState) -> Iterator[_Estimate]:
    source, sample, dtype = setting.source, setting.sample, setting.units.dtype
    V = _probes(size, setting.data.shape[1], dtype, rng)
    while True:
        _, (inner, outer, whole) = source.map(_power_task, source.blank, sample, Factor(V))
        # The rows of X in an orthonormal basis of the range of X V', and then their SVD.
        reduced = _whitening(inner, dtype)[1] @ outer
        energies, rotation = _whitening(gram(reduced), dtype)
        yield _Estimate(energies, rotation, reduced, whole)
        V = rotation @ reduced


def _by_rows(setting: Setting, size: int, rng: np.random.RandomState) -> Iterator[_Estimate]:
    """For wide X: all the small products are on the side of the rows, which is the short one."""
    data, source, dtype = setting.data, setting.source, setting.units.dtype
    Z, packed = _probes(size, data.shape[1], dtype, rng), data.stats.sparse
    Z = Factor(Z).packed if packed else Z
    found: _Power
    Y, found = source.map(_return_task, source.blank, source.shards, Z, size, packed)
    while True:
        Y, Z = source.map(_spread_task, Y, source.shards, _whitening(found.inner, dtype)[1], packed)
        Y, found = source.map(_return_task, Y, source.shards, Z, size, packed)
        energies, rotation = _whitening(found.outer, dtype)
        yield _Estimate(energies, rotation, Z[:, :size].T if packed else Z, found.whole)


def _spread_task(rows: Rows, Y: np.ndarray, basis: np.ndarray, packed: bool) -> tuple:
    left = Factor(basis @ Y)
    return left.array, rows.dot_X_packed(left) if packed else rows.dot_X(left)


def _return_task(rows: Rows, Y: np.ndarray | None, Z: np.ndarray, size: int, packed: bool) -> tuple:
    new = rows.dot_Xt_packed(Z, size) if packed else rows.dot_Xt(Factor(Z))
    outer = np.zeros((size, size)) if Y is None else np.matmul(Y, new.T, dtype=float)
    return new, _Power(Factor(new).exact_gram, outer, rows.squared_norm)


class _Power(NamedTuple):
    inner: np.ndarray
    outer: np.ndarray
    whole: float


def _feature_gram_task(rows: Rows, _: None) -> tuple[None, np.ndarray]:
    return None, gram(rows.dot_Xt(Factor(np.eye(rows.shape[1]))))


def _power_task(rows: Rows, _: None, V: Factor) -> tuple[None, _Power]:
    Y = Factor(rows.dot_Xt(V))
    return None, _Power(Y.gram, rows.dot_X(Y), rows.squared_norm)


def _whitening(inner: np.ndarray, dtype: Precision) -> tuple[np.ndarray, np.ndarray]:
    """The falling eigenvalues of a Gram matrix, and the map that makes its rows orthonormal."""
    values, vectors, _ = lapack.dsyevd(inner)
    values, vectors = values[::-1], vectors[:, ::-1]
    least = max(values[0] * np.finfo(dtype).eps / 4, 1e-60)
    return values, (vectors / np.sqrt(np.maximum(values, least))).T.astype(dtype)
