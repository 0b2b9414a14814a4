"""SparseNMF beside NMF with the same arguments: every loss, the named solvers, small data.

The four matrices default to patches of a bundled photograph and to generated data.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import common
import numpy as np
import scipy.sparse as sp
from scipy.signal import stft
from scipy.stats import gmean
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import NMF

from sk_stibpalm import ConsensusNMF, SparseNMF

KL, IS = {"beta_loss": 1}, {"beta_loss": 0}
CD, MU, RANDOM = {"solver": "cd"}, {"solver": "mu"}, {"init": "random", "max_iter": 1000}

# A group, a name, X, the rank and the arguments.
Call = tuple[str, str, Any, int, dict[str, Any]]


def spectrogram() -> np.ndarray:
    """The magnitudes of half a minute of random chords."""
    rng, time = np.random.default_rng(0), np.arange(8000) / 22050
    notes = [
        sum(np.sin(2 * np.pi * 110 * 2 ** (key / 12) * n * time) / n for n in range(1, 12))
        for key in range(24)
    ]
    chords = (rng.random((80, 24)) < 0.15) * rng.random((80, 24)) @ notes * np.exp(-6 * time)
    sound = chords.ravel() + 1e-3 * rng.standard_normal(chords.size)
    return np.abs(stft(1000 * sound, nperseg=2048, noverlap=1536)[2]).T + 1e-6


def counts() -> np.ndarray:
    """Poisson counts of 96 kinds of event, from 25 signatures."""
    rng = np.random.default_rng(0)
    exposures = rng.gamma(0.3, size=(2500, 25)) * rng.lognormal(6, 1, (2500, 1))
    return rng.poisson(exposures @ rng.dirichlet(np.full(96, 0.3), 25)).astype(float)


def calls(images: Any, words: Any, audio: Any, events: Any) -> Iterator[Call]:
    yield "default", "images, wide", images.T[:200].copy(), 10, {}
    yield "default", "images, Kullback-Leibler", images, 25, KL
    yield "default", "words, l1 penalty", words, 10, {"alpha_W": 5e-5, "l1_ratio": 1}
    yield "default", "words, Kullback-Leibler", words, 10, KL
    yield "default", "audio, Frobenius", audio, 16, {}
    yield "default", "audio, beta 0.5", audio, 16, {"beta_loss": 0.5}
    yield "default", "audio, Kullback-Leibler", audio, 16, KL
    yield "default", "audio, Itakura-Saito", audio**2, 16, {**IS, "init": "random"}
    yield "default", "counts, Kullback-Leibler", events, 20, KL | RANDOM
    yield "named", "images, cd", images, 25, CD
    yield "named", "images, mu", images, 25, MU
    yield "named", "words, mu, Kullback-Leibler", words, 10, KL | MU
    yield "named", "audio, mu, Itakura-Saito", audio**2, 16, {**IS, **MU, "init": "random"}
    yield "named", "counts, mu, Kullback-Leibler", events, 20, KL | MU | RANDOM
    yield "small", "wine, 178 x 13", load_wine().data, 3, {}
    yield "small", "digits, 150 x 64", load_digits().data[-150:], 10, {}
    yield "small", "counts, 80 rows, Kullback-Leibler", events[-80:], 5, KL | RANDOM


def loss(X: Any, W: np.ndarray, H: np.ndarray, beta: float) -> float:
    if beta in (1, 2):
        return (
            common.kullback_leibler(X, W, H) if beta == 1 else common.relative_error(X, W, H) ** 2
        )
    X, Y = X.toarray() if sp.issparse(X) else X, np.maximum(W @ H, 1e-30)
    if beta == 0:
        return float((X / Y - np.log(X / Y) - 1).sum())
    return float(
        (X**beta + ((beta - 1) * Y - beta * X) * Y ** (beta - 1)).sum() / beta / (beta - 1)
    )


def measure(model: Any, X: Any, beta: float) -> tuple[float, float]:
    codes = []
    seconds = common.seconds(lambda: codes.append(model.fit_transform(X)), 15, 0.5)
    return seconds, loss(X, codes[-1], model.components_, beta)


def compare(X: Any, rank: int, options: dict[str, Any]) -> tuple[float, float, float]:
    """NMF's seconds, the speed-up, and the ratio of the losses."""
    beta = options.get("beta_loss", 2)
    SparseNMF(rank, **options | {"max_iter": 2}).fit(X)  # Compile, or load what is compiled.
    theirs = measure(NMF(rank, random_state=0, **options | (MU if beta != 2 else {})), X, beta)
    ours = measure(SparseNMF(rank, random_state=0, **options), X, beta)
    return theirs[0], theirs[0] / ours[0], ours[1] / theirs[1]


def consensus(X: Any, rank: int) -> None:
    ours = ConsensusNMF(SparseNMF(rank, max_iter=1000), random_state=0)
    ours.fit(X[:200])
    fits = [NMF(rank, random_state=seed, **RANDOM) for seed in range(ours.n_runs)]
    ratio = common.seconds(lambda: [fit.fit(X) for fit in fits], 1) / common.seconds(
        lambda: ours.fit(X), 3
    )
    error = ours.reconstruction_err_ / np.mean([fit.reconstruction_err_ for fit in fits])
    print(f"ConsensusNMF: {ratio:.1f} times as fast as 20 fits, at {error:.4f} of their mean error")


def main() -> None:
    makers = {
        "images": lambda: common.patches(1200, 32),
        "words": lambda: common.word_counts(4000),
        "audio": spectrogram,
        "counts": counts,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    for name in makers:
        parser.add_argument(f"--{name}", type=Path, help="a matrix, as .npy, .npz or .mtx")
    parser.add_argument("--consensus", type=Path, help="time only a consensus, on this matrix")
    parser.add_argument("--rank", type=int, default=12, help="that of the consensus")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(common.describe_machine())
    if args.consensus:
        consensus(common.read_matrix(args.consensus), args.rank)
        return
    matrices = [
        common.read_matrix(path) if (path := getattr(args, name)) else make()
        for name, make in makers.items()
    ]
    gains: dict[str, list[float]] = {}
    for group, name, *call in calls(*matrices):
        seconds, gain, ratio = compare(*call)
        gains.setdefault(group, []).append(gain)
        print(f"{group:8} {name:34} NMF {seconds:7.3f} s  speed-up {gain:5.1f}  loss x{ratio:.3f}")
    for group, values in gains.items():
        print(f"{group}: geometric mean {gmean(values):.1f}, least {min(values):.1f}")


if __name__ == "__main__":
    main()
