"""PoissonDeconvolution: its objective, its results, its input and its tiles."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from scipy.special import kl_div
from skimage.restoration import richardson_lucy
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sk_stibpalm import BlindDeconvolution, PoissonDeconvolution, SparseNMF
from sk_stibpalm._deconvolution import photons, poisson


def gaussian(*sigmas):
    psf = np.ones(())
    for sigma in sigmas:
        radius = int(3 * sigma)
        psf = np.multiply.outer(psf, np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2))
    return psf / psf.sum()


def record(shape, psf, peak=500, background=0, seed=0):
    """Return the counts and the truth of blobs that go on beyond the frame."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=np.add(shape, psf.shape) - 1), 1.5)
    scene = np.maximum(field, 0) ** 2
    scene *= peak / scene.max()
    mean = signal.fftconvolve(scene, psf, "valid").clip(0) + background
    frame = tuple(
        slice((m - 1) // 2, (m - 1) // 2 + n) for m, n in zip(psf.shape, shape, strict=True)
    )
    return rng.poisson(mean).astype(float), scene[frame]


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def make(psf, **params):
    return PoissonDeconvolution(psf, random_state=0, **params)


PSF = gaussian(1.5, 1.5)
COUNTS, TRUTH = record((48, 56), PSF, background=3)


@pytest.fixture(scope="module")
def model():
    return make(PSF, background=3).fit(COUNTS)


@pytest.mark.slow
@parametrize_with_checks(
    [make([1.0, 4.0, 1.0], gain=1.0, max_iter=1)],
    expected_failed_checks=lambda _: {
        "check_fit1d": "An array with one axis is a spectrum.",
        "check_fit2d_predict1d": "An array with one axis is a spectrum.",
    },
)
def test_scikit_learn_checks(estimator, check, monkeypatch):
    monkeypatch.setattr(photons, "_START_STEPS", 1)
    monkeypatch.setattr(photons, "_PATH_STEPS", {1: 1})
    monkeypatch.setattr(poisson, "_MAX_FOLDS", 1)
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30,), (9, 12), (6, 7, 8)])
def test_the_objective_and_its_gradient_match_a_transcription(shape):
    rng, n_axes, alpha = np.random.default_rng(0), len(shape), 0.7
    psf, spacing = rng.random((3, 5, 3)[:n_axes]), np.array([2.0, 1.0, 1.5][:n_axes])
    psf /= psf.sum()
    values = rng.poisson(9, shape).clip(0, 12).astype(float)
    values.flat[::7] = np.nan
    setup = photons.PhotonModel(psf, spacing, 1.0, 0.0, 1.0, 0)
    problem = photons.PoissonProblem(values, np.full(shape, 2.0), 12, setup)
    problem.run(problem.observed, alpha, 1, tol=1)

    def objective(u):
        mean = ndimage.convolve(u**2, psf, mode="wrap")[problem.frame] + 2
        counts = np.where(values == 12, np.maximum(values, mean), values)
        squares = 0.1**2
        for i, j in np.ndindex(n_axes, n_axes):
            first = np.roll(u, -1, i) - u
            second = first - np.roll(first, 1, i) if i == j else np.roll(first, -1, j) - first
            squares = squares + (second * spacing.min() ** 2 / spacing[i] / spacing[j]) ** 2
        prior = (np.sqrt(squares) - 0.1)[(slice(1, -1),) * n_axes].sum()
        return np.nansum(kl_div(counts, mean)) + alpha * prior

    u = (2 + 2 * rng.random(problem.shape)).astype(np.float32)
    gradient = problem.gradient(0, u, None, None)
    assert problem.value == pytest.approx(objective(u.astype(float)), rel=1e-4)
    for step in 1e-5 * rng.normal(size=(3, *u.shape)):
        slope = (objective(u + step) - objective(u - step)) / 2
        assert np.vdot(gradient, step) == pytest.approx(slope, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shape, sigmas", [((64, 64), (1.5, 2)), ((16, 28, 28), (2, 1.2, 1.2))])
def test_it_beats_richardson_lucy_at_any_iteration_and_keeps_the_flux(shape, sigmas):
    psf = gaussian(*sigmas)
    counts, truth = record(shape, psf, peak=2000, background=5)
    sharp = make(psf, background=5).fit_transform(counts)
    rivals = [richardson_lucy((counts - 5).clip(0), psf, n, clip=False) for n in (3, 10, 30, 90)]
    assert error(sharp, truth) < min(error(rival, truth) for rival in rivals)
    assert sharp.min() >= 0
    assert sharp.sum() == pytest.approx(truth.sum(), rel=0.03)


@pytest.mark.parametrize("length", [8, 9])
def test_the_centre_is_at_half_the_shape(length):
    psf, counts = np.zeros(length), np.zeros(60)
    psf[length // 2 + 1 : length // 2 + 3] = 5, 3
    counts[31:33] = 5000, 3000
    fitted = make(psf, gain=1, alpha=0.01).fit(counts)
    sharp = fitted.transform(counts)
    assert sharp[30] == pytest.approx(8000, rel=0.02)
    assert_allclose(fitted.inverse_transform(8000 * (np.arange(60) == 30)), counts, atol=1e-6)


def test_the_result_does_not_depend_on_how_numpy_orders_ties(monkeypatch):
    """NumPy's default sort orders equal values differently on each kind of processor."""
    psf = gaussian(1.5)
    counts, _ = record((600,), psf, peak=20)
    expected = make(psf).fit_transform(counts)
    argsort = np.argsort

    def last_tie_first(values, kind=None):
        if kind == "stable":
            return argsort(values, kind=kind)
        return np.lexsort([-np.arange(len(values)), values])

    monkeypatch.setattr(np, "argsort", last_tie_first)
    assert_array_equal(make(psf).fit_transform(counts), expected)


@pytest.mark.parametrize("gain, offset", [(7.3, 100), (1e-200, 0), (1e200, 0)])
def test_the_units_do_not_matter(model, gain, offset):
    camera = make(1e3 * PSF, background=3 * gain + offset)
    sharp = camera.fit_transform(gain * COUNTS + offset)
    assert camera.gain_ / gain == pytest.approx(model.gain_, rel=0.02)
    assert error(sharp / gain, model.transform(COUNTS)) < 0.01


def test_the_gain_and_the_read_noise_are_measured():
    counts, _ = record((200, 200), gaussian(3, 3), peak=2000)
    values = 2.5 * counts + np.random.default_rng(1).normal(100, 8, counts.shape)
    fitted = make(PSF, background=100, alpha=1).fit(values)
    assert fitted.gain_ == pytest.approx(2.5, rel=0.1)
    assert fitted.gain_ * (100 + fitted._offset) == pytest.approx(8**2, rel=0.25)
    with pytest.warns(UserWarning, match="too few neighbouring voxels"):
        make(PSF, alpha=1).fit(values[:4, :4])


@pytest.mark.slow
def test_fit_transform_is_fit_and_transform(model):
    counts = COUNTS.copy()
    sharp = make(PSF, background=3).fit_transform(counts)
    assert_array_equal(counts, COUNTS)
    assert_array_equal(sharp, model.transform(counts))
    assert_array_equal(sharp, make(PSF, background=3, alpha=model.alpha_).fit_transform(counts))
    assert b"_deconvolution" not in (stored := pickle.dumps(model))
    assert_array_equal(sharp, pickle.loads(stored).transform(counts))


@pytest.mark.parametrize("given, result", [("f4", "f4"), (">u2", "f4"), ("i8", "f8")])
def test_types(model, given, result):
    sharp = model.transform(COUNTS.astype(given))
    assert sharp.dtype == result
    assert_allclose(sharp, model.transform(COUNTS), rtol=1e-5)


@pytest.mark.slow
def test_channels_are_restored_singly_with_their_backgrounds():
    ramp = np.linspace(0, 40, COUNTS.shape[1])
    lit = COUNTS + np.random.default_rng(1).poisson(ramp, COUNTS.shape)
    background = np.array([3 + 0 * ramp, 3 + ramp])[:, None]
    fitted = make(PSF, background=background)
    sharp = fitted.fit_transform([COUNTS, lit])
    assert_allclose(sharp[:, :, 28:].sum(axis=(1, 2)), TRUTH[:, 28:].sum(), rtol=0.05)
    blurred = ndimage.convolve(sharp, PSF[None]) + background
    assert_allclose(fitted.inverse_transform(sharp), blurred)
    assert_array_equal(sharp[1], fitted.set_params(background=3 + ramp).transform(lit))


def test_unobserved_voxels_are_filled_in(model):
    mask = np.random.default_rng(1).random(COUNTS.shape) < 0.2
    sharp = model.transform(np.where(mask, np.nan, COUNTS))
    assert_array_equal(sharp, model.transform(np.ma.array(COUNTS + 1e6 * mask, mask=mask)))
    assert error(sharp, TRUTH) < 1.2 * error(model.transform(COUNTS), TRUTH)


def test_saturated_voxels_are_lower_bounds(model, monkeypatch):
    clipped = COUNTS.clip(0, np.percentile(COUNTS, 97).round())
    assert photons.saturation_level(COUNTS) == np.inf
    assert photons.saturation_level(np.array([3, 255], np.uint8)) == 255
    as_bounds = error(model.transform(clipped), TRUTH)
    monkeypatch.setattr(poisson, "saturation_level", lambda item: np.inf)
    assert as_bounds < 0.8 * error(model.transform(clipped), TRUTH)


@pytest.mark.parametrize("level", [0, 7])
def test_a_constant_stays(level):
    assert_allclose(make(PSF).fit_transform(np.full((13, 13), level)), level, atol=1e-3)


@pytest.mark.slow
def test_the_weight_suits_noise_that_is_all_read_noise():
    counts, truth = record((96, 96), PSF, peak=1e6)
    values = counts + np.random.default_rng(1).normal(0, 2e4, counts.shape)
    fitted = make(PSF)
    chosen = error(fitted.fit_transform(values), truth)
    for factor in 0.1, 10:
        assert chosen < error(make(PSF, alpha=factor * fitted.alpha_).fit_transform(values), truth)


@pytest.mark.slow
def test_the_score_prefers_the_true_blur_and_a_sound_weight(model):
    score = model.score(COUNTS)
    assert -1.4 < score < -0.8
    for psf, alpha in (gaussian(4, 4), model.alpha_), (PSF, 100 * model.alpha_):
        other = make(psf, background=3, gain=model.gain_, alpha=alpha).fit(COUNTS)
        assert other.score(COUNTS) < score


@pytest.mark.slow
def test_a_table_of_spectra_goes_into_nmf():
    rng, psf = np.random.default_rng(0), gaussian(3)
    lines = 2e4 * np.eye(80)[[30, 36]]
    counts = rng.poisson(ndimage.convolve1d(rng.random((4, 2)) @ lines, psf))
    table = pd.DataFrame(counts, columns=[f"bin {i}" for i in range(80)])
    pipeline = make_pipeline(
        make(psf, gain=1, alpha=0.05), SparseNMF(2, random_state=0)
    ).set_output(transform="pandas")
    pipeline.fit(table)
    assert list(pipeline[1].feature_names_in_) == list(table.columns)
    assert set(pipeline[1].components_.argmax(axis=1)) == {30, 36}


@pytest.mark.parametrize(
    "params, X, message",
    [
        ({"psf": np.ones((3,) * 4)}, COUNTS, "one, two or three axes"),
        ({"psf": np.ones((3,) * 3)}, COUNTS, "PSF has 3 axes"),
        ({"psf": PSF * np.nan}, COUNTS, "NaN"),
        ({"psf": PSF - 0.01}, COUNTS, "negative entries"),
        ({"psf": 0 * PSF}, COUNTS, "no mass"),
        ({"psf": PSF + 0j}, COUNTS, "real numbers"),
        ({"background": np.ones(5)}, COUNTS, "broadcasts"),
        ({"background": np.nan}, COUNTS, "finite"),
        ({"spacing": (1, 0)}, COUNTS, "spacing"),
        ({"spacing": 1}, COUNTS, "spacing"),
        ({"gain": 0}, COUNTS, "gain"),
        ({"gain": 1e-30}, COUNTS, "too large for a gain"),
        ({"alpha": -1}, COUNTS, "alpha"),
        ({}, COUNTS[:0], "empty"),
        ({}, COUNTS + np.inf, "infinity"),
        ({}, [COUNTS, COUNTS * np.nan], "NaN throughout"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model(model, params, X, message):
    fitted = pickle.loads(pickle.dumps(model)).set_params(**params)
    before = dict(vars(fitted))
    with pytest.raises(ValueError, match=message):
        fitted.fit(X)
    assert all(getattr(fitted, name) is value for name, value in before.items())


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_an_unprepared_psf_warns(n_axes):
    psf = np.pad(gaussian(*[1] * n_axes), 5)
    for given, message in (np.fft.ifftshift(psf), "fftshift"), (psf + 0.3 / psf.size, "constant"):
        with pytest.warns(UserWarning, match=message):
            poisson._checked_psf(given)


def test_the_cone_of_a_widefield_psf_is_no_pedestal():
    z, y, x = np.ogrid[-12:13, -16:17, -16:17]
    variance = 1 + 2.0 * z**2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        psf = poisson._checked_psf(np.exp(-(x**2 + y**2) / 2 / variance) / variance)
    assert psf.shape == (25, 33, 33)


def test_doubtful_results_warn():
    with pytest.warns(UserWarning, match="above the background"):
        make(PSF, background=1e4, alpha=1).fit(COUNTS)
    with pytest.warns(ConvergenceWarning):
        make(PSF, max_iter=2).fit_transform(COUNTS)


def test_blind_deconvolution_names_this_class():
    volume = np.ones((9, 20, 20))
    for psf in np.ones((5, 5, 5)), np.pad(np.ones((3, 3, 3)), 1):
        with pytest.raises(ValueError, match="PoissonDeconvolution"):
            BlindDeconvolution(init=psf, update_kernel=False).fit(volume)
    with pytest.raises(ValueError, match="PoissonDeconvolution"):
        BlindDeconvolution().fit([volume, volume])


@pytest.mark.slow
def test_a_callback_gets_models_and_stops_the_search():
    callback = pytest.importorskip("sklearn.callback")
    models = []

    class Stop(callback.FitCallback):
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            models.append(fitted_estimator)
            return True

    counts, _ = record((40, 40), PSF, peak=1e6)
    stopped = make(PSF).set_callbacks(Stop()).fit(counts)
    assert stopped.alpha_ > make(PSF).fit(counts).alpha_
    assert_array_equal(models[0].transform(counts), stopped.transform(counts))


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(poisson, "_TILE_VOXELS", 2000)
    monkeypatch.setattr(poisson, "_TOTAL_BYTES", 1e4)


@pytest.mark.slow
def test_tiles_leave_no_seams_on_any_number_of_threads(request, use_threads):
    model = make(PSF, background=3, alpha=0.07, tol=1e-6).fit(
        COUNTS
    )  # Converged, so only the tiles differ.
    whole = model.transform(COUNTS)
    request.getfixturevalue("small_tiles")
    use_threads(1)
    tiled = model.transform(COUNTS)
    assert 0 < np.abs(tiled - whole).max() < 0.03 * whole.max()
    jobs = use_threads(3)
    assert_array_equal(model.transform(COUNTS), tiled)
    assert jobs


@pytest.mark.slow
def test_large_data_is_fitted_on_a_bright_tile(small_tiles, monkeypatch, capsys):
    monkeypatch.setattr(poisson, "_SAMPLE_VOXELS", 2000)
    counts = np.hstack([np.random.default_rng(0).poisson(3, (48, 28)), COUNTS[:, 28:]])
    sampled, bright = make(PSF, background=3, verbose=1), make(PSF, background=3)
    sampled.fit_transform(counts)
    bright.fit(counts[:, 28:])
    assert (sampled.gain_, sampled.alpha_) == (bright.gain_, bright.alpha_)
    assert "restored tile 2 of 2" in capsys.readouterr().out


def test_an_interrupt_leaves_no_model(small_tiles, use_threads, monkeypatch):
    def interrupt(problem):
        raise KeyboardInterrupt

    use_threads(2)
    monkeypatch.setattr(photons.PoissonProblem, "sharp", interrupt)
    with pytest.raises(KeyboardInterrupt):
        (unfitted := make(PSF, alpha=1)).fit_transform(COUNTS)
    assert not hasattr(unfitted, "gain_")


@pytest.mark.slow
def test_memory_stays_within_four_stacks_or_is_refused(monkeypatch):
    for name in "_TILE_VOXELS", "_SAMPLE_VOXELS":
        monkeypatch.setattr(poisson, name, 20_000)
    monkeypatch.setattr(photons, "_START_STEPS", 1)
    monkeypatch.setattr(photons, "_PATH_STEPS", {2: 2})
    stack = np.random.default_rng(0).poisson(9, (700, 700)).astype(np.float32)
    estimator = make(PSF, max_iter=2, tol=0)
    estimator.fit(stack[:20, :20])  # Compile first.
    tracemalloc.start()
    try:
        estimator.fit_transform(stack)
        assert stack.nbytes + tracemalloc.get_traced_memory()[1] < 4 * stack.nbytes
    finally:
        tracemalloc.stop()
    monkeypatch.setattr(poisson, "memory_limit", lambda: 2 * stack.nbytes)
    with pytest.raises(MemoryError, match="map_overlap"):
        estimator.fit(stack)


@pytest.mark.slow
def test_dask_restores_blocks_with_map_overlap():
    da = pytest.importorskip("dask.array")
    psf = gaussian(1, 1, 1)
    stack = record((8, 40, 40), psf)[0].astype(np.float32)
    fitted = make(psf, tol=3e-5).fit(stack[:, :24, :24])
    lazy = da.from_array(stack, chunks=(-1, 20, 20)).map_overlap(
        fitted.transform, depth=(0, 7, 7), boundary="none", meta=np.empty((0, 0, 0), np.float32)
    )
    assert error(lazy.compute(), fitted.transform(stack)) < 0.03
