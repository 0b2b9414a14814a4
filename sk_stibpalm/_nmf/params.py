"""The parameters of SparseNMF and the factors that the user gives: their checks and meaning."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .. import _validation as rules
from .._solver import Inertia, Options
from .._types import Amount, Array, Auto, Precision
from .._validation import AUTO, COUNT, FRACTION, NON_NEGATIVE, NONE, Rule, check, one_of, warn
from . import constraints
from .constraints import Constraint, NonNegative
from .data.containers import Labels, align_axis, mask_as_nan
from .data.sources import Data, Table
from .data.stats import InputOptions
from .data.units import Units
from .data.validation import open_rows
from .losses import LOSSES, Huber, Loss, loss_for

Init: TypeAlias = Literal["random", "nndsvd", "nndsvda", "nndsvdar", "custom"]
Bregman: TypeAlias = Literal["auto", "gram", "euclidean", "quartic"]
Signs: TypeAlias = Literal["all", "factors", "codes"]
Norm: TypeAlias = Literal["l1", "l2"]

SKLEARN_SOLVERS = "cd", "mu"
_SHARE = Rule("a number in [0, 1]", lambda v: rules.is_number(v) and 0 <= v <= 1)
_NAN = Rule("np.nan", lambda v: isinstance(v, float | np.floating) and v != v)
# The parameters that only the Frobenius loss can serve: each one's default, and the reason.
_FROBENIUS_ONLY = {
    "nonnegative": ("all", "no other divergence is defined for negative values"),
    "outlier_threshold": (None, "Huber's loss is a squared error with linear tails"),
    "sum_to_one": (False, "the multiplicative steps of the others cannot keep a sum"),
}


@dataclass(frozen=True)
class NMFParams(Options):
    """The parameters of SparseNMF, under their public names."""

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

    def are_auto(self, *names: str) -> bool:
        values = [getattr(self, name) for name in names]
        return all(isinstance(value, str) and value == "auto" for value in values)

    @cached_property
    def loss(self) -> Loss:
        if self.outlier_threshold is not None:
            return Huber(threshold=float(self.outlier_threshold))
        return loss_for(self.beta_loss)

    @property
    def resolved_bregman(self) -> str:
        return self.geometry("multiplicative" if self.solver == "mu" else self.loss.bregman)

    @property
    def resolved_alpha_H(self) -> float:
        return float(self.alpha_W if self.alpha_H == "same" else self.alpha_H)

    @property
    def input_options(self) -> InputOptions:
        missing = None if self.missing_values is None else float(self.missing_values)
        return InputOptions(missing, self.nonnegative != "all", self.outlier_threshold is not None)

    @property
    def is_semi_nmf(self) -> bool:
        return self.nonnegative == "codes"

    @property
    def frobenius_only(self) -> list[str]:
        """The names of the parameters that are set and need the Frobenius loss."""
        return [
            name for name, (unset, _) in _FROBENIUS_ONLY.items() if getattr(self, name) != unset
        ]

    @property
    def has_l0_constraint(self) -> bool:
        return self.max_nonzero_H is not None or self.max_nonzero_W is not None

    @property
    def has_penalty(self) -> bool:
        return bool(self.alpha_W or self.resolved_alpha_H)

    @property
    def norm(self) -> int | None:
        return None if self.normalize is None else int(self.normalize[1])

    @property
    def constrained_norm(self) -> int | None:
        """The norm that the fit must hold at 1. None if rescaling afterwards does the same."""
        return self.norm if self.has_penalty or self.sum_to_one else None

    def check_all(self) -> None:
        """Refuse impossible parameters, singly and together."""
        self.check(geometries=["gram"], solvers=SKLEARN_SOLVERS)
        check("warm_start", self.warm_start, rules.BOOLEAN)
        check("n_components", self.n_components, COUNT, AUTO, NONE)
        check("init", self.init, one_of(*get_args(Init)), NONE)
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
            self._check_divergence()
        if self.n_init > 1 and self.init == "custom":
            raise ValueError(f"init='custom' is one start, so n_init must be 1, not {self.n_init}.")
        if self.resolved_bregman == "multiplicative":
            self._check_multiplicative()

    def _check_divergence(self) -> None:
        """Refuse what only the Frobenius loss allows."""
        for name in self.frobenius_only:
            _, reason = _FROBENIUS_ONLY[name]
            raise ValueError(
                f"{name}={getattr(self, name)!r} needs the Frobenius loss, since {reason}. "
                f"Set beta_loss='frobenius' in place of {self.beta_loss!r}."
            )
        if self.bregman != "auto":
            raise ValueError(
                f"bregman={self.bregman!r} needs the Frobenius loss, and cannot be combined "
                f"with beta_loss={self.beta_loss!r}. Leave bregman='auto'."
            )
        if self.solver not in ("stibpalm", "mu"):
            raise ValueError(
                f"Invalid beta_loss parameter: solver {self.solver!r} does not handle "
                f"beta_loss = {self.beta_loss!r}. Use solver='stibpalm' or solver='mu'."
            )

    def _check_multiplicative(self) -> None:
        """Refuse what multiplicative steps cannot do."""
        for name in self.frobenius_only:
            if name != "outlier_threshold":
                raise ValueError(
                    f"solver={self.solver!r} only multiplies positive numbers, so it cannot serve "
                    f"{name}={getattr(self, name)!r}. Use the default solver."
                )
        inertia = self.inertia if isinstance(self.inertia, Inertia) else Inertia
        if any((inertia.gamma1, inertia.gamma2, inertia.mu1, inertia.mu2)):
            raise ValueError(
                f"Multiplicative steps (solver={self.solver!r}, beta_loss={self.beta_loss!r}) take "
                "the gradient at the iterate itself. Leave gamma1, gamma2, mu1 and mu2 of inertia "
                "at 0."
            )

    def check_norm(self, has_weight_matrix: bool) -> None:
        """Refuse a constraint on the components' norm that the steps cannot keep exactly."""
        l2 = self.resolved_alpha_H > 0 and self.l1_ratio < 1
        exact = self.loss.exact_norms(self.resolved_bregman, has_weight_matrix, l2)
        if self.constrained_norm not in (None, *exact):
            raise ValueError(
                f"With a penalty or sum_to_one, normalize={self.normalize!r} is a constraint, and "
                f"it has no exact step under beta_loss={self.beta_loss!r}, solver={self.solver!r}, "
                f"alpha_H={self.alpha_H!r}, l1_ratio={self.l1_ratio}"
                f"{' and missing values or weights' if has_weight_matrix else ''}. It needs the "
                "Frobenius loss with a solver other than 'mu'; or else Kullback-Leibler with "
                "normalize='l1', alpha_H=0 and no missing values or entry_weight. Otherwise drop "
                "the penalties, or normalize."
            )

    def constraint_on_H(
        self, units: Units, n_samples: int, n_features: int, fixed: Array | None
    ) -> Constraint:
        """Build all constraints and penalties on H, in working units."""
        on_H: Constraint = NonNegative()
        if max_nonzero := resolve_max_nonzero(self.max_nonzero_H, n_features):
            on_H = constraints.SparseComponents(on_H, max_nonzero)
        if self.constrained_norm:
            on_H = constraints.UnitNorm(on_H, self.constrained_norm)
        on_H = self._with_penalty(on_H, units, n_samples * self.resolved_alpha_H, units.of_H)
        if self.is_semi_nmf:
            on_H = constraints.Signed(on_H)
        return on_H if fixed is None else constraints.FixedRows(on_H, units.working_H(fixed))

    def constraint_on_W(self, units: Units, rank: int, n_features: int) -> Constraint:
        """Build all constraints and penalties on W, in working units."""
        on_W: Constraint = NonNegative()
        if max_nonzero := resolve_max_nonzero(self.max_nonzero_W, rank):
            on_W = constraints.SparseCodes(on_W, max_nonzero)
        if self.sum_to_one:
            on_W = constraints.Simplex(on_W, 1 / units.of_W)
        return self._with_penalty(on_W, units, n_features * float(self.alpha_W), units.of_W)

    def _with_penalty(self, on: Constraint, units: Units, weight: float, unit: float) -> Constraint:
        beta, ratio = self.loss.beta, float(self.l1_ratio)
        l1 = units.working_penalty(weight * ratio, unit, 1, beta)
        l2 = units.working_penalty(weight * (1 - ratio), unit, 2, beta)
        return constraints.ElasticNet(on, l1, l2) if l1 or l2 else on


def open_data(params: NMFParams, table: Table, rows: Array | None = None) -> Data:
    """Check the values of some `rows` of the table, or of all, for the loss too."""
    data = open_rows(table, rows)
    params.loss.check(data)
    return data


def resolve_max_nonzero(amount: Amount | None, length: int) -> int | None:
    """Return the most non-zeros among `length` entries, or None if that is all of them."""
    count = length if amount is None else rules.as_count(amount, length)
    return None if count == length else count


class InitialFactors(NamedTuple):
    """The rank, and any factors that the user gave or a fitted model has, in the user's units."""

    rank: int
    fixed: Array | None = None
    H: Array | None = None
    W: Array | None = None

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)

    def with_fixed(self, H: Array) -> Array:
        """Return H with the fixed components as its first rows."""
        return H if self.fixed is None else np.vstack([self.fixed, H[self.n_fixed :]])


def check_initial_factors(
    params: NMFParams, data: Data, W: ArrayLike | None, H: ArrayLike | None, streaming: bool = False
) -> InitialFactors:
    """Resolve the rank of a new fit, and check its `init` with any custom W and H."""
    asked = data.shape[1] if params.n_components is None else params.n_components
    rank = None if asked == "auto" else int(asked)
    start_H = start_W = None
    if params.init == "custom":
        start_H = check_components(params, data, H, "H", rank, data.result_dtype)
        rank = len(start_H)
        if not (streaming and W is None):
            start_W = _check_factor(W, "W", (data.n_given_rows, rank), data.result_dtype, False)
            start_W = align_axis(W, start_W, "W", 0, data.labels.rows, "rows of X")
            start_W = align_axis(W, start_W, "W", 1, Labels.of(H).rows, "rows of H")
            start_W = start_W if data.row_numbers is None else start_W[data.row_numbers]
        for name, factor in ("H", start_H), ("W", start_W):
            if factor is not None and not factor.any():
                raise ValueError(f"Array passed to NMF (input {name}) is full of zeros.")
    elif W is not None or H is not None:
        message = "When init!='custom', provided W or H are ignored. Set init='custom' to use them."
        warn(message, RuntimeWarning)
    rank = rank or data.shape[1]
    shape = data.n_given_rows, data.shape[1]
    if params.init not in (None, "random", "custom") and rank > min(shape):
        raise ValueError(
            f"init = {params.init!r} can only be used when n_components <= min(n_samples, "
            f"n_features). Got n_components={rank} for shape {shape}; use init='random'."
        )
    if params.solver == "mu":
        _check_init_for_mu(params, data)
    return InitialFactors(rank, check_fixed(params, data, rank), start_H, start_W)


def _check_init_for_mu(params: NMFParams, data: Data) -> None:
    """Under solver="mu" the zeros of the start stay zeros, which not every start can bear."""
    if params.init == "custom" and data.remote:
        raise ValueError(
            "solver='mu' with init='custom' cannot run on a Dask array, whose codes are "
            "solved afresh at intervals. Use another solver or init."
        )
    if params.init == "nndsvd":
        warn(
            "The multiplicative update ('mu') solver cannot update zeros present in the "
            "initialization, and init='nndsvd' has many. Prefer 'nndsvda' or 'nndsvdar'."
        )


def _check_factor(
    A: ArrayLike | None,
    name: str,
    shape: tuple[int | None, int],
    dtype: Precision | None,
    signed: bool,
) -> Array:
    """Check a factor that the user gave. None in `shape`, or as `dtype`, allows any."""
    if A is None:
        raise ValueError(
            f"{name} is missing. Pass W and H for init='custom', H for update_H=False."
        )
    factor: Array = check_array(mask_as_nan(A), input_name=name)
    for ordinal, wanted, actual in zip(("first", "second"), shape, factor.shape, strict=True):
        if wanted not in (None, actual):
            raise ValueError(
                f"Array with wrong {ordinal} dimension passed to NMF (input {name}). "
                f"Expected {wanted}, but got {actual}."
            )
    if factor.min() < 0 and not signed:
        raise ValueError(
            f"Negative values in data passed to NMF (input {name}): {factor.min()}. "
            + "All must be >= 0"
            + ("." if name == "W" else ", unless nonnegative='codes'.")
        )
    if dtype is not None and factor.dtype != dtype:
        raise TypeError(
            f"{name} should have the same dtype as X, {np.dtype(dtype)}. "
            f"Got {factor.dtype}; use astype."
        )
    return factor


def check_components(
    params: NMFParams,
    data: Data,
    H: ArrayLike | None,
    name: str,
    rank: int | None = None,
    dtype: Precision | None = None,
) -> Array:
    """Check some components, and put their features in the order of those of X."""
    checked = _check_factor(H, name, (rank, data.shape[1]), dtype, params.is_semi_nmf)
    return align_axis(H, checked, name, 1, data.labels.columns, "columns of X")


def check_fixed(params: NMFParams, data: Data, rank: int) -> Array | None:
    """Return the checked `fixed_components`, if there are any."""
    if params.fixed_components is None:
        return None
    fixed = check_components(params, data, params.fixed_components, "fixed_components")
    if len(fixed) > rank:
        raise ValueError(
            f"fixed_components has {len(fixed)} rows, and n_components={rank} counts them too. "
            f"Set n_components to {len(fixed)} or more."
        )
    return fixed


def check_fitted_components(params: NMFParams, data: Data, H: Array) -> Array:
    """Check `components_`, which the user may have assigned. The usual case is quick."""
    is_array = type(H) is np.ndarray and H.dtype.kind == "f" and H.size
    if is_array and H.shape[1:] == data.shape[1:] and 0 <= H.min() <= H.max() < np.inf:
        return H
    checked = check_components(params, data, H, "components_")
    return checked if checked.dtype.kind == "f" else checked.astype(np.float64)


def warn_of_useless_penalties(params: NMFParams, factors: InitialFactors) -> None:
    """Warn of a penalty that the fit escapes by rescaling, or an l1 penalty on a constant sum."""
    learns_H = factors.n_fixed < factors.rank
    one_sided = bool(params.alpha_W) != bool(params.resolved_alpha_H)
    if learns_H and one_sided and not (params.norm or params.sum_to_one):
        shrinks, grows = "WH" if params.alpha_W else "HW"
        by_norm = "normalize='l2' to fix the scale of the components, or "
        warn(
            f"alpha_W={params.alpha_W} with alpha_H={params.alpha_H!r} penalises {shrinks} alone, "
            f"so the fit escapes it by shrinking {shrinks} and growing {grows}. Set "
            f"{by_norm if params.loss.quadratic else ''}alpha_{grows} above 0 too. For sparsity, "
            f"max_nonzero_{shrinks} needs no penalty."
        )
    reasons, rows_sum_to_one = {}, params.norm == 1 and learns_H
    if params.resolved_alpha_H and rows_sum_to_one:
        reasons["H"] = "normalize='l1' fixes the sum of each component"
    if params.alpha_W and rows_sum_to_one and params.loss.beta == 1:
        reasons["W"] = "with normalize='l1', Kullback-Leibler ties a code's sum to its row's"
    if params.alpha_W and params.sum_to_one:
        reasons["W"] = "sum_to_one fixes the sum of each code"
    if reasons and params.l1_ratio:
        form = "An l1 penalty gives no sparsity on {0}, since {1}. Use max_nonzero_{0} for that."
        warn(" ".join(form.format(*pair) for pair in reasons.items()))
