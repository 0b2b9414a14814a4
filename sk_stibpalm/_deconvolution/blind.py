"""Find an unknown blur. `find_blur` is the entry point.

No one model, start or prior suits every picture. So several searches propose a blur in turn, and
one score judges them all. A high score ends that, and so does finding the same kernel twice.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import ndimage

from . import image_stats, psf
from .coarse_to_fine import MIN_WINDOW, refine_kernel, search_windows
from .defocus import best_disc
from .evidence import PATCH_SIDE
from .kernel_fit import refine_by_likelihood
from .model_selection import (
    CREDIBLE_SCORE,
    HINT_SCORE,
    SCORE_NOISE,
    SURE_SCORE,
    BlurCandidate,
    BlurScorer,
    first_of_best,
)
from .operators import CameraPoses
from .params import DeblurConfig, SearchStrategy
from .planes import Shape
from .rotation.search import LONG_LENGTHS, USUAL_LENGTHS, probe_trajectory, search_trajectory

_USUAL_WINDOW = 151  # Pixels. A search's largest window, unless its strategy or the image says so.
_SAME_KERNEL = 0.9  # The similarity from which two attempts have found the same kernel.
_PIXELS_PER_ENTRY = 45  # With fewer pixels for each entry of its window, a kernel converges slowly.
_FEW_PIXELS = 200**2  # In a picture. With fewer, any kernel does, and is refitted at the end.
_UNCONFIRMED_SHARE = 0.5  # The share of its score that the best of many differing blurs keeps.
_MIN_ROLL_SHARE = 0.04  # A roll counts if it gains this share of a trajectory's evidence.

STRATEGIES = (
    SearchStrategy(1.0),
    SearchStrategy(1.42, psf.uniform, widening=(2.0, 2.5), camera_gamma=True),
    SearchStrategy(0.7, text=True),
    SearchStrategy(1.2, psf.uniform),
)
MAX_SEARCHES = len(STRATEGIES) + 2  # The others are for a roll and for a defocus.


class _Ranking:
    """The blurs that were proposed, the best of them, and whether that ends the search."""

    def __init__(self, no_blur: BlurCandidate) -> None:
        self.best, self.proposed = no_blur, list[BlurCandidate]()
        self.confirmed = False  # True if another search agreed with the best.
        self.contested = False  # True if the last one found another blur with much the same score.

    def add(self, found: BlurCandidate) -> None:
        """Take note of a blur.

        Among kernels a later one, being less usual, must win by a margin. Crisp edges count half
        against a kernel, since the streaks of lamps are crisp too. They do not count against a
        roll, which leaves the picture crisp around its pivot.
        """
        best = self.best
        if best.is_blur:
            margin = 2 * SCORE_NOISE if found.poses is None else 0
            wins = found.score > best.score + margin
            is_close = best.score >= HINT_SCORE and abs(found.score - best.score) < 3 * SCORE_NOISE
            agrees = is_close and psf.similarity(found.kernel, best.kernel) > _SAME_KERNEL
            self.contested = is_close and not agrees
        else:
            needed = max(min(best.score, CREDIBLE_SCORE), best.score / 2)
            wins = found.score > (needed if found.poses is None else HINT_SCORE)
            agrees = best.is_credible and found.score < HINT_SCORE
        self.confirmed = agrees or (self.confirmed and not wins)
        self.best = found if wins else best
        self.proposed.append(found)

    @property
    def is_decided(self) -> bool:
        if self.best.poses is not None:
            return self.best.is_credible
        is_sure = self.best.is_blur and self.best.score >= SURE_SCORE and not self.contested
        return self.confirmed or is_sure


Search = Callable[[BlurScorer, _Ranking, DeblurConfig], BlurCandidate | None]


def find_blur(scorer: BlurScorer, config: DeblurConfig) -> Iterator[BlurCandidate]:
    """Yield the best candidate after each search. The last one is the result."""
    longest = max(strategy.length for strategy in STRATEGIES) * _USUAL_WINDOW
    limit = config.window or largest_kernel(scorer.frame_shape, int(longest), divisor=3)
    config, no_blur = config._replace(max_window=limit), scorer.no_blur()
    ranking = _Ranking(no_blur._replace(score=0.0) if config.varying is True else no_blur)
    searches, n_required = _plan(scorer, ranking.best, config)
    for count, search in enumerate(searches, 1):
        if found := search(scorer, ranking, config):
            ranking.add(found)
        is_decided = ranking.is_decided and (count >= n_required or bool(ranking.best.poses))
        if is_decided or count == len(searches):
            break
        yield _in_final_form(ranking.best, config)
    best = ranking.best
    if best.is_credible_blur and best.poses is None:
        best = _finish(best, scorer, config)
    if best.is_blur and not ranking.is_decided and config.start is None:
        best = best._replace(score=_UNCONFIRMED_SHARE * best.score)
    yield _in_final_form(best, config)


def _plan(
    scorer: BlurScorer, no_blur: BlurCandidate, config: DeblurConfig
) -> tuple[list[Search], int]:
    """Return the searches in their order, and how many of them must run whatever they find."""
    frame = scorer.frames[no_blur.gamma]
    has_room = config.varying == "auto" and min(frame.shape) > PATCH_SIDE
    roll: list[Search] = [_find_roll] if (has_room or config.varying is True) else []
    if config.start is not None:
        return [_refine_start, *roll], 2
    # Crisp edges, and no ripple that the patches' spectra share: there is no kernel to be found.
    if no_blur.is_credible and frame.shared_ripple() < HINT_SCORE:
        return roll, 1
    is_text = image_stats.looks_like_text(scorer.pyramid(no_blur.gamma).sample)
    strategies = sorted(STRATEGIES, key=lambda strategy: not (is_text and strategy.text))
    first, *others = (partial(_attempt, strategy) for strategy in strategies)
    if frame.spectra(0, PATCH_SIDE).whittle is None:  # No two attempts could be told apart.
        return [first], 1
    # The text prior can make a poor kernel look good, so it never has the only word.
    return [first, *roll, _find_disc, *others], len(roll) + 2 + is_text


def largest_kernel(image_shape: Shape, limit: int, divisor: int = 4) -> Shape:
    """Return the largest odd window within `limit`, and within ``image_shape / divisor``."""
    return tuple((max(1, min(n // divisor, limit)) - 1) // 2 * 2 + 1 for n in image_shape)


def _attempt(
    strategy: SearchStrategy, scorer: BlurScorer, ranking: _Ranking, config: DeblurConfig
) -> BlurCandidate:
    """Estimate a kernel from coarse to fine, by one strategy.

    It assumes the tone curve of the best blur. Without one it mostly takes the picture as linear,
    since a kernel then shrinks to a point less often.
    """
    if config.uniform_start:
        other = psf.small_gaussian if strategy.first_kernel is psf.uniform else psf.uniform
        strategy = strategy._replace(first_kernel=other)
    gamma = max(scorer.gammas) if strategy.camera_gamma else min(scorer.gammas)
    if ranking.best.is_credible_blur:
        gamma = ranking.best.gamma
    config = config._replace(strategy=strategy, gamma=gamma)
    longest: float = max(config.max_window)
    if not config.window:
        usual = max(largest_kernel(scorer.frame_shape, _USUAL_WINDOW))
        longest = min(strategy.length * usual, longest)
    halvings = max(0, math.floor(math.log2(longest / MIN_WINDOW)))
    lengths = [int(longest / 2**i) | 1 for i in range(halvings + 1)]
    windows = [tuple(min(length, m) for m in config.max_window) for length in lengths]
    estimate = search_windows(windows, scorer, config)
    return _refine_and_score(estimate.kernel, estimate.window, scorer, config)


def _refine_start(scorer: BlurScorer, ranking: _Ranking, config: DeblurConfig) -> BlurCandidate:
    """Refine the user's first kernel."""
    start = config.start
    assert start is not None
    config = _around(start, scorer.score_best_gamma(start).gamma, scorer, config)
    kernel = refine_kernel(start, config.max_window, scorer, config)
    return _refine_and_score(kernel, config.max_window, scorer, config)


def _around(
    kernel: np.ndarray, gamma: float, scorer: BlurScorer, config: DeblurConfig
) -> DeblurConfig:
    """Configure a refinement that stays in a kernel's window, under the prior that suits it."""
    strategy = SearchStrategy(text=image_stats.looks_like_text(scorer.pyramid(gamma).sample))
    window = config.window or psf.odd(kernel).shape
    return config._replace(gamma=gamma, max_window=window, strategy=strategy)


def _refine_and_score(
    kernel: np.ndarray, window: Shape, scorer: BlurScorer, config: DeblurConfig
) -> BlurCandidate:
    """Score a kernel, after refining a credible one at full size for as long as that pays.

    It is refined if it converges slowly, or once if another tone curve suits it better.
    """
    found = scorer.score_best_gamma(kernel)
    wanted = _PIXELS_PER_ENTRY * max(kernel.shape) ** 2
    needed_pixels = np.clip(wanted, _FEW_PIXELS, image_stats.SAMPLE_PIXELS)
    is_slow = config.strategy.text or scorer.planes.size < needed_pixels
    while found.is_credible and (is_slow or found.gamma != config.gamma):
        refined = refine_kernel(found.kernel, window, scorer, config._replace(gamma=found.gamma))
        before, found = found, first_of_best([scorer.score(refined, found.gamma), found])
        if not is_slow or found.score < before.score + SCORE_NOISE / 4:
            break
    return found


def _finish(found: BlurCandidate, scorer: BlurScorer, config: DeblurConfig) -> BlurCandidate:
    """Give the winning kernel its last refinements.

    In a small picture there is little to hold a kernel in place or to hold back its speckle. So
    it is pruned, and refitted with its centroid on a pixel.
    """
    if scorer.planes.size < _FEW_PIXELS:
        kernel = psf.pruned(found.kernel)
        centroid = np.array(ndimage.center_of_mass(kernel))
        kernel = ndimage.shift(kernel, np.rint(centroid) - centroid, order=1, mode="grid-constant")
        config = _around(kernel, found.gamma, scorer, config)
        kernel = refine_kernel(kernel, config.max_window, scorer, config)
        found = first_of_best([scorer.score(kernel, found.gamma), found])
    return refine_by_likelihood(found, scorer)


def _find_roll(scorer: BlurScorer, ranking: _Ranking, config: DeblurConfig) -> BlurCandidate | None:
    """Search for a trajectory. Return its poses if it has a roll, and otherwise its kernel."""
    best = ranking.best
    gamma = best.gamma if best.is_credible_blur else scorer.gammas[0]
    frame = scorer.frames[gamma]
    kernel = ranking.proposed[0].kernel if ranking.proposed else best.kernel

    def has_roll(poses: CameraPoses) -> bool:
        still = poses.without_roll().centre_kernel
        rolled, unrolled = (frame.evidence_for(blur).total for blur in (poses, still))
        return rolled > HINT_SCORE and rolled - unrolled > _MIN_ROLL_SHARE * rolled

    def search(start: np.ndarray, lengths: tuple[float, ...]) -> BlurCandidate:
        poses = search_trajectory(frame, start, lengths).within(config.max_window, frame.corner)
        return scorer.score_best_gamma(poses)

    # Where the answer seems known, one short ascent decides whether the search is worth its time.
    seems_known = best.score >= (CREDIBLE_SCORE if best.is_blur else SURE_SCORE)
    if seems_known and config.varying is not True and not has_roll(probe_trajectory(frame, kernel)):
        return None
    # Where some of the picture is crisp the shake was short. A long one would only fit the scene.
    is_crisp = best.is_credible and not best.is_blur
    found = search(kernel, USUAL_LENGTHS[:2] if is_crisp else USUAL_LENGTHS)
    if not best.is_credible and found.score < SURE_SCORE:  # It may be a part of a long shake.
        found = first_of_best([found, search(psf.identity((1, 1)), LONG_LENGTHS)])
    assert found.poses is not None
    *shifts, roll = np.ptp(found.poses.motions, axis=0)
    # A scene stays crisp only where the roll cancels the shift. Otherwise the blur must be sure,
    # as it is if the crisp edges are the streaks of lamps, and not if it only fits a pattern.
    is_possible = not is_crisp or max(shifts) <= roll * frame.diagonal or found.score >= SURE_SCORE
    if config.varying is True or (is_possible and has_roll(found.poses)):
        return found
    if best.is_credible or not found.is_credible:
        return None
    kernel, config = found.poses.without_roll().centre_kernel, config._replace(gamma=found.gamma)
    window = tuple(np.minimum(kernel.shape, config.max_window).tolist())
    refined = refine_kernel(kernel, window, scorer, config)
    result = _refine_and_score(refined, window, scorer, config)
    if result.is_credible:
        return result
    # Where edges are few, the refinement can lose the blur that the spectra showed.
    return first_of_best([result, scorer.score(kernel, found.gamma)])


def _find_disc(scorer: BlurScorer, ranking: _Ranking, config: DeblurConfig) -> BlurCandidate | None:
    """Return the best defocus disc, if the blur may be one. Few shakes are as wide as a disc."""
    best = ranking.best
    is_streak = psf.thinness(best.kernel) > psf.STREAK_THINNESS  # So is no blur.
    if best.is_credible and (is_streak or best.poses is not None):
        return None
    gamma = best.gamma if best.is_blur else scorer.gammas[0]
    disc, evidence = best_disc(scorer.frames[gamma], config.max_window)
    # At its own coarse scale any blur looks round, so it must do about as well at full size.
    found = scorer.score_best_gamma(disc)
    if found.score < max(best.score * best.is_blur, HINT_SCORE) - 2 * SCORE_NOISE:
        return None
    return found._replace(score=max(found.score, evidence))


def _in_final_form(found: BlurCandidate, config: DeblurConfig) -> BlurCandidate:
    """Centre a kernel by its thin core, since noise on one side would shift the picture."""
    if found.poses is not None:
        return found
    window, core = config.window or found.kernel.shape, psf.thinned(found.kernel)
    kernel = psf.centred(found.kernel, window, by=core)
    poses = CameraPoses.from_kernel(kernel) if config.varying is True else None
    return found._replace(kernel=kernel if config.window else psf.trimmed(kernel), poses=poses)
