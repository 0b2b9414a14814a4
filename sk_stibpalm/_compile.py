"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba

# Not "nnan" or "ninf": the solver's guard relies on overflow staying visible.
_FASTMATH = {"reassoc", "contract", "nsz"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call, without the GIL, and cache it on disk.

    Numba notices edits to the function's own file only. After changing a compiled helper
    that another file calls, delete the ``*.nbi`` files under ``__pycache__``.
    """
    options = {
        "nogil": True,
        "fastmath": _FASTMATH,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**options)(function)
