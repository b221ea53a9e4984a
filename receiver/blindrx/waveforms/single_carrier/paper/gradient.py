"""Kernels of the FIR filter and of the stochastic-gradient equalizers: cyclic LMS and CMA.

Window n is `x[at + n·stride:]`, as long as the weights. These are padded to whole vectors of 8 and `mask`
keeps the padding zero, so `x` must hold finite numbers up to 8 windows past the last. `out` may be spoilt
up to 7 places past its count. Both rules are g ← g − step·(e·y* − p), where z = yᵀg and

    cyclic LMS (eqs. 48 to 50):  e = z,               p = p_0,  step = μ/2
    CMA 2-2:                     e = z(|z|² − R₂),    p = 0,    step = μ

Cost: 16 real operations for each tap and symbol.
"""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.types import C8_1D, C8_2D

WEIGHTS, DELAYED, COLUMN, MASK = range(4)
"""The rows of `state`: g at delay 0, g at a later delay, p, and 1 + j for each tap in use."""
SILENT = 1e-3
"""A window with less than this power, where 1 is usual, teaches nothing, and is not learned from."""
_LOUD = 100.0  # nor is one with more than this, which is an impulse
_LARGEST_DISPERSION = 8.0  # |z|² − R₂ is capped, or the cube of one impulse would throw CMA to infinity


class Rule(NamedTuple):
    stride: int
    step: float
    modulus: float
    """R₂ = E|w|⁴ / E|w|² for CMA, or 0 for cyclic LMS."""
    loading: float
    """δ, which stands for R + δI: g also shrinks by step·δ."""


@inline
def _pairs(x: Array, at: int, stride: int, state: Samples, row: int) -> tuple[v.Vector, v.Vector]:
    """The products of two pairs of windows with a row. The compiler drops a pair that is not used."""
    a_re = a_im = b_re = b_im = c_re = c_im = d_re = d_im = v.zeros()
    k = 0
    while k < state.shape[1]:
        g = v.load(state, (row, k))
        re, im = v.reals(g), v.imags(g)
        a, b = v.load(x, at + k), v.load(x, at + k + stride)
        c, d = v.load(x, at + k + 2 * stride), v.load(x, at + k + 3 * stride)
        a_re, a_im, b_re, b_im = a_re + a * re, a_im + a * im, b_re + b * re, b_im + b * im
        c_re, c_im, d_re, d_im = c_re + c * re, c_im + c * im, d_re + d * re, d_im + d * im
        k += 8
    first = v.pair_sums(v.plus_j(a_re, a_im), v.plus_j(b_re, b_im))
    return first, v.pair_sums(v.plus_j(c_re, c_im), v.plus_j(d_re, d_im))


@inline
def four_products(x: Array, at: int, stride: int, state: Samples, row: int) -> v.Vector:
    """The products of four windows with a row, each as two complex numbers that remain to be added."""
    first, second = _pairs(x, at, stride, state, row)
    if not v.WIDE:
        second = _pairs(x, at + 2 * stride, stride, state, row)[0]
    return v.pair_sums(first, second)


@inline
def eight_products(x: Array, at: int, stride: int, state: Samples, row: int) -> v.Vector:
    low = four_products(x, at, stride, state, row)
    return v.pair_sums(low, four_products(x, at + 4 * stride, stride, state, row))


@entry
def filter_windows(x: C8_1D, at: int, count: int, stride: int, state: C8_2D, row: int, out: C8_1D) -> None:
    """Filters with one row of `state`, and learns nothing."""
    for n in range(0, count, 8):
        v.store(out, n, eight_products(x, at + n * stride, stride, state, row))


@inline
def product(x: Samples, at: int, state: Samples, row: int) -> complex:
    """yᵀg for one window."""
    re = im = v.zeros()
    k = 0
    while k < state.shape[1]:
        y, g = v.load(x, at + k), v.load(state, (row, k))
        re, im = re + g * v.reals(y), im + g * v.imags(y)
        k += 8
    total: complex = v.complex_total(v.plus_j(re, im))
    return total


@inline
def window_energy(x: Samples, at: int, state: Samples) -> float:
    sums = v.zeros()
    k = 0
    while k < state.shape[1]:
        y = v.load(x, at + k)
        sums += y * y * v.load(state, (MASK, k))
        k += 8
    return float(v.total(sums))


@inline
def taps_in_use(state: Samples) -> int:
    size = int(state.shape[1])
    while state[MASK, size - 1] == 0:
        size -= 1
    return size


@inline
def exchange(recent: Samples, seen: int, z: complex) -> complex:
    """Stores z in a ring of outputs, and returns the one that it replaces."""
    place = seen % len(recent)
    old: complex = recent[place]
    recent[place] = z
    return old


@inline
def _error(z: v.Vector, modulus: float) -> v.Vector:
    if modulus == 0:
        return z
    return z * v.minimum(v.power(z) - v.splat(modulus), v.splat(_LARGEST_DISPERSION))


@inline
def _safe_step(rule: Rule, power: float, terms: int) -> float:
    """The step, held below where a gradient of `terms` samples of that power would overshoot."""
    slope = _LARGEST_DISPERSION if rule.modulus and power > _LARGEST_DISPERSION else 1.0
    return min(rule.step, 1 / (slope * power * terms)) if SILENT < power < _LOUD else 0.0


@inline
def _descend(
    x: Samples, at: int, state: Samples, row: int, error: v.Vector, step: float, keep: float
) -> None:
    """g ← keep·g − step·(error·y* − p), where the delayed filter has no p."""
    k, pull = 0, step if row == WEIGHTS else 0.0
    while k < state.shape[1]:
        y = v.load(x, at + k) * v.load(state, (MASK, k)) * v.splat(step)
        g = v.splat(keep) * v.load(state, (row, k)) + v.splat(pull) * v.load(state, (COLUMN, k))
        v.store(state, (row, k), g - v.multiply_conjugate(error, y))
        k += 8


@entry
def adapt_exact(
    x: C8_1D, at: int, count: int, rule: Rule, state: C8_2D, recent: C8_1D, seen: int, out: C8_1D
) -> None:
    """Updates on every symbol.

    With a ring `recent` of d > 0 places, the output comes from a second LMS filter that follows the first
    one's output of d symbols before: eq. 33 with C_2y for C_2x, as in the paper's Experiment 2.
    """
    size = taps_in_use(state)
    for n in range(count):
        start = at + n * rule.stride
        z = product(x, start, state, WEIGHTS)
        step = _safe_step(rule, window_energy(x, start, state) / size, size)
        keep = 1 - step * rule.loading
        _descend(x, start, state, WEIGHTS, _error(v.splat_complex(z), rule.modulus), step, keep)
        if len(recent):
            wanted = exchange(recent, seen + n, z if step else 0j)
            z = product(x, start, state, DELAYED)
            _descend(x, start, state, DELAYED, v.splat_complex(z - wanted), step, keep)
        out[n] = z


@inline
def weighted_sum(
    x: Array, at: int, stride: int, weights: Samples, first: int, count: int
) -> tuple[v.Vector, v.Vector]:
    """Σ_n x[at + n·stride:] times the real and the imaginary part of weights[first + n]; `count` is even."""
    a_re = a_im = b_re = b_im = v.zeros()
    n = 0
    while n < count:
        a, b = v.load(x, at + n * stride), v.load(x, at + (n + 1) * stride)
        e, f = weights[np.uint64(first + n)], weights[np.uint64(first + n + 1)]
        a_re, a_im = a_re + a * v.splat(e.real), a_im + a * v.splat(e.imag)
        b_re, b_im = b_re + b * v.splat(f.real), b_im + b * v.splat(f.imag)
        n += 2
    return a_re + b_re, a_im + b_im


@entry
def adapt_blocks(x: C8_1D, at: int, blocks: int, rule: Rule, state: C8_2D, errors: C8_1D, out: C8_1D) -> None:
    """Sums the gradient of every symbol of a block, and updates once. `errors` is a block of scratch.

    With no feedback from symbol to symbol the filter runs on 8 at once, so a block is a multiple of 8.
    """
    block, stride, size = len(errors), rule.stride, taps_in_use(state)
    conjugator = v.splat_complex(1 - 1j)
    for first in range(0, blocks * block, block):
        start = at + first * stride
        for n in range(0, block, 8):
            z = eight_products(x, start + n * stride, stride, state, WEIGHTS)
            v.store(out, first + n, z)
            v.store(errors, n, _error(z, rule.modulus))
        sums = v.zeros()
        for k in range(start, start + block * stride, 8):
            y = v.load(x, k)
            sums += y * y
        energy = v.total(sums) + window_energy(x, start + (block - 1) * stride, state)
        step = _safe_step(rule, energy / (block * stride + size), size + stride * block)
        for k in range(0, state.shape[1], 8):
            re, im = weighted_sum(x, start + k, stride, errors, 0, block)
            gradient = v.minus_j(re, im) * conjugator * v.load(state, (MASK, k))
            g = v.load(state, (WEIGHTS, k))
            pull = v.splat(block) * (v.load(state, (COLUMN, k)) - v.splat(rule.loading) * g)
            v.store(state, (WEIGHTS, k), g + v.splat(step) * (pull - gradient))
