"""A way out of the local minima of small data that is mostly zero, or has varying weights.

No step can carry a component across a region of zeros. So a fit may end with two components on
one block of X and none on another. The cure is the split-and-merge move of mixture models (Ueda
et al., 2000): merge the two most alike, start the spare one at the worst-fitted row, and keep
the result if it is better. Under weights a few features can hold much of the loss, and the spare
component starts at the worst-fitted of those.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._solver import History, Status
from .._types import Array
from .data.rows import DenseRows, Rows
from .init import Start, fill_zeros, generator
from .plan import Plan
from .problems.base import WorkingData
from .stages import EpochCallback, Run, run_stages
from .updates import SweepOrders

# X is mostly zero if this share of its entries is under a hundredth of the mean.
_MOSTLY_ZERO = 0.6
# The search ends after this many moves in a row that do not gain this share of the objective.
_MAX_FAILURES, _MIN_GAIN = 2, 1e-3


def split_and_merge(plan: Plan, run: Run, callback: EpochCallback | None) -> Run:
    """Return the run after all moves that help. Their epochs count towards max_iter."""
    history, n_failures, dense = run.history, 0, None
    while run.status is Status.CONVERGED and n_failures < _MAX_FAILURES:
        epochs_left = plan.params.max_iter - history.epochs
        if epochs_left <= 0 or not (dense := dense or _gather_if_at_risk(run.work)):
            break
        start = Start(_propose(run, *dense, n_failures), None)
        start = fill_zeros(start, run.work.source, 0.01) if plan.fills_zeros else start
        orders = SweepOrders(run.work.rank, 0)
        trial = run_stages(plan, run.work, start, orders, generator(0), epochs_left, callback)
        is_better = trial.objective < (1 - _MIN_GAIN) * run.objective
        _extend_history(history, trial.history, is_better)
        if is_better:
            run, n_failures = trial._replace(history=history), 0
        elif trial.status is Status.STOPPED:
            return run._replace(status=Status.STOPPED)
        else:
            n_failures += 1
    return run


def _gather_if_at_risk(work: WorkingData) -> tuple[Array, Array | None] | None:
    """Return X and any weights as dense arrays in working units, if X is of either kind."""
    data, source = work.data, work.source

    def gather(part: Callable[[DenseRows], Any]) -> Array:
        def task(rows: Rows, _: None) -> tuple[Array, float]:
            return np.vstack([part(piece) for _, piece in rows.dense_pieces()]), 0.0

        return np.asarray(source.join(source.map(task, None)[0], data.shape[1], work.units.dtype))

    if data.weights_vary and data.stats.max_abs > 0:
        sample_weight = data.weights.sample_weight
        of_rows = 1 if sample_weight is None else sample_weight[:, None]
        return gather(lambda rows: rows.X), gather(lambda rows: rows.stored_weights) * of_rows
    if data.stats.min_value > data.stats.max_abs / 100:
        return None
    X = gather(lambda rows: rows.X)
    n_near_zero = np.count_nonzero(X.sum() / (100 * X.size) > X)
    return (X, None) if n_near_zero > _MOSTLY_ZERO * X.size else None


def _propose(run: Run, X: Array, weights: Array | None, attempt: int) -> Array:
    """Return H after a merge and a split, in working units. Each `attempt` tries another."""
    work = run.work
    pieces = work.source.apply(lambda W: W.current.T, run.codes)
    W = np.asarray(work.source.join(pieces, work.rank, work.units.dtype), float)
    H, power = run.H / work.units.of_H, work.loss.beta - 2
    fitted, offset = W @ H, abs(X).mean(dtype=float) / 100
    # A divergence is locally a weighted squared error. Weights of rows and columns suffice here.
    of_rows, of_columns = (
        (abs(X).mean(axis=axis, dtype=float) + offset) ** power for axis in (1, 0)
    )
    if weights is not None:
        of_columns *= weights.mean(axis=0)
    merged, spare = _cheapest_merge((W.T * of_rows) @ W, (H * of_columns) @ H.T, attempt)
    usage = W.sum(axis=0)[[merged, spare]]
    H[merged] = usage @ H[[merged, spare]] / (usage.sum() or 1)
    residual = np.maximum(X - fitted, 0) if weights is None else X - fitted
    losses = residual**2 * (abs(X) + fitted + offset) ** power
    if weights is None:
        new = (residual if attempt % 2 else X)[losses.sum(axis=1).argmax()]
    else:
        new = 1.0 * (np.arange(X.shape[1]) == (losses * weights).sum(axis=0).argmax())
    H[spare] = new * (H.sum() / len(H) / (new.sum() or 1))
    return H.astype(work.units.dtype)


def _cheapest_merge(gram_W: Array, gram_H: Array, n_skipped: int) -> tuple[int, int]:
    """Return the two components whose part of W H is nearest to rank one, skipping some pairs."""
    k, j = np.triu_indices(len(gram_W), 1)
    w, h = gram_W.diagonal(), gram_H.diagonal()
    determinant = (w[k] * w[j] - gram_W[k, j] ** 2) * (h[k] * h[j] - gram_H[k, j] ** 2)
    trace = w[k] * h[k] + w[j] * h[j] + 2 * gram_W[k, j] * gram_H[k, j]
    order = np.argsort(determinant / np.where(trace > 0, trace, 1), kind="stable")
    pair = order[min(n_skipped, len(k) - 1)]
    return k[pair], j[pair]


def _extend_history(history: History, trial: History, kept: bool) -> None:
    """Append a trial's epochs. Like epochs that the guard rejects, they repeat the best so far."""
    best, passes, seconds = history.rows[-1]
    for objective, more_passes, more_seconds in trial.rows[1:]:
        best = min(best, objective) if kept else best
        history.rows.append((best, passes + more_passes, seconds + more_seconds))
