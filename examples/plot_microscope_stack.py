"""
A microscope stack
==================

:class:`~sk_stibpalm.PoissonDeconvolution` restores a volume under a known point-spread function
(PSF). Here it runs beside scikit-image's ``richardson_lucy``, on hollow cells that reach beyond the
recorded frame.
"""

# %%
# We blur the cells, count their photons, and store those as a camera does: with a gain of 2 and an
# offset of 100.
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import fftconvolve
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import richardson_lucy

from sk_stibpalm import PoissonDeconvolution

rng = np.random.default_rng(0)
z, y, x = np.ogrid[:48, :76, :76]
scene = np.zeros((48, 76, 76))
for cy, cx, radius in (38, 36, 11), (14, 20, 10), (20, 62, 12), (62, 14, 11), (63, 55, 9):
    distance = np.sqrt((z - 24) ** 2 + (y - cy) ** 2 + (x - cx) ** 2)
    scene += 300 * np.exp(-((distance - radius) ** 2) / 2)

z, y, x = np.ogrid[-8:9, -6:7, -6:7]
psf = np.exp(-((z / 3) ** 2 + (y / 2) ** 2 + (x / 2) ** 2) / 2)
psf /= psf.sum()
stack = (2 * rng.poisson(fftconvolve(scene, psf, "valid").clip(0) + 2) + 100).astype(np.uint16)
truth = 2 * scene[8:-8, 6:-6, 6:-6]

# %%
# The background is the offset plus two photons of stray light. The gain is found.
model = PoissonDeconvolution(psf, background=104, random_state=0)
restored = model.fit_transform(stack)
print(f"gain_: {model.gain_:.2f}, alpha_: {model.alpha_:.3f}")

# %%
# Richardson-Lucy takes all beyond the frame for dark, which distorts the cells at the borders.
signal = (stack - 104.0).clip(0)
volumes = {
    "truth": truth,
    "recorded": signal,
    "richardson_lucy": richardson_lucy(signal, psf, clip=False),
    "PoissonDeconvolution": restored,
}
_, axes = plt.subplots(2, 4, figsize=(10, 4.3), height_ratios=(2, 1), layout="constrained")
for (above, beside), (name, volume) in zip(axes.T, volumes.items(), strict=True):
    if volume is not truth:
        name += f"\n{peak_signal_noise_ratio(truth, volume, data_range=truth.max()):.1f} dB"
    above.set_title(name)
    for ax, section in (above, volume[16]), (beside, volume[:, 32]):
        ax.imshow(section, cmap="magma", vmin=0, vmax=truth.max())
        ax.set(xticks=[], yticks=[])
axes[0, 0].set_ylabel("x-y")
axes[1, 0].set_ylabel("x-z")
plt.show()
