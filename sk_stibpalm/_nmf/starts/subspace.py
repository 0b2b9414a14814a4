"""The leading singular vectors of X, and their rotation towards non-negative parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Precision
from ..data.rows import Factor, Rows
from ..data.source import Source
from ..loops.products import gram

_OVERSAMPLING = 10
_MOST_PASSES = 5
# Subspace iteration ends when a pass gains less than these shares of the explained energy and
# of the rest. Images need three passes. Text has a flat spectrum and needs them all: from a
# rougher start it ends in worse minima.
_GAINS = 5e-4, 2e-2
# The search for a rotation: the columns it looks at for each component, and when it ends.
_COLUMNS, _MOST_TURNS, _TURN_GAIN = 60, 30, 1e-3


def right_singular_vectors(
    source: Source,
    sample: Sequence[int],
    rank: int,
    shape: tuple,
    dtype: Precision,
    rng: np.random.RandomState,
) -> tuple[np.ndarray, np.ndarray]:
    """The squared singular values and the vectors, by randomised subspace iteration.

    This follows Halko, Martinsson and Tropp (2011), with one pass over the data a round.
    """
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


def rotation_to_parts(V: np.ndarray) -> np.ndarray:
    """The orthogonal R for which the positive part of ``R @ V`` has the largest sum of cubes.

    A singular vector mixes many parts with both signs, and NNDSVD discards one sign. Rotated
    as in varimax (Kaiser, 1958), each vector is close to one non-negative part.
    """
    # A systematic sample of the columns, which takes every heavy one, estimates that sum.
    weights = np.einsum("ij,ij->j", V, V).astype(np.float64) ** 1.5
    chances = np.minimum(weights * (_COLUMNS * len(V) / (weights.sum() or 1.0)), 1)
    kept = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
    columns = V[:, kept] / np.cbrt(chances[kept]).astype(V.dtype)
    rotation = np.diag(np.where((columns**2 * columns).sum(axis=1) < 0, -1, 1)).astype(V.dtype)
    before = 0.0
    for _ in range(_MOST_TURNS):
        slope = np.square(np.maximum(rotation @ columns, 0)) @ columns.T
        left, values, right = np.linalg.svd(slope)
        rotation = left @ right
        if values.sum() <= before * (1 + _TURN_GAIN):
            break
        before = values.sum()
    return rotation
