"""What each solver's name means for NMF. No other file reads it."""

from dataclasses import replace

from ..._solver import SOLVERS, Adaptive, Inertia, Settings
from ..data.source import Data
from ..given import Given
from ..problems.working import WorkingData
from ..request import Request
from . import costs
from .classic import CoordinateDescent, MultiplicativeUpdates
from .recipe import Recipe
from .split_merge import split_and_merge
from .stages import Listener, Run

# On a sketch the inertia grows with every step, and more than this would overshoot in each epoch.
_MOST_INERTIA = 0.9


class Stibpalm(Recipe):
    """The default, which is free to choose its parts by the data."""

    any_loss = streams = True

    def gradient_estimators(self) -> list[str]:
        """Minibatches that were not asked for by name hand over to full gradients."""
        named = super().gradient_estimators()
        free = self.request.gradient_estimator == "auto" and self.geometry == "gram"
        return ["sgd", "full"] if free and (named != ["full"] or self._tall) else named

    def adapted(self, settings: Settings, work: WorkingData) -> Settings:
        """With steps on a sketch, where nothing else was asked for and a pass is dear enough."""
        cost = costs.pass_cost(self.data, work.rank)
        if not (cost and self.estimators == ["full"] and self._can_sketch(work)):
            return settings
        assert isinstance(settings.inertia, Adaptive)
        return replace(
            settings, inertia=replace(settings.inertia, most=_MOST_INERTIA), pass_cost=cost
        )

    def _can_sketch(self, work: WorkingData) -> bool:
        request, (n_samples, n_features) = self.request, self.data.shape
        asked = request.gradient_estimator, request.inertia, request.step_size
        free = all(isinstance(part, str) and part == "auto" for part in asked)
        on_H = request.on_components(work.units, n_samples, n_features, self.given.fixed).fused
        on_W = request.on_codes(work.units, work.rank, n_features).fused
        separable = on_H.complete and on_W.complete and on_H.limit is None
        return free and separable and self.geometry == "gram" and not self.data.masked

    def codes_first(self) -> bool:
        """From scikit-learn's starts, its order of updates most often leads to its minimum."""
        return self.init not in ("rotated", "custom")

    def improved(self, run: Run, listener: Listener | None) -> Run:
        request, data, given = self.request, self.data, self.given
        small = given.rank > 1 and data.shape[0] * data.shape[1] <= costs.FEW_ENTRIES
        free = given.H is given.fixed is None and not (request.limited or request.kept_norm)
        if small and free and self.estimators == ["full"] and not (self._plain or data.masked):
            return split_and_merge(self, run, listener)
        return run


RECIPES: dict[str, type[Recipe]] = {
    **dict.fromkeys(SOLVERS, Recipe),
    "stibpalm": Stibpalm,
    "cd": CoordinateDescent,
    "mu": MultiplicativeUpdates,
}
_OWN = [name for name in RECIPES if name not in SOLVERS]


def recipe_for(request: Request, data: Data, given: Given) -> Recipe:
    return RECIPES[request.solver].of(request, data, given)


def check_request(request: Request) -> None:
    """Refuse impossible parameters, and those that the solver cannot serve."""
    request.check_all(_OWN)
    recipe, inertia, beta_loss = RECIPES[request.solver], request.inertia, request.beta_loss
    if not (request.loss.quadratic or recipe.any_loss):
        raise ValueError(
            f"Invalid beta_loss parameter: solver {request.solver!r} does not handle "
            f"beta_loss = {beta_loss!r}. Use solver='stibpalm' or solver='mu'."
        )
    ahead = isinstance(inertia, Inertia) and any(
        (inertia.gamma1, inertia.gamma2, inertia.mu1, inertia.mu2)
    )
    if ahead and recipe.bregman(request) == "multiplicative":
        raise ValueError(
            f"Multiplicative steps (solver={request.solver!r}, beta_loss={beta_loss!r}) take the "
            "gradient at the iterate itself. Leave gamma1, gamma2, mu1 and mu2 of inertia at 0."
        )
