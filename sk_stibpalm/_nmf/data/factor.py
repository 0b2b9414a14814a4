"""A factor, and what the products with X derive from it."""

from collections.abc import Callable
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from ..loops import products, sparse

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
    """A C-contiguous (rank, items) array, and what has been derived from it so far."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __reduce__(self) -> tuple:
        return Factor, (self.array,)  # Only the factor travels between processes.

    @once
    def gram(self) -> np.ndarray:
        return products.gram(self.array)

    @once
    def exact_gram(self) -> np.ndarray:
        """Without the rounding of float32, which could make it indefinite."""
        return self.gram if self.array.itemsize == 8 else products.gram(self.array.astype(float))

    @once
    def packed(self) -> np.ndarray:
        return sparse.pack(self.array)

    @once
    def sums(self) -> np.ndarray:
        products.row_sums(self.array, out := np.empty((len(self.array), 1), self.array.dtype))
        return out

    @once
    def pairs(self) -> "Factor":
        """The product of every two components, in the order of `numpy.triu_indices`."""
        return Factor(np.concatenate([row * self.array[k:] for k, row in enumerate(self.array)]))


@cache
def pair_table(rank: int) -> np.ndarray:
    """Where entry (k, j) of a symmetric matrix lies in its packed upper triangle."""
    table = np.empty((rank, rank), np.intp)
    k, j = np.triu_indices(rank)
    table[k, j] = table[j, k] = np.arange(len(k))
    return table


def pair_product(triangles: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each column of x, times the symmetric matrix packed in that column of `triangles`."""
    return np.stack([np.einsum("ji,ji->i", triangles[row], x) for row in pair_table(len(x))])
