"""SparseNMF at scale: memory, large files, growth with the rows, and a Dask cluster.

Without --dense and --sparse it uses patches of a bundled photograph and generated word counts.
The files are written to the temporary folder, and are also loaded whole for the comparison.
The sparse file needs anndata, and is left out without it.
"""

import argparse
import tempfile
import tracemalloc
import warnings
from importlib.util import find_spec
from pathlib import Path

import common
import dask.array as da
import numpy as np
import psutil
import scipy.sparse as sp
from distributed import Client, LocalCluster, wait

from sk_stibpalm import SparseNMF

Matrix = np.ndarray | sp.csr_matrix | da.Array
PARTS = "memory", "file", "sparse-file", "growth", "cluster"


def fit(X: Matrix, rank: int = 32) -> tuple[float, SparseNMF]:
    model = SparseNMF(rank, random_state=0)
    return common.seconds(lambda: model.fit(X), 3, 15), model


def allocated(X: Matrix, model: SparseNMF | None = None) -> int:
    """The peak of what a fit allocates, in bytes. Pages of a mapped file do not count."""
    tracemalloc.start()
    (model or SparseNMF(32, random_state=0)).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(label: str, ours: tuple[float, SparseNMF], local: tuple[float, SparseNMF]) -> None:
    error = ours[1].reconstruction_err_ / local[1].reconstruction_err_
    print(
        f"{label} / in memory: time {ours[0] / local[0]:.2f} ({ours[0]:.1f} s), error {error:.4f}, "
        f"epochs {ours[1].n_iter_} / {local[1].n_iter_}",
        flush=True,
    )


def memory(X: np.ndarray) -> None:
    for dtype in np.float64, np.float32:
        data = X.astype(dtype)
        SparseNMF(32, max_iter=2).fit(data)  # Compiling allocates too.
        print(f"Allocated / size of X in {dtype.__name__}: {allocated(data) / data.nbytes:.2f}")


def disk(X: np.ndarray, gigabytes: float) -> None:
    """The file holds noisy copies of X, in float32."""
    rng, n_rows = np.random.default_rng(0), int(gigabytes * 1e9 / (4 * X.shape[1]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "X.bin"
        with path.open("wb") as file:
            for at in range(0, n_rows, len(X)):
                part = X[: n_rows - at].astype(np.float32)
                (part * (0.9 + 0.2 * rng.random(part.shape, np.float32))).tofile(file)
        stored = np.memmap(path, np.float32, "r", shape=(n_rows, X.shape[1]))
        report(f"A cached file of {gigabytes} GB", fit(stored), fit(np.array(stored)))
        print(f"Allocated for its {n_rows} rows: {allocated(stored) / 1e9:.2f} GB", flush=True)
        del stored


def write_h5ad(path: Path, X: sp.csr_matrix, gigabytes: float) -> None:
    """Noisy copies of X, in float32, appended until the file has that size."""
    import anndata
    import h5py

    rng, part = np.random.default_rng(0), X.astype(np.float32)
    with h5py.File(path, "w") as file:
        for name in "obs", "var":
            anndata.io.write_elem(file, name, {})
        anndata.io.write_elem(file, "X", part, dataset_kwargs={"indptr_dtype": np.int64})
        stored = anndata.io.sparse_dataset(file["X"])
        for _ in range(int(gigabytes * 1e9 / (8 * X.nnz))):
            part.data[:] = X.data * (0.5 + rng.random(X.nnz))
            stored.append(part)


def sparse_disk(X: sp.csr_matrix, gigabytes: float) -> None:
    import anndata

    with tempfile.TemporaryDirectory() as folder:
        write_h5ad(path := Path(folder) / "X.h5ad", X, gigabytes)
        cells, size = anndata.read_h5ad(path, backed="r"), path.stat().st_size
        ours = SparseNMF(20, random_state=0)
        # Minibatches in memory would hold a second copy of X.
        local = SparseNMF(20, gradient_estimator="full", random_state=0)
        SparseNMF(20, max_iter=2).fit(X.astype(np.float32))  # Compiling allocates too.
        peak = allocated(cells.X, ours)
        local.fit(cells.X.to_memory())
        print(
            f"A sparse file of {size / 1e9:.2f} GB and shape {cells.X.shape}: allocated "
            f"{peak / 1e9:.2f} GB ({peak / size:.3f} of it), error / in memory "
            f"{ours.reconstruction_err_ / local.reconstruction_err_:.4f}, "
            f"epochs {ours.n_iter_} / {local.n_iter_}",
            flush=True,
        )
        cells.file.close()


def growth(name: str, X: Matrix) -> None:
    def epoch(data: Matrix) -> float:
        model = SparseNMF(32, gradient_estimator="full", max_iter=15, tol=0).fit(data)
        return float(np.median(np.diff(model.history_["seconds"])))

    stack = sp.vstack if sp.issparse(X) else np.vstack
    X = X.astype(np.float32)
    print(f"An epoch on ten times the rows, {name}: {epoch(stack([X] * 10)) / epoch(X):.1f} times")


def traffic(X: Matrix, rank: int) -> float:
    """The bytes that the machine sends in a full-gradient epoch, to itself included."""
    counts = [psutil.net_io_counters().bytes_sent]
    for epochs in 2, 22:
        SparseNMF(rank, gradient_estimator="full", max_iter=epochs, tol=0, random_state=0).fit(X)
        counts.append(psutil.net_io_counters().bytes_sent)
    return float(np.diff(counts, 2)[0] / 20)


def cluster(matrices: dict[str, tuple[Matrix, int]]) -> None:
    local = {name: fit(X, rank) for name, (X, rank) in matrices.items()}
    options = {"host": "127.0.0.1", "processes": True, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers, Client(workers):
        for name, (X, rank) in matrices.items():
            chunked = da.from_array(X, (-(-X.shape[0] // 2), -1), asarray=False, name=False)
            wait(chunked := chunked.persist())
            SparseNMF(rank, max_iter=2).fit(chunked)  # The workers load the compiled code.
            report(f"Two workers, {name}", fit(chunked, rank), local[name])
            sent, of_H = traffic(chunked.astype(np.float32), rank), 4 * rank * X.shape[1]
            print(f"Sent in an epoch: {sent / 1e6:.2f} MB, {sent / of_H:.1f} times the size of H")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dense", type=Path, help="a dense matrix, as .npy or .npz")
    parser.add_argument("--sparse", type=Path, help="a sparse matrix, as .npz or .mtx")
    parser.add_argument("--gigabytes", type=float, default=4.0, help="the size of each file")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    args = parser.parse_args()
    dense = common.read_matrix(args.dense) if args.dense else common.patches(70_000, 28)
    sparse = common.read_matrix(args.sparse) if args.sparse else common.word_counts(30_000)
    warnings.simplefilter("ignore")
    print(common.describe_machine())
    if "memory" in args.only:
        memory(dense)
    if "file" in args.only:
        disk(dense, args.gigabytes)
    if "sparse-file" in args.only and find_spec("anndata") is None:
        print("Skipping the sparse file: pip install anndata")
    elif "sparse-file" in args.only:
        # Beside short documents the codes, and not X, would be what fills the memory.
        long = sparse if args.sparse else common.word_counts(3000, length=2000)
        sparse_disk(long, args.gigabytes)
    if "growth" in args.only:
        growth("dense", dense)
        growth("sparse", sparse)
    if "cluster" in args.only:
        cluster({"dense": (dense, 32), "sparse": (sparse, 20)})


if __name__ == "__main__":
    main()
