"""What the user asked for, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from .. import _validation as rules
from .._solver import Options
from .._types import Amount, Auto
from .._validation import AUTO, COUNT, FRACTION, NON_NEGATIVE, NONE, Rule, check, one_of
from .constraints import (
    Constraint,
    ElasticNet,
    FixedRows,
    NonNegative,
    Signed,
    Simplex,
    SparseCodes,
    SparseComponents,
    UnitNorm,
)
from .data.units import Units
from .data.weights import Meaning
from .losses import LOSSES, Huber, Loss, loss_for

Init: TypeAlias = Literal["random", "nndsvd", "nndsvda", "nndsvdar", "custom"]
Bregman: TypeAlias = Literal["auto", "gram", "euclidean", "quartic"]
Signs: TypeAlias = Literal["all", "factors", "codes"]
Norm: TypeAlias = Literal["l1", "l2"]

_INITS = one_of(*get_args(Init))
_SHARE = Rule("a number in [0, 1]", lambda v: rules.is_number(v) and 0 <= v <= 1)
_NAN = Rule("np.nan", lambda v: isinstance(v, float | np.floating) and v != v)
_WHY_FROBENIUS = {
    "nonnegative": "no other divergence is defined for negative values",
    "outlier_threshold": "Huber's loss is a squared error with straight ends",
    "sum_to_one": "the multiplicative steps of the others cannot keep a sum",
}


@dataclass(frozen=True)
class NMFParams(Options):
    """The parameters of SparseNMF, under their own names."""

    n_components: int | Auto | None
    init: Init | None
    beta_loss: str | float
    alpha_W: float
    alpha_H: float | Literal["same"]
    l1_ratio: float
    shuffle: bool
    max_nonzero_H: Amount | None
    max_nonzero_W: Amount | None
    missing_values: float | None
    fixed_components: ArrayLike | None
    n_init: int
    warm_start: bool
    normalize: Norm | None
    nonnegative: Signs
    outlier_threshold: float | None
    sum_to_one: bool

    @cached_property
    def loss(self) -> Loss:
        if self.outlier_threshold is not None:
            return Huber(threshold=float(self.outlier_threshold))
        return loss_for(self.beta_loss)

    @property
    def weight_H(self) -> float:
        return float(self.alpha_W if self.alpha_H == "same" else self.alpha_H)

    @property
    def meaning(self) -> Meaning:
        missing = None if self.missing_values is None else float(self.missing_values)
        return Meaning(missing, self.nonnegative != "all", self.outlier_threshold is not None)

    @property
    def semi(self) -> bool:
        """Whether the components may be negative."""
        return self.nonnegative == "codes"

    @property
    def measured(self) -> dict[str, object]:
        """Those of the parameters for measurements that are set."""
        defaults = {"nonnegative": "all", "outlier_threshold": None, "sum_to_one": False}
        own = {name: getattr(self, name) for name in defaults}
        return {name: value for name, value in own.items() if value != defaults[name]}

    @property
    def limited(self) -> bool:
        return self.max_nonzero_H is not None or self.max_nonzero_W is not None

    @property
    def penalised(self) -> bool:
        return bool(self.alpha_W or self.weight_H)

    @property
    def norm(self) -> int | None:
        return None if self.normalize is None else int(self.normalize[1])

    @property
    def kept_norm(self) -> int | None:
        """The norm that the fit must keep. Otherwise rescaling afterwards is the same."""
        return self.norm if self.penalised or self.sum_to_one else None

    def check_all(self, solvers: Sequence[str]) -> None:
        """Refuse impossible parameters, singly and together."""
        self.check(geometries=["gram"], solvers=solvers)
        check("warm_start", self.warm_start, rules.BOOLEAN)
        check("n_components", self.n_components, COUNT, AUTO, NONE)
        check("init", self.init, _INITS, NONE)
        check("beta_loss", self.beta_loss, one_of(*LOSSES), rules.NUMBER)
        check("alpha_W", self.alpha_W, NON_NEGATIVE)
        check("alpha_H", self.alpha_H, NON_NEGATIVE, one_of("same"))
        check("l1_ratio", self.l1_ratio, _SHARE)
        check("shuffle", self.shuffle, rules.BOOLEAN)
        check("max_nonzero_H", self.max_nonzero_H, COUNT, FRACTION, NONE)
        check("max_nonzero_W", self.max_nonzero_W, COUNT, FRACTION, NONE)
        check("missing_values", self.missing_values, _NAN, rules.NUMBER, NONE)
        check("n_init", self.n_init, COUNT)
        check("normalize", self.normalize, one_of(*get_args(Norm)), NONE)
        check("nonnegative", self.nonnegative, one_of(*get_args(Signs)))
        check("outlier_threshold", self.outlier_threshold, rules.POSITIVE, NONE)
        check("sum_to_one", self.sum_to_one, rules.BOOLEAN)
        if not loss_for(self.beta_loss).quadratic:
            for name, value in self.measured.items():
                raise ValueError(
                    f"{name}={value!r} needs the Frobenius loss, since {_WHY_FROBENIUS[name]}. "
                    f"Set beta_loss='frobenius' in place of {self.beta_loss!r}."
                )
        if not self.loss.quadratic and self.bregman != "auto":
            raise ValueError(
                f"bregman={self.bregman!r} needs the Frobenius loss, and cannot be combined "
                f"with beta_loss={self.beta_loss!r}. Leave bregman='auto'."
            )
        if self.n_init > 1 and self.init == "custom":
            raise ValueError(f"init='custom' is one start, so n_init must be 1, not {self.n_init}.")

    def check_norm(self, bregman: str, has_entry_weights: bool) -> None:
        squares = self.weight_H > 0 and self.l1_ratio < 1
        if self.kept_norm not in (
            None,
            *self.loss.exact_norms(bregman, has_entry_weights, squares),
        ):
            raise ValueError(
                f"With a penalty or sum_to_one, normalize={self.normalize!r} is a constraint, and "
                f"it has no exact step under beta_loss={self.beta_loss!r}, solver={self.solver!r}, "
                f"alpha_H={self.alpha_H!r}, l1_ratio={self.l1_ratio}"
                f"{' and missing values or weights' if has_entry_weights else ''}. It needs data without "
                "missing values, entry_weight or outlier_threshold, and either the Frobenius loss "
                "with a solver other than 'mu', or Kullback-Leibler with normalize='l1' and "
                "alpha_H=0. Otherwise drop the penalties, or normalize."
            )

    def on_components(
        self, units: Units, n_rows: int, n_features: int, fixed: np.ndarray | None
    ) -> Constraint:
        """All that is asked of H, in working units."""
        on_H: Constraint = NonNegative()
        if limit := limit_of(self.max_nonzero_H, n_features):
            on_H = SparseComponents(on_H, limit)
        if self.kept_norm:
            on_H = UnitNorm(on_H, self.kept_norm)
        on_H = self._penalised(on_H, units, n_rows * self.weight_H, units.of_H)
        on_H = Signed(on_H) if self.semi else on_H
        return on_H if fixed is None else FixedRows(on_H, units.working(fixed))

    def on_codes(self, units: Units, rank: int, n_features: int) -> Constraint:
        """All that is asked of W, in working units."""
        on_W: Constraint = NonNegative()
        if limit := limit_of(self.max_nonzero_W, rank):
            on_W = SparseCodes(on_W, limit)
        if self.sum_to_one:
            on_W = Simplex(on_W, 1 / units.of_W)
        return self._penalised(on_W, units, n_features * float(self.alpha_W), units.of_W)

    def _penalised(self, on: Constraint, units: Units, weight: float, unit: float) -> Constraint:
        beta, ratio = self.loss.beta, float(self.l1_ratio)
        l1 = units.weight(weight * ratio, unit, 1, beta)
        l2 = units.weight(weight * (1 - ratio), unit, 2, beta)
        return ElasticNet(on, l1, l2) if l1 or l2 else on


def limit_of(amount: Amount | None, length: int) -> int | None:
    """The most non-zeros among `length` entries, or None if that is all of them."""
    count = length if amount is None else rules.as_count(amount, length)
    return None if count == length else count
