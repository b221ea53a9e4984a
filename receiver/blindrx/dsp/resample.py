"""Polyphase resampling at any ratio.

Positions and steps are fixed-point, in units of 1/ONE of an input sample, so that they add up exactly
however the input is cut. A position names the first sample under the filter: the output belongs to the
instant `position / ONE + lead(table)`. Cost: one multiply-add of a vector for each 8 taps and output.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import i0

from blindrx.arrays import Array, Floats, Samples, aligned
from blindrx.dsp.buffer import SLACK
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, entry, inline
from blindrx.dsp.jit.types import C8_2D, F4_2D

FRACTION_BITS = 32
ONE = 1 << FRACTION_BITS


@lru_cache(maxsize=32)
def design(passband: float, stopband: float, phases: int = 256, rejection_db: float = 70.0) -> Floats:
    """A Kaiser low-pass with edges in cycles per input sample, as a table for `interpolate`.

    Row p delays by p / phases of a sample, and holds each tap twice, for I and for Q. Rounding the
    delay to one of 256 phases leaves an error below -55 dB. A whole-number step needs only one phase.
    """
    taps = 8 * math.ceil((rejection_db - 8) / (14.36 * (stopband - passband)) / 8)
    t = np.arange(taps) - (taps // 2 - 1) - np.arange(phases + 1)[:, None] / phases
    window = i0(0.1102 * (rejection_db - 8.7) * np.sqrt(np.maximum(1 - (2 * t / taps) ** 2, 0)))
    rows = np.sinc((passband + stopband) * t) * window
    table = aligned(phases + 1, 2 * taps, dtype=np.float32)
    table[:] = np.repeat(rows / rows.sum(1, keepdims=True), 2, axis=1)
    return table


@either
def length(table: Floats) -> int:
    """How many input samples an output reads."""
    return int(table.shape[1]) // 2


@either
def lead(table: Floats) -> int:
    """How many of them lie before its instant."""
    return length(table) // 2 - 1


def outputs_within(end: int, position: int, step: int, table: Floats) -> int:
    """How many outputs read only samples before `end`."""
    return max(((end - length(table) + 1) * ONE - 1 - position) // step + 1, 0)


@inline
def _phase(position: int, table: Floats) -> int:
    return int(((position & (ONE - 1)) * (table.shape[0] - 1) + ONE // 2) >> FRACTION_BITS)


@inline
def _products(x: Samples, row: int, position: int, table: Floats) -> v.Vector:
    at, phase = position >> FRACTION_BITS, _phase(position, table)
    sums = v.load(x, (row, at)) * v.load(table, (phase, 0))
    k = 8
    while 2 * k < table.shape[1]:
        sums += v.load(x, (row, at + k)) * v.load(table, (phase, 2 * k))
        k += 8
    return sums


@inline
def _two(x: Samples, row: int, position: int, step: int, last: int, table: Floats) -> v.Vector:
    first = _products(x, row, min(position, last), table)
    return v.pair_sums(first, _products(x, row, min(position + step, last), table))


@inline
def _four(x: Samples, row: int, position: int, step: int, last: int, table: Floats) -> v.Vector:
    first = _two(x, row, position, step, last, table)
    return v.pair_sums(first, _two(x, row, position + 2 * step, step, last, table))


@entry
def interpolate(x: C8_2D, position: int, step: int, table: F4_2D, out: C8_2D, at: int, count: int) -> None:
    """Writes `count` outputs for each row of `x` from column `at`, and spoils up to 7 columns more."""
    last = position + (count - 1) * step
    for row in range(x.shape[0]):
        for n in range(0, count, 8):
            p = position + n * step
            low, high = _four(x, row, p, step, last, table), _four(x, row, p + 4 * step, step, last, table)
            v.store(out, (row, at + n), v.pair_sums(low, high))


@entry
def retime(x: C8_2D, position: int, step: int, table: F4_2D, out: C8_2D, at: int, count: int) -> None:
    """As `interpolate`, but faster for 16 taps and a step within 150 ppm of one.

    Each 32 outputs then share a phase, which adds an error below -55 dB, and makes the result depend on
    where calls begin. It may read and spoil 32 columns more.
    """
    if abs(step - ONE) > ONE // 6666 or table.shape[1] != 32:
        interpolate(x, position, step, table, out, at, count)
        return
    for row in range(x.shape[0]):
        for n in range(0, count, 32):
            middle = max(position + n * step + 31 * (step - ONE) // 2, 0)
            first, phase = row * x.shape[1] + (middle >> FRACTION_BITS), _phase(middle, table)
            a = b = c = d = v.zeros()
            for k in range(8):  # taps k and k + 8 share their loads
                early, late = v.splat(table[phase, 2 * k]), v.splat(table[phase, 2 * k + 16])
                x1, x2, x3 = v.load(x, first + k + 8), v.load(x, first + k + 16), v.load(x, first + k + 24)
                a, b = a + early * v.load(x, first + k) + late * x1, b + early * x1 + late * x2
                c, d = c + early * x2 + late * x3, d + early * x3 + late * v.load(x, first + k + 32)
            v.store(out, (row, at + n), a)
            v.store(out, (row, at + n + 8), b)
            v.store(out, (row, at + n + 16), c)
            v.store(out, (row, at + n + 24), d)


def resample(samples: Array, start: float, step: float, count: int, table: Floats) -> Samples:
    """The values of (rows, n) samples at `start + step * k`, for k below `count`. Outside them is zero."""
    position, stride = round((start - lead(table)) * ONE), round(step * ONE)
    before = max(-(position >> FRACTION_BITS), 0)
    reach = ((position + count * stride) >> FRACTION_BITS) + length(table)
    padded = np.zeros((len(samples), before + max(reach, samples.shape[1])), np.complex64)
    padded[:, before : before + samples.shape[1]] = samples
    out = np.empty((len(samples), count + SLACK), np.complex64)
    interpolate(padded, position + before * ONE, stride, table, out, 0, count)
    return out[:, :count]
