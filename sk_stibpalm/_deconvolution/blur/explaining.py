"""Whether a crisp feature went through a blur, as a lamp's streak did and a hot pixel did not."""

import numpy as np

from ..images.planes import Region, widened
from .convolution import Canvas, filtered, laplacian, transfer
from .models import Blur

_INVERSE_FLOOR = 0.2  # Bounds the inverse filter, as a share of the power that fine detail keeps.
_MIN_KURTOSIS_RATIO = 0.8  # The share of its kurtosis under which detail has been scattered.


def explains(blur: Blur, plane: np.ndarray, region: Region) -> bool:
    """Undoing a blur gathers what went through it, and scatters all else into echoes."""
    kernel = blur.at([(side.start + side.stop) / 2 for side in region])
    around = plane[widened(region, kernel.shape)]
    canvas = Canvas(around[None], np.zeros((), bool), kernel.shape)
    fine, gain = laplacian(canvas.shape), transfer(kernel, canvas.shape)
    passed = np.abs(gain) ** 2
    inverse = gain.conj() / (
        passed + _INVERSE_FLOOR * np.average(passed, weights=fine) + np.float32(1e-9)
    )
    before, after = (filtered(canvas.guess, g)[canvas.window] for g in (fine, fine * inverse))
    return _kurtosis(after) > _MIN_KURTOSIS_RATIO * _kurtosis(before)


def _kurtosis(values: np.ndarray) -> float:
    squares = np.square(values, dtype=np.float64)
    return float(np.square(squares).mean() / (squares.mean() ** 2 + 1e-300))
