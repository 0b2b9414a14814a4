"""What "auto" means for NMF: estimator, batches, inertia, sweeps and precision."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._solver import Adaptive, Inertia, Settings, Weights
from .data.source import Data
from .request import Request

# Smaller problems gain nothing from float32, and are solved in float64 whatever the input.
_SMALL = 1 << 15
# float32 cannot resolve the progress that a tighter tol asks about.
_TIGHT = 1e-5
_MOST_BATCHES = 32

# In the Gram geometry only alpha - gamma moves the exact minimiser, and gamma alone moves the
# point from which the sweeps start. Multiplicative steps know the gradient at x_k only.
_LOOKAHEAD = {"gram": 0.5, "multiplicative": 0.0}
_INERTIA = {
    "gram": Adaptive(Weights(1.0, 0.1, 0.4, 0.0)),
    "multiplicative": Adaptive(Weights(0.9, 0.1, 0.0, 0.0)),
}
# Short steps with heavy inertia average the noise of many batches.
_SGD_INERTIA = Adaptive(Weights(0.6, 0.2, 0.0, 0.0), start=1.0, most=1.0)
# A stale correction and a heavy ball oscillate, unless the gradient is taken ahead.
_CORRECTED_INERTIA = Adaptive(Weights(0.6, 0.2, 0.6, 0.2), start=1.0, most=1.0)


@dataclass(frozen=True)
class Plan:
    settings: Settings
    dtype: Any
    n_batches: int
    sweeps: tuple[int, int]
    lift: float
    code_inertia: bool
    two_way: bool
    # Minibatches that were not asked for hand over to full gradients when they stall.
    finish: "Plan | None" = None

    @property
    def stochastic(self) -> bool:
        return self.settings.gradient_estimator != "full"


def make_plan(request: Request, data: Data, rank: int) -> Plan:
    options = request.options
    estimator = options.estimator("full")
    plan = _plan(request, data, rank, estimator)
    chosen = options.gradient_estimator != "auto" or options.solver != "stibpalm"
    if (
        not chosen
        and request.bregman == "gram"
        and (plan.stochastic or _is_tall(request, data, rank))
    ):
        finish, plan = _plan(request, data, rank, "full"), _plan(request, data, rank, "sgd")
        # SGD's progress turns into noise long before it falls under tol.
        settings = replace(plan.settings, tol=max(10 * options.tol, 1e-3))
        # The few epochs that remain gain nothing from two more copies of a tall W.
        plan = replace(plan, settings=settings, finish=replace(finish, code_inertia=False))
    _check_memory(request, data, rank, plan)
    return plan


def _is_tall(request: Request, data: Data, rank: int) -> bool:
    """Whether a batch says nearly as much about H as all of X, at a fraction of the cost."""
    n_samples, n_features = data.shape
    if data.masked or request.max_nonzero != (None, None) or request.options.inertia != "auto":
        return False
    observations = data.survey.n_stored / (n_features * rank)  # For each entry of H.
    return observations >= 500 and data.survey.n_stored >= 1 << 23 and data.most_batches() >= 8


def _plan(request: Request, data: Data, rank: int, estimator: str) -> Plan:
    options, bregman = request.options, request.bregman
    classic = options.solver in ("cd", "mu")
    plain = bregman in ("euclidean", "quartic")
    stochastic = estimator != "full"
    best = 20 if plain else int(np.clip(data.shape[0] // (16 * rank), 4, _MOST_BATCHES))
    if data.remote:  # Each batch costs a round trip through the scheduler.
        best = min(best, 4)
    n_batches = min(options.n_batches(estimator, data.shape[0], best), data.most_batches())
    noisy_step = _noisy_step(estimator, n_batches, _is_tall(request, data, rank))
    settings = options.settings(
        estimator,
        inertia=_classic_inertia(request, estimator) if classic else _inertia(bregman, estimator),
        step_size=noisy_step if stochastic and not plain else None,
        lookahead=_LOOKAHEAD.get(bregman, 1.0),
    )
    return Plan(
        settings,
        working_dtype(request, data),
        n_batches,
        sweeps=(1, 1) if classic else _sweeps(request, data, rank, stochastic),
        lift=0.0 if classic else 0.05,
        # A batch's last move is an epoch old, and says little about where H has gone since.
        code_inertia=not stochastic or plain or isinstance(options.inertia, Inertia),
        two_way=stochastic and plain and data.in_memory and not data.masked,
    )


def _noisy_step(estimator: str, n_batches: int, tall: bool) -> float:
    """An epoch's steps add up to a few exact ones. Stale corrections allow fewer."""
    if estimator != "sgd":
        return min(3.2 / n_batches, 0.5)
    return min(8 / n_batches, 1.0 if tall else 0.5)


def _classic_inertia(request: Request, estimator: str) -> Inertia:
    """No inertia, and no guard where the steps cannot raise the objective."""
    options = request.options
    untouched = estimator == "full" and options.step_size == options.bregman == "auto"
    return Inertia(guard=not untouched or request.max_nonzero != (None, None))


def _inertia(bregman: str, estimator: str) -> Adaptive | None:
    if estimator == "full" or bregman not in _INERTIA:
        return _INERTIA.get(bregman)
    if bregman == "multiplicative":
        return Adaptive(Weights(0.4, 0.1, 0.0, 0.0))
    return _SGD_INERTIA if estimator == "sgd" else _CORRECTED_INERTIA


def _sweeps(request: Request, data: Data, rank: int, stochastic: bool) -> tuple[int, int]:
    """As many as cost about a sixth of the products with X, within what is of use."""
    work = data.survey.n_stored * (8 if data.survey.sparse else 2) + 1e5
    for_H, for_W = (int(min(max(work / (6 * rank * n), 2), 5)) for n in data.shape[::-1])
    if request.max_nonzero[0] is not None:  # These sweeps select, and run on one thread.
        for_H = min(for_H, 3)
    # With minibatches H moves often, and codes that lag behind would hold it back.
    return (3, for_W + 1) if stochastic else (for_H, for_W)


def working_dtype(request: Request, data: Data) -> type:
    if data.survey.n_stored < _SMALL or not 1 <= request.beta <= 2:
        return np.float64
    if data.result_dtype == np.float64 and (request.options.tol < _TIGHT or data.masked):
        return np.float64
    return np.float32


def _check_memory(request: Request, data: Data, rank: int, plan: Plan) -> None:
    """Refuse a rank whose working arrays exceed the machine's memory."""
    n_samples, n_features = data.shape
    table = plan.n_batches if plan.settings.gradient_estimator == "saga" else 0
    codes = 0 if data.remote else n_samples * (4 + (table if plan.two_way else 0))
    numbers = rank * (codes + n_features * (10 + table) + 8 * rank)
    if data.masked and request.beta == 2:
        numbers += 2 * rank * rank * n_features
    needed, present = numbers * np.dtype(plan.dtype).itemsize, _memory()
    if needed > present:
        cure = "Lower n_components" + (", or raise batch_size." if table else ".")
        raise ValueError(
            f"n_components={rank} needs about {needed / 2**30:.3g} GiB for data of shape "
            f"{data.shape}, and the limit is this machine's {present / 2**30:.3g} GiB. {cure}"
        )


@cache
def _memory() -> int:
    try:
        present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say.
        return 1 << 40
    try:
        return min(present, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # No container, or one without a limit.
        return present
