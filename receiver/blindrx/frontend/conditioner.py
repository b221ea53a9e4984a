"""What is done once for each input, whichever channels are taken from it: the guard, DC and IQ imbalance.

It works in tiles that are fixed by input index, so where the input is cut changes nothing.
"""

import math

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import SampleBuffer
from blindrx.frontend import clipping, dc, imbalance
from blindrx.frontend.guard import LOOKAHEAD, TILE, Measures, clean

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
        self._imbalance, self._clipping = (
            np.zeros(antennas, imbalance.Imbalance.fields),
            clipping.Clipping.new(),
        )
        self._measures = _new_measures(np.zeros((antennas, 1)), 0)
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
    def held(self) -> int:
        """The samples that it has taken and not yet returned."""
        return self._input.end - self._done

    @property
    def level(self) -> float:
        """The input's power, without DC."""
        return float(sum(self._dc["level"].tolist())) / len(self._dc)

    @property
    def warnings(self) -> tuple[str, ...]:
        faults = {
            "the input holds spikes, NaN or Inf, which were blanked": self._seen < self._warn_until,
            "the input is clipping: lower the radio's gain": self._clipping.share > clipping.HARMFUL,
        }
        return tuple(warning for warning, holds in faults.items() if holds)

    def _run(self, count: int) -> Samples:
        source, tiles = self._input, -(-count // TILE)
        at = self._done - source.origin
        if not count:
            return source.data[:, :0]
        if tiles > self._measures.means.shape[1]:
            self._measures = _new_measures(self._measures.powers[:, :1], 2 * tiles)
        self._seen += count
        if blanked := clean(source.data, at, count, source.end - source.origin, self._measures):
            self.blanked += blanked
            self._warn_until = self._seen + self._warning_span
        clipping.measure(self._clipping, source.data, at, count)
        work = source.data, at, count, self._measures, self._group, self._hold
        dc.remove(self._dc, *work)
        imbalance.correct(self._imbalance, *work)
        self._done, self._hold = self._done + count, 0
        source.discard(self._done)
        return source.data[:, at : at + count]


def _new_measures(last_powers: Array, tiles: int) -> Measures:
    means, squares, offsets = np.zeros((3, len(last_powers), tiles), complex)
    return Measures(means, squares, np.pad(last_powers, ((0, 0), (0, tiles))), offsets)
