"""X as the solver sees it."""

from dataclasses import dataclass

import numpy as np

from ..._runtime.memory import memory_limit
from ..data.factor import once
from ..data.shards import SHARD
from ..data.source import Data, Source
from ..data.units import Units
from ..loops.sparse import padded_rank
from ..losses import Loss


@dataclass
class WorkingData:
    """X in working units, and the loss on it. Any number of runs can share it, at once too."""

    data: Data
    units: Units
    loss: Loss
    rank: int
    n_batches: int
    table: int  # The numbers, for each component, in SAGA's table of gradients.
    pass_cost: int  # In steps on a sketch of X, or 0 if the runs keep none.

    @once
    def source(self) -> Source:
        self.check_memory()
        data, read = self.data, self.units.reader(self.data, True)
        # Entries with weights are held as two arrays, which together may take the room of X.
        large = data.has_weight_array and not data.stats.sparse and data.stats.n_stored > SHARD // 4
        wasteful = large and 2 * np.dtype(self.units.dtype).itemsize > data.dtype.itemsize
        return data.shard(read, self.loss.expense * self.rank, self.n_batches, not wasteful)

    @once
    def baseline(self) -> float:
        """The loss of a fit that has learned nothing."""
        return self.source.total(self.loss.baseline)

    @property
    def copies(self) -> int:
        """About as many copies of W as a run holds."""
        return 10 if self.pass_cost else 6

    def release(self) -> None:
        """Free the working copies of X. They are made again if they are needed."""
        vars(self).pop("source", None)

    def in_users_units(self, H: np.ndarray) -> np.ndarray:
        return np.multiply(H, self.units.of_H, dtype=np.float64)

    def check_memory(self) -> None:
        """Refuse a rank whose working arrays exceed the machine's memory."""
        data, rank = self.data, self.rank
        n_samples, n_features = 0 if data.remote else data.shape[0], data.shape[1]
        numbers = self.copies * (n_samples + 2 * n_features) + 8 * rank + self.table
        numbers *= rank
        if data.stats.sparse:  # The packed copies, with their padding: H, and each shard's sum.
            numbers += padded_rank(rank) * (3 * n_features + 2 * n_samples)
        numbers += self.loss.curvature_size(rank) * n_features
        needed, present = numbers * np.dtype(self.units.dtype).itemsize, memory_limit()
        if needed > present:
            cure = "Lower n_components" + (", or raise batch_size." if self.table else ".")
            raise ValueError(
                f"n_components={rank} needs about {needed / 2**30:.3g} GiB for data of shape "
                f"{data.shape}, and the limit is this process's {present / 2**30:.3g} GiB. {cure}"
            )
