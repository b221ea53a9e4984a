"""Long FFTs of tapered and padded samples, in one call. Acquisition takes a dozen of them for each burst.

With N = 16·M, n = 16·m + l and k = i + M·j:

    X[k] = Σₗ exp(−j2π·lj/16) · exp(−j2π·li/N) · Σₘ x[n]·exp(−j2π·mi/M)

The inner sums are the 16 transforms of one batch (see `fft`), and the outer ones are batches of 16 points.
"""

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.dsp import fft
from blindrx.dsp.jit import lanes, scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, I8_1D


@inline
def _taper(x: C8_1D, length: int, edge: int, rows: F4_2D) -> None:
    """sin² rises from 0 over `edge` samples, and falls again."""
    for m in range(len(rows)):
        z, n = lanes.load(x, 16 * m), v.load(lanes.NUMBERS, 0) + v.splat(16 * m)
        if edge > 1 and (16 * m < edge or length - edge - 16 < 16 * m < length):
            inside = v.minimum(n, v.splat(length - 1) - n) * v.splat(1 / (edge - 1))
            sine = lanes.cis(v.minimum(inside, v.splat(1)) * v.splat(0.25))[1]
            z = lanes.scaled(z, sine * sine)
        lanes.put(rows, m, z)


@kernel
def _transform(
    x: C8_2D, edge: int, inner: fft.Plan, outer: fft.Plan, starts: I8_1D, work: F4_2D, out: C8_2D
) -> None:
    """The last two rows of `out` are scratch."""
    size, m, turned, ones = out.shape[1], out.shape[1] // 16, out[-1], out[-2, :16]
    for lane in range(fft.LANES):
        starts[lane], ones[lane] = 16 * lane, 1
    for row in range(len(x)):
        spectrum = out[row]
        for n in range(x.shape[1]):
            spectrum[n] = x[row, n]
        _taper(spectrum, x.shape[1], edge, work[:m])
        fft.transform(inner, work[:m], work[m:], False)
        for i in range(m):
            turns = lanes.cis(v.load(lanes.NUMBERS, 0) * v.splat(-i / size))
            lanes.store(turned, 16 * i, lanes.times(lanes.get(work, m + i), turns))
        for i in range(0, m, fft.LANES):
            fft.gather(turned[16 * i :], starts, ones, work[:16])
            fft.transform(outer, work[:16], work[16:], False)
            for j in range(16):
                lanes.store(spectrum, i + m * j, lanes.get(work, 16 + j))


@entry(allocates=True)
def spectra(x: C8_2D, least: int, edge: int) -> Samples:
    """The FFT of each row, with `edge` samples at each end tapered.

    Zeros pad them to a power of two, of at least 256 and `least`.
    """
    size = 16 * fft.LANES
    while size < max(least, x.shape[1]):
        size *= 2
    out, work = scratch.samples(len(x) + 2, size), scratch.floats(size // 8, 2 * fft.LANES)
    _transform(x, edge, fft.new_plan(size // 16), fft.new_plan(16), np.zeros(fft.LANES, np.int64), work, out)
    return out[:-2]


@entry(allocates=True)
def periodograms(x: C8_2D, least: int, edge: int, groups: int) -> Floats:
    """The power of their `spectra`, summed over each of so many groups of consecutive rows."""
    bins = spectra(x, least, edge)
    size = bins.shape[1]
    out = scratch.floats(groups, size)
    for row in range(len(x)):
        first = row * groups // len(x) * size
        for k in range(0, size, v.LANES):
            v.store(out, first + k, v.load(out, first + k) + lanes.power(lanes.load(bins, row * size + k)))
    return out
