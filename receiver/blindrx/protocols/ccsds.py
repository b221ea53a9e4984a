"""CCSDS telemetry: a marker and a codeblock, with or without the convolutional code around them.

Every reading of the tape is searched for markers, and each marker is a guess that its codeblock confirms or
not. After a good frame the next is expected right behind it, and while those keep coming nothing is searched.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.codes import convolutional
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import U1_1D
from blindrx.protocols import readings
from blindrx.protocols.codeblock import Block, Codeblocks
from blindrx.protocols.contract import Deframer, Packet
from blindrx.protocols.readings import Orientation, Reading
from blindrx.protocols.tape import Span, Tape
from blindrx.settings import Settings

MARKER, _MARKER_BITS = 0x1ACFFC1D, 32

# Wrong bits allowed in a marker, and how often random bits come as close:
_SURE = 2  # 1e-7
_ON_ANY_READING = 3  # 1e-6
_ON_THE_KEPT_READING = 5  # 6e-5
_WHERE_EXPECTED = 8  # 4e-3. A marker that is read one or two bytes early has at least 9

_SLACK = 64  # LLRs by which a frame may seem to overlap the last, after a slip
_REACH = 2 * (convolutional.MARGIN + 2 * _MARKER_BITS)  # LLRs beyond a span that bear on it, at rate 1/2
_SEARCH_BUDGET = 10e6  # LLRs times readings for each second of signal: about a tenth of a core
_MOST_REPLAY = 1 << 22  # LLRs
_HEAD = 20  # bytes of a word: the 16 that may all be mended, and some that are right by chance
_MOST_SLIP = 2  # symbols, between two runs


class _Guess(NamedTuple):
    """A marker may start at `bit` of a reading."""

    reading: Reading
    bit: int
    differential: bool
    inverted: bool
    expected: bool = False

    @property
    def position(self) -> int:
        return self.reading.position(self.bit)


class Ccsds(Deframer):
    def __init__(self, settings: Settings, tape: Tape) -> None:
        super().__init__(settings, tape)
        self._blocks, self._viterbi = Codeblocks(settings), convolutional.Decoder()
        self._readings = _readings(settings, tape.symbol_bits)
        self._kept: Reading | None = None
        self._precodings = [settings.precoding == "differential"] if settings.precoding else [False, True]
        self._polarities = [settings.polarity == "inverted"] if settings.polarity else [False, True]
        self._hop = 2 * (8 * self._blocks.longest + _MARKER_BITS)  # holds a marker, if frames follow on
        stride = math.ceil(self.llr_rate * len(self._readings) / _SEARCH_BUDGET)
        self._stride = min(stride, _MOST_REPLAY // self._hop)
        """On a fast signal, only one hop in so many is searched on every reading."""
        self._guesses: list[_Guess] = []
        self._searched = self._hops = 0
        self._done = self._failed_at = -self._hop

    @property
    def warnings(self) -> tuple[str, ...]:
        assumed = "the frames look random either way, so they are taken to be randomized: set scrambler"
        return (assumed,) if self._blocks.is_told is False else ()

    def advance(self, final: bool) -> list[Packet]:
        packets = self._run(False)
        if final:  # what fails for want of its end is tried again if another run brings that
            searched, hops, guesses = self._searched, self._hops, list(self._guesses)
            packets += self._run(True)
            self._searched, self._hops, self._guesses = max(searched, self._done - _SLACK), hops, guesses
        oldest = min([self._searched, *(guess.position for guess in self._guesses[:1])])
        self.tape.forget(max(oldest - (self._stride + 2) * self._hop, self._done - _SLACK) - _REACH)
        return packets

    def _run(self, final: bool) -> list[Packet]:
        packets: list[Packet] = []
        end = self.tape.end
        while True:
            if self._guesses:
                guess = self._guesses[0]
                if not final and guess.bit + 8 * self._bytes_needed(guess) > guess.reading.settled(end):
                    return packets
                del self._guesses[0]
                packets += self._follow(guess) if guess.position >= self._done - _SLACK else []
            elif self._searched + (1 if final else self._hop + _REACH) <= end:
                self._search()
            else:
                return packets

    def _search(self) -> None:
        start, end = self._searched, self._searched + self._hop
        fresh_run = any(start - self._hop <= at < end for at in self.tape.breaks)
        thorough = fresh_run or self._hops % self._stride == 0
        self._searched, self._hops = end, self._hops + 1
        for reading in self._readings if thorough else filter(None, [self._kept]):
            first, count = reading.bit(start), reading.bit(end) - reading.bit(start)
            most = _ON_THE_KEPT_READING if reading is self._kept else _ON_ANY_READING
            raw = reading.read(self._viterbi, self.tape.span(), first - 8, (count + _MARKER_BITS) // 8 + 2)
            for differential in self._precodings:
                errors = np.empty(count, np.uint8)
                _marker_errors(_without_precoding(raw, differential), errors)
                for inverted in self._polarities:
                    found = np.flatnonzero(errors >= _MARKER_BITS - most if inverted else errors <= most)
                    self._guesses += [
                        _Guess(reading, first + n, differential, inverted) for n in found.tolist()
                    ]
        self._guesses.sort(key=lambda guess: guess.position)

    def _bytes_needed(self, guess: _Guess) -> int:
        """The marker, the block, and the next marker."""
        return 8 + (self._blocks.length(self._blocks.kept) if guess.expected else self._blocks.longest)

    def _follow(self, guess: _Guess) -> list[Packet]:
        """The guess's frame, after those right before it that the search had missed."""
        block, marker_errors = self._attempt(guess)
        if block is None:
            sure = marker_errors <= (_SURE if guess.reading is self._kept else 0)
            if sure and guess.position > self._failed_at + _SLACK:
                self.failed, self._failed_at = self.failed + 1, guess.position
            return []
        self.failed -= abs(guess.position - self._failed_at) <= _SLACK
        self._keep(guess, block)
        step, packets, earlier = 8 * len(block.errors) + _MARKER_BITS, [], guess
        while block:
            packets.append((block.data, earlier.position, int(np.count_nonzero(block.errors))))
            earlier = earlier._replace(bit=earlier.bit - step, expected=True)
            is_open = earlier.position >= max(self._done, self.tape.start) - _SLACK
            block = self._attempt(earlier)[0] if is_open else None
        following = guess._replace(bit=guess.bit + step, expected=True)
        self._done, self._hops = following.position, 0
        self._searched = max(self._searched, self._done - _SLACK)
        self._guesses.insert(0, following)
        return packets[::-1]

    def _keep(self, guess: _Guess, block: Block) -> None:
        self._blocks.keep(block.form)
        self._kept, self.code_rate = guess.reading, guess.reading.code_rate
        self.variant = {
            **guess.reading.variant,
            "precoding": "differential" if guess.differential else "none",
            **block.form._asdict(),
            **guess.reading.orientation.describe(self.tape.symbol_bits, guess.inverted),
        }

    def _attempt(self, guess: _Guess) -> tuple[Block | None, int]:
        """The block, if it decodes, and the wrong bits of its marker."""
        end = guess.reading.position(guess.bit + 8 * self._bytes_needed(guess))
        block, marker_errors = self._decode(guess, self.tape.span())
        if block is None and marker_errors <= _SURE:
            for span in self.tape.mended(guess.position - _REACH, end + _REACH, _MOST_SLIP):
                if block := self._decode(guess, span)[0]:
                    break
        return block, marker_errors

    def _decode(self, guess: _Guess, span: Span) -> tuple[Block | None, int]:
        raw = guess.reading.read(self._viterbi, span, guess.bit - 8, self._bytes_needed(guess) + 1)
        received = _without_precoding(raw, guess.differential) ^ np.uint8(0xFF * guess.inverted)
        marker_errors = _distance(received)
        if marker_errors > _WHERE_EXPECTED:
            return None, marker_errors
        block = self._blocks.decode(received[4:], guess.expected)
        if block and self._blocks.is_cyclic(block.form):
            next_errors = _distance(received[4 + len(block.errors) :])
            block = block if self._is_vouched_for(guess, block, marker_errors, next_errors) else None
        return block, marker_errors

    def _is_vouched_for(self, guess: _Guess, block: Block, marker_errors: int, next_errors: int) -> bool:
        """Whether the markers show that the bulk of a cyclic block is neither shifted nor inverted."""
        errors, is_followed = block.errors, next_errors <= _WHERE_EXPECTED
        head, end = (guess.bit + 8 * n for n in (4 + _HEAD * block.form.interleaving, 8 + len(errors)))
        half = guess.bit + _MARKER_BITS // 2  # after an earlier break, enough of the marker is left
        breaks = [bit for at in self.tape.breaks if half < (bit := guess.reading.bit(at)) < end]
        if breaks and breaks[0] < head:  # its own marker belongs to another run
            return is_followed and breaks[-1] < head
        if marker_errors > _SURE and (errors[:3].all() or errors[-3:].all()):
            return False
        if (
            next_errors >= _MARKER_BITS - _WHERE_EXPECTED
        ):  # a slip of half a turn: in the last bytes, or first
            return bool(errors[-1])
        return is_followed or errors[0] != 0xFF


def _readings(settings: Settings, symbol_bits: int) -> list[Reading]:
    orientations: tuple[Orientation, ...] = readings.QPSK if symbol_bits == 2 else (readings.UPRIGHT,)
    if settings.constellation in ("msk", "gmsk", "pi2-bpsk"):  # an inverted spectrum negates every other one
        orientations += (Orientation(negate=True),)
    every = ["1/2"] if settings.convolutional else ["none", *convolutional.RATES]
    conventions = [settings.convolutional] if settings.convolutional else readings.CONVENTIONS
    found: list[Reading] = []
    for rate in [settings.code_rate] if settings.code_rate else every:
        for convention in conventions if rate == "1/2" else [None]:
            found += readings.serial(rate, orientations, convention)
    return readings.distinct(found)


def _without_precoding(raw: Array, differential: bool) -> Array:
    """Of bytes that begin with one of history. In NRZ-M, a change is a 1."""
    return raw[1:] ^ (raw[1:] >> 1 | raw[:-1] << 7) if differential else raw[1:]


def _distance(received: Array) -> int:
    return (int.from_bytes(received[:4].tobytes()) ^ MARKER).bit_count()


@entry
def _marker_errors(received: U1_1D, errors: U1_1D) -> None:
    """The distance to the marker from each bit on. `received` reaches four bytes beyond the last of them."""
    for n in range(len(errors)):
        window = 0
        for k in range(5):
            window = window << 8 | received[(n >> 3) + k]
        x = (window >> 8 - (n & 7) ^ MARKER) & 0xFFFFFFFF
        x -= x >> 1 & 0x55555555
        x = (x & 0x33333333) + (x >> 2 & 0x33333333)
        errors[n] = ((x + (x >> 4) & 0x0F0F0F0F) * 0x01010101) >> 24 & 0xFF
