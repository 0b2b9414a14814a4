"""From the weights that a user passes to checked `Weights`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .indices import canonical
from .labels import Labels, check_same
from .weights import Weights


class GivenWeights(NamedTuple):
    of_rows: Any = None  # sample_weight
    of_entries: Any = None  # entry_weight


NO_WEIGHTS = GivenWeights()


def check_weights(given: GivenWeights, shape: tuple, labels: Labels, lazy: bool) -> Weights:
    """The weights of the entries stay in their file if `lazy`.

    A full matrix of them is checked in the survey of X.
    """
    if shape[0] != shape[0]:
        raise ValueError(
            "Weights need a Dask array X of known length. Call X.compute_chunk_sizes() first."
        )
    entries = None if given.of_entries is None else _entries(given.of_entries, shape, labels, lazy)
    if given.of_rows is None:
        return Weights(entries)
    check_same(Labels.of(given.of_rows).rows, labels.rows, "rows of sample_weight", "rows of X")
    sample_weight = _numbers(given.of_rows, "sample_weight")
    if sample_weight.shape not in ((), shape[:1]):
        raise ValueError(
            f"sample_weight has the shape {sample_weight.shape}, and needs one number for each of the "
            f"{shape[0]} rows of X. For weights of columns or of entries, use entry_weight."
        )
    _check_values(sample_weight, "sample_weight")
    if not (most := float(sample_weight.max())):
        raise ValueError("Every sample_weight is zero. At least one weight must be above zero.")
    if sample_weight.min() == most:
        return Weights(entries, None, most)
    mean = float((sample_weight := sample_weight.astype(np.float64) / most).mean())
    return Weights(entries, sample_weight / mean, mean * most)


def _entries(table: Any, shape: tuple, labels: Labels, lazy: bool) -> Any:
    own = Labels.of(table)
    own = Labels(None, own.rows) if own.columns is None else own  # A Series is one row.
    for axis, mine, theirs in zip(Labels._fields, own, labels, strict=True):
        check_same(mine, theirs, f"{axis} of entry_weight", f"{axis} of X")
    if lazy and tuple(table.shape) == tuple(shape) and min(shape) > 1:
        if table.dtype.kind not in "biuf":
            raise ValueError(f"entry_weight must hold real numbers. Got dtype {table.dtype}.")
        return table
    if sp.issparse(table) and table.shape == tuple(shape) and min(shape) > 1:
        table = canonical(table)
        _check_values(np.asarray(table.data), "entry_weight")
        return table
    V = _numbers(table.toarray() if sp.issparse(table) else table, "entry_weight")
    if V.ndim > 2 or any(a not in (1, b) for a, b in zip(V.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"entry_weight has the shape {V.shape}, which does not broadcast to that of X, "
            f"{tuple(shape)}. For one weight a row, use sample_weight or the shape ({shape[0]}, 1)."
        )
    if (V := np.atleast_2d(V)).shape != tuple(shape):
        _check_values(V, "entry_weight")
    return V


def _numbers(table: Any, name: str) -> np.ndarray:
    """What is masked weighs nothing."""
    try:
        array = (
            np.ma.filled(table, 0) if isinstance(table, np.ma.MaskedArray) else np.asarray(table)
        )
        if array.dtype.kind not in "biufO":
            raise TypeError(f"Got dtype {array.dtype}")
        return array.astype(np.float64) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers. {error}.") from error


def _check_values(weights: np.ndarray, name: str) -> None:
    bad = weights[~((weights >= 0) & (weights < np.inf))]
    if bad.size:
        raise ValueError(
            f"{name} holds {bad[0]}. Weights must be finite and >= 0; 0 leaves a value out."
        )
