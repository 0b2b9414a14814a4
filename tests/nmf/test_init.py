"""The starts against scikit-learn's."""

import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import NMF

from sk_stibpalm import SparseNMF


@pytest.mark.parametrize("init", ["random", "nndsvd", "nndsvda", "nndsvdar"])
def test_starts_match_scikit_learns(X, init):
    X = X / X.max()
    ours, theirs = (
        kind(4, init=init, solver="cd", max_iter=1, random_state=0).fit(X).components_
        for kind in (SparseNMF, NMF)
    )
    assert_allclose(ours, theirs, atol=0.03 if init == "nndsvdar" else 1e-3)
