"""Add fitted estimators in the current stored format, with their inputs and outputs.

Run this for each new format, with the names of the cases or for all. It replaces no file.
"""

import pickle
import sys
from pathlib import Path

import joblib
import numpy as np
from scipy.ndimage import convolve, rotate

from sk_stibpalm import (
    BlindDeconvolution,
    ConsensusNMF,
    Inertia,
    PoissonDeconvolution,
    SparseNMF,
    SparseNMFCV,
)
from sk_stibpalm._base import FORMAT_VERSION


def cases():
    rng = np.random.default_rng(0)
    X = rng.random((30, 3)) @ rng.random((3, 12)) + 0.1 * rng.random((30, 12))
    inertia = Inertia(alpha1=0.5, beta2=0.1)
    yield "nmf", SparseNMF(3, max_nonzero_H=8, inertia=inertia, random_state=0).fit(X), X
    yield "nmf_stream", SparseNMF(3, beta_loss=1, random_state=0).partial_fit(X), X
    yield "nmf_unit", SparseNMF(3, alpha_W=0.01, normalize="l2", random_state=0).fit(X), X
    measured = SparseNMF(3, nonnegative="factors", outlier_threshold=2.0, sum_to_one=True)
    holed = np.where(np.arange(X.size).reshape(X.shape) % 7, X - 0.2, np.nan)
    yield "nmf_measured", measured.set_params(random_state=0).fit(holed, entry_weight=400), holed
    yield "consensus", ConsensusNMF(SparseNMF(3), n_runs=4, random_state=0).fit(X), X
    yield "nmf_cv", SparseNMFCV(ranks=[1, 3, 8], cv=3, random_state=0).fit(X), X

    blurred = convolve(np.kron(rng.random((6, 6)), np.ones((8, 8))), np.eye(5) / 5)
    blurred = (255 * blurred).round().astype(np.uint8)
    single = BlindDeconvolution(5, multiscale=False, max_iter=30, tol=0)
    yield "deconvolution_single_scale", single.fit(blurred[:24, :24]), blurred[:24, :24]
    scene = np.kron(rng.random((11, 14)), np.ones((9, 9)))
    shaken = (255 * convolve(scene, np.eye(5) / 5)).round().astype(np.uint8)[:64, :70]
    yield "deconvolution", BlindDeconvolution(9).fit(shaken), shaken
    turns = [rotate(scene, angle, reshape=False, mode="mirror") for angle in np.linspace(-3, 3, 15)]
    rolled = (255 * np.mean(turns, axis=0).clip(0, 1)).round().astype(np.uint8)
    yield "deconvolution_varying", BlindDeconvolution(varying=True).fit(rolled), rolled

    psf = np.einsum("i,j,k", *[[1, 4, 6, 4, 1]] * 3) / 16**3
    cells = np.kron(rng.random((3, 5, 5)) ** 4, np.full((4, 4, 4), 200))
    recorded = (2 * rng.poisson(convolve(cells, psf)) + 100).astype(np.uint16)
    poisson = PoissonDeconvolution(psf, background=100, spacing=(2, 1, 1), random_state=0)
    yield "poisson", poisson.fit(recorded), recorded


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, model, X in cases():
        if (folder / f"{name}.npz").exists() or name not in (sys.argv[1:] or [name]):
            continue
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        joblib.dump(model, folder / f"{name}.joblib", compress=3)
        names = [k for k in vars(model) if k.endswith("_") and k not in ("history_", "estimator_")]
        names += ["components_"] * isinstance(model, ConsensusNMF | SparseNMFCV)
        fitted = {name: getattr(model, name) for name in names}
        np.savez_compressed(folder / f"{name}.npz", X=X, transformed=model.transform(X), **fitted)
