"""Operations on a kernel, and its fit to a given sharp image.

The centre of a kernel of length m is index ``m // 2``.
"""

import numpy as np
from scipy import fft, ndimage, signal, special

from .._compile import compiled
from .._solver import Euclidean, Geometry, Problem
from .measure import Shape

# Above this many entries an FFT beats the direct sum over a kernel's non-zeros.
_DIRECT = 45 * 45
_ISLAND = 0.036  # A part with less of the mass, and no link to the rest, is noise.
_FAINT = 0.3  # Entries this far below the typical one are half way to being haze.


def identity(shape: Shape) -> np.ndarray:
    """The kernel that does not blur."""
    return signal.unit_impulse(shape, "mid")


def gaussian(shape: Shape, width: float) -> np.ndarray:
    kernel = ndimage.gaussian_filter(identity(shape), width, mode="constant")
    return kernel / kernel.sum()


def odd(kernel: np.ndarray) -> np.ndarray:
    """The same blur with odd sides."""
    return np.pad(kernel, [(0, 1 - n % 2) for n in kernel.shape])


def transfer(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The gain of the kernel at each frequency of a real FFT of this shape."""
    wrapped = np.zeros(shape, np.float32)
    np.add.at(wrapped, offsets(kernel.shape, shape), kernel.astype(np.float32))
    return fft.rfft2(wrapped)


def offsets(size: Shape, shape: Shape) -> tuple[np.ndarray, ...]:
    """The index of a window of this `size` around the origin of a periodic array."""
    return np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(size, shape, strict=True)))


def positions(shape: Shape) -> np.ndarray:
    """The row and the column of each entry, counted from the centre."""
    return np.indices(shape) - np.reshape(shape, (2, 1, 1)) // 2


def blur(plane: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve with mirrored borders. Unobserved pixels stay so and do not spread."""
    missing = np.isnan(plane)
    if missing.any():
        seen = blur(1.0 - missing, kernel) / kernel.sum()
        blurred = blur(np.nan_to_num(plane), kernel) / np.maximum(seen, 1e-9)
        return np.where(missing | (seen < 1e-9), plane, blurred)
    kernel = odd(kernel)
    padded = np.pad(plane.astype(np.float64), [(m // 2,) * 2 for m in kernel.shape], "symmetric")
    return signal.convolve(padded, kernel, "valid")


def bounds(kernel: np.ndarray, tail: float = 0.0) -> np.ndarray:
    """For each axis, the first and last index once `tail` of the mass is cut from each end."""
    ends = []
    for profile in (kernel.sum(axis=1), kernel.sum(axis=0)):
        first, last = (np.argmax(np.cumsum(p) > tail * p.sum()) for p in (profile, profile[::-1]))
        ends.append((first, len(profile) - 1 - last))
    return np.array(ends)


def likeness(a: np.ndarray, b: np.ndarray) -> float:
    """The correlation of two kernels at the best shift, from 0 to 1, and blind to speckle."""
    a, b = (ndimage.gaussian_filter(np.pad(kernel, 3), 1.0) for kernel in (a, b))
    peak = signal.fftconvolve(a, b[::-1, ::-1]).max()
    return float(peak / np.linalg.norm(a) / np.linalg.norm(b))


def trimmed(kernel: np.ndarray) -> np.ndarray:
    """The same blur in the smallest window with odd sides."""
    middle = np.array(kernel.shape) // 2
    reach = np.abs(bounds(kernel) - middle[:, None]).max(axis=1)
    return _window(kernel, tuple(2 * reach + 1), middle)


def centred(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The kernel in a window of `shape`, with its centre of mass as central as will fit."""
    half = np.array(shape) // 2
    first, last = bounds(kernel, 0.01).T
    middle = np.rint(ndimage.center_of_mass(kernel)).astype(int)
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


def offset(kernel: np.ndarray) -> np.ndarray:
    """From the centre of mass to the nearest pixel."""
    mass = np.array(ndimage.center_of_mass(kernel))
    return np.rint(mass) - mass


def faintness(kernel: np.ndarray) -> np.ndarray:
    """For each entry: 1 where its surroundings are empty, and near 0 where they are typical."""
    near = np.abs(ndimage.uniform_filter(kernel, 3, mode="constant"))
    return 1 / (1 + near / (_FAINT * np.vdot(near, kernel)))


def entries(kernel: np.ndarray) -> float:
    """The number of entries that hold the mass: the exponential of its entropy."""
    return float(np.exp(special.entr(kernel / kernel.sum()).sum()))


def haze(kernel: np.ndarray) -> float:
    """The faintness of the kernel's mass on average."""
    return float(np.vdot(faintness(kernel), kernel))


def dehazed(kernel: np.ndarray) -> np.ndarray:
    """Without the even background that fine textures leave in a fit.

    Entries shrink less the further they rise above it, so a faint trail keeps its mass.
    """
    near = ndimage.uniform_filter(kernel, 3)
    haze = 2 * min(float(np.median(near)), 0.022 * float(kernel.max()), float(near.max()) / 4)
    if haze > 0:
        kernel = kernel * (1 - (haze / np.maximum(near, haze)) ** 2)
    return kernel / kernel.sum()


def thinned(kernel: np.ndarray) -> np.ndarray:
    """Without the skirt beside a trail. The trail's faint parts keep their share."""
    kernel = np.maximum(kernel - 0.7 * ndimage.gaussian_filter(kernel, 3, mode="constant"), 0)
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
    labels, _ = ndimage.label(support, np.ones((3, 3)))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    kernel = np.where(masses[labels] < min(_ISLAND * masses.sum(), masses.max()), 0, kernel)
    return kernel / kernel.sum()


class KernelProblem(Problem[None, np.ndarray]):
    """Minimise ``<k, A k> / 2 - <b, k>`` over k >= 0, where A is a convolution.

    This is least squares for a fixed sharp image, reduced to that image's autocorrelation
    `power` and its correlation `cross` with the blurred one. Both come as spectra on a
    canvas of `shape`; afterwards a step costs nothing like the size of the image. The
    `ridge`, and the `price` of mass at each entry of k, are relative to A's diagonal.
    """

    blocks = (1,)

    def __init__(
        self, power: np.ndarray, cross: np.ndarray, shape: Shape, ridge: float, price: np.ndarray
    ) -> None:
        size = price.shape
        lags = tuple(2 * m - 1 for m in size)
        self.auto = fft.irfft2(power, shape)[offsets(lags, shape)]
        self.auto[size[0] - 1, size[1] - 1] *= 1 + ridge
        self.cross = fft.irfft2(cross, shape)[offsets(size, shape)]
        self.cross -= price * self.auto.max()
        # A is a corner of a circulant matrix, whose eigenvalues bound its own.
        period = tuple(fft.next_fast_len(n, real=True) for n in lags)
        self.lipschitz = float(transfer(self.auto, period).real.max())

    def _times(self, kernel: np.ndarray) -> np.ndarray:
        if kernel.size > _DIRECT:
            return signal.fftconvolve(self.auto, kernel, "valid")
        return _convolve_sparse(self.auto, kernel)

    def objective(self, x: None, y: np.ndarray) -> float:
        return float(np.vdot(y, self._times(y) / 2 - self.cross))

    def gradient(self, block: int, x: None, y: np.ndarray, batch: int | None) -> np.ndarray:
        return self._times(y) - self.cross

    def geometry(self, block: int, x: None, y: np.ndarray, batch: int | None) -> Geometry:
        return Euclidean(self.lipschitz, lambda v, _: np.maximum(v, 0, out=v))


@compiled
def _convolve_sparse(auto: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The valid convolution. Rows keep the pitch of `auto`, so each term is one long loop."""
    rows, columns = kernel.shape
    pitch, flat = auto.shape[1], auto.ravel()
    out = np.zeros(rows * pitch, auto.dtype)
    for i in range(rows):
        for j in range(columns):
            weight = kernel[i, j]
            if weight != 0:
                shifted = flat[(rows - 1 - i) * pitch + columns - 1 - j :]
                for n in range((rows - 1) * pitch + columns):
                    out[n] += weight * shifted[n]
    return out.reshape(rows, pitch)[:, :columns].copy()
