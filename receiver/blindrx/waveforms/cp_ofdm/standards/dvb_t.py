"""DVB-T (ETSI EN 300 744): its pilots, and the signalling (TPS) that gives a frame's start and mode."""

from functools import cache
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms.cp_ofdm.pattern import Pattern

SYMBOLS = 68
"""In a frame, each of which carries one bit of the signalling."""
CONSTELLATIONS = ("qpsk", "16qam", "64qam")

_SPAN = 1704  # carriers after which the two lists repeat
_CONTINUAL = (
    *(0, 48, 54, 87, 141, 156, 192, 201, 255, 279, 282, 333, 432, 450, 483, 525, 531, 618, 636, 714, 759),
    *(765, 780, 804, 873, 888, 918, 939, 942, 969, 984, 1050, 1101, 1107, 1110, 1137, 1140, 1146, 1206),
    *(1269, 1323, 1377, 1491, 1683),
)
_SIGNALLING = (34, 50, 209, 346, 413, 569, 595, 688, 790, 901, 1073, 1219, 1262, 1286, 1469, 1594, 1687)
_BOOST = 4 / 3
_SYNC = 0b0011010111101110
_BCH = 0b100001101110111  # x¹⁴ + x⁹ + x⁸ + x⁶ + x⁵ + x⁴ + x² + x + 1
_CONSTELLATION, _HIERARCHY = slice(25, 27), slice(27, 30)
_FORESEEN = np.r_[1:17, 23:25, 36:40]  # sync word, frame number, guard and FFT size
_MOST_WRONG_BITS = 1


class Signalling(NamedTuple):
    row: int
    """The place in the frame of the first symbol."""
    constellation: str
    is_hierarchical: bool


@cache
def reference(size: int) -> Array:
    """1 − 2w[k] for each carrier, where w[k] = w[k − 9] ⊕ w[k − 11]."""
    w = [1] * 11
    while len(w) <= _SPAN * size // 2048:
        w.append(w[-9] ^ w[-11])
    return np.array([1 - 2 * bit for bit in w])


def steady_carriers(size: int) -> tuple[Array, Array]:
    """Those of the signalling, and the continual pilots, counted from the lowest carrier."""
    k = np.arange(len(reference(size))) % _SPAN
    return np.flatnonzero(np.isin(k, _SIGNALLING)), np.flatnonzero(np.isin(k, _CONTINUAL))


def pattern(size: int, prefix: int) -> Pattern:
    signs = reference(size)
    k, first = np.arange(len(signs)), (size - len(signs) + 1) // 2
    is_pilot = (k % 12 == 3 * np.arange(4)[:, None]) | np.isin(k % _SPAN, _CONTINUAL)
    cells, ignored = np.zeros((4, size), complex), np.zeros((4, size), bool)
    cells[:, first + k] = np.where(is_pilot, _BOOST * signs, np.nan)
    ignored[:, first + steady_carriers(size)[0]] = True
    return Pattern(cells, np.full(4, prefix), ignored=ignored, repeats=SYMBOLS // 4)


def signalling_bits(size: int, prefix: int, constellation: str, frame: int) -> Array:
    """Bit l is 1 where the signalling carriers change sign at symbol l. It states code rate 1/2."""
    fields = [
        (_SYNC ^ 0xFFFF * (frame % 2), 16),
        (23, 6),  # the bits in use
        (frame % 4, 2),
        (CONSTELLATIONS.index(constellation), 2),
        (0, 9),  # hierarchy and code rates
        ((32 * prefix // size).bit_length() - 1, 2),
        (size // 8192, 2),
        (0, 14),
    ]
    text = "".join(f"{value:0{width}b}" for value, width in fields)
    parity = int(text, 2) << 14
    while parity >> 14:
        parity ^= _BCH << parity.bit_length() - 15
    return np.array([int(bit) for bit in f"0{text}{parity:014b}"])


def read_signalling(size: int, prefix: int, spectra: Array, row: int) -> Signalling | None:
    """From over a frame of `steady_carriers`, (antennas, symbols, both lists), given the row modulo 4."""
    carriers, pilots = steady_carriers(size)
    changes = np.sum(spectra[:, 1:] * spectra[:, :-1].conj(), axis=0)
    # The continual pilots nearby show what carrier, clock and channel add to each change.
    nearby = np.exp(-(((pilots[:, None] - carriers) / (_SPAN / 8)) ** 2))
    turns = changes[:, len(carriers) :] @ nearby
    ones = -np.sum(changes[:, : len(carriers)] * turns.conj() / (abs(turns) + 1e-30), axis=1).real
    expected = np.concatenate([signalling_bits(size, prefix, "qpsk", frame) for frame in range(4)])
    places = (np.arange(row % 4, len(expected), 4)[:, None] + 1 + np.arange(len(ones))) % len(expected)
    tested = np.isin(places % SYMBOLS, _FORESEEN)
    wrong = np.sum(tested & (expected[places] != (ones > 0)), axis=1)
    best = int(wrong.argmin())
    if len(ones) < SYMBOLS or wrong[best] > _MOST_WRONG_BITS * (len(ones) // SYMBOLS):
        return None
    bits = np.bincount(places[best] % SYMBOLS, ones) > 0
    number = int(bits[_CONSTELLATION] @ [2, 1])
    if number >= len(CONSTELLATIONS):
        return None
    return Signalling(
        int(places[best, 0] - 1) % SYMBOLS, CONSTELLATIONS[number], bool(bits[_HIERARCHY].any())
    )
