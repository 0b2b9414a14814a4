"""
Components to trust
===================

Counts of words are drawn from five planted topics. Runs from different random starts agree at
the true rank, and disagree above it. The last rank before that collapse is then read.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from sk_stibpalm import ConsensusNMF, SparseNMF
from sk_stibpalm.plotting import StabilityDisplay, TopWordsDisplay

topics = [
    "star orbit planet comet light mass",
    "flour butter oven sugar salt water",
    "goal match team coach score field",
    "river rain water flood cloud field",
    "violin chord tempo choir score light",
]
words = sorted({word for topic in topics for word in topic.split()})
rng = np.random.default_rng(0)
planted = np.array([[word in topic.split() for word in words] for topic in topics])
planted = planted * rng.uniform(0.5, 2, planted.shape) + 0.02
X = rng.poisson(8 * rng.dirichlet([0.5, 0.4, 0.3, 0.2, 0.15], 400) @ planted)

warnings.filterwarnings("ignore", "The runs do not agree")  # At the wrong ranks they should not.
models = {
    rank: ConsensusNMF(
        SparseNMF(rank, beta_loss="kullback-leibler", normalize="l1", tol=1e-5, max_iter=1000),
        random_state=0,
    ).fit(X)
    for rank in range(2, 9)
}
StabilityDisplay.from_estimators(models.values())

# %%
# Each component sums to one, so its entries are the probabilities of words. They come in order of
# their share of the counts.

least = {rank: model.stability_.min() for rank, model in models.items()}
lead = {rank: least[rank] - max(least[r] for r in least if r > rank) for rank in list(least)[:-1]}
rank = max(lead, key=lead.get)
print(f"Rank {rank}, with stabilities {models[rank].stability_.round(2)}")
TopWordsDisplay.from_estimator(models[rank], words, n_words=6)
plt.show()
