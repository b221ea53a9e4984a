"""When to attempt acquisition, and on which samples.

The input is divided into *segments* wherever its spectrum changes. In each segment the
windows double, so that a short burst needs no more samples than it has, and then the attempts thin out.
A segment that ends gets one last attempt. Only sample counts enter the schedule.
"""

import math
from typing import NamedTuple

from blindrx.dsp.buffer import View
from blindrx.waveforms._continuous.changes import ChangeDetector
from blindrx.waveforms.contract import Geometry

REPLAY_LIMIT = 1 << 20
"""Working samples kept for replay while searching (or four of the longest windows, if that is more)."""

# Failed attempts may read this many samples for each second of signal, which is a fraction of a core,
# and at any rate this share of the input.
_FAILED_SAMPLES_PER_SECOND = 50_000
_FAILED_SHARE = 1 / 64


class Window(NamedTuple):
    start: int
    end: int
    patient: bool = False
    """Whether a longer one of the same segment will be tried, or has been."""


class Search:
    """Proposes windows in the order of their ends."""

    def __init__(self, geometry: Geometry) -> None:
        self._sizes = geometry
        self.limit = max(REPLAY_LIMIT, 4 * geometry.longest)
        self._changes = ChangeDetector(geometry.bins, geometry.margin or geometry.first // 8)
        self._hop = self._changes.hop
        self._most_credit = self._credit = 8.0 * geometry.longest
        self._income = max(_FAILED_SHARE, _FAILED_SAMPLES_PER_SECOND / geometry.rate)
        # At least one attempt for each second of signal, and before any sample leaves the buffer.
        self._interval = int(min(max(geometry.rate, geometry.first), self.limit - geometry.longest))
        self._scales = math.ceil(math.log(geometry.longest / geometry.first, 4)) + 1
        self._paid_until = 0
        self.restart(0)

    def keep_less(self) -> None:
        """For one of many slow channels, each of which would keep half a minute if it never locked."""
        self.limit = min(self.limit, 2 * self._sizes.longest + self._interval)

    def restart(self, position: int) -> None:
        """Searches afresh from a position, which may lie before the cursor."""
        self.cursor = self._origin = self._last_end = position
        self._begin_segment()

    def next_window(self, view: View, final: bool) -> Window | None:
        """Moves the cursor to the next attempt and returns its limits, or None if samples run out first."""
        sizes, hop = self._sizes, self._hop
        while view.end - self.cursor >= hop:
            hops = min((view.end - self.cursor) // hop, math.ceil((self._due - self.cursor) / hop))
            steady = self._changes.steady_hops(view, self.cursor, hops)
            self.cursor += steady * hop
            window = None
            if steady < hops:
                window = self._closing_window()
                if window and not self._changes.got_louder:  # a burst that begins gets windows of its own
                    window = window._replace(end=window.end + sizes.margin)
                self.cursor += hop  # the hop that holds the change belongs to neither segment
                self._begin_segment()
                if not window and self.cursor - self._last_end > max(self._interval, sizes.longest):
                    window = Window(self.cursor - sizes.longest, self.cursor)  # the input never settles
            elif self.cursor >= self._due:
                window = self._scheduled_window()
            if window:
                self._last_end = window.end
                if self._affordable(window):
                    return window
        if final and self.cursor <= view.end:
            self.cursor = view.end
            window = self._closing_window()
            self._tried = self.cursor - self._segment
            return window or self._tail_window()
        return None

    def charge(self, samples: int) -> None:
        """Records a failed attempt. A debt would keep the next signal waiting, so there is none."""
        self._credit = max(self._credit - samples, 0.0)

    def _begin_segment(self) -> None:
        self._segment = self.cursor
        self._due = self.cursor + self._sizes.first
        self._tried = self._attempts = self._halvings = 0
        self._changes.forget()

    def _closing_window(self) -> Window | None:
        length = self.cursor - self._segment
        fresh = length > self._tried
        # The hop before the segment holds its beginning, which a short burst cannot spare.
        if length + min(self._hop, self._segment - self._origin) < self._sizes.shortest or not fresh:
            return None
        return Window(self.cursor - min(max(length, self._sizes.shortest), self._sizes.longest), self.cursor)

    def _tail_window(self) -> Window | None:
        """Ever shorter windows before a flush, for a signal that began with no change in the input."""
        self._halvings += 1
        length = min(self.cursor - self._segment, self._sizes.longest) >> self._halvings
        return Window(self.cursor - length, self.cursor, True) if length >= self._sizes.first else None

    def _scheduled_window(self) -> Window:
        sizes, length = self._sizes, self.cursor - self._segment
        self._attempts += 1
        self._due = self.cursor + min(length, self._interval)
        # A weak signal needs the longest window, but a moving channel holds still only for a shorter one.
        size = sizes.first << 2 * (self._attempts % self._scales) if length >= 2 * sizes.longest else length
        self._tried = length if size >= sizes.longest else 0
        return Window(self.cursor - min(size, sizes.longest), self.cursor, size < sizes.longest)

    def _affordable(self, window: Window) -> bool:
        """Samples earn credit only once, however often a lost replay sends the search over them."""
        fresh = max(self.cursor - self._paid_until, 0)
        self._credit = min(self._credit + fresh * self._income, self._most_credit)
        self._paid_until += fresh
        return self._credit >= window.end - window.start
