"""A way out of the local minima of small, mostly empty data.

No step can carry a component across a region of zeros. So a fit may end with two components on
one block of X and none on another. The cure is the split-and-merge move of mixture models (Ueda
et al., 2000): merge the two most alike, start the spare one at the worst-fitted row, and keep
the result if it is better.
"""

import numpy as np

from ..._solver import History, Status
from ..data.rows import DenseRows, Rows
from ..geometries import Orders
from ..problems.working import WorkingData
from ..starts import Start, generator
from .recipe import Recipe
from .stages import Listener, Run, run_stages

# X is mostly empty if this share of its entries is under a hundredth of the mean.
_EMPTY = 0.6
# The search ends after this many moves in a row that do not gain this share of the objective.
_FAILURES, _GAIN = 2, 1e-3


def split_and_merge(recipe: Recipe, run: Run, listener: Listener | None) -> Run:
    """The run after all moves that help. Each forms W H, and its epochs count towards max_iter."""
    history, budget, failures, X = run.history, recipe.request.max_iter, 0, None
    while run.status is Status.CONVERGED and failures < _FAILURES and history.epochs < budget:
        if X is None and (X := _if_mostly_empty(run.work)) is None:
            break
        start = recipe.without_zeros(
            run.work.source, Start(_proposal(run, X, failures), None), 0.01
        )
        stages = recipe.stages(run.work, start, Orders(0), budget - history.epochs)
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


def _if_mostly_empty(work: WorkingData) -> np.ndarray | None:
    """X in working units."""
    data, source = work.data, work.source
    if data.survey.least > data.survey.most / 100:
        return None
    pieces, _ = source.map(_values_task, source.blank, source.shards)
    X = np.asarray(source.join(pieces, data.shape[1], work.units.dtype))
    return X if np.count_nonzero(X.sum() / (100 * X.size) > X) > _EMPTY * X.size else None


def _values_task(rows: Rows, _: None) -> tuple[np.ndarray, float]:
    return rows.values if isinstance(rows, DenseRows) else rows.dense(slice(0, rows.shape[0])), 0.0


def _proposal(run: Run, X: np.ndarray, attempt: int) -> np.ndarray:
    """H after the merge and the split, in working units."""
    work, pieces = run.work, run.work.source.apply(lambda W: W.now.T, run.codes)
    W = np.asarray(work.source.join(pieces, work.rank, work.units.dtype), float)
    H, slight, power = run.H / work.units.of_H, X.mean(dtype=float) / 100, work.loss.beta - 2
    fitted = W @ H
    # A divergence is a squared error with weights. Those of rows and of columns suffice here.
    rows, columns = ((X.mean(axis=axis, dtype=float) + slight) ** power for axis in (1, 0))
    first, second = _cheapest_merge((W.T * rows) @ W, (H * columns) @ H.T, attempt)
    sums = W.sum(axis=0)[[first, second]]
    H[first] = sums @ H[[first, second]] / (sums.sum() or 1)
    missed = np.maximum(X - fitted, 0)
    worst = (missed**2 * (X + fitted + slight) ** power).sum(axis=1).argmax()
    seed = (missed if attempt % 2 else X)[worst]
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
