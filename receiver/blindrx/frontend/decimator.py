"""Lowers the sample rate by any ratio.

Whole-number stages come first. They only have to protect the final band, so they cost about five taps
for each input sample, whatever their factor. One polyphase stage then does the sharp filtering.
"""

import numpy as np

from blindrx.arrays import Floats
from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.resample import FRACTION_BITS, ONE, design, interpolate, lead, length, outputs_within

_LARGEST_FACTOR = 32


class Stage:
    """Output k belongs to the instant of input `k * ratio`: the filter adds no delay."""

    def __init__(self, rows: int, ratio: float, table: Floats) -> None:
        self.input = SampleBuffer(rows)
        self.step, self._table = round(ratio * ONE), table
        self._reset()

    def run(self, out: SampleBuffer, final: bool) -> None:
        """Appends all that the input allows to `out`. With `final`, pads the end and then starts afresh."""
        source, table = self.input, self._table
        if final:
            source.append(np.zeros((len(source.data), length(table) // 2), np.complex64))
        position = self._position - source.origin * ONE
        if count := outputs_within(source.end - source.origin, position, self.step, table):
            at = out.extend(count)
            interpolate(source.data, position, self.step, table, out.data, at, count)
            self._position += count * self.step
            source.discard(self._position >> FRACTION_BITS)
        if final:
            self._reset()

    def _reset(self) -> None:
        self._position = 0
        self.input.clear()
        self.input.append(np.zeros((len(self.input.data), lead(self._table)), np.complex64))


def plan_stages(rows: int, input_rate: float, output_rate: float, bandwidth: float) -> list[Stage]:
    """Stages that keep ±`bandwidth` Hz, and let nothing alias into it. Equal rates need none."""
    stages, rate = [], input_rate
    while (factor := min(int(rate / output_rate / 2), _LARGEST_FACTOR)) >= 2:
        table = design(bandwidth / rate, 1 / factor - (output_rate - bandwidth) / rate, phases=1)
        stages.append(Stage(rows, factor, table))
        rate /= factor
    ratio = rate / output_rate
    if abs(ratio - 1) > 1e-9:
        phases = 1 if ratio == round(ratio) else 256
        stopband = min(output_rate, rate) - bandwidth  # a rate that is raised has images, not aliases
        stages.append(Stage(rows, ratio, design(bandwidth / rate, stopband / rate, phases)))
    return stages
