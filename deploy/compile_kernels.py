"""Compiles the kernels of every waveform and method into BLINDRX_CACHE_DIR."""

import importlib
import pkgutil

import blindrx
from blindrx.dsp.jit.kernel import compile_kernels

for module in pkgutil.walk_packages(blindrx.__path__, "blindrx."):
    if not module.name.startswith(("blindrx.cli", "blindrx.display", "blindrx.service", "blindrx.__main__")):
        importlib.import_module(module.name)
compile_kernels()
