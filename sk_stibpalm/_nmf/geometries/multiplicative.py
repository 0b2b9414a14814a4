"""The separable majoriser of a beta-divergence (Févotte and Idier, 2011), with inertia."""

from typing import NamedTuple

import numpy as np

from ..._runtime.threads import split_range
from ..._solver import Iterate, StepParameters
from ..constraints import Constraint
from ..loops.multiplicative import multiply_factor
from .gram import GradientTerms

# Products of smaller entries would be slow denormals.
SMALLEST = {np.float32: 1e-19, np.float64: 1e-140}


class Zeros(NamedTuple):
    """What multiplicative steps do with small entries, which they move only slowly.

    An entry that ought to grow rises to at least `regrowth` of its item's mass (after Chi and
    Kolda, 2012), and one under `share` of it becomes zero. One under `least` becomes `kept`.
    """

    regrowth: float = 0.0
    share: float = 0.0
    least: float = 0.0
    kept: float = 0.0


class Multiplicative(NamedTuple):
    """With the gradient split as P - N, a step multiplies each entry by a `power` of N / P.

    Its Bregman function is the entropy, so inertia acts on logarithms: it cannot leave the orthant,
    and ignores the scale of rows and columns. The gradient is known at the iterate alone, so
    the iterate is the extrapolated point, and the results of the last two steps stand behind it.
    """

    zeros: Zeros = Zeros()
    power: float = 1.0
    implicit: bool = True  # A penalty on squares is taken at the new point.

    def numbers(self, constraint: Constraint, move: StepParameters, resting: bool) -> tuple:
        """A step from rest has no inertia and no regrowth, and so it cannot raise the objective."""
        inertia = (0.0, 0.0) if resting or not move.scaled else move.weights[:2]
        small = (0.0, *self.zeros[1:]) if resting else self.zeros
        return move.size, self.power, *constraint.fused[:2], *inertia, *small

    def advance(
        self, constraint: Constraint, x: Iterate, terms: GradientTerms, move: StepParameters
    ) -> Iterate:
        (plus, minus), now, resting = terms, x.current, x.current is x.previous
        first, second = move.weights[:2]
        if not move.scaled:
            minus, first, second = minus + (x.extrapolate(first, second) - now), 0.0, 0.0
        new, inertial = np.empty_like(now), first + second > 0
        ahead = np.empty_like(now) if inertial else new[:0]
        numbers = self.numbers(constraint, move, resting), self.implicit and constraint.fused.l2 > 0
        arguments = (*x,), (plus, minus), *numbers, (new, ahead)
        split_range(multiply_factor, now.shape[1], 64 * len(now), *arguments)
        if not inertial:
            return Iterate(constraint.project(new, plus), now, x.previous)
        earlier = x.previous if second and not resting else new
        return Iterate(constraint.project(ahead, plus), new, earlier)
