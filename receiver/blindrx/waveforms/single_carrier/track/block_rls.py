"""Keeps the taps and the clock right: block RLS on decisions, as often as the channel needs it.

An update is R ← λR + YᴴY, g ← g + R⁻¹Yᴴe over one tile. One number, the *span*, is the time constant in
tiles. It shrinks while successive updates point the same way and grows while they do not. A short span
sets λ, and the taps then also follow their own trend; a long one skips tiles instead.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import fir
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.types import (
    C8_2D,
    C16_2D,
    I8_1D,
    Record,
)
from blindrx.dsp.linalg import cholesky
from blindrx.waveforms.single_carrier.acquire.wiener import LOADING, Design

MEMORY = 16.0
"""The most tiles that R remembers. With 32 taps, their noise then costs 0.04 dB."""
SHORTEST_SPAN, LONGEST_SPAN = 1.5, 64 * MEMORY

_DIFFERENTIATOR = (4 / 5, -1 / 5, 4 / 105, -1 / 280)


class Memory(Record):
    span: float
    weight: float
    """The tiles in `covariance`."""
    last_size: float
    """The last step's length in R's metric."""


_GRADIENT, _STEP, _LAST_STEP, _TREND, _SLOPE, _VECTORS = range(6)


class Learner(NamedTuple):
    state: Memory
    taps: C8_2D
    bounds: I8_1D
    covariance: C16_2D
    scratch: C16_2D
    edge: C16_2D
    vectors: C16_2D


def new_learner(design: Design, tile: int, tiles: float, span: float) -> Learner:
    """Starts from a design that was fitted on this many tiles."""
    rows, lags = design.taps.shape
    state, size = Memory.new(span=span, weight=min(tiles, MEMORY)), rows * lags
    covariance = np.ascontiguousarray(design.covariance * (tile * state.weight))
    scratch = (np.zeros((n, size), complex) for n in (size, rows, _VECTORS))
    bounds = np.arange(rows + 1, dtype=np.int64) * lags
    return Learner(state, np.array(design.taps, np.complex64, order="C"), bounds, covariance, *scratch)


@inline
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i].real * b[i].real + a[i].imag * b[i].imag
    return total


@kernel
def _timing_error(
    taps: Samples, branches: int, tile_covariance: Array, gradient: Array, slope: Array
) -> float:
    """By how many samples later sampling would have fitted the tile best.

    Sampling later acts like adding the taps' own derivative, so the gradient already holds the answer.
    """
    lags = taps.shape[1]
    for row in range(branches):
        pair = row & ~1
        for lag in range(lags):
            at, total = 2 * lag + row % 2, 0j
            for m in range(1, 5):
                if at - m >= 0:
                    total += _DIFFERENTIATOR[m - 1] * taps[pair + (at - m) % 2, (at - m) // 2]
                if at + m < 2 * lags:
                    total -= _DIFFERENTIATOR[m - 1] * taps[pair + (at + m) % 2, (at + m) // 2]
            slope[row * lags + lag] = total
    curvature = 1e-30
    for i in range(branches * lags):
        product = 0j
        for j in range(branches * lags):
            product += tile_covariance[i, j] * slope[j]
        curvature += (slope[i].conjugate() * product).real
    return min(max(_inner(slope, gradient) / curvature, -0.25), 0.25)


@kernel
def learn(learner: Learner, history: Samples, at: int, errors: Samples, count: int, noise: float) -> float:
    """Updates the taps from the tile at column `at` and its errors, and returns its timing error."""
    s, taps, vectors, size = learner.state, learner.taps, learner.vectors, learner.taps.size
    gradient, step, last_step, trend = (
        vectors[_GRADIENT],
        vectors[_STEP],
        vectors[_LAST_STEP],
        vectors[_TREND],
    )
    rows, lags = taps.shape
    for row in range(rows):
        fir.correlate(
            history, row * history.shape[1] + at, errors, 0, count, gradient[row * lags : (row + 1) * lags]
        )
    fir.gram(history, at, count, learner.bounds, learner.scratch, learner.edge)
    timing_error = _timing_error(taps, len(history) - 1, learner.scratch, gradient, vectors[_SLOPE])

    kept = min(s.weight, min(s.span, MEMORY) - 1)
    forgetting, trace = kept / s.weight, 0.0
    s.weight = kept + 1
    for i in range(size):
        for j in range(i + 1):
            learner.covariance[i, j] = forgetting * learner.covariance[i, j] + learner.scratch[i, j]
        trace += learner.covariance[i, i].real
        step[i] = gradient[i]
    if not cholesky.factor(learner.covariance, LOADING * trace / size, learner.scratch):
        return timing_error
    cholesky.solve(learner.scratch, step)

    # In noise alone the gradient's size is (taps · noise), and its direction is new each time.
    length = math.sqrt(max(_inner(step, gradient), 1e-30))
    agreement = _inner(last_step, gradient) / (length * s.last_size) if s.last_size else 0.0
    span = s.span * 2 ** (2 * (0.04 - min(max(agreement, -1.0), 1.0)))
    if length**2 * s.weight > 2.5 * size * noise:
        span = min(0.7 * span, MEMORY)
    s.span, s.last_size = min(max(span, SHORTEST_SPAN), LONGEST_SPAN), length
    moving = s.span < 0.75 * MEMORY
    for i in range(size):
        taps[i // lags, i % lags] += step[i]
        trend[i] = (1 - 0.1 / s.span) * trend[i] + 0.25 / s.weight * step[i] if moving else 0j
        last_step[i] = step[i]
    return timing_error


@kernel
def follow_trend(learner: Learner) -> None:
    """Moves the taps on by one tile."""
    lags = learner.taps.shape[1]
    for i in range(learner.taps.size):
        learner.taps[i // lags, i % lags] += learner.vectors[_TREND, i]
