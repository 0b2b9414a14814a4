"""The starting factors."""

from .nndsvd import Start, given_codes, make_start, with_fixed

__all__ = ["Start", "given_codes", "make_start", "with_fixed"]
