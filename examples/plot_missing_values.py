"""
Filling in missing values
=========================

NaN marks an unobserved entry, in ``fit`` and in ``transform``, and ``inverse_transform``
fills it in. Here 40% of the pixels of every digit are lost. What the remaining ones leave open
is taken from the codes of all the others.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.impute import SimpleImputer

from sk_stibpalm import SparseNMF

digits = load_digits().data / 16
lost = np.random.default_rng(0).random(digits.shape) < 0.4
X = np.where(lost, np.nan, digits)

model = SparseNMF(20, random_state=0)
filled = {
    "column means": SimpleImputer().fit_transform(X),
    "SparseNMF": np.where(lost, model.inverse_transform(model.fit_transform(X)), X),
}
for name, guess in filled.items():
    print(f"{name}: error on the lost pixels {np.sqrt(np.mean((guess - digits)[lost] ** 2)):.3f}")

rows = {"observed": X, **filled, "truth": digits}
colours = plt.get_cmap("gray_r").with_extremes(bad="tomato")
_, axes = plt.subplots(4, figsize=(8, 4.6), layout="constrained")
for ax, (name, images) in zip(axes, rows.items(), strict=True):
    ax.imshow(np.hstack(images[:10].reshape(-1, 8, 8)), cmap=colours, vmin=0, vmax=1)
    ax.set_title(name)
    ax.set_axis_off()
plt.show()
