"""What all forms of the problem share: X in working units, the updates, and when to stop."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..._runtime.memory import memory_limit
from ..._solver import WINDOW, History, Iterate, PlateauCriterion, Problem, StepParameters
from ..._types import Array
from ..constraints import Constraint, ElasticNet, NonNegative, Simplex
from ..data.rows import cached
from ..data.sources import SHARD_ENTRIES, Data, LocalData, LocalSource, Source, States
from ..data.units import Units
from ..init import Start
from ..init_geometric import column_means
from ..kernels.dense import squared_sines
from ..kernels.sparse import padded_rank
from ..losses import Loss
from ..plan import Stage
from ..updates import SweepOrders, Update

Y = TypeVar("Y")

# At tol = 1e-4 the components have settled when they turn by less than an angle an epoch: in
# radians, as the root mean square. In a close fit they creep far along valleys that the objective
# hardly shows. So the angle is this factor times the unexplained share, within these bounds.
_ANGLE_PER_UNEXPLAINED, _MIN_ANGLE, _MAX_ANGLE = 0.7, 8e-4, 7e-3


@dataclass
class WorkingData:
    """X as shards in the units of a `stage`, and the loss on it. Runs can share it, at once too."""

    data: Data
    stage: Stage
    loss: Loss
    rank: int

    @property
    def units(self) -> Units:
        return self.stage.units

    @cached
    def source(self) -> Source:
        """The shards. They are made at first use, if the memory allows the fit."""
        self.check_memory()
        data, itemsize = self.data, np.dtype(self.units.dtype).itemsize
        # Weighted rows are two arrays. They are kept only if they take no more room than X does.
        large = data.has_weight_array and data.stats.n_stored > SHARD_ENTRIES // 4
        copies_exceed_X = large and not data.stats.sparse and 2 * itemsize > data.dtype.itemsize
        read = self.units.reader(data, reuse=True)
        if self.loss.single_shard:
            assert isinstance(data, LocalData)
            return LocalSource(data, [slice(0, data.shape[0])], read, True, self.rank)
        cost = self.loss.cost * self.rank
        return data.shard(read, cost, self.stage.n_batches, reuse=not copies_exceed_X)

    @cached
    def baseline(self) -> float:
        """The loss of a fit that has learned nothing."""
        return self.source.total(self.loss.baseline)

    @property
    def copies_of_W(self) -> int:
        """About as many as one run holds."""
        return 10 if self.stage.problem == "sketch" else 6

    def release(self) -> None:
        """Free the working copies of X. They are made again if they are needed."""
        vars(self).pop("source", None)

    def check_memory(self) -> None:
        """Refuse a rank whose working arrays exceed the memory of this process."""
        data, rank, stage = self.data, self.rank, self.stage
        n_samples, n_features = 0 if data.remote else data.shape[0], data.shape[1]
        numbers = rank * (self.copies_of_W * (n_samples + 2 * n_features) + 8 * rank)
        n_rows = n_samples if self.loss.single_shard else data.rows_at_once(self.loss.cost * rank)
        numbers += self.loss.extra_memory(rank, n_rows, n_features)
        if data.has_weight_matrix and data.in_memory and not data.has_weight_array:
            numbers += 2 * data.stats.n_stored  # The weights, and X times them.
        if data.stats.sparse:  # The packed copies, with their padding: H, and each shard's sum.
            numbers += padded_rank(rank) * (3 * n_features + 2 * n_samples)
        has_table = stage.settings.gradient_estimator == "saga"
        if has_table:
            n_items = n_features + n_samples if stage.problem == "two-way" else n_features
            numbers += rank * stage.n_batches * n_items
        needed, limit = numbers * np.dtype(self.units.dtype).itemsize, memory_limit()
        if needed > limit:
            cure = "Lower n_components" + (", or raise batch_size." if has_table else ".")
            raise ValueError(
                f"n_components={rank} needs about {needed / 2**30:.3g} GiB for data of shape "
                f"{data.shape}, and the limit is this process's {limit / 2**30:.3g} GiB. {cure}"
            )


class ComponentsSettled(PlateauCriterion[Array, Any]):
    """Stops when the objective has stalled and the components have stopped turning.

    The objective stalls long before they do, and it is the components that people read.
    """

    def __init__(self, tol: float, scale: Callable[[float], float], baseline: float) -> None:
        super().__init__(tol, scale)
        self.components: deque[Array] = deque(maxlen=WINDOW + 1)
        self.baseline, self.relative_step = baseline or 1.0, 1.0

    def observe(
        self, H: Array, W: Any, objective: float, relative_step: float, equivalent_epochs: float = 1
    ) -> None:
        """Record an epoch. Its steps on a sketch count for less, the looser the fit is.

        A sketch holds only what the fit explains, so in full they would stop it on a plateau.
        """
        if equivalent_epochs > 1:
            unexplained = min(max(objective, 0) / self.baseline, 1)
            equivalent_epochs = 1 + (equivalent_epochs - 1) * (1 - math.sqrt(unexplained)) ** 2
        super().observe(H, W, objective, relative_step, equivalent_epochs)
        if not self.components:
            squared_sines(H[:1], H[:1])  # It compiles now, and not late in some later fit.
        self.components.append(H)
        self.relative_step = relative_step

    @property
    def met(self) -> bool:
        if not self.stalled:
            return False
        unexplained = self.objectives[-1] / self.baseline
        angle = min(max(_ANGLE_PER_UNEXPLAINED * unexplained, _MIN_ANGLE), _MAX_ANGLE)
        # Near a minimum the objective is quadratic in the angle.
        allowed = self.window * self.relative_step * angle * math.sqrt(self.tol / 1e-4)
        first, last = self.components[-len(self.objectives)], self.components[-1]
        return math.sqrt(squared_sines(first, last) / len(last)) <= allowed


@dataclass
class Factorization(Problem[Array, Y]):
    """The problem of one stage. `Y` is the form in which it keeps the codes."""

    work: WorkingData
    stage: Stage
    update_H: Update
    update_W: Update
    history: History
    orders: SweepOrders
    code_tol: float  # For codes that are solved rather than stepped.

    solves_codes = False  # Whether they are in this epoch.

    def __post_init__(self) -> None:
        self.n_batches = self.stage.n_batches

    @abstractmethod
    def initial_blocks(self, start: Start) -> tuple[Array, Y]:
        """Return the solver's two blocks at `start`."""

    @abstractmethod
    def final_codes(self, W: Y) -> States:
        """Return each shard's codes as an Iterate without momentum, from the solver's block."""

    def initial_state(self, block: int, value: Any) -> Any:
        return Iterate.at(value) if isinstance(value, np.ndarray) else value

    def on_epoch_begin(self, epoch: int) -> bool:
        self.orders.advance()
        period = self.work.data.max_lineage
        self.solves_codes = period is not None and (epoch + 1) % period == 0
        return self.solves_codes

    @cached
    def explainable(self) -> float:
        """The loss that a fit can hope to remove. Codes on a simplex explain the mean for free."""
        if Simplex not in self.update_W.constraint.kinds:
            return self.work.baseline
        _, _, variance = column_means(self.work.source)
        return min(variance / 2, self.work.baseline)

    def tolerance_scale(self, objective: float) -> float:
        return self.work.loss.tolerance_scale(objective, self.explainable, self.stage.settings.tol)

    def stopping_criterion(self, tol: float) -> PlateauCriterion:
        return ComponentsSettled(tol, self.tolerance_scale, self.explainable)

    def with_max_nonzero(self, in_H: int | None, in_W: int | None) -> "Factorization":
        update_H = self.update_H.with_max_nonzero(in_H)
        update_W = self.update_W.with_max_nonzero(in_W)
        return replace(self, update_H=update_H, update_W=update_W)

    @property
    def first_step(self) -> StepParameters | None:
        """The step that the codes take before H first moves, if any."""
        return StepParameters() if self.stage.codes_first else None

    def feasible(self, start: Start) -> Start:
        """Project a start onto the constraints, so that the guard compares feasible points."""
        H, on_W = self.update_H.constraint.project(start.H, 1.0), self.update_W.constraint
        if start.codes is None or (H is start.H and on_W.kinds <= {NonNegative, ElasticNet}):
            return Start(H, start.codes)
        # The codes make up for any change in the length of a component.
        overlap, square = (np.einsum("kj,kj->k", H, A, dtype=np.float64) for A in (start.H, H))
        scales = np.divide(overlap, square, out=np.ones(len(H)), where=square > 0)
        return Start(H, self.work.source.apply(_feasible_codes, start.codes, on_W, scales))


def _feasible_codes(W: Iterate, constraint: Constraint, scales: Array) -> Iterate:
    return Iterate.at(constraint.project(W.current * scales[:, None].astype(W.current.dtype), 1.0))
