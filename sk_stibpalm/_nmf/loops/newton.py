"""Each sample's code under a beta-divergence, by Newton's method with bounds.

Every row has its own steps, line search and end, so no code depends on another row. A step
minimises the quadratic model over codes >= 0, as in Hien and Gillis (2021).
"""

import numpy as np

from ..._compile import compiled, inlined, inner_loop
from .entries import BETA, FLOOR, SHARE, differentiate
from .nnls import active_set
from .simd import BAND_BYTES, load_band, part_band, store, workspace
from .vectors import at_least, count_above, fma, if_above, sqrt, total, zero_like

_MOST_STEPS, _MOST_TRIALS = 60, 14
# The features whose part of the Hessian is summed at a time.
_CHUNK = 256
# The runs of a row's workspace, each as long as the row. The chunk of the Hessian comes last.
_DATA, _SEEN, _FITTED, _TRIAL, _MINUS, _PLUS, _RUNS = range(7)
# The rows of `vectors`, each with an entry for each component.
_CODE, _NEXT, _REST, _POSITIVE, _SLOPE, _TARGET, _SOLVED, _RIDGE = range(8)


@inner_loop
def _dot(B: np.ndarray, at: int, work: np.ndarray, run: int, count: int) -> float:
    value = zero_like(load_band(B, 0))
    for i in range(0, count, BAND_BYTES // B.itemsize):
        value = fma(load_band(B, at + i), load_band(work, run + i), value)
    return total(value)


@inner_loop
def _evaluate(
    B: np.ndarray,
    n: int,
    work: np.ndarray,
    vectors: np.ndarray,
    form: np.ndarray,
    l2: float,
    masked: bool,
) -> tuple[float, bool]:
    """The objective at the next code, and whether that all but empties a fitted value."""
    value, emptied, lanes = 0.0, 0, BAND_BYTES // B.itemsize
    for i in range(0, n, lanes):
        store(work, _TRIAL * n + i, zero_like(load_band(B, 0)))
    for k in range(vectors.shape[1]):
        w = vectors[_NEXT, k]
        if w > 0:
            value += w * (vectors[_REST, k] + l2 * w / 2)
            for i in range(0, n, lanes):
                at = _TRIAL * n + i
                store(work, at, fma(load_band(B, k * n + i), w, load_band(work, at)))
    for i in range(0, n, lanes):
        y, x = load_band(work, _TRIAL * n + i), load_band(work, _DATA * n + i)
        store(work, _MINUS * n + i, y)
        store(work, _PLUS * n + i, load_band(work, _SEEN * n + i))
        emptied += count_above(if_above(x, 0.0, load_band(work, _FITTED * n + i), 0.0) * 0.02, y)
    value += differentiate(work, work, (_DATA * n, _MINUS * n, _PLUS * n), n, form, masked, n >= 0)
    return value, emptied > 0


@inner_loop
def _hessian(
    B: np.ndarray,
    n: int,
    work: np.ndarray,
    form: np.ndarray,
    chosen: np.ndarray,
    size: int,
    A: np.ndarray,
) -> None:
    """Its lower triangle on the `chosen` components. Concave entries count as slightly convex."""
    beta, lanes, tile = form[BETA], BAND_BYTES // B.itemsize, _RUNS * n
    zero = zero_like(load_band(B, 0))
    for p in range(size):
        for q in range(p + 4):
            A[p, q] = 0
    for at in range(0, n, _CHUNK):
        count = n - at if n - at < _CHUNK else _CHUNK
        for i in range(at, at + count, lanes):
            x, minus = load_band(work, _DATA * n + i), load_band(work, _MINUS * n + i)
            y = at_least(load_band(work, _FITTED * n + i), at_least(x * form[SHARE], form[FLOOR]))
            bend = fma(load_band(work, _PLUS * n + i), beta - 1, minus * (2 - beta))
            root = sqrt(at_least(bend, minus * 0.25)) / sqrt(y)
            for p in range(size):
                store(work, tile + p * _CHUNK + i - at, load_band(B, chosen[p] * n + i) * root)
        for p in range(size):
            for q in range(0, p + 1, 4):
                a = b = c = d = zero
                for i in range(tile, tile + count, lanes):
                    own = load_band(work, p * _CHUNK + i)
                    a = fma(own, load_band(work, q * _CHUNK + i), a)
                    b = fma(own, load_band(work, (q + 1) * _CHUNK + i), b)
                    c = fma(own, load_band(work, (q + 2) * _CHUNK + i), c)
                    d = fma(own, load_band(work, (q + 3) * _CHUNK + i), d)
                A[p, q] += total(a)
                A[p, q + 1] += total(b)
                A[p, q + 2] += total(c)
                A[p, q + 3] += total(d)


@inlined
def _descend(
    B: np.ndarray,
    n: int,
    work: np.ndarray,
    form: np.ndarray,
    numbers: tuple[float, float, float],
    masked: bool,
    grows: bool,
    spaces: tuple,
) -> None:
    """Improve the code. Its zeros stay unless it `grows`."""
    (l2, tol, eps), (vectors, A, factor, marks, chosen) = numbers, spaces
    rank, code = vectors.shape[1], vectors[_CODE]
    target, solved, ridge = vectors[_TARGET], vectors[_SOLVED], vectors[_RIDGE]
    for k in range(rank):
        vectors[_NEXT, k] = code[k]
    value = _evaluate(B, n, work, vectors, form, l2, masked)[0]
    for _ in range(_MOST_STEPS):
        for i in range(0, n, BAND_BYTES // B.itemsize):
            store(work, _FITTED * n + i, load_band(work, _TRIAL * n + i))
        size, mass, steep = np.intp(0), 0.0, False  # A plain 0 would compile the callees twice.
        for k in range(rank):
            if code[k] > 0 or grows:
                if form[BETA] != 1:
                    vectors[_POSITIVE, k] = vectors[_REST, k] + _dot(B, k * n, work, _PLUS * n, n)
                plus, minus = (
                    vectors[_POSITIVE, k] + l2 * code[k],
                    _dot(B, k * n, work, _MINUS * n, n),
                )
                # Near an empty fitted value the steps are tiny, though the minimum is far.
                mass, steep = mass + code[k] * plus, steep or minus > 1.2 * plus
                if code[k] > 0 or minus > plus:
                    chosen[size], vectors[_SLOPE, size] = k, plus - minus
                    size += 1
        _hessian(B, n, work, form, chosen, size, A)
        for p in range(size):
            A[p, p] = A[p, p] * (1 + 20 * eps) + l2
            solved[p], ridge[p] = code[chosen[p]], 20 * eps * A[p, p]
            for q in range(p):
                A[q, p] = A[p, q]
        for p in range(size):
            target[p] = -vectors[_SLOPE, p]
            for q in range(size):
                target[p] += A[p, q] * solved[q]
            marks[0, p] = 1
        active_set(A, target, solved, size, ridge, factor, marks)
        gain = 0.0
        for p in range(size):
            gain -= vectors[_SLOPE, p] * (solved[p] - code[chosen[p]])
        length, accepted = 1.0, False
        for _ in range(_MOST_TRIALS if gain > 0 else 0):
            for p in range(size):
                vectors[_NEXT, chosen[p]] = (1 - length) * code[chosen[p]] + length * solved[p]
            trial, emptied = _evaluate(B, n, work, vectors, form, l2, masked)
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


@inlined
def _solve_row(
    B: np.ndarray,
    n: int,
    work: np.ndarray,
    form: np.ndarray,
    numbers: tuple[float, float, float],
    masked: bool,
    limit: int,
    spaces: tuple,
) -> None:
    """Under a `limit`, drop the entries that explain least, half the excess at a time."""
    vectors, grows = spaces[0], n >= 0
    while True:
        _descend(B, n, work, form, numbers, masked, grows, spaces)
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
    work = workspace(dtype.type(0), _RUNS * (length + 32) + (rank + 3) * _CHUNK)
    work.fill(0)
    squares = np.zeros((rank, rank + 4)), np.empty((rank + 3, rank))
    return work, (
        np.zeros((8, rank)),
        *squares,
        np.empty((2, rank), np.intp),
        np.empty(rank, np.intp),
    )


@compiled
def solve_dense(
    X: np.ndarray,
    step: int,
    mask: np.ndarray,
    H: np.ndarray,
    sums: np.ndarray,
    form: np.ndarray,
    l1: float,
    numbers: tuple[float, float, float],
    limit: int,
    W: np.ndarray,
    work: np.ndarray,
    spaces: tuple,
) -> None:
    """Improve W in place. Under Kullback-Leibler, `sums` has those of H over the observed."""
    (rank, length), lanes, vectors = H.shape, BAND_BYTES // H.itemsize, spaces[0]
    n = -(-length // lanes) * lanes
    B = workspace(work[0], rank * n)
    for k in range(rank):
        for i in range(0, n, lanes):
            store(B, k * n + i, part_band(H, k * length + i, length - i))
    for row in range(W.shape[1]):
        for i in range(0, n, lanes):
            x = part_band(X, row * step + i, length - i)
            seen = (
                part_band(mask, row * length + i, length - i) if mask.size else zero_like(x) + 1.0
            )
            store(work, _DATA * n + i, x)
            store(work, _SEEN * n + i, seen)
        for k in range(rank):
            vectors[_CODE, k], vectors[_REST, k] = W[k, row], l1
            vectors[_POSITIVE, k] = l1 + sums[k, row if sums.shape[1] > 1 else 0]
        _solve_row(B, n, work, form, numbers, mask.size > 0, limit, spaces)
        for k in range(rank):
            W[k, row] = vectors[_CODE, k]


@compiled
def solve_sparse(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    packed: np.ndarray,
    sums: np.ndarray,
    form: np.ndarray,
    l1: float,
    numbers: tuple[float, float, float],
    limit: int,
    W: np.ndarray,
    work: np.ndarray,
    spaces: tuple,
) -> None:
    """The same on the stored entries. Under Kullback-Leibler the others add a linear term."""
    rank, lanes, vectors = W.shape[0], BAND_BYTES // data.itemsize, spaces[0]
    B = workspace(work[0], rank * (work.size // _RUNS))
    for row in range(W.shape[1]):
        first, length = np.intp(indptr[row]), np.intp(indptr[row + 1] - indptr[row])
        n = (length // lanes + 1) * lanes
        for i in range(0, n, lanes):
            store(work, _DATA * n + i, part_band(data, first + i, length - i))
            store(work, _SEEN * n + i, zero_like(load_band(work, 0)) + 1.0)
        for k in range(rank):
            store(B, (k + 1) * n - lanes, zero_like(load_band(work, 0)))
        for i in range(length):
            for k in range(rank):
                B[np.uint64(k * n + i)] = packed[indices[first + i], k]
        for k in range(rank):
            whole = sums[k, row if sums.shape[1] > 1 else 0]
            rest = whole - _dot(B, k * n, work, _SEEN * n, n) if form[BETA] == 1 else 0.0
            vectors[_CODE, k], vectors[_POSITIVE, k] = W[k, row], l1 + whole
            vectors[_REST, k] = l1 + (rest if rest > 0 else 0.0)
        _solve_row(B, n, work, form, numbers, length < 0, limit, spaces)
        for k in range(rank):
            W[k, row] = vectors[_CODE, k]
