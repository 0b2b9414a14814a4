"""How well the codes of some features predict the others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .constraints import Constraint
from .data.reader import Reader, unread
from .data.rows import Factor
from .data.source import Data
from .data.weights import RawRows
from .encode import Encoder, learn_prior
from .holes import Prior, ScaledComponents
from .losses import Frobenius, WeightedFrobenius
from .request import NMFParams

_FOLDS = 5


class _Squares(NamedTuple):
    missed: float
    whole: float


def predicted_share(params: NMFParams, data: Data, H: np.ndarray, prior: Prior | None) -> float:
    """1 - (squared error) / (sum of squares), each fold of features filled in like a hole."""
    n_features = data.shape[1]
    if n_features < 2:
        raise ValueError(
            "score hides some features and predicts them from the others, so it needs at least "
            f"2 features. Got n_features = {n_features}."
        )
    units = params.loss.coding_units(data, params.tol, H)
    encoder, read = Encoder.of(params, data, units, H), units.reader(data)
    if prior is None:
        source = data.shard(read, len(H))
        prior = learn_prior(source, encoder, source.blank)[1]
    # RandomState's stream is frozen, so the folds depend on the number of features alone.
    folds = np.random.RandomState(0).permutation(n_features) % _FOLDS
    # The penalty on W is proportional to the features shown.
    on_W = [params.on_codes(units, len(H), n_features - n) for n in np.bincount(folds).tolist()]
    source, model = data.shard(unread, len(H)), (read, encoder._replace(prior=prior), on_W, folds)
    _, squares = source.map(_score_task, source.blank, source.shards, *model)
    return 1 - squares.missed / squares.whole if squares.whole else 1.0


def _score_task(
    block: RawRows,
    _: None,
    read: Reader,
    encoder: Encoder,
    on_W: list[Constraint],
    folds: np.ndarray,
) -> tuple[None, _Squares]:
    judge, H = WeightedFrobenius() if read.has_entry_weights else Frobenius(), encoder.H.array
    missed = whole = 0.0
    for fold, constraint in enumerate(on_W):
        shown, hidden = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        seen, rows = read(block.columns(shown)), read(block.columns(hidden))
        frame = ScaledComponents(H, encoder.loss.beta, shown)
        own = encoder._replace(on_W=constraint, H=Factor(H.take(shown, axis=1)), frame=frame)
        W = Factor(own.likeliest(seen).W, rows.sample_weight)
        missed += 2 * judge.value(rows, W, Factor(H.take(hidden, axis=1)), None)
        whole += rows.squared_norm
    return None, _Squares(missed, whole)
