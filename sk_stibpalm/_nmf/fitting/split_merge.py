"""A way out of the local minima of small data that is mostly empty, or has uneven weights.

No step can carry a component across a region of zeros. So a fit may end with two components on
one block of X and none on another. The cure is the split-and-merge move of mixture models (Ueda
et al., 2000): merge the two most alike, start the spare one at the worst-fitted row, and keep
the result if it is better. Under weights a few features can hold much of the loss, and the spare
component starts at the worst-fitted of those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._solver import History, Status
from ..data.rows import DenseRows, Rows
from ..init import Start, generator
from ..problems.base import WorkingData
from ..updates import SweepOrders
from .costs import FEW_ENTRIES
from .recipe import Recipe
from .stages import Listener, Run, run_stages

# X is mostly empty if this share of its entries is under a hundredth of the mean.
_EMPTY = 0.6
# The search ends after this many moves in a row that do not gain this share of the objective.
_FAILURES, _GAIN = 2, 1e-3


def may_help(recipe: Recipe) -> bool:
    """Whether components are free to move, and the residual is cheap and shows where to."""
    params, data, given = recipe.params, recipe.data, recipe.given
    if given.rank < 2 or data.shape[0] * data.shape[1] > FEW_ENTRIES:
        return False
    tied = params.limited or params.kept_norm or params.semi or params.sum_to_one
    if tied or given.H is not None or given.fixed is not None:
        return False
    if params.outlier_threshold is not None:  # The worst fitted would be the outliers.
        return False
    return data.weights_vary or not (data.has_missing or data.weighted or data.stats.least < 0)


def split_and_merge(recipe: Recipe, run: Run, listener: Listener | None) -> Run:
    """The run after all moves that help. Each forms W H, and its epochs count towards max_iter."""
    history, budget, failures, table = run.history, recipe.params.max_iter, 0, None
    while run.status is Status.CONVERGED and failures < _FAILURES and history.epochs < budget:
        if table is None and (table := _if_prone(run.work)) is None:
            break
        start = Start(_proposal(run, table, failures), None)
        start = recipe.without_zeros(run.work.source, start, 0.01)
        stages = recipe.stages(run.work, start, SweepOrders(0), budget - history.epochs)
        trial = run_stages(stages, start, generator(0), listener)
        better = trial.objective < (1 - _GAIN) * run.objective
        _extend(history, trial.history, better)
        if better:
            run, failures = trial._replace(history=history), 0
        elif trial.status is Status.STOPPED:
            return run._replace(status=Status.STOPPED)
        else:
            failures += 1
    return run


class _Table(NamedTuple):
    """In working units."""

    X: np.ndarray
    weights: np.ndarray | None


def _if_prone(work: WorkingData) -> _Table | None:
    data, source = work.data, work.source

    def whole(part: Callable[[DenseRows], Any]) -> np.ndarray:
        def task(rows: Rows, _: None) -> tuple[np.ndarray, float]:
            return np.vstack([part(piece) for _, piece in rows.pieces()]), 0.0

        pieces, _ = source.map(task, source.blank, source.shards)
        return np.asarray(source.join(pieces, data.shape[1], work.units.dtype))

    if data.weights_vary and data.stats.most > 0:
        sample_weight = 1 if data.sample_weight is None else data.sample_weight[:, None]
        return _Table(whole(lambda rows: rows.X), whole(lambda rows: rows.weights) * sample_weight)
    if data.stats.least > data.stats.most / 100:
        return None
    X = whole(lambda rows: rows.X)
    empty = np.count_nonzero(X.sum() / (100 * X.size) > X) > _EMPTY * X.size
    return _Table(X, None) if empty else None


def _proposal(run: Run, table: _Table, attempt: int) -> np.ndarray:
    """H after the merge and the split, in working units."""
    (X, weights), work = table, run.work
    pieces = work.source.apply(lambda W: W.current.T, run.codes)
    W = np.asarray(work.source.join(pieces, work.rank, work.units.dtype), float)
    H, power = run.H / work.units.of_H, work.loss.beta - 2
    fitted, slight = W @ H, abs(X).mean(dtype=float) / 100
    # A divergence is a squared error with weights. Those of rows and of columns suffice here.
    rows, columns = ((abs(X).mean(axis=axis, dtype=float) + slight) ** power for axis in (1, 0))
    if weights is not None:
        columns *= weights.mean(axis=0)
    first, second = _cheapest_merge((W.T * rows) @ W, (H * columns) @ H.T, attempt)
    sums = W.sum(axis=0)[[first, second]]
    H[first] = sums @ H[[first, second]] / (sums.sum() or 1)
    missed = np.maximum(X - fitted, 0) if weights is None else X - fitted
    losses = missed**2 * (abs(X) + fitted + slight) ** power
    if weights is None:
        seed = (missed if attempt % 2 else X)[losses.sum(axis=1).argmax()]
    else:
        seed = 1.0 * (np.arange(X.shape[1]) == (losses * weights).sum(axis=0).argmax())
    H[second] = seed * (H.sum() / len(H) / (seed.sum() or 1))
    return H.astype(work.units.dtype)


def _cheapest_merge(A: np.ndarray, B: np.ndarray, place: int) -> tuple[int, int]:
    """The pair whose sum is nearest to rank one, or the next; from the factors' Gram matrices."""
    k, j = np.triu_indices(len(A), 1)
    a, b = A.diagonal(), B.diagonal()
    determinant = (a[k] * a[j] - A[k, j] ** 2) * (b[k] * b[j] - B[k, j] ** 2)
    trace = a[k] * b[k] + a[j] * b[j] + 2 * A[k, j] * B[k, j]
    pair = np.argsort(determinant / np.where(trace > 0, trace, 1))[min(place, len(k) - 1)]
    return k[pair], j[pair]


def _extend(history: History, trial: History, kept: bool) -> None:
    """Record a trial's epochs. Like those that the guard undoes, they repeat the best so far."""
    best, passes, seconds = history.rows[-1]
    for objective, more_passes, more_seconds in trial.rows[1:]:
        best = min(best, objective) if kept else best
        history.rows.append((best, passes + more_passes, seconds + more_seconds))
