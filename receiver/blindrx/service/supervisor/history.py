"""What a stream has been doing: its state second by second, and each stretch of symbols that came out."""

import math
import threading
from collections import deque
from itertools import islice
from typing import Literal, NamedTuple

from blindrx.service.reports import StreamStatus, Tally

SECONDS = 600
_MOST_RECEPTIONS = 3000  # one for every report in that time
_NOTHING_TO_HEAR = (
    "waiting",
    "collecting samples",
    "watching the band",
    "no signal stands out",
    "no 802.11a/g frames",
    "the input paused",
)

State = Literal["locked", "waiting", "starting", "searching", "no input", "down", "closed"]


def state_of(status: StreamStatus) -> State:
    """`waiting` is the healthy time between bursts. `searching` has a signal, or lost one, and no lock."""
    if status.locked:
        return "locked"
    if status.reason.startswith("starting"):
        return "starting"
    if status.reason.startswith(("the worker", "the stream failed")):
        return "down"
    if status.reason.startswith("closed"):
        return "closed"
    if status.clipping is None:  # a sender of bursts sends nothing between them
        idle = status.framing == "pdu" and ("paused" in status.reason or "is connected" in status.reason)
        return "waiting" if idle else "no input"
    return "waiting" if status.reason.startswith(_NOTHING_TO_HEAR) else "searching"


class Second(NamedTuple):
    time: float
    state: State
    mer_db: float | None
    """At that instant, if locked."""
    heard_db: float | None = None
    """That of the latest symbols in this second, which shows a burst that fell between the instants."""


class Reception(NamedTuple):
    """One run, or several that began within one report. The times are those of the reports."""

    start: float
    end: float
    runs: int
    symbols: int
    error: float
    """The sum of the symbols' error powers."""

    @property
    def mer_db(self) -> float | None:
        return 10 * math.log10(self.symbols / self.error) if 0 < self.error < math.inf else None


class History:
    """Safe to read from any thread. Times are Unix times."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._seconds: deque[Second] = deque(maxlen=SECONDS)
        self._receptions: deque[Reception] = deque(maxlen=_MOST_RECEPTIONS)
        self.last: Reception | None = None

    def add(self, now: float, status: StreamStatus, tally: Tally) -> None:
        """`tally` holds the counts since the previous report."""
        with self._lock:
            seconds = self._seconds
            state = state_of(status)
            if not seconds or int(now) != int(seconds[-1].time) or state == "closed" != seconds[-1].state:
                seconds.append(Second(now, state, status.mer_db))
            if symbols := int(tally.get("symbols", 0)):
                new = Reception(now, now, int(tally.get("runs", 0)), symbols, tally.get("error_power", 0))
                seconds[-1] = seconds[-1]._replace(heard_db=new.mer_db)
                if self.last and not new.runs:
                    old = self._receptions.pop()
                    new = Reception(old.start, now, old.runs, old.symbols + symbols, old.error + new.error)
                self._receptions.append(new)
                self.last = new

    def seconds(self, count: int = SECONDS) -> list[Second]:
        """The latest, oldest first."""
        with self._lock:
            return list(islice(reversed(self._seconds), count))[::-1]

    def receptions(self, since: float) -> list[Reception]:
        with self._lock:
            return [reception for reception in self._receptions if reception.end >= since]
