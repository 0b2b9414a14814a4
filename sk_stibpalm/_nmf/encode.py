"""The codes of given rows for a given H, and how well they predict hidden entries."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .data.rows import Factor, Reader, Rows
from .data.source import Data
from .losses import Beta, Frobenius, MaskedFrobenius
from .model import Model
from .plan import working_dtype
from .request import Request, Units, make_model

_FOLDS = 5


class Encoding(NamedTuple):
    W: Any
    error: float  # scikit-learn's: the root of twice the divergence.
    largest: float  # Bounds the entries of W H from above, as a share of the largest in X.


def _prepare(request: Request, data: Data, H: np.ndarray) -> tuple[Units, Model]:
    if request.beta != 2:
        dtype = working_dtype(request, data)
    else:
        # An exact solve would magnify the rounding of a float32 product.
        exact = data.masked or working_dtype(request, data) == np.float64
        dtype = np.float64 if exact else data.result_dtype
    units = Units.choose(data, dtype, request.beta == 2, H)
    return units, make_model(request, data, units, len(H))


def encode(
    request: Request, data: Data, H: np.ndarray, measure: bool, W: np.ndarray | None = None
) -> Encoding:
    """Solve the codes, unless `W` gives them. The error is found only if `measure`."""
    units, model = _prepare(request, data, H)
    source = data.shard(units.reader(data), len(H))
    judge: Frobenius | Beta | None = model.loss if measure else None
    if isinstance(judge, Beta) and judge.beta >= 1:  # scikit-learn's floor, for data of its scale.
        judge = replace(judge, floor=float(np.finfo(np.float32).eps) / max(units.of_X, 1.0))
    given = source.blank if W is None else source.split(W)
    shared = model, Factor(units.working(H)), judge, units.of_W, data.result_dtype
    pieces, (loss, largest, overflows) = source.map(_encode_task, given, source.shards, *shared)
    if overflows:
        raise ValueError(
            f"The codes overflow {np.dtype(data.result_dtype)}: X is too large for these "
            "components. Rescale X, or pass float64."
        )
    error = math.sqrt(2 * loss) * units.of_loss(request.beta / 2) if loss else 0.0
    largest *= units.of_X / (data.survey.most or 1.0)
    return Encoding(source.join(pieces, len(H), data.result_dtype), error, largest)


def _encode_task(
    rows: Rows, given: Any, model: Model, H: Factor, judge: Any, unit: float, dtype: Any
) -> tuple[np.ndarray, tuple]:
    if given is None:
        W, terms = model.solve_codes(rows, H)
    else:
        W = (given.T / unit).astype(rows.dtype, order="C")
        terms = model.loss.code_terms(rows, W, H)
    loss = largest = 0.0
    if judge is not None:
        loss = judge.value(rows, Factor(W), H, terms)
        largest = float(W.max(axis=1, initial=0) @ H.array.max(axis=1))
    with np.errstate(over="ignore"):
        codes = np.multiply(W.T, unit, dtype=np.float64).astype(dtype, order="C", copy=False)
    return codes, (loss, largest, int(not codes.max(initial=0) < np.inf))


def predicted_share(request: Request, data: Data, H: np.ndarray) -> float:
    """1 - (squared error) / (sum of squares), each fold of features predicted from the rest."""
    n_features = data.shape[1]
    if n_features < 2:
        raise ValueError(
            "score hides some features and predicts them from the others, so it needs at least "
            f"2 features. Got n_features = {n_features}."
        )
    units, model = _prepare(request, data, H)
    # RandomState's stream is frozen, so the folds depend on the number of features alone.
    folds = np.random.RandomState(0).permutation(n_features) % _FOLDS
    source = data.shard(_unread, len(H))
    shared = units.reader(data), model, units.working(H), folds
    _, (missed, whole) = source.map(_score_task, source.blank, source.shards, *shared)
    return 1 - missed / whole if whole else 1.0


def _unread(block: Any) -> Any:
    return block


def _score_task(
    block: Any, _: None, read: Reader, model: Model, H: np.ndarray, folds: np.ndarray
) -> tuple[None, tuple]:
    loss = Frobenius() if read.missing is None else MaskedFrobenius()
    of_H, of_W = model.penalties
    missed = whole = 0.0
    for fold in np.unique(folds):
        shown, hidden = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        share = len(shown) / len(folds)  # The penalty on W is proportional to the features.
        penalty = replace(of_W, l1=share * of_W.l1, l2=share * of_W.l2)
        partial_model = replace(model, penalties=(of_H, penalty))
        W, _terms = partial_model.solve_codes(read(block[:, shown]), Factor(H.take(shown, axis=1)))
        rows, atoms = read(block[:, hidden]), Factor(H.take(hidden, axis=1))
        missed += 2 * loss.value(rows, Factor(W), atoms, loss.code_terms(rows, None, atoms))
        whole += rows.squared_norm
    return None, (missed, whole)
