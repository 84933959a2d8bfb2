"""A cheaper way to compile functions that only compiled code calls.

Numba optimises each function together with all that it calls, and makes machine code of the result. With
calls nested eight deep, the innermost are compiled eight times, and only the outermost copy ever runs. Here
an inner function stays as unoptimised LLVM code until an entry point links it in. There it is made private,
which lets LLVM drop the arguments that it never reads: a record of arrays is passed as hundreds of words.

This leans on Numba's internals. Where they are not as expected, its ordinary pipeline is used.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler

_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_OVERRIDDEN = ("_optimize_final_module", "_finalize_final_module", "get_pointer_to_function", "codegen")


class _LinkOnlyLibrary(_Library):
    # Inner functions hold no Python objects, so they need no environment.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _EntryLibrary(_Library):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and "stanbounce" in function.name:
                function.linkage = "internal"
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):
    library_class: type

    def define_pipelines(self) -> Any:
        if all(hasattr(_Library, name) for name in _OVERRIDDEN):
            state = self.state
            state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        return super().define_pipelines()


class InnerCompiler(_Compiler):
    library_class = _LinkOnlyLibrary


class EntryCompiler(_Compiler):
    library_class = _EntryLibrary
