"""A cheaper way to compile functions that only compiled code calls.

Numba optimises each function together with all that it calls, and makes machine code of the result. With
calls nested eight deep, the innermost are compiled eight times, and only the outermost copy ever runs. Here
an inner function stays as unoptimised LLVM code until an entry point links it in. There it is made private,
which lets LLVM drop the arguments that it never reads: a record of arrays is passed as hundreds of words.

This leans on Numba's internals. Where they are not as expected, its ordinary pipeline is used.
"""

from types import CodeType, SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, config

from stanbounce.compilation.lowering import ShortLowering, can_shorten

_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_USED = "_optimize_functions _optimize_final_module _get_module_for_linking get_pointer_to_function codegen"
# Numba's passes for closures, and for expressions of whole arrays, which cannot run without allocating.
_NEEDLESS = ("inline_closure_likes", "nopython_rewrites")
_config: Any = config


class _LightLibrary(_Library):
    def _optimize_functions(self, module: Any) -> None:
        """Only tidy the code. The entry point's passes would repeat the rest."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_aggressive_dce_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())


class _LinkOnlyLibrary(_LightLibrary):
    # Inner functions hold no Python objects, so they need no environment.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """With one copy of all that it calls. Callers come first, or the linker would drop their callees."""
        own, *callees = map(_Library._get_module_for_linking, reversed(self._callees_first({})))
        module = own.clone()
        for callee in callees:
            module.link_in(callee, preserve=True)
        return module

    def _callees_first(self, found: dict[Any, None]) -> dict[Any, None]:
        for callee in self._linking_libraries:
            if isinstance(callee, _LinkOnlyLibrary) and callee not in found:
                callee._callees_first(found)
            found[callee] = None
            self._reload_init.update(callee._reload_init)
        found[self] = None
        return found


class _SharedLibrary(_LinkOnlyLibrary):
    def _optimize_functions(self, module: Any) -> None:
        super()._optimize_functions(module)
        for function in module.functions:
            if not function.is_declaration:
                function.add_function_attribute("noinline")


class _EntryLibrary(_LightLibrary):
    def _optimize_functions(self, module: Any) -> None:
        super()._optimize_functions(module)
        for function in module.functions:
            # This one only unpacks Python's arguments, at great length.
            if function.name.startswith("_ZN7cpython"):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and "stanbounce" in function.name:
                function.linkage = "internal"
        tuning = llvm.create_pipeline_tuning_options(speed_level=int(_config.OPT))
        tuning.loop_vectorization, tuning.slp_vectorization = bool(_config.LOOP_VECTORIZE), False
        # Unrolling takes a third of LLVM's time. Without it `x**2` stays a loop, so hot code writes `x * x`.
        tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):
    library_class: type

    def define_pipelines(self) -> Any:
        if all(hasattr(_Library, name) for name in _USED.split()):
            state = self.state
            state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        pipelines = super().define_pipelines()
        if can_shorten(self.state.flags):
            has_closures = any(isinstance(item, CodeType) for item in self.state.func_id.code.co_consts)
            for pipeline in pipelines:
                pipeline.passes = [
                    (ShortLowering if kind.name() == "native_lowering" else kind, description)
                    for kind, description in pipeline.passes
                    if has_closures or kind.name() not in _NEEDLESS
                ]
                pipeline.finalize()
        return pipelines


class InnerCompiler(_Compiler):
    library_class = _LinkOnlyLibrary


class SharedCompiler(_Compiler):
    library_class = _SharedLibrary


class EntryCompiler(_Compiler):
    library_class = _EntryLibrary
