"""The disk cache of compiled kernels.

Numba's own cache watches only the file that defines a function, and cannot read from a folder that it
cannot write to. Here a kernel's folder is named by a digest of its module and of every module of this
package that it imports, directly or not, so an edit to a callee, a constant or an option is never missed.

`BLINDRX_CACHE_DIR` lists the roots, separated as in PATH. All are read, and the first writable one is
written. With none, kernels are compiled at each start.
"""

import ast
import hashlib
import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching


def cache_roots() -> list[Path]:
    if listed := os.environ.get("BLINDRX_CACHE_DIR"):
        return [Path(root) for root in listed.split(os.pathsep) if root]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(home, "blindrx")] if os.path.isabs(home) else []


@cache
def _read(source: Path) -> tuple[bytes, tuple[Path, ...]]:
    """A file's text, and the files of its own top-level package that it imports."""
    text, root = source.read_bytes(), source.parent
    while (root / "__init__.py").exists():
        root = root.parent

    def names() -> Iterator[str]:
        for node in ast.parse(text).body:
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield node.module
                yield from (f"{node.module}.{alias.name}" for alias in node.names)

    files = (root.joinpath(*name.split(".")).with_suffix(".py") for name in names())
    return text, tuple(file for file in files if file.is_file())


@cache
def source_digest(source: Path) -> str:
    """Changes whenever the file, or any file that it imports, changes."""
    found, waiting = {source}, [source]
    while waiting:
        new = set(_read(waiting.pop())[1]) - found
        found |= new
        waiting += new
    return hashlib.sha256(b"\0".join(_read(file)[0] for file in sorted(found))).hexdigest()[:16]


def _numba_cache(function: Callable[..., Any], folder: Path) -> Any:
    class Locator:
        @classmethod
        def from_function(cls, *_: object) -> "Locator":
            return cls()

        def ensure_cache_path(self) -> None:
            folder.mkdir(parents=True, exist_ok=True)

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return folder.name

        def get_disambiguator(self) -> str:
            return str(function.__code__.co_firstlineno)

    implementation = type("Impl", (caching.CompileResultCacheImpl,), {"_locator_classes": [Locator]})
    return type("Cache", (caching.FunctionCache,), {"_impl_class": implementation})(function)


class KernelCache:
    """Stands in for a dispatcher's cache. A cache that fails is a slower start, and never an error."""

    cache_path = None
    saved = 0
    written: Path | None = None
    """How many kernels this process has compiled and stored, and under which root."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        for store in self._stores():
            with suppress(Exception):  # a damaged pickle can raise nearly anything
                if (compiled := store.load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for store in self._stores():
            for damaged in (False, True):
                with suppress(Exception):
                    if damaged:
                        store.flush()
                    store.save_overload(signature, compiled)
                    KernelCache.saved, KernelCache.written = (
                        KernelCache.saved + 1,
                        Path(store.cache_path).parent,
                    )
                    return

    def _stores(self) -> Iterator[Any]:
        source = Path(inspect.getfile(self._function))
        if source.is_file():
            for root in cache_roots():
                yield _numba_cache(self._function, root / f"{source.stem}-{source_digest(source)}")
