"""The compiled beta-divergences against NumPy, finite differences and SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.data.rows import Factor
from sk_stibpalm._nmf.data.units import Units, read_rows
from sk_stibpalm._nmf.data.weights import RawRows
from sk_stibpalm._nmf.losses import Beta

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# Around the widths of the vectors and tiles.
SHAPES = [(1, 1, 1), (5, 70, 3), (67, 7, 7), (33, 130, 17), (130, 33, 34)]


def entrywise(X, Y, beta):
    with np.errstate(divide="ignore", invalid="ignore"):
        if beta == 0:
            return X / Y - np.log(X / Y) - 1
        if beta == 1:
            return np.where(X > 0, X * np.log(X / Y), 0) - X + Y
        return (X**beta + (beta - 1) * Y**beta - beta * X * Y ** (beta - 1)) / (beta * (beta - 1))


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("beta", [-0.5, 0, 0.5, 1, 1.5, 3])
@pytest.mark.parametrize(
    "form", ["dense", "tiled", "strided", "nan", "sparse", "sparse nan", "stored"]
)
def test_terms_and_value(dtype, beta, form):
    rng = np.random.default_rng(0)
    for n, d, rank in SHAPES:
        W, H = (rng.uniform(0.1, 1, (rank, size)).astype(dtype) for size in (n, d))
        X = (rng.lognormal(0, 2, (n, d)) * (rng.random((n, d)) < (0.8 if beta > 0 else 2))).astype(
            dtype
        )
        seen = rng.random((n, d)) < 0.7 if "nan" in form else X > 0 if form == "stored" else X >= 0
        given = np.where(seen | (form == "stored"), X, np.nan)
        given = sp.csr_array(given) if form[:2] in ("sp", "st") and form != "strided" else given
        given = np.repeat(given, 2, axis=0)[::2] if form == "strided" else given
        missing = 0 if form == "stored" else np.nan if "nan" in form else None
        rows = read_rows(
            Units(dtype), missing, missing is not None, True, form == "tiled", RawRows(given)
        )
        loss, Y, rtol = Beta(beta, 1e-15), W.T.astype(float) @ H, 300 * float(np.finfo(dtype).eps)
        plus, minus = seen * Y ** (beta - 1), seen * X * Y ** (beta - 2)
        value = entrywise(X.astype(float), Y, beta)[seen].sum()
        codes = loss.code_terms_and_value(rows, Factor(W), Factor(H))
        components = loss.component_terms_and_value(rows, Factor(W), Factor(H), None)
        for (found, found_value), parts in (
            (codes, (H @ plus.T, H @ minus.T)),
            (components, (W @ plus, W @ minus)),
        ):
            assert_allclose(found.lhs + 0 * parts[0], parts[0], rtol, rtol * parts[0].max())
            assert_allclose(found.rhs, parts[1], rtol)
            assert found_value == pytest.approx(value, rel=10 * rtol)


@DTYPES
def test_tiled_products(dtype):
    rng = np.random.default_rng(0)
    for n, d, rank in SHAPES:
        X, W, H = (rng.random(shape).astype(dtype) for shape in ((n, d), (rank, n), (rank, d)))
        rows = read_rows(Units(dtype), None, False, True, True, RawRows(X))
        assert_allclose(rows.dot_Xt(Factor(H)), H @ X.T, 30 * np.finfo(dtype).eps)
        assert_allclose(rows.dot_X(Factor(W)), W @ X, 30 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5])
@pytest.mark.parametrize("form", ["dense", "sparse", "nan", "stored"])
def test_codes_are_minima(planted, maximum_likelihood_codes, beta, form):
    X, _, H = planted(8, 40, rank=6, noise=0.2)
    X, H = X * (X > 0.2) if beta >= 1 or form == "stored" else X, H + 0.01
    seen = (
        X > 0 if form == "stored" else np.arange(X.size).reshape(X.shape) % 7 > (form == "nan") - 1
    )
    given = {"dense": X, "nan": np.where(seen, X, np.nan)}.get(form, sp.csr_array(X))
    model = SparseNMF(beta_loss=beta, alpha_W=0.002, l1_ratio=0.5, tol=1e-7)
    model.set_params(missing_values=0 if form == "stored" else np.nan).components_ = H
    W = model.transform(given) if seen.all() else maximum_likelihood_codes(model, given)
    for x, at, w in zip(X, seen, W, strict=True):

        def objective(w, x=x, at=at):
            return entrywise(x, w @ H, beta)[at].sum() + 0.08 * (w.sum() / 2 + w @ w / 4)

        best = minimize(objective, w + 1e-3, bounds=[(1e-10, None)] * 6).fun
        assert objective(w) < 1.0005 * best
