"""A lean compiler and a cache, on Numba's private interfaces. On any error, `jit` falls back.

Numba optimises every function three times, makes machine code of it, and does all that again
within each caller. Here it is done once, in the function that Python calls.
"""

import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage, ModuleRef
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from .jit_cache import digest, entry_name, read_entry, write_entry
from .threads import defer_interrupt

# These passes serve array expressions, closures, `with` blocks and loops over mixed tuples.
_SKIPPED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}


def custom_dispatcher(
    function: Callable, is_inner: bool, sources: str | None, options: Mapping[str, Any]
) -> Any:
    """Return a dispatcher with the lean compiler, which is cached if `sources` has a digest."""
    options = {**options, "pipeline_class": LeanCompiler, "no_cfunc_wrapper": True}
    if is_inner:  # A Python wrapper takes as long to compile as a short function does.
        options |= {"no_cpython_wrapper": True, "_nrt": False}  # Nor does it count references.
    dispatcher = numba.njit(**options)(function)
    if sources:
        del dispatcher._cache  # This fails if Numba has renamed it, and would ignore ours.
        dispatcher._cache = _DiskCache(function, sources)
    return dispatcher


class LeanCompiler(Compiler):
    """Numba's compiler, without the passes and optimisations that plain loops do not need."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # Numba fills its tables of types and functions here. It marks a whole batch of entries
        # as done before it adds them, so Ctrl-C would lose the rest for the life of the process.
        with defer_interrupt():
            super().__init__(*args, **kwargs)

    def define_pipelines(self) -> list[Any]:
        """Return Numba's one pipeline without the skipped passes, and choose its library."""
        state = self.state
        library = InnerLibrary if state.flags.no_cpython_wrapper else OuterLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            step for step in pipeline.passes if step[0].name() not in _SKIPPED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class OuterLibrary(JITCodeLibrary):
    """The code of a function that Python calls. It is optimised only after linking."""

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._final_module.data_layout


class InnerLibrary(OuterLibrary):
    """The code of an inner loop. Callers link and optimise a copy; it makes no machine code."""

    _shared_module: ModuleRef

    def _optimize_final_module(self) -> None:
        del self._shared_module  # This fails if Numba has renamed it, and would link no code.
        self._shared_module = self._final_module.clone()
        _set_linkage(self._shared_module, Linkage.linkonce_odr)
        _set_linkage(self._final_module, Linkage.available_externally)


def _set_linkage(module: ModuleRef, linkage: Linkage) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage != Linkage.internal:
            function.linkage = linkage


class _DiskCache:
    """What a dispatcher needs of a cache, on the files of `jit_cache`."""

    cache_path = None  # `Dispatcher.stats` reads this.

    def __init__(self, function: Callable, sources: str) -> None:
        self.function, self.sources = function, sources
        self.source_file = Path(function.__globals__["__file__"]).absolute()

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        rtsys.initialize(context)  # Numba's own cache loads the whole compiler here.
        payload = read_entry(self.source_file, self._name(signature, context.codegen()))
        return CompileResult._rebuild(context, *pickle.loads(payload)) if payload else None

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:  # Addresses hold in this process only.
            name = self._name(signature, result.codegen)
            write_entry(self.source_file, name, dumps(result._reduce()), self.sources)

    def _name(self, signature: Any, codegen: Any) -> str:
        """Name the entry for these argument types, this processor and these compiler settings."""
        target = codegen.magic_tuple(), numba.config.BOUNDSCHECK, numba.config.OPT
        closure = [dumps(cell.cell_contents) for cell in self.function.__closure__ or ()]
        key = digest(signature, target, self.function.__code__.co_firstlineno, closure)
        return entry_name(self.function, self.sources, key)
