"""The last touch to the winning kernel: a few steps up the spectrum's likelihood.

The search sees only strong edges, and takes them for perfect steps. The spectrum holds the
texture too, and shows better how the mass is spread along the kernel. The variable is the
kernel's root, so that entries change in proportion and no haze grows from nothing.
"""

import numpy as np
from scipy import ndimage, signal

from ..._solver import (
    AdaptiveInertia,
    Euclidean,
    Geometry,
    InertialWeights,
    Problem,
    Settings,
    solve,
)
from ..blur import kernels
from ..judge.confidence import SCORE_NOISE, Candidate, Judge
from ..judge.likelihood import Spectrum

# The scene's spectrum is fitted anew for each stage. Many more steps would start to fit the scene.
_LIKELIHOOD_STAGES, _LIKELIHOOD_STEPS = 2, 7
_LIKELIHOOD_INERTIA = AdaptiveInertia(
    InertialWeights(1.0, 0.0, 1.0, 0.0), start=0.6, growth=1.1, most=0.9
)
_HALO_SHARE = (
    0.05  # The share of the mass that is spread around the kernel, so that gaps can close.
)
_FINAL_THRESHOLD = 0.02  # Afterwards, entries under this share of the peak are cut.


def finished(found: Candidate, judge: Judge) -> Candidate:
    """With a likelier kernel but the same score, since climbing a criterion inflates it."""
    # The search takes the scene's own softness for blur, which widens the trail.
    starts = (found.kernel, kernels.thinned(found.kernel))
    pairs = [(judge.weigh(kernel, found.gamma).total, kernel) for kernel in starts]
    evidence, kernel = max(pairs, key=lambda pair: pair[0])
    root = np.sqrt(kernel + _HALO_SHARE * ndimage.gaussian_filter(kernel, 2, mode="constant"))
    for _ in range(_LIKELIHOOD_STAGES):
        settings = Settings(inertia=_LIKELIHOOD_INERTIA, max_iter=_LIKELIHOOD_STEPS)
        root = solve(RootProblem(judge.spectrum(found.gamma), root), None, root, settings).y
        root = root / np.linalg.norm(root)
    climbed = kernels.cleaned(root**2, _FINAL_THRESHOLD)
    gain = judge.weigh(climbed, found.gamma).total - evidence
    return found._replace(
        kernel=climbed if gain > SCORE_NOISE + 2 * judge.optimism(climbed) else kernel
    )


class RootProblem(Problem[None, np.ndarray]):
    """Whittle's loss over the root of the kernel, with the scene and the noise held fixed."""

    blocks = (1,)

    def __init__(self, spectrum: Spectrum, root: np.ndarray) -> None:
        self.spectrum = spectrum
        fit = spectrum.best_fit(spectrum.response(root**2))[1]
        self.scene, self.rest = fit.scene, fit.leaked + fit.noise
        # Fisher's information along the first gradient. The guard corrects what that misses.
        probe = self.gradient(1, None, root, None)
        probe *= 0.01 / (np.linalg.norm(probe) or 1.0)
        change = np.log(self._power(root - probe) / fit.power)
        self.lipschitz = float(spectrum.law.weights @ change**2) / 0.01**2

    def _power(self, root: np.ndarray) -> np.ndarray:
        return self.scene * self.spectrum.response(root**2) + self.rest

    def objective(self, x: None, y: np.ndarray) -> float:
        return float(self.spectrum.law.loss(self._power(y)))

    def gradient(self, block: int, x: None, y: np.ndarray, batch: int | None) -> np.ndarray:
        power, lags = self._power(y), tuple(2 * m - 1 for m in y.shape)
        slopes = self.spectrum.law.slopes(power) * self.scene
        return 4 * y * signal.fftconvolve(self.spectrum.by_lag(slopes, lags), y**2, "valid")

    def geometry(self, block: int, x: None, y: np.ndarray, batch: int | None) -> Geometry:
        return Euclidean(self.lipschitz, lambda v, _: v)
