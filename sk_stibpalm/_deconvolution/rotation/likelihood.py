"""Measure the evidence for camera poses, from the spectra of patches all over the frame.

This is the criterion of `likelihood`, with a kernel and a scene of its own for each patch.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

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

_MAX_FREQUENCY = 0.42  # The highest frequency that counts, in cycles per pixel.
_MAX_PHASE_RATIO = 3  # The phase term counts up to so many times the amplitude term.
_POSE_WIDTH = 0.55  # The sigma in pixels of the spot that a single pose leaves.
_MIN_PATCH_SIDE, _MAX_PATCH_SIDE = 40, 96  # Pixels. The kernel must hardly vary within a patch.
_PATCHES_PER_SIDE = 3.5  # So many patches should fit along the frame's shorter side.
_MIN_SIDE_PER_LENGTH = 2.5  # A patch is so many times the blur's length, even beyond those limits.
_MAX_PIXELS, _MAX_COVERAGE = 220_000, 2.0  # Of all patches: in pixels, and in areas of the frame.
# A roll counts if it gains so many nats per frequency, and this share of the evidence.
_MIN_ROLL_GAIN, _MIN_ROLL_SHARE = 0.003, 0.04
_SCORE_PER_EVIDENCE = 2.4  # Matches a kernel's score. Small patches show less evidence than tiles.
_CHANCE_EVIDENCE = 120  # Divided by the pixels, this is what a trajectory gains by overfitting.

# Takes a gradient in the patches' responses to that in the poses' motions.
Backward = Callable[[np.ndarray], np.ndarray]


def _patch_side(frame: Shape, length: float) -> int:
    """Choose the patches' side for a blur of this `length`, in steps to reuse spectra."""
    usual = min(_MAX_PATCH_SIDE, min(frame) / _PATCHES_PER_SIDE)
    side = max(usual, 16 * round(_MIN_SIDE_PER_LENGTH * length / 16), _MIN_PATCH_SIDE)
    return fft.next_fast_len(int(min(side, 0.75 * min(frame))), real=True)


class PatchSpectra:
    """The periodograms of patches of grey planes, for poses that roll about `pivot`."""

    def __init__(self, planes: np.ndarray, pivot: np.ndarray, side: int) -> None:
        count = min(_MAX_PIXELS, _MAX_COVERAGE * planes[0].size) / side**2
        index = spread_tiles(planes, side, count)
        self.pixels = min(planes[0].size, _MAX_PIXELS)
        self.offsets = tile_centres(index) - pivot
        self.typical_offset = float(np.sqrt(np.square(self.offsets).sum(axis=1).mean()))
        self.tiles = TaperedTiles(planes[index])
        down, across = (f.ravel() for f in frequencies(self.tiles.shape))
        rows = np.abs(down) <= _MAX_FREQUENCY
        columns = np.abs(across) <= _MAX_FREQUENCY
        self.kept: tuple[Any, ...] = (..., *np.ix_(rows, columns))
        self.frequencies = down[rows], across[columns]
        down, across = (f.ravel() for f in np.meshgrid(*self.frequencies, indexing="ij"))
        radius = np.hypot(down, across)
        power = np.square(np.abs(self.tiles.spectra)).sum(axis=0)[self.kept]
        power = power.reshape(len(power), -1) + np.float32(1e-12)
        band = (radius >= MIN_CYCLES / side) & (radius <= _MAX_FREQUENCY)
        self.whittle = WhittleLikelihood(power, down, across, self.tiles.shape, band, soft=True)
        self._unblurred_power = self.whittle.fit(np.ones_like(power)).power
        self._unblurred_losses = self.whittle.loss(self._unblurred_power)
        self._taper_matrix = cache(partial(_taper_matrix, self.tiles, self.frequencies))

    def evidence_for(
        self, poses: CameraPoses, start: np.ndarray | None = None, median: bool = False
    ) -> BlurEvidence:
        """Return the evidence for poses against no blur: the patches' mean, or their `median`."""
        response, _ = self.response(poses)
        fit = self.whittle.fit(response, start)
        gains = self._unblurred_losses - self.whittle.loss(fit.power)
        whitened = self._unflatten(whitening(self.whittle, fit))
        phase = phase_evidence(self.tiles.gradient_norms(poses.kernels(self.offsets), whitened))
        # The phase is nearly all noise under a blur that the amplitudes do not show.
        max_phase = _MAX_PHASE_RATIO * abs(gains.mean())
        amplitude = np.median(gains) if median else gains.mean()
        return BlurEvidence(float(amplitude), float(np.clip(phase, -max_phase, max_phase)))

    def with_and_without_roll(self, poses: CameraPoses) -> np.ndarray:
        """Return both amplitude terms. Each fit also restarts from the other, so neither lags."""
        rolled, _ = self.response(poses)
        still, _ = self.response(poses.without_roll())
        fit, loss = self.whittle.fit, self.whittle.loss
        rolled_fit, still_fit = fit(rolled), fit(still)
        restarts = fit(rolled, still_fit.parameters), fit(still, rolled_fit.parameters)
        losses = [[loss(one.power) for one in pair] for pair in ((rolled_fit, still_fit), restarts)]
        return (self._unblurred_losses - np.min(losses, axis=0)).mean(axis=1)

    def cepstra(self) -> np.ndarray:
        """Return a centred cepstrum of each patch. A straight blur makes a peak at its length."""
        dips = self.whittle.power_gradient(self._unblurred_power) * self._unblurred_power
        return fft.fftshift(fft.irfft2(self._unflatten(dips), self.tiles.shape), (1, 2))

    def _unflatten(self, values: np.ndarray) -> np.ndarray:
        """Spread values of shape (patches, kept frequencies) over the patches' whole spectra."""
        planes = np.zeros(self.tiles.spectra.shape[1:], np.float32)
        planes[self.kept] = values.reshape(len(planes), len(self.frequencies[0]), -1)
        return planes

    def response(self, poses: CameraPoses) -> tuple[np.ndarray, Backward]:
        """Return |K|² as each patch shows it, (patches, frequencies), and its `Backward`.

        K(u, v) is the weighted sum of ``exp(-i u row) exp(-i v column)`` over the poses. That is a
        product of small matrices, and smooth in the motions, which a kernel of pixels is not.
        """
        shifts = poses.displacements(self.offsets).swapaxes(0, 1)
        # So many frequencies along each axis hold the autocorrelation of a kernel.
        counts = (np.ptp(shifts, axis=1).max(axis=0) // 2 * 4 + 9).astype(int).tolist()
        u, v = ((2 * np.pi * fft.fftfreq(count)).astype(np.float32) for count in counts)
        down, across = _waves(shifts[..., 0], u), _waves(shifts[..., 1], v)
        gain = down.swapaxes(1, 2) * poses.weights.astype(np.float32) @ across
        left, right = map(self._taper_matrix, (0, 1), counts)
        power = left @ (gain.real**2 + gain.imag**2) @ right.T

        def backward(in_power: np.ndarray) -> np.ndarray:
            in_gain = left.T @ in_power.reshape(power.shape) @ right * (2 * gain.conj())
            in_rows = (across @ in_gain.swapaxes(1, 2) * down).imag @ u
            in_columns = (down @ in_gain * across).imag @ v
            directions = roll_directions(self.offsets)
            in_roll = directions[:, 0] @ in_rows + directions[:, 1] @ in_columns
            return (poses.weights * [in_rows.sum(axis=0), in_columns.sum(axis=0), in_roll]).T

        return np.maximum(power.reshape(len(power), -1), np.float32(1e-6)), backward


def _waves(shifts: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return ``exp(-i shift rate)``. NumPy's real sines are far faster than its complex `exp`."""
    angles = np.multiply.outer(shifts, -rates)
    waves = np.empty(angles.shape, np.complex64)
    waves.real, waves.imag = np.cos(angles), np.sin(angles)
    return waves


def _taper_matrix(
    tiles: TaperedTiles, wanted: tuple[np.ndarray, ...], axis: int, count: int
) -> np.ndarray:
    """Map a response at `count` frequencies of an axis to what a patch shows at `wanted` ones."""
    lags, given = np.arange(count) - count // 2, fft.fftfreq(count)
    to_lags = np.exp(2j * np.pi * np.outer(lags, given) - (2 * np.pi * _POSE_WIDTH * given) ** 2)
    from_lags = np.exp(-2j * np.pi * np.outer(wanted[axis], lags)) * tiles.overlap(axis, count)
    return (from_lags @ (to_lags / count)).real.astype(np.float32)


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
        side = _patch_side(shrunk_shape(self.shape, ZOOM**-level), length / ZOOM**level)
        if (level, side) not in self._spectra:
            # Caching the levels of a whole frame would double its memory.
            planes = shrink(self.pyramid().planes(0), ZOOM**-level)
            self._spectra[level, side] = PatchSpectra(planes, self.pivot(level), side)
        return self._spectra[level, side]

    def scorer(self, levels: Sequence[int], length: float) -> "PoseScorer":
        """Return the scorer on these levels, for a blur of about this `length`."""
        return PoseScorer([(self.spectra(level, length), ZOOM**-level) for level in levels])


class PoseScorer(NamedTuple):
    """Scores full-size poses by their mean over some levels, each given as (spectra, zoom)."""

    levels: list[tuple[PatchSpectra, float]]

    def _mean(self, measure: Callable[..., ArrayLike], poses: CameraPoses) -> np.ndarray:
        """Average ``measure(spectra, zoomed poses)`` over the levels, which run in parallel."""
        tasks = [(spectra, poses.zoomed(zoom)) for spectra, zoom in self.levels]
        return np.array(parallel_map(lambda task: measure(*task), tasks)).mean(axis=0)

    def evidence_for(self, poses: CameraPoses) -> BlurEvidence:
        return BlurEvidence(*self._mean(PatchSpectra.evidence_for, poses).tolist())

    def total_evidence(self, poses: CameraPoses) -> float:
        return self.evidence_for(poses).total

    def score(self, poses: CameraPoses) -> float:
        """Score poses as kernels are, by the median patch: wrong ones may suit a few patches."""

        def level_score(spectra: PatchSpectra, zoomed: CameraPoses) -> float:
            evidence = spectra.evidence_for(zoomed, median=True)
            amplitude = evidence.amplitude - _CHANCE_EVIDENCE / spectra.pixels
            return _SCORE_PER_EVIDENCE * amplitude + evidence.phase

        return float(self._mean(level_score, poses))

    def shows_roll(self, poses: CameraPoses) -> bool:
        """True if the poses explain clearly more with their roll than without it."""
        rolled, still = self._mean(PatchSpectra.with_and_without_roll, poses)
        return bool(rolled - still > max(_MIN_ROLL_GAIN, _MIN_ROLL_SHARE * rolled))

    def roll_spread(self, poses: CameraPoses) -> float:
        """Return by how many of its own pixels the roll spreads a typical patch's blur."""
        return float(self._mean(lambda spectra, p: p.roll_std * spectra.typical_offset, poses))
