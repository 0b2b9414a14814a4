"""The sum of the shards' reports."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.data.sources import sum_reports
from sk_stibpalm._nmf.updates import GradientTerms


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("length", [3, 100_000])
def test_an_array_that_a_report_holds_twice_is_added_once_and_kept(count, length):
    arrays = np.random.default_rng(0).random((count, 4, length))
    before = arrays.copy()
    terms, value = sum_reports(*((GradientTerms(array, array), 1.0) for array in arrays))
    assert_allclose(terms, [before.sum(axis=0)] * 2)
    assert value == count
    assert_array_equal(arrays, before)


RNG = np.random.default_rng(0)
X = RNG.gamma(0.5, 2, (240, 4)) @ RNG.gamma(0.5, 2, (4, 30)) + RNG.random((240, 30))
INCOMPLETE = np.where(RNG.random(X.shape) < 0.2, np.nan, X)
START = {"W": RNG.random((240, 4)), "H": RNG.random((4, 30))}
CALLS = {
    "missing": ({}, INCOMPLETE, {}),
    "missing, divergence": ({"beta_loss": 1}, INCOMPLETE, {}),
    "row weights": ({}, X, {"sample_weight": RNG.random(240)}),
    "entry weights": ({"beta_loss": 1}, X, {"entry_weight": RNG.random(X.shape)}),
    "outliers": ({"outlier_threshold": 0.3}, X, {}),
    "shares": ({"sum_to_one": True}, X, {}),
    "unit components": ({"normalize": "l2", "alpha_W": 0.01}, X, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("name", CALLS)
def test_the_number_of_shards_changes_only_rounding(use_shards, name, method):
    (options, data, weights), found = CALLS[name], []
    for count in 2, 5:
        use_shards(count)
        model = SparseNMF(4, init="custom", max_iter=8, random_state=0, **options)
        getattr(model, method)(data, **START, **weights)
        parts = model.components_, model.transform(INCOMPLETE), model.component_shares_
        found.append(np.hstack([*map(np.ravel, parts), model.reconstruction_err_, model.score(X)]))
    assert_allclose(*found, rtol=1e-3, atol=1e-3)
