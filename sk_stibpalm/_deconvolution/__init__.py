"""Blind deconvolution. Start at `estimator`: it fits by `blind`, and restores by `tiling`.

Photon counts under a known blur have an estimator of their own, in `poisson` and `photons`.

These words mean the same in every module. Arrays of pixels hold NaN where nothing was observed.

stack      images as (images, channels, height, width). One *image* lacks the first axis.
planes     (planes, height, width): grey images, the channels of one image, or tiles of those.
light      values proportional to exposure: stored values with the camera's gamma curve undone.
contrast   the height of an image's typical edges. Images are scaled to make it 1.
kernel     a point-spread function. Its *window* is the shape of its array.
half turn  a kernel rotated by 180 degrees. It has the same power spectrum.
latent     the sharp image that is solved for.
level      a scale of the image pyramid. Level 0 is the full size, and two levels halve it.
round      one update of the latent image, and then one of the kernel.
attempt    one coarse-to-fine search for the kernel, of up to four with different strategies.
"""

from .estimator import BlindDeconvolution
from .poisson import PoissonDeconvolution

__all__ = ["BlindDeconvolution", "PoissonDeconvolution"]
