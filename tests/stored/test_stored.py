"""Estimators stored by every release must open whole, and go on working."""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import kl_div
from sklearn.base import BaseEstimator, clone

import sk_stibpalm
from sk_stibpalm import ConsensusNMF, Inertia, PoissonDeconvolution, SparseNMF, SparseNMFCV
from sk_stibpalm._base import FORMAT_VERSION

HERE = Path(__file__).parent
RECORDS = sorted(HERE.glob("format_*/*.npz"))


def load(record, suffix=".pickle"):
    path = record.with_suffix(suffix)
    model = joblib.load(path) if suffix == ".joblib" else pickle.loads(path.read_bytes())
    with np.load(record) as stored:
        return model, dict(stored)


def test_every_format_has_records():
    formats = {record.parent.name for record in RECORDS}
    assert formats == {f"format_{n}" for n in range(1, FORMAT_VERSION + 1)}


def test_the_latest_format_has_a_record_of_every_estimator():
    public = [getattr(sk_stibpalm, name) for name in sk_stibpalm.__all__]
    estimators = {cls for cls in public if isinstance(cls, type) and issubclass(cls, BaseEstimator)}
    latest = HERE.glob(f"format_{FORMAT_VERSION}/*.npz")
    assert {type(load(record)[0]) for record in latest} == estimators


@pytest.mark.parametrize("suffix", [".pickle", ".joblib"])
@pytest.mark.parametrize("record", RECORDS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_estimator_gives_the_recorded_values(record, suffix):
    model, stored = load(record, suffix)
    X, expected = stored.pop("X"), stored.pop("transformed")
    # Restoring an image is iterative and in float32, so it varies a little with the processor.
    tolerance = 1e-7 if isinstance(model, SparseNMF | ConsensusNMF | SparseNMFCV) else 5e-3
    if (
        record == HERE / "format_1" / "nmf_stream.npz"
    ):  # Its recorded codes are short of the minimum.
        now, then = (
            kl_div(X, W @ model.components_).sum(1) for W in (model.transform(X), expected)
        )
        assert (now <= then * (1 + 1e-6)).all() and now.sum() > 0.9 * then.sum()
    else:
        assert_allclose(model.transform(X), expected, atol=tolerance * expected.max())
    for name, value in stored.items():
        assert_array_equal(getattr(model, name), value)
    if not isinstance(model, PoissonDeconvolution):  # It keeps no history.
        history = getattr(model, "estimator_", model).history_
        assert set(history) >= {"objective", "passes", "seconds"}
    assert repr(clone(model)) == repr(model)


@pytest.mark.parametrize("name, method", [("nmf", "fit"), ("nmf_stream", "partial_fit")])
def test_a_new_model_stores_the_keys_of_the_latest_format(name, method):
    old, stored = load(HERE / f"format_{FORMAT_VERSION}" / f"{name}.npz")
    new = getattr(clone(old), method)(stored["X"])
    old_state, new_state = old.__getstate__(), new.__getstate__()
    assert new_state.keys() == old_state.keys()
    for attribute in "_prior", "_stream", "history_":
        assert new_state[attribute].keys() == old_state[attribute].keys()


def test_stored_parameters_keep_their_values():
    model, _ = load(HERE / "format_1" / "nmf.npz")
    assert (model.max_nonzero_H, model.inertia) == (8, Inertia(alpha1=0.5, beta2=0.1))


def test_shares_were_not_stored_in_format_1():
    model, stored = load(HERE / "format_1" / "nmf.npz")
    assert model.normalize is None
    with pytest.raises(AttributeError, match="refit"):
        _ = model.component_shares_
    assert model.fit(stored["X"]).component_shares_.sum() == pytest.approx(1)


def test_a_stored_stream_goes_on():
    model, stored = load(HERE / "format_1" / "nmf_stream.npz")
    for _ in range(10):
        model.partial_fit(stored["X"])
    assert 0 < model.reconstruction_err_ < stored["reconstruction_err_"]


@pytest.mark.parametrize("version", [1, 2])
def test_old_blurs_are_uniform(version):
    model, stored = load(HERE / f"format_{version}" / "deconvolution.npz")
    assert model.varying is False
    assert_array_equal(model.kernels_, stored["kernel_"][None, None])


def test_a_stored_search_goes_on():
    model, stored = load(HERE / "format_1" / "deconvolution_single_scale.npz")
    last = model.history_["objective"][-1]
    model.set_params(warm_start=True).fit(stored["X"])
    assert model.history_["objective"][0] == pytest.approx(last, rel=1e-4)


def test_a_later_format_is_refused():
    state = SparseNMF().__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade sk_stibpalm"):
        SparseNMF().__setstate__(state)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_old_models_detect_overlays(version):
    model, _ = load(HERE / f"format_{version}" / "deconvolution.npz")
    assert model.get_params()["detect_overlays"] is True


def test_a_varying_blur_is_followed_without_multiscale():
    model, stored = load(HERE / "format_3" / "deconvolution_varying.npz")
    restored = model.set_params(multiscale=False).transform(stored["X"])
    assert_allclose(restored, stored["transformed"], atol=5e-3 * 255)
