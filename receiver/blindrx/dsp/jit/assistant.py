"""A second process that compiles kernels into the cache, from the other end of the list.

Numba compiles under one lock, so threads would not help. The two processes do not talk: each loads what the
other has stored, and they meet in the middle. If the assistant fails, the start is only slower.
"""

import fcntl
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from blindrx.dsp.jit import kernel
from blindrx.dsp.jit.cache import KernelCache
from blindrx.dsp.jit.libraries import prepare_named


@contextmanager
def assisted() -> Iterator[None]:
    """Within this, `compile_kernels` gets an assistant as soon as it finds the cache cold."""
    with ExitStack() as stack:

        def start(names: list[str]) -> None:
            stack.close()  # the last one, if modules have been imported since
            if KernelCache.written and (os.cpu_count() or 1) > 1:
                with suppress(OSError):
                    stack.callback(os.close, folder := os.open(KernelCache.written, os.O_RDONLY))
                    fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)  # one at a time, for memory's sake
                    command = [sys.executable, "-P", "-m", __name__, *reversed(names)]
                    process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
                    stack.callback(process.kill)

        token = kernel.when_cold.set(start)
        try:
            yield
        finally:
            kernel.when_cold.reset(token)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    for name in sys.argv[1:]:
        prepare_named(name)
    os._exit(0)  # tearing Numba down is slow
