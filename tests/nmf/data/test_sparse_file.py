"""A sparse matrix on disk, as anndata opens it."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.data import files as disk

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")


@pytest.fixture
def backed(tmp_path, monkeypatch):
    """Writes a matrix, with any of its three arrays replaced, and opens it backed."""
    monkeypatch.setattr(disk, "SHARD_ENTRIES", 500)
    files = []

    def write(X, **arrays):
        files.append(file := h5py.File(tmp_path / f"{len(files)}.h5", "w"))
        anndata.io.write_elem(file, "X", X)
        for name, array in arrays.items():
            del file["X"][name]
            file["X"][name] = array
        return anndata.io.sparse_dataset(file["X"])

    yield write
    for file in files:
        file.close()


@pytest.fixture
def counts(planted):
    X = (5 * planted(200, noise=0.05, density=0.9)[0]).round()
    X[50:90] = X[-3:] = 0
    return sp.csr_matrix(X)


def assert_same_as_in_memory(stored, X, **options):
    ours, local = (SparseNMF(4, max_iter=9, random_state=0, **options) for _ in range(2))
    assert_allclose(ours.fit_transform(stored), local.fit_transform(X), atol=1e-6)
    assert ours.score(stored) == pytest.approx(local.score(X))


def test_read_h5ad(counts, tmp_path):
    with h5py.File(tmp_path / "cells.h5ad", "w") as file:
        anndata.io.write_elem(file, "X", counts)
        for name in "obs", "var":
            anndata.io.write_elem(file, name, {})
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert_same_as_in_memory(cells.X, counts)
    cells.file.close()


@pytest.mark.parametrize(
    "options", [{"beta_loss": 1, "solver": "mu"}, {"missing_values": 0}], ids=str
)
def test_other_losses(backed, counts, options):
    assert_same_as_in_memory(backed(counts), counts, **options)


@pytest.mark.parametrize("values, indices", [("f2", "u2"), (">f8", ">i8"), ("u1", "i8")])
def test_any_stored_types(backed, counts, values, indices):
    arrays = {"data": counts.data.astype(values), "indices": counts.indices.astype(indices)}
    assert_same_as_in_memory(backed(counts, **arrays), counts)


@pytest.mark.parametrize("copies", [1, 2])
def test_unsorted_and_repeated_entries(backed, counts, copies):
    mirrored = sp.csr_matrix(counts.toarray()[:, ::-1])
    stored = backed(
        counts,
        data=np.repeat(mirrored.data / copies, copies),
        indices=np.repeat(counts.shape[1] - 1 - mirrored.indices, copies),
        indptr=copies * mirrored.indptr,
    )
    assert_same_as_in_memory(stored, counts)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"gradient_estimator": "sgd"}, {"solver": "sipalm"}], ids=str)
def test_minibatches_of_sorted_rows(backed, planted, options):
    X, W, _ = planted(600, noise=0.1)
    X = sp.csr_matrix((X * (X > 0.1))[W.argmax(axis=1).argsort()])
    model = SparseNMF(4, **options, batch_size=0.25, max_iter=45, random_state=0).fit(backed(X))
    assert model.reconstruction_err_ < 1.05 * SparseNMF(4).fit(X).reconstruction_err_


@pytest.mark.slow
def test_the_file_is_never_loaded_whole(backed, monkeypatch):
    monkeypatch.setattr(disk, "SHARD_ENTRIES", 1 << 16)
    X = sp.vstack([sp.random(100, 500, 0.5, "csr", random_state=0)] * 100)
    stored, model = backed(X), SparseNMF(2, max_iter=2, random_state=0)
    with threadpool_limits(2):  # Each thread holds a block.
        model.fit(backed(X[:1000]))  # Compiling allocates too.
        tracemalloc.start()
        model.fit(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (X.data.nbytes + X.indices.nbytes) / 4


def test_columns_on_disk_are_refused_with_the_cure(backed, counts):
    with pytest.raises(ValueError, match=r"column-major .*tocsr\(\)"):
        SparseNMF(2).fit(backed(counts.tocsc()))


@pytest.mark.parametrize(
    "name, at, value, message",
    [
        ("indices", -1, 40, "column index 40"),
        ("indices", 0, -1, "column index -1"),
        ("indptr", 7, 10**6, "indptr falls"),
        ("indptr", -1, 10**6, "indptr runs from 0 to 1000000"),
        ("data", -1, -2, "Negative .* row 196"),
    ],
)
def test_a_damaged_file_is_refused(backed, counts, name, at, value, message):
    array = getattr(counts, name).copy()
    array[at] = value
    with pytest.raises(ValueError, match=message):
        SparseNMF(2).fit(backed(counts, **{name: array}))


@pytest.mark.parametrize("name", ["data", "indices", "indptr"])
def test_a_short_array_is_refused(backed, counts, name):
    with pytest.raises(ValueError, match="malformed"):
        SparseNMF(2).fit(backed(counts, **{name: getattr(counts, name)[:-1]}))
