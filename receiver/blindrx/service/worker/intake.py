"""Reads an input, numbers its samples, and counts what was lost or unreadable on the way."""

import logging
import time
from dataclasses import replace

from blindrx.service.config import StreamConfig
from blindrx.service.reports import Tally
from blindrx_transport import Chunk, MessageError, Source, open_source

log = logging.getLogger(__name__)
STEP = 1 << 15
"""The most samples in a chunk, so that a huge message neither holds up the heartbeat nor bloats a queue."""

_QUIET_SECONDS = 10


class Complaints:
    """Logs each kind of trouble at most once in ten seconds."""

    def __init__(self) -> None:
        self._next: dict[str, float] = {}
        self._unsaid: dict[str, int] = {}

    def say(self, kind: str, text: str, level: int = logging.WARNING) -> None:
        now = time.monotonic()
        if now < self._next.get(kind, now):
            self._unsaid[kind] += 1
            return
        unsaid = self._unsaid.get(kind)
        log.log(level, "%s%s", text, f" (and {unsaid} like it since the last notice)" if unsaid else "")
        self._next[kind], self._unsaid[kind] = now + _QUIET_SECONDS, 0


class Intake:
    """Every chunk that it returns has an `index`, and the latest rate and tuning that the sender stated."""

    def __init__(self, source: Source, tally: Tally) -> None:
        self._source, self._tally = source, tally
        self._complaints = Complaints()
        self._next: int | None = None
        self._rate: float | None = None
        self._frequency: float | None = None
        self._clock: tuple[int, float] | None = None  # a sample's index and its time by the radio
        self._reconnects = self.message_samples = 0
        self._rejection: str | None = None
        self._said: str | None = None
        self._opened = time.monotonic()

    @classmethod
    def open(cls, stream: StreamConfig, tally: Tally) -> "Intake":
        options = stream.input.source_options(stream.sample_rate, stream.antennas)
        return cls(open_source(stream.input.input, options), tally)

    @property
    def trouble(self) -> str | None:
        """Why no samples arrive, if that is known."""
        return self._source.trouble or self._rejection

    def read(self, timeout: float) -> list[Chunk] | None:
        """The chunks of the next message, of which an unreadable one has none; None if no message came."""
        try:
            chunks = self._source.read(timeout)
        except MessageError as error:
            self._tally["rejected_messages", error.reason] += 1
            self._rejection = f"messages cannot be read: {error}"
            self._complaints.say(error.reason, f"rejected a message: {error}")
            return []
        if not chunks:
            if timeout:
                self._note_silence()
            return None
        self._rejection = self._said = None
        self._tally["input_messages"] += 1
        self.message_samples = sum(chunk.count for chunk in chunks)
        return [self._number(piece) for chunk in chunks for piece in _pieces(chunk)]

    def close(self) -> None:
        self._source.close()

    def _note_silence(self) -> None:
        reconnects, trouble = self._source.reconnects, self._source.trouble
        self._tally["reconnects"] += reconnects - self._reconnects
        self._reconnects = reconnects
        if trouble and trouble != self._said:
            self._said = trouble
            if reconnects or time.monotonic() > self._opened + 1:  # at first it is only connecting
                self._complaints.say(trouble[-30:], trouble)

    def _number(self, chunk: Chunk) -> Chunk:
        index = chunk.index = (self._next or 0) if chunk.index is None else chunk.index
        if self._next is not None and index != self._next:
            self._note_jump(index - self._next, chunk)
        self._next = index + chunk.count
        self._tally["input_samples"] += chunk.count
        if chunk.time is not None and chunk.framing == "tagged":  # others may stamp by a jittery wall clock
            self._check_clock(chunk, index, chunk.time)
        self._rate = chunk.sample_rate = chunk.sample_rate or self._rate
        self._frequency = chunk.frequency = self._frequency if chunk.frequency is None else chunk.frequency
        return chunk

    def _note_jump(self, jump: int, chunk: Chunk) -> None:
        if jump > 0 and not chunk.renumbered:
            self._tally["missing_samples"] += jump
            self._complaints.say("missing", f"{jump} samples never arrived")
            return
        self._clock, chunk.interrupted = None, True
        if not chunk.renumbered:
            self._tally["input_restarts"] += 1
            self._complaints.say("restart", f"the sender restarted, at index {chunk.index}")

    def _check_clock(self, chunk: Chunk, index: int, now: float) -> None:
        """An overflow in the radio leaves the index unbroken. Its only trace is a time that runs ahead."""
        if self._clock and self._rate:
            ahead = (now - self._clock[1]) * self._rate - (index - self._clock[0])
            if ahead > 2 + 2e-6 * self._rate:  # a float holds today's date to a quarter of a microsecond
                chunk.interrupted = True
                self._tally["radio_time_jumps"] += 1
                self._complaints.say("overflow", "rx_time jumped: the radio overflowed, or was retuned")
        self._clock = index, now


def _pieces(chunk: Chunk) -> list[Chunk]:
    if chunk.count <= STEP:
        return [chunk] if chunk.count else []
    first, *others = (chunk.part(start, start + STEP) for start in range(0, chunk.count, STEP))
    return [replace(chunk, data=first.data, count=STEP), *others]
