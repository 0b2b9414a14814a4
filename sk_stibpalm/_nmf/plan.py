"""The plan of a fit: every choice that follows from the parameters and the statistics of X.

`make_plan` is the one place that says which algorithm a call gets. It does not read X.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._solver import AdaptiveInertia, Inertia, Settings, Status
from .._types import Precision
from .data.sources import Data
from .data.units import Units
from .kernels.sparse import padded_rank
from .losses.base import SMALL, Loss
from .losses.frobenius import for_missing_values
from .params import SKLEARN_SOLVERS, InitialFactors, NMFParams
from .updates import GramUpdate

ProblemName = Literal["batch", "sketch", "minibatch", "two-way", "scikit-learn"]
FinalCodes = Literal["solved", "refined", "the better", "last iterate"]
MissingForm = Literal["imputed", "residuals"]

# On data of fewer entries an epoch costs next to nothing.
FEW_ENTRIES = 1 << 16
_PAPER_GEOMETRIES = "euclidean", "quartic"
# The ratio of gamma to alpha in an inertia that is given as numbers. Multiplicative steps know the
# gradient at the iterate only. For the paper's geometries it is 1.
_LOOKAHEAD = {"gram": 0.5, "multiplicative": 0.0}
# The inertia grows with every step on a sketch, and more than this would overshoot in each epoch.
_MAX_INERTIA_ON_SKETCH = 0.9
# For "cd" and "mu", above this largest value of X, NNDSVDA is too far from its scale for float32:
# the first sweeps cancel all its digits, and the first multiplicative step may overflow.
_MAX_FOR_FLOAT32 = {"cd": 1e3, "mu": 1e6}
# Costs in multiply-adds: of fetching an entry of X from memory and from a file, of the Python in
# one step, and of a round trip through Dask's scheduler.
_MEMORY_COST, _FILE_COST, _PYTHON_COST, _SCHEDULER_COST = 12, 100, 7e6, 1e9
# A sketch pays if a pass costs at least the first number of its steps. The second caps that ratio,
# since by then the sketch has no more to tell.
_MIN_PASS_COST, _MAX_PASS_COST = 2.5, 16
# Under this rank, a Gram matrix for each item costs no more than the other forms of missing values.
_MIN_RANK_WITHOUT_GRAMS = 6
# Gaps are filled in only if no row or column lacks more than this share of its entries.
_MAX_GAP_SHARE = 0.4


@dataclass(frozen=True)
class Stage:
    """One run of the solver. It starts where the stage before it stopped."""

    problem: ProblemName  # See the package `problems`.
    settings: Settings  # The gradient estimator, the inertia, the step size and tol.
    units: Units  # With the precision.
    n_batches: int
    pass_cost: int  # That of a pass over X, in steps on a sketch. 0 if there is no sketch.
    sweeps_H: int
    sweeps_W: int
    codes_first: bool  # W takes one step before H first moves.
    code_inertia: bool
    runs_after: Status | None  # A later stage runs only if the one before it ended so.
    hands_over: bool  # It ends as soon as the objective stalls, since full gradients follow.
    # If not 0, it hands over to float64 under this multiple of the objective's noise in float32.
    float32_floor: float


@dataclass(frozen=True)
class Plan:
    """How to fit. The first two fields are the inputs that the others were chosen for."""

    params: NMFParams
    factors: InitialFactors
    start: str  # An `init`, "rotated", or "given" for a custom or warm start.
    geometry: str  # "gram", "multiplicative", "euclidean" or "quartic".
    stages: tuple[Stage, ...]
    # Under the Frobenius loss, missing values and entry weights give each item a Gram matrix of its
    # own, unless they take one of these cheaper forms. See `_missing_form`.
    missing_form: MissingForm | None
    # For "cd" and "mu": "steps" takes scikit-learn's steps, and "exact" also has its start,
    # epsilons and stopping rule, and so gives its numbers.
    like_sklearn: Literal["steps", "exact"] | None
    sweep_order: Literal["cyclic", "permuted", "shuffled", "scikit-learn"]
    continuation: bool  # The l0 constraints come into force gradually.
    split_merge: bool  # Split-and-merge moves may follow.
    final_codes: FinalCodes  # See `_final_codes`.

    @property
    def fills_zeros(self) -> bool:
        return self.geometry == "multiplicative" and not self.like_sklearn


def make_plan(params: NMFParams, data: Data, factors: InitialFactors) -> Plan:
    """Choose the start, the geometry, the stages and the final codes of a fit."""
    params.check_norm(data.has_weight_matrix)
    geometry, like_sklearn = params.resolved_bregman, _like_sklearn(params, data, factors)
    reproduces_sklearn = like_sklearn == "exact"
    paper_geometry = geometry in _PAPER_GEOMETRIES
    init = _init(params, data, factors.rank)
    estimators = _gradient_estimators(params, data, factors.rank)
    full_default = params.solver == "stibpalm" and estimators == ["full"]
    missing_form = _missing_form(params, data, factors.rank) if full_default else None
    loss = params.loss if missing_form is None else for_missing_values(missing_form, data)
    units = _units(params, data, factors, _precision(params, loss, data, reproduces_sklearn))
    pass_cost = _sketch_pass_cost(params, data, factors, units) if full_default else 0
    # The zeros of a custom W must stay under "mu", so those codes are never solved.
    keeps_codes = params.solver == "mu" and params.init == "custom"
    lowers_precision = units.dtype == np.float32 and data.result_dtype == np.float64
    may_need_float64 = lowers_precision and not keeps_codes

    def stage(estimator: str, units: Units, runs_after: Status | None) -> Stage:
        """Describe the stage with one gradient estimator and one precision."""
        problem: ProblemName
        if estimator == "full":
            problem = "sketch" if pass_cost else "scikit-learn" if reproduces_sklearn else "batch"
        else:
            weighted = data.has_weight_matrix or data.has_nonuniform_weights
            two_way = paper_geometry and data.in_memory and not weighted
            problem = "two-way" if two_way else "minibatch"
        n_batches = _n_batches(params, data, factors.rank, estimator, problem)
        after_minibatches = estimator != estimators[0]
        hands_over = estimator != estimators[-1]
        settings = _settings(params, data, factors.rank, estimator, n_batches, problem)
        if hands_over:  # The progress of minibatches turns into noise long before it is under tol.
            settings = replace(settings, tol=max(10 * params.tol, 1e-3))
        # From scikit-learn's starts, its order of updates most often leads to its minimum.
        sklearn_start = params.solver == "stibpalm" and init not in ("rotated", "custom")
        # A batch's last move is an epoch old, and says little about where H has gone since. The few
        # epochs after minibatches gain nothing from two more copies of a tall W.
        code_inertia = not after_minibatches
        if problem == "minibatch":
            code_inertia = paper_geometry or isinstance(params.inertia, Inertia)
        # Without a guard, only the iterates must be accurate, and not differences of objectives.
        floor = 1e-5 if reproduces_sklearn else 1.0
        sweeps = (1, 1) if like_sklearn else _n_sweeps(params, data, factors.rank, problem)
        return Stage(
            problem=problem,
            settings=settings,
            units=units,
            n_batches=n_batches,
            pass_cost=pass_cost,
            sweeps_H=sweeps[0],
            sweeps_W=sweeps[1],
            codes_first=bool(after_minibatches or like_sklearn or sklearn_start),
            code_inertia=code_inertia,
            runs_after=runs_after,
            hands_over=hands_over,
            float32_floor=floor if may_need_float64 and units.dtype == np.float32 else 0.0,
        )

    stages = [stage(estimators[0], units, None)]
    if len(estimators) > 1:
        stages.append(stage(estimators[-1], units, Status.CONVERGED))
    if may_need_float64:
        precise = _units(params, data, factors, np.float64)
        stages.append(stage(estimators[-1], precise, Status.BELOW_FLOOR))

    order: Literal["cyclic", "permuted", "shuffled", "scikit-learn"]
    if params.shuffle:
        order = "scikit-learn" if reproduces_sklearn else "shuffled"
    else:
        order = "cyclic" if reproduces_sklearn or params.solver == "cd" else "permuted"
    default_steps = full_default and not paper_geometry
    returns_iterate = reproduces_sklearn or keeps_codes
    return Plan(
        params,
        factors,
        start=init if factors.H is None else "given",
        geometry=geometry,
        stages=tuple(stages),
        missing_form=missing_form,
        like_sklearn=like_sklearn,
        sweep_order=order,
        continuation=params.has_l0_constraint and not paper_geometry,
        split_merge=default_steps and _split_merge_may_help(params, data, factors),
        final_codes="last iterate" if returns_iterate else _final_codes(params, data, factors.rank),
    )


def _like_sklearn(
    params: NMFParams, data: Data, factors: InitialFactors
) -> Literal["steps", "exact"] | None:
    """For "cd" and "mu", give scikit-learn's own numbers wherever its NMF could serve the call."""
    if params.solver not in SKLEARN_SOLVERS:
        return None
    usual = params.are_auto("gradient_estimator", "inertia", "bregman", "step_size", "batch_size")
    constrained = params.has_l0_constraint or params.constrained_norm or factors.n_fixed
    weighted = data.has_weight_matrix or data.has_nonuniform_weights
    return "exact" if usual and not (constrained or weighted or params.frobenius_only) else "steps"


def _init(params: NMFParams, data: Data, rank: int) -> str:
    """Resolve `init`. The default prefers the rotated start, which saves most of the epochs.

    That may lead to another minimum than scikit-learn's start does, which is not worth risking
    where epochs cost little.
    """
    if rank > min(data.shape) and params.init != "custom":
        return "random"
    if params.init is not None:
        return params.init
    if params.solver in SKLEARN_SOLVERS:
        return "nndsvda"
    if params.loss.quadratic:
        return "rotated" if params.has_l0_constraint or data.stats.n_stored >= SMALL else "nndsvda"
    return "rotated" if data.stats.n_stored >= FEW_ENTRIES else "nndsvda"


def _gradient_estimators(params: NMFParams, data: Data, rank: int) -> list[str]:
    """List the estimators in order. Minibatches not asked for by name end with full gradients."""
    named = params.estimator("full")
    free = params.solver == "stibpalm" and params.gradient_estimator == "auto"
    wants_batches = named != "full" or _is_tall(params, data, rank)
    hands_over = free and params.resolved_bregman == "gram" and wants_batches
    return ["sgd", "full"] if hands_over else [named]


def _is_tall(params: NMFParams, data: Data, rank: int) -> bool:
    """Whether a batch says nearly as much about H as all of X, at a fraction of the cost."""
    if data.stats.n_stored < 1 << 23 or data.max_batches() < 8 or data.has_weight_matrix:
        return False
    observations = data.stats.n_stored / (data.shape[1] * rank)  # For each entry of H.
    if data.weights.sample_weight is not None:  # Kish's effective sample size.
        observations /= float(np.mean(data.weights.sample_weight**2))
    return observations >= 500 and not params.has_l0_constraint and params.are_auto("inertia")


def _missing_form(params: NMFParams, data: Data, rank: int) -> MissingForm | None:
    """Choose a form of missing values whose cost grows with the rank, and not with its square.

    With few observations, sweeps work on each item's residuals. With few gaps, those are filled in
    with the fit. Gram matrices remain for small problems, for Huber's loss, for constraints that
    need them, and for weights that vary over a dense matrix.
    """
    if not data.has_missing or params.resolved_bregman != "gram" or data.options.robust:
        return None
    if rank < _MIN_RANK_WITHOUT_GRAMS or data.stats.n_stored * rank < FEW_ENTRIES:
        return None
    if params.max_nonzero_W is not None or params.sum_to_one:
        return None
    if data.only_stored_observed:
        is_compiled = params.max_nonzero_H is None and not params.constrained_norm
        return "residuals" if is_compiled and data.in_memory else None
    few_gaps = data.weights.entry_weight is None and data.largest_gap_share <= _MAX_GAP_SHARE
    return "imputed" if few_gaps and data.stats.n_stored >= FEW_ENTRIES else None


def _final_codes(params: NMFParams, data: Data, rank: int) -> FinalCodes:
    """Choose how to find the codes that `transform` would give.

    If a code has one minimum and X is large, they are "refined" from the run's own. If it may have
    several, solving it afresh may miss the one that the run was in, so "the better" is taken.
    """
    convex = 1 <= params.loss.beta <= 2 and params.max_nonzero_W is None
    plain = not (data.has_weight_matrix or data.remote or params.sum_to_one)
    if convex and plain and rank < data.shape[1] and data.stats.n_stored >= FEW_ENTRIES:
        return "refined"
    return "solved" if (convex and params.loss.quadratic) or data.has_missing else "the better"


def _precision(params: NMFParams, loss: Loss, data: Data, reproduces_sklearn: bool) -> Precision:
    """Choose the precision of the first stage."""
    if not reproduces_sklearn:
        return loss.precision(data, params.tol, loss.min_float32_entries)
    # One entry of NNDSVD rounded to the other side of zero would shift all later draws. From a
    # custom start that is already good, the stopping rule asks for more than float32 has.
    delicate = params.init in ("nndsvdar", "custom") and data.result_dtype == np.float64
    too_large = data.stats.max_abs > _MAX_FOR_FLOAT32[params.solver] and params.init != "random"
    return np.float64 if delicate or too_large else loss.precision(data, params.tol)


def _units(params: NMFParams, data: Data, factors: InitialFactors, dtype: Precision) -> Units:
    known_H = factors.fixed if factors.H is None else factors.H
    units = Units.choose(data, dtype, known_H, allow_unscaled=params.loss.quadratic)
    return units if params.constrained_norm is None else replace(units, of_H=1.0)


def _n_batches(
    params: NMFParams, data: Data, rank: int, estimator: str, problem: ProblemName
) -> int:
    """Take twenty batches for the paper's geometries, and otherwise 16 rows for each component."""
    n_samples, n_features = data.shape
    paper_geometry = params.resolved_bregman in _PAPER_GEOMETRIES
    best = 20 if paper_geometry else min(max(n_samples // (16 * rank), 4), 32)
    best = min(best, 4) if data.remote else best  # Each batch is a round trip to the scheduler.
    count = min(params.n_batches(estimator, n_samples, best), data.max_batches())
    return min(count, n_features) if problem == "two-way" else count


def _settings(
    params: NMFParams, data: Data, rank: int, estimator: str, n_batches: int, problem: ProblemName
) -> Settings:
    """Resolve the inertia and the step size of one stage."""
    geometry, step_size = params.resolved_bregman, None
    if estimator != "full" and geometry in ("gram", "multiplicative"):
        # An epoch's steps add up to a few exact ones. Stale corrections allow fewer.
        longest = 1.0 if estimator == "sgd" and _is_tall(params, data, rank) else 0.5
        step_size = min((8 if estimator == "sgd" else 3.2) / n_batches, longest)
    inertia: Inertia | AdaptiveInertia | None = params.loss.inertia(geometry, estimator)
    if params.solver in SKLEARN_SOLVERS:
        # No guard is needed where no step can raise the objective.
        monotone = estimator == "full" and params.are_auto("step_size", "bregman")
        inertia = Inertia(guard=params.has_l0_constraint or not monotone)
    elif problem == "sketch":
        assert isinstance(inertia, AdaptiveInertia)
        inertia = replace(inertia, maximum=_MAX_INERTIA_ON_SKETCH)
    lookahead = _LOOKAHEAD.get(geometry, 1.0)
    return params.settings(estimator, inertia=inertia, step_size=step_size, lookahead=lookahead)


def _n_sweeps(params: NMFParams, data: Data, rank: int, problem: ProblemName) -> tuple[int, int]:
    """Return the sweeps over H and over W: as many as cost about a sixth of the products with X."""
    if problem == "sketch":  # At a low rank, moving the factor takes the time and sweeps are free.
        return (min(2 + 50 // rank, 8),) * 2
    work = data.stats.n_stored * (8 if data.stats.sparse else 2) + 1e5
    # Under varying weights, each item's Gram matrix costs a product for each pair of components.
    cost, most = (20, 20) if data.weights_vary else (6 * rank, 5)
    for_W, for_H = (int(min(max(work / (cost * length), 2), most)) for length in data.shape)
    if problem in ("minibatch", "two-way"):  # H moves often, and the codes must keep up.
        return 3, for_W + 1
    # Under an l0 constraint, the sweeps over H include a selection and run on one thread.
    return for_H if params.max_nonzero_H is None else min(for_H, 3), for_W


def _sketch_pass_cost(params: NMFParams, data: Data, factors: InitialFactors, units: Units) -> int:
    """Return `Stage.pass_cost`. A sketch needs the default steps, and compiled sweeps by item."""
    default = params.are_auto("gradient_estimator", "inertia", "step_size")
    if not default or params.resolved_bregman != "gram" or data.has_weight_matrix:
        return 0
    if not (cost := _pass_cost(data, factors.rank)):
        return 0
    on_H = params.constraint_on_H(units, data.shape[0], data.shape[1], factors.fixed)
    on_W = params.constraint_on_W(units, factors.rank, data.shape[1])
    is_compiled = GramUpdate(on_H, 1).is_compiled and GramUpdate(on_W, 1).is_compiled
    return cost if is_compiled and on_H.fused.max_nonzero is None else 0


def _pass_cost(data: Data, rank: int) -> int:
    """Estimate the cost of a pass over X in steps on a sketch, or 0 if a sketch would not pay."""
    if data.stats.sparse and data.in_memory:
        return 0  # Its passes are cheap, and a sketch misses its large residual.
    product = 2 * padded_rank(rank) if data.stats.sparse else max(rank, _MEMORY_COST)
    products = data.stats.n_stored * (2 * product + (0 if data.in_memory else _FILE_COST))
    # Moving a factor through memory costs as much as 10 more components.
    step = 8 * rank * (rank + 10) * sum(data.shape)
    overhead = _SCHEDULER_COST if data.remote else _PYTHON_COST
    cost = (products + step / 2 + overhead) / (step + overhead)
    return min(round(cost), _MAX_PASS_COST) if cost >= _MIN_PASS_COST else 0


def _split_merge_may_help(params: NMFParams, data: Data, factors: InitialFactors) -> bool:
    """Whether the components are free to move, and the residual is cheap and shows where to."""
    if factors.rank < 2 or data.shape[0] * data.shape[1] > FEW_ENTRIES:
        return False
    constrained = params.has_l0_constraint or params.constrained_norm or params.sum_to_one
    if constrained or params.is_semi_nmf or factors.H is not None or factors.fixed is not None:
        return False
    if params.outlier_threshold is not None:  # The worst fitted entries would be the outliers.
        return False
    return data.weights_vary or not (
        data.has_missing or data.has_nonuniform_weights or data.stats.min_value < 0
    )
