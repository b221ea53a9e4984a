"""Finds the symbol clock before anything is known about the channel.

A signal of symbol rate R carries the same data at f and at f − R. So the product of one narrow sub-band
and the conjugate of another, R lower, holds a line whose frequency is the clock's error. Sub-bands are
narrow enough for the channel to be flat in each, and their evidence is summed in power.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from blindrx.arrays import Samples
from blindrx.dsp.lines import vertex
from blindrx.dsp.resample import design, resample

LARGEST_ERROR = 0.006
_BANDS = 8  # each R/16 wide, from R/4 to 3R/4, which covers the roll-off at any allowed carrier offset
_FALSE_ALARMS = 2e-3

INTERPOLATOR = design(0.39, 0.61, rejection_db=58.0)
"""Moves the sampling instants of a signal that has two samples a symbol."""


class Clock(NamedTuple):
    error: float
    """Symbols arrive faster than nominal by this share. Zero where the line is too weak to say."""
    carrier: float
    """The centre of the band, in cycles per symbol, to about ±0.03. Zero where the line is faint."""
    visible: bool
    """Whether the window shows a line at all."""
    shaped: bool
    """Whether the spectrum is less flat than noise's."""


def find_clock(window: Samples) -> Clock:
    """Takes (antennas, n) samples at two a symbol, where n is at least 128."""
    bins = fft.prev_fast_len(window.shape[1] // 32)
    spectrum = fft.fft(window[:, : 32 * bins]).reshape(len(window), 32, bins)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=2) + 1e-30
    passed = power[:, np.r_[-12:12]]
    scatter = np.var(passed / passed.mean(1, keepdims=True)) * bins
    upper = np.arange(4, 4 + _BANDS)
    high, low = (
        fft.ifft(spectrum[:, b] / np.sqrt(power[:, b, None]), norm="ortho") for b in (upper, upper + 16)
    )

    padded = 8 * bins
    reach = int(LARGEST_ERROR * 16 * padded) + 1
    lines = fft.fft(high * low.conj(), padded)[..., np.arange(-reach - 1, reach + 2)]
    evidence = np.mean(lines.real**2 + lines.imag**2, axis=0) / bins
    total = evidence.sum(0)
    offset, height = vertex(total, int(total[1:-1].argmax()) + 1) - 1, total[1:-1].max()
    # In noise the evidence is a sum of _BANDS exponentials, and about half of the frequencies are new tries.
    faint = special.gammainccinv(_BANDS, _FALSE_ALARMS / reach)
    if height < faint:
        return Clock(0.0, 0.0, False, scatter > 2.5)
    weights = np.maximum(evidence[:, round(offset) + 1] - 1, 0)
    centre = np.average((upper + 0.5) / 16 - 0.5, weights=weights) if height > faint + 4 else 0.0
    return Clock((offset - reach) / (16 * padded), float(centre), True, scatter > 2.5)


class Grid(NamedTuple):
    """Sampling instants `first + step * k`, two for each symbol, in the window's own samples."""

    first: float
    step: float
    symbols: int

    @classmethod
    def covering(cls, samples: int, error: float) -> "Grid":
        step, margin = 1 / (1 + error), 8
        return cls(margin, step, int((samples - 2 * margin) / step) // 2)

    def stretched(self, share: float) -> "Grid":
        """With a longer step, and the same instant in the middle."""
        return Grid(self.first - share * self.step * self.symbols, self.step * (1 + share), self.symbols)

    def branches(self, window: Samples, delay: float = 0.0) -> Samples:
        """(2 · antennas, symbols): the even and the odd samples of each antenna in turn."""
        samples = resample(window, self.first + delay, self.step, 2 * self.symbols, INTERPOLATOR)
        return samples.reshape(len(window), -1, 2).transpose(0, 2, 1).reshape(2 * len(window), -1)
