"""Kernels, and the blur that they make."""
