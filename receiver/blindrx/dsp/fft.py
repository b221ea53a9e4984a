"""Sixteen FFTs at once, one in each vector lane, for use inside kernels.

Row n of a batch (see `jit.lanes`) holds sample or bin n of all 16 transforms. Work on one bin of 16 OFDM
blocks is then plain vector arithmetic. The usual sequence is `gather`, `transform`, that work, and `scatter`.

Neither direction is scaled: X[k] = Σ x[n]·exp(∓j2πkn/N), with k in NumPy's order.
Nothing here checks bounds.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.lanes import IM, RE, Pair, get, minus, plus, put, spread, times
from blindrx.dsp.jit.scalar import phasor
from blindrx.dsp.jit.types import C8_1D, F4_2D, I8_1D

LANES = v.LANES
MAX_SIZE = 2048


class Plan(NamedTuple):
    """The tables for one size."""

    twiddles: C8_1D
    """exp(−j2πn/N)."""
    order: I8_1D
    """The bin that the in-place passes leave in each row."""


@entry(allocates=True)
def new_plan(size: int) -> Plan:
    twiddles, order = scratch.samples(1, size)[0], np.zeros(size, np.int64)
    rotor, step = 1 + 0j, phasor(-1 / size)
    for n in range(size):
        twiddles[n], rotor = rotor, rotor * step
    done, radix = 1, 4 if size & 0x5555555555555555 else 2
    while done < size:
        for digit in range(radix - 1, -1, -1):
            for n in range(done):
                order[digit * done + n] = digit + radix * order[n]
        done, radix = done * radix, 4
    return Plan(twiddles, order)


@cache
def plan(size: int) -> Plan:
    if not 2 <= size <= MAX_SIZE or size & (size - 1):
        raise ValueError(f"the FFT size is {size}, and must be a power of two from 2 to {MAX_SIZE}")
    return new_plan(size)


@inline
def _zip4(a: v.Vector, b: v.Vector, c: v.Vector, d: v.Vector) -> Any:
    """Interleaves four vectors lane by lane."""
    p, q, r, s = v.zip_low(a, c), v.zip_high(a, c), v.zip_low(b, d), v.zip_high(b, d)
    return v.zip_low(p, r), v.zip_high(p, r), v.zip_low(q, s), v.zip_high(q, s)


@inline
def transposed(m: Any) -> Any:
    """The transpose of a tuple of 16 vectors, in 64 shuffles."""
    a, b = _zip4(m[0], m[4], m[8], m[12]), _zip4(m[1], m[5], m[9], m[13])
    c, d = _zip4(m[2], m[6], m[10], m[14]), _zip4(m[3], m[7], m[11], m[15])
    low = _zip4(a[0], b[0], c[0], d[0]) + _zip4(a[1], b[1], c[1], d[1])
    return low + _zip4(a[2], b[2], c[2], d[2]) + _zip4(a[3], b[3], c[3], d[3])


@inline
def _read4(samples: Samples, starts: Array, lane: int, at: int, taper: v.Vector) -> Any:
    return (
        v.multiply(v.load(samples, starts[lane] + at), taper),
        v.multiply(v.load(samples, starts[lane + 1] + at), taper),
        v.multiply(v.load(samples, starts[lane + 2] + at), taper),
        v.multiply(v.load(samples, starts[lane + 3] + at), taper),
    )


@entry
def gather(samples: C8_1D, starts: I8_1D, taper: C8_1D, rows: F4_2D) -> None:
    """Fills a batch: row n of lane l is samples[starts[l] + n]·taper[n], for each n in `taper`, of 8 or more.

    The taper can carry a gain, a window, and the ramp that removes a carrier offset. All 16 starts
    must be valid: repeat one to fill the lanes that are not needed.
    """
    count = len(taper)
    for first in range(0, count, 8):
        at = min(first, count - 8)
        w = v.load(taper, at)
        low = _read4(samples, starts, 0, at, w) + _read4(samples, starts, 4, at, w)
        m = transposed(low + _read4(samples, starts, 8, at, w) + _read4(samples, starts, 12, at, w))
        for n in range(8):
            put(rows, at + n, (m[2 * n], m[2 * n + 1]))


@inline
def _get4(rows: Floats, chosen: Array, at: int) -> Any:
    low = get(rows, chosen[at]) + get(rows, chosen[at + 1])
    return low + get(rows, chosen[at + 2]) + get(rows, chosen[at + 3])


@entry
def scatter(rows: F4_2D, chosen: I8_1D, lanes: int, out: C8_1D, start: int, stride: int) -> None:
    """Empties a batch: out[start + l·stride + i] is row chosen[i] of lane l, for each l below `lanes`."""
    count = len(chosen)
    if count < 8:
        for lane in range(lanes):
            for i in range(count):
                row = chosen[i]
                out[start + lane * stride + i] = complex(rows[row, RE + lane], rows[row, IM + lane])
        return
    for first in range(0, count, 8):
        at = min(first, count - 8)
        m = transposed(_get4(rows, chosen, at) + _get4(rows, chosen, at + 4))
        for lane in range(LANES):  # A fixed count unrolls, which keeps `m` in registers.
            if lane < lanes:
                v.store(out, start + lane * stride + at, m[lane])


@inline
def _butterfly(rows: Floats, at: int, step: int, re: int) -> Any:
    """The 4-point DFT of rows at, at + step..., whose real parts start at column `re`."""
    im = IM - re
    a = v.load(rows, (at, re)), v.load(rows, (at, im))
    b = v.load(rows, (at + step, re)), v.load(rows, (at + step, im))
    c = v.load(rows, (at + 2 * step, re)), v.load(rows, (at + 2 * step, im))
    d = v.load(rows, (at + 3 * step, re)), v.load(rows, (at + 3 * step, im))
    p, q, r, s = plus(a, c), minus(a, c), plus(b, d), minus(b, d)
    return plus(p, r), (q[0] + s[1], q[1] - s[0]), minus(p, r), (q[0] - s[1], q[1] + s[0])


@inline
def _put_from(rows: Floats, row: int, re: int, z: Pair) -> None:
    v.store(rows, (row, re), z[0])
    v.store(rows, (row, IM - re), z[1])


@entry
def transform(tables: Plan, source: F4_2D, result: F4_2D, inverse: bool) -> None:
    """Transforms one batch into another, both in natural order. `source` is spoilt.

    Radix-4 decimation in frequency, in place but for the last pass, which sorts the bins.
    Exchanging real and imaginary parts on the way in and out makes it the inverse.
    """
    twiddles, order = tables
    size, re = len(order), IM if inverse else RE
    span, pitch = size, 1
    while span > 4:
        step = span // 4
        for n in range(step):
            k = n * pitch
            w1, w2, w3 = spread(twiddles[k]), spread(twiddles[2 * k]), spread(twiddles[3 * k])
            for group in range(pitch):
                at = n + group * span
                a, b, c, d = _butterfly(source, at, step, re)
                _put_from(source, at, re, a)
                _put_from(source, at + step, re, times(b, w1))
                _put_from(source, at + 2 * step, re, times(c, w2))
                _put_from(source, at + 3 * step, re, times(d, w3))
        span, pitch = step, 4 * pitch
    if span == 4:
        for at in range(0, size, 4):
            bins = _butterfly(source, at, 1, re)
            for n in range(4):
                _put_from(result, order[at + n], re, bins[n])
    else:
        for at in range(0, size, 2):
            a, b = get(source, at), get(source, at + 1)
            put(result, order[at], plus(a, b))
            put(result, order[at + 1], minus(a, b))
