"""The compiled steps against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm._nmf.constraints import ElasticNet, NonNegative, SparseComponents
from sk_stibpalm._nmf.updates import GradientTerms, Gram, Multiplicative
from sk_stibpalm._solver import InertialWeights, Iterate, StepParameters


@pytest.mark.parametrize("power", [1.0, 0.5, 0.4])
def test_the_multiplicative_step_extrapolates_logarithms(power):
    x, last, earlier, plus, minus = np.random.default_rng(0).uniform(1, 1.2, (5, 3, 37))
    geometry, net = Multiplicative(power=power, implicit=False), ElasticNet(NonNegative(), 0.1, 0.2)
    move = StepParameters(InertialWeights(0.7, 0.2))
    found = geometry.advance(net, Iterate(x, last, earlier), GradientTerms(plus, minus), move)
    new = x * (minus / (plus + 0.1 + 0.2 * x)) ** power
    assert_allclose(found.previous, new, 1e-13)
    assert_allclose(found.current, new * (new / last) ** 0.7 * (last / earlier) ** 0.2, 0.01)


@pytest.mark.parametrize("limit", [None, 9])
def test_the_fused_sweep_is_the_solvers_update(limit):
    rng = np.random.default_rng(0)
    other, (rhs, *past) = rng.random((5, 9)), rng.random((4, 5, 70))
    inner = SparseComponents(NonNegative(), limit) if limit else NonNegative()
    geometry = Gram(other @ other.T, ElasticNet(inner, 0.1, 0.2), np.tile(np.arange(5), 2))
    x, move = Iterate(*past), StepParameters(InertialWeights(0.6, 0.2, 0.3, 0.1), 0.8)
    expected = move.apply(x, lambda u: geometry.lhs @ u - 9 * rhs, geometry.step)
    assert_allclose(geometry.advance(x, 9 * rhs, move).x.current, expected.current, atol=1e-12)
