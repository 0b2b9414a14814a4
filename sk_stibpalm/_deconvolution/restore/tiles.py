"""The final image, in overlapping tiles that bound the memory."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import fft

from ..._runtime.threads import borrow_threads, n_threads, parallel_map
from ..._solver import Status
from ..blur.models import Blur
from ..images.planes import Range, Region, in_planes, widened, within
from ..latent.request import DeblurConfig
from .layers import Layer, layers
from .picture import Picture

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
    values = Range.of(image)
    if values.low == values.high:
        out[:] = values.low
        return set()
    # Without blur there is nothing to undo, but holes are still filled.
    idle = blur.size == (1, 1) and config.alpha == "auto"
    if idle and not np.isnan(image).any():
        return set()
    picture = Picture(image, out, blur, config, only_holes=idle)
    memory = _TOTAL_BYTES * max(image.size, _MIN_BUDGET_VALUES) - _RESULT_BYTES * image.size
    return {end for layer in layers(picture) for end in _solve(layer, config, memory)}


_Lap = tuple[Region, np.ndarray, np.ndarray]


def _solve(layer: Layer, config: DeblurConfig, memory: float) -> list[Status]:
    def solve_tile(task: tuple[Region, int]) -> tuple[Status, list[_Lap]]:
        kept, seed = task
        region = widened(kept, layer.margins)
        problem = layer.problem(region)
        result = problem.solve(config._replace(rng=np.random.RandomState(seed)))
        sharp = problem.pixels(result.x)[problem.canvas.window]
        layer.write(kept, sharp[in_planes(within(kept, region))], 1.0)
        return result.status, list(_laps(sharp, kept, region))

    tiles, values = _tiles(layer)
    at_once = max(2, int(memory / (_SOLVER_BYTES * values)))
    with borrow_threads(
        1 if max(layer.model.blur.size) > _MAX_PARALLEL_BLUR else min(n_threads(), at_once)
    ):
        solved = parallel_map(solve_tile, list(zip(tiles, config.seeds(len(tiles)), strict=True)))
    for _, laps in solved:
        for lap in laps:
            layer.write(*lap)
    return [status for status, _ in solved]


def _laps(sharp: np.ndarray, kept: Region, region: Region) -> Iterator[_Lap]:
    """Those below and to the right of what is `kept`, from the solution of a `region`."""
    for axis, side in enumerate(kept):
        width = min(_FEATHER_WIDTH, region[axis].start + sharp.shape[axis + 1] - side.stop)
        if width > 0:
            strip = (*kept[:axis], slice(side.stop, side.stop + width), *kept[axis + 1 :])
            weight = np.linspace(1, 0, width + 2)[1:-1].reshape(-1, *[1] * (1 - axis))
            yield strip, sharp[in_planes(within(strip, region))].copy(), weight


def _tiles(layer: Layer) -> tuple[list[Region], int]:
    """The regions that are written, and about how many values are solved for in each."""
    planes, *size = layer.shape
    extras = np.add(layer.model.blur.size, np.multiply(2, layer.margins)).tolist()
    side = min(
        _MAX_TILE_SIDE / planes**0.25,
        max(math.sqrt(math.prod(size) / _ENOUGH_TILES), _MIN_TILE_SIDE),
    )
    tiles = list(product(*(_pieces(n, side, extra) for n, extra in zip(size, extras, strict=True))))
    canvas = (s.stop - s.start + n for s, n in zip(tiles[-1], extras, strict=True))
    return tiles, planes * math.prod(canvas)


def _pieces(length: int, side: float, extra: int) -> list[slice]:
    """Equal pieces of an axis, of which each is solved with so many `extra` pixels."""
    side = max(side, _MIN_SIDE_PER_MARGIN * extra)
    usual = max(1, round(length / side))
    counts = range(min(math.ceil(length / side / _FFT_LEEWAY), usual), usual + 1)
    count = min(counts, key=lambda n: n * fft.next_fast_len(-(-length // n) + extra, real=True))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]
