"""The image at every scale."""

import math
from functools import cache

import numpy as np

from ..blur.convolution import Canvas, laplacian, times, to_pixels, transfer
from ..images import statistics
from ..images.planes import Range, best_tiles, shrink
from .likelihood import Evidence, Spectrum

ZOOM = math.sqrt(2)
# A level is represented by its best tiles: this many pixels for each of the kernel's, up to a cap.
_PIXELS_AN_ENTRY, _PIXELS = 400, 260_000
WRONG_WAY = 0.01  # Less evidence from the phase than this is chance.
_WIENER = np.float32(0.01)  # The weight of squared gradients in a quick restoration.


class Pyramid:
    """Grey planes in 0..1 at every scale. Level 0 is the full size."""

    def __init__(self, planes: np.ndarray, clipped: np.ndarray) -> None:
        self.planes = cache(lambda level: shrink(planes, ZOOM**-level))
        self.clipped = cache(lambda level: _shrink_mask(clipped, ZOOM**-level))
        spectrum = self.planes  # Not through self, which would tie these arrays into a cycle.
        self.spectrum = cache(lambda level: Spectrum(spectrum(level)))
        self.sample = planes[best_tiles(planes, 256, _PIXELS)]
        self.noise = statistics.noise(self.sample)

    @property
    def is_mute(self) -> bool:
        """Whether the planes are too small or too flat to speak for any kernel."""
        return self.spectrum(0).plain is None

    def weigh(self, kernel: np.ndarray, level: int = 0) -> Evidence:
        """The mean evidence at a level and at half its size, where a long blur shows best."""
        halved = shrink(np.pad(kernel, [(4 * (m > 1),) for m in kernel.shape])[None], 0.5)
        fine = self.spectrum(level).weigh(kernel)
        coarse = self.spectrum(level + 2).weigh(halved[0] / halved.sum())
        return Evidence(*(np.add(fine, coarse) / 2).tolist())

    def overshoot(self, kernel: np.ndarray) -> float:
        """How far Wiener's filter drives the picture out of its range, in standard deviations."""
        canvas = Canvas(self.sample, np.zeros((), bool), kernel.shape)
        gain = transfer(kernel, canvas.shape)
        inverse = gain.conj() / (np.abs(gain) ** 2 + _WIENER * laplacian(canvas.shape))
        sharp = to_pixels(times(canvas.start, inverse), canvas.shape)[canvas.window]
        excess = np.abs(sharp - sharp.clip(*Range.of(self.planes(0)))).mean()
        return float(excess / (np.nanstd(self.sample) + 1e-9))


def _shrink_mask(mask: np.ndarray, scale: float) -> np.ndarray | None:
    return shrink(mask.astype(np.float32), scale) > 0.2 if mask.any() else None
