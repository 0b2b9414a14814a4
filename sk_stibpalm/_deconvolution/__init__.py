"""Blind deconvolution. Start at `estimator`: it fits by `blind`, and restores by `tiling`.

These words mean the same in every module. Arrays of pixels hold NaN where nothing was observed.

stack    images as (images, channels, height, width). One image lacks the first axis.
planes   (planes, height, width): grey images, the channels of one image, or tiles cut from those.
kernel   a point-spread function. Its *window* is the shape of its array.
latent   the sharp image that is solved for.
light    values proportional to exposure: stored values with the camera's gamma curve undone.
level    a scale of the image pyramid. Level 0 is the full size, and two levels halve it.
contrast the height of an image's typical edges, and the unit of most constants in pixel values.
"""

from .estimator import BlindDeconvolution

__all__ = ["BlindDeconvolution"]
