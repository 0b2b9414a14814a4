"""What the NMF benchmarks share: matrices, clocks and errors."""

import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.io import mmread
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d


def describe_machine() -> str:
    names = "sk_stibpalm", "scikit-learn", "numpy", "scipy", "numba"
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"{cores}, Python {platform.python_version()}, {versions}"


def read_matrix(path: Path) -> Any:
    """A float64 matrix from .npy, .mtx or .npz: SciPy's sparse format, or with the key X."""
    if path.suffix.lower() == ".mtx":
        X = mmread(path)
    elif path.suffix.lower() == ".npy":
        X = np.load(path)
    else:
        with np.load(path) as stored:
            X = stored["X"] if "X" in stored else sp.load_npz(path)
    X = sp.csr_matrix(X, dtype=np.float64) if sp.issparse(X) else X.astype(np.float64)
    if X.ndim != 2 or not X.min() >= 0 or not 0 < X.max() < np.inf:
        raise ValueError("it is not a matrix of finite values >= 0, some of them positive")
    return X


def read_folder(folder: Path) -> Iterator[tuple[str, Any]]:
    paths = sorted(
        path for path in folder.glob("*") if path.suffix.lower() in (".npy", ".npz", ".mtx")
    )
    found = False
    for path in paths:
        try:
            X = read_matrix(path)
        except (ValueError, OSError, EOFError) as error:
            print(f"Skipping {path.name}: {error}", file=sys.stderr)
            continue
        found = True
        yield path.stem, X
    if not found:
        sys.exit(f"{folder} holds no matrix. Save them as .npy, .npz or .mtx, samples as rows.")


def patches(count: int, side: int) -> np.ndarray:
    """Grey patches of a photograph that comes with scikit-learn."""
    image = load_sample_image("china.jpg").mean(axis=2) / 255
    cut = extract_patches_2d(image, (side, side), max_patches=count, random_state=0)
    return cut.reshape(count, -1)


def word_counts(n_documents: int, n_words: int = 5000, length: int = 80) -> sp.csr_matrix:
    """Documents that each mix two of 40 topics. A topic's words follow Zipf's law."""
    rng = np.random.default_rng(0)
    vocabularies = np.argsort(np.log1p(np.arange(n_words)) + rng.normal(0, 2, (40, n_words)))
    topics = rng.integers(40, size=(n_documents, 2))[:, (np.arange(length) % 3 == 0) * 1]
    places = (n_words ** rng.random(topics.shape)).astype(int) - 1
    rows, words = np.repeat(np.arange(n_documents), length), vocabularies[topics, places].ravel()
    return sp.csr_matrix((np.ones(len(rows)), (rows, words)), (n_documents, n_words))


def seconds(action: Callable[[], Any], most: int = 5, patience: float = 4.0) -> float:
    """The median time of up to `most` calls. None is begun after `patience` seconds."""
    times: list[float] = []
    while len(times) < most and sum(times) < patience:
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def norm(X: Any) -> float:
    return float(np.linalg.norm(X.data if sp.issparse(X) else X))


def relative_error(X: Any, W: np.ndarray, H: np.ndarray) -> float:
    """|X - W H| / |X|, without forming W H."""
    gain = 2 * np.sum((X @ H.T) * W) - np.sum((W.T @ W) * (H @ H.T))
    return float(np.sqrt(max(1 - gain / norm(X) ** 2, 0)))


def kullback_leibler(X: Any, W: np.ndarray, H: np.ndarray) -> float:
    rows, columns, values = sp.find(X)
    fitted = np.zeros(len(values))
    for code, component in zip(W.T, H, strict=True):
        fitted += code[rows] * component[columns]
    ratios = values / fitted.clip(np.finfo(np.float32).eps)
    return float(values @ (np.log(ratios) - 1) + W.sum(axis=0) @ H.sum(axis=1))
