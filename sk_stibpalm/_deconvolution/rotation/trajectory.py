"""The path of a camera, and the ones from which a search starts.

One smooth path has few unknowns, and no room for a haze or for speckle. In a short exposure it is a
mere arc, which has fewer still. Knots are rows of places, as in `CameraPoses`, at even times.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from ..._runtime.threads import parallel_map
from ..._solver import Geometry, Inertia, Problem, Settings, solve
from ..image_stats import ZOOM
from ..likelihood import BlurEvidence, fisher_step
from ..operators import CameraPoses, roll_directions
from .likelihood import FrameSpectra, PatchSpectra, PoseScorer

_KNOTS = 40
_FREE_FORM_DISCOUNT = 0.8
_COUPLING_WIDTH = 2.0  # A winding path's knots move together with about so many on each side.
_BENDING_WEIGHT, _TENSION_WEIGHT = (
    8.0,
    1.0,
)  # The weights of its squared bends and steps, when it is eased.
_RANDOM_COSINES = 4  # Those of which a drawn path is made.
_MIN_CEPSTRAL_LAG, _MAX_CEPSTRAL_ROLL = (
    3.5,
    0.15,
)  # Of a straight path that is sought: in pixels, and in radians.
_MAX_TRACED_ENTRIES = 400  # So many entries of a kernel show its course.


class Trajectory(NamedTuple):
    """A path through some knots. It is `free_form`, or else a polynomial of time of degree two."""

    motions: np.ndarray
    free_form: bool
    evidence: float = 0.0

    @classmethod
    def from_knots(cls, knots: np.ndarray, free_form: bool) -> "Trajectory":
        knots = knots if free_form else coupling_matrix(free_form) @ knots
        return cls(knots - knots.mean(axis=0), free_form)

    @property
    def poses(self) -> CameraPoses:
        return CameraPoses.equally_weighted(self.motions)

    @property
    def length(self) -> float:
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

    def cut(self, first: float, last: float) -> "Trajectory":
        """The part between these shares of its time."""
        times = np.linspace(first, last, _KNOTS) * (_KNOTS - 1)
        knots = [np.interp(times, range(_KNOTS), line) for line in self.motions.T]
        return Trajectory.from_knots(np.transpose(knots), self.free_form)

    def dense(self) -> CameraPoses:
        """With poses so close that they leave no gaps."""
        zoom = max(3, round(4 * self.length / _KNOTS))
        ends = np.pad(self.motions, [(1, 1), (0, 0)], "reflect", reflect_type="odd")
        places = ndimage.zoom(ends, (zoom, 1), order=1, mode="nearest", grid_mode=True)[zoom:-zoom]
        return CameraPoses.equally_weighted(places).centred()


@cache
def coupling_matrix(free_form: bool) -> np.ndarray:
    """The matrix that makes the knots of such a path move together."""
    if free_form:
        return ndimage.gaussian_filter1d(np.eye(_KNOTS), _COUPLING_WIDTH, axis=0)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, _KNOTS), 3))[0]
    return basis @ basis.T


@cache
def smoothing_matrix() -> np.ndarray:
    """The matrix that takes some wiggles out of a winding path, and draws its ends in a little."""
    steps, bends = (np.diff(np.eye(_KNOTS), order, axis=0) for order in (1, 2))
    return np.linalg.inv(
        np.eye(_KNOTS) + _BENDING_WEIGHT * bends.T @ bends + _TENSION_WEIGHT * steps.T @ steps
    )


def random_knots(rng: np.random.RandomState, length: float, diagonal: float) -> np.ndarray:
    """Knots at random, whose roll moves most points of a frame about as far as their shifts do."""
    orders = np.arange(1, _RANDOM_COSINES + 1)
    cosines = np.cos(np.pi * np.outer(np.arange(_KNOTS) + 0.5, orders) / _KNOTS) / orders**1.5
    places = cosines @ rng.standard_normal((_RANDOM_COSINES, 3))
    return places * length / np.ptp(places, axis=0).max() / [1, 1, 0.3 * diagonal]


def knots_from_kernel(kernel: np.ndarray) -> np.ndarray:
    """The knots of the path that a kernel shows. Fiedler's vector puts its entries in order."""
    places, weights = CameraPoses.from_kernel(kernel)
    kept = np.argsort(-weights, kind="stable")[:_MAX_TRACED_ENTRIES]
    places, weights = places[kept], weights[kept] / weights[kept].sum()
    distances = cdist(places, places) / max(1, np.ptp(places, axis=0).max() / _KNOTS)
    ties = np.exp(-(distances**2) / 2) + 1e-3 / (1 + distances**4)  # The second bridges gaps.
    ties *= np.sqrt(np.outer(weights, weights))
    degrees = np.diag(ties.sum(axis=1))
    order = np.argsort(linalg.eigh(degrees - ties, degrees, subset_by_index=[1, 1])[1][:, 0])
    moments = np.cumsum((weights * np.c_[np.ones_like(weights), places].T)[:, order], axis=1)
    times, *sums = np.pad(moments, [(0, 0), (1, 0)])
    knots = np.diff([np.interp(np.linspace(0, 1, _KNOTS + 1), times, s) for s in sums]).T * _KNOTS
    return ndimage.gaussian_filter1d(knots, 1, axis=0)


def knots_from_cepstra(ripples: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The knots of the straight path that best meets the peaks of all tiles' `PatchSpectra.cepstra`."""
    side = ripples.shape[1]
    lags = np.indices(ripples.shape[1:]) - side // 2
    # The shortest lags belong to the scene. A tile's own roll widens its peak.
    ripples = ndimage.gaussian_filter(
        ripples * (np.hypot(*lags) > _MIN_CEPSTRAL_LAG), (0, 0.7, 0.7)
    )
    reach = side // 2
    windows = sliding_window_view(np.pad(ripples, [(0,), (reach,), (reach,)]), (side, side), (1, 2))
    rolls = np.arange(reach + 1) / np.abs(offsets).max()  # Running backwards changes nothing.
    rolls = rolls[rolls <= _MAX_CEPSTRAL_ROLL]
    corners = np.rint(rolls[:, None, None] * roll_directions(offsets)).astype(int) + reach
    sums = np.array([windows[(range(len(offsets)), *corner.T)].sum(axis=0) for corner in corners])
    roll, *shift = np.unravel_index(sums.argmax(), sums.shape)
    return np.outer((np.arange(_KNOTS) + 0.5) / _KNOTS, [*lags[:, shift[0], shift[1]], rolls[roll]])


# A trail's climb up the likelihood of a field, in turn with the scenes of its tiles.


_ASCENT_INERTIA = Inertia(beta1=0.8)
_LAST_STEP_SHARE = 0.2  # Steps shorten to this share of the first.
_SMOOTHING_RATE = (
    12  # A step eases a winding path by this share, times the step's length over the path's.
)
_FISHER_REFRESH = 8  # The scenes' geometry is kept for so many steps, once they have settled.


def ascend(spectra: PatchSpectra, start: Trajectory, steps: int, step_length: float) -> Trajectory:
    """Run likelihood ascent from a trajectory. Knots move about `step_length` pixels a step."""
    problem = TrajectoryProblem(spectra, start, steps, step_length)
    response, _ = problem.response(start.motions)
    settings = Settings(inertia=_ASCENT_INERTIA, max_iter=steps, monitor=False)
    result = solve(problem, spectra.whittle.first_guess(response), start.motions, settings)
    end = start._replace(motions=result.y)
    return end.oriented(spectra.evidence_for(end.poses, result.x))


class TrajectoryProblem(Problem[np.ndarray, np.ndarray]):
    """Whittle's loss. Block 0 holds the scenes' parameters, and block 1 the knots of a path."""

    def __init__(
        self, field: PatchSpectra, trajectory: Trajectory, steps: int, pace: float
    ) -> None:
        self.field, self.trajectory, self.steps, self.pace = field, trajectory, steps, pace
        self._last = trajectory.motions, field.response(trajectory.poses)

    def on_epoch_begin(self, epoch: int) -> bool:
        self.epoch = epoch
        return False

    def response(self, places: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Both blocks need it at the same places."""
        if self._last[0] is not places:
            self._last = places, self.field.response(CameraPoses.equally_weighted(places))
        return self._last[1]

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        whittle = self.field.whittle
        return float(whittle.loss(whittle.model(x, self.response(y)[0]).power).sum())

    def gradient(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> np.ndarray:
        whittle, (response, back) = self.field.whittle, self.response(y)
        fit = whittle.model(x, response)
        return (
            back(whittle.power_gradient(fit.power) * fit.scene) if block else whittle.gradient(fit)
        )

    def geometry(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> Geometry:
        if block:
            pace = self.pace * (1 - (1 - _LAST_STEP_SHARE) * self.epoch / self.steps)
            return _KnotGeometry(self.trajectory, self.field.typical_offset, pace)
        if self.epoch % _FISHER_REFRESH == 0 or self.epoch < 3:
            whittle = self.field.whittle
            self._scoring = _FisherGeometry(
                whittle.information(whittle.model(x, self.response(y)[0]), 0.01)
            )
        return self._scoring


class _FisherGeometry(NamedTuple):
    """φ is Fisher's information."""

    information: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return fisher_step(center, size * gradient, self.information, 1)


class _KnotGeometry(NamedTuple):
    """φ makes knots move together, and is scaled to give a step this `pace` at the usual `offset`."""

    trajectory: Trajectory
    typical_offset: float
    pace: float

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        units = np.array([1, 1, 1 / self.typical_offset])
        move = coupling_matrix(self.trajectory.free_form) @ gradient * units
        move /= np.sqrt(np.square(move).sum(axis=1).mean()) + 1e-30
        places = center - size * self.pace * units * move
        share = self.trajectory.free_form * min(
            _SMOOTHING_RATE * self.pace / max(self.trajectory.length, 1), 1
        )
        return places + share * (smoothing_matrix() @ places - places)


# The search for a camera's trajectory.


# A trajectory starts at the level where it is about the first of these lengths in pixels, is probed
# alone at the second, and ends at the third.
_START_LENGTH, _PROBE_LENGTH, _END_LENGTH = 9, 20, 40
_MIN_LEVEL_SIDE = 90  # Pixels on the shorter side of the coarsest level, which must hold patches.
_LAST_START_LEVEL = 2  # All trajectories have started by this level, where ascent is still cheap.
# The steps of an ascent and their length in pixels: from a random start, and from a good guess.
_LONG_ASCENT, _SHORT_ASCENT = (45, 0.35), (22, 0.12)
# The lengths of random starts, as shares of the diagonal. Long ones run on small, cheap levels.
USUAL_LENGTHS = (0.012,) * 2 + (0.025,) * 3 + (0.045,) * 2
LONG_LENGTHS = (0.07, 0.1, 0.13) * 6
_MAX_ASPECT = 2.5  # The diagonal of a narrow frame counts up to so many times its width.
_MAX_ROLLING_LENGTH = 0.06  # As a share of the diagonal. Longer starts have no roll.
_PERTURBATIONS, _PERTURBATION_SIZE = 2, 0.7  # Of the best at each level; a share of its length.
_SURVIVORS = 3  # The free-form trajectories that go on to the next level.
_MAX_TRIMS, _TRIM_SHARE = 2, 0.2  # So often this share of the exposure may be cut from an end.
_TRACED_ROLL = 4.0  # Pixels by which the first roll of a traced kernel moves a typical patch.


def search_trajectory(
    frame: FrameSpectra, kernel: np.ndarray, lengths: Sequence[float]
) -> Trajectory:
    """Find the likeliest trajectory by multistart ascent, with successive elimination by level.

    The likelihood has many local maxima. Ascents start from the course of `kernel`, which may be
    right for part of the frame, and from random curves whose `lengths` are shares of the diagonal.
    Each joins at the level that suits its length. Trajectories are at full size between levels.
    """
    rng = np.random.RandomState(0)
    starts = _starts_from_kernel(frame, kernel) + _random_starts(frame, rng, lengths)
    shortest = _START_LENGTH * ZOOM**_LAST_START_LEVEL
    joins = [_level_for(frame, max(start.length, shortest), _START_LENGTH) for start in starts]
    level, survivors = max(joins), list[Trajectory]()
    while level >= min(joins):
        length = survivors[0].length if survivors else 0
        fresh = [start for start, at in zip(starts, joins, strict=True) if at == level]
        for best in survivors[:1] * _PERTURBATIONS:
            change = random_knots(rng, _PERTURBATION_SIZE * best.length, frame.diagonal)
            fresh.append(Trajectory.from_knots(best.motions + change, free_form=True))
        guesses = [*survivors, _start_from_cepstra(frame, level, length)]
        if level == min(joins):
            guesses += [
                Trajectory.from_knots(best.motions, not best.free_form) for best in survivors[:1]
            ]
        survivors = _eliminate(_ascend_all(frame, fresh, guesses, level, length))
        level -= 1
    while level >= _level_for(frame, survivors[0].length):
        survivors = _eliminate(_ascend_all(frame, [], survivors, level, survivors[0].length))
        level -= 1
    return survivors[0]


def probe_trajectory(frame: FrameSpectra, kernel: np.ndarray) -> tuple[Trajectory, PoseScorer]:
    """Run a short ascent from a kernel's course, or else a straight line. Add a scorer for it."""
    if starts := _starts_from_kernel(frame, kernel):
        length = starts[0].length
        level = _level_for(frame, length, _PROBE_LENGTH)
    else:
        length = 0
        level = _level_for(frame, _START_LENGTH * ZOOM**_LAST_START_LEVEL, _START_LENGTH)
        starts = [_start_from_cepstra(frame, level, length)]
    best, *_ = _eliminate(_ascend_all(frame, [], starts, level, length))
    return best, frame.scorer([level], length)


def fit_both_forms(frame: FrameSpectra, trajectory: Trajectory) -> list[Trajectory]:
    """Refit a trajectory as an arc and as a free-form curve, and return both with their evidence.

    An arc has too few unknowns to overfit, so it gets the long ascent.
    """
    arc = Trajectory.from_knots(trajectory.motions, free_form=False)
    curve = Trajectory.from_knots(trajectory.motions, free_form=True)
    scorer, level = scorer_for(frame, trajectory), _level_for(frame, trajectory.length)
    ends = _ascend_all(frame, [arc], [curve], level, trajectory.length)
    return [end.oriented(scorer.evidence_for(end.poses)) for end in ends]


def trim_ends(frame: FrameSpectra, trajectory: Trajectory) -> Trajectory:
    """Cut off ends that add no evidence. A thin tail hardly shows in a spectrum, but it rings."""
    scorer, level = scorer_for(frame, trajectory), _level_for(frame, trajectory.length)
    best, best_evidence = trajectory, scorer.evidence(trajectory.poses)
    for _ in range(_MAX_TRIMS):
        cuts = [best.cut(_TRIM_SHARE, 1), best.cut(0, 1 - _TRIM_SHARE)]
        shorter = _eliminate(_ascend_all(frame, [], cuts, level, trajectory.length))[0]
        evidence = scorer.evidence(shorter.poses)
        if evidence < best_evidence:
            break
        best, best_evidence = shorter, evidence
    return best


def scorer_for(frame: FrameSpectra, trajectory: Trajectory) -> PoseScorer:
    """Return a scorer on the level where this trajectory ends, and on half of that size."""
    level = _level_for(frame, trajectory.length)
    return frame.scorer((level, level + 2), trajectory.length)


def _level_for(frame: FrameSpectra, length: float, wanted: float = _END_LENGTH) -> int:
    """Return the level at which a trajectory of this `length` is about `wanted` pixels long.

    Only a small frame gets level 0, since the finest detail is mostly noise.
    """
    coarsest = int(math.log(min(frame.shape) / _MIN_LEVEL_SIDE, ZOOM))
    ideal = round(math.log(max(length, 1) / wanted, ZOOM))
    return max(0, min(max(ideal, 1), coarsest))


def _random_starts(
    frame: FrameSpectra, rng: np.random.RandomState, lengths: Sequence[float]
) -> list[Trajectory]:
    """Draw a free-form trajectory for each length, which is a share of the frame's diagonal."""
    unit, starts = min(frame.diagonal, _MAX_ASPECT * min(frame.shape)), []
    for share in lengths:
        knots = random_knots(rng, share * unit, frame.diagonal)
        starts.append(
            Trajectory.from_knots(knots * [1, 1, share < _MAX_ROLLING_LENGTH], free_form=True)
        )
    return starts


def _starts_from_kernel(frame: FrameSpectra, kernel: np.ndarray) -> list[Trajectory]:
    """Return the kernel's course with a small roll each way, or nothing if it has no course."""
    if np.count_nonzero(kernel) <= 2:
        return []
    knots = knots_from_kernel(kernel)
    roll = random_knots(np.random.RandomState(1), _TRACED_ROLL, frame.diagonal) * [0, 0, 1]
    return [Trajectory.from_knots(knots + sign * roll, free_form=True) for sign in (1, -1)]


def _start_from_cepstra(frame: FrameSpectra, level: int, length: float) -> Trajectory:
    spectra = frame.spectra(level, length)
    knots = knots_from_cepstra(spectra.cepstra(), spectra.offsets)
    return Trajectory.from_knots(knots, free_form=False).zoomed(ZOOM**level)


def _ascend_all(
    frame: FrameSpectra,
    fresh: list[Trajectory],
    guesses: list[Trajectory],
    level: int,
    length: float,
) -> list[Trajectory]:
    """Run long ascents from `fresh` starts and short ones from good `guesses`, in parallel."""
    spectra, zoom = frame.spectra(level, length), ZOOM**level

    def run(task: tuple[Trajectory, tuple[int, float]]) -> Trajectory:
        start, (steps, step_length) = task
        return ascend(spectra, start.zoomed(1 / zoom), steps, step_length).zoomed(zoom)

    tasks = [(start, _LONG_ASCENT) for start in fresh]
    return parallel_map(run, tasks + [(guess, _SHORT_ASCENT) for guess in guesses])


def _eliminate(trajectories: list[Trajectory]) -> list[Trajectory]:
    """Keep a few free-form curves and one arc, best first. Arcs always fit worse at first."""
    ranked = sorted(trajectories, key=lambda trajectory: -trajectory.merit)
    curves = [rank for rank, trajectory in enumerate(ranked) if trajectory.free_form]
    arcs = [rank for rank, trajectory in enumerate(ranked) if not trajectory.free_form]
    return [ranked[rank] for rank in sorted(curves[:_SURVIVORS] + arcs[:1])]
