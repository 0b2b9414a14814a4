"""The factors that the user gave, checked."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .._types import Precision
from .data.labels import Labels, aligned
from .data.source import Data
from .request import NMFParams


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
