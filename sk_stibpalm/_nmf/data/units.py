"""The working units, which keep float32 safe at any scale of X, and the conversion of rows."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import split_range
from ..._types import Array, Precision
from ..kernels.weights import apply_weights
from .rows import DenseRows, RankOneWeights, Rows, SparseRows
from .sources import Data
from .weights import OuterProduct, RawRows

# Data whose largest value is in this range needs no rescaling, even in float32.
_MODERATE = 2.0**-16, 2.0**16
# Dense data of up to this many entries is worth two tiled copies, for faster products.
_MAX_TILED_ENTRIES = 1 << 23


@dataclass(frozen=True)
class Units:
    """The solver works in `dtype`, on X, H and the weights each divided by its unit."""

    dtype: Precision
    of_X: float = 1.0
    of_H: float = 1.0
    of_entry_weight: float = 1.0
    of_sample_weight: float = 1.0

    @classmethod
    def choose(
        cls, data: Data, dtype: Precision, H: Array | None, allow_unscaled: bool = False
    ) -> "Units":
        """Scale X to at most 1, and any known H like its root.

        If `allow_unscaled`, X of a moderate scale stays as it is, which saves a copy.
        """
        largest = data.stats.max_abs or 1.0
        is_moderate = _MODERATE[0] < largest < _MODERATE[1]
        keep = allow_unscaled and dtype == data.result_dtype and is_moderate
        of_X = 1.0 if keep else largest
        largest_in_H = 0.0 if H is None else float(max(H.max(), -H.min()))
        of_H = largest_in_H / math.sqrt(largest / of_X) if largest_in_H else math.sqrt(of_X)
        return cls(dtype, of_X, of_H, data.stats.max_weight or 1.0, data.weights.mean_sample_weight)

    @property
    def of_W(self) -> float:
        return self.of_X / self.of_H

    def of_loss(self, beta: float) -> float:
        weights = (self.of_entry_weight, 1), (self.of_sample_weight, 1)
        return _product_of_powers((self.of_X, beta), *weights)

    def reconstruction_error(self, loss: float, beta: float) -> float:
        """Return the root of twice a working `loss`, in the user's units."""
        weights = self.of_entry_weight * self.of_sample_weight
        unit = _product_of_powers((self.of_X, beta / 2), (weights, 0.5))
        return math.sqrt(2 * loss) * unit if loss > 0 else 0.0

    def working_penalty(self, weight: float, unit: float, power: int, beta: float) -> float:
        """Convert the `weight` of a penalty on the `power` of a factor whose unit is `unit`."""
        if not weight:
            return 0.0
        powers = (unit, power), (self.of_X, -beta), (self.of_entry_weight, -1)
        return min(weight * _product_of_powers(*powers), 1e30)

    def working_H(self, H: Array) -> Array:
        out = np.empty(H.shape, self.dtype)
        return np.divide(H, self.of_H, out=out, dtype=np.float64, casting="unsafe")

    def users_H(self, H: Array) -> Array:
        return np.multiply(H, self.of_H, dtype=np.float64)

    def reader(self, data: Data, reuse: bool = False) -> partial[Rows]:
        """Return `read_rows` for blocks of `data`. `reuse` says that many passes will follow."""
        small = data.stats.n_stored <= _MAX_TILED_ENTRIES and not data.has_weight_array
        reuse, weighted = reuse and data.in_memory, data.has_weight_matrix
        return partial(read_rows, self, data.options.missing, weighted, reuse, reuse and small)


def _product_of_powers(*powers: tuple[float, float]) -> float:
    """Multiply powers through their logarithms, since a single one may overflow."""
    exponent = sum(power * math.log(base) for base, power in powers)
    return math.exp(exponent) if exponent < 709 else math.inf


def read_rows(
    units: Units, missing: float | None, weighted: bool, reuse: bool, tiled: bool, block: RawRows
) -> Rows:
    """Convert a block of checked data to the working `units`.

    If `weighted`, the rows get a weight matrix: of 0 and 1, unless the block brings other weights.
    With `reuse` they are prepared for many products, and if `tiled` by a copy too.
    """
    aligned = weighted or block.entry_weight is not None
    X, V, omitted = block.align(missing) if aligned else (block.X, None, None)
    stored, weights = X if isinstance(X, np.ndarray) else X.data, None
    if weighted:
        values, weights, row_squares = _weighted_values(stored, V, missing, units)
    else:
        values = _rescaled(stored, units)
    rows: Rows
    if not isinstance(X, np.ndarray):
        rows = _sparse_rows(X, values, weights, omitted, units)
        if reuse:
            rows.split_columns(stack=tiled and not weighted and block.sample_weight is None)
    elif weights is None:
        rows = DenseRows(values, None, tiled)
    else:
        rows = DenseRows(values, DenseRows(weights), tiled)
        rows.row_squares = row_squares
    if block.sample_weight is not None:
        rows.sample_weight = block.sample_weight.astype(units.dtype)
    rows.weights_vary = weighted and block.entry_weight is not None
    return rows


def _rescaled(values: Array, units: Units) -> Array:
    """Return the values in working units, without a copy if the kernels can read them as is."""
    row_stride, stride = values.strides[0], values.strides[-1]
    readable = stride == values.itemsize and row_stride >= stride * values[:1].size
    if units.of_X == 1 and values.dtype == units.dtype and values.flags.aligned and readable:
        return values
    out = np.empty(values.shape, units.dtype)
    # Dividing is exact for the largest entry and safe for denormal ones, but slower.
    moderate = 1e-30 < units.of_X < 1e30
    operation, number = (np.multiply, 1 / units.of_X) if moderate else (np.divide, units.of_X)
    dtype = values.dtype if moderate and values.dtype == units.dtype else np.float64

    def convert(start: int, stop: int) -> None:
        operation(values[start:stop], number, out=out[start:stop], dtype=dtype, casting="unsafe")

    split_range(convert, len(values), 32 * values[:1].size, multiple=1)
    return out


def _weighted_values(
    X: Array, V: Array | None, missing: float | None, units: Units
) -> tuple[Array, Array, Array]:
    """Return X times its weights V, the weights, and the rows' squared norms, in working units."""

    def readable(array: Array) -> Array:  # Read-only, with two axes, and of a native float type.
        native = array.dtype in (np.float32, np.float64) and array.flags.aligned
        return np.atleast_2d(np.broadcast_to(array if native else array.astype(float), X.shape))

    missing = np.nan if missing is None else missing
    with np.errstate(over="ignore"):  # The marker is rounded as the values are.
        missing = float(X.dtype.type(missing) if X.dtype.kind == "f" else missing)
    values = np.empty(X.shape, units.dtype)
    weights = np.empty(X.shape, units.dtype)
    outputs = np.atleast_2d(values), np.atleast_2d(weights)
    row_squares = np.empty(len(outputs[0]))
    inputs = readable(X), readable(np.ones(1) if V is None else V), missing
    apply_weights(*inputs, float(units.of_X), float(units.of_entry_weight), *outputs, row_squares)
    return values, weights, row_squares


def _sparse_rows(
    X: sp.csr_array,
    values: Array,
    weights: Array | None,
    omitted: OuterProduct | None,
    units: Units,
) -> SparseRows:
    """Build rows with the pattern of X. `omitted` weighs the zeros that X does not store."""
    # Unsigned indices spare the kernels their tests for negative ones.
    indices = np.require(X.indices, np.int32, ["C", "W"]).view(np.uint32)
    values = np.require(values, requirements=["C", "W"])
    rows = SparseRows(X.indptr.astype(np.uint64), indices, values, X.shape[1])
    if weights is None:
        return rows
    if omitted is None:
        rows, weights = rows.take_entries(weights > 0), weights[weights > 0]
        rows.weight_matrix = rows.with_values(weights)
    else:
        of_rows, of_columns = omitted
        largest = float(of_rows.max(initial=0)) or 1.0
        of_rows = (of_rows / largest).astype(units.dtype)
        of_columns = (of_columns * (largest / units.of_entry_weight)).astype(units.dtype)
        unobserved = rows.with_values(np.ones_like(values)).take_entries(weights == 0)
        rows.weight_matrix = RankOneWeights(unobserved, of_rows, of_columns)
    rows.stored_weights = weights
    return rows
