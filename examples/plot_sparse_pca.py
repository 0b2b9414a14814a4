"""
Your own problem: sparse PCA
============================

``minimize`` runs the library's solver on any problem in two blocks. Here it looks for
loadings B with at most 8 non-zeros each, and orthonormal directions Q, that minimise the mean
of ``|x - x B Q'|² / 2`` over the rows x. This is the regression form of sparse PCA (Zou, Hastie
and Tibshirani, 2006), with an exact count in place of the lasso.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from sk_stibpalm import minimize
from sk_stibpalm.plotting import ComponentsDisplay, ConvergenceDisplay

X = load_digits().data / 16
X -= X.mean(axis=0)
RANK, NON_ZEROS = 9, 8
CURVATURE = np.linalg.norm(X, 2) ** 2 / len(X)

# %%
# The problem is an objective, a gradient for each block on a batch of rows, and a projection
# for each. As Q is orthonormal, the objective is linear in it, and any small constant serves
# as its Lipschitz constant.


def objective(B: np.ndarray, Q: np.ndarray) -> float:
    return np.square(X - X @ B @ Q.T).sum() / (2 * len(X))


def gradient_in_B(B: np.ndarray, Q: np.ndarray, batch: np.ndarray) -> np.ndarray:
    rows = X[batch]
    return rows.T @ (rows @ (B - Q)) / len(rows)


def gradient_in_Q(B: np.ndarray, Q: np.ndarray, batch: np.ndarray) -> np.ndarray:
    rows = X[batch]
    return -rows.T @ (rows @ B) / len(rows)


def keep_largest(B: np.ndarray, step: float) -> np.ndarray:
    return np.where(np.abs(B).argsort(axis=0).argsort(axis=0) >= len(B) - NON_ZEROS, B, 0)


def orthonormalise(Q: np.ndarray, step: float) -> np.ndarray:
    U, _, Vt = np.linalg.svd(Q, full_matrices=False)
    return U @ Vt


pca = PCA(RANK).fit(X).components_.T
algorithms = {
    "PALM": {"solver": "palm"},
    "STiBPALM": {},
    "STiBPALM, SAGA": {"gradient_estimator": "saga"},
}
results = {
    name: minimize(
        objective,
        pca,
        pca,
        jac=(gradient_in_B, gradient_in_Q),
        lipschitz=(CURVATURE, CURVATURE / 2),
        prox=(keep_largest, orthonormalise),
        n_terms=len(X),
        tol=1e-5,
        random_state=0,
        **options,
    )
    for name, options in algorithms.items()
}

# %%
# How much of the variance do the projections on the loadings explain?

loadings = {name: result.x for name, result in results.items()} | {"PCA": pca}
for name, B in loadings.items():
    basis = np.linalg.qr(X @ B)[0]
    share = np.square(basis.T @ X).sum() / np.square(X).sum()
    print(f"{name:15} explains {share:.1%} with {np.count_nonzero(B)} non-zeros")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ComponentsDisplay(results["STiBPALM, SAGA"].x.T, (8, 8)).plot(left, cmap="RdBu")
ConvergenceDisplay({name: r.history for name, r in results.items()}).plot(right, log=False)
plt.show()
