"""
Topics from text
================

The documents are the docstrings of scikit-learn's estimators and of SciPy's functions. With
``max_nonzero_H=30`` a topic is exactly a short list of words, and with ``max_nonzero_W=2`` a
document has at most two topics.
"""

import inspect

import matplotlib.pyplot as plt
from scipy import linalg, ndimage, signal, stats
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils import all_estimators

from sk_stibpalm import SparseNMF
from sk_stibpalm.plotting import TopWordsDisplay

things = dict(all_estimators())
for module in linalg, ndimage, signal, stats:
    things |= dict(inspect.getmembers(module, inspect.isfunction))
texts = {
    name: thing.__doc__.split("Examples")[0] for name, thing in things.items() if thing.__doc__
}

words = TfidfVectorizer(stop_words="english", token_pattern=r"\b[a-z]{4,}\b", min_df=5, max_df=0.2)
X = words.fit_transform(texts.values())

model = SparseNMF(10, max_nonzero_H=30, max_nonzero_W=2, random_state=0)
W = model.fit_transform(X)

names = list(texts)
for topic, weights in enumerate(W.T):
    print(topic, ", ".join(names[at] for at in weights.argsort()[:-4:-1]))

TopWordsDisplay.from_estimator(model, words.get_feature_names_out(), n_words=8)
plt.show()
