"""What the user asked for, checked."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .. import _checks as rules
from .._checks import AUTO, COUNT, FRACTION, NON_NEGATIVE, NONE, Rule, check, one_of
from .._solver import Inertia, Options
from .._types import Amount, Auto, Precision
from .data.source import Data
from .losses import LOSSES, Loss, loss_for
from .presets import OWN_SOLVERS, PRESETS, Preset

Init: TypeAlias = Literal["random", "nndsvd", "nndsvda", "nndsvdar", "custom"]
Bregman: TypeAlias = Literal["auto", "gram", "euclidean", "quartic"]
Norm: TypeAlias = Literal["l1", "l2"]

_INITS = one_of(*get_args(Init))
_SHARE = Rule("a number in [0, 1]", lambda v: rules.is_number(v) and 0 <= v <= 1)
_NAN = Rule("np.nan", lambda v: isinstance(v, float | np.floating) and v != v)


@dataclass(frozen=True)
class Request(Options):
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

    @cached_property
    def loss(self) -> Loss:
        return loss_for(self.beta_loss)

    @property
    def preset(self) -> Preset:
        return PRESETS[self.solver]

    @cached_property
    def geometry_name(self) -> str:
        return self.geometry(self.preset.bregman or self.loss.bregman)

    @property
    def weight_H(self) -> float:
        return float(self.alpha_W if self.alpha_H == "same" else self.alpha_H)

    @property
    def missing(self) -> float | None:
        return None if self.missing_values is None else float(self.missing_values)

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
    def constraint(self) -> int | None:
        """The norm that the fit must keep. Without penalties, rescaling afterwards is the same."""
        return self.norm if self.penalised else None

    def checked(self) -> "Request":
        """Refuse impossible parameters, singly and together."""
        self.check(geometries=["gram"], solvers=OWN_SOLVERS)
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
        _check_combination(self)
        return self


def _check_combination(request: Request) -> None:
    beta_loss = request.beta_loss
    if not request.loss.quadratic:
        if not request.preset.any_loss:
            raise ValueError(
                f"Invalid beta_loss parameter: solver {request.solver!r} does not handle "
                f"beta_loss = {beta_loss!r}. Use solver='stibpalm' or solver='mu'."
            )
        if request.bregman != "auto":
            raise ValueError(
                f"bregman={request.bregman!r} needs the Frobenius loss, and cannot be combined "
                f"with beta_loss={beta_loss!r}. Leave bregman='auto'."
            )
    inertia = request.inertia
    ahead = isinstance(inertia, Inertia) and any(
        (inertia.gamma1, inertia.gamma2, inertia.mu1, inertia.mu2)
    )
    if ahead and request.geometry_name == "multiplicative":
        raise ValueError(
            f"Multiplicative steps (solver={request.solver!r}, beta_loss={beta_loss!r}) take the "
            "gradient at the iterate itself. Leave gamma1, gamma2, mu1 and mu2 of inertia at 0."
        )
    if request.n_init > 1 and request.init == "custom":
        raise ValueError(f"init='custom' is one start, so n_init must be 1, not {request.n_init}.")


class Given(NamedTuple):
    """The rank, and the factors that the user gave, in the user's units."""

    rank: int
    fixed: np.ndarray | None = None
    H: np.ndarray | None = None
    W: np.ndarray | None = None

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)


def check_factor(
    A: ArrayLike | None, name: str, shape: tuple[int | None, int | None], dtype: Precision | None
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
    if factor.min() < 0:
        raise ValueError(
            f"Negative values in data passed to {whom}: {factor.min()}. All must be >= 0."
        )
    if dtype is not None and factor.dtype != dtype:
        raise TypeError(
            f"{name} should have the same dtype as X, {np.dtype(dtype)}. "
            f"Got {factor.dtype}; use astype."
        )
    return factor


def check_start(
    request: Request, data: Data, W: ArrayLike | None, H: ArrayLike | None, streaming: bool = False
) -> Given:
    """The rank, and the custom H and W."""
    n_samples, n_features = data.shape
    asked = n_features if request.n_components is None else request.n_components
    rank = None if asked == "auto" else int(asked)
    start_H = start_W = None
    if request.init == "custom":
        start_H = check_factor(H, "H", (rank, n_features), data.result_dtype)
        if not (streaming and W is None):
            start_W = check_factor(W, "W", (n_samples, len(start_H)), data.result_dtype)
        for name, factor in ("H", start_H), ("W", start_W):
            if factor is not None and not factor.any():
                raise ValueError(f"Array passed to NMF (input {name}) is full of zeros.")
        if data.remote and request.preset.keeps_zeros:
            raise ValueError(
                "solver='mu' with init='custom' cannot run on a Dask array, whose codes are "
                "solved afresh at intervals. Use another solver or init."
            )
        rank = len(start_H)
    elif W is not None or H is not None:
        message = "When init!='custom', provided W or H are ignored. Set init='custom' to use them."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    rank = rank or n_features
    if request.init not in (None, "random", "custom") and rank > min(data.shape):
        raise ValueError(
            f"init = {request.init!r} can only be used when n_components <= min(n_samples, "
            f"n_features). Got n_components={rank} for shape {data.shape}; use init='random'."
        )
    if request.init == "nndsvd" and request.preset.keeps_zeros:
        warnings.warn(
            "The multiplicative update ('mu') solver cannot update zeros present in the "
            "initialization, and init='nndsvd' has many. Prefer 'nndsvda' or 'nndsvdar'.",
            UserWarning,
            stacklevel=4,
        )
    return Given(rank, check_fixed(request, rank, n_features), start_H, start_W)


def check_fixed(request: Request, rank: int, n_features: int) -> np.ndarray | None:
    if request.fixed_components is None:
        return None
    fixed = check_factor(request.fixed_components, "fixed_components", (None, n_features), None)
    if len(fixed) > rank:
        raise ValueError(
            f"fixed_components has {len(fixed)} rows, and n_components={rank} counts them too. "
            f"Set n_components to {len(fixed)} or more."
        )
    return fixed


def check_components(H: ArrayLike, n_features: int) -> np.ndarray:
    plain = type(H) is np.ndarray and H.dtype.kind == "f" and H.ndim == 2 and H.size > 0
    if (
        plain
        and isinstance(H, np.ndarray)
        and H.shape[1] == n_features
        and 0 <= H.min() <= H.max() < np.inf
    ):
        return H
    checked = check_factor(H, "components_", (None, n_features), None)
    return checked if checked.dtype.kind == "f" else checked.astype(np.float64)
