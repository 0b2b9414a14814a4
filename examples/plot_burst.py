"""
A burst of photographs
======================

Each frame of a hand-held burst has its own blur and its own noise. So restore the frames one by
one, align them and average them. The cameraman, by Lav Varshney, comes with scikit-image (CC0).
"""

# %%
# We make three frames, each shaken along another path and taken from another position.
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from skimage.registration import phase_cross_correlation

from sk_stibpalm import BlindDeconvolution

rng, scene = np.random.default_rng(0), data.camera() / 255
view = np.s_[70:330, 130:390]
frames = []
for position in (0, 0), (3, -2), (-4, 1):
    path = ndimage.gaussian_filter1d(rng.standard_normal((2, 400)), 40).cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    shake = np.histogram2d(*(7 * path / np.abs(path).max()), 15, [(-7.5, 7.5)] * 2)[0] / 400
    frame = ndimage.convolve(np.roll(scene, position, (0, 1)), shake)[view]
    frames.append(frame + rng.normal(0, 0.01, frame.shape))

# %%
# Restore each frame, shift it onto the first, and take the mean.
restored = [BlindDeconvolution().fit_transform(frame) for frame in frames]
aligned = []
for image in restored:
    shift = phase_cross_correlation(restored[0], image, upsample_factor=10, normalization=None)[0]
    aligned.append(ndimage.shift(image, shift, mode="nearest"))
merged = np.mean(aligned, axis=0)

# %%
# The mean is cleaner than one restored frame.
pictures = {"first frame": frames[0], "restored": restored[0], "mean of three": merged}
_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (title, image) in zip(axes, pictures.items(), strict=True):
    shift = phase_cross_correlation(scene[view], image, upsample_factor=10, normalization=None)[0]
    psnr = peak_signal_noise_ratio(scene[view], ndimage.shift(image, shift, mode="nearest"))
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{title}, {psnr:.1f} dB")
    ax.set_axis_off()
plt.show()
