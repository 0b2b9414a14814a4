"""Each sample's code on a simplex: minimise x'Ax / 2 - b'x over x >= 0 with a given sum.

The largest entry is what the others leave of the sum, which gives a problem of `nnls` in those.
"""

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import split_range
from .nnls import BARRED, FREE, ZERO, active_set, count_of, spaces_for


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
