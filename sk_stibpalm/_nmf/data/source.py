"""All that a fit knows about where X is kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .survey import Survey

# A pure function (rows, state, *shared) -> (new state, summary). A state stays with its
# shard. A summary is a tuple of numbers and fresh arrays that do not grow with the rows.
Task = Callable[..., tuple[Any, tuple]]


class Source(ABC):
    """X in shards of rows. Batch b of n consists of the shards ``b, b + n, ...``."""

    sizes: list[int]
    places = 16  # Rows may be sorted: a fair sample takes this many shards, evenly spread.
    # If set, no shard's state may depend on more epochs than this.
    memory: int | None = None

    @property
    def shards(self) -> range:
        return range(len(self.sizes))

    @property
    def blank(self) -> list:
        return [None] * len(self.sizes)

    @abstractmethod
    def map(
        self, task: Task, states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, tuple]:
        """Run `task` on `shards`. Returns every shard's state, and the sum of the summaries."""

    @abstractmethod
    def split(self, W: np.ndarray) -> list:
        """The rows of W for each shard."""

    @abstractmethod
    def join(self, pieces: Sequence, rank: int, dtype: Any) -> Any:
        """The inverse of `split`, for states that are such rows."""


class Data(ABC):
    """X, with its values checked."""

    shape: tuple[int, ...]
    dtype: np.dtype
    survey: Survey
    missing: float | None
    in_memory = False
    remote = False

    @property
    def masked(self) -> bool:
        return self.survey.n_observed < self.shape[0] * self.shape[1]

    @property
    def result_dtype(self) -> type:
        return np.float32 if self.dtype.kind == "f" and self.dtype.itemsize == 4 else np.float64

    def most_batches(self) -> int:
        return self.shape[0]

    @abstractmethod
    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        """Shards whose blocks go through `read`. `reuse` says that many passes will follow."""


def add_up(total: tuple, summary: tuple) -> tuple:
    """Add `summary` to `total`, whose arrays are overwritten."""
    return tuple(
        np.add(a, b, out=a) if isinstance(a, np.ndarray) else a + b
        for a, b in zip(total, summary, strict=True)
    )
