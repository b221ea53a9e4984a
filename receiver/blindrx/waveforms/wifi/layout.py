"""The constants of IEEE 802.11's OFDM PHY at 20 MHz, beyond those in `codes.wlan`."""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.codes import wlan

BLOCK = wlan.FFT_SIZE + wlan.PREFIX
DATA = len(wlan.DATA_CARRIERS)
SERVICE_BITS, TAIL_BITS, SIGNAL_BITS = 16, 6, 24
LONGEST_PACKET = 4095


class Rate(NamedTuple):
    mbps: int
    code: int
    """The SIGNAL field's first four bits, with the first one sent as the least significant."""
    constellation: str
    carrier_bits: int
    kept: tuple[int, ...]
    """The puncturing pattern, over the encoder's outputs A, B, A, B..."""

    @property
    def block_bits(self) -> int:
        """Data bits in a block."""
        return 4 * self.mbps

    def blocks(self, length: int) -> int:
        """How many blocks carry a packet of `length` bytes."""
        return -(-(SERVICE_BITS + 8 * length + TAIL_BITS) // self.block_bits)

    def placement(self) -> Array:
        """For each encoder output of a block, its place among the carriers' bits, or -1 if punctured."""
        coded, half = DATA * self.carrier_bits, max(self.carrier_bits // 2, 1)
        k = np.arange(coded)
        i = coded // 16 * (k % 16) + k // 16
        places = np.full(2 * self.block_bits, -1)
        places[np.resize(self.kept, len(places)) == 1] = i - i % half + (i + coded - 16 * i // coded) % half
        return places


_HALF, _TWO_THIRDS, _THREE_QUARTERS = (1, 1), (1, 1, 1, 0), (1, 1, 1, 0, 0, 1)
RATES = (
    Rate(6, 0b1011, "bpsk", 1, _HALF),
    Rate(9, 0b1111, "bpsk", 1, _THREE_QUARTERS),
    Rate(12, 0b1010, "qpsk", 2, _HALF),
    Rate(18, 0b1110, "qpsk", 2, _THREE_QUARTERS),
    Rate(24, 0b1001, "16qam", 4, _HALF),
    Rate(36, 0b1101, "16qam", 4, _THREE_QUARTERS),
    Rate(48, 0b1000, "64qam", 6, _TWO_THIRDS),
    Rate(54, 0b1100, "64qam", 6, _THREE_QUARTERS),
)
