"""What is solved for: all colours at full size, or a photograph's colour and then its brightness.

A camera records colour at half of its resolution, and the eye needs no more. So a photograph is
first restored at half size, which settles all but the finest detail. One plane at full size then
adds that in a few steps. Its light is a sum of the colours' light, and so has the same blur.
"""

import numpy as np

from ..images.colours import LUMA
from ..images.planes import Region, Shape, doubled, halved, in_planes, widened, within
from ..images.tone import Curve
from ..latent.problem import ImageProblem
from .picture import Picture, Weight, blended
from .tone_curve import step_count

_MIN_LAYERED_PIXELS = 200_000  # Smaller pictures are soon done in any case.
_MIN_LAYERED_BLUR = 5  # In pixels. A shorter blur has left fine colour that is worth restoring.
# The shares of the usual steps that the two layers take. Colour beside clipped lights settles
# last, and is given longer where that costs little: the pair is for pictures of so many pixels.
_COLOUR_STEPS, _COLOUR_STEPS_PIXELS, _LUMA_STEPS = (1.2, 0.72), (1e6, 6e6), 0.42


def layers(picture: Picture) -> list["Layer"]:
    """Those that restore the picture, in their order. Linear data may be measurements."""
    model, (channels, height, width) = picture.model, picture.image.shape
    worthwhile = height * width >= _MIN_LAYERED_PIXELS and max(model.blur.size) >= _MIN_LAYERED_BLUR
    if model.curve is None or channels != 3 or not worthwhile or np.isnan(picture.image.min()):
        return [Whole(picture)]
    colour = Colour(picture)
    return [colour, Brightness(picture, model.curve, colour.sharp)]


class Whole:
    """All channels at full size."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self.model, self.shape = picture, picture.model, picture.image.shape
        self.margins = [m // 2 + 16 for m in self.model.blur.size]

    def problem(self, region: Region) -> ImageProblem:
        return self.model.problem(region, *self.picture.read(region))

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        self.picture.write(region, sharp, weight)


class Colour:
    """The three colours at half size, which are kept in `sharp`."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self.model = picture, picture.model.halved()
        self.shape: Shape = (3, *((n + 1) // 2 for n in picture.image.shape[1:]))
        self.margins = [m // 3 + 6 for m in self.model.blur.size]
        share = float(np.interp(picture.image[0].size, _COLOUR_STEPS_PIXELS, _COLOUR_STEPS))
        self.steps = round(share * step_count(picture.model.blur))
        self.sharp = np.empty(self.shape, np.float32)

    def problem(self, region: Region) -> ImageProblem:
        planes, clipped = self.picture.read(tuple(slice(2 * s.start, 2 * s.stop) for s in region))
        clipped = halved(clipped.view(np.uint8)) > 0
        return self.model.problem(region, halved(planes), clipped, self.steps)

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        target = self.sharp[in_planes(region)]
        target[:] = blended(sharp, target, weight)


class Brightness:
    """One plane at full size. It starts from the restored `colour`, and is written with that."""

    def __init__(self, picture: Picture, curve: Curve, colour: np.ndarray) -> None:
        self.picture, self.model, self.curve, self.colour = picture, picture.model, curve, colour
        self.shape: Shape = (1, *picture.image.shape[1:])
        # The start knows what lies beyond a tile, so little of that is needed.
        self.margins = [m // 8 + 9 for m in self.model.blur.size]
        self.steps = round(_LUMA_STEPS * step_count(self.model.blur))

    def problem(self, region: Region) -> ImageProblem:
        planes, clipped = self.picture.read(region)
        # Green is most of the brightness, which is only a bound where that is clipped.
        problem = self.model.problem(region, self._of(planes), clipped[1:2], self.steps)
        axes = zip(region, problem.canvas.window[1:], problem.canvas.shape, strict=True)
        covered = tuple(slice(s.start - w.start, s.start - w.start + n) for s, w, n in axes)
        problem.initial = self._of(doubled(self.colour, covered))
        return problem

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        colour = doubled(self.colour, region) + self._fine_colour(region)
        self.picture.write(region, colour + (sharp - self._of(colour)), weight)

    def _of(self, colours: np.ndarray) -> np.ndarray:
        light = np.einsum("c,cij->ij", LUMA.astype(np.float32), self.curve.light(colours)[0])
        return self.curve.values(light[None])

    def _fine_colour(self, region: Region) -> np.ndarray:
        """What halving takes from the picture. It is put back, so that nothing is lost."""
        around = widened(region, [2 + s.start % 2 for s in region])
        planes, inner = self.picture.read(around)[0], within(region, around)
        return np.nan_to_num(planes[in_planes(inner)] - doubled(halved(planes), inner), copy=False)


Layer = Whole | Colour | Brightness
