"""
Sparse parts of images, beside scikit-learn
===========================================

``SparseNMF`` takes the place of ``NMF``, and ``max_nonzero_H`` confines each component to a
few pixels. The data are scikit-learn's handwritten digits, enlarged to 32 x 32 pixels.
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import zoom
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from sk_stibpalm import SparseNMF
from sk_stibpalm.plotting import ComponentsDisplay

warnings.simplefilter("ignore", ConvergenceWarning)  # NMF uses all of its 200 iterations here.

X = zoom(load_digits().images, (1, 4, 4), order=1).reshape(-1, 32 * 32)
models = {
    "scikit-learn's NMF": NMF(25, random_state=0),
    "SparseNMF": SparseNMF(25, random_state=0),
    "SparseNMF, 10% non-zeros": SparseNMF(25, max_nonzero_H=0.1, random_state=0),
}

# %%
# The first fit after installing compiles for some seconds, and is left out of the timing.

for limit in (None, 0.1):
    SparseNMF(25, max_nonzero_H=limit, max_iter=2).fit(X)

figure, axes = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")
print(f"{'':26}{'seconds':>8}{'relative error':>16}{'non-zeros':>11}")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    start = time.perf_counter()
    W = model.fit_transform(X)
    seconds = time.perf_counter() - start
    error = np.linalg.norm(X - W @ model.components_) / np.linalg.norm(X)
    print(f"{name:26}{seconds:8.2f}{error:16.4f}{np.mean(model.components_ > 0):11.0%}")
    ComponentsDisplay.from_estimator(model, (32, 32), ax=ax)
    ax.set_title(f"{name}\nerror {error:.3f} in {seconds:.2f} s")

figure.savefig("components.png")
print("Saved components.png")
