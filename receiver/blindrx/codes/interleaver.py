"""Interleavers, as tables of the place at which each element was sent."""

from functools import cache

import numpy as np

from blindrx.arrays import Array

_LANES = {2: (0, 1), 4: (0, 2, 1, 3), 6: (0, 2, 4, 1, 3, 5)}
_LANE_SHIFTS, _LANE_LENGTH = np.array([0, 63, 105, 42, 21, 84]), 126
_REGISTERS = {  # by payload cells: the feedback taps, and where each bit goes, from the top one down
    1512: ((0, 3), (0, 7, 5, 1, 8, 2, 6, 9, 3, 4)),
    6048: ((0, 1, 4, 6), (5, 11, 3, 0, 10, 8, 6, 9, 2, 4, 1, 7)),
}


def convolutional(length: int, branches: int) -> Array:
    """Forney's, for words of `length` bytes: byte j is late by j mod `branches` words."""
    return np.arange(length) + length * (np.arange(length) % branches)


@cache
def _dvb_t_cells(cells: int) -> Array:
    """H(q) of EN 300 744, 4.3.4.2."""
    taps, wires = _REGISTERS[cells]
    size, registers = len(wires), [0, 0, 1]
    while len(registers) < 2 << size:
        last = registers[-1]
        registers.append(last >> 1 | (sum(last >> tap for tap in taps) & 1) << size - 1)
    bits = np.array(registers)[:, None] >> np.arange(size)[::-1] & 1
    places = bits @ (1 << np.array(wires)) + (np.arange(len(registers)) % 2 << size)
    return np.asarray(places[places < cells])


def dvb_t(cells: int, cell_bits: int) -> tuple[Array, Array]:
    """For each coded bit of an even symbol and then an odd one: its cell, and which y of that cell it is."""
    word, turn = np.divmod(np.arange(cells * cell_bits), cell_bits)
    lane = np.array(_LANES[cell_bits])[turn]
    cell = word - word % _LANE_LENGTH + (word - _LANE_SHIFTS[lane]) % _LANE_LENGTH
    order = _dvb_t_cells(cells)
    return np.r_[order[cell], cells + np.argsort(order)[cell]], np.r_[lane, lane]
