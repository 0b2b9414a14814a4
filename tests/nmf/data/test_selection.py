"""Rows and entries of weight 0 are dropped, whatever they hold and wherever X lies."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sk_stibpalm import ConsensusNMF, SparseNMF

RNG = np.random.default_rng(0)
X = RNG.gamma(1, 1, (90, 3)) @ RNG.gamma(1, 1, (3, 12)) + RNG.random((90, 12))
V = RNG.lognormal(size=X.shape)
COUNTS = RNG.integers(0, 3, 90) * (np.arange(90) // 30 != 1)  # A whole block is dropped too.
KEPT = COUNTS > 0


@pytest.fixture(params=["array", "csr", "h5py", "anndata", "dask"])
def contain(request, tmp_path, monkeypatch):
    monkeypatch.setattr("sk_stibpalm._nmf.data.files.SHARD_ENTRIES", 100)
    if request.param == "dask":
        return lambda A: pytest.importorskip("dask.array").from_array(A, (30, 7))
    if request.param in ("array", "csr"):
        return np.array if request.param == "array" else sp.csr_array
    file = pytest.importorskip("h5py").File(tmp_path / "X.h5", "w")
    request.addfinalizer(file.close)
    if request.param == "h5py":
        return lambda A: file.create_dataset(str(len(file)), data=A)
    io = pytest.importorskip("anndata.io")

    def write(A):
        io.write_elem(file, name := str(len(file)), sp.csr_matrix(A))
        return io.sparse_dataset(file[name])

    return write


@pytest.mark.parametrize("fill", [1e20, -9999, np.inf])
@pytest.mark.parametrize("options", [{}, {"beta_loss": 1}], ids=str)
def test_a_row_of_weight_zero_is_as_if_absent(contain, fill, options):
    start = {"W": np.ones((90, 3)) + X[:, :3], "H": X[:3]}
    model = SparseNMF(3, init="custom", max_iter=4, tol=0, **options)
    expected = model.fit_transform(X[KEPT], W=start["W"][KEPT], H=X[:3], sample_weight=COUNTS[KEPT])
    H, error, score = (
        model.components_,
        model.reconstruction_err_,
        model.score(X[KEPT], sample_weight=COUNTS[KEPT]),
    )
    filled = np.where(KEPT[:, None], X, fill)
    filled[30] = X[30]
    given = contain(filled)
    W = np.asarray(model.fit_transform(given, **start, sample_weight=COUNTS))
    assert_allclose(model.components_, H, rtol=1e-6, atol=1e-9)
    assert model.reconstruction_err_ == pytest.approx(error)
    assert model.score(given, sample_weight=COUNTS) == pytest.approx(score)
    assert_allclose(W[KEPT], expected, atol=1e-4)
    assert_allclose(W[30:31], model.transform(X[30:31]), atol=1e-4)
    assert not W[31:60].any()


def test_entry_weights_follow_their_rows(contain):
    model = SparseNMF(3, max_iter=4, tol=0, random_state=0)
    expected = model.fit(X[KEPT], sample_weight=COUNTS[KEPT], entry_weight=V[KEPT]).components_
    model.fit(contain(X), sample_weight=COUNTS, entry_weight=contain(V))
    assert_allclose(model.components_, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("contain", ["anndata"], indirect=True)
def test_dask_takes_weights_from_a_sparse_file(contain):
    chunked = pytest.importorskip("dask.array").from_array(X, (30, -1))
    model = SparseNMF(3, max_iter=4, tol=0, random_state=0)
    expected = model.fit(X, entry_weight=V).components_
    assert_allclose(model.fit(chunked, entry_weight=contain(V)).components_, expected, atol=1e-6)


@pytest.mark.parametrize("fill", [1e20, -9999, np.inf])
@pytest.mark.parametrize(
    "weights", [V > 0.4, KEPT[:, None], np.arange(12) != 3], ids=["entries", "rows", "columns"]
)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_what_an_entry_of_weight_zero_holds_does_not_matter(form, weights, fill):
    model = SparseNMF(3, max_iter=4, random_state=0)
    W = model.fit_transform(form(X), entry_weight=weights)
    assert_array_equal(
        model.fit_transform(form(np.where(weights, X, fill)), entry_weight=weights), W
    )


def test_an_error_names_the_row_as_the_user_counts(contain):
    bad, row = X.copy(), np.flatnonzero(KEPT)[-1]
    bad[row, 5] = -1
    with pytest.raises(ValueError, match=f"row {row}, column 5"):
        SparseNMF(3).fit(contain(bad), sample_weight=COUNTS)


def test_streams_and_a_consensus_drop_rows_too():
    filled = np.where(KEPT[:, None], X, -9999)
    for method, make in [
        ("partial_fit", lambda: SparseNMF(3, random_state=0)),
        ("fit", lambda: ConsensusNMF(SparseNMF(2), n_runs=2, random_state=0)),
    ]:
        found = getattr(make(), method)(filled, sample_weight=KEPT)
        assert_allclose(found.components_, getattr(make(), method)(X[KEPT]).components_)


@pytest.mark.parametrize(
    "zeros", [{"sample_weight": np.zeros(90)}, {"entry_weight": 0 * V}], ids=["rows", "entries"]
)
def test_a_batch_without_any_weight_changes_nothing(zeros):
    plain, model = (SparseNMF(3, random_state=0) for _ in range(2))
    for _ in range(2):
        model.partial_fit(-X, **zeros).partial_fit(X)
        assert_array_equal(model.components_, plain.partial_fit(X).components_)
