"""The one pass that checks the values of X and measures what the fit needs to know."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._types import Chunk
from .weights import Meaning, RawRows


class Fault(NamedTuple):
    """A value that is not allowed, in X or among its weights."""

    row: int
    column: int
    value: float
    of_weight: bool


class DataStats(NamedTuple):
    """Facts about some consecutive rows."""

    n_rows: int = 0
    n_stored: int = 0
    n_observed: int = 0
    least: float = np.inf  # Of the observed values.
    most: float = 0.0  # The largest of their sizes.
    sparse: bool = False
    min_weight: float = np.inf  # Of their weights, as is `max_weight`, if they have any.
    max_weight: float = 0.0
    fault: Fault | None = None


def survey_block(block: RawRows, meaning: Meaning) -> DataStats:
    if block.entries is None:
        return _stats_of_values(
            block.X, None, 0 if meaning.missing == 0 else _omitted(block.X), meaning
        )
    X, weights, omitted = block.spelled_out(meaning.missing)
    assert weights is not None
    if omitted is None:
        return _stats_of_values(X, weights, 0, meaning)
    rows, columns = (side[side > 0] for side in omitted)
    found = _stats_of_values(
        X, weights, rows.size * columns.size - int(np.count_nonzero(weights)), meaning
    )
    if not (rows.size and columns.size):
        return found
    return found._replace(
        min_weight=rows.min() * columns.min(), max_weight=rows.max() * columns.max()
    )


def _omitted(X: Chunk) -> int:
    return 0 if isinstance(X, np.ndarray) else X.shape[0] * X.shape[1] - X.nnz


def _stats_of_values(
    X: Chunk, weights: np.ndarray | None, n_zeros: int, meaning: Meaning
) -> DataStats:
    """`n_zeros` are observed without being stored."""
    values = stored = X if isinstance(X, np.ndarray) else X.data
    min_weight, max_weight, fault = np.inf, 0.0, None
    if weights is not None and weights.size:
        min_weight, max_weight = float(weights.min()), float(weights.max())
        if not 0 < min_weight <= max_weight < np.inf:
            unknown = (weights != weights) & _unobserved(stored, meaning.missing)
            fault = _first(X, ~((weights >= 0) & (weights < np.inf) | unknown), weights, True)
            values, counted = stored[weights > 0], weights[weights > 0].astype(float)
            min_weight, max_weight = counted.min(initial=np.inf), counted.max(initial=0)
    least, most, n_values = _extremes(values, meaning.missing)
    if not (least > -np.inf if meaning.signed else least >= 0) or not most < np.inf:
        fault = fault or _first(X, _forbidden(stored, weights, meaning), stored, False)
    facts = min(least, 0.0) if n_zeros else least, max(most, -least), stored is not X
    return DataStats(
        X.shape[0], stored.size, n_values + n_zeros, *facts, min_weight, max_weight, fault
    )


def _unobserved(values: np.ndarray, missing: float | None) -> np.ndarray:
    holes = values != values
    return holes if missing is None or missing != missing else holes | (values == missing)


def _extremes(values: np.ndarray, missing: float | None) -> tuple[float, float, int]:
    """Of the observed values: the least, the most and their number. A forbidden NaN gives NaN."""
    least = values.min() if values.size else np.inf
    if missing is not None and (missing == missing or least != least):
        return _extremes(values[~_unobserved(values, missing)], None)
    return float(least), float(values.max(initial=0)), values.size


def _forbidden(values: np.ndarray, weights: np.ndarray | None, meaning: Meaning) -> np.ndarray:
    largest = np.finfo(np.float64).max
    bad = ~((values >= -largest * meaning.signed) & (values <= largest))
    if meaning.missing is not None:
        bad &= ~_unobserved(values, meaning.missing)
    return bad if weights is None else bad & (weights > 0)


def _first(X: Chunk, bad: np.ndarray, values: np.ndarray, of_weight: bool) -> Fault | None:
    if not bad.any():
        return None
    at = int(bad.argmax())
    if isinstance(X, np.ndarray):
        row, column = divmod(at, X.shape[1])
    else:
        row, column = np.searchsorted(X.indptr, at, side="right") - 1, X.indices[at]
    return Fault(int(row), int(column), float(values.flat[at]), of_weight)


def combine(parts: Iterable[DataStats]) -> DataStats:
    """The survey of consecutive blocks. Raises at the first fault."""
    whole = DataStats()
    for part in parts:
        if part.fault is not None:
            raise ValueError(_explain(part.fault._replace(row=whole.n_rows + part.fault.row)))
        whole = DataStats(
            whole.n_rows + part.n_rows,
            whole.n_stored + part.n_stored,
            whole.n_observed + part.n_observed,
            min(whole.least, part.least),
            max(whole.most, part.most),
            whole.sparse or part.sparse,
            min(whole.min_weight, part.min_weight),
            max(whole.max_weight, part.max_weight),
        )
    return whole


def _explain(fault: Fault) -> str:
    place, value = f"at row {fault.row}, column {fault.column}", fault.value
    if fault.of_weight:
        return (
            f"entry_weight is {value} {place}. Weights must be finite and >= 0, and may be NaN "
            "only where X is. Use 0 for an entry that is not to count."
        )
    if value != value:
        return (
            f"Input X contains NaN {place}, and missing_values=None allows none. "
            "Set missing_values=np.nan to treat NaN as unobserved."
        )
    if np.isinf(value):
        return (
            f"Input X contains infinity ({value}) {place}. Values must be finite; "
            "mark unknown ones with NaN."
        )
    return (
        f"Negative values in data passed to NMF (input X): {value} {place}. Set "
        "nonnegative='factors' if they are noise, or 'codes' if the components may be negative too."
    )
