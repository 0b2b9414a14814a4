"""
Tuning deblurring without a sharp image
=======================================

``score(X)`` hides some pixels of a blurred image, restores it from the rest, blurs it again
and reports how well that predicts the hidden ones. It needs no sharp reference, so
:class:`~sklearn.model_selection.GridSearchCV` can use it on real photographs. Here we do have
the sharp pictures, and use them only to check the choice. Such a search rules out poor
settings, but seldom beats the defaults. The cameraman is by Lav Varshney (CC0) and comes with
scikit-image.
"""

# %%
# One image
# ---------
# The image becomes a stack of one, and the single split both fits and scores on it. The
# pixels that the score hides take the place of a test set.
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import convolve
from skimage import data
from sklearn.model_selection import GridSearchCV

from sk_stibpalm import BlindDeconvolution
from sk_stibpalm.plotting import DeconvolutionDisplay

scene = data.camera() / 255
blurred = convolve(scene, np.eye(11) / 11) + np.random.default_rng(0).normal(0, 0.01, scene.shape)
crop = np.s_[None, 60:260, 140:340]


def tune(name: str, values: list, X: np.ndarray, sharp: np.ndarray, cv: object) -> GridSearchCV:
    """Search one parameter, and draw its score beside the true quality."""
    model = BlindDeconvolution(kernel_size=15)
    search = GridSearchCV(model, {name: values}, cv=cv).fit(X)
    truth = [model.set_params(**{name: value}).fit(X).score(X, sharp) for value in values]
    _, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    curves = {"score(X)": search.cv_results_["mean_test_score"], "score(X, sharp)": truth}
    for ax, (title, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(curve, "o-")
        ax.set_xticks(range(len(values)), map(str, values))
        ax.axvline(search.best_index_, color="grey", linestyle=":", label="chosen")
        ax.set(title=title, xlabel=name, ylabel="dB")
    axes[0].legend()
    print(f"chosen: {search.best_params_}, {truth[search.best_index_]:.1f} dB")
    print(f"best possible: {max(truth):.1f} dB")
    return search


search = tune("alpha", [1e-7, 1e-6, 1e-5, 1e-4, 1e-3], blurred[crop], scene[crop], [([0], [0])])
DeconvolutionDisplay.from_estimator(search.best_estimator_, blurred[crop])

# %%
# A stack
# -------
# When several images share a blur, ordinary cross-validation applies: the kernel is found in
# some and scored on the others. A window that is too small for the blur scores poorly.
corners = [(60, 130), (100, 250), (250, 200), (330, 260)]
stack, sharp = (
    np.array([image[top : top + 128, left : left + 128] for top, left in corners])
    for image in (blurred, scene)
)
search = tune("kernel_size", [5, 9, 15], stack, sharp, 2)
DeconvolutionDisplay.from_estimator(search.best_estimator_, stack)
plt.show()
