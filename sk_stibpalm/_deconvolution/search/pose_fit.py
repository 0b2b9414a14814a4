"""The weights of poses that best take the gradients of cartoons to those of the data.

This is the kernel's problem, with a lattice of shifts and rolls in place of its pixels. Each tile
has a kernel of its own, which is linear in the weights. Unlike a path the weights can take any
shape, so they mend one that has taken a wrong turn.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import fft, ndimage

from ..._solver import solve
from ..blur import kernels
from ..blur.convolution import Convolution, transfer
from ..blur.poses import Poses
from ..images.planes import Shape
from .kernel_fit import Cartoons, Matching, Quadratic, by_lags

_ROOM = 4  # The cells that are left around the first poses.
_FAINT, _MOST = 0.01, 2500  # Poses are active near this share of the peak, and at most so many.
_SPARSITY = 0.02
_VARIANCE = 0.5  # A share of the usual one, since a tile's own roll spreads its kernel as well.
_POWER_STEPS, _SAFETY = 5, 1.15  # Those that find the curvature, and the margin on it.


class Lattice(NamedTuple):
    """Weights as an array over shift down, shift right and roll. A cell's roll is the `pitch`."""

    pitch: float

    def weights(self, poses: Poses) -> np.ndarray:
        cells = poses.places / [1, 1, self.pitch]
        edges = [np.arange(-n - 0.5, n + 1) for n in np.ceil(np.abs(cells).max(axis=0)) + _ROOM]
        return ndimage.gaussian_filter(np.histogramdd(cells, edges, weights=poses.weights)[0], 0.5)

    def poses(self, weights: np.ndarray, active: np.ndarray) -> Poses:
        places = (np.argwhere(active) - np.array(weights.shape) // 2) * [1, 1, self.pitch]
        return Poses(places, weights[active] / weights[active].sum())


class PoseFit(NamedTuple):
    """Fits a lattice's weights to tiles at some `arms`, whose kernels fit a window of `size`."""

    matching: Matching
    lattice: Lattice
    arms: np.ndarray
    size: Shape

    def improved(self, weights: np.ndarray, cartoons: Cartoons, variance: float) -> np.ndarray:
        near = ndimage.maximum_filter(ndimage.uniform_filter(weights, 3, mode="constant"), 3)
        active = near > max(_FAINT * near.max(), np.sort(near, None)[-_MOST:][0])
        poses, matching = self.lattice.poses(weights, active), self.matching
        projection = poses.projection(self.arms, self.size)
        local = (projection @ poses.weights).reshape(-1, *self.size)
        ends = np.cumsum([len(canvas.low) for canvas in matching.canvases])
        blurs = [Convolution(part, matching.shape) for part in np.split(local, ends[:-1])]
        moments = matching.moments(cartoons(blurs), blurs, max(self.size), apart=True)
        gain = np.concatenate([blur.gain for blur in blurs])
        power, cross = matching.normal(moments, gain, _VARIANCE * variance)
        auto, cross = by_lags(power, cross, matching.shape, self.size, matching.ridge)
        price = _SPARSITY * np.vdot(local, local) / len(local) * kernels.isolation(weights)[active]
        problem = PoseProblem(auto, cross, projection, price, poses.weights)
        fit = np.zeros_like(weights)
        fit[active] = solve(problem, None, poses.weights, matching.settings).y
        return fit / fit.sum() if 0 < fit.sum() < np.inf else weights


class PoseProblem(Quadratic):
    """The sum of a `KernelProblem` for each tile, over weights >= 0 with this `projection`."""

    def __init__(
        self,
        auto: np.ndarray,
        cross: np.ndarray,
        projection: sp.csc_array,
        price: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.projection, self.size = projection, cross.shape[1:]
        self.period = tuple(fft.next_fast_len(n, real=True) for n in auto.shape[1:])
        self.gain = transfer(auto, self.period).real
        self.cross = projection.T @ cross.ravel() - price * auto.max(axis=(1, 2)).sum()
        probe = (start > 0) + np.float32(0.3)
        for _ in range(_POWER_STEPS):
            probe = self._times(probe / (np.linalg.norm(probe) or 1))
        self.lipschitz = _SAFETY * float(np.linalg.norm(probe))

    def _times(self, weights: np.ndarray) -> np.ndarray:
        spectra = fft.rfft2((self.projection @ weights).reshape(-1, *self.size), self.period)
        local = fft.irfft2(spectra * self.gain, self.period)[:, : self.size[0], : self.size[1]]
        return self.projection.T @ local.ravel()
