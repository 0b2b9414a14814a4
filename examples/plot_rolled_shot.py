"""
A shot from a rolling camera
============================

A hand rolls the camera as well as shifting it, so the blur differs across the frame.
:class:`~sk_stibpalm.BlindDeconvolution` notices that by itself. The picture is NASA's portrait of
Eileen Collins, which comes with scikit-image and is in the public domain.
"""

# %%
# We add up copies of the scene along a hooked path, while it turns by three degrees.
import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform
from skimage.metrics import peak_signal_noise_ratio

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm.plotting import DeconvolutionDisplay

sharp = data.astronaut() / 255
time = np.linspace(-1, 1, 40)
shaken = np.zeros_like(sharp)
for right, down, roll in zip(6 * time**2 - 2, 5 * np.sin(2 * time), 1.5 * time, strict=True):
    move = transform.EuclideanTransform(translation=(right, down))
    turned = transform.rotate(sharp, roll, mode="reflect")
    shaken += transform.warp(turned, move, mode="reflect") / len(time)
shaken += np.random.default_rng(0).normal(0, 0.005, sharp.shape)

# %%
# ``kernels_`` holds the blur at a grid of points, from corner to corner.
model = BlindDeconvolution().fit(shaken)
DeconvolutionDisplay.from_estimator(model, shaken)
print("kernels_:", model.kernels_.shape)

# %%
# The kernel of the centre alone leaves echoes towards the corners.
centre = BlindDeconvolution(init=model.kernel_, update_kernel=False).fit(shaken)
DeconvolutionDisplay.from_estimator(centre, shaken)
print(f"before: {peak_signal_noise_ratio(sharp, shaken, data_range=1):.1f} dB")
print(f"the centre's kernel: {centre.score(shaken, sharp):.1f} dB")
print(f"all kernels: {model.score(shaken, sharp):.1f} dB")
plt.show()
