"""Fit a smooth camera trajectory by likelihood ascent. `ascend` runs one ascent.

A trajectory has few unknowns, and so no room for kernel noise. Its *knots* are motions, as in
`CameraPoses`, at even times. It is a free-form curve, or in a short exposure a mere arc.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from ..._solver import Geometry, Inertia, Problem, Settings, solve
from ..evidence import BlurEvidence, PatchSpectra
from ..likelihood import SpectrumFit, fisher_step
from ..operators import CameraPoses, roll_directions
from .response import Backward, response_function

_KNOTS = 40  # Of one trajectory.
_FREE_FORM_DISCOUNT = 0.8  # A free-form curve can earn the rest of its evidence by overfitting.
_COUPLING_WIDTH = 2.0  # Its knots move together with about so many on each side.
_SMOOTHING_RATE = 8  # A step smooths it by this share, times the step's length over its own.
_ASCENT_INERTIA = Inertia(beta1=0.8)
_MAX_TRACED_ENTRIES = 400  # So many of a kernel's largest entries show its course.


class Trajectory(NamedTuple):
    """A camera's knots, (knots, 3). Unless it is `free_form`, they are quadratic in time."""

    motions: np.ndarray
    free_form: bool
    evidence: float = 0.0  # Set by `oriented`.

    @classmethod
    def from_knots(cls, knots: np.ndarray, free_form: bool) -> "Trajectory":
        """Return the nearest trajectory of this form, with a mean motion of zero."""
        knots = knots if free_form else coupling_matrix(free_form) @ knots
        return cls(knots - knots.mean(axis=0), free_form)

    @property
    def poses(self) -> CameraPoses:
        return CameraPoses.equally_weighted(self.motions)

    @property
    def length(self) -> float:
        """The longer side in pixels of the box around its shifts."""
        return float(np.ptp(self.motions[:, :2], axis=0).max())

    @property
    def merit(self) -> float:
        """The evidence, less the share that a free-form trajectory can earn by overfitting."""
        return self.evidence * (_FREE_FORM_DISCOUNT if self.free_form else 1)

    def oriented(self, evidence: BlurEvidence) -> "Trajectory":
        """Return this trajectory or its half turn, as the phase decides, with its evidence."""
        knots = -self.motions if evidence.phase < 0 else self.motions
        total = evidence.amplitude + abs(evidence.phase)
        return Trajectory.from_knots(knots, self.free_form)._replace(evidence=total)

    def zoomed(self, zoom: float) -> "Trajectory":
        return self._replace(motions=self.poses.zoomed(zoom).motions)

    def dense(self) -> CameraPoses:
        """Interpolate poses so close together that their kernels have no gaps."""
        zoom = max(3, round(4 * self.length / _KNOTS))
        ends = np.pad(self.motions, [(1, 1), (0, 0)], "reflect", reflect_type="odd")
        motions = ndimage.zoom(ends, (zoom, 1), order=1, mode="nearest", grid_mode=True)[zoom:-zoom]
        return CameraPoses.equally_weighted(motions).centred()


@cache
def coupling_matrix(free_form: bool) -> np.ndarray:
    """Return the matrix that moves knots together: a smoothing, or the projection onto arcs."""
    if free_form:
        return ndimage.gaussian_filter1d(np.eye(_KNOTS), _COUPLING_WIDTH, axis=0)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, _KNOTS), 3))[0]
    return basis @ basis.T


def random_knots(rng: np.random.RandomState, length: float, diagonal: float) -> np.ndarray:
    """Draw smooth knots whose roll moves most of a frame about as far as their shifts do."""
    orders = np.arange(1, _KNOTS)
    cosines = np.cos(np.pi * np.outer(np.arange(_KNOTS) + 0.5, orders) / _KNOTS) / orders**1.5
    knots = cosines @ rng.standard_normal((len(orders), 3))
    return knots * length / np.ptp(knots, axis=0).max() / [1, 1, 0.3 * diagonal]


def knots_from_kernel(kernel: np.ndarray) -> np.ndarray:
    """Trace a kernel's course: sort entries by the Fiedler vector, then average equal masses."""
    poses = CameraPoses.from_kernel(kernel)
    kept = np.argsort(-poses.weights, kind="stable")[:_MAX_TRACED_ENTRIES]
    points, weights = poses.motions[kept], poses.weights[kept] / poses.weights[kept].sum()
    distances = cdist(points, points) / max(1, np.ptp(points, axis=0).max() / _KNOTS)
    affinity = np.exp(-(distances**2) / 2) + 1e-3 / (1 + distances**4)  # The second bridges gaps.
    affinity *= np.sqrt(np.outer(weights, weights))
    degrees = np.diag(affinity.sum(axis=1))
    _, fiedler = linalg.eigh(degrees - affinity, degrees, subset_by_index=[1, 1])
    masses = (weights * np.c_[np.ones_like(weights), points].T)[:, np.argsort(fiedler[:, 0])]
    times, *integrals = np.pad(np.cumsum(masses, axis=1), [(0, 0), (1, 0)])
    at_knots = [np.interp(np.linspace(0, 1, _KNOTS + 1), times, axis) for axis in integrals]
    return ndimage.gaussian_filter1d(np.diff(at_knots).T * _KNOTS, 1, axis=0)


def knots_from_cepstra(cepstra: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Find the straight trajectory whose shift and roll best meet the peaks of all cepstra."""
    side, radius = cepstra.shape[1], cepstra.shape[1] // 2
    lags = np.indices(cepstra.shape[1:]) - radius
    cepstra = ndimage.gaussian_filter(cepstra, (0, 0.7, 0.7))  # A patch's own roll widens its peak.
    padded = np.pad(cepstra, [(0,), (radius,), (radius,)])
    windows = sliding_window_view(padded, (side, side), (1, 2))
    rolls = np.arange(radius + 1) / np.abs(offsets).max()  # Running backwards changes nothing.
    corners = np.rint(rolls[:, None, None] * roll_directions(offsets)).astype(int) + radius
    sums = np.array([windows[(range(len(offsets)), *corner.T)].sum(axis=0) for corner in corners])
    roll, row, column = np.unravel_index(sums.argmax(), sums.shape)
    return np.outer((np.arange(_KNOTS) + 0.5) / _KNOTS, [*lags[:, row, column], rolls[roll]])


def ascend(spectra: PatchSpectra, start: Trajectory, steps: int, step_length: float) -> Trajectory:
    """Run likelihood ascent from a trajectory. Knots move about `step_length` pixels a step."""
    if spectra.whittle is None:
        return start
    problem = TrajectoryProblem(spectra, start, steps, step_length)
    settings = Settings(inertia=_ASCENT_INERTIA, max_iter=steps, monitor=False)
    return start._replace(motions=solve(problem, problem.first_scenes(), start.motions, settings).y)


class TrajectoryProblem(Problem[np.ndarray, np.ndarray]):
    """Minimise Whittle's loss over x, the parameters of each patch's scene, and y, the knots."""

    def __init__(self, spectra: PatchSpectra, start: Trajectory, steps: int, length: float) -> None:
        assert spectra.whittle is not None
        self.respond, self.whittle = response_function(spectra), spectra.whittle
        self.typical_offset = float(np.sqrt(np.square(spectra.offsets).sum(axis=1).mean())) or 1.0
        self.first, self.steps, self.step_length = start, steps, length
        self._knots, self._response = start.motions, self.respond(start.poses)

    def on_epoch_begin(self, epoch: int) -> bool:
        self.epoch = epoch
        return False

    def model(self, x: np.ndarray, y: np.ndarray) -> tuple[SpectrumFit, Backward]:
        """Return the expected periodograms. The response is cached, as both blocks need it."""
        if self._knots is not y:
            self._knots, self._response = y, self.respond(CameraPoses.equally_weighted(y))
        response, backward = self._response
        return self.whittle.model(x, response), backward

    def first_scenes(self) -> np.ndarray:
        """Return the first x. Call this before y has moved from the start."""
        response, _ = self._response
        return self.whittle.first_guess(response)

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        fit, _ = self.model(x, y)
        return float(self.whittle.loss(fit.power).sum())

    def gradient(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> np.ndarray:
        fit, backward = self.model(x, y)
        if block == 0:
            return self.whittle.gradient(fit)
        return backward(self.whittle.power_gradient(fit.power) * fit.scene)

    def geometry(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> Geometry:
        """Give the knots ever shorter steps, and the scenes steps of Fisher scoring."""
        if block == 1:
            length = self.step_length * (1 - self.epoch / self.steps)
            return _KnotGeometry(self.first, self.typical_offset, length)
        if self.epoch.bit_count() <= 1:  # The scenes settle, so only at powers of two.
            fit, _ = self.model(x, y)
            self._fisher = _FisherGeometry(self.whittle.information(fit, damping=0.01))
        return self._fisher


class _FisherGeometry(NamedTuple):
    """The Bregman geometry of Fisher's information, whose step is one of Fisher scoring."""

    information: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return fisher_step(center, size * gradient, self.information, max_change=1)


class _KnotGeometry(NamedTuple):
    """Moves coupled knots by `step_length` pixels at a typical patch, then smooths a free form."""

    start: Trajectory
    typical_offset: float
    step_length: float

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        """Step along the coupled gradient, and then draw the knots towards their smoothed copy."""
        units = np.array([1, 1, 1 / self.typical_offset])
        coupling = coupling_matrix(self.start.free_form)
        direction = coupling @ gradient * units
        direction /= np.sqrt(np.square(direction).sum(axis=1).mean()) + 1e-30
        knots = center - size * self.step_length * units * direction
        share = min(_SMOOTHING_RATE * self.step_length / max(self.start.length, 1), 1)
        return knots + share * (coupling @ knots - knots)
