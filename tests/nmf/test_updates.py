"""The compiled steps against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm._nmf.constraints import ElasticNet, NonNegative, SparseComponents
from sk_stibpalm._nmf.kernels.beta import MultiplicativeRule
from sk_stibpalm._nmf.updates import GradientTerms, GramUpdate, MultiplicativeUpdate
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
