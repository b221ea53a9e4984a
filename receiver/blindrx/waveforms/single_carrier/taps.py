"""What acquisition and tracking both do with an equalizer's taps. See `layout` for their order.

Both take Newton's step, taps += R⁻¹·Yᴴ·e, where Y holds the regressors and e the errors. R is the covariance
of the regressors' real and imaginary parts, so one real matrix serves the linear and the widely linear
equalizer.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples, aligned
from blindrx.dsp import fir
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, entry, inline, kernel
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D
from blindrx.dsp.linalg.sweep import swept

_DIFFERENTIATOR = 0.77, -0.17  # weights of the first and second neighbours; within 6% up to the band's edge


class Taps(NamedTuple):
    """Two views of the same numbers."""

    rows: C8_2D
    flat: C8_1D
    """Padded with zeros to whole vectors."""


def new_taps(rows: int, lags: int) -> Taps:
    return taps_in(aligned(-(-rows * lags // 8) * 8), rows, lags)


@either
def taps_in(flat: C8_1D, rows: int, lags: int) -> Taps:
    return Taps(flat[: rows * lags].reshape((rows, lags)), flat)


@entry(allocates=True)
def descent_from(start: C8_2D) -> Samples:
    """Four flat taps for a kernel that improves on the first, which is `start`."""
    space = scratch.samples(4, -(-start.size // 8) * 8)
    for n in range(start.size):
        space[0, n] = start.flat[n]
    return space


@inline
def taps_of(space: C8_2D, rows: int, lags: int) -> tuple[Taps, Taps, Taps]:
    """The taps, a gradient and a step, in what `descent_from` made."""
    return taps_in(space[0], rows, lags), taps_in(space[1], rows, lags), taps_in(space[2], rows, lags)


def in_time(taps: Array) -> Array:
    """(antennas, 2K) from (2·antennas, K): each antenna's even and odd taps in turn."""
    return taps.reshape(len(taps) // 2, 2, -1).swapaxes(1, 2).reshape(len(taps) // 2, -1)


def in_rows(taps: Array) -> Array:
    """The inverse of `in_time`."""
    return taps.reshape(len(taps), -1, 2).swapaxes(1, 2).reshape(2 * len(taps), -1)


def half_later(taps: Array) -> Array:
    """The same equalizer half a symbol later, with one more lag."""
    later = np.zeros((len(taps), taps.shape[1] + 1), np.complex64)
    later[0::2, 1:], later[1::2, :-1] = taps[1::2], taps[0::2]
    return later


@entry
def centre_of(taps: C8_2D) -> float:
    """The lag about which most of their energy lies."""
    moment, total = 0.0, 1e-30
    for lag in range(taps.shape[1]):
        energy = 0.0
        for row in range(len(taps)):
            energy += squared(taps[row, lag])
        moment, total = moment + lag * energy**2, total + energy**2
    return moment / total


def rails(rows: Samples) -> Floats:
    """Each row as two real ones, such that Re(y·w) is their sum weighted by Re w and Im w."""
    return np.stack([rows.real, -rows.imag], axis=1).reshape(2 * len(rows), -1)


@inline
def _paired(column: int, lags: int) -> int:
    """Which of the taps' real numbers weighs this column of the rails."""
    rail, lag = column // lags, column % lags
    return 2 * (rail // 2 * lags + lag) + rail % 2


@entry(allocates=True)
def preconditioner(covariance: C8_2D, lags: int, is_real: bool, loading: float) -> Floats:
    """R⁻¹, for taps as pairs of real numbers, from the covariance of the rows or, if real, of their rails.

    `loading` is the share of its mean power that is added to R's diagonal. Zeros pad it to whole vectors.
    """
    size, inverse = len(covariance), swept(covariance, len(covariance), loading)
    padded = -(-size // 16) * 16 if is_real else 2 * inverse.shape[1]
    result = scratch.floats(padded, padded)
    for i in range(size):
        if is_real:
            for j in range(size):
                result[_paired(i, lags), _paired(j, lags)] = inverse[i, j].real
        else:
            for j in range(0, size, 8):
                own = v.load(inverse, (i, j))
                v.store(result, (2 * i, 2 * j), own * v.splat_complex(1 - 1j))
                v.store(result, (2 * i + 1, 2 * j), v.swap(own))
    return result


@lru_cache(maxsize=16)
def _mirrored(rows: int, lags: int) -> tuple[Array, Array]:
    order = in_rows(in_time(np.arange(rows * lags).reshape(rows, lags))[:, ::-1])
    padded = np.r_[order.ravel(), order.size : -(-order.size // 8) * 8]
    return order, (2 * padded[:, None] + np.arange(2)).ravel()


def reversed_in_time(taps: Array, inverse: Floats) -> tuple[Array, Floats]:
    """A linear equalizer and its `preconditioner`, for the samples in reverse."""
    order, pairs = _mirrored(*taps.shape)
    return taps.take(order), inverse.take(pairs, 0).take(pairs, 1)


@inline
def _weigh(
    sums: tuple[v.Vector, ...], inverse: F4_2D, tap: int, value: complex, low: int, high: int
) -> tuple[v.Vector, ...]:
    """Adds one tap's share of R⁻¹·gradient, from its real and its imaginary part, for two vectors of taps."""
    real, imag = v.splat(value.real), v.splat(value.imag)
    return (
        sums[0] + v.load(inverse, (2 * tap, 2 * low)) * real,
        sums[1] + v.load(inverse, (2 * tap + 1, 2 * low)) * imag,
        sums[2] + v.load(inverse, (2 * tap, 2 * high)) * real,
        sums[3] + v.load(inverse, (2 * tap + 1, 2 * high)) * imag,
    )


@kernel
def newton_step(
    rows: C8_2D, at: int, errors: C8_1D, count: int, inverse: F4_2D, gradient: Taps, step: Taps
) -> None:
    """gradient = Yᴴ·e / count, for the outputs from column `at`, and step = R⁻¹·gradient."""
    for row in range(len(gradient.rows)):
        fir.correlate(rows, row * rows.shape[1] + at, errors, 0, count, gradient.rows[row])
    for k in range(0, len(gradient.flat), 8):
        v.store(gradient.flat, k, v.load(gradient.flat, k) * v.splat(1 / count))
    for low in range(0, len(step.flat), 16):
        high = min(low + 8, len(step.flat) - 8)  # two vectors share the loads of the gradient
        first: tuple[v.Vector, ...] = (v.zeros(), v.zeros(), v.zeros(), v.zeros())
        second = first
        for i in range(0, len(gradient.flat), 2):
            first = _weigh(first, inverse, i, gradient.flat[i], low, high)
            second = _weigh(second, inverse, i + 1, gradient.flat[i + 1], low, high)
        v.store(step.flat, low, (first[0] + first[1]) + (second[0] + second[1]))
        v.store(step.flat, high, (first[2] + first[3]) + (second[2] + second[3]))


@inline
def inner(a: C8_1D, b: C8_1D) -> float:
    """Re Σ conj(a)·b, over whole vectors."""
    total = v.zeros()
    for k in range(0, len(a), 8):
        total += v.load(a, k) * v.load(b, k)
    return float(v.total(total))


@inline
def blend(a: C8_1D, keep: float, b: C8_1D, share: float) -> None:
    """a ← keep·a + share·b, over whole vectors."""
    for k in range(0, len(a), 8):
        v.store(a, k, v.load(a, k) * v.splat(keep) + v.load(b, k) * v.splat(share))


@entry
def differentiate(taps: C8_2D, branches: int, turn: float, slope: C8_2D) -> None:
    """The taps that give the derivative of the output with respect to the sampling instant, per sample."""
    lags, onward = taps.shape[1], phasor(-turn)
    for even in range(0, branches, 2):
        odd, near, far = even + 1, _DIFFERENTIATOR[0], _DIFFERENTIATOR[1]
        for k in range(lags):
            back = onward.conjugate() if k else 0j
            ahead, after = (onward, k + 1) if k + 1 < lags else (0j, k)
            even_before, odd_before = taps[even, k - 1] * back, taps[odd, k - 1] * back
            even_after, odd_after = taps[even, after] * ahead, taps[odd, after] * ahead
            slope[even, k] = near * (odd_before - taps[odd, k]) + far * (even_before - even_after)
            slope[odd, k] = near * (taps[even, k] - even_after) + far * (odd_before - odd_after)
