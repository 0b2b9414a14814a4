"""The weights of poses."""

import numpy as np
import scipy.sparse as sp
from scipy import fft, ndimage

from ..._solver import solve
from ..blur import kernels
from ..blur.convolution import Convolution, transfer
from ..blur.poses import Poses
from ..images.planes import Shape
from .kernel_fit import KernelProblem, LatentUpdate, Matching, by_lags

_GRID_MARGIN = 4  # Empty cells around the first poses, into which the weights may spread.
_ACTIVE_LEVEL, _MAX_ACTIVE = 0.01, 2500  # Fit cells near this share of the peak, at most so many.
_POSE_L1 = 0.02  # The weight of the l1 penalty on isolated poses, relative to the Hessian.
_POSE_VARIANCE = 0.5  # A share of the usual one, since the roll within a tile widens its blur too.
_POWER_ITERATIONS, _LIPSCHITZ_MARGIN = 5, 1.15  # So few fall short, which the factor makes up for.


def poses_to_grid(poses: Poses, roll_step: float) -> np.ndarray:
    """Return a smoothed histogram of the poses, over (shift down, shift right, roll)."""
    cells = poses.places / [1, 1, roll_step]
    radii = np.ceil(np.abs(cells).max(axis=0)) + _GRID_MARGIN
    edges = [np.arange(-radius - 0.5, radius + 1) for radius in radii]
    histogram, _ = np.histogramdd(cells, edges, weights=poses.weights)
    return ndimage.gaussian_filter(histogram, 0.5)


def grid_to_poses(weights: np.ndarray, active: np.ndarray, roll_step: float) -> Poses:
    """Return the `active` cells of such a histogram as poses."""
    motions = (np.argwhere(active) - np.array(weights.shape) // 2) * [1, 1, roll_step]
    return Poses(motions, weights[active] / weights[active].sum())


def update_pose_weights(
    roll_step: float,
    offsets: np.ndarray,
    window: Shape,
    matching: Matching,
    weights: np.ndarray,
    update_latents: LatentUpdate,
    variance: float,
) -> np.ndarray:
    """Do one round for a grid of pose weights, as `update_kernel` does for a kernel.

    The tile at each of the `offsets` has a kernel of its own, which is linear in the weights.
    """
    density = ndimage.maximum_filter(ndimage.uniform_filter(weights, 3, mode="constant"), 3)
    active = density > max(_ACTIVE_LEVEL * density.max(), np.sort(density, None)[-_MAX_ACTIVE:][0])
    poses = grid_to_poses(weights, active, roll_step)
    projection = poses.projection(offsets, window)
    local = (projection @ poses.weights).reshape(-1, *window)
    ends = np.cumsum([len(image.low) for image in matching.images])
    blurs = [Convolution(group, matching.shape) for group in np.split(local, ends[:-1])]
    power, cross = matching.normal_equations(
        update_latents(blurs), blurs, max(window), _POSE_VARIANCE * variance, per_tile=True
    )
    auto, cross = by_lags(power, cross, matching.shape, window, matching.ridge)
    l1_weights = _POSE_L1 * np.vdot(local, local) / len(local) * kernels.isolation(weights)[active]
    problem = pose_problem(auto, cross, projection, l1_weights, poses.weights)
    fitted = np.zeros_like(weights)
    fitted[active] = solve(problem, None, poses.weights, matching.settings).y
    return fitted / fitted.sum() if 0 < fitted.sum() < np.inf else weights


def pose_problem(
    auto: np.ndarray,
    cross: np.ndarray,
    projection: sp.csc_array,
    l1_weights: np.ndarray,
    start: np.ndarray,
) -> KernelProblem:
    """Return the sum of each tile's `kernel_problem`, for the kernels ``projection @ weights``."""
    height, width = cross.shape[1:]
    period = tuple(fft.next_fast_len(n, real=True) for n in auto.shape[1:])
    eigenvalues = transfer(auto, period).real

    def multiply(weights: np.ndarray) -> np.ndarray:
        spectra = fft.rfft2((projection @ weights).reshape(-1, height, width), period)
        products = fft.irfft2(spectra * eigenvalues, period)[:, :height, :width]
        return projection.T @ products.ravel()

    rhs = projection.T @ cross.ravel() - l1_weights * auto.max(axis=(1, 2)).sum()
    vector = (start > 0) + np.float32(0.3)
    for _ in range(_POWER_ITERATIONS):
        vector = multiply(vector / (np.linalg.norm(vector) or 1))
    return KernelProblem(multiply, rhs, _LIPSCHITZ_MARGIN * float(np.linalg.norm(vector)))
