"""Make, measure, resample and denoise kernels. The centre of a side m is at index ``m // 2``.

Camera shake leaves a connected streak. So an entry is trusted as far as its neighbours have mass,
and whatever lies scattered is kernel noise: speckle, a diffuse background and small islands.
"""

import numpy as np
from scipy import ndimage, signal, special

from .planes import Shape, shrink

STREAK_THINNESS = 0.35  # The `thinness` of nearly all shakes is above this, and a disc's under it.
_CORE_THRESHOLD = 0.25  # The share of its peak that the core of a kernel rises above.
NOISE_SHARE = 0.04  # A region with a smaller share of the peak, or of the mass, is noise.
_ISOLATION_MIDPOINT = 0.3  # `isolation` is 1/2 where the local mean is this share of the typical.


def identity(shape: Shape) -> np.ndarray:
    """Return the kernel that does not blur."""
    return signal.unit_impulse(shape, "mid")


def small_gaussian(shape: Shape) -> np.ndarray:
    """Return a Gaussian whose sigma is under a pixel."""
    kernel = ndimage.gaussian_filter(identity(shape), 0.86, mode="constant")
    return kernel / kernel.sum()


def disc(radius: float) -> np.ndarray:
    """Return the blur of a lens out of focus. Pixels on its rim count by the part inside."""
    half = int(radius + 0.5)
    kernel = np.clip(radius + 0.5 - np.hypot(*(np.indices((2 * half + 1,) * 2) - half)), 0, 1)
    return kernel / kernel.sum()


def uniform(shape: Shape) -> np.ndarray:
    return np.full(shape, 1 / np.prod(shape))


def odd(kernel: np.ndarray) -> np.ndarray:
    """Pad a kernel to odd sides, without moving its centre."""
    return np.pad(kernel, [(0, 1 - n % 2) for n in kernel.shape])


def bounds(kernel: np.ndarray, tail: float = 0.0) -> np.ndarray:
    """Return the first and last index of each axis, once `tail` of the mass is cut at each end."""
    ends = []
    for profile in (kernel.sum(axis=1), kernel.sum(axis=0)):
        first, last = (np.argmax(np.cumsum(p) > tail * p.sum()) for p in (profile, profile[::-1]))
        ends.append((first, len(profile) - 1 - last))
    return np.array(ends)


def similarity(a: np.ndarray, b: np.ndarray) -> float:
    """Return the normalised correlation of two smoothed kernels at their best shift, in 0..1."""
    a, b = (ndimage.gaussian_filter(np.pad(kernel, 3), 1.0) for kernel in (a, b))
    peak = signal.fftconvolve(a, b[::-1, ::-1]).max()
    return float(peak / np.linalg.norm(a) / np.linalg.norm(b))


def trimmed(kernel: np.ndarray) -> np.ndarray:
    """Crop a kernel to the smallest window with odd sides and the same centre."""
    middle = np.array(kernel.shape) // 2
    radii = np.abs(bounds(kernel) - middle[:, None]).max(axis=1)
    return _window(kernel, tuple(2 * radii + 1), middle)


def varies(grid: np.ndarray) -> bool:
    """True if a grid of kernels, (rows, columns, height, width), holds more than one."""
    return grid.shape[:2] != (1, 1)


def mosaic(grid: np.ndarray) -> np.ndarray:
    """Draw a grid of kernels as one picture. If there are several, each has its peak at 1."""
    if not varies(grid):
        return grid[0, 0]
    height, width = trimmed(grid.sum(axis=(0, 1))).shape
    side, middle = max(height, width) + 2, np.array(grid.shape[2:]) // 2
    return np.block([[_window(k / k.max(), (side, side), middle) for k in row] for row in grid])


def centred(kernel: np.ndarray, shape: Shape, by: np.ndarray | None = None) -> np.ndarray:
    """Put a kernel in a window of `shape`, with its centroid or that of `by` as central as fits."""
    half = np.array(shape) // 2
    first, last = bounds(kernel, 0.01).T
    middle = np.rint(ndimage.center_of_mass(kernel if by is None else by)).astype(int)
    fits = last - first <= 2 * half
    middle = np.where(fits, middle.clip(last - half, first + half), (first + last) // 2)
    kernel = _window(kernel, shape, middle)
    return kernel / kernel.sum() if kernel.any() else identity(shape)


def _window(kernel: np.ndarray, shape: Shape, middle: np.ndarray) -> np.ndarray:
    """Cut out a window of `shape` around the index `middle`, with zeros beyond the kernel."""
    padded = np.pad(kernel.astype(np.float64), [(m // 2, m // 2) for m in shape])
    return padded[middle[0] :, middle[1] :][: shape[0], : shape[1]].copy()


def enlarged(kernel: np.ndarray, shape: Shape, zoom: float) -> np.ndarray:
    """Interpolate a kernel on a grid `zoom` times finer, with room on all sides of it in `shape`.

    Its centroid lands on a pixel, so that `centred` later leaves no subpixel shift.
    """
    centroid = np.array(ndimage.center_of_mass(kernel))
    middle = centroid + np.rint((bounds(kernel, 0.01).mean(axis=1) - centroid) * zoom) / zoom
    corner = middle - np.array(shape) // 2 / zoom
    finer = ndimage.affine_transform(
        kernel, np.eye(2) / zoom, corner, shape, order=1, mode="grid-constant"
    )
    return finer / finer.sum() if finer.any() else identity(shape)


def shrunk(kernels: np.ndarray, scale: float) -> np.ndarray:
    """Return a stack of kernels as they blur images that `planes.shrink` has resampled."""
    if scale >= 1:
        return kernels
    margins = [(round(2 / scale) * (m > 1),) for m in kernels.shape[1:]]
    small = shrink(np.pad(kernels, [(0,), *margins]), scale)
    return small / small.sum(axis=(1, 2), keepdims=True)


def halved(kernel: np.ndarray) -> np.ndarray:
    """Return the same blur for images from `planes.halve`, by sharing each entry bilinearly."""
    kernel = odd(kernel)
    kernel = np.pad(kernel, [(m // 2 % 2,) * 2 for m in kernel.shape])
    tent = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
    return ndimage.convolve(kernel, tent, mode="constant")[::2, ::2]


def isolation(kernel: np.ndarray) -> np.ndarray:
    """Rate each entry from 1, where its neighbourhood is empty, to near 0 where it is typical."""
    near = np.abs(ndimage.uniform_filter(kernel, 3, mode="constant"))
    return 1 / (1 + near / (_ISOLATION_MIDPOINT * np.vdot(near, kernel)))


def effective_entries(kernel: np.ndarray) -> float:
    """Return the number of entries that hold the mass: the exponential of the entropy."""
    return float(np.exp(special.entr(kernel / kernel.sum()).sum()))


def thinness(kernel: np.ndarray) -> float:
    """Return ``|gradient|² / |kernel|²``: 4 for a point, about 1 for a streak, less for a disc."""
    padded = np.pad(kernel, 1)
    energy = sum(np.square(np.diff(padded, axis=axis)).sum() for axis in (0, 1))
    return float(energy / np.vdot(kernel, kernel))


def noise_level(kernel: np.ndarray) -> float:
    """Return the mean `isolation` of the kernel's mass."""
    return float(np.vdot(isolation(kernel), kernel))


def without_background(kernel: np.ndarray) -> np.ndarray:
    """Remove the even background that fine texture leaves in a fitted kernel.

    Entries shrink less the further they rise above it, so a faint streak keeps its mass.
    """
    near = ndimage.uniform_filter(kernel, 3)
    threshold = 2 * min(float(np.median(near)), 0.022 * float(kernel.max()), float(near.max()) / 4)
    if threshold > 0:
        kernel = kernel * (1 - (threshold / np.maximum(near, threshold)) ** 2)
    return kernel / kernel.sum()


def thinned(kernel: np.ndarray) -> np.ndarray:
    """Subtract most of a smoothed copy. That removes a streak's halo, not its faint parts."""
    kernel = np.maximum(kernel - 0.7 * ndimage.gaussian_filter(kernel, 3, mode="constant"), 0)
    return kernel / kernel.sum()


def cleaned(kernel: np.ndarray, threshold: float = NOISE_SHARE) -> np.ndarray:
    """Remove regions under `threshold` times the peak, and small connected components.

    Regions are found on a smoothed copy, where a faint streak stands out from speckle.
    """
    smooth = ndimage.gaussian_filter(kernel, 0.6, mode="constant")
    # Beside a tall peak, a streak counts if it rises well above the background.
    highest = threshold * smooth.max()
    least = np.clip(10 * np.median(smooth), 0.4 * highest, highest)
    support = smooth >= least
    kernel = np.where(support & (kernel >= 0.7 * least), kernel, 0)
    labels, _ = ndimage.label(support, np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    min_mass = min(NOISE_SHARE * masses.sum(), masses.max())
    kernel = np.where(masses[labels] < min_mass, 0, kernel)
    return kernel / kernel.sum()


def pruned(kernel: np.ndarray) -> np.ndarray:
    """Return the core of a kernel, without its speckle but also without any faint tail."""
    return cleaned(kernel, _CORE_THRESHOLD)
