"""
Deblurring a photograph
=======================

:class:`~sk_stibpalm.BlindDeconvolution` finds the blur of a photograph and undoes it. The
pictures come with scikit-image: a cup of coffee by Rachel Michetti and a cameraman by Lav
Varshney, both CC0.
"""

# %%
# Camera shake
# ------------
# We blur a sharp photograph along a hooked path and add noise. The estimator is told neither
# the path nor its size.
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import convolve
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from skimage.morphology import disk

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm.plotting import DeconvolutionDisplay

rng = np.random.default_rng(0)
time = np.linspace(0, 1, 400)
path = np.array([7 * np.sin(4.5 * time), 13 * time**2])
path -= path.mean(axis=1, keepdims=True)
shake = np.histogram2d(path[0], path[1], bins=21, range=[(-10.5, 10.5)] * 2)[0] / len(time)

sharp = data.coffee()[:, 100:500] / 255
shaken = convolve(sharp, shake[..., None]) + rng.normal(0, 0.005, sharp.shape)

model = BlindDeconvolution()
restored = model.fit_transform(shaken)
DeconvolutionDisplay(shaken, restored, model.kernel_).plot()
for name, image in (("before", shaken), ("after", restored)):
    print(f"{name}: {peak_signal_noise_ratio(sharp, image, data_range=1):.1f} dB")

# %%
# Defocus
# -------
# A lens out of focus spreads each point over a disc.
sharp = data.camera()[50:370, 100:420] / 255
disc = disk(4) / disk(4).sum()
defocused = convolve(sharp, disc) + rng.normal(0, 0.005, sharp.shape)

model = BlindDeconvolution().fit(defocused)
DeconvolutionDisplay.from_estimator(model, defocused)
print(f"kernel found: {model.score(defocused, sharp):.1f} dB")

# %%
# A known blur, and missing pixels
# --------------------------------
# A measured kernel skips the search. NaN marks pixels that were not observed, here one in
# ten, and the restoration fills them in.
damaged = np.where(rng.random(sharp.shape) < 0.1, np.nan, defocused)

model = BlindDeconvolution(init=disc, update_kernel=False).fit(damaged)
DeconvolutionDisplay.from_estimator(model, damaged)
print(f"kernel known, pixels missing: {model.score(damaged, sharp):.1f} dB")
plt.show()
