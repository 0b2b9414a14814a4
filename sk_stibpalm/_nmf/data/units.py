"""The units that the solver works in, which keep float32 safe at any scale of X."""

import math
from dataclasses import dataclass

import numpy as np

from ..._types import Precision
from .reader import Reader
from .source import Data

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
