"""Adds frames to a receiver's outputs."""

import bisect
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blindrx.constellations import points_of
from blindrx.protocols import soft
from blindrx.protocols.ax25 import Ax25
from blindrx.protocols.ccsds import Ccsds
from blindrx.protocols.contract import Deframer, Packet, Variant
from blindrx.protocols.dvb import DvbS, DvbT
from blindrx.protocols.tape import Tape
from blindrx.results import FRAME_OUTCOMES, Frame, Output, Status
from blindrx.settings import Settings

_DEFRAMERS: dict[str, type[Deframer]] = {"ax25": Ax25, "ccsds": Ccsds, "dvb-s": DvbS, "dvb-t": DvbT}
_LONGEST_GAP = 4096  # symbols. No code here bridges more, so a longer gap is cut to this
_MEMORY = 1 << 16  # LLRs by which a packet may start before the tape does: it waits in DVB's interleaver
_FAILURES_THAT_WARN = 3


class _Mark(NamedTuple):
    """Where an output lies on the tape."""

    position: int
    input_index: int
    noise: float
    """The sum over all symbols before it."""
    symbols: int
    """Their number."""


class Chain:
    """Give it every output of one receiver, in order."""

    def __init__(self, waveform: str, settings: Settings) -> None:
        assert settings.protocol
        self._settings, self._protocol = settings, settings.protocol
        self._llrs = soft.with_clicks if waveform == "fsk" else soft.llrs
        self._deframer: Deframer | None = None
        self._symbol_samples = settings.traits.symbol_seconds * settings.sample_rate
        self._marks: list[_Mark] = []
        self._noise, self._symbols = 0.0, 0
        self._last: Output | None = None
        self._open = False  # whether the deframer may hold something that the end of the run would bring out
        self._counts = Counter(dict.fromkeys(FRAME_OUTCOMES, 0))
        self._earlier_failures = 0
        self._level_db = 0.0

    def process(self, outputs: list[Output], level_db: float | None, ended: bool) -> list[Output]:
        """The same outputs, with their frames. Frames that only a run's end brings out get an empty one."""
        self._level_db = self._level_db if level_db is None else level_db
        done: list[Output] = []
        for output in outputs:
            if not output.continues:
                self._end_run(done)
            frames = self._frames(self._record(output).advance(False))
            done.append(replace(output, frames=frames) if frames else output)
        if ended:
            self._end_run(done)
        return done

    def describe(self, status: Status) -> Status:
        failed = self._earlier_failures + (self._deframer.failed if self._deframer else 0)
        variant: Variant = self._deframer.variant if self._deframer else {}
        counts, warnings = {**self._counts, "frames_failed": failed}, status.warnings
        warnings += self._deframer.warnings if self._deframer else ()
        if failed >= _FAILURES_THAT_WARN and not self._counts.total():
            cause = "frame_bytes is wrong, or " if self._protocol == "ccsds" else ""
            warnings += (
                f"{self._protocol} frames are there, but none decodes: {cause}the signal is too weak",
            )
        return replace(status, counts={**status.counts, **counts}, variant=dict(variant), warnings=warnings)

    def _record(self, output: Output) -> Deframer:
        llrs, last = self._llrs(output), self._last
        symbol_bits = len(points_of(output.constellation)).bit_length() - 1
        if not self._deframer or self._deframer.tape.symbol_bits != symbol_bits:
            self._earlier_failures += self._deframer.failed if self._deframer else 0
            self._deframer = _DEFRAMERS[self._protocol](self._settings, Tape(symbol_bits))
            self._marks = []
        elif last and not output.continues:
            lost = (
                round((output.input_index - last.input_index) / self._symbol_samples) - last.symbols.shape[1]
            )
            lost = min(max(lost, 0), _LONGEST_GAP)  # a frame that starts in the gap is placed by this run
            self._mark(self._deframer.tape, output.input_index - round(lost * self._symbol_samples))
            self._deframer.tape.splice(lost)
        tape = self._deframer.tape
        self._mark(tape, output.input_index)
        self._noise += float(output.noise.sum())
        self._symbols += output.noise.size
        tape.append(llrs)
        self._last, self._open = output, True
        return self._deframer

    def _end_run(self, done: list[Output]) -> None:
        if not (self._open and self._deframer and self._last):
            return
        self._open, last = False, self._last
        if frames := self._frames(self._deframer.advance(True)):
            if not done:
                end = last.input_index + round(last.symbols.shape[1] * self._symbol_samples)
                nothing = np.empty((1, 0), np.complex64), end, True, np.empty((1, 0), np.float32)
                done.append(Output(*nothing, last.constellation, carrier_offset=last.carrier_offset))
            done[-1] = replace(done[-1], frames=done[-1].frames + frames)

    def _mark(self, tape: Tape, input_index: int) -> None:
        del self._marks[: max(self._mark_of(tape.start - _MEMORY), 0)]
        self._marks.append(_Mark(tape.end, input_index, self._noise, self._symbols))

    def _mark_of(self, position: int) -> int:
        return bisect.bisect_right(self._marks, (position, math.inf)) - 1

    def _frames(self, packets: list[Packet]) -> tuple[Frame, ...]:
        if not (packets and self._deframer and self._last):
            return ()
        deframer, marks, protocol, frames = self._deframer, self._marks, self._protocol, []
        bit_rate = deframer.llr_rate * deframer.code_rate
        level_db = self._level_db
        offset = self._last.carrier_offset
        step = self._symbol_samples / deframer.tape.symbol_bits
        until, mended = -math.inf, 0
        for data, position, corrected in packets:
            if position >= until:  # it starts in another output than the last
                n = max(self._mark_of(position), 0)
                until = marks[n + 1].position if n + 1 < len(marks) else math.inf
                zero = marks[n].input_index - marks[n].position * step + 0.5
                mer_db = self._mer_db(n, position + int(8 * len(data) / deframer.code_rate))
            index = max(int(zero + position * step), 0)
            frames.append(Frame(data, bit_rate, mer_db, level_db, offset, protocol, index, corrected))
            mended += corrected > 0
        self._counts.update(frames_good=len(packets) - mended, frames_corrected=mended)
        return tuple(frames)

    def _mer_db(self, first: int, end: int) -> float:
        """Over the outputs from mark `first` to the one that holds position `end`."""
        since, after = self._marks[first], max(self._mark_of(end), first) + 1
        noise, symbols = self._marks[after][2:] if after < len(self._marks) else (self._noise, self._symbols)
        return 10 * math.log10(max(symbols - since.symbols, 1) / max(noise - since.noise, 1e-12))
