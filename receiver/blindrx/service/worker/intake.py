"""Reads an input, numbers and dates its samples, and counts what was lost or unreadable on the way."""

import logging
import math
import time
from dataclasses import replace
from typing import Any

from blindrx.service.reports import Bookmark, Tally
from blindrx.service.settings import InputSettings
from blindrx.timeline import Mark, Timeline
from blindrx_transport import Chunk, MessageError, open_source

log = logging.getLogger(__name__)
STEP = 1 << 15
"""The most samples in a chunk, so that a huge message neither holds up the heartbeat nor bloats a queue."""

_QUIET_SECONDS = 10
_TUNABLE = ("frequency", "gain_db", "ppm", "bias_tee")
# Dates go by the count of samples for as long as that agrees with their arrival, within these seconds.
_EARLY, _LATE = 0.005, 0.05


class _StreamLog(logging.LoggerAdapter[logging.Logger]):
    def log(self, level: int, msg: object, *args: object, **more: Any) -> None:
        name = (self.extra or {})["stream"]
        super().log(level, f"{name}: {msg}", *args, **more)  # a name holds no percent sign


def log_of(stream: str) -> logging.LoggerAdapter[logging.Logger]:
    """For lines about one stream. All others are about the input."""
    return _StreamLog(log, {"stream": stream})


class Complaints:
    """Logs each kind of trouble at most once in ten seconds."""

    def __init__(self, stream: str | None = None) -> None:
        self._log = log_of(stream) if stream else log
        self._next: dict[str, float] = {}
        self._unsaid: dict[str, int] = {}

    def say(self, kind: str, text: str, level: int = logging.WARNING) -> None:
        now = time.monotonic()
        if now < self._next.get(kind, now):
            self._unsaid[kind] += 1
            return
        unsaid = self._unsaid.get(kind)
        self._log.log(level, "%s%s", text, f" (and {unsaid} like it since the last notice)" if unsaid else "")
        self._next[kind], self._unsaid[kind] = now + _QUIET_SECONDS, 0


class Intake:
    """Every chunk that it returns has the latest rate and tuning that are known, and a position for `index`.

    A position counts from 0, lost samples included, and never goes back. `timeline` turns it into the
    sender's index, the time and the tuning.
    """

    def __init__(
        self,
        settings: InputSettings,
        sample_rate: float | None,
        antennas: int | None,
        tally: Tally,
        bookmark: Bookmark | None = None,
    ) -> None:
        self._settings, self._options = settings, settings.source_options(sample_rate, antennas)
        self._source, self._tally = open_source(settings.input, self._options), tally
        self._complaints = Complaints()
        self.timeline, self.position = Timeline(), 0
        self.sample_rate = sample_rate
        """The rate in force, by which samples are dated. Without it, the stated one serves."""
        self._next, self._rate, self._frequency, self._date = bookmark or Bookmark()
        self._frequency = settings.frequency if self._frequency is None else self._frequency
        self._resumes = self._next is not None
        self._unproven: int | None = None  # what `_next` would be if nothing had been lost in resuming
        self._clock: tuple[int, float] | None = None  # a sample's index and its time by the radio
        self._marked: tuple[int, float | None, float] | None = None
        self._reconnects = self.message_samples = 0
        self._rejection: str | None = None
        self._said: str | None = None
        self._opened, self._empty_at = time.monotonic(), time.time()

    def configure(self, settings: InputSettings, sample_rate: float | None, antennas: int | None) -> None:
        """Keeps the connection if it can."""
        old, new = self._options, settings.source_options(sample_rate, antennas)
        if settings.frequency != self._settings.frequency:
            self._frequency = settings.frequency
        self._settings, self._options = settings, new
        harmless = (*_TUNABLE, *([] if settings.default_rate else ["sample_rate"]))
        if replace(old, **{name: getattr(new, name) for name in harmless}) == new:
            self._source.retune(new)
            return
        self._source.close()
        self._source, self._reconnects = open_source(settings.input, new), 0

    @property
    def bookmark(self) -> Bookmark:
        index = self._next if self._unproven is None else self._unproven
        return Bookmark(index, self._rate, self._frequency, self._date)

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
            self._empty_at = time.time()
            if timeout:
                self._note_silence()
            return None
        self._rejection = self._said = None
        self._tally["input_messages"] += 1
        self.message_samples = rest = sum(chunk.count for chunk in chunks)
        pieces = [piece for chunk in chunks for piece in _pieces(chunk)]
        for piece in pieces:
            self._number(piece, rest, is_first=piece is pieces[0])
            rest -= piece.count
        return pieces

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

    def _number(self, chunk: Chunk, rest: int, is_first: bool) -> None:
        """`rest` counts the samples from its start to the end of its message."""
        if chunk.index is None and self._resumes:
            self._date = None
        index = (self._next or 0) if chunk.index is None else chunk.index
        if self._resumes and chunk.framing == "tagged":  # GNU Radio's unit shows only in its second message
            self._unproven = self._next
        elif self._unproven is not None and is_first:
            self._note_jump(index - self._unproven, index)
            self._unproven = None
            chunk.interrupted |= index != self._next and not chunk.renumbered
        elif self._next is not None and index != self._next:
            if index < self._next or chunk.renumbered:
                self._clock, chunk.interrupted = None, True
            elif not self._resumes:
                self.position += index - self._next
            if not chunk.renumbered:
                self._note_jump(index - self._next, index)
        if self._unproven is not None:
            self._unproven += chunk.count
        self._next, self._resumes = index + chunk.count, False
        self._tally["input_samples"] += chunk.count
        if chunk.time is not None and chunk.framing == "tagged":  # others may stamp by a jittery wall clock
            self._check_clock(chunk, index, chunk.time)
        self._rate = chunk.sample_rate = chunk.sample_rate or self._rate
        self._frequency = chunk.frequency = self._frequency if chunk.frequency is None else chunk.frequency
        self._mark(chunk, index, rest)
        chunk.index, self.position = self.position, self.position + chunk.count

    def _note_jump(self, jump: int, index: int) -> None:
        if jump > 0:
            self._tally["missing_samples"] += jump
            self._complaints.say("missing", f"{jump} samples never arrived")
        elif jump:
            self._date = None
            self._tally["input_restarts"] += 1
            self._complaints.say("restart", f"the sender restarted, at index {index}")

    def _mark(self, chunk: Chunk, index: int, rest: int) -> None:
        rate, stated = self.sample_rate or self._rate or math.inf, chunk.unix_time
        steady = index - self.position, self._frequency, rate
        reckoned = self.timeline.at(self.position, self._marked_rate(rate)).time
        if stated is not None:
            date = stated
        elif self._date and (chunk.renumbered or not chunk.interrupted):
            date = self._date[1] + (index - self._date[0]) / self._marked_rate(rate)
        else:
            self._date, now = None, time.time()
            fits = reckoned is not None and self._empty_at - _LATE <= reckoned + rest / rate <= now + _EARLY
            date = reckoned if fits and reckoned else now - rest / rate
        if stated is not None or steady != self._marked or not (self._date or date == reckoned):
            self.timeline.mark(Mark(self.position, index, date, self._frequency))
            self._marked = steady
            self._date = (index, date) if self._date or stated is not None else None

    def _marked_rate(self, otherwise: float) -> float:
        return self._marked[2] if self._marked and math.isfinite(self._marked[2]) else otherwise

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
