"""Models come back from skops, with only the public classes trusted."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sk_stibpalm import BlindDeconvolution, ConsensusNMF, Inertia, SparseNMF, SparseNMFCV

sio = pytest.importorskip("skops.io")

X = np.random.default_rng(0).random((32, 32))


def round_trip(model, *trusted):
    stored = sio.dumps(model)
    assert set(sio.get_untrusted_types(data=stored)) == {f"sk_stibpalm.{name}" for name in trusted}
    return sio.loads(stored, trusted=[f"sk_stibpalm.{name}" for name in trusted])


def test_a_factorization():
    model = SparseNMF(3, max_iter=5, inertia=Inertia(alpha1=0.2), fixed_components=X[:1]).fit(X)
    loaded = round_trip(model, "SparseNMF", "Inertia")
    assert loaded.inertia == model.inertia
    assert_array_equal(loaded.transform(X), model.transform(X))
    assert_array_equal(loaded.history_["objective"], model.history_["objective"])


def test_a_consensus():
    model = ConsensusNMF(SparseNMF(2, max_iter=9), n_runs=3, random_state=0).fit(X)
    loaded = round_trip(model, "ConsensusNMF", "SparseNMF")
    assert_array_equal(loaded.transform(X), model.transform(X))
    assert_array_equal(loaded.stability_, model.stability_)


def test_a_cross_validation():
    model = SparseNMFCV(SparseNMF(max_iter=9), ranks=[2], cv=2, random_state=0).fit(X)
    loaded = round_trip(model, "SparseNMFCV", "SparseNMF")
    assert_array_equal(loaded.transform(X), model.transform(X))
    assert_array_equal(loaded.loss_path_, model.loss_path_)


def test_a_stream_goes_on():
    model = SparseNMF(3, random_state=np.random.RandomState(0)).partial_fit(X[:16])
    loaded = round_trip(model, "SparseNMF")
    assert_array_equal(*(each.partial_fit(X[16:]).components_ for each in (loaded, model)))


def test_a_deconvolution():
    model = BlindDeconvolution(3, max_iter=2, random_state=0).fit(X)
    loaded = round_trip(model, "BlindDeconvolution")
    assert_array_equal(loaded.kernel_, model.kernel_)
    assert_array_equal(loaded.transform(X), model.transform(X))
