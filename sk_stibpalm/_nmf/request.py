"""What the user asked for, and its translation into the units that the solver works in."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_count
from .._solver import Options
from .data.rows import Reader
from .data.source import Data
from .geometries import Penalty
from .losses import Beta, Frobenius, Loss, MaskedFrobenius
from .model import Model

# Data whose largest value is in this range can be used as it is, even in float32.
_MODERATE = 2.0**-16, 2.0**16


@dataclass(frozen=True)
class Request:
    """The estimator's parameters, checked. Index 0 of a pair is for H and index 1 for W."""

    options: Options
    beta: float
    alphas: tuple[float, float]
    l1_ratio: float
    max_nonzero: tuple[Any, Any]
    missing: float | None
    init: str | None
    n_init: int
    shuffle: bool

    @property
    def bregman(self) -> str:
        own = self.beta != 2 or self.options.solver == "mu"
        return self.options.geometry("multiplicative" if own else "gram")

    def limit(self, block: int, length: int) -> int | None:
        """The most non-zeros among `length` entries, or None if that is all of them."""
        amount = self.max_nonzero[block]
        return (
            None
            if amount is None or as_count(amount, length) == length
            else as_count(amount, length)
        )


@dataclass(frozen=True)
class Units:
    """The solver sees X / `of_X` and H / `of_H`, in `dtype`."""

    dtype: Any
    of_X: float
    of_H: float

    @classmethod
    def choose(cls, data: Data, dtype: Any, as_is: bool, H: np.ndarray | None = None) -> "Units":
        """`as_is` allows moderate data to be used without a copy. A known `H` is scaled to 1."""
        most = data.survey.most or 1.0
        as_is = as_is and dtype == data.result_dtype and _MODERATE[0] < most < _MODERATE[1]
        of_X = 1.0 if as_is else most
        known = 0.0 if H is None else float(H.max())
        return cls(dtype, of_X, known / math.sqrt(most / of_X) if known else math.sqrt(of_X))

    @property
    def of_W(self) -> float:
        return self.of_X / self.of_H

    def of_loss(self, beta: float) -> float:
        return _power_product((self.of_X, beta))

    def reader(self, data: Data) -> Reader:
        return Reader(self.dtype, self.of_X, data.missing if data.masked else None)

    def working(self, H: np.ndarray) -> np.ndarray:
        return np.divide(H, self.of_H, dtype=np.float64).astype(self.dtype, order="C")


def _power_product(*powers: tuple[float, float]) -> float:
    """A product of powers whose factors may overflow."""
    exponent = sum(power * math.log(base) for base, power in powers)
    return math.exp(exponent) if exponent < 709 else math.inf


def make_model(
    request: Request,
    data: Data,
    units: Units,
    rank: int,
    fixed: np.ndarray | None = None,
    n_samples: int | None = None,
) -> Model:
    """The objective, in working units and with scikit-learn's scaling of the penalties."""
    counts = n_samples or data.shape[0], data.shape[1]
    penalties = []
    for block, unit in enumerate((units.of_H, units.of_W)):
        weight = counts[block] * request.alphas[block]
        l1, l2 = (
            min(weight * share * _power_product((unit, p), (units.of_X, -request.beta)), 1e30)
            if weight * share
            else 0.0
            for p, share in ((1, request.l1_ratio), (2, 1 - request.l1_ratio))
        )
        limit = request.limit(block, rank if block else data.shape[1])
        known = None if block or fixed is None else units.working(fixed)
        penalties.append(Penalty(l1, l2, limit, per_sample=bool(block), fixed=known))
    tol = max(request.options.tol, 1e-12)
    return Model(
        _loss(request.beta, data, units),
        (penalties[0], penalties[1]),
        request.bregman,
        rank,
        code_steps=max(round(-15 * math.log10(tol)), 30),
    )


def _loss(beta: float, data: Data, units: Units) -> Loss:
    if beta == 2:
        return MaskedFrobenius() if data.masked else Frobenius()
    # Under beta < 1 small values matter as much as large ones, so the floor lies below them all.
    least = min(data.survey.least / units.of_X, 1.0) if beta < 1 else 0.0
    return Beta(beta, max(1e-9 * (least or 1.0), 1e-30))
