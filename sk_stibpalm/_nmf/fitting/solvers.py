"""What each solver's name means for NMF. No other file reads it."""

from dataclasses import replace

from ..._solver import SOLVERS, AdaptiveInertia, Inertia, Settings
from ..data.sources import Data
from ..data.units import Units
from ..params import InitialFactors, NMFParams
from ..problems.base import Block, Sharded, WorkingData
from ..problems.batch import ByRows
from ..problems.sketch import Sketched
from . import costs
from .classic import CoordinateDescent, MultiplicativeUpdates
from .recipe import Recipe
from .split_merge import may_help, split_and_merge
from .stages import Listener, Run

# On a sketch the inertia grows with every step, and more than this would overshoot in each epoch.
_MOST_INERTIA = 0.9


class Stibpalm(Recipe):
    """The default, which is free to choose its parts by the data."""

    any_loss = streams = True

    def gradient_estimators(self) -> list[str]:
        """Minibatches that were not asked for by name hand over to full gradients."""
        named = super().gradient_estimators()
        free = self.params.gradient_estimator == "auto" and self.geometry == "gram"
        return ["sgd", "full"] if free and (named != ["full"] or self._tall) else named

    def pass_cost(self, units: Units) -> int:
        """A sketch serves where nothing else was asked for, and a pass is dear enough."""
        params, data, rank = self.params, self.data, self.given.rank
        if not (cost := costs.pass_cost(data, rank)) or self.estimators != ["full"]:
            return 0
        asked = params.gradient_estimator, params.inertia, params.step_size
        free = all(isinstance(part, str) and part == "auto" for part in asked)
        on_H = params.on_components(units, data.shape[0], data.shape[1], self.given.fixed).fused
        on_W = params.on_codes(units, rank, data.shape[1]).fused
        separable = on_H.complete and on_W.complete and on_H.limit is None
        return (
            cost
            if free and separable and self.geometry == "gram" and not data.has_entry_weights
            else 0
        )

    def adapted(self, settings: Settings, work: WorkingData) -> Settings:
        if not work.pass_cost:
            return settings
        assert isinstance(settings.inertia, AdaptiveInertia)
        inertia = replace(settings.inertia, maximum=_MOST_INERTIA)
        return replace(settings, inertia=inertia)

    def exact_form(
        self, work: WorkingData, settings: Settings, H: Block, W: Block
    ) -> type[Sharded]:
        return Sketched if work.pass_cost else ByRows

    def sweeps(self, settings: Settings) -> tuple[int, int]:
        count = costs.sketched_sweeps(self.given.rank)
        return (
            (count, count)
            if self.pass_cost(self.working_data().units)
            else super().sweeps(settings)
        )

    def codes_first(self) -> bool:
        """From scikit-learn's starts, its order of updates most often leads to its minimum."""
        return self.init not in ("rotated", "custom")

    def improved(self, run: Run, listener: Listener | None) -> Run:
        free = self.estimators == ["full"] and not self._plain
        return split_and_merge(self, run, listener) if free and may_help(self) else run


RECIPES: dict[str, type[Recipe]] = {
    **dict.fromkeys(SOLVERS, Recipe),
    "stibpalm": Stibpalm,
    "cd": CoordinateDescent,
    "mu": MultiplicativeUpdates,
}
_OWN = [name for name in RECIPES if name not in SOLVERS]


def recipe_for(params: NMFParams, data: Data, given: InitialFactors) -> Recipe:
    return RECIPES[params.solver].of(params, data, given)


def check_request(params: NMFParams) -> None:
    """Refuse impossible parameters, and those that the solver cannot serve."""
    params.check_all(_OWN)
    recipe, inertia, beta_loss = RECIPES[params.solver], params.inertia, params.beta_loss
    if not (params.loss.quadratic or recipe.any_loss):
        raise ValueError(
            f"Invalid beta_loss parameter: solver {params.solver!r} does not handle "
            f"beta_loss = {beta_loss!r}. Use solver='stibpalm' or solver='mu'."
        )
    if recipe.bregman(params) == "multiplicative":
        for name in params.measured.keys() - {"outlier_threshold"}:
            raise ValueError(
                f"solver={params.solver!r} only multiplies positive numbers, so it cannot serve "
                f"{name}={getattr(params, name)!r}. Use the default solver."
            )
    ahead = isinstance(inertia, Inertia) and any(
        (inertia.gamma1, inertia.gamma2, inertia.mu1, inertia.mu2)
    )
    if ahead and recipe.bregman(params) == "multiplicative":
        raise ValueError(
            f"Multiplicative steps (solver={params.solver!r}, beta_loss={beta_loss!r}) take the "
            "gradient at the iterate itself. Leave gamma1, gamma2, mu1 and mu2 of inertia at 0."
        )
