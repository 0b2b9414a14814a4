import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize as scipy_minimize

from sk_stibpalm import Inertia, minimize
from sk_stibpalm._solver import Quartic

A = np.random.default_rng(0).random((30, 8))
BEST = (np.linalg.svd(A, compute_uv=False)[1:] ** 2).sum() / 60


def rank_one(**changes):
    """The mean over the rows of |A[i] - y[i] x|² / 2."""

    def in_y(x, y, rows):
        gradient = np.zeros(30)
        gradient[rows] = (y[rows] * (x @ x) - A[rows] @ x) / len(y[rows])
        return gradient

    arguments = {
        "fun": lambda x, y: ((A - np.outer(y, x)) ** 2).sum() / 60,
        "x0": np.ones(8),
        "y0": np.ones(30),
        "jac": (lambda x, y, i: (x * (y[i] @ y[i]) - y[i] @ A[i]) / len(y[i]), in_y),
        "lipschitz": (lambda x, y: y @ y / 30, lambda x, y: x @ x / 30),
        "n_terms": 30,
        "random_state": 0,
    }
    return minimize(**(arguments | changes))


@pytest.mark.parametrize("estimator", ["full", "saga", "sarah", "svrg"])
@pytest.mark.parametrize("bregman", ["euclidean", "quartic"])
def test_reaches_the_singular_value_decomposition(estimator, bregman):
    result = rank_one(gradient_estimator=estimator, bregman=bregman, batch_size=7, tol=1e-9)
    assert (result.success, result.status) == (True, 0)
    assert result.fun == pytest.approx(BEST, rel=1e-5)
    assert {len(column) for column in result.history.values()} == {result.nit + 1}


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["full", "sgd", "saga", "sarah", "svrg"])
@pytest.mark.parametrize("reckless", [{"inertia": (1, 1)}, {"step_size": 50}])
def test_the_guard_never_lets_the_objective_rise(estimator, reckless):
    result = rank_one(gradient_estimator=estimator, tol=0, max_iter=80, **reckless)
    assert (np.diff(result.history["objective"]) <= 0).all()
    assert result.fun < 1.1 * BEST


def test_divergence_without_the_guard_is_reported():
    result = rank_one(inertia=Inertia(alpha1=3, beta1=3, guard=False), max_iter=5000, tol=0)
    assert (result.success, result.status) == (False, 3)
    assert np.isfinite(np.r_[result.x, result.y, result.fun]).all()


def test_passes_count_full_gradients():
    def passes(**options):
        return rank_one(max_iter=2, tol=0, batch_size=10, **options).history["passes"]

    assert_allclose(passes(gradient_estimator="sgd"), [0, 1, 2])
    assert_allclose(passes(gradient_estimator="sarah", refresh_probability=1), [0, 3, 6])


def test_callback_stops_the_run():
    def give_up(now):
        raise StopIteration

    result = rank_one(callback=lambda now: now.nit == 3, tol=0)
    assert (result.nit, result.status, result.success) == (3, 2, False)
    assert rank_one(callback=give_up).nit == 1


def test_verbose_prints_epoch_objective_and_time(capsys):
    result = rank_one(verbose=1, max_iter=2)
    words = capsys.readouterr().out.splitlines()[-1].split()
    assert (words[0], words[1], words[2], words[4]) == ("epoch", "2", "objective", "time")
    assert float(words[3]) == pytest.approx(result.fun, rel=1e-5)


def test_the_start_is_left_alone_and_float32_is_kept():
    x0 = -np.ones(8, np.float32)
    result = rank_one(x0=x0, prox=(lambda v, t: np.maximum(v, 0.1, out=v), None))
    assert_array_equal(x0, -1)
    assert (result.x.dtype, result.y.dtype) == (np.float32, np.float64)


def test_quartic_step_off_a_cone_matches_a_general_optimiser():
    x, gradient = np.array([0.5, 0.2, 0.9]), np.array([-3.0, 0.4, 0.3])
    c = 2.0 / (x @ x)
    expected = scipy_minimize(
        lambda v: v @ gradient + c / 4 * (v @ v) ** 2 - c * (x @ x) * (x @ v),
        x,
        bounds=[(0, 1)] * 3,
        tol=1e-14,
    ).x
    found = Quartic(2.0, lambda v, t: v.clip(0, 1)).step(x, x, gradient, 1.0)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"x0": [np.nan] * 8}, "x0 must hold finite"),
        ({"jac": len}, "'jac' parameter must be a pair"),
        ({"jac": (lambda *_: np.ones(3),) * 2}, r"jac\[0\] must return .* \(8,\), not \(3,\)"),
        ({"jac": (lambda *_: np.full(8, np.nan),) * 2}, "not finite at the start"),
        ({"lipschitz": (0, 1)}, r"lipschitz\[0\]"),
        ({"lipschitz": (lambda *_: -1, 1)}, r"lipschitz\[0\]\(x, y\)"),
        ({"fun": lambda *_: np.inf}, "fun is inf at the start"),
        ({"bregman": "gram"}, "'euclidean', 'quartic'. Got 'gram'"),
        ({"inertia": Inertia(mu1=lambda k: -1)}, r"mu1\(1\)"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        rank_one(**changes)


@pytest.mark.parametrize("bad", [{"alpha1": -1}, {"mu2": np.nan}, {"beta1": True}, {"guard": 1}])
def test_bad_inertia(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Inertia(**bad)


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("sign, lipschitz", [(-1, 2), (-1e6, 2), (1, 2e-4), (1, 1e-7)])
@pytest.mark.parametrize("estimator", ["full", "saga"])
def test_a_run_that_cannot_descend_says_so(offset, sign, lipschitz, estimator):
    result = minimize(
        lambda x, y: offset + x @ x + y @ y,
        [1.0],
        [1.0],
        jac=(lambda x, y, _: sign * 2 * x, lambda x, y, _: sign * 2 * y),
        lipschitz=(lipschitz, lipschitz),
        n_terms=4,
        gradient_estimator=estimator,
    )
    assert not result.success and "Check that jac" in result.message


@pytest.mark.parametrize("estimator", ["full", "sgd", "saga"])
def test_a_run_that_ends_in_rounding_or_noise_has_not_failed(estimator):
    result = rank_one(gradient_estimator=estimator, tol=1e-17, max_iter=300)
    assert result.status in (0, 1) and result.fun == pytest.approx(BEST, rel=0.01)


def test_inertia_may_be_an_array():
    assert rank_one(inertia=np.array([0.3, 0.2])).fun == rank_one(inertia=(0.3, 0.2)).fun
