"""Containers in memory: masks, sparse DataFrames, malformed sparse matrices, and the stats."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.data import sources as local
from sk_stibpalm._nmf.data.stats import InputOptions
from sk_stibpalm._nmf.data.validation import check_table, open_rows

COUNTS = np.random.default_rng(0).poisson(1.0, (30, 12)).astype(float)
INCOMPLETE = np.where(COUNTS == 2, np.nan, COUNTS)


def codes(X, **options):
    return SparseNMF(3, max_iter=10, random_state=0, **options).fit_transform(X)


@pytest.mark.parametrize("form", [list, tuple, lambda X: [INCOMPLETE[0].tolist(), *X[1:]]])
def test_a_list_of_masked_rows(form):
    rows = form(np.ma.array(np.where(COUNTS == 2, -999, COUNTS), mask=COUNTS == 2))
    assert_allclose(codes(rows), codes(INCOMPLETE), atol=1e-9)


def sparse_frame(X, fills):
    columns = zip(X.T, np.resize(np.array(fills, object), X.shape[1]), strict=True)
    return pd.DataFrame(
        dict(enumerate(pd.arrays.SparseArray(x, fill_value=fill) for x, fill in columns))
    )


@pytest.mark.parametrize("fills", [[0], [1], [np.nan], [pd.NA], [0, np.nan], [0, 1, 2.5]], ids=str)
@pytest.mark.parametrize("missing", [np.nan, 0, 1])
def test_any_fill_value(fills, missing):
    ours, dense = (
        SparseNMF(2, max_iter=5, random_state=0, missing_values=missing).fit(X)
        for X in (sparse_frame(INCOMPLETE, fills), INCOMPLETE)
    )
    assert_allclose(ours.components_, dense.components_, atol=1e-7)


@pytest.mark.parametrize("dtype, fill", [(int, 0), (int, 2), (bool, False), (bool, True)])
def test_sparse_columns_of_other_types(dtype, fill):
    X = COUNTS.astype(dtype)
    frame = sparse_frame(X, [fill])
    assert_allclose(codes(frame), codes(X), atol=1e-7)
    frame[0] = X[:, 0]
    assert_allclose(codes(frame), codes(X), atol=1e-7)


@pytest.mark.parametrize("fill, missing", [(0, np.nan), (np.nan, 0)])
def test_a_sparse_frame_stays_sparse(fill, missing):
    frame = sparse_frame(np.where(COUNTS, COUNTS, fill).astype(np.float32), [fill])
    model = SparseNMF()
    data = open_rows(check_table(model, frame.add_prefix("gene"), InputOptions(missing), True))
    assert data.stats.n_stored == np.count_nonzero(COUNTS) and data.dtype == np.float32
    assert model.feature_names_in_[3] == "gene3"


def test_nan_that_may_mean_zero_is_refused(monkeypatch):
    def as_in_pandas_3_0(matrix):
        X = matrix.toarray()
        return sparse_frame(np.where(X, X, np.nan), [np.nan])

    monkeypatch.setattr(pd.DataFrame.sparse, "from_spmatrix", as_in_pandas_3_0)
    frame = pd.DataFrame.sparse.from_spmatrix(sp.csr_matrix(COUNTS))
    with pytest.raises(ValueError, match=r"fill value is NaN.*fillna\(0\).*missing_values=0"):
        codes(frame)
    assert_allclose(codes(frame.fillna(0)), codes(COUNTS), atol=1e-7)
    assert_allclose(codes(frame, missing_values=0), codes(COUNTS, missing_values=0), atol=1e-7)
    assert_allclose(codes(sparse_frame(INCOMPLETE, [np.nan])), codes(INCOMPLETE))


def put(at, value):
    def change(array):
        array[at] = value
        return array

    return change


def shorten(array):
    return array[:-1]


COMPRESSED = [
    ("indices", put(-1, 30)),
    ("indices", put(0, -1)),
    ("indices", lambda indices: put(5, 2**32)(indices.astype(np.int64))),
    ("indices", lambda indices: indices + 0.5),
    ("indices", shorten),
    ("data", shorten),
    ("indptr", shorten),
    ("indptr", put(0, -5)),
    ("indptr", put(3, 10**8)),
    ("indptr", put(-1, 10**8)),
]
DAMAGE = [
    *((form, *damage) for form in ("csr", "csc", "bsr") for damage in COMPRESSED),
    ("csr", "indices", put(-1, 12)),
    ("bsr", "indices", put(-1, 4)),
    ("bsr", "data", lambda data: np.ones((len(data), 7, 3))),
    ("coo", "row", put(0, 30)),
    ("coo", "col", put(0, 12)),
    ("coo", "col", put(0, -1)),
    ("coo", "data", shorten),
    ("dia", "offsets", shorten),
    ("dia", "offsets", np.zeros_like),
    ("lil", "data", put(0, [1.0] * 1000)),
    ("lil", "rows", lambda rows: put(0, [10**6] * len(rows[0]))(rows)),
]


@pytest.mark.parametrize("form, name, change", DAMAGE)
def test_a_malformed_sparse_matrix_is_refused(form, name, change):
    X = sp.csr_array(COUNTS)
    X = X.tobsr((2, 3)) if form == "bsr" else X.asformat(form)
    setattr(X, name, change(getattr(X, name)))
    with pytest.raises(ValueError, match="sparse matrix X is malformed: .* Build it again"):
        codes(X)


def test_spare_room_and_stale_flags_do_no_harm():
    clean, X = sp.csr_array(COUNTS), sp.csr_array(COUNTS)
    assert X.has_canonical_format
    X.data = np.r_[np.repeat(clean.data / 2, 2), -1]
    X.indices = np.r_[np.repeat(X.indices, 2), -7].astype(np.int32)
    X.indptr = 2 * clean.indptr
    assert_allclose(codes(X), codes(COUNTS), atol=1e-7)


def test_the_features_of_plain_arrays_are_compared():
    model = SparseNMF(2, max_iter=2).fit(pd.DataFrame(COUNTS).add_prefix("gene"))
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        model.transform(COUNTS)
    model.fit(COUNTS[:, :5])
    assert model.n_features_in_ == 5 and not hasattr(model, "feature_names_in_")
    with pytest.raises(ValueError, match="X has 12 features, but SparseNMF is expecting 5"):
        model.transform(COUNTS)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("missing", [None, np.nan, 0.0, 2.0])
def test_the_statistics_of_a_large_array(monkeypatch, dtype, order, missing):
    monkeypatch.setattr(local, "SHARD_ENTRIES", 1 << 16)
    clean = np.random.default_rng(0).integers(1, 9, (700, 200)).astype(dtype)
    for value in 0.0, -0.0, 1e-40, 3e38, np.nan, -np.nan, np.inf, -np.inf, -1e-40:
        X = np.array(clean, order=order)
        X[400, 150] = X[401, 3] = value
        if value < 0 or value == np.inf or (missing is None and np.isnan(value)):
            with pytest.raises(ValueError, match="row 400, column 150"):
                open_rows(check_table(SparseNMF(), X, InputOptions(missing), True))
            continue
        seen = X[~np.isnan(X) & np.not_equal(X, np.nan if missing is None else missing)]
        stats = open_rows(check_table(SparseNMF(), X, InputOptions(missing), True)).stats
        assert (stats.n_rows, stats.n_stored, stats.n_observed) == (700, X.size, seen.size)
        assert (stats.min_value, stats.max_abs) == (seen.min(), seen.max())
        assert X.flags.writeable


class LazyVariable:
    """Like a netCDF4 variable, which shows its mask only when it is read."""

    def __init__(self, masked):
        self.masked, self.shape = masked, masked.shape

    def __array__(self, dtype=None, copy=None):
        return self.masked


class Image:
    """Like astropy's NDData."""

    def __init__(self, masked):
        self.data, self.mask = masked.data, masked.mask


@pytest.mark.parametrize("kind", [LazyVariable, Image, list, "dask"])
@pytest.mark.parametrize("argument", ["X", "entry_weight"])
def test_a_mask_inside_a_container_is_kept(X, kind, argument):
    if kind == "dask":
        kind = pytest.importorskip("dask.array").from_array
    hidden = np.random.default_rng(0).random(X.shape) < 0.1
    values = X if argument == "X" else np.ones_like(X)
    masked = kind(np.ma.array(np.where(hidden, 1e36, values), mask=hidden))
    model = SparseNMF(4, max_iter=5, random_state=0)
    expected = model.fit(np.where(hidden, np.nan, X)).reconstruction_err_
    assert model.fit(**{"X": X, argument: masked}).reconstruction_err_ == pytest.approx(expected)


def test_pandas_na_may_be_the_weight_of_a_missing_value(X):
    X[3, 4], model = np.nan, SparseNMF(4, max_iter=5, random_state=0)
    expected = model.fit(X, entry_weight=1 + X).components_
    model.fit(pd.DataFrame(X).astype("Float64"), entry_weight=pd.DataFrame(1 + X).astype("Float64"))
    assert_allclose(model.components_, expected, atol=1e-9)


def test_arrow_tables_serve_wherever_frames_do(X):
    pyarrow = pytest.importorskip("pyarrow")

    def table(A, prefix="f"):
        return pyarrow.table({f"{prefix}{j}": column for j, column in enumerate(A.T)})

    plain = SparseNMF(4, fixed_components=X[:1], max_iter=5, random_state=0)
    W = plain.fit_transform(X, entry_weight=1 + X)
    for fixed, weights in (X[:1], 1 + X), (table(X[:1]), table(1 + X)):
        model = SparseNMF(4, fixed_components=fixed, max_iter=5, random_state=0)
        assert_allclose(model.fit_transform(table(X), entry_weight=weights), W, atol=1e-9)
    assert_allclose(
        model.inverse_transform(table(W, "sparsenmf")), W @ plain.components_, atol=1e-9
    )
