"""The K = 7 code on an endless stream, punctured or not.

Any span is decoded by itself, from a window that reaches `MARGIN` bits beyond it on each side, where the
survivors have long since merged. A decoder thus has no state, and can go back to try another reading.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from blindrx.arrays import Array, Floats
from blindrx.codes import viterbi
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import F4_1D, Of

MARGIN = 192
"""Bits. Rate 7/8 needs about 130; a multiple of 16 keeps the span on whole bytes."""

_WINDOW = 1 << 14  # bits decoded at once, whose soft values and decisions then fit the processor's cache
_GAIN = 16.0  # LLRs then have steps of 1/16, and are clipped at 32
_PUNCTURING = {  # which outputs of X (171 octal) and of Y (133) are sent, the same for DVB and CCSDS
    "1/2": ("1", "1"),
    "2/3": ("10", "11"),
    "3/4": ("101", "110"),
    "5/6": ("10101", "11010"),
    "7/8": ("1000101", "1111010"),
}
RATES = tuple(_PUNCTURING)
_REVERSED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")


def sent(rate: str) -> Array:
    """For each bit of a puncturing period, whether its X and its Y are sent."""
    return np.array([[mark == "1" for mark in pattern] for pattern in _PUNCTURING[rate]]).T


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the coded bits lie in each `period` of a stream of LLRs."""

    period: int
    places: Array
    """Two for each data bit, in the decoder's order: Y, then X."""
    gains: Floats
    """What turns the LLR at each place into a soft value: ±1, or 0 where nothing was sent."""

    @classmethod
    def punctured(cls, rate: str, places: Array, signs: Array | float = 1.0) -> "Layout":
        """From the place of each bit that was sent, X before Y, and -1 where it arrives inverted."""
        pattern = sent(rate)
        kept = np.tile(pattern, (len(places) // pattern.sum(), 1))
        where, gains = np.zeros(kept.shape, np.int32), np.zeros(kept.shape, np.float32)
        where[kept], gains[kept] = places, np.negative(signs)
        return cls(len(places), where[:, ::-1].flatten(), gains[:, ::-1].flatten())

    @property
    def bits(self) -> int:
        """Data bits in a period."""
        return len(self.places) // 2


class Decoder:
    """Holds only scratch space."""

    def __init__(self) -> None:
        most = _WINDOW + 2 * MARGIN
        self._soft, self._packed = np.empty(2 * most, np.float32), np.empty(most // 8, np.uint8)
        self._decisions = viterbi.scratch(most)

    def decode(self, llrs: Floats, origin: int, layout: Layout, first: int, count: int) -> Array:
        """`count` bytes from bit `first` on, highest bit first. Bit 0 opens a period at `llrs[origin]`.

        Whatever lies outside `llrs` counts as erased.
        """
        out = np.empty(count, np.uint8)
        for at in range(0, count, _WINDOW // 8):
            size = min(_WINDOW // 8, count - at)
            bits = 8 * size + 2 * MARGIN
            periods, bit = divmod(first + 8 * at - MARGIN, layout.bits)
            start = origin + periods * layout.period
            _gather(llrs, start, layout.period, layout.places, layout.gains, 2 * bit, self._soft[: 2 * bits])
            viterbi.decode(self._soft, _GAIN, bits, self._decisions, self._packed)
            _REVERSED.take(self._packed[MARGIN // 8 :][:size], out=out[at : at + size], mode="wrap")
        return out


@entry
def _gather(
    llrs: F4_1D,
    start: int,
    period: int,
    places: Annotated[Array, Of(np.int32)],
    gains: F4_1D,
    skip: int,
    out: F4_1D,
) -> None:
    if not len(llrs):
        out[:] = 0
        return
    done, last = 0, np.uintp(len(llrs) - 1)
    while done < len(out):
        count = min(len(places) - skip, len(out) - done)
        where, weights, soft = places[skip:], gains[skip:], out[done:]
        for n in range(count):
            at = np.uintp(start + where[n])
            soft[n] = llrs[min(at, last)] * weights[n] * np.float32(at <= last)
        done, start, skip = done + count, start + period, 0
