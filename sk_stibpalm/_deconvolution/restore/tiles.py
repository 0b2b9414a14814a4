"""The final image, in overlapping tiles that bound the memory."""

import math
from itertools import pairwise, product

import numpy as np
from scipy import fft

from ..._solver import Status
from ..._threads import lent, parallel_map, pool_size
from ..blur import kernels
from ..images.planes import Range, Region, in_planes, widened, within
from ..latent.request import Request, Runner
from .layers import Layer, layers
from .picture import Picture

# A tile's side is about this, unless its margins would then cost more than it does.
_TILE, _MARGINS_A_SIDE = 448, 3
_LEEWAY = 1.2  # It may be so many times longer, if that suits the FFT.
# Beyond this length of blur a tile takes so long that only the main thread may have it: no other
# hears Ctrl-C.
_LONG = 200
_BYTES_A_VALUE = 72  # Of a canvas that is being solved: 18 arrays in single precision.
# However many threads there are, the tiles in hand take at most so many bytes for each value of
# the picture, or of one of 12 megapixels in colour if it is smaller.
_BYTES_IN_HAND, _LEAST_VALUES = 3.2, 36e6


def restore(image: np.ndarray, out: np.ndarray, request: Request) -> set[Status]:
    """Write the restoration into `out`, a copy of the image, and say how the runs ended."""
    values = Range.of(image)
    if values.low == values.high:
        out[:] = values.low
        return set()
    # Without blur there is nothing to undo, but holes are still filled.
    idle = kernels.trimmed(request.kernel).size == 1 and request.alpha == "auto"
    if idle and not np.isnan(image).any():
        return set()
    picture = Picture(image, out, request, only_holes=idle)
    memory = _BYTES_IN_HAND * max(image.size, _LEAST_VALUES)
    return {end for layer in layers(picture) for end in _solve(layer, request.runner, memory)}


def _solve(layer: Layer, runner: Runner, memory: float) -> list[Status]:
    def solve_tile(task: tuple[Region, int]) -> Status:
        kept, seed = task
        region = widened(kept, layer.margins)
        problem = layer.problem(region)
        result = problem.solve(runner._replace(rng=np.random.RandomState(seed)))
        sharp = problem.pixels(result.x)[problem.canvas.window]
        layer.write(kept, sharp[in_planes(within(kept, region))])
        return result.status

    planes, *size = layer.shape
    extras = [
        m + 2 * margin for m, margin in zip(layer.model.kernel.shape, layer.margins, strict=True)
    ]
    tiles = list(product(*map(_pieces, size, extras)))
    canvas = math.prod(s.stop - s.start + n for s, n in zip(tiles[-1], extras, strict=True))
    at_once = max(2, int(memory / (_BYTES_A_VALUE * planes * canvas)))
    with lent(1 if max(layer.model.kernel.shape) > _LONG else min(pool_size(), at_once)):
        return parallel_map(solve_tile, list(zip(tiles, runner.seeds(len(tiles)), strict=True)))


def _pieces(length: int, extra: int) -> list[slice]:
    """Equal pieces of an axis, of which each is solved with so many `extra` pixels."""
    side = max(_TILE, _MARGINS_A_SIDE * extra)
    counts = range(max(1, round(length / side / _LEEWAY)), max(1, round(length / side)) + 1)
    count = min(counts, key=lambda n: n * fft.next_fast_len(-(-length // n) + extra, real=True))
    return [
        slice(*ends) for ends in pairwise(np.linspace(0, length, count + 1).astype(int).tolist())
    ]
