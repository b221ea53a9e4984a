"""Finds the carrier of roughly equalized symbols, from the line that is left without their modulation.

A steady carrier shows best over all the symbols, and one that drifts, jumps or comes and goes over a part of
them. So the strongest line is sought in stretches of every length, and then grown for as long as a ramp in
frequency explains the rest.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_1D
from blindrx.dsp.lines import power_of, strongest

_SHORTEST = 64
_COHERENT = 0.5  # the share of the power in a line that leaves nothing to gain
_RAMPS = np.arange(-4, 5) / 2  # in steps that turn the ends of a stretch by a quarter of a cycle


class Carrier(NamedTuple):
    """It holds from symbol `first` to `end`, and has `frequency` in their middle."""

    first: int
    end: int
    frequency: float
    """Cycles a symbol."""
    ramp: float
    """Its change at each symbol."""
    strength: float
    """That of its line, less what noise reaches."""

    def over(self, m: int) -> "Carrier":
        """One of the m carriers that have this mth harmonic."""
        return self._replace(frequency=self.frequency / m, ramp=self.ramp / m)


@entry
def _chirp(frequency: float, ramp: float, count: int, out: C8_1D) -> None:
    for n in range(count):
        t = n - (count - 1) / 2
        cycles = (frequency + ramp * t / 2) * t
        out[n] = complex(1, 1) * (cycles - np.floor(cycles))
    for n in range(0, count, 8):
        v.store(out, n, lanes.phasors(v.load(out, n)))


def chirp(frequency: float, ramp: float, count: int) -> Samples:
    """exp(j2π(frequency·t + ramp·t²/2)), for t counted from the middle."""
    out = np.zeros(count + 8, np.complex64)
    _chirp(frequency, ramp, count, out)
    return out[:count]


def _heights(series: Array) -> Array:
    """The strength of the strongest line in each of (candidates, rows, n) series."""
    power = power_of(fft.fft(series, fft.next_fast_len(2 * series.shape[-1]))).sum(1)
    return np.asarray(power.max(1) / (power.mean(1) + 1e-30))


def follow_line(series: Array) -> Carrier:
    """The line that (rows, n) series share, such as the output of `Alphabet.strip`."""
    count = series.shape[1]
    whole = strongest(series)
    first, length, ramp, height = 0, count, 0.0, whole.strength
    part = count // 2
    while part >= _SHORTEST and part > height and height < _COHERENT * count:
        heights = _heights(series[:, : count // part * part].reshape(len(series), -1, part).swapaxes(0, 1))
        if heights.max() > height:
            first, length, height = int(heights.argmax()) * part, part, float(heights.max())
        part //= 2
    if length == count and height >= _COHERENT * count:
        return Carrier(0, count, whole.frequency, 0.0, height - math.log(count))
    tried = length
    while True:
        starts = {min(max(first + (length - tried) * n // 2, 0), count - tried) for n in range(3)}
        ramps = ramp + _RAMPS * (4 / tried**2)
        undone = np.array([[chirp(0.0, -one, tried)] for one in ramps.tolist()])
        options = [(_heights(series[:, at : at + tried] * undone), at) for at in sorted(starts)]
        heights, at = max(options, key=lambda option: option[0].max())
        if heights.max() > height + 1:
            first, length, ramp, height = at, tried, float(ramps[heights.argmax()]), float(heights.max())
        elif tried > length:
            break
        if tried == count:
            break
        tried = min(2 * tried, count)
    line = (
        strongest(series[:, first : first + length] * chirp(0.0, -ramp, length))
        if ramp or length < count
        else whole
    )
    return Carrier(first, first + length, line.frequency, ramp, line.strength - math.log(count))
