import tracemalloc

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from sk_stibpalm import SparseNMF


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


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, ">f8"])
@pytest.mark.parametrize(
    "options", [{}, {"beta_loss": 1}, {"max_nonzero_H": 20}, {"missing_values": 0}], ids=str
)
def test_same_result_as_in_memory(X, store, dtype, options):
    X = (50 * X).round().astype(dtype)
    on_disk, in_memory = (SparseNMF(4, **options, max_iter=9, random_state=0) for _ in range(2))
    stored = store(X)
    assert_allclose(on_disk.fit_transform(stored), in_memory.fit_transform(X), atol=1e-4)
    assert on_disk.score(stored) == pytest.approx(in_memory.score(X))


@pytest.mark.parametrize("options", [{"gradient_estimator": "saga"}, {"solver": "sipalm"}], ids=str)
def test_minibatches_of_sorted_rows(planted, store, options):
    X, W, _ = planted(600, noise=0.1)
    X = X[W.argmax(axis=1).argsort()]
    model = SparseNMF(4, **options, batch_size=0.25, max_iter=40, random_state=0).fit(store(X))
    assert model.reconstruction_err_ < 1.05 * SparseNMF(4).fit(X).reconstruction_err_


def test_the_file_is_never_loaded_or_converted_whole(store):
    X = np.tile(np.random.default_rng(0).integers(0, 255, (1000, 1000), np.uint8), (64, 1))
    stored, model = store(X), SparseNMF(4, max_iter=2, random_state=0)
    model.fit(X[:3000])  # Compiling allocates too.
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
    W, bad = model.transform(X), np.ones((9000, 100), np.float32)
    bad[8765, 3] = value
    with pytest.raises(ValueError, match="row 8765, column 3"):
        model.fit(store(bad))
    assert_array_equal(model.transform(X), W)
