"""The starts of semi-NMF and of codes that add up to 1: a cone and a simplex around the samples.

Many cones and simplices hold the samples equally well, and a wide one is badly conditioned. So both
start narrow. The terms are those of `init`.
"""

import math

import numpy as np
from numpy.random import RandomState

from .._solver import Iterate
from .._types import Array
from .data.rows import Factor, Rows, column_weights
from .data.sources import Maximum, Source, States
from .data.units import Units
from .init import Start, StartInput, rotation_to_parts, signed_norms, truncated_svd
from .kernels import hals

# Semi-NMF looks for a cone among about so many samples. They lie in a half-space if those outside
# it hold under this share of their squared norm.
_CONE_SAMPLE, _OUTSIDE_HALF_SPACE = 4096, 0.01
# So many alternating projections take a guess to a sparse vector.
_SPARSE_PROJECTIONS = 30


def semi_nmf_start(
    X: StartInput, rng: RandomState, at_random: bool, max_nonzero: int | None
) -> Start:
    """Compute a start for components of either sign, from the truncated SVD.

    If the samples lie in a half-space, some cone holds them all. The start is then a narrow cone of
    extreme samples, which the fit widens only as far as it must. Otherwise see `_lifted_start`.
    With `max_nonzero` in each component, the cone's edges move to the nearest sparse vectors.
    """
    V, scores = truncated_svd(X, rng)
    every = -(-X.data.shape[0] // _CONE_SAMPLE)
    _, (sample, squares) = X.source.map_states(_sample_scores_task, scores, every)
    squares = np.maximum(squares, 1e-30 * squares.max() or 1.0)
    sample = np.hstack(sample)
    whitened = sample / np.sqrt(squares)[:, None]
    # The samples' heights over a hyperplane through 0, which is fitted to make them all 1.
    heights, sizes = whitened.sum(axis=1) @ whitened, np.square(sample).sum(axis=0)
    if not sizes[heights <= 0].sum() < _OUTSIDE_HALF_SPACE * sizes.sum():
        return _lifted_start(X, V, scores, squares, rng if at_random else None)
    weights = (heights > 0) * (rng.random(len(heights)) if at_random else 1.0)
    basis = sample[:, _extreme_columns(whitened * weights)].T
    if max_nonzero is not None and not at_random:
        guesses = np.vstack([basis, rotation_to_parts(V, signed=True)])
        basis = _sparsest_basis(V, guesses, max_nonzero)
        mean_codes = np.linalg.lstsq(basis.T, sample.mean(axis=1), rcond=None)[0]
        basis *= np.copysign(1, mean_codes)[:, None]
    H = basis @ V
    lengths = np.linalg.norm(H, axis=1, keepdims=True)
    H *= squares.mean() ** 0.25 / np.where(lengths > 0, lengths, 1)  # About as long as its codes.
    return Start(H.astype(V.dtype), None)


def _sparsest_basis(V: Array, guesses: Array, max_nonzero: int) -> Array:
    """Return the (rank, rank) B for which the rows of ``B @ V`` are sparse and independent.

    Each of the `guesses` for such a row is projected in turn onto the sparse vectors and onto the
    span of V. Those that lose the least to the first projection are preferred.
    """
    for _ in range(_SPARSE_PROJECTIONS):
        lengths = np.linalg.norm(guesses, axis=1, keepdims=True)
        rows = (guesses / np.where(lengths > 0, lengths, 1)).astype(V.dtype) @ V
        sparse = np.copysign(hals.project_sparse(np.abs(rows), max_nonzero), rows)
        guesses = (sparse @ V.T).astype(np.float64)
    lost = np.square(rows - sparse).sum(axis=1) + np.finfo(np.float32).eps
    return guesses[_extreme_columns(guesses.T / lost**0.25)]


def _sample_scores_task(_: None, scores: Array, every: int) -> tuple[None, tuple]:
    squares = np.square(scores, dtype=float).sum(axis=1)
    return None, ([scores[:, ::every].astype(float)], squares)


def _extreme_columns(points: Array) -> list[int]:
    """Choose as many columns as there are rows, by successive projection (Araújo et al., 2001)."""
    chosen = []
    for _ in range(len(points)):
        squares = np.square(points).sum(axis=0)
        chosen.append(best := int(squares.argmax()))
        points = points - np.outer(points[:, best], points[:, best] @ points / (squares[best] or 1))
    return chosen


def _lifted_start(
    X: StartInput, V: Array, scores: States, squares: Array, rng: RandomState | None
) -> Start:
    """Compute a start that is as good as the SVD of one rank less (Gillis and Kumar, 2015).

    A sample's scores become non-negative if they are all raised by the same amount, and one more
    component takes that back. With an `rng`, the singular vectors are first rotated at random.
    """
    if len(V) == 1:  # The one component points to the side that has more of the data.
        _, norms = X.source.map_states(lambda _, Y: (None, signed_norms(Y)), scores)
        length = squares[0] ** 0.25 * (1 if norms[0, 0] >= norms[1, 0] else -1)
        return Start(V * V.dtype.type(length), None)
    lengths = squares[:-1] ** 0.25
    rotation = np.eye(len(lengths))
    if rng is not None:
        rotation = np.linalg.qr(rng.standard_normal(rotation.shape))[0]
    to_H, to_W = ((rotation * scales).astype(V.dtype) for scales in (lengths, 1 / lengths))
    H = to_H @ V[:-1]
    return Start(np.vstack([H, -H.sum(axis=0)]), X.source.apply(_raised_scores, scores, to_W))


def _raised_scores(scores: Array, to_W: Array) -> Iterate:
    W = to_W @ scores[: len(to_W)]
    lift = np.maximum(-W.min(axis=0), 0)
    return Iterate.at(np.vstack([W + lift, lift]))


def column_means(source: Source) -> tuple[Array, Array, float]:
    """Return the columns' weighted means, their total weights, and the squared norm around them."""
    sums, weights, squared_norm = source.total(_column_moments)
    means = np.divide(sums, weights, out=np.zeros(len(sums)), where=weights > 0)
    rounding = 10 * float(np.finfo(sums.dtype).eps) * squared_norm
    return means, weights, max(squared_norm - means @ sums, rounding)


def adapt_to_simplex(start: Start, source: Source, units: Units, signed: bool) -> Start:
    """For codes that add up to 1, place the components around the mean row, as far out as rows are.

    Such a model is unchanged by a shift of X, and so must its start be. A simplex that is too small
    grows quickly, but a large one barely turns, since its codes are then all alike.
    """
    H = start.H.astype(np.float64)
    if start.codes is not None:  # Each component's largest code becomes 1.
        _, largest = source.map_states(_largest_codes_task, start.codes)
        H *= largest.value[:, None]
    mean, weights, variance = column_means(source)
    deviations = H - H.mean(axis=0)
    spread = np.square(deviations).mean(axis=0) @ weights
    H = (mean + deviations * math.sqrt(variance / spread if spread else 0)) * units.of_W
    return Start((H if signed else np.abs(H)).astype(units.dtype), None)


def _column_moments(rows: Rows) -> tuple[Array, Array, float]:
    ones = Factor(np.ones((1, rows.shape[0]), rows.dtype), rows.sample_weight)
    return rows.dot_X(ones.weighted)[0], column_weights(rows), rows.squared_norm


def _largest_codes_task(_: None, W: Iterate) -> tuple[None, Maximum]:
    return None, Maximum(W.current.max(axis=1, initial=0).astype(np.float64))
