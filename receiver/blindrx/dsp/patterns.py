"""Tells data from the patterns that fit a constellation just as well.

A tone fits one point or walks round a ring, and BPSK fits half of QPSK.
"""

import math

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import fir
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.buffer import SLACK
from blindrx.dsp.decide import Slicer, decide_vector
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import complex64, squared
from blindrx.dsp.jit.types import C8_1D, C8_2D

MOST_REPETITION = 0.7
"""The correlation of the decisions with themselves."""
_COMPARED = 512  # symbols, each with those up to a quarter as many later
_DECIDED, _DERIVED, _CORRELATION = range(3)


@kernel
def _share(values: C8_1D, count: int, point: complex, spacing: float) -> float:
    """Of the first `count`, that lie at this point."""
    hits, near = v.zeros(), v.splat(spacing**2 / 16)
    for n in range(0, count, 8):
        hits += v.where_less(v.power(v.load(values, n) - v.splat_complex(point)), near, v.splat(1), v.zeros())
    return float(v.total(hits)) / (2 * count)


@inline
def _is_lopsided(decided: C8_1D, count: int, slicer: Slicer, kurtosis: float) -> bool:
    """Whether it leaves out much of the alphabet, or keeps to one ring, as PSK does in QAM."""
    size, entropy, power, fourth = len(slicer.points), 0.0, 0.0, 0.0
    for point in slicer.points:
        share = _share(decided, count, point, slicer.spacing)
        entropy -= share * math.log(share + 1e-30)
        power, fourth = power + share * squared(point), fourth + share * squared(point) ** 2
    # A fair source falls short of log(size) by about (size - 1) / (2 count), and half an alphabet by 0.69.
    if entropy < math.log(min(size, count)) - 0.45 - min(size / count, 0.6):
        return True
    return not slicer.is_psk and fourth - power**2 < 0.3 * (kurtosis - 1) - 1e-3


@inline
def _has_memory(decided: C8_1D, count: int, slicer: Slicer, derived: C8_1D) -> bool:
    """Whether PSK is made of something with fewer bits: MSK, or s[k] + j·s[k − d] of BPSK.

    Then some steps in phase never occur, or I repeats Q at some delay.
    """
    for n in range(0, count, 8):
        step = v.multiply_conjugate(v.load(decided, n + 1), v.load(decided, n))
        v.store(derived, n, v.multiply(step, v.splat_complex(slicer.points[0])))
    for point in slicer.points:
        if _share(derived, count, point, slicer.spacing) < 0.35 / len(slicer.points):
            return True
    count = min(count, _COMPARED)
    for n in range(0, count + 16, 8):
        signs = v.maximum(v.minimum(v.load(decided, n) * v.splat(1e6), v.splat(1)), v.splat(-1))
        v.store(derived, n, signs if n < count else v.zeros())
    for lag in range(count // 4 + 1):
        low = high = v.zeros()
        for n in range(0, count - lag, 16):
            low += v.load(derived, n + lag) * v.swap(v.load(derived, n))
            high += v.load(derived, n + lag + 8) * v.swap(v.load(derived, n + 8))
        both = v.complex_total(low + high)
        if max(abs(both.real), abs(both.imag)) > 0.85 * (count - lag):
            return True
    return False


@inline
def _is_repeated(decided: C8_1D, count: int, power: float) -> bool:
    """Whether each symbol comes two or three times, as at a multiple of its rate. Manchester code may."""
    count = min(count - 8, _COMPARED) // 6 * 6
    for times, lag in ((2, 1), (2, 3), (2, 5), (2, 7), (3, 1), (3, 2)):
        for first in range(times):
            total, whole = complex64(0), power * count / times
            for n in range(first, count, times):
                total += decided[n].conjugate() * decided[n + lag]
            if squared(total) > (MOST_REPETITION * whole) ** 2 and total.real > -0.5 * whole:
                return True
    return False


@inline
def _is_coloured(decided: C8_1D, count: int, derived: C8_1D, correlation: C8_1D) -> bool:
    """Whether a dense alphabet is made of a small one: 2·s[k] + s[k − d] of QPSK is 16-QAM."""
    total, used = v.zeros(), min(count, 4 * _COMPARED)
    for n in range(0, count, 8):
        total += v.load(decided, n)
    mean = v.splat_complex(v.complex_total(total)) * v.splat(1 / count)
    for n in range(0, used + len(correlation), 8):
        v.store(derived, n, v.load(decided, n) - mean if n < used else v.zeros())
    fir.correlate(derived, 0, derived, 0, used, correlation)
    limit = (0.2 + 3 / math.sqrt(count)) ** 2 * squared(correlation[0])
    for lag in range(1, len(correlation)):  # noqa: SIM110  kernels have no generators
        if squared(correlation[lag]) > limit:
            return True
    return False


@entry
def _is_data(work: C8_2D, count: int, slicer: Slicer, kurtosis: float) -> bool:
    decided, derived, correlation = work[_DECIDED], work[_DERIVED], work[_CORRELATION]
    for n in range(0, count, 8):
        v.store(decided, n, decide_vector(v.load(decided, n), slicer))
    fir.correlate(decided, 0, decided, 0, count, correlation[:17])
    energy, size = correlation[0].real, len(slicer.points)
    for lag in (1, 2, 4, 8, 16):
        if not squared(correlation[lag]) < (MOST_REPETITION * energy) ** 2:
            return False
    if _is_lopsided(decided, count, slicer, kurtosis):
        return False
    if count >= 64 and _is_repeated(decided, count, energy / count):
        return False
    if slicer.is_psk:
        return not (size > 2 and count >= 16 * size and _has_memory(decided, count, slicer, derived))
    return not _is_coloured(decided, count, derived, correlation[: _COMPARED // 4])


def looks_like_data(z: Array, alphabet: Alphabet) -> bool:
    """Whether a row of symbols uses the whole constellation, in no fixed pattern. It takes 8 to tell."""
    count = min(len(z), max(4096, 16 * alphabet.size)) // 8 * 8
    work = np.zeros((3, count + _COMPARED // 4 + SLACK), np.complex64)
    work[_DECIDED, :count] = z[:count]
    return count > 0 and _is_data(work, count, alphabet.slicer, alphabet.kurtosis)
