"""The codes of given rows for a given H: solved, or as a run left them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._solver import Iterate
from .._types import Precision, Result
from .constraints import Constraint
from .data.rows import Factor, Rows, total_weight
from .data.source import Data, Peak, Source
from .data.units import Units
from .holes import SAMPLE, Fits, Frame, Prior, complete_prior, learned_prior, shrunk
from .losses import Coded, Loss
from .problems.working import WorkingData
from .request import Request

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


class Coder(NamedTuple):
    """All that a shard needs to find its codes."""

    loss: Loss
    on_W: Constraint
    H: Factor
    tol: float
    frame: Frame | None = None  # For rows that may have holes.
    prior: Prior | None = None

    @classmethod
    def of(cls, request: Request, data: Data, units: Units, H: np.ndarray) -> Coder:
        loss, on_W = request.loss.bound_to(data, units), request.on_codes(units, *H.shape)
        return cls(loss, on_W, Factor(units.working(H)), request.tol)

    def with_prior(self, prior: Prior | None) -> Coder:
        return self._replace(frame=Frame(self.H.array, self.loss.beta), prior=prior)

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


def learn_prior(source: Source, coder: Coder, codes: list) -> tuple[list, Prior | None, float]:
    """For rows with holes: the best codes if none are given, the prior, and their objective."""
    every = -(-sum(source.sizes) // SAMPLE)
    found: Evidence
    codes, found = source.map(_evidence_task, codes, source.shards, coder.with_prior(None), every)
    prior = learned_prior(found.sample, 2 * found.loss / (found.weight or 1.0), coder.loss.beta)
    return codes, prior, found.loss + found.penalty


def _evidence_task(rows: Rows, given: Iterate | None, coder: Coder, every: int) -> tuple:
    assert coder.frame is not None
    W, terms = coder.best(rows, given)
    codes, sample = Factor(W, rows.counts), list(coder.frame.fits(rows, W, [slice(0, None, every)]))
    loss, penalty = coder.loss.value(rows, codes, coder.H, terms), coder.on_W.on_codes(codes)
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


def _prepared(request: Request, data: Data, H: np.ndarray) -> tuple[Units, Source, Coder, _Output]:
    units = request.loss.coding_units(data, request.tol, H)
    coder = Coder.of(request, data, units, H)
    source = data.shard(units.reader(data), _SOLVE * coder.loss.expense * len(H))
    return units, source, coder, _Output(np.ones(len(H)), units.of_W, data.result_dtype)


def transform(request: Request, data: Data, H: np.ndarray, prior: Prior | None) -> Result:
    """Where there are holes and no `prior` is known, it is learned from these rows."""
    _, source, coder, output = _prepared(request, data, H)
    codes = source.blank
    if data.holed:
        if prior is None:
            codes, prior, _ = learn_prior(source, coder, codes)
        coder = coder.with_prior(prior)
    return output.joined(source, *source.map(_transform_task, codes, source.shards, coder, output))


def _transform_task(rows: Rows, given: Iterate | None, coder: Coder, output: _Output) -> tuple:
    return output(coder.likeliest(rows, given).W)


def encode(request: Request, data: Data, H: np.ndarray) -> Encoding:
    """Solve the codes of a fit."""
    units, source, coder, output = _prepared(request, data, H)
    return _encoded(data, source, units, source.blank, coder, output)


def own_codes(
    request: Request, work: WorkingData, H: np.ndarray, codes: list, lengths: np.ndarray
) -> Encoding:
    """The last iterate of a run that ended at H, whose rows are since divided by `lengths`."""
    data, units = work.data, work.units
    coder = Coder.of(request, data, units, H)._replace(loss=work.loss)
    output = _Output(lengths, units.of_W, data.result_dtype)
    return _encoded(data, work.source, units, codes, coder, output)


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
    data: Data, source: Source, units: Units, codes: list, coder: Coder, output: _Output
) -> Encoding:
    beta, lengths, judge = coder.loss.beta, output.lengths, coder.loss.reported(units)
    if data.holed:
        codes, prior, objective = learn_prior(source, coder, codes)
        coder = coder.with_prior(prior)
    found: _Sums
    pieces, found = source.map(_encode_task, codes, source.shards, coder, judge, output)
    if not data.holed:
        objective, frame = found.loss + found.penalty, Frame(coder.H.array, beta)
        prior = complete_prior(frame, found.gram, found.loss, found.weight, data.shape)
    return Encoding(
        output.joined(source, pieces, found.overflows),
        units.error(found.loss, beta),
        objective and objective * units.of_loss(beta),
        found.sums * (lengths / (lengths.max() or 1.0)),
        float(found.largest.value) * units.of_X / (data.survey.most or 1.0),
        math.sqrt(found.squared_norm / data.shape[0] * units.of_weights) * units.of_X,
        prior,
    )


def _encode_task(
    rows: Rows, given: Iterate | None, coder: Coder, judge: Loss, output: _Output
) -> tuple[np.ndarray, _Sums]:
    (W, terms), H = coder.likeliest(rows, given), coder.H
    own, (codes, overflows) = Factor(W, rows.counts), output(W)
    objective = judge.value(rows, own, H, terms), coder.on_W.on_codes(own)
    moments = own.counted.array.sum(axis=1, dtype=float), own.gram
    largest = Peak((W.max(axis=1, initial=0) * H.peaks).max())
    return codes, _Sums(
        *objective, *moments, largest, rows.squared_norm, total_weight(rows), overflows
    )
