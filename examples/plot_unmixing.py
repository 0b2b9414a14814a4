"""
Unmixing spectra
================

Each pixel of a scene mixes three materials. Their spectra overlap, so plain NMF is free to return
exaggerations of them. A slight l1 penalty on W, with components of unit length, pulls them in until
they touch the purest pixels. See :ref:`measured`.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from sklearn.preprocessing import normalize

from sk_stibpalm import SparseNMF

rng = np.random.default_rng(0)
bands = np.linspace(400, 2400, 100)
peaks = np.array([[600, 1700], [900, 1200], [1500, 2200]])
spectra = 0.2 + 0.5 * np.exp(-(((bands - peaks[..., None]) / 250) ** 2)).sum(axis=1)
cover = np.exp(60 * gaussian_filter(rng.standard_normal((60, 60, 3)), (5, 5, 0)))
cover /= cover.sum(axis=2, keepdims=True)
X = np.abs(rng.normal(cover.reshape(-1, 3) @ spectra, 0.01))

alpha = 0.01 * np.linalg.norm(X, axis=1).mean() / X.shape[1]
careful = {"tol": 1e-6, "max_iter": 1000, "random_state": 0}
models = {
    "plain": SparseNMF(3, **careful),
    "l1 on W": SparseNMF(3, alpha_W=alpha, alpha_H=0, l1_ratio=1, normalize="l2", **careful),
}

_, axes = plt.subplots(1, 3, sharey=True, figsize=(9, 3), layout="constrained")
for ax, spectrum in zip(axes, normalize(spectra), strict=True):
    ax.plot(bands, spectrum, color="0.8", linewidth=6, label="truth")
    ax.set_xlabel("wavelength (nm)")
for name, model in models.items():
    found = normalize(model.fit(X).components_)
    cosines = normalize(spectra) @ found.T
    pairs = linear_sum_assignment(-cosines)
    print(f"{name}: {np.degrees(np.arccos(cosines[pairs])).mean():.1f}° from the materials")
    for ax, spectrum in zip(axes, found[pairs[1]], strict=True):
        ax.plot(bands, spectrum, label=name)
axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)

# %%
# With the spectra known, ``sum_to_one`` gives each pixel's shares of them.

shares = SparseNMF(3, fixed_components=spectra, sum_to_one=True).fit_transform(X)
print(f"The shares are off by {np.abs(shares - cover.reshape(-1, 3)).mean():.4f} on average")
_, axes = plt.subplots(1, 2, figsize=(6, 3.2), layout="constrained")
for ax, title, image in zip(axes, ["truth", "found"], [cover, shares], strict=True):
    ax.imshow(image.reshape(cover.shape).clip(0, 1))
    ax.set_title(title)
    ax.set_axis_off()
plt.show()
