"""The final image, in overlapping tiles that bound the memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import fft

from .._runtime.threads import borrow_threads, n_threads, parallel_map
from .._solver import Status
from . import image_stats, masks
from .colours import LUMA, ToneCurve
from .latent import ImageProblem
from .masks import was_blurred
from .nonblind import RestorationModel, step_count
from .operators import Blur
from .params import DeblurConfig
from .planes import Region, Shape, ValueRange, halve, in_planes, relative_to, upsample, widen

# The side of a tile of one plane is at most about this. It is less if that would leave under so
# many tiles to share out, unless its margins would then cost more than it does.
_MAX_TILE_SIDE, _ENOUGH_TILES, _MIN_SIDE_PER_MARGIN, _MIN_TILE_SIDE = 480, 16, 3, 256
_FFT_LEEWAY = 1.2  # It may be so many times longer, if that suits the FFT.
_FEATHER_WIDTH = 16  # Neighbours are blended over at most so many pixels.
# Beyond this length of blur a tile takes so long that only the main thread may have it: no other
# hears Ctrl-C.
_MAX_PARALLEL_BLUR = 200
_SOLVER_BYTES = 80  # Of a canvas that is being solved: 20 arrays in single precision.
# However many threads there are, a restoration holds at most so many bytes for each value of the
# picture, or of one of 12 megapixels in colour if it is smaller. The result and the colour at half
# size take the second number, and the tiles in hand the rest.
_TOTAL_BYTES, _RESULT_BYTES, _MIN_BUDGET_VALUES = 9.6, 5.2, 36e6


def restore(image: np.ndarray, out: np.ndarray, blur: Blur, config: DeblurConfig) -> set[Status]:
    """Write the restoration into `out`, a copy of the image, and say how the runs ended."""
    values = ValueRange.of(image)
    if values.low == values.high:
        out[:] = values.low
        return set()
    # Without blur there is nothing to undo, but holes are still filled.
    idle = blur.size == (1, 1) and config.alpha == "auto"
    if idle and not np.isnan(image).any():
        return set()
    picture = MaskedImage(image, out, blur, config, only_holes=idle)
    memory = _TOTAL_BYTES * max(image.size, _MIN_BUDGET_VALUES) - _RESULT_BYTES * image.size
    return {end for layer in _layers(picture) for end in _solve_layer(layer, config, memory)}


_Feather = tuple[Region, np.ndarray, np.ndarray]


def _solve_layer(layer: Layer, config: DeblurConfig, memory: float) -> list[Status]:
    def solve_tile(task: tuple[Region, int]) -> tuple[Status, list[_Feather]]:
        kept, seed = task
        region = widen(kept, layer.margins)
        problem = layer.problem(region)
        result = problem.solve(config._replace(rng=np.random.RandomState(seed)))
        sharp = problem.pixels(result.x)[problem.domain.interior]
        layer.write(kept, sharp[in_planes(relative_to(kept, region))], 1.0)
        return result.status, list(_feather_strips(sharp, kept, region))

    tiles, values = _plan_tiles(layer)
    at_once = max(2, int(memory / (_SOLVER_BYTES * values)))
    with borrow_threads(
        1 if max(layer.model.blur.size) > _MAX_PARALLEL_BLUR else min(n_threads(), at_once)
    ):
        solved = parallel_map(solve_tile, list(zip(tiles, config.seeds(len(tiles)), strict=True)))
    for _, laps in solved:
        for lap in laps:
            layer.write(*lap)
    return [status for status, _ in solved]


def _feather_strips(sharp: np.ndarray, kept: Region, region: Region) -> Iterator[_Feather]:
    """Those below and to the right of what is `kept`, from the solution of a `region`."""
    for axis, side in enumerate(kept):
        width = min(_FEATHER_WIDTH, region[axis].start + sharp.shape[axis + 1] - side.stop)
        if width > 0:
            strip = (*kept[:axis], slice(side.stop, side.stop + width), *kept[axis + 1 :])
            weight = np.linspace(1, 0, width + 2)[1:-1].reshape(-1, *[1] * (1 - axis))
            yield strip, sharp[in_planes(relative_to(strip, region))].copy(), weight


def _plan_tiles(layer: Layer) -> tuple[list[Region], int]:
    """The regions that are written, and about how many values are solved for in each."""
    planes, *size = layer.shape
    extras = np.add(layer.model.blur.size, np.multiply(2, layer.margins)).tolist()
    side = min(
        _MAX_TILE_SIDE / planes**0.25,
        max(math.sqrt(math.prod(size) / _ENOUGH_TILES), _MIN_TILE_SIDE),
    )
    tiles = list(
        product(*(_split_axis(n, side, extra) for n, extra in zip(size, extras, strict=True)))
    )
    domain = (s.stop - s.start + n for s, n in zip(tiles[-1], extras, strict=True))
    return tiles, planes * math.prod(domain)


def _split_axis(length: int, side: float, extra: int) -> list[slice]:
    """Equal pieces of an axis, of which each is solved with so many `extra` pixels."""
    side = max(side, _MIN_SIDE_PER_MARGIN * extra)
    usual = max(1, round(length / side))
    counts = range(min(math.ceil(length / side / _FFT_LEEWAY), usual), usual + 1)
    count = min(counts, key=lambda n: n * fft.next_fast_len(-(-length // n) + extra, real=True))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


# One image as its restoration sees it, piece by piece, and without what was never blurred.


Weight = float | np.ndarray  # Of new values against those that were written before.


def _blend(new: np.ndarray, old: np.ndarray, weight: Weight) -> np.ndarray:
    return new if np.all(weight == 1) else old + weight * (new - old)


class MaskedImage:
    """Reads regions of an image in the units of its `model`, and writes them to `out`, a copy.

    Borders and overlays are not read, and `out` keeps them. With `only_holes` it keeps all pixels.
    """

    def __init__(
        self, image: np.ndarray, out: np.ndarray, blur: Blur, config: DeblurConfig, only_holes: bool
    ) -> None:
        inside = in_planes(masks.inside_borders(image))
        blur = blur.with_origin([side.start for side in inside[1:]])
        self.image, self.out, self.only_holes = image[inside], out[inside], only_holes
        overlaid = masks.overlay_mask(self.image, partial(was_blurred, blur))
        self.overlaid = np.packbits(overlaid, axis=-1)
        if overlaid.any():
            np.copyto(self.out, np.nan, where=overlaid)  # For a moment, which spares a copy.
            self._measure(self.out, blur, config)
            np.copyto(self.out, self.image, where=overlaid)
        else:
            self._measure(self.image, blur, config)

    def _measure(self, image: np.ndarray, blur: Blur, config: DeblurConfig) -> None:
        values = ValueRange.of(image)
        self.model, clipped = RestorationModel(image, blur, config), image_stats.clipped_mask(image)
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
        np.copyto(self.out[where], _blend(values, self.out[where], weight), where=changed)


# What is solved for: all colours at full size, or a photograph's colour and then its brightness.
#
# A camera records colour at half of its resolution, and the eye needs no more. So a photograph is
# first restored at half size, which settles all but the finest detail. One plane at full size then
# adds that in a few steps. Its light is a sum of the colours' light, and so has the same blur.


_MIN_LAYERED_PIXELS = 200_000  # Smaller pictures are soon done in any case.
_MIN_LAYERED_BLUR = 5  # In pixels. A shorter blur has left fine colour that is worth restoring.
# The shares of the usual steps that the two layers take. Colour beside clipped lights settles
# last, and is given longer where that costs little: the pair is for pictures of so many pixels.
_COLOUR_STEPS, _COLOUR_STEPS_PIXELS, _LUMA_STEPS = (1.2, 0.72), (1e6, 6e6), 0.42


def _layers(picture: MaskedImage) -> list[Layer]:
    """Those that restore the picture, in their order. Linear data may be measurements."""
    model, (channels, height, width) = picture.model, picture.image.shape
    worthwhile = height * width >= _MIN_LAYERED_PIXELS and max(model.blur.size) >= _MIN_LAYERED_BLUR
    if model.curve is None or channels != 3 or not worthwhile or np.isnan(picture.image.min()):
        return [FullSizeLayer(picture)]
    colour = ColourLayer(picture)
    return [colour, LumaLayer(picture, model.curve, colour.sharp)]


class FullSizeLayer:
    """All channels at full size."""

    def __init__(self, picture: MaskedImage) -> None:
        self.picture, self.model, self.shape = picture, picture.model, picture.image.shape
        self.margins = [m // 2 + 16 for m in self.model.blur.size]

    def problem(self, region: Region) -> ImageProblem:
        return self.model.problem(region, *self.picture.read(region))

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        self.picture.write(region, sharp, weight)


class ColourLayer:
    """The three colours at half size, which are kept in `sharp`."""

    def __init__(self, picture: MaskedImage) -> None:
        self.picture, self.model = picture, picture.model.halved()
        self.shape: Shape = (3, *((n + 1) // 2 for n in picture.image.shape[1:]))
        self.margins = [m // 3 + 6 for m in self.model.blur.size]
        share = float(np.interp(picture.image[0].size, _COLOUR_STEPS_PIXELS, _COLOUR_STEPS))
        self.steps = round(share * step_count(picture.model.blur))
        self.sharp = np.empty(self.shape, np.float32)

    def problem(self, region: Region) -> ImageProblem:
        planes, clipped = self.picture.read(tuple(slice(2 * s.start, 2 * s.stop) for s in region))
        clipped = halve(clipped.view(np.uint8)) > 0
        return self.model.problem(region, halve(planes), clipped, self.steps)

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        target = self.sharp[in_planes(region)]
        target[:] = _blend(sharp, target, weight)


class LumaLayer:
    """One plane at full size. It starts from the restored `colour`, and is written with that."""

    def __init__(self, picture: MaskedImage, curve: ToneCurve, colour: np.ndarray) -> None:
        self.picture, self.model, self.curve, self.colour = picture, picture.model, curve, colour
        self.shape: Shape = (1, *picture.image.shape[1:])
        # The start knows what lies beyond a tile, so little of that is needed.
        self.margins = [m // 8 + 9 for m in self.model.blur.size]
        self.steps = round(_LUMA_STEPS * step_count(self.model.blur))

    def problem(self, region: Region) -> ImageProblem:
        planes, clipped = self.picture.read(region)
        # Green is most of the brightness, which is only a bound where that is clipped.
        problem = self.model.problem(region, self._of(planes), clipped[1:2], self.steps)
        axes = zip(region, problem.domain.interior[1:], problem.domain.shape, strict=True)
        covered = tuple(slice(s.start - w.start, s.start - w.start + n) for s, w, n in axes)
        problem.initial = self._of(upsample(self.colour, covered))
        return problem

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        colour = upsample(self.colour, region) + self._fine_colour(region)
        self.picture.write(region, colour + (sharp - self._of(colour)), weight)

    def _of(self, colours: np.ndarray) -> np.ndarray:
        light = np.einsum("c,cij->ij", LUMA.astype(np.float32), self.curve.decode(colours)[0])
        return self.curve.encode(light[None])

    def _fine_colour(self, region: Region) -> np.ndarray:
        """What halving takes from the picture. It is put back, so that nothing is lost."""
        around = widen(region, [2 + s.start % 2 for s in region])
        planes, inner = self.picture.read(around)[0], relative_to(region, around)
        return np.nan_to_num(planes[in_planes(inner)] - upsample(halve(planes), inner), copy=False)


Layer = FullSizeLayer | ColourLayer | LumaLayer
