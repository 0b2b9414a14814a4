"""How well the codes of some features predict the others."""

from typing import NamedTuple

import numpy as np

from .._types import Chunk
from .constraints import Constraint
from .data.reader import Reader, unread
from .data.rows import Factor, Rows
from .data.source import Data
from .losses import Frobenius, Loss, MaskedFrobenius
from .request import Request

_FOLDS = 5
# How to read rows, the loss, the constraint on W for each fold, tol, and H.
_Model = tuple[Reader, Loss, list[Constraint], float, np.ndarray]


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
    # RandomState's stream is frozen, so the folds depend on the number of features alone.
    folds = np.random.RandomState(0).permutation(n_features) % _FOLDS
    # The penalty on W is proportional to the features shown.
    on_W = [request.on_codes(units, len(H), n_features - n) for n in np.bincount(folds).tolist()]
    source, loss = data.shard(unread, len(H)), request.loss.bound_to(data, units)
    model = units.reader(data), loss, on_W, request.tol, units.working(H)
    _, squares = source.map(_score_task, source.blank, source.shards, model, folds)
    return 1 - squares.missed / squares.whole if squares.whole else 1.0


def _score_task(chunk: Chunk, _: None, model: _Model, folds: np.ndarray) -> tuple[None, _Squares]:
    read, loss, on_W, tol, H = model
    judge = Frobenius() if read.missing is None else MaskedFrobenius()
    missed = whole = 0.0
    for fold, constraint in enumerate(on_W):
        shown, hidden = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        seen, rows = read(chunk[:, shown]), read(chunk[:, hidden])
        known, unknown = Factor(H.take(shown, axis=1)), Factor(H.take(hidden, axis=1))
        W = loss.solve_codes(seen, known, constraint, tol).W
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
