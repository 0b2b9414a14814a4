"""
Mutation signatures
===================

This finds signatures in a table of mutation counts, refits known signatures to tumours, and looks
for a new one beside the known. :doc:`The guide </signatures>` explains each step.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics.pairwise import cosine_similarity

from sk_stibpalm import ConsensusNMF, SparseNMF, SparseNMFCV, non_negative_factorization
from sk_stibpalm.plotting import ComponentsDisplay

# %%
# We invent a catalogue of ten signatures. Four of them are active in 200 tumours.
rng = np.random.default_rng(0)
changes = ["C>A", "C>G", "C>T", "T>A", "T>C", "T>G"]
types = [f"{left}[{change}]{right}" for change in changes for left in "ACGT" for right in "ACGT"]
profiles = rng.gamma(0.3, 1, (10, 6)).repeat(16, axis=1) * rng.gamma(0.7, 1, (10, 96)) + 0.005
catalogue = pd.DataFrame(profiles / profiles.sum(axis=1, keepdims=True), columns=types)
catalogue.index = [f"Sig{letter}" for letter in "ABCDEFGHIJ"]
planted = rng.gamma(0.5, 1000, (200, 4))
counts = pd.DataFrame(rng.poisson(planted @ catalogue.to_numpy()[:4]), columns=types)

# %%
# Choose the number of signatures, and find those that many starts agree on.
options = {"beta_loss": "kullback-leibler", "normalize": "l1"}
options |= {"tol": 1e-5, "max_iter": 1000}
rank = SparseNMFCV(SparseNMF(**options), random_state=0).fit(counts).n_components_
model = ConsensusNMF(SparseNMF(rank, **options), random_state=0)
exposures = model.fit_transform(counts)  # In mutations, for each tumour and signature.
ComponentsDisplay.from_estimator(model)

# %%
# Name each signature after the most similar one in the catalogue.
similarity = cosine_similarity(model.components_, catalogue[counts.columns])
print(catalogue.index[similarity.argmax(axis=1)].tolist())
print("Cosines:", similarity.max(axis=1).round(3))

# %%
# Refit the catalogue, with at most four signatures in a tumour.
exposures, _, _ = non_negative_factorization(
    counts, H=catalogue, update_H=False, beta_loss="kullback-leibler", max_nonzero_W=4
)
print(pd.DataFrame(exposures, counts.index, catalogue.index).head(3).round())

# %%
# Keep three known signatures, and learn a fourth.
known = catalogue.loc[["SigA", "SigB", "SigC"]]
model = ConsensusNMF(SparseNMF(4, fixed_components=known, **options), random_state=0)
new_signature = model.fit(counts).components_[3]

# %%
# It is the one that we left out.
print(f"Cosine with SigD: {cosine_similarity([new_signature], catalogue[3:4]).item():.3f}")
plt.show()
