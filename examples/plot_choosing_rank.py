"""
Choosing the rank
=================

Counts are drawn from mixtures of seven spectra. The reconstruction error falls with every further
component. ``SparseNMFCV`` predicts hidden entries instead, which works best at the true rank.
"""

import matplotlib.pyplot as plt
import numpy as np

from sk_stibpalm import SparseNMF, SparseNMFCV
from sk_stibpalm.plotting import ComponentsDisplay, RankDisplay

rng = np.random.default_rng(0)
wavelengths = np.linspace(400, 700, 100)
peaks = rng.uniform(410, 690, (7, 3, 1))
spectra = np.exp(-(((wavelengths - peaks) / 8) ** 2)).sum(axis=1) + 0.02
X = rng.poisson(rng.gamma(0.5, 10, (300, 7)) @ spectra)

model = SparseNMFCV(SparseNMF(beta_loss="kullback-leibler", normalize="l1"), random_state=0).fit(X)
print(f"Rank {model.n_components_}, after trying {model.ranks_}")
RankDisplay.from_estimator(model)

# %%
# The model has been refitted at that rank. Each planted spectrum has three peaks.

ComponentsDisplay.from_estimator(model, feature_names=wavelengths, n_cols=2)
plt.show()
