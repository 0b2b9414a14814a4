"""
Choosing the rank
=================

The reconstruction error falls with every further component, even on new rows. ``score``
predicts hidden entries instead, and peaks at the rank that the data really have: here 7.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV

from sk_stibpalm import SparseNMF

rng = np.random.default_rng(0)
X = rng.gamma(0.5, size=(400, 7)) @ rng.gamma(0.5, size=(7, 60))
X = (X + 0.5 * rng.standard_normal(X.shape)).clip(0)

ranks = range(4, 17)
search = GridSearchCV(SparseNMF(max_iter=500, random_state=0), {"n_components": ranks}).fit(X)
print(search.best_params_)

errors = [search.estimator.set_params(n_components=r).fit(X).reconstruction_err_ for r in ranks]
_, ax = plt.subplots(layout="constrained")
ax.plot(ranks, 1 - search.cv_results_["mean_test_score"], "o-", label="hidden entries: 1 - score")
ax.plot(ranks, np.square(errors) / np.square(X).sum(), "o-", label="the entries that were fitted")
ax.set(xlabel="n_components", ylabel="share of the squares left unexplained", yscale="log")
ax.legend()
plt.show()
