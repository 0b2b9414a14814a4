"""Sparse priors ``alpha * sum(log(1 + sigma * v**2))`` on some local detail v of a sharp image.

Each has a `value` and a `gradient` for float32 planes, and a `hessian_bound` at each frequency.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._runtime.jit import compiled, inner_loop
from .operators import frequencies, laplacian
from .planes import Shape

_TEXT_GRADIENT_SHARE, _TEXT_INTENSITY_SHARE = 0.4, 0.3  # Of alpha, in the text prior's two terms.
_ONE, _TWO = np.float32(1), np.float32(2)
# The orthonormal DCT basis on three points is (1, 1, 1), (-1, 0, 1), (1, -2, 1) times these.
_MEAN, _SLOPE, _CURVATURE = (np.float32(n**-0.5) for n in (3, 2, 6))
# Patches are taken in blocks along a row. Each of their eight DCT coefficients has a line in one
# buffer, with two zeros at either end. A pitch that is known when compiling lets loops vectorise.
_PITCH = 128
_BLOCK = _PITCH - 4


@lru_cache(maxsize=4)
def _patch_gain(shape: Shape) -> np.ndarray:
    """Return the summed squared gain of the 3 x 3 DCT filters but the mean. All nine sum to 9."""
    rows, columns = (np.cos(2 * np.pi * f) for f in frequencies(shape))
    return (9 - ((1 + 2 * rows) * (1 + 2 * columns)) ** 2 / 9).astype(np.float32)


class GradientPrior(NamedTuple):
    """The prior on the gradient's norm. It favours few and sharp edges, which reveal the kernel."""

    alpha: float
    sigma: float

    def value(self, x: np.ndarray) -> float:
        factors = _gradient_factors(x, np.float32(self.sigma))
        return self.alpha * float(np.log(factors, out=factors).sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        weight = np.float32(2 * self.alpha * self.sigma)
        return _gradient_prior_gradient(x, np.float32(self.sigma), weight)

    def hessian_bound(self, shape: Shape) -> np.ndarray:
        return np.float32(2 * self.alpha * self.sigma) * laplacian(shape)


class TextPrior(NamedTuple):
    """The gradient prior, plus the same penalty on each pixel's distance from the `paper` level.

    Thin strokes have as many edges sharp as blurred, but cover less paper. `sign` is -1 for dark
    ink and 1 for bright. Values on the other side of the paper cost ``sigma * v**2``.
    """

    alpha: float
    sigma: float
    paper: float
    sign: int

    @property
    def _edges(self) -> GradientPrior:
        return GradientPrior(_TEXT_GRADIENT_SHARE * self.alpha, self.sigma)

    def _distance(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's distance from the paper, and the part of it on the ink's side."""
        distance = x - np.float32(self.paper)
        return distance, np.maximum(distance, 0) if self.sign > 0 else np.minimum(distance, 0)

    def value(self, x: np.ndarray) -> float:
        distance, ink = self._distance(x)
        costs = np.log1p(self.sigma * ink**2) + self.sigma * (distance - ink) ** 2
        return self._edges.value(x) + _TEXT_INTENSITY_SHARE * self.alpha * float(costs.sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient, ink = self._distance(x)
        gradient *= np.float32(2 * _TEXT_INTENSITY_SHARE * self.alpha * self.sigma)
        gradient /= 1 + np.float32(self.sigma) * ink**2
        return self._edges.gradient(x) + gradient

    def hessian_bound(self, shape: Shape) -> np.ndarray:
        intensity_bound = np.float32(2 * _TEXT_INTENSITY_SHARE * self.alpha * self.sigma)
        return self._edges.hessian_bound(shape) + intensity_bound


class PatchPrior(NamedTuple):
    """The prior on the DCT of each 3 x 3 patch, less its mean. It spares ramps and fine texture.

    The planes are the colours of one image. Their v is the root mean square over colours, so
    that edges stay aligned and get no fringes. If it is `isotropic`, the horizontal and vertical
    slopes share a v in the same way. Otherwise the prior favours edges along the axes.
    """

    alpha: float
    sigma: float
    isotropic: bool = False

    def value(self, x: np.ndarray) -> float:
        factors = _patch_factors(x, np.float32(self.sigma / len(x)), self.isotropic)
        return self.alpha * len(x) * float(np.log(factors, out=factors).sum())

    def gradient(self, x: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """Return the gradient, added in place to `onto` if that is given."""
        out = np.zeros_like(x) if onto is None else onto
        weight = np.float32(2 * self.alpha * self.sigma)
        _patch_gradient(x, np.float32(self.sigma / len(x)), self.isotropic, weight, out)
        return out

    def hessian_bound(self, shape: Shape) -> np.ndarray:
        return np.float32(2 * self.alpha * self.sigma) * _patch_gain(shape)


Prior = GradientPrior | TextPrior | PatchPrior


@compiled
def _differences(plane: np.ndarray, i: int, across: np.ndarray, down: np.ndarray) -> None:
    """Write the forward differences in row i of a periodic plane to `across` and `down`."""
    row, below = plane[i], plane[(i + 1) % len(plane)]
    for j in range(len(row) - 1):
        across[j] = row[j + 1] - row[j]
    across[-1] = row[0] - row[-1]
    for j in range(len(row)):
        down[j] = below[j] - row[j]


@compiled
def _gradient_factors(x: np.ndarray, sigma: float) -> np.ndarray:
    """Return ``1 + sigma * |D x|²`` at each pixel, for periodic forward differences D."""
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
    """Return ``weight * D.T (D x / (1 + sigma * |D x|²))``."""
    out = np.zeros_like(x)
    across, down = np.empty_like(x[0, 0]), np.empty_like(x[0, 0])
    for p in range(x.shape[0]):
        for i in range(x.shape[1]):
            _differences(x[p], i, across, down)
            for j in range(len(across)):
                factor = weight / (_ONE + sigma * (across[j] * across[j] + down[j] * down[j]))
                across[j] *= factor
                down[j] *= factor
            row, below = out[p, i], out[p, (i + 1) % x.shape[1]]
            row[0] += across[-1] - across[0] - down[0]
            for j in range(len(row) - 1):
                row[j + 1] += across[j] - across[j + 1] - down[j + 1]
            for j in range(len(row)):
                below[j] += down[j]
    return out


@inner_loop
def _dct3(a: np.float32, b: np.float32, c: np.float32) -> tuple[np.float32, ...]:
    """Return the DCT of three values: their mean, slope and curvature."""
    return (a + b + c) * _MEAN, (c - a) * _SLOPE, (a + c - _TWO * b) * _CURVATURE


@inner_loop
def _patch_dct(plane: np.ndarray, i: int, first: int, count: int, out: np.ndarray) -> None:
    """Write the DCT of `count` patches around row i, from column `first` on, to the buffer `out`.

    Rows wrap around, which lets a single row be a signal. Columns do not.
    """
    a = plane[i - 1, first:]
    b = plane[i, first:]
    c = plane[(i + 1) % len(plane), first:]
    for j in range(count):
        left = _dct3(a[j], b[j], c[j])
        middle = _dct3(a[j + 1], b[j + 1], c[j + 1])
        right = _dct3(a[j + 2], b[j + 2], c[j + 2])
        at = j + 2
        _, out[at], out[at + _PITCH] = _dct3(left[0], middle[0], right[0])
        slopes = _dct3(left[1], middle[1], right[1])
        out[at + 2 * _PITCH], out[at + 3 * _PITCH], out[at + 4 * _PITCH] = slopes
        curvatures = _dct3(left[2], middle[2], right[2])
        out[at + 5 * _PITCH], out[at + 6 * _PITCH], out[at + 7 * _PITCH] = curvatures
    for line in range(8):
        out[line * _PITCH + count + 2] = out[line * _PITCH + count + 3] = 0


@inner_loop
def _mean_at(lines: np.ndarray, j: int) -> float:
    """Return what a line of means adds to one column."""
    return (lines[j] + lines[j + 1] + lines[j + 2]) * _MEAN


@inner_loop
def _detail_at(lines: np.ndarray, j: int) -> float:
    """Return what a line of slopes, and the line of curvatures after it, add to one column."""
    k = j + _PITCH
    curvature = lines[k] + lines[k + 2] - _TWO * lines[k + 1]
    return (lines[j] - lines[j + 2]) * _SLOPE + curvature * _CURVATURE


@inner_loop
def _add_patch_idct(dct: np.ndarray, i: int, first: int, count: int, plane: np.ndarray) -> None:
    """Apply the transpose of `_patch_dct` to the buffer `dct`, and add that to the plane."""
    a = plane[i - 1, first:]
    b = plane[i, first:]
    c = plane[(i + 1) % len(plane), first:]
    for j in range(count + 2):
        mean = _detail_at(dct, j) * _MEAN
        slope = (_mean_at(dct, j + 2 * _PITCH) + _detail_at(dct, j + 3 * _PITCH)) * _SLOPE
        curvature = (_mean_at(dct, j + 5 * _PITCH) + _detail_at(dct, j + 6 * _PITCH)) * _CURVATURE
        a[j] += mean - slope + curvature
        b[j] += mean - _TWO * curvature
        c[j] += mean + slope + curvature


@inner_loop
def _factors(dct: np.ndarray, sigma: float, isotropic: bool, out: np.ndarray) -> None:
    """Write ``1 + sigma * v**2`` for each coefficient, with v**2 summed over the planes."""
    for n in range(len(out)):
        out[n] = _ONE + sigma * dct[0, n] * dct[0, n]
    for p in range(1, len(dct)):
        for n in range(len(out)):
            out[n] += sigma * dct[p, n] * dct[p, n]
    for n in range(_PITCH if isotropic else 0):  # The slopes across and down.
        out[n] = out[n + 2 * _PITCH] = (out[n] + out[n + 2 * _PITCH]) / _TWO


@compiled
def _patch_factors(x: np.ndarray, sigma: float, isotropic: bool) -> np.ndarray:
    """Return an image's `_factors` in products of four: fewer logarithms, and still no overflow."""
    dct = np.zeros((len(x), 8 * _PITCH), x.dtype)
    factors = np.empty(8 * _PITCH, x.dtype)
    out = np.empty((x.shape[1], 2, x.shape[2] - 2), x.dtype)
    for i in range(x.shape[1]):
        for first in range(0, x.shape[2] - 2, _BLOCK):
            count = min(_BLOCK, x.shape[2] - 2 - first)
            for p in range(len(x)):
                _patch_dct(x[p], i, first, count, dct[p])
            _factors(dct, sigma, isotropic, factors)
            for half in range(2):
                g, row = factors[half * _PITCH + 2 :], out[i, half, first:]
                for j in range(count):
                    row[j] = g[j] * g[j + 2 * _PITCH] * g[j + 4 * _PITCH] * g[j + 6 * _PITCH]
    return out


@compiled
def _patch_gradient(
    x: np.ndarray, sigma: float, isotropic: bool, weight: float, out: np.ndarray
) -> None:
    """Add ``weight * C.T (C x / (1 + sigma * v**2))`` to `out`, where C is the patches' DCT."""
    dct = np.zeros((len(x), 8 * _PITCH), x.dtype)
    factors = np.empty(8 * _PITCH, x.dtype)
    for i in range(x.shape[1]):
        for first in range(0, x.shape[2] - 2, _BLOCK):
            count = min(_BLOCK, x.shape[2] - 2 - first)
            for p in range(len(x)):
                _patch_dct(x[p], i, first, count, dct[p])
            _factors(dct, sigma, isotropic, factors)
            for p in range(len(x)):
                for n in range(len(factors)):
                    dct[p, n] *= weight / factors[n]
                _add_patch_idct(dct[p], i, first, count, out[p])
