"""
Tuning a classification pipeline
================================

The solver's parts are ordinary parameters, so ``GridSearchCV`` can compare them. With only
five epochs to spend, it matters how they are spent.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sk_stibpalm import SparseNMF
from sk_stibpalm.plotting import ConvergenceDisplay

warnings.simplefilter("ignore", ConvergenceWarning)  # The epochs are few on purpose.

X, y = load_digits(return_X_y=True)
nmf = SparseNMF(16, init="random", max_iter=5, random_state=0)
pipeline = Pipeline([("nmf", nmf), ("scale", StandardScaler()), ("classify", LogisticRegression())])
grid = {
    "nmf__gradient_estimator": ["full", "sgd", "saga", "sarah"],
    "nmf__inertia": [0, 0.5, (0.4, 0.3), "auto"],
}
search = GridSearchCV(pipeline, grid, cv=3).fit(X, y)

for point, score in zip(*map(search.cv_results_.get, ("params", "mean_test_score")), strict=True):
    print("{:6} inertia {!s:11} accuracy {:.3f}".format(*point.values(), score))
print("best:", search.best_params_)

# %%
# ``history_`` shows what each estimator does with its passes over the data.

fits = {
    name: clone(nmf).set_params(gradient_estimator=name, max_iter=15).fit(X)
    for name in grid["nmf__gradient_estimator"]
}
ConvergenceDisplay.from_estimators(fits)
plt.show()
