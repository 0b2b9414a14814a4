"""The final image under a known kernel, in overlapping tiles that bound the memory."""

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..._solver import Status
from ..._threads import parallel_map
from ..blur import kernels
from ..blur.convolution import Canvas, transfer
from ..images import statistics
from ..images.planes import Range, best_tiles, filled, grey
from ..images.tone import TOE, Curve
from ..latent.priors import Patches
from ..latent.problem import ImageProblem, Runner
from .cross_validation import prediction_error, unexplained
from .sky import SkyProblem
from .tone_curve import ToneProblem

_TILE = 512
# No kernel is exact, and its error acts like this much noise, relative to the contrast.
_MODEL_ERROR = 0.003
# The prior that suits noise of 1% of the contrast.
_ALPHA, _SIGMA = 7e-6, 1.5e3
_CONFIDENCE, _STRUCTURE_WEIGHT = (0.5, 0.8), (2.0, 1.0)
_BLOCKS = 1.5  # The error of JPEG lies where the picture does, so it does more harm than noise.
# Least squares has to be held back from all but the wildest errors. The robust misfit under a tone
# curve deals with outliers itself.
_OUTLYING, _OUTLYING_IF_ROBUST = 100, 10
# Beyond this length of blur a tile takes so long that only the main thread may have it: no other
# hears Ctrl-C.
_LONG = 200

Piece = tuple[slice, slice]


def choose_prior(
    alpha: float | str, sigma: float | str, noise: float, error: float, confidence: float
) -> Patches:
    """The prior for an image of unit contrast, with each "auto" following the noise.

    `error` is all that the kernel leaves unexplained. What exceeds the white `noise` has
    structure, and so counts more. Under a kernel that earned `confidence`, it is mostly a trace
    of the picture itself.
    """
    structured = math.sqrt(max(error**2 - noise**2, 0))
    weight = float(np.interp(confidence, _CONFIDENCE, _STRUCTURE_WEIGHT))
    level = math.hypot(noise, weight * structured, _MODEL_ERROR) / 0.01
    return Patches(
        _ALPHA * level**1.5 if alpha == "auto" else float(alpha),
        _SIGMA / level**0.4 if sigma == "auto" else float(sigma),
    )


class _Model(NamedTuple):
    """What was measured of one image. In its `units` it has unit contrast."""

    kernel: np.ndarray
    units: Range
    prior: Patches
    curve: Curve | None
    sky: np.ndarray | None

    def pose(self, planes: np.ndarray, clipped: np.ndarray) -> ImageProblem:
        canvas = Canvas(planes, clipped, self.kernel.shape)
        if self.curve is not None:
            return ToneProblem(canvas, self.kernel, self.prior, self.curve)
        if self.sky is not None:
            return SkyProblem(canvas, self.kernel, self.prior, self.sky)
        return ImageProblem(canvas, transfer(self.kernel, canvas.shape), [self.prior])

    def solve(
        self, image: np.ndarray, clipped: np.ndarray, runner: Runner
    ) -> tuple[np.ndarray, Status]:
        problem = self.pose(self.units.to_unit(image), clipped)
        result = problem.solve(runner)
        return self.units.from_unit(problem.pixels(result.x)[problem.canvas.window]), result.status


class Restorer(NamedTuple):
    """Works on one image, (channels, height, width), at a time."""

    kernel: np.ndarray
    gamma: float
    confidence: float
    alpha: float | str
    sigma: float | str
    runner: Runner

    def _calibrate(self, image: np.ndarray) -> _Model:
        values, kernel = Range.of(image), kernels.trimmed(self.kernel)
        planes = grey(image[None], values)
        units = Range(values.low, values.low + statistics.contrast(planes) * values.span)
        _, rows, columns = best_tiles(planes, 256, 420_000)
        sample = units.to_unit(image[:, rows, columns])
        sample = sample.reshape(-1, *sample.shape[2:])
        curve = self._curve(values, units)
        sky = statistics.sky(image) if curve is None and kernel.size > 1 else None
        # What is left unexplained on a sky is the photon noise of a few bright stars.
        error = _unexplained(sample, kernel, curve) if sky is None else 0.0
        error = max(error, _BLOCKS * statistics.blockiness(sample))
        prior = choose_prior(
            self.alpha, self.sigma, statistics.noise(sample), error, self.confidence
        )
        return _Model(kernel, units, prior, curve, None if sky is None else units.to_unit(sky))

    def _curve(self, values: Range, units: Range) -> Curve | None:
        """None if it is straight, as any curve is over a narrow range far from black."""
        if self.gamma == 1 or values.high <= 0 or values.low > 100 * values.span:
            return None
        return Curve(self.gamma, -units.low / units.span, TOE * values.high / units.span)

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
        model, clipped = self._calibrate(image), statistics.clipped(image)
        limits = (0.0 if values.low >= 0 else -np.inf, values.high if clipped.any() else np.inf)

        def restore_tile(task: tuple[tuple[Piece, ...], int]) -> Status:
            ((rows, keep_rows), (columns, keep_columns)), seed = task
            where, keep = np.s_[:, rows, columns], np.s_[:, keep_rows, keep_columns]
            runner = self.runner._replace(rng=np.random.RandomState(seed))
            sharp, status = model.solve(image[where], clipped[where], runner)
            changed = True if wanted is None else wanted[where][keep]
            np.copyto(out[where][keep], sharp[keep].clip(*limits), where=changed)
            return status

        tiles = list(product(*map(_pieces, image.shape[1:], kernel.shape)))
        # A seed for each tile makes the result independent of the threads' order.
        seeds = [0] * len(tiles)
        if self.runner.options.estimator("full") != "full":
            seeds = self.runner.rng.randint(2**31 - 1, size=len(tiles)).tolist()
        tasks = list(zip(tiles, seeds, strict=True))
        if max(kernel.shape) > _LONG:
            return set(map(restore_tile, tasks))
        return set(parallel_map(restore_tile, tasks))

    def prediction_error(self, image: np.ndarray) -> float:
        """The mean squared error on hidden pixels, in units of the image's range."""
        model = self._calibrate(image)
        planes = grey(image[None], model.units)
        clipped = statistics.clipped(image).max(axis=0, keepdims=True)
        tiled = model._replace(prior=model.prior._replace(joint=False), sky=None)
        error = prediction_error(planes, clipped, tiled.pose)
        return error * (model.units.span / Range.of(image).span) ** 2


def _unexplained(sample: np.ndarray, kernel: np.ndarray, curve: Curve | None) -> float:
    """It is in light that the kernel removes frequencies, so that is where to look."""
    if curve is None:
        return unexplained(sample, kernel, _OUTLYING)
    light, slope = curve.light(filled(sample))
    error = unexplained(light, kernel, _OUTLYING_IF_ROBUST) / np.sqrt(np.square(slope).mean())
    return float(error)


def _pieces(length: int, blur: int) -> list[Piece]:
    """Overlapping pieces of an axis, each with the part of it that is kept."""
    margin = blur + 16
    count = max(1, round(length / max(_TILE, 6 * margin)))
    pieces = []
    for start, stop in pairwise(np.linspace(0, length, count + 1).astype(int).tolist()):
        first = max(start - margin, 0)
        pieces.append((slice(first, stop + margin), slice(start - first, stop - first)))
    return pieces
