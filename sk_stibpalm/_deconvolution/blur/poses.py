"""The poses of a shaking camera, and the kernel that they give each point of its picture."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..images.planes import Shape


class Poses(NamedTuple):
    """Each row of `places` is a shift down, a shift to the right, and a roll about some pivot.

    The roll is in radians, and so small that its arcs are straight. The `weights` sum to 1. An arm
    is the (row, column) of a point, less that of the pivot.
    """

    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, kernel: np.ndarray) -> "Poses":
        """The entries of a kernel, about its centre of mass."""
        places, weights = np.argwhere(kernel[..., None] > 0), kernel[kernel > 0].astype(np.float64)
        return cls(places, weights / weights.sum()).centred()

    @classmethod
    def even(cls, places: np.ndarray) -> "Poses":
        return cls(places, np.full(len(places), 1 / len(places)))

    @property
    def roll(self) -> float:
        """Its standard deviation."""
        return float(np.sqrt(self.weights @ self.centred().places[:, 2] ** 2))

    @property
    def middle(self) -> np.ndarray:
        """The kernel at the pivot."""
        return self.kernels(np.zeros((1, 2)))[0]

    def still(self) -> "Poses":
        """Without their roll."""
        return self._replace(places=self.places * [1, 1, 0])

    def centred(self) -> "Poses":
        """With a mean of zero, or else the picture would come out shifted and turned."""
        return self._replace(places=self.places - self.weights @ self.places)

    def zoomed(self, zoom: float) -> "Poses":
        return self._replace(places=self.places * [zoom, zoom, 1])

    def within(self, size: Shape, arm: np.ndarray) -> "Poses":
        """Shifted, and then shrunk, until this window holds the kernels out to such arms."""
        moves, reach = self.moves(np.array([arm, -arm])), np.maximum(np.array(size) // 2 - 1e-3, 0)
        low, high = moves.min(axis=(0, 1)), moves.max(axis=(0, 1))
        scale = min(1, *(2 * reach / np.maximum(high - low, 1e-9)))
        shift = np.clip(0, -reach - scale * low, reach - scale * high)
        return self._replace(places=scale * self.places + [*shift, 0])

    def moves(self, arms: np.ndarray) -> np.ndarray:
        """How far each pose moves each point: (poses, arms, 2), in single precision."""
        places = self.places.astype(np.float32)[:, None]
        return places[..., :2] + places[..., 2:] * sweeps(arms)

    def window(self, arms: np.ndarray) -> Shape:
        """The least one with odd sides that holds the kernels of all points between these."""
        reach = np.abs(self.moves(np.array([arms.min(axis=0), arms.max(axis=0)]))).max(axis=(0, 1))
        return tuple((2 * np.ceil(reach) + 1).astype(int).tolist())

    def kernels(self, arms: np.ndarray, size: Shape | None = None) -> np.ndarray:
        size = size or self.window(arms)
        local = (self.projection(arms, size) @ self.weights).reshape(-1, *size)
        return local / local.sum(axis=(1, 2), keepdims=True)

    def projection(self, arms: np.ndarray, size: Shape) -> sp.csc_array:
        """From the weights to the flat kernels of some points, each in a window of `size`.

        A pose is shared among the four entries around it. One beyond the window lands on its edge.
        """
        last = np.array(size, np.float32) - 1
        places = (self.moves(arms) + last // 2).clip(0, last)
        first = np.minimum(np.floor(places), np.maximum(last - 1, 0))
        down, across = np.moveaxis(places - first, 2, 0)
        rows, columns = np.moveaxis(first.astype(np.int32), 2, 0)
        corner = (np.arange(len(arms), dtype=np.int32) * size[0] + rows) * size[1] + columns
        below, beside = size[1] * (size[0] > 1), int(size[1] > 1)
        entries = np.stack([corner + step for step in (0, beside, below, below + beside)], axis=2)
        shares = np.stack([a * b for a in (1 - down, down) for b in (1 - across, across)], axis=2)
        starts = np.arange(len(places) + 1, dtype=np.int32) * 4 * len(arms)
        shape = (len(arms) * size[0] * size[1], len(places))
        return sp.csc_array((shares.ravel(), entries.ravel(), starts), shape=shape)


def sweeps(arms: np.ndarray) -> np.ndarray:
    """How far a roll of one radian moves these points."""
    return (arms[:, ::-1] * [-1, 1]).astype(np.float32)
