"""Each sample's code, solved exactly: minimise x'Ax / 2 - b'x over x >= 0.

Samples are rows here, everything is float64, and `grams` holds one A or one for each sample.
"""

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import split_range

# Slopes under this share of their terms are rounding.
_SLOPE = 1e-13
_ROUNDING = 1e-14
# A system is singular if a Cholesky pivot is under this many times the ridge.
_SINGULAR = 100
# In a fit, a code is searched for in this many tries, over the square of its limit.
_EFFORT = 150
BARRED, ZERO, FREE = -1, 0, 1


def solve_codes(
    grams: np.ndarray, b: np.ndarray, x: np.ndarray, ridge: np.ndarray, limit: int | None
) -> None:
    """Improve the feasible `x` in place. Under a `limit` on its non-zeros, search greedily."""

    def some_codes(start: int, stop: int) -> None:
        own = grams if len(grams) == 1 else grams[start:stop], b[start:stop], x[start:stop]
        _solve_all(own, ridge, spaces := spaces_for(x.shape[1]))
        if limit is not None and limit < x.shape[1]:
            _limit_all(own, ridge, limit, 2 * x.shape[1] + 1, x[:0], spaces)

    split_range(some_codes, len(x), 60 * x.shape[1] ** 2, multiple=1)


def limit_codes(
    grams: np.ndarray, b: np.ndarray, x: np.ndarray, ridge: np.ndarray, limit: int, old: np.ndarray
) -> None:
    """A quicker search, for the epochs of a fit: from a rough `x` and the `old` codes."""
    _limit_all((grams, b, x), ridge, limit, _EFFORT // limit**2, old, spaces_for(x.shape[1]))


def spaces_for(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(rank), np.empty((rank + 3, rank)), np.empty((2, rank), np.intp)


@inner_loop
def _set_ridge(A: np.ndarray, ridge: np.ndarray, spaces: tuple) -> None:
    """However heavy a sample's weights, the ridge must show beside its own rounding."""
    for j in range(len(ridge)):
        spaces[0][j] = ridge[j] if ridge[j] > _ROUNDING * A[j, j] else _ROUNDING * A[j, j]


@compiled
def _solve_all(systems: tuple, ridge: np.ndarray, spaces: tuple) -> None:
    (grams, b, x), marks = systems, spaces[2]
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            marks[0, j] = FREE if x[i, j] > 0 else ZERO
        _set_ridge(grams[i % grams.shape[0]], ridge, spaces)
        active_set(grams[i % grams.shape[0]], b[i], x[i], x.shape[1], spaces)


@inner_loop
def active_set(A: np.ndarray, b: np.ndarray, x: np.ndarray, count: int, spaces: tuple) -> None:
    """Newton steps on the free entries among the first `count` (Lawson and Hanson, 1974).

    Until a step first lands within the bounds, all entries that it takes below zero are dropped
    at once. After that it is cut short at zero, and so every step lowers the objective. If the
    free components prove dependent, `ridge` joins the diagonal, which picks a small minimiser.

    ``marks[0]`` holds each entry's status. On return ``work[-1]`` is the slope b - Ax.
    """
    rank, (ridge, work, marks) = np.uint64(count), spaces
    status, free = marks[0], marks[1]
    step, inverse, slope = work[-3], work[-2], work[-1]
    settled = landed = False
    ridged = 0.0
    for _ in range(10 * count + 10):
        for j in range(rank):
            x[j] = x[j] if A[j, j] > 0 else 0.0
            slope[j] = b[j] - ridged * ridge[j] * x[j]
        for k in range(rank):
            if x[k] > 0:
                weight = x[k]
                for j in range(rank):
                    slope[j] -= A[k, j] * weight
        size, done = 0, settled
        for j in range(rank):
            if settled and status[j] == ZERO and slope[j] > _SLOPE * abs(b[j]) and A[j, j] > 0:
                status[j], done = FREE, False
            if status[j] == FREE and A[j, j] > 0:
                free[size] = j
                size += 1
        if done:
            return
        singular = False
        for p in range(np.uint64(size)):  # Cholesky and the forward solve, row by row.
            own = np.uint64(free[p])
            pivot, rest = A[own, own] + ridged * ridge[own], slope[own]
            for q in range(p):
                entry = A[own, np.uint64(free[q])]
                for t in range(q):
                    entry -= work[p, t] * work[q, t]
                entry *= inverse[q]
                work[p, q] = entry
                pivot -= entry * entry
                rest -= entry * step[q]
            singular = singular or pivot < _SINGULAR * ridge[own]
            # What rounding has left with no curvature of its own stays where it is.
            inverse[p] = 1 / np.sqrt(pivot) if pivot > ridge[own] / 4 else 0.0
            step[p] = rest * inverse[p]
        if singular and not ridged:
            ridged, settled = 1.0, False
            continue
        length, blocking = 1.0, -1
        for r in range(size - 1, -1, -1):
            step[r] *= inverse[r]
            for q in range(np.uint64(r)):
                step[q] -= work[r, q] * step[r]
            if x[free[r]] + length * step[r] < 0:
                length, blocking = -x[free[r]] / step[r], r
        for r in range(size):
            x[free[r]] += (length if landed else 1.0) * step[r]
            if r == blocking or (x[free[r]] <= 0 and step[r] < 0):
                x[free[r]], status[free[r]] = 0, ZERO
        settled = blocking < 0
        landed = landed or settled


@compiled
def _limit_all(
    systems: tuple, ridge: np.ndarray, limit: int, tries: int, old: np.ndarray, spaces: tuple
) -> None:
    """Prune each code, grow another from nothing, and swap entries of the better."""
    grams, b, x = systems
    rank, trial = x.shape[1], np.empty(x.shape[1])
    for i in range(x.shape[0]):
        A, rhs, best = grams[i % grams.shape[0]], b[i], x[i]
        count, gain = count_of(best), 0.0
        if count <= limit:
            continue
        _set_ridge(A, ridge, spaces)
        while count > limit:
            keep = count - 1
            if old.size:  # Larger strides.
                keep = limit + 2 if count > limit + 2 else limit if count > 4 else keep
            for _ in range(count - keep):
                best[_weakest(A, best)] = 0
            gain = _refit(A, rhs, best, -1, spaces)
            count = count_of(best)
        left = tries
        for dropped in range(-2 if old.size else -1, 2 * rank):
            if dropped == -2:  # So that no epoch makes a code worse.
                for j in range(rank):
                    trial[j] = old[i, j]
                value = _refit(A, rhs, trial, -1, spaces) if count_of(trial) <= limit else 0.0
            elif left > 0 and (dropped < 0 or best[dropped % rank] > 0):
                for j in range(rank):
                    trial[j] = 0 if dropped < 0 or j == dropped % rank else best[j]
                value, left = _grow(A, rhs, trial, limit, dropped, spaces), left - 1
            else:
                continue
            if value > gain * (1 + 1e-12):
                gain = value
                for j in range(rank):
                    best[j] = trial[j]


@inner_loop
def count_of(x: np.ndarray) -> int:
    count = 0
    for value in x:
        count += value > 0
    return count


@inner_loop
def _weakest(A: np.ndarray, x: np.ndarray) -> int:
    weakest, least = -1, np.inf
    for j in range(x.size):
        if x[j] > 0 and (weakest < 0 or x[j] * x[j] * A[j, j] < least):
            weakest, least = j, x[j] * x[j] * A[j, j]
    return weakest


@inner_loop
def _refit(A: np.ndarray, b: np.ndarray, x: np.ndarray, extra: int, spaces: tuple) -> float:
    """Solve on the support of x and the entry `extra`. Twice the objective's fall from 0."""
    _, work, marks = spaces
    for j in range(x.size):
        marks[0, j] = FREE if x[j] > 0 or j == extra else BARRED
    active_set(A, b, x, x.size, spaces)
    gain = 0.0
    for j in range(x.size):
        gain += x[j] * (b[j] + work[-1, j])
    return gain


@inner_loop
def _grow(
    A: np.ndarray, b: np.ndarray, x: np.ndarray, limit: int, dropped: int, spaces: tuple
) -> float:
    """Add the steepest entries, other than the one just dropped, until `limit` is reached."""
    gain = _refit(A, b, x, -1, spaces)
    for _ in range(2 * limit):
        choice, most = -1, 0.0
        for j in range(x.size):
            slope = spaces[1][-1, j]
            allowed = x[j] == 0 and (dropped < 0 or j != dropped % x.size)
            if allowed and slope > 0 and slope * slope > most * A[j, j] and A[j, j] > 0:
                choice, most = j, slope * slope / A[j, j]
        if choice < 0 or count_of(x) >= limit:
            break
        gain = _refit(A, b, x, choice, spaces)
    return gain


# Each sample's code on a simplex: minimise x'Ax / 2 - b'x over x >= 0 with a given sum.
#
# The largest entry is what the others leave of the sum, which gives a problem of `nnls` in those.


def solve_shares(
    grams: np.ndarray, b: np.ndarray, x: np.ndarray, total: float, limit: int | None
) -> None:
    """Improve the feasible `x` in place. Under a `limit` on its non-zeros, search greedily."""
    rank = x.shape[1]

    def some_codes(start: int, stop: int) -> None:
        own = grams if len(grams) == 1 else grams[start:stop], b[start:stop], x[start:stop]
        reduced = np.empty((rank, rank)), np.empty((3, rank)), spaces_for(rank)
        _solve_on_simplex(own, float(total), limit or rank, reduced)

    split_range(some_codes, len(x), 80 * rank**2, multiple=1)


@compiled
def _solve_on_simplex(systems: tuple, total: float, limit: int, reduced: tuple) -> None:
    grams, b, x = systems
    rank, trial = x.shape[1], reduced[1][2]
    for i in range(len(x)):
        problem, best = (grams[i % len(grams)], b[i], total), x[i]
        for j in range(rank):
            trial[j] = best[j]
        least = (
            _refit_on_simplex(problem, best, -1, reduced)
            if count_of(best) <= limit < rank
            else np.inf
        )
        value = _refit_on_simplex(problem, trial, rank, reduced)
        for search in range(2 if count_of(trial) > limit else 1):
            if count_of(trial) > limit or search:
                value = _search(problem, trial, limit, search > 0, reduced)
            if not value > least:
                least = value
                for j in range(rank):
                    best[j] = trial[j]


@inner_loop
def _search(problem: tuple, x: np.ndarray, limit: int, grow: bool, reduced: tuple) -> float:
    """Drop the least entries in turn, or else `grow` from the best corner by the steepest."""
    (A, b, total), rank, value = problem, len(x), np.inf
    for turn in range(limit if grow else rank):
        choice, least = -1, np.inf
        for j in range(rank):
            score = x[j] if x[j] > 0 and not grow else np.inf
            if grow and (turn == 0 or x[j] == 0):
                score = (A[j, j] * total / 2 if turn == 0 else 0.0) - b[j]
                for k in range(rank if turn else 0):
                    score += A[j, k] * x[k]
            if score < least:
                choice, least = j, score
        if choice < 0 or (not grow and count_of(x) <= limit):
            break
        for j in range(rank):
            if not grow:
                x[j] = 0 if j == choice else x[j] * total / (total - least)
            elif turn == 0:
                x[j] = total * (j == choice)
        value = _refit_on_simplex(problem, x, choice if grow else -1, reduced)
    return value


@inner_loop
def _refit_on_simplex(problem: tuple, x: np.ndarray, extra: int, reduced: tuple) -> float:
    """Solve on the support of x and the entry `extra`, or on all if that is their number."""
    (A, b, total), (matrix, vectors, spaces), rank = problem, reduced, len(x)
    rhs, others, (ridge, _, marks) = vectors[0], vectors[1], spaces
    for _ in range(4 * rank):
        p = 0
        for j in range(rank):
            p = j if x[j] > x[p] else p
        for j in range(rank):
            for k in range(rank):
                matrix[j, k] = (A[j, k] - A[j, p]) - (A[p, k] - A[p, p])
            rhs[j], others[j] = b[j] - b[p] - total * (A[j, p] - A[p, p]), x[j] * (j != p)
            ridge[j] = 1e-14 * (A[j, j] + A[p, p])
            marks[0, j] = FREE if x[j] > 0 or j == extra else ZERO if extra == rank else BARRED
        active_set(matrix, rhs, others, rank, spaces)
        left = total
        for j in range(rank):
            left -= others[j]
        # If the others took too much, stop where nothing is left, and go on from there.
        share = 1.0 if left >= 0 else x[p] / (x[p] - left)
        for j in range(rank):
            x[j] = others[j] if left >= 0 else (1 - share) * x[j] + share * others[j]
        x[p] = left if left >= 0 else 0.0
        if left >= 0:
            break
    value = 0.0
    for j in range(rank):
        for k in range(rank if x[j] > 0 else 0):
            value += x[j] * A[j, k] * x[k] / 2
        value -= b[j] * x[j]
    return value
