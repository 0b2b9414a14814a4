"""The tone curve between the light that was blurred and the values that were stored."""

import numpy as np


def power(values: np.ndarray, exponent: float) -> np.ndarray:
    """``values ** exponent``, mirrored at zero so that noise around black stays noise."""
    if exponent == 1:
        return values
    return np.copysign(np.abs(values) ** exponent, values)
