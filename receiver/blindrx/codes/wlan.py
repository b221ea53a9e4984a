"""The numerology and sequences of IEEE 802.11's OFDM PHY.

HIPERLAN/2 has the same carriers, pilots and long training symbol.
"""

from blindrx.arrays import Array
from blindrx.codes import scrambler

FFT_SIZE = 64
PREFIX = 16
SAMPLE_RATE = 20e6

USED_CARRIERS = tuple(k for k in range(-26, 27) if k)
PILOTS = {-21: 1, -7: 1, 7: 1, 21: -1}
DATA_CARRIERS = tuple(k for k in USED_CARRIERS if k not in PILOTS)


def _signs(text: str) -> list[int]:
    return [1 if sign == "+" else -1 for sign in text]


LONG_TRAINING = dict(
    zip(USED_CARRIERS, _signs("++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"), strict=True)
)
"""The value of each used carrier in the long training symbol."""

SHORT_TRAINING = {
    carrier: sign * (1 + 1j) * (13 / 6) ** 0.5
    for carrier, sign in zip((k for k in USED_CARRIERS if k % 4 == 0), _signs("+-+--+--++++"), strict=True)
}
"""802.11a's short training symbol. It uses every fourth carrier, so it repeats every 16 samples."""


def scrambler_sequence(state: int = 0x7F) -> Array:
    return scrambler.sequence((7, 4), state)


POLARITY = tuple(1 - 2 * int(bit) for bit in scrambler_sequence())
"""The sign of the pilots in each block, cyclically. In 802.11a the SIGNAL field takes the first."""
