"""Cyclic redundancy checks that take each byte's lowest bit first, for use inside kernels."""

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.jit.kernel import inline


def table(polynomial: int) -> Array:
    """For a reflected polynomial."""
    entries = np.arange(256, dtype=np.int64)
    for _ in range(8):
        entries = entries >> 1 ^ (entries & 1) * polynomial
    return entries


@inline
def update(register: int, byte: int, entries: Array) -> int:
    return int(entries[(register ^ byte) & 0xFF] ^ register >> 8)
