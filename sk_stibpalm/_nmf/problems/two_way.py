"""NMF with stochastic gradients in both factors, for the paper's own geometries.

A Euclidean step gains little, so codes that move once an epoch would hold the whole fit
back. Here the gradient in H is estimated from a batch of rows and that in W from a batch of
columns, and both factors move in every iteration. X must be in memory.
"""

import numpy as np

from ..._solver import Geometry, lipschitz_geometry
from ..data.indices import canonical
from ..data.local import LocalData
from ..data.rows import Factor
from ..data.weights import RawRows
from ..geometries import GradientTerms
from ..losses import Frobenius
from ..starts import Start, given_codes
from .base import Factorization
from .blocks import CODES, PlainBlock
from .codes import CodeStep, update_codes

_LOSS = Frobenius()


class TwoWay(Factorization[np.ndarray]):
    H: PlainBlock
    W: PlainBlock

    def enter(self, start: Start) -> tuple[np.ndarray, np.ndarray]:
        """`rows` cuts X, and `columns` its transpose, into every n-th row."""
        (H, codes), work = self._feasible(start), self.work
        source, read, n = work.source, work.units.reader(work.data), work.n_batches
        if codes is None:
            update = CodeStep(self.W, self.W.order(self.orders), Factor(H), solve=self.code_tol)
            codes, _ = source.map(update_codes, source.blank, source.shards, update)
        assert isinstance(work.data, LocalData)
        sides, self.n_batches = (work.data.X, canonical(work.data.X.T)), n
        self.rows, self.columns = ([read(RawRows(A[at::n])) for at in range(n)] for A in sides)
        return H, source.join([W.current.T for W in codes], work.rank, work.units.dtype).T.copy()

    def leave(self, W: np.ndarray) -> list:
        return given_codes(self.work.source, W.T, 1.0, self.work.units.dtype)

    def _part(self, factor: np.ndarray, batch: int) -> Factor:
        return Factor(np.ascontiguousarray(factor[:, batch :: self.n_batches]))

    def objective(self, H: np.ndarray, W: np.ndarray) -> float:
        atoms, total = Factor(H), 0.0
        for batch, rows in enumerate(self.rows):
            total += _LOSS.value(rows, self._part(W, batch), atoms, None)
        return total + self.H.constraint.value(H) + self.W.constraint.value(W)

    def gradient(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> np.ndarray:
        own, other, batches = (W, H, self.columns) if block == CODES else (H, W, self.rows)
        chosen = range(self.n_batches) if batch is None else [batch]
        parts = [(batches[b], self._part(other, b)) for b in chosen]
        lhs = np.sum([part.gram for _, part in parts], axis=0)
        rhs = parts[0][0].dot_X(parts[0][1])
        for rows, part in parts[1:]:
            rhs += rows.dot_X(part)
        return _LOSS.gradient(GradientTerms(lhs, rhs), own, self.n_batches / len(parts))

    def geometry(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> Geometry:
        """The step must suit the batch, and the whole too: the estimators mix the two."""
        own, other = (self.W, H) if block == CODES else (self.H, W)
        constant = _LOSS.lipschitz(Factor(other).gram)
        if batch is not None:
            own_part = _LOSS.lipschitz(self._part(other, batch).gram)
            constant = max(constant, self.n_batches * own_part)
        return lipschitz_geometry(own.bregman, block, constant, own.constraint.prox)
