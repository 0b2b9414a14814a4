"""The kernel under a given sharp image."""

import numpy as np
from scipy import fft, signal

from ..._compile import compiled
from ..._solver import Euclidean, Geometry, Problem
from ..blur.convolution import offsets, transfer
from ..images.planes import Shape

# Above this many entries an FFT beats the direct sum over a kernel's non-zeros.
_DIRECT = 45 * 45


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
