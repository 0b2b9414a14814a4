"""A trail's climb up the likelihood of a field, in turn with the scenes of its tiles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._solver import Geometry, Inertia, Problem, Settings, solve
from ..blur.poses import Poses
from ..judge.field import Field
from ..judge.whittle import scored
from .trails import Trail, easing, links

_ASCENT_INERTIA = Inertia(beta1=0.8)
_LAST_STEP_SHARE = 0.2  # Steps shorten to this share of the first.
_SMOOTHING_RATE = (
    12  # A step eases a winding path by this share, times the step's length over the path's.
)
_FISHER_REFRESH = 8  # The scenes' geometry is kept for so many steps, once they have settled.


def climb(spectra: Field, start: Trail, steps: int, step_length: float) -> Trail:
    """Run likelihood ascent from a trajectory. Knots move about `step_length` pixels a step."""
    problem = TrailProblem(spectra, start, steps, step_length)
    response, _ = problem.response(start.places)
    settings = Settings(inertia=_ASCENT_INERTIA, max_iter=steps, monitor=False)
    result = solve(problem, spectra.law.first_guess(response), start.places, settings)
    end = start._replace(places=result.y)
    return end.oriented(spectra.weigh(end.poses, result.x))


class TrailProblem(Problem[np.ndarray, np.ndarray]):
    """Whittle's loss. Block 0 holds the scenes' parameters, and block 1 the knots of a path."""

    def __init__(self, field: Field, trail: Trail, steps: int, pace: float) -> None:
        self.field, self.trail, self.steps, self.pace = field, trail, steps, pace
        self._last = trail.places, field.response(trail.poses)

    def on_epoch_begin(self, epoch: int) -> bool:
        self.epoch = epoch
        return False

    def response(self, places: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Both blocks need it at the same places."""
        if self._last[0] is not places:
            self._last = places, self.field.response(Poses.even(places))
        return self._last[1]

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        law = self.field.law
        return float(law.loss(law.model(x, self.response(y)[0]).power).sum())

    def gradient(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> np.ndarray:
        law, (response, back) = self.field.law, self.response(y)
        fit = law.model(x, response)
        return back(law.slopes(fit.power) * fit.scene) if block else law.gradient(fit)

    def geometry(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> Geometry:
        if block:
            pace = self.pace * (1 - (1 - _LAST_STEP_SHARE) * self.epoch / self.steps)
            return _Linked(self.trail, self.field.arm, pace)
        if self.epoch % _FISHER_REFRESH == 0 or self.epoch < 3:
            law = self.field.law
            self._scoring = _Scoring(law.information(law.model(x, self.response(y)[0]), 0.01))
        return self._scoring


class _Scoring(NamedTuple):
    """φ is Fisher's information."""

    information: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return scored(center, size * gradient, self.information, 1)


class _Linked(NamedTuple):
    """φ makes knots move together, and is scaled to give a step this `pace` at the usual `arm`."""

    trail: Trail
    arm: float
    pace: float

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        units = np.array([1, 1, 1 / self.arm])
        move = links(self.trail.winding) @ gradient * units
        move /= np.sqrt(np.square(move).sum(axis=1).mean()) + 1e-30
        places = center - size * self.pace * units * move
        share = self.trail.winding * min(_SMOOTHING_RATE * self.pace / max(self.trail.length, 1), 1)
        return places + share * (easing() @ places - places)
