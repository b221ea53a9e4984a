"""Cyclic redundancy checks that take each byte's lowest bit first."""

import binascii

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


def x25_holds(bits: Array) -> bool:
    """Whether bits in the order sent, a whole number of bytes, end in their own CRC-16/X.25."""
    return binascii.crc_hqx(np.packbits(bits).tobytes(), 0xFFFF) == 0x1D0F  # the residue of any good frame
