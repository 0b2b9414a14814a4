"""Names for the kinds of value that users pass."""

from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = np.ndarray
Auto: TypeAlias = Literal["auto"]
# An integer is a count, and a float a fraction of some total.
Amount: TypeAlias = int | float
Seed: TypeAlias = int | np.random.RandomState | None
Precision: TypeAlias = type[np.float32] | type[np.float64]
Sparse: TypeAlias = sp.sparray | sp.spmatrix
# Some rows of a matrix, in memory.
Chunk: TypeAlias = np.ndarray | sp.csr_array


class Chunked(Protocol):
    """A matrix that is read by slicing: on disk, or in Dask."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


Matrix: TypeAlias = ArrayLike | Sparse | Chunked
# An ndarray, or a Dask array where the input was one.
Result: TypeAlias = NDArray[np.floating] | Any
