"""The two forms of missing values that are linear in the rank, beside each item's Gram matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf import plan

RANK, NOISE = 6, 0.05


def planted(form):
    """Return X as the form takes it, its observed entries, the truth and the parameters."""
    rng = np.random.default_rng(0)
    truth = 0.5 + rng.gamma(0.7, size=(600, RANK - 1)) @ rng.gamma(0.7, size=(RANK - 1, 240))
    X = np.abs(truth + NOISE * rng.standard_normal(truth.shape))
    seen = rng.random(X.shape) < (0.3 if form == "residuals" else 0.85)
    if form == "residuals":
        return sp.csr_array(X * seen), seen, truth, {"missing_values": 0}
    gaps = np.where(seen, X, np.nan)
    return sp.csr_array(gaps) if form == "sparse imputed" else gaps, seen, truth, {}


@pytest.fixture
def forms_taken(monkeypatch):
    taken, choose = [], plan._missing_form
    monkeypatch.setattr(plan, "_missing_form", lambda *a: taken.append(choose(*a)) or taken[-1])
    return taken


@pytest.mark.slow
@pytest.mark.parametrize("form", ["imputed", "sparse imputed", "residuals"])
@pytest.mark.parametrize("option", ["none", "penalty", "sample weights", "fixed", "signed"])
def test_a_form_fits_as_well_as_gram_matrices(form, option, forms_taken, use_shards, monkeypatch):
    X, seen, truth, params = planted(form)
    params |= {
        "penalty": {"alpha_W": 1e-4, "l1_ratio": 0.5},
        "fixed": {"fixed_components": np.ones((1, 240))},
        "signed": {"nonnegative": "codes"},
    }.get(option, {})
    weights = 1 + np.arange(600) % 3 * (option == "sample weights")
    use_shards(3)
    model = SparseNMF(RANK, max_iter=1000, random_state=0, **params)
    W = model.fit_transform(X, sample_weight=weights)
    assert forms_taken == [form.split()[-1]]

    fitted, objective = model.inverse_transform(W), model.history_["objective"]
    squares = np.where(seen, (X.toarray() if sp.issparse(X) else X) - fitted, 0) ** 2
    assert model.reconstruction_err_**2 == pytest.approx(weights @ squares.sum(axis=1), rel=1e-4)
    assert (np.diff(objective) <= 0).all()
    assert np.std((fitted - truth)[~seen]) < 1.5 * NOISE
    assert_allclose(model.transform(X), W, atol=1e-6 * W.max())

    monkeypatch.setattr(plan, "_missing_form", lambda *_: None)
    assert objective[-1] < 1.02 * model.fit(X, sample_weight=weights).history_["objective"][-1]


@pytest.mark.parametrize("form", ["imputed", "residuals"])
def test_threads_change_no_form(form, forms_taken, use_threads):
    X, _, _, params = planted(form)
    found = []
    for count in 1, 3:
        use_threads(count)
        found.append(SparseNMF(24, max_iter=4, tol=0, random_state=0, **params).fit_transform(X))
    assert forms_taken == [form] * 2
    assert_array_equal(*found)
