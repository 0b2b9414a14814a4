"""The decorators that compile this package's loops, with a fallback to plain Numba.

The first choice is `jit_pipeline`, which uses Numba's private interfaces. If any part of it fails,
the process goes on with ``numba.njit(cache=True)``, and if that fails too, without a cache.
"""

import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import typeof_impl

from .jit_cache import entry_name, remove_outdated, sources_digest
from .threads import defer_interrupt

# Not "nnan" or "ninf": the solver's guard relies on overflow staying visible.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}
_CUSTOM, _PLAIN, _UNCACHED = range(3)  # The modes of compiling, best first.
_mode = _CUSTOM  # The mode of this process. It changes only once a later one has worked.
_trial = threading.local()  # It has a `mode` while its thread tries a later one.
fallback_reason: str | None = None  # The error that changed `_mode`.


def compiled(function: Callable) -> Callable:
    """Compile `function` at its first call, to run without the GIL, and cache it on disk.

    Use plain loops. A closure or an array expression sends the whole process to the fallback.
    """
    return _CompiledFunction(function, is_inner=False)


def inner_loop(function: Callable) -> Callable:
    """Compile a function that allocates no array, and that only compiled code calls."""
    return _CompiledFunction(function, is_inner=True)


class _CompiledFunction:
    """A function with one Numba dispatcher for each mode in which it has been used."""

    def __init__(self, function: Callable, is_inner: bool) -> None:
        update_wrapper(self, function)
        self.function, self.is_inner = function, is_inner
        # Read the sources now: by the first call, an upgrade may have replaced them.
        # An inner loop needs no digest, since it is cached as a part of its callers.
        self.sources = None if is_inner else sources_digest(function)
        self.dispatchers: dict[int, Any] = {}
        try:  # The first dispatcher sets Numba up, which two threads must not do at once.
            self.dispatcher(_CUSTOM)
        except Exception:  # The first call will meet the same error, and fall back.
            self.dispatcher(_UNCACHED)

    def __reduce__(self) -> str:
        return self.function.__qualname__  # Pickled by name, as any function is.

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        mode = _mode
        try:
            return self.dispatcher(mode)(*args, **kwargs)
        except Exception as error:
            return self._retry(error, mode + 1, *args, **kwargs)

    def _retry(self, error: Exception, mode: int, /, *args: Any, **kwargs: Any) -> Any:
        """Repeat a call in `mode` after `error`, and keep that mode if the call succeeds."""
        global _mode, fallback_reason
        if mode > _UNCACHED or numba.config.DISABLE_JIT or _is_from_machine_code(error):
            raise error  # A fault in the function itself, such as a typing error, ends here.
        with defer_interrupt():  # Have Numba fill its tables: see `jit_pipeline.LeanCompiler`.
            numba.njit(lambda: None)()
        try:
            _trial.mode = mode
            result = self.dispatcher(mode)(*args, **kwargs)
        except Exception as next_error:
            return self._retry(next_error, mode + 1, *args, **kwargs)
        finally:
            vars(_trial).clear()
        _mode, fallback_reason = max(_mode, mode), repr(error)
        return result

    def dispatcher(self, mode: int) -> Any:
        """Return the dispatcher for `mode`. If threads race to make it, all get the same one."""
        if mode not in self.dispatchers:
            self.dispatchers.setdefault(mode, self._new_dispatcher(mode))
        return self.dispatchers[mode]

    def _new_dispatcher(self, mode: int) -> Any:
        """Return Numba's wrapper of the function for one mode. Nothing is compiled yet."""
        if numba.config.DISABLE_JIT:
            return _refuse_to_run
        if mode == _CUSTOM:
            from .jit_pipeline import custom_dispatcher

            return custom_dispatcher(self.function, self.is_inner, self.sources, _OPTIONS)
        if mode == _PLAIN and self.sources:
            return _cached_by_numba(self.function, self.sources)
        return numba.njit(**_OPTIONS)(self.function)


@typeof_impl.register(_CompiledFunction)
def _typeof_callee(callee: _CompiledFunction, context: Any) -> numba.types.Type:
    """Give compiled code its callee in the current mode, so that a failed mode is never linked."""
    return numba.typeof(callee.dispatcher(getattr(_trial, "mode", _mode)))


def _is_from_machine_code(error: Exception) -> bool:
    """Return whether the compiled function ran and raised `error`, so that it must not run again.

    Errors of the compiler or the cache pass through Python modules. Machine code has no module.
    """
    _, *frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return not any("__name__" in frame.f_globals for frame in frames)


def _cached_by_numba(function: Callable, sources: str) -> Any:
    """Apply ``njit(cache=True)`` to a copy of `function` that has the digest in its name.

    Numba names its files after the function, so a change to an imported file gives new entries.
    """
    code, namespace = function.__code__, function.__globals__
    renamed = FunctionType(code, namespace, None, function.__defaults__, function.__closure__)
    renamed.__qualname__ = entry_name(function, sources, key="plain")
    dispatcher = numba.njit(cache=True, **_OPTIONS)(renamed)
    with suppress(AttributeError):  # `stats` is undocumented.
        remove_outdated(Path(dispatcher.stats.cache_path), Path(namespace["__file__"]), sources)
    return dispatcher


def _refuse_to_run(*args: Any, **kwargs: Any) -> None:
    raise RuntimeError(
        "sk_stibpalm cannot run with NUMBA_DISABLE_JIT set, as its loops use vector "
        "instructions that exist only in compiled code. Unset it and start Python again."
    )
