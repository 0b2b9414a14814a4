"""The response |K|² of camera poses in each patch, as a smooth function of their motions.

K(u, v) is the weighted sum of ``exp(-i u row) exp(-i v column)`` over the poses. That is a product
of small matrices, and has a gradient in the motions, which a kernel of pixels has not.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import fft

from ..evidence import LENS_WIDTH, PatchSpectra
from ..operators import CameraPoses, roll_directions

# Takes a gradient in the patches' responses to that in the poses' motions.
Backward = Callable[[np.ndarray], np.ndarray]


def response_function(
    spectra: PatchSpectra,
) -> Callable[[CameraPoses], tuple[np.ndarray, Backward]]:
    """Return the map from poses to their response, (patches, frequencies), and its `Backward`."""
    return partial(_response, spectra, cache(partial(_taper_matrix, spectra)))


def _response(
    spectra: PatchSpectra, taper_matrix: Callable[[int, int], np.ndarray], poses: CameraPoses
) -> tuple[np.ndarray, Backward]:
    """Evaluate |K|² on a coarse grid of frequencies, and interpolate it as a patch shows it."""
    shifts = poses.displacements(spectra.offsets).swapaxes(0, 1)
    # So many frequencies along each axis hold the autocorrelation of a kernel.
    counts = (np.ptp(shifts, axis=1).max(axis=0) // 2 * 4 + 9).astype(int).tolist()
    u, v = ((2 * np.pi * fft.fftfreq(count)).astype(np.float32) for count in counts)
    down, across = _waves(shifts[..., 0], u), _waves(shifts[..., 1], v)
    gain = down.swapaxes(1, 2) * poses.weights.astype(np.float32) @ across
    left, right = map(taper_matrix, (0, 1), counts)
    power = left @ (gain.real**2 + gain.imag**2) @ right.T

    def backward(in_power: np.ndarray) -> np.ndarray:
        in_gain = left.T @ in_power.reshape(power.shape) @ right * (2 * gain.conj())
        in_rows = (across @ in_gain.swapaxes(1, 2) * down).imag @ u
        in_columns = (down @ in_gain * across).imag @ v
        directions = roll_directions(spectra.offsets)
        in_roll = directions[:, 0] @ in_rows + directions[:, 1] @ in_columns
        return (poses.weights * [in_rows.sum(axis=0), in_columns.sum(axis=0), in_roll]).T

    return np.maximum(power.reshape(len(power), -1), np.float32(1e-6)), backward


def _waves(shifts: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return ``exp(-i shift rate)``. NumPy's real sines are far faster than its complex `exp`."""
    angles = np.multiply.outer(shifts, -rates)
    waves = np.empty(angles.shape, np.complex64)
    waves.real, waves.imag = np.cos(angles), np.sin(angles)
    return waves


def _taper_matrix(spectra: PatchSpectra, axis: int, count: int) -> np.ndarray:
    """Map a response at `count` frequencies of an axis to what a patch shows at its own.

    That includes the lens, through which even a single pose leaves a small spot.
    """
    lags, given = np.arange(count) - count // 2, fft.fftfreq(count)
    to_lags = np.exp(2j * np.pi * np.outer(lags, given) - (2 * np.pi * LENS_WIDTH * given) ** 2)
    from_lags = np.exp(-2j * np.pi * np.outer(spectra.frequencies[axis], lags))
    return (from_lags * spectra.overlap(axis, count) @ (to_lags / count)).real.astype(np.float32)
