"""Keeps BLAS to one thread: more only slow small matrices down, and then spin on another core."""

import threading
from collections.abc import Callable
from contextlib import ContextDecorator
from typing import Any

import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found
from threadpoolctl import ThreadpoolController


def _controls(library: Any) -> tuple[Callable[[], int | None], Callable[[int], object]]:
    """The functions that get and set a library's number of threads.

    OpenBLAS's own are called directly. threadpoolctl's wrappers of them cost 5% of a receiver's time, and
    from its version 3.8 they do nothing in any thread but the first that used them.
    """
    if library.internal_api == "openblas" and library.threading_layer == "pthreads":
        for name in library.check_symbols:
            setter = name.replace("_get_", "_set_")
            if name != setter and hasattr(library.dynlib, name) and hasattr(library.dynlib, setter):
                return getattr(library.dynlib, name), getattr(library.dynlib, setter)
    return library.get_num_threads, library.set_num_threads


class _OneThread(ContextDecorator):
    """The limit is the whole process's, so the first to enter sets it and the last to leave lifts it.

    That takes as long as a few hundred samples do, so an engine enters only where it may multiply matrices.
    """

    def __init__(self) -> None:
        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._controls = [_controls(library) for library in libraries]
        self._lock, self._inside = threading.Lock(), 0
        self._lowered: list[tuple[Callable[[int], object], int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                for get_count, set_count in self._controls:
                    if (count := get_count() or 1) > 1:
                        set_count(1)
                        self._lowered.append((set_count, count))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            while self._lowered and not self._inside:
                set_count, count = self._lowered.pop()
                set_count(count)


one_thread = _OneThread()
