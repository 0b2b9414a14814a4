"""A start, and what every kind of start needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.random import RandomState
from numpy.typing import DTypeLike
from scipy.linalg import lapack
from sklearn.utils import check_random_state

from .._solver import Iterate
from .._types import Precision, Result, Seed
from .data.rows import Factor, Rows, counted_sum, row_weights
from .data.sources import Data, Peak, Report, Source, Task
from .data.units import Units
from .kernels.dense import gram
from .kernels.hals import Sweeps
from .kernels.weights import even_out
from .updates import sweep_order


class Start(NamedTuple):
    """In working units."""

    H: np.ndarray
    codes: list | None  # Each shard's, unless they are to be solved for H.


class Setting(NamedTuple):
    """What a start is made for."""

    data: Data
    source: Source
    units: Units
    rank: int
    sample: Sequence[int]  # The shards from which it is estimated.

    @classmethod
    def sampled(cls, data: Data, source: Source, units: Units, rank: int) -> Setting:
        """With enough shards, evenly spread, to find the leading singular vectors."""
        wanted, count = 200 * rank * data.shape[1], len(source.sizes)
        enough = min(count, 2 * -(-count * wanted // max(2 * data.stats.n_stored, 1)))
        enough = max(enough, min(count, source.places))
        return cls(data, source, units, rank, [i * count // enough for i in range(enough)])

    def mean(self) -> float:
        """Of the observed entries in the sample; of their sizes, roughly, if some are negative."""
        if self.data.stats.least < 0:
            squares = self.source.total(lambda rows: rows.squared_norm)
            return math.sqrt(squares / max(self.data.stats.n_observed, 1))
        _, (total, count) = self.source.map(_mean_task, self.source.blank, self.sample)
        return float(total) / max(count, 1)


def _mean_task(rows: Rows, _: None) -> tuple[None, np.ndarray]:
    terms = rows.row_sums(), row_weights(rows)
    return None, np.array([counted_sum(each, None) for each in terms])


def given_codes(source: Source, W: np.ndarray, factor: float, dtype: Precision) -> list:
    """Each shard's codes, from ``factor * W``."""
    return source.apply(as_codes, source.split(W), factor, dtype)


def as_codes(W: np.ndarray, factor: float, dtype: Precision) -> Iterate:
    return Iterate.at(np.multiply(W.T, factor, dtype=np.float64).astype(dtype, order="C"))


def as_corners(start: Start, source: Source, units: Units) -> Start:
    """For codes that are shares: each component becomes the purest sample that it explains."""
    assert start.codes is not None
    peaks = source.map_states(_peaks_task, start.codes)[1].value
    return Start(start.H * (peaks * units.of_W).astype(units.dtype)[:, None], None)


def _peaks_task(_: None, W: Iterate) -> tuple[None, Peak]:
    return None, Peak(W.current.max(axis=1, initial=0).astype(np.float64))


def with_fixed(H: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """`fixed`, followed by the rows of H that are least like any of them."""
    lengths = np.linalg.norm(H, axis=1) + np.finfo(H.dtype).tiny
    free = list(range(len(H)))
    for likeness in fixed @ H.T / lengths:
        free.remove(max(free, key=likeness.__getitem__))
    return np.concatenate([fixed, H[free]])


def without_zeros(start: Start, source: Source, blend: float) -> Start:
    """The start, with the weight `blend` in each factor for the product of the margins of X.

    Where both factors are zero for every component, no multiplicative step can ever move.
    """
    H, columns = start.H, source.total(_column_sums)
    sums = H.sum(axis=1, keepdims=True)
    sums[sums == 0] = sums.max() or 1
    H = H + blend * sums * (columns / (columns.sum() or 1))
    weights = blend / len(H) / sums
    return Start(H, start.codes and source.map(_blend_task, start.codes, source.shards, weights)[0])


def _column_sums(rows: Rows) -> np.ndarray:
    return rows.dot_X(Factor(np.ones((1, rows.shape[0]), rows.dtype)))


def _blend_task(rows: Rows, W: Iterate, weights: np.ndarray) -> tuple[Iterate, float]:
    return Iterate.at(W.current + weights * rows.row_sums()), 0.0


# From `random_state` to a generator.


class _Blank(np.random.SeedSequence):
    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> np.ndarray:
        return np.ones(n_words, dtype)


_BLANK = _Blank(0)


def generator(seed: Seed) -> np.random.RandomState:
    """`check_random_state`, without the entropy that RandomState gathers and then discards.

    That would be a tenth of the time of a small fit.
    """
    if not isinstance(seed, int | np.integer):
        return check_random_state(seed)
    rng = np.random.RandomState(np.random.MT19937(_BLANK))
    rng.seed(seed)
    return rng


# The random start.


def random_start(setting: Setting, rng: np.random.RandomState, in_place: bool = False) -> Start:
    """With scikit-learn's draws, unless each shard is to draw its codes `in_place`."""
    data, source, units, rank, _ = setting
    level = math.sqrt(setting.mean() / rank)
    H = (level * np.abs(rng.standard_normal((rank, data.shape[1])))).astype(units.dtype)
    if not in_place:
        W = rng.standard_normal((data.shape[0], rank))
        return Start(H, given_codes(source, np.abs(W, out=W), level, units.dtype))
    seeds = rng.randint(2**31, size=len(source.sizes)).tolist()
    return Start(H, source.map(_random_task, seeds, source.shards, rank, level)[0])


def _random_task(rows: Rows, seed: int, rank: int, level: float) -> tuple[Iterate, float]:
    W = np.abs(np.random.RandomState(seed).standard_normal((rows.shape[0], rank)))
    return as_codes(W, level, rows.dtype.type), 0.0


# The leading singular vectors of X.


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


# NNDSVD (Boutsidis and Gallopoulos, 2008), and its variants without zeros.


# Entries under this become zeros.
_TINY = 1e-6


class Triplets(NamedTuple):
    """The right singular vectors, and each shard's left ones times the singular values."""

    V: np.ndarray
    scores: list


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


def singular_triplets(setting: Setting, rng: RandomState) -> Triplets:
    source, V = setting.source, right_singular_vectors(setting, rng)[1]
    return Triplets(V, source.map(_project_task, source.blank, source.shards, Factor(V))[0])


def nndsvd_start(
    init: str, setting: Setting, triplets: Triplets, scale: float, fill_rng: RandomState
) -> Start:
    """The threshold and the fill are those for X / `scale`."""
    (data, source, units), (V, scores) = setting[:3], triplets
    _, score_norms = source.map(_norms_task, scores, source.shards)
    H, weights = _dominant_parts(V, score_norms, data.observed)
    unit = math.sqrt(scale / units.of_X)
    level = 0.0 if init == "nndsvd" else setting.mean() / unit
    fill = _Fill(_TINY * unit, level / 100 if init == "nndsvdar" else level)
    if init != "nndsvdar":
        return Start(fill(H), source.apply(lambda own: Iterate.at(fill(own * weights)), scores))
    # The draws go to W row by row, and then to H.
    pieces = source.apply(lambda own: (own * weights).T, scores)
    W = np.asarray(source.join(pieces, setting.rank, units.dtype))
    W, H = (fill(A, fill_rng.standard_normal(np.count_nonzero(fill.tiny > A))) for A in (W, H))
    return Start(H, given_codes(source, W, 1.0, units.dtype))


def _project_task(rows: Rows, _: None, V: Factor) -> tuple[np.ndarray, float]:
    return rows.dot_Xt(V), 0.0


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


# The default start: NNDSVD after a rotation of the singular vectors.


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


# The start of semi-NMF (Gillis and Kumar, 2015).
#
# Codes of either sign become non-negative if a sample's are all raised alike. One more component
# takes that back, so the start is as good as the SVD of the next lower rank.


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


# Weighted data as a start sees it: rescaled by rows and columns, so that weights are even.
#
# Weights that are products of one for each row and one for each column are only such a rescaling.
# Of any others, the nearest product is taken out.


# An entry with less than this share of its typical weight counts in proportion.
_DOUBTFUL = 0.03
# Outliers would take components of their own, so sizes are cut off at this many times their mean.
_CEILING = 3.0


class _Scales(NamedTuple):
    columns: np.ndarray  # The roots of their mean weights.
    gain: float = 1.0
    ceiling: float = math.inf
    kept: dict | None = None  # The evened rows, where the shards themselves are kept.


class Equilibrated(Source):
    """The shards of `source`, as rows without weights."""

    def __init__(self, source: Source, data: Data, robust: bool) -> None:
        self.source, self.sizes, self.places = source, source.sizes, len(source.sizes)
        self.scales = _Scales(np.ones(data.shape[1]))
        if data.weights_vary:
            sums = source.total(_column_weights) / data.shape[0]
            self.scales = _Scales(np.sqrt(np.where(sums > 0, sums, sums.max() or 1)))
            # The sizes get a mean of about 1, whatever the weights made of them.
            if robust:
                total, count = self.total(_sizes)
                size, ceiling = total / max(count, 1), _CEILING
            else:
                squares = source.total(lambda rows: rows.squared_norm)
                size, ceiling = math.sqrt(squares / max(data.stats.n_observed, 1)), math.inf
            kept: dict | None = None if source.rereads or data.remote else {}
            self.scales = _Scales(self.scales.columns, 1 / (size or 1.0), ceiling, kept)

    def restored(self, start: Start) -> Start:
        """The start for the data as it is."""
        H = start.H / self.scales.columns
        unit = np.abs(H).max() / np.abs(start.H).max() if H.any() else 1.0
        shared = self.shards, self.scales, unit
        codes = start.codes and self.source.map(_restore_task, start.codes, *shared)[0]
        return Start((H / unit).astype(start.H.dtype), codes)

    def map(
        self, task: Task[Report], states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, Report]:
        return self.source.map(_evened_task, states, shards, self.scales, task, *shared)

    def map_states(self, task: Task[Report], states: Sequence, *shared: Any) -> tuple[list, Report]:
        return self.source.map_states(task, states, *shared)

    def split(self, W: np.ndarray) -> list:
        return self.source.split(W)

    def join(self, pieces: Sequence, rank: int, dtype: Precision) -> Result:
        return self.source.join(pieces, rank, dtype)


def _column_weights(rows: Rows) -> np.ndarray:
    assert rows.weight_matrix is not None
    sample_weight = (
        np.ones(rows.shape[0], rows.dtype) if rows.sample_weight is None else rows.sample_weight
    )
    return rows.weight_matrix.dot_X(Factor(sample_weight[None]))[0].astype(np.float64)


def _sizes(rows: Rows) -> np.ndarray:
    """The sum of the sizes of the values, and the number that are not zero."""
    return np.array([np.abs(rows.values).sum(), np.count_nonzero(rows.values != 0)], np.float64)


def _row_scales(rows: Rows, scales: _Scales) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the rows' mean weights, and the factors that their counts and the gain add."""
    roots = np.ones(rows.shape[0], rows.dtype)
    if rows.weights_vary and rows.weight_matrix is not None:
        relative = (scales.columns**-2 / rows.shape[1]).astype(rows.dtype)
        roots = np.sqrt(rows.weight_matrix.dot_Xt(Factor(relative[None]))[0])
    sample_weight = np.ones_like(roots) if rows.sample_weight is None else rows.sample_weight
    return roots, np.sqrt(sample_weight) * rows.dtype.type(scales.gain)


def _evened(rows: Rows, scales: _Scales) -> Rows:
    roots, more = _row_scales(rows, scales)
    values = rows.by_rows(rows.values, more)
    if rows.weights_vary:
        typical = rows.by_rows(rows.by_columns(scales.columns.astype(rows.dtype)), roots)
        even_out(values, rows.weights, typical, _DOUBTFUL, min(scales.ceiling, 1e30))
    return rows.holding(values)


def _evened_task(rows: Rows, state: object, scales: _Scales, task: Callable, *shared: Any) -> tuple:
    kept = {} if scales.kept is None else scales.kept
    if rows not in kept:
        kept[rows] = _evened(rows, scales)
    return task(kept[rows], state, *shared)


def _restore_task(rows: Rows, W: Iterate, scales: _Scales, unit: float) -> tuple[Iterate, float]:
    whole = np.multiply(*_row_scales(rows, scales))
    factors = np.divide(unit, whole, out=np.zeros(len(whole)), where=whole > 0)
    return Iterate.at((W.current * factors).astype(W.current.dtype)), 0.0


# The starting factors.


def make_start(init: str, setting: Setting, rng: RandomState, seed: Seed) -> Start:
    """`rng` was made from `seed`, and is made anew for the fill of "nndsvdar"."""
    if init == "random":
        return random_start(setting, rng, in_place=setting.data.remote)
    if init == "rotated":
        return rotated_start(setting, rng)
    triplets, most = singular_triplets(setting, rng), setting.data.stats.most or 1.0
    return nndsvd_start(init, setting, triplets, most, generator(seed))
