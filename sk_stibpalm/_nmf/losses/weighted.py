"""Half the squared error with a weight for each entry. An unobserved one has the weight 0."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..constraints import Constraint
from ..data.factor import pair_product, pair_table
from ..data.rows import Factor, Rows
from ..data.source import Data
from ..geometries import ColumnGram, Gram
from ..loops.products import inner
from .base import Terms
from .frobenius import Frobenius

# A row with holes may barely show a component, which could then get any code. So its ridge is
# larger than that of a complete row.
_RIDGE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-8}
# In a fit, a row that shows under this share of a component is not fitted as if it showed even
# less, or its code could grow without bound.
_BARELY_SHOWN = 1e-5


@dataclass(frozen=True)
class WeightedFrobenius(Frobenius):
    """Every item has its own Gram matrix, whose upper triangle is its column of the curvature."""

    # The least weight over the largest, so that light is not taken for barely shown.
    lightest: float = 1.0
    holed: bool = True

    shared = False
    expense = 2

    @staticmethod
    def facts(data: Data) -> tuple[float, bool]:
        survey = data.survey
        return survey.lightest / survey.heaviest if survey.heaviest else 1.0, data.holed

    def geometry(
        self, curvature: np.ndarray, constraint: Constraint, order: np.ndarray, of_codes: bool
    ) -> Gram:
        damping = _BARELY_SHOWN * self.lightest if of_codes and self.holed else 0.0
        return ColumnGram(curvature, constraint, order, damping)

    def ridge(self, H: Factor) -> np.ndarray:
        usual = super().ridge(H)
        return self.lightest * (H.gram.diagonal() * _RIDGE[H.array.dtype] if self.holed else usual)

    def curvature_size(self, rank: int) -> int:
        return 2 * rank * rank

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> Terms:
        assert rows.mask is not None
        return Terms(rows.mask.project(H.pairs), rows.project(H))

    def _curvature(self, rows: Rows, W: Factor) -> np.ndarray:
        assert rows.mask is not None
        return rows.mask.gather(W.pairs)

    def _model_norm(self, W: Factor, codes: Terms) -> float:
        return inner(self.product(codes.curvature, W.array), W.counted.array)

    def product(self, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
        return pair_product(curvature, x)

    def gradient(self, terms: Terms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        return scale * (self.product(terms.curvature, x) - terms.target)

    def lipschitz(self, curvature: np.ndarray) -> float:
        """The largest trace, which bounds every eigenvalue."""
        diagonal = pair_table(math.isqrt(2 * len(curvature))).diagonal()
        return float(curvature[diagonal].sum(axis=0).max(initial=0.0))
