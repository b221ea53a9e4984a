"""A window of working samples as branches at the symbol rate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from blindrx.arrays import Array, Floats
from blindrx.dsp import resample
from blindrx.dsp.lines import vertex
from blindrx.dsp.pulse import root_raised_cosine

BANDWIDTH = 0.75
"""Pulse-shaped input is kept to ± this share of the symbol rate."""
MOST_CLOCK_OFFSET = 0.005

_ROLLOFF, _MATCHED_REACH = 0.25, 6
_LINE_THRESHOLD = 14.0  # over the mean of the spectrum around it


def interpolator() -> Floats:
    """The table that retimes two samples a symbol."""
    return resample.design(BANDWIDTH / 2, 1 - BANDWIDTH / 2, rejection_db=65.0)


@dataclass(frozen=True, eq=False)
class Capture:
    """Phase p of column t is the window at sample `origin + (t·phases + p)·step`."""

    window: Array
    phases: int
    columns: int
    origin: float = 0.0
    step: float = 1.0

    @classmethod
    def of(cls, window: Array, phases: int, period: int = 1) -> Self:
        """Takes (antennas, n) samples. The block's `period` keeps its sidebands out of the clock search."""
        if phases == 1:
            return cls(window, 1, window.shape[1])
        step = 1 / (1 + _clock_offset(window, min(MOST_CLOCK_OFFSET, 0.45 / period)))
        edge = resample.length(interpolator()) // 2 + 1
        return cls(window, 2, max(int((window.shape[1] - 2 * edge) / step / 2), 0), edge, step)

    @cached_property
    def branches(self) -> Array:
        """(antennas·phases, columns)."""
        if self.phases == 1:
            return np.asarray(self.window, complex)
        rows = resample.resample(self.window, self.origin, self.step, 2 * self.columns, interpolator())
        return rows.reshape(len(rows), -1, 2).transpose(0, 2, 1).reshape(-1, self.columns).astype(complex)

    @cached_property
    def matched_filter(self) -> Array:
        """(phases, odd length), centred: the pulse at whichever of four timings collects most energy."""
        if self.phases == 1:
            return np.ones((1, 1))
        t = np.arange(-_MATCHED_REACH, _MATCHED_REACH + 1) + np.array([[0], [0.5]])
        pulses = [root_raised_cosine(t - quarters / 4, _ROLLOFF) / 2 for quarters in range(-1, 3)]
        return max(pulses, key=lambda pulse: float(np.linalg.norm(match(self.branches[:, :4096], pulse))))

    @cached_property
    def matched(self) -> Array:
        """(antennas, columns)."""
        return match(self.branches, self.matched_filter)

    def derotated(self, frequency: float) -> Array:
        """The branches without a carrier of so many cycles a symbol, whose phase is 0 in the middle."""
        turn = np.exp(-2j * np.pi * frequency * (np.arange(self.columns) - self.columns / 2))
        within = np.exp(-2j * np.pi * frequency * (np.arange(len(self.branches)) % self.phases) / self.phases)
        return np.asarray(self.branches * turn * within[:, None])

    def position(self, column: float) -> float:
        """Where a column lies in the window."""
        return self.origin + column * self.phases * self.step

    def retimed(self, stretch: float) -> Self:
        """With a step longer by the share `stretch`, and the middle where it was."""
        moved = stretch * self.step * self.phases * self.columns / 2
        return replace(self, origin=self.origin - moved, step=self.step * (1 + stretch))


def match(branches: Array, pulse: Array) -> Array:
    """Correlates each antenna's phases with a centred (phases, odd length) pulse."""
    if pulse.size == 1:
        return branches
    phases, reach = len(pulse), pulse.shape[1] // 2
    rows = [np.correlate(np.pad(row, reach), pulse[b % phases]) for b, row in enumerate(branches)]
    return np.asarray(np.reshape(rows, (-1, phases, branches.shape[1])).sum(1))


def _clock_offset(window: Array, reach: float) -> float:
    """From the line that a matched filter's output power has at the symbol rate; 0 if it does not show."""
    pulse = root_raised_cosine(np.arange(-4 * _MATCHED_REACH, 4 * _MATCHED_REACH + 1) / 4, 0.5)
    # Twice as many samples, and filtered. Importing scipy.signal for this would slow every start.
    count = 2 * window.shape[1] + len(pulse) - 2
    half = fft.next_fast_len(count // 2 + 1)
    filtered = fft.ifft(np.tile(fft.fft(window, half), 2) * fft.fft(pulse, 2 * half))
    power = np.sum(abs(filtered[:, :count]) ** 2, 0)
    size = 4 * fft.next_fast_len(len(power), real=True)
    spectrum = abs(fft.rfft(power - power.mean(), size)) ** 2
    centre, bins = size // 4, max(int(reach * size / 4), 1)
    around = spectrum[max(centre - bins - 128, 0) : centre + bins + 128]
    peak = centre - bins + int(spectrum[centre - bins : centre + bins + 1].argmax())
    if not spectrum[peak] > _LINE_THRESHOLD * np.median(around) / np.log(2):
        return 0.0
    return float(vertex(spectrum, peak) / centre - 1)
