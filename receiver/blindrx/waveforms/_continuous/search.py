"""When to attempt acquisition, and on which samples.

The input is divided into *segments* wherever its power or its spectrum changes. In each segment the
windows double, so that a short burst needs no more samples than it has, and then the attempts thin out.
A segment that ends gets one last attempt. Only sample counts enter the schedule.
"""

import math

import numpy as np

from blindrx.dsp.buffer import View
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import (
    C8_2D,
    F8_1D,
)
from blindrx.waveforms.contract import Geometry

REPLAY_LIMIT = 1 << 20
"""Working samples kept for replay while searching (or four of the longest windows, if that is more)."""

# Over a hop of 256 samples, both are more than five standard deviations of a steady signal.
_POWER_CHANGE = 1.7
_CORRELATION_CHANGE = 0.35

# Failed attempts may read this many samples for each second of signal, which is a fraction of a core,
# and at any rate this share of the input.
_FAILED_SAMPLES_PER_SECOND = 50_000
_FAILED_SHARE = 1 / 64


@entry(allocates=True)
def steady_hops(data: C8_2D, at: int, hop: int, hops: int, reference: F8_1D) -> int:
    """Counts the hops from column `at` that resemble the reference, and stops at one that does not.

    `reference` is a running power and lag-one correlation; a negative power takes the next hop as it is.
    `hop` is a multiple of 8.
    """
    for done in range(hops):
        powers, products = v.zeros(), v.zeros()
        for row in range(data.shape[0]):
            for n in range(at + done * hop, at + (done + 1) * hop - 8, 8):
                x = v.load(data, (row, n))
                powers += x * x
                products += v.multiply_conjugate(v.load(data, (row, n + 1)), x)
        power = float(v.total(powers)) + 1e-37
        correlation = complex(v.complex_total(products)) / power
        weight = 1.0 if reference[0] < 0 else 0.25
        drift = correlation - complex(reference[1], reference[2])
        alike = 1 / _POWER_CHANGE < power / reference[0] < _POWER_CHANGE and abs(drift) < _CORRELATION_CHANGE
        if weight < 1 and not alike:
            return done
        reference[0] = (1 - weight) * reference[0] + weight * power
        reference[1] += weight * drift.real
        reference[2] += weight * drift.imag
    return hops


class Search:
    """Proposes windows in the order of their ends."""

    def __init__(self, geometry: Geometry) -> None:
        self._sizes = geometry
        self.limit = max(REPLAY_LIMIT, 4 * geometry.longest)
        self._hop = geometry.margin or 8 * max(32, geometry.first // 64)
        self._most_credit = self._credit = 8.0 * geometry.longest
        self._income = max(_FAILED_SHARE, _FAILED_SAMPLES_PER_SECOND / geometry.rate)
        # At least one attempt for each second of signal, and before any sample leaves the buffer.
        self._interval = int(min(max(geometry.rate, geometry.first), self.limit - geometry.longest))
        self._reference = np.zeros(3)
        self._paid_until = 0
        self.restart(0)

    def restart(self, position: int) -> None:
        """Searches afresh from a position, which may lie before the cursor."""
        self.cursor = self._origin = self._last_end = position
        self._begin_segment()

    def next_window(self, view: View, final: bool) -> tuple[int, int] | None:
        """Moves the cursor to the next attempt and returns its limits, or None if samples run out first."""
        sizes, hop = self._sizes, self._hop
        while view.end - self.cursor >= hop:
            hops = min((view.end - self.cursor) // hop, math.ceil((self._due - self.cursor) / hop))
            steady = steady_hops(view.data, self.cursor - view.origin, hop, hops, self._reference)
            self.cursor += steady * hop
            window = None
            if steady < hops:
                window = self._closing_window()
                window = (window[0], window[1] + sizes.margin) if window else None
                self.cursor += hop  # the hop that holds the change belongs to neither segment
                self._begin_segment()
                if not window and self.cursor - self._last_end > max(self._interval, sizes.longest):
                    window = (self.cursor - sizes.longest, self.cursor)  # the input never settles
            elif self.cursor >= self._due:
                window = self._scheduled_window()
            if window:
                self._last_end = window[1]
                if self._affordable(window):
                    return window
        if final and self.cursor <= view.end:
            self.cursor = view.end
            window = self._closing_window(growth=1.0)
            self._tried = self.cursor - self._segment
            return window or self._tail_window()
        return None

    def charge(self, samples: int) -> None:
        """Records an attempt that came to nothing."""
        self._credit -= samples

    def _begin_segment(self) -> None:
        self._segment = self.cursor
        self._due = self.cursor + self._sizes.first
        self._tried = self._attempts = self._halvings = 0
        self._reference[:] = -1, 0, 0

    def _closing_window(self, growth: float = 1.2) -> tuple[int, int] | None:
        length = self.cursor - self._segment
        fresh = length > min(growth * self._tried, self._tried + self._sizes.longest)
        # The hop before the segment holds its beginning, which a short burst cannot spare.
        if length + min(self._hop, self._segment - self._origin) < self._sizes.shortest or not fresh:
            return None
        return self.cursor - min(max(length, self._sizes.shortest), self._sizes.longest), self.cursor

    def _tail_window(self) -> tuple[int, int] | None:
        """Ever shorter windows before a flush, for a signal that began with no change in the input."""
        self._halvings += 1
        length = min(self.cursor - self._segment, self._sizes.longest) >> self._halvings
        return (self.cursor - length, self.cursor) if length >= self._sizes.first else None

    def _scheduled_window(self) -> tuple[int, int]:
        sizes, length = self._sizes, self.cursor - self._segment
        self._tried = length
        self._attempts += 1
        self._due = self.cursor + min(length, self._interval)
        # A weak signal needs the longest window, but a moving channel holds still only for a short one.
        short_turn = length >= 2 * sizes.longest and self._attempts % 2
        return self.cursor - min(length, sizes.first if short_turn else sizes.longest), self.cursor

    def _affordable(self, window: tuple[int, int]) -> bool:
        """Samples earn credit only once, however often a lost replay sends the search over them."""
        fresh = max(self.cursor - self._paid_until, 0)
        self._credit = min(self._credit + fresh * self._income, self._most_credit)
        self._paid_until += fresh
        return self._credit >= window[1] - window[0]
