"""Estimate a kernel from coarse to fine, by alternating between a latent image and the kernel.

At each level of the pyramid, a round solves for an intermediate latent image with few and sharp
edges, and then fits the kernel to it. The schedule is a continuation: only the strongest edges
count while the kernel is poor, and each round and level admits weaker ones. Its constants were
tuned together on camera shake and defocus, for images scaled to unit contrast.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.threads import parallel_map
from .._solver import Iterate
from . import psf
from .image_stats import SAMPLE_PIXELS, ZOOM, Pyramid
from .kernel_fit import STEPS_PER_ROUND, GradientMatching, update_kernel
from .latent import MOMENTUM, SHORT_RUN_INERTIA, ImputedImageProblem
from .model_selection import SCORE_NOISE, SURE_SCORE, BlurScorer
from .operators import Convolution, PaddedImage
from .params import DeblurConfig
from .planes import Shape, Tiles, best_tiles
from .priors import GradientPrior, Prior, TextPrior

_COARSEST_LENGTH = 5.5  # Pixels. The kernel's window is at most this long at the coarsest level.
_PIXELS_PER_ENTRY = 400  # The pixels that are sampled from a level, for each entry of the kernel.
_MIN_TASK_PIXELS = 12_000  # Tiles are grouped into parallel tasks of at least this size.
MIN_WINDOW = 16  # Pixels. The kernel of a smaller window cannot be told from its rivals.
_WINDOW_MARGIN = 0.15  # The room on each side of a growing kernel, as a share of its length.
_ALPHA_DECAY = 3.5  # The factor by which the prior's weight falls within a level.
# Each pair below holds a value for the coarsest level, and one for the full size.
_ROUNDS = (9, 6)  # Of the alternation. Coarse ones are cheap.
_ALPHA = (1e-3, 7e-5)  # The prior's weight, to which the noise's variance is added.
# Sigma rises within every round: a convex prior places the edges and a steep one sharpens them.
_FIRST_SIGMA, _LAST_SIGMA = (12.0, 25.0), (4e3, 2e4)
_LATENT_VARIANCE = (0.48, 0.27)  # The uncertainty of the latent image, in units of alpha.
_KERNEL_RIDGE = (0.078, 0.016)  # Relative to the diagonal of the kernel's Hessian.
_KERNEL_THRESHOLD = (0.058, psf.NOISE_SHARE)  # Regions under this share of the peak are then cut.


class KernelEstimate(NamedTuple):
    """The `kernel` at one `level` of the search for a blur that fits `window` at full size."""

    window: Shape
    level: int
    kernel: np.ndarray


def search_windows(
    windows: Sequence[Shape], scorer: BlurScorer, config: DeblurConfig
) -> KernelEstimate:
    """Search in ever smaller windows by successive elimination, and return the best at full size.

    Each window joins at the first level where its kernel can be scored, and only the better of it
    and the leader goes on. No more join once the leader's evidence is sure after one comparison.
    """

    def descend_and_score(estimate: KernelEstimate, level: int) -> tuple[KernelEstimate, float]:
        estimate = _descend(estimate, level, scorer, config)
        evidence = scorer.frames[config.gamma].evidence_for(estimate.kernel, estimate.level)
        if evidence.phase < -SCORE_NOISE:  # The kernel's half turn fits better.
            turned = estimate._replace(kernel=estimate.kernel[::-1, ::-1])
            return turned, evidence.amplitude - evidence.phase
        return estimate, evidence.total

    no_blur = psf.identity((1, 1))
    estimates = [KernelEstimate(window, _coarsest_level(window) + 1, no_blur) for window in windows]
    for window in windows[:2]:  # Cached here, where all threads can share the work.
        _contrast(_pyramid(scorer, config), window)
    if len(windows) > 1:  # The first two always meet, and a small level keeps only one core busy.
        first_comparison_level = _scoring_level(windows[1])
        estimates[:2] = config.run_parallel(
            lambda start, task_config: _descend(start, first_comparison_level, scorer, task_config),
            estimates[:2],
            add_up=False,
        )
    leader, *rivals = estimates
    for comparisons, rival in enumerate(rivals):
        leader, leader_evidence = descend_and_score(leader, _scoring_level(rival.window))
        if leader_evidence >= SURE_SCORE and comparisons:
            break
        rival, evidence = descend_and_score(rival, _scoring_level(rival.window))
        if evidence > leader_evidence:
            leader = rival
    return _descend(leader, 0, scorer, config)


def refine_kernel(
    kernel: np.ndarray, window: Shape, scorer: BlurScorer, config: DeblurConfig
) -> np.ndarray:
    """Refine a given kernel at full size only, as the last level of a search in `window` would."""
    kernel = psf.centred(kernel, _window_around(kernel, 1.0, _scaled(config.max_window, 0)))
    return _refine_level(KernelEstimate(window, 0, kernel), scorer, config).kernel


def _descend(
    estimate: KernelEstimate, target: int, scorer: BlurScorer, config: DeblurConfig
) -> KernelEstimate:
    """Enlarge and refine the kernel level by level, until it is at the `target` level."""
    window = estimate.window
    for level in range(estimate.level - 1, target - 1, -1):
        shape = _scaled(window, level)
        if level == _coarsest_level(window):
            kernel = config.strategy.first_kernel(shape)
        else:
            if level < _scoring_level(window):
                shape = _window_around(estimate.kernel, ZOOM, _scaled(config.max_window, level))
            kernel = psf.enlarged(estimate.kernel, shape, ZOOM)
        estimate = _refine_level(KernelEstimate(window, level, kernel), scorer, config)
    return estimate


def _refine_level(
    start: KernelEstimate, scorer: BlurScorer, config: DeblurConfig
) -> KernelEstimate:
    """Run one level's rounds, on the tiles of that level that are richest in edges."""
    pyramid, length = _pyramid(scorer, config), max(start.kernel.shape)
    side = max(128, 6 * length)
    pixels = max(min(SAMPLE_PIXELS, _PIXELS_PER_ENTRY * length**2), 2 * side**2)
    tiles = best_tiles(pyramid.planes(start.level), side, pixels)
    images = _padded_tiles(pyramid, start, tiles)
    return start._replace(kernel=_alternate(start, images, pyramid, config))


def _padded_tiles(pyramid: Pyramid, start: KernelEstimate, tiles: Tiles) -> list[PaddedImage]:
    """Cut tiles from the level of `start`, at unit contrast, in groups that are worth a task."""
    planes = pyramid.planes(start.level)[tiles]
    clipped = pyramid.clipped(start.level)
    clipped = np.zeros(planes.shape, bool) if clipped is None else clipped[tiles]
    contrast = _contrast(pyramid, start.window)
    n_groups = np.clip(planes.size // _MIN_TASK_PIXELS, 1, len(planes))
    return parallel_map(
        lambda group: PaddedImage(planes[group] / contrast, clipped[group], start.kernel.shape),
        np.array_split(range(len(planes)), n_groups),
    )


def _alternate(
    start: KernelEstimate, images: Sequence[PaddedImage], pyramid: Pyramid, config: DeblurConfig
) -> np.ndarray:
    """Alternate between the latent images and the kernel, for the rounds of one level."""

    def scheduled(pair: tuple[float, float]) -> float:
        """Interpolate geometrically between the coarsest level's value and the full size's."""
        coarsest, finest = pair
        return coarsest * (finest / coarsest) ** (1 - start.level / _coarsest_level(start.window))

    def update_latents(priors: list[Prior], blur: Convolution) -> list[np.ndarray]:
        """Step each group's latent image through the priors, from where it last stopped."""

        def solve_group(group: int, task_config: DeblurConfig) -> np.ndarray:
            problem = ImputedImageProblem(images[group], blur, priors, latents[group])
            return problem.run_solver(task_config, SHORT_RUN_INERTIA, STEPS_PER_ROUND).x

        latents[:] = config.run_parallel(solve_group, range(len(images)))
        return latents

    contrast = _contrast(pyramid, start.window)
    noise_variance = float(pyramid.noise() / contrast * ZOOM ** (-2 * start.level)) ** 2
    make_prior: Callable[[float, float], Prior] = GradientPrior
    if config.strategy.text:
        paper, sign = pyramid.paper(contrast)
        make_prior = partial(TextPrior, paper=paper, sign=sign)
    variance_factor, ridge_factor = config.strategy.widening if start.level else (1, 1)
    matching = GradientMatching(images, ridge_factor * scheduled(_KERNEL_RIDGE), config)
    n_rounds = round(scheduled(_ROUNDS)) if start.kernel.size > 1 else 1
    alphas = scheduled(_ALPHA) * _ALPHA_DECAY ** np.linspace(0.5, -0.5, n_rounds)
    sigmas = np.geomspace(scheduled(_FIRST_SIGMA), scheduled(_LAST_SIGMA), STEPS_PER_ROUND)

    latents = [image.guess_spectrum for image in images]
    iterate = Iterate.at(start.kernel.astype(np.float32))
    for alpha in (alphas + noise_variance).tolist():
        priors = [make_prior(alpha, sigma) for sigma in sigmas.tolist()]
        variance = scheduled(_LATENT_VARIANCE) * (variance_factor * alpha + noise_variance)
        extrapolated = np.maximum(iterate.extrapolate(MOMENTUM, 0.0), 0)
        kernel = update_kernel(matching, extrapolated, partial(update_latents, priors), variance)
        iterate = Iterate(kernel, iterate.current, iterate.previous)
    return psf.cleaned(iterate.current, scheduled(_KERNEL_THRESHOLD))


def _pyramid(scorer: BlurScorer, config: DeblurConfig) -> Pyramid:
    make = scorer.text_pyramid if config.strategy.text else scorer.pyramid
    return make(config.gamma)


def _contrast(pyramid: Pyramid, window: Shape) -> np.float32:
    """Measure the image's contrast at the coarsest level, where the blur hardly lowers it."""
    return np.float32(pyramid.contrast(_coarsest_level(window), _COARSEST_LENGTH))


def _coarsest_level(window: Shape) -> int:
    return max(1, math.ceil(math.log(max(window) / _COARSEST_LENGTH, ZOOM)))


def _scoring_level(window: Shape) -> int:
    """Return the coarsest level at which the kernel of this window can be scored."""
    return max(0, math.floor(math.log(max(window) / MIN_WINDOW, ZOOM)))


def _scaled(window: Shape, level: int) -> Shape:
    """Return the odd shape of a full-size window at a level, with a pixel to spare."""
    return tuple(int(m * ZOOM**-level) // 2 * 2 + 3 if m > 1 else 1 for m in window)


def _window_around(kernel: np.ndarray, zoom: float, limit: Shape) -> Shape:
    """Return a window for the zoomed kernel that neither cuts it nor leaves room for noise."""
    extent = (np.ptp(psf.bounds(kernel, 0.002), axis=1) + 1) * zoom
    wanted = (extent / 2 + _WINDOW_MARGIN * extent.max() + 3).astype(int) * 2 + 1
    return tuple(np.minimum(wanted, limit).tolist())
