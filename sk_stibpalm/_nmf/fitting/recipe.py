"""What a request resolves to for some data: the parts of a fit, and its list of stages."""

from dataclasses import dataclass, replace

import numpy as np

from ..._solver import (
    AdaptiveInertia,
    History,
    Inertia,
    Settings,
    Status,
    StepParameters,
)
from ..._types import Precision, Seed
from ..constraints import Constraint
from ..data.sources import Data, Source
from ..data.units import Units
from ..init import (
    Equilibrated,
    Setting,
    Start,
    as_corners,
    generator,
    given_codes,
    make_start,
    semi_start,
    with_fixed,
    without_zeros,
)
from ..losses import Frobenius, Loss
from ..losses.base import SMALL
from ..params import InitialFactors, NMFParams
from ..problems.base import (
    CODES,
    COMPONENTS,
    Block,
    Factorization,
    GramBlock,
    MultiplicativeBlock,
    PlainBlock,
    Sharded,
    WorkingData,
)
from ..problems.batch import ByRows, Minibatches, TwoWay
from ..transform import Encoding, encode, own_codes
from ..updates import Multiplicative, SweepOrders
from . import costs
from .stages import Listener, Run, Stage, run_stages
from .tightening import loose_stages

# The ratio of gamma to alpha. Multiplicative steps know the gradient at x_k only.
_LOOKAHEAD = {"gram": 0.5, "multiplicative": 0.0}
# Solved codes may end this far above the run's objective before its own are preferred.
_SLACK = 1.005


@dataclass
class Recipe:
    """The paper's named algorithms. Other solvers supply parts of their own."""

    params: NMFParams
    data: Data
    given: InitialFactors

    any_loss = False  # Otherwise it needs a quadratic one.
    streams = False  # It can serve partial_fit.

    @classmethod
    def of(cls, params: NMFParams, data: Data, given: InitialFactors) -> "Recipe":
        return cls(params, data, given)

    @classmethod
    def bregman(cls, params: NMFParams) -> str:
        return params.geometry(params.loss.bregman)

    @staticmethod
    def beyond_nmf(params: NMFParams, data: Data, given: InitialFactors) -> bool:
        """Whether the problem is one that scikit-learn's NMF cannot pose."""
        asked = params.limited or params.kept_norm or params.measured or given.n_fixed
        return bool(asked or data.has_entry_weights or data.weighted)

    def __post_init__(self) -> None:
        self.geometry = self.bregman(self.params)
        self.estimators = self.gradient_estimators()

    def check_start(self) -> None:
        """Refuse an `init` that this solver cannot use, or warn of it."""

    def run(
        self, work: WorkingData, init: str | None, seed: Seed, listener: Listener | None
    ) -> Run:
        """One run from `init` or, for None, from the given factors."""
        rng = generator(seed)
        orders = self.orders(rng, seed)
        start = self._given_start(work) if init is None else self._drawn(work, init, rng, seed)
        stages = self.stages(work, start, orders, self.params.max_iter)
        return run_stages(stages, start, rng, listener)

    def stages(
        self, work: WorkingData, start: Start, orders: SweepOrders, epochs: int
    ) -> list[Stage]:
        """Loose limits and then tight ones, minibatches and then all of X, float32 and float64."""
        history, floor = History(self.params.verbose), self.floor(work)
        first, last = self.estimators[0], self.estimators[-1]

        def stage(work: WorkingData, estimator: str, floor: float, *follows: Status) -> Stage:
            settings = self._settings(work, estimator, epochs)
            ending = epochs, floor, estimator != last
            return Stage(self.problem(work, settings, history, orders), settings, ending, follows)

        stages = [stage(work, first, floor, Status.CONVERGED, Status.EXHAUSTED, Status.STUCK)]
        if not self._plain:
            stages = loose_stages(stages[0], start) + stages
        if first != last:
            stages.append(stage(work, last, floor, Status.CONVERGED))
        if floor > 0:
            stages.append(stage(self.working_data(np.float64, last), last, 0, Status.BELOW_FLOOR))
        return stages

    def gradient_estimators(self) -> list[str]:
        return [self.params.estimator("full")]

    def floor(self, work: WorkingData) -> float:
        """The objective under which float64 data is fitted too closely to be worked in float32."""
        mixed = work.units.dtype == np.float32 and self.data.result_dtype == np.float64
        return work.loss.float32_noise(work.baseline) if mixed else -np.inf

    def improved(self, run: Run, listener: Listener | None) -> Run:
        """The best run, after any moves out of its local minimum."""
        return run

    def codes(self, run: Run, H: np.ndarray, lengths: np.ndarray) -> Encoding:
        """The codes for H, which is that of the `run` divided by `lengths`."""
        # Where a code has several minima, the solve may miss the one that the run was in.
        convex = run.work.loss.quadratic and self.params.max_nonzero_W is None
        if convex or self.data.has_missing or run.status is Status.STOPPED:
            run.work.release()
            return encode(self.params, self.data, H)
        solved = encode(self.params, self.data, H)
        if not solved.objective > _SLACK * run.codes_objective:
            return solved
        own = own_codes(self.params, run.work, run.H, run.codes, lengths)
        return own if solved.objective > _SLACK * own.objective else solved

    # The data

    def working_data(self, dtype: Precision | None = None, estimator: str = "") -> WorkingData:
        params, data, given = self.params, self.data, self.given
        known = given.fixed if given.H is None else given.H
        units = Units.choose(data, dtype or self.precision(), params.loss.quadratic, known)
        units = units if params.kept_norm is None else replace(units, of_H=1.0)
        estimator, (n_samples, n_features) = estimator or self.estimators[0], data.shape
        best = costs.batch_count(data, given.rank, self._plain)
        count = min(params.n_batches(estimator, n_samples, best), data.most_batches())
        count = min(count, n_features) if self._two_way else count
        table = count * (n_features + n_samples * self._two_way) * (estimator == "saga")
        cost = self.pass_cost(units)
        return WorkingData(data, units, self.loss(units), given.rank, count, table, cost)

    def pass_cost(self, units: Units) -> int:
        """In steps on a sketch, or 0 if none are taken."""
        return 0

    def precision(self) -> Precision:
        return self.params.loss.precision(self.data, self.params.tol, self.params.loss.small)

    def loss(self, units: Units) -> Loss:
        return self.params.loss.bound_to(self.data, units)

    # The start

    @property
    def init(self) -> str:
        fits = self.given.rank <= min(self.data.shape)
        return self.params.init or (self.usual_init() if fits else "random")

    def usual_init(self) -> str:
        """The rotated start saves most of the epochs.

        It may lead to another minimum than scikit-learn's start does, which is not worth risking
        where epochs cost little.
        """
        few = SMALL if self.params.loss.quadratic else costs.FEW_ENTRIES
        if self.params.limited and self.params.loss.quadratic:  # Its parts are compact.
            return "rotated"
        return "nndsvda" if self.data.stats.n_stored < few else "rotated"

    def start(self, work: WorkingData, init: str, rng: np.random.RandomState, seed: Seed) -> Start:
        data, source = self.data, work.source
        if data.weighted:
            source = Equilibrated(source, data, robust=self.params.outlier_threshold is not None)
        setting = Setting.sampled(data, source, work.units, work.rank)
        if self.params.semi and work.rank <= min(data.shape):
            start = semi_start(setting, rng, turned=init == "random")
        else:
            start = make_start(init, setting, rng, seed)
        start = self.without_zeros(source, start, 0.5) if init in ("rotated", "nndsvd") else start
        start = source.restored(start) if isinstance(source, Equilibrated) else start
        return as_corners(start, work.source, work.units) if self.params.sum_to_one else start

    def without_zeros(self, source: Source, start: Start, blend: float) -> Start:
        multiplicative = self.geometry == "multiplicative"
        return without_zeros(start, source, blend) if multiplicative else start

    def _drawn(self, work: WorkingData, init: str, rng: np.random.RandomState, seed: Seed) -> Start:
        start, fixed = self.start(work, init, rng, seed), self.given.fixed
        if fixed is None:
            return start
        return Start(with_fixed(start.H, work.units.working(fixed)), None)

    def _given_start(self, work: WorkingData) -> Start:
        W, units = self.given.W, work.units
        codes = None if W is None else given_codes(work.source, W, 1 / units.of_W, units.dtype)
        return Start(units.working(self.given.whole), codes)

    def orders(self, rng: np.random.RandomState, seed: Seed) -> SweepOrders:
        return SweepOrders(int(rng.randint(2**31)) if self.params.shuffle else 0)

    # The solver's settings, and its problem

    def _settings(self, work: WorkingData, estimator: str, epochs: int) -> Settings:
        params, step_size = self.params, None
        if estimator != "full" and not self._plain:
            step_size = costs.noisy_step(estimator, work.n_batches, self._tall)
        inertia, lookahead = self.inertia(work, estimator), _LOOKAHEAD.get(self.geometry, 1.0)
        settings = params.settings(
            estimator, inertia=inertia, step_size=step_size, lookahead=lookahead
        )
        # Minibatches that hand over: their progress turns into noise long before it is under tol.
        tol = params.tol if estimator == self.estimators[-1] else max(10 * params.tol, 1e-3)
        return self.adapted(replace(settings, max_iter=epochs, tol=tol), work)

    def adapted(self, settings: Settings, work: WorkingData) -> Settings:
        return settings

    def inertia(self, work: WorkingData, estimator: str) -> Inertia | AdaptiveInertia | None:
        return work.loss.inertia(self.geometry, estimator)

    def problem(
        self, work: WorkingData, settings: Settings, history: History, orders: SweepOrders
    ) -> Factorization:
        params, units, stochastic = self.params, work.units, settings.gradient_estimator != "full"
        for_H, for_W = self.sweeps(settings)
        H = self.components_block(work.loss, units, self.data.shape[0], for_H)
        on_W = params.on_codes(units, work.rank, self.data.shape[1])
        W = self.block(CODES, for_W, on_W, work.loss, units)
        parts = work, H, W, history, orders, settings.tol, params.tol
        if self._two_way:
            return TwoWay(*parts)
        later = settings.gradient_estimator != self.estimators[0]
        first_move = StepParameters() if later or self.codes_first() else None
        if stochastic:
            # A batch's last move is an epoch old, and says little about where H has gone since.
            inertial = self._plain or isinstance(params.inertia, Inertia)
            return Minibatches(*parts, first_move, self.data.memory, inertial)
        if later:  # The few epochs after minibatches gain nothing from two more copies of a tall W.
            return ByRows(*parts, first_move, self.data.memory, False)
        return self.exact_form(work, settings, H, W)(*parts, first_move, self.data.memory)

    def exact_form(
        self, work: WorkingData, settings: Settings, H: Block, W: Block
    ) -> type[Sharded]:
        """The problem for a run with full gradients throughout."""
        return ByRows

    def codes_first(self) -> bool:
        return False

    def sweeps(self, settings: Settings) -> tuple[int, int]:
        """Over H and over W."""
        data, rank = self.data, self.given.rank
        for_W, for_H = (costs.sweep_count(data, rank, length) for length in data.shape)
        if settings.gradient_estimator != "full":  # H moves often, and the codes must keep up.
            return 3, for_W + 1
        # Under a limit, the sweeps of H select, and run on one thread.
        return for_H if self.params.max_nonzero_H is None else min(for_H, 3), for_W

    def components_block(self, loss: Loss, units: Units, n_rows: int, sweeps: int) -> Block:
        """With scikit-learn's scaling of the penalty for `n_rows`."""
        self.params.check_norm(self.geometry, self.data.has_entry_weights)
        on_H = self.params.on_components(units, n_rows, self.data.shape[1], self.given.fixed)
        return self.block(COMPONENTS, sweeps, on_H, loss, units)

    def block(self, index: int, sweeps: int, on: Constraint, loss: Loss, units: Units) -> Block:
        parts = index, self.given.rank, sweeps, on
        if self.geometry == "multiplicative":
            geometry = Multiplicative(loss.zeros(self.given.rank, units.dtype), loss.power)
            return MultiplicativeBlock(*parts, loss, geometry)
        assert isinstance(loss, Frobenius)
        return PlainBlock(*parts, loss, self.geometry) if self._plain else GramBlock(*parts, loss)

    @property
    def _plain(self) -> bool:
        return self.geometry in ("euclidean", "quartic")

    @property
    def _two_way(self) -> bool:
        whole = self.data.in_memory and not (self.data.has_entry_weights or self.data.weighted)
        return self._plain and whole and self.estimators != ["full"]

    @property
    def _tall(self) -> bool:
        free = not self.params.limited and self.params.inertia == "auto"
        return free and costs.is_tall(self.data, self.given.rank)
