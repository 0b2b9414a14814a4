"""Restore an image of any size, in overlapping tiles that bound the memory. See `restore`.

An image is solved as one *layer*, or as two. A camera records colour at half of its resolution,
and the eye needs no more. So a large colour photograph is first restored at half size, which
settles all but the finest detail. Its luma at full size then adds that in a few steps. The luma's
light is a sum of the colours' light, and so has the same blur.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import fft

from .._runtime.threads import borrow_threads, n_threads, parallel_map
from .._solver import Status
from . import image_stats, masks
from .colours import LUMA, ToneCurve
from .latent import ImageProblem
from .nonblind import RestorationModel, step_count
from .operators import Blur
from .params import DeblurConfig
from .planes import Region, Shape, ValueRange, halve, in_planes, relative_to, upsample, widen

_MAX_TILE_SIDE = 480  # Pixels, for one plane. Tiles of several planes are smaller.
_ENOUGH_TILES = 16  # Tiles shrink until there are so many to share among threads.
_MIN_SIDE_PER_MARGIN = 3  # A tile's side is at least so many times its margins, which are waste.
# Pixels. A longer blur makes a tile so slow that it must run on the main thread, to hear Ctrl-C.
_MAX_PARALLEL_BLUR = 200
_SOLVER_BYTES = 80  # For each value of a tile that is being solved: 20 arrays of float32.
# On any number of threads, a restoration holds at most so many bytes for each value of the image.
# The result and the colour layer take the second number, and the running tiles the rest.
_TOTAL_BYTES, _RESULT_BYTES = 9.6, 5.2
_MIN_BUDGET_VALUES = 36e6  # A smaller image gets the budget of 12 megapixels in colour.

_MIN_LAYERED_PIXELS = 200_000  # A smaller image is soon done as one layer.
_MIN_LAYERED_BLUR = 5  # Pixels. A shorter blur has left fine colour that is worth restoring.
# The colour layer's share of the usual steps, in images of so many pixels. Colour beside clipped
# lights converges last, and gets longer where that costs little.
_COLOUR_STEPS, _COLOUR_STEPS_PIXELS = (1.2, 0.62), (1e6, 6e6)
_LUMA_STEPS = 0.42  # The luma layer's share, which is small as it starts from the colour's result.

Weight = float | np.ndarray  # Of new values against those that were written before.
_Feather = tuple[Region, np.ndarray, np.ndarray]  # A strip of a tile, its values and their weight.


def restore(image: np.ndarray, out: np.ndarray, blur: Blur, config: DeblurConfig) -> set[Status]:
    """Restore one image into `out`, which is a copy of it, and return how the runs ended."""
    values = ValueRange.of(image)
    if values.low == values.high:
        out[:] = values.low
        return set()
    # Without blur there is nothing to undo, but missing pixels are still filled.
    no_blur = blur.size == (1, 1) and config.alpha == "auto"
    if no_blur and not np.isnan(image).any():
        return set()
    masked = MaskedImage(image, out, blur, config, only_missing=no_blur)
    memory = _TOTAL_BYTES * max(image.size, _MIN_BUDGET_VALUES) - _RESULT_BYTES * image.size
    return {end for layer in _layers(masked) for end in _solve_layer(layer, config, memory)}


def _solve_layer(layer: Layer, config: DeblurConfig, memory: float) -> list[Status]:
    """Solve a layer's tiles, as many at once as fit `memory` bytes, and then feather the seams."""

    def solve_tile(task: tuple[Region, int]) -> tuple[Status, list[_Feather]]:
        tile, seed = task
        region = widen(tile, layer.margins)
        problem = layer.problem(region)
        result = problem.restore(config._replace(rng=np.random.RandomState(seed)))
        sharp = problem.pixels(result.x)[problem.domain.interior]
        layer.write(tile, sharp[in_planes(relative_to(tile, region))], 1.0)
        return result.status, list(_feather_strips(sharp, tile, region))

    tiles, n_values = _plan_tiles(layer)
    at_once = min(n_threads(), max(2, int(memory / (_SOLVER_BYTES * n_values))))
    with borrow_threads(1 if max(layer.model.blur.size) > _MAX_PARALLEL_BLUR else at_once):
        solved = parallel_map(solve_tile, list(zip(tiles, config.seeds(len(tiles)), strict=True)))
    for _, strips in solved:
        for region, sharp, weight in strips:
            layer.write(region, sharp, weight)
    return [status for status, _ in solved]


def _feather_strips(sharp: np.ndarray, tile: Region, region: Region) -> Iterator[_Feather]:
    """Yield the strips below and right of a tile, in which it fades out: half of its margins."""
    for axis, side in enumerate(tile):
        width = (region[axis].start + sharp.shape[axis + 1] - side.stop) // 2
        if width > 0:
            strip = (*tile[:axis], slice(side.stop, side.stop + width), *tile[axis + 1 :])
            weight = np.linspace(1, 0, width + 2)[1:-1].reshape(-1, *[1] * (1 - axis))
            yield strip, sharp[in_planes(relative_to(strip, region))].copy(), weight


def _plan_tiles(layer: Layer) -> tuple[list[Region], int]:
    """Return the tiles that cover a layer, and about how many values are solved for in each."""
    n_planes, height, width = layer.shape
    pad_rows, pad_columns = np.add(layer.model.blur.size, np.multiply(2, layer.margins)).tolist()
    side = min(math.sqrt(height * width / _ENOUGH_TILES), _MAX_TILE_SIDE / n_planes**0.25)
    rows = _split_axis(height, side, pad_rows)
    columns = _split_axis(width, side, pad_columns)
    area = (height - rows[-1].start + pad_rows) * (width - columns[-1].start + pad_columns)
    return list(product(rows, columns)), n_planes * area


def _split_axis(length: int, side: float, extra: int) -> list[slice]:
    """Split an axis evenly into pieces of about `side`, whose FFT is fast with `extra` pixels."""
    side = max(side, _MIN_SIDE_PER_MARGIN * extra)
    counts = range(max(1, length // math.ceil(side)), math.ceil(length / side) + 1)
    count = min(counts, key=lambda n: n * fft.next_fast_len(-(-length // n) + extra, real=True))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def _blend(new: np.ndarray, old: np.ndarray, weight: Weight) -> np.ndarray:
    return new if np.all(weight == 1) else old + weight * (new - old)


class MaskedImage:
    """Reads regions of an image in the units of its `model`, and writes results to `out`, a copy.

    Borders and overlays are not read, and `out` keeps them. With `only_missing` it keeps all
    observed pixels.
    """

    def __init__(
        self,
        image: np.ndarray,
        out: np.ndarray,
        blur: Blur,
        config: DeblurConfig,
        only_missing: bool,
    ) -> None:
        inside = in_planes(masks.inside_borders(image))
        blur = blur.with_origin([side.start for side in inside[1:]])
        self.image, self.out, self.only_missing = image[inside], out[inside], only_missing
        nowhere = np.zeros(self.image.shape[1:], bool)
        overlaid = masks.overlay_mask(self.image, blur) if config.detect_overlays else nowhere
        self.overlaid = np.packbits(overlaid, axis=-1)
        if overlaid.any():
            np.copyto(self.out, np.nan, where=overlaid)  # For a moment, which spares a copy.
            self._measure(self.out, blur, config)
            np.copyto(self.out, self.image, where=overlaid)
        else:
            self._measure(self.image, blur, config)

    def _measure(self, image: np.ndarray, blur: Blur, config: DeblurConfig) -> None:
        """Choose the model, and the limits of the result, from the image without its overlays."""
        values = ValueRange.of(image)
        self.model = RestorationModel(image, blur, config)
        clipped = image_stats.clipped_mask(image)
        self.clipped = np.packbits(clipped, axis=-1)
        self.lower = 0.0 if values.low >= 0 else -np.inf
        self.upper = values.high if clipped.any() else np.inf

    def _unpack(self, bits: np.ndarray, region: Region) -> np.ndarray:
        """Return a region of a mask. Masks take one bit a pixel, to leave memory for more tiles."""
        rows, columns = region
        mask = np.unpackbits(bits[..., rows, :], axis=-1, count=self.image.shape[-1])
        return mask[..., columns].astype(bool)

    def read(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Return a region's planes, with NaN under overlays, and the mask of its clipped values."""
        planes = self.model.units.to_unit(self.image[in_planes(region)])
        np.copyto(planes, np.nan, where=self._unpack(self.overlaid, region))
        return planes, self._unpack(self.clipped, region)

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        """Blend a restored region into `out`, in the user's units and within the image's limits."""
        where = in_planes(region)
        values = self.model.units.from_unit(sharp).clip(self.lower, self.upper)
        kept = self._unpack(self.overlaid, region) | self.only_missing
        changed = np.isnan(self.image[where]) | ~kept
        np.copyto(self.out[where], _blend(values, self.out[where], weight), where=changed)


def _layers(masked: MaskedImage) -> list[Layer]:
    """Return an image's layers in order. Linear data may be measurements, and are never split."""
    model, (channels, height, width) = masked.model, masked.image.shape
    worthwhile = height * width >= _MIN_LAYERED_PIXELS and max(model.blur.size) >= _MIN_LAYERED_BLUR
    if model.curve is None or channels != 3 or not worthwhile or np.isnan(masked.image.min()):
        return [FullSizeLayer(masked)]
    colour = ColourLayer(masked)
    return [colour, LumaLayer(masked, model.curve, colour.sharp)]


class FullSizeLayer:
    """All channels at full size. Each layer's tiles are solved with `margins`, and then written."""

    def __init__(self, masked: MaskedImage) -> None:
        self.masked, self.model, self.shape = masked, masked.model, masked.image.shape
        self.margins = [m // 2 + 16 for m in self.model.blur.size]

    def problem(self, region: Region) -> ImageProblem:
        return self.model.problem(region, *self.masked.read(region))

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        self.masked.write(region, sharp, weight)


class ColourLayer:
    """The three colours at half size. The result is kept in `sharp`, for the luma layer."""

    def __init__(self, masked: MaskedImage) -> None:
        self.masked, self.model = masked, masked.model.halved()
        self.shape: Shape = (3, *((n + 1) // 2 for n in masked.image.shape[1:]))
        self.margins = [m // 3 + 6 for m in self.model.blur.size]
        share = float(np.interp(masked.image[0].size, _COLOUR_STEPS_PIXELS, _COLOUR_STEPS))
        self.steps = round(share * step_count(masked.model.blur))
        self.sharp = np.empty(self.shape, np.float32)

    def problem(self, region: Region) -> ImageProblem:
        planes, clipped = self.masked.read(tuple(slice(2 * s.start, 2 * s.stop) for s in region))
        clipped = halve(clipped.view(np.uint8)) > 0
        return self.model.problem(region, halve(planes), clipped, self.steps)

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        target = self.sharp[in_planes(region)]
        target[:] = _blend(sharp, target, weight)


class LumaLayer:
    """The luma at full size. It starts from the restored `colour`, and is written with that."""

    def __init__(self, masked: MaskedImage, curve: ToneCurve, colour: np.ndarray) -> None:
        self.masked, self.model, self.curve, self.colour = masked, masked.model, curve, colour
        self.shape: Shape = (1, *masked.image.shape[1:])
        # The start knows what lies beyond a tile, so little of that is needed.
        self.margins = [m // 8 + 9 for m in self.model.blur.size]
        self.steps = round(_LUMA_STEPS * step_count(self.model.blur))

    def problem(self, region: Region) -> ImageProblem:
        """Return the problem of a region's luma, which starts from the upsampled colour."""
        planes, clipped = self.masked.read(region)
        # Green is most of the luma, so the luma counts as clipped where green is.
        problem = self.model.problem(region, self._luma(planes), clipped[1:2], self.steps)
        problem.initial = self._luma(upsample(self.colour, problem.domain.region_around(region)))
        return problem

    def write(self, region: Region, sharp: np.ndarray, weight: Weight) -> None:
        """Write the upsampled colour, with the restored luma in place of its own."""
        colour = upsample(self.colour, region) + self._fine_colour(region)
        self.masked.write(region, colour + (sharp - self._luma(colour)), weight)

    def _luma(self, colours: np.ndarray) -> np.ndarray:
        """Return the luma as one plane. The colours are mixed in light, and encoded again."""
        light, _ = self.curve.decode(colours)
        return self.curve.encode(np.einsum("c,cij->ij", LUMA.astype(np.float32), light)[None])

    def _fine_colour(self, region: Region) -> np.ndarray:
        """Return the detail that halving takes from the image, to be put back unsharpened."""
        around = widen(region, [2 + s.start % 2 for s in region])
        planes, inner = self.masked.read(around)[0], relative_to(region, around)
        return np.nan_to_num(planes[in_planes(inner)] - upsample(halve(planes), inner), copy=False)


Layer = FullSizeLayer | ColourLayer | LumaLayer
