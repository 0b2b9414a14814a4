"""Blind deconvolution. Each module imports only from those above it.

images     what users pass, as a stack of planes, and back
measure    noise, contrast and clipping; smaller copies and telling tiles of an image
priors     penalties on the sharp image
kernels    operations on a kernel, and its fit to a given sharp image
tiles      the compiled gradients of the paper's problem
latent     the sharp image under a given kernel, in the Fourier geometry
paper      the paper's problem at one scale
pyramid    the coarse-to-fine search for the kernel
verdict    cross-validation on hidden pixels
restore    the final image, in tiles
blind      the choice of a window, the attempts, and the decision to trust a kernel
parameters checks of the estimator's own parameters
estimator  the public class
"""

from .estimator import BlindDeconvolution

__all__ = ["BlindDeconvolution"]
