"""From a block of checked data to rows in working units."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import split_range
from ..._types import Precision
from ..kernels.weights import weigh
from .rows import AllBut, DenseRows, Rows, SparseRows
from .sources import Data
from .weights import Entries, RawRows


def unread(block: RawRows) -> RawRows:
    """In place of a `Reader`, for tasks that want the rows as they are stored."""
    return block


def _in_rising_runs(values: np.ndarray) -> bool:
    first, last = values.strides[0], values.strides[-1]
    return values.flags.aligned and last == values.itemsize and first >= last * values[:1].size


@dataclass(frozen=True)
class Reader:
    """Turns a block of checked data into `Rows`: divided by `scale`, and in `dtype`."""

    dtype: Precision
    scale: float
    missing: float | None = None
    tiled: bool = False  # The rows may be laid out for many products, which copies dense ones.
    has_entry_weights: bool = (
        False  # Entries have weights: 0 and 1, unless the block brings others.
    )
    max_weight: float = 1.0  # Those are divided by this.

    def __call__(self, block: RawRows) -> Rows:
        plain = block.entries is None and not self.has_entry_weights
        entries = Entries(block.X, None, None) if plain else block.spelled_out(self.missing)
        rows = self._dense(entries) if isinstance(entries.X, np.ndarray) else self._sparse(entries)
        rows.sample_weight = (
            None if block.sample_weight is None else block.sample_weight.astype(self.dtype)
        )
        rows.weights_vary = self.has_entry_weights and block.entries is not None
        return rows

    def _convert(self, values: np.ndarray) -> np.ndarray:
        if self.scale == 1 and values.dtype == self.dtype and _in_rising_runs(values):
            return values
        out = np.empty(values.shape, self.dtype)
        # Dividing is exact for the largest entry and safe for denormal ones, but slower.
        moderate = 1e-30 < self.scale < 1e30
        scale, by = (np.multiply, 1 / self.scale) if moderate else (np.divide, self.scale)
        work = values.dtype if moderate and values.dtype == self.dtype else np.float64

        def convert(start: int, stop: int) -> None:
            scale(values[start:stop], by, out=out[start:stop], dtype=work, casting="unsafe")

        split_range(convert, len(values), 32 * values[:1].size, multiple=1)
        return out

    def _weighed(self, X: np.ndarray, V: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The values times their weights, the weights, and the rows' squared norms."""
        missing = np.nan if self.missing is None else self.missing
        with np.errstate(over="ignore"):  # The marker is rounded as the values are.
            missing = float(X.dtype.type(missing) if X.dtype.kind == "f" else missing)
        values, weight_matrix = np.empty(X.shape, self.dtype), np.empty(X.shape, self.dtype)
        given = _native(X, X.shape), _native(np.ones(1) if V is None else V, X.shape)
        numbers = missing, float(self.scale), float(self.max_weight)
        squares = np.empty(len(given[0]))
        weigh(*given, numbers, (np.atleast_2d(values), np.atleast_2d(weight_matrix), squares))
        return values, weight_matrix, squares

    def _dense(self, entries: Entries) -> DenseRows:
        if not self.has_entry_weights:
            return DenseRows(self._convert(entries.X), None, self.tiled)
        values, weight_matrix, squares = self._weighed(entries.X, entries.stored)
        rows = DenseRows(values, DenseRows(weight_matrix), self.tiled)
        rows.row_squares = squares
        return rows

    def _sparse(self, entries: Entries) -> SparseRows:
        X: sp.csr_array = entries.X
        stored, omitted = entries[1:]
        values, weight_matrix = (
            self._weighed(X.data, stored)[:2]
            if self.has_entry_weights
            else (self._convert(X.data), None)
        )
        # Unsigned indices spare the compiled loops their tests for negative ones.
        indices = np.require(X.indices, np.int32, ["C", "W"]).view(np.uint32)
        values = np.require(values, requirements=["C", "W"])
        rows = SparseRows(X.indptr.astype(np.uint64), indices, values, X.shape[1])
        if weight_matrix is not None and omitted is None:
            rows, weight_matrix = rows.select(weight_matrix > 0), weight_matrix[weight_matrix > 0]
        if self.tiled:
            rows.cut()
        if weight_matrix is None:
            return rows
        rows.weights = weight_matrix
        if omitted is None:
            rows.weight_matrix = rows.holding(weight_matrix)
        else:
            top = float(omitted[0].max(initial=0)) or 1.0
            sides = omitted[0] / top, omitted[1] * (top / self.max_weight)
            sides = sides[0].astype(self.dtype), sides[1].astype(self.dtype)
            rows.weight_matrix = AllBut(
                rows.holding(np.ones_like(values)).select(weight_matrix == 0), *sides
            )
        return rows


def _native(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Read-only, in two dimensions and in floats that compiled code can read."""
    plain = array.dtype in (np.float32, np.float64) and array.flags.aligned
    return np.atleast_2d(np.broadcast_to(array if plain else array.astype(np.float64), shape))


# The units that the solver works in, which keep float32 safe at any scale of X.


# Data whose largest value is in this range can be used as it is, even in float32.
_MODERATE = 2.0**-16, 2.0**16
# Dense data of up to this many entries is worth two more copies, for faster products.
_TILED = 1 << 23


@dataclass(frozen=True)
class Units:
    """The solver sees X / `of_X` and H / `of_H`, in `dtype`, and the weights over theirs."""

    dtype: Precision
    of_X: float
    of_H: float
    of_weights: float = 1.0  # Of the entries.
    of_counts: float = 1.0  # Of the rows.

    @classmethod
    def choose(
        cls, data: Data, dtype: Precision, as_is: bool, H: np.ndarray | None = None
    ) -> "Units":
        """`as_is` allows moderate data to be used without a copy. A known `H` is scaled to 1."""
        most = data.stats.most or 1.0
        as_is = as_is and dtype == data.result_dtype and _MODERATE[0] < most < _MODERATE[1]
        of_X = 1.0 if as_is else most
        known = 0.0 if H is None else float(max(H.max(), -H.min()))
        of_H = known / math.sqrt(most / of_X) if known else math.sqrt(of_X)
        return cls(dtype, of_X, of_H, data.stats.max_weight or 1.0, data.meaning.weights.mean_count)

    @property
    def of_W(self) -> float:
        return self.of_X / self.of_H

    def of_loss(self, beta: float) -> float:
        return _power_product((self.of_X, beta), (self.of_weights, 1), (self.of_counts, 1))

    def error(self, loss: float, beta: float) -> float:
        """scikit-learn's reconstruction error: the root of twice the loss, in the user's units."""
        unit = _power_product((self.of_X, beta / 2), (self.of_weights * self.of_counts, 0.5))
        return math.sqrt(2 * loss) * unit if loss > 0 else 0.0

    def weight(self, weight: float, unit: float, power: int, beta: float) -> float:
        """The working weight of a penalty on the `power` of a factor whose unit is `unit`."""
        if not weight:
            return 0.0
        factors = (unit, power), (self.of_X, -beta), (self.of_weights, -1)
        return min(weight * _power_product(*factors), 1e30)

    def reader(self, data: Data, reuse: bool = False) -> Reader:
        """`reuse` says that many passes will follow."""
        affordable = data.stats.sparse or (
            data.stats.n_stored <= _TILED and not data.has_weight_array
        )
        tiled = reuse and data.in_memory and affordable
        missing = data.meaning.missing
        return Reader(
            self.dtype, self.of_X, missing, tiled, data.has_entry_weights, self.of_weights
        )

    def working(self, H: np.ndarray) -> np.ndarray:
        out = np.empty(H.shape, self.dtype)
        return np.divide(H, self.of_H, out=out, dtype=np.float64, casting="unsafe")


def _power_product(*powers: tuple[float, float]) -> float:
    """A product of powers whose factors may overflow."""
    exponent = sum(power * math.log(base) for base, power in powers)
    return math.exp(exponent) if exponent < 709 else math.inf
