"""partial_fit: each batch is seen once, and all that is kept of it is a share in two averages.

This is online dictionary learning (Mairal, Bach, Ponce and Sapiro, 2010): solve the batch's
codes, blend its terms into the averages, and let the solver step H on those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._solver import History, Iterate, Move, Problem, Settings, Status, solve
from .constraints import Constraint
from .data.rows import DenseRows, Factor, Rows
from .data.units import Units
from .fitting.fit import finished, fit, shares
from .fitting.recipe import Recipe
from .fitting.solvers import RECIPES, recipe_for
from .geometries import sweep_order
from .loops.products import inner
from .losses import Loss, Terms
from .problems.blocks import COMPONENTS, Block
from .request import Request
from .starts import generator

# H as it stands counts as this many rows for each component, so that one row cannot undo it.
_PRIOR_ROWS = 8
_FIRST_EPOCHS = 15


# Plain arrays and numbers, as they are stored with the estimator.
Memory = dict[str, Any]


class Step(NamedTuple):
    H: np.ndarray
    shares: np.ndarray
    error: float
    history: History
    memory: Memory


def check_streaming(request: Request) -> None:
    unusable = {
        "solver": not RECIPES[request.solver].streams,
        "gradient_estimator": request.gradient_estimator not in ("auto", "sgd"),
        **{
            name: not isinstance(getattr(request, name), str)
            for name in ("inertia", "batch_size", "step_size", "refresh_probability")
        },
    }
    for name in (name for name, refused in unusable.items() if refused):
        raise ValueError(
            f"partial_fit sees each batch once and sets its own steps, so it cannot use "
            f"{name}={getattr(request, name)!r}. Leave {name} at its default, or call fit."
        )
    if request.n_init > 1:
        raise ValueError(f"partial_fit has one start, so n_init must be 1, not {request.n_init}.")


def first_components(recipe: Recipe) -> np.ndarray:
    """A short fit of the first batch, or random components if it cannot support one."""
    request, data, rank = recipe.request, recipe.data, recipe.given.rank
    recipe.working_data().check_memory()
    if data.survey.most > 0 and (request.init or data.shape[0] >= 2 * rank):
        short = replace(request, max_iter=_FIRST_EPOCHS, verbose=0)
        H = fit(recipe_for(short, data, recipe.given)).H.astype(float)
    else:
        H = np.zeros((rank, data.shape[1]))
    # Features and components that this batch does not use must be able to grow later.
    level = H.mean() / 100 or math.sqrt((data.survey.most or 1.0) / rank)
    return H + level * generator(request.random_state).exponential(size=H.shape) ** 2


def step(recipe: Recipe, memory: Memory, dtype: DTypeLike) -> Step:
    """Learn from one batch. `memory` holds at least "rows", the number seen so far."""
    request, data, given = recipe.request, recipe.data, recipe.given
    assert given.H is not None
    history, beta, n_rows = History(request.verbose), request.loss.beta, data.shape[0]
    # The averages are of no use for another loss, for assigned components, or in other units.
    usable = memory.get("beta") == beta and memory["target"].shape == given.H.shape
    if not usable or (request.kept_norm and memory["of_H"] != 1):
        units = Units.choose(data, np.float64, False, given.H)
        known = {name: memory[name] for name in ("rows", "shares") if name in memory}
        memory = known | {"of_X": units.of_X, "of_H": 1.0 if request.kept_norm else units.of_H}
    units = Units(np.float64, memory["of_X"], memory["of_H"])
    loss = request.loss.bound_to(data, units)
    H = finished(recipe, np.float64, given.H)[0] if request.norm else given.H
    H = given._replace(H=H).components(units)
    source = data.shard(units.reader(data), len(H))
    on_W = request.on_codes(units, *H.shape)
    _, new = source.map(_task, source.blank, source.shards, loss, on_W, Factor(H))

    if "target" in memory:
        past, masked = Terms(memory["curvature"], memory["target"]), memory["masked"]
    else:
        past, masked = _prior(loss.unmasked(), H, new.squared_norm / n_rows), False
    loss, past, terms = loss.averaged(past, Terms(new.curvature, new.target), masked)
    before = memory["rows"] + _PRIOR_ROWS * len(H)
    keep = (before / (before + n_rows)) ** loss.forgetting
    share = (1 - keep) / n_rows
    terms = Terms._make(keep * a + share * b for a, b in zip(past, terms, strict=True))
    block = recipe.components_block(loss, units, 1, 3)
    order = sweep_order(len(H), block.sweeps, memory["rows"] % 61, given.n_fixed)
    problem = _Averaged(block, terms, order)
    result = solve(problem, H, H, Settings(max_iter=1, monitor=False))
    if result.status is Status.DIVERGED:
        raise ValueError("This batch overflowed. Bring it to the scale of the earlier batches.")

    history.unit, history.passes = units.of_loss(beta), 1.0
    history.record(new.value)
    kept, lengths = finished(recipe, dtype, result.x * units.of_H)
    terms = loss.rescaled(loss.moved(terms, result.x, block.constraint), lengths)
    parts = shares(H, new.code_sums)
    if len(old := memory.get("shares", ())) == len(H):
        parts = keep * old + (1 - keep) * parts if new.code_sums.any() else old
    memory = {**memory, **terms._asdict(), "beta": beta, "shares": parts}
    memory |= {"masked": masked or data.masked, "rows": memory["rows"] + n_rows}
    return Step(kept, parts.copy(), units.error(new.value, beta), history, memory)


class _Batch(NamedTuple):
    curvature: np.ndarray
    target: np.ndarray
    value: float
    squared_norm: float
    code_sums: np.ndarray


def _task(rows: Rows, _: None, loss: Loss, on_W: Constraint, H: Factor) -> tuple[None, _Batch]:
    W, terms = loss.solve_codes(rows, H, on_W, math.inf)
    return None, _Batch(
        *loss.summarize(rows, Factor(W), H, terms), rows.squared_norm, W.sum(axis=1)
    )


def _prior(loss: Loss, H: np.ndarray, squared_norm: float) -> Terms:
    """The mean terms of one made-up row for each component, which H fits exactly."""
    lengths = np.linalg.norm(H, axis=1)
    W = np.diag(np.divide(math.sqrt(squared_norm), lengths, out=0 * lengths, where=lengths > 0))
    with np.errstate(divide="ignore", invalid="ignore"):  # In the loss, which is not used.
        summary = loss.summarize(DenseRows(W @ H), Factor(W), Factor(H), None)
    return Terms(summary.curvature / len(H), summary.target / len(H))


@dataclass
class _Averaged(Problem):
    """The loss as the averaged terms describe it, up to a constant. Only H moves."""

    block: Block
    terms: Terms
    order: np.ndarray
    blocks = (COMPONENTS,)

    def objective(self, H: np.ndarray, _: np.ndarray) -> float:
        slope = self.block.loss.gradient(self.terms, H)
        return inner(slope - self.terms.target, H) / 2 + self.block.constraint.value(H)

    def gradient(self, block: int, H: np.ndarray, _: np.ndarray, batch: int | None) -> np.ndarray:
        return self.block.loss.gradient(self.terms, H)

    def update(
        self, block: int, states: list, batch: int | None, move: Move, estimate: Callable
    ) -> Iterate:
        H = states[COMPONENTS].now
        # Not at rest, so that zeros can regrow: later batches may need what earlier ones did not.
        return self.block.step(Iterate(H, H[:], H), self.terms, move, self.order).x
