"""The same criterion for a blur that differs across the frame: each tile has a scene of its own.

A pose's spectrum is a product of two waves. So the response of any poses is a product of small
matrices, and is smooth in their places, which a kernel of pixels would not be.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ..._runtime.threads import parallel_map
from ..image_stats import ZOOM
from ..likelihood import (
    MIN_CYCLES,
    BlurEvidence,
    TaperedTiles,
    WhittleLikelihood,
    phase_evidence,
    whitening,
)
from ..model_selection import BlurScorer
from ..operators import CameraPoses, frequencies, roll_directions
from ..planes import Shape, shrink, shrunk_shape, spread_tiles, tile_centres

_MAX_FREQUENCY = 0.42  # In cycles a pixel.
_MAX_PHASE_RATIO = 3  # The evidence of the phase counts up to so many times that of the amplitudes.
_POSE_WIDTH = 0.55  # In pixels: that of the trail which a pose leaves.
# A tile's side is at most the first number, and the second as a part of the frame's, unless that is
# under so many times the blur's length.
_MAX_PATCH_SIDE, _PATCHES_PER_SIDE, _MIN_SIDE_PER_LENGTH = 96, 3.5, 2.5
_MAX_PIXELS, _MAX_COVERAGE = (
    220_000,
    2.0,
)  # Those of all tiles, and how often they may cover the frame.
_MIN_PATCH_SIDE = 40


def patch_side(frame: Shape, length: float) -> int:
    """The one that suits a blur of this `length`. There are few, so that fields serve again."""
    side = max(
        min(_MAX_PATCH_SIDE, min(frame) / _PATCHES_PER_SIDE),
        16 * round(_MIN_SIDE_PER_LENGTH * length / 16),
        _MIN_PATCH_SIDE,
    )
    return fft.next_fast_len(int(min(side, 0.75 * min(frame))), real=True)


class PatchSpectra:
    """Tiles from all over grey planes, against which poses that roll about `pivot` are weighed."""

    def __init__(self, planes: np.ndarray, pivot: np.ndarray, side: int) -> None:
        index = spread_tiles(
            planes, side, min(_MAX_PIXELS, _MAX_COVERAGE * planes[0].size) / side**2
        )
        self.pixels = min(planes[0].size, _MAX_PIXELS)
        self.offsets = tile_centres(index) - pivot
        self.typical_offset = float(
            np.sqrt(np.square(self.offsets).sum(axis=1).mean())
        )  # The usual one.
        self.tiles = TaperedTiles(planes[index])
        down, across = (f.ravel() for f in frequencies(self.tiles.shape))
        self.kept = np.ix_(*(np.abs(f) <= _MAX_FREQUENCY for f in (down, across)))
        self.lines = down[self.kept[0].ravel()], across[self.kept[1].ravel()]
        down, across = (f.ravel() for f in np.meshgrid(*self.lines, indexing="ij"))
        radius = np.hypot(down, across)
        power = np.square(np.abs(self.tiles.spectra)).sum(axis=0)[(..., *self.kept)]
        power = power.reshape(len(power), -1) + np.float32(1e-12)
        band = (radius >= MIN_CYCLES / side) & (radius <= _MAX_FREQUENCY)
        self.whittle = WhittleLikelihood(power, down, across, self.tiles.shape, band, soft=True)
        self._unblurred = self.whittle.fit(np.ones_like(power))[1].power
        self._losses = self.whittle.loss(self._unblurred)
        self._smoothing = cache(partial(_taper_matrix, self.tiles, self.lines))

    def evidence_for(
        self, poses: CameraPoses, start: np.ndarray | None = None, typical: bool = False
    ) -> BlurEvidence:
        """The evidence for these poses against no blur. The scenes' fit may have a `start`.

        That of the amplitudes is the mean of the tiles', or else the `typical` tile's.
        """
        fit = self.whittle.fit(self.response(poses)[0], start)[1]
        gains = self._losses - self.whittle.loss(fit.power)
        whitened = self._unpacked(whitening(self.whittle, fit))
        phase = phase_evidence(self.tiles.gradient_norms(poses.kernels(self.offsets), whitened))
        # The phase is all but noise under a blur that the amplitudes do not show.
        most = _MAX_PHASE_RATIO * abs(gains.mean())
        amplitude = np.median(gains) if typical else gains.mean()
        return BlurEvidence(float(amplitude), float(np.clip(phase, -most, most)))

    def with_and_without_roll(self, poses: CameraPoses) -> np.ndarray:
        """The amplitudes' evidence. Each fit may go on from the other, so that neither lags."""
        responses = [self.response(own)[0] for own in (poses, poses.without_roll())]
        fits = [self.whittle.fit(response)[1] for response in responses]
        again = [
            self.whittle.fit(r, f.parameters)[1] for r, f in zip(responses, fits[::-1], strict=True)
        ]
        losses = [[self.whittle.loss(fit.power) for fit in pair] for pair in (fits, again)]
        return (self._losses - np.min(losses, axis=0)).mean(axis=1)

    def cepstra(self) -> np.ndarray:
        """Each tile's cepstrum about its middle. A straight blur makes a peak at its length."""
        dips = self._unpacked(self.whittle.power_gradient(self._unblurred) * self._unblurred)
        return fft.fftshift(fft.irfft2(dips, self.tiles.shape), (1, 2))

    def _unpacked(self, values: np.ndarray) -> np.ndarray:
        """At all frequencies of the tiles."""
        planes = np.zeros(self.tiles.spectra.shape[1:], np.float32)
        planes[(..., *self.kept)] = values.reshape(len(planes), len(self.lines[0]), -1)
        return planes

    def response(self, poses: CameraPoses) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        sweep, places = (
            roll_directions(self.offsets),
            poses.displacements(self.offsets).swapaxes(0, 1),
        )
        # So many frequencies hold the autocorrelation of a kernel.
        counts = (np.ptp(places, axis=1).max(axis=0) // 2 * 4 + 9).astype(int).tolist()
        rates = [(2 * np.pi * fft.fftfreq(count)).astype(np.float32) for count in counts]
        down, across = (_waves(places[..., axis], rates[axis]) for axis in (0, 1))
        gain = down.swapaxes(1, 2) * poses.weights.astype(np.float32) @ across
        left, right = map(self._smoothing, (0, 1), counts)
        power = left @ (gain.real**2 + gain.imag**2) @ right.T

        def back(slopes: np.ndarray) -> np.ndarray:
            pull = left.T @ slopes.reshape(power.shape) @ right * (2 * gain.conj())
            rows = (across @ pull.swapaxes(1, 2) * down).imag @ rates[0]
            columns = (down @ pull * across).imag @ rates[1]
            roll = sweep[:, 0] @ rows + sweep[:, 1] @ columns
            return (poses.weights * [rows.sum(axis=0), columns.sum(axis=0), roll]).T

        return np.maximum(power.reshape(len(power), -1), np.float32(1e-6)), back


def _waves(places: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """``exp(-i place rate)``. NumPy's real sines are far faster than its complex powers."""
    angles = np.multiply.outer(places, -rates)
    waves = np.empty(angles.shape, np.complex64)
    waves.real, waves.imag = np.cos(angles), np.sin(angles)
    return waves


def _taper_matrix(
    tiles: TaperedTiles, lines: tuple[np.ndarray, ...], axis: int, count: int
) -> np.ndarray:
    """Along one axis: from a response at `count` frequencies to that which a tapered tile shows."""
    lags, own = np.arange(count) - count // 2, fft.fftfreq(count)
    to_lags = (
        np.exp(2j * np.pi * np.outer(lags, own) - (2 * np.pi * _POSE_WIDTH * own) ** 2) / count
    )
    from_lags = np.exp(-2j * np.pi * np.outer(lines[axis], lags)) * tiles.overlap(axis, count)
    return (from_lags @ to_lags).real.astype(np.float32)


# The whole frame at every level, and the verdict of its fields on some poses.


# A roll counts if it gains so many nats a frequency, and this share of the evidence.
_MIN_ROLL_GAIN, _MIN_ROLL_SHARE = 0.003, 0.04
# From a typical tile's evidence to a score. Small tiles with scenes of their own show less of it.
_SCORE_PER_EVIDENCE = 2.4
_CHANCE_EVIDENCE = (
    120  # Over the number of pixels, this is the evidence that a path gains by chance.
)


class FrameSpectra:
    """The whole frame, within its borders and under one tone curve, as `PatchSpectra` by level."""

    def __init__(self, scorer: BlurScorer, gamma: float) -> None:
        self.gamma, self.pyramid = gamma, partial(scorer.whole_pyramid, gamma)
        self.shape = tuple(side.stop - side.start for side in scorer.inside)
        self.diagonal = math.hypot(*self.shape)
        self.corner = (np.array(scorer.frame_shape) - 1) / 2  # Its offset from the pivot.
        centre = [(side.start + side.stop - 1) / 2 for side in scorer.inside]
        self._pivot_offset = self.corner - centre
        self._spectra: dict[tuple[int, int], PatchSpectra] = {}

    def pivot(self, level: int) -> np.ndarray:
        """Return the centre of the frame, borders included, in the pixels of a level."""
        zoom = ZOOM**-level
        return np.subtract(shrunk_shape(self.shape, zoom), 1) / 2 + zoom * self._pivot_offset

    def spectra(self, level: int, length: float) -> PatchSpectra:
        """Return a level's spectra, on patches that suit a blur of this `length` at full size."""
        side = patch_side(shrunk_shape(self.shape, ZOOM**-level), length / ZOOM**level)
        if (level, side) not in self._spectra:
            # Caching the levels of a whole frame would double its memory.
            planes = shrink(self.pyramid().planes(0), ZOOM**-level)
            self._spectra[level, side] = PatchSpectra(planes, self.pivot(level), side)
        return self._spectra[level, side]

    def scorer(self, levels: Sequence[int], length: float) -> "PoseScorer":
        return PoseScorer([(self.spectra(level, length), ZOOM**-level) for level in levels])


class PoseScorer(NamedTuple):
    """Some fields, each with its scale. They judge poses of the full size, and take the mean."""

    fields: list[tuple[PatchSpectra, float]]

    def _mean(
        self, measure: Callable[[PatchSpectra, CameraPoses], ArrayLike], poses: CameraPoses
    ) -> np.ndarray:
        values = parallel_map(lambda pair: measure(pair[0], poses.zoomed(pair[1])), self.fields)
        return np.array(values).mean(axis=0)

    def evidence_for(self, poses: CameraPoses) -> BlurEvidence:
        return BlurEvidence(*self._mean(PatchSpectra.evidence_for, poses).tolist())

    def evidence(self, poses: CameraPoses) -> float:
        return self.evidence_for(poses).total

    def score(self, poses: CameraPoses) -> float:
        """A shake blurs the whole frame, but a wrong one may suit a few tiles well."""

        def earned(field: PatchSpectra, own: CameraPoses) -> float:
            amplitude, phase = field.evidence_for(own, typical=True)
            return _SCORE_PER_EVIDENCE * (amplitude - _CHANCE_EVIDENCE / field.pixels) + phase

        return float(self._mean(earned, poses))

    def shows_roll(self, poses: CameraPoses) -> bool:
        rolled, still = self._mean(PatchSpectra.with_and_without_roll, poses)
        return bool(rolled - still > max(_MIN_ROLL_GAIN, _MIN_ROLL_SHARE * rolled))

    def spread(self, poses: CameraPoses) -> float:
        """How far the roll spreads the usual tile's blur, in that tile's pixels."""
        return float(self._mean(lambda field, own: own.roll_std * field.typical_offset, poses))
