"""Takes stray tones out of the band.

Each is modelled as a·exp(j2πfn) on every antenna, and subtracted. After each block the mean of what is left,
e, steers both by a least-squares fit of a line to the last k blocks:

    a += α·e,        f += β·arg(a + e)/(2π·block),        α = 4/k,  β = 6/k²

The notch is about 1/k of a block's resolution wide, so it takes next to nothing from a signal. A preamble or
a pilot is a tone too, so the engine keeps the notch only if acquisition does better with it.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from blindrx.arrays import Floats, Samples
from blindrx.dsp.buffer import SampleBuffer, View
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import C8_2D, C16_1D, C16_2D, F4_1D, F8_1D, U1_1D, Record
from blindrx.dsp.lines import power_of, rotation, strongest

_MOST_TONES = 4
_PARTS, _MOST_PART = 4, 8192  # of a window, in each of which a tone must show
_NEIGHBOURS = 33  # bins that give the background
_STANDS_OUT = 8.0  # over their median, in the part where it is weakest
_STEADY = 0.6  # its least power over its largest
_BLOCKS, _MOST_BLOCKS = 8, 64  # in the first window of a waveform, and in the longest memory


class _Progress(Record):
    block: int
    filled: int
    blocks: float


class Tones(NamedTuple):
    """They hold at one sample."""

    progress: _Progress
    frequencies: F8_1D
    rotors: C16_1D
    amplitudes: C16_2D
    """(tones, antennas), like the sums of what is left."""
    sums: C16_2D

    def copied(self, direction: int = 1) -> Self:
        """With −1, for the samples before, in reverse."""
        rotors = self.rotors * np.exp(1j * np.pi * (direction - 1) * self.frequencies)
        state = self.frequencies * direction, rotors, self.amplitudes.copy(), np.zeros_like(self.sums)
        return type(self)(self.progress.copied(), *state)

    def without(self, samples: Samples) -> Samples:
        """Takes the next samples."""
        result = np.array(samples, order="C")
        _cancel(self, result)
        return result


@entry
def _cancel(t: Tones, data: C8_2D) -> None:
    s, done = t.progress, 0
    while done < data.shape[1]:
        count = min(s.block - s.filled, data.shape[1] - done)
        for tone in range(len(t.frequencies)):
            rotor = step = phasor(t.frequencies[tone])
            for row in range(len(data)):
                rotor, amplitude, total = t.rotors[tone], t.amplitudes[tone, row], t.sums[tone, row]
                for n in range(done, done + count):
                    left = data[row, n] - amplitude * rotor
                    data[row, n], total, rotor = left, total + left * rotor.conjugate(), rotor * step
                t.sums[tone, row] = total
            t.rotors[tone] = rotor / abs(rotor)
        done, s.filled = done + count, (s.filled + count) % s.block
        if s.filled:
            return
        s.blocks = min(s.blocks + 1, _MOST_BLOCKS)
        for tone in range(len(t.frequencies)):
            turn, power = 0.0, 1e-30
            for row in range(len(data)):
                error, amplitude = t.sums[tone, row] / s.block, t.amplitudes[tone, row]
                turn += (error * amplitude.conjugate()).imag
                power += squared(amplitude) + squared(error)
                t.amplitudes[tone, row], t.sums[tone, row] = amplitude + error * (4 / s.blocks), 0
            t.frequencies[tone] += 6 / s.blocks**2 * turn / (power * 2 * math.pi * s.block)


@lru_cache(maxsize=16)
def _taper(size: int) -> Floats:
    return np.hanning(size).astype(np.float32)


@entry
def _mark_peaks(least: F4_1D, mean: F4_1D, most: F4_1D, floor: float, is_peak: U1_1D) -> None:
    """Takes each bin's power over the parts."""
    size = len(mean)
    for k in range(size):
        is_steady = mean[k] > floor and least[k] > _STEADY**2 * most[k]
        if is_steady and mean[k] >= mean[k - 1] and mean[k] > mean[(k + 1) % size]:
            below = 0
            for near in range(k - _NEIGHBOURS // 2, k + _NEIGHBOURS // 2 + 1):
                below += least[k] > _STANDS_OUT * mean[near % size]
            is_peak[k] = below > _NEIGHBOURS // 2


def find_tones(window: Samples, first_window: int, least_share: float) -> Tones | None:
    """Those that last through a window with at least this share of its power, at its first sample."""
    size = fft.prev_fast_len(min(window.shape[1] // _PARTS, _MOST_PART))
    hop = (window.shape[1] - size) // (_PARTS - 1)
    parts = np.array([window[:, n * hop : n * hop + size] for n in range(_PARTS)]) * _taper(size)
    power = power_of(fft.fft(parts, overwrite_x=True)).sum(1)
    mean, is_peak = power.sum(0) / _PARTS, np.zeros(size, np.uint8)
    _mark_peaks(power.min(0), mean, power.max(0), least_share / 1.5 * float(mean.sum()), is_peak)
    peaks = is_peak.nonzero()[0]
    if not len(peaks):
        return None
    found, count = [], min(window.shape[1], _PARTS * _MOST_PART)
    for peak in peaks[np.argsort(-mean[peaks])][:_MOST_TONES]:
        mixed, span = window[:, :count] * rotation(-peak / size, count), size // 8
        offset = (
            strongest(mixed[:, : count // span * span].reshape(len(window), -1, span).mean(2)).frequency
            / span
        )
        found.append((peak / size + offset, mixed @ rotation(-offset, count) / count))
    frequencies, amplitudes = np.array([f for f, _ in found]), np.array([a for _, a in found], complex)
    block = max(first_window // _BLOCKS, 1)
    progress = _Progress.new(block=block, blocks=min(max(4 * count / block, 4 * _BLOCKS), _MOST_BLOCKS))
    return Tones(progress, frequencies, np.ones(len(found), complex), amplitudes, np.zeros_like(amplitudes))


class Notch:
    """A copy of a buffer from sample `floor`, without the tones that hold at sample `start`."""

    def __init__(self, tones: Tones, source: View, floor: int, start: int, gain: float) -> None:
        self._tones, self._gain, self.buffer = tones.copied(), gain, SampleBuffer(len(source.data), floor)
        before = tones.copied(-1).without(source.between(floor, start)[:, ::-1])
        self.buffer.append(before[:, ::-1] * np.float32(gain))

    def view(self, source: View) -> View:
        if source.end > self.buffer.end:
            self.buffer.append(self._tones.without(source.between(self.buffer.end, source.end)), self._gain)
        return self.buffer.view()
