"""From working samples to columns: mix, filter, resample, and take the turn off. See `layout`."""

import math
from typing import NamedTuple

from blindrx.arrays import Floats, aligned
from blindrx.dsp.buffer import SLACK
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scalar import phasor
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, Record
from blindrx.dsp.loops import Sampler, advance
from blindrx.dsp.resample import ONE, length, retime

_PIECE = 128  # columns at a time


class Course(Record):
    backward: bool
    mirror: int
    """Going backward, the sampler's sample k is working sample mirror − k."""
    turned: int
    """The number of the next column, modulo 8."""


class Sampling(NamedTuple):
    sampler: Sampler
    """At the first sample under the interpolator, for the next column."""
    course: Course
    interpolator: F4_2D
    turns: C8_1D
    """What takes the turn off 16 columns. It is empty where there is none."""
    mixed: C8_2D
    resampled: C8_2D


def new_sampling(interpolator: Floats, antennas: int, samples_per_symbol: float, has_turn: bool) -> Sampling:
    span = math.ceil(1.1 * _PIECE * samples_per_symbol) + length(interpolator) + SLACK
    scratch = aligned(antennas, span // 8 * 8), aligned(antennas, 2 * _PIECE + SLACK)
    return Sampling(Sampler.new(), Course.new(), interpolator, aligned(16 * has_turn), *scratch)


@inline
def aim(s: Sampling, turn: float, column: int, mirror: int) -> None:
    """`column` numbers the next one. With a `mirror` from 0 up it goes backward, and the numbers fall."""
    sign = 1 if mirror < 0 else -1
    s.course.backward, s.course.mirror, s.course.turned = mirror >= 0, mirror, sign * column % 8
    for n in range(len(s.turns)):
        s.turns[n] = phasor(-sign * turn * n)


@inline
def _mix(s: Sampling, data: C8_2D, origin: int, end: int, count: int) -> None:
    """Samples outside the buffer are zero."""
    sampler, mixed, source, at = s.sampler, s.mixed, data, s.sampler.whole - origin
    if s.course.backward or at < 0 or sampler.whole + count > end:
        for row in range(len(data)):
            for n in range(count):
                index = s.course.mirror - sampler.whole - n if s.course.backward else sampler.whole + n
                mixed[row, n] = data[row, index - origin] if origin <= index < end else 0
        source, at = mixed, 0
    start = sampler.frequency * sampler.fraction - sampler.phase
    first = lanes.phasors(v.splat(start) - v.load(lanes.COUNTING, 0) * v.splat(sampler.frequency))
    eighth = phasor(-8 * sampler.frequency)
    step, leap = v.splat_complex(eighth), v.splat_complex((eighth * eighth) * (eighth * eighth))
    for row in range(len(data)):
        a = first  # four rotors, since each must wait for its own last turn
        b = v.multiply(a, step)
        c, d = v.multiply(a, v.multiply(step, step)), v.multiply(b, v.multiply(step, step))
        for n in range(0, count, 32):
            v.store(mixed, (row, n), v.multiply(a, v.load(source, (row, at + n))))
            v.store(mixed, (row, n + 8), v.multiply(b, v.load(source, (row, at + n + 8))))
            v.store(mixed, (row, n + 16), v.multiply(c, v.load(source, (row, at + n + 16))))
            v.store(mixed, (row, n + 24), v.multiply(d, v.load(source, (row, at + n + 24))))
            a, b, c, d = v.multiply(a, leap), v.multiply(b, leap), v.multiply(c, leap), v.multiply(d, leap)


@kernel
def fill(s: Sampling, data: C8_2D, origin: int, end: int, rows: C8_2D, column: int, count: int) -> None:
    """Writes the next `count` columns into the rows from `column`, and spoils up to 7 more."""
    sampler = s.sampler
    for done in range(0, count, _PIECE):
        size = min(count - done, _PIECE)
        _mix(
            s, data, origin, end, int(sampler.fraction + 2 * size * sampler.step) + length(s.interpolator) + 1
        )
        position, step = round(sampler.fraction * ONE), round(sampler.step * ONE)
        retime(s.mixed, position, step, s.interpolator, s.resampled, 0, 2 * size)
        for antenna in range(len(data)):
            for n in range(0, size, 8):
                a, b = v.load(s.resampled, (antenna, 2 * n)), v.load(s.resampled, (antenna, 2 * n + 8))
                even, odd = v.even_pairs(a, b), v.odd_pairs(a, b)
                if len(s.turns):
                    turns = v.load(s.turns, s.course.turned)
                    even, odd = v.multiply(even, turns), v.multiply(odd, turns)
                v.store(rows, (2 * antenna, column + done + n), even)
                v.store(rows, (2 * antenna + 1, column + done + n), odd)
        s.course.turned = (s.course.turned + size) % 8
        advance(sampler, 2 * size * sampler.step)
