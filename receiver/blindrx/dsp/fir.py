"""Filters over several rows at once, and the correlations from which they are fitted.

Output n is the sum over rows r and lags k of taps[r, k] · x[r, at + n + k]: the oldest sample comes
first, and nothing is conjugated. Y is the matrix whose row n holds those samples, so z = Y·taps.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import SLACK
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import float32
from blindrx.dsp.jit.types import C8_1D, C8_2D, I8_1D

_OVERREAD = 40  # columns past those that it needs, which a kernel here may read or write
_Sums = tuple[v.Vector, ...]


@inline
def _accumulate(sums: _Sums, tap: complex, x0: v.Vector, x1: v.Vector, x2: v.Vector, x3: v.Vector) -> _Sums:
    """The first four sums get the samples times the tap's real part, and the others times its imaginary."""
    real, imag = v.splat(tap.real), v.splat(tap.imag)
    return (
        sums[0] + x0 * real, sums[1] + x1 * real, sums[2] + x2 * real, sums[3] + x3 * real,
        sums[4] + x0 * imag, sums[5] + x1 * imag, sums[6] + x2 * imag, sums[7] + x3 * imag,
    )  # fmt: skip


@entry
def filter_rows(x: C8_2D, at: int, taps: C8_2D, out: C8_1D, count: int) -> None:
    """Filters the first len(taps) rows of x. Reads and writes as if `count` were a multiple of 32."""
    paired, zero = taps.shape[1] // 16 * 16, v.zeros()
    for n in range(0, count, 32 if v.WIDE else 16):
        sums: _Sums = (zero, zero, zero, zero, zero, zero, zero, zero)
        for row in range(taps.shape[0]):
            first = row * x.shape[1] + at + n
            for block in range(0, paired, 16):  # taps k and k + 8 share their loads
                for k in range(block, block + 8):
                    x0, x1, x2 = v.load(x, first + k), v.load(x, first + k + 8), v.load(x, first + k + 16)
                    x3, x4 = v.load(x, first + k + 24), v.load(x, first + k + 32)
                    sums = _accumulate(sums, taps[row, k], x0, x1, x2, x3)
                    sums = _accumulate(sums, taps[row, k + 8], x1, x2, x3, x4)
            for k in range(paired, taps.shape[1]):
                x0, x1 = v.load(x, first + k), v.load(x, first + k + 8)
                x2, x3 = v.load(x, first + k + 16), v.load(x, first + k + 24)
                sums = _accumulate(sums, taps[row, k], x0, x1, x2, x3)
        a0, a1, a2, a3, b0, b1, b2, b3 = sums
        v.store(out, n, v.plus_j(a0, b0))
        v.store(out, n + 8, v.plus_j(a1, b1))
        if v.WIDE:  # otherwise these sums are never used, and the compiler drops them with their loads
            v.store(out, n + 16, v.plus_j(a2, b2))
            v.store(out, n + 24, v.plus_j(a3, b3))


@inline
def _correlate_eight(sums: _Sums, x: Samples, at: int, now: v.Vector, before: v.Vector) -> _Sums:
    """Four sums get x·e lane by lane at lags 0, 1, 8 and 9, and the others the same with e swapped."""
    x0, x1, now_swapped, before_swapped = v.load(x, at), v.load(x, at + 1), v.swap(now), v.swap(before)
    return (
        sums[0] + x0 * now, sums[1] + x1 * now, sums[2] + x0 * before, sums[3] + x1 * before,
        sums[4] + x0 * now_swapped, sums[5] + x1 * now_swapped,
        sums[6] + x0 * before_swapped, sums[7] + x1 * before_swapped,
    )  # fmt: skip


@kernel
def correlate(x: Samples, x_at: int, e: Samples, e_at: int, count: int, out: Array) -> None:
    """out[k] = Σ conj(x[x_at + n + k]) · e[e_at + n], with both indices counting through flat arrays.

    Lags k and k + 8 share their loads, so it reads up to 16 samples of x more.
    """
    zero, whole = v.zeros(), count // 8 * 8
    for block in range(0, len(out), 16):
        for k in range(block, min(block + 8, len(out)), 2 if v.WIDE else 1):
            sums: _Sums = (zero, zero, zero, zero, zero, zero, zero, zero)
            before = zero
            for n in range(0, whole, 8):
                now = v.load(e, e_at + n)
                sums, before = _correlate_eight(sums, x, x_at + n + k, now, before), now
            a0, a1, a8, a9, b0, b1, b8, b9 = sums
            _, _, a8, a9, _, _, b8, b9 = _correlate_eight(sums, x, x_at + whole + k, zero, before)
            straight = v.pair_sums(v.pair_sums(a0, a8), v.pair_sums(a1, a9) if v.WIDE else zero)
            crossed = v.pair_sums(v.pair_sums(b0, b8), v.pair_sums(b1, b9) if v.WIDE else zero)
            totals = v.pair_sums(straight, crossed)
            reals, imags = totals + v.swap(totals), totals - v.swap(totals)
            for i in range(4 if v.WIDE else 2):
                lag = k + i // 2 + i % 2 * 8
                if lag < len(out):
                    out[lag] = complex(v.lane(reals, 2 * i), v.lane(imags, 8 + 2 * i))
    for n in range(whole, count):
        for k in range(len(out)):
            out[k] += x.flat[x_at + n + k].conjugate() * e.flat[e_at + n]


@entry
def gram(x: C8_2D, at: int, count: int, bounds: I8_1D, out: C8_2D, edge: C8_2D) -> None:
    """out = YᴴY / count, where row r of x fills columns bounds[r] to bounds[r + 1] of Y.

    Only the first row and column of each block are correlated; the rest follow along the diagonals,
    which makes the cost linear in the taps. `edge` is scratch with a row for each of x's. Both it and `out`
    have a vector more than Y's columns, which is spoiled.
    """
    rows, width, scale = len(bounds) - 1, x.shape[1], float32(1 / count)
    for a in range(rows):
        for b in range(rows):
            correlate(x, b * width + at, x, a * width + at, count, edge[a, bounds[b] : bounds[b + 1]])
        for j in range(0, bounds[rows], 8):
            v.store(edge, (a, j), v.load(edge, (a, j)) * v.splat(scale))
            v.store(out, (bounds[a], j), v.load(edge, (a, j)) * v.splat_complex(1 - 1j))
    for a in range(rows):
        for i in range(bounds[a] + 1, bounds[a + 1]):
            leaving = v.splat_complex(x[a, at + i - bounds[a] - 1]) * v.splat(scale)
            entering = v.splat_complex(x[a, at + i - bounds[a] - 1 + count]) * v.splat(scale)
            for b in range(rows):
                left = bounds[b]
                for j in range(0, bounds[b + 1] - left - 1, 8):
                    change = v.multiply_conjugate(v.load(x, (b, at + count + j)), entering)
                    change -= v.multiply_conjugate(v.load(x, (b, at + j)), leaving)
                    v.store(out, (i, left + j + 1), v.load(out, (i - 1, left + j)) + change)
                out[i, left] = edge[b, i]


def padded(*parts: Array) -> Samples:
    """Equally long (rows, n) parts on top of each other, with room after them for kernels."""
    count, row = parts[0].shape[1], 0
    copy = np.empty((sum(map(len, parts)), count + SLACK), np.complex64)
    copy[:, count:] = 0
    for part in parts:
        copy[row : (row := row + len(part)), :count] = part
    return copy


def outputs(x: Samples, taps: Array, count: int) -> Samples:
    """The first `count` outputs of rows that are `padded`."""
    if x.shape[1] < count + taps.shape[1] - 1 + _OVERREAD or len(taps) > len(x):
        raise ValueError(f"rows of shape {x.shape} have no {count} outputs for taps of shape {taps.shape}")
    out = np.empty(count + _OVERREAD, np.complex64)
    filter_rows(x, 0, np.ascontiguousarray(taps, np.complex64), out, count)
    return out[:count]


def apply(rows: Array, taps: Array) -> Samples:
    """Every output whose window lies inside the rows."""
    count = rows.shape[1] - taps.shape[1] + 1
    return outputs(padded(rows), taps[: len(rows)], count) if count > 0 else np.zeros(0, np.complex64)


@lru_cache(maxsize=64)
def _bounds(lags: tuple[int, ...]) -> tuple[Array, int]:
    """Also the columns that a row needs besides one for each output."""
    if min(lags) < 1:
        raise ValueError(f"each row needs lags, and they have {lags}")
    return np.array([0, *accumulate(lags)], np.int64), max(lags) + _OVERREAD


@entry(allocates=True)
def _covariance(x: C8_2D, at: int, count: int, bounds: I8_1D) -> Samples:
    size = bounds[len(x)]
    both: Samples = scratch.samples(size + len(x), (size + 14) // 8 * 8)
    gram(x, at, count, bounds, both[:size], both[size:])
    return both[:size]


def covariance(x: Samples, count: int, lags: tuple[int, ...], at: int = 0) -> Samples:
    """YᴴY / count, for Y with lags[r] columns from row r of `padded` rows, from column `at`.

    The columns after the square part are there for vector kernels, and mean nothing.
    """
    bounds, room = _bounds(lags)
    if len(lags) != len(x) or not 0 <= at < at + count <= x.shape[1] - room:
        raise ValueError(f"rows of shape {x.shape} cannot have {count} outputs with lags {lags}")
    return _covariance(x, at, count, bounds)
