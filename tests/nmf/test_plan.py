"""The table of which algorithm each call gets."""

import numpy as np
import pytest
import scipy.sparse as sp

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.params import check_initial_factors
from sk_stibpalm._nmf.plan import make_plan


def ones(n_samples, n_features, dtype=np.float64):
    return np.broadcast_to(np.ones(n_features, dtype), (n_samples, n_features))


SMALL, MEDIUM, LARGE, TALL = ones(100, 50), ones(1000, 100), ones(3000, 2000), ones(50_000, 200)
SPARSE = sp.csr_array(sp.eye(2000) + sp.diags(np.ones((20, 2000)), range(1, 21), (2000, 2000)))
GAPS = np.where(np.eye(1000, 100), np.nan, MEDIUM)

# X and the parameters; the start, the geometry, the stages and the final codes. A stage is written
# as its problem, its gradient estimator and its bits of precision.
TABLE = [
    (SMALL, {}, "nndsvda", "gram", "batch full 64", "solved"),
    (SMALL, {"n_components": 60}, "random", "gram", "batch full 64", "solved"),
    (MEDIUM, {}, "rotated", "gram", "batch full 32, batch full 64", "refined"),
    (ones(1000, 100, np.float32), {}, "rotated", "gram", "batch full 32", "refined"),
    (MEDIUM, {"tol": 1e-8}, "rotated", "gram", "batch full 64", "refined"),
    (LARGE, {}, "rotated", "gram", "sketch full 32, sketch full 64", "refined"),
    (LARGE, {"max_nonzero_H": 9}, "rotated", "gram", "batch full 32, batch full 64", "refined"),
    (LARGE, {"max_nonzero_W": 2}, "rotated", "gram", "batch full 32, batch full 64", "the better"),
    (TALL, {}, "rotated", "gram", "minibatch sgd 32, batch full 32, batch full 64", "refined"),
    (SPARSE, {}, "rotated", "gram", "batch full 32, batch full 64", "solved"),
    (GAPS, {}, "rotated", "gram", "batch full 32, batch full 64", "solved"),
    (SMALL, {"batch_size": 10}, "nndsvda", "gram", "minibatch sgd 64, batch full 64", "solved"),
    (SMALL, {"gradient_estimator": "saga"}, "nndsvda", "gram", "minibatch saga 64", "solved"),
    (
        SMALL,
        {"beta_loss": 1},
        "nndsvda",
        "multiplicative",
        "batch full 32, batch full 64",
        "the better",
    ),
    (GAPS, {"beta_loss": 1}, "rotated", "multiplicative", "batch full 64", "solved"),
    (SMALL, {"solver": "palm"}, "nndsvda", "euclidean", "batch full 64", "solved"),
    (SMALL, {"solver": "spring"}, "nndsvda", "euclidean", "two-way sarah 64", "solved"),
    (GAPS, {"solver": "spring"}, "rotated", "euclidean", "minibatch sarah 64", "solved"),
    (SMALL, {"bregman": "quartic"}, "nndsvda", "quartic", "batch full 64", "solved"),
    (SMALL, {"solver": "cd"}, "nndsvda", "gram", "scikit-learn full 64", "last iterate"),
    (SMALL, {"solver": "mu"}, "nndsvda", "multiplicative", "scikit-learn full 64", "last iterate"),
    (GAPS, {"solver": "cd"}, "nndsvda", "gram", "batch full 64", "solved"),
]


def plan_of(X, options):
    params, data = SparseNMF(10).set_params(**options)._check_input(X, True)
    return make_plan(params, data, check_initial_factors(params, data, None, None))


@pytest.mark.parametrize("X, options, start, geometry, stages, final_codes", TABLE)
def test_each_call_gets_its_plan(X, options, start, geometry, stages, final_codes):
    plan = plan_of(X, options)
    described = ", ".join(
        f"{stage.problem} {stage.settings.gradient_estimator} {np.finfo(stage.units.dtype).bits}"
        for stage in plan.stages
    )
    assert (plan.start, plan.geometry, described) == (start, geometry, stages)
    assert plan.final_codes == final_codes


@pytest.mark.parametrize(
    "X, options, continuation, split_merge",
    [
        (SMALL, {}, False, True),
        (MEDIUM, {}, False, False),
        (SMALL, {"max_nonzero_H": 9}, True, False),
        (SMALL, {"max_nonzero_H": 9, "solver": "palm"}, False, False),
    ],
)
def test_what_comes_before_and_after_the_stages(X, options, continuation, split_merge):
    plan = plan_of(X, options)
    assert (plan.continuation, plan.split_merge) == (continuation, split_merge)


@pytest.mark.parametrize(
    "X, options, form",
    [
        (MEDIUM, {}, None),
        (GAPS, {}, "imputed"),
        (GAPS, {"n_components": 3}, None),
        (GAPS, {"outlier_threshold": 1.0}, None),
        (GAPS, {"beta_loss": 1}, None),
        (np.where(np.tri(1000, 100, -400), np.nan, MEDIUM), {}, None),
        (SPARSE, {"missing_values": 0}, "residuals"),
        (SPARSE, {"missing_values": 0, "max_nonzero_H": 9}, None),
    ],
)
def test_the_form_that_missing_values_take(X, options, form):
    assert plan_of(X, options).missing_form == form
