"""The search for a camera's trajectory."""

import math
from collections.abc import Sequence

import numpy as np

from ..._runtime.threads import parallel_map
from ..images.pyramid import ZOOM
from ..judge.frames import Frames, Views
from . import trails
from .climb import climb
from .trails import Trail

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


def search_trajectory(frame: Frames, kernel: np.ndarray, lengths: Sequence[float]) -> Trail:
    """Find the likeliest trajectory by multistart ascent, with successive elimination by level.

    The likelihood has many local maxima. Ascents start from the course of `kernel`, which may be
    right for part of the frame, and from random curves whose `lengths` are shares of the diagonal.
    Each joins at the level that suits its length. Trajectories are at full size between levels.
    """
    rng = np.random.RandomState(0)
    starts = _starts_from_kernel(frame, kernel) + _random_starts(frame, rng, lengths)
    shortest = _START_LENGTH * ZOOM**_LAST_START_LEVEL
    joins = [_level_for(frame, max(start.length, shortest), _START_LENGTH) for start in starts]
    level, survivors = max(joins), list[Trail]()
    while level >= min(joins):
        length = survivors[0].length if survivors else 0
        fresh = [start for start, at in zip(starts, joins, strict=True) if at == level]
        for best in survivors[:1] * _PERTURBATIONS:
            change = trails.drawn(rng, _PERTURBATION_SIZE * best.length, frame.diagonal)
            fresh.append(Trail.near(best.places + change, winding=True))
        guesses = [*survivors, _start_from_cepstra(frame, level, length)]
        if level == min(joins):
            guesses += [Trail.near(best.places, not best.winding) for best in survivors[:1]]
        survivors = _eliminate(_ascend_all(frame, fresh, guesses, level, length))
        level -= 1
    while level >= _level_for(frame, survivors[0].length):
        survivors = _eliminate(_ascend_all(frame, [], survivors, level, survivors[0].length))
        level -= 1
    return survivors[0]


def probe_trajectory(frame: Frames, kernel: np.ndarray) -> tuple[Trail, Views]:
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


def fit_both_forms(frame: Frames, trajectory: Trail) -> list[Trail]:
    """Refit a trajectory as an arc and as a free-form curve, and return both with their evidence.

    An arc has too few unknowns to overfit, so it gets the long ascent.
    """
    arc = Trail.near(trajectory.places, winding=False)
    curve = Trail.near(trajectory.places, winding=True)
    scorer, level = scorer_for(frame, trajectory), _level_for(frame, trajectory.length)
    ends = _ascend_all(frame, [arc], [curve], level, trajectory.length)
    return [end.oriented(scorer.weigh(end.poses)) for end in ends]


def trim_ends(frame: Frames, trajectory: Trail) -> Trail:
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


def scorer_for(frame: Frames, trajectory: Trail) -> Views:
    """Return a scorer on the level where this trajectory ends, and on half of that size."""
    level = _level_for(frame, trajectory.length)
    return frame.scorer((level, level + 2), trajectory.length)


def _level_for(frame: Frames, length: float, wanted: float = _END_LENGTH) -> int:
    """Return the level at which a trajectory of this `length` is about `wanted` pixels long.

    Only a small frame gets level 0, since the finest detail is mostly noise.
    """
    coarsest = int(math.log(min(frame.shape) / _MIN_LEVEL_SIDE, ZOOM))
    ideal = round(math.log(max(length, 1) / wanted, ZOOM))
    return max(0, min(max(ideal, 1), coarsest))


def _random_starts(
    frame: Frames, rng: np.random.RandomState, lengths: Sequence[float]
) -> list[Trail]:
    """Draw a free-form trajectory for each length, which is a share of the frame's diagonal."""
    unit, starts = min(frame.diagonal, _MAX_ASPECT * min(frame.shape)), []
    for share in lengths:
        knots = trails.drawn(rng, share * unit, frame.diagonal)
        starts.append(Trail.near(knots * [1, 1, share < _MAX_ROLLING_LENGTH], winding=True))
    return starts


def _starts_from_kernel(frame: Frames, kernel: np.ndarray) -> list[Trail]:
    """Return the kernel's course with a small roll each way, or nothing if it has no course."""
    if np.count_nonzero(kernel) <= 2:
        return []
    knots = trails.traced(kernel)
    roll = trails.drawn(np.random.RandomState(1), _TRACED_ROLL, frame.diagonal) * [0, 0, 1]
    return [Trail.near(knots + sign * roll, winding=True) for sign in (1, -1)]


def _start_from_cepstra(frame: Frames, level: int, length: float) -> Trail:
    spectra = frame.spectra(level, length)
    knots = trails.swept(spectra.ripples(), spectra.arms)
    return Trail.near(knots, winding=False).zoomed(ZOOM**level)


def _ascend_all(
    frame: Frames, fresh: list[Trail], guesses: list[Trail], level: int, length: float
) -> list[Trail]:
    """Run long ascents from `fresh` starts and short ones from good `guesses`, in parallel."""
    spectra, zoom = frame.spectra(level, length), ZOOM**level

    def run(task: tuple[Trail, tuple[int, float]]) -> Trail:
        start, (steps, step_length) = task
        return climb(spectra, start.zoomed(1 / zoom), steps, step_length).zoomed(zoom)

    tasks = [(start, _LONG_ASCENT) for start in fresh]
    return parallel_map(run, tasks + [(guess, _SHORT_ASCENT) for guess in guesses])


def _eliminate(trajectories: list[Trail]) -> list[Trail]:
    """Keep a few free-form curves and one arc, best first. Arcs always fit worse at first."""
    ranked = sorted(trajectories, key=lambda trajectory: -trajectory.merit)
    curves = [rank for rank, trajectory in enumerate(ranked) if trajectory.winding]
    arcs = [rank for rank, trajectory in enumerate(ranked) if not trajectory.winding]
    return [ranked[rank] for rank in sorted(curves[:_SURVIVORS] + arcs[:1])]
