"""Decide whether the camera rolled, and if so find its poses. `find_roll` is the entry point.

A roll is accepted only if it explains clearly more than the same trajectory does without it, and
if its poses explain more than the best uniform kernel does.
"""

from functools import partial
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy import fft, ndimage

from ..._solver import solve
from .. import image_stats, psf
from ..coarse_to_fine import KernelEstimate, alternate, padded_tiles
from ..kernel_fit import (
    GradientMatching,
    KernelProblem,
    LatentUpdate,
    correlations,
    refine_by_likelihood,
)
from ..model_selection import CREDIBLE_SCORE, SURE_SCORE, BlurCandidate, BlurScorer
from ..operators import CameraPoses, Convolution, transfer
from ..params import DeblurConfig, SearchStrategy
from ..planes import Shape, spread_tiles, tile_centres
from .likelihood import FrameSpectra, PoseScorer
from .trajectory import (
    LONG_LENGTHS,
    USUAL_LENGTHS,
    Trajectory,
    fit_both_forms,
    probe_trajectory,
    scorer_for,
    search_trajectory,
    trim_ends,
)

_MIN_AUTO_SIDE = 160  # Pixels on the shorter side from which varying="auto" looks for a roll.
_MISLEADING_SPREAD = 0.4  # Pixels. A roll that widens a patch's blur more has misled the kernel.
_SAME_LOCAL_KERNEL = 0.85  # The similarity from which a local kernel matches the uniform one.
_UNLIKELY_GAMMA_COST = 0.002  # The evidence by which the less likely tone curve must win.
_HOPELESS_GAMMA = 0.12  # A tone curve that lags by this share of the evidence gets no ascent.
_POSE_TILE_COUNTS, _POSE_TILE_SIDE = (6, 16), 128  # For pose weights: least and most; pixels.
_MAX_REWEIGHTED_LENGTH = 120  # Pixels. The poses of a longer trajectory keep equal weights.
_GRID_MARGIN = 4  # Empty cells around the first poses, into which the weights may spread.
_ACTIVE_LEVEL, _MAX_ACTIVE = 0.01, 2500  # Fit cells near this share of the peak, at most so many.
_POSE_L1 = 0.02  # The weight of the l1 penalty on isolated poses, relative to the Hessian.
_POSE_VARIANCE = 0.5  # A share of the usual one, since the roll within a tile widens its blur too.
_POWER_ITERATIONS, _LIPSCHITZ_MARGIN = 5, 1.15  # So few fall short, which the factor makes up for.


def find_roll(
    scorer: BlurScorer, best: BlurCandidate, first_kernel: np.ndarray, config: DeblurConfig
) -> BlurCandidate | None:
    """Return poses that beat the `best` candidate so far, or a kernel worth refining, or None.

    `first_kernel`, from the first attempt, may be right for part of the frame. With
    ``varying=True`` poses are always returned.
    """
    forced, has_kernel = config.varying is True, best.is_credible_blur
    frames = {gamma: FrameSpectra(scorer, gamma) for gamma in scorer.gammas}
    frame = frames[best.gamma if has_kernel else scorer.likely_gamma]
    if not forced and min(frame.shape) < _MIN_AUTO_SIDE:
        return None
    if best.is_established and not forced:
        trajectory = _search_if_promising(frame, best)
        if trajectory is None:
            return None
    else:
        trajectory = _search_short_then_long(frame, best, first_kernel)
    frame, trajectory = _best_form_and_gamma(list(frames.values()), trajectory, scorer.likely_gamma)
    pose_scorer, poses = scorer_for(frame, trajectory), trajectory.dense()

    if not (forced or pose_scorer.shows_roll(poses)):
        # A trajectory without a roll may still have found a blur that the first attempt missed.
        if not best.is_established and pose_scorer.score(poses) >= CREDIBLE_SCORE:
            return BlurCandidate(poses.without_roll().centre_kernel, frame.gamma, 0.0)
        return None
    if trajectory.free_form and trajectory.length <= _MAX_REWEIGHTED_LENGTH:
        poses = max(poses, _reweight_poses(poses, frame, config), key=pose_scorer.total_evidence)
    if has_kernel:
        kernel = refine_by_likelihood(best, scorer).kernel
        if not _beats_kernel(poses, kernel, frame, pose_scorer):
            if not forced:
                return None
            poses = _reweight_poses(CameraPoses.from_kernel(kernel), frame, config)

    limited = poses.within(config.max_window, frame.corner)
    extent = np.ptp(limited.motions, axis=0)
    full_extent = np.ptp(poses.motions, axis=0)
    # Poses that replace a credible kernel inherit its score, unless they had to be shrunk.
    inherited = best.score * np.allclose(extent, full_extent, rtol=0.1) if has_kernel else 0.0
    score = pose_scorer.score(limited) - scorer.overshoot_cost(limited.centre_kernel, frame.gamma)
    found = BlurCandidate(limited.centre_kernel, frame.gamma, max(score, inherited), limited)
    # A picture that rolled about its centre is crisp there, so "no blur" counts only half.
    if has_kernel or found.score >= max(CREDIBLE_SCORE, best.score / 2):
        return found
    return found._replace(score=min(found.score, CREDIBLE_SCORE / 2)) if forced else None


def _search_if_promising(frame: FrameSpectra, best: BlurCandidate) -> Trajectory | None:
    """Where the blur seems known, let one short ascent decide whether to search for a roll."""
    trajectory, scorer = probe_trajectory(frame, best.kernel)
    poses = trajectory.poses
    if not (scorer.shows_roll(poses) and (best.is_blur or scorer.score(poses) > CREDIBLE_SCORE)):
        return None
    if best.is_blur and best.score >= SURE_SCORE and scorer.roll_spread(poses) < _MISLEADING_SPREAD:
        return trajectory
    return search_trajectory(frame, best.kernel, USUAL_LENGTHS)


def _search_short_then_long(
    frame: FrameSpectra, best: BlurCandidate, kernel: np.ndarray
) -> Trajectory:
    """Try short trajectories first, and long ones only if none scores well.

    At a coarse scale a long trajectory can fit a short blur.
    """

    def score(trajectory: Trajectory) -> float:
        return scorer_for(frame, trajectory).score(trajectory.poses)

    short = search_trajectory(frame, kernel, USUAL_LENGTHS)
    if score(short) >= CREDIBLE_SCORE or (best.is_credible and not best.is_blur):
        return short
    long = search_trajectory(frame, psf.identity((1, 1)), LONG_LENGTHS)
    return max(short, long, key=score)


def _best_form_and_gamma(
    frames: list[FrameSpectra], trajectory: Trajectory, likely_gamma: float
) -> tuple[FrameSpectra, Trajectory]:
    """Refit a trajectory in both forms under each frame's tone curve, and return the best pair."""
    evidences = [scorer_for(frame, trajectory).total_evidence(trajectory.poses) for frame in frames]
    needed = max(evidences) - _HOPELESS_GAMMA * abs(max(evidences))
    merits, fits = [], []
    for frame, evidence in zip(frames, evidences, strict=True):
        for fitted in fit_both_forms(frame, trajectory) if evidence >= needed else []:
            merits.append(fitted.merit - _UNLIKELY_GAMMA_COST * (frame.gamma != likely_gamma))
            fits.append((frame, fitted))
    frame, best = fits[merits.index(max(merits))]
    return frame, trim_ends(frame, best) if best.free_form else best


def _beats_kernel(
    poses: CameraPoses, kernel: np.ndarray, frame: FrameSpectra, scorer: PoseScorer
) -> bool:
    """True if the poses have more evidence than a credible kernel, and match it somewhere.

    Such a kernel is right for some part of the frame, so the right poses must produce it.
    """
    if scorer.total_evidence(poses) <= scorer.total_evidence(CameraPoses.from_kernel(kernel)):
        return False
    offsets = frame.corner * np.array(list(product((-0.6, 0, 0.6), repeat=2)))
    similarity = max(psf.similarity(local, kernel) for local in poses.kernels(offsets))
    return similarity > _SAME_LOCAL_KERNEL


def _reweight_poses(poses: CameraPoses, frame: FrameSpectra, config: DeblurConfig) -> CameraPoses:
    """Spread the poses on a grid of shifts and rolls, and fit a free weight to each cell.

    This is the alternation of `coarse_to_fine`, with the grid in place of a kernel's pixels. The
    weights can take any shape, so they mend a trajectory that took a wrong turn.
    """
    pyramid = frame.pyramid()
    roll_step = 2 / frame.diagonal  # In radians. It moves a corner by one pixel.
    weights = poses_to_grid(poses, roll_step)
    side = int(min(max(_POSE_TILE_SIDE, 2.5 * max(weights.shape[:2])), min(frame.shape) / 2))
    fewest, most = _POSE_TILE_COUNTS
    count = np.clip(most * (_POSE_TILE_SIDE / side) ** 2, fewest, most)
    tiles = spread_tiles(pyramid.planes(0), side, count)
    offsets = tile_centres(tiles) - frame.pivot(0)
    window = tuple(m + 4 for m in grid_to_poses(weights, weights > 0, roll_step).window(offsets))
    start = KernelEstimate(window, 0, weights)
    images = padded_tiles(pyramid, start, tiles, window)
    is_text = image_stats.looks_like_text(pyramid.sample)
    config = config._replace(strategy=SearchStrategy(text=is_text))
    update = partial(update_pose_weights, roll_step, offsets, window)
    weights = alternate(update, start, images, pyramid, config, effort=1)
    weights = psf.thinned(weights, 1, 2).astype(np.float64)
    return grid_to_poses(weights, weights > 0, roll_step).centred()


def poses_to_grid(poses: CameraPoses, roll_step: float) -> np.ndarray:
    """Return a smoothed histogram of the poses, over (shift down, shift right, roll)."""
    cells = poses.motions / [1, 1, roll_step]
    radii = np.ceil(np.abs(cells).max(axis=0)) + _GRID_MARGIN
    edges = [np.arange(-radius - 0.5, radius + 1) for radius in radii]
    histogram, _ = np.histogramdd(cells, edges, weights=poses.weights)
    return ndimage.gaussian_filter(histogram, 0.5)


def grid_to_poses(weights: np.ndarray, active: np.ndarray, roll_step: float) -> CameraPoses:
    """Return the `active` cells of such a histogram as poses."""
    motions = (np.argwhere(active) - np.array(weights.shape) // 2) * [1, 1, roll_step]
    return CameraPoses(motions, weights[active] / weights[active].sum())


def update_pose_weights(
    roll_step: float,
    offsets: np.ndarray,
    window: Shape,
    matching: GradientMatching,
    weights: np.ndarray,
    update_latents: LatentUpdate,
    variance: float,
) -> np.ndarray:
    """Do one round for a grid of pose weights, as `update_kernel` does for a kernel.

    The tile at each of the `offsets` has a kernel of its own, which is linear in the weights.
    """
    density = ndimage.maximum_filter(ndimage.uniform_filter(weights, 3, mode="constant"), 3)
    active = density > max(_ACTIVE_LEVEL * density.max(), np.sort(density, None)[-_MAX_ACTIVE:][0])
    poses = grid_to_poses(weights, active, roll_step)
    projection = poses.projection(offsets, window)
    local = (projection @ poses.weights).reshape(-1, *window)
    ends = np.cumsum([len(image.low) for image in matching.images])
    blurs = [Convolution(group, matching.shape) for group in np.split(local, ends[:-1])]
    power, cross = matching.normal_equations(
        update_latents(blurs), blurs, max(window), _POSE_VARIANCE * variance, per_tile=True
    )
    auto, cross = correlations(power, cross, matching.shape, window, matching.ridge)
    l1_weights = _POSE_L1 * np.vdot(local, local) / len(local) * psf.isolation(weights)[active]
    problem = pose_problem(auto, cross, projection, l1_weights, poses.weights)
    fitted = np.zeros_like(weights)
    fitted[active] = solve(problem, None, poses.weights, matching.settings).y
    return fitted / fitted.sum() if 0 < fitted.sum() < np.inf else weights


def pose_problem(
    auto: np.ndarray,
    cross: np.ndarray,
    projection: sp.csc_array,
    l1_weights: np.ndarray,
    start: np.ndarray,
) -> KernelProblem:
    """Return the sum of each tile's `kernel_problem`, for the kernels ``projection @ weights``."""
    height, width = cross.shape[1:]
    period = tuple(fft.next_fast_len(n, real=True) for n in auto.shape[1:])
    eigenvalues = transfer(auto, period).real

    def multiply(weights: np.ndarray) -> np.ndarray:
        spectra = fft.rfft2((projection @ weights).reshape(-1, height, width), period)
        products = fft.irfft2(spectra * eigenvalues, period)[:, :height, :width]
        return projection.T @ products.ravel()

    rhs = projection.T @ cross.ravel() - l1_weights * auto.max(axis=(1, 2)).sum()
    vector = (start > 0) + np.float32(0.3)
    for _ in range(_POWER_ITERATIONS):
        vector = multiply(vector / (np.linalg.norm(vector) or 1))
    return KernelProblem(multiply, rhs, _LIPSCHITZ_MARGIN * float(np.linalg.norm(vector)))
