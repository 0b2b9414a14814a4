"""One image as its restoration sees it, piece by piece, and without what was never blurred."""

from functools import partial

import numpy as np

from ..blur.explaining import explains
from ..images import borders, overlays, statistics
from ..images.planes import Range, Region, in_planes
from ..latent.request import Request
from .calibration import Calibration

Weight = float | np.ndarray  # Of new values against those that were written before.


def blended(new: np.ndarray, old: np.ndarray, weight: Weight) -> np.ndarray:
    return new if np.all(weight == 1) else old + weight * (new - old)


class Picture:
    """Reads regions of an image in the units of its `model`, and writes them to `out`, a copy.

    Borders and overlays are not read, and `out` keeps them. With `only_holes` it keeps all pixels.
    """

    def __init__(
        self, image: np.ndarray, out: np.ndarray, request: Request, only_holes: bool
    ) -> None:
        inside = in_planes(borders.inside(image))
        request = request.within(inside[1:])
        self.image, self.out, self.only_holes = image[inside], out[inside], only_holes
        overlaid = overlays.mask(self.image, partial(explains, request.blur))
        self.overlaid = _Packed(overlaid)
        if overlaid.any():
            np.copyto(self.out, np.nan, where=overlaid)  # For a moment, which spares a copy.
            self._measure(self.out, request)
            np.copyto(self.out, self.image, where=overlaid)
        else:
            self._measure(self.image, request)

    def _measure(self, image: np.ndarray, request: Request) -> None:
        values = Range.of(image)
        self.model, clipped = Calibration(image, request), statistics.clipped(image)
        self.clipped = _Packed(clipped)
        self.least = 0.0 if values.low >= 0 else -np.inf
        self.most = values.high if clipped.any() else np.inf

    def read(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The planes, and where they are clipped."""
        planes = self.model.units.to_unit(self.image[in_planes(region)])
        np.copyto(planes, np.nan, where=self.overlaid[region])
        return planes, self.clipped[region]

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        where = in_planes(region)
        values = self.model.units.from_unit(sharp).clip(self.least, self.most)
        changed = np.isnan(self.image[where]) | ~(self.overlaid[region] | self.only_holes)
        np.copyto(self.out[where], blended(values, self.out[where], weight), where=changed)


class _Packed:
    """A mask of one bit a pixel, which leaves memory for more tiles."""

    def __init__(self, mask: np.ndarray) -> None:
        self.bits, self.width = np.packbits(mask, axis=-1), mask.shape[-1]

    def __getitem__(self, region: Region) -> np.ndarray:
        rows, columns = region
        mask = np.unpackbits(self.bits[..., rows, :], axis=-1, count=self.width)
        return mask[..., columns].astype(bool)
