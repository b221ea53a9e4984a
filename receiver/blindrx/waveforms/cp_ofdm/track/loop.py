"""The joint tracker's loop over batches of 16 OFDM symbols: read, equalize, judge, learn and put out.

    Y[a, n, k] = exp(jφ[n])·(H[a, k] + t[n]·D[a, k])·s[n, k] + noise of power σ²[a]

for antenna a, carrier k, and symbol n at time t from the batch's middle. `kalman` predicts H and its slope D,
`align` finds each φ, and `gradient` takes the innovation from soft decisions. The trend of φ steers the
carrier.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import fft, lock
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, entry, inline, kernel
from blindrx.dsp.jit.pinned import pin, unpinner
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_1D, F8_1D, I8_1D, U1_1D
from blindrx.dsp.loops import Sampler, advance, steer_carrier
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import align, equalize, gradient, kalman, mirror, verdict
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.reader import Reader, read_batch

_FREQUENCY_GAIN = 0.2  # β of the carrier loop
# Corrections, as shares of the noise, after which a batch is equalized again, and also decided again.
_WORTH_EQUALIZING, _WORTH_LEARNING = 0.05, 1.0
_MOST_PASSES = 3
LEAST_SPAN, FAST_TURN, LAGGING = 2, 0.27, 0.25
"""A batch is halved if the channel turns by more radians in it, or may and has corrections that large."""
_MOVED_RATE = 0.3
_LEAST_GAIN_STEP, _MOST_GAIN = (
    0.01,
    30.0,
)  # of the amplitude: the filters follow the one, and a search the other


class Machine(NamedTuple):
    grid: Grid
    bank: kalman.Bank
    clock: Sampler
    loops: s.Loops
    carriers: s.Carriers
    batch: s.Batch
    reader: Reader
    judge: lock.Judge


class Sink(NamedTuple):
    """Room for the output, with one entry for each OFDM symbol unless said otherwise."""

    symbols: C8_1D
    """One for each cell, like the noise."""
    noise: F4_1D
    verdicts: U1_1D
    positions: F8_1D
    bounds: I8_1D
    """Each symbol's first cell, and then the end. Training has none."""


@either
def most_turn(snr: float) -> float:
    """Of the channel in a batch, in radians. Its prediction is off by about the square of that."""
    return min(FAST_TURN, 0.5 / math.sqrt(math.sqrt(snr)))


@kernel
def _steer(machine: Machine, moments: kalman.Moments, count: int) -> None:
    """Moves the clock past `count` symbols, and pulls the carrier to the end of their phases' trend."""
    grid, clock, loops, batch = machine.grid, machine.clock, machine.loops, machine.batch
    n, sum_t, sum_tt = moments
    last, phase, total, tilted = 1 + 0j, 0.0, 0.0, 0.0
    for lane in range(count):
        weight = batch.figures[s.LEARN, lane]
        if weight:
            derotation = lanes.get_lane(batch.values, s.DEROTATION, lane)
            change = last * derotation.conjugate()
            small = abs(change.imag) < 0.1 * change.real
            phase += (change.imag if small else math.atan2(change.imag, change.real)) / (2 * math.pi)
            last = derotation
            total = total + weight * phase
            tilted = tilted + weight * phase * batch.figures[s.TIME, lane]
    error = 0.0
    if n:
        slope = (tilted - total * sum_t / n) / (sum_tt - sum_t * sum_t / n + 1.25 * loops.span)
        error = total / n + slope * (loops.span / 2 - sum_t / n)
    advance(clock, (grid.starts[loops.row + count] - grid.starts[loops.row]) * clock.step)
    steer_carrier(clock, error, loops.span * grid.period, _FREQUENCY_GAIN)
    loops.row = (loops.row + count) % grid.rows
    if abs(abs(last) - 1) > _LEAST_GAIN_STEP:
        loops.gain = min(max(loops.gain * abs(last), 1 / _MOST_GAIN), _MOST_GAIN)


@kernel
def _emit(machine: Machine, count: int, errors: Floats, sink: Sink, at: int) -> None:
    grid, batch, clock, first = machine.grid, machine.batch, machine.clock, machine.loops.row
    derotation, width = lanes.get(batch.values, s.DEROTATION), len(grid.shown)
    for k in grid.shown:
        lanes.put(batch.equalized, k, lanes.times(lanes.get(batch.equalized, k), derotation))
    if grid.rows == 1:  # straight to the sink, and a symbol moves down only if training came before it
        source, base = sink.symbols, sink.bounds[at]
    else:
        source, base = batch.shown, 0
    fft.scatter(batch.equalized, grid.shown, count, source, base, width)
    for lane in range(count):
        row, begin = (first + lane) % grid.rows, sink.bounds[at + lane]
        places = grid.places[grid.bounds[row] : grid.bounds[row + 1]]
        length = 0 if batch.figures[s.IS_TRAINING, lane] else len(places)
        louder = batch.figures[s.LOUDER, lane]
        symbols, noise, own = sink.symbols[begin:], sink.noise[begin:], source[base + lane * width :]
        if grid.rows > 1 or begin != base + lane * width:
            for i in range(length):
                symbols[i] = own[np.uint64(places[i])]
        carriers = grid.carriers[grid.bounds[row] :]
        for i in range(length):
            noise[i] = errors[np.uint64(carriers[i])] * louder
        for i in range(length if batch.figures[s.IS_PART_FILLED, lane] else 0):
            noise[i] += squared(symbols[i]) < grid.slicer.spacing**2 / 8  # an empty cell says nothing
        sink.bounds[at + lane + 1] = begin + length
        after = (grid.starts[first + lane] - grid.starts[first]) * clock.step
        sink.positions[at + lane] = clock.whole + clock.fraction + after


@inline
def _moments(batch: s.Batch) -> kalman.Moments:
    mask, times = v.load(batch.figures, (s.LEARN, 0)), v.load(batch.figures, (s.TIME, 0))
    n, sum_t, sum_tt = v.total(mask), v.total(mask * times), v.total(mask * times * times)
    return np.float64(n), np.float64(sum_t), np.float64(sum_tt)


@kernel
def _equalize_and_learn(machine: Machine, count: int, verdicts: Array) -> int:
    """Returns how many symbols it judged. A channel that moved far from its prediction gets more passes."""
    grid, bank, _, loops, carriers, batch, _, judge = machine
    judged, moved, done = count, np.inf, 0
    while moved > _WORTH_EQUALIZING:
        equalize.combine(grid, loops, carriers, batch)
        if moved < _WORTH_LEARNING or done == _MOST_PASSES:
            break
        if done == 0:
            equalize.weigh_carriers(grid, carriers)
            verdict.spot_training(grid, carriers, batch)
        align.find_phases(grid, loops, carriers, batch, count, done == 0)
        if done == 0:
            judged = verdict.judge(grid, loops, carriers, batch, judge, count, verdicts)
        verdict.choose(loops, batch, judged, done == 0)
        moments, moved, done = _moments(batch), 0.0, done + 1
        if moments[0]:
            # The noise that counts is that of the last pass, which the previous batch foretells.
            gradient.measure(grid, loops, carriers, batch, moments, done >= loops.passes)
            moved = kalman.update(bank, carriers, moments, loops.span, done > 1)
            loops.moved += (done == 1) * _MOVED_RATE * (min(moved, 4 * LAGGING) - loops.moved)
    if verdict.is_twisted(carriers):
        verdicts[0], judged = lock.LOST, 1
    loops.passes = done
    return judged


@kernel
def open_batch(machine: Machine, data: Samples, origin: int, count: int, verdicts: Array) -> int:
    """Reads, equalizes and judges up to `count` symbols, and returns how many."""
    size = min(count, machine.loops.span)
    read_batch(
        machine.grid, machine.clock, machine.loops, data, origin, size, machine.reader, machine.batch.spectra
    )
    has_image = mirror.is_needed(machine.grid, machine.clock)
    if has_image:
        mirror.cancel(machine.grid, machine.clock, machine.carriers, machine.batch)
    judged = _equalize_and_learn(machine, size, verdicts)
    if has_image:
        mirror.learn(machine.grid, machine.clock, machine.loops, machine.carriers, machine.batch)
    return judged


@kernel
def close_batch(machine: Machine, size: int, errors: Floats, sink: Sink, at: int) -> int:
    """Puts out the equalized lanes with each carrier's error power, moves on, and returns the next `at`."""
    _emit(machine, size, errors, sink, at)
    _steer(machine, _moments(machine.batch), size)
    loops = machine.loops
    span, turn = loops.span, machine.bank.speed[0] * loops.span
    is_fast = (
        machine.bank.speed[1] * span > most_turn(machine.bank.levels[0] / machine.carriers.noise[0])
        or turn > 0.9 * kalman.MOST_TURN
    )
    if span > LEAST_SPAN and (is_fast or (turn > FAST_TURN and loops.moved > LAGGING)):
        s.set_span(loops, machine.batch, span // 2)
        loops.moved = 0.0
    kalman.predict(machine.bank, machine.carriers, (span + loops.span) / 2)
    loops.batches += 1
    return at + size


@inline
def goes_on(sink: Sink, at: int, end: int) -> bool:
    return bool(at < end and (at == 0 or sink.verdicts[at - 1] != lock.LOST))


_unpin = unpinner(Machine)


@entry
def pin_machine(machine: Machine, box: I8_1D) -> None:
    pin(machine, box)


@entry
def track(box: I8_1D, data: C8_2D, origin: int, sink: Sink, at: int, end: int) -> int:
    """Fills the sink from symbol `at` to `end`, or until the lock is lost, and returns how far.

    Only the last call of a run may end in part of a batch.
    """
    machine = _unpin(box)
    while goes_on(sink, at, end):
        size = open_batch(machine, data, origin, end - at, sink.verdicts[at:])
        at = close_batch(machine, size, machine.carriers.figures[s.NOISE], sink, at)
    return at
