"""The codes of rows with missing values, as maximum a posteriori (MAP) estimates.

The observed entries may leave a code nearly free, and the best fit to them then predicts wild
values for the rest. So codes get a Gaussian prior with the second moments that they had in
training, and entries get the noise that was left there. The prior has the mean 0, so that twice a
row has twice its code. Any loss is taken to be quadratic around the best fit.

The prior is stated for components that add up to 1, and codes whose sum has the mean square 1.
Under entry weights, each column is first brought to the unit in which its mean weight was 1. So
nothing changes if a column and its weights are rescaled together.

Components that were not learned here have no such prior. The codes are then taken to be
independent, and each row's noise is estimated from its own residual.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import split_range
from .._types import Array
from .constraints import Constraint
from .data.rows import Factor, Rows, cached, column_counts, column_weights, gram_slices
from .data.sources import Source

# The prior is learned from about this many rows, in so many rounds of expectation-maximisation.
_PRIOR_SAMPLE, _EM_ROUNDS = 1024, 10
# At a high rank it is from fewer, whose Gram matrices have this many entries.
_MAX_SAMPLE_ENTRIES = 1 << 23
# These shares of a row's mean square are taken for noise: before the first of those rounds, and
# without a learned prior, where the row's own residual says nothing.
_INITIAL_NOISE, _DEFAULT_NOISE = 0.1, 0.2
# New rows may use components that no training row did. This share of the prior allows for that.
_UNSEEN_SHARE = 1e-3
# The prior acts in proportion to a row's share of missing entries, and fully from this share.
_FULL_STRENGTH_SHARE = 0.25
# A component's signature is made of at most so many of its entries, and known to this accuracy.
_SIGNATURE_ENTRIES, _SAME_SIGNATURE = 4096, 1e-5


class Prior(NamedTuple):
    """The codes' (rank, rank) second moments, and the variance of an entry of average weight."""

    moments: Array
    noise: float
    column_weights: Array | None = None  # Each column's mean entry weight, if they varied.

    @classmethod
    def normalized(cls, moments: Array, noise: float, H: ScaledComponents) -> Prior | None:
        """Make a prior from codes in any unit. There is none if they are all zero."""
        square = float(moments.sum())
        if not (square > 0 and math.isfinite(square + noise)):
            return None
        return cls(moments / square, noise / square ** (H.beta / 2), H.column_weights)

    def blended_into(self, past: Prior | None, retention: float) -> Prior:
        """Average a batch's prior with that of the `past`, which has the weight `retention`."""
        past = past or Prior(_independent(len(self.moments)), self.noise)
        weight = 1 - retention
        moments = retention * past.moments + weight * self.moments
        return self._replace(moments=moments, noise=retention * past.noise + weight * self.noise)

    def reordered(self, order: Array) -> Prior:
        return self._replace(moments=self.moments[np.ix_(order, order)])

    def to_stored(self, H: Array, beta: float) -> dict[str, Any]:
        """Return the estimator's `_prior`. Its keys are part of the stored format."""
        return {
            "second": self.moments,
            "noise": self.noise,
            "column_weights": self.column_weights,
            "beta": beta,
            "signature": _signature(H),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any] | None, H: Array, beta: float) -> Prior | None:
        """Return the prior for H, whose rows may have been rescaled or reordered since.

        There is none if it was learned for another loss or other components.
        """
        if stored is None or stored["beta"] != beta or len(H) != len(stored["signature"]):
            return None
        differences = np.abs(_signature(H)[:, None] - stored["signature"])
        in_place = differences.diagonal().max() < _SAME_SIGNATURE
        order = np.arange(len(H)) if in_place else differences.argmin(axis=1)
        if len(set(order)) < len(H) or differences.min(axis=1).max() >= _SAME_SIGNATURE:
            return None
        return cls(stored["second"], stored["noise"], stored["column_weights"]).reordered(order)


def _signature(H: Array) -> Array:
    """Return each component's centre of mass, which tells it from others whatever its scale."""
    sizes = np.abs(H[:, :: -(-H.shape[1] // _SIGNATURE_ENTRIES)], dtype=np.float64)
    total = sizes.sum(axis=1) * sizes.shape[1]
    return sizes @ np.arange(sizes.shape[1], dtype=float) / np.where(total > 0, total, 1)


class RowLikelihoods(NamedTuple):
    """Some rows' best codes, as (n_rows, rank), and the Gram matrices of the loss around those."""

    codes: Array
    grams: Array  # One for each row, or one for all.
    n_observed: Array
    sample_weight: Array
    mean_weight: Array  # Of the observed entries. The Gram matrices have been divided by it.

    @property
    def rhs(self) -> Array:
        return _times(self.grams, self.codes)

    def with_gram_for_each(self) -> RowLikelihoods:
        shape = len(self.codes), *self.grams.shape[1:]
        return self._replace(grams=np.broadcast_to(self.grams, shape))


def mean_column_weights(source: Source) -> Array:
    """Return each column's mean weight over its observed entries, as a share of the largest."""
    sums, counts = source.total(lambda rows: (column_weights(rows), column_counts(rows)))
    means = np.divide(sums, counts, out=np.zeros(len(sums)), where=sums > 0)
    return np.where(means > 0, means / (means.max() or 1), 1)


class ScaledComponents:
    """The components divided by their `sums`, in the units that the `column_weights` define.

    Rows have only the features `shown`, if those are given.
    """

    def __init__(
        self, H: Array, beta: float, column_weights: Array | None, shown: Array | None = None
    ) -> None:
        self.H, self.beta, self.column_weights = H, beta, column_weights
        self.shown = slice(None) if shown is None else shown
        sizes = np.abs(H)
        if column_weights is not None:
            sizes = sizes * column_weights ** (1 / max(beta, 1))
        sums = sizes.sum(axis=1, dtype=np.float64)
        self.sums = np.where(sums > 0, sums, 1.0)

    @cached
    def error_scales(self) -> Array:
        """The factors for the shown features' errors, with which the loss is a squared error."""
        if self.beta == 2:
            return np.ones(self.H.shape[1])[self.shown]
        typical = (self.H / self.sums[:, None]).mean(axis=0)[self.shown]
        return np.maximum(typical, 1e-30) ** (self.beta / 2 - 1)

    @cached
    def factor(self) -> Factor:
        scaled = self.H[:, self.shown] / self.sums[:, None] * self.error_scales
        return Factor(np.ascontiguousarray(scaled, self.H.dtype))

    @cached
    def inverse_column_weights(self) -> Array:
        weights = np.ones(self.H.shape[1]) if self.column_weights is None else self.column_weights
        return 1 / weights[self.shown]

    def relative_weights(self, rows: Rows) -> Array:
        """Return the sum of each row's entry weights, each over the mean weight of its column."""
        if rows.weight_matrix is None:
            return np.full(rows.shape[0], self.inverse_column_weights.sum())
        inverse = Factor(self.inverse_column_weights[None].astype(rows.dtype))
        return rows.weight_matrix.dot_Xt(inverse)[0]

    def likelihoods(self, rows: Rows, W: Array, parts: list[slice]) -> Iterator[RowLikelihoods]:
        """Yield those of each part of the `rows`, whose best codes are W."""
        n_observed, weights = np.full(rows.shape[0], rows.shape[1]), rows.weight_matrix
        sample_weight = np.ones(rows.shape[0]) if rows.sample_weight is None else rows.sample_weight
        if weights is not None:
            n_observed = weights.row_counts()
        sums = self.relative_weights(rows)
        mean_weight = np.where(sums > 0, sums / np.maximum(n_observed, 1), 1)
        for at in parts:
            if weights is None:
                grams = self.factor.exact_gram[None] / mean_weight[0]
            else:
                grams = weights.row_grams(self.factor, at) / mean_weight[at, None, None]
            codes = W[:, at].T * self.sums
            yield RowLikelihoods(codes, grams, n_observed[at], sample_weight[at], mean_weight[at])

    def row_errors(self, rows: Rows, W: Array) -> Array:
        """Return each row's ``|x|² - 2 <x, fit>``. With ``|fit|²`` that is its squared error."""
        scales = self.error_scales.astype(rows.dtype)
        squares = rows.with_values(rows.values * rows.X).dot_Xt(Factor(scales[None] ** 2))[0]
        products = rows.dot_Xt(Factor(self.factor.array * scales))
        return squares - 2 * np.einsum("ki,ki->i", products, W * self.sums[:, None])


def prior_from_complete_rows(
    H: ScaledComponents, gram_of_W: Array, loss: float, relative_weight: float, n_samples: int
) -> Prior | None:
    """Estimate the prior directly, from the codes and the loss of rows with no missing value.

    `relative_weight` is the sum of their `relative_weights`, with the sample weights.
    """
    rank, n_features = H.H.shape
    dof_share = max(n_features - rank, 1) / n_features
    moments = gram_of_W * np.outer(H.sums, H.sums) / n_samples
    return Prior.normalized(moments, 2 * loss / relative_weight / dof_share, H)


def prior_from_incomplete_rows(
    sample: list[RowLikelihoods], noise: float, H: ScaledComponents
) -> Prior | None:
    """Estimate the prior by expectation-maximisation.

    Let M be the moments, s the noise's variance and G a row's Gram matrix. With C the inverse of
    ``G + s inv(M)``, the row's posterior has the covariance ``s C`` and the mean ``C G code``. Each
    round sets M to the posteriors' second moments, and s to the error per degree of freedom.

    `noise` is twice the loss of the best fits, for each observed entry of average weight.
    """
    parts = [part.with_gram_for_each() for part in sample]
    rows = RowLikelihoods._make(map(np.concatenate, zip(*parts, strict=True)))
    G, b, weights = rows.grams, rows.rhs, rows.sample_weight / (rows.sample_weight.sum() or 1)
    n_observed = weights @ rows.n_observed
    fitted_square = weights @ (b * rows.codes).sum(1)
    if not fitted_square > 0:
        return None
    mean_gram = np.tensordot(weights, G, 1)
    independent = _independent(b.shape[1])
    variance = _INITIAL_NOISE * fitted_square / n_observed
    moments = independent * fitted_square / np.vdot(mean_gram, independent)
    for _ in range(_EM_ROUNDS):
        to_squared_error = moments.sum() ** (1 - H.beta / 2)
        inverse = _inverses(G, _precision(moments, variance, mean_gram.max()))
        codes = _times(inverse, b)
        extra_error = max(fitted_square + weights @ (codes * (_times(G, codes) - 2 * b)).sum(1), 0)
        residual_dof = n_observed - weights @ np.einsum("ikj,ikj->i", inverse, G)
        moments = (codes.T * weights) @ codes + variance * np.tensordot(weights, inverse, 1)
        error = noise * to_squared_error * n_observed + extra_error
        variance = error / max(residual_dof, 1e-3 * n_observed)
    return Prior.normalized(moments, variance / to_squared_error, H)


def sample_step(n_rows: int, rank: int) -> int:
    """Return the n for which the prior is learned from every n-th row."""
    return -(-n_rows // min(_PRIOR_SAMPLE, _MAX_SAMPLE_ENTRIES // rank**2 + 1))


def _inverses(grams: Array, precision: Array) -> Array:
    def invert(start: int, stop: int) -> Array:
        return np.linalg.inv(grams[start:stop] + precision)

    return np.concatenate(split_range(invert, len(grams), 40 * len(precision) ** 3, multiple=1))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _independent(rank: int) -> Array:
    """Return the second moments of independent exponential codes."""
    return (1 + np.eye(rank)) / (rank * (rank + 1))


def _precision(moments: Array, noise: float, gram_size: float) -> Array:
    """Return what the prior adds to a row's Gram matrix. It shows beside that matrix's rounding."""
    square = moments.sum()
    widened = moments + _UNSEEN_SHARE * square * _independent(len(moments))
    return max(noise, 1e-12 * gram_size * square) * np.linalg.inv(widened)


def _precision_of_each(part: RowLikelihoods, errors: Array) -> Array:
    """Do `_precision` for independent codes, from each row alone and its `row_errors`.

    The fewer observations a row has for each component, the less its residual says about its noise.
    So the residual's share of the fit is averaged geometrically with a fixed share, whose weight is
    the rank over the observations. Exact data with many observations is still completed exactly.
    """
    rank, n_observed = part.codes.shape[1], np.maximum(part.n_observed, 1)
    fitted = np.einsum("ik,ik->i", part.rhs, part.codes)
    moments = _independent(rank)
    share = errors / part.mean_weight / np.where(fitted > 0, fitted, np.inf) + 1
    doubt = np.minimum(rank / n_observed, 1)
    noise = _DEFAULT_NOISE**doubt * np.maximum(share, 1e-14) ** (1 - doubt) / n_observed
    # The scale of a row's code is that for which the prior expects its fitted values.
    ratio = noise * np.tensordot(part.grams, moments, 2)
    return ratio[:, None, None] * np.linalg.inv(moments)


def map_estimate(
    rows: Rows, W: Array, H: ScaledComponents, on_W: Constraint, prior: Prior | None
) -> Array:
    """Turn the best codes W into the most probable. Those of complete rows stay as they are."""
    out, parts = W.copy(), gram_slices(W.shape[1], len(W))
    if prior is None:
        errors = H.row_errors(rows, W)
    else:
        gram_size = (np.square(H.factor.array) @ (1 / H.inverse_column_weights)).max()
        precision = _precision(prior.moments, prior.noise, gram_size)
    for at, part in zip(parts, H.likelihoods(rows, W, parts), strict=True):
        if prior is None:
            precision = _precision_of_each(part, errors[at])
        strength = np.minimum((1 - part.n_observed / H.H.shape[1]) / _FULL_STRENGTH_SHARE, 1)
        grams = part.grams + strength[: len(part.grams), None, None] * precision
        codes = W[:, at].T.astype(np.float64, order="C")
        on_W.solve(grams * np.outer(H.sums, H.sums), part.rhs * H.sums, codes, np.zeros(len(W)))
        out[:, at] = np.where(strength > 0, codes.T, W[:, at])
    return out
