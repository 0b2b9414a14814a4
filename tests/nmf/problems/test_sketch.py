"""Steps on the sketch of X, against plain NumPy and against fits without one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.data.rows import Factor
from sk_stibpalm._nmf.kernels.hals import Subproblem, sweep, sweep_on_sketch
from sk_stibpalm._nmf.problems import sketch
from sk_stibpalm._nmf.problems.sketch import SketchBasis, responses
from sk_stibpalm._solver import InertialWeights, Iterate


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank, length", [(1, 1), (3, 65), (9, 256), (6, 2900), (33, 1100)])
def test_the_compiled_step(dtype, rank, length):
    rng = np.random.default_rng(0)
    other = rng.standard_normal((rank, 3 * rank))
    gram, order = other @ other.T / rank, rng.integers(rank, size=2 * rank)
    subproblem, weights = Subproblem(0.9, 0.1, 0.2), InertialWeights(0.6, 0.1, 0.3, 0.0)
    anchor, *past = rng.random((4, rank, length)).astype(dtype)
    basis, shift = (rng.random(s).astype(dtype) for s in ((3 * rank, length), (rank, 2 * rank)))
    rhs, old = basis[rank : 2 * rank] + shift @ basis[: 2 * rank], Iterate(*past)
    x = sweep(gram, old, rhs, order, subproblem, weights)[0].astype(float)
    expected = x, x @ x.T, (x - anchor) @ basis[rank:].T, np.vdot(x, rhs)
    found = sweep_on_sketch(old, gram, order, subproblem, weights, shift, anchor, basis, None)
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=500 * np.finfo(dtype).eps * np.abs(b).max())


def estimates(X, old, anchors, new):
    """The sketch's H X' and W X at the `new` (W, H)."""
    bases = None, None
    for W, H in old, anchors:
        both = (
            SketchBasis.at(Factor(W), H @ X.T, bases[0]),
            SketchBasis.at(Factor(H), W @ X, bases[1]),
        )
        bases, last = zip(*both, strict=True)
    to_H, to_W = responses(W @ X @ H.T, H @ H.T, W @ W.T, *last[::-1])
    moves = [(x - b.anchor) @ b.vectors[len(x) :].T for x, b in zip(new, bases, strict=True)]
    shifts, rank = (moves[1] @ to_H, moves[0] @ to_W), len(H)
    return [
        b.vectors[rank : 2 * rank] + s @ b.vectors[: 2 * rank]
        for b, s in zip(bases, shifts, strict=True)
    ]


@pytest.mark.parametrize("rank_of_x", [2, 4, 30])
def test_it_is_exact_within_the_spans_of_the_anchors(rank_of_x, monkeypatch):
    monkeypatch.setattr(sketch, "_SINGULAR", 1e-7)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, rank_of_x)) @ rng.standard_normal((rank_of_x, 30))
    anchors = rng.standard_normal((4, 40)), 1e3 * rng.standard_normal((4, 30))
    W, H = new = [rng.standard_normal((4, 4)) @ x for x in anchors]
    for found, exact in zip(estimates(X, anchors, anchors, new), (H @ X.T, W @ X), strict=True):
        assert_allclose(found, exact, atol=1e-6 * np.abs(exact).max())


def test_it_follows_the_residual_along_the_last_move():
    rng = np.random.default_rng(0)
    X, anchors = rng.standard_normal((400, 300)), [rng.random((3, n)) for n in (400, 300)]
    moves = [0.1 * rng.standard_normal(x.shape) for x in anchors]
    old, new = ([x + sign * d for x, d in zip(anchors, moves, strict=True)] for sign in (-1, 1))
    exact = new[1] @ X.T, new[0] @ X
    pairs = zip(
        exact, estimates(X, old, anchors, new), estimates(X, anchors, anchors, new), strict=True
    )
    for truth, with_move, without in pairs:
        assert np.linalg.norm(with_move - truth) < 0.06 * np.linalg.norm(without - truth)


@pytest.mark.parametrize("form", [np.asarray, np.float32, sp.csr_array])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": "random"},
        {"alpha_W": 1e-3, "l1_ratio": 0.5},
        {"fixed_components": np.ones((1, 90))},
    ],
    ids=["default", "random", "penalised", "fixed"],
)
def test_half_the_passes_reach_the_same_objective(planted, costly_passes, form, options):
    X, options = form(planted(500, 90, rank=8, noise=0.2)[0]), {"random_state": 0, **options}
    plain = SparseNMF(8, gradient_estimator="full", **options).fit(X).history_
    model = SparseNMF(8, **options).fit(X)
    objective, passes = model.history_["objective"], model.history_["passes"]
    assert objective[-1] < 1.002 * plain["objective"][-1]
    assert passes[-1] == model.n_iter_ <= plain["passes"][-1] / 2
    assert np.all(np.diff(objective) <= 0)
    if "alpha_W" not in options:
        assert objective[-1] == pytest.approx(model.reconstruction_err_**2 / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
@pytest.mark.parametrize("rank", [1, 4, 9, 50])
def test_any_rank_and_scale(planted, relative_error, costly_passes, rank, scale):
    X = planted(900, 40)[0]
    model = SparseNMF(rank, random_state=0)
    plain = SparseNMF(rank, gradient_estimator="full", random_state=0)
    W = model.fit_transform(scale * X)
    if scale == 0:
        assert_array_equal(W @ model.components_, 0)
    else:
        bar = 1.01 * relative_error(X, plain.fit_transform(X), plain.components_) + 1e-3
        assert relative_error(X, W / scale, model.components_) < bar


@pytest.mark.slow
def test_a_file_is_read_half_as_often(planted, tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    read, usual, outcomes = [], h5py.Dataset.__getitem__, []
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: read.append(usual(*a)) or read[-1])
    with h5py.File(tmp_path / "X.h5", "w") as file:
        file["X"] = planted(1500, 900, rank=20, noise=0.2)[0]
        for estimator in "full", "auto":
            model = SparseNMF(20, gradient_estimator=estimator, init="random", random_state=0)
            outcomes.append((model.fit(file["X"]).reconstruction_err_, sum(map(len, read))))
            read.clear()
    assert outcomes[1][0] < 1.001 * outcomes[0][0] and outcomes[1][1] < outcomes[0][1] / 2


def test_steps_on_a_dask_array_compute_no_block(planted, costly_passes):
    da = pytest.importorskip("dask.array")
    X, computed = planted(300, 50, noise=0.1)[0], []
    chunked = da.from_array(X, (100, -1)).map_blocks(lambda b: computed.append(1) or b, meta=X[:0])
    counts = []
    for epochs in 2, 5:
        ours, local = (SparseNMF(4, max_iter=epochs, tol=0, random_state=0) for _ in range(2))
        assert_allclose(ours.fit(chunked).components_, local.fit(X).components_, atol=1e-6)
        counts.append(len(computed))
        computed.clear()
    assert counts[1] - counts[0] == 3 * 3


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.0, 0.1, 10.0])
def test_a_wrong_sketch_costs_only_time(planted, costly_passes, monkeypatch, error):
    X, options = planted(200, 50, noise=0.1)[0], {"tol": 0, "max_iter": 3000, "random_state": 0}
    expected = SparseNMF(4, gradient_estimator="full", **options).fit(X)
    response, calls = sketch._response, []
    monkeypatch.setattr(sketch, "_response", lambda *a: calls.append(1) or error * response(*a))
    model = SparseNMF(4, **options).fit(X)
    assert calls and np.all(np.diff(model.history_["objective"]) <= 0)
    fitted = (m.inverse_transform(m.transform(X)) for m in (model, expected))
    assert_allclose(*fitted, atol=1e-3)
