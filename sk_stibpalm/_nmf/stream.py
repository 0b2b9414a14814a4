"""partial_fit: each batch is seen once, and all that is kept of it is a share in two averages.

This is online dictionary learning (Mairal, Bach, Ponce and Sapiro, 2010): solve the batch's
codes, blend its terms into the averages, and let the solver step H on those.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._solver import Geometry, History, Problem, Settings, Status, solve
from .data.rows import DenseRows, Factor, Rows, inner
from .data.source import Data
from .fit import fit
from .losses import Beta, Frobenius, MaskedFrobenius, Terms
from .model import Model
from .plan import make_plan
from .request import Request, Units, make_model

# A row's weight grows with this power of its place in the stream, less one. Early rows were
# coded with a poor H, and must fade.
_FORGETTING = 8
# H as it stands counts as this many rows for each component, so that one row cannot undo it.
_PRIOR_ROWS = 8
_FIRST_EPOCHS = 15


class Step(NamedTuple):
    H: np.ndarray
    memory: dict[str, Any]  # Plain arrays and numbers, as they are stored with the estimator.
    error: float
    history: History


def check_streaming(request: Request) -> None:
    options = request.options
    unusable = {
        "solver": options.solver not in ("stibpalm", "cd", "mu"),
        "gradient_estimator": options.gradient_estimator not in ("auto", "sgd"),
        **{
            name: not isinstance(getattr(options, name), str)
            for name in ("inertia", "batch_size", "step_size", "refresh_probability")
        },
    }
    for name in (name for name, refused in unusable.items() if refused):
        raise ValueError(
            f"partial_fit sees each batch once and sets its own steps, so it cannot use "
            f"{name}={getattr(options, name)!r}. Leave {name} at its default, or call fit."
        )
    if request.n_init > 1:
        raise ValueError(f"partial_fit has one start, so n_init must be 1, not {request.n_init}.")


def first_components(
    request: Request, data: Data, rank: int, rng: np.random.RandomState, fixed: np.ndarray | None
) -> np.ndarray:
    """A short fit of the first batch, or random components if it cannot support one."""
    make_plan(request, data, rank)  # Refuses a rank that cannot fit in memory.
    if data.survey.most > 0 and (request.init or data.shape[0] >= 2 * rank):
        options = replace(request.options, max_iter=_FIRST_EPOCHS, verbose=0)
        H = fit(replace(request, options=options), data, rank, rng, fixed).H
    else:
        H = np.zeros((rank, data.shape[1]))
    # Features and components that this batch does not use must be able to grow later.
    level = H.mean() / 100 or math.sqrt((data.survey.most or 1.0) / rank)
    return H + level * rng.exponential(size=H.shape) ** 2


def step(
    request: Request, data: Data, H: np.ndarray, fixed: np.ndarray | None, memory: dict[str, Any]
) -> Step:
    """Learn from one batch. `memory` holds at least "rows", the number seen so far."""
    history = History(request.options.verbose)
    if memory.get("beta") != request.beta:
        units = Units.choose(data, np.float64, False, H)
        memory = {"rows": memory["rows"], "of_X": units.of_X, "of_H": units.of_H}
    units = Units(np.float64, memory["of_X"], memory["of_H"])
    model = make_model(request, data, units, len(H), fixed, n_samples=1)
    model = replace(model, sweeps=(3, 3), lift=0.05, code_steps=20, shuffle=memory["rows"] % 61)
    H = model.penalties[0].restore(units.working(H))
    source = data.shard(units.reader(data), len(H))
    _, (curvature, target, loss, norm) = source.map(
        _task, source.blank, source.shards, model, Factor(H)
    )

    n_rows = data.shape[0]
    old = memory if "target" in memory else _prior(model, H, norm / n_rows)
    before = memory["rows"] + _PRIOR_ROWS * len(H)
    keep = (before / (before + n_rows)) ** _FORGETTING
    masked = request.beta == 2 and (data.masked or old["masked"])
    if request.beta == 2:
        model = replace(model, loss=MaskedFrobenius() if masked else Frobenius())
    new = _by_column(curvature, H) if masked and not data.masked else curvature
    past = _by_column(old["curvature"], H) if masked and not old["masked"] else old["curvature"]
    share = (1 - keep) / n_rows
    terms = Terms(keep * past + share * new, keep * old["target"] + share * target)
    H, terms = _descend(model, terms, H)

    history.unit, history.passes = units.of_loss(request.beta), 1.0
    history.record(loss)
    memory = {**memory, **terms._asdict(), "masked": masked, "beta": request.beta}
    memory["rows"] += n_rows
    error = math.sqrt(2 * loss) * units.of_loss(request.beta / 2) if loss else 0.0
    return Step(H * units.of_H, memory, error, history)


def _task(rows: Rows, _: None, model: Model, H: Factor) -> tuple[None, tuple]:
    W, terms = model.solve_codes(rows, H)
    return None, (*model.loss.summarize(rows, Factor(W), H, terms), rows.squared_norm)


def _prior(model: Model, H: np.ndarray, squared_norm: float) -> dict[str, Any]:
    """The mean terms of one made-up row for each component, which H fits exactly."""
    lengths = np.linalg.norm(H, axis=1)
    W = np.diag(np.divide(math.sqrt(squared_norm), lengths, out=0 * lengths, where=lengths > 0))
    loss = model.loss if isinstance(model.loss, Beta) else Frobenius()
    with np.errstate(divide="ignore", invalid="ignore"):  # In the loss, which is not used.
        curvature, target, _ = loss.summarize(DenseRows(W @ H), Factor(W), Factor(H), None)
    return {"curvature": curvature / len(H), "target": target / len(H), "masked": False}


def _by_column(gram: np.ndarray, H: np.ndarray) -> np.ndarray:
    """One Gram matrix, as the curvature of `MaskedFrobenius`."""
    return np.repeat(gram[np.triu_indices(len(gram))][:, None], H.shape[1], axis=1)


def _descend(model: Model, terms: Terms, H: np.ndarray) -> tuple[np.ndarray, Terms]:
    result = solve(_Averaged(model, terms), H, H, Settings(max_iter=1, monitor=False))
    if result.status is Status.DIVERGED:
        raise ValueError("This batch overflowed. Bring it to the scale of the earlier batches.")
    if isinstance(model.loss, Beta):
        # These terms hold at one point only. Move them to the new H, where they are at rest.
        penalty = model.penalties[0]
        terms = terms._replace(target=terms.curvature + penalty.l1 + penalty.l2 * result.x)
    return result.x, terms


@dataclass
class _Averaged(Problem):
    """The loss as the averaged terms describe it, up to a constant. Only H moves."""

    model: Model
    terms: Terms
    blocks = (0,)

    def objective(self, H: np.ndarray, _: Any) -> float:
        slope = self.gradient(0, H, None, None)
        return inner(slope - self.terms.target, H) / 2 + self.model.penalties[0].value(H)

    def gradient(self, block: int, H: np.ndarray, _: Any, batch: int | None) -> np.ndarray:
        return self.model.loss.gradient(self.terms, H)

    def geometry(self, block: int, H: np.ndarray, _: Any, batch: int | None) -> Geometry:
        return self.model.geometry(0, self.terms.curvature, H)
