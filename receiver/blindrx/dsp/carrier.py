"""Finds the carrier of roughly equalized symbols, from the line that is left without their modulation.

A steady carrier shows best over all the symbols, and one that drifts, jumps or comes and goes over a part of
them. So the strongest line is sought in stretches of every length, and then grown for as long as a ramp in
frequency explains the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit import lanes, scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_2D
from blindrx.dsp.lines import peak_of, strongest
from blindrx.dsp.spectra import periodograms

_SHORTEST = 64
_COHERENT = 0.5  # the share of the power in a line that leaves nothing to gain
_RAMPS = [n / 2 for n in range(-4, 5)]  # in steps that turn the ends of a stretch by a quarter of a cycle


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


@entry(allocates=True)
def chirp(frequency: float, ramp: float, count: int) -> Samples:
    """exp(j2π(frequency·t + ramp·t²/2)), for t counted from the middle."""
    out: Samples = scratch.samples(1, count + 8)[0]
    for n in range(count):
        t = n - (count - 1) / 2
        cycles = (frequency + ramp * t / 2) * t
        out[n] = complex(1, 1) * (cycles - np.floor(cycles))
    for n in range(0, count, 8):
        v.store(out, n, lanes.phasors(v.load(out, n)))
    return out[:count]


@entry(allocates=True)
def _height(series: C8_2D, first: int, length: int, ramp: float) -> float:
    """The strength of the strongest line in a stretch, without this ramp."""
    part, undone = scratch.samples(len(series), length), chirp(0.0, -ramp, length)
    for row in range(len(series)):
        for n in range(length):
            part[row, n] = series[row, first + n] * undone[n]
    power = periodograms(part, 2 * length, 0, 1)[0]
    at, mean = peak_of(power)
    return float(power[at] / (mean + 1e-30))


def follow_line(series: Array) -> Carrier:
    """The line that (rows, n) series share, such as the output of `Alphabet.strip`."""
    series, count = np.ascontiguousarray(series, np.complex64), series.shape[1]
    whole = strongest(series)
    first, length, ramp, height = 0, count, 0.0, whole.strength
    part = count // 2
    while part >= _SHORTEST and part > height and height < _COHERENT * count:
        best, at = max((_height(series, at, part, 0.0), at) for at in range(0, count - part + 1, part))
        if best > height:
            first, length, height = at, part, best
        part //= 2
    if length == count and height >= _COHERENT * count:
        return Carrier(0, count, whole.frequency, 0.0, height - math.log(count))
    tried = length
    while True:
        starts = {min(max(first + (length - tried) * n // 2, 0), count - tried) for n in range(3)}
        ramps = [ramp + steps * 4 / tried**2 for steps in _RAMPS]
        best, at, steepness = max(
            (_height(series, at, tried, one), at, one) for at in starts for one in ramps
        )
        if best > height + 1:
            first, length, ramp, height = at, tried, steepness, best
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
