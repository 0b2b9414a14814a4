"""The final image, in overlapping tiles that bound the memory."""

from itertools import pairwise, product

import numpy as np

from ..._solver import Status
from ..._threads import parallel_map
from ..blur import kernels
from ..images import statistics
from ..images.planes import Range
from ..latent.request import Request
from .calibration import Calibration

_TILE = 512
# Beyond this length of blur a tile takes so long that only the main thread may have it: no other
# hears Ctrl-C.
_LONG = 200

Piece = tuple[slice, slice]


def restore(image: np.ndarray, out: np.ndarray, request: Request) -> set[Status]:
    """Write the restoration into `out`, a copy of the image, and say how the runs ended."""
    kernel, values, runner = kernels.trimmed(request.kernel), Range.of(image), request.runner
    if values.low == values.high:
        out[:] = values.low
        return set()
    # Without blur there is nothing to undo, but holes are still filled.
    wanted = np.isnan(out) if kernel.size == 1 and request.alpha == "auto" else None
    if wanted is not None and not wanted.any():
        return set()
    model, clipped = Calibration(image, request), statistics.clipped(image)
    limits = (0.0 if values.low >= 0 else -np.inf, values.high if clipped.any() else np.inf)

    def restore_tile(task: tuple[tuple[Piece, ...], int]) -> Status:
        ((rows, keep_rows), (columns, keep_columns)), seed = task
        where, keep = np.s_[:, rows, columns], np.s_[:, keep_rows, keep_columns]
        problem = model.problem(model.units.to_unit(image[where]), clipped[where])
        result = problem.solve(runner._replace(rng=np.random.RandomState(seed)))
        sharp = model.units.from_unit(problem.pixels(result.x)[problem.canvas.window][keep])
        changed = True if wanted is None else wanted[where][keep]
        np.copyto(out[where][keep], sharp.clip(*limits), where=changed)
        return result.status

    tiles = list(product(*map(_pieces, image.shape[1:], kernel.shape)))
    tasks = list(zip(tiles, runner.seeds(len(tiles)), strict=True))
    if max(kernel.shape) > _LONG:
        return set(map(restore_tile, tasks))
    return set(parallel_map(restore_tile, tasks))


def _pieces(length: int, blur: int) -> list[Piece]:
    """Overlapping pieces of an axis, each with the part of it that is kept."""
    margin = blur + 16
    count = max(1, round(length / max(_TILE, 6 * margin)))
    pieces = []
    for start, stop in pairwise(np.linspace(0, length, count + 1).astype(int).tolist()):
        first = max(start - margin, 0)
        pieces.append((slice(first, stop + margin), slice(start - first, stop - first)))
    return pieces
