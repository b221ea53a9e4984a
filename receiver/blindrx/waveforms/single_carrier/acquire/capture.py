"""A window of working samples as columns, at a trial clock and carrier."""

import math
from dataclasses import dataclass
from typing import Self

from blindrx.arrays import Array, Samples
from blindrx.dsp import fir
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_2D, clear
from blindrx.dsp.loops import advance
from blindrx.dsp.resample import length
from blindrx.waveforms.single_carrier.acquire.wiener import covariance_of
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.sampling import Sampling, aim, fill


@entry(allocates=True)
def _columns(
    s: Sampling, data: C8_2D, end: int, first: float, step: float, frequency: float, turn: float, count: int
) -> Samples:
    rows, sampler = scratch.samples(2 * len(data), (count + SLACK) // 8 * 8), s.sampler
    clear(sampler)
    sampler.step, sampler.frequency = step, frequency
    advance(sampler, first)
    aim(s, turn, 0, -1)
    fill(s, data, 0, end, rows, 0, count)
    for row in range(len(rows)):
        v.store(rows, (row, count), v.zeros())
    return rows


@dataclass(eq=False, slots=True)
class Capture:
    """Column c's interpolator starts at sample `first + 2·c·step`. The mixer's phase is 0 at sample 0."""

    layout: Layout
    window: View
    first: float
    step: float
    symbols: int
    """A multiple of 16."""
    frequency: float
    """Cycles a sample."""
    wander: Samples | None = None
    """What else multiplies each column: the inverse of a ramp in frequency, of phase noise and of fading."""
    _padded: Samples | None = None
    _covariance: Samples | None = None

    @classmethod
    def of(cls, layout: Layout, window: Samples, error: float, centre: float) -> Self:
        """At a clock that is fast by `error`, and a carrier of `centre` cycles a symbol."""
        step, frequency = layout.samples_per_symbol / 2 / (1 + error), centre / layout.samples_per_symbol
        symbols = int((window.shape[1] - length(layout.interpolator)) / (2 * step)) - layout.lags
        view = View(fir.padded(window), 0, window.shape[1])
        return cls(layout, view, 0.0, step, max(symbols // 16 * 16, 0), frequency)

    @property
    def columns(self) -> int:
        return self.symbols + self.layout.lags

    @property
    def padded(self) -> Samples:
        """The rows, with room after them for kernels."""
        if self._padded is None:
            (data, _, end), layout, count = self.window, self.layout, self.columns
            place = self.first, self.step, self.frequency
            self._padded = _columns(layout.sampling, data, end, *place, layout.turn, count)
            if self.wander is not None:
                self._padded[:, :count] *= self.wander
        return self._padded

    @property
    def rows(self) -> Samples:
        return self.padded[:, : self.columns]

    @property
    def covariance(self) -> Samples:
        if self._covariance is None:
            self._covariance = covariance_of(self.layout, self.padded, self.symbols)
        return self._covariance

    @property
    def extent(self) -> tuple[int, int]:
        """The part of the window that the columns come from."""
        first, count = int(self.first), math.ceil((self.columns + 8) * self.layout.samples_per_symbol)
        return max(first, 0), min(first + count, self.window.end)

    def filtered(self, taps: Array) -> Samples:
        """An output for each symbol."""
        return fir.outputs(self.padded, taps, self.symbols)

    def at(self, step: float, frequency: float) -> "Capture":
        return Capture(self.layout, self.window, self.first, step, self.symbols, frequency, self.wander)

    def tuned(self, cycles: float) -> "Capture":
        """With so many more cycles a symbol taken off."""
        return self.at(self.step, self.frequency + cycles / (2 * self.step))

    def cropped(self, first: int, end: int) -> "Capture":
        """From a symbol that is a multiple of 8, which keeps the turn as it is."""
        symbols, position = (end - first) // 16 * 16, self.first + 2 * first * self.step
        wander = None if self.wander is None else self.wander[first:][: symbols + self.layout.lags]
        return Capture(self.layout, self.window, position, self.step, symbols, self.frequency, wander)

    def around(self, first: int, end: int, fewest: int) -> "Capture":
        """From about one symbol to another, or else `fewest` about them."""
        if end - first < fewest + 24:
            first = min(max((first + end - fewest) // 2 - 12, 0), max(self.symbols - fewest - 8, 0))
            return self.cropped(first // 8 * 8, min(first + fewest + 16, self.symbols))
        return self if end - first == self.symbols else self.cropped(-(-first // 8) * 8, end)

    def stretched(self, share: float) -> "Capture":
        """With a longer step, and the same instant in the middle."""
        first, step = self.first - share * self.step * self.columns, self.step * (1 + share)
        return Capture(self.layout, self.window, first, step, self.symbols, self.frequency, self.wander)

    def times(self, factors: Samples, padded: Samples | None = None) -> "Capture":
        """With each column multiplied by its factor. The caller may have the `padded` result already."""
        wander = factors if self.wander is None else self.wander * factors
        own = self.first, self.step, self.symbols, self.frequency
        return Capture(self.layout, self.window, *own, wander, padded)
