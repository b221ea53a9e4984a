"""A sliding store of samples that are addressed by their index in the stream."""

from typing import NamedTuple

from blindrx.arrays import Array, Samples, aligned
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_1D, C8_2D

SLACK = 64
"""Columns past the end that a vector kernel may read, or spoil. They must not affect its results."""
_IN_CACHE = 4096  # forgotten samples from which a short remainder moves to the front, to stay in the cache


class View(NamedTuple):
    """A whole buffer, as kernels take it: sample `i` is column `i - origin` of `data`."""

    data: Samples
    """(rows, capacity), C-contiguous, with at least SLACK columns after the last sample."""
    origin: int
    end: int
    """One past the last sample."""

    def between(self, start: int, end: int) -> Samples:
        if not self.origin <= start <= end <= self.end:
            raise IndexError(f"samples {start} to {end} are outside the buffer, {self.origin} to {self.end}")
        return self.data[:, start - self.origin : end - self.origin]


@entry
def _scale(x: C8_1D, gain: float, out: C8_2D, row: int, at: int) -> None:
    whole = len(x) // 8 * 8
    for n in range(0, whole, 8):
        v.store(out, (row, at + n), v.load(x, n) * v.splat(gain))
    for n in range(whole, len(x)):
        out[row, at + n] = complex(x[n].real * gain, x[n].imag * gain)


class SampleBuffer:
    """Grows at its end and forgets at its start."""

    def __init__(self, rows: int, start: int = 0) -> None:
        self.data: Samples = aligned(rows, 1024 + SLACK)
        self.origin = self.end = self._keep = start

    def view(self) -> View:
        return View(self.data, self.origin, self.end)

    def extend(self, count: int) -> int:
        """Adds `count` columns for the caller to fill, and returns the first. `data` may be replaced."""
        at, live = self.end - self.origin, self.end - self._keep
        if at + count + SLACK > self.data.shape[1] or at > 5 * live + _IN_CACHE:
            old, needed = self.data, 3 * (live + count) // 2 + min(2 * count, _IN_CACHE) + SLACK
            if needed > old.shape[1]:
                self.data = aligned(len(old), (needed + needed // 4) // 8 * 8)
            self.data[:, :live] = old[:, at - live : at]
            self.origin, at = self._keep, live
        self.end += count
        return at

    def append(self, samples: Array, gain: float = 1.0) -> None:
        """Copies in (rows, n) samples. With a gain they must be writable complex64, contiguous in a row."""
        count = samples.shape[1]
        at = self.extend(count)
        if gain == 1:
            self.data[:, at : at + count] = samples
        else:
            for row in range(len(samples)):
                _scale(samples[row], gain, self.data, row, at)

    def scale(self, gain: float) -> None:
        at, end = self._keep - self.origin, self.end - self.origin
        for row in range(len(self.data) if gain != 1 else 0):
            _scale(self.data[row, at:end], gain, self.data, row, at)

    def discard(self, before: int) -> None:
        if before > self._keep:
            self._keep = before if before < self.end else self.end

    def clear(self) -> None:
        self.origin = self.end = self._keep = 0
