"""What a stream keeps of its past: the mean terms of H, in which early rows fade."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._solver import History, Iterate, Problem, Settings, Status, StepParameters, solve
from .data.rows import DenseRows, Factor, Rows
from .data.sources import Data
from .data.units import Units, unread
from .data.weights import RawRows
from .fitting.fit import finished, fit, shares
from .fitting.recipe import Recipe
from .fitting.solvers import RECIPES, recipe_for
from .init import generator
from .kernels.dense import inner
from .losses import GradientTerms, Loss
from .missing import Prior, ScaledComponents, complete_prior
from .params import InitialFactors, NMFParams
from .problems.base import COMPONENTS, Block
from .transform import Encoder, Encoding, learn_prior
from .updates import sweep_order

# H as it stands counts as this many rows for each component, so that one row cannot undo it.
_PRIOR_ROWS = 8
# A stream is young for about this many steps, each of as many non-zero entries as H has entries.
_YOUTH = 60

# It is young again after a batch of this many times the mass of all before.
_OUTWEIGHS = 100

# Plain arrays and numbers, as they are stored with the estimator.
Memory = dict[str, Any]


class Batch(NamedTuple):
    """Sums over its rows."""

    lhs: np.ndarray
    rhs: np.ndarray
    value: float
    squared_norm: float
    code_sums: np.ndarray
    gram: np.ndarray
    weights: np.ndarray  # Of each feature.
    n_nonzero: int

    def times(self, weight: float) -> Batch:
        """As if each entry weighed so many times as much."""
        names = "lhs", "rhs", "value", "squared_norm", "weights"
        return self._replace(**{name: getattr(self, name) * weight for name in names})


class Averages(NamedTuple):
    loss: Loss  # The form that these terms have.
    terms: GradientTerms | None  # None while only empty rows have come.
    keep: float  # The share of the past, in averages that need no haste.
    memory: Memory


def with_level(memory: Memory, error: float, beta: float, n_features: int) -> Memory:
    """For a fit that was stored without the level of its rows. Its error is a lower bound.

    Until the rows have doubled, they are taken to be like the brightest batch if that is more.
    """
    if "target" in memory or not (rows := memory["rows"]) or beta <= 0:
        return memory
    with np.errstate(over="ignore"):
        typical = np.power(error / math.sqrt(rows * n_features), 2 / beta)
    level = float(typical) * math.sqrt(n_features) if typical < np.inf else 0.0
    return {**memory, "level": level, "doubtful": 2 * rows}


def _steps(memory: Memory) -> float:
    """A model that was fitted has done with its youth."""
    return memory.get("steps", math.inf if memory["rows"] else 0.0)


def youth_left(memory: Memory) -> float:
    return max(2 * _YOUTH - _steps(memory), 0)


def blended(
    memory: Memory, new: Batch, data: Data, units: Units, encoder: Encoder, part: float
) -> Averages:
    """Rows age the past by their *mass*, which is what the model makes of them.

    So empty rows do not, and faint ones hardly do.
    """
    loss, H = encoder.loss, encoder.H.array
    n_rows, count, rows = data.shape[0], data.total_count * part, memory["rows"]
    unit, energy = units.of_X * units.of_weights**0.5, new.squared_norm / n_rows
    before = (memory.get("level", 0) / unit) ** 2
    growth = max(energy / before, 1) if before and rows < memory.get("doubtful", 0) else 1.0
    before = before * growth or energy
    if "target" in memory:
        has_entry_weights, scale = memory["masked"], growth ** (loss.beta / 2)
        past = GradientTerms(memory["curvature"] * scale, memory["target"] * scale)
    elif energy:
        weights = new.weights / n_rows if data.has_entry_weights else None
        past, has_entry_weights = _made_up(loss, H, before, weights), data.has_entry_weights
    else:
        return Averages(loss, None, 1.0, memory)
    mean = GradientTerms(new.lhs / n_rows, new.rhs / n_rows)
    loss, past, mean = loss.averaged(past, mean, has_entry_weights)
    old, own = (float(np.sum(loss.product(terms.lhs, H) * H)) for terms in (past, mean))
    age, more = rows + _PRIOR_ROWS * len(H), count * own / old if old else math.inf
    steps = _steps(memory) if more < _OUTWEIGHS * age else 0.0
    stride = min(more, count) * new.n_nonzero / (n_rows * H.size)
    haste = loss.haste * min(stride, 1) / (1 + (steps + stride) / _YOUTH) ** 2
    lasting = (age / (age + more)) ** loss.forgetting
    keep = min(lasting, math.exp(-haste))
    mass = (age * old + count * own) / (age + count)
    shares = keep * mass / (old or 1.0), (1 - keep) * mass / (own or 1.0)
    terms = GradientTerms._make(
        shares[0] * a + shares[1] * b for a, b in zip(past, mean, strict=True)
    )
    level = unit * math.sqrt((rows * before + count * energy) / (rows + count))
    facts = {
        "rows": rows + count,
        "steps": steps + stride,
        "level": level,
        "masked": has_entry_weights or data.has_entry_weights,
    }
    return Averages(loss, terms, lasting, memory | facts)


def _made_up(
    loss: Loss, H: np.ndarray, squared_norm: float, weights: np.ndarray | None
) -> GradientTerms:
    """The mean terms of one row for each component, which H fits exactly."""
    V = np.ones_like(H)
    if weights is not None:
        V *= np.where(weights > 0, weights, np.median(weights[weights > 0]))
    lengths = np.sqrt((V * H * H).sum(axis=1))
    W = np.diag(np.divide(math.sqrt(squared_norm), lengths, out=0 * lengths, where=lengths > 0))
    rows = DenseRows(V * (W @ H), None if weights is None else DenseRows(V))
    with np.errstate(divide="ignore", invalid="ignore"):  # In the loss, which is not used.
        terms = loss.component_terms(rows, Factor(W), Factor(H))
    return GradientTerms(terms.lhs / len(H), terms.rhs / len(H))


# partial_fit: each batch is seen once, and all that is kept of it is a share in two averages.
#
# This is online dictionary learning (Mairal, Bach, Ponce and Sapiro, 2010): solve the batch's
# codes, blend its terms into the averages, and let the solver step H on those.


_FIRST_EPOCHS, _MOST_STEPS = 15, 16
# A first batch of so many rows for each component is fitted well enough to need no youth.
_AMPLE = 16
# Beside a batch of values this much larger, the averages are nothing.
_OUTSHONE = 1e12
# The noise in a first H from as many rows as components, over its mean.
_DOUBT = 0.4


class Step(NamedTuple):
    H: np.ndarray
    shares: np.ndarray
    error: float
    history: History
    memory: Memory
    prior: Prior | None


def check_streaming(params: NMFParams) -> None:
    unusable = {
        "solver": not RECIPES[params.solver].streams,
        "gradient_estimator": params.gradient_estimator not in ("auto", "sgd"),
        **{
            name: not isinstance(getattr(params, name), str)
            for name in ("inertia", "batch_size", "step_size", "refresh_probability")
        },
    }
    for name in (name for name, refused in unusable.items() if refused):
        raise ValueError(
            f"partial_fit sees each batch once and sets its own steps, so it cannot use "
            f"{name}={getattr(params, name)!r}. Leave {name} at its default, or call fit."
        )
    if params.n_init > 1:
        raise ValueError(f"partial_fit has one start, so n_init must be 1, not {params.n_init}.")


def first_step(recipe: Recipe) -> Step:
    memory: Memory = {"rows": 0}
    if recipe.given.H is not None:
        return step(recipe, memory, None, recipe.data.result_dtype)
    recipe.given = recipe.given._replace(H=_first_components(recipe))
    if recipe.data.shape[0] >= _AMPLE * recipe.given.rank:
        memory["steps"] = math.inf
    found = step(recipe, memory, None, recipe.data.result_dtype)
    # After empty rows alone, the next batch can start afresh.
    return found if "target" in found.memory else found._replace(memory={"rows": 0, "blank": True})


def _first_components(recipe: Recipe) -> np.ndarray:
    """A short fit of the first batch, or random components if it cannot support one."""
    params, data, rank = recipe.params, recipe.data, recipe.given.rank
    recipe.working_data().check_memory()
    if data.stats.most > 0 and (params.init or data.shape[0] >= rank):
        short = replace(params, max_iter=_FIRST_EPOCHS, verbose=0)
        H = fit(recipe_for(short, data, recipe.given)).H.astype(float)
    else:
        H = np.zeros((rank, data.shape[1]))
    # Features and components that this batch does not use must be able to grow later, and the
    # fewer its rows, the less it says.
    doubt = max(_DOUBT * rank / data.shape[0], 0.01) if params.loss.haste else 0.01
    level = np.abs(H).mean() * doubt or math.sqrt((data.stats.most or 1.0) / rank)
    return H + level * generator(params.random_state).exponential(size=H.shape)


def after_fit(data: Data, encoding: Encoding, parts: np.ndarray) -> Memory:
    """What a stream needs in order to go on from a fit."""
    return {"rows": data.total_count, "level": encoding.level, "shares": parts.copy()}


def step(recipe: Recipe, memory: Memory, prior: Prior | None, dtype: DTypeLike) -> Step:
    """Learn from one batch. `memory` holds at least "rows", the number seen so far.

    A young stream takes as many steps as it would if the batch had come in pieces.
    """
    data, given, count = recipe.data, recipe.given, 1
    if recipe.params.loss.haste and (left := youth_left(memory)):
        n_nonzero = data.shard(unread, given.rank).total(_count_nonzero)
        stride = n_nonzero * data.meaning.weights.mean_count / (given.rank * data.shape[1])
        count = max(int(min(stride, left, _MOST_STEPS)), 1)
    first = last = _step(recipe, given, memory, prior, dtype, 1 / count)
    for _ in range(count - 1):
        last = _step(recipe, given._replace(H=last.H), last.memory, last.prior, dtype, 1 / count)
    return last._replace(error=first.error, history=first.history)


def _count_nonzero(block: RawRows) -> int:
    return int(np.count_nonzero(block.X if isinstance(block.X, np.ndarray) else block.X.data))


def _step(
    recipe: Recipe,
    given: InitialFactors,
    memory: Memory,
    prior: Prior | None,
    dtype: DTypeLike,
    part: float,
) -> Step:
    """The batch counts for this `part` of its rows."""
    params, data = recipe.params, recipe.data
    assert given.H is not None
    history, beta = History(params.verbose), params.loss.beta
    memory = _usable(memory, recipe)
    units = Units(np.float64, memory["of_X"], memory["of_H"], memory.get("of_weights", 1.0))
    # The batch is read with its own unit of weight, and then brought to that of the past.
    max_weight, mean_count = data.stats.max_weight or 1.0, data.meaning.weights.mean_count
    own = replace(units, of_weights=max_weight, of_counts=mean_count)
    H = finished(recipe, np.float64, given.H)[0] if params.norm else given.H
    encoder = Encoder.of(params, data, own, given._replace(H=H).whole)
    H, (new, found) = encoder.H.array, _summary(data, own, encoder, prior)
    history.unit, history.passes = own.of_loss(beta), 1.0
    history.record(new.value)

    loss, terms, keep, memory = blended(
        memory, new.times(max_weight / units.of_weights), data, units, encoder, part
    )
    parts, old = shares(H, new.code_sums), memory.get("shares", ())
    parts = keep * old + (1 - keep) * parts if len(old) == len(H) else parts
    if terms is None:  # Nothing is known yet but H itself.
        kept = finished(recipe, dtype, H * units.of_H)[0]
    else:
        block = recipe.components_block(loss, units, 1, 3)
        order = sweep_order(len(H), block.sweeps, int(memory["rows"]) % 61, given.n_fixed)
        result = solve(_Averaged(block, terms, order), H, H, Settings(max_iter=1, monitor=False))
        if result.status is Status.DIVERGED:
            raise ValueError("This batch overflowed. Bring it to the scale of the earlier batches.")
        kept, lengths = finished(recipe, dtype, result.x * units.of_H)
        terms = loss.rescaled(loss.moved(terms, result.x, block.constraint), lengths)
        memory |= {"curvature": terms.lhs, "target": terms.rhs}
        memory |= {"beta": beta, "shares": parts.copy()}
    prior = found.after(prior, keep) if found else prior
    return Step(kept, parts, own.error(new.value, beta), history, memory, prior)


def _usable(memory: Memory, recipe: Recipe) -> Memory:
    """The averages are of no use for another loss, for another rank, or in other units."""
    params, H = recipe.params, recipe.given.H
    assert H is not None
    usable = memory.get("beta") == params.loss.beta and memory["target"].shape == H.shape
    outshone = usable and recipe.data.stats.most > _OUTSHONE * memory["of_X"]
    if usable and not outshone and not (params.kept_norm and memory["of_H"] != 1):
        return dict(memory)
    names = "rows", "shares", "level", "doubtful", "steps"
    known = {name: memory[name] for name in names if name in memory}
    units = Units.choose(recipe.data, np.float64, False, H)
    of_X = max(recipe.data.stats.most, known.get("level", 0) / units.of_weights**0.5) or 1.0
    of_H = 1.0 if params.kept_norm else units.of_H
    return known | {"of_X": of_X, "of_H": of_H, "of_weights": units.of_weights}


def _summary(data: Data, units: Units, encoder: Encoder, prior: Prior | None) -> tuple:
    """The batch, and the prior that it gives alone."""
    source = data.shard(units.reader(data), len(encoder.H.array))
    # Codes need not be exact for a step, but Huber's weights must be near theirs.
    codes, encoder = source.blank, encoder._replace(tol=1.0)
    if data.has_missing:
        codes, found, _ = learn_prior(source, encoder, codes)
        encoder = encoder.with_prior(found and found.after(prior, 0.9))
    new: Batch = source.map(_task, codes, source.shards, encoder)[1]
    if not data.has_missing:
        frame = ScaledComponents(encoder.H.array, encoder.loss.beta)
        found = complete_prior(frame, new.gram, new.value, new.weights.sum(), data.shape)
    return new, found


def _task(rows: Rows, given: Iterate | None, encoder: Encoder) -> tuple[None, Batch]:
    codes, terms = encoder.likeliest(rows, given)
    W, ones = (
        Factor(codes, rows.sample_weight),
        Factor(np.ones((1, rows.shape[0])), rows.sample_weight),
    )
    weights = np.full(rows.shape[1], ones.weighted_by_sample.array.sum())
    weights = (
        weights
        if rows.weight_matrix is None
        else rows.weight_matrix.dot_X(ones.weighted_by_sample)[0]
    )
    summary = encoder.loss.summarize(rows, W, encoder.H, terms)
    moments = rows.squared_norm, W.weighted_by_sample.array.sum(axis=1), W.gram
    return None, Batch(*summary, *moments, weights, int(np.count_nonzero(rows.values)))


@dataclass
class _Averaged(Problem):
    """The loss as the averaged terms describe it, up to a constant. Only H moves."""

    block: Block
    terms: GradientTerms
    order: np.ndarray
    blocks = (COMPONENTS,)

    def objective(self, H: np.ndarray, _: np.ndarray) -> float:
        slope = self.block.loss.gradient(self.terms, H)
        return inner(slope - self.terms.rhs, H) / 2 + self.block.constraint.value(H)

    def gradient(self, block: int, H: np.ndarray, _: np.ndarray, batch: int | None) -> np.ndarray:
        return self.block.loss.gradient(self.terms, H)

    def update(
        self, block: int, states: list, batch: int | None, move: StepParameters, estimate: Callable
    ) -> Iterate:
        H = states[COMPONENTS].current
        # Not at rest, so that zeros can regrow: later batches may need what earlier ones did not.
        return self.block.step(Iterate(H, H[:], H), self.terms, move, self.order).x


# Learning from batches that are each seen once.
