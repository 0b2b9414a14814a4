"""The default start: NNDSVD after a rotation of the singular vectors."""

import numpy as np

from ..._solver import Iterate
from ..data.rows import Factor, Rows
from ..loops.hals import sweep
from .base import Setting, Start
from .subspace import right_singular_vectors

# The search for a rotation: the columns it looks at for each component, and when it ends.
_COLUMNS, _MOST_TURNS, _TURN_GAIN = 60, 30, 1e-3


def rotated_start(setting: Setting, rng: np.random.RandomState) -> Start:
    data, source, sample = setting.data, setting.source, setting.sample()
    # Missing values count as zeros, and the sample as the whole: both shrink the singular values.
    growth = data.shape[0] / max(sum(source.sizes[shard] for shard in sample), 1)
    energies, V = right_singular_vectors(setting, rng)
    H = _rotated_parts(V, energies.clip(0) * growth / data.observed**2)
    codes, _ = source.map(_rough_codes_task, source.blank, source.shards, Factor(H), data.observed)
    return Start(H, codes)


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
