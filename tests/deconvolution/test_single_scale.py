"""multiscale=False: the paper's problem, against SciPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from sklearn.exceptions import ConvergenceWarning

from sk_stibpalm import BlindDeconvolution, Inertia
from sk_stibpalm._deconvolution import single_scale
from sk_stibpalm._deconvolution.single_scale import PaperProblem, _onto_capped_simplex


@pytest.fixture(scope="module")
def diagonal(scene, expose):
    return expose(scene[:86, :102], np.eye(7) / 7)


def single(**parameters):
    defaults = {"kernel_size": 7, "max_iter": 12, "tol": 0, "random_state": 0}
    return BlindDeconvolution(multiscale=False, **{**defaults, **parameters})


def test_palms_first_step_is_a_projected_gradient_step(diagonal):
    blurred, kernel = diagonal[0], np.full((7, 7), 1 / 49)
    x = np.pad(blurred, 3, "edge").clip(0, 1)
    residual = signal.convolve(x, kernel, "valid") - blurred
    gradient, objective = signal.correlate(residual, kernel), np.sum(residual**2) / 2
    for axis in (0, 1):
        d = np.diff(x, axis=axis)
        gradient -= np.diff(2 * 5e-5 * 1e3 * d / (1 + 1e3 * d**2), axis=axis, prepend=0, append=0)
        objective += 5e-5 * np.log1p(1e3 * d**2).sum()
    expected = (x - gradient / (1 + 16 * 5e-5 * 1e3)).clip(0, 1)

    model = single(solver="palm", max_iter=1)
    assert_allclose(model.fit_transform(blurred), expected[3:-3, 3:-3], atol=1e-12)
    assert model.history_["objective"][0] == pytest.approx(objective)


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice",
    [{"solver": name} for name in ("palm", "ipalm", "tipalm", "stibpalm")]
    + [
        {"solver": name, "gradient_estimator": estimator, "refresh_probability": 1 / 64}
        for name in ("spring", "sipalm", "stibpalm")
        for estimator in ("sgd", "saga", "sarah", "svrg")
    ]
    + [{"inertia": inertia} for inertia in (0, 0.5, (0.4, 0.3), Inertia(alpha1=0.5, mu2=0.2))]
    + [{"bregman": "quartic"}, {"bregman": "fourier"}, {"bregman": "fourier", "batch_size": 0.5}],
    ids=str,
)
def test_every_choice_descends_within_the_constraints(diagonal, choice):
    model = single(**choice)
    restored = model.fit_transform(diagonal[0])
    objective = model.history_["objective"]
    assert len(objective) == model.n_iter_ + 1 == 13
    assert (np.diff(objective) <= 0).all() and objective[-1] < 0.6 * objective[0]
    assert restored.min() >= 0 and restored.max() <= 1
    assert model.kernel_.min() >= 0 and model.kernel_.sum() <= 1 + 1e-12


def test_inertia_and_minibatches_beat_palm(diagonal):
    def final(**choice):
        return single(max_iter=30, **choice).fit(diagonal[0]).history_["objective"][-1]

    assert final(gradient_estimator="sarah") < final(solver="ipalm") < final(solver="palm")


@pytest.mark.slow
def test_small_blur_is_found(diagonal, psnr):
    blurred, sharp = diagonal
    model = single(max_iter=500)
    assert psnr(model.fit_transform(blurred), sharp) > psnr(blurred, sharp) + 3
    assert np.trace(model.kernel_) > 0.7
    assert psnr(model.transform(blurred), sharp) > psnr(blurred, sharp) + 3


def test_an_epoch_of_minibatches_is_one_pass(diagonal):
    passes = single(gradient_estimator="sgd", batch_size=2).fit(diagonal[0]).history_["passes"]
    assert_allclose(passes, np.arange(13))


def test_warm_start_continues_where_the_fit_ended(diagonal):
    whole = single(solver="palm", max_iter=10).fit(diagonal[0])
    halves = single(solver="palm", max_iter=5, warm_start=True).fit(diagonal[0]).fit(diagonal[0])
    assert_allclose(halves.kernel_, whole.kernel_, atol=1e-12)
    assert_allclose(halves.history_["objective"], whole.history_["objective"][5:])


def test_seed_decides_the_minibatches(diagonal):
    a, b, c = (single(solver="spring", random_state=s).fit(diagonal[0]).kernel_ for s in (0, 0, 1))
    assert np.array_equal(a, b) and not np.array_equal(a, c)


@pytest.mark.parametrize(
    ("scale", "tolerance"), [(255, 1e-9), (4095, 1e-9), (3e-9, 0.02), (7, 0.02)]
)
def test_white_is_that_of_the_format_or_else_near_the_peak(diagonal, scale, tolerance):
    blurred = diagonal[0].clip(0, 1)
    assert_allclose(
        single().fit_transform(blurred * scale) / scale,
        single().fit_transform(blurred),
        atol=tolerance,
    )


def test_too_few_epochs_warn(diagonal):
    with pytest.warns(ConvergenceWarning, match="Maximum number of iterations 3"):
        single(max_iter=3, tol=1e-4).fit(diagonal[0])


def test_a_kernel_too_large_for_the_papers_problem_is_refused():
    with pytest.raises(ValueError, match="Use multiscale=True"):
        model = BlindDeconvolution(init=np.ones((201, 201)), update_kernel=False, multiscale=False)
        model.fit(np.eye(400))


def test_the_papers_problem_is_worked_off_in_pieces_that_ctrl_c_can_part(pair, monkeypatch):
    model = BlindDeconvolution(7, multiscale=False, max_iter=3, tol=0)
    whole, sizes, misfit = model.fit_transform(pair[0]), [], single_scale.data_term
    monkeypatch.setattr(single_scale, "_MAX_PRODUCTS_PER_CALL", 3 * 49 * 512)
    monkeypatch.setattr(single_scale, "data_term", lambda *a: sizes.append(len(a[3])) or misfit(*a))
    assert_allclose(model.fit_transform(pair[0]), whole, atol=1e-9)
    assert max(sizes) == 3


@pytest.fixture(params=[((2, 37, 45), (5, 3)), ((1, 20, 70), (4, 6)), ((3, 1, 50), (1, 7))])
def point(request):
    """The paper's problem in three batches, with a few pixels missing, and a point in it."""
    (planes, height, width), size = request.param
    rng = np.random.default_rng(0)
    blurred = rng.random((planes, height, width))
    blurred[rng.random(blurred.shape) < 0.05] = np.nan
    batches = np.array_split(rng.permutation(single_scale.minibatch_tiles(blurred.shape)), 3)
    problem = PaperProblem(blurred, 0.02, 30.0, "euclidean", batches)
    x = rng.random((planes, height + size[0] - 1, width + size[1] - 1))
    return problem, x, rng.dirichlet(np.ones(np.prod(size))).reshape(size)


def test_objective_is_the_papers(point):
    problem, x, kernel = point
    misfit = np.nansum((signal.convolve(x, kernel[None], "valid") - problem.blurred) ** 2) / 2
    differences = np.r_[(x[:, 1:] - x[:, :-1]).ravel(), (x[..., 1:] - x[..., :-1]).ravel()]
    expected = misfit + 0.02 * np.log(1 + 30 * differences**2).sum()
    assert problem.objective(x, kernel) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("block", [0, 1])
def test_papers_gradient_matches_finite_differences(slope, point, block):
    problem, x, kernel = point
    gradient = problem.gradient(block, x, kernel, None)
    for direction in np.random.default_rng(1).standard_normal((3, *gradient.shape)):
        if block:
            expected = slope(lambda k: problem.objective(x, k), kernel, direction, 1e-6)
        else:
            expected = slope(lambda v: problem.objective(v, kernel), x, direction, 1e-6)
        assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("block", [0, 1])
def test_batches_average_to_the_full_gradient(point, block):
    problem, x, kernel = point
    parts = [problem.gradient(block, x, kernel, batch) for batch in range(3)]
    assert not np.allclose(parts[0], parts[1])
    assert_allclose(np.mean(parts, axis=0), problem.gradient(block, x, kernel, None), atol=1e-10)


def test_a_batch_reads_only_its_own_tiles(point):
    problem, x, kernel = point
    before = [problem.gradient(block, x, kernel, 0) for block in (0, 1)]
    for plane, top, bottom, left, right in np.concatenate(problem.batches[1:]):
        problem.blurred[plane, top:bottom, left:right] = 1e9
    for block in (0, 1):
        assert np.array_equal(problem.gradient(block, x, kernel, 0), before[block])


def test_kernels_step_bounds_its_curvature_closely(point):
    problem, x, kernel = point
    units = np.eye(kernel.size).reshape(-1, 1, *kernel.shape)
    design = np.array([signal.convolve(x, unit, "valid").ravel() for unit in units])
    exact = np.linalg.norm(design, 2) ** 2
    assert exact <= problem.geometry(1, x, kernel, None).lipschitz < 1.5 * exact


@pytest.mark.parametrize("size", [0.05, 1.0])
def test_projection_is_the_nearest_allowed_kernel(size):
    target = size * np.random.default_rng(0).standard_normal(9)
    nearest = optimize.minimize(
        lambda k: np.sum((k - target) ** 2),
        np.zeros(9),
        bounds=[(0, 1)] * 9,
        constraints={"type": "ineq", "fun": lambda k: 1 - k.sum()},
        tol=1e-12,
    )
    assert_allclose(_onto_capped_simplex(target, 1.0), nearest.x, atol=1e-6)
