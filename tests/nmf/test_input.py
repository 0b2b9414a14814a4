"""Awkward input gives the right result, and bad input a useful error."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sk_stibpalm import Inertia, SparseNMF, non_negative_factorization

COUNTS = np.random.default_rng(0).poisson(1.0, (30, 12)).astype(float)
WAYS = pytest.mark.parametrize(
    "options",
    [{}, {"beta_loss": 1}, {"solver": "mu"}, {"solver": "spring"}, {"gradient_estimator": "sgd"}],
    ids=str,
)


def messy_csr(X):
    """Each entry twice at half its value, in falling order, with 64-bit indices."""
    rows, columns = np.nonzero(X[:, ::-1])
    rows, columns = np.repeat(rows, 2), np.repeat(X.shape[1] - 1 - columns, 2)
    matrix = sp.csr_matrix(X.shape)
    matrix.data, matrix.indices = X[rows, columns] / 2, columns.astype(np.int64)
    matrix.indptr = np.searchsorted(rows, np.arange(len(X) + 1)).astype(np.int64)
    matrix.has_canonical_format = matrix.has_sorted_indices = False
    return matrix


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    **{
        f"{name}_{kind}": getattr(sp, f"{name}_{kind}")
        for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for kind in ("matrix", "array")
    },
    "messy csr": messy_csr,
    "sparse integers": lambda X: sp.csr_array(X.astype(np.int8)),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "read-only": read_only,
    "big-endian": lambda X: X.astype(">f8"),
    "uint8": lambda X: X.astype(np.uint8),
    "float16": lambda X: X.astype(np.float16),
    "longdouble": lambda X: X.astype(np.longdouble),
    "lists": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "objects": lambda X: pd.DataFrame(X).astype(object),
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "sparse frame of ones": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 1)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("beta", [1, 2])
def test_every_form_gives_the_clean_result(form, beta):
    clean, model = (SparseNMF(3, beta_loss=beta, max_iter=20, random_state=0) for _ in range(2))
    W = model.fit_transform(FORMS[form](COUNTS))
    assert_allclose(W, clean.fit_transform(COUNTS), atol=1e-7)
    assert_allclose(model.components_, clean.components_, atol=1e-7)


def test_booleans_and_pandas_missing_values():
    def codes(X):
        return SparseNMF(3, max_iter=20, random_state=0).fit_transform(X)

    for form in (np.asarray, sp.csr_array, pd.DataFrame):
        assert_allclose(codes(form(COUNTS > 0)), codes(1.0 * (COUNTS > 0)), atol=1e-7)
    incomplete = np.where(COUNTS == 2, np.nan, COUNTS)
    assert_allclose(codes(pd.DataFrame(incomplete).astype("Int64")), codes(incomplete), atol=1e-7)


def test_input_is_never_changed():
    X, dense = messy_csr(COUNTS), np.where(COUNTS == 2, np.nan, COUNTS)
    before = copy.deepcopy([X.data, X.indices, X.indptr, dense])
    for data in X, dense:
        SparseNMF(3, missing_values=1).fit(data).partial_fit(data).score(data)
    for now, old in zip([X.data, X.indices, X.indptr, dense], before, strict=True):
        assert_array_equal(now, old)


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("first, second", [(np.float64, np.float32), (np.float32, np.float64)])
def test_transform_in_the_other_precision(X, first, second, beta):
    model = SparseNMF(4, beta_loss=beta, random_state=0)
    W = model.fit_transform(X.astype(first))
    other = model.transform(X.astype(second))
    assert other.dtype == second
    assert_allclose(other, W, atol=1e-4)


@pytest.mark.slow
@WAYS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-30, 1e3, 1e30])
def test_the_scale_changes_nothing(X, scale, dtype, options):
    if options == {"solver": "mu"}:  # Like scikit-learn's, its NNDSVD depends on the scale.
        options = {**options, "init": "random"}
    plain, scaled = (SparseNMF(4, **options, random_state=0) for _ in range(2))
    expected = plain.fit_transform(X.astype(dtype)) @ plain.components_
    W = scaled.fit_transform((scale * X).astype(dtype))
    assert_allclose(W.astype(float) @ scaled.components_ / scale, expected, atol=1e-4)
    assert scaled.n_iter_ == plain.n_iter_
    power = options.get("beta_loss", 2) / 2
    assert scaled.reconstruction_err_ / scale**power == pytest.approx(
        plain.reconstruction_err_, rel=1e-4
    )


@pytest.mark.parametrize("scale", [1e-300, 1e-30, 1e3, 1e30, 1e300])
def test_the_scale_changes_nothing_in_mixed_precision(planted, scale):
    X = planted(400, 100, noise=0.05)[0]
    plain, scaled = (SparseNMF(4, random_state=0).fit(s * X) for s in (1, scale))
    assert scaled.n_iter_ == plain.n_iter_
    assert scaled.reconstruction_err_ / scale == pytest.approx(plain.reconstruction_err_, rel=1e-5)


@pytest.mark.slow
@WAYS
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_zero_rows_columns_and_matrices(X, form, options):
    X[3], X[:, 5] = 0, 0
    model = SparseNMF(4, **options, random_state=0)
    fitted = model.inverse_transform(model.fit_transform(form(X)))
    assert not fitted[3].any() and fitted[:, 5].max() < 1e-3
    assert np.abs(fitted - X).mean() < 0.06
    assert not model.fit_transform(form(0 * X)).any()
    assert model.reconstruction_err_ == 0 and np.isfinite(model.components_).all()
    assert np.isfinite(model.transform(X)).all()


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    "shape, rank", [((3, 8), 5), ((20, 4), 4), ((20, 4), 9), ((1, 5), 1), ((5, 1), 2), ((1, 1), 3)]
)
def test_a_rank_that_reaches_a_dimension_is_exact(relative_error, form, shape, rank):
    X = np.random.default_rng(0).random(shape)
    model = SparseNMF(rank, random_state=0)
    assert relative_error(X, model.fit_transform(form(X)), model.components_) < 1e-3


@pytest.mark.parametrize("beta", [1, 2])
def test_two_proportional_rows_at_rank_one(beta):
    X, model = [[1, 2, 0], [3, 6, 0]], SparseNMF(1, beta_loss=beta)
    assert_allclose(model.fit_transform(X) @ model.components_, X, atol=1e-10)


@pytest.mark.parametrize("n", [30, 1500])
def test_an_exact_sparse_matrix_has_a_true_error(planted, n):
    X = planted(n, n, rank=2, density=0.2)[0]
    model = SparseNMF(2, random_state=0)
    error = np.linalg.norm(model.fit_transform(sp.csr_array(X)) @ model.components_ - X)
    assert model.reconstruction_err_ == pytest.approx(error, abs=1e-12)
    assert error < 1e-5 * np.linalg.norm(X)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("beta", [1, 2])
def test_huge_counts(form, beta):
    X = COUNTS.clip(0, 3).astype(np.int64)
    small, huge = (
        SparseNMF(3, beta_loss=beta, random_state=0).fit(form(X * k)) for k in (1, 2**61)
    )
    expected = small.reconstruction_err_ * 2 ** (61 * beta / 2)
    assert huge.reconstruction_err_ == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("solver", ["stibpalm", "mu"])
def test_a_denormal_entry_under_kullback_leibler(form, solver):
    X = COUNTS.copy()
    errors = []
    for X[0, 0] in 0, 1e-323:
        model = SparseNMF(3, beta_loss=1, solver=solver, random_state=0)
        errors.append(model.fit(form(X)).reconstruction_err_)
    assert errors[1] == pytest.approx(errors[0])


@WAYS
@pytest.mark.parametrize("l1_ratio, alpha", [(1, 1e4), (0, 1e4), (0.5, 1e300)])
def test_a_crushing_penalty_warns(X, options, l1_ratio, alpha):
    model = SparseNMF(4, alpha_W=alpha, l1_ratio=l1_ratio, **options, random_state=0)
    with pytest.warns(UserWarning, match="drove the whole factorisation to zero"):
        model.fit(X)
    assert model.inverse_transform(model.transform(X)).max() < 1e-3
    assert np.isfinite(model.reconstruction_err_)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize(
    "value, message", [(-2.5, "Negative values .* -2.5"), (np.inf, "infinity"), (np.nan, "NaN")]
)
def test_a_bad_value_is_located(X, form, value, message):
    model = SparseNMF(2, missing_values=None).fit(X)
    X[17, 4] = value
    for method in model.fit, model.transform, model.partial_fit, model.score:
        with pytest.raises(ValueError, match=f"{message}.* row 17, column 4"):
            method(form(X))


@pytest.mark.parametrize(
    "X, message",
    [
        (np.ones((0, 3)), "0 sample"),
        (np.ones((3, 0)), "0 feature"),
        (np.ones(3), "Expected 2D array"),
        (np.ones((2, 2, 2)), "dim 3"),
        (np.ones((2, 2), complex), "Complex"),
        (np.full((2, 2), np.nan), "no observed entry"),
        (pd.DataFrame({"age": [1, 2], "city": ["a", "b"]}), "Column 'city'"),
        (pd.DataFrame({"day": pd.to_datetime([0, 1])}), "Column 'day'"),
    ],
)
def test_unusable_data(X, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF(1).fit(X)


@pytest.mark.parametrize("name", sorted(set(SparseNMF().get_params()) - {"fixed_components"}))
def test_impossible_parameters_are_named(X, name):
    allowed = {"missing_values": "nan -1", "beta_loss": "-1"}
    allowed |= dict.fromkeys(["shuffle", "verbose", "warm_start", "sum_to_one"], "True")
    for value in np.nan, np.inf, True, -1, "wrong", [1, 2, 3]:
        if str(value) not in allowed.get(name, "").split():
            with pytest.raises(ValueError, match=f"'{name}' parameter must be .* Got"):
                SparseNMF(**{name: value}).fit(X)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n_components": 10**9}, "n_components=1000000000 needs .* the limit is"),
        ({"n_components": 50, "init": "nndsvd"}, "use init='random'"),
        ({"beta_loss": 1, "solver": "cd"}, "solver 'cd' does not handle"),
        ({"beta_loss": 1, "bregman": "gram"}, "bregman='gram' needs the Frobenius"),
        ({"solver": "mu", "inertia": Inertia(gamma1=0.5)}, "Leave gamma1"),
        ({"init": "custom", "n_init": 2}, "n_init must be 1"),
        ({"init": "custom"}, "H is missing"),
        ({"n_components": 1, "fixed_components": np.ones((2, 40))}, "2 or more"),
        ({"fixed_components": np.ones((2, 3))}, "fixed_components.*Expected 40"),
        ({"fixed_components": -np.ones((2, 40))}, "Negative.*fixed_components"),
    ],
)
def test_what_cannot_work_is_refused_by_name(X, options, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF(**options).fit(X)


def test_other_refusals(X):
    with pytest.raises(ValueError, match="cannot use gradient_estimator='saga'"):
        SparseNMF(2, gradient_estimator="saga").partial_fit(X)
    with pytest.raises(ValueError, match="n_components=1000000000 needs"):
        SparseNMF(10**9).partial_fit(X)
    with pytest.raises(ValueError, match="max_nonzero_H must be None"):
        non_negative_factorization(X, H=X[:2], update_H=False, max_nonzero_H=3)
    with pytest.raises(ValueError, match="beta_loss <= 0 and X contains zeros"):
        SparseNMF(2, beta_loss="itakura-saito").fit(COUNTS)
    with pytest.raises(ValueError, match="codes have 2"):
        SparseNMF(2).fit(X).inverse_transform(X)


def test_the_memory_limit_counts_the_padding_of_a_small_rank(monkeypatch):
    """Sparse products pad rank 1 to 8, which takes more than the factors do."""
    monkeypatch.setattr("sk_stibpalm._nmf.problems.base.memory_limit", lambda: 20_000_000)
    X = sp.csr_array(([1.0, 2.0], ([0, 1], [0, 99_999])))
    assert SparseNMF(1, max_iter=1).fit(X.toarray()).n_components_ == 1
    with pytest.raises(ValueError, match="n_components=1 needs"):
        SparseNMF(1).fit(X)


def test_gram_matrices_for_missing_values_are_refused_before_they_are_made(monkeypatch):
    """At rank 60 one for each row needs 1800 numbers, and the residuals only one for each entry."""
    monkeypatch.setattr("sk_stibpalm._nmf.problems.base.memory_limit", lambda: 25_000_000)
    X = sp.csr_array(sp.random(2000, 1000, density=0.01, random_state=0))
    model = SparseNMF(60, missing_values=0, max_iter=1, tol=0)
    assert model.fit(X).n_components_ == 60
    with pytest.raises(ValueError, match="n_components=60 needs"):
        model.set_params(max_nonzero_H=100).fit(X)
