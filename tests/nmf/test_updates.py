"""The compiled steps against their formulas."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sk_stibpalm._nmf.constraints import (
    Constraint,
    ElasticNet,
    FixedRows,
    NonNegative,
    Signed,
    Simplex,
    SparseCodes,
    SparseComponents,
    UnitNorm,
)
from sk_stibpalm._nmf.data.rows import DenseRows, Factor
from sk_stibpalm._nmf.kernels.beta import MultiplicativeRule
from sk_stibpalm._nmf.losses import Frobenius, WeightedFrobenius
from sk_stibpalm._nmf.updates import (
    GradientTerms,
    GramUpdate,
    LipschitzUpdate,
    MultiplicativeUpdate,
    SweepOrders,
)
from sk_stibpalm._solver import InertialWeights, Iterate, StepParameters


@pytest.mark.parametrize("power", [1.0, 0.5, 0.4])
def test_the_multiplicative_step_extrapolates_logarithms(power):
    x, last, earlier, plus, minus = np.random.default_rng(0).uniform(1, 1.2, (5, 3, 37))
    net, rule = ElasticNet(NonNegative(), 0.1, 0.2), MultiplicativeRule(power=power)
    update = MultiplicativeUpdate(net, 1, rule, lambda lhs, _: lhs, implicit_l2=False)
    step = StepParameters(InertialWeights(0.7, 0.2))
    found, _ = update.step_on_terms(Iterate(x, last, earlier), GradientTerms(plus, minus), step)
    new = x * (minus / (plus + 0.1 + 0.2 * x)) ** power
    assert_allclose(found.previous, new, 1e-13)
    assert_allclose(found.current, new * (new / last) ** 0.7 * (last / earlier) ** 0.2, 0.01)


@pytest.mark.parametrize("limit", [None, 9])
def test_the_fused_sweep_is_the_solvers_update(limit):
    rng = np.random.default_rng(0)
    other, (rhs, *past) = rng.random((5, 9)), rng.random((4, 5, 70))
    inner = SparseComponents(NonNegative(), limit) if limit else NonNegative()
    update = GramUpdate(ElasticNet(inner, 0.1, 0.2), 2)
    gram, order = other @ other.T, np.tile(np.arange(5), 2)
    x, step = Iterate(*past), StepParameters(InertialWeights(0.6, 0.2, 0.3, 0.1), 0.8)
    expected = update.step_on_gradient(x, gram, lambda u: gram @ u - 9 * rhs, step, order)
    found, _ = update.step_on_terms(x, GradientTerms(gram, 9 * rhs), step, order)
    assert_allclose(found.current, expected.current, atol=1e-12)


@dataclass(frozen=True)
class Ceiling(Constraint):
    """A constraint that no kernel knows."""

    def prox(self, x, length):
        return np.minimum(self.inner.prox(x, length), 0.3)


PLAIN, SPARSE = NonNegative(), SparseComponents(NonNegative(), 4)
CONSTRAINTS = [
    ElasticNet(PLAIN, 0.1, 0.2),
    SPARSE,
    Signed(SPARSE),
    FixedRows(ElasticNet(SPARSE, 0.1, 0.2), np.ones((1, 11))),
    UnitNorm(PLAIN, 1),
    ElasticNet(UnitNorm(SPARSE, 2), 0.1, 0.2),
    SparseCodes(PLAIN, 2),
    Simplex(SparseCodes(PLAIN, 2), 1.0),
    Ceiling(PLAIN),
]


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=lambda c: type(c).__name__)
@pytest.mark.parametrize("geometry", ["gram", "per item", "euclidean", "multiplicative"])
def test_every_update_keeps_every_constraint(geometry, constraint):
    rng = np.random.default_rng(0)
    other, X, V = rng.random((5, 20)), rng.random((20, 11)), rng.lognormal(size=(20, 11))
    loss, rows = Frobenius(), DenseRows(X)
    if geometry == "per item":
        loss, rows = WeightedFrobenius(), DenseRows(V * X, DenseRows(V))
        rows.weights_vary = True
    update = {
        "euclidean": LipschitzUpdate(constraint, 1, geometry, 0, loss.lipschitz, loss.gradient),
        "multiplicative": MultiplicativeUpdate(
            constraint, 1, MultiplicativeRule(), loss.positive_part
        ),
    }.get(geometry) or loss.gram_update(constraint, 2, for_codes=False)

    def objective(x):
        return loss.value(rows, Factor(other), Factor(x)) + constraint.value(x)

    x = constraint.project(rng.random((5, 11)), 1.0)
    terms, order = (
        loss.component_terms(rows, Factor(other), Factor(x)),
        SweepOrders(5).order_for(update),
    )
    new = update.step_on_terms(Iterate.at(x), terms, StepParameters(), order)[0].current
    assert_allclose(constraint.prox(new, 0.0), new, atol=1e-12)
    assert objective(new) < objective(x) or geometry == "multiplicative"


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("scale", [0.1, 3])
def test_the_weighted_projection_onto_unit_rows_matches_scipy(norm, scale):
    rng = np.random.default_rng(0)
    x, lengths = scale * rng.normal(0.5, 1, (1, 7)), rng.lognormal(size=(1, 7))
    found = UnitNorm(PLAIN, norm).prox(x, lengths)[0]
    on_sphere = {"type": "eq", "fun": lambda v: (v**norm).sum() - 1}
    bounds = [(0, None if value > 0 or norm == 1 else 0) for value in x[0]]
    best = minimize(
        lambda v: ((v - x) ** 2 / lengths).sum(),
        np.full(7, 0.3),
        bounds=bounds,
        constraints=on_sphere,
        tol=1e-12,
    )
    assert_allclose(found, best.x, atol=1e-5)
