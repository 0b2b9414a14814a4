"""The solver against a plain transcription of Algorithm 3.1, on the same batches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm import Inertia, minimize

N, STEP, EPOCHS, CHANCE = 4, 0.2, 4, 0.3
A = np.random.default_rng(0).random((N, 5, 3))  # The terms are |A[i] - x y'|² / 2.
X0, Y0 = np.linspace(1, 2, 5), np.linspace(0.5, 1, 3)
L1 = 0.01  # g(y) = L1 |y|_1, and x >= 0.


def gradient(block, x, y, terms):
    residual = np.outer(x, y) - A[terms].mean(axis=0)
    return residual.T @ x if block else residual @ y


def prox(block, v, t):
    return np.sign(v) * np.maximum(abs(v) - L1 * t, 0) if block else np.maximum(v, 0)


def objective(x, y):
    return ((A - np.outer(x, y)) ** 2).sum() / (2 * N) + L1 * abs(y).sum()


def run(**options):
    """The solver's result, and its iterates after each epoch."""
    points = []
    minimize(
        objective,
        X0,
        Y0,
        jac=[lambda *a: gradient(0, *a), lambda *a: gradient(1, *a)],
        lipschitz=(lambda x, y: y @ y, lambda x, y: x @ x),
        prox=[lambda *a: prox(0, *a), lambda *a: prox(1, *a)],
        n_terms=N,
        callback=lambda now: points.append(np.r_[now.x, now.y]),
        **{"step_size": STEP, "refresh_probability": CHANCE, **options},
        max_iter=EPOCHS,
        tol=0,
        random_state=3,
    )
    return points


def draws(estimator):
    """For each epoch, the (terms, refresh) of its iterations, drawn as the solver draws them."""
    if estimator == "full":
        return [[(slice(None), False)]] * EPOCHS
    rng = np.random.RandomState(3)
    batches = rng.permutation(N)[:, None]
    epochs = [(rng.permutation(N), rng.random_sample(N) < CHANCE) for _ in range(EPOCHS)]
    return [list(zip(batches[order], refresh, strict=True)) for order, refresh in epochs]


def estimate(name, memory, block, point, terms, refresh):
    new = gradient(block, *point, terms)
    if name == "saga":
        key, result = terms[0], new
        if key in memory:
            result = new - memory[key] + np.mean(list(memory.values()), axis=0)
        memory[key] = new
        return result
    if name in ("sarah", "svrg"):
        fresh = refresh or not memory
        if fresh:
            new = gradient(block, *point, slice(None))
        else:
            new = new - gradient(block, *memory["point"], terms) + memory["value"]
        if fresh or name == "sarah":
            memory.update(point=list(point), value=new)
    return new


def transcription(estimator, weights, scaled=True, quartic=False):
    """`weights(block, k)` gives the block's (alpha1, alpha2, gamma1, gamma2)."""
    past, memories, points, k = [[X0] * 3, [Y0] * 3], [{}, {}], [], 0
    for epoch in draws(estimator):
        for terms, refresh in epoch:
            k += 1
            for block in (0, 1):
                now, before, earlier = past[block]
                other = past[1 - block][0]
                a1, a2, g1, g2 = weights(block, k)
                u = now + g1 * (now - before) + g2 * (before - earlier)
                point = (other, u) if block else (u, other)
                G = estimate(estimator, memories[block], block, point, terms, refresh)
                theta = other @ other / STEP
                push = (a1 * (now - before) + a2 * (before - earlier)) * (theta if scaled else 1)
                if quartic and block == 0:
                    P = prox(0, theta * now - G + push, None)
                    new = P / (theta / (now @ now) * (P @ P)) ** (1 / 3)
                else:
                    new = prox(block, now + (push - G) / theta, 1 / theta)
                past[block] = [new, now, before]
        points.append(np.r_[past[0][0], past[1][0]])
    return points


@pytest.mark.parametrize(
    "solver, estimator, weights",
    [
        ("palm", "full", (0, 0, 0, 0)),
        ("ipalm", "full", (1, 0, 1, 0)),
        ("tipalm", "full", (0.6, 0.35, 0, 0)),
        ("spring", "sarah", (0, 0, 0, 0)),
        ("sipalm", "sarah", (0.5, 0, 0.5, 0)),
    ],
)
def test_named_algorithms(solver, estimator, weights):
    expected = transcription(estimator, lambda _, k: np.multiply(weights, (k - 1) / (k + 2)))
    assert_allclose(run(solver=solver, batch_size=1), expected, rtol=1e-12)


@pytest.mark.parametrize("bregman", ["euclidean", "quartic"])
@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize("estimator", ["full", "sgd", "saga", "sarah", "svrg"])
def test_all_eight_sequences(estimator, scaled, bregman):
    first = {"alpha1": 0.31, "alpha2": 0.12, "gamma1": 0.23, "gamma2": 0.05}
    second = {"beta1": 0.27, "beta2": 0.09, "mu1": 0.14, "mu2": 0.18}
    sequences = {name: (lambda k, w=w: w * k / (k + 1)) for name, w in (first | second).items()}
    expected = transcription(
        estimator,
        lambda block, k: [w * k / (k + 1) for w in (first, second)[block].values()],
        scaled,
        bregman == "quartic",
    )
    inertia = Inertia(**sequences, scaled=scaled, guard=False)
    found = run(gradient_estimator=estimator, inertia=inertia, bregman=bregman, batch_size=1)
    assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("inertia, weights", [(0.3, (0.3, 0) * 2), ((0.3, 0.2), (0.3, 0.2) * 2)])
def test_numbers_as_inertia(inertia, weights):
    assert_allclose(run(inertia=inertia), transcription("full", lambda *_: weights), rtol=1e-12)
