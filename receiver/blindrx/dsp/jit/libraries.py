"""Makes machine code once for each entry, with all of its helpers in it.

Left alone, Numba optimises every helper twice and makes machine code of it, and then does so again in each
function that calls it, directly or not. That is half of the time that a first start takes.
"""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage
from numba.core import codegen, compiler, registry


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # the passes over the whole entry do the rest


class _HelperLibrary(_Library):
    """It stays LLVM's intermediate code, to be linked into its callers."""

    codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to tell of its globals

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """A helper that nothing else can call need not be passed the parts of a state that it never reads."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "blindrx" in function.name:
                function.linkage = Linkage.internal
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class EntryCompiler(compiler.Compiler):  # type: ignore[misc]
    library = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class HelperCompiler(EntryCompiler):
    library = _HelperLibrary


class Helper(registry.CPUDispatcher):  # type: ignore[misc]
    """Python may call one too, as tests do. That compiles a copy with machine code, which is not cached."""

    @cached_property
    def _standalone(self) -> Any:
        return registry.CPUDispatcher(self.py_func, {}, self.targetoptions | {"no_cpython_wrapper": False})

    def __call__(self, *arguments: object) -> Any:
        return self._standalone(*arguments)
