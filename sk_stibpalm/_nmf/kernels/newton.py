"""Exact codes under a beta-divergence, by a projected Newton method on each row of X.

Every row has its own steps, line search and end, so no code depends on another row. A step
minimises the quadratic model over codes >= 0, as in Hien and Gillis (2021).
"""

from typing import NamedTuple

import numpy as np

from ..._runtime import simd
from ..._runtime.jit import compiled, inner_loop
from ..._runtime.simd import VECTOR_BYTES, fma, load_partial, load_vector, maximum, store, zero_like
from ..._types import Array
from .beta import Divergence, differentiate
from .dense import BLOCK, BLOCK_STRIDE, add_block_product
from .nnls import FREE, ActiveSetWork, active_set, active_set_work
from .sparse import CSR

_MAX_STEPS, _MAX_BACKTRACKS = 60, 14
# The parts of `NewtonWork.entries`, each as long as the padded row: the row x, its weights, the
# fitted values y at the code and at the trial code, the two terms of the derivative in y, and last
# a block for the Hessian.
_X, _WEIGHT, _Y, _TRIAL_Y, _NUMERATOR, _DENOMINATOR, _HESSIAN_BLOCK = range(7)
# One row: the columns of H at its entries, its padded length, and whether it has weights.
Row = tuple[Array, int, bool]


class NewtonWork(NamedTuple):
    """The settings and the scratch arrays of one thread. Vectors have an entry for each component.

    `linear` is the part of the gradient that does not depend on the code, and `positive` its whole
    positive part. `gradient`, `rhs` and `solution` are indexed like the `chosen` components.
    """

    divergence: Divergence
    l1: float
    l2: float
    tol: float
    epsilon: float
    max_nonzero: int
    entries: Array
    hessian: Array
    chosen: Array
    code: Array
    trial: Array
    linear: Array
    positive: Array
    gradient: Array
    rhs: Array
    solution: Array


def newton_work(
    divergence: Divergence,
    l1: float,
    l2: float,
    tol: float,
    max_nonzero: int,
    W: Array,
    length: int,
) -> tuple[NewtonWork, ActiveSetWork]:
    """Allocate one thread's work arrays, for codes like W and rows of up to `length` entries."""
    rank, epsilon = len(W), float(np.finfo(W.dtype).eps)
    size = _HESSIAN_BLOCK * (length + 32) + (rank + 3) * BLOCK_STRIDE
    entries = simd.scratch_array(W.dtype.type(0), size)
    entries.fill(0)
    arrays = entries, np.zeros((rank, rank + 4)), np.empty(rank, np.intp), *np.zeros((7, rank))
    return NewtonWork(divergence, l1, l2, tol, epsilon, max_nonzero, *arrays), active_set_work(rank)


@inner_loop
def _dot(a: Array, a_at: int, b: Array, b_at: int, count: int) -> float:
    sums = zero_like(load_vector(a, 0))
    for i in range(0, count, VECTOR_BYTES // a.itemsize):
        sums = fma(load_vector(a, a_at + i), load_vector(b, b_at + i), sums)
    return simd.sum_lanes(sums)


@inner_loop
def _evaluate_trial(row: Row, work: NewtonWork) -> tuple[float, bool]:
    """Return the objective at the trial code, and whether it makes a fitted value collapse.

    That is a fall to under 2% where x is positive. The derivative is left in `entries`.
    """
    (H, n, weighted), entries = row, work.entries
    value, n_collapsed, lanes = 0.0, 0, VECTOR_BYTES // H.itemsize
    for i in range(0, n, lanes):
        store(entries, _TRIAL_Y * n + i, zero_like(load_vector(H, 0)))
    for k in range(len(work.trial)):
        w = work.trial[k]
        if w > 0:
            value += w * (work.linear[k] + work.l2 * w / 2)
            for i in range(0, n, lanes):
                at = _TRIAL_Y * n + i
                store(entries, at, fma(load_vector(H, k * n + i), w, load_vector(entries, at)))
    for i in range(0, n, lanes):
        y = load_vector(entries, _TRIAL_Y * n + i)
        x = load_vector(entries, _X * n + i)
        store(entries, _NUMERATOR * n + i, y)
        store(entries, _DENOMINATOR * n + i, load_vector(entries, _WEIGHT * n + i))
        old_y = simd.where_above(x, 0.0, load_vector(entries, _Y * n + i), 0.0)
        n_collapsed += simd.count_above(old_y * 0.02, y)
    offsets = _X * n, _NUMERATOR * n, _DENOMINATOR * n
    measure = n >= 0  # A literal True would compile the callee once more.
    value += differentiate(entries, entries, offsets, n, work.divergence, weighted, measure, None)
    return value, n_collapsed > 0


@inner_loop
def _form_hessian(row: Row, work: NewtonWork, size: int) -> None:
    """Form the lower triangle on `size` chosen components. Concave terms count as mildly convex."""
    (H, n, _), entries, (beta, floor, relative_floor, _) = row, work.entries, work.divergence
    lanes, block_at = VECTOR_BYTES // H.itemsize, _HESSIAN_BLOCK * n
    for p in range(size):
        for q in range(p + 4):
            work.hessian[p, q] = 0
    for first in range(0, n, BLOCK):
        count = n - first if n - first < BLOCK else BLOCK
        for i in range(first, first + count, lanes):
            x, y = load_vector(entries, _X * n + i), load_vector(entries, _Y * n + i)
            y = maximum(y, maximum(x * relative_floor, floor))
            numerator = load_vector(entries, _NUMERATOR * n + i)
            denominator = load_vector(entries, _DENOMINATOR * n + i)
            second_times_y = fma(denominator, beta - 1, numerator * (2 - beta))
            root = simd.sqrt(maximum(second_times_y, numerator * 0.25)) / simd.sqrt(y)
            for p in range(size):
                scaled = load_vector(H, work.chosen[p] * n + i) * root
                store(entries, block_at + p * BLOCK_STRIDE + i - first, scaled)
        add_block_product(entries, block_at, size, block_at, size, count, work.hessian)


@inner_loop
def _newton_steps(row: Row, zeros_may_grow: bool, work: NewtonWork, nnls: ActiveSetWork) -> None:
    """Improve ``work.code`` until a step promises to gain less than `tol` of the objective."""
    (H, n, _), entries, l2, epsilon = row, work.entries, work.l2, work.epsilon
    code, chosen, gradient, A = work.code, work.chosen, work.gradient, work.hessian
    rank, rhs, solution = len(code), work.rhs, work.solution
    for k in range(rank):
        work.trial[k] = code[k]
    value, _collapsed = _evaluate_trial(row, work)
    for _step in range(_MAX_STEPS):
        for i in range(0, n, VECTOR_BYTES // H.itemsize):
            store(entries, _Y * n + i, load_vector(entries, _TRIAL_Y * n + i))
        # Choose the components that are positive, or ought to grow.
        size, scale, steep = np.intp(0), 0.0, False  # A literal 0 would compile the callees twice.
        for k in range(rank):
            if code[k] > 0 or zeros_may_grow:
                if work.divergence.beta != 1:
                    work.positive[k] = work.linear[k] + _dot(H, k * n, entries, _DENOMINATOR * n, n)
                positive = work.positive[k] + l2 * code[k]
                negative = _dot(H, k * n, entries, _NUMERATOR * n, n)
                # Near a fitted value of 0 the steps are tiny, though the minimum is far.
                scale, steep = scale + code[k] * positive, steep or negative > 1.2 * positive
                if code[k] > 0 or negative > positive:
                    chosen[size], gradient[size] = k, positive - negative
                    size += 1
        # Minimise the quadratic model.
        _form_hessian(row, work, size)
        for p in range(size):
            A[p, p] = A[p, p] * (1 + 20 * epsilon) + l2
            solution[p], nnls.ridge[p] = code[chosen[p]], 20 * epsilon * A[p, p]
            for q in range(p):
                A[q, p] = A[p, q]
        for p in range(size):
            rhs[p] = -gradient[p]
            for q in range(size):
                rhs[p] += A[p, q] * solution[q]
            nnls.status[p] = FREE
        active_set(A, rhs, solution, size, nnls)
        gain = 0.0
        for p in range(size):
            gain -= gradient[p] * (solution[p] - code[chosen[p]])
        # Backtrack until Armijo's condition holds.
        length, accepted = 1.0, False
        for _trial in range(_MAX_BACKTRACKS if gain > 0 else 0):
            for p in range(size):
                work.trial[chosen[p]] = (1 - length) * code[chosen[p]] + length * solution[p]
            trial, collapsed = _evaluate_trial(row, work)
            accepted = not collapsed and trial <= value - 0.05 * length * gain + 4 * epsilon * scale
            if accepted:
                break
            length *= 0.9 if collapsed else 0.4
        if not accepted:
            return
        for k in range(rank):
            code[k] = work.trial[k]
        if not steep and gain <= work.tol * value + epsilon**1.5 * scale:
            return
        value = trial


@inner_loop
def _solve_row(row: Row, work: NewtonWork, nnls: ActiveSetWork) -> None:
    """Solve one code. While it is too dense, drop half the excess, those that explain least."""
    code, positive = work.code, work.positive
    zeros_may_grow = len(code) >= 0  # A literal True would compile the callee once more.
    while True:
        _newton_steps(row, zeros_may_grow, work, nnls)
        excess = -work.max_nonzero
        for k in range(len(code)):
            excess += code[k] > 0
        if excess <= 0:
            return
        for _ in range((excess + 1) // 2):
            choice, smallest = 0, np.inf
            for k in range(len(code)):
                if code[k] > 0 and not code[k] * positive[k] > smallest:
                    choice, smallest = k, code[k] * positive[k]
            code[choice] = 0
        zeros_may_grow = False


@compiled
def solve_dense(
    X: Array,
    stride: int,
    weights: Array,
    H: Array,
    H_sums: Array,
    W: Array,
    work: NewtonWork,
    nnls: ActiveSetWork,
    start: int,
    stop: int,
) -> None:
    """Improve some codes of W in place. X and its `weights`, which may be empty, are flattened.

    Under Kullback-Leibler, `H_sums` is ``H @ weights.T``, or one column for all rows.
    """
    (rank, n_features), lanes, entries = H.shape, VECTOR_BYTES // H.itemsize, work.entries
    n = -(-n_features // lanes) * lanes
    padded_H = simd.scratch_array(entries[0], rank * n)
    for k in range(rank):
        for i in range(0, n, lanes):
            store(padded_H, k * n + i, load_partial(H, k * n_features + i, n_features - i))
    for row in range(start, stop):
        for i in range(0, n, lanes):
            x = load_partial(X, row * stride + i, n_features - i)
            weight = zero_like(x) + 1.0
            if weights.size:
                weight = load_partial(weights, row * n_features + i, n_features - i)
            store(entries, _X * n + i, x)
            store(entries, _WEIGHT * n + i, weight)
        for k in range(rank):
            work.code[k], work.linear[k] = W[k, row], work.l1
            work.positive[k] = work.l1 + H_sums[k, row if H_sums.shape[1] > 1 else 0]
        _solve_row((padded_H, n, weights.size > 0), work, nnls)
        for k in range(rank):
            W[k, row] = work.code[k]


@compiled
def solve_sparse(
    X: CSR,
    weights: Array,
    packed_H: Array,
    H_sums: Array,
    W: Array,
    work: NewtonWork,
    nnls: ActiveSetWork,
    start: int,
    stop: int,
) -> None:
    """Do as `solve_dense` on the stored entries. Under Kullback-Leibler the rest is linear."""
    (indptr, indices, data), entries = X, work.entries
    rank, lanes = W.shape[0], VECTOR_BYTES // data.itemsize
    H = simd.scratch_array(entries[0], rank * (entries.size // _HESSIAN_BLOCK))
    for row in range(start, stop):
        first, length = np.intp(indptr[row]), np.intp(indptr[row + 1] - indptr[row])
        n = (length // lanes + 1) * lanes
        for i in range(0, n, lanes):
            store(entries, _X * n + i, load_partial(data, first + i, length - i))
            ones = zero_like(load_vector(entries, 0)) + 1.0
            weight = load_partial(weights, first + i, length - i) if weights.size else ones
            store(entries, _WEIGHT * n + i, weight)
        for k in range(rank):
            store(H, (k + 1) * n - lanes, zero_like(load_vector(entries, 0)))
        for i in range(length):
            for k in range(rank):
                H[np.uint64(k * n + i)] = packed_H[indices[first + i], k]
        for k in range(rank):
            total, unstored = H_sums[k, row if H_sums.shape[1] > 1 else 0], 0.0
            if work.divergence.beta == 1:
                unstored = total - _dot(H, k * n, entries, _WEIGHT * n, n)
            work.code[k], work.positive[k] = W[k, row], work.l1 + total
            work.linear[k] = work.l1 + (unstored if unstored > 0 else 0.0)
        _solve_row((H, n, weights.size > 0), work, nnls)
        for k in range(rank):
            W[k, row] = work.code[k]
