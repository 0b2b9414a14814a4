"""The starting factors: random, NNDSVD, and NNDSVD after a rotation.

Everything is in working units. The SVD of X is kept as V, the right singular vectors as rows, and
each shard's *scores* ``V @ X.T``, which are the left singular vectors times the singular values.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.random import RandomState
from numpy.typing import DTypeLike
from scipy.linalg import lapack
from sklearn.utils import check_random_state

from .._solver import Iterate
from .._types import Array, Precision, Result, Seed
from .data.rows import Factor, Rows, column_weights, row_weights, weighted_sum
from .data.sources import Data, Source, States, Task
from .data.units import Units
from .kernels import hals
from .kernels.dense import gram
from .kernels.weights import equilibrate
from .updates import sweep_order

# The SVD is estimated with this many extra vectors, in at most so many passes.
OVERSAMPLING, _MAX_SVD_PASSES = 10, 5
# It ends when a pass gains less than both of these shares: of the squared norm that is explained,
# and of the rest. Images need three passes. Text has a flat spectrum and needs them all, since from
# a rougher start it ends in worse minima.
_GAIN_OF_EXPLAINED, _GAIN_OF_REST = 5e-4, 2e-2
# Entries of NNDSVD under this count as zeros.
_NNDSVD_ZERO = 1e-6
# The rotation is fitted to so many columns for each component, for at most so many iterations, and
# until one of them gains less than this share.
_ROTATION_COLUMNS, _MAX_ROTATIONS, _ROTATION_GAIN = 60, 30, 1e-3
# In equilibrated data, an entry with under this share of its expected weight shrinks in proportion.
_LOW_WEIGHT = 0.03
# Outliers would take components of their own, so sizes are clipped at this many times their mean.
_OUTLIER_CAP = 3.0


class Start(NamedTuple):
    """The factors from which a run begins. Without `codes`, these are solved for H."""

    H: Array
    codes: States | None  # An Iterate for each shard.


class StartInput(NamedTuple):
    """What a start is computed from. Estimates use only the `sample` of the shards."""

    data: Data
    source: Source
    units: Units
    rank: int
    sample: Sequence[int]

    def mean(self) -> float:
        """Return the mean of the observed entries, or their root mean square if any is negative."""
        if self.data.stats.min_value < 0:
            squares = self.source.total(lambda rows: rows.squared_norm)
            return math.sqrt(squares / max(self.data.stats.n_observed, 1))
        total, count = self.source.total(_sum_and_weight, shards=self.sample)
        return float(total) / max(count, 1)


def _sum_and_weight(rows: Rows) -> Array:
    return np.array([weighted_sum(rows.row_sums()), weighted_sum(row_weights(rows))])


def sample_shards(data: Data, source: Source, rank: int) -> list[int]:
    """Choose enough shards, evenly spread, to find the leading singular vectors."""
    wanted_entries, count = 200 * rank * data.shape[1], len(source.sizes)
    enough = min(count, 2 * -(-count * wanted_entries // max(2 * data.stats.n_stored, 1)))
    enough = max(enough, min(count, source.min_sampled))
    return [i * count // enough for i in range(enough)]


def make_start(init: str, X: StartInput, rng: RandomState, seed: Seed) -> Start:
    """Compute the start called `init`. The fill of "nndsvdar" is drawn afresh from `seed`."""
    if init == "random":
        return random_start(X, rng, on_workers=X.data.remote)
    if init == "rotated":
        return _rotated_start(X, rng)
    scale = X.data.stats.max_abs or 1.0
    return nndsvd_start(init, X, *truncated_svd(X, rng), scale, generator(seed))


class _NoEntropy(np.random.SeedSequence):
    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> Array:
        return np.ones(n_words, dtype)


_NO_ENTROPY = _NoEntropy(0)


def generator(seed: Seed) -> RandomState:
    """Do `check_random_state`, without gathering entropy, which takes a tenth of a small fit."""
    if not isinstance(seed, int | np.integer):
        return check_random_state(seed)
    rng = RandomState(np.random.MT19937(_NO_ENTROPY))
    rng.seed(seed)
    return rng


def split_codes(source: Source, W: Array, factor: float, dtype: Precision) -> States:
    """Return each shard's codes, from the (n_samples, rank) array ``factor * W``."""
    return source.apply(_as_codes, source.split(W), factor, dtype)


def _as_codes(W: Array, factor: float, dtype: Precision) -> Iterate:
    return Iterate.at(np.multiply(W.T, factor, dtype=np.float64).astype(dtype, order="C"))


def random_start(X: StartInput, rng: RandomState, on_workers: bool = False) -> Start:
    """Draw both factors as scikit-learn does, unless each shard is to draw its own codes."""
    (n_samples, n_features), scale = X.data.shape, math.sqrt(X.mean() / X.rank)
    H = (scale * np.abs(rng.standard_normal((X.rank, n_features)))).astype(X.units.dtype)
    if not on_workers:
        W = rng.standard_normal((n_samples, X.rank))
        return Start(H, split_codes(X.source, np.abs(W, out=W), scale, X.units.dtype))
    seeds = rng.randint(2**31, size=len(X.source.sizes)).tolist()
    return Start(H, X.source.map(_random_codes_task, seeds, X.rank, scale)[0])


def _random_codes_task(rows: Rows, seed: int, rank: int, scale: float) -> tuple[Iterate, float]:
    W = np.abs(RandomState(seed).standard_normal((rows.shape[0], rank)))
    return _as_codes(W, scale, rows.dtype.type), 0.0


# The leading singular vectors.

# One estimate: the squared singular values, R and B with ``V = R @ B``, and the squared norm of X.
_Estimates = Iterator[tuple[Array, Array, Array, float]]


def truncated_svd(X: StartInput, rng: RandomState) -> tuple[Array, States]:
    _, V = _right_singular_vectors(X, rng)
    return V, X.source.map(lambda rows, _, V: (rows.dot_Xt(V), 0.0), None, Factor(V))[0]


def _right_singular_vectors(X: StartInput, rng: RandomState) -> tuple[Array, Array]:
    """Return the squared singular values and V, by subspace iteration (Halko et al., 2011)."""
    (n_samples, n_features), rank, shorter = X.data.shape, X.rank, min(X.data.shape)
    size = rank + OVERSAMPLING if 2 * (rank + OVERSAMPLING) < shorter else shorter
    # With as many vectors as the shorter side, the first pass finds the whole range.
    exact = size == shorter and X.units.dtype == np.float64
    if exact and size == n_features:
        identity = Factor(np.eye(n_features))
        covariance = X.source.total(lambda rows: gram(rows.dot_Xt(identity)), shards=X.sample)
        values, vectors, _ = lapack.dsyevd(covariance)
        return values[::-1][:rank], vectors.T[::-1][:rank].copy()
    iterate = _iterate_on_samples if n_features > 2 * n_samples else _iterate_on_features
    before = 0.0
    for values, rotation, B, total in islice(iterate(X, size, rng), _MAX_SVD_PASSES):  # noqa: B007
        explained = values[:rank].sum()
        rest = max(total - explained, 1e-5 * total)
        if exact or explained - before <= min(_GAIN_OF_EXPLAINED * explained, _GAIN_OF_REST * rest):
            break
        before = explained
    return values[:rank], rotation[:rank] @ B


def _test_vectors(count: int, length: int, dtype: Precision, rng: RandomState) -> Array:
    """Draw random bytes. Normal numbers are no better, and would cost a pass over sparse data."""
    if count == length:
        return np.eye(count, dtype=dtype)
    draws = np.frombuffer(rng.bytes(count * length), np.int8).reshape(count, length)
    return np.multiply(draws, 1 / 256, dtype=dtype)


def _iterate_on_features(X: StartInput, size: int, rng: RandomState) -> _Estimates:
    """Yield better and better estimates of the SVD, with one pass over the sample for each."""
    dtype = X.units.dtype
    V = _test_vectors(size, X.data.shape[1], dtype, rng)
    while True:
        YYt, YX, total = X.source.total(_power_products, Factor(V), shards=X.sample)
        B = _whitening(YYt, dtype)[1] @ YX  # X in an orthonormal basis of the rows of Y = V X'.
        values, rotation = _whitening(gram(B), dtype)
        yield values, rotation, B, total
        V = rotation @ B


def _power_products(rows: Rows, V: Factor) -> tuple[Array, Array, float]:
    Y = Factor(rows.dot_Xt(V))
    return Y.gram, rows.dot_X(Y), rows.squared_norm


def _iterate_on_samples(X: StartInput, size: int, rng: RandomState) -> _Estimates:
    """Do the same for wide X, with all the small products on the short side of the samples."""
    dtype, packed = X.units.dtype, X.data.stats.sparse
    B = _test_vectors(size, X.data.shape[1], dtype, rng)
    B = Factor(B).packed if packed else B
    Y, (YYt, _, _) = X.source.map(_to_samples_task, None, B, size, packed)
    while True:
        Y, B = X.source.map(_to_features_task, Y, _whitening(YYt, dtype)[1], packed)
        Y, (YYt, BBt, total) = X.source.map(_to_samples_task, Y, B, size, packed)
        values, rotation = _whitening(BBt, dtype)
        yield values, rotation, B[:, :size].T if packed else B, total


def _to_features_task(rows: Rows, Y: Array, whitening: Array, packed: bool) -> tuple[Array, Array]:
    Q = Factor(whitening @ Y)
    return Q.array, rows.dot_X_packed(Q) if packed else rows.dot_X(Q)


def _to_samples_task(rows: Rows, Q: Array | None, B: Array, size: int, packed: bool) -> tuple:
    """Return Y = B X', and report Y Y', B B' = Q Y' for B = Q X, and the squared norm of X."""
    Y = rows.dot_Xt_packed(B, size) if packed else rows.dot_Xt(Factor(B))
    BBt = np.zeros((size, size)) if Q is None else np.matmul(Q, Y.T, dtype=float)
    return Y, (Factor(Y).exact_gram, BBt, rows.squared_norm)


def _whitening(YYt: Array, dtype: Precision) -> tuple[Array, Array]:
    """Return the falling eigenvalues of Y Y', and the matrix that makes Y's rows orthonormal."""
    values, vectors, _ = lapack.dsyevd(YYt)
    values, vectors = values[::-1], vectors[:, ::-1]
    floor = max(values[0] * np.finfo(dtype).eps / 4, 1e-60)
    return values, (vectors / np.sqrt(np.maximum(values, floor))).T.astype(dtype)


# The starts that are made of singular vectors.


def nndsvd_start(
    init: str, X: StartInput, V: Array, scores: States, scale: float, rng: RandomState
) -> Start:
    """Compute NNDSVD (Boutsidis and Gallopoulos, 2008), or a variant that fills its zeros.

    The threshold for zeros and the fill are those for the user's X divided by `scale`.
    """
    source, dtype = X.source, X.units.dtype
    _, score_norms = source.map(lambda _, Y: (Y, signed_norms(Y)), scores)
    H, weights = _dominant_parts(V, score_norms, X.data.observed_fraction)
    unit = math.sqrt(scale / X.units.of_X)
    zero = _NNDSVD_ZERO * unit
    fill = 0.0 if init == "nndsvd" else X.mean() / unit

    def filled(factor: Array) -> Array:
        return np.where(factor < zero, factor.dtype.type(fill), factor)

    if init != "nndsvdar":
        return Start(filled(H), source.apply(lambda Y: Iterate.at(filled(Y * weights)), scores))
    W = np.asarray(source.join(source.apply(lambda Y: (Y * weights).T, scores), X.rank, dtype))
    for factor in W, H:  # In this order, and row by row, as scikit-learn draws them.
        zeros = factor < zero
        factor[zeros] = np.abs(rng.standard_normal(np.count_nonzero(zeros))) * (fill / 100)
    return Start(H, split_codes(source, W, 1.0, dtype))


def signed_norms(Y: Array) -> Array:
    """Return the squared norms of each row's positive part, and those of its negative part."""
    parts = np.maximum(Y, 0), np.minimum(Y, 0)
    return np.array([np.einsum("ij,ij->i", part, part) for part in parts], dtype=np.float64)


def _dominant_parts(V: Array, score_norms: Array, observed: float) -> tuple[Array, Array]:
    """Return NNDSVD's H, and the weights for which W is the positive part of ``weights * scores``.

    Of each singular pair, the positive or the negative parts are kept, whichever are larger, and
    scaled to equal norms. `observed` is the share of the entries that are not missing.
    """
    norms = signed_norms(V)
    is_negative, every = (norms * score_norms).argmax(axis=0), np.arange(len(V))
    of_H, of_W = norms[is_negative, every], score_norms[is_negative, every]
    usable = (of_H > 1e-6) & (of_W > max(30 * np.finfo(V.dtype).eps, 1e-9) ** 2 * of_W.max())
    balance = (np.where(usable, of_W, 1) / np.where(usable, of_H, 1)) ** 0.25
    sign = np.where(is_negative, -1, 1) * usable / np.sqrt(observed)
    H = np.maximum(V * (sign * balance).astype(V.dtype)[:, None], 0)
    return H, (sign / balance).astype(V.dtype)[:, None]


def _rotated_start(X: StartInput, rng: RandomState) -> Start:
    """Take H from the positive parts of rotated singular vectors, and W from two HALS sweeps."""
    # Missing values count as zeros, and the sample as the whole: both shrink the singular values.
    growth = X.data.shape[0] / max(sum(X.source.sizes[shard] for shard in X.sample), 1)
    (values, V), observed = _right_singular_vectors(X, rng), X.data.observed_fraction
    values = np.maximum(values, 0) * (growth / observed**2)
    rotation = rotation_to_parts(V)
    lengths = (np.square(rotation) @ values) ** 0.25  # Each row is about as long as its codes.
    H = np.maximum((rotation * lengths[:, None]).astype(V.dtype) @ V, 0)
    return Start(H, X.source.map(_rough_codes_task, None, Factor(H), observed)[0])


def _rough_codes_task(rows: Rows, _: None, H: Factor, observed: float) -> tuple[Iterate, float]:
    gradient = rows.dot_Xt(H)
    gradient *= -1 / observed
    zeros = np.zeros(gradient.shape, gradient.dtype)
    order = sweep_order(len(gradient), 2, None)
    W, _violation = hals.sweep(H.gram, Iterate.at(zeros), gradient, order, hals.Subproblem())
    return Iterate.at(W), 0.0


def rotation_to_parts(V: Array, signed: bool = False) -> Array:
    """Find the orthogonal R for which the positive part of ``R @ V`` has the largest sum of cubes.

    A singular vector mixes many parts with both signs, and NNDSVD discards one sign. Rotated
    as in varimax (Kaiser, 1958), each vector is close to one non-negative part. For `signed`
    parts, the sum of the fourth powers is maximised.
    """
    columns = V if signed or V.shape[1] <= _ROTATION_COLUMNS * len(V) else _sample_columns(V)
    rotation = np.diag(np.copysign(1, (columns * columns * columns).sum(axis=1)))
    # NumPy's wrapper would cost more than a small SVD does.
    before, svd = 0.0, lapack.dgesdd if V.itemsize == 8 else lapack.sgesdd
    for _ in range(_MAX_ROTATIONS):
        rotated = rotation.dot(columns)
        gradient = (rotated**3 if signed else np.square(np.maximum(rotated, 0))).dot(columns.T)
        left, values, right, failed = svd(gradient)
        if failed:
            break
        rotation, value = left.dot(right), sum(values.tolist())
        if value <= before * (1 + _ROTATION_GAIN):
            break
        before = value
    return rotation


def _sample_columns(V: Array) -> Array:
    """Take a systematic sample with every heavy column, scaled to estimate sums of cubes."""
    squares = np.einsum("ij,ij->j", V, V).astype(np.float64)
    cubes = squares * np.sqrt(squares)
    chances = np.minimum(cubes * (_ROTATION_COLUMNS * len(V) / (cubes.sum() or 1.0)), 1)
    kept = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
    return V[:, kept] / np.cbrt(chances[kept]).astype(V.dtype)


# Adjustments of a start.


def insert_fixed(H: Array, fixed: Array) -> Array:
    """Return `fixed`, followed by the rows of H that are least like any of its rows."""
    lengths = np.linalg.norm(H, axis=1) + np.finfo(H.dtype).tiny
    free = list(range(len(H)))
    for similarities in fixed @ H.T / lengths:
        free.remove(max(free, key=similarities.__getitem__))
    return np.concatenate([fixed, H[free]])


def fill_zeros(start: Start, source: Source, blend: float) -> Start:
    """Add the row and column sums of X to the two factors, with the weight `blend`.

    Where W H is zero, no multiplicative step could ever move it.
    """
    columns = source.total(lambda rows: rows.dot_X(Factor(np.ones((1, rows.shape[0]), rows.dtype))))
    sums = start.H.sum(axis=1, keepdims=True)
    sums[sums == 0] = sums.max() or 1
    H = start.H + blend * sums * (columns / (columns.sum() or 1))
    return Start(H, start.codes and source.map(_fill_task, start.codes, blend / len(H) / sums)[0])


def _fill_task(rows: Rows, W: Iterate, weights: Array) -> tuple[Iterate, float]:
    return Iterate.at(W.current + weights * rows.row_sums()), 0.0


class Equilibrated(Source):
    """Weighted shards as a start sees them: without weights, but rescaled by rows and columns.

    Weights that are a product of one for each row and one for each column are only such a
    rescaling. Of any others, the nearest product is used. The values get a typical size of 1.
    """

    def __init__(self, source: Source, data: Data) -> None:
        self.source, self.sizes, self.min_sampled = source, source.sizes, len(source.sizes)
        self.column_scales, self.gain, self.cap = np.ones(data.shape[1]), 1.0, math.inf
        self.cache: dict[Rows, Rows] | None = None
        if not data.weights_vary:
            return
        means = source.total(column_weights) / data.shape[0]
        self.column_scales = np.sqrt(np.where(means > 0, means, means.max() or 1))
        if data.options.robust:
            total, count = self.total(_sum_and_count_of_nonzeros)
            size, self.cap = total / max(count, 1), _OUTLIER_CAP
        else:
            squares = source.total(lambda rows: rows.squared_norm)
            size = math.sqrt(squares / max(data.stats.n_observed, 1))
        self.gain = 1 / (size or 1.0)
        self.cache = None if source.rereads or data.remote else {}

    def unscale(self, start: Start) -> Start:
        """Turn a start for these shards into one for the weighted data."""
        H = start.H / self.column_scales
        unit = np.abs(H).max() / np.abs(start.H).max() if H.any() else 1.0
        scales = self.column_scales, self.gain, unit
        codes = start.codes and self.source.map(_unscale_task, start.codes, *scales)[0]
        return Start((H / unit).astype(start.H.dtype), codes)

    def map(
        self, task: Task, states: States | None, *shared: Any, shards: Sequence[int] | None = None
    ) -> tuple[States, Any]:
        convert = partial(_equilibrated, self.column_scales, self.gain, self.cap)
        arguments = convert, self.cache, task, *shared
        return self.source.map(_equilibrated_task, states, *arguments, shards=shards)

    def map_states(self, task: Task, states: States, *shared: Any) -> tuple[States, Any]:
        return self.source.map_states(task, states, *shared)

    def split(self, W: Array) -> States:
        return self.source.split(W)

    def join(self, pieces: States, rank: int, dtype: Precision) -> Result:
        return self.source.join(pieces, rank, dtype)


def _sum_and_count_of_nonzeros(rows: Rows) -> Array:
    return np.array([np.abs(rows.values).sum(), np.count_nonzero(rows.values != 0)], np.float64)


def _row_scales(rows: Rows, column_scales: Array, gain: float) -> tuple[Array, Array]:
    """Return the roots of each row's mean entry weight and, times `gain`, of its sample weight."""
    roots = np.ones(rows.shape[0], rows.dtype)
    if rows.weights_vary and rows.weight_matrix is not None:
        relative = (column_scales**-2 / rows.shape[1]).astype(rows.dtype)
        roots = np.sqrt(rows.weight_matrix.dot_Xt(Factor(relative[None]))[0])
    sample_weight = np.ones_like(roots) if rows.sample_weight is None else rows.sample_weight
    return roots, np.sqrt(sample_weight) * rows.dtype.type(gain)


def _equilibrated(column_scales: Array, gain: float, cap: float, rows: Rows) -> Rows:
    roots, sample_scales = _row_scales(rows, column_scales, gain)
    values = rows.scale_rows(rows.values, sample_scales)
    if rows.weights_vary:
        scales = rows.scale_rows(rows.spread_columns(column_scales.astype(rows.dtype)), roots)
        equilibrate(values, rows.stored_weights, scales, _LOW_WEIGHT, min(cap, 1e30))
    return rows.with_values(values)


def _equilibrated_task(
    rows: Rows, state: Any, convert: Callable, cache: dict | None, task: Task, *shared: Any
) -> tuple[Any, Any]:
    cache = {} if cache is None else cache
    if rows not in cache:
        cache[rows] = convert(rows)
    return task(cache[rows], state, *shared)


def _unscale_task(rows: Rows, W: Iterate, column_scales: Array, gain: float, unit: float) -> tuple:
    scales = np.multiply(*_row_scales(rows, column_scales, gain))
    factors = np.divide(unit, scales, out=np.zeros(len(scales)), where=scales > 0)
    return Iterate.at((W.current * factors).astype(W.current.dtype)), 0.0
