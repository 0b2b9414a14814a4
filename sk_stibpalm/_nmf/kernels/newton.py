"""Each sample's code under a beta-divergence, by Newton's method with bounds.

Every row has its own steps, line search and end, so no code depends on another row. A step
minimises the quadratic model over codes >= 0, as in Hien and Gillis (2021).
"""

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from .beta import BETA, FLOOR, SHARE, differentiate
from .dense import BLOCK, TILE_STRIDE, add_dots
from .nnls import active_set
from .simd import (
    VECTOR_BYTES,
    count_above,
    fma,
    load_partial,
    load_vector,
    maximum,
    scratch_array,
    sqrt,
    store,
    sum_lanes,
    where_above,
    zero_like,
)

_MOST_STEPS, _MOST_TRIALS = 60, 14
# The runs of a row's workspace, each as long as the row. The tile of the Hessian comes last.
_DATA, _SEEN, _FITTED, _TRIAL, _MINUS, _PLUS, _RUNS = range(7)
# The rows of `vectors`, each with an entry for each component.
_CODE, _NEXT, _REST, _POSITIVE, _SLOPE, _TARGET, _SOLVED, _RIDGE = range(8)
# The components at a row's entries, their padded number, the workspace, and whether it is masked.
Row = tuple[np.ndarray, int, np.ndarray, bool]
Numbers = tuple[float, float, float, float]  # l1, l2, tol and the precision's epsilon.
# Under Kullback-Leibler the sums of H over the observed, the divergence's form, and the limit.
Problem = tuple[np.ndarray, np.ndarray, Numbers, int]


@inner_loop
def _dot(B: np.ndarray, at: int, work: np.ndarray, run: int, count: int) -> float:
    value = zero_like(load_vector(B, 0))
    for i in range(0, count, VECTOR_BYTES // B.itemsize):
        value = fma(load_vector(B, at + i), load_vector(work, run + i), value)
    return sum_lanes(value)


@inner_loop
def _evaluate(row: Row, vectors: np.ndarray, form: np.ndarray, l2: float) -> tuple[float, bool]:
    """The objective at the next code, and whether that all but empties a fitted value."""
    B, n, work, has_entry_weights = row
    value, emptied, lanes = 0.0, 0, VECTOR_BYTES // B.itemsize
    for i in range(0, n, lanes):
        store(work, _TRIAL * n + i, zero_like(load_vector(B, 0)))
    for k in range(vectors.shape[1]):
        w = vectors[_NEXT, k]
        if w > 0:
            value += w * (vectors[_REST, k] + l2 * w / 2)
            for i in range(0, n, lanes):
                at = _TRIAL * n + i
                store(work, at, fma(load_vector(B, k * n + i), w, load_vector(work, at)))
    for i in range(0, n, lanes):
        y, x = load_vector(work, _TRIAL * n + i), load_vector(work, _DATA * n + i)
        store(work, _MINUS * n + i, y)
        store(work, _PLUS * n + i, load_vector(work, _SEEN * n + i))
        emptied += count_above(
            where_above(x, 0.0, load_vector(work, _FITTED * n + i), 0.0) * 0.02, y
        )
    places = _DATA * n, _MINUS * n, _PLUS * n
    value += differentiate(work, work, places, n, form, (has_entry_weights, n >= 0), None)
    return value, emptied > 0


@inner_loop
def _hessian(row: Row, form: np.ndarray, chosen: np.ndarray, size: int, A: np.ndarray) -> None:
    """Its lower triangle on the `chosen` components. Concave entries count as slightly convex."""
    B, n, work, _ = row
    beta, lanes, tile = form[BETA], VECTOR_BYTES // B.itemsize, _RUNS * n
    for p in range(size):
        for q in range(p + 4):
            A[p, q] = 0
    for at in range(0, n, BLOCK):
        count = n - at if n - at < BLOCK else BLOCK
        for i in range(at, at + count, lanes):
            x, minus = load_vector(work, _DATA * n + i), load_vector(work, _MINUS * n + i)
            y = maximum(load_vector(work, _FITTED * n + i), maximum(x * form[SHARE], form[FLOOR]))
            bend = fma(load_vector(work, _PLUS * n + i), beta - 1, minus * (2 - beta))
            root = sqrt(maximum(bend, minus * 0.25)) / sqrt(y)
            for p in range(size):
                store(
                    work, tile + p * TILE_STRIDE + i - at, load_vector(B, chosen[p] * n + i) * root
                )
        add_dots(work, (tile, size), (tile, size), count, A)


@inner_loop
def _descend(row: Row, form: np.ndarray, numbers: Numbers, grows: bool, spaces: tuple) -> None:
    """Improve the code. Its zeros stay unless it `grows`."""
    (B, n, work, _), (_, l2, tol, eps), (vectors, A, factor, marks, chosen) = row, numbers, spaces
    rank, code = vectors.shape[1], vectors[_CODE]
    rhs, solved, ridge = vectors[_TARGET], vectors[_SOLVED], vectors[_RIDGE]
    for k in range(rank):
        vectors[_NEXT, k] = code[k]
    value = _evaluate(row, vectors, form, l2)[0]
    for _ in range(_MOST_STEPS):
        for i in range(0, n, VECTOR_BYTES // B.itemsize):
            store(work, _FITTED * n + i, load_vector(work, _TRIAL * n + i))
        size, mass, steep = np.intp(0), 0.0, False  # A plain 0 would compile the callees twice.
        for k in range(rank):
            if code[k] > 0 or grows:
                if form[BETA] != 1:
                    vectors[_POSITIVE, k] = vectors[_REST, k] + _dot(B, k * n, work, _PLUS * n, n)
                plus = vectors[_POSITIVE, k] + l2 * code[k]
                minus = _dot(B, k * n, work, _MINUS * n, n)
                # Near an empty fitted value the steps are tiny, though the minimum is far.
                mass, steep = mass + code[k] * plus, steep or minus > 1.2 * plus
                if code[k] > 0 or minus > plus:
                    chosen[size], vectors[_SLOPE, size] = k, plus - minus
                    size += 1
        _hessian(row, form, chosen, size, A)
        for p in range(size):
            A[p, p] = A[p, p] * (1 + 20 * eps) + l2
            solved[p], ridge[p] = code[chosen[p]], 20 * eps * A[p, p]
            for q in range(p):
                A[q, p] = A[p, q]
        for p in range(size):
            rhs[p] = -vectors[_SLOPE, p]
            for q in range(size):
                rhs[p] += A[p, q] * solved[q]
            marks[0, p] = 1
        active_set(A, rhs, solved, size, (ridge, factor, marks))
        gain = 0.0
        for p in range(size):
            gain -= vectors[_SLOPE, p] * (solved[p] - code[chosen[p]])
        length, accepted = 1.0, False
        for _ in range(_MOST_TRIALS if gain > 0 else 0):
            for p in range(size):
                vectors[_NEXT, chosen[p]] = (1 - length) * code[chosen[p]] + length * solved[p]
            trial, emptied = _evaluate(row, vectors, form, l2)
            accepted = not emptied and trial <= value - 0.05 * length * gain + 4 * eps * mass
            if accepted:
                break
            length *= 0.9 if emptied else 0.4
        if not accepted:
            return
        for k in range(rank):
            code[k] = vectors[_NEXT, k]
        if not steep and gain <= tol * value + eps**1.5 * mass:
            return
        value = trial


@inner_loop
def _solve_row(row: Row, form: np.ndarray, numbers: Numbers, limit: int, spaces: tuple) -> None:
    """Under a `limit`, drop the entries that explain least, half the excess at a time."""
    vectors, grows = spaces[0], row[1] >= 0
    while True:
        _descend(row, form, numbers, grows, spaces)
        excess = -limit
        for k in range(vectors.shape[1]):
            excess += vectors[_CODE, k] > 0
        if excess <= 0:
            return
        for _ in range((excess + 1) // 2):
            weakest, least = 0, np.inf
            for k in range(vectors.shape[1]):
                if vectors[_CODE, k] > 0 and not vectors[_CODE, k] * vectors[_POSITIVE, k] > least:
                    weakest, least = k, vectors[_CODE, k] * vectors[_POSITIVE, k]
            vectors[_CODE, weakest] = 0
        grows = False


def spaces_for(rank: int, length: int, dtype: np.dtype) -> tuple[np.ndarray, tuple]:
    """The arrays in which one thread solves rows of up to `length` entries."""
    work = scratch_array(dtype.type(0), _RUNS * (length + 32) + (rank + 3) * TILE_STRIDE)
    work.fill(0)
    squares = np.zeros((rank, rank + 4)), np.empty((rank + 3, rank))
    indices = np.empty((2, rank), np.intp), np.empty(rank, np.intp)
    return work, (np.zeros((8, rank)), *squares, *indices)


@compiled
def solve_dense(
    rows: tuple, H: np.ndarray, problem: Problem, W: np.ndarray, arrays: tuple, part: tuple
) -> None:
    """Improve a `part` of the codes W in place. `rows` are the memory of X, its step and mask."""
    (X, step, weight_matrix), (sums, form, numbers, limit), (work, spaces) = rows, problem, arrays
    (rank, length), lanes, vectors, l1 = H.shape, VECTOR_BYTES // H.itemsize, spaces[0], numbers[0]
    n = -(-length // lanes) * lanes
    B = scratch_array(work[0], rank * n)
    for k in range(rank):
        for i in range(0, n, lanes):
            store(B, k * n + i, load_partial(H, k * length + i, length - i))
    for row in range(*part):
        for i in range(0, n, lanes):
            x = load_partial(X, row * step + i, length - i)
            ones = zero_like(x) + 1.0
            seen = (
                load_partial(weight_matrix, row * length + i, length - i)
                if weight_matrix.size
                else ones
            )
            store(work, _DATA * n + i, x)
            store(work, _SEEN * n + i, seen)
        for k in range(rank):
            vectors[_CODE, k], vectors[_REST, k] = W[k, row], l1
            vectors[_POSITIVE, k] = l1 + sums[k, row if sums.shape[1] > 1 else 0]
        _solve_row((B, n, work, weight_matrix.size > 0), form, numbers, limit, spaces)
        for k in range(rank):
            W[k, row] = vectors[_CODE, k]


@compiled
def solve_sparse(
    X: tuple, packed: np.ndarray, problem: Problem, W: np.ndarray, arrays: tuple, part: tuple
) -> None:
    """The same on the stored entries. Under Kullback-Leibler the others add a linear term.

    X is CSR, and then the weights of its entries, which may be empty.
    """
    (indptr, indices, data, weights), (sums, form, numbers, limit) = X, problem
    work, spaces = arrays
    rank, lanes, vectors, l1 = W.shape[0], VECTOR_BYTES // data.itemsize, spaces[0], numbers[0]
    B = scratch_array(work[0], rank * (work.size // _RUNS))
    for row in range(*part):
        first, length = np.intp(indptr[row]), np.intp(indptr[row + 1] - indptr[row])
        n = (length // lanes + 1) * lanes
        for i in range(0, n, lanes):
            store(work, _DATA * n + i, load_partial(data, first + i, length - i))
            ones = zero_like(load_vector(work, 0)) + 1.0
            seen = load_partial(weights, first + i, length - i) if weights.size else ones
            store(work, _SEEN * n + i, seen)
        for k in range(rank):
            store(B, (k + 1) * n - lanes, zero_like(load_vector(work, 0)))
        for i in range(length):
            for k in range(rank):
                B[np.uint64(k * n + i)] = packed[indices[first + i], k]
        for k in range(rank):
            whole = sums[k, row if sums.shape[1] > 1 else 0]
            rest = whole - _dot(B, k * n, work, _SEEN * n, n) if form[BETA] == 1 else 0.0
            vectors[_CODE, k], vectors[_POSITIVE, k] = W[k, row], l1 + whole
            vectors[_REST, k] = l1 + (rest if rest > 0 else 0.0)
        _solve_row((B, n, work, weights.size > 0), form, numbers, limit, spaces)
        for k in range(rank):
            W[k, row] = vectors[_CODE, k]
