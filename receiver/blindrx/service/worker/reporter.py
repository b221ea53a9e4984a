"""Tells the subscribers, the log and the supervisor how an input's streams are doing."""

import logging
import time
from collections import deque
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

from blindrx.service.reports import REPORT_SECONDS, Report, StreamReport, StreamStatus, Tally
from blindrx.service.worker.inbox import Inbox
from blindrx.service.worker.intake import Complaints, Intake
from blindrx.service.worker.link import Link
from blindrx.service.worker.measures import clipped_share
from blindrx.service.worker.stream import Shared, Stream
from blindrx.service.worker.tap import Tap

_FEWEST_AT_ONCE, _MOST_TURNS = 16, 10  # streams in a report, and reports until each has had its turn
_SHED_WARNING_SECONDS = 10


@dataclass
class _Memory:
    complaints: Complaints
    said: StreamStatus = field(default_factory=StreamStatus)
    next_status: float = 0.0
    was_open: bool | None = None
    last_shed: float = -float("inf")
    busy: float = 0.0
    signal: float = 0.0
    """Seconds of work and of input, both fading."""


class Reporter:
    """`tally` is the input's."""

    def __init__(self, link: Link, shared: Shared, intake: Intake, inbox: Inbox, tally: Tally) -> None:
        self._link, self._shared, self._intake, self._inbox, self._tally = link, shared, intake, inbox, tally
        self._memories: WeakKeyDictionary[Stream, _Memory] = WeakKeyDictionary()
        self._turns: deque[Stream] = deque()
        self._last_shed = -float("inf")
        self.tapped: list[Stream] = []
        self.due = 0.0
        self.interval = REPORT_SECONDS

    def report(self, input_age: float, warnings: tuple[str, ...], everyone: bool = False) -> None:
        """`warnings` are the input's."""
        now, shared = time.monotonic(), self._shared
        self.due = now + self.interval
        if self._tally["dropped_samples"]:
            self._last_shed = now
        clipping = clipped_share(shared.latest) if shared.latest else None
        watched, reports = [shared.streams[name] for name in self._link.watched if name in shared.streams], {}
        for stream in shared.streams.values() if everyone else dict.fromkeys(self._next_streams() + watched):
            stream.guarded(stream.tend)
            status = self._describe(stream, clipping, now)
            status = replace(status, warnings=status.warnings + warnings, input_age=input_age)
            self._announce(stream, status, now)
            snapshot = stream.snapshot() if stream.tap else None
            reports[stream.name] = StreamReport(
                stream.tally.drain(), status, snapshot, stream.parent, stream.is_open
            )
        for stream in {*self.tapped, *watched}:
            stream.tap = (stream.tap or Tap()) if stream in watched else None
        self.tapped = watched
        self._link.report(Report(self._tally.drain(), reports, self._intake.bookmark))

    def _next_streams(self) -> list[Stream]:
        """Those whose turn it is, and any that has just opened or closed."""
        streams = self._shared.streams
        self._turns = self._turns or deque(streams.values())
        count = min(max(_FEWEST_AT_ONCE, -(-len(streams) // _MOST_TURNS)), len(self._turns))
        turns = [self._turns.popleft() for _ in range(count)]
        memories = self._memories
        changed = [s for s in streams.values() if s not in memories or memories[s].was_open != s.is_open]
        return [stream for stream in turns if streams.get(stream.name) is stream] + changed

    def _describe(self, stream: Stream, clipping: float | None, now: float) -> StreamStatus:
        memory, tally = self._memories.setdefault(stream, _Memory(Complaints(stream.name))), stream.tally
        status = stream.status(self._intake.trouble, clipping)
        memory.busy = 0.8 * memory.busy + tally["processing_seconds"]
        memory.signal = 0.8 * memory.signal + tally["processed_samples"] / (
            stream.sample_rate or float("inf")
        )
        if tally["dropped_samples"] and stream.channel:
            memory.last_shed = now
        sheds = now - max(memory.last_shed, self._last_shed) < _SHED_WARNING_SECONDS
        return replace(
            status,
            warnings=status.warnings + ("the receiver cannot keep up, and sheds samples",) * sheds,
            load=memory.busy / memory.signal if memory.signal and status.clipping is not None else None,
            inbox_bytes=self._inbox.bytes + (stream.channel.waiting_bytes if stream.channel else 0),
        )

    def _announce(self, stream: Stream, status: StreamStatus, now: float) -> None:
        memory = self._memories[stream]
        stream.topics.read_subscriptions()
        changed = (status.locked, status.reason) != (memory.said.locked, memory.said.reason)
        if changed or (now >= memory.next_status and stream.is_open):
            stream.topics.status(status)
            memory.next_status = now + 0.95 * stream.config.settings.status_interval
        if status.locked != memory.said.locked:
            memory.complaints.say(f"lock {status.locked}", _lock_news(status), logging.INFO)
        memory.said, memory.was_open = status, stream.is_open


def _lock_news(status: StreamStatus) -> str:
    if not status.locked:
        return f"not locked: {status.reason}"
    quality = "" if status.mer_db is None else f", MER {status.mer_db:.1f} dB"
    return f"locked on {status.waveform}: {status.reason}{quality}"
