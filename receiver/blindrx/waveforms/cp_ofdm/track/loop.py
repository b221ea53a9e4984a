"""The joint tracker's loop over batches of 16 OFDM symbols: read, equalize, judge, learn and put out.

    Y[a, n, k] = exp(jφ[n])·(H[a, k] + t[n]·D[a, k])·s[n, k] + noise of power σ²[a]

for antenna a, carrier k, and symbol n at time t from the batch's middle. `kalman` predicts H and its slope D,
`equalize` finds each φ, and `gradient` takes the innovation from soft decisions. The trend of φ steers the
carrier.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import fft, lock
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_1D, F8_1D, U1_1D
from blindrx.dsp.loops import Sampler, advance, steer_carrier
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import equalize, gradient, kalman, verdict
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.reader import BATCH, Reader, read_batch

_FREQUENCY_GAIN = 0.2  # β of the carrier loop
# Corrections, as shares of the noise, after which a batch is equalized again, and also decided again.
_WORTH_EQUALIZING, _WORTH_LEARNING = 0.05, 1.0
_MOST_PASSES = 3


class Machine(NamedTuple):
    grid: Grid
    bank: kalman.Bank
    clock: Sampler
    loops: s.Loops
    carriers: s.Carriers
    batch: s.Batch
    reader: Reader


class Sink(NamedTuple):
    """Room for the output, with one entry for each OFDM symbol unless said otherwise."""

    symbols: C8_1D
    """One for each data carrier too."""
    noise: F4_1D
    verdicts: U1_1D
    positions: F8_1D
    is_training: U1_1D
    """Which training symbol, counted from 1, or 0 for data."""


@kernel
def _steer(clock: Sampler, period: int, batch: s.Batch, moments: kalman.Moments, count: int) -> None:
    """Moves the clock past `count` symbols, and pulls the carrier to the end of their phases' trend."""
    n, sum_t, sum_tt = moments
    last, phase, total, tilted = 1 + 0j, 0.0, 0.0, 0.0
    for lane in range(count):
        if batch.figures[s.LEARN, lane]:
            derotation = lanes.get_lane(batch.values, s.DEROTATION, lane)
            change = last * derotation.conjugate()
            small = abs(change.imag) < 0.1 * change.real
            phase += (change.imag if small else math.atan2(change.imag, change.real)) / (2 * math.pi)
            last, total, tilted = derotation, total + phase, tilted + phase * batch.figures[s.TIME, lane]
    error = 0.0
    if n:
        slope = (tilted - total * sum_t / n) / (sum_tt - sum_t * sum_t / n + 20)
        error = total / n + slope * (BATCH / 2 - sum_t / n)
    advance(clock, count * period * clock.step)
    steer_carrier(clock, error, BATCH * period, _FREQUENCY_GAIN)


@kernel
def _emit(machine: Machine, count: int, errors: Floats, sink: Sink, at: int) -> None:
    grid, batch, clock = machine.grid, machine.batch, machine.clock
    derotation, width = lanes.get(batch.values, s.DEROTATION), len(grid.data)
    for i in range(width):
        k = grid.data[i]
        lanes.put(batch.equalized, k, lanes.times(lanes.get(batch.equalized, k), derotation))
        sink.noise[at * width + i] = errors[k]
    fft.scatter(batch.equalized, grid.data, count, sink.symbols, at * width, width)
    noise = sink.noise[at * width : (at + 1) * width]
    for lane in range(count):
        row = sink.noise[(at + lane) * width : (at + lane + 1) * width]
        for i in range(width):
            row[i] = noise[i]
        sink.positions[at + lane] = clock.whole + clock.fraction + lane * grid.period * clock.step
        sink.is_training[at + lane] = batch.figures[s.IS_TRAINING, lane]


@inline
def _moments(batch: s.Batch) -> kalman.Moments:
    mask, times = v.load(batch.figures, (s.LEARN, 0)), v.load(batch.figures, (s.TIME, 0))
    n, sum_t, sum_tt = v.total(mask), v.total(mask * times), v.total(mask * times * times)
    return np.float64(n), np.float64(sum_t), np.float64(sum_tt)


@kernel
def _equalize_and_learn(machine: Machine, count: int, verdicts: Array) -> int:
    """Returns how many symbols it judged. A channel that moved far from its prediction gets more passes."""
    grid, bank, _, _, carriers, batch, _ = machine
    loops = machine.loops
    cusum, usual, judged, moved, done = loops.cusum, loops.usual, count, np.inf, 0
    while moved > _WORTH_EQUALIZING:
        equalize.combine(grid, loops, carriers, batch)
        if moved < _WORTH_LEARNING or done == _MOST_PASSES:
            break
        loops.cusum, loops.usual = cusum, usual
        equalize.find_phases(grid, loops, carriers, batch)
        judged = verdict.judge(grid, loops, batch, count, verdicts)
        moments, moved, done = _moments(batch), 0.0, done + 1
        if moments[0]:
            # The noise that counts is that of the last pass, which the previous batch foretells.
            gradient.measure(grid, loops, carriers, batch, moments, done >= loops.passes)
            moved = kalman.update(bank, carriers, moments, done > 1)
    loops.passes = done
    return judged


@kernel
def open_batch(machine: Machine, data: Samples, origin: int, count: int, verdicts: Array) -> int:
    """Reads, equalizes and judges up to `count` symbols, and returns how many."""
    size = min(count, BATCH)
    read_batch(machine.grid, machine.clock, data, origin, size, machine.reader, machine.batch.spectra)
    return _equalize_and_learn(machine, size, verdicts)


@kernel
def close_batch(machine: Machine, size: int, errors: Floats, sink: Sink, at: int) -> int:
    """Puts out the equalized lanes with each carrier's error power, moves on, and returns the next `at`."""
    _emit(machine, size, errors, sink, at)
    _steer(machine.clock, machine.grid.period, machine.batch, _moments(machine.batch), size)
    kalman.predict(machine.bank, machine.carriers)
    machine.loops.batches += 1
    return at + size


@inline
def goes_on(sink: Sink, at: int, end: int) -> bool:
    return bool(at < end and (at == 0 or sink.verdicts[at - 1] != lock.LOST))


@entry
def track(machine: Machine, data: C8_2D, origin: int, sink: Sink, at: int, end: int) -> int:
    """Fills the sink from symbol `at` to `end`, or until the lock is lost, and returns how far.

    Only the last call of a run may end in part of a batch.
    """
    while goes_on(sink, at, end):
        size = open_batch(machine, data, origin, end - at, sink.verdicts[at:])
        at = close_batch(machine, size, machine.carriers.figures[s.NOISE], sink, at)
    return at
