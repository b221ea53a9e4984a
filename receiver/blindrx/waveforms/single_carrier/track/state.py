"""The scratch array in which a tile is decided."""

import math

from blindrx.arrays import Samples, aligned

GROUP = 8
"""Symbols in a vector."""

FORWARD = 0  # the equalizer's output
OUTPUT = 1  # soft symbols
DECIDED = 2  # posterior means; with feedback, the nearest points
GAIN = 3  # what the carrier loops multiplied each symbol by
ROTOR = 4  # the part of that which the agile pass found
TAIL = 5  # the last symbols of the tile before
FED_BACK = 6  # what feedback adds to each symbol
CARRIED = 7  # the part of that which comes from earlier tiles
ERROR = 8
CHANGE = 9  # what an update of the taps would add to the output


def new_work(tile: int, lags: int = 0) -> Samples:
    """Scratch for tiles of up to `tile` symbols, a multiple of 32, with `lags` taps of feedback."""
    return aligned(CHANGE + 1, tile + math.ceil(lags / GROUP) * GROUP + 4 * GROUP)
