"""Penalties ``alpha * sum(log(1 + sigma * v**2))`` on the local detail v of a sharp image.

All take single-precision planes, shaped (planes, height, width).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._runtime.jit import compiled, inner_loop
from .operators import frequencies, laplacian
from .planes import Shape

_TEXT_GRADIENT_SHARE, _TEXT_INTENSITY_SHARE = (
    0.4,
    0.3,
)  # The shares of alpha in the two terms of Ink.
_ONE = np.float32(1)
_TWO = np.float32(2)
# The orthonormal cosine basis on three points is (1, 1, 1), (-1, 0, 1), (1, -2, 1) times these.
_MEAN, _SLOPE, _CURVATURE = (np.float32(n**-0.5) for n in (3, 2, 6))
# Patches are taken in runs along a row. Each of their eight cosines has a line in one buffer, with
# two zeros at either end. A pitch that is known when compiling lets the loops vectorise.
_PITCH = 128
_RUN = _PITCH - 4


@lru_cache(maxsize=4)
def _patch_gain(shape: Shape) -> np.ndarray:
    """The squared gain of all 3 x 3 cosines but the mean. With that it would be 9 everywhere."""
    rows, columns = (np.cos(2 * np.pi * f) for f in frequencies(shape))
    return (9 - ((1 + 2 * rows) * (1 + 2 * columns)) ** 2 / 9).astype(np.float32)


class GradientPrior(NamedTuple):
    """v is the length of the gradient. The cartoons that this favours reveal the kernel."""

    alpha: float
    sigma: float

    def value(self, x: np.ndarray) -> float:
        factors = _gradient_factors(x, np.float32(self.sigma))
        return self.alpha * float(np.log(factors, out=factors).sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return _gradient_prior_gradient(
            x, np.float32(self.sigma), np.float32(2 * self.alpha * self.sigma)
        )

    def hessian_bound(self, shape: Shape) -> np.ndarray:
        """A bound on the Hessian at each frequency."""
        return np.float32(2 * self.alpha * self.sigma) * laplacian(shape)


class TextPrior(NamedTuple):
    """Edges, and as a further v the distance from the `paper`, for print and other sparse marks.

    Thin strokes have as many edges sharp as blurred, but cover less ground. `side` is the sign
    of the marks. Values on the other side of the ground are impossible, and cost ``sigma * v**2``.
    """

    alpha: float
    sigma: float
    paper: float
    sign: int

    @property
    def _edges(self) -> GradientPrior:
        return GradientPrior(_TEXT_GRADIENT_SHARE * self.alpha, self.sigma)

    def _distance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance from the ground, and the part of it that is a mark."""
        away = x - np.float32(self.paper)
        return away, np.maximum(away, 0) if self.sign > 0 else np.minimum(away, 0)

    def value(self, x: np.ndarray) -> float:
        away, mark = self._distance(x)
        costs = np.log1p(self.sigma * mark**2) + self.sigma * (away - mark) ** 2
        return self._edges.value(x) + _TEXT_INTENSITY_SHARE * self.alpha * float(costs.sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        away, mark = self._distance(x)
        away *= np.float32(2 * _TEXT_INTENSITY_SHARE * self.alpha * self.sigma)
        away /= 1 + np.float32(self.sigma) * mark**2
        return self._edges.gradient(x) + away

    def hessian_bound(self, shape: Shape) -> np.ndarray:
        """A bound on the Hessian at each frequency."""
        return self._edges.hessian_bound(shape) + np.float32(
            2 * _TEXT_INTENSITY_SHARE * self.alpha * self.sigma
        )


class PatchPrior(NamedTuple):
    """v is each cosine of each 3 x 3 patch but its mean, which spares ramps and fine texture.

    `joint` planes are the colours of one image. They share v, their root mean square, so
    that edges stay aligned and get no coloured fringes. If it is `isotropic` the two slopes share
    v in the same way, or else the prior favours edges along the axes.
    """

    alpha: float
    sigma: float
    joint: bool = True
    isotropic: bool = False

    def _images(self, x: np.ndarray) -> np.ndarray:
        return x[None] if self.joint else x[:, None]

    def value(self, x: np.ndarray) -> float:
        total = 0.0
        for image in self._images(x):
            factors = _patch_factors(image, np.float32(self.sigma / len(image)), self.isotropic)
            total += len(image) * float(np.log(factors, out=factors).sum())
        return self.alpha * total

    def gradient(self, x: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """The gradient, which is added in place to `onto` if that is given."""
        weight = np.float32(2 * self.alpha * self.sigma)
        out = np.zeros_like(x) if onto is None else onto
        for image, target in zip(self._images(x), self._images(out), strict=True):
            _patch_gradient(
                image, np.float32(self.sigma / len(image)), self.isotropic, weight, target
            )
        return out

    def hessian_bound(self, shape: Shape) -> np.ndarray:
        """A bound on the Hessian at each frequency."""
        return np.float32(2 * self.alpha * self.sigma) * _patch_gain(shape)


Prior = GradientPrior | TextPrior | PatchPrior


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
def _gradient_factors(x: np.ndarray, sigma: float) -> np.ndarray:
    out = np.empty_like(x)
    across, down = np.empty_like(x[0, 0]), np.empty_like(x[0, 0])
    for p in range(x.shape[0]):
        for i in range(x.shape[1]):
            _differences(x[p], i, across, down)
            for j in range(x.shape[2]):
                out[p, i, j] = _ONE + sigma * (across[j] * across[j] + down[j] * down[j])
    return out


@compiled
def _gradient_prior_gradient(x: np.ndarray, sigma: float, weight: float) -> np.ndarray:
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


@inner_loop
def _dct3(a: np.float32, b: np.float32, c: np.float32) -> tuple[np.float32, ...]:
    """The mean, slope and bend of three values."""
    return (a + b + c) * _MEAN, (c - a) * _SLOPE, (a + c - _TWO * b) * _CURVATURE


@inner_loop
def _patch_dct(plane: np.ndarray, i: int, first: int, count: int, out: np.ndarray) -> None:
    """The cosines of a run of patches around row i.

    Rows wrap around, which lets a single row be a signal. Columns do not.
    """
    a, b, c = plane[i - 1, first:], plane[i, first:], plane[(i + 1) % len(plane), first:]
    for j in range(count):
        left = _dct3(a[j], b[j], c[j])
        middle = _dct3(a[j + 1], b[j + 1], c[j + 1])
        right = _dct3(a[j + 2], b[j + 2], c[j + 2])
        at = j + 2
        _, out[at], out[at + _PITCH] = _dct3(left[0], middle[0], right[0])
        slopes = _dct3(left[1], middle[1], right[1])
        out[at + 2 * _PITCH], out[at + 3 * _PITCH], out[at + 4 * _PITCH] = slopes
        bends = _dct3(left[2], middle[2], right[2])
        out[at + 5 * _PITCH], out[at + 6 * _PITCH], out[at + 7 * _PITCH] = bends
    for line in range(8):
        out[line * _PITCH + count + 2] = out[line * _PITCH + count + 3] = 0


@inner_loop
def _mean_at(lines: np.ndarray, j: int) -> float:
    return (lines[j] + lines[j + 1] + lines[j + 2]) * _MEAN


@inner_loop
def _detail_at(lines: np.ndarray, j: int) -> float:
    """What a line of slopes, and the line of bends after it, add to one column."""
    k = j + _PITCH
    bend = lines[k] + lines[k + 2] - _TWO * lines[k + 1]
    return (lines[j] - lines[j + 2]) * _SLOPE + bend * _CURVATURE


@inner_loop
def _add_patch_dct_transpose(
    cosines: np.ndarray, i: int, first: int, count: int, plane: np.ndarray
) -> None:
    """Add the transpose of `_analyse` to the plane."""
    a, b, c = plane[i - 1, first:], plane[i, first:], plane[(i + 1) % len(plane), first:]
    for j in range(count + 2):
        mean = _detail_at(cosines, j) * _MEAN
        slope = (_mean_at(cosines, j + 2 * _PITCH) + _detail_at(cosines, j + 3 * _PITCH)) * _SLOPE
        bend = (
            _mean_at(cosines, j + 5 * _PITCH) + _detail_at(cosines, j + 6 * _PITCH)
        ) * _CURVATURE
        a[j] += mean - slope + bend
        b[j] += mean - _TWO * bend
        c[j] += mean + slope + bend


@inner_loop
def _factors(cosines: np.ndarray, sigma: float, isotropic: bool, out: np.ndarray) -> None:
    """1 + sigma * v**2, where v**2 is summed over the planes."""
    for n in range(len(out)):
        out[n] = _ONE + sigma * cosines[0, n] * cosines[0, n]
    for p in range(1, len(cosines)):
        for n in range(len(out)):
            out[n] += sigma * cosines[p, n] * cosines[p, n]
    for n in range(_PITCH if isotropic else 0):  # The slopes across and down.
        out[n] = out[n + 2 * _PITCH] = (out[n] + out[n + 2 * _PITCH]) / _TWO


@compiled
def _patch_factors(x: np.ndarray, sigma: float, isotropic: bool) -> np.ndarray:
    """Products of four factors each: a quarter of the logarithms, and still no overflow."""
    cosines, f = np.zeros((len(x), 8 * _PITCH), x.dtype), np.empty(8 * _PITCH, x.dtype)
    out = np.empty((x.shape[1], 2, x.shape[2] - 2), x.dtype)
    for i in range(x.shape[1]):
        for first in range(0, x.shape[2] - 2, _RUN):
            count = min(_RUN, x.shape[2] - 2 - first)
            for p in range(len(x)):
                _patch_dct(x[p], i, first, count, cosines[p])
            _factors(cosines, sigma, isotropic, f)
            for half in range(2):
                g, row = f[half * _PITCH + 2 :], out[i, half, first:]
                for j in range(count):
                    row[j] = g[j] * g[j + 2 * _PITCH] * g[j + 4 * _PITCH] * g[j + 6 * _PITCH]
    return out


@compiled
def _patch_gradient(
    x: np.ndarray, sigma: float, isotropic: bool, weight: float, out: np.ndarray
) -> None:
    cosines, factors = np.zeros((len(x), 8 * _PITCH), x.dtype), np.empty(8 * _PITCH, x.dtype)
    for i in range(x.shape[1]):
        for first in range(0, x.shape[2] - 2, _RUN):
            count = min(_RUN, x.shape[2] - 2 - first)
            for p in range(len(x)):
                _patch_dct(x[p], i, first, count, cosines[p])
            _factors(cosines, sigma, isotropic, factors)
            for p in range(len(x)):
                for n in range(len(factors)):
                    cosines[p, n] *= weight / factors[n]
                _add_patch_dct_transpose(cosines[p], i, first, count, out[p])
