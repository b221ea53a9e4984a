"""Zeros that start on a cache line, as `arrays.aligned` gives them, for kernels that allocate.

Such a kernel counts references whenever it slices an array, so its loops belong in one that does not.
"""

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import int64
from blindrx.dsp.jit.types import C8_2D


@entry(allocates=True)
def samples(rows: int, columns: int) -> Samples:
    space = np.zeros(rows * columns + 8, np.complex64)
    first = -int64(space.ctypes.data) % 64 // 8
    return space[first : first + rows * columns].reshape((rows, columns))


@entry(allocates=True)
def floats(rows: int, columns: int) -> Floats:
    space = np.zeros(rows * columns + 16, np.float32)
    first = -int64(space.ctypes.data) % 64 // 4
    return space[first : first + rows * columns].reshape((rows, columns))


@entry
def erase(rows: C8_2D) -> None:
    flat = rows.reshape(rows.size)
    for n in range(len(flat)):
        flat[n] = 0
