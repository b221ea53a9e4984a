"""When to attempt acquisition: on every sample, twice.

In a discriminator's audio a burst may change neither the power nor the spectrum much, and it may be the only
one in a pass. So short windows overlap by half, and so do long ones, for weak signals.
"""

from blindrx.dsp.buffer import View
from blindrx.waveforms._continuous.search import Search, Window


class Sweep(Search):
    def restart(self, position: int) -> None:
        self.cursor = self._origin = position
        self._waiting: list[Window] = []
        self._hops = 0

    def next_window(self, view: View, final: bool) -> Window | None:
        sizes = self._sizes
        hop = sizes.first // 2
        while True:
            while self._waiting:
                if self._affordable(window := self._waiting.pop()) or not window.patient:
                    return window
            is_whole = view.end - self.cursor >= hop
            if not (is_whole or (final and self._hops >= 0)):
                return None
            self.cursor = min(self.cursor + hop, view.end)
            self._hops = self._hops + 1 if is_whole else -1
            is_long = not is_whole or self._hops % round(sizes.longest / sizes.first) == 0
            starts = {
                max(self.cursor - size, self._origin) for size in (sizes.first, is_long * sizes.longest)
            }
            self._waiting = [
                Window(start, self.cursor, is_whole)
                for start in sorted(starts, reverse=True)
                if self.cursor - start >= sizes.shortest
            ]
