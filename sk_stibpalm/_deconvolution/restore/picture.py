"""One image as its restoration sees it, piece by piece."""

import numpy as np

from ..images import statistics
from ..images.planes import Range, Region
from ..latent.request import Request
from .calibration import Calibration


class Picture:
    """Reads regions of an image in the units of its `model`, and writes them to `out`, a copy."""

    def __init__(
        self, image: np.ndarray, out: np.ndarray, request: Request, only_holes: bool
    ) -> None:
        self.image, self.out, self.only_holes = image, out, only_holes
        values = Range.of(image)
        self.model, self.clipped = Calibration(image, request), statistics.clipped(image)
        self.least = 0.0 if values.low >= 0 else -np.inf
        self.most = values.high if self.clipped.any() else np.inf

    def read(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The planes, and where they are clipped."""
        where = (..., *region)
        return self.model.units.to_unit(self.image[where]), self.clipped[where]

    def write(self, region: Region, sharp: np.ndarray) -> None:
        where = (..., *region)
        values = self.model.units.from_unit(sharp).clip(self.least, self.most)
        np.copyto(
            self.out[where], values, where=np.isnan(self.image[where]) if self.only_holes else True
        )
