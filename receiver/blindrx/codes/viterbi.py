"""A soft Viterbi decoder for the K = 7 code, with its 64 states in four vectors.

A state is the last six bits, the newest lowest, so states j and j + 32 lead to 2j and 2j + 1. Both
generators tap the newest and the oldest bit, which gives the four branches of that butterfly one
metric, up to sign.

Survivors travel with their states for 16 steps, each as a whole number that float32 holds exactly:
65536 times the state where it began, plus its 16 bits. The traceback then takes two bytes a step.
"""

from typing import Any

import numpy as np

from blindrx.arrays import Floats
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.types import F4_1D, F4_2D, U1_1D

GENERATORS = (0o133, 0o171)
"""Of the convolutional code, with the newest bit as the most significant of seven."""
STATES, SPAN = 64, 16

_TAPS = [int(f"{generator:07b}"[::-1], 2) for generator in GENERATORS]
OUTPUTS = np.array([[2 * ((r & taps).bit_count() % 2) - 1 for taps in _TAPS] for r in range(128)], np.float32)
"""The two coded bits as ±1, for each content of the encoder's register, with the newest bit lowest."""

_BRANCHES = np.ascontiguousarray(OUTPUTS[:STATES:2].T)
_ORIGINS = np.arange(STATES, dtype=np.float32) * (1 << SPAN)
_AT_START = np.where(np.arange(STATES), -1e30, 0).astype(np.float32)


@inline
def _quarters(values: Floats) -> Any:
    return v.load(values, 0), v.load(values, 16), v.load(values, 32), v.load(values, 48)


@inline
def _butterflies(low: Any, high: Any, branch: v.Vector, bit: v.Vector) -> Any:
    """From (metrics, paths) of 16 states j, and of j + 32, to those of the 32 states that follow."""
    a, b, c, d = low[0] + branch, high[0] - branch, low[0] - branch, high[0] + branch
    even, odd = v.maximum(a, b), v.maximum(c, d)
    zero, one = v.where_less(a, b, high[1], low[1]), v.where_less(c, d, high[1], low[1]) + bit
    return v.zip_low(even, odd), v.zip_high(even, odd), v.zip_low(zero, one), v.zip_high(zero, one)


@entry
def decode(soft: F4_1D, count: int, survivors: F4_2D, out: U1_1D) -> None:
    """Finds `count` bits that start and end in state zero, and packs them into `out`, lowest bit first.

    `soft` holds two values a bit, positive for a coded 1 and zero where punctured. `survivors` is
    scratch of 64 columns. It needs a row, and `out` two bytes, for each 16 bits begun.
    """
    m0, m1, m2, m3 = _quarters(_AT_START)
    spans = (count + SPAN - 1) // SPAN
    for span in range(spans):
        p0, p1, p2, p3 = _quarters(_ORIGINS)
        bit = v.splat(1)
        for n in range(span * SPAN, min(span * SPAN + SPAN, count)):
            a, b = v.splat(soft[np.uintp(2 * n)]), v.splat(soft[np.uintp(2 * n + 1)])
            low = _butterflies((m0, p0), (m2, p2), a * v.load(_BRANCHES, 0) + b * v.load(_BRANCHES, 32), bit)
            top = _butterflies((m1, p1), (m3, p3), a * v.load(_BRANCHES, 16) + b * v.load(_BRANCHES, 48), bit)
            m0, m1, p0, p1 = low
            m2, m3, p2, p3 = top
            bit += bit
        for at, paths in ((0, p0), (16, p1), (32, p2), (48, p3)):
            v.store(survivors, (span, at), paths)
        level = v.splat(v.lane(m0, 0))
        m0, m1, m2, m3 = m0 - level, m1 - level, m2 - level, m3 - level
    state = 0
    for span in range(spans - 1, -1, -1):
        path = int(survivors[span, state])
        out[2 * span], out[2 * span + 1], state = path & 0xFF, path >> 8 & 0xFF, path >> SPAN
