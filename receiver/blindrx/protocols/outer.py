"""The outer code of DVB-S and DVB-T: the interleaver, Reed-Solomon (204, 188) and energy dispersal.

A *row* is 204 bytes of the interleaved stream, from one sync byte to the next, and a *group* is eight rows.
Reed-Solomon says nothing of a packet's place in its group, and with the wrong place it would be descrambled
to garbage. So the place is counted, and must also agree with the sync bytes of the packet's own twelve rows.
"""

import numpy as np

from blindrx.arrays import Array
from blindrx.codes import interleaver, reed_solomon, scrambler
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import I8_1D, U1_1D

PACKET, ROW, GROUP, BRANCHES = 188, 204, 8, 12
SYNC = 0x47
SYNC_BYTES = np.array([SYNC ^ 0xFF] + (GROUP - 1) * [SYNC], np.uint8)

_CODE = reed_solomon.code(0x11D, ROW - PACKET, first=0)
_PLACES = interleaver.convolutional(ROW, BRANCHES)
_SEQUENCE = np.packbits(scrambler.sequence((14, 15), 0b000000010101001, 8 * (GROUP * PACKET - 1)))
DISPERSAL = np.r_[np.uint8(0), _SEQUENCE].reshape(GROUP, PACKET)
"""What is added to each packet of a group."""
DISPERSAL[:, 0] = SYNC_BYTES ^ SYNC
_ONES = np.bitwise_count(np.arange(256)).astype(np.int64)


class Outer:
    """Takes the stream from the start of a row, which is at `place` in its group."""

    def __init__(self, place: int) -> None:
        self._place, self._held = place, np.empty(0, np.uint8)

    @property
    def held(self) -> int:
        """Bytes since the start of the next packet."""
        return len(self._held)

    @property
    def phase(self) -> int:
        """Where in a group the next byte lies."""
        return (self._place * ROW + self.held) % (GROUP * ROW)

    def process(self, stream: Array) -> tuple[Array, Array]:
        """The packets that are now whole, and the bytes corrected in each, or -1 if it is no good."""
        stream = np.concatenate([self._held, stream])
        count = max(len(stream) // ROW - BRANCHES + 1, 0)
        words, places = np.empty((count, ROW), np.uint8), (self._place + np.arange(count)) % GROUP
        in_step = np.empty(count, np.uint8)
        _deinterleave(stream, places, words.ravel(), in_step)
        corrected = reed_solomon.correct(_CODE, words)
        packets = words[:, :PACKET] ^ DISPERSAL[places]
        corrected[(packets[:, 0] != SYNC) | (in_step == 0)] = -1
        self._place, self._held = (self._place + count) % GROUP, stream[count * ROW :]
        return packets, corrected


@entry
def _deinterleave(stream: U1_1D, places: I8_1D, words: U1_1D, in_step: U1_1D) -> None:
    """Also says for each word whether no other place in the group fits its rows' sync bytes better."""
    for n in range(len(places)):
        rows, word = stream[n * ROW :], words[n * ROW :]
        for k in range(ROW):
            word[k] = rows[np.uintp(_PLACES[k])]
        best = own = -8 * BRANCHES
        for first in range(GROUP):  # the first row that opens a group
            fit = 0
            for row in range(first, BRANCHES, GROUP):
                fit += 2 * _ONES[rows[row * ROW] ^ SYNC] - 8
            best = max(best, fit)
            own = fit if (places[n] + first) % GROUP == 0 else own
        in_step[n] = own == best
