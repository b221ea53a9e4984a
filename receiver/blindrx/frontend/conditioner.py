"""What is done once for each input, whichever channels are taken from it: the guard, and DC removal.

It works in tiles that are fixed by input index, so where the input is cut changes nothing.
"""

import math

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import SampleBuffer
from blindrx.frontend import dc
from blindrx.frontend.guard import LOOKAHEAD, TILE, clean

_FIRST_GROUPS = 8  # held back once, at the very start, so that the first samples are free of DC too
_LARGEST_GROUP = 256
_WARNING_SECONDS = 10


class Conditioner:
    """`oversampling` is the input's rate over that of the narrowest channel."""

    def __init__(self, antennas: int, sample_rate: float, oversampling: float) -> None:
        self._input = SampleBuffer(antennas)
        self.blanked = 0
        # A group spans many symbols, so that the means of neighbouring groups are independent.
        self._group = min(math.ceil(oversampling - 1e-6), _LARGEST_GROUP)
        self._hold = _FIRST_GROUPS * self._group
        self._dc = np.zeros(antennas, dc.Offset.fields)
        self._means, self._powers = np.zeros((antennas, 0), complex), np.zeros((antennas, 1))
        self._done = self._seen = self._warn_until = 0
        self._warning_span = max(_WARNING_SECONDS * math.ceil(sample_rate), 1 << 15)

    def process(self, samples: Array) -> Samples:
        """Takes (antennas, n) numbers of any type. The result is valid until the next call."""
        if samples.dtype == np.complex64:
            self._input.append(samples)
        else:
            with np.errstate(all="ignore"):  # what overflows becomes infinite, and is blanked
                self._input.append(samples)
        tiles = (self._input.end - self._done - LOOKAHEAD) // TILE
        return self._run(tiles * TILE if tiles >= max(self._hold, 1) else 0)

    def finish(self) -> Samples:
        """Returns the samples still held. The tiles of what follows are counted from its start."""
        rest = self._run(self._input.end - self._done)
        self._input.clear()
        self._done = 0
        return rest

    @property
    def level_db(self) -> float | None:
        level = float(self._dc["level"].mean())
        return 10 * math.log10(level) if level > 0 else None

    @property
    def warnings(self) -> tuple[str, ...]:
        recent = self._seen < self._warn_until
        return ("the input holds spikes, NaN or Inf, which were blanked",) if recent else ()

    def _run(self, count: int) -> Samples:
        source, tiles = self._input, -(-count // TILE)
        at = self._done - source.origin
        if not count:
            return source.data[:, :0]
        if tiles > self._means.shape[1]:
            self._means = np.zeros((len(self._dc), 2 * tiles), complex)
            self._powers = np.pad(self._powers[:, :1], ((0, 0), (0, 2 * tiles)))
        self._seen += count
        if blanked := clean(source.data, at, count, source.end - source.origin, self._means, self._powers):
            self.blanked += blanked
            self._warn_until = self._seen + self._warning_span
        dc.remove(self._dc, source.data, at, count, self._means, self._powers, self._group, self._hold)
        self._done, self._hold = self._done + count, 0
        source.discard(self._done)
        return source.data[:, at : at + count]
