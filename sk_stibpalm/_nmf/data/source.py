"""All that a fit knows about where X is kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import Any, TypeVar

import numpy as np

from ..._runtime.threads import split_range
from ..._types import Precision, Result
from .labels import Labels
from .survey import DataStats
from .weights import Meaning

# What a task reports: a number, a fresh array, or a named tuple of them. It does not grow with
# the rows, and it adds up over shards.
Report = TypeVar("Report", bound="float | np.ndarray | tuple | Peak")
# A pure function (rows, state, *shared) -> (new state, report). A state stays with its shard.
Task = Callable[..., tuple[Any, Report]]

# Threads share the sum of arrays of more entries than this.
_SHARED_SUM = 1 << 16


class Source(ABC):
    """X in shards of rows. Batch b of n consists of the shards ``b, b + n, ...``."""

    sizes: list[int]
    places = 16  # Rows may be sorted: a fair sample takes this many shards, evenly spread.
    rereads = False  # This process reads the rows anew in every pass.

    @property
    def shards(self) -> range:
        return range(len(self.sizes))

    @property
    def blank(self) -> list:
        return [None] * len(self.sizes)

    @abstractmethod
    def map(
        self, task: Task[Report], states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, Report]:
        """Run `task` on `shards`. Returns every shard's state, and the sum of the reports."""

    @abstractmethod
    def map_states(self, task: Task[Report], states: Sequence, *shared: Any) -> tuple[list, Report]:
        """`map` on all shards without reading X: the task gets None for its rows."""

    def apply(self, function: Callable, states: Sequence, *shared: Any) -> list:
        """``function(state, *shared)`` for every shard's state."""
        return self.map_states(lambda _, state: (function(state, *shared), 0.0), states)[0]

    def total(self, measure: Callable[..., Report]) -> Report:
        """The sum of `measure` over all shards."""
        return self.map(lambda rows, _: (None, measure(rows)), self.blank, self.shards)[1]

    @abstractmethod
    def split(self, W: np.ndarray) -> list:
        """The rows of W for each shard."""

    @abstractmethod
    def join(self, pieces: Sequence, rank: int, dtype: Precision) -> Result:
        """The inverse of `split`, for states that are such rows."""


class Data(ABC):
    """X, with its values checked."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stats: DataStats
    meaning: Meaning
    labels = Labels()
    in_memory = False
    remote = False
    # If set, no shard's state may depend on more epochs than this.
    memory: int | None = None

    @property
    def has_missing(self) -> bool:
        return self.stats.n_observed < self.shape[0] * self.shape[1]

    @property
    def weights_vary(self) -> bool:
        """Whether observed entries differ in weight. Otherwise weights only mark the holes."""
        return self.meaning.reweighted or self.stats.min_weight < self.stats.max_weight

    @property
    def has_weight_array(self) -> bool:
        """Whether reading dense rows makes two arrays beside the two that the user holds."""
        return self.has_entry_weights and self.meaning.weights.entries is not None

    @property
    def has_entry_weights(self) -> bool:
        """Whether each row and each column has its own Gram matrix."""
        return self.has_missing or self.weights_vary

    @property
    def sample_weight(self) -> np.ndarray | None:
        return self.meaning.weights.sample_weight

    @property
    def weighted(self) -> bool:
        return self.weights_vary or self.sample_weight is not None

    @property
    def total_count(self) -> float:
        """The number of rows, if each were repeated as its weight says."""
        return self.shape[0] * self.meaning.weights.mean_count

    @property
    def observed(self) -> float:
        """The share of the entries that is."""
        return max(self.stats.n_observed, 1) / (self.shape[0] * self.shape[1])

    @property
    def result_dtype(self) -> Precision:
        return np.float32 if self.dtype.kind == "f" and self.dtype.itemsize == 4 else np.float64

    def most_batches(self) -> int:
        return self.shape[0]

    @abstractmethod
    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        """Shards whose blocks go through `read`.

        A pass costs as much as products at this `rank`. `reuse` says that many will follow.
        """


@dataclass(frozen=True)
class Peak:
    """A part of a report that adds up to the largest."""

    value: Any  # A number or an array.

    def __add__(self, other: "Peak") -> "Peak":
        return Peak(np.maximum(self.value, other.value))


def add_up(first: Any, *others: Any) -> Any:
    """The sum of reports, in order. None is overwritten, since its arrays may serve twice."""
    if not others:
        return first
    if isinstance(first, tuple):
        return type(first)(*map(add_up, first, *others))
    if not (isinstance(first, np.ndarray) and first.size > _SHARED_SUM):
        return reduce(iadd, others[1:], first + others[0])
    total = np.empty_like(first)

    def add(start: int, stop: int) -> None:
        parts = [report[start:stop] for report in (first, *others)]
        reduce(iadd, parts[2:], np.add(parts[0], parts[1], out=total[start:stop]))

    split_range(add, len(total), 16 * len(others) * total[0].size, multiple=1)
    return total
