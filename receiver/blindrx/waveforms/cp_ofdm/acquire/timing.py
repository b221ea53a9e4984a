"""Where the OFDM symbols lie and how the carrier turns, and the spectra that follow from that.

This is the batch form, for acquisition. `track/reader.py` is the same for the tracker, and is tested against
it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit.kernel import either
from blindrx.dsp.lines import rotation
from blindrx.dsp.resample import resample
from blindrx.waveforms.cp_ofdm.layout import Grid, Layout

# A clock error of ε puts carrier k off its bin by kε. At this much the leak is -43 dB.
_HARMLESS_SHIFT = 0.004


@dataclass(frozen=True)
class Timing:
    """A symbol has its FFT window from `position`, with a sample every `step`. The pattern gives the rest."""

    position: float
    step: float = 1.0
    frequency: float = 0.0
    """Cycles per sample."""
    phase: float = 0.0
    """Cycles, at `position`."""
    row: int = 0
    """That symbol's place in the frame."""

    def later(self, layout: Layout, symbols: int) -> Self:
        moved = self.moved(float(layout.distance(self.row, symbols)) * self.step)
        return replace(moved, row=(self.row + symbols) % layout.frame_rows)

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
    return bool(abs(step - 1) * max(-int(grid.used[0]), int(grid.used[-1])) > _HARMLESS_SHIFT)


def read_symbols(layout: Layout, window: Samples, timing: Timing, count: int, bins: Array) -> Array:
    """(antennas, count, bins): the signed `bins` of each symbol. Outside the window, samples are zero."""
    size, step, length = layout.fft_size, timing.step, layout.fft_size + layout.tail
    offsets = layout.distance(timing.row, np.arange(count))
    times = timing.position + step * offsets
    if needs_resampling(layout.grid, step):
        stream = resample(window, timing.position, step, int(offsets[-1]) + length, layout.interpolator)
        firsts, starts, late = offsets, times, 0 * times
    else:
        centred = times + (size - 1) / 2 * (step - 1)
        starts, step = np.floor(centred + 0.5), 1.0
        first, end = int(starts[0]), int(starts[-1]) + length
        stream = window[:, max(first, 0) : max(end, 0)]
        if stream.shape[1] < end - first:
            stream = np.pad(stream, ((0, 0), (max(-first, 0), end - first - stream.shape[1])))
        firsts, late = starts.astype(int) - first, centred - starts
    bodies = sliding_window_view(stream, length, axis=1)[:, firsts] * rotation(
        -timing.frequency * step, length
    )
    bodies[..., : layout.tail] += bodies[..., size:]
    spectra = fft.fft(bodies[..., :size], norm="ortho").take(bins % size, axis=2)
    phases = timing.phase + timing.frequency * (starts - timing.position)
    phases = (phases + layout.turns[(timing.row + np.arange(count)) % layout.rows])[:, None] % 1
    return np.asarray(spectra * turned(np.outer(late, bins / size) - phases if late.any() else -phases))


def turned(cycles: Array) -> Samples:
    """exp(j2π·cycles) in single precision, which is many times faster."""
    angles = (2 * np.pi * cycles).astype(np.float32)
    return np.asarray(np.cos(angles) + 1j * np.sin(angles))


def read_stream(layout: Layout, window: Samples, timing: Timing, count: int) -> Array:
    """(antennas, count·P): whole symbols from the first one's prefix, without carrier or clock offset."""
    start, span = timing.position - layout.prefix * timing.step, np.arange(count * layout.period)
    if timing.step == 1 and start % 1 == 0:
        stream = window.take(int(start) + span, 1, mode="clip")
    else:
        stream = resample(window, start, timing.step, len(span), layout.interpolator)
    return np.asarray(stream * np.exp(-2j * np.pi * timing.frequency * timing.step * span))
