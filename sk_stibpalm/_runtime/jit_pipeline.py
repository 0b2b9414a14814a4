"""Numba's compiler, without the work that plain loops do not need.

Numba optimises every function three times, makes machine code of it, and does all that again
within each caller. Here it is done once, in the function that Python calls. Should Numba rename
the private methods below, its own would run again, and compiling would only be slower.
"""

from __future__ import annotations

from llvmlite.binding import Linkage, ModuleRef
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager

# These passes serve array expressions, closures, `with` blocks and loops over mixed tuples.
_NEEDLESS = {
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


class _OptimisedOnce(JITCodeLibrary):
    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._final_module.data_layout


class _LeftToCallers(_OptimisedOnce):
    def _optimize_final_module(self) -> None:
        """Callers link a copy, of which LLVM keeps what they use. This one makes no code."""
        self._shared_module = self._final_module.clone()
        _relink(self._shared_module, Linkage.linkonce_odr)
        _relink(self._final_module, Linkage.available_externally)


def _relink(module: ModuleRef, linkage: Linkage) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage != Linkage.internal:
            function.linkage = linkage


class ForPython(Compiler):
    library = _OptimisedOnce

    def define_pipelines(self) -> list[PassManager]:
        state, (usual,) = self.state, super().define_pipelines()
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        usual.passes = [step for step in usual.passes if step[0].name() not in _NEEDLESS]
        usual.finalize()
        return [usual]


class ForCallers(ForPython):
    library = _LeftToCallers
