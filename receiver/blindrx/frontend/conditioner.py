"""What is done once for each input, whichever channels are taken from it: the guard, DC and IQ imbalance.

It works in tiles that are fixed by input index, so where the input is cut changes nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.pinned import new_box, pin, unpinner
from blindrx.dsp.jit.types import C8_2D, I8_1D
from blindrx.frontend import clipping, dc, imbalance
from blindrx.frontend.guard import LOOKAHEAD, TILE, Measures, clean

_FIRST_GROUPS = 8  # held back once, at the very start, so that the first samples are free of DC too
_LARGEST_GROUP = 256
_WARNING_SECONDS = 10


class _State(NamedTuple):
    offsets: dc.Offsets
    imbalances: imbalance.Imbalances
    clipping: clipping.Clipping
    measures: Measures


_unpin = unpinner(_State)


@entry
def _pin(state: _State, box: I8_1D) -> None:
    pin(state, box)


@entry
def _condition(
    box: I8_1D, data: C8_2D, at: int, count: int, end: int, group: int, hold: int
) -> tuple[int, float]:
    """Returns how many samples it blanked, and the level."""
    s = _unpin(box)
    blanked, level = clean(data, at, count, end, s.measures), 0.0
    clipping.measure(s.clipping, data, at, count)
    dc.remove(s.offsets, data, at, count, s.measures, group, hold)
    imbalance.correct(s.imbalances, data, at, count, s.measures, group, hold)
    for row in range(len(data)):
        level += s.offsets[row].level / len(data)
    return blanked, level


class Conditioner:
    """`oversampling` is the input's rate over that of the narrowest channel."""

    def __init__(self, antennas: int, sample_rate: float, oversampling: float) -> None:
        self._input = SampleBuffer(antennas)
        self.blanked = 0
        # A group spans many symbols, so that the means of neighbouring groups are independent.
        self._group = min(math.ceil(oversampling - 1e-6), _LARGEST_GROUP)
        self._hold = _FIRST_GROUPS * self._group
        offsets = np.zeros(antennas, dc.Offset.fields)
        imbalances = np.zeros(antennas, imbalance.Imbalance.fields)
        self._state = _State(
            offsets, imbalances, clipping.Clipping.new(), _new_measures(np.zeros((antennas, 1)), 0)
        )
        self._box, self._room = new_box(), 0
        self.level = 0.0
        """The input's power, without DC."""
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
    def warnings(self) -> tuple[str, ...]:
        faults = {
            "the input holds spikes, NaN or Inf, which were blanked": self._seen < self._warn_until,
            "the input is clipping: lower the radio's gain": self._state.clipping.share > clipping.HARMFUL,
        }
        return tuple(warning for warning, holds in faults.items() if holds)

    def _run(self, count: int) -> Samples:
        source, tiles = self._input, -(-count // TILE)
        at = self._done - source.origin
        if not count:
            return source.data[:, :0]
        if tiles > self._room:
            self._room = 2 * tiles
            self._state = self._state._replace(
                measures=_new_measures(self._state.measures.powers[:, :1], 2 * tiles)
            )
            _pin(self._state, self._box)
        self._seen += count
        end = source.end - source.origin
        blanked, self.level = _condition(self._box, source.data, at, count, end, self._group, self._hold)
        if blanked:
            self.blanked += blanked
            self._warn_until = self._seen + self._warning_span
        self._done, self._hold = self._done + count, 0
        source.discard(self._done)
        return source.data[:, at : at + count]


def _new_measures(last_powers: Array, tiles: int) -> Measures:
    means, squares, offsets = np.zeros((3, len(last_powers), tiles), complex)
    return Measures(means, squares, np.pad(last_powers, ((0, 0), (0, tiles))), offsets)
