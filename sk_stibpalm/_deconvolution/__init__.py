"""Blind deconvolution. Each module imports only from those above it.

colours    Pillow's other colour spaces as RGB, and back
images     what users pass, as a stack of planes, and back
measure    noise, contrast, clipping and sky; smaller copies and telling tiles of an image
priors     penalties on the sharp image
kernels    operations on a kernel, and its fit to a given sharp image
tiles      the compiled gradients of the paper's problem
latent     the sharp image under a given kernel, in the Fourier geometry
tone       the same under a tone curve
sky        the same above a flat background
paper      the paper's problem at one scale
verdict    what a kernel leaves unexplained, and cross-validation on hidden pixels
restore    the final image, in tiles
evidence   the criterion that weighs a kernel against no blur
likelihood a last retouching of a kernel by that criterion
rounds     the refinement of a kernel at one scale
pyramid    the coarse-to-fine search, and the race between windows
score      one score for kernels, tone curves and no blur; the confidence and the warning
blind      the attempts, and the contest between them
parameters checks of the estimator's own parameters
estimator  the public class
"""

from .estimator import BlindDeconvolution

__all__ = ["BlindDeconvolution"]
