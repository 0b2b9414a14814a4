"""The factors that the user gave, checked."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .._types import Precision
from .data.source import Data
from .data.units import Units
from .request import Request


class Given(NamedTuple):
    """The rank, and the factors that the user gave, in the user's units."""

    rank: int
    fixed: np.ndarray | None = None
    H: np.ndarray | None = None
    W: np.ndarray | None = None

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)

    def components(self, units: Units) -> np.ndarray:
        """H with the fixed rows in it, in working units."""
        assert self.H is not None
        rows = [self.H] if self.fixed is None else [self.fixed, self.H[self.n_fixed :]]
        return units.working(np.vstack(rows))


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


def check_components(H: np.ndarray, n_features: int) -> np.ndarray:
    plain = type(H) is np.ndarray and H.dtype.kind == "f" and H.size
    if plain and H.shape[1:] == (n_features,) and 0 <= H.min() <= H.max() < np.inf:
        return H
    checked = check_factor(H, "components_", (None, n_features), None)
    return checked if checked.dtype.kind == "f" else checked.astype(np.float64)
