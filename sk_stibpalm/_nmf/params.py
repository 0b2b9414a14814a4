"""What the user asked for, checked."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .. import _validation as rules
from .._solver import Options
from .._types import Amount, Auto, Precision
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
from .data.containers import Labels, aligned
from .data.sources import Data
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


# The factors that the user gave, checked.


class InitialFactors(NamedTuple):
    """The rank, and the factors that the user gave, in the user's units."""

    rank: int
    fixed: np.ndarray | None = None
    H: np.ndarray | None = None
    W: np.ndarray | None = None

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)

    @property
    def whole(self) -> np.ndarray:
        """H with the fixed rows in it."""
        assert self.H is not None
        return self.H if self.fixed is None else np.vstack([self.fixed, self.H[self.n_fixed :]])


def _check_factor(
    A: ArrayLike | None, name: str, shape: tuple, dtype: Precision | None, signed: bool
) -> np.ndarray:
    """A factor given by the user. None in `shape`, or as `dtype`, allows any."""
    whom = f"NMF (input {name})"
    if A is None:
        raise ValueError(
            f"{name} is missing. Pass W and H for init='custom', H for update_H=False."
        )
    factor: np.ndarray = check_array(A, input_name=name)
    for ordinal, wanted, found in zip(("first", "second"), shape, factor.shape, strict=True):
        if wanted not in (None, found):
            raise ValueError(
                f"Array with wrong {ordinal} dimension passed to {whom}. "
                f"Expected {wanted}, but got {found}."
            )
    if factor.min() < 0 and not signed:
        raise ValueError(
            f"Negative values in data passed to {whom}: {factor.min()}. All must be >= 0"
            + ("." if name == "W" else ", unless nonnegative='codes'.")
        )
    if dtype is not None and factor.dtype != dtype:
        raise TypeError(
            f"{name} should have the same dtype as X, {np.dtype(dtype)}. "
            f"Got {factor.dtype}; use astype."
        )
    return factor


def check_atoms(
    params: NMFParams,
    data: Data,
    H: ArrayLike | None,
    name: str,
    rank: int | None = None,
    dtype: Precision | None = None,
) -> np.ndarray:
    """Some components, with their features in the order of those of X."""
    atoms = _check_factor(H, name, (rank, data.shape[1]), dtype, params.semi)
    return aligned(H, atoms, name, 1, data.labels.columns, "columns of X")


def _check_codes(data: Data, W: ArrayLike | None, H: ArrayLike | None, rank: int) -> np.ndarray:
    codes = _check_factor(W, "W", (data.shape[0], rank), data.result_dtype, False)
    codes = aligned(W, codes, "W", 0, data.labels.rows, "rows of X")
    return aligned(W, codes, "W", 1, Labels.of(H).rows, "rows of H")


def check_start(
    params: NMFParams, data: Data, W: ArrayLike | None, H: ArrayLike | None, streaming: bool = False
) -> InitialFactors:
    """The rank, and the custom H and W."""
    n_features = data.shape[1]
    asked = n_features if params.n_components is None else params.n_components
    rank = None if asked == "auto" else int(asked)
    start_H = start_W = None
    if params.init == "custom":
        start_H = check_atoms(params, data, H, "H", rank, data.result_dtype)
        if not (streaming and W is None):
            start_W = _check_codes(data, W, H, len(start_H))
        for name, factor in ("H", start_H), ("W", start_W):
            if factor is not None and not factor.any():
                raise ValueError(f"Array passed to NMF (input {name}) is full of zeros.")
        rank = len(start_H)
    elif W is not None or H is not None:
        message = "When init!='custom', provided W or H are ignored. Set init='custom' to use them."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    rank = rank or n_features
    if params.init not in (None, "random", "custom") and rank > min(data.shape):
        raise ValueError(
            f"init = {params.init!r} can only be used when n_components <= min(n_samples, "
            f"n_features). Got n_components={rank} for shape {data.shape}; use init='random'."
        )
    return InitialFactors(rank, check_fixed(params, data, rank), start_H, start_W)


def check_fixed(params: NMFParams, data: Data, rank: int) -> np.ndarray | None:
    if params.fixed_components is None:
        return None
    fixed = check_atoms(params, data, params.fixed_components, "fixed_components")
    if len(fixed) > rank:
        raise ValueError(
            f"fixed_components has {len(fixed)} rows, and n_components={rank} counts them too. "
            f"Set n_components to {len(fixed)} or more."
        )
    return fixed


def check_components(params: NMFParams, data: Data, H: np.ndarray) -> np.ndarray:
    """`components_`, which other tools may have assigned."""
    plain = type(H) is np.ndarray and H.dtype.kind == "f" and H.size
    if plain and H.shape[1:] == data.shape[1:] and 0 <= H.min() <= H.max() < np.inf:
        return H
    checked = check_atoms(params, data, H, "components_")
    return checked if checked.dtype.kind == "f" else checked.astype(np.float64)
