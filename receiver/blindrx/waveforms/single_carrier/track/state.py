"""The scratch array in which a tile is decided."""

import math

from blindrx.arrays import Samples, aligned

GROUP = 8
"""Symbols in a vector."""

FORWARD = 0  # the equalizer's output
OUTPUT = 1  # soft symbols
DECIDED = 2
TARGET = 3  # the decisions, as the equalizer should have delivered them
FED_BACK = 4  # what feedback adds to each symbol
CARRIED = 5  # the part of that which comes from earlier tiles
PREDICTED, FILTERED = 6, 7  # for each group, the loop's gain before and after it
ERROR = 8


def new_work(tile: int, lags: int = 0) -> Samples:
    """Scratch for tiles of up to `tile` symbols, a multiple of 32, with `lags` taps of feedback."""
    return aligned(ERROR + 1, tile + math.ceil(lags / GROUP) * GROUP + 4 * GROUP)
