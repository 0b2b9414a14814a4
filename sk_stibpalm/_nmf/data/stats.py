"""The one pass over X that checks its values, and gathers the statistics that a plan needs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._types import Array, Chunk
from .weights import RawRows

# The row and the column of a value that is not allowed, and a message with a gap for the two.
Invalid = tuple[int, int, str]


class InputOptions(NamedTuple):
    """The parameters that say how to read the values of X."""

    missing: float | None  # This value and NaN are unobserved. None allows neither.
    signed: bool = False  # Negative values are allowed.
    robust: bool = False  # The loss will give outliers less weight.


class DataStats(NamedTuple):
    """Statistics of some consecutive rows. The extremes are those of the observed entries."""

    n_rows: int = 0
    n_stored: int = 0
    n_observed: int = 0
    min_value: float = np.inf
    max_abs: float = 0.0
    sparse: bool = False
    min_weight: float = np.inf  # Without entry weights, these two keep their defaults.
    max_weight: float = 0.0
    invalid: Invalid | None = None
    # The stored values that are missing: the most in one row, and the number in each column.
    row_gaps: int = 0
    column_gaps: Array | int = 0


def block_stats(block: RawRows, options: InputOptions) -> DataStats:
    """Check and measure one block. The zeros that a sparse block omits may be observed."""
    if block.entry_weight is None:
        X = block.X
        omits_zeros = not isinstance(X, np.ndarray) and options.missing != 0
        n_zeros = X.shape[0] * X.shape[1] - X.size if omits_zeros else 0
        return _stats(X, None, n_zeros, options)
    X, weights, omitted = block.align(options.missing)
    assert weights is not None
    if omitted is None:
        return _stats(X, weights, 0, options)
    rows, columns = (side[side > 0] for side in omitted)
    stats = _stats(X, weights, rows.size * columns.size - int(np.count_nonzero(weights)), options)
    if not (rows.size and columns.size):
        return stats
    lowest, highest = rows.min() * columns.min(), rows.max() * columns.max()
    return stats._replace(min_weight=lowest, max_weight=highest)


def _stats(X: Chunk, weights: Array | None, n_zeros: int, options: InputOptions) -> DataStats:
    """Measure the stored entries of X, and `n_zeros` more that are observed but not stored."""
    values = stored = X if isinstance(X, np.ndarray) else X.data
    min_weight, max_weight, invalid = np.inf, 0.0, None
    if weights is not None and weights.size:
        min_weight, max_weight = float(weights.min()), float(weights.max())
        if not 0 < min_weight <= max_weight < np.inf:
            both_missing = (weights != weights) & _is_missing(stored, options.missing)
            allowed = (weights >= 0) & (weights < np.inf) | both_missing
            invalid = _first_invalid(X, ~allowed, weights, of_weight=True)
            values, positive = stored[weights > 0], weights[weights > 0].astype(float)
            min_weight = positive.min(initial=np.inf)
            max_weight = positive.max(initial=0)
    low, high, n_values = _extremes(values, options.missing)
    if not (low > -np.inf if options.signed else low >= 0) or not high < np.inf:
        forbidden = _is_forbidden(stored, weights, options)
        invalid = invalid or _first_invalid(X, forbidden, stored, of_weight=False)
    sizes = X.shape[0], stored.size, n_values + n_zeros
    extremes = min(low, 0.0) if n_zeros else low, max(high, -low)
    stats = DataStats(*sizes, *extremes, stored is not X, min_weight, max_weight, invalid)
    if n_values == values.size:
        return stats
    is_missing = _is_missing(stored, options.missing)
    if isinstance(X, np.ndarray):
        by_row, by_column = (is_missing.sum(axis, dtype=np.int32) for axis in (1, 0))
    else:
        places = np.flatnonzero(is_missing)
        by_row = np.diff(np.searchsorted(places, X.indptr))
        by_column = np.bincount(X.indices[places], minlength=X.shape[1])
    return stats._replace(row_gaps=int(by_row.max()), column_gaps=by_column.astype(np.int64))


def _is_missing(values: Array, missing: float | None) -> Array:
    is_nan = values != values
    return is_nan if missing is None or missing != missing else is_nan | (values == missing)


def _extremes(values: Array, missing: float | None) -> tuple[float, float, int]:
    """Return the least and largest observed value, and their number. A forbidden NaN gives NaN."""
    low = values.min() if values.size else np.inf
    if missing is not None and (missing == missing or low != low):
        return _extremes(values[~_is_missing(values, missing)], None)
    return float(low), float(values.max(initial=0)), values.size


def _is_forbidden(values: Array, weights: Array | None, options: InputOptions) -> Array:
    largest = np.finfo(np.float64).max
    forbidden = ~((values >= -largest * options.signed) & (values <= largest))
    if options.missing is not None:
        forbidden &= ~_is_missing(values, options.missing)
    return forbidden if weights is None else forbidden & (weights > 0)


def _first_invalid(X: Chunk, is_invalid: Array, values: Array, of_weight: bool) -> Invalid | None:
    """Locate and describe the first invalid one of `values`, which are laid out like X's."""
    if not is_invalid.any():
        return None
    at = int(is_invalid.argmax())
    if isinstance(X, np.ndarray):
        row, column = divmod(at, X.shape[1])
    else:
        row, column = np.searchsorted(X.indptr, at, side="right") - 1, X.indices[at]
    return int(row), int(column), _message(float(values.flat[at]), of_weight)


def _message(value: float, of_weight: bool) -> str:
    """Say what is wrong with a value of X or a weight, with a gap for its place."""
    if of_weight:
        return (
            f"entry_weight is {value} {{}}. Weights must be finite and >= 0, and may be NaN "
            "only where X is. Use 0 for an entry that is not to count."
        )
    if value != value:
        return (
            "Input X contains NaN {}, and missing_values=None allows none. "
            "Set missing_values=np.nan to treat NaN as unobserved."
        )
    if np.isinf(value):
        return (
            f"Input X contains infinity ({value}) {{}}. Values must be finite; "
            "mark unknown ones with NaN."
        )
    return (
        f"Negative values in data passed to NMF (input X): {value} {{}}. Set "
        "nonnegative='factors' if they are noise, or 'codes' if the components may be negative too."
    )


def combine_stats(parts: Iterable[DataStats], row_numbers: Array | None = None) -> DataStats:
    """Combine the statistics of consecutive blocks, and raise at the first invalid value.

    `row_numbers` are the rows' numbers in the user's X, if they are only a selection.
    """
    total = DataStats()
    for part in parts:
        if part.invalid is not None:
            row, column, message = part.invalid
            row += total.n_rows
            row = row if row_numbers is None else row_numbers[row]
            raise ValueError(message.format(f"at row {row}, column {column}"))
        total = DataStats(
            total.n_rows + part.n_rows,
            total.n_stored + part.n_stored,
            total.n_observed + part.n_observed,
            min(total.min_value, part.min_value),
            max(total.max_abs, part.max_abs),
            total.sparse or part.sparse,
            min(total.min_weight, part.min_weight),
            max(total.max_weight, part.max_weight),
            row_gaps=max(total.row_gaps, part.row_gaps),
            column_gaps=total.column_gaps + part.column_gaps,
        )
    return total
