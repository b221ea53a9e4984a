"""Decision feedback in vectors.

Deciding one symbol at a time leaves the processor waiting. So a group's decisions are first guessed, by
feeding back soft values, and then fed back until they repeat. What repeats is exactly what deciding in turn
gives, since each round settles at least one more symbol. Usually the guess is right.

A row of a *table* is a linear map from one group to another. For each r below GROUP it has two vectors: the
real and the imaginary part of the taps that weigh the group rotated by r places, each twice, for I and for Q.
Row _SOFT makes the guess, row _OWN feeds a group back into itself, and those after it feed later groups.
A linear equalizer has a table with no rows.
"""

import math

from blindrx.arrays import Samples, aligned
from blindrx.dsp.decide import Slicer, decide_vector
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.waveforms.single_carrier.track.state import CARRIED, DECIDED, FED_BACK, GROUP

_SOFT, _OWN, _NEXT = range(3)
_by_1, _by_2, _by_3, _by_4, _by_5, _by_6, _by_7 = (
    v.permuter((lane - 2 * places) % v.LANES for lane in range(v.LANES)) for places in range(1, GROUP)
)
Rotations = tuple[v.Vector, ...]


def new_table(lags: int) -> Samples:
    return aligned(_NEXT + math.ceil(lags / GROUP) if lags else 0, 2 * GROUP * GROUP)


@inline
def _enter(table: Samples, first_row: int, delay: int, places: int, tap: complex) -> None:
    for symbol in range(delay, delay + places):
        row, at = first_row + symbol // GROUP, 2 * GROUP * (delay % GROUP) + symbol % GROUP
        table[row, at], table[row, at + GROUP] = complex(tap.real, tap.real), complex(tap.imag, tap.imag)


@kernel
def load_feedback(taps: Samples, past: Samples, table: Samples, work: Samples) -> None:
    """Prepares for new taps, given the decisions before the next tile. Both are oldest first."""
    lags, soft = len(taps), work[FED_BACK]  # free until the tile starts
    for delay in range(1, lags + 1):
        _enter(table, _OWN, delay, GROUP, taps[lags - delay])
    for delay in range(GROUP):
        soft[delay] = 0 if delay else 1
        for k in range(1, min(delay, lags) + 1):
            soft[delay] += taps[lags - k] * soft[delay - k]
        _enter(table, _SOFT, delay, GROUP - delay, soft[delay])
    for n in range(lags):
        work[CARRIED, n] = 0
        for k in range(lags - n):
            work[CARRIED, n] += taps[k] * past[n + k]


@inline
def rewind_feedback(work: Samples, table: Samples) -> None:
    """Starts a pass over a tile."""
    for n in range(0, (len(table) - _NEXT) * GROUP, GROUP):
        v.store(work, (FED_BACK, n), v.load(work, (CARRIED, n)))


@inline
def carry_feedback(work: Samples, table: Samples, count: int) -> None:
    """Ends a tile of `count` symbols."""
    for n in range(0, (len(table) - _NEXT) * GROUP, GROUP):
        v.store(work, (CARRIED, n), v.load(work, (FED_BACK, count + n)))


@inline
def _rotations(x: v.Vector) -> Rotations:
    return x, _by_1(x), _by_2(x), _by_3(x), _by_4(x), _by_5(x), _by_6(x), _by_7(x)


@inline
def _weigh(x: Rotations, table: Samples, at: int) -> v.Vector:
    """Summed in pairs, to keep the wait short."""
    a = x[0] * v.load(table, at) + x[1] * v.load(table, at + 16)
    b = x[2] * v.load(table, at + 32) + x[3] * v.load(table, at + 48)
    c = x[4] * v.load(table, at + 64) + x[5] * v.load(table, at + 80)
    d = x[6] * v.load(table, at + 96) + x[7] * v.load(table, at + 112)
    return (a + b) + (c + d)


@inline
def _map(x: v.Vector, table: Samples, row: int) -> v.Vector:
    rotated, at = _rotations(x), row * 2 * GROUP * GROUP
    return v.plus_j(_weigh(rotated, table, at), _weigh(rotated, table, at + GROUP))


@inline
def feed_back(forward: v.Vector, work: Samples, n: int, table: Samples, slicer: Slicer) -> v.Vector:
    """Adds feedback to the group at n, and books what it owes to later groups."""
    z = start = forward + v.load(work, (FED_BACK, n))
    decided = decide_vector(_map(start, table, _SOFT), slicer)
    # GROUP + 1 rounds. Given that as a constant, and no store in the loop, LLVM would unroll it and first
    # copy the table's row to the stack, which costs more than the one round that is usual.
    for _ in range(table.shape[1] // (2 * GROUP) + 1):
        v.store(work, (DECIDED, n), decided)
        z = start + _map(decided, table, _OWN)
        checked = decide_vector(z, slicer)
        if v.equal(checked, decided):
            break
        decided = checked
    v.store(work, (FED_BACK, n), z - forward)
    for row in range(_NEXT, len(table)):
        later = n + (row - _OWN) * GROUP
        owed = v.load(work, (FED_BACK, later)) if row + 1 < len(table) else v.zeros()
        v.store(work, (FED_BACK, later), owed + _map(decided, table, row))
    return z
