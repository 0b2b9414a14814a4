"""The two models of a blur: one kernel for the whole frame, or the poses of a camera that rolled.

Points are (row, column) in pixels. Both models answer the same questions, so that the restoration
need not know which it has.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from ..images.planes import Shape
from . import kernels
from .convolution import Convolution
from .patchwork import Patchwork
from .poses import Poses

# Across a block of a patchwork, the roll spreads the blur by about so many pixels. A block is at
# least this share of the blur's length, or else its margins would cost too much.
_BLUR_CHANGE_PER_BLOCK, _MIN_BLOCK_SHARE = 0.55, 0.9
_GRID_RADIUS = (
    3  # The points of a grid on each side of the middle, along the longer side of the frame.
)


class Uniform(NamedTuple):
    kernel: np.ndarray

    @property
    def size(self) -> Shape:
        """The window that holds the blur of any point."""
        return self.kernel.shape

    @property
    def side(self) -> float:
        """That of a square within which one kernel holds."""
        return np.inf

    def at(self, points: ArrayLike) -> np.ndarray:
        """The kernels of (..., 2) points."""
        return np.broadcast_to(self.kernel, (*np.shape(points)[:-1], *self.size))

    def seen_from(self, corner: ArrayLike) -> "Uniform":
        """The same blur, in an array that starts at this point."""
        return self

    def halved(self) -> "Uniform":
        """The same blur between `planes.halved` images."""
        return Uniform(kernels.halved(self.kernel))

    def on(self, shape: Shape) -> Convolution:
        """The blur of a canvas."""
        return Convolution(self.kernel, shape)

    def valid(self, padded: np.ndarray) -> np.ndarray:
        """The blur of a plane that has half of `size` added on each side."""
        return signal.convolve(padded, kernels.odd(self.kernel), "valid")


class Shake(NamedTuple):
    """A weighted sum of shifted copies of the scene, each turned about the `pivot`."""

    poses: Poses
    pivot: np.ndarray
    size: Shape

    @classmethod
    def of(cls, poses: Poses, frame: Shape) -> "Shake":
        """That of a camera which rolls about the middle of its frame."""
        pivot = (np.array(frame) - 1) / 2
        return cls(poses, pivot, poses.window(np.array([pivot, -pivot])))

    @property
    def side(self) -> float:
        return max(
            _BLUR_CHANGE_PER_BLOCK / (self.poses.roll + 1e-9), _MIN_BLOCK_SHARE * max(self.size), 16
        )

    def at(self, points: ArrayLike) -> np.ndarray:
        local = self.poses.kernels(np.reshape(points, (-1, 2)) - self.pivot)
        return local.reshape(*np.shape(points)[:-1], *local.shape[1:])

    def grid(self, size: Shape | None = None) -> np.ndarray:
        """The kernels of points from corner to corner of the frame, with the middle among them."""
        size = size or self.size
        counts = (
            2 * np.maximum(np.rint(_GRID_RADIUS * self.pivot / self.pivot.max()), 1).astype(int) + 1
        )
        arms = np.array(list(product(*map(np.linspace, -self.pivot, self.pivot, counts))))
        return self.poses.kernels(arms, size).reshape(*counts, *size)

    def seen_from(self, corner: ArrayLike) -> "Shake":
        return self._replace(pivot=self.pivot - corner)

    def halved(self) -> "Shake":
        size = tuple(m // 4 * 2 + 3 for m in self.size)
        return Shake(self.poses.zoomed(0.5), (self.pivot - 0.5) / 2, size)

    def on(self, shape: Shape) -> Patchwork:
        return Patchwork(self.at, shape, self.side)

    def valid(self, padded: np.ndarray) -> np.ndarray:
        reach = np.array(self.size) // 2
        blurred = self.seen_from(-reach).on(padded.shape).forward(padded[None])[0]
        return blurred[tuple(slice(r, n - r) for r, n in zip(reach, padded.shape, strict=True))]


Blur = Uniform | Shake


def blurred(plane: np.ndarray, blur: Blur) -> np.ndarray:
    """With mirrored borders. Unobserved pixels stay so and do not spread."""
    missing = np.isnan(plane)
    if missing.any():
        seen = blurred(1.0 - missing, blur) / blur.at((0, 0)).sum()
        mean = blurred(np.nan_to_num(plane), blur) / np.maximum(seen, 1e-9)
        return np.where(missing | (seen < 1e-9), plane, mean)
    margins = [(m // 2,) * 2 for m in blur.size]
    return blur.valid(np.pad(plane.astype(np.float64), margins, "symmetric"))
