"""The compiled loops against NumPy, SciPy and brute force."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from sk_stibpalm._nmf.constraints import ElasticNet, NonNegative
from sk_stibpalm._nmf.data.rows import Factor
from sk_stibpalm._nmf.data.units import Units, read_rows
from sk_stibpalm._nmf.data.weights import RawRows
from sk_stibpalm._nmf.kernels import dense as products
from sk_stibpalm._nmf.kernels.hals import Subproblem, project_sparse, sweep
from sk_stibpalm._nmf.kernels.nnls import solve_codes
from sk_stibpalm._nmf.losses.beta import Beta
from sk_stibpalm._nmf.updates import ResidualUpdate
from sk_stibpalm._runtime.threads import limit_blas
from sk_stibpalm._solver import Iterate

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# Around the widths of the vectors and tiles.
SHAPES = pytest.mark.parametrize("rank, length", [(1, 1), (3, 65), (9, 31), (33, 300), (97, 130)])


def close(found, expected, dtype):
    assert_allclose(found, expected, atol=300 * np.finfo(dtype).eps * np.abs(expected).max())


@DTYPES
def test_projection_is_the_nearest_of_all_supports(dtype):
    rng = np.random.default_rng(0)
    for trial in range(150):
        length = rng.integers(1, 8)
        limit = int(rng.integers(1, length + 1))
        v = rng.integers(-2, 4, length) if trial % 2 else rng.standard_normal(length)
        v = (v * 10.0 ** rng.integers(-15, 15)).astype(dtype)
        best = min(
            ((v - np.where(np.isin(range(length), kept), v.clip(0), 0)).astype(float) ** 2).sum()
            for kept in combinations(range(length), limit)
        )
        found = project_sparse(v[None], limit)[0]
        assert found.min() >= 0 and np.count_nonzero(found) <= limit
        assert ((v - found).astype(float) ** 2).sum() == pytest.approx(best, rel=1e-12, abs=0)


@DTYPES
@pytest.mark.parametrize("limit", [1, 50, 199])
def test_projection_of_long_rows_keeps_the_first_of_ties(dtype, limit):
    values = np.random.default_rng(0).integers(-3, 9, (4, 200)).astype(dtype)
    ranks = np.argsort(-values, kind="stable").argsort()
    assert_array_equal(project_sparse(values, limit), np.where(ranks < limit, values.clip(0), 0))


@DTYPES
@SHAPES
@pytest.mark.parametrize("limit, is_large", [(None, False), (None, True), (20, False)])
def test_sweep(monkeypatch, dtype, rank, length, limit, is_large):
    if is_large:  # A factor beyond the cache is swept in wider strips.
        monkeypatch.setattr("sk_stibpalm._nmf.kernels.hals._CACHED_FACTOR_BYTES", 0)
    rng = np.random.default_rng(0)
    other = rng.standard_normal((rank, 3 * rank))
    gram, order = other @ other.T / rank, rng.integers(rank, size=2 * rank)
    center, gradient = rng.random((2, rank, length)).astype(dtype)
    size, l1, l2 = 0.7, 0.1, 0.2
    v = center.astype(float)
    for k in order:
        derivative = size * (gradient[k] + l1 + l2 * v[k]) + gram[k] @ (v - center)
        v[k] = np.maximum(v[k] - derivative / (gram[k, k] + size * l2), 0)
        v[k, np.argsort(-v[k])[limit or length :]] = 0
    found, _ = sweep(
        gram, Iterate.at(center), gradient, order, Subproblem(size, l1, l2), None, limit
    )
    close(found, v, dtype)


@DTYPES
@SHAPES
def test_dense_products(dtype, rank, length):
    rng = np.random.default_rng(0)
    x, rhs = rng.random((2, rank, length)).astype(dtype)
    matrix = rng.random((rank, rank))
    close(products.gram(x), x.astype(float) @ x.T, dtype)
    close(products.quadratic_gradient(matrix, x, rhs, 3.0), 3 * (matrix @ x - rhs), dtype)


@DTYPES
@SHAPES
def test_sparse_products(dtype, rank, length):
    rng = np.random.default_rng(0)
    X = rng.random((37, length)) * (rng.random((37, length)) < 0.3)
    X[0] = 1
    W, H = (rng.random((rank, n)).astype(dtype) for n in X.shape)
    rows = read_rows(Units(dtype), None, False, True, False, RawRows(sp.csr_array(X)))
    ratios = X / (W.T @ H)
    factors = Factor(W), Factor(H)
    close(rows.dot_Xt(Factor(H)), H @ X.T, dtype)
    close(rows.dot_X(Factor(W)), W @ X, dtype)
    close(rows.fitted(*factors), (W.T @ H)[X > 0], dtype)
    close(rows.ratio_product(*factors, 0.0, 0.0, True)[0], H @ ratios.T, dtype)
    close(rows.ratio_product(*factors, 0.0, 0.0, False)[0], W @ ratios, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [5, 20, 70])
@pytest.mark.parametrize("stacked", [False, True])
def test_long_sparse_rows_in_blocks_on_any_number_of_threads(use_threads, rank, stacked):
    rng = np.random.default_rng(0)
    X = rng.random((300, 6500)) * (rng.random((300, 6500)) < np.linspace(0.2, 0, 6500))
    X[7], X[9, :5000] = 0, 0
    W, H = (rng.random((rank, n), np.float32) for n in X.shape)
    ratios, found = X / (W.T @ H), []
    for count in 1, 3:
        use_threads(count)
        with limit_blas():
            rows = read_rows(
                Units(np.float32), None, False, True, stacked, RawRows(sp.csr_array(X))
            )
            of_ratios = [
                rows.ratio_product(Factor(W), Factor(H), 0.0, 0.0, c)[0] for c in (True, False)
            ]
            found.append([rows.dot_Xt(Factor(H)), rows.dot_X(Factor(W)), *of_ratios])
        assert (rows.stacked is not None) == stacked
    for serial, shared, expected in zip(
        *found, [H @ X.T, W @ X, H @ ratios.T, W @ ratios], strict=True
    ):
        close(serial, expected, np.float32)
        assert_array_equal(serial, shared)


@DTYPES
@pytest.mark.parametrize("rank", [1, 6, 19])
def test_sweeps_on_residuals_are_those_on_each_gram_matrix(dtype, rank):
    rng = np.random.default_rng(0)
    V = rng.random((45, 30)) * (rng.random((45, 30)) < rng.random((45, 1)))
    V[3] = 0
    weights = read_rows(Units(dtype), None, False, False, False, RawRows(sp.csr_array(V)))
    H, center, gradient = (rng.random((rank, n)).astype(dtype) for n in (30, 45, 45))
    grams = np.einsum("kj,ij,lj->ikl", H, V, H)
    close(weights.row_grams(Factor(H), slice(1, None, 2)), grams[1::2], dtype)

    order, (size, l1, l2), v = (
        rng.integers(rank, size=3 * rank),
        (0.7, 0.1, 0.2),
        center.astype(float),
    )
    for k in order:
        derivative = size * (gradient[k] + l1 + l2 * v[k]) + np.einsum(
            "il,li->i", grams[:, k], v - center
        )
        v[k] = np.maximum(v[k] - derivative / (grams[:, k, k] + size * l2), 0)
    update = ResidualUpdate(ElasticNet(NonNegative(), l1, l2), 3)
    close(update.sweep((weights, Factor(H)), order, center, gradient, size), v, dtype)


def residuals(H, X, limit=None):
    codes = np.zeros((len(X), len(H)))
    solve_codes((H @ H.T)[None], X @ H.T, codes, 1e-12 * (H * H).sum(axis=1), limit)
    assert codes.min() >= 0 and np.count_nonzero(codes, axis=1).max() <= (limit or len(H))
    return np.linalg.norm(codes @ H - X, axis=1)


@pytest.mark.parametrize("rank, n_features", [(1, 3), (6, 20), (12, 5), (30, 30)])
def test_codes_match_scipy_even_with_repeated_and_zero_components(rank, n_features):
    rng = np.random.default_rng(0)
    H, X = rng.random((rank, n_features)), rng.random((20, n_features))
    H = np.vstack([H, H[:1], 0 * H[:1]])
    assert_allclose(residuals(H, X), [nnls(H.T, x)[1] for x in X], atol=1e-6)


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_limited_codes_are_nearly_those_of_the_best_support(limit):
    rng = np.random.default_rng(0)
    H, X = rng.random((7, 15)), rng.random((40, 15))
    best = [min(nnls(H[list(s)].T, x)[1] for s in combinations(range(7), limit)) for x in X]
    assert (residuals(H, X, limit) / best).mean() < (1.005 if limit > 1 else 1 + 1e-12)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_refined_codes_recover_from_a_fitted_value_of_zero(form):
    """The guess lacks the only component that can explain the last two features."""
    H, guess = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]]), np.array([[2.0], [0]])
    X = form(np.array([[2.0, 2, 3, 3]]))
    rows = read_rows(Units(np.float64), None, False, True, False, RawRows(X))
    W, _ = Beta(1.0, floor=1e-150).refine_codes(rows, guess, Factor(H), NonNegative(), 1e-8)
    assert_allclose(W.ravel(), [2, 3], rtol=1e-6)
