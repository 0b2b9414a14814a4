"""How well a restoration predicts hidden pixels, which needs no sharp reference."""

import numpy as np

from ..._runtime.threads import parallel_map
from ..._solver import Inertia, Options
from ..blur.models import Blur
from ..images import borders, statistics
from ..images.planes import Range, Region, grey, in_planes
from ..images.sampling import best_tiles, regions
from ..latent.request import DeblurConfig
from .calibration import Calibration

# Scores must not depend on the user's choice of solver.
_SCORE_OPTIONS = Options("stibpalm", *("auto",) * 6, max_iter=200, tol=0, random_state=0, verbose=0)
_SCORE_INERTIA = Inertia(alpha1=0.75, gamma1=0.75)

_Tile = tuple[Region, np.ndarray, np.ndarray]  # With its grey plane, and where that is clipped.


def prediction_error(image: np.ndarray, blur: Blur, config: DeblurConfig) -> float:
    """A geometric mean of the squared errors in holes of two sizes, in units of the image's range.

    The sample and its holes depend on the grey image alone, so all models are comparable.
    """
    inside = borders.inside(image)
    image = image[in_planes(inside)]
    model = Calibration(image, blur.seen_from([side.start for side in inside]), config)
    model.sky = None  # That is a level for each colour, and the tiles are grey.
    planes = grey(image[None], model.units.to_unit)
    chosen = best_tiles(planes, 320, 4 * 320**2)
    clipped = statistics.clipped(image).max(axis=0, keepdims=True)
    tiles = [(r, planes[in_planes(r)], clipped[in_planes(r)]) for r in regions(chosen)]
    # Any model can fill a single pixel. Narrow holes test a kernel's core, and wide ones its trail.
    narrow = _error(tiles, model, side=3, pitch=9, steps=15)
    wide = _error(tiles, model, side=6, pitch=14, steps=30)
    return narrow**0.3 * wide**0.7 * (model.units.span / Range.of(image).span) ** 2


def _error(tiles: list[_Tile], model: Calibration, side: int, pitch: int, steps: int) -> float:
    """Hide a square of this `side` at every `pitch`, restore, blur again, and compare there."""

    def misses(tile: _Tile) -> np.ndarray:
        region, plane, clipped = tile
        rows, columns = (np.arange(n) + min(n // 2, pitch) for n in plane.shape[1:])
        grid = [(i % pitch < side) | (len(i) < side) for i in (rows, columns)]
        hidden = np.outer(*grid) & ~np.isnan(plane) & ~clipped
        problem = model.problem(region, np.where(hidden, np.float32(np.nan), plane), clipped)
        config = DeblurConfig(_SCORE_OPTIONS, np.random.RandomState(0))
        x = problem.run(config, _SCORE_INERTIA, steps * problem.steps_factor).x
        return (problem.blurred(x)[problem.canvas.window] - plane)[hidden]

    squares = np.square(np.concatenate(parallel_map(misses, tiles)))
    return float(squares.sum(dtype=np.float64)) / max(squares.size, 1) + 1e-12
