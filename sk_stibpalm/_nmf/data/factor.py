"""A factor, and what the products with X derive from it."""

from collections.abc import Callable
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from ..._runtime.threads import split_range
from ..loops import products, sparse
from ..loops.columns import multiply_columns

S = TypeVar("S")
T = TypeVar("T")


class once(Generic[S, T]):
    """functools.cached_property, which before Python 3.12 makes all threads take turns."""

    def __init__(self, derive: Callable[[S], T]) -> None:
        self.derive = derive

    def __get__(self, owner: S, _: type | None = None) -> T:
        if owner is None:
            raise AttributeError(self.derive.__name__)
        value = vars(owner)[self.derive.__name__] = self.derive(owner)
        return value


class Factor:
    """A C-contiguous (rank, items) array, and what has been derived from it so far.

    Sums over the items count each as often as `sample_weight` says.
    """

    def __init__(self, array: np.ndarray, sample_weight: np.ndarray | None = None) -> None:
        self.array, self.sample_weight = array, sample_weight

    def __reduce__(self) -> tuple:
        return Factor, (
            self.array,
            self.sample_weight,
        )  # Only the factor travels between processes.

    @property
    def weighted_by_sample(self) -> "Factor":
        """Each item times its count."""
        return self if self.sample_weight is None else self._counted

    @once
    def _counted(self) -> "Factor":
        return Factor(self.array * self.sample_weight)

    def part(self, items: slice) -> "Factor":
        sample_weight = None if self.sample_weight is None else self.sample_weight[items]
        return Factor(np.ascontiguousarray(self.array[:, items]), sample_weight)

    @once
    def gram(self) -> np.ndarray:
        if self.sample_weight is None:
            return products.gram(self.array)
        return products.gram(self.array * np.sqrt(self.sample_weight))

    @once
    def exact_gram(self) -> np.ndarray:
        """Without the rounding of float32, which could make it indefinite."""
        return self.gram if self.array.itemsize == 8 else products.gram(self.array.astype(float))

    @once
    def packed(self) -> np.ndarray:
        return sparse.pack(self.array)

    @once
    def sums(self) -> np.ndarray:
        out = np.empty((len(self.array), 1), self.array.dtype)
        products.row_sums(self.weighted_by_sample.array, out)
        return out

    @once
    def peaks(self) -> np.ndarray:
        """The largest size in each row."""
        return np.abs(self.array).max(axis=1)

    @once
    def pairs(self) -> "Factor":
        """The product of every two components, in the order of `numpy.triu_indices`."""
        rank, table = len(self.array), pair_table(len(self.array))
        out = np.empty((rank * (rank + 1) // 2, self.array.shape[1]), self.array.dtype)
        for k, row in enumerate(self.weighted_by_sample.array):
            np.multiply(row, self.array[k:], out=out[table[k, k] : table[k, -1] + 1])
        return Factor(out)


@cache
def pair_table(rank: int) -> np.ndarray:
    """Where entry (k, j) of a symmetric matrix lies in its packed upper triangle."""
    table = np.empty((rank, rank), np.intp)
    k, j = np.triu_indices(rank)
    table[k, j] = table[j, k] = np.arange(len(k))
    return table


def pair_product(triangles: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each column of x, times the symmetric matrix packed in that column of `triangles`."""
    x, out = np.ascontiguousarray(x), np.empty(x.shape, x.dtype)
    matrices = np.ascontiguousarray(triangles, x.dtype), pair_table(len(x))
    split_range(multiply_columns, x.shape[1], 8 * len(x) ** 2, *matrices, x, out)
    return out
