"""From the user's parameters to the parts of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from .. import _validation as rules
from .._types import Amount, Auto, Seed
from .._validation import AUTO, Rule, check, one_of
from .gradient_estimators import ESTIMATORS
from .inertia import AdaptiveInertia, Inertia, InertialWeights, symmetric_inertia

EstimatorName: TypeAlias = Literal["full", "sgd", "saga", "sarah", "svrg"]
InertiaChoice: TypeAlias = Auto | float | tuple[float, float] | Inertia

# What each named algorithm means by "auto": its gradient estimator, and its weights before they
# are multiplied by (k - 1) / (k + 2). Two weights must sum to under 1, and noisy gradients need
# less still.
_NAMED = {
    "palm": ("full", InertialWeights()),
    "ipalm": ("full", InertialWeights(1.0, 0.0, 1.0, 0.0)),
    "tipalm": ("full", InertialWeights(0.6, 0.35, 0.0, 0.0)),
    "spring": ("sarah", InertialWeights()),
    "sipalm": ("sarah", InertialWeights(0.5, 0.0, 0.5, 0.0)),
}
SOLVERS = ("stibpalm", *_NAMED)
_STEP_SIZES = {"full": 1.0, "sgd": 1 / 2, "saga": 1 / 3, "sarah": 1 / 2, "svrg": 1 / 3}
_NOISY_INERTIA = AdaptiveInertia(InertialWeights(0.4, 0.3, 0.4, 0.3), start=0.7, maximum=1.0)

_PAIR = Rule(
    "a pair of such numbers",
    lambda v: (
        (isinstance(v, tuple | list) or np.ndim(v) == 1)
        and len(v) == 2
        and all(map(rules.NON_NEGATIVE.accepts, v))
    ),
)
_INERTIA = Rule("an Inertia", lambda v: isinstance(v, Inertia))


@dataclass(frozen=True)
class Settings:
    """The settings of one run of the solver, with every "auto" resolved."""

    gradient_estimator: str = "full"
    inertia: Inertia | AdaptiveInertia = Inertia()
    step_size: float = 1.0
    refresh_probability: float | None = None  # None: once an epoch on average.
    max_iter: int = 200
    tol: float = 0.0
    # False for a short run of fixed length: only its last epoch is evaluated and recorded,
    # so there is no guard and no stopping rule.
    monitor: bool = True


@dataclass(frozen=True)
class Options:
    """The solver's parameters as the user gave them."""

    solver: str
    gradient_estimator: str
    inertia: str | float | tuple[float, float] | Inertia
    bregman: str
    batch_size: str | Amount
    step_size: str | float
    refresh_probability: str | float
    max_iter: int
    tol: float
    random_state: Seed
    verbose: int

    def check(self, geometries: Sequence[str] = (), solvers: Sequence[str] = ()) -> None:
        """Refuse impossible values. The arguments are further names that the problem allows."""
        check("solver", self.solver, one_of(*SOLVERS, *solvers))
        check("gradient_estimator", self.gradient_estimator, one_of("auto", *ESTIMATORS))
        check("inertia", self.inertia, AUTO, rules.NON_NEGATIVE, _PAIR, _INERTIA)
        check("bregman", self.bregman, one_of("auto", "euclidean", "quartic", *geometries))
        check("batch_size", self.batch_size, AUTO, rules.COUNT, rules.FRACTION)
        check("step_size", self.step_size, AUTO, rules.POSITIVE)
        check("refresh_probability", self.refresh_probability, AUTO, rules.FRACTION)
        check("max_iter", self.max_iter, rules.COUNT)
        check("tol", self.tol, rules.NON_NEGATIVE)
        check("random_state", self.random_state, rules.SEED, rules.NONE)
        check("verbose", self.verbose, rules.NATURAL, rules.BOOLEAN)

    def geometry(self, best: str) -> str:
        """Resolve `bregman`. `best` is the geometry that suits the problem best."""
        if self.bregman != "auto":
            return self.bregman
        return "euclidean" if self.solver in _NAMED else best

    def estimator(self, best: str) -> str:
        """Resolve `gradient_estimator`. `best` is the one that suits the problem's size."""
        if self.gradient_estimator != "auto":
            return self.gradient_estimator
        if self.solver in _NAMED:
            named_estimator, _ = _NAMED[self.solver]
            return named_estimator
        return "saga" if best == "full" and self.batch_size != "auto" else best

    def n_batches(self, estimator: str, n_terms: int, best: int = 20) -> int:
        """Return the number of batches into which `n_terms` are split; `best` under "auto"."""
        if estimator == "full":
            return 1
        if isinstance(self.batch_size, str):
            return min(best, n_terms)
        return max(1, round(n_terms / rules.as_count(self.batch_size, n_terms)))

    def settings(
        self,
        estimator: str,
        *,
        inertia: Inertia | AdaptiveInertia | None = None,
        step_size: float | None = None,
        lookahead: float = 1.0,
    ) -> Settings:
        """Resolve the remaining parameters for a run with the gradient `estimator`.

        `inertia` and `step_size` are what the problem would choose for "auto". `lookahead` is
        the ratio of gamma to alpha that suits its geometry.
        """
        if self.step_size != "auto":
            step_size = float(self.step_size)
        if inertia is None:
            inertia = AdaptiveInertia() if estimator == "full" else _NOISY_INERTIA
        return Settings(
            estimator,
            self._inertia(inertia, lookahead),
            step_size or _STEP_SIZES[estimator],
            None if isinstance(self.refresh_probability, str) else self.refresh_probability,
            self.max_iter,
            self.tol,
        )

    def _inertia(
        self, best: Inertia | AdaptiveInertia, lookahead: float
    ) -> Inertia | AdaptiveInertia:
        """Resolve `inertia`. One or two numbers are alpha1 and alpha2 of both blocks."""
        if isinstance(self.inertia, Inertia):
            return self.inertia
        if not isinstance(self.inertia, str):
            first, second = np.append(self.inertia, 0.0)[:2].tolist()
            weights = InertialWeights(first, second, lookahead * first, lookahead * second)
            return symmetric_inertia(weights)
        if self.solver not in _NAMED:
            return best
        _, named = _NAMED[self.solver]
        weights = named._replace(gamma1=lookahead * named.gamma1, gamma2=lookahead * named.gamma2)
        return symmetric_inertia(weights, ramp=True)
