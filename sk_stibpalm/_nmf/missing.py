"""The codes of rows with holes, which their observed entries may leave nearly free.

The best fit to those entries then predicts wild values for the rest. So codes are taken to be
Gaussian with the second moments that they had in training, and entries to have the noise that was
left there. The result is the most probable code. The prior has no mean of its own, so that twice a
row has twice its code.

Any loss is taken to be quadratic around the best fit. All of this is in terms of components that
add up to 1, and of codes whose sum has the mean square 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .constraints import Constraint
from .data.rows import Factor, Rows, once, pair_table, row_weights

# The prior is learned from about this many rows, in so many rounds of expectation-maximisation.
SAMPLE, _ROUNDS = 1024, 10
# The share of a row's mean square that is taken for noise, until more is known.
_FIRST_NOISE = 0.1
# New rows may use components that no training row did. This share of the prior allows for that.
_UNSEEN = 1e-3
# The prior acts in proportion to a row's holes, and fully from this share of them.
_MANY_HOLES = 0.25
# Components are told apart by this many of their entries.
_PROBED = 4096
# The entries of the rows' matrices that are held at a time.
_ENTRIES = 1 << 21


class Prior(NamedTuple):
    second: np.ndarray
    noise: float  # The variance of an entry of average weight.

    @classmethod
    def of(cls, second: np.ndarray, noise: float, beta: float) -> Prior | None:
        """From codes in any unit. There is none if they are all zero."""
        square = float(second.sum())
        if not (square > 0 and math.isfinite(square + noise)):
            return None
        return cls(second / square, noise / square ** (beta / 2))

    def after(self, past: Prior | None, keep: float) -> Prior:
        """This prior of a batch, blended into that of the `past`."""
        second, noise = past or (_independent(len(self.second)), self.noise)
        return Prior(
            keep * second + (1 - keep) * self.second, keep * noise + (1 - keep) * self.noise
        )

    def reordered(self, order: np.ndarray) -> Prior:
        return Prior(self.second[np.ix_(order, order)], self.noise)

    def stored(self, H: np.ndarray, beta: float) -> dict:
        """The keys are part of the stored format."""
        return {
            "second": self.second,
            "noise": self.noise,
            "beta": beta,
            "signature": _signature(H),
        }

    @classmethod
    def restored(cls, stored: dict | None, H: np.ndarray, beta: float) -> Prior | None:
        """None if it belongs to other components, as after an assignment, or to another loss."""
        if stored is None or stored["beta"] != beta or len(H) != len(stored["signature"]):
            return None
        same = np.abs(_signature(H) - stored["signature"]).max() < 1e-5
        return cls(stored["second"], stored["noise"]) if same else None


def _signature(H: np.ndarray) -> np.ndarray:
    """A number for each component, whatever its scale."""
    sizes = np.abs(H[:, :: -(-H.shape[1] // _PROBED)], dtype=np.float64)
    moment, total = (
        sizes @ np.arange(sizes.shape[1], dtype=float),
        sizes.sum(axis=1) * sizes.shape[1],
    )
    return moment / np.where(total > 0, total, 1)


class Fits(NamedTuple):
    """Some rows' best codes, as (rows, rank), and the loss around those."""

    codes: np.ndarray
    grams: np.ndarray  # One for each row, or one for all.
    n_observed: np.ndarray
    sample_weight: np.ndarray

    @property
    def targets(self) -> np.ndarray:
        return _times(self.grams, self.codes)

    def spelled_out(self) -> Fits:
        shape = len(self.codes), *self.grams.shape[1:]
        return self._replace(grams=np.broadcast_to(self.grams, shape))


class ScaledComponents:
    """The components, as the prior sees them. `shown` picks the features that rows have."""

    def __init__(self, H: np.ndarray, beta: float, shown: np.ndarray | None = None) -> None:
        self.H, self.beta, self.shown = H, beta, shown
        sums = np.abs(H).sum(axis=1, dtype=np.float64)
        self.lengths = np.where(sums > 0, sums, 1.0)

    @once
    def metric(self) -> Factor:
        """A divergence is a squared error whose weights follow the typical value of a feature."""
        atoms = self.H / self.lengths[:, None]
        if self.beta != 2:
            typical = atoms.mean(axis=0)
            atoms *= np.maximum(typical, 1e-30) ** (self.beta / 2 - 1)
        own = atoms if self.shown is None else atoms[:, self.shown]
        return Factor(np.ascontiguousarray(own, self.H.dtype))

    def fits(self, rows: Rows, W: np.ndarray, parts: list[slice]) -> Iterator[Fits]:
        count, triangles = np.full(rows.shape[0], rows.shape[1]), None
        sample_weight = np.ones(rows.shape[0]) if rows.sample_weight is None else rows.sample_weight
        if rows.weight_matrix is not None:
            count, triangles = (
                rows.weight_matrix.n_observed(),
                rows.weight_matrix.dot_Xt(self.metric.pairs),
            )
            sums = row_weights(rows)
            weights = np.where(sums > 0, sums / np.maximum(count, 1), 1)

        def fits(at: slice) -> Fits:
            grams = self.metric.exact_gram[None]
            if triangles is not None:
                grams = triangles[:, at].T[:, pair_table(len(W))] / weights[at, None, None]
            return Fits(
                W[:, at].T * self.lengths, grams.astype(float), count[at], sample_weight[at]
            )

        return map(fits, parts)


def complete_prior(
    frame: ScaledComponents, gram: np.ndarray, loss: float, weight: float, shape: tuple
) -> Prior | None:
    """From the Gram matrix of the codes of rows without holes, and their entries' total weight."""
    freedom = max(shape[1] - len(gram), 1) / shape[1]
    second = gram * np.outer(frame.lengths, frame.lengths) / shape[0]
    return Prior.of(second, 2 * loss / weight / freedom, frame.beta)


def learned_prior(sample: list[Fits], noise: float, beta: float) -> Prior | None:
    """`noise` is twice the loss of the best fits, for each observed entry of average weight."""
    fits = Fits._make(map(np.concatenate, zip(*map(Fits.spelled_out, sample), strict=True)))
    G, b, shares = fits.grams, fits.targets, fits.sample_weight / (fits.sample_weight.sum() or 1)
    rank, count, energy = b.shape[1], shares @ fits.n_observed, shares @ (b * fits.codes).sum(1)
    if not energy > 0:
        return None
    mean_gram, variance = np.tensordot(shares, G, 1), _FIRST_NOISE * energy / count
    second = _independent(rank) * energy / np.vdot(mean_gram, _independent(rank))
    for _ in range(_ROUNDS):
        level = second.sum() ** (1 - beta / 2)  # Squares of the codes, over the loss.
        spread = np.linalg.inv(G + _precision(second, variance, mean_gram))
        codes = _times(spread, b)
        lost = max(energy + shares @ (codes * (_times(G, codes) - 2 * b)).sum(1), 0)
        freedom = count - shares @ np.einsum("ikj,ikj->i", spread, G)
        second = (codes.T * shares) @ codes + variance * np.tensordot(shares, spread, 1)
        variance = (noise * level * count + lost) / max(freedom, 1e-3 * count)
    return Prior.of(second, variance / level, beta)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _independent(rank: int) -> np.ndarray:
    """The second moments of independent exponential codes."""
    return (1 + np.eye(rank)) / (rank * (rank + 1))


def _precision(second: np.ndarray, noise: float, gram: np.ndarray) -> np.ndarray:
    """What the prior adds to a row's Gram matrix. It shows beside the rounding of `gram`."""
    square = second.sum()
    wider = second + _UNSEEN * square * _independent(len(second))
    return max(noise, 1e-12 * gram.max() * square) * np.linalg.inv(wider)


def shrunk(
    rows: Rows, W: np.ndarray, frame: ScaledComponents, on_W: Constraint, prior: Prior
) -> np.ndarray:
    """From the best codes W to the most probable. Those of complete rows stay as they are."""
    step, out = max(_ENTRIES // len(W) ** 2, 1), W.copy()
    parts = [slice(at, at + step) for at in range(0, W.shape[1], step)]
    scales, pull = np.outer(frame.lengths, frame.lengths), _precision(*prior, frame.metric.gram)
    for at, fits in zip(parts, frame.fits(rows, W, parts), strict=True):
        holes = 1 - fits.n_observed / frame.H.shape[1]
        strength = np.minimum(holes / _MANY_HOLES, 1)
        grams = (fits.grams + strength[: len(fits.grams), None, None] * pull) * scales
        codes = W[:, at].T.astype(np.float64, order="C")
        on_W.solve(grams, fits.targets * frame.lengths, codes, np.zeros(len(W)))
        out[:, at] = np.where(strength > 0, codes.T, W[:, at])
    return out
