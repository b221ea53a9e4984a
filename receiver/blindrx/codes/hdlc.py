"""HDLC framing. Bits are held one to a byte, so that the methods of `bytes` do the searching."""

import re
from collections.abc import Iterator

import numpy as np

from blindrx.arrays import Array
from blindrx.codes import crc

FLAG = bytes([0, 1, 1, 1, 1, 1, 1, 0])
_FIVE_ONES = FLAG[1:6]
_FLAGS = re.compile(FLAG[:-1] + b"(?=\0)")  # two flags may share a zero


def flags(bits: bytes) -> Iterator[int]:
    """Where each flag starts."""
    return (found.start() for found in _FLAGS.finditer(bits))


def unstuff(bits: bytes) -> Array:
    """Drops the zero that follows five ones."""
    return np.frombuffer(bits.replace(_FIVE_ONES + b"\0", _FIVE_ONES), np.uint8)


def to_bytes(bits: Array) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes()


def frame(bits: bytes) -> bytes | None:
    """What lies between two flags, without its frame check sequence, or None unless that holds."""
    if _FIVE_ONES + b"\1" in bits:
        return None
    plain = unstuff(bits)
    return to_bytes(plain[:-16]) if len(plain) % 8 == 0 and crc.x25_holds(plain) else None
