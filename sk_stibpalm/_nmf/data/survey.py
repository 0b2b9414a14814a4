"""The one pass that checks the values of X and measures what the fit needs to know."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk, Matrix
from .rows import unobserved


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
    """An ndarray, or CSR without duplicates. The caller's arrays are never changed."""
    if not sp.issparse(block):
        return np.asarray(block)
    rows = sp.csr_array(block)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def survey_block(block: Chunk, missing: float | None) -> Survey:
    """`block` is canonical. `missing` marks unobserved entries, beside NaN; None allows none."""
    sparse = sp.issparse(block)
    stored = values = block if isinstance(block, np.ndarray) else block.data
    n_observed = block.shape[0] * block.shape[1]
    least, most = _extremes(values)
    if missing is not None and (least != least or missing == missing):
        values = stored[~unobserved(stored, missing)]
        n_observed = values.size if missing == 0 else n_observed - stored.size + values.size
        least, most = _extremes(values)
    fault = None if least >= 0 and most < np.inf else _first_fault(block, missing)
    if n_observed > values.size:  # Some zeros are observed without being stored.
        least = 0.0
    return Survey(block.shape[0], stored.size, n_observed, least, most, sparse, fault)


def _extremes(values: np.ndarray) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if values.size else (np.inf, 0.0)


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
        counts = (a + b for a, b in zip(whole[:3], part[:3], strict=True))
        extremes = min(whole.least, part.least), max(whole.most, part.most)
        whole = Survey._make([*counts, *extremes, whole.sparse or part.sparse, None])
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
