"""Photon counts under a known blur: the camera's noise, the problem of one tile, and its weight.

With counts n, background b and the sharp image x = u², all in photons, the objective is

    sum(m - n + n log(n / m)) + alpha * sum(sqrt(|Hessian(u)|² + eps²) - eps),  m = psf * x + b.

The root gives the noise one size at every level, so one alpha serves bright and dim parts. The
solver approaches alpha along a *path* of falling weights, with a tenth of the voxels *hidden*.
Their error tells `fit` where to stop. `transform` follows the same path, and then uses all voxels.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._runtime.jit import compiled
from .._runtime.threads import n_threads
from .._solver import Inertia, Problem, Settings, Solver, Status
from .._types import Array
from .._validation import warn
from .planes import Shape

HIDDEN_SHARE = 0.1
_SMOOTHING = 0.1  # eps where there is no background. The noise of the counts' root is then 0.5.
_PATH_RATIO, _MAX_PATH_LENGTH = 3.0, 12  # Each weight of the path is a third of the one before.
# By the number of axes: the path's first weight over the noise in the gradient, and the steps at
# each weight. With fewer axes, steps are cheap and gain less.
_FIRST_WEIGHT, _PATH_STEPS = {1: 5.0, 2: 6.0, 3: 1.5}, {1: 80, 2: 40, 3: 20}
_START_STEPS = 12  # Without the prior, which would slow the growth of the coarse structure.
_MIN_IMPROVEMENT = 0.03  # The share of the hidden voxels' error that a lower weight must remove.
# The objective can pause while the inertia turns, so `tol` waits so many steps at the final weight.
_MIN_FINAL_STEPS = {1: 40, 2: 40, 3: 6}
_MAX_INERTIA = 0.97
_MAX_PHOTONS = 1e7  # In a voxel. Beyond it, the rounding of float32 would rival the noise.
_NOISE_BINS, _MIN_BIN_SIZE = 24, 100  # For the variance at each level.
_BLOCK = 1024  # Voxels whose second differences fit the fastest cache.


class PhotonModel(NamedTuple):
    """All that a restoration needs. A recorded value v has the variance gain * (v + offset)."""

    psf: Array  # It has odd sides and sums to 1.
    spacing: Array
    gain: float
    offset: float
    signal_share: float  # Of the variance in a typical bright voxel. The rest is background.
    seed: int  # It chooses the hidden voxels.

    def weight(self, place: float) -> float:
        """Return the prior's weight at a place on the path, which starts at 0."""
        gradient_noise = float(np.linalg.norm(self.psf)) * math.sqrt(self.signal_share)
        return _FIRST_WEIGHT[self.psf.ndim] * gradient_noise / _PATH_RATIO**place


def saturation_level(item: Array) -> float:
    """Return the highest value if its type ends there or voxels pile up there, or else infinity."""
    bottom, top = np.nanmin(item), np.nanmax(item)
    second = np.max(item, where=item < top, initial=bottom)
    n_top, n_second = np.count_nonzero(item == top), np.count_nonzero(item == second)
    # Without saturation the histogram falls towards its end. Allow three standard deviations.
    piled_up = n_top - n_second > 3 * math.sqrt(n_top + n_second)
    at_limit = item.dtype.kind in "iu" and top == np.iinfo(item.dtype).max
    return float(top) if piled_up or at_limit else math.inf


def _finest_differences(values: Array) -> Array:
    """Return rows of the finest differences, the level under each, and the level beside it."""
    axes = [axis for axis, n in enumerate(values.shape) if n >= 5]
    taps = np.array([1, -4, 6, -4, 1] if len(axes) == 1 else [1, -2, 1])
    detail = level = values
    for axis in axes:  # With these weights, the mean of a square is the variance at its level.
        detail = ndimage.correlate1d(detail, taps / np.linalg.norm(taps), axis)
        level = ndimage.correlate1d(level, taps**2 / (taps @ taps), axis, None, "constant", np.nan)
    usable = np.isfinite(level) & bool(axes)
    detail, level = detail[usable], level[usable]
    return np.array([detail, level, np.roll(level, len(taps)) + np.roll(level, -len(taps))])


def measure_noise(
    samples: Sequence[Array], floor: float, gain: float | None
) -> tuple[float, float]:
    """Fit ``variance = gain * (level + offset)``, and return the gain, unless given, and offset.

    `samples` have NaN where unobserved or saturated. A narrow range of levels determines no line.
    So if the data allows it, all noise is taken for that of the light above the background `floor`.
    """
    details, levels, beside = np.hstack([_finest_differences(sample) for sample in samples])
    height = float(np.abs(levels - floor).max(initial=0))
    if len(levels) < _NOISE_BINS and gain is None:
        warn("X has too few neighbouring voxels to measure the gain, so 1 is assumed. Pass gain.")
    if len(levels) < _NOISE_BINS or height == 0:
        return gain or 1.0, 0.0
    squares, levels = (details / height) ** 2, (levels - floor) / height
    # Bins go by the level beside a voxel, since the noise in its own would flatten the line.
    # Many levels are equal, and NumPy's default sort orders those differently on each processor.
    order = np.argsort(beside, kind="stable")
    bins = np.array_split(order, np.clip(len(levels) // _MIN_BIN_SIZE, 3, _NOISE_BINS))
    while len(bins[-1]) >= 2 * _MIN_BIN_SIZE:  # A few stars may be all that is bright.
        bins[-1:] = np.array_split(bins[-1], 2)
    level, variance, size = np.transpose([_bin_means(levels[at], squares[at]) for at in bins])
    independent = size / 2 ** samples[0].ndim  # Neighbouring differences share their noise.
    weights = independent / 2 / (variance + 0.1 * np.average(variance, weights=size)) ** 2
    mean_level, mean_variance = np.average([level, variance], axis=1, weights=weights)
    if gain is None:
        error = max(weights @ (level - mean_level) ** 2, 1e-12) ** -0.5  # That of the slope.
        slope = weights @ ((level - mean_level) * variance) * error**2
        proportional = mean_variance / max(mean_level, math.sqrt(mean_variance))
        slope = proportional if abs(slope - proportional) < 2 * error else max(slope, error)
        gain = float(height * max(slope, 1 / _MAX_PHOTONS))
    return gain, float(height * (mean_variance * (height / gain) - mean_level) - floor)


def _bin_means(levels: Array, squares: Array) -> tuple[float, float, int]:
    """Return a bin's level, variance and size. Hot pixels count as five standard deviations."""
    heights, variance = levels - levels.min(), squares.mean()
    limits = 25 * np.maximum(heights / (heights.mean() or 1), 1)  # Brighter voxels are noisier.
    for _ in range(4):
        variance = np.minimum(squares, limits * variance).mean()
    return levels.mean(), max(variance, _MAX_PHOTONS**-2), len(levels)


def signal_share(samples: Sequence[Array], floor: float, offset: float) -> float:
    """Return the signal's share of the variance, in the voxel that a typical photon lands in."""
    signal = np.concatenate([sample[sample > floor] - floor for sample in samples])
    typical = float(np.average(signal, weights=signal / signal.max())) if signal.size else 1.0
    return typical / (typical + max(floor + offset, 0))


def core_radii(psf: Array) -> Array:
    """Return how far the PSF stays above a tenth of its peak, along each axis."""
    return np.abs(np.argwhere(psf >= 0.1 * psf.max()) - np.array(psf.shape) // 2).max(axis=0)


def padded_shape(frame: Shape, psf: Array) -> Shape:
    """Add the PSF's reach. A volume's opposite faces share what only its faint wings reach."""
    radii = np.array(psf.shape) // 2
    padding = np.maximum(radii, 2 * core_radii(psf)) if psf.ndim == 3 else 2 * radii
    sides = np.where(frame + padding > 1, frame + np.maximum(padding, 2), 1)
    return tuple(fft.next_fast_len(side, real=True) for side in sides.tolist())


class PoissonProblem(Problem[Array, None]):
    """The objective of one tile in u, which extends beyond the frame, and the geometry of a step.

    `values` are as recorded, with NaN where unobserved. From the level `top` they are lower bounds.
    """

    blocks = (0,)

    def __init__(self, values: Array, background: Array, top: float, model: PhotonModel) -> None:
        self.model, self.observed = model, ~np.isnan(values)
        self.saturated = np.flatnonzero(values >= top)
        draws = np.random.default_rng(model.seed).random(values.shape, np.float32)
        self.hidden = self.observed & (draws < HIDDEN_SHARE)
        # Read noise counts as more background, which is the shifted Poisson model.
        dark = np.maximum(background.astype(np.float64) + model.offset, 0)
        counts = np.fmax((dark - background + values) / model.gain, 0)
        if counts.max() > _MAX_PHOTONS**2:
            raise ValueError(f"X is too large for a gain of {model.gain:.3g}. Check their units.")
        self.counts = np.ascontiguousarray(counts, np.float32)
        rounding = max(1e-4, counts.max() / _MAX_PHOTONS)  # Predictions stay above the FFT's error.
        self.background = np.ascontiguousarray(dark / model.gain + rounding, np.float32)

        self.shape = shape = padded_shape(values.shape, model.psf)
        before = (np.array(shape) - values.shape) // 2
        self.frame = tuple(map(slice, before, before + values.shape))
        # The blur also moves the frame to the origin, where the transforms can crop it.
        sides = zip(model.psf.shape, before, shape, strict=True)
        wrapped = np.zeros(shape, np.float32)
        places = np.ix_(*((np.arange(m) - m // 2 - shift) % n for m, shift, n in sides))
        np.add.at(wrapped, places, model.psf.astype(np.float32))
        self.transfer = fft.rfftn(wrapped)
        self.terms = _hessian_terms(shape, model.spacing)

        level = np.sum(self.counts - self.background, where=self.observed) / values.size
        start = np.full(shape, math.sqrt(max(level, 0.1)), np.float32)
        self.states = [self.initial_state(0, start), self.initial_state(1, None)]
        self.alpha = self.value = self.signal_voxels = 0.0
        self.n_steps = self.path_length = 0
        self.is_cancelled = lambda: False  # Another thread may end a run through this.

    def forward(self, x: Array) -> Array:
        """Blur the domain and return the frame. Lines outside it get no more transforms."""
        spectrum = fft.rfftn(x)
        spectrum *= self.transfer
        for axis, n in enumerate(self.counts.shape[:-1]):
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)
            spectrum = spectrum[(slice(None),) * axis + (slice(n),)]
        return fft.irfft(spectrum, self.shape[-1])[..., : self.counts.shape[-1]]

    def backward(self, values: Array) -> Array:
        """Apply the transpose of `forward`."""
        spectrum, axes = fft.rfft(values, self.shape[-1]), range(values.ndim - 1)
        for axis in reversed(axes):
            spectrum = fft.fft(spectrum, self.shape[axis], axis, overwrite_x=True)
        spectrum *= self.transfer.conj()
        return fft.irfft(fft.ifftn(spectrum, axes=axes, overwrite_x=True), self.shape[-1])

    def predict(self, u: Array) -> tuple[Array, Array]:
        """Return the predicted counts m, and n / m, which is at least 1 where n is a bound."""
        mean = np.maximum(self.forward(u * u), 0) + self.background
        ratio = self.counts / mean
        ratio.flat[self.saturated] = np.maximum(ratio.flat[self.saturated], 1)
        return mean, ratio

    def errors(self, voxels: Array) -> tuple[Array, Array]:
        """Return the deviance at a mask of voxels, and the signal's share of their light."""
        mean, ratio = self.predict(self.states[0].current)
        return 2 * _divergence(mean, ratio)[voxels], 1 - (self.background / mean)[voxels]

    def objective(self, x: Array, y: None) -> float:
        return self.value  # That at the last gradient, which costs no transform.

    def on_epoch_begin(self, epoch: int) -> bool:
        """Say that the last `value` is not this run's objective, so none is compared with it.

        At first it belongs to the run before. In an unmonitored run it holds the prior alone.
        """
        return epoch == 0 or not self.monitored

    def tolerance_scale(self, objective: float) -> float:
        """Return the signal's part of the objective. Noise alone leaves a half for each voxel."""
        return max(self.signal_voxels, 1) * max(objective / self.counts.size, 0.5)

    def gradient(self, block: int, x: Array, y: None, batch: int | None) -> Array:
        """Return the gradient at u = x, and set the `curvature` and the objective's `value`."""
        mean, ratio = self.predict(x)
        gradient = self.backward(2 * (1 - ratio) * self.used)
        # Where the background is most of the light, the signal can take longer steps.
        shares = 1 - self.background / mean
        self.curvature = np.abs(gradient)
        self.curvature += 4 * max(float(shares.max()), 1e-3) * self.sensitivity
        gradient *= x
        flat = x.ravel(), gradient.ravel(), self.curvature.ravel()
        smoothing = _SMOOTHING / math.sqrt(self.model.signal_share)
        self.value = _add_prior(*flat, self.alpha, smoothing, self.terms)
        if self.monitored:
            self.signal_voxels = float(np.vdot(shares, self.used)) / self.model.signal_share
            self.value += float((_divergence(mean, ratio) * self.used).sum(dtype=np.float64))
        return gradient

    def geometry(self, block: int, x: Array, y: None, batch: int | None) -> "PoissonProblem":
        return self

    def step(self, x: Array, center: Array, gradient: Array, size: float) -> Array:
        """Take a diagonal step. Without the prior it is Richardson-Lucy's, to first order."""
        return center - gradient / self.curvature

    def run(self, voxels: Array, alpha: float, max_iter: int, tol: float = 0.0) -> Status:
        """Go on fitting a mask of voxels with this weight, and keep the momentum."""
        self.used, self.alpha, self.monitored = voxels.astype(np.float32), alpha, tol > 0

        def nesterov(k: int) -> float:
            return min(1 - 3 / (self.n_steps + k + 2), _MAX_INERTIA)

        settings = Settings(inertia=Inertia(alpha1=nesterov, gamma1=nesterov, guard=False), tol=tol)
        solver = Solver(self, self.states[0].current, None, settings, None, None)
        solver.states, solver.trial, self.states = self.states, list(self.states), []
        with fft.set_workers(n_threads()):
            # The share of an unknown's light that is seen. The floor steadies those barely seen.
            self.sensitivity = np.maximum(self.backward(self.used), 0.05)
            status = solver.run(max_iter, lambda *_: self.is_cancelled())
        self.states, self.n_steps = solver.states, self.n_steps + solver.iteration
        if status is Status.DIVERGED:
            raise FloatingPointError("The restoration overflowed. Check the gain and alpha.")
        return status

    def follow_path(self) -> "PoissonProblem":
        """Solve roughly for the next weight of the path."""
        shown = self.observed & ~self.hidden
        if not self.path_length:
            self.run(shown, 0.0, _START_STEPS)
        self.run(shown, self.model.weight(self.path_length), _PATH_STEPS[shown.ndim])
        self.path_length += 1
        return self

    def restore(self, alpha: float, max_iter: int, tol: float) -> Status:
        """Follow the path to its first weight under `alpha`, and then solve with all voxels."""
        while self.path_length < 2 or (self.alpha >= alpha and self.path_length < _MAX_PATH_LENGTH):
            self.follow_path()
        unwatched = min(_MIN_FINAL_STEPS[self.counts.ndim], max_iter // 2)
        self.run(self.observed, alpha, unwatched)
        return self.run(self.observed, alpha, max_iter - unwatched, tol)

    def sharp(self) -> Array:
        """Return the image within the frame, in recorded units and with the recorded total light.

        The prior takes a little light from everything, which a factor restores. The bound at zero
        keeps the bright half of the background's noise, which is subtracted up to its own size.
        """
        mean, ratio = self.predict(u := self.states[0].current)
        surplus = float(np.sum(mean * (1 - ratio) * self.used, dtype=np.float64))
        x, seen, floor = np.square(u, dtype=np.float64), self.sensitivity, 0.0
        if surplus < 0:
            x *= 1 - surplus / max(np.vdot(seen, x), -surplus)
        for _ in range(5 if surplus > 0 else 0):  # Newton's method for the floor that holds it.
            floor += (surplus - np.vdot(seen, np.minimum(x, floor))) / max(seen[x > floor].sum(), 1)
        floor = min(floor, math.sqrt(self.background.mean()))
        return np.maximum(x[self.frame] - floor, 0) * self.model.gain


def _divergence(mean: Array, ratio: Array) -> Array:
    """Return ``m - n + n log(n / m)`` from m and n / m."""
    return mean * (1 - ratio + ratio * np.log(np.maximum(ratio, 1e-30)))


def _hessian_terms(shape: Shape, spacing: Array) -> tuple[Array, Array, Array]:
    """Return the offsets and weights of the Hessian's entries, and a flat mask of where it counts.

    With offsets (a, b, c, d), the entry at i is ``u[i + a] - u[i + b] - u[i + c] + u[i + d]``.
    """
    scales, offsets, weights = (spacing.min() / spacing) ** 2, [], []
    for i, j in combinations_with_replacement(np.flatnonzero(np.array(shape) > 1), 2):
        s, t = math.prod(shape[i + 1 :]), math.prod(shape[j + 1 :])
        offsets.append((-s, 0, 0, s) if i == j else (0, s, t, s + t))
        weights.append(scales[i] * scales[j] * (1 if i == j else 2))
    inside = np.zeros(shape, np.uint8)
    inside[tuple(slice(1, -1) if n > 1 else slice(None) for n in shape)] = 1
    return np.array(offsets, np.int64).reshape(-1, 4), np.array(weights, np.float32), inside.ravel()


@compiled
def _add_prior(
    u: Array,
    gradient: Array,
    curvature: Array,
    alpha: float,
    smoothing: float,
    terms: tuple[Array, Array, Array],
) -> float:
    """Add the prior's gradient and curvature to flat arrays, and return its value.

    The curvature is 3/4 of the absolute row sum of the quadratic that touches the prior at u.
    That is the least at which steps with inertia are stable.
    """
    offsets, weights, inside = terms
    entries, scale = np.empty((len(weights), _BLOCK), np.float32), np.empty(_BLOCK, np.float32)
    first, last, total, eps = 0, len(u), 0.0, np.float32(smoothing)
    for term in range(len(weights)):
        first, last = max(first, -offsets[term, 0]), min(last, len(u) - offsets[term, 3])
    for start in range(first, last, _BLOCK):
        count, counted, subtotal = min(_BLOCK, last - start), inside[start:], np.float32(0)
        for i in range(count):
            scale[i] = eps * eps
        for term in range(len(weights)):
            at, entry, weight = offsets[term], entries[term], weights[term]
            a, b = u[start + at[0] :], u[start + at[1] :]
            c, d = u[start + at[2] :], u[start + at[3] :]
            for i in range(count):
                entry[i] = a[i] - b[i] - c[i] + d[i]
                scale[i] += weight * entry[i] * entry[i]
        for i in range(count):
            length, strength = np.sqrt(scale[i]), np.float32(alpha) * np.float32(counted[i])
            subtotal += strength * (length - eps)
            scale[i] = strength / length
        total += float(subtotal)
        for term in range(len(weights)):
            entry, row_sum = entries[term], np.float32(3) * weights[term]
            for corner in range(4):
                signed = weights[term] if corner == 0 or corner == 3 else -weights[term]
                shift = start + offsets[term, corner]
                slopes, bounds = gradient[shift:], curvature[shift:]
                for i in range(count):
                    slopes[i] += signed * entry[i] * scale[i]
                    bounds[i] += row_sum * scale[i]
    return total


def choose_alpha(problems: Sequence[PoissonProblem], report: Callable[[float], bool]) -> float:
    """Follow the path while the hidden voxels are predicted clearly better, and return a weight.

    The least error itself is too flat to trust, and lies at a weight that leaves noise. A voxel
    counts by the signal's share of its light, so that an empty background dilutes nothing. `report`
    gets the best weight so far, and ends the search by returning True.
    """
    previous, importance = np.hstack([p.follow_path().errors(p.hidden) for p in problems])
    earlier = _MIN_IMPROVEMENT / 2  # The improvement before the last, at first a guess.
    for index in range(1, _MAX_PATH_LENGTH):
        errors, _ = np.hstack([p.follow_path().errors(p.hidden) for p in problems])
        improvement = float(importance @ (previous - errors) / max(importance @ previous, 1e-30))
        # An improvement belongs half way between two weights. From there, interpolate back to
        # where it was still `worthwhile`, but not past a weight that has proved better.
        worthwhile, limit = (_MIN_IMPROVEMENT / 2, 0.99) if index > 1 else (0.0, math.inf)
        shortfall = max(worthwhile - improvement, 0)
        back = min(0.5 + (shortfall and shortfall / (earlier - improvement)), limit)
        alpha = problems[0].model.weight(index - back)
        if report(alpha) or improvement < _MIN_IMPROVEMENT:
            break
        previous, earlier = errors, improvement
    return alpha
