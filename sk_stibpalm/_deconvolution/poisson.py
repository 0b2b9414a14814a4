"""`PoissonDeconvolution` checks its input, cuts it into tiles, and solves them by `photons`.

An *item* is one spectrum, image or volume. A *stack* has one more axis in front, for the items.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _validation as rules
from .._base import StoredEstimator, fit_task
from .._runtime.memory import memory_limit
from .._runtime.threads import limit_blas, n_threads, parallel_map
from .._solver import Status
from .._types import Array, Auto, Seed
from .._validation import check, warn
from . import io, params, photons
from .photons import PhotonModel, PoissonProblem, saturation_level
from .planes import Region, Shape, relative_to, widen

_TILE_VOXELS = 2_000_000  # In a tile with its overlap, unless the PSF needs more.
# Of more data than one tile, `fit` and `score` take about so many voxels, in at most so many parts.
_SAMPLE_VOXELS, _MAX_SAMPLES = 400_000, 32
# Small data is searched up to so many times with other voxels hidden, to reach so many voxels.
_MAX_FOLDS, _ENOUGH_VOXELS = 5, 20_000
_SOLVER_BYTES = 80  # For each voxel of a tile's padded domain.
_TOTAL_BYTES = 14  # For each voxel of X. They hold X, the result and the tiles that run at once.
_MIN_MARGIN = 8  # Voxels by which a tile reaches into its neighbour.


class PoissonDeconvolution(OneToOneFeatureMixin, TransformerMixin, StoredEstimator):
    """Undo a known blur in photon counts: a microscope stack, an image or a spectrum.

    It has the noise model of Richardson-Lucy deconvolution, but no number of iterations to guess.
    X has the axes of the PSF, or one more in front for channels, times or the rows of a table. It
    may have any real type. NaN and masked voxels are unobserved, values under the background are
    noise, and saturated voxels are lower bounds. See :doc:`/poisson`.

    Parameters
    ----------
    psf : array-like with one, two or three axes
        The point-spread function on the grid of X, at any scale, with its centre at ``shape // 2``.
    background : float or array-like, default=0.0
        What is recorded without the object, in the units of X. An array must broadcast to X.
    gain : float or "auto", default="auto"
        The units of X for each detected photon. "auto" measures how the noise grows with the level.
    spacing : sequence of float, default=None
        The voxel's size along each axis of the PSF, in any unit. None means equal sizes.
    alpha : float or "auto", default="auto"
        The weight of the smoothness prior. "auto" chooses it by predicting hidden voxels.
    max_iter : int, default=500
        The most steps for each tile at the final weight, after a warm start at other weights.
    tol : float, default=3e-4
        A tile is done when a step changes its objective by less than about this share.
    random_state : int, RandomState instance or None, default=None
        Chooses the hidden voxels. A fitted model always gives the same result.
    verbose : int, default=0
        If positive, print the progress of the search and of the tiles.

    Attributes
    ----------
    alpha_ : float
        The weight of the prior.
    gain_ : float
        The units of X for each photon.
    n_iter_ : int
        The steps that the search for `alpha_` took, or 0 if `alpha` was given.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_stibpalm import PoissonDeconvolution
    >>> psf = np.exp(-np.linspace(-4, 4, 33) ** 2 / 2)
    >>> lines = 1e4 * np.isin(np.arange(200), [96, 104])  # Too close to show as two.
    >>> counts = np.random.default_rng(0).poisson(np.convolve(lines, psf, "same") + 5)
    >>> sharp = PoissonDeconvolution(psf, background=5, random_state=0).fit_transform(counts)
    >>> bool(sharp[100] < sharp[96] / 10)
    True
    """

    def __init__(
        self,
        psf: ArrayLike,
        *,
        background: ArrayLike = 0.0,
        gain: float | Auto = "auto",
        spacing: Sequence[float] | None = None,
        alpha: float | Auto = "auto",
        max_iter: int = 500,
        tol: float = 3e-4,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.psf = psf
        self.background = background
        self.gain = gain
        self.spacing = spacing
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> PoissonDeconvolution:
        """Find the gain and the weight of the prior, on bright parts if X is large. y is unused."""
        with self._atomic(), limit_blas():
            self._fit(X, y)
        return self

    def fit_transform(self, X: ArrayLike, y: ArrayLike | None = None) -> Array:
        """Fit and restore X. The result is that of `fit` and `transform`, but comes sooner."""
        with self._atomic(), limit_blas():
            return self._restore(*self._fit(X, y))

    def transform(self, X: ArrayLike) -> Array:
        """Restore X. The result is non-negative, and in the units of X less the background.

        It is float32 if that holds every value of the type of X, as for uint16, or else float64.
        """
        check_is_fitted(self)
        with limit_blas():
            return self._restore(self._read(X), {})

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Blur the sharp data X, mirroring it at the borders, and add the background."""
        check_is_fitted(self)
        array, radii = self._read(X, names=False), [m // 2 for m in self._psf.shape]
        if np.isnan(array.min()):
            raise ValueError("Sharp data must not hold NaN. transform fills in such voxels.")
        stack, background = self._stacks(array)
        out = background.astype(np.result_type(stack.dtype, np.float32), order="C")
        for i, tile in product(range(len(stack)), _tiles(stack.shape[1:], self._psf)):
            region = widen(tile, radii)
            padded = np.pad(stack[i][region].astype(float), [(r, r) for r in radii], "symmetric")
            out[i][tile] += fftconvolve(padded, self._psf, "valid")[relative_to(tile, region)]
        return out.reshape(array.shape)

    def score(self, X: ArrayLike, y: ArrayLike | None = None) -> float:
        """Hide a tenth of X, restore the rest, and return minus the hidden voxels' mean deviance.

        Noise alone gives about -1. Compare scores on the same X at the same gain. y is unused.
        """
        check_is_fitted(self)
        rng, deviances = np.random.default_rng(0), []  # All models are scored on the same voxels.
        with limit_blas():
            for part in _sample(*self._stacks(self._read(X)), self._psf)[1]:
                problem = PoissonProblem(*part, self._model())
                withheld = problem.observed & (rng.random(part[0].shape) < photons.HIDDEN_SHARE)
                problem.observed &= ~withheld
                problem.restore(self.alpha_, self.max_iter, self.tol)
                deviances += problem.errors(withheld)[0].tolist()
        if not deviances:
            raise ValueError("X has too few observed voxels to hide a tenth. Score on more data.")
        return -float(np.mean(deviances))

    @available_if(lambda self: np.ndim(self.psf) == 1)
    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the columns. Only a table of spectra has them."""
        return super().get_feature_names_out(input_features)

    def _read(self, X: Any, reset: bool = False, names: bool = True) -> Array:
        """Check the parameters and X, and with `names` check or `reset` a table's features."""
        check("gain", self.gain, rules.AUTO, rules.POSITIVE)
        check("alpha", self.alpha, rules.AUTO, rules.NON_NEGATIVE)
        check("max_iter", self.max_iter, rules.COUNT)
        check("tol", self.tol, rules.NON_NEGATIVE)
        check("random_state", self.random_state, rules.NONE, rules.SEED)
        check("verbose", self.verbose, rules.NATURAL, rules.BOOLEAN)
        n_axes, shape = self._psf.ndim, getattr(X, "shape", ())
        is_table = n_axes == 1 and len(shape) == 2
        if 0 in shape and not is_table:
            raise ValueError(f"X is empty: it has the shape {shape}. Pass at least one voxel.")
        array = io.as_table(X) if is_table else io.as_array(X)[0]
        if array.ndim - n_axes not in (0, 1):
            raise ValueError(
                f"The PSF has {n_axes} axes, so X must have those or one more in front. Got X of "
                f"shape {array.shape}. Give the PSF one axis for each that is blurred."
            )
        if names and n_axes == 1 and array.ndim == 2:
            validate_data(self, X if is_table else array, reset=reset, skip_check_array=True)
        return array

    def _stacks(self, array: Array) -> tuple[Array, Array]:
        """Return views of X and the background as stacks, or refuse what cannot be restored."""
        stack = array[None] if array.ndim == self._psf.ndim else array
        background = np.asarray(self.background)
        sides = zip(background.shape[::-1], array.shape[::-1], strict=False)
        fits = background.ndim <= array.ndim and all(m in (1, n) for m, n in sides)
        if not (fits and background.dtype.kind in "iuf" and np.isfinite(background).all()):
            raise ValueError(
                "The 'background' parameter must be a finite number, or an array of them that "
                f"broadcasts to X's {array.shape}. Got {background.shape} of {background.dtype}."
            )
        if np.isnan(np.fmax.reduce(stack, axis=tuple(range(1, stack.ndim)))).any():
            raise ValueError("A spectrum, image or volume of X is NaN throughout. Leave it out.")
        _tiles_at_once(stack, self._psf)
        return stack, np.broadcast_to(background, stack.shape)

    def _fit(self, X: ArrayLike, y: ArrayLike | None) -> tuple[Array, dict[int, PoissonProblem]]:
        """Set the fitted attributes. Return X, and the problems of whole items that were begun."""
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        self._psf = _checked_psf(self.psf)
        spacing = [1] * self._psf.ndim if self.spacing is None else self.spacing
        sizes = np.atleast_1d(np.asarray(spacing, object))
        if sizes.shape != (self._psf.ndim,) or not all(map(rules.POSITIVE.accepts, sizes)):
            raise ValueError(f"'spacing' needs a size > 0 for each axis of the PSF. Got {spacing}.")
        self._spacing, array = sizes.astype(np.float64), self._read(X, reset=True)
        items, parts = _sample(*self._stacks(array), self._psf)
        samples = [np.where(values < top, values.astype(float), np.nan) for values, _, top in parts]
        floor = float(np.mean([background.mean(dtype=float) for _, background, _ in parts]))
        if floor > 0 and not any((values > background).any() for values, background, _ in parts):
            warn("Nothing in X is above the background. Give that in the units of X.")
        gain = None if isinstance(self.gain, str) else float(self.gain)
        self.gain_, self._offset = photons.measure_noise(samples, floor, gain)
        self._share = photons.signal_share(samples, floor, self._offset)
        self._seed = int(check_random_state(self.random_state).randint(2**31 - 1))

        def after_weight(alpha: float) -> bool:
            self.alpha_, self.n_iter_ = alpha, problems[0].n_steps
            if self.verbose:
                print(f"step {self.n_iter_}: alpha {alpha:.3g}", flush=True)
            return report(dict)

        with fit_task(self, X, y, steps=None, step_name="alpha") as report:
            if not isinstance(self.alpha, str):
                self.alpha_, self.n_iter_ = float(self.alpha), 0
                return array, {}
            n_folds = min(math.ceil(_ENOUGH_VOXELS / sum(s.size for s in samples)), _MAX_FOLDS)
            models = [self._model(fold) for fold in range(n_folds)]
            problems = [PoissonProblem(*part, model) for model in models for part in parts]
            photons.choose_alpha(problems, after_weight)
        are_whole = samples[0].shape == array.shape[-self._psf.ndim :]
        return array, dict(zip(items, problems, strict=False)) if are_whole else {}

    def _model(self, fold: int = 0) -> PhotonModel:
        noise = self.gain_, self._offset, self._share
        return PhotonModel(self._psf, self._spacing, *noise, self._seed + fold)

    def _restore(self, array: Array, begun: dict[int, PoissonProblem]) -> Array:
        """Solve all tiles of all items, and blend them. `begun` has problems to go on with."""
        stack, background = self._stacks(array)
        tops, margins = [saturation_level(item) for item in stack], _margins(self._psf)
        windows = list(product(range(len(stack)), _tiles(stack.shape[1:], self._psf)))
        out, statuses = np.zeros(stack.shape, np.result_type(stack.dtype, np.float32)), set()
        cancelled = threading.Event()

        def solve(window: tuple[int, Region]) -> tuple[Status, Array]:
            """Return how a tile's run ended, and its share of the result."""
            i, tile = window
            region = widen(tile, margins)
            try:
                part = stack[i][region], background[i][region], tops[i]
                problem = begun.pop(i, None) or PoissonProblem(*part, self._model())
                problem.is_cancelled = cancelled.is_set
                status = problem.restore(self.alpha_, self.max_iter, self.tol)
                return status, problem.sharp() * _feather(tile, margins, stack.shape[1:])
            except BaseException:  # Ctrl-C reaches one thread, which would wait for the others.
                cancelled.set()
                raise

        at_once, printed = _tiles_at_once(stack, self._psf), 0
        for first in range(0, len(windows), at_once):
            batch = windows[first : first + at_once]
            results = parallel_map(solve, batch)
            for (i, tile), (status, sharp) in zip(batch, results, strict=True):
                out[i][widen(tile, margins)] += sharp  # In order, whatever the number of threads.
                statuses.add(status)
            done = first + len(batch)
            if self.verbose and (percent := 100 * done // len(windows)) > printed:
                printed = percent
                print(f"restored tile {done} of {len(windows)}", flush=True)
        if Status.EXHAUSTED in statuses and self.tol > 0:
            message = f"Maximum number of iterations {self.max_iter} reached."
            warn(f"{message} Increase it to improve convergence.", ConvergenceWarning)
        return out.reshape(array.shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


PoissonDeconvolution.__module__ = "sk_stibpalm"  # Pickles name the public path.


def _checked_psf(given: Any) -> Array:
    """Check the user's PSF. Return it with odd sides and a sum of 1, less its empty rim."""
    try:
        psf = np.asarray(given).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ValueError("The 'psf' parameter must be a regular array of real numbers.") from error
    if psf.ndim not in (1, 2, 3):
        raise ValueError(f"The PSF must have one, two or three axes. Got shape {psf.shape}.")
    if not np.isfinite(psf).all() or np.ma.is_masked(given):
        raise ValueError("The PSF has NaN, infinite or masked entries. Replace them, as by zeros.")
    if psf.min(initial=0) < -params.ROUND_OFF * psf.max(initial=0):
        raise ValueError("The PSF has negative entries. If they are noise, pass psf.clip(0).")
    if not psf.any():
        raise ValueError("The PSF has no mass. Pass one with a positive entry.")
    psf = psf.clip(0) / psf.clip(0).sum()
    plane = np.atleast_2d(psf.squeeze())
    if plane.ndim == 3:  # Out of focus, a widefield PSF is flat even without a background.
        plane = len(plane) * plane[plane.max(axis=(1, 2)).argmax()]
    params.warn_if_unprepared(plane, "psf")
    psf = np.pad(psf, [(0, 1 - m % 2) for m in psf.shape])
    for axis, m in enumerate(psf.shape):
        profile = np.moveaxis(psf, axis, 0).reshape(m, -1).sum(axis=1)
        n_empty = np.count_nonzero(np.cumsum(profile + profile[::-1]) < params.ROUND_OFF)
        psf = psf.take(range(n_empty, m - n_empty), axis)
    return psf / psf.sum()


def _margins(psf: Array) -> list[int]:
    """Return how far a tile reaches into its neighbours, along each axis."""
    radii = zip(psf.shape, photons.core_radii(psf).tolist(), strict=True)
    return [max(m // 4, 3 * core, _MIN_MARGIN) for m, core in radii]


def _tiles(shape: Shape, psf: Array, max_voxels: int | None = None) -> list[Region]:
    """Cut an item evenly, each time along the axis that is longest in units of the margins."""
    sides, margins, counts = np.array(shape), np.array(_margins(psf)), np.ones(len(shape), int)
    while np.minimum(sides / counts + 2 * margins, sides).prod() > (max_voxels or _TILE_VOXELS):
        next_lengths = sides / (counts + 1) / margins
        if next_lengths.max() < 3:  # Smaller tiles would be mostly overlap.
            break
        counts[next_lengths.argmax()] += 1
    edges = [(np.arange(k + 1) * n // k).tolist() for n, k in zip(shape, counts, strict=True)]
    return list(product(*([slice(*ends) for ends in pairwise(axis)] for axis in edges)))


def _tiles_at_once(stack: Array, psf: Array) -> int:
    """Return how many tiles may be solved at once, or refuse a stack that does not fit memory."""
    margins = _margins(psf)
    shapes = (stack[0][widen(tile, margins)].shape for tile in _tiles(stack.shape[1:], psf))
    tile_bytes = _SOLVER_BYTES * math.prod(photons.padded_shape(max(shapes, key=math.prod), psf))
    held = stack.nbytes + stack.size * np.result_type(stack.dtype, np.float32).itemsize
    if held + tile_bytes > (limit := memory_limit()):
        raise MemoryError(
            f"Restoring X needs {(held + tile_bytes) / 1e9:.1f} GB, and {limit / 1e9:.1f} may be "
            "used. Crop the PSF, or fit on a part and restore with Dask's map_overlap."
        )
    spare = min(_TOTAL_BYTES * stack.size, limit) - held
    # Spectra are too short for threads to pay. A tile that runs alone shares out its FFTs.
    return 1 if psf.ndim == 1 else int(np.clip(spare // tile_bytes, 1, n_threads()))


def _feather(tile: Region, margins: Sequence[int], shape: Shape) -> Array:
    """Return a widened tile's weights, which fade out in the middle half of each overlap."""
    weights = np.ones(())
    for side, margin, n in zip(tile, margins, shape, strict=True):
        centres = np.arange(max(side.start - margin, 0), min(side.stop + margin, n)) + 0.5
        rise = (centres - side.start) / margin + 0.5 if side.start else np.ones_like(centres)
        fall = (side.stop - centres) / margin + 0.5 if side.stop < n else 1.0
        weights = np.multiply.outer(weights, np.minimum(rise, fall).clip(0, 1))
    return weights


def _sample(
    stack: Array, background: Array, psf: Array
) -> tuple[list[int], list[tuple[Array, Array, float]]]:
    """Choose parts to measure on: all of small data, and otherwise some of the brighter half.

    Returns the index of each part's item, and its values, background and level of saturation.
    """
    tiles = _tiles(stack.shape[1:], psf)
    if len(tiles) > 1:
        tiles = _tiles(stack.shape[1:], psf, min(_SAMPLE_VOXELS, _TILE_VOXELS))
    windows = list(product(range(len(stack)), tiles))
    count = int(np.clip(_SAMPLE_VOXELS // stack[0][tiles[0]].size, 1, _MAX_SAMPLES))
    if len(windows) > count:
        light = [np.nansum(stack[i][at] - background[i][at].astype(float)) for i, at in windows]
        brighter = np.argsort(light, kind="stable")[::-1][: max(len(windows) // 2, count)]
        windows = [windows[brighter[i * len(brighter) // count]] for i in range(count)]
    tops = {i: saturation_level(stack[i]) for i in dict(windows)}
    return list(tops), [(stack[i][at], background[i][at], tops[i]) for i, at in windows]
