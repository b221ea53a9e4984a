"""Where the OFDM symbols lie and how the carrier turns, and the spectra that follow from that.

This is the batch form, for acquisition. `track/reader.py` is the same for the tracker, and is tested against
it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit.kernel import either
from blindrx.dsp.resample import resample
from blindrx.waveforms.cp_ofdm.layout import Grid, Layout

# A clock error of ε puts carrier k off its bin by kε. At this much the leak is -43 dB.
_HARMLESS_SHIFT = 0.004


@dataclass(frozen=True)
class Timing:
    """Symbol n has its FFT window from `position + n·P·step`, and one window sample every `step`."""

    position: float
    step: float = 1.0
    frequency: float = 0.0
    """Cycles per sample."""
    phase: float = 0.0
    """Cycles, at `position`."""

    def moved(self, samples: float) -> Self:
        return replace(self, position=self.position + samples, phase=self.phase + self.frequency * samples)

    def retuned(self, turn: float, clock: float, period: int, pivot: float) -> Self:
        """With `turn` more cycles a symbol and a step longer by `clock`, and unchanged at symbol `pivot`."""
        centre = self.moved(pivot * period * self.step)
        centre = replace(centre, step=self.step + clock, frequency=self.frequency + turn / period)
        return centre.moved(-pivot * period * centre.step)


@either
def needs_resampling(grid: Grid, step: float) -> bool:
    """A small clock error is only a phase ramp across the carriers, which is far cheaper to undo."""
    return bool(abs(step - 1) * max(-grid.used[0], grid.used[-1]) > _HARMLESS_SHIFT)


def read_symbols(layout: Layout, window: Samples, timing: Timing, count: int, bins: Array) -> Array:
    """(antennas, count, bins): the signed `bins` of each symbol. Outside the window, samples are zero."""
    size, period, step = layout.fft_size, layout.period, timing.step
    times = timing.position + period * step * np.arange(count)
    if needs_resampling(layout.grid, step):
        stream = resample(window, timing.position, step, count * period, layout.interpolator)
        bodies, starts, late = stream.reshape(len(window), count, period)[..., :size], times, 0 * times
    else:
        centred = times + (size - 1) / 2 * (step - 1)
        starts, step = np.floor(centred + 0.5), 1.0
        index, late = starts.astype(int)[:, None] + np.arange(size), centred - starts
        bodies = window.take(index, axis=1, mode="clip") * ((index >= 0) & (index < window.shape[1]))
    ramp = np.exp(-2j * np.pi * timing.frequency * step * np.arange(size)).astype(np.complex64)
    spectra = fft.fft(bodies * ramp, norm="ortho")[..., bins % size]
    phases = timing.phase + timing.frequency * (starts - timing.position)
    turns = np.outer(late, bins) / size - phases[:, None] if late.any() else -phases[:, None]
    return np.asarray(spectra * np.exp(2j * np.pi * turns))


def read_stream(layout: Layout, window: Samples, timing: Timing, count: int) -> Array:
    """(antennas, count·P): whole symbols from the first one's prefix, without carrier or clock offset."""
    start, span = timing.position - layout.prefix * timing.step, np.arange(count * layout.period)
    if timing.step == 1 and start % 1 == 0:
        stream = window.take(int(start) + span, 1, mode="clip")
    else:
        stream = resample(window, start, timing.step, len(span), layout.interpolator)
    return np.asarray(stream * np.exp(-2j * np.pi * timing.frequency * timing.step * span))
