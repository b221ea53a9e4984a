"""The decorators for compiled code.

`@entry` declares a kernel that Python calls. It is compiled for exactly the types that its arguments are
annotated with (see `types`), at its first call or in `compile_kernels`. Any other type is a TypeError rather
than a compilation in mid-stream. `@kernel` is a helper that takes whatever types other kernels give it, and
`@inline` is one that LLVM always inlines. A small function that is marked `@either` stays plain Python, and
kernels may call it too.

Kernels release the GIL, and have no bounds checks: their Python owners check every length. They count no
references either, so one that creates an array must say `allocates=True`.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol, TypeVar, cast, overload

import numba
from numba.extending import register_jitable

from blindrx.dsp.jit.cache import KernelCache
from blindrx.dsp.jit.libraries import EntryCompiler, Helper, HelperCompiler, export, symbol_of
from blindrx.dsp.jit.types import types_of

F = TypeVar("F", bound=Callable[..., Any])

# Not fastmath=True, which would let LLVM delete the tests for NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_declared: list[Any] = []
when_cold: ContextVar[Callable[[list[str]], None] | None] = ContextVar("when_cold", default=None)
"""It is told the entries that `compile_kernels` has left to do, once one was not in the cache."""


class _Decorator(Protocol):
    @overload
    def __call__(self, function: F, /) -> F: ...
    @overload
    def __call__(self, *, allocates: bool) -> Callable[[F], F]: ...


def _compiled(role: str, function: Any = None, *, allocates: bool = False) -> Any:
    if function is None:
        return partial(_compiled, role, allocates=allocates)
    # Numba would let a callee inherit `_nrt` from whichever caller compiled it first.
    options = {"_nrt": allocates, "forceinline": role == "inline", "no_cfunc_wrapper": True}
    if role != "entry":
        options["no_cpython_wrapper"] = True
        return Helper(function, {}, {**_OPTIONS, **options, "nopython": True}, HelperCompiler)
    dispatcher = numba.njit(function, **_OPTIONS, **options, pipeline_class=EntryCompiler)
    dispatcher._cache = KernelCache(function)
    _declare(dispatcher)
    return dispatcher


entry = cast(_Decorator, partial(_compiled, "entry"))
kernel = cast(_Decorator, partial(_compiled, "kernel"))
inline = cast(_Decorator, partial(_compiled, "inline"))
either = cast(
    _Decorator, register_jitable(_nrt=False, forceinline=True, pipeline_class=HelperCompiler, **_OPTIONS)
)


@contextmanager
def _no_collections() -> Iterator[None]:
    """The compiler makes millions of short-lived objects, and would spend a fifth of its time on them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _declare(dispatcher: Any) -> None:
    template_for = dispatcher.get_call_template

    def prepare() -> None:
        with numba.core.compiler_lock.global_compiler_lock:
            if dispatcher._can_compile:
                with _no_collections():
                    dispatcher.compile(types_of(dispatcher.py_func))
                dispatcher.disable_compile()
                export(dispatcher.py_func, *dispatcher.overloads.values())

    def called_from_python(*_: Any) -> Any:
        prepare()
        return dispatcher

    def called_from_kernel(*arguments: Any) -> Any:
        prepare()
        return template_for(*arguments)

    dispatcher.prepare = prepare
    dispatcher._compile_for_args = called_from_python
    dispatcher.get_call_template = called_from_kernel
    _declared.append(dispatcher)


def compile_kernels() -> None:
    """Compiles or loads every entry of the modules imported so far."""
    waiting, tell, saved = [one for one in _declared if not one.overloads], when_cold.get(), KernelCache.saved
    for done, dispatcher in enumerate(waiting):
        if tell and KernelCache.saved > saved:
            tell([symbol_of(one.py_func) for one in waiting[done:]])
            tell = None
        dispatcher.prepare()
