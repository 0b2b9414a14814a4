"""Blind deconvolution. Each name imports only from those before it.

images, blur, latent    what all stages share: the data, the kernel, the sharp image under it
judge, search, restore  the stages: the search asks the judge, and the restoration needs neither
single_scale            the paper's problem, which stands in for the search and the restoration
parameters, estimator   the public class
"""

from .estimator import BlindDeconvolution

__all__ = ["BlindDeconvolution"]
