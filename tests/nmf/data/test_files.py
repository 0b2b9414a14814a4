import tracemalloc

import h5py
import joblib
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.data import files as disk


@pytest.fixture(params=["memmap", "h5py", "zarr"])
def store(request, tmp_path):
    """Writes an array to disk, and opens it read-only."""

    def write(X):
        path, chunks = str(tmp_path / "X"), (min(len(X), 700), X.shape[1] // 2)
        if request.param == "memmap":
            X.tofile(path)
            return np.memmap(path, X.dtype, "r", shape=X.shape)
        if request.param == "zarr":
            zarr.open(path, mode="w", shape=X.shape, dtype=X.dtype, chunks=chunks)[:] = X
            return zarr.open(path, mode="r")
        with h5py.File(path, "w") as file:
            file.create_dataset("X", data=X, chunks=chunks)
        return h5py.File(path)["X"]

    return write


@pytest.mark.slow
@pytest.mark.parametrize(
    "dtype, options",
    [
        (np.uint8, {}),
        (np.uint8, {"missing_values": 0}),
        (np.float32, {"beta_loss": 1}),
        (np.float32, {"missing_values": 0}),
        (">f8", {}),
        (">f8", {"max_nonzero_H": 20}),
    ],
    ids=str,
)
def test_same_result_as_in_memory(X, store, dtype, options):
    X = (50 * X).round().astype(dtype)
    on_disk, in_memory = (SparseNMF(4, **options, max_iter=9, random_state=0) for _ in range(2))
    stored = store(X)
    assert_allclose(on_disk.fit_transform(stored), in_memory.fit_transform(X), atol=1e-4)
    assert on_disk.score(stored) == pytest.approx(in_memory.score(X))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"gradient_estimator": "saga"}, {"solver": "sipalm"}], ids=str)
def test_minibatches_of_sorted_rows(planted, store, options):
    X, W, _ = planted(600, noise=0.1)
    X = X[W.argmax(axis=1).argsort()]
    model = SparseNMF(4, **options, batch_size=0.25, max_iter=40, random_state=0).fit(store(X))
    assert model.reconstruction_err_ < 1.05 * SparseNMF(4).fit(X).reconstruction_err_


@pytest.mark.slow
@pytest.mark.parametrize("store", ["memmap", "h5py"], indirect=True)  # Zarr is read as HDF5 is.
def test_the_file_is_never_loaded_or_converted_whole(store):
    X = np.tile(np.random.default_rng(0).integers(0, 255, (1000, 1000), np.uint8), (64, 1))
    stored, model = store(X), SparseNMF(4, max_iter=2, random_state=0)
    model.fit(X[:3000]).transform(X[:3000])  # Compiling allocates too.
    tracemalloc.start()
    with threadpool_limits(2):  # Each thread holds a block.
        W = model.fit(stored).transform(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes * 0.7
    assert_allclose(W[-1000:], model.transform(X[:1000]), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("value", [-1, np.inf])
def test_a_bad_value_in_a_late_block(X, store, value):
    model = SparseNMF(2, random_state=0).fit(X)
    W, bad = model.transform(X), np.ones((9000, 130), np.float32)
    bad[8765, 3] = value
    with pytest.raises(ValueError, match="row 8765, column 3"):
        model.fit(store(bad))
    assert_array_equal(model.transform(X), W)


SOLVERS = "stibpalm", "palm", "ipalm", "tipalm", "spring", "sipalm", "cd", "mu"
WAYS = [{"solver": solver} for solver in SOLVERS] + [
    {"gradient_estimator": estimator, "bregman": bregman}
    for estimator in ("sgd", "saga", "sarah")
    for bregman in ("auto", "euclidean")
]


@pytest.fixture(scope="module")
def counts():
    """Enough for two shards, dense or sparse."""
    return np.random.default_rng(0).poisson(1.0, (2100, 128)).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
def test_mapping_changes_no_bit(counts, tmp_path, form):
    """joblib maps the arguments of its workers in this way, as in a search with n_jobs=2."""
    X = form(counts)
    mapped = joblib.load(joblib.dump(X, tmp_path / "X")[0], mmap_mode="r")
    for options in WAYS:
        ours, theirs = (SparseNMF(3, max_iter=2, random_state=0, **options) for _ in range(2))
        assert_array_equal(ours.fit_transform(mapped), theirs.fit_transform(X), str(options))
        assert_array_equal(ours.components_, theirs.components_, str(options))


@pytest.mark.slow
@pytest.mark.parametrize("store", ["memmap"], indirect=True)
@pytest.mark.parametrize("limit", [1, 3])
def test_a_memmap_is_not_copied_beyond_the_memory(store, monkeypatch, limit):
    """With memory to spare, this solver copies X twice."""
    X = np.tile(np.random.default_rng(0).integers(0, 255, (100, 1000), np.uint8), (160, 1))
    monkeypatch.setattr(disk, "memory_limit", lambda: limit * X.nbytes)
    stored, model = store(X), SparseNMF(2, solver="spring", max_iter=1, random_state=0)
    with threadpool_limits(1):
        model.fit(stored)  # Compiling allocates too.
        tracemalloc.start()
        model.fit(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * X.nbytes  # One working copy is four times X.


class Sliced(zarr.Array):
    """Stands in for a Zarr array of a release with uneven chunks, and notes what is read."""

    shape = dtype = read_chunk_sizes = None

    def __init__(self, X, heights, extra_columns=0):
        shape, sizes = (len(X), X.shape[1] - extra_columns), (heights, X.shape[1:])
        vars(self).update(X=X, shape=shape, dtype=X.dtype, read_chunk_sizes=sizes, starts=set())

    @property
    def chunks(self):
        raise NotImplementedError("Only defined for regular chunk grids.")

    def __getitem__(self, rows):
        self.starts.add(rows.start)
        return self.X[rows]


def test_uneven_chunks_are_read_whole(X, monkeypatch):
    monkeypatch.setattr(disk, "SHARD_ENTRIES", 20 * X.shape[1])
    stored = Sliced(X, (5, 12, 30, 1, 12))
    ours, local = (SparseNMF(4, max_iter=9, random_state=0) for _ in range(2))
    assert_allclose(ours.fit_transform(stored), local.fit_transform(X), atol=1e-7)
    assert stored.starts == {0, 17, 47}


def test_a_block_of_another_shape_is_refused(X):
    with pytest.raises(ValueError, match=r"block of shape \(60, 40\) in place of \(60, 30\)"):
        SparseNMF(2).fit(Sliced(X, (60,), extra_columns=10))
