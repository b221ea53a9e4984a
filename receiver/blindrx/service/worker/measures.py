"""Figures that the service derives from samples, channel estimates and the clock."""

import time
from bisect import bisect_left
from collections import deque

import numpy as np

from blindrx.arrays import Samples
from blindrx.service.reports import DELAY_BUCKETS, Tally
from blindrx_transport import Chunk
from blindrx_transport.chunk import FORMATS


def clipped_share(chunk: Chunk) -> float:
    """The share of I and Q values that sit on a rail, among the chunk's first few thousand.

    A 12-bit converter, or a gain after it, puts the rail below full scale. So a rail is any largest
    magnitude that recurs, unless the signal is so weak that it has few magnitudes at all.
    """
    form = FORMATS[chunk.format]
    with np.errstate(all="ignore"):
        numbers = np.frombuffer(chunk.data, form.number)[:4096].astype(float)
        sizes = np.abs(numbers - form.zero) / form.full_scale
    sizes = np.sort(sizes[np.isfinite(sizes)])
    if not sizes.size:
        return 0.0
    at_full_scale = 0.99 <= sizes[-1] <= 1
    step = 1e-6 * sizes[-1] + ("i" in form.number) * 1.01 / form.full_scale  # the rails differ by one count
    on_rail = np.count_nonzero(sizes >= sizes[-1] - step)
    recurs = on_rail >= max(8, sizes.size // 200) and np.count_nonzero(np.diff(sizes)) >= 100
    return on_rail / sizes.size if recurs or (at_full_scale and on_rail > 1) else 0.0


def rms_delay_spread(channel: Samples) -> float | None:
    """In taps. Taps 25 dB below the strongest are left out, since their noise would dominate."""
    profile = (np.abs(channel.astype(complex)) ** 2).sum(axis=(0, 1))
    if not (profile.size and 0 < profile.max() < np.inf):
        return None
    weights, delays = np.where(profile > profile.max() / 316, profile, 0), np.arange(len(profile))
    mean = np.average(delays, weights=weights)
    return float(np.sqrt(np.average((delays - mean) ** 2, weights=weights)))


class Delays:
    """Tallies each symbol's delay. An output's symbols are taken to lie evenly over its samples."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=8192)

    def arrived(self, end: int, moment: float) -> None:
        """The samples before index `end` are here."""
        self._arrivals.append((end, moment))

    def published(self, start: int, end: int, symbols: int) -> None:
        arrivals, now, counted = self._arrivals, time.monotonic(), 0
        end = max(end, start + 1)
        while len(arrivals) > 1 and arrivals[0][0] <= start:
            arrivals.popleft()
        for reach, moment in arrivals:
            share = (symbols if reach >= end else symbols * max(reach - start, 0) // (end - start)) - counted
            self._tally["delay_bucket", bisect_left(DELAY_BUCKETS, now - moment)] += share
            self._tally["delay_seconds"] += share * (now - moment)
            counted += share
            if reach >= end:
                break

    def clear(self) -> None:
        self._arrivals.clear()
