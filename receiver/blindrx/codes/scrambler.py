"""Additive and self-synchronizing scramblers."""

import numpy as np

from blindrx.arrays import Array


def sequence(taps: tuple[int, ...], state: int, count: int | None = None) -> Array:
    """`count` bits, or one period, of a maximal-length generator, such as x⁷ + x⁴ + 1 for taps (7, 4).

    Bit 0 of `state` is the newest.
    """
    period = 2 ** max(taps) - 1
    bits = np.empty(period if count is None else count, np.uint8)
    for n in range(len(bits)):
        bit = sum(state >> tap - 1 for tap in taps) & 1
        bits[n], state = bit, (state << 1 | bit) & period
    return bits


def descramble(bits: Array, taps: tuple[int, ...]) -> Array:
    """Adds to each bit those that lie `taps` places before it. The first max(taps) bits are only history.

    Taps (1,) undo differential coding.
    """
    history = max(taps, default=0)
    out = bits[history:].copy()
    for tap in taps:
        out ^= bits[history - tap :][: len(out)]
    return out
