"""
Gene programmes in single cells
===============================

This goes from an ``AnnData`` of counts to usages in ``obsm``, programmes in ``varm`` and marker
genes. :doc:`The guide </single_cells>` explains each step.
"""

import warnings

import anndata
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from sk_stibpalm import ConsensusNMF, SparseNMF, top_features
from sk_stibpalm.plotting import StabilityDisplay

# %%
# Three cell types have 30 marker genes each, and some cells of every type are dividing. The second
# batch records each gene with another efficiency.
rng = np.random.default_rng(0)
genes = [f"{name}{i}" for name in ("T", "B", "Mono", "Cycle") for i in range(30)]
genes += [f"Other{i}" for i in range(180)]
planted = np.hstack([np.kron(np.eye(4), np.ones(30)) + 0.03, np.full((4, 180), 0.3)])
planted *= rng.lognormal(0, 0.7, 300)
cell_type, batch = np.repeat([0, 1, 2], 200), np.tile(np.repeat([0, 1], 100), 3)
activity = np.column_stack([np.eye(3)[cell_type], rng.random(600) * (rng.random(600) < 0.3)])
efficiency = np.array([np.ones(300), rng.lognormal(0, 0.7, 300)])[batch]
depth = rng.lognormal(0.7, 0.3, (600, 1))
adata = anndata.AnnData(sp.csr_matrix(rng.poisson(depth * efficiency * (activity @ planted))))
adata.var_names, adata.obs["batch"] = genes, batch

warnings.filterwarnings("ignore", "The runs do not agree")  # At the wrong ranks they should not.

# %%
# Keep the 2000 most variable of the genes that are seen in at least 1% of the cells.
shares = normalize(sp.csr_matrix(adata.X), "l1")
mean = shares.mean(axis=0).A1
dispersion = (shares.power(2).mean(axis=0).A1 - mean**2) / np.maximum(mean, 1e-12)
common = np.flatnonzero((shares > 0).mean(axis=0).A1 >= 0.01)
adata = adata[:, common[np.argsort(-dispersion[common])[:2000]]].copy()

# %%
# Scale each gene to a root mean square of 1 within each batch.
X = sp.csr_matrix(adata.X, dtype=np.float32, copy=True)
for label in adata.obs["batch"].unique():
    in_batch = np.asarray(adata.obs["batch"] == label)
    rms = np.sqrt(X[in_batch].power(2).mean(axis=0)).A1
    entries = np.repeat(in_batch, np.diff(X.indptr))  # The stored values of these cells.
    X.data[entries] /= np.where(rms > 0, rms, 1)[X.indices[entries]]

# %%
# Fit a consensus at each rank, and see where the stability collapses.
models = {}
for rank in range(2, 8):
    base = SparseNMF(rank, normalize="l1", tol=1e-5, max_iter=1000)
    models[rank] = ConsensusNMF(base, random_state=0).fit(X)
StabilityDisplay.from_estimators(models)

# %%
# Store the chosen rank's usages, which add up to 1 in each cell, and list the markers.
model = models[4]
adata.obsm["X_nmf"] = normalize(model.transform(X), "l1")
adata.varm["nmf"] = model.components_.T
markers = top_features(model, 4, by="specificity", feature_names=adata.var_names)
print(markers)

# %%
# Each cell type uses one programme in both batches, and the dividing cells use a fourth.
_, ax = plt.subplots(figsize=(9, 2.6), layout="constrained")
image = ax.imshow(adata.obsm["X_nmf"].T, aspect="auto", interpolation="nearest", cmap="Blues")
ax.set_yticks(range(4), [", ".join(names[:3]) for names in markers])
groups = [f"{name} cells\nbatch {number}" for name in ("T", "B", "Mono") for number in (1, 2)]
ax.set_xticks(range(50, 600, 100), groups)
plt.colorbar(image, label="usage")
plt.show()
