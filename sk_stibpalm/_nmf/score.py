"""How well the codes of some features predict the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Chunk
from .data.rows import Factor, Reader, Rows, unread
from .data.source import Data
from .losses import Frobenius, Loss, MaskedFrobenius
from .penalty import Block
from .plan import codes_block
from .request import Request

_FOLDS = 5


class _Squares(NamedTuple):
    missed: float
    whole: float


def predicted_share(request: Request, data: Data, H: np.ndarray) -> float:
    """1 - (squared error) / (sum of squares), each fold of features predicted from the rest."""
    n_features = data.shape[1]
    if n_features < 2:
        raise ValueError(
            "score hides some features and predicts them from the others, so it needs at least "
            f"2 features. Got n_features = {n_features}."
        )
    units = request.loss.coding_units(data, request.tol, H)
    loss, block = request.loss.bound_to(data, units), codes_block(request, data, units, len(H))
    # RandomState's stream is frozen, so the folds depend on the number of features alone.
    folds = np.random.RandomState(0).permutation(n_features) % _FOLDS
    source = data.shard(unread, len(H))
    shared = units.reader(data), loss, block, request.tol, units.working(H), folds
    _, squares = source.map(_score_task, source.blank, source.shards, *shared)
    return 1 - squares.missed / squares.whole if squares.whole else 1.0


def _score_task(
    chunk: Chunk,
    _: None,
    read: Reader,
    loss: Loss,
    block: Block,
    tol: float,
    H: np.ndarray,
    folds: np.ndarray,
) -> tuple[None, _Squares]:
    judge = Frobenius() if read.missing is None else MaskedFrobenius()
    penalty = block.penalty
    missed = whole = 0.0
    for fold in np.unique(folds):
        shown, hidden = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        share = len(shown) / len(folds)  # The penalty on W is proportional to the features.
        part = replace(
            block, penalty=replace(penalty, l1=share * penalty.l1, l2=share * penalty.l2)
        )
        seen, rows = read(chunk[:, shown]), read(chunk[:, hidden])
        known, unknown = Factor(H.take(shown, axis=1)), Factor(H.take(hidden, axis=1))
        W = loss.solve_codes(seen, known, part, tol).W
        W *= _trust(_energies(seen, known), _energies(rows, unknown))
        missed += 2 * judge.value(rows, Factor(W), unknown, None)
        whole += rows.squared_norm
    return None, _Squares(missed, whole)


def _energies(rows: Rows, H: Factor) -> np.ndarray:
    """Each component's sum of squares over each row's observed entries."""
    squares = Factor(np.square(H.array))
    return squares.sums if rows.mask is None else rows.mask.project(squares)


def _trust(shown: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """The factor on a code that keeps it from predicting more than it was seen to explain.

    A component that lives mostly in the hidden features would magnify whatever little it
    fits among the others.
    """
    return np.divide(2 * shown, shown + hidden, out=np.ones_like(shown), where=hidden > shown)
