"""Finds where, and on which clock, the eye is open.

A burst may lie in noise that is louder than it is, so power says nothing. Each *cell* of 32 symbols is
therefore scored by itself, at 8 phases of the clock, by

    m = (E|z|)² / E z²,        which is 2/π for noise, 0.8 for four levels, and 1 for two

A burst is a straight line through the cells and phases, and the best stretch of every such line is summed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blindrx.arrays import Array, Floats
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import F4_2D
from blindrx.waveforms.fsk.equalizer import CENTRE, FORWARD, HISTORY, is_data

CELL, _PHASES = 32, 8
CLOCK_RANGE = 0.015
FEWEST_DATA = 64
"""Symbols of a burst that are no pattern."""
# The log-likelihood ratio of a cell is _STEEPNESS·(m − _CLOSED), for a weak signal against noise.
_STEEPNESS, _CLOSED = 30.0, 0.695
_CONTRAST = (
    0.035  # over the mean of all phases. A discriminator's noise reaches 0.8, but at every phase alike
)
_CLOCK_LINE = 3.0  # the weight of a phase's extra power. It alone places the clock in a preamble
_WORST_CELL = -3.0
_LOUDEST = 2.2  # times a cell's rms, where clicks are cut off
_LEAST_SCORE = 11.0
_RATE_COST = 300.0  # nats for a clock error of 1, so that of equals the nearest to nominal wins
_LOUDER, _CORE = 2.5, 0.4  # of the best cell's power and of the mean score, for a cell at either end
_MOST_BURSTS = 4

_lags = np.arange(FORWARD + 1)[:, None, None] - np.arange(FORWARD) - 2 * np.arange(_PHASES)[:, None] / _PHASES
_DELAYS = np.sinc(_lags) * np.exp(-(_lags**2) / 16)


class Eye(NamedTuple):
    score: float
    first: float
    """Where its first symbol lies, in nominal symbols after y[0]."""
    period: float
    """In nominal symbols."""
    data: Array
    """For each symbol, whether it is no pattern."""
    at_end: bool
    """Whether it may go on after the window."""


@entry
def _best_line(scores: F4_2D, begin: int, end: int) -> tuple[float, float, float, int, int]:
    """Its score, its phase at cell 0 and its slope, both in phases, and its first cell and its end."""
    steps, score, slope = int(CLOCK_RANGE * CELL * _PHASES * len(scores)), 0.0, 0.0
    for step in range(-steps, steps + 1):
        totals, peaks, tried = v.zeros(), v.zeros(), step / len(scores)
        for cell in range(begin, end):
            shift = math.floor(tried * cell + 0.5) & (_PHASES - 1)
            totals = v.maximum(totals, v.zeros()) + v.load(scores, (cell, shift))
            peaks = v.maximum(peaks, totals)
        if v.largest(peaks) - _RATE_COST * abs(tried) / (CELL * _PHASES) > score:
            score, slope = v.largest(peaks) - _RATE_COST * abs(tried) / (CELL * _PHASES), tried
    best, peak = (score, 0.0, slope, 0, 0), 0.0
    for phase in range(_PHASES):
        total, first = 0.0, begin
        for cell in range(begin, end):
            if total <= 0:
                total, first = 0.0, cell
            total += scores[cell, phase + (math.floor(slope * cell + 0.5) & (_PHASES - 1))]
            if total > peak:
                best, peak = (score, float(phase), slope, first, cell + 1), total
    return best


def _scores(z: Floats) -> Floats:
    """From (cells, phases, CELL) values of zero mean. Rows repeat, for a vector to read at any shift."""
    power = np.einsum("cpn,cpn->cp", z, z) / CELL + np.float32(1e-20)
    usual = power.mean(1, keepdims=True)
    size = np.minimum(abs(z), _LOUDEST * np.sqrt(usual)[..., None])
    openness = size.sum(2) ** 2 / (CELL * np.einsum("cpn,cpn->cp", size, size) + np.float32(1e-20))
    closed = np.maximum(openness.mean(1, keepdims=True) + _CONTRAST, _CLOSED)
    scores = _STEEPNESS * (openness - closed) + _CLOCK_LINE * np.clip(power / usual - 1, -0.5, 0.5)
    return np.tile(np.maximum(scores, _WORST_CELL), 3).astype(np.float32, order="C")


def find_eyes(y: Floats, taps: Array) -> list[Eye]:
    """Those that hold data, the earliest first, in two samples a nominal symbol behind the forward taps."""
    cells = (len(y) // 2 - HISTORY) // CELL
    if cells * CELL < FEWEST_DATA:
        return []
    windows = np.ascontiguousarray(sliding_window_view(y, FORWARD + 1)[: 2 * cells * CELL : 2])
    z = (
        ((_DELAYS @ taps[:FORWARD]).T.astype(np.float32) @ windows.T)
        .reshape(_PHASES, cells, CELL)
        .swapaxes(0, 1)
    )
    z = z - z.mean(2, keepdims=True)
    scores, parts = _scores(z), [(0, cells)]
    eyes: list[Eye] = []
    while parts and len(eyes) < _MOST_BURSTS:
        part = parts.pop()
        score, phase, slope, begin, end = _best_line(scores, *part)
        if score < _LEAST_SCORE:
            continue
        parts += [(end, part[1]), (part[0], begin)]
        along = np.arange(begin, end)
        on_line = along, np.rint(phase + slope * along).astype(int) % _PHASES
        # Noise beside a burst may score a little by chance, and would swamp its fit.
        power, own = np.var(z[on_line], axis=1) + 1e-20, scores[on_line]
        core = np.flatnonzero((power < _LOUDER * power[own.argmax()]) & (own >= _CORE * own.mean()))
        data = is_data(z[on_line][core[0] : core[-1] + 1].ravel())
        begin += int(core[0])
        if data.sum() >= FEWEST_DATA:
            first = begin * CELL + CENTRE / 2 + (phase + slope * (begin - 0.5)) / _PHASES % 1
            eyes.append(Eye(score, first, 1 + slope / (CELL * _PHASES), data, end >= cells - 1))
    return sorted(eyes, key=lambda eye: eye.first)
