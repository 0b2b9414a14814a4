"""The codes of given rows for a given H: for `transform`, for the end of a fit, and for `score`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._solver import Iterate
from .._types import Array, Precision, Result
from . import missing
from .constraints import Constraint
from .data.rows import Factor, Rows, weighted_sum
from .data.sources import Data, LocalSource, Maximum, Read, Source, States, Task
from .data.units import Units
from .data.validation import open_rows
from .data.weights import RawRows, Weights
from .losses import Frobenius, Loss, WeightedFrobenius
from .losses.base import Solution
from .missing import Prior, ScaledComponents
from .params import NMFParams
from .problems.base import WorkingData
from .updates import GradientTerms

# Solving the codes costs at least as much as this many epochs.
_SOLVE_COST = 3
# `score` hides the features in so many folds.
_N_FOLDS = 5


class Encoder(NamedTuple):
    """All that a shard needs to find its codes, in working units."""

    loss: Loss
    constraint: Constraint
    H: Factor
    tol: float
    # These three serve incomplete rows. With `shrinks`, their codes are the most probable ones.
    scaled_H: ScaledComponents
    prior: Prior | None = None
    shrinks: bool = False
    # If given, known codes are only a guess, whose rows must first be multiplied by these.
    guess_scales: Array | None = None

    @classmethod
    def of(cls, params: NMFParams, data: Data, units: Units, H: Array) -> Encoder:
        loss = params.loss.for_data(data, units)
        constraint = params.constraint_on_W(units, *H.shape)
        working = units.working_H(H)
        scaled_H = ScaledComponents(working, loss.beta, None)
        return cls(loss, constraint, Factor(working), params.tol, scaled_H)

    def with_column_weights(self, weights: Array | None) -> Encoder:
        return self._replace(scaled_H=ScaledComponents(self.H.array, self.loss.beta, weights))

    def with_prior(self, prior: Prior | None, data: Data) -> Encoder:
        """Return the encoder for incomplete rows. Without a prior, each row gives its own."""
        weights = data.origin.column_weights if prior is None else prior.column_weights
        return self.with_column_weights(weights)._replace(prior=prior, shrinks=True)

    def for_columns(self, shown: Array, constraint: Constraint) -> Encoder:
        """Return the encoder for rows that have only the features `shown`."""
        H = self.H.array
        scaled_H = ScaledComponents(H, self.loss.beta, self.scaled_H.column_weights, shown)
        return self._replace(constraint=constraint, H=Factor(H.take(shown, 1)), scaled_H=scaled_H)

    def relative_weight(self, rows: Rows) -> float:
        return weighted_sum(self.scaled_H.relative_weights(rows), rows.sample_weight)

    def best_codes(self, rows: Rows, known: Iterate | None = None) -> Solution:
        """Return the codes that fit the observed entries best, unless they are `known`."""
        if known is None:
            return self.loss.solve_codes(rows, self.H, self.constraint, self.tol)
        if self.guess_scales is None:
            return known.current, None
        guess = known.current * self.guess_scales[:, None].astype(rows.dtype)
        return self.loss.refine_codes(rows, guess, self.H, self.constraint, self.tol)

    def codes(self, rows: Rows, known: Iterate | None = None) -> Solution:
        """Return the best codes or, for incomplete rows under a prior, the most probable."""
        W, terms = self.best_codes(rows, known)
        if self.shrinks:
            W = missing.map_estimate(rows, W, self.scaled_H, self.constraint, self.prior)
        return W, terms


def for_learning(
    encoder: Encoder,
    data: Data,
    source: Source,
    known: States | None = None,
    past: Prior | None = None,
    retention: float = 0.0,
) -> tuple[Encoder, States | None, Prior | None, float | None]:
    """Prepare an encoder for training rows, from which the prior for missing values is learned.

    If no value is missing, the prior follows later from the sums of the codes, and only the encoder
    changes. Otherwise this also returns the best codes, the prior that they give, and their
    objective. The encoder then has that prior, blended into any `past` with the weight `retention`.
    """
    if past is not None:  # Priors can only be blended in the same units.
        encoder = encoder.with_column_weights(past.column_weights)
    elif data.has_given_weights and data.weights_vary:
        encoder = encoder.with_column_weights(missing.mean_column_weights(source))
    if not data.has_missing:
        return encoder, known, None, None
    every = missing.sample_step(data.shape[0], len(encoder.H.array))
    codes, (sample, loss, penalty, weight) = source.map(_prior_task, known, encoder, every)
    noise = 2 * loss / (weight or 1.0)
    learned = missing.prior_from_incomplete_rows(sample, noise, encoder.scaled_H)
    prior = learned.blended_into(past, retention) if learned and retention else learned
    return encoder.with_prior(prior, data), codes, learned, loss + penalty


def _prior_task(rows: Rows, known: Iterate | None, encoder: Encoder, every: int) -> tuple:
    """Return a shard's best codes. Report a sample of its rows, and the sums for the noise."""
    W, terms = encoder.best_codes(rows, known)
    codes = Factor(W, rows.sample_weight)
    sample = list(encoder.scaled_H.likelihoods(rows, W, [slice(0, None, every)]))
    loss = encoder.loss.value(rows, codes, encoder.H, terms)
    penalty = encoder.constraint.weighted_value(codes)
    return Iterate.at(W), (sample, loss, penalty, encoder.relative_weight(rows))


def map_codes(
    source: Source, known: States | None, encoder: Encoder, task: Task, *shared: Any
) -> tuple[States, Any]:
    """Find each shard's codes W, and map ``task(rows, W, code_terms, encoder, *shared)`` on them.

    The best codes are solved unless they are `known`.
    """

    def solve_first(rows: Rows, known: Iterate | None) -> Any:
        W, terms = encoder.codes(rows, known)
        return task(rows, Factor(W, rows.sample_weight), terms, encoder, *shared)

    return source.map(solve_first, known)


def _prepare(params: NMFParams, data: Data, H: Array) -> tuple[Units, Source, Encoder]:
    units = params.loss.units_for_codes(data, params.tol, H)
    encoder = Encoder.of(params, data, units, H)
    return units, data.shard(units.reader(data), _SOLVE_COST * encoder.loss.cost * len(H)), encoder


def _users_codes(W: Factor, scales: Array, dtype: Precision) -> tuple[Array, int]:
    """Return the codes as (n_rows, rank) in the user's units, and 1 if they overflow."""
    with np.errstate(over="ignore"):
        codes = np.multiply(W.array.T, scales, order="C").astype(dtype, copy=False)
    return codes, int(not codes.max(initial=0) < np.inf)


def _join(source: Source, pieces: States, n_overflows: int, rank: int, dtype: Precision) -> Result:
    if n_overflows:
        raise ValueError(
            f"The codes overflow {np.dtype(dtype)}: X is too large for these "
            "components. Rescale X, or pass float64."
        )
    return source.join(pieces, rank, dtype)


def transform(params: NMFParams, data: Data, H: Array, prior: Prior | None) -> Result:
    """Return the codes of X, of shape (n_samples, rank)."""
    units, source, encoder = _prepare(params, data, H)
    scales, dtype = np.full(len(H), units.of_W), data.result_dtype
    task = lambda rows, W, *_: _users_codes(W, scales, dtype)  # noqa: E731
    encoder = encoder.with_prior(prior, data) if data.has_missing else encoder
    pieces, n_overflows = map_codes(source, None, encoder, task)
    return _join(source, pieces, n_overflows, len(H), dtype)


def with_dropped_rows(
    params: NMFParams, data: Data, H: Array, prior: Prior | None, W: Result
) -> Result:
    """Add to the codes W of a fit those of the rows that it dropped for their weight of 0.

    Such rows may hold anything. What `transform` would refuse counts as missing, and so does a fill
    value that is too large to be added to the data in float32.
    """
    kept = data.row_numbers
    if kept is None:
        return W
    dropped = np.setdiff1d(np.arange(data.n_given_rows), kept, assume_unique=True)
    largest = (data.stats.max_abs or 1.0) / float(np.finfo(np.float32).eps)
    options, lowest = data.options, -largest if data.options.signed else 0.0
    if params.loss.beta <= 0:
        lowest = math.ulp(0.0)
    options = options._replace(missing=np.nan) if options.missing is None else options
    table = data.origin._replace(options=options, weights=Weights(data.weights.entry_weight))
    others = transform(params, open_rows(table, dropped, (lowest, largest)), H, prior)
    W = np.concatenate([W, others])[np.argsort(np.concatenate([kept, dropped]))]
    return W.rechunk((table.X.chunks[0], -1)) if data.remote else W  # type: ignore[attr-defined]


class Encoding(NamedTuple):
    """The final codes of a fit, and what it reports about them."""

    W: Result
    error: float  # `reconstruction_err_`.
    objective: float  # Of the best codes: with the penalty on W, and without that on H.
    code_sums: Array  # For each component, in some common unit.
    largest_term: float  # The most that a component adds to an entry, over the largest in X.
    cancellation: float  # The components' terms, added in squares, over the norm of their sum.
    row_norm: float  # The root mean square of the rows' weighted norms.
    prior: Prior | None

    def reordered(self, order: Array) -> Encoding:
        prior = self.prior and self.prior.reordered(order)
        return self._replace(W=self.W[:, order], code_sums=self.code_sums[order], prior=prior)


def encode(params: NMFParams, data: Data, H: Array) -> Encoding:
    """Solve the codes at the end of a fit."""
    return _encode(data, *_prepare(params, data, H), None, np.ones(len(H)))


def encode_from_guess(
    params: NMFParams, work: WorkingData, H: Array, codes: States, lengths: Array
) -> Encoding:
    """Do `encode` from the `codes` of a run, whose components were divided by `lengths` to H."""
    data, source = work.data, work.source
    assert isinstance(source, LocalSource)
    units = params.loss.units_for_codes(data, params.tol, H)
    if (units.dtype, units.of_X) != (work.units.dtype, work.units.of_X):
        work.release()
        source = LocalSource(source.data, source.slices, units.reader(data), False, len(H))
    scales = lengths * (work.units.of_W / units.of_W)
    encoder = Encoder.of(params, data, units, H)._replace(guess_scales=scales)
    return _encode(data, units, source, encoder, codes, np.ones(len(H)))


def encode_last_iterate(
    params: NMFParams, work: WorkingData, H: Array, codes: States, lengths: Array
) -> Encoding:
    """Use the `codes` of a run that ended at H, whose rows were then divided by `lengths`."""
    encoder = Encoder.of(params, work.data, work.units, H)._replace(loss=work.loss)
    return _encode(work.data, work.units, work.source, encoder, codes, lengths)


def _encode(
    data: Data, units: Units, source: Source, encoder: Encoder, known: States | None, lengths: Array
) -> Encoding:
    """Find the codes unless they are `known`, and in the same pass measure what a fit stores."""
    beta, dtype, n_samples = encoder.loss.beta, data.result_dtype, data.shape[0]
    shared = encoder.loss.as_reported(units), lengths * units.of_W, dtype
    encoder, known, prior, objective = for_learning(encoder, data, source, known)
    pieces, sums = map_codes(source, known, encoder, _encode_task, *shared)
    if objective is None:  # No prior was learned on the way, since no value is missing.
        objective = sums.loss + sums.penalty
        prior = missing.prior_from_complete_rows(
            encoder.scaled_H, sums.gram, sums.loss, sums.relative_weight, n_samples
        )
    return Encoding(
        W=_join(source, pieces, sums.n_overflows, len(lengths), dtype),
        error=units.reconstruction_error(sums.loss, beta),
        objective=objective and objective * units.of_loss(beta),
        code_sums=sums.code_sums * (lengths / (lengths.max() or 1.0)),
        largest_term=float(sums.largest_term.value) * units.of_X / (data.stats.max_abs or 1.0),
        cancellation=_cancellation(sums.gram, encoder),
        row_norm=math.sqrt(sums.squared_norm / n_samples * units.of_entry_weight) * units.of_X,
        prior=prior,
    )


def _cancellation(gram_of_W: Array, encoder: Encoder) -> float:
    """Return `Encoding.cancellation`, with the columns in the units of their weights."""
    H, weights = encoder.H, encoder.scaled_H.column_weights
    gram_of_H = H.gram if weights is None else (H.array * weights) @ H.array.T
    products = gram_of_W * gram_of_H
    return math.sqrt(products.trace() / products.sum()) if products.sum() > 0 else 1.0


class EncodingSums(NamedTuple):
    """What the shards report about their final codes, in working units."""

    loss: float
    penalty: float
    code_sums: Array
    gram: Array
    largest_term: Maximum
    squared_norm: float
    relative_weight: float
    n_overflows: int


def _encode_task(
    rows: Rows,
    W: Factor,
    terms: GradientTerms | None,
    encoder: Encoder,
    reported_loss: Loss,
    scales: Array,
    dtype: Precision,
) -> tuple[Array, EncodingSums]:
    """Return a shard's codes in the user's units, and report its sums."""
    codes, n_overflows = _users_codes(W, scales, dtype)
    return codes, EncodingSums(
        loss=reported_loss.value(rows, W, encoder.H, terms),
        penalty=encoder.constraint.weighted_value(W),
        code_sums=W.weighted.array.sum(axis=1, dtype=float),
        gram=W.gram,
        largest_term=Maximum((W.array.max(axis=1, initial=0) * encoder.H.row_maxima).max()),
        squared_norm=rows.squared_norm,
        relative_weight=encoder.relative_weight(rows),
        n_overflows=n_overflows,
    )


def score(params: NMFParams, data: Data, H: Array, prior: Prior | None) -> float:
    """Return 1 - (squared error) / (sum of squares), with each fold of features hidden in turn."""
    (error, total), _ = map_hidden_folds(params, data, H, prior, _error_and_squares)
    return 1 - error / total if total else 1.0


def map_hidden_folds(
    params: NMFParams, data: Data, H: Array, prior: Prior | None, measure: Callable
) -> tuple[Any, Units]:
    """Sum a `measure` that takes the arguments of `hidden_folds`. Also return the units."""
    rank, n_features = len(H), data.shape[1]
    if n_features < 2:
        raise ValueError(
            "score hides some features and predicts them from the others, so it needs at least "
            f"2 features. Got n_features = {n_features}."
        )
    units = params.loss.units_for_codes(data, params.tol, H)
    encoder, read = Encoder.of(params, data, units, H), units.reader(data)
    # RandomState's stream is frozen, so the folds depend on the number of features alone.
    folds = np.random.RandomState(0).permutation(n_features) % _N_FOLDS
    # The penalty on W is proportional to the number of features shown.
    on_W = [
        params.constraint_on_W(units, rank, n_features - n) for n in np.bincount(folds).tolist()
    ]
    shared = read, encoder.with_prior(prior, data), on_W, folds
    return data.shard(None, rank).total(measure, *shared), units


def hidden_folds(
    block: RawRows, read: Read, encoder: Encoder, on_W: list[Constraint], folds: Array
) -> Iterator[tuple[Array, Rows, Factor, Factor]]:
    """Hide each fold of features in turn, and solve the codes from the other features.

    Yields the numbers of the hidden features, their entries, the codes and their part of H.
    """
    assert read is not None
    H = encoder.H.array
    for fold, constraint in enumerate(on_W):
        shown, hidden = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        W, _terms = encoder.for_columns(shown, constraint).codes(read(block.take_columns(shown)))
        rows = read(block.take_columns(hidden))
        yield hidden, rows, Factor(W, rows.sample_weight), Factor(H.take(hidden, axis=1))


def _error_and_squares(block: RawRows, *shared: Any) -> tuple[float, float]:
    """Return a shard's squared error and its sum of squares, over all folds."""
    error, total = 0.0, 0.0
    for _hidden, rows, W, H in hidden_folds(block, *shared):
        squares = Frobenius() if rows.weight_matrix is None else WeightedFrobenius()
        error += 2 * squares.value(rows, W, H)
        total += rows.squared_norm
    return error, total
