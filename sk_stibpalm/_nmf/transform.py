"""The codes of given rows for a given H: solved, or as a run left them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._solver import Iterate
from .._types import Precision, Result
from .constraints import Constraint
from .data.rows import Factor, Rows, total_weight
from .data.sources import Data, Peak, Source
from .data.units import Reader, Units, unread
from .data.weights import RawRows
from .losses import Coded, Frobenius, Loss, WeightedFrobenius
from .missing import SAMPLE, Fits, Prior, ScaledComponents, complete_prior, learned_prior, shrunk
from .params import NMFParams
from .problems.base import WorkingData

# Solving the codes costs at least as much as this many epochs.
_SOLVE = 3


class Encoding(NamedTuple):
    """The codes of a fit, and what it reports of them."""

    W: Result
    error: float  # scikit-learn's: the root of twice the divergence.
    objective: float  # Of the best codes: with the penalty on W, and without that on H.
    sums: np.ndarray  # Of each component's codes, in some common unit.
    largest: float  # The most that a component puts into an entry, over the largest in X.
    level: float  # The root of a row's mean squared norm, with its weights.
    prior: Prior | None


class Encoder(NamedTuple):
    """All that a shard needs to find its codes."""

    loss: Loss
    on_W: Constraint
    H: Factor
    tol: float
    frame: ScaledComponents | None = None  # For rows that may have holes.
    prior: Prior | None = None

    @classmethod
    def of(cls, params: NMFParams, data: Data, units: Units, H: np.ndarray) -> Encoder:
        loss, on_W = params.loss.bound_to(data, units), params.on_codes(units, *H.shape)
        return cls(loss, on_W, Factor(units.working(H)), params.tol)

    def with_prior(self, prior: Prior | None) -> Encoder:
        return self._replace(frame=ScaledComponents(self.H.array, self.loss.beta), prior=prior)

    def best(self, rows: Rows, given: Iterate | None = None) -> Coded:
        if given is not None:
            return Coded(given.current, None)
        return self.loss.solve_codes(rows, self.H, self.on_W, self.tol)

    def likeliest(self, rows: Rows, given: Iterate | None = None) -> Coded:
        best = self.best(rows, given)
        if self.frame is None or self.prior is None:
            return best
        return best._replace(W=shrunk(rows, best.W, self.frame, self.on_W, self.prior))


class Evidence(NamedTuple):
    """What the best codes tell of the prior. All of it adds up over shards."""

    sample: list[Fits]
    loss: float
    penalty: float
    weight: float  # Of all entries.


def learn_prior(source: Source, encoder: Encoder, codes: list) -> tuple[list, Prior | None, float]:
    """For rows with holes: the best codes if none are given, the prior, and their objective."""
    every = -(-sum(source.sizes) // SAMPLE)
    found: Evidence
    codes, found = source.map(_evidence_task, codes, source.shards, encoder.with_prior(None), every)
    prior = learned_prior(found.sample, 2 * found.loss / (found.weight or 1.0), encoder.loss.beta)
    return codes, prior, found.loss + found.penalty


def _evidence_task(rows: Rows, given: Iterate | None, encoder: Encoder, every: int) -> tuple:
    assert encoder.frame is not None
    W, terms = encoder.best(rows, given)
    codes, sample = (
        Factor(W, rows.sample_weight),
        list(encoder.frame.fits(rows, W, [slice(0, None, every)])),
    )
    loss, penalty = encoder.loss.value(rows, codes, encoder.H, terms), encoder.on_W.on_codes(codes)
    return Iterate.at(W), Evidence(sample, loss, penalty, total_weight(rows))


class _Output(NamedTuple):
    """From working codes to the user's."""

    lengths: np.ndarray
    unit: float
    dtype: Precision

    def __call__(self, W: np.ndarray) -> tuple[np.ndarray, int]:
        """And 1 if they overflow."""
        with np.errstate(over="ignore"):
            codes = np.multiply(W.T, self.lengths * self.unit, order="C")
            codes = codes.astype(self.dtype, copy=False)
        return codes, int(not codes.max(initial=0) < np.inf)

    def joined(self, source: Source, pieces: list, overflows: int) -> Result:
        if overflows:
            raise ValueError(
                f"The codes overflow {np.dtype(self.dtype)}: X is too large for these "
                "components. Rescale X, or pass float64."
            )
        return source.join(pieces, len(self.lengths), self.dtype)


def _prepared(
    params: NMFParams, data: Data, H: np.ndarray
) -> tuple[Units, Source, Encoder, _Output]:
    units = params.loss.coding_units(data, params.tol, H)
    encoder = Encoder.of(params, data, units, H)
    source = data.shard(units.reader(data), _SOLVE * encoder.loss.expense * len(H))
    return units, source, encoder, _Output(np.ones(len(H)), units.of_W, data.result_dtype)


def transform(params: NMFParams, data: Data, H: np.ndarray, prior: Prior | None) -> Result:
    """Where there are holes and no `prior` is known, it is learned from these rows."""
    _, source, encoder, output = _prepared(params, data, H)
    codes = source.blank
    if data.has_missing:
        if prior is None:
            codes, prior, _ = learn_prior(source, encoder, codes)
        encoder = encoder.with_prior(prior)
    return output.joined(
        source, *source.map(_transform_task, codes, source.shards, encoder, output)
    )


def _transform_task(rows: Rows, given: Iterate | None, encoder: Encoder, output: _Output) -> tuple:
    return output(encoder.likeliest(rows, given).W)


def encode(params: NMFParams, data: Data, H: np.ndarray) -> Encoding:
    """Solve the codes of a fit."""
    units, source, encoder, output = _prepared(params, data, H)
    return _encoded(data, source, units, source.blank, encoder, output)


def own_codes(
    params: NMFParams, work: WorkingData, H: np.ndarray, codes: list, lengths: np.ndarray
) -> Encoding:
    """The last iterate of a run that ended at H, whose rows are since divided by `lengths`."""
    data, units = work.data, work.units
    encoder = Encoder.of(params, data, units, H)._replace(loss=work.loss)
    output = _Output(lengths, units.of_W, data.result_dtype)
    return _encoded(data, work.source, units, codes, encoder, output)


class _Sums(NamedTuple):
    loss: float
    penalty: float
    sums: np.ndarray
    gram: np.ndarray
    largest: Peak
    squared_norm: float
    weight: float
    overflows: int


def _encoded(
    data: Data, source: Source, units: Units, codes: list, encoder: Encoder, output: _Output
) -> Encoding:
    beta, lengths, judge = encoder.loss.beta, output.lengths, encoder.loss.reported(units)
    if data.has_missing:
        codes, prior, objective = learn_prior(source, encoder, codes)
        encoder = encoder.with_prior(prior)
    found: _Sums
    pieces, found = source.map(_encode_task, codes, source.shards, encoder, judge, output)
    if not data.has_missing:
        objective, frame = found.loss + found.penalty, ScaledComponents(encoder.H.array, beta)
        prior = complete_prior(frame, found.gram, found.loss, found.weight, data.shape)
    return Encoding(
        output.joined(source, pieces, found.overflows),
        units.error(found.loss, beta),
        objective and objective * units.of_loss(beta),
        found.sums * (lengths / (lengths.max() or 1.0)),
        float(found.largest.value) * units.of_X / (data.stats.most or 1.0),
        math.sqrt(found.squared_norm / data.shape[0] * units.of_weights) * units.of_X,
        prior,
    )


def _encode_task(
    rows: Rows, given: Iterate | None, encoder: Encoder, judge: Loss, output: _Output
) -> tuple[np.ndarray, _Sums]:
    (W, terms), H = encoder.likeliest(rows, given), encoder.H
    own, (codes, overflows) = Factor(W, rows.sample_weight), output(W)
    objective = judge.value(rows, own, H, terms), encoder.on_W.on_codes(own)
    moments = own.weighted_by_sample.array.sum(axis=1, dtype=float), own.gram
    largest = Peak((W.max(axis=1, initial=0) * H.peaks).max())
    return codes, _Sums(
        *objective, *moments, largest, rows.squared_norm, total_weight(rows), overflows
    )


# How well the codes of some features predict the others.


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
