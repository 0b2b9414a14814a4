"""Whether the camera rolled, and if so its poses.

The constants serve one principle: a roll must earn its place. It has to explain clearly more than
the same path does without it, and the poses more than the best kernel.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ..blur import kernels
from ..blur.poses import Poses
from ..images import statistics
from ..images.planes import Shape
from ..images.sampling import middles, spread_tiles
from ..judge.confidence import DOUBTFUL, SURE, Candidate, Judge
from ..judge.frames import Views
from ..latent.request import Runner
from .coarse_to_fine import Scene, Strategy, depth_for
from .finishing import finished
from .paths import LONG, USUAL, Paths
from .pose_fit import Lattice, PoseFit
from .trails import Trail

LEAST_FRAME, _LEAST_UNASKED = 64, 160  # The shorter side of a frame in which a roll is sought.
_WIDE = 0.4  # A roll that spreads the usual tile's blur by so many pixels has misled the kernel.
_ALIKE = 0.85  # The likeness from which a local kernel and the search's one are the same.
_CURVE = 0.002  # The evidence by which the less likely tone curve must win.
_HOPELESS = 0.12  # A curve that lags by this share of the evidence gets no climb.
_TILES, _SIDE = (6, 16), 128  # Those on which the weights are fitted: least and most, and a side.
_LONGEST = 120  # The weights of a longer path are left even.


class _Jury(NamedTuple):
    """The views that judge a path's poses, and the tone curve under which they do."""

    views: Views
    gamma: float

    def kernel_to_try(self, poses: Poses) -> Candidate | None:
        """A path that shows no roll may still have found the blur."""
        promising = self.views.score(poses) >= DOUBTFUL
        return Candidate(poses.still().middle, self.gamma, 0.0) if promising else None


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
        if not self.insists and min(self.judge.frames.shape) < _LEAST_UNASKED:
            return None
        known = best.credible if best.blurs else best.score >= SURE
        has_kernel = known and best.blurs
        paths = Paths(self.judge.frames, best.gamma if has_kernel else self.judge.likely_gamma)
        ask_first = known and not self.insists
        trail = _tried(paths, best) if ask_first else _raced(paths, best, first.kernel)
        if trail is None:
            return None
        paths, trail = self._best_form(trail)
        jury, poses = _Jury(paths.views(trail), paths.gamma), trail.dense()
        if not (self.insists or jury.views.show_roll(poses)):
            return None if known else jury.kernel_to_try(poses)
        if trail.winding and trail.length <= _LONGEST:
            poses = max(poses, self._reweighted(poses, paths.gamma), key=jury.views.evidence)
        return (self._over_kernel if has_kernel else self._over_doubt)(poses, jury, best)

    def _over_kernel(self, poses: Poses, jury: _Jury, best: Candidate) -> Candidate | None:
        """The poses, if they explain more than a credible kernel does."""
        kernel, evidence = finished(best, self.judge).kernel, jury.views.evidence
        if evidence(poses) <= evidence(Poses.of(kernel)) or not self._includes(poses, kernel):
            if not self.insists:
                return None
            poses = self._reweighted(Poses.of(kernel), jury.gamma)
        return self._candidate(poses, jury, best.score)

    def _over_doubt(self, poses: Poses, jury: _Jury, best: Candidate) -> Candidate | None:
        """The poses, if they are credible themselves."""
        found = self._candidate(poses, jury)
        # A picture that rolled about its middle is crisp there, which passes for no blur.
        if found.score >= max(DOUBTFUL, best.score / 2):
            return found
        return found._replace(score=min(found.score, DOUBTFUL / 2)) if self.insists else None

    def _includes(self, poses: Poses, kernel: np.ndarray) -> bool:
        """A credible kernel is right for some part of the frame, so the poses must have it too."""
        arms = self.judge.frames.arm * np.array(list(product((-0.6, 0, 0.6), repeat=2)))
        return max(kernels.likeness(local, kernel) for local in poses.kernels(arms)) > _ALIKE

    def _candidate(self, poses: Poses, jury: _Jury, least: float = 0.0) -> Candidate:
        """Poses within the limit. If they need no shrinking, they have some `least` score."""
        kept = poses.within(self.limit, self.judge.frames.arm)
        whole = np.allclose(np.ptp(kept.places, axis=0), np.ptp(poses.places, axis=0), rtol=0.1)
        score = jury.views.score(kept) - self.judge.overshoot_cost(kept.middle, jury.gamma)
        return Candidate(kept.middle, jury.gamma, max(score, least * whole), kept)

    def _best_form(self, trail: Trail) -> tuple[Paths, Trail]:
        """The path as an arc and as a winding one, under each tone curve: the best of those."""
        curves = [Paths(self.judge.frames, gamma) for gamma in self.judge.gammas]
        before = [paths.views(trail).evidence(trail.poses) for paths in curves]
        rated = []
        for paths, evidence in zip(curves, before, strict=True):
            if evidence >= max(before) - _HOPELESS * abs(max(before)):
                cost = _CURVE * (paths.gamma != self.judge.likely_gamma)
                rated += [(one.worth - cost, paths, one.trail) for one in paths.both_forms(trail)]
        _, paths, trail = max(rated, key=lambda row: row[0])
        return paths, paths.without_tails(trail) if trail.winding else trail

    def _reweighted(self, poses: Poses, gamma: float) -> Poses:
        """Poses near these, with weights that are fitted to cartoons."""
        frames = self.judge.frames
        pyramid, lattice = frames.pyramid(gamma), Lattice(2 / math.hypot(*frames.shape))
        weights = lattice.weights(poses)
        side = int(min(max(_SIDE, 2.5 * max(weights.shape[:2])), min(frames.shape) / 2))
        count = np.clip(_TILES[1] * (_SIDE / side) ** 2, *_TILES)
        tiles = spread_tiles(pyramid.planes(0), side, count)
        arms = middles(tiles) - frames.pivot(0)
        size = tuple(m + 4 for m in lattice.poses(weights, weights > 0).window(arms))
        strategy = Strategy(ink=statistics.has_marks(pyramid.sample))
        rounds = Scene(pyramid, depth_for(size), strategy).rounds(0, tiles, size, self.runner)
        weights = rounds.refine(lambda matching: PoseFit(matching, lattice, arms, size), weights, 1)
        weights = kernels.thinned(weights, 1, 2).astype(np.float64)
        return lattice.poses(weights, weights > 0).centred()


def _tried(paths: Paths, best: Candidate) -> Trail | None:
    """Where the blur seems known, a short climb shows whether there is a roll to look into."""
    trail, views = paths.tried(best.kernel)
    if not views.show_roll(trail.poses) or not (best.blurs or views.score(trail.poses) > DOUBTFUL):
        return None
    trusted = best.blurs and best.score >= SURE and views.spread(trail.poses) < _WIDE
    return trail if trusted else paths.race(best.kernel, USUAL)


def _raced(paths: Paths, best: Candidate, kernel: np.ndarray) -> Trail:
    """Long paths race only if they are needed, since from afar they can mimic a short one."""

    def score(trail: Trail) -> float:
        return paths.views(trail).score(trail.poses)

    usual = paths.race(kernel, USUAL)
    if score(usual) >= DOUBTFUL or (best.credible and not best.blurs):
        return usual
    return max(usual, paths.race(kernels.identity((1, 1)), LONG), key=score)
