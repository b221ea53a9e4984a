"""What is done for each channel of an input: its centre is moved to zero, and its rate lowered."""

import math
from collections import deque

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.buffer import SampleBuffer
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import phasor
from blindrx.dsp.jit.types import C8_1D, C8_2D
from blindrx.dsp.lines import rotation
from blindrx.dsp.resample import ONE
from blindrx.frontend.decimator import plan_stages
from blindrx.frontend.guard import TILE
from blindrx.settings import Settings

_LEAKAGE = 10**-6.2


@entry
def _mix(
    x: C8_1D, wave: C8_1D, phase: float, frequency: float, swap: bool, out: C8_2D, row: int, at: int
) -> None:
    """It reads and spoils up to 7 samples past the end."""
    for first in range(0, len(x), TILE):
        start = v.splat_complex(phasor(phase))
        for n in range(0, min(TILE, len(x) - first), 8):
            samples = v.swap(v.load(x, first + n)) if swap else v.load(x, first + n)
            v.store(out, (row, at + first + n), v.multiply(samples, v.multiply(v.load(wave, n), start)))
        phase = (phase + frequency * TILE) % 1.0


class Tuner:
    """Delivers a `Conditioner`'s samples at `rate`, with ±`bandwidth` Hz of the channel kept."""

    def __init__(self, settings: Settings, rate: float, bandwidth: float) -> None:
        self._sample_rate, self._swap, self._phase = settings.sample_rate, settings.swap_iq, 0.0
        self._stages = plan_stages(settings.antennas, settings.sample_rate, rate, bandwidth)
        self._output = SampleBuffer(settings.antennas)
        self._buffers = [stage.input for stage in self._stages] + [self._output]
        self.ratio = math.prod(stage.step / ONE for stage in self._stages)
        """Input samples for each working sample."""
        self.leakage = _LEAKAGE if self._stages else 0.0
        """The share of a signal outside the channel that may come through all the same."""
        self._retunes: deque[tuple[int, float]] = deque()
        self._taken = 0
        self._tune(settings.center_offset)

    def retune(self, center_offset: float, after: int = 0) -> None:
        """Once so many more samples have been taken, with no step in phase."""
        self._retunes.append((self._taken + after, center_offset))

    def _tune(self, center_offset: float) -> None:
        self._frequency = -center_offset / self._sample_rate
        self._wave = rotation(self._frequency, TILE)

    def process(self, samples: Samples, final: bool = False) -> Samples:
        """The result is valid until the next call. After a `final` one, the filters start afresh."""
        mixes = self._frequency or self._phase or self._swap or self._retunes
        if not (mixes or self._stages) or not (samples.shape[1] or final):
            return samples
        self._output.clear()
        first = self._buffers[0]
        if mixes:
            self._mix_into(first, samples)
        else:
            first.append(samples)
        for stage, out in zip(self._stages, self._buffers[1:], strict=True):
            stage.run(out, final)
        return self._output.data[:, : self._output.end]

    def _mix_into(self, out: SampleBuffer, samples: Samples) -> None:
        while samples.shape[1]:
            while self._retunes and self._retunes[0][0] <= self._taken:
                self._tune(self._retunes.popleft()[1])
            count = min(samples.shape[1], self._retunes[0][0] - self._taken if self._retunes else 1 << 62)
            at, oscillator = out.extend(count), (self._wave, self._phase, self._frequency, self._swap)
            for row, x in enumerate(samples):
                _mix(np.ascontiguousarray(x[:count]), *oscillator, out.data, row, at)
            self._phase = (self._phase + self._frequency * count) % 1.0
            samples, self._taken = samples[:, count:], self._taken + count
