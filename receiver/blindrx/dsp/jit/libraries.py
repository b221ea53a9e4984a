"""Makes machine code once for each entry, with all of its helpers in it.

Left alone, Numba optimises every helper twice and makes machine code of it, and then does so again in each
function that calls it, directly or not. That is half of the time that a first start takes.

An entry that another calls is not copied into it either. It is found by a symbol that, unlike Numba's name
for it, is the same in every process. So the cache can hold both apart, and loads the callee first.
"""

import pkgutil
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage, add_symbol
from numba.core import codegen, compiler, registry

_CACHE_LINE = 64
_symbols: dict[str, str] = {}  # by Numba's name


def symbol_of(function: Any) -> str:
    return f"{function.__module__}:{function.__qualname__}"


def export(function: Any, compiled: Any) -> None:
    """Lets other entries call this one."""
    own = compiled.fndesc.llvm_func_name
    add_symbol(symbol_of(function), compiled.library.get_pointer_to_function(own))
    _symbols[own], compiled.library.is_exported = symbol_of(function), True


def prepare_named(symbol: str) -> None:
    pkgutil.resolve_name(symbol).prepare()


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def add_linking_library(self, library: Any) -> None:
        if not hasattr(library, "is_exported"):
            super().add_linking_library(library)

    def add_ir_module(self, module: Any) -> None:
        """LLVM would otherwise spill vectors across two cache lines, and now and then across two pages."""
        for function in module.functions:
            if function.blocks and "blindrx" in function.name:
                function.attributes.alignstack = _CACHE_LINE
                function.attributes.add("nounwind")  # llvmlite writes the first only along with another
        super().add_ir_module(module)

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
            elif function.is_declaration and (symbol := _symbols.get(function.name)):
                function.name = symbol
                self.before_loading.append(partial(prepare_named, symbol))
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class EntryCompiler(compiler.Compiler):  # type: ignore[misc]
    library = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.library.before_loading = self.state.reload_init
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
