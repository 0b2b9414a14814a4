"""The search for the kernel, from a small copy of the image to the full one.

Each round turns the image into a cartoon under the current kernel, then fits the kernel that
blurs the cartoon's gradients into the image's. The constants were tuned together on camera
shake and defocus, for images of unit contrast. A pair holds the value at the coarsest level
and at the finest.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from .._solver import Inertia, Iterate, Weights, solve, symmetric
from . import kernels, measure
from .latent import Canvas, CompletedImageProblem, Runner, times, to_spectrum
from .measure import Shape
from .priors import Edges, Ink, laplacian

_ZOOM = math.sqrt(2)
_SMALLEST = 5.5  # The kernel's length at the coarsest level is at most this.
_PIXELS = 420_000  # A level that has more is represented by its best tiles.
_ROUNDS = (9, 6)  # A shallow pyramid makes more.
_START = 0.86  # The width of the first kernel, a Gaussian.
_OVERSHOOT = 0.7  # Inertia of the kernel from round to round.

_IMAGE_STEPS = 14
_IMAGE_INERTIA = Inertia(alpha1=0.76, gamma1=0.76)
_ALPHA = (1.2e-3, 7e-5)
_ALPHA_FALL = 3.5  # Within a level.
_ALPHA_PER_VARIANCE = 0.95
# Sigma rises within every round: a convex prior places the edges and a steep one sharpens them.
_FIRST_SIGMA = (12.0, 25.0)
_LAST_SIGMA = (2e4, 3e4)

_KERNEL_STEPS = 14
_KERNEL_INERTIA = symmetric(Weights(1.0, 0.0, 1.0, 0.0), ramp=True)
_DOUBT = (0.48, 0.27)  # The cartoon's variance, in units of alpha.
_DOUBT_PER_VARIANCE = 0.4
_DOUBT_FLOOR = 0.05
_RIDGE = (0.078, 0.016)
_FLOOR = (0.058, 0.04)
_ISLAND = 0.036
_FADE, _FADE_POWER = 7, 2.3
_SECTORS = 36
_EVENING = 1.15


class Search:
    """The search in grey planes in 0..1, for a kernel of about `shape`.

    `thrift`, from 0 to 1, is a price on faint and outlying parts of the kernel. Without it
    print and regular textures can grow a haze; with it the faint trail of a shake can be lost.
    `ink` takes the image for marks on plain paper.
    """

    def __init__(
        self,
        planes: np.ndarray,
        clipped: np.ndarray,
        shape: Shape,
        runner: Runner,
        thrift: float = 0.0,
        ink: bool = False,
    ) -> None:
        self.planes, self.clipped, self.shape = planes, clipped, shape
        self.runner, self.thrift = runner, thrift
        self.contrast = measure.contrast(planes, max(shape))
        sample = planes[measure.best_tiles(planes, 256, _PIXELS)] / np.float32(self.contrast)
        self.noise = measure.noise(sample)
        self.paper = measure.paper(sample) if ink else None
        self.depth = max(1, math.ceil(math.log(max(shape) / _SMALLEST, _ZOOM)))

    def levels(self, uniform: bool = False) -> Iterator[tuple[float, np.ndarray]]:
        """Each level's scale and kernel, coarsest first. Windows have a pixel to spare."""
        kernel = None
        for level in range(self.depth, -1, -1):
            scale = _ZOOM**-level
            shape = tuple(int(m * scale) // 2 * 2 + 3 if m > 1 else 1 for m in self.shape)
            if kernel is not None:
                kernel = kernels.enlarged(kernel, shape, _ZOOM)
            elif uniform:
                kernel = np.full(shape, 1 / math.prod(shape))
            else:
                kernel = kernels.gaussian(shape, _START)
            kernel = self.refine(kernel, level)
            yield scale, kernel

    def refine(self, kernel: np.ndarray, level: int = 0) -> np.ndarray:
        """The kernel after the rounds of one level."""
        stage = _Level(self, level, kernel.shape)
        x, fits = stage.canvas.start, Iterate.at(kernel.astype(np.float32))
        rounds = round(stage.pick(_ROUNDS) * max(1, 4 / (self.depth + 1)))
        for alpha in stage.alphas(rounds if kernel.size > 1 else 1):
            kernel = kernels.dehazed(np.maximum(fits.ahead(_OVERSHOOT, 0.0), 0))
            gain = kernels.transfer(kernel, stage.canvas.shape)
            x = stage.cartoon(x, gain, alpha)
            fits = Iterate(stage.fit(x, kernel, gain, alpha), fits.now, fits.before)
        return kernels.cleaned(fits.now, stage.pick(_FLOOR), _ISLAND)


class _Level:
    """The data at one scale, and the two halves of a round."""

    def __init__(self, search: Search, level: int, kernel_shape: Shape) -> None:
        scale = _ZOOM**-level
        self.runner, self.thrift, self.paper = search.runner, search.thrift, search.paper
        self.fineness = 1 - level / search.depth
        self.variance = (search.noise * scale**2) ** 2
        planes = measure.shrink(search.planes, scale)
        side = max(256, 6 * max(kernel_shape))
        tiles = measure.best_tiles(planes, side, max(_PIXELS, 2 * side * side))
        clipped = np.zeros((), bool)
        if search.clipped.any():
            clipped = measure.shrink(search.clipped.astype(np.float32), scale)[tiles] > 0.2
        self.canvas = Canvas(planes[tiles] / np.float32(search.contrast), clipped, kernel_shape)
        self.trust = _trust(self.canvas)
        self.sigmas = np.geomspace(self.pick(_FIRST_SIGMA), self.pick(_LAST_SIGMA), _IMAGE_STEPS)

    def pick(self, ends: tuple[float, float]) -> float:
        return ends[0] * (ends[1] / ends[0]) ** self.fineness

    def alphas(self, rounds: int) -> list[float]:
        falling = self.pick(_ALPHA) * _ALPHA_FALL ** np.linspace(0.5, -0.5, rounds)
        return (falling + _ALPHA_PER_VARIANCE * self.variance).tolist()

    def cartoon(self, x: np.ndarray, gain: np.ndarray, alpha: float) -> np.ndarray:
        """The spectrum of an image with few and sharp edges that explains the data."""
        priors = [
            Ink(alpha, sigma, *self.paper) if self.paper else Edges(alpha, sigma)
            for sigma in self.sigmas.tolist()
        ]
        problem = CompletedImageProblem(self.canvas, gain, priors, x)
        return self.runner.run(problem, x, _IMAGE_INERTIA, len(priors)).x

    def fit(self, x: np.ndarray, kernel: np.ndarray, gain: np.ndarray, alpha: float) -> np.ndarray:
        """The kernel that best takes the gradients of the cartoon `x` to those of the data."""
        shape, sharp = self.canvas.shape, x.view(np.complex64)
        residual = to_spectrum(self.trust * self.canvas.residual(times(x, gain)))
        power = (sharp * sharp.conj()).real.mean(axis=0)
        cross = power * gain - (residual.view(np.complex64) * sharp.conj()).mean(axis=0)
        weight = _weights(power, shape)
        # The cartoon is a guess where the kernel passes little. Adding its variance there, as
        # expectation-maximisation would, keeps the kernel from fitting noise or shrinking to a dot.
        doubt = self.pick(_DOUBT) * alpha + _DOUBT_PER_VARIANCE * self.variance
        passed = (gain * gain.conj()).real + _DOUBT_FLOOR * laplacian(shape)
        power += doubt * self.trust.mean() / passed
        price = self.thrift * _prices(kernel) if self.thrift else np.zeros_like(kernel)
        problem = kernels.KernelProblem(
            weight * power, weight * cross, shape, self.pick(_RIDGE), price
        )
        settings = self.runner.settings("full", _KERNEL_INERTIA, _KERNEL_STEPS)
        fit = solve(problem, None, kernel, settings).y
        total = fit.sum()
        return fit / total if 0 < total < np.inf else kernel


def _trust(canvas: Canvas) -> np.ndarray:
    """A weight that fades out towards borders, whose straight edges would draw lines in the kernel.

    Small holes do not count as borders.
    """
    size = (1, _FADE, _FADE)
    seen = np.isfinite(canvas.low).astype(np.float32)
    inside = ndimage.minimum_filter(ndimage.uniform_filter(seen, (1, 3, 3)), size) > 0.3
    return np.abs(ndimage.uniform_filter(inside.astype(np.float32), size)) ** _FADE_POWER * seen


def _weights(power: np.ndarray, shape: Shape) -> np.ndarray:
    """The weight of each frequency in the kernel's fit: a gradient's, evened over directions.

    Otherwise the ruling direction of bricks or railings is mistaken for the blur's.
    """
    weight, sector = laplacian(shape), _sectors(shape)
    counts = np.maximum(np.bincount(sector.ravel()), 1)
    energy = np.bincount(sector.ravel(), (weight * power).ravel()) / counts
    evening = (energy / (energy.mean() or 1.0) + 0.1) ** -_EVENING
    return weight * evening.astype(np.float32)[sector]


@lru_cache(maxsize=2)
def _sectors(shape: Shape) -> np.ndarray:
    angle = np.arctan2(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    return np.rint(angle / np.pi * _SECTORS).astype(np.intp) % _SECTORS


def _prices(kernel: np.ndarray) -> np.ndarray:
    """The cost of mass at each entry: high where its surroundings are faint, and far out."""
    near = ndimage.uniform_filter(kernel, 3, mode="constant")
    middle = ndimage.center_of_mass(kernel)
    rows, columns = ((np.arange(m) - c) / m for m, c in zip(kernel.shape, middle, strict=True))
    far = rows[:, None] ** 2 + columns**2
    return kernel.max() * (0.03 / (1 + 10 * near / near.max()) + 0.1 * far)
