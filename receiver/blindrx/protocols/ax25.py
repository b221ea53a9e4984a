"""AX.25: HDLC frames in NRZI, plain or behind G3RUH's scrambler.

A checksum of 16 bits lets through one damaged frame in 32,768, since line errors come in pairs after NRZI.
So what passes it must also look like a frame, and only the likeliest few repairs are tried.
"""

import heapq
import itertools
import string
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blindrx.arrays import Array, Floats
from blindrx.codes import hdlc
from blindrx.codes.scrambler import descramble
from blindrx.protocols.contract import Deframer, Packet, Variant
from blindrx.protocols.tape import Tape
from blindrx.settings import Settings

SHORTEST, LONGEST = 15, 4096
"""Bytes without the checksum. The shortest frame is two addresses and a control byte."""

_SCRAMBLERS = {"none": (), "g3ruh": (12, 17)}
_FLAG = len(hdlc.FLAG)
_LEAST_BITS, _MOST_BITS = 8 * (SHORTEST + 2), 8 * (LONGEST + 2) * 6 // 5
_HISTORY = 19  # line bits before a data bit that bear on it: 17 for G3RUH, and 2 for NRZI on MSK
_CALL_BYTES = frozenset(ord(letter) << 1 for letter in string.ascii_uppercase + string.digits + " ")
_DAMAGED_CALL_BYTES = 3  # of 12. Random bytes come this close to two call signs once in 250,000 times
_REPAIRS = 8
_LEAST_LIKELIHOOD = 0.003  # of a repair by the LLRs: a hundred times that of passing the checksum by chance


@dataclass
class _Line:
    """One way to read the line, and how far it has been read."""

    variant: Variant
    stages: tuple[tuple[int, ...], ...]
    read_to: int = 0
    flag: int | None = None
    """Where the last flag starts."""
    announced: bool = False
    """Whether another flag, or a good frame, came right before that one."""

    def bits(self, llrs: Floats) -> bytes:
        """Of LLRs that begin with `_HISTORY` earlier ones. In NRZI, no change is a 1."""
        bits = (llrs < 0).view(np.uint8)
        for taps in self.stages:
            bits = descramble(bits, taps)
        return (bits[len(bits) - len(llrs) + _HISTORY :] ^ 1).tobytes()


class Ax25(Deframer):
    def __init__(self, settings: Settings, tape: Tape) -> None:
        super().__init__(settings, tape)
        # On MSK the line is the frequency, b[k]·b[k-1], unless the sender precodes.
        nrzi = [(2,), (1,)] if settings.constellation in ("msk", "gmsk") else [(1,)]
        names = [settings.scrambler] if settings.scrambler else list(_SCRAMBLERS)
        self._lines = [_Line({"scrambler": n}, (taps, _SCRAMBLERS[n])) for n in names for taps in nrzi]
        self._repairs = _REPAIRS if settings.repairs is None else settings.repairs

    def advance(self, final: bool) -> list[Packet]:
        flags = []
        for line in self._lines:
            bits = line.bits(self._llrs(line.read_to, self.tape.end))
            flags += [(line.read_to + at, line) for at in hdlc.flags(bits)]
            line.read_to = max(line.read_to, self.tape.end - _FLAG + 1)
        packets = [self._close(line, at) for at, line in sorted(flags, key=lambda flag: flag[0])]
        self.tape.forget(self.tape.end - _MOST_BITS - 2 * _FLAG - _HISTORY)
        return [packet for packet in packets if packet]

    def _llrs(self, start: int, end: int) -> Floats:
        llrs, first = self.tape.span(start - _HISTORY, end)
        missing = first - start + _HISTORY
        return np.concatenate([np.zeros(missing, np.float32), llrs]) if missing else llrs

    def _close(self, line: _Line, end: int) -> Packet | None:
        """Takes a flag, which ends whatever began at the last one."""
        last, line.flag = line.flag, end
        if last is None:
            return None
        packet = (
            self._frame(line, last + _FLAG, end) if _LEAST_BITS <= end - last - _FLAG <= _MOST_BITS else None
        )
        line.announced = packet is not None or end - last <= _FLAG
        if packet:
            self.variant = line.variant
        return packet

    def _frame(self, line: _Line, start: int, end: int) -> Packet | None:
        llrs = self._llrs(start, end)
        bits = line.bits(llrs)
        if (data := hdlc.frame(bits)) and SHORTEST <= len(data) <= LONGEST:
            # Some satellites ignore the rules for addresses. Their frames need other evidence.
            expected = line.announced and self.variant in ({}, line.variant)
            return (data, start, 0) if expected or not _strange_bytes(data) else None
        if _strange_bytes(hdlc.to_bytes(hdlc.unstuff(bits[:_LEAST_BITS]))) > _DAMAGED_CALL_BYTES:
            return None
        for changed, repaired in itertools.islice(self._repaired(llrs, start, end), self._repairs):
            data = hdlc.frame(line.bits(repaired))
            if data and SHORTEST <= len(data) <= LONGEST and not _strange_bytes(data):
                return data, start, changed
        self.failed += 1
        return None

    def _repaired(self, llrs: Floats, start: int, end: int) -> Iterator[tuple[int, Floats]]:
        """Other LLRs that may be the truth, likeliest first, each with the number of changes."""
        for span in self.tape.mended(start - _HISTORY, end, most_slip=1):
            yield 1, span.llrs
        for places in _likely_errors(np.abs(llrs[_HISTORY:])):
            repaired, at = llrs.copy(), _HISTORY + places
            repaired[at] = np.where(llrs[at] < 0, 1, -1)
            yield len(places), repaired


def _strange_bytes(data: bytes) -> int:
    """How many of the twelve bytes of the first two call signs are not letters, digits or spaces."""
    return sum(byte not in _CALL_BYTES for byte in data[:6] + data[7:13])


def _likely_errors(sizes: Floats) -> Iterator[Array]:
    """Sets of wrong bits, in order of P(set) = exp(-Σ |LLR| over the set) / Π (1 + exp(-|LLR|))."""
    allowed = -np.log(_LEAST_LIKELIHOOD) - np.log1p(np.exp(-sizes)).sum()
    order = np.argsort(sizes, kind="stable")
    costs = sizes[order].tolist()
    queue: list[tuple[float, tuple[int, ...]]] = [(costs[0], (0,))]
    while queue and queue[0][0] <= allowed:
        cost, ranks = heapq.heappop(queue)
        yield order[list(ranks)]
        if (following := ranks[-1] + 1) < len(costs):
            heapq.heappush(queue, (cost + costs[following], (*ranks, following)))
            heapq.heappush(queue, (cost + costs[following] - costs[ranks[-1]], (*ranks[:-1], following)))
