"""Takes stray tones out of the band.

Each is modelled as a·exp(j2πfn) on every antenna, and subtracted. After each block the mean of what is left,
e, steers both by a least-squares fit of a line to the last k blocks:

    a += α·e,        f += β·arg(a + e)/(2π·block),        α = 4/k,  β = 6/k²

The notch is about 1/k of a block's resolution wide, so it takes next to nothing from a signal. A preamble or
a pilot is a tone too, so the engine keeps the notch only if acquisition does better with it.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.dsp.buffer import SampleBuffer, View
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import C8_2D, C16_1D, C16_2D, F4_1D, F4_2D, F8_1D, Record
from blindrx.dsp.lines import rotation, strongest
from blindrx.dsp.spectra import periodograms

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


@kernel
def _mark_peaks(parts: F4_2D, width: float, least_share: float, mean: F4_1D, peaks: F4_1D) -> bool:
    """From each part's power in bins, of which `width` make one independent one. False if there are none."""
    size, total = len(mean), v.zeros()
    for k in range(0, size, v.LANES):
        least = most = power = v.load(parts, (0, k))
        for part in range(1, _PARTS):
            own = v.load(parts, (part, k))
            least, most, power = v.minimum(least, own), v.maximum(most, own), power + own
        v.store(mean, k, power * v.splat(1 / _PARTS))
        v.store(parts, (0, k), v.where_less(most * v.splat(_STEADY**2), least, least, v.zeros()))
        total += power
    floor, found = least_share / (1.5 * width) * v.total(total) / _PARTS, False
    for k in range(size):
        if parts[0, k] > 0 and mean[k] > floor and mean[k] >= mean[k - 1] and mean[k] > mean[k + 1 - size]:
            below = 0
            for near in range(-(_NEIGHBOURS // 2), _NEIGHBOURS // 2 + 1):
                below += parts[0, k] > _STANDS_OUT * mean[(k + int(near * width)) & (size - 1)]
            if below > _NEIGHBOURS // 2:
                peaks[k], found = mean[k], True
    return found


@entry(allocates=True)
def _peaks(window: C8_2D, length: int, least_share: float) -> tuple[bool, Floats]:
    """Whether parts of this length share any, and the power of those in each bin."""
    parts, hop = scratch.samples(_PARTS * len(window), length), (window.shape[1] - length) // (_PARTS - 1)
    for row in range(len(parts)):
        antenna, first = row % len(window), row // len(window) * hop
        for n in range(length):
            parts[row, n] = window[antenna, first + n]
    power = periodograms(parts, 0, length // 2, _PARTS)
    work = scratch.floats(2, power.shape[1])
    return _mark_peaks(power, power.shape[1] / length, least_share, work[0], work[1]), work[1]


def find_tones(window: Samples, first_window: int, least_share: float) -> Tones | None:
    """Those that last through a window with at least this share of its power, at its first sample."""
    length = min(window.shape[1] // _PARTS, _MOST_PART)
    has_any, powers = _peaks(window, length, least_share)
    if not has_any:
        return None
    found, size, count = [], len(powers), min(window.shape[1], _PARTS * _MOST_PART)
    for peak in np.argsort(-powers)[: min(np.count_nonzero(powers), _MOST_TONES)]:
        mixed, span = window[:, :count] * rotation(-peak / size, count), length // 8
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
