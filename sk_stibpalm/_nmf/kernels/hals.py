"""Sweeps of hierarchical alternating least squares (HALS), and the sparse projection.

A sweep minimises a quadratic exactly over one row of a factor at a time (Cichocki and Phan, 2009).
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime import simd
from ..._runtime.jit import compiled, inner_loop
from ..._runtime.simd import (
    VECTOR_BYTES,
    WIDE_BYTES,
    fma,
    load8,
    load_partial,
    load_vector,
    load_wide,
    load_wide_partial,
    maximum,
    store,
    store_partial,
    zero_like,
)
from ..._runtime.threads import split_range
from ..._solver import InertialWeights, Iterate
from ..._types import Array
from .dense import BLOCK, BLOCK_STRIDE, add_block_product, copy_block, part_length
from .sparse import CSR

# A component whose diagonal entry of the Gram matrix is under this is *dead*: its row of the other
# factor is zero, so the loss does not depend on it.
MIN_DIAGONAL = 1e-30
# A factor of more bytes than this is read from memory, which is quicker in runs of so many vectors.
_CACHED_FACTOR_BYTES, _VECTORS_PER_READ = 3 << 19, 7
_32_LANES = (0, 0, 0, 0)  # See `load_packed`.


class Subproblem(NamedTuple):
    """The numbers in the objective that the sweeps minimise over v >= `lower_bound`.

    With d = v - center, it is ``<v, gradient> + tr(d' gram d) / (2 step_size) + l1 sum(v) +
    l2 |v|² / 2``. The `lower_bound` is 0 or, for signed factors, minus infinity. A dead
    component's row is multiplied by `dead_factor`. All five must be floats.
    """

    step_size: float = 1.0
    l1: float = 0.0
    l2: float = 0.0
    lower_bound: float = 0.0
    dead_factor: float = 1.0


def sweep(
    gram: Array,
    x: Iterate,
    rhs: Array,
    order: Array,
    subproblem: Subproblem,
    inertia: InertialWeights | None = None,
    max_nonzero: int | None = None,
    measure_violation: bool = False,
) -> tuple[Array, float]:
    """Minimise the `subproblem` over each row in `order` in turn, starting from its centre.

    `gram` is (rank, rank), and x and `rhs` are (rank, n_items). The `inertia` extrapolates x to the
    centre and to the point u, where the gradient is ``gram @ u - rhs``. Without it the centre is
    x, and `rhs` is the gradient itself. Each row keeps at most `max_nonzero` entries.

    Returns the new factor and, if asked, scikit-learn's *violation*: the l1 norm of the
    projected gradient, as the sweeps met it.
    """
    (rank, n_items), lanes = rhs.shape, WIDE_BYTES // rhs.itemsize
    out = np.empty_like(rhs)
    violations = np.zeros(-(-n_items // lanes)) if measure_violation else None
    is_gradient, inertia = inertia is None, inertia or InertialWeights()
    arguments = gram, x, inertia, rhs, is_gradient, order, subproblem, out, violations
    if max_nonzero is not None and max_nonzero < n_items:
        # The projection needs whole rows. An odd number of vectors spreads them over the cache.
        width = simd.round_up(n_items, 2 * lanes) + lanes
        _sweep_range(*arguments, width, max_nonzero, 0, n_items)
    else:
        cost = (rank + 16) * (len(order) + 2 * rank)  # Moving a number costs several products.
        is_large = rhs.nbytes > _CACHED_FACTOR_BYTES and not measure_violation
        width = lanes * _VECTORS_PER_READ if is_large else lanes
        split_range(_sweep_range, n_items, cost, *arguments, width, None)
    return out, 0.0 if violations is None else float(violations.sum())


@compiled
def _sweep_range(
    gram: Array,
    x: Iterate,
    inertia: InertialWeights,
    rhs: Array,
    rhs_is_gradient: bool,
    order: Array,
    subproblem: Subproblem,
    out: Array,
    violations: Array | None,
    width: int,
    max_nonzero: int | None,
    start: int,
    stop: int,
) -> None:
    """Do `sweep` on `width` items at a time. The code for an argument that is None is left out.

    Unless whole rows are projected, all sweeps over one *strip* of those items precede the next.

    The sweeps work on z = v + shift, with the shift for which the gradient is ``gram @ z`` plus a
    constant. Both are divided by minus the diagonal, so that a row's minimiser is just their sum,
    or the shifted lower bound if that is larger.
    """
    current, previous, before_previous = x
    alpha1, alpha2, gamma1, gamma2 = inertia
    size, l1, l2, lower_bound, dead_factor = subproblem
    (rank, n_items), lanes = current.shape, WIDE_BYTES // current.itemsize
    l1 = size * l1
    l2 = size * l2
    inertial = alpha1 + alpha2 + gamma1 + gamma2 > 0
    lookahead_factor, rhs_factor = (0.0, size) if rhs_is_gradient else (size, -size)
    # The offsets of the parts of `work`, which begins with z.
    shift_at = rank * width
    constant_at = 2 * rank * width
    violation_at = 3 * rank * width
    gram_at = violation_at + lanes
    inverse_at = gram_at + rank * rank
    work = simd.scratch_array(current.dtype.type(0), inverse_at + rank)
    for k in range(rank):
        inverse = 1 / (gram[k, k] + l2) if gram[k, k] + l2 > MIN_DIAGONAL else 0.0
        work[inverse_at + k] = inverse
        for j in range(rank):
            work[gram_at + k * rank + j] = -inverse * gram[k, j]
        work[gram_at + k * rank + k] = 0 if inverse else dead_factor

    strip_width = lanes if max_nonzero is None else width
    for first in range(start, stop, width):
        if violations is not None:
            store(work, violation_at, zero_like(load_wide(work, 0)))
        for k in range(rank):  # Extrapolate, and form z, the shift and the constant.
            inverse = work[inverse_at + k]
            shrinkage = l2 * inverse if inverse else 1 - dead_factor
            for i in range(0, width, lanes):
                source, at, count = k * n_items + first + i, k * width + i, stop - first - i
                count = count if count > 0 else 0
                u = center = load_wide_partial(current, source, count)
                if inertial:
                    last = load_wide_partial(previous, source, count)
                    move1 = center - last
                    move2 = last - load_wide_partial(before_previous, source, count)
                    u = fma(move2, gamma2, fma(move1, gamma1, center))
                    center = fma(move2, alpha2, fma(move1, alpha1, center))
                z = u * lookahead_factor
                store(work, at, z)
                store(work, shift_at + at, z - center)
                linear = fma(load_wide_partial(rhs, source, count), rhs_factor, l1)
                store(work, constant_at + at, fma(z - center, shrinkage, linear * -inverse))
                if violations is not None and not inverse:
                    violation = _projected_gradient(center, linear * -1.0)
                    store(work, violation_at, load_wide(work, violation_at) + violation)
        n_read = stop - first if stop - first < width else width
        for strip in range(0, n_read, strip_width):
            for turn in range(order.size):
                k = order[turn]
                if turn < rank:
                    ahead = k * n_items + first + width + strip
                    simd.prefetch(current, ahead, 4)
                    simd.prefetch(rhs, ahead, 4)
                    simd.prefetch(out, ahead - width, 4)
                    if inertial:
                        simd.prefetch(previous, ahead, 4)
                        simd.prefetch(before_previous, ahead, 4)
                for i in range(strip, strip + strip_width, lanes):
                    at, z = k * width + i, load_wide(work, constant_at + k * width + i)
                    for j in range(rank):
                        coefficient = work[np.uint64(gram_at + k * rank + j)]
                        z = fma(load_wide(work, j * width + i), coefficient, z)
                    if violations is not None and work[inverse_at + k]:
                        old = load_wide(work, at)
                        step = _projected_gradient(old - load_wide(work, shift_at + at), z - old)
                        violation = fma(step, gram[k, k] + l2, load_wide(work, violation_at))
                        store(work, violation_at, violation)
                    store(work, at, maximum(z, load_wide(work, shift_at + at) + lower_bound))
                if max_nonzero is not None:
                    _project_shifted_row(work, k * width, shift_at, width, max_nonzero)
        if violations is not None:
            violations[first // lanes] = simd.sum_lanes(load_wide(work, violation_at))
        for k in range(rank):
            for i in range(0, n_read, lanes):
                v = load_wide(work, k * width + i) - load_wide(work, shift_at + k * width + i)
                store_partial(out, k * n_items + first + i, v, stop - first - i)


@inner_loop
def _projected_gradient(v: Any, descent: Any) -> Any:
    """Return the size of the `descent` direction, or 0 where the bound v >= 0 blocks it."""
    return maximum(descent, simd.where_above(v, 0.0, descent * -1.0, 0.0))


@inner_loop
def _project_shifted_row(work: Array, at: int, shift_at: int, width: int, n_kept: int) -> None:
    """Subtract the shift from a row of z, keep its largest entries, and add the shift again."""
    for sign in -1.0, 1.0:
        for i in range(at, at + width, WIDE_BYTES // work.itemsize):
            store(work, i, fma(load_wide(work, shift_at + i), sign, load_wide(work, i)))
        if sign < 0:
            _keep_largest(work, at, width, n_kept)


def project_sparse(values: Array, max_nonzero: int | None) -> Array:
    """Return the nearest non-negative matrix with at most `max_nonzero` non-zeros in each row.

    Of equal entries, the first are kept.
    """
    n_rows, n_columns = values.shape
    if max_nonzero is None or max_nonzero >= n_columns:
        return np.maximum(values, 0)
    padded = np.zeros((n_rows, simd.round_up(n_columns, 32)), values.dtype)
    padded[:, :n_columns] = values
    _project_rows(padded.ravel(), padded.shape[1], max_nonzero)
    return np.ascontiguousarray(padded[:, :n_columns])


@compiled
def _project_rows(values: Array, width: int, n_kept: int) -> None:
    for start in range(0, values.size, width):
        _keep_largest(values, start, width, n_kept)


@inner_loop
def _keep_largest(values: Array, start: int, width: int, n_kept: int) -> None:
    """Zero all but the `n_kept` largest positive of `width` values, a multiple of 32.

    Bisecting for a threshold that exactly so many exceed takes a dozen vector scans, which is
    several times quicker than a selection that branches on every entry.
    """
    stop, number = start + width, values.dtype.type
    low = threshold = number(0)
    high, n_ties_kept = number(np.inf), n_kept
    while True:
        count = 0
        for i in range(start, stop, 32):
            count += simd.count_above(simd.load_packed(values, i, _32_LANES), threshold)
        if count > n_kept:
            low = threshold
        elif count == n_kept or threshold == 0:
            break
        else:
            high, n_ties_kept = threshold, n_kept - count
        threshold = number(low / 2 + high / 2 if high < np.inf else 4 * low + 0.25)
        if not low < threshold < high:  # No threshold separates the entries that equal `high`.
            for i in range(start, stop):
                if values[i] == high:
                    n_ties_kept -= 1
                    if n_ties_kept < 0:
                        values[i] = 0
            threshold = low
            break
    for i in range(start, stop, 32):
        store(values, i, simd.keep_above(simd.load_packed(values, i, _32_LANES), threshold))


@compiled
def sweep_per_item(
    grams: Array,
    pair_index: Array,
    min_diagonal: Array,
    x: Array,
    center: Array,
    gradient: Array,
    order: Array,
    subproblem: Subproblem,
    start: int,
    stop: int,
) -> None:
    """Improve x in place by sweeps in which every item has a Gram matrix of its own.

    Entry (k, j) of item i's matrix is ``grams[pair_index[k, j], i]``, and entry (k, k) counts as at
    least ``min_diagonal[k]``. The penalties must already be multiplied by the step size.
    """
    (rank, n_items), lanes = x.shape, VECTOR_BYTES // x.itemsize
    size, l1, l2, lower_bound, _ = subproblem
    # The offsets of the parts of `work`, which begins with one vector of each row of x.
    change_at = rank * lanes
    gradient_at = 2 * rank * lanes
    gram_at = 3 * rank * lanes
    work = simd.scratch_array(x.dtype.type(0), gram_at + len(grams) * lanes)
    for first in range(start, stop, lanes):
        count = stop - first
        for k in range(rank):
            at = k * n_items + first
            old = load_partial(x, at, count)
            store(work, k * lanes, old)
            store(work, change_at + k * lanes, old - load_partial(center, at, count))
            store(work, gradient_at + k * lanes, load_partial(gradient, at, count) * size)
        for pair in range(len(grams)):
            store(work, gram_at + pair * lanes, load_partial(grams, pair * n_items + first, count))
        for turn in range(len(order)):
            k = order[turn]
            derivative = load_vector(work, gradient_at + k * lanes)
            for j in range(rank):
                entry = load_vector(work, gram_at + pair_index[k, j] * lanes)
                derivative = fma(entry, load_vector(work, change_at + j * lanes), derivative)
            old = load_vector(work, k * lanes)
            diagonal = load_vector(work, gram_at + pair_index[k, k] * lanes)
            numerator = diagonal * old - derivative
            denominator = maximum(diagonal, min_diagonal[k]) + l2
            new = _shrunk(numerator, denominator, l1, lower_bound < 0)
            store(work, k * lanes, new)
            change = new - load_partial(center, k * n_items + first, count)
            store(work, change_at + k * lanes, change)
        for k in range(rank):
            store_partial(x, k * n_items + first, load_vector(work, k * lanes), count)


@compiled
def sweep_on_residuals(
    weights: CSR,
    items: Array,
    other: Array,
    min_diagonal: Array,
    x: Array,
    gradient: Array,
    order: Array,
    subproblem: Subproblem,
    start: int,
    stop: int,
) -> None:
    """Do `sweep_per_item` from the centre x, without forming the Gram matrices.

    Item i observes the entries that row i of `weights` stores, and `other` is the packed other
    factor. A step then costs one product for each observation. Eight of the `items` are swept at a
    time, one in each lane, so those should be sorted by their numbers of observations.
    """
    (indptr, indices, data), (rank, _), width = weights, x.shape, other.shape[1]
    size, l1, l2, lower_bound, _ = subproblem
    last = items[stop - 1]
    longest = np.intp(indptr[last + 1] - indptr[last])
    # The offsets of the parts of `work`, which begins with a vector for each row of x. For each
    # observation there are the change of its fitted value, and a row of the other factor.
    gradient_at, diagonal_at, buffer_at = 8 * rank, 16 * rank, 24 * rank
    change_at = buffer_at + 8 * width
    other_at = change_at + 8 * (longest + 2)
    work = simd.scratch_array(x.dtype.type(0), other_at + 8 * width * (longest + 3))
    zero = zero_like(load8(work, 0))
    for first in range(start, stop, 8):
        count = stop - first if stop - first < 8 else 8
        last = items[first + count - 1]
        length = (np.intp(indptr[last + 1] - indptr[last]) + 1) // 2 * 2
        stride = 8 * (length + 1)  # An odd number of vectors spreads the rows over the cache.
        for lane in range(8):
            item = items[first + lane] if lane < count else last
            for k in range(rank):
                work[8 * k + lane] = x[k, item]
                work[gradient_at + 8 * k + lane] = size * gradient[k, item]
        for t in range(length):
            for lane in range(8):
                item = items[first + lane] if lane < count else last
                p = np.intp(indptr[item]) + t
                exists = p < np.intp(indptr[item + 1])
                root = np.sqrt(data[p]) if exists else data.dtype.type(0)
                row = np.intp(indices[p]) if exists else 0
                for k in range(0, width, 8):
                    store(work, buffer_at + lane * width + k, load8(other, row * width + k) * root)
            for k in range(0, width, 8):
                simd.transpose8(
                    work, other_at + k * stride + 8 * t, stride, work, buffer_at + k, width
                )
            store(work, change_at + 8 * t, zero)
        for k in range(rank):
            diagonal = zero
            for at in range(other_at + k * stride, other_at + k * stride + 8 * length, 8):
                diagonal = fma(load8(work, at), load8(work, at), diagonal)
            store(work, diagonal_at + 8 * k, diagonal)
        # Each step's change of the fitted values is applied in the loop of the next one.
        step, previous_at = zero, other_at
        for k in order:
            row_at, even, odd = other_at + k * stride, load8(work, gradient_at + 8 * k), zero
            for t in range(0, 8 * length, 16):
                change = fma(load8(work, previous_at + t), step, load8(work, change_at + t))
                store(work, change_at + t, change)
                even = fma(load8(work, row_at + t), change, even)
                change = fma(load8(work, previous_at + t + 8), step, load8(work, change_at + t + 8))
                store(work, change_at + t + 8, change)
                odd = fma(load8(work, row_at + t + 8), change, odd)
            old, diagonal = load8(work, 8 * k), load8(work, diagonal_at + 8 * k)
            denominator = maximum(diagonal, min_diagonal[k]) + l2
            new = _shrunk(diagonal * old - (even + odd), denominator, l1, lower_bound < 0)
            store(work, 8 * k, new)
            step, previous_at = new - old, row_at
        for lane in range(count):
            for k in range(rank):
                x[k, items[first + lane]] = work[8 * k + lane]


@inner_loop
def _shrunk(numerator: Any, denominator: Any, l1: float, signed: bool) -> Any:
    """Return the minimiser in one coordinate. Where nothing was observed, nothing is predicted."""
    negative_part = maximum(numerator * -1.0 - l1, 0.0) if signed else zero_like(numerator)
    new = (maximum(numerator - l1, 0.0) - negative_part) / denominator
    return simd.where_above(denominator, MIN_DIAGONAL, new, 0.0)


@compiled
def multiply_per_item(
    grams: Array, pair_index: Array, x: Array, out: Array, start: int, stop: int
) -> None:
    """Write to `out` each column of x times its Gram matrix, stored as for `sweep_per_item`."""
    rank, n_items = x.shape
    for k in range(rank):
        for first in range(start, stop, VECTOR_BYTES // x.itemsize):
            total, count = zero_like(load_partial(x, 0, 0)), stop - first
            for j in range(rank):
                entry = load_partial(grams, pair_index[k, j] * n_items + first, count)
                total = fma(entry, load_partial(x, j * n_items + first, count), total)
            store_partial(out, k * n_items + first, total, count)


def sweep_on_sketch(
    x: Iterate,
    gram: Array,
    order: Array,
    subproblem: Subproblem,
    inertia: InertialWeights,
    correction: Array,
    anchor: Array,
    vectors: Array,
    sample_weight: Array | None,
) -> tuple[Array, Array, Array, float]:
    """Do `sweep` with ``rhs = vectors[r:2r] + correction @ vectors[:2r]``, for the rank r.

    `vectors` is (3r, n_items) and `correction` (r, 2r). Returns the new factor v, ``v @ v.T``,
    ``(v - anchor) @ vectors[r:].T`` and ``<v, rhs>``, formed while v is in the cache. In the last
    three, each item has its `sample_weight`.
    """
    (rank, n_items), out = anchor.shape, np.empty_like(x.current)
    part = part_length(n_items)
    sums = np.zeros((-(-n_items // part), 2, rank, 2 * rank + 4))
    cost = (rank + 16) * (len(order) + 6 * rank)
    sweeps = gram, x, inertia, order, subproblem, out
    sketch = correction, anchor, vectors, sample_weight, sums, part
    split_range(_sweep_range_on_sketch, n_items, cost, *sweeps, *sketch, multiple=part)
    projections, gram_and_dot = sums.sum(axis=0)
    return out, gram_and_dot[:, :rank].copy(), projections[:, : 2 * rank], gram_and_dot[0, -1]


@compiled
def _sweep_range_on_sketch(
    gram: Array,
    x: Iterate,
    inertia: InertialWeights,
    order: Array,
    subproblem: Subproblem,
    out: Array,
    correction: Array,
    anchor: Array,
    basis: Array,
    sample_weight: Array | None,
    sums: Array,
    part: int,
    start: int,
    stop: int,
) -> None:
    """Do `sweep_on_sketch` a block at a time. Each `part` of the items has its entry of `sums`."""
    (rank, n_items), lanes, stride = out.shape, WIDE_BYTES // out.itemsize, BLOCK_STRIDE
    # `work` holds blocks of the basis, of the right-hand side and later v - anchor, and of v.
    move_at, new_at = 3 * rank * stride, 4 * rank * stride
    work = simd.scratch_array(correction[0, 0], (5 * rank + 3) * stride)
    for i in range(5 * rank * stride, work.size, lanes):
        store(work, i, zero_like(load_wide(work, 0)))
    is_gradient = start < 0  # A literal False would compile the sweep once more.
    for first in range(start, stop, BLOCK):
        count = stop - first if stop - first < BLOCK else BLOCK
        projections = sums[first // part, 0]
        new_gram = sums[first // part, 1]
        last = first + count
        copy_block(work, np.intp(0), basis, first, count)
        for i in range(0, count, lanes):
            for k in range(rank):
                rhs = zero_like(load_wide(work, 0))
                for j in range(2 * rank):
                    rhs = fma(load_wide(work, j * stride + i), correction[k, j], rhs)
                rhs = rhs + load_wide(work, (rank + k) * stride + i)
                store(work, move_at + k * stride + i, rhs)
                store_partial(out, k * n_items + first + i, rhs, count - i)
        _sweep_range(
            gram,
            x,
            inertia,
            out,
            is_gradient,
            order,
            subproblem,
            out,
            None,
            lanes,
            None,
            first,
            last,
        )
        copy_block(work, new_at, out, first, count)
        for k in range(rank):
            dot = zero_like(load_wide(work, 0))
            for i in range(0, count, lanes):
                v, at = load_wide(work, new_at + k * stride + i), move_at + k * stride + i
                move = v - load_wide_partial(anchor, k * n_items + first + i, count - i)
                if sample_weight is not None:  # The weighted v replaces rows that have served.
                    weight = load_wide_partial(sample_weight, first + i, count - i)
                    v, move = v * weight, move * weight
                    store(work, k * stride + i, v)
                dot = fma(v, load_wide(work, at), dot)
                store(work, at, move)
            new_gram[0, -1] += simd.sum_lanes64(dot)
        add_block_product(work, move_at, rank, rank * stride, 2 * rank, count, projections)
        weighted_at = new_at if sample_weight is None else 0
        add_block_product(work, weighted_at, rank, new_at, rank, count, new_gram)
        for k in range(rank):
            for j in range(k):
                new_gram[j, k] = new_gram[k, j]
