"""The default start: NNDSVD after a rotation of the singular vectors."""

import numpy as np
from scipy.linalg import lapack

from ..._solver import Iterate
from ..data.rows import Factor, Rows
from ..geometries import sweep_order
from ..loops.hals import Sweeps
from .base import Setting, Start
from .subspace import right_singular_vectors

# The search for a rotation: the columns it looks at for each component, and when it ends.
_COLUMNS, _MOST_TURNS, _TURN_GAIN = 60, 30, 1e-3


def rotated_start(setting: Setting, rng: np.random.RandomState) -> Start:
    data, source, sample = setting.data, setting.source, setting.sample
    # Missing values count as zeros, and the sample as the whole: both shrink the singular values.
    growth = data.shape[0] / max(sum(source.sizes[shard] for shard in sample), 1)
    energies, V = right_singular_vectors(setting, rng)
    H = _rotated_parts(V, np.maximum(energies, 0) * (growth / data.observed**2))
    codes, _ = source.map(_rough_codes_task, source.blank, source.shards, Factor(H), data.observed)
    return Start(H, codes)


def _rotated_parts(V: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """H, each row about as long as its codes will be."""
    rotation = rotation_to_parts(V)
    lengths = (np.square(rotation) @ energies) ** 0.25
    return np.maximum((rotation * lengths[:, None]).astype(V.dtype) @ V, 0)


def _rough_codes_task(rows: Rows, _: None, H: Factor, observed: float) -> tuple[Iterate, float]:
    slope = rows.dot_Xt(H)
    slope *= -1 / observed
    order = sweep_order(len(slope), 2, None, 0)
    return Iterate.at(Sweeps(H.gram, order).plain(np.zeros(slope.shape, slope.dtype), slope)), 0.0


def _some_columns(V: np.ndarray) -> np.ndarray:
    """A systematic sample, which takes every heavy column, scaled to estimate sums of cubes."""
    squares = np.einsum("ij,ij->j", V, V).astype(np.float64)
    weights = squares * np.sqrt(squares)
    chances = np.minimum(weights * (_COLUMNS * len(V) / (weights.sum() or 1.0)), 1)
    kept = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
    return V[:, kept] / np.cbrt(chances[kept]).astype(V.dtype)


def rotation_to_parts(V: np.ndarray) -> np.ndarray:
    """The orthogonal R for which the positive part of ``R @ V`` has the largest sum of cubes.

    A singular vector mixes many parts with both signs, and NNDSVD discards one sign. Rotated
    as in varimax (Kaiser, 1958), each vector is close to one non-negative part.
    """
    columns = V if V.shape[1] <= _COLUMNS * len(V) else _some_columns(V)
    rotation = np.diag(np.copysign(1, (columns * columns * columns).sum(axis=1)))
    # NumPy's wrapper would cost more than a small SVD does.
    before, svd = 0.0, lapack.dgesdd if V.itemsize == 8 else lapack.sgesdd
    for _ in range(_MOST_TURNS):
        slope = np.square(np.maximum(rotation.dot(columns), 0)).dot(columns.T)
        left, values, right, failed = svd(slope)
        if failed:
            break
        rotation, value = left.dot(right), sum(values.tolist())
        if value <= before * (1 + _TURN_GAIN):
            break
        before = value
    return rotation
