"""The one pass that checks the values of X and measures what the fit needs to know."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk, Matrix
from .indices import check_indices
from .reader import unobserved


class Survey(NamedTuple):
    """Facts about some consecutive rows."""

    n_rows: int
    n_stored: int
    n_observed: int
    least: float  # Of the observed values, as is `most`.
    most: float
    sparse: bool
    fault: tuple[int, int, float] | None  # The first value that is not allowed, and its place.


def canonical(block: Matrix) -> Chunk:
    """An ndarray with NaN for what was masked, or CSR with checked indices and no duplicates.

    The caller's arrays are never changed.
    """
    if isinstance(block, np.ma.MaskedArray) and block.dtype.kind in "biuf":
        block = np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), np.nan)
    if not sp.issparse(block):
        return np.asarray(block)
    check_indices(block)
    rows = sp.csr_array(block)  # A new object, which does not trust the flags of the old one.
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def survey_block(block: Chunk, missing: float | None) -> Survey:
    """`block` is canonical. `missing` marks unobserved entries, beside NaN; None allows none."""
    sparse = not isinstance(block, np.ndarray)
    stored = block if isinstance(block, np.ndarray) else block.data
    least, most, n_values = _extremes(stored, missing)
    n_omitted = block.shape[0] * block.shape[1] - stored.size
    n_observed = n_values if missing == 0 else n_values + n_omitted
    fault = None if least >= 0 and most < np.inf else _first_fault(block, missing)
    if n_observed > n_values:  # Some zeros are observed without being stored.
        least = 0.0
    return Survey(block.shape[0], stored.size, n_observed, least, most, sparse, fault)


def _extremes(values: np.ndarray, missing: float | None) -> tuple[float, float, int]:
    """Of the observed values: the least, the most and their number. A forbidden NaN gives NaN."""
    least = values.min() if values.size else np.inf
    if missing is not None and (missing == missing or least != least):
        return _extremes(values[~unobserved(values, missing)], None)
    return float(least), float(values.max(initial=0)), values.size


def _first_fault(block: Chunk, missing: float | None) -> tuple[int, int, float]:
    values = block.ravel() if isinstance(block, np.ndarray) else block.data
    bad = ~((values >= 0) & (values <= np.finfo(np.float64).max))
    if missing is not None:
        bad &= ~unobserved(values, missing)
    at = int(bad.argmax())
    if not isinstance(block, np.ndarray):
        row, column = np.searchsorted(block.indptr, at, side="right") - 1, block.indices[at]
    else:
        row, column = divmod(at, block.shape[1])
    return int(row), int(column), float(values[at])


def combine(parts: Iterable[Survey]) -> Survey:
    """The survey of consecutive blocks. Raises at the first fault."""
    whole = Survey(0, 0, 0, np.inf, 0.0, False, None)
    for part in parts:
        if part.fault is not None:
            row, column, value = part.fault
            raise ValueError(_explain(whole.n_rows + row, column, value))
        whole = Survey(
            whole.n_rows + part.n_rows,
            whole.n_stored + part.n_stored,
            whole.n_observed + part.n_observed,
            min(whole.least, part.least),
            max(whole.most, part.most),
            whole.sparse or part.sparse,
            None,
        )
    return whole


def _explain(row: int, column: int, value: float) -> str:
    place = f"at row {row}, column {column}"
    if value != value:
        return (
            f"Input X contains NaN {place}, and missing_values=None allows none. "
            "Set missing_values=np.nan to treat NaN as unobserved."
        )
    if np.isinf(value):
        return (
            f"Input X contains infinity ({value}) {place}. Values must be finite and >= 0; "
            "mark unknown ones with NaN."
        )
    return (
        f"Negative values in data passed to NMF (input X): {value} {place}. "
        "Values must be >= 0; clip or shift the data."
    )
