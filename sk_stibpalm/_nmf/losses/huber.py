"""Huber's loss (1964) on the weighted residuals, by iteratively reweighted least squares.

At any point, weighted squares touch it from above. So a step on those lowers it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..constraints import Constraint
from ..data.dense import counted_sum
from ..data.rows import DenseRows, Factor, Rows, stored_only
from ..data.source import Data, add_up
from ..data.units import Units
from ..loops.weights import huber
from .base import Coded, GradientTerms, Loss, Summary
from .frobenius import WeightedFrobenius

_MOST_ROUNDS = 200
# A code is solved when a round lowers its row's loss by less than this share, times tol.
_GAIN = 1e-3


@dataclass(frozen=True)
class Huber(WeightedFrobenius):
    threshold: float = 1.0

    def bound_to(self, data: Data, units: Units) -> Loss:
        threshold = self.threshold / units.of_X / math.sqrt(units.of_weights)
        return Huber(*self.facts(data), min(threshold, 1e30))

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> GradientTerms:
        assert W is not None
        squares = (
            self._squares(piece, Factor(W).part(at), H)[0] for at, piece in _observed_pieces(rows)
        )
        found = [self._plain.code_terms(piece, None, H) for piece in squares]
        return GradientTerms._make(np.hstack(parts) for parts in zip(*found, strict=True))

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> Summary:
        total = None
        for at, piece in _observed_pieces(rows):
            squares, losses = self._squares(piece, own := W.part(at), H)
            terms = self._plain.component_terms(squares, own, H)
            found = Summary(*terms, counted_sum(losses, own.sample_weight))
            total = found if total is None else add_up(total, found)
        assert total is not None
        return total

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return self.summarize(rows, W, H, None).terms

    def value(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> float:
        losses = [self._squares(piece, W.part(at), H)[1] for at, piece in _observed_pieces(rows)]
        return counted_sum(np.concatenate(losses), W.sample_weight)

    def solve_codes(self, rows: Rows, H: Factor, on_W: Constraint, tol: float) -> Coded:
        gain = max(_GAIN * min(tol, 1.0), 1e-14)
        return Coded(
            np.hstack([self._solved(own, H, on_W, gain) for _, own in _observed_pieces(rows)]), None
        )

    def _solved(self, rows: Rows, H: Factor, on_W: Constraint, gain: float) -> np.ndarray:
        """From the codes of least squares. Each row stops by itself."""
        W = self._plain.least_squares(rows, H, on_W, None).W
        going, last = np.arange(W.shape[1]), np.inf
        for _ in range(_MOST_ROUNDS):
            codes = W.take(going, axis=1)
            squares, losses = self._squares(rows, Factor(codes), H)
            losses = losses + on_W.fused.penalties(codes)
            falling = last - losses > gain * losses
            if not falling.any():
                break
            new = self._plain.least_squares(squares, H, on_W, codes).W
            going, last, rows = going[falling], losses[falling], rows.chosen(falling)
            W[:, going] = new[:, falling]
        return W

    @property
    def _plain(self) -> WeightedFrobenius:
        return WeightedFrobenius(self.min_weight, self.has_missing)

    def _squares(self, rows: Rows, W: Factor, H: Factor) -> tuple[Rows, np.ndarray]:
        """The rows with the weights that hold at W H, and the loss of each."""
        fitted = rows.fitted(W, H) if stored_only(rows) else W.array.T @ H.array
        out = np.empty_like(fitted), np.empty_like(fitted)
        huber(rows.values, rows.weights, fitted, out, self.threshold)
        if stored_only(rows):
            return rows.weighted(*out), rows.holding(fitted).row_sums()
        return DenseRows(out[0], DenseRows(out[1])), np.einsum("ij->i", fitted)


def _observed_pieces(rows: Rows) -> Iterator[tuple[slice, Rows]]:
    """The loss depends on every observed entry of W H."""
    return iter([(slice(None), rows)]) if stored_only(rows) else rows.pieces()
