"""Operations on a kernel. The centre of one of length m is index ``m // 2``.

The constants of its cleaning serve one principle: a shake leaves a connected trail. So an entry
is judged by its surroundings, and what lies scattered (speckle, haze, islands) is noise.
"""

import numpy as np
from scipy import ndimage, signal, special

from .planes import Shape, shrink

_MIN_COMPONENT_MASS = 0.036  # A part with less of the mass, and no link to the rest, is noise.
_ISOLATION_MIDPOINT = 0.3  # Entries this far below the typical one are half way to being haze.


def identity(shape: Shape) -> np.ndarray:
    """The kernel that does not blur."""
    return signal.unit_impulse(shape, "mid")


def small_gaussian(shape: Shape) -> np.ndarray:
    """A Gaussian that is under a pixel wide."""
    kernel = ndimage.gaussian_filter(identity(shape), 0.86, mode="constant")
    return kernel / kernel.sum()


def disc(radius: float) -> np.ndarray:
    """The blur of a lens out of focus. Pixels on its rim count by the part that is inside."""
    half = int(radius + 0.5)
    kernel = np.clip(radius + 0.5 - np.hypot(*(np.indices((2 * half + 1,) * 2) - half)), 0, 1)
    return kernel / kernel.sum()


def uniform(shape: Shape) -> np.ndarray:
    return np.full(shape, 1 / np.prod(shape))


def odd(kernel: np.ndarray) -> np.ndarray:
    """The same blur with odd sides."""
    return np.pad(kernel, [(0, 1 - n % 2) for n in kernel.shape])


def bounds(kernel: np.ndarray, tail: float = 0.0) -> np.ndarray:
    """For each axis, the first and last index once `tail` of the mass is cut from each end."""
    ends = []
    for profile in (kernel.sum(axis=1), kernel.sum(axis=0)):
        first, last = (np.argmax(np.cumsum(p) > tail * p.sum()) for p in (profile, profile[::-1]))
        ends.append((first, len(profile) - 1 - last))
    return np.array(ends)


def similarity(a: np.ndarray, b: np.ndarray) -> float:
    """The correlation of two kernels at the best shift, from 0 to 1, and blind to speckle."""
    a, b = (ndimage.gaussian_filter(np.pad(kernel, 3), 1.0) for kernel in (a, b))
    peak = signal.fftconvolve(a, b[::-1, ::-1]).max()
    return float(peak / np.linalg.norm(a) / np.linalg.norm(b))


def trimmed(kernel: np.ndarray) -> np.ndarray:
    """The same blur in the smallest window with odd sides."""
    middle = np.array(kernel.shape) // 2
    reach = np.abs(bounds(kernel) - middle[:, None]).max(axis=1)
    return _window(kernel, tuple(2 * reach + 1), middle)


def varies(grid: np.ndarray) -> bool:
    """Whether (rows, columns, height, width) kernels are more than one."""
    return grid.shape[:2] != (1, 1)


def mosaic(grid: np.ndarray) -> np.ndarray:
    """A picture of such a grid: its one kernel, or else all, each with its peak at 1."""
    if not varies(grid):
        return grid[0, 0]
    height, width = trimmed(grid.sum(axis=(0, 1))).shape
    side, middle = max(height, width) + 2, np.array(grid.shape[2:]) // 2
    return np.block([[_window(k / k.max(), (side, side), middle) for k in row] for row in grid])


def centred(kernel: np.ndarray, shape: Shape, by: np.ndarray | None = None) -> np.ndarray:
    """In a window of `shape`, with its centre of mass, or that of `by`, as central as will fit."""
    half = np.array(shape) // 2
    first, last = bounds(kernel, 0.01).T
    middle = np.rint(ndimage.center_of_mass(kernel if by is None else by)).astype(int)
    fits = last - first <= 2 * half
    middle = np.where(fits, middle.clip(last - half, first + half), (first + last) // 2)
    kernel = _window(kernel, shape, middle)
    return kernel / kernel.sum() if kernel.any() else identity(shape)


def _window(kernel: np.ndarray, shape: Shape, middle: np.ndarray) -> np.ndarray:
    padded = np.pad(kernel.astype(np.float64), [(m // 2, m // 2) for m in shape])
    return padded[middle[0] :, middle[1] :][: shape[0], : shape[1]].copy()


def enlarged(kernel: np.ndarray, shape: Shape, zoom: float) -> np.ndarray:
    """The kernel on a grid `zoom` times finer, with room on all sides.

    Its centre of mass lands on a pixel, so that `centred` can later leave no shift.
    """
    mass = np.array(ndimage.center_of_mass(kernel))
    middle = mass + np.rint((bounds(kernel, 0.01).mean(axis=1) - mass) * zoom) / zoom
    corner = middle - np.array(shape) // 2 / zoom
    finer = ndimage.affine_transform(
        kernel, np.eye(2) / zoom, corner, shape, order=1, mode="grid-constant"
    )
    return finer / finer.sum() if finer.any() else identity(shape)


def shrunk(kernel: np.ndarray, scale: float) -> np.ndarray:
    """The same blur between images that `shrink` has made smaller."""
    margin = round(2 / scale)
    small = shrink(np.pad(kernel, [(margin * (m > 1),) for m in kernel.shape])[None], scale)[0]
    return small / small.sum()


def halved(kernel: np.ndarray) -> np.ndarray:
    """The same blur between `planes.halved` images. Each entry is shared by its distance."""
    kernel = odd(kernel)
    kernel = np.pad(kernel, [(m // 2 % 2,) * 2 for m in kernel.shape])
    tent = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
    return ndimage.convolve(kernel, tent, mode="constant")[::2, ::2]


def isolation(kernel: np.ndarray) -> np.ndarray:
    """For each entry: 1 where its surroundings are empty, and near 0 where they are typical."""
    near = np.abs(ndimage.uniform_filter(kernel, 3, mode="constant"))
    return 1 / (1 + near / (_ISOLATION_MIDPOINT * np.vdot(near, kernel)))


def effective_entries(kernel: np.ndarray) -> float:
    """The number of entries that hold the mass: the exponential of its entropy."""
    return float(np.exp(special.entr(kernel / kernel.sum()).sum()))


def rms_radius(kernel: np.ndarray) -> float:
    """The root mean square distance of the mass from its centre."""
    offsets = np.indices(kernel.shape) - np.reshape(ndimage.center_of_mass(kernel), (2, 1, 1))
    return float(np.sqrt(np.average(np.square(offsets).sum(axis=0), weights=kernel)))


def thinness(kernel: np.ndarray) -> float:
    """The energy of its slopes over its own: 4 for a dot, about 1 for a trail, less for a disc."""
    padded = np.pad(kernel, 1)
    return float(
        sum(np.square(np.diff(padded, axis=a)).sum() for a in (0, 1)) / np.vdot(kernel, kernel)
    )


def noise_level(kernel: np.ndarray) -> float:
    """The isolation of the kernel's mass on average."""
    return float(np.vdot(isolation(kernel), kernel))


def without_background(kernel: np.ndarray) -> np.ndarray:
    """Without the even background that fine textures leave in a fit.

    Entries shrink less the further they rise above it, so a faint trail keeps its mass.
    """
    near = ndimage.uniform_filter(kernel, 3)
    haze = 2 * min(float(np.median(near)), 0.022 * float(kernel.max()), float(near.max()) / 4)
    if haze > 0:
        kernel = kernel * (1 - (haze / np.maximum(near, haze)) ** 2)
    return kernel / kernel.sum()


def thinned(kernel: np.ndarray, share: float = 0.7, width: float = 3) -> np.ndarray:
    """Without the skirt beside a trail. The trail's faint parts keep their share."""
    kernel = np.maximum(kernel - share * ndimage.gaussian_filter(kernel, width, mode="constant"), 0)
    return kernel / kernel.sum()


def cleaned(kernel: np.ndarray, floor: float) -> np.ndarray:
    """Without regions under `floor` of the peak, or small islands.

    Regions are judged on a smoothed copy, where a faint trail stands out from speckle.
    """
    smooth = ndimage.gaussian_filter(kernel, 0.6, mode="constant")
    # Beside a tall peak, a trail counts if it rises well above the background.
    highest = floor * smooth.max()
    least = np.clip(10 * np.median(smooth), 0.4 * highest, highest)
    support = smooth >= least
    kernel = np.where(support & (kernel >= 0.7 * least), kernel, 0)
    labels, _ = ndimage.label(support, np.ones((3,) * kernel.ndim))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    kernel = np.where(
        masses[labels] < min(_MIN_COMPONENT_MASS * masses.sum(), masses.max()), 0, kernel
    )
    return kernel / kernel.sum()
