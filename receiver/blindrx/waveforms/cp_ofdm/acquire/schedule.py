"""When to attempt a broadcast, whose windows must hold a whole frame however its channel fades."""

from blindrx.dsp.buffer import View
from blindrx.waveforms._continuous.search import Search, Window


class WholeFrames(Search):
    """Windows double from the first, and then follow each other with half of each in the next."""

    def restart(self, position: int) -> None:
        self.cursor = self._origin = self._last_end = position

    def next_window(self, view: View, final: bool) -> Window | None:
        sizes = self._sizes
        while True:
            due = self._last_end + min(max(self._last_end - self._origin, sizes.first), sizes.longest // 2)
            if due > view.end and not (final and self._last_end < view.end):
                return None
            self.cursor = self._last_end = min(due, view.end)
            start = max(self.cursor - sizes.longest, self._origin)
            window = Window(start, self.cursor)
            if self.cursor - start >= sizes.shortest and (self._affordable(window) or due > view.end):
                return window
