"""What a request resolves to for some data: every "auto", the units and the penalties."""

from dataclasses import dataclass, replace

import numpy as np

from .._checks import as_count
from .._memory import memory_limit
from .._solver import Inertia, Settings
from .._types import Amount, Precision
from .data.source import Data
from .data.units import Units
from .loops.sparse import padded_rank
from .losses import SMALLEST, Loss
from .penalty import Block, Penalty, Zeros
from .request import Given, Request
from .stopping import Rule, Settled

_MOST_BATCHES = 32
_FEW_ENTRIES = 1 << 16
# scikit-learn's absolute epsilons: the least fitted value, and the least entry of a factor.
_EPSILON, _FLUSH = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
# Where the largest value of X is under this, those would ruin the fit, and are scaled with X.
_FAINT = 1e-4
# Above this, scikit-learn's NNDSVDA is too far from the scale of X for float32: the first
# sweeps cancel all its digits, and the first multiplicative step may overflow.
_BRIGHT = {"gram": 1e3, "multiplicative": 1e6}
# The ratio of gamma to alpha. Multiplicative steps know the gradient at x_k only.
_LOOKAHEAD = {"gram": 0.5, "multiplicative": 0.0}


@dataclass(frozen=True, kw_only=True)
class Plan(Settings):
    """One fit, with nothing left to choose."""

    loss: Loss
    units: Units
    H: Block
    W: Block
    init: str
    n_batches: int
    code_inertia: bool
    two_way: bool
    tightens: bool  # The limits on non-zeros come in stages.
    codes_first: bool
    faithful: bool  # It gives scikit-learn's own numbers.
    stopping: type[Rule]
    exchanges: bool  # It may merge and split components, where the data calls for that.
    keeps_codes: bool  # The last iterate of W is the result, and not the solved codes.
    # Minibatches that were not asked for hand over to full gradients when they stall.
    finish: "Plan | None" = None

    @property
    def stochastic(self) -> bool:
        return self.gradient_estimator != "full"

    @property
    def lifts(self) -> bool:
        """Whether its steps are multiplicative, and are meant to leave zeros behind."""
        return self.H.bregman == "multiplicative" and self.H.zeros.lift > 0


def make_plan(request: Request, data: Data, given: Given, dtype: Precision | None = None) -> Plan:
    bregman = request.geometry_name
    known = given.fixed if given.H is None else given.H
    dtype = dtype or _precision(request, data)
    units = Units.choose(data, dtype, request.loss.quadratic, known)
    if request.constraint is not None:
        units = replace(units, of_H=1.0)

    def planned(estimator: str) -> Plan:
        return _plan(request, data, given, units, estimator)

    estimator = request.estimator("full")
    free = request.gradient_estimator == "auto" and request.preset.adapts and bregman == "gram"
    if free and (estimator != "full" or _is_tall(request, data, given.rank)):
        # The few epochs that remain gain nothing from two more copies of a tall W.
        finish = replace(planned("full"), code_inertia=False)
        # SGD's progress turns into noise long before it falls under tol.
        plan = replace(
            planned("sgd"), tol=max(10 * request.tol, 1e-3), stopping=Rule, finish=finish
        )
    else:
        plan = planned(estimator)
    _check_memory(data, plan)
    return plan


def components_block(
    request: Request, data: Data, units: Units, given: Given, n_rows: int, sweeps: int
) -> Block:
    """The block H, with scikit-learn's scaling of the penalty for `n_rows`."""
    penalty = Penalty(
        *_elastic_net(request, units, n_rows * request.weight_H, units.of_H),
        limit_of(request.max_nonzero_H, data.shape[1]),
        fixed=None if given.fixed is None else units.working(given.fixed),
        norm=request.constraint,
    )
    exact = request.loss.exact_norms(request.geometry_name, data.masked, penalty.l2 > 0)
    if penalty.norm is not None and penalty.norm not in exact:
        raise ValueError(
            f"With a penalty, normalize={request.normalize!r} is a constraint, and it has no exact "
            f"step under beta_loss={request.beta_loss!r}, solver={request.solver!r}, "
            f"alpha_H={request.alpha_H!r}, l1_ratio={request.l1_ratio}"
            f"{' and missing values' if data.masked else ''}. It needs data without missing "
            "values, and either the Frobenius loss with a solver other than 'mu', or "
            "Kullback-Leibler with normalize='l1' and alpha_H=0. Otherwise drop the penalties."
        )
    return _block(request, penalty, given.rank, units, sweeps)


def codes_block(request: Request, data: Data, units: Units, rank: int, sweeps: int = 1) -> Block:
    """The block W."""
    weights = _elastic_net(request, units, data.shape[1] * float(request.alpha_W), units.of_W)
    penalty = Penalty(*weights, limit_of(request.max_nonzero_W, rank), per_sample=True)
    return _block(request, penalty, rank, units, sweeps)


def _block(request: Request, penalty: Penalty, rank: int, units: Units, sweeps: int) -> Block:
    loss, classic = request.loss, request.preset.classic
    zeros = loss.zeros(rank, units.dtype)
    if classic:  # Zeros stay, and only scikit-learn's own rule makes new ones.
        zeros = Zeros(least=SMALLEST[units.dtype], kept=SMALLEST[units.dtype])
        if loss.beta < 1 or (loss.beta == 1 and not penalty.per_sample):
            unit = units.of_W if penalty.per_sample else units.of_H
            zeros = Zeros(least=max(_FLUSH * min(units.of_X, 1.0) ** 0.5 / unit, zeros.least))
        penalty = replace(penalty, classic=True)
    return Block(penalty, request.geometry_name, rank, sweeps, zeros, loss.power(classic))


def _is_faithful(request: Request, data: Data) -> bool:
    """Whether this is a call that scikit-learn's NMF could have served."""
    parts = request.gradient_estimator, request.inertia, request.bregman, request.step_size
    return (
        request.preset.classic
        and all(isinstance(part, str) and part == "auto" for part in (*parts, request.batch_size))
        and not (
            request.limited
            or request.constraint
            or data.masked
            or request.fixed_components is not None
        )
    )


def _precision(request: Request, data: Data) -> Precision:
    if _is_faithful(request, data):
        # One entry of NNDSVD rounded to the other side of zero would shift all later draws. From
        # a custom start that is already good, the stopping rule asks for more than float32 has.
        delicate = request.init in ("nndsvdar", "custom") and data.result_dtype == np.float64
        if delicate or (
            data.survey.most > _BRIGHT[request.geometry_name] and request.init != "random"
        ):
            return np.float64
        return request.loss.precision(data, request.tol)
    return request.loss.precision(data, request.tol, request.loss.small)


def _elastic_net(request: Request, units: Units, weight: float, unit: float) -> tuple[float, float]:
    beta, ratio = request.loss.beta, float(request.l1_ratio)
    return units.weight(weight * ratio, unit, 1, beta), units.weight(
        weight * (1 - ratio), unit, 2, beta
    )


def limit_of(amount: Amount | None, length: int) -> int | None:
    """The most non-zeros among `length` entries, or None if that is all of them."""
    count = length if amount is None else as_count(amount, length)
    return None if count == length else count


def _is_tall(request: Request, data: Data, rank: int) -> bool:
    """Whether a batch says nearly as much about H as all of X, at a fraction of the cost."""
    n_samples, n_features = data.shape
    if data.masked or request.limited or request.inertia != "auto":
        return False
    observations = data.survey.n_stored / (n_features * rank)  # For each entry of H.
    return observations >= 500 and data.survey.n_stored >= 1 << 23 and data.most_batches() >= 8


def _plan(request: Request, data: Data, given: Given, units: Units, estimator: str) -> Plan:
    rank, bregman, classic = given.rank, request.geometry_name, request.preset.classic
    loss, faithful = request.loss.bound_to(data, units), _is_faithful(request, data)
    if faithful:
        most = data.survey.most or 1.0
        loss = loss.as_scikit_learn(_EPSILON * (most if most < _FAINT else 1.0) / units.of_X)
    plain = bregman in ("euclidean", "quartic")
    stochastic = estimator != "full"
    best = 20 if plain else min(max(data.shape[0] // (16 * rank), 4), _MOST_BATCHES)
    if data.remote:  # Each batch costs a round trip through the scheduler.
        best = min(best, 4)
    n_batches = min(request.n_batches(estimator, data.shape[0], best), data.most_batches())
    two_way = stochastic and plain and data.in_memory and not data.masked
    noisy_step = _noisy_step(estimator, n_batches, _is_tall(request, data, rank))
    settings = request.settings(
        estimator,
        inertia=_classic_inertia(request, estimator)
        if classic
        else loss.inertia(bregman, estimator),
        step_size=noisy_step if stochastic and not plain else None,
        lookahead=_LOOKAHEAD.get(bregman, 1.0),
    )
    for_H, for_W = (1, 1) if classic else _sweeps(request, data, rank, stochastic)
    # The rotated start saves most of the epochs. Under a divergence it may lead to another
    # minimum than scikit-learn's start, which is not worth risking where epochs cost little.
    risky = not loss.quadratic and data.survey.n_stored < _FEW_ENTRIES
    usual = "nndsvda" if classic or risky else "rotated"
    init = request.init or (usual if rank <= min(data.shape) else "random")
    return Plan(
        **vars(settings),
        loss=loss,
        units=units,
        H=components_block(request, data, units, given, data.shape[0], for_H),
        W=codes_block(request, data, units, rank, for_W),
        init=init,
        n_batches=min(n_batches, data.shape[1]) if two_way else n_batches,
        # A batch's last move is an epoch old, and says little about where H has gone since.
        code_inertia=not stochastic or plain or isinstance(request.inertia, Inertia),
        two_way=two_way,
        tightens=not plain,
        # From scikit-learn's starts, its order of updates most often leads to its minimum.
        codes_first=classic or (request.preset.adapts and init not in ("rotated", "custom")),
        faithful=faithful,
        exchanges=request.preset.adapts
        and not (stochastic or plain or data.masked or request.limited or request.constraint)
        and given.H is given.fixed is None,
        stopping=request.preset.stopping if faithful else Settled,
        keeps_codes=faithful or (request.preset.keeps_zeros and request.init == "custom"),
    )


def _noisy_step(estimator: str, n_batches: int, tall: bool) -> float:
    """An epoch's steps add up to a few exact ones. Stale corrections allow fewer."""
    if estimator != "sgd":
        return min(3.2 / n_batches, 0.5)
    return min(8 / n_batches, 1.0 if tall else 0.5)


def _classic_inertia(request: Request, estimator: str) -> Inertia:
    """No inertia, and no guard where the steps cannot raise the objective."""
    untouched = estimator == "full" and request.step_size == request.bregman == "auto"
    return Inertia(guard=not untouched or request.limited)


def _sweeps(request: Request, data: Data, rank: int, stochastic: bool) -> tuple[int, int]:
    """As many as cost about a sixth of the products with X, within what is of use."""
    work = data.survey.n_stored * (8 if data.survey.sparse else 2) + 1e5
    for_H, for_W = (int(min(max(work / (6 * rank * n), 2), 5)) for n in data.shape[::-1])
    if request.max_nonzero_H is not None:  # These sweeps select, and run on one thread.
        for_H = min(for_H, 3)
    # With minibatches H moves often, and codes that lag behind would hold it back.
    return (3, for_W + 1) if stochastic else (for_H, for_W)


def _check_memory(data: Data, plan: Plan) -> None:
    """Refuse a rank whose working arrays exceed the machine's memory."""
    (n_samples, n_features), rank = data.shape, plan.H.rank
    table = plan.n_batches if plan.gradient_estimator == "saga" else 0
    codes = 0 if data.remote else n_samples * (4 + (table if plan.two_way else 0))
    numbers = rank * (codes + n_features * (10 + table) + 8 * rank)
    if data.survey.sparse:  # The packed copies, with their padding: H, and a sum for each shard.
        numbers += padded_rank(rank) * (3 * n_features + (0 if data.remote else 2 * n_samples))
    numbers += plan.loss.curvature_size(rank) * n_features
    needed, present = numbers * np.dtype(plan.units.dtype).itemsize, memory_limit()
    if needed > present:
        cure = "Lower n_components" + (", or raise batch_size." if table else ".")
        raise ValueError(
            f"n_components={rank} needs about {needed / 2**30:.3g} GiB for data of shape "
            f"{data.shape}, and the limit is this process's {present / 2**30:.3g} GiB. {cure}"
        )
