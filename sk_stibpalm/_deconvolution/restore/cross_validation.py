"""How well a restoration predicts hidden pixels, which needs no sharp reference."""

import numpy as np

from ..._solver import Inertia, Options
from ..images import borders, statistics
from ..images.planes import Range, best_tiles, grey, in_planes
from ..latent.request import Request, Runner
from .calibration import Calibration

# Scores must not depend on the user's choice of solver.
_OPTIONS = Options("stibpalm", *("auto",) * 6, max_iter=200, tol=0, random_state=0, verbose=0)
_INERTIA = Inertia(alpha1=0.75, gamma1=0.75)


def prediction_error(image: np.ndarray, request: Request) -> float:
    """A geometric mean of the squared errors in holes of two sizes, in units of the image's range.

    The sample and its holes depend on the grey image alone, so all models are comparable.
    """
    image = image[in_planes(borders.inside(image))]
    model = Calibration(image, request)
    model.prior, model.sky = model.prior._replace(joint=False), None  # The planes are grey tiles.
    planes = grey(image[None], model.units.to_unit)
    chosen = best_tiles(planes, 320, 4 * 320**2)
    planes, clipped = planes[chosen], statistics.clipped(image).max(axis=0, keepdims=True)[chosen]
    # Any model can fill a single pixel. Narrow holes test a kernel's core, and wide ones its trail.
    narrow = _error(planes, clipped, model, side=3, pitch=9, steps=15)
    wide = _error(planes, clipped, model, side=6, pitch=14, steps=30)
    return narrow**0.3 * wide**0.7 * (model.units.span / Range.of(image).span) ** 2


def _error(
    planes: np.ndarray, clipped: np.ndarray, model: Calibration, side: int, pitch: int, steps: int
) -> float:
    """Hide a square of this `side` at every `pitch`, restore, blur again, and compare there."""
    rows, columns = (np.arange(n) + min(n // 2, pitch) for n in planes.shape[1:])
    grid = [(i % pitch < side) | (len(i) < side) for i in (rows, columns)]
    hidden = np.outer(*grid) & ~np.isnan(planes) & ~clipped
    problem = model.problem(np.where(hidden, np.float32(np.nan), planes), clipped)
    runner = Runner(_OPTIONS, np.random.RandomState(0))
    x = problem.run(runner, _INERTIA, steps * problem.steps_factor).x
    squares = np.square((problem.blurred(x)[problem.canvas.window] - planes)[hidden])
    return float(squares.sum(dtype=np.float64)) / max(squares.size, 1) + 1e-12
