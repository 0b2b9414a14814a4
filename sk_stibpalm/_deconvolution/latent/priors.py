"""Penalties ``alpha * sum(log(1 + sigma * v**2))`` on the local detail v of a sharp image.

All take single-precision planes, shaped (planes, height, width).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._compile import compiled
from ..blur.convolution import frequencies, laplacian
from ..images.planes import Shape

_INK_EDGES, _INK_COVER = 0.4, 0.3  # The shares of alpha in the two terms of Ink.
_ONE = np.float32(1)
_TWO = np.float32(2)
# The orthonormal cosine basis on three points is (1, 1, 1), (-1, 0, 1), (1, -2, 1) times these.
_MEAN, _SLOPE, _BEND = (np.float32(n**-0.5) for n in (3, 2, 6))


@lru_cache(maxsize=4)
def _patch_gain(shape: Shape) -> np.ndarray:
    """The squared gain of all 3 x 3 cosines but the mean. With that it would be 9 everywhere."""
    rows, columns = (np.cos(2 * np.pi * f) for f in frequencies(shape))
    return (9 - ((1 + 2 * rows) * (1 + 2 * columns)) ** 2 / 9).astype(np.float32)


class Edges(NamedTuple):
    """v is the length of the gradient. The cartoons that this favours reveal the kernel."""

    alpha: float
    sigma: float

    def value(self, x: np.ndarray) -> float:
        factors = _edge_factors(x, np.float32(self.sigma))
        return self.alpha * float(np.log(factors, out=factors).sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return _edge_gradient(x, np.float32(self.sigma), np.float32(2 * self.alpha * self.sigma))

    def curvature(self, shape: Shape) -> np.ndarray:
        """A bound on the Hessian at each frequency."""
        return np.float32(2 * self.alpha * self.sigma) * laplacian(shape)


class Ink(NamedTuple):
    """Edges, and as a further v the distance from the `ground`, for print and other sparse marks.

    Thin strokes have as many edges sharp as blurred, but cover less ground. `side` is the sign
    of the marks. Values on the other side of the ground are impossible, and cost ``sigma * v**2``.
    """

    alpha: float
    sigma: float
    ground: float
    side: int

    @property
    def _edges(self) -> Edges:
        return Edges(_INK_EDGES * self.alpha, self.sigma)

    def _distance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance from the ground, and the part of it that is a mark."""
        away = x - np.float32(self.ground)
        return away, np.maximum(away, 0) if self.side > 0 else np.minimum(away, 0)

    def value(self, x: np.ndarray) -> float:
        away, mark = self._distance(x)
        costs = np.log1p(self.sigma * mark**2) + self.sigma * (away - mark) ** 2
        return self._edges.value(x) + _INK_COVER * self.alpha * float(costs.sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        away, mark = self._distance(x)
        away *= np.float32(2 * _INK_COVER * self.alpha * self.sigma)
        away /= 1 + np.float32(self.sigma) * mark**2
        return self._edges.gradient(x) + away

    def curvature(self, shape: Shape) -> np.ndarray:
        """A bound on the Hessian at each frequency."""
        return self._edges.curvature(shape) + np.float32(2 * _INK_COVER * self.alpha * self.sigma)


class Patches(NamedTuple):
    """v is each cosine of each 3 x 3 patch but its mean, which spares ramps and fine texture.

    `joint` planes are the colours of one image. They share v, their root mean square, so
    that edges stay aligned and get no coloured fringes.
    """

    alpha: float
    sigma: float
    joint: bool = True

    def _images(self, x: np.ndarray) -> np.ndarray:
        return x[None] if self.joint else x[:, None]

    def value(self, x: np.ndarray) -> float:
        total = 0.0
        for image in self._images(x):
            factors = _patch_factors(image, np.float32(self.sigma / len(image)))
            total += len(image) * float(np.log(factors, out=factors).sum())
        return self.alpha * total

    def gradient(self, x: np.ndarray) -> np.ndarray:
        weight, out = np.float32(2 * self.alpha * self.sigma), np.zeros_like(x)
        for image, target in zip(self._images(x), self._images(out), strict=True):
            _patch_gradient(image, np.float32(self.sigma / len(image)), weight, target)
        return out

    def curvature(self, shape: Shape) -> np.ndarray:
        """A bound on the Hessian at each frequency."""
        return np.float32(2 * self.alpha * self.sigma) * _patch_gain(shape)


Prior = Edges | Ink | Patches


@compiled
def _differences(plane: np.ndarray, i: int, across: np.ndarray, down: np.ndarray) -> None:
    """Forward differences in row i of a periodic plane."""
    row, below = plane[i], plane[(i + 1) % len(plane)]
    for j in range(len(row) - 1):
        across[j] = row[j + 1] - row[j]
    across[-1] = row[0] - row[-1]
    for j in range(len(row)):
        down[j] = below[j] - row[j]


@compiled
def _edge_factors(x: np.ndarray, sigma: float) -> np.ndarray:
    out = np.empty_like(x)
    across, down = np.empty_like(x[0, 0]), np.empty_like(x[0, 0])
    for p in range(x.shape[0]):
        for i in range(x.shape[1]):
            _differences(x[p], i, across, down)
            for j in range(x.shape[2]):
                out[p, i, j] = _ONE + sigma * (across[j] * across[j] + down[j] * down[j])
    return out


@compiled
def _edge_gradient(x: np.ndarray, sigma: float, weight: float) -> np.ndarray:
    out = np.zeros_like(x)
    across, down = np.empty_like(x[0, 0]), np.empty_like(x[0, 0])
    for p in range(x.shape[0]):
        for i in range(x.shape[1]):
            _differences(x[p], i, across, down)
            for j in range(len(across)):
                pull = weight / (_ONE + sigma * (across[j] * across[j] + down[j] * down[j]))
                across[j] *= pull
                down[j] *= pull
            row, below = out[p, i], out[p, (i + 1) % x.shape[1]]
            row[0] += across[-1] - across[0] - down[0]
            for j in range(len(row) - 1):
                row[j + 1] += across[j] - across[j + 1] - down[j + 1]
            for j in range(len(row)):
                below[j] += down[j]
    return out


@compiled
def _analyse(a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    """The three cosines of each triple (a[j], b[j], c[j])."""
    mean, slope, bend = out[0], out[1], out[2]
    for j in range(out.shape[1]):
        left, middle, right = a[j], b[j], c[j]
        mean[j] = (left + middle + right) * _MEAN
        slope[j] = (right - left) * _SLOPE
        bend[j] = (left + right - _TWO * middle) * _BEND


@compiled
def _spread(cosines: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    """Add the transpose of `_analyse` to a, b and c, which may overlap."""
    mean, slope, bend = cosines[0], cosines[1], cosines[2]
    for j in range(len(mean)):
        a[j] += mean[j] * _MEAN - slope[j] * _SLOPE + bend[j] * _BEND
    for j in range(len(mean)):
        b[j] += mean[j] * _MEAN - _TWO * _BEND * bend[j]
    for j in range(len(mean)):
        c[j] += mean[j] * _MEAN + slope[j] * _SLOPE + bend[j] * _BEND


@compiled
def _patch_row(
    x: np.ndarray, i: int, sigma: float, lines: np.ndarray, cosines: np.ndarray, factors: np.ndarray
) -> None:
    """The cosines of the patches around row i, and 1 + sigma * v**2 for each.

    Rows wrap around, which lets a single row be a signal. Columns do not.
    """
    factors[:] = _ONE
    for p in range(len(x)):
        _analyse(x[p, i - 1], x[p, i], x[p, (i + 1) % x.shape[1]], lines)
        for q in range(3):
            _analyse(lines[q], lines[q, 1:], lines[q, 2:], cosines[p, 3 * q : 3 * q + 3])
        for q in range(1, 9):
            cosine, factor = cosines[p, q], factors[q]
            for j in range(len(factor)):
                factor[j] += sigma * cosine[j] * cosine[j]


@compiled
def _patch_buffers(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    planes, _, width = x.shape
    lines = np.empty((3, width), x.dtype)
    cosines = np.empty((planes, 9, width - 2), x.dtype)
    factors = np.empty((9, width - 2), x.dtype)
    return lines, cosines, factors


@compiled
def _patch_factors(x: np.ndarray, sigma: float) -> np.ndarray:
    """Products of four factors each: a quarter of the logarithms, and still no overflow."""
    lines, cosines, f = _patch_buffers(x)
    out = np.empty((x.shape[1], 2, x.shape[2] - 2), x.dtype)
    for i in range(x.shape[1]):
        _patch_row(x, i, sigma, lines, cosines, f)
        for j in range(out.shape[2]):
            out[i, 0, j] = f[1, j] * f[2, j] * f[5, j] * f[8, j]
        for j in range(out.shape[2]):
            out[i, 1, j] = f[3, j] * f[4, j] * f[6, j] * f[7, j]
    return out


@compiled
def _patch_gradient(x: np.ndarray, sigma: float, weight: float, out: np.ndarray) -> None:
    lines, cosines, factors = _patch_buffers(x)
    for i in range(x.shape[1]):
        _patch_row(x, i, sigma, lines, cosines, factors)
        for p in range(len(x)):
            cosines[p, 0] = 0
            for q in range(1, 9):
                cosine, factor = cosines[p, q], factors[q]
                for j in range(len(factor)):
                    cosine[j] *= weight / factor[j]
            lines[:] = 0
            for q in range(3):
                _spread(cosines[p, 3 * q : 3 * q + 3], lines[q], lines[q, 1:], lines[q, 2:])
            _spread(lines, out[p, i - 1], out[p, i], out[p, (i + 1) % x.shape[1]])
