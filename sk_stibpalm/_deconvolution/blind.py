"""Find an unknown blur. `find_blur` is the entry point.

No one start or prior suits every picture, so the search restarts with other strategies while it
is in doubt. A high score ends it, and so does finding the same kernel twice. A roll of the camera
and a defocus disc compete with the kernels on the same score.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage, optimize

from .._runtime.threads import parallel_map
from . import image_stats, psf
from .coarse_to_fine import refine_kernel, search_windows
from .image_stats import ZOOM
from .kernel_fit import refine_by_likelihood
from .model_selection import (
    CREDIBLE_SCORE,
    SCORE_NOISE,
    SURE_SCORE,
    BlurCandidate,
    BlurScorer,
    first_of_best,
    kernel_noise_cost,
)
from .params import DeblurConfig, SearchStrategy
from .planes import Shape
from .rotation.search import find_roll

_USUAL_WINDOW = 151  # Pixels. A search's largest window, unless its strategy or the image says so.
_MAX_WINDOW, _MIN_WINDOW = 213, 17  # Pixels: the longest blur, and the least window worth a search.
_SAME_KERNEL = 0.9  # The similarity from which two attempts have found the same kernel.
_CONVERGED_KERNEL = 0.995  # The similarity from which a refinement has changed nothing.
_HINT_OF_BLUR = CREDIBLE_SCORE / 2  # Kernels that are found in sharp pictures score less.
_CONVINCING_POSES = SURE_SCORE / 2  # Under it, poses without a credible kernel are a last resort.
_UNCONFIRMED_SHARE = 2 / 3  # The share of its score that the best of many differing kernels keeps.
# A kernel converges slowly on text, and on few pixels: fewer than the first number for each entry
# of its window, and than the second in all. Its last level is then repeated up to so many times.
_FEW_PIXELS_PER_ENTRY, _FEW_PIXELS, _MAX_REFINEMENTS = 45, 400_000, 3
_MAX_ALIGNED_PIXELS, _MIN_DRIFT = 200**2, 0.3  # On so few pixels, undo a drift of so many pixels.
_PRUNING_THRESHOLDS = (0.12, 0.25)  # Shares of a kernel's peak under which noise may be cut.
_MIN_DISC_RADIUS = 1.6  # Pixels of a level. A smaller disc has no zeros in the likelihood's band.
_RADIUS_RATIO = 1.12  # From one radius to the next. The evidence's peak is about twice as wide.
# A disc needs more than a credible score, which a soft background gives the best of many radii.
_CONVINCING_DISC = SURE_SCORE / 2
_MIN_ROUNDNESS = 0.9  # The similarity to a disc from which a kernel may be one.

STRATEGIES = (
    SearchStrategy(1.0),
    SearchStrategy(0.7, camera_gamma=True),
    SearchStrategy(1.42, psf.uniform, widening=(2.0, 2.5)),
    SearchStrategy(0.7, text=True),
    SearchStrategy(1.2, psf.uniform),
)


def find_blur(scorer: BlurScorer, config: DeblurConfig) -> Iterator[BlurCandidate]:
    """Yield the best candidate after each attempt. The last one is the result.

    The search for a roll runs once, after the first attempt. It may give poses, or the uniform
    kernel of a trajectory without a roll. Either ends the search at once if it is good enough.
    """
    max_window = config.window or largest_kernel(scorer.frame_shape, _MAX_WINDOW, divisor=3)
    config = config._replace(max_window=max_window)
    selection = _BlurSelection(scorer.no_blur())
    strategies = _order_strategies(scorer, config)
    varying_blur = trajectory_kernel = None
    for strategy in strategies:
        config = config._replace(strategy=strategy)
        selection.add(_attempt(scorer, selection.best, config), strategy.text)
        if strategy is strategies[0] and config.varying is not False:
            varying_blur, trajectory_kernel = _attempt_roll(scorer, selection, config)
            expects_blur = config.varying is True or selection.best.is_credible_blur
            if varying_blur and (expects_blur or varying_blur.score >= _CONVINCING_POSES):
                yield varying_blur
                return
            if trajectory_kernel and trajectory_kernel.score >= SURE_SCORE:
                break
        if selection.is_decided or strategy is strategies[-1]:
            break
        yield _centre(selection.best, config.window)
    if trajectory_kernel:  # It is added last, so that it does not steer the attempts.
        selection.add(trajectory_kernel, text=False)
    best = _finish(scorer, selection, config)
    if varying_blur and not (selection.best.is_credible or best.is_credible):
        best = varying_blur._replace(score=_UNCONFIRMED_SHARE * varying_blur.score)
    yield best


class _BlurSelection:
    """The best candidate so far, which at first is no blur, and whether that ends the search."""

    def __init__(self, no_blur: BlurCandidate) -> None:
        self.best = self.no_blur = no_blur
        self.tried: list[BlurCandidate] = []
        self.best_is_text = False  # True if the best was found with the text prior.
        self.confirmed = False  # True if another attempt agreed with the best.

    def add(self, found: BlurCandidate, text: bool) -> None:
        """Take note of an attempt's result. Later ones, being less usual, must win by a margin."""
        margin = 2 * SCORE_NOISE if self.best.is_blur else 0.0
        wins = found.score > self.best.score + margin
        agrees = self.best.is_credible and self._agrees_with_best(found)
        self.confirmed = agrees or (self.confirmed and not wins)
        if wins:
            self.best, self.best_is_text = found, text
        elif not self.best.is_blur and found.score >= _HINT_OF_BLUR:
            # Streaks of lamps are crisp too, as are edges under a kernel with a sharp core. So a
            # hint of blur lowers the score of no blur, and again each time the same one is found.
            hints = [c.score for c in self.tried if c.score >= _HINT_OF_BLUR and _alike(c, found)]
            lowered = max(self.no_blur.score - found.score - sum(hints), found.score)
            self.best = self.best._replace(score=min(self.best.score, lowered))
        self.tried.append(found)

    def _agrees_with_best(self, found: BlurCandidate) -> bool:
        """True if an attempt found the best kernel again, or like an earlier one found no blur."""
        if not self.best.is_blur:
            return len(self.tried) > 0 and found.score < _HINT_OF_BLUR
        return _alike(found, self.best) and abs(found.score - self.best.score) < 3 * SCORE_NOISE

    @property
    def is_decided(self) -> bool:
        # The text prior can make a poor kernel look good, so others are mostly tried first.
        needed = 2 * SURE_SCORE if self.best_is_text and len(self.tried) < 3 else SURE_SCORE
        return self.confirmed or self.best.score >= needed


def _alike(a: BlurCandidate, b: BlurCandidate) -> bool:
    return psf.similarity(a.kernel, b.kernel) > _SAME_KERNEL


def largest_kernel(image_shape: Shape, limit: int, divisor: int = 4) -> Shape:
    """Return the largest odd window within `limit`, and within ``image_shape / divisor``."""
    return tuple((max(1, min(n // divisor, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


def _order_strategies(scorer: BlurScorer, config: DeblurConfig) -> list[SearchStrategy]:
    """Return the strategies that apply. The text prior goes first if the image looks like text."""
    gamma = scorer.gammas[0]
    is_text = image_stats.looks_like_text(scorer.pyramid(gamma).sample)
    order = sorted(STRATEGIES, key=lambda strategy: not (is_text and strategy.text))
    if config.start is not None:
        order = [s for s in order if not s.camera_gamma and s.first_kernel is psf.small_gaussian]
    elif config.uniform_start:
        swapped: dict = {psf.small_gaussian: psf.uniform, psf.uniform: psf.small_gaussian}
        order = [s._replace(first_kernel=swapped[s.first_kernel]) for s in order]
    # An image that is too small or too flat has no evidence for any kernel. One attempt will do.
    return order[:1] if scorer.likelihood(gamma).unblurred_loss is None else order


def _attempt(scorer: BlurScorer, best: BlurCandidate, config: DeblurConfig) -> BlurCandidate:
    """Estimate a kernel by one strategy: from the user's start, or else from coarse to fine."""
    if (start := config.start) is not None:
        window = config.window or psf.odd(start).shape
        config = config._replace(gamma=scorer.score_best_gamma(start).gamma, max_window=window)
        kernel = refine_kernel(start, window, scorer, config)
        return _refine_prune_and_score(kernel, window, scorer, config)
    config = config._replace(gamma=_gamma_to_assume(scorer, best, config.strategy))
    longest: float = max(config.max_window)
    if not config.window:
        usual = max(largest_kernel(scorer.frame_shape, _USUAL_WINDOW))
        longest = min(config.strategy.length * usual, longest)
    halvings = max(0, math.floor(math.log2(longest / _MIN_WINDOW)))
    lengths = [int(longest / 2**i) | 1 for i in range(halvings + 1)]
    windows = [tuple(min(length, m) for m in config.max_window) for length in lengths]
    estimate = search_windows(windows, scorer, config)
    return _refine_prune_and_score(estimate.kernel, estimate.window, scorer, config)


def _attempt_roll(
    scorer: BlurScorer, selection: _BlurSelection, config: DeblurConfig
) -> tuple[BlurCandidate | None, BlurCandidate | None]:
    """Search for a roll, and return (poses, None), (None, a refined kernel) or (None, None)."""
    found = find_roll(scorer, selection.best, selection.tried[0].kernel, config)
    if found is None or found.poses is not None:
        return found, None
    window = tuple(np.minimum(found.kernel.shape, config.max_window).tolist())
    config = config._replace(gamma=found.gamma)
    kernel = refine_kernel(found.kernel, window, scorer, config)
    return None, _refine_prune_and_score(kernel, window, scorer, config)


def _gamma_to_assume(scorer: BlurScorer, best: BlurCandidate, strategy: SearchStrategy) -> float:
    """Choose the tone curve for an attempt: mostly that of the best kernel, once there is one."""
    linear, camera = scorer.gammas[0], scorer.gammas[-1]
    if not best.is_credible_blur:
        return camera if strategy.camera_gamma else linear
    if not strategy.camera_gamma:
        return best.gamma
    # A kernel favours the curve that it was found under, so a close second is tried as well.
    is_close = scorer.score_kernel(best.kernel, camera).score > best.score - 2 * SCORE_NOISE
    return camera if is_close else best.gamma


def _refine_prune_and_score(
    kernel: np.ndarray, window: Shape, scorer: BlurScorer, config: DeblurConfig
) -> BlurCandidate:
    """Score an attempt's kernel, after refining and pruning it for as long as that pays.

    It is refined if it converges slowly, or once if another tone curve suits it better.
    """
    found = scorer.score_best_gamma(kernel)
    needed_pixels = min(_FEW_PIXELS_PER_ENTRY * max(kernel.shape) ** 2, _FEW_PIXELS)
    is_slow = config.strategy.text or scorer.planes.size < needed_pixels
    n_refinements = _MAX_REFINEMENTS if is_slow else int(found.gamma != config.gamma)
    config = config._replace(gamma=found.gamma)
    for _ in range(n_refinements):
        if not found.is_credible:
            break
        previous = found.kernel
        refined = refine_kernel(previous, window, scorer, config)
        found = first_of_best([scorer.score_kernel(refined, found.gamma), found])
        if psf.similarity(found.kernel, previous) > _CONVERGED_KERNEL:
            break
    for threshold in _PRUNING_THRESHOLDS:
        if kernel_noise_cost(found.kernel) > SCORE_NOISE:
            pruned = scorer.score_kernel(psf.cleaned(found.kernel, threshold), found.gamma)
            found = first_of_best([found, pruned], 0)
    return found


def _finish(scorer: BlurScorer, selection: _BlurSelection, config: DeblurConfig) -> BlurCandidate:
    """Give the winner its last refinement, discount it if unconfirmed, and try a disc for it."""
    best = selection.best
    if best.is_credible_blur:
        config = config._replace(strategy=SearchStrategy(text=selection.best_is_text))
        best = refine_by_likelihood(_undo_drift(best, scorer, config), scorer)
    if config.start is None:
        if best.is_blur and not selection.is_decided:
            best = best._replace(score=_UNCONFIRMED_SHARE * best.score)
        best = disc_if_better(best, scorer, config.max_window)
    return _centre(best, config.window)


def _undo_drift(found: BlurCandidate, scorer: BlurScorer, config: DeblurConfig) -> BlurCandidate:
    """Refit a kernel with its centroid on a pixel, if that is cheap. A drift shifts the picture."""
    centroid, window = np.array(ndimage.center_of_mass(found.kernel)), found.kernel.shape
    shift = np.rint(centroid) - centroid
    if scorer.planes.size > _MAX_ALIGNED_PIXELS or np.abs(shift).max() < _MIN_DRIFT:
        return found
    config = config._replace(gamma=found.gamma, max_window=config.window or window)
    shifted = ndimage.shift(found.kernel, shift, order=1, mode="grid-constant")
    refined = refine_kernel(shifted, window, scorer, config)
    return first_of_best([scorer.score_kernel(refined, found.gamma), found])


def _centre(found: BlurCandidate, window: Shape | None) -> BlurCandidate:
    """Centre a kernel by its thin core, since noise on one side would shift the picture."""
    core = psf.thinned(found.kernel)
    kernel = psf.centred(found.kernel, window or found.kernel.shape, by=core)
    return found._replace(kernel=kernel if window else psf.trimmed(kernel))


def disc_if_better(best: BlurCandidate, scorer: BlurScorer, limit: Shape) -> BlurCandidate:
    """Return a defocus disc within `limit` if one explains the image well, or else `best`.

    A disc removes nearly all fine detail, so the search for a free kernel has little to work on.
    But it has only one parameter, and every radius can be tried.
    """
    radii = _MIN_DISC_RADIUS * _RADIUS_RATIO ** np.arange(1, 40)
    radii = radii[2 * _RADIUS_RATIO * radii <= min(limit)]
    # The spectrum alone cannot overrule the edges: a periodic scene has rings of zeros too.
    if not len(radii) or (best.is_established and not _is_round(best.kernel)):
        return best
    gamma = best.gamma if best.is_blur else scorer.likely_gamma
    radius, evidence = _best_radius(scorer, gamma, radii)
    # At a coarse scale any blur looks round, so the disc must score about as well at full size.
    disc = scorer.score_best_gamma(psf.disc(radius), entries_were_fitted=False)
    if disc.score < (best.score if best.is_credible_blur else 0) - 2 * SCORE_NOISE:
        return best
    disc = disc._replace(score=max(disc.score, evidence))
    wins = disc.score >= _CONVINCING_DISC and (best.is_blur or disc.score > best.score)
    return disc if wins else best


def _is_round(kernel: np.ndarray) -> bool:
    """True if the kernel resembles the disc that has the same second moment."""
    if np.count_nonzero(kernel) == 1:
        return False
    return psf.similarity(kernel, psf.disc(math.sqrt(2) * psf.rms_radius(kernel))) > _MIN_ROUNDNESS


def _best_radius(scorer: BlurScorer, gamma: float, radii: np.ndarray) -> tuple[float, float]:
    """Scan the radii and refine the best. Return it with its evidence.

    Each is tested where it is a few pixels wide, so that its first ring of zeros lies well above
    the noise, and at twice that size.
    """

    def evidence(radius: float, level: int) -> float:
        coarse, fine = (
            scorer.likelihood(gamma, at).amplitude(psf.disc(radius / ZOOM**at))
            for at in (level, max(level - 2, 0))
        )
        return (coarse + fine) / 2

    levels = [2 * int(math.log2(radius / _MIN_DISC_RADIUS)) for radius in radii]
    scorer.pyramid(gamma)  # This and the likelihoods are cached first, for the tasks to share.
    parallel_map(lambda level: scorer.likelihood(gamma, level), sorted(set(levels)))
    scan = parallel_map(lambda i: evidence(radii[i], levels[i]), range(len(radii)))
    radius, level = radii[np.argmax(scan)], levels[np.argmax(scan)]
    peak = optimize.minimize_scalar(
        lambda radius: -evidence(radius, level),
        bounds=(radius / _RADIUS_RATIO, radius * _RADIUS_RATIO),
        options={"xatol": radius / 100},
    )
    return float(peak.x), -float(peak.fun)
