"""Exact codes under a squared error: minimise ``x'Ax / 2 - b'x`` over x >= 0 for each sample.

The variants allow at most `max_nonzero` non-zeros, or fix the sum of x. Unlike in the other
kernels, a sample is a row: the `codes` and `rhs` have the shape (n_samples, rank). `grams` holds
one A for all samples or one for each, and everything is float64.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import split_range
from ..._types import Array

# A gradient under this share of its right-hand side is rounding.
_GRADIENT_ROUNDING = 1e-13
# The ridge is at least this share of the diagonal, so that it shows beside rounding.
_MIN_RIDGE = 1e-14
# A system is singular if a Cholesky pivot is under this many times the ridge.
_SINGULAR = 100
# During a fit, a sparse code gets this many trial supports, over the square of `max_nonzero`.
_TRIALS_IN_FIT = 150
# The status of an entry: it must stay 0, it is 0 for now, or it is being solved for.
EXCLUDED, AT_ZERO, FREE = -1, 0, 1


class ActiveSetWork(NamedTuple):
    """The scratch arrays of `active_set`. `cholesky` is (rank, rank), and the others (rank,)."""

    cholesky: Array
    ridge: Array
    step: Array
    inverse_diagonal: Array
    descent: Array
    status: Array
    free: Array


def active_set_work(rank: int) -> ActiveSetWork:
    floats, integers = np.empty((4, rank)), np.empty((2, rank), np.intp)
    return ActiveSetWork(np.empty((rank, rank)), *floats, *integers)


def solve_codes(
    grams: Array, rhs: Array, codes: Array, ridge: Array, max_nonzero: int | None
) -> None:
    """Solve for the feasible `codes` in place. With `max_nonzero`, search supports greedily."""
    rank = codes.shape[1]

    def solve_range(start: int, stop: int) -> None:
        grams_in_range = grams if len(grams) == 1 else grams[start:stop]
        systems = grams_in_range, rhs[start:stop], codes[start:stop]
        work = active_set_work(rank)
        _solve_all(*systems, ridge, work)
        if max_nonzero is not None and max_nonzero < rank:
            _sparsify_all(*systems, ridge, max_nonzero, 2 * rank + 1, codes[:0], work)

    split_range(solve_range, len(codes), 60 * rank**2, multiple=1)


def sparsify_codes(
    grams: Array, rhs: Array, codes: Array, ridge: Array, max_nonzero: int, old: Array
) -> None:
    """Make approximate `codes` sparse by a short search, and no worse than the `old` ones."""
    n_trials = _TRIALS_IN_FIT // max_nonzero**2
    work = active_set_work(codes.shape[1])
    _sparsify_all(grams, rhs, codes, ridge, max_nonzero, n_trials, old, work)


def guess_codes(grams: Array, rhs: Array, n_sweeps: int) -> Array:
    """Find most of each code's support by coordinate descent from 0. Each has its own A."""
    codes, descent = np.zeros(rhs.shape), rhs.copy()
    cost = 4 * n_sweeps * rhs.shape[1] ** 2
    split_range(_descend, len(codes), cost, grams, descent, codes, n_sweeps, multiple=1)
    return codes


@compiled
def _descend(
    grams: Array, descent: Array, codes: Array, n_sweeps: int, start: int, stop: int
) -> None:
    """Do `guess_codes` in place. `descent` is b - Ax."""
    rank = np.uint64(codes.shape[1])
    for i in range(start, stop):
        A, x, b = grams[i], codes[i], descent[i]
        for _ in range(n_sweeps):
            for k in range(rank):
                step = b[k] / A[k, k] if A[k, k] > 1e-30 else 0.0
                step = step if step > -x[k] else -x[k]
                if step:
                    x[k] += step
                    for j in range(rank):
                        b[j] -= step * A[k, j]


@inner_loop
def _set_ridge(A: Array, ridge: Array, work: ActiveSetWork) -> None:
    for j in range(len(ridge)):
        work.ridge[j] = ridge[j] if ridge[j] > _MIN_RIDGE * A[j, j] else _MIN_RIDGE * A[j, j]


@compiled
def _solve_all(grams: Array, rhs: Array, codes: Array, ridge: Array, work: ActiveSetWork) -> None:
    for i in range(codes.shape[0]):
        for j in range(codes.shape[1]):
            work.status[j] = FREE if codes[i, j] > 0 else AT_ZERO
        _set_ridge(grams[i % grams.shape[0]], ridge, work)
        active_set(grams[i % grams.shape[0]], rhs[i], codes[i], codes.shape[1], work)


@inner_loop
def active_set(A: Array, b: Array, x: Array, count: int, work: ActiveSetWork) -> None:
    """Solve for the first `count` entries of x by Lawson and Hanson's (1974) active set method.

    The caller sets ``work.status`` and ``work.ridge``. On return ``work.descent`` is b - Ax.

    Until a Newton step first stays feasible, all entries that it takes below zero are dropped at
    once. After that it is cut short at the bound, so every step lowers the objective. If the free
    components prove dependent, the ridge joins the diagonal, which picks a small minimiser.
    """
    cholesky, ridge, step, inverse_diagonal, descent, status, free = work
    rank, ridge_weight = np.uint64(count), 0.0
    step_was_feasible = ever_feasible = False
    for _ in range(10 * count + 10):
        for j in range(rank):
            x[j] = x[j] if A[j, j] > 0 else 0.0
            descent[j] = b[j] - ridge_weight * ridge[j] * x[j]
        for k in range(rank):
            if x[k] > 0:
                weight = x[k]
                for j in range(rank):
                    descent[j] -= A[k, j] * weight
        n_free, optimal = 0, step_was_feasible
        for j in range(rank):
            may_enter = step_was_feasible and status[j] == AT_ZERO
            if may_enter and descent[j] > _GRADIENT_ROUNDING * abs(b[j]) and A[j, j] > 0:
                status[j], optimal = FREE, False
            if status[j] == FREE and A[j, j] > 0:
                free[n_free] = j
                n_free += 1
        if optimal:
            return
        singular = False
        for p in range(np.uint64(n_free)):  # Cholesky's factor and the forward solve, row by row.
            row = np.uint64(free[p])
            pivot, remainder = A[row, row] + ridge_weight * ridge[row], descent[row]
            for q in range(p):
                entry = A[row, np.uint64(free[q])]
                for t in range(q):
                    entry -= cholesky[p, t] * cholesky[q, t]
                entry *= inverse_diagonal[q]
                cholesky[p, q] = entry
                pivot -= entry * entry
                remainder -= entry * step[q]
            singular = singular or pivot < _SINGULAR * ridge[row]
            # An entry whose pivot is lost in rounding stays where it is.
            inverse_diagonal[p] = 1 / np.sqrt(pivot) if pivot > ridge[row] / 4 else 0.0
            step[p] = remainder * inverse_diagonal[p]
        if singular and not ridge_weight:
            ridge_weight, step_was_feasible = 1.0, False
            continue
        length, blocking = 1.0, -1
        for r in range(n_free - 1, -1, -1):  # The backward solve, and the longest feasible step.
            step[r] *= inverse_diagonal[r]
            for q in range(np.uint64(r)):
                step[q] -= cholesky[r, q] * step[r]
            if x[free[r]] + length * step[r] < 0:
                length, blocking = -x[free[r]] / step[r], r
        for r in range(n_free):
            x[free[r]] += (length if ever_feasible else 1.0) * step[r]
            if r == blocking or (x[free[r]] <= 0 and step[r] < 0):
                x[free[r]], status[free[r]] = 0, AT_ZERO
        step_was_feasible = blocking < 0
        ever_feasible = ever_feasible or step_was_feasible


@compiled
def _sparsify_all(
    grams: Array,
    rhs: Array,
    codes: Array,
    ridge: Array,
    max_nonzero: int,
    n_trials: int,
    old: Array,
    work: ActiveSetWork,
) -> None:
    """Prune each code to `max_nonzero` entries, and then keep the best of several other supports.

    These are the `old` code's if that is not empty, one grown from nothing, and those grown after
    dropping one entry of the best so far. At most `n_trials` are grown.
    """
    rank, trial = codes.shape[1], np.empty(codes.shape[1])
    for i in range(codes.shape[0]):
        A, b, best = grams[i % grams.shape[0]], rhs[i], codes[i]
        count, best_gain = _count_positive(best), 0.0
        if count <= max_nonzero:
            continue
        _set_ridge(A, ridge, work)
        while count > max_nonzero:
            n_kept = count - 1
            if old.size and count > max_nonzero + 2:  # During a fit, prune in larger strides.
                n_kept = max_nonzero + 2
            elif old.size and count > 4:
                n_kept = max_nonzero
            for _ in range(count - n_kept):
                best[_least_useful(A, best)] = 0
            best_gain = _refit(A, b, best, -1, work)
            count = _count_positive(best)
        trials_left = n_trials
        for dropped in range(-2 if old.size else -1, 2 * rank):
            if dropped == -2:  # The old code.
                for j in range(rank):
                    trial[j] = old[i, j]
                feasible = _count_positive(trial) <= max_nonzero
                gain = _refit(A, b, trial, -1, work) if feasible else 0.0
            elif trials_left > 0 and (dropped == -1 or best[dropped % rank] > 0):  # -1 drops all.
                for j in range(rank):
                    trial[j] = 0 if dropped == -1 or j == dropped % rank else best[j]
                gain = _grow(A, b, trial, max_nonzero, dropped, work)
                trials_left -= 1
            else:
                continue
            if gain > best_gain * (1 + 1e-12):
                best_gain = gain
                for j in range(rank):
                    best[j] = trial[j]


@inner_loop
def _count_positive(x: Array) -> int:
    count = 0
    for value in x:
        count += value > 0
    return count


@inner_loop
def _least_useful(A: Array, x: Array) -> int:
    """Return the positive entry whose term of the fit has the smallest norm."""
    choice, smallest = -1, np.inf
    for j in range(x.size):
        if x[j] > 0 and (choice < 0 or x[j] * x[j] * A[j, j] < smallest):
            choice, smallest = j, x[j] * x[j] * A[j, j]
    return choice


@inner_loop
def _refit(A: Array, b: Array, x: Array, extra: int, work: ActiveSetWork) -> float:
    """Solve on the support of x and the entry `extra`. Return the *gain*: -2 * objective."""
    for j in range(x.size):
        work.status[j] = FREE if x[j] > 0 or j == extra else EXCLUDED
    active_set(A, b, x, x.size, work)
    gain = 0.0
    for j in range(x.size):
        gain += x[j] * (b[j] + work.descent[j])
    return gain


@inner_loop
def _grow(A: Array, b: Array, x: Array, size: int, dropped: int, work: ActiveSetWork) -> float:
    """Add the steepest entries but the `dropped` one, until x has `size`. Return the gain."""
    gain = _refit(A, b, x, -1, work)
    for _ in range(2 * size):
        choice, steepest = -1, 0.0
        for j in range(x.size):
            descent = work.descent[j]
            allowed = x[j] == 0 and (dropped < 0 or j != dropped % x.size)
            if allowed and descent > 0 and descent * descent > steepest * A[j, j] and A[j, j] > 0:
                choice, steepest = j, descent * descent / A[j, j]
        if choice < 0 or _count_positive(x) >= size:
            break
        gain = _refit(A, b, x, choice, work)
    return gain


# One sample's problem on a simplex: A, b and the sum of x.
SimplexProblem = tuple[Array, Array, float]
# The matrix, the right-hand side and the unknowns of the problem without x's largest entry.
ReducedWork = tuple[Array, Array, Array, ActiveSetWork]


def solve_on_simplex(
    grams: Array, rhs: Array, codes: Array, total: float, max_nonzero: int | None
) -> None:
    """Solve in place for feasible `codes` that each add up to `total`."""
    rank = codes.shape[1]

    def solve_range(start: int, stop: int) -> None:
        grams_in_range = grams if len(grams) == 1 else grams[start:stop]
        systems = grams_in_range, rhs[start:stop], codes[start:stop]
        reduced = np.empty((rank, rank)), np.empty(rank), np.empty(rank), active_set_work(rank)
        _solve_all_on_simplex(*systems, float(total), max_nonzero or rank, reduced)

    split_range(solve_range, len(codes), 80 * rank**2, multiple=1)


@compiled
def _solve_all_on_simplex(
    grams: Array, rhs: Array, codes: Array, total: float, max_nonzero: int, reduced: ReducedWork
) -> None:
    """Solve each code. If it is too dense, keep the best of the old, a pruned and a grown one."""
    rank, trial = codes.shape[1], np.empty(codes.shape[1])
    for i in range(len(codes)):
        problem, best, lowest = (grams[i % len(grams)], rhs[i], total), codes[i], np.inf
        for j in range(rank):
            trial[j] = best[j]
        if _count_positive(best) <= max_nonzero < rank:
            lowest = _refit_on_simplex(problem, best, -1, reduced)
        value = _refit_on_simplex(problem, trial, rank, reduced)
        too_dense = _count_positive(trial) > max_nonzero
        for search in range(2 if too_dense else 1):
            if too_dense:
                value = _search_simplex(problem, trial, max_nonzero, search > 0, reduced)
            if not value > lowest:
                lowest = value
                for j in range(rank):
                    best[j] = trial[j]


@inner_loop
def _search_simplex(
    problem: SimplexProblem, x: Array, max_nonzero: int, grow: bool, reduced: ReducedWork
) -> float:
    """Drop the smallest entries of x in turn, or `grow` it from the best corner by the steepest."""
    (A, b, total), rank, value = problem, len(x), np.inf
    for turn in range(max_nonzero if grow else rank):
        choice, lowest = -1, np.inf
        for j in range(rank):
            score = x[j] if x[j] > 0 and not grow else np.inf
            if grow and (turn == 0 or x[j] == 0):
                score = (A[j, j] * total / 2 if turn == 0 else 0.0) - b[j]
                for k in range(rank if turn else 0):
                    score += A[j, k] * x[k]
            if score < lowest:
                choice, lowest = j, score
        if choice < 0 or (not grow and _count_positive(x) <= max_nonzero):
            break
        for j in range(rank):
            if not grow:
                x[j] = 0 if j == choice else x[j] * total / (total - lowest)
            elif turn == 0:
                x[j] = total * (j == choice)
        value = _refit_on_simplex(problem, x, choice if grow else -1, reduced)
    return value


@inner_loop
def _refit_on_simplex(problem: SimplexProblem, x: Array, extra: int, reduced: ReducedWork) -> float:
    """Solve on the support of x and the entry `extra`, or on all entries if that is the rank.

    The largest entry p is what the others leave of the sum, so they solve a plain non-negative
    problem. Returns the objective.
    """
    (A, b, total), (matrix, rhs, others, work), rank = problem, reduced, len(x)
    for _ in range(4 * rank):
        p = 0
        for j in range(rank):
            p = j if x[j] > x[p] else p
        for j in range(rank):
            for k in range(rank):
                matrix[j, k] = (A[j, k] - A[j, p]) - (A[p, k] - A[p, p])
            rhs[j] = b[j] - b[p] - total * (A[j, p] - A[p, p])
            others[j] = x[j] * (j != p)
            work.ridge[j] = _MIN_RIDGE * (A[j, j] + A[p, p])
            if_zero = AT_ZERO if extra == rank else EXCLUDED
            work.status[j] = FREE if x[j] > 0 or j == extra else if_zero
        active_set(matrix, rhs, others, rank, work)
        left = total
        for j in range(rank):
            left -= others[j]
        # If the others took too much, stop where entry p reaches 0, and go on from there.
        length = 1.0 if left >= 0 else x[p] / (x[p] - left)
        for j in range(rank):
            x[j] = others[j] if left >= 0 else (1 - length) * x[j] + length * others[j]
        x[p] = left if left >= 0 else 0.0
        if left >= 0:
            break
    value = 0.0
    for j in range(rank):
        for k in range(rank if x[j] > 0 else 0):
            value += x[j] * A[j, k] * x[k] / 2
        value -= b[j] * x[j]
    return value
