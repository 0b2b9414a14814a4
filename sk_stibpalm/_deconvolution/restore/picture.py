"""One image as its restoration sees it, piece by piece, and without what was never blurred."""

from functools import partial

import numpy as np

from ..blur.explaining import explains
from ..blur.models import Blur
from ..images import borders, overlays, statistics
from ..images.planes import Range, Region, in_planes
from ..latent.request import DeblurConfig
from .calibration import Calibration

Weight = float | np.ndarray  # Of new values against those that were written before.


def blended(new: np.ndarray, old: np.ndarray, weight: Weight) -> np.ndarray:
    return new if np.all(weight == 1) else old + weight * (new - old)


class Picture:
    """Reads regions of an image in the units of its `model`, and writes them to `out`, a copy.

    Borders and overlays are not read, and `out` keeps them. With `only_holes` it keeps all pixels.
    """

    def __init__(
        self, image: np.ndarray, out: np.ndarray, blur: Blur, config: DeblurConfig, only_holes: bool
    ) -> None:
        inside = in_planes(borders.inside(image))
        blur = blur.seen_from([side.start for side in inside[1:]])
        self.image, self.out, self.only_holes = image[inside], out[inside], only_holes
        overlaid = overlays.mask(self.image, partial(explains, blur))
        self.overlaid = np.packbits(overlaid, axis=-1)
        if overlaid.any():
            np.copyto(self.out, np.nan, where=overlaid)  # For a moment, which spares a copy.
            self._measure(self.out, blur, config)
            np.copyto(self.out, self.image, where=overlaid)
        else:
            self._measure(self.image, blur, config)

    def _measure(self, image: np.ndarray, blur: Blur, config: DeblurConfig) -> None:
        values = Range.of(image)
        self.model, clipped = Calibration(image, blur, config), statistics.clipped(image)
        self.clipped = np.packbits(clipped, axis=-1)
        self.least = 0.0 if values.low >= 0 else -np.inf
        self.most = values.high if clipped.any() else np.inf

    def _unpack(self, bits: np.ndarray, region: Region) -> np.ndarray:
        """Return a region of a mask. Masks take one bit a pixel, to leave memory for more tiles."""
        rows, columns = region
        mask = np.unpackbits(bits[..., rows, :], axis=-1, count=self.image.shape[-1])
        return mask[..., columns].astype(bool)

    def read(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The planes, and where they are clipped."""
        planes = self.model.units.to_unit(self.image[in_planes(region)])
        np.copyto(planes, np.nan, where=self._unpack(self.overlaid, region))
        return planes, self._unpack(self.clipped, region)

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        where = in_planes(region)
        values = self.model.units.from_unit(sharp).clip(self.least, self.most)
        changed = np.isnan(self.image[where]) | ~(
            self._unpack(self.overlaid, region) | self.only_holes
        )
        np.copyto(self.out[where], blended(values, self.out[where], weight), where=changed)
