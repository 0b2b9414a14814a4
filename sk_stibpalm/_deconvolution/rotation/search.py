"""Find the likeliest trajectory of a camera, by ascents from many starts.

The likelihood has many local maxima. So ascents start from the course of a kernel, from a straight
line that the cepstra show, and from random curves. Each joins at the level of the pyramid that
suits its length, and only the best go on. Trajectories are at full size between levels.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..._runtime.threads import parallel_map
from ..evidence import FrameSpectra, PatchSpectra
from ..image_stats import ZOOM
from ..operators import CameraPoses
from ..planes import shrunk_shape
from .trajectory import Trajectory, ascend, knots_from_cepstra, knots_from_kernel, random_knots

# The steps of an ascent and their length in pixels: from a random start, and from a good guess.
_LONG_ASCENT, _SHORT_ASCENT = (45, 0.35), (22, 0.12)
# A trajectory starts at the level where it is about the first of these lengths in pixels, and ends
# at the second.
_START_LENGTH, _END_LENGTH = 9, 40
_MAX_PATCH_SIDE = 96  # Pixels. The kernel must hardly vary within a patch.
_SURVIVORS = 3  # The free-form trajectories that go on to the next level, each with a variation.
# The lengths of random starts, as shares of the diagonal. Long ones run on small, cheap levels.
USUAL_LENGTHS, LONG_LENGTHS = (0.012,) * 2 + (0.025,) * 3 + (0.045,) * 2, (0.07, 0.1, 0.13) * 6


def search_trajectory(
    frame: FrameSpectra, kernel: np.ndarray, lengths: Sequence[float]
) -> CameraPoses:
    """Return the poses of the best trajectory. `kernel` may be right for part of the frame.

    Random starts have these `lengths`, which are shares of the frame's diagonal.
    """
    rng = np.random.RandomState(0)
    starts = _starts_from_kernel(frame, kernel)
    for share in lengths:
        knots = random_knots(rng, share * frame.diagonal, frame.diagonal)
        # So long a roll would blur each patch unevenly. The ascent adds what roll there is.
        knots[:, 2] *= share not in LONG_LENGTHS
        starts.append(Trajectory.from_knots(knots, free_form=True))
    joins = [_start_level(frame, start.length) for start in starts]
    level, survivors = max(joins), list[Trajectory]()
    while level >= min(joins):
        fresh = [start for start, at in zip(starts, joins, strict=True) if at == level]
        for survivor in survivors:
            change = random_knots(rng, survivor.length, frame.diagonal)
            fresh.append(Trajectory.from_knots(survivor.motions + change, free_form=True))
        guesses = survivors + _starts_from_cepstra(frame, level)
        survivors = _ascend_all(frame, fresh, guesses, level)
        level -= 1
    while level >= _level_for(frame, survivors[0].length):
        survivors = _ascend_all(frame, [], survivors, level)
        level -= 1
    # The best is polished on a finer level: as an arc, and as a curve by short and by long steps.
    arc, curve = (Trajectory.from_knots(survivors[0].motions, form) for form in (False, True))
    finer = max(_level_for(frame, curve.length) - 1, 0)
    return _ascend_all(frame, [curve], [arc, curve], finer)[0].dense()


def probe_trajectory(frame: FrameSpectra, kernel: np.ndarray) -> CameraPoses:
    """Return the poses after one short ascent from a kernel's course, with a roll each way."""
    starts = _starts_from_kernel(frame, kernel)
    level = _level_for(frame, starts[0].length, _END_LENGTH / 2)
    return _ascend_all(frame, [], starts, level)[0].dense()


def _level_for(frame: FrameSpectra, length: float, wanted: float = _END_LENGTH) -> int:
    """Return the level at which a trajectory of this `length` is about `wanted` pixels long.

    Only a small frame gets level 0, since the finest detail is mostly noise.
    """
    coarsest = int(math.log(min(frame.shape) / _MAX_PATCH_SIDE, ZOOM))
    ideal = round(math.log(max(length, 1) / wanted, ZOOM))
    return max(0, min(max(ideal, 1), coarsest))


def _start_level(frame: FrameSpectra, length: float) -> int:
    """Return the level at which a trajectory joins: half size at most, where ascent is cheap."""
    return _level_for(frame, max(length, 2 * _START_LENGTH), _START_LENGTH)


def _spectra(frame: FrameSpectra, level: int) -> PatchSpectra:
    """Return a level's spectra. Scenes may be soft, or a trajectory would explain that too."""
    shorter = min(shrunk_shape(frame.shape, ZOOM**-level))
    side = min(shorter // 2, _MAX_PATCH_SIDE)
    return frame.spectra(level, fft.next_fast_len(side, real=True), True)


def _starts_from_kernel(frame: FrameSpectra, kernel: np.ndarray) -> list[Trajectory]:
    """Return the kernel's course with a small roll each way. Without a course that is all roll."""
    knots = knots_from_kernel(kernel) if np.count_nonzero(kernel) > 2 else np.zeros(3)
    roll = random_knots(np.random.RandomState(1), _START_LENGTH / 2, frame.diagonal) * [0, 0, 1]
    return [Trajectory.from_knots(knots + sign * roll, free_form=True) for sign in (1, -1)]


def _starts_from_cepstra(frame: FrameSpectra, level: int) -> list[Trajectory]:
    """Return the straight trajectory that a level's cepstra show, at full size."""
    spectra = _spectra(frame, level)
    if spectra.whittle is None:
        return []
    knots = knots_from_cepstra(spectra.cepstra(), spectra.offsets)
    return [Trajectory.from_knots(knots, free_form=False).zoomed(ZOOM**level)]


def _ascend_all(
    frame: FrameSpectra, fresh: list[Trajectory], guesses: list[Trajectory], level: int
) -> list[Trajectory]:
    """Run long ascents from `fresh` starts and short ones from good `guesses`, in parallel.

    Return a few free-form curves and one arc, best first. Arcs always fit worse at first.
    """
    spectra, zoom = _spectra(frame, level), ZOOM**level

    def run(task: tuple[Trajectory, tuple[int, float]]) -> Trajectory:
        start, (steps, step_length) = task
        end = ascend(spectra, start.zoomed(1 / zoom), steps, step_length)
        return end.oriented(spectra.evidence_for(end.dense().kernels(spectra.offsets))).zoomed(zoom)

    tasks = [(start, _LONG_ASCENT) for start in fresh]
    ends = parallel_map(run, tasks + [(guess, _SHORT_ASCENT) for guess in guesses])
    ranked = sorted(ends, key=lambda trajectory: -trajectory.merit)
    curves = [rank for rank, trajectory in enumerate(ranked) if trajectory.free_form]
    arcs = [rank for rank, trajectory in enumerate(ranked) if not trajectory.free_form]
    return [ranked[rank] for rank in sorted(curves[:_SURVIVORS] + arcs[:1])]
