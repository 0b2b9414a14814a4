"""Check the parameters that only deconvolution has, and carry them to all stages."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .. import _validation as rules
from .._runtime.threads import parallel_map
from .._solver import AdaptiveInertia, History, Inertia, Options, Settings
from .._validation import AUTO, Rule, check, one_of, warn
from . import psf
from .planes import MIN_FRAME_SIDE, Shape

MINIBATCH_TILE = (16, 32)  # Pixels in a term of a minibatch. Wide, since loops vectorise by rows.
ROUND_OFF = 1e-6  # Of a computed kernel. It may dip so far below zero, and such a rim is empty.
_MIN_PEDESTAL_MASS = 0.05  # The share of a kernel's mass from which a constant offset does harm.

T = TypeVar("T")
R = TypeVar("R")


class SearchStrategy(NamedTuple):
    """The choices in which one attempt at the kernel differs from another."""

    length: float = 1.0  # Of its largest window, as a multiple of the usual one.
    first_kernel: Callable[[Shape], np.ndarray] = psf.small_gaussian
    # Factors on the latent variance and the ridge, except at full size. Above 1 they widen the
    # kernel, against the no-blur solution that fine parallel lines favour.
    widening: tuple[float, float] = (1, 1)
    text: bool = False  # Use the text prior, and remove uneven lighting.
    camera_gamma: bool = False  # Assume a camera's tone curve, unless a credible blur has none.


class DeblurConfig(NamedTuple):
    """The checked parameters of a fit or a restoration. A stage adapts them with `_replace`."""

    options: Options  # Those of the solver.
    rng: np.random.RandomState
    history: History | None = None  # Shared by the many runs of the solver in one fit.
    alpha: float | str = "auto"
    sigma: float | str = "auto"
    gamma: float = 1.0  # The tone curve that the current stage assumes.
    confidence: float = 0.0  # In the blur that is to be undone.
    window: Shape | None = None  # The kernel's odd shape, if `kernel_size` fixes it.
    max_window: Shape = (1, 1)  # The shape to which the current search may grow a kernel.
    start: np.ndarray | None = None  # A kernel to refine, in place of a search from scratch.
    uniform_start: bool = False  # True for init="uniform".
    varying: bool | str = "auto"
    detect_overlays: bool = True
    strategy: SearchStrategy = SearchStrategy()  # That of the current attempt.

    def settings(
        self,
        estimator: str,
        inertia: Inertia | AdaptiveInertia,
        steps: int | None,
        step_size: float = 1.0,
    ) -> Settings:
        """Return the solver's settings for a run of so many `steps`, or with None to convergence.

        `inertia` and `step_size` are a stage's defaults. A long step is stable only under that
        inertia, so it applies only if the inertia does, and the user chose no step size. A run of
        a fixed number of steps never evaluates the objective, so it has no guard.
        """
        default_inertia = inertia if estimator == "full" else None
        settings = self.options.settings(estimator, inertia=default_inertia)
        if settings.inertia is inertia and self.options.step_size == "auto":
            settings = replace(settings, step_size=step_size)
        if steps is None:
            return settings
        return replace(settings, max_iter=min(steps, settings.max_iter), monitor=False, tol=0.0)

    def seeds(self, count: int) -> list[int]:
        """Draw a seed for each task, so that results do not depend on the order of threads."""
        if self.options.estimator("full") == "full":
            return [0] * count
        return self.rng.randint(1, 2**31 - 1, size=count).tolist()

    def run_parallel(
        self, run: Callable[[T, "DeblurConfig"], R], items: Sequence[T], add_up: bool = True
    ) -> list[R]:
        """Call ``run(item, config)`` for all items in parallel, each with a history of its own.

        Those are then copied to `history`: summed row by row if the items are parts of one
        problem and so `add_up`, and otherwise one after the other.
        """
        last_row = [] if self.history is None else self.history.rows[-1:]
        histories, tasks = [History() for _ in items], []
        for item, history, seed in zip(items, histories, self.seeds(len(items)), strict=True):
            history.rows += last_row  # With an empty history the solver evaluates its start too.
            rng = np.random.RandomState(seed) if seed else self.rng
            tasks.append((item, self._replace(rng=rng, history=history)))
        results = parallel_map(lambda task: run(*task), tasks)
        for group in [histories] if add_up else [[history] for history in histories]:
            self._record_sum([history.rows[len(last_row) :] for history in group])
        return results

    def _record_sum(self, runs: list[list[tuple[float, float, float]]]) -> None:
        """Append the summed objectives of runs on the parts of one problem to `history`."""
        if self.history is None:
            return
        passes_before, has_start = self.history.passes, bool(self.history.rows)
        for rows in zip(*runs, strict=False):
            objectives, passes, _ = zip(*rows, strict=True)
            if passes[0] or not has_start:  # A row without passes is a start. One is enough.
                self.history.passes = passes_before + passes[0]
                self.history.record(sum(objectives))


def _is_sequence(value: Any, *lengths: int) -> bool:
    flat = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return flat and len(value) in lengths


_PAIR = Rule(
    "a pair of such integers", lambda v: _is_sequence(v, 2) and all(map(rules.COUNT.accepts, v))
)
_IMAGE_SHAPE = Rule(
    "(height, width) or (height, width, channels), of which one may be -1",
    lambda v: (
        _is_sequence(v, 2, 3)
        and all(rules.is_integer(n) and (n >= 1 or n == -1) for n in v)
        and list(v).count(-1) <= 1
    ),
)
_AXIS = Rule("an integer", rules.is_integer)
_ARRAY = Rule("a kernel as an array", lambda v: isinstance(v, list | tuple) or np.ndim(v) > 0)


def check_parameters(model: BaseEstimator) -> None:
    """Refuse values that are impossible whatever the image."""
    check("kernel_size", model.kernel_size, AUTO, rules.COUNT, _PAIR)
    check("alpha", model.alpha, AUTO, rules.NON_NEGATIVE)
    check("sigma", model.sigma, AUTO, rules.POSITIVE)
    check("gamma", model.gamma, AUTO, rules.POSITIVE)
    check("init", model.init, one_of("auto", "uniform"), _ARRAY)
    check("update_kernel", model.update_kernel, rules.BOOLEAN)
    check("multiscale", model.multiscale, rules.BOOLEAN)
    check("varying", model.varying, AUTO, rules.BOOLEAN)
    check("detect_overlays", model.detect_overlays, rules.BOOLEAN)
    check("image_shape", model.image_shape, rules.NONE, _IMAGE_SHAPE)
    check("channel_axis", model.channel_axis, AUTO, rules.NONE, _AXIS)
    if not model.update_kernel and isinstance(model.init, str) and model.init == "auto":
        raise ValueError("update_kernel=False needs the known blur. Pass it as init=kernel.")


def check_varying(model: BaseEstimator, image_shape: Shape) -> None:
    """Refuse ``varying=True`` where no search for a roll is possible."""
    if isinstance(model.varying, str) or not model.varying:
        return
    if not (model.multiscale and model.update_kernel):
        raise ValueError(
            "varying=True needs the search, so multiscale and update_kernel must be True. "
            'For one kernel, leave varying="auto".'
        )
    if min(image_shape) < MIN_FRAME_SIDE:
        raise ValueError(
            f"varying=True needs images of at least {MIN_FRAME_SIDE} pixels each way. Got shape "
            f'{image_shape}. Leave varying="auto", which gives them one kernel.'
        )


def kernel_window(kernel_size: str | int | Sequence[int], image_shape: Shape) -> Shape | None:
    """Return the largest odd window within `kernel_size`, or None for "auto"."""
    if isinstance(kernel_size, str):
        return None
    sides = np.asarray(kernel_size)
    if sides.ndim == 0:  # A signal has no second axis to blur.
        sides = np.where(np.array(image_shape) > 1, sides, 1)
    check_fits("kernel_size", tuple(sides.tolist()), image_shape)
    return tuple((m - 1) // 2 * 2 + 1 for m in sides.tolist())


def check_fits(name: str, shape: Shape, image_shape: Shape) -> None:
    """Refuse a kernel that is larger than the images. `name` says where its shape came from."""
    if any(m > n for m, n in zip(shape, image_shape, strict=True)):
        raise ValueError(
            f"A kernel of shape {shape} is too large for images of shape {image_shape}. Make "
            f"{name} smaller than the image, best under a quarter of it. If that is not the "
            "shape of your images, set channel_axis or image_shape."
        )


def as_kernel(init: ArrayLike) -> np.ndarray:
    """Check the user's kernel, and return a copy that sums to 1 in each colour."""
    try:
        kernel = np.atleast_2d(np.asarray(init)).astype(np.float64, casting="same_kind", order="C")
    except (TypeError, ValueError) as error:
        raise ValueError("The 'init' parameter must be a regular array of real numbers.") from error
    if kernel.ndim > 3:
        raise ValueError(
            "The 'init' kernel must have one or two axes, or a third for the colours. "
            f"Got shape {kernel.shape}."
        )
    peaks = kernel.max(axis=(0, 1), initial=0)
    if not (np.isfinite(kernel).all() and (kernel >= -ROUND_OFF * peaks).all() and peaks.all()):
        raise ValueError(
            "The 'init' kernel must be finite, non-negative and not all zero. "
            "If it was measured, clip its noise with kernel.clip(0)."
            + " For a volume's PSF, use PoissonDeconvolution."
            * (kernel.ndim == 3)
        )
    kernel = kernel[..., 0].clip(0) if kernel.shape[2:] == (1,) else kernel.clip(0)
    return kernel / kernel.sum(axis=(0, 1))


def by_colour(kernel: np.ndarray, channels: int) -> list[tuple[slice, np.ndarray]]:
    """Return each kernel with the slice of an image's channels that it blurs."""
    if kernel.ndim == 2:
        return [(slice(None), kernel)]
    if kernel.shape[2] != channels:
        raise ValueError(
            f"The kernel has shape {kernel.shape}, which is one for each of {kernel.shape[2]} "
            f"colours, but the images have {channels}, alpha aside. Give 'init' one or two axes, "
            "or a last axis with an entry for each colour. For a volume's PSF, use "
            "PoissonDeconvolution."
        )
    return [(slice(c, c + 1), kernel[..., c]) for c in range(channels)]


def warn_if_unprepared(kernel: np.ndarray, name: str) -> None:
    """Warn if the 2-D kernel in parameter `name` is in FFT order or on a constant background."""
    rim = np.ones(kernel.shape, bool)
    rim[tuple(slice(1, -1) if m > 1 else slice(None) for m in kernel.shape)] = False
    if max(kernel.shape) < 5:
        return
    if _in_fft_order(kernel):
        warn(
            f"The '{name}' kernel is centred in its corners, as for an FFT. "
            f"Pass {name}=np.fft.fftshift(kernel)."
        )
    elif _on_a_pedestal(kernel, kernel[rim]):
        warn(
            f"The '{name}' kernel stands on a constant background, which counts as blur. "
            f"Subtract that first: {name}=(kernel - background).clip(0)."
        )


def _in_fft_order(kernel: np.ndarray) -> bool:
    """True if the kernel's mass is far closer to its corners than to its centre."""
    squares = np.square(np.indices(kernel.shape) - np.reshape(kernel.shape, (2, 1, 1)) // 2).sum(0)
    above = kernel - kernel.min()
    return bool(np.vdot(np.fft.fftshift(above), squares) < np.vdot(above, squares) / 3)


def _on_a_pedestal(kernel: np.ndarray, rim: np.ndarray) -> bool:
    """True if the kernel levels off well before its `rim`, at a height that holds much mass.

    The wings of a lens's blur still fall there, and a box has no peak above its level.
    """
    if rim.size > kernel.size / 2:  # There is too little inside to tell.
        return False
    level, typical = rim.mean(), np.percentile(kernel, 50)
    flat = typical < 1.15 * level and np.percentile(rim, 75) > level / 2
    return bool(flat and kernel.max() > 3 * level and level * kernel.size > _MIN_PEDESTAL_MASS)
