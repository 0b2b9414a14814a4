"""The one way in which this package compiles a function."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import NoReturn, ParamSpec, TypeVar

import numba
from numba.core.dispatcher import Dispatcher

from .jit_cache import Cache, sources_digest
from .jit_pipeline import ForCallers, ForPython

P = ParamSpec("P")
R = TypeVar("R")

# Not "nnan" or "ninf": the solver's guard relies on overflow staying visible.
_FASTMATH = {"reassoc", "contract", "nsz"}
_OPTIONS = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[P, R]) -> Dispatcher | Callable[..., NoReturn]:
    """Compile `function` at its first call, without the GIL, and cache it on disk."""
    dispatcher = _jit(function, nogil=True, pipeline_class=ForPython)
    # Read the sources now: by the first call, an upgrade may have replaced them.
    if hasattr(dispatcher, "_cache") and (sources := sources_digest(function)):
        dispatcher._cache = Cache(function, sources)
    return dispatcher


def inner_loop(function: Callable[P, R]) -> Dispatcher | Callable[..., NoReturn]:
    """For a function that only compiled code calls. It is cached with its callers.

    The wrapper that Python would need takes as long to compile as a short function does. It
    cannot allocate, and so has no counts of references to compile either.
    """
    return _jit(function, no_cpython_wrapper=True, _nrt=False, pipeline_class=ForCallers)


def _jit(function: Callable[P, R], **options: bool | type) -> Dispatcher | Callable[..., NoReturn]:
    @wraps(function)
    def refuse(*args: P.args, **kwargs: P.kwargs) -> NoReturn:
        raise RuntimeError(
            "sk_stibpalm cannot run with NUMBA_DISABLE_JIT set, as its loops use vector "
            "instructions that exist only in compiled code. Unset it and start Python again."
        )

    return refuse if numba.config.DISABLE_JIT else numba.njit(**options, **_OPTIONS)(function)
