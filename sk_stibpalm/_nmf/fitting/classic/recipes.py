"""scikit-learn's two solvers: in spirit for any call, and to the letter where NMF could serve."""

import copy
import warnings
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from ...._solver import History, Inertia, Settings, Status, StepParameters
from ...._types import Precision, Seed
from ...._validation import is_integer
from ...constraints import Constraint
from ...data.sources import Data, Source
from ...data.units import Units
from ...init import Setting, Start, generator
from ...losses import Beta, Loss
from ...params import InitialFactors, NMFParams
from ...problems.base import (
    COMPONENTS,
    Block,
    Factorization,
    GramBlock,
    MultiplicativeBlock,
    WorkingData,
)
from ...transform import Encoding, own_codes
from ...updates import SMALLEST, Multiplicative, SweepOrders, Zeros
from ..recipe import Recipe
from ..stages import Listener, Run, Stage
from .problems import ClassicGramBlock, CodesAhead, DrawnOrders, ProjectedGradient, TenEpochs
from .starts import scikit_learns_start

# scikit-learn's absolute epsilons: the least fitted value, and the least entry of a factor.
_EPSILON, _FLUSH = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
# Where the largest value of X is under this, those would ruin the fit, and are scaled with X.
_TINY_DATA = 1e-4


class _Classic(Recipe):
    """The codes move first, a step is one sweep, and there is no inertia."""

    streams = True

    @classmethod
    def of(cls, params: NMFParams, data: Data, given: InitialFactors) -> Recipe:
        names = "gradient_estimator", "inertia", "bregman", "step_size", "batch_size"
        chosen = any(not isinstance(v, str) or v != "auto" for v in map(vars(params).get, names))
        beyond = cls.beyond_nmf(params, data, given)
        return (cls if chosen or beyond else _EXACT[cls])(params, data, given)

    def usual_init(self) -> str:
        return "nndsvda"

    def without_zeros(self, source: Source, start: Start, blend: float) -> Start:
        return start

    def codes_first(self) -> bool:
        return True

    def sweeps(self, settings: Settings) -> tuple[int, int]:
        return 1, 1

    def inertia(self, work: WorkingData, estimator: str) -> Inertia:
        """There is no guard where the steps cannot raise the objective."""
        params = self.params
        untouched = estimator == "full" and params.step_size == params.bregman == "auto"
        return Inertia(guard=not untouched or params.limited)

    def block(self, index: int, sweeps: int, on: Constraint, loss: Loss, units: Units) -> Block:
        block, beta = super().block(index, sweeps, on, loss, units), loss.beta
        if not isinstance(block, MultiplicativeBlock):
            return ClassicGramBlock(**vars(block)) if isinstance(block, GramBlock) else block
        # Zeros stay, and only scikit-learn's own rule makes new ones.
        zeros = Zeros(least=SMALLEST[units.dtype], kept=SMALLEST[units.dtype])
        if beta < 1 or (beta == 1 and index == COMPONENTS):
            unit = units.of_H if index == COMPONENTS else units.of_W
            zeros = Zeros(least=max(_FLUSH * min(units.of_X, 1.0) ** 0.5 / unit, zeros.least))
        power = 1 / (2 - beta) if beta < 1 else loss.power
        return replace(block, geometry=Multiplicative(zeros, power, implicit=False))


class CoordinateDescent(_Classic):
    def orders(self, rng: RandomState, seed: Seed) -> SweepOrders:
        return super().orders(rng, seed) if self.params.shuffle else SweepOrders(None)


class MultiplicativeUpdates(_Classic):
    any_loss = True

    @classmethod
    def bregman(cls, params: NMFParams) -> str:
        return params.geometry("multiplicative")

    def check_start(self) -> None:
        if self.params.init == "custom" and self.data.remote:
            raise ValueError(
                "solver='mu' with init='custom' cannot run on a Dask array, whose codes are "
                "solved afresh at intervals. Use another solver or init."
            )
        if self.params.init == "nndsvd":
            warnings.warn(
                "The multiplicative update ('mu') solver cannot update zeros present in the "
                "initialization, and init='nndsvd' has many. Prefer 'nndsvda' or 'nndsvdar'.",
                UserWarning,
                stacklevel=5,
            )

    # The zeros of a custom W must stay, so those codes are never solved.

    def floor(self, work: WorkingData) -> float:
        return -np.inf if self.params.init == "custom" else super().floor(work)

    def codes(self, run: Run, H: np.ndarray, lengths: np.ndarray) -> Encoding:
        if self.params.init != "custom":
            return super().codes(run, H, lengths)
        return own_codes(self.params, run.work, run.H, run.codes, lengths)


class _Exact(_Classic):
    """With scikit-learn's start, order, epsilons and stopping rule, and its last iterate as W."""

    form: type[CodesAhead]
    # Above this largest value of X, NNDSVDA is too far from its scale for float32: the first
    # sweeps cancel all its digits, and the first multiplicative step may overflow.
    most_for_float32: float

    def run(
        self, work: WorkingData, init: str | None, seed: Seed, listener: Listener | None
    ) -> Run:
        """Its stopping rule looks back, so a run that float32 cannot finish starts again."""
        spent = self.floor(work) > 0 and not is_integer(seed)  # Its draws would not come again.
        again = copy.deepcopy(generator(seed)) if spent else seed
        run = super().run(work, init, seed, listener)
        if run.status is not Status.BELOW_FLOOR:
            return run
        return super().run(self.working_data(np.float64), init, again, listener)

    def stages(
        self, work: WorkingData, start: Start, orders: SweepOrders, epochs: int
    ) -> list[Stage]:
        return super().stages(work, start, orders, epochs)[:1]

    def floor(self, work: WorkingData) -> float:
        return 1e-5 * Recipe.floor(self, work)  # Without a guard, only the iterates must be exact.

    def codes(self, run: Run, H: np.ndarray, lengths: np.ndarray) -> Encoding:
        return own_codes(self.params, run.work, run.H, run.codes, lengths)

    def precision(self) -> Precision:
        params, data = self.params, self.data
        # One entry of NNDSVD rounded to the other side of zero would shift all later draws. From
        # a custom start that is already good, the stopping rule asks for more than float32 has.
        delicate = params.init in ("nndsvdar", "custom") and data.result_dtype == np.float64
        if delicate or (data.stats.most > self.most_for_float32 and params.init != "random"):
            return np.float64
        return params.loss.precision(data, params.tol)

    def loss(self, units: Units) -> Loss:
        loss, most = super().loss(units), self.data.stats.most or 1.0
        if not isinstance(loss, Beta):
            return loss
        epsilon = _EPSILON * (most if most < _TINY_DATA else 1.0) / units.of_X
        return replace(loss, floor=max(epsilon, loss.floor), share=0.0, cut=epsilon)

    def start(self, work: WorkingData, init: str, rng: RandomState, seed: Seed) -> Start:
        setting = Setting(self.data, work.source, work.units, work.rank, work.source.shards)
        return scikit_learns_start(init, setting, rng, seed)

    def orders(self, rng: RandomState, seed: Seed) -> SweepOrders:
        return DrawnOrders(generator(seed)) if self.params.shuffle else SweepOrders(None)

    def problem(
        self, work: WorkingData, settings: Settings, history: History, orders: SweepOrders
    ) -> Factorization:
        usual = super().problem(work, settings, history, orders)
        parts = work, usual.H, usual.W, history, orders, usual.tol, usual.code_tol
        return self.form(*parts, first_move=StepParameters())


class _ExactDescent(_Exact, CoordinateDescent):
    form, most_for_float32 = ProjectedGradient, 1e3


class _ExactUpdates(_Exact, MultiplicativeUpdates):
    form, most_for_float32 = TenEpochs, 1e6


_EXACT = {CoordinateDescent: _ExactDescent, MultiplicativeUpdates: _ExactUpdates}
