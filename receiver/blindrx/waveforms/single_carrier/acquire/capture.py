"""A window of working samples as columns, at a trial clock and carrier."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from blindrx.arrays import Samples, aligned
from blindrx.dsp import fir
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.loops import Sampler, new_sampler
from blindrx.dsp.resample import length
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.sampling import fill, new_sampling


@dataclass(frozen=True, eq=False)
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

    @classmethod
    def of(cls, layout: Layout, window: Samples, error: float, centre: float) -> Self:
        """At a clock that is fast by `error`, and a carrier of `centre` cycles a symbol."""
        data, step = fir.padded(window), layout.samples_per_symbol / 2 / (1 + error)
        symbols = int((window.shape[1] - length(layout.interpolator)) / (2 * step)) - layout.lags
        view = View(data, 0, window.shape[1])
        return cls(layout, view, 0.0, step, max(symbols // 16 * 16, 0), centre / layout.samples_per_symbol)

    @property
    def columns(self) -> int:
        return self.symbols + self.layout.lags

    @cached_property
    def padded(self) -> Samples:
        """The rows, with room after them for kernels."""
        rows = aligned(2 * self.layout.antennas, (self.columns + SLACK) // 8 * 8)
        fill(new_sampling(self.layout, self.sampler(0), 0), *self.window, rows, 0, self.columns)
        rows[:, self.columns :] = 0
        if self.wander is not None:
            rows[:, : self.columns] *= self.wander
        return rows

    @property
    def rows(self) -> Samples:
        return self.padded[:, : self.columns]

    @property
    def samples(self) -> Samples:
        """The part of the window that the columns come from."""
        first, count = int(self.first), math.ceil((self.columns + 8) * self.layout.samples_per_symbol)
        return self.window.between(max(first, 0), min(first + count, self.window.end))

    def sampler(self, column: int, origin: int = 0) -> Sampler:
        position = self.first + 2 * column * self.step
        return new_sampler(position, self.step, self.frequency * position, self.frequency, origin)

    def cropped(self, first: int, end: int) -> Self:
        """From a symbol that is a multiple of 8, which keeps the turn as it is."""
        symbols = (end - first) // 16 * 16
        wander = None if self.wander is None else self.wander[first:][: symbols + self.layout.lags]
        return replace(self, first=self.first + 2 * first * self.step, symbols=symbols, wander=wander)

    def around(self, first: int, end: int, fewest: int) -> Self:
        """From about one symbol to another, or else `fewest` about them."""
        if end - first < fewest + 24:
            first = min(max((first + end - fewest) // 2 - 12, 0), max(self.symbols - fewest - 8, 0))
            return self.cropped(first // 8 * 8, min(first + fewest + 16, self.symbols))
        return self if end - first == self.symbols else self.cropped(-(-first // 8) * 8, end)

    def stretched(self, share: float) -> Self:
        """With a longer step, and the same instant in the middle."""
        return replace(
            self, first=self.first - share * self.step * self.columns, step=self.step * (1 + share)
        )

    def times(self, factors: Samples) -> Self:
        """With each column multiplied by its factor."""
        return replace(self, wander=factors if self.wander is None else self.wander * factors)
