"""A way out of the local minima of small, mostly empty data.

No step can carry a component across a region of zeros. So a fit may end with two components on
one block of X and none on another. The cure is the split-and-merge move of mixture models (Ueda
et al., 2000): merge the two most alike, start the spare one at the worst-fitted row, and keep
the result if it is better.
"""

import numpy as np

from .._solver import History, Iterate, Status
from .data.rows import DenseRows, Rows
from .job import Job, Listener, Run

# The moves form W H, and each costs a short fit. Beyond this many entries that is not cheap.
_FEW_ENTRIES = 1 << 16
# X is mostly empty if this share of its entries is under a hundredth of the mean.
_EMPTY = 0.6
# The search ends after this many moves in a row that do not gain this share of the objective.
_FAILURES, _GAIN = 2, 1e-3


def improved(run: Run, listener: Listener | None) -> Run:
    """The run after all moves that help. Their epochs count towards max_iter."""
    X = _worth_trying(run.job)
    history, budget, failures = run.history, run.job.request.max_iter, 0
    while X is not None and run.status is Status.CONVERGED and failures < _FAILURES:
        if history.epochs >= budget:
            break
        trial = run.job.rerun(_proposal(run, X, failures), budget - history.epochs, listener)
        better = trial.objective < (1 - _GAIN) * run.objective
        _extend(history, trial.history, better)
        if better:
            run, failures = trial._replace(history=history), 0
        elif trial.status is Status.STOPPED:
            return run._replace(status=Status.STOPPED)
        else:
            failures += 1
    return run


def _worth_trying(job: Job) -> np.ndarray | None:
    """X in working units, if it is small and mostly empty and the plan leaves room."""
    n_rows, n_features = job.data.shape
    if not job.plan.exchanges or job.rank < 2 or n_rows * n_features > _FEW_ENTRIES:
        return None
    if job.data.survey.least > job.data.survey.most / 100:
        return None
    pieces, _ = job.source.map(_values_task, job.source.blank, job.source.shards)
    X = np.asarray(job.source.join(pieces, n_features, job.units.dtype))
    return X if np.count_nonzero(X.sum() / (100 * X.size) > X) > _EMPTY * X.size else None


def _values_task(rows: Rows, _: None) -> tuple[np.ndarray, float]:
    return rows.values if isinstance(rows, DenseRows) else rows.dense(slice(0, rows.shape[0])), 0.0


def _proposal(run: Run, X: np.ndarray, attempt: int) -> np.ndarray:
    """H after the merge and the split, in working units."""
    job = run.job
    pieces, _ = job.source.map(_codes_task, run.codes, job.source.shards)
    W = np.asarray(job.source.join(pieces, job.rank, job.units.dtype), float)
    H, slight, power = run.H / job.units.of_H, X.mean(dtype=float) / 100, job.plan.loss.beta - 2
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
    return H.astype(job.units.dtype)


def _codes_task(rows: Rows, W: Iterate) -> tuple[np.ndarray, float]:
    return W.now.T, 0.0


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
