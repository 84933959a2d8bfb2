"""A cheaper way to compile functions that only compiled code calls.

Numba optimises each function together with all that it calls, and makes machine code of the result. With
calls nested eight deep, the innermost are compiled eight times, and only the outermost copy ever runs. Here
an inner function stays as unoptimised LLVM code until an entry point links it in.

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


class InnerCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        if all(hasattr(_Library, name) for name in _OVERRIDDEN):
            self.state.library = _LinkOnlyLibrary(
                self.state.targetctx.codegen(), self.state.func_id.func_qualname
            )
        return super().define_pipelines()
