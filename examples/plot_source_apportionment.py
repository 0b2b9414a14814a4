"""
Source apportionment
====================

Three sources emit twelve pollutants whose levels differ by four decades. Each measurement has its
own uncertainty, some are negative, and a few are spoilt. With the uncertainties as weights, the fit
finds each source's profile in the trace metals too, which a plain fit cannot see.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

from sk_stibpalm import SparseNMF

species = ["SO4", "NO3", "OC", "EC", "Si", "Ca", "Fe", "K", "Zn", "Cu", "Ni", "Se"]
levels = np.geomspace(3, 3e-4, len(species))
# The share of each species that comes from each source.
sources = {
    "power plant": [9, 1, 2, 0, 0, 1, 0, 1, 2, 0, 8, 9],
    "traffic": [1, 8, 7, 9, 0, 1, 3, 2, 8, 9, 2, 0],
    "soil": [0, 1, 1, 1, 9, 8, 7, 7, 0, 1, 0, 1],
}
shares = np.array(list(sources.values())) / np.sum(list(sources.values()), axis=0)

rng = np.random.default_rng(0)
truth = rng.gamma(0.7, 1 / 0.7, (365, 3)) @ (shares * levels)
uncertainty = 0.1 * truth + 0.1 * levels
X = rng.normal(truth, uncertainty) + 30 * levels * (rng.random(truth.shape) < 0.01)

robust = SparseNMF(3, nonnegative="factors", outlier_threshold=2, n_init=5, random_state=0)
plain = SparseNMF(3, random_state=0, max_iter=1000)
fits = {
    "weighted and robust": (robust, robust.fit_transform(X, entry_weight=uncertainty**-2)),
    "plain, on clipped data": (plain, plain.fit_transform(X.clip(0))),
}

_, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
for ax, name, own in zip(axes, sources, shares, strict=True):
    ax.bar(species, own, color="0.85", label="truth")
    ax.set(title=name, ylabel="share of species")
for (label, (model, W)), marker in zip(fits.items(), "ox", strict=True):
    found = W.sum(axis=0)[:, None] * model.components_
    found /= found.sum(axis=0)
    found = found[linear_sum_assignment(-shares @ found.T)[1]]
    print(f"{label}: the shares are off by {np.abs(found - shares).mean():.3f} on average")
    for ax, own in zip(axes, found, strict=True):
        ax.plot(own, marker, label=label)
axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
plt.show()
