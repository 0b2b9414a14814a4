"""What the parts of SparseNMF cost: an epoch, the projection, transform, start-up, streaming.

Every figure is a ratio of two times. The three matrices default to patches of a bundled
photograph, in the shapes of Fashion-MNIST, ORL and Yale-B.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import common
import numpy as np
from sklearn.decomposition import NMF, MiniBatchNMF
from sklearn.model_selection import GridSearchCV

from sk_stibpalm import SparseNMF

START_UP = """
from time import perf_counter as now
times = [now()]
import sklearn.decomposition, numpy
times.append(now())
from sk_stibpalm import SparseNMF
X = numpy.random.default_rng(0).random((400, 100))
for _ in range(2):
    SparseNMF(10, max_iter=5, tol=0).fit(X)
    times.append(now())
importing, first, second = numpy.diff(times)
print((first - second) / importing)
"""


def epoch(X: Any, rank: int, **options: Any) -> float:
    """The median time of an epoch, late enough for any limit on non-zeros to be in force."""
    model = SparseNMF(rank, gradient_estimator="full", max_iter=40, tol=0, **options)
    return float(np.median([np.diff(model.fit(X).history_["seconds"][-20:]) for _ in range(3)]))


def epochs(tall: np.ndarray, wide: np.ndarray) -> None:
    for dtype in np.float64, np.float32:
        X = tall.astype(dtype)
        W, H = (np.ones((32, n), dtype) for n in X.shape)
        ours = epoch(X, 32)  # With tol=0 it runs in the type of X.
        bare = common.seconds(lambda X=X, W=W, H=H: (W @ X, H @ X.T), 15)
        print(f"A full epoch / its two products in {dtype.__name__}: {ours / bare:.2f}")
    ratio = epoch(wide, 25, max_nonzero_H=0.25) / epoch(wide, 25)
    print(f"An epoch with max_nonzero_H=0.25 / without: {ratio:.2f}")


def speed_up(label: str, models: list, method: str, X: np.ndarray) -> None:
    theirs, ours = (common.seconds(lambda m=m: getattr(m, method)(X), 101, 1.5) for m in models)
    print(f"NMF / SparseNMF, {label}: {theirs / ours:.1f}")


def small_calls(X: np.ndarray) -> None:
    models = [kind(49, random_state=0).fit(X) for kind in (NMF, SparseNMF)]
    speed_up("transform", models, "transform", X)
    speed_up("transform of one row", models, "transform", X[:1])
    models = [kind(5, random_state=0) for kind in (NMF, SparseNMF)]
    speed_up("a 100 x 20 fit", models, "fit_transform", np.random.default_rng(0).random((100, 20)))


def weights(X: np.ndarray) -> None:
    rng, model = np.random.default_rng(0), SparseNMF(16, random_state=0, max_iter=20, tol=0)

    def seconds(X: np.ndarray, **given: np.ndarray) -> float:
        return common.seconds(lambda: model.fit(X, **given), 5)

    for loss in "frobenius", "kullback-leibler":
        model.set_params(beta_loss=loss)
        plain, V = seconds(X), rng.lognormal(0, 1, X.shape)
        rows, entries = (
            seconds(X, sample_weight=rng.integers(1, 3, len(X))),
            seconds(X, entry_weight=V),
        )
        print(f"With sample_weight / without, {loss}: {rows / plain:.2f}")
        print(f"With entry_weight / without, {loss}: {entries / plain:.2f}")
    model.set_params(beta_loss="frobenius")
    few, many = (seconds(A, entry_weight=1 + A) for A in (X, np.tile(X, (10, 1))))
    print(f"With entry_weight, ten times the rows: {many / few:.1f}")


def streaming(X: np.ndarray) -> None:
    def one_pass(model: Any, rows: np.ndarray) -> None:
        for at in range(0, len(rows), 1024):
            model.partial_fit(rows[at : at + 1024])

    times = []
    for kind in MiniBatchNMF, SparseNMF:
        one_pass(kind(32), X[:1024])
        model = kind(32, random_state=0)
        times.append(common.seconds(lambda model=model: one_pass(model, X), 1))
        error = common.relative_error(X, model.transform(X), model.components_)
        print(f"One pass of {kind.__name__}.partial_fit: relative error {error:.4f}")
    print(f"MiniBatchNMF / SparseNMF, that pass: {times[0] / times[1]:.1f}")


def grid_search(X: np.ndarray) -> None:
    grid = {"n_components": [10, 20, 30, 40]}
    searches = [GridSearchCV(SparseNMF(tol=0, max_iter=60), grid, n_jobs=n) for n in (1, 2)]
    searches[1].fit(X[:50])  # Start the worker processes.
    serial, parallel = (common.seconds(lambda s=s: s.fit(X), 3, 20) for s in searches)
    print(f"GridSearchCV with n_jobs=1 / n_jobs=2: {serial / parallel:.2f}")


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command, env = [sys.executable, "-c", START_UP], os.environ | {"NUMBA_CACHE_DIR": cache}
        ratios = [float(subprocess.check_output(command, env=env)) for _ in range(6)]
    print(f"Importing and compiling / importing sklearn.decomposition: {ratios[0]:.1f}")
    print(f"The same in later processes: {np.median(ratios[1:]):.2f}")


def main() -> None:
    shapes = {"tall": (70_000, 28), "wide": (400, 64), "square": (2414, 32)}
    parser = argparse.ArgumentParser(description=__doc__)
    for name in shapes:
        parser.add_argument(f"--{name}", type=Path, help="a dense matrix, as .npy or .npz")
    paths = vars(parser.parse_args())
    tall, wide, square = (
        common.read_matrix(paths[name]) if paths[name] else common.patches(*shape)
        for name, shape in shapes.items()
    )
    warnings.simplefilter("ignore")
    print(common.describe_machine())
    epochs(tall, wide)
    small_calls(square)
    weights(square)
    streaming(tall)
    start_up()
    grid_search(square)


if __name__ == "__main__":
    main()
