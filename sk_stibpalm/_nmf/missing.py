"""The codes of rows with missing values, as maximum a posteriori (MAP) estimates.

The observed entries may leave a code nearly free, and the best fit to them then predicts wild
values for the rest. So codes get a Gaussian prior with the second moments that they had in
training, and entries get the noise that was left there. The prior has the mean 0, so that twice a
row has twice its code. Any loss is taken to be quadratic around the best fit.

The prior is stated for components that add up to 1, and codes whose sum has the mean square 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .constraints import Constraint
from .data.rows import Factor, Rows, cached, pair_index, row_weights

# The prior is learned from about this many rows, in so many rounds of expectation-maximisation.
PRIOR_SAMPLE, _EM_ROUNDS = 1024, 10
# At first, this share of a row's mean square is taken for noise.
_INITIAL_NOISE = 0.1
# New rows may use components that no training row did. This share of the prior allows for that.
_UNSEEN_SHARE = 1e-3
# The prior acts in proportion to a row's share of missing entries, and fully from this share.
_FULL_STRENGTH_SHARE = 0.25
# A component's signature is made of at most this many of its entries.
_SIGNATURE_ENTRIES = 4096
# The rows' Gram matrices are held for this many entries at a time.
_MAX_GRAM_ENTRIES = 1 << 21


class Prior(NamedTuple):
    """The codes' (rank, rank) second moments, and the variance of an entry of average weight."""

    moments: Array
    noise: float

    @classmethod
    def normalized(cls, moments: Array, noise: float, beta: float) -> Prior | None:
        """Make a prior from codes in any unit. There is none if they are all zero."""
        square = float(moments.sum())
        if not (square > 0 and math.isfinite(square + noise)):
            return None
        return cls(moments / square, noise / square ** (beta / 2))

    def blended_into(self, past: Prior | None, retention: float) -> Prior:
        """Average a batch's prior with that of the `past`, which has the weight `retention`."""
        past = past or Prior(_independent(len(self.moments)), self.noise)
        weight = 1 - retention
        moments = retention * past.moments + weight * self.moments
        return Prior(moments, retention * past.noise + weight * self.noise)

    def reordered(self, order: Array) -> Prior:
        return Prior(self.moments[np.ix_(order, order)], self.noise)

    def to_stored(self, H: Array, beta: float) -> dict[str, Any]:
        """Return the estimator's `_prior`. Its keys are part of the stored format."""
        return {
            "second": self.moments,
            "noise": self.noise,
            "beta": beta,
            "signature": _signature(H),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any] | None, H: Array, beta: float) -> Prior | None:
        """Return the prior, or None if it was learned for another loss or other components."""
        if stored is None or stored["beta"] != beta or len(H) != len(stored["signature"]):
            return None
        same = np.abs(_signature(H) - stored["signature"]).max() < 1e-5
        return cls(stored["second"], stored["noise"]) if same else None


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

    @property
    def rhs(self) -> Array:
        return _times(self.grams, self.codes)

    def with_gram_for_each(self) -> RowLikelihoods:
        shape = len(self.codes), *self.grams.shape[1:]
        return self._replace(grams=np.broadcast_to(self.grams, shape))


class ScaledComponents:
    """The components divided by their `sums`. Rows have only the features `shown`, if given."""

    def __init__(self, H: Array, beta: float, shown: Array | None = None) -> None:
        self.H, self.beta, self.shown = H, beta, shown
        sums = np.abs(H).sum(axis=1, dtype=np.float64)
        self.sums = np.where(sums > 0, sums, 1.0)

    @cached
    def factor(self) -> Factor:
        """They are weighted by each feature's typical value, as a divergence weights its errors."""
        scaled = self.H / self.sums[:, None]
        if self.beta != 2:
            scaled *= np.maximum(scaled.mean(axis=0), 1e-30) ** (self.beta / 2 - 1)
        scaled = scaled if self.shown is None else scaled[:, self.shown]
        return Factor(np.ascontiguousarray(scaled, self.H.dtype))

    def likelihoods(self, rows: Rows, W: Array, parts: list[slice]) -> Iterator[RowLikelihoods]:
        """Yield those of each part of the `rows`, whose best codes are W."""
        n_observed, weights = np.full(rows.shape[0], rows.shape[1]), rows.weight_matrix
        sample_weight = np.ones(rows.shape[0]) if rows.sample_weight is None else rows.sample_weight
        if weights is not None:
            n_observed = weights.row_counts()
            packed = weights.dot_Xt(self.factor.pair_products)
            sums = row_weights(rows)
            mean_weight = np.where(sums > 0, sums / np.maximum(n_observed, 1), 1)
        for at in parts:
            grams = self.factor.exact_gram[None]
            if weights is not None:
                grams = packed[:, at].T[:, pair_index(len(W))] / mean_weight[at, None, None]
            codes = W[:, at].T * self.sums
            yield RowLikelihoods(codes, grams.astype(float), n_observed[at], sample_weight[at])


def prior_from_complete_rows(
    H: Array, beta: float, gram_of_W: Array, loss: float, total_weight: float, n_samples: int
) -> Prior | None:
    """Estimate the prior directly, from the codes and the loss of rows with no missing value."""
    (rank, n_features), sums = H.shape, ScaledComponents(H, beta).sums
    residual_dof = max(n_features - rank, 1) / n_features
    moments = gram_of_W * np.outer(sums, sums) / n_samples
    return Prior.normalized(moments, 2 * loss / total_weight / residual_dof, beta)


def prior_from_incomplete_rows(
    sample: list[RowLikelihoods], noise: float, beta: float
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
        to_squared_error = moments.sum() ** (
            1 - beta / 2
        )  # It turns the loss into a squared error.
        inverse = np.linalg.inv(G + _precision(moments, variance, mean_gram))
        codes = _times(inverse, b)
        extra_error = max(fitted_square + weights @ (codes * (_times(G, codes) - 2 * b)).sum(1), 0)
        residual_dof = n_observed - weights @ np.einsum("ikj,ikj->i", inverse, G)
        moments = (codes.T * weights) @ codes + variance * np.tensordot(weights, inverse, 1)
        variance = (noise * to_squared_error * n_observed + extra_error) / max(
            residual_dof, 1e-3 * n_observed
        )
    return Prior.normalized(moments, variance / to_squared_error, beta)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _independent(rank: int) -> Array:
    """Return the second moments of independent exponential codes."""
    return (1 + np.eye(rank)) / (rank * (rank + 1))


def _precision(moments: Array, noise: float, gram: Array) -> Array:
    """Return what the prior adds to a row's Gram matrix. It shows beside the rounding of `gram`."""
    square = moments.sum()
    widened = moments + _UNSEEN_SHARE * square * _independent(len(moments))
    return max(noise, 1e-12 * gram.max() * square) * np.linalg.inv(widened)


def map_estimate(
    rows: Rows, W: Array, H: ScaledComponents, on_W: Constraint, prior: Prior
) -> Array:
    """Turn the best codes W into the most probable. Those of complete rows stay as they are."""
    step, out = max(_MAX_GRAM_ENTRIES // len(W) ** 2, 1), W.copy()
    parts = [slice(at, at + step) for at in range(0, W.shape[1], step)]
    precision = _precision(prior.moments, prior.noise, H.factor.gram)
    for at, part in zip(parts, H.likelihoods(rows, W, parts), strict=True):
        strength = np.minimum((1 - part.n_observed / H.H.shape[1]) / _FULL_STRENGTH_SHARE, 1)
        grams = part.grams + strength[: len(part.grams), None, None] * precision
        codes = W[:, at].T.astype(np.float64, order="C")
        on_W.solve(grams * np.outer(H.sums, H.sums), part.rhs * H.sums, codes, np.zeros(len(W)))
        out[:, at] = np.where(strength > 0, codes.T, W[:, at])
    return out
