"""`partial_fit`: each batch is seen once, and only its share of two averages is kept.

This is online dictionary learning (Mairal, Bach, Ponce and Sapiro, 2010): solve the batch's codes,
blend the terms of H into their averages, and step H on those. Under multiplicative steps a stream
begins with a *warm-up*, in which it takes more steps and forgets faster.

The *stream* is a dict that is stored with the estimator, so its keys are part of the stored format:

- "rows": the total sample weight so far. It is the only key that is always there.
- "level": the root mean square of the rows' weighted norms, in the user's units.
- "doubtful": the "rows" until which "level" is only a lower bound.
- "steps": how far the warm-up has come. "shares": the averaged `component_shares_`.
- "curvature", "target": the averaged `lhs` and `rhs`, for the loss "beta". "masked" says that they
  had entry weights, and "of_X", "of_H" and "of_weights" are their units.
- "components": the H that all this belongs to. If the user has assigned another, it is dropped.
- "blank": only empty rows have come, so the next batch starts afresh.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._solver import History, Iterate, Problem, Settings, Status, StepParameters, solve
from .._types import Array
from .data.rows import DenseRows, Factor, Rows, column_weights
from .data.sources import Data, States
from .data.units import Units
from .data.weights import RawRows
from .fit import FitResult, component_shares, finish_components, fit
from .init import generator
from .kernels.dense import vdot
from .losses import Loss
from .missing import Prior, prior_from_complete_rows
from .params import SKLEARN_SOLVERS, NMFParams
from .plan import Plan, make_plan
from .stages import make_update, working_data
from .transform import Encoder, for_learning, map_codes
from .updates import COMPONENTS, GradientTerms, Update, sweep_order

Stream = dict[str, Any]

# The first batch is fitted for this many epochs. With so many rows for each component, the stream
# then needs no warm-up.
_FIRST_EPOCHS, _AMPLE_ROWS = 15, 16
# Noise of this share of its mean is added to a first H from as many rows as components.
_FIRST_NOISE = 0.4
# The current H counts as this many rows for each component, so that one row cannot undo it.
_PSEUDO_ROWS = 8
# The warm-up fades over this many steps, each of as many non-zeros of X as H has entries. One batch
# takes at most so many steps.
_WARM_UP_STEPS, _MAX_STEPS_PER_BATCH = 60, 16
# The warm-up begins again after a batch with this many times the mass of all before it.
_RESTART_MASS_RATIO = 100
# Beside a batch of values this much larger than their unit, the averages are discarded.
_DISCARD_SCALE_RATIO = 1e12
# While a batch's codes are found, the earlier prior for missing values has this weight.
_PRIOR_RETENTION = 0.9


class ModelState(NamedTuple):
    """All that the estimator stores after `fit` or `partial_fit`."""

    H: Array
    shares: Array
    error: float
    history: History
    stream: Stream
    prior: Prior | None

    @classmethod
    def after_fit(cls, result: FitResult, data: Data) -> "ModelState":
        """Return the state from which `partial_fit` can continue a fit."""
        encoding = result.encoding
        shares = component_shares(result.H, encoding.code_sums)
        stream = {
            "rows": data.total_sample_weight,
            "level": encoding.row_norm,
            "shares": shares.copy(),
            "components": result.H.copy(),
        }
        return cls(result.H, shares, encoding.error, result.history, stream, encoding.prior)


class BatchSums(NamedTuple):
    """Sums over the rows of a batch. The last two are the Gram matrix and the row sums of W."""

    terms: GradientTerms
    loss: float
    squared_norm: float
    column_weights: Array
    n_nonzero: int
    gram: Array
    code_sums: Array


def check_streaming(params: NMFParams) -> None:
    """Refuse the parameters that `partial_fit` cannot follow."""
    usable = {
        "solver": params.solver in ("stibpalm", *SKLEARN_SOLVERS),
        "gradient_estimator": params.gradient_estimator in ("auto", "sgd"),
    }
    for name in "inertia", "batch_size", "step_size", "refresh_probability":
        usable[name] = params.are_auto(name)
    for name in (name for name, is_usable in usable.items() if not is_usable):
        raise ValueError(
            f"partial_fit sees each batch once and sets its own steps, so it cannot use "
            f"{name}={getattr(params, name)!r}. Leave {name} at its default, or call fit."
        )
    if params.n_init > 1:
        raise ValueError(f"partial_fit has one start, so n_init must be 1, not {params.n_init}.")


def learn_first_batch(plan: Plan, data: Data) -> ModelState:
    """Begin a stream, from a custom H or from a short fit of this batch."""
    stream: Stream = {"rows": 0}
    if plan.factors.H is not None:
        return learn_batch(plan, data, plan.factors.H, stream, None, data.result_dtype)
    if data.shape[0] >= _AMPLE_ROWS * plan.factors.rank:
        stream["steps"] = math.inf
    state = learn_batch(plan, data, _first_components(plan, data), stream, None, data.result_dtype)
    return state if "target" in state.stream else state._replace(stream={"rows": 0, "blank": True})


def _first_components(plan: Plan, data: Data) -> Array:
    """Fit the first batch briefly, if it can support a fit, and add random positive numbers."""
    params, rank = plan.params, plan.factors.rank
    working_data(plan, data, plan.stages[0]).check_memory()
    H = np.zeros((rank, data.shape[1]))
    if data.stats.max_abs > 0 and (params.init or data.shape[0] >= rank):
        short = replace(params, max_iter=_FIRST_EPOCHS, verbose=0)
        H = fit(make_plan(short, data, plan.factors), data).H.astype(float)
    # Features and components that this batch does not use must be able to grow later, and the
    # fewer its rows, the less it says.
    noise = _FIRST_NOISE * rank / data.shape[0] if params.loss.warm_up_forgetting else 0.0
    scale = np.abs(H).mean() * max(noise, 0.01) or math.sqrt((data.stats.max_abs or 1.0) / rank)
    return H + scale * generator(params.random_state).exponential(size=H.shape)


def learn_batch(
    plan: Plan, data: Data, H: Array, stream: Stream, prior: Prior | None, dtype: DTypeLike
) -> ModelState:
    """Learn from one batch. During the warm-up, take as many steps as if it had come in pieces."""
    n_steps, steps_left = 1, max(2 * _WARM_UP_STEPS - _warm_up_progress(stream), 0)
    if plan.params.loss.warm_up_forgetting and steps_left:
        n_nonzero = data.shard(None, len(H)).total(_count_nonzero)
        worth = n_nonzero * data.weights.mean_sample_weight / H.size
        n_steps = max(int(min(worth, steps_left, _MAX_STEPS_PER_BATCH)), 1)
    first = last = _step(plan, data, H, stream, prior, dtype, 1 / n_steps)
    for _ in range(n_steps - 1):
        last = _step(plan, data, last.H, last.stream, last.prior, dtype, 1 / n_steps)
    return last._replace(error=first.error, history=first.history)


def _warm_up_progress(stream: Stream) -> float:
    """Return the steps of the warm-up that are done. A model from `fit` needs none."""
    return stream.get("steps", math.inf if stream["rows"] else 0.0)


def _count_nonzero(block: RawRows) -> int:
    return int(np.count_nonzero(block.X if isinstance(block.X, np.ndarray) else block.X.data))


def _step(
    plan: Plan,
    data: Data,
    H: Array,
    stream: Stream,
    prior: Prior | None,
    dtype: DTypeLike,
    share: float,
) -> ModelState:
    """Blend the batch into the averages, as this `share` of its rows, and step H on them."""
    params, factors, beta = plan.params, plan.factors, plan.params.loss.beta
    H = finish_components(plan, H, np.float64)[0] if params.norm else H
    stream = _with_usable_averages(stream, params, data, factors.with_fixed(H))
    units = Units(np.float64, stream["of_X"], stream["of_H"], stream.get("of_weights", 1.0))
    # The batch is read with its own units of weight, and then brought to those of the past.
    weight, mean_weight = data.stats.max_weight or 1.0, data.weights.mean_sample_weight
    batch_units = replace(units, of_entry_weight=weight, of_sample_weight=mean_weight)
    encoder = Encoder.of(params, data, batch_units, factors.with_fixed(H))
    H, (batch, batch_prior) = encoder.H.array, _batch_sums(data, batch_units, encoder, prior)
    history = History(params.verbose, batch_units.of_loss(beta))
    history.passes = 1.0
    history.record(batch.loss)

    rescaled = _reweighted(batch, weight / units.of_entry_weight)
    loss, terms, retention, stream = _blend(stream, rescaled, data, units, encoder, share)
    shares = component_shares(H, batch.code_sums)
    old_shares = stream.get("shares", ())
    if len(old_shares) == len(H):
        shares = retention * old_shares + (1 - retention) * shares
    if terms is None:  # Nothing is known yet but H itself.
        new_H, _ = finish_components(plan, H * units.of_H, dtype)
    else:
        on_H = params.constraint_on_H(units, 1, data.shape[1], factors.fixed)
        update = make_update(plan, COMPONENTS, on_H, 3, loss, units)
        order = sweep_order(len(H), update.n_sweeps, round(stream["rows"]) % 61, factors.n_fixed)
        problem = _AveragedProblem(loss, update, terms, order)
        result = solve(problem, H, H, Settings(max_iter=1, monitor=False))
        if result.status is Status.DIVERGED:
            raise ValueError("This batch overflowed. Bring it to the scale of the earlier batches.")
        new_H, lengths = finish_components(plan, result.x * units.of_H, dtype)
        terms = loss.rescale_terms(loss.terms_after_step(terms, result.x, on_H), lengths)
        stream |= {
            "curvature": terms.lhs,
            "target": terms.rhs,
            "beta": beta,
            "shares": shares.copy(),
        }
    prior = batch_prior.blended_into(prior, retention) if batch_prior else prior
    error = batch_units.reconstruction_error(batch.loss, beta)
    return ModelState(new_H, shares, error, history, stream | {"components": new_H.copy()}, prior)


def _with_usable_averages(stream: Stream, params: NMFParams, data: Data, H: Array) -> Stream:
    """Copy the stream. Drop any averages of another loss, H or scale, with their units."""
    same_H = _same_components(stream.get("components"), H)
    usable = same_H and stream.get("beta") == params.loss.beta
    usable = usable and data.stats.max_abs <= _DISCARD_SCALE_RATIO * stream["of_X"]
    if usable and not (params.constrained_norm and stream["of_H"] != 1):
        return dict(stream)
    keys = ["rows", "level", "doubtful", "steps", *["shares"] * same_H]
    kept = {key: stream[key] for key in keys if key in stream}
    units = Units.choose(data, np.float64, H)
    of_X = max(data.stats.max_abs, kept.get("level", 0) / units.of_entry_weight**0.5) or 1.0
    of_H = 1.0 if params.constrained_norm else units.of_H
    return kept | {"of_X": of_X, "of_H": of_H, "of_weights": units.of_entry_weight}


def _same_components(old: Array | None, H: Array) -> bool:
    """Whether H differs from the `old` components by no more than rounding."""
    if old is None or old.shape != H.shape:
        return False
    return bool(np.all(np.abs(H - old).max(axis=1) <= 1e-5 * np.abs(old).max(axis=1)))


def _batch_sums(
    data: Data, units: Units, encoder: Encoder, past_prior: Prior | None
) -> tuple[BatchSums, Prior | None]:
    """Solve the batch's codes. Return its sums, and the prior that it gives on its own."""
    source = data.shard(units.reader(data), len(encoder.H.array))
    # Codes need not be exact for a step, but Huber's weights must be near theirs.
    rough = encoder._replace(tol=1.0)
    rough, known, prior, _ = for_learning(rough, data, source, None, past_prior, _PRIOR_RETENTION)
    _, sums = map_codes(source, known, rough, _batch_task)
    if not data.has_missing:
        weight = sums.column_weights @ rough.scaled_H.inverse_column_weights
        prior = prior_from_complete_rows(
            rough.scaled_H, sums.gram, sums.loss, weight, data.shape[0]
        )
    return sums, prior


def _batch_task(rows: Rows, W: Factor, code_terms: GradientTerms | None, encoder: Encoder) -> tuple:
    terms, loss = encoder.loss.component_terms_and_value(rows, W, encoder.H, code_terms)
    weights, n_nonzero = column_weights(rows), int(np.count_nonzero(rows.values))
    code_sums = W.weighted.array.sum(axis=1)
    return None, BatchSums(terms, loss, rows.squared_norm, weights, n_nonzero, W.gram, code_sums)


def _reweighted(batch: BatchSums, factor: float) -> BatchSums:
    """Return the sums that `_blend` reads, as if every entry weighed `factor` times as much."""
    terms = GradientTerms(batch.terms.lhs * factor, batch.terms.rhs * factor)
    squared_norm = batch.squared_norm * factor
    weights = batch.column_weights * factor
    return batch._replace(terms=terms, squared_norm=squared_norm, column_weights=weights)


def _blend(
    stream: Stream, batch: BatchSums, data: Data, units: Units, encoder: Encoder, share: float
) -> tuple[Loss, GradientTerms | None, float, Stream]:
    """Average the batch's terms of H, for one row, with those of the past.

    Old batches are forgotten in proportion to the *mass* of the rows seen since, which is
    <H, positive part of the gradient>. So an empty batch forgets nothing, and a faint one little.

    Returns the form of the loss that the new terms have; those terms, or None while only empty rows
    have come; the weight of the past, without the warm-up's extra forgetting; and the new stream.
    """
    loss, H, n_rows = encoder.loss, encoder.H.array, data.shape[0]
    past_weight, new_weight = stream["rows"], data.total_sample_weight * share
    unit = units.of_X * units.of_entry_weight**0.5
    past_square = (stream.get("level", 0) / unit) ** 2
    new_square = batch.squared_norm / n_rows
    is_lower_bound = past_square and past_weight < stream.get("doubtful", 0)
    growth = max(new_square / past_square, 1) if is_lower_bound else 1.0
    past_square = past_square * growth or new_square
    if "target" in stream:
        past_weighted, scale = stream["masked"], growth ** (loss.beta / 2)
        past = GradientTerms(stream["curvature"] * scale, stream["target"] * scale)
    elif new_square:
        past_weighted = data.has_weight_matrix
        weights = batch.column_weights / n_rows if past_weighted else None
        past = _pseudo_terms(loss, H, past_square, weights)
    else:
        return loss, None, 1.0, stream
    new = GradientTerms(batch.terms.lhs / n_rows, batch.terms.rhs / n_rows)
    loss, past, new = loss.common_form(past, new, past_weighted)
    past_mass, new_mass = (float(np.sum(loss.positive_part(t.lhs, H) * H)) for t in (past, new))

    # The age of the stream, and what the batch adds to it, in rows of the past's mass.
    age = past_weight + _PSEUDO_ROWS * len(H)
    added = new_weight * new_mass / past_mass if past_mass else math.inf
    steps_done = _warm_up_progress(stream) if added < _RESTART_MASS_RATIO * age else 0.0
    new_steps = min(added, new_weight) * batch.n_nonzero / (n_rows * H.size)
    fading = (1 + (steps_done + new_steps) / _WARM_UP_STEPS) ** 2
    retention = (age / (age + added)) ** loss.forgetting_power
    kept = min(retention, math.exp(-(loss.warm_up_forgetting * min(new_steps, 1) / fading)))
    mass = (age * past_mass + new_weight * new_mass) / (age + new_weight)
    of_past = kept * mass / (past_mass or 1.0)
    of_new = (1 - kept) * mass / (new_mass or 1.0)
    terms = GradientTerms(
        of_past * past.lhs + of_new * new.lhs, of_past * past.rhs + of_new * new.rhs
    )
    weight = past_weight + new_weight
    level = unit * math.sqrt((past_weight * past_square + new_weight * new_square) / weight)
    progress = {"rows": weight, "steps": steps_done + new_steps, "level": level}
    masked = past_weighted or data.has_weight_matrix
    return loss, terms, retention, stream | progress | {"masked": masked}


def _pseudo_terms(
    loss: Loss, H: Array, squared_norm: float, weights: Array | None
) -> GradientTerms:
    """Return the mean terms of made-up rows that H fits exactly, one for each component."""
    V = np.ones_like(H)
    if weights is not None:
        V *= np.where(weights > 0, weights, np.median(weights[weights > 0]))
    lengths = np.sqrt((V * H * H).sum(axis=1))
    W = np.diag(np.divide(math.sqrt(squared_norm), lengths, out=0 * lengths, where=lengths > 0))
    rows = DenseRows(V * (W @ H), None if weights is None else DenseRows(V))
    with np.errstate(divide="ignore", invalid="ignore"):  # In the loss, which is not used.
        terms = loss.component_terms(rows, Factor(W), Factor(H))
    return GradientTerms(terms.lhs / len(H), terms.rhs / len(H))


def with_estimated_level(stream: Stream, error: float, beta: float, n_features: int) -> Stream:
    """Migrate a fit that was stored without "level", for which its error gives a lower bound.

    Until the rows have doubled, they are taken to be like the largest batch if that is more.
    """
    if "target" in stream or not (n_rows := stream["rows"]) or beta <= 0:
        return stream
    with np.errstate(over="ignore"):
        typical = np.power(error / math.sqrt(n_rows * n_features), 2 / beta)
    level = float(typical) * math.sqrt(n_features) if typical < np.inf else 0.0
    return {**stream, "level": level, "doubtful": 2 * n_rows}


@dataclass
class _AveragedProblem(Problem):
    """The loss as the averaged terms describe it, up to a constant. Only H moves."""

    loss: Loss
    update_H: Update
    terms: GradientTerms
    order: Array
    blocks = (COMPONENTS,)

    def objective(self, H: Array, _: Array) -> float:
        gradient = self.loss.gradient(self.terms, H)
        return vdot(gradient - self.terms.rhs, H) / 2 + self.update_H.constraint.value(H)

    def update(
        self,
        block: int,
        states: States,
        batch: int | None,
        step: StepParameters,
        estimate: Callable,
    ) -> Iterate:
        """Step H once on the averaged terms."""
        H = states[COMPONENTS].current
        # A distinct `previous` lets zeros regrow: later batches may need what earlier ones did not.
        return self.update_H.step_on_terms(Iterate(H, H[:], H), self.terms, step, self.order)[0]
