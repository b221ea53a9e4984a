"""Additive scramblers."""

import numpy as np

from blindrx.arrays import Array


def sequence(taps: tuple[int, ...], state: int) -> Array:
    """One period of a maximal-length generator, such as x⁷ + x⁴ + 1 for taps (7, 4).

    Bit 0 of `state` is the newest.
    """
    bits = np.empty(2 ** max(taps) - 1, np.uint8)
    for n in range(len(bits)):
        bit = sum(state >> tap - 1 for tap in taps) & 1
        bits[n], state = bit, (state << 1 | bit) & len(bits)
    return bits
