"""NMF of a small matrix, where the Python of an epoch takes longer than its arithmetic.

The epochs are those of `by_rows`, but are made several at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._solver import Iterate, StepParameters
from ..data.rows import DenseRows
from ..data.shards import LocalSource
from ..loops.epochs import gram_epochs, multiplicative_epochs
from ..losses import Beta, Frobenius
from .blocks import Block, GramBlock, MultiplicativeBlock
from .by_rows import ByRows, Codes
from .codes import Sums
from .working import WorkingData

_MOVING = frozenset([None])


def small_form(work: WorkingData, H: Block, W: Block) -> type[ByRows]:
    """The form of the problem that foresees epochs, if compiled loops can do all of them."""
    fused, source = (H.constraint.fused, W.constraint.fused), work.source
    if not all(own.complete and own.limit is None and not own.n_fixed for own in fused):
        return ByRows
    kept = source.kept if isinstance(source, LocalSource) else None
    if not (kept and len(kept) == 1 and isinstance(rows := kept[0], DenseRows) and rows.tiled):
        return ByRows
    forms = {(GramBlock, Frobenius): _Gram, (MultiplicativeBlock, Beta): _Multiplicative}
    return (
        forms.get((type(H), type(work.loss)), ByRows)
        if rows.mask is rows.counts is None
        else ByRows
    )


def _series(first: Sequence[np.ndarray], more: int) -> np.ndarray:
    series = np.empty((len(first) + more, *first[0].shape), first[0].dtype)
    for at, array in enumerate(first):
        series[at] = array
    return series


class _Small(ByRows):
    foresees = True

    @property
    def rows(self) -> DenseRows:
        return self.work.source.kept[0]  # type: ignore[attr-defined]

    def _terms(self, W: Codes, columns: int, count: int) -> tuple[tuple, np.ndarray]:
        """Room for the terms of both factors, and for the losses."""
        curvature, target = _series([W.metric], count), _series([W.sums.target], count)
        shape = *target.shape[:2], self.work.data.shape[0]
        curvatures = curvature, np.empty((*shape[:2], columns), curvature.dtype)
        losses = np.full(count + 1, W.sums.loss)
        return (curvatures, (target, np.empty(shape, target.dtype))), losses

    def _states(self, W: Codes, iterates: zip, terms: tuple, losses: np.ndarray) -> Iterator[list]:
        found = zip(iterates, terms[0][0][1:], terms[1][0][1:], losses[1:].tolist(), strict=False)
        for (H, codes), curvature, target, loss in found:
            sums = Sums(curvature, target, loss, self.W.constraint.value(codes.current), 0.0)
            values: dict = {None: loss + sums.penalty}
            self.history.passes += 1
            yield [H, Codes([codes], W.update, None, sums, curvature, values, _MOVING)]


class _Gram(_Small):
    H: GramBlock
    W: GramBlock

    def foresee(self, states: list, move: StepParameters, inertia: np.ndarray) -> Iterator[list]:
        (H, W), count, rows = states, len(inertia), self.rows
        floor = self.W.loss.nearly_exact(rows)
        if not W.sums.loss > floor:
            return iter(())
        codes = W.shards[0] if W.moving else W.shards[0].restarted()
        factors = _series(H[::-1], count), _series(codes[::-1], count)
        terms, losses = self._terms(W, self.work.rank, count)
        orders = tuple(self.orders.coming(x.rank, x.sweeps, 0) for x in (self.H, self.W))
        numbers = tuple(
            block.geometry(W.metric, order).sweeps(move.size).numbers(move.weights)
            for block, order in zip((self.H, self.W), orders, strict=True)
        )
        run = inertia, losses, rows.squared_norm
        count = gram_epochs(rows.tiles, factors, terms, orders, numbers, run)
        count -= int(np.count_nonzero(losses[: count + 1] <= floor))
        iterates = (map(Iterate, x[3:], x[2:], x[1:]) for x in factors)
        return self._states(W, zip(*iterates, strict=True), terms, losses[: count + 1])


class _Multiplicative(_Small):
    H: MultiplicativeBlock
    W: MultiplicativeBlock

    def foresee(self, states: list, move: StepParameters, inertia: np.ndarray) -> Iterator[list]:
        (H, W), count, rows = states, len(inertia), self.rows
        now = tuple(_series(x[:1], count) for x in (H, W.shards[0]))
        results = tuple(_series(x[:0:-1], count) for x in (H, W.shards[0]))
        assert isinstance(loss := self.work.loss, Beta)
        terms, losses = self._terms(W, 1 if loss.beta == 1 else rows.shape[0], count)
        numbers = tuple(
            block.geometry.numbers(block.constraint, move, resting=False)
            for block in (self.H, self.W)
        )
        run = inertia, losses, loss.form, not W.moving
        count = multiplicative_epochs(rows.arrays, rows.tiles, (now, results), terms, numbers, run)
        pairs, first = zip(now, results, strict=True), 1 if W.moving else 2
        iterates = (map(Iterate, x[1:], y[2:], (y[first], *y[2 : count + 1])) for x, y in pairs)
        return self._states(W, zip(*iterates, strict=True), terms, losses[: count + 1].clip(0))
