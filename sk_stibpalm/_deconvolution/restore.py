"""The final image under a known kernel, in overlapping tiles that bound the memory."""

import math
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from .._solver import Adaptive, Status, Weights
from .._threads import parallel_map
from . import kernels, measure
from .latent import Canvas, ImageProblem, Runner, to_pixels
from .measure import Range
from .priors import Patches
from .verdict import HoldOut, unexplained

_TILE = 512
# No kernel is exact, and its error acts like this much noise, relative to the contrast.
_MODEL_ERROR = 0.003
# The prior that suits noise of 1% of the contrast.
_ALPHA, _SIGMA = 7e-6, 1.5e3
_INERTIA = Adaptive(Weights(1.0, 0.0, 1.0, 0.0), start=0.6, growth=1.05, most=0.85)


def choose_prior(alpha: Any, sigma: Any, noise: float, error: float) -> Patches:
    """The prior for an image of unit contrast, with each "auto" following the noise.

    `error` is all that the kernel leaves unexplained. What exceeds the white `noise` has
    structure, and so counts double.
    """
    structured = math.sqrt(max(error**2 - noise**2, 0))
    level = math.hypot(noise, 2 * structured, _MODEL_ERROR) / 0.01
    return Patches(
        _ALPHA * level**1.5 if alpha == "auto" else float(alpha),
        _SIGMA / level**0.4 if sigma == "auto" else float(sigma),
    )


class Restorer(NamedTuple):
    """Works on one image, (channels, height, width), at a time."""

    kernel: np.ndarray
    alpha: Any
    sigma: Any
    runner: Runner

    def _calibrate(self, image: np.ndarray) -> tuple[Range, Patches]:
        """The units in which the image has unit contrast, and the prior that suits it."""
        values = Range.of(image)
        planes = measure.grey(image[None], values)
        contrast = measure.contrast(planes)
        units = Range(values.low, values.low + contrast * values.span)
        _, rows, columns = measure.best_tiles(planes, 256, 420_000)
        sample = units.to_unit(image[:, rows, columns])
        sample = sample.reshape(-1, *sample.shape[2:])
        noise, error = measure.noise(sample), unexplained(sample, self.kernel)
        return units, choose_prior(self.alpha, self.sigma, noise, error)

    def restore(self, image: np.ndarray, out: np.ndarray) -> set[Status]:
        """Write the restoration into `out`, a copy of the image, and say how the runs ended."""
        kernel, values = kernels.trimmed(self.kernel), Range.of(image)
        if values.low == values.high:
            out[:] = values.low
            return set()
        # Without blur there is nothing to undo, but holes are still filled.
        wanted = np.isnan(out) if kernel.size == 1 and self.alpha == "auto" else None
        if wanted is not None and not wanted.any():
            return set()
        units, prior = self._calibrate(image)
        clipped = measure.clipped(image)
        limits = (0.0 if values.low >= 0 else -np.inf, values.high if clipped.any() else np.inf)

        def restore_tile(task: Any) -> Status:
            ((rows, keep_rows), (columns, keep_columns)), seed = task
            where, keep = np.s_[:, rows, columns], np.s_[:, keep_rows, keep_columns]
            canvas = Canvas(units.to_unit(image[where]), clipped[where], kernel.shape)
            problem = ImageProblem(canvas, kernels.transfer(kernel, canvas.shape), [prior])
            runner = self.runner._replace(rng=np.random.RandomState(seed))
            result = runner.run(problem, canvas.start, _INERTIA)
            sharp = units.from_unit(to_pixels(result.x, canvas.shape)[canvas.window][keep])
            changed = True if wanted is None else wanted[where][keep]
            np.copyto(out[where][keep], sharp.clip(*limits), where=changed)
            return result.status

        tiles = list(product(*map(_pieces, image.shape[1:], kernel.shape)))
        # A seed for each tile makes the result independent of the threads' order.
        seeds = [0] * len(tiles)
        if self.runner.options.estimator("full") != "full":
            seeds = self.runner.rng.randint(2**31 - 1, size=len(tiles)).tolist()
        return set(parallel_map(restore_tile, list(zip(tiles, seeds, strict=True))))

    def prediction_error(self, image: np.ndarray) -> float:
        """The mean squared error on hidden pixels, in units of the image's range."""
        units, prior = self._calibrate(image)
        planes = measure.grey(image[None], units)
        clipped = measure.clipped(image).max(axis=0, keepdims=True)
        error = HoldOut(planes, clipped, tiles=4).error(self.kernel, prior)
        return error * (units.span / Range.of(image).span) ** 2


def _pieces(length: int, blur: int) -> list[tuple[slice, slice]]:
    """Overlapping pieces of an axis, each with the part of it that is kept."""
    margin = blur + 16
    count = max(1, round(length / max(_TILE, 6 * margin)))
    pieces = []
    for start, stop in pairwise(np.linspace(0, length, count + 1).astype(int).tolist()):
        first = max(start - margin, 0)
        pieces.append((slice(first, stop + margin), slice(start - first, stop - first)))
    return pieces
