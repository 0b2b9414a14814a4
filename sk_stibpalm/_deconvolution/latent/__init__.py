"""The latent (sharp) image under a given kernel, which the search and the restoration solve for."""
