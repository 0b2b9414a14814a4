"""Whether the camera rolled, and if so its poses.

The constants serve one principle: a roll must earn its place. It has to explain clearly more than
the same path does without it, and the poses more than the best kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from ..blur import kernels
from ..blur.poses import Poses
from ..images import statistics
from ..images.planes import ZOOM, Shape, middles, spread_tiles
from ..judge.confidence import DOUBTFUL, SURE, Candidate, Judge
from ..judge.field import Field
from ..latent.request import Runner
from .coarse_to_fine import Scene, Strategy, depth_for
from .finishing import finished
from .paths import Paths
from .pose_fit import Lattice, PoseFit
from .trails import Trail

LEAST_FRAME, _LEAST_UNASKED = 64, 160  # The shorter side in which a roll is sought.
# A roll counts if it gains so many nats a frequency, and this share of the evidence.
_GAIN, _SHARE = 0.003, 0.04
_WIDE = 0.4  # One that spreads the usual tile's blur by so many pixels has misled the kernel.
# From a typical tile's evidence to a score. Small tiles with scenes of their own show less of it.
_SCORE = 2.4
_CURVE = 0.002  # The evidence by which a tone curve must win.
_TILES, _SIDE = 16, 128  # Those on which the weights are fitted.
_LONGEST = 120  # The weights of a longer blur are left even.


class RollFinder(NamedTuple):
    """Seeks poses whose kernels fit the odd `limit`. If it `insists`, it always finds some."""

    judge: Judge
    runner: Runner
    limit: Shape
    insists: bool

    def find(self, best: Candidate, first: Candidate) -> Candidate | None:
        """Poses that beat the `best` explanation so far, or else a kernel that is worth a try.

        The `first` kernel of the search may be right for a part of the frame.
        """
        judge = self.judge
        if min(judge.inside.shape[2:]) < (LEAST_FRAME if self.insists else _LEAST_UNASKED):
            return None
        known = best.credible if best.blurs else best.score >= SURE
        gamma = best.gamma if best.blurs and known else judge.gammas[-1 if judge.is_jpeg else 0]
        paths = Paths(judge, gamma)
        trail = self._path(paths, best, first.kernel) if known and not self.insists else None
        if known and not self.insists and trail is None:
            return None
        trail = trail or paths.race(first.kernel)
        paths = Paths(judge, self._gamma(paths, trail))
        trail = paths.polished(trail)
        level, poses = paths.level(trail.length), trail.dense()
        views = _Views(judge, paths.gamma, trail.length, (level, level + 2))
        if not (self.insists or views.rolls(poses)):
            still = Poses(poses.places * [1, 1, 0], poses.weights).kernels(np.zeros((1, 2)))[0]
            return None if known or views.score(poses) < DOUBTFUL else Candidate(still, gamma, 0.0)
        if trail.winding and trail.length <= _LONGEST:
            poses = max(poses, self._reweighted(poses, paths.gamma), key=views.total)
        poses = poses.within(self.limit, judge.pivot)
        score = views.score(poses)
        if best.blurs and best.credible:
            better = views.total(poses) > views.total(Poses.of(finished(best, judge).kernel))
            score = max(score, best.score) if better else score
        else:
            better = score >= max(DOUBTFUL, best.score / 2)
        middle = poses.kernels(np.zeros((1, 2)))[0]
        return Candidate(middle, paths.gamma, score, poses) if better or self.insists else None

    def _path(self, paths: Paths, best: Candidate, kernel: np.ndarray) -> Trail | None:
        """Where the blur seems known, one short climb shows whether a race is called for."""
        trail, level = paths.tried(best.kernel)
        views = _Views(self.judge, paths.gamma, trail.length if best.blurs else 0, (level,))
        if not views.rolls(trail.poses) or not (best.blurs or views.score(trail.poses) > DOUBTFUL):
            return None
        spread = trail.poses.roll * self.judge.field(paths.gamma, level, views.length).arm
        return paths.race(kernel) if spread > _WIDE else trail

    def _gamma(self, paths: Paths, trail: Trail) -> float:
        levels, gammas = (paths.level(trail.length) + 1,), self.judge.gammas
        if len(gammas) == 1:
            return gammas[0]
        straight, curved = (_Views(self.judge, g, trail.length, levels) for g in gammas)
        lead = curved.total(trail.poses) - straight.total(trail.poses)
        return gammas[lead > (-_GAIN if self.judge.is_jpeg else _CURVE)]

    def _reweighted(self, poses: Poses, gamma: float) -> Poses:
        """Poses near these, with weights that are fitted to cartoons."""
        pyramid, frame = self.judge.frame(gamma), self.judge.inside.shape[2:]
        lattice = Lattice(2 / math.hypot(*frame))
        weights = lattice.weights(poses)
        side = int(min(max(_SIDE, 2.5 * max(weights.shape[:2])), min(frame) / 2))
        tiles = spread_tiles(pyramid.planes(0), side, np.clip(_TILES * (_SIDE / side) ** 2, 6, _TILES))
        arms = middles(tiles) - self.judge.pivot
        size = tuple(m + 4 for m in lattice.poses(weights, weights > 0).window(arms))
        strategy = Strategy(ink=statistics.has_marks(pyramid.sample))
        rounds = Scene(pyramid, depth_for(size), strategy, self.runner).rounds(0, tiles, size)
        weights = rounds.refine(lambda matching: PoseFit(matching, lattice, arms, size), weights, 1)
        weights = kernels.thinned(weights, 1, 2).astype(np.float64)
        return lattice.poses(weights, weights > 0).centred()


class _Views(NamedTuple):
    """The mean verdict of the fields at some `levels`, for a blur of about this `length`."""

    judge: Judge
    gamma: float
    length: float
    levels: tuple[int, ...]

    def _each(self, poses: Poses) -> list[tuple[Field, Poses]]:
        field = self.judge.field
        return [(field(self.gamma, n, self.length), poses.zoomed(ZOOM**-n)) for n in self.levels]

    def total(self, poses: Poses) -> float:
        return float(np.mean([field.weigh(own).total for field, own in self._each(poses)]))

    def score(self, poses: Poses) -> float:
        """A shake blurs the whole frame, but a wrong one may suit a few tiles well."""
        return _SCORE * float(np.mean([np.median(f.gains(own)) for f, own in self._each(poses)]))

    def rolls(self, poses: Poses) -> bool:
        rolled, still = np.mean([f.with_and_without_roll(own) for f, own in self._each(poses)], 0)
        return bool(rolled - still > max(_GAIN, _SHARE * rolled))
