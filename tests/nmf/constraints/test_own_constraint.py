"""A constraint takes one class, and one line in `NMFParams.constraint_on_H`."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.constraints import Constraint
from sk_stibpalm._nmf.params import NMFParams

MOST = 0.3
# A penalty on W alone presses H against the ceiling, which fixes the scale.
pytestmark = pytest.mark.filterwarnings("ignore:alpha_W")


@dataclass(frozen=True)
class Ceiling(Constraint):
    """No entry exceeds `most`."""

    most: float

    def prox(self, x, length):
        return np.minimum(self.inner.prox(x, length), self.most)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    usual = NMFParams.constraint_on_H

    def constraint_on_H(params, units, *rest):
        return Ceiling(usual(params, units, *rest), MOST / units.of_H)

    monkeypatch.setattr(NMFParams, "constraint_on_H", constraint_on_H)


@pytest.mark.parametrize("gaps", [False, True])
def test_it_reaches_the_bounded_minimum(X, maximum_likelihood_codes, gaps):
    seen = np.random.default_rng(0).random(X.shape) > 0.2 * gaps
    model = SparseNMF(4, alpha_W=0.01, alpha_H=0, tol=1e-12, max_iter=3000, random_state=0)
    given = np.where(seen, X, np.nan)
    W = maximum_likelihood_codes(model.fit(given), given)
    best = [
        lsq_linear(W[at], x[at], (0, MOST), "bvls").x for x, at in zip(X.T, seen.T, strict=True)
    ]
    assert_allclose(model.components_, np.transpose(best), atol=1e-4)
    assert np.isclose(model.components_, MOST).sum() > 10


@pytest.mark.parametrize(
    "options",
    [{}, {"beta_loss": 1}, {"solver": "ipalm"}, {"solver": "sipalm"}, {"batch_size": 20}],
    ids=str,
)
def test_it_combines_with_other_constraints_geometries_and_streams(X, options):
    fixed = np.full((1, 40), 0.2)
    options = {**options, "max_nonzero_H": 30, "fixed_components": fixed, "random_state": 0}
    options |= {"alpha_W": 1e-4, "alpha_H": 0}
    models = [SparseNMF(5, **options).fit(9 * X)]
    if not {"solver", "batch_size"} & set(options):
        models.append(SparseNMF(5, **options).partial_fit(9 * X).partial_fit(9 * X))
    for model in models:
        assert model.components_.max() == pytest.approx(MOST)
        assert np.count_nonzero(model.components_[1:], axis=1).max() <= 30
        assert_array_equal(model.components_[:1], fixed)
        assert model.score(9 * X) > 0.8
