"""The work on every sample while locked: retime, derotate, equalize, judge, and learn.

With y the derotated samples of a block and W the equalizer, z = W·y. Phase, level and taps are all predicted
from earlier tiles, so the judge weighs symbols that nothing was fitted to. Only when the gain has jumped is a
tile decided again, and that costs it some evidence.
Cost: two multiply-adds of a vector for each 8 weights, and twice that where the clock needs z′.
"""

import cmath
import math

import numpy as np

from blindrx.arrays import Floats, Samples
from blindrx.dsp import lock
from blindrx.dsp.decide import LEVEL, PHASE, TAPS, efficiency
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import C8_2D
from blindrx.dsp.loops import Sampler, advance, fixed_position, steer_clock
from blindrx.dsp.resample import ONE, interpolate, lead
from blindrx.waveforms._blocks.track import bank, channel, decisions
from blindrx.waveforms._blocks.track.state import (
    LEVEL_GROUP,
    NOISE,
    PHASE_GROUP,
    Filter,
    Sink,
    State,
    Work,
    padded,
)

FAINTEST = 0.7
"""Of the squared spacing: with more noise decisions say next to nothing."""
_TIMING_GAIN = 0.4  # α of the clock's loop, in a strong signal
_JUMP = 4.0**2  # a squared error of the gain, over its variance, that is taken out of its own tile
_LARGEST_JUMP = 0.5  # nepers
_PASSES = 4
_FLATTERY = 2.0  # nats that a fitted gain may add to the evidence
_SLIP_DEVIATIONS = 5.0  # the phase's own error must stay this far from a slip
_SUSPECT, _STRAYED = 7.0, 24.0  # nats of the CUSUM that hold symbols back, and that end the run
_ALARM = 4.0  # deviations by which the error must rise to call for a lesson at once


@kernel
def _gather(
    s: State,
    sampler: Sampler,
    data: Samples,
    origin: int,
    count: int,
    table: Floats,
    tile: Samples,
    pairs: Samples,
) -> None:
    """Fills `count` columns. `pairs` is the tile by antenna."""
    phases, step = s.phases, sampler.step
    turn = phasor(-sampler.frequency * step)
    first = s.gain * phasor(-sampler.phase - sampler.frequency * step * phases * s.start)
    stride, power = turn * turn if phases == 2 else turn, 1 + 0j
    spare = tile.shape[1] - 8
    for n in range(8):
        tile[0, spare + n] = power
        power *= stride
    ramp, leap = v.load(tile, (0, spare)), v.splat_complex(power)
    source, column = data, sampler.whole - origin + s.start
    if phases == 2:
        for phase in range(2):
            position = fixed_position(sampler, origin, (2 * s.start + phase) * step - lead(table))
            interpolate(data, position, round(2 * step * ONE), table, pairs, phase * tile.shape[1], count)
        source, column = tile, 0
    for row in range(tile.shape[0]):
        rotor = v.multiply(ramp, v.splat_complex(first * turn if row % phases else first))
        for n in range(0, count, 8):
            v.store(tile, (row, n), v.multiply(v.load(source, (row, column + n)), rotor))
            rotor = v.multiply(rotor, leap)


@kernel
def _equalize(s: State, tile: Samples, weights: Samples, blocks: int, z: Samples) -> None:
    """z[i] = the window of block i times the weights, for two or four blocks and eight outputs at a time."""
    period, width, own = s.period, s.width, padded(s.size, 8)
    for output in range(0, weights.shape[1], 8):
        column = output // own * padded(s.size, 16) + output % own
        for block in range(0, blocks, 4 if v.WIDE else 2):
            a = b = c = d = aj = bj = cj = dj = v.zeros()
            for row in range(tile.shape[0]):
                first = s.skip + block * period
                for k in range(width):
                    w = v.load(weights, (row * width + k, output))
                    n = np.uint64(first + k)  # unsigned, so that Numba does not test for a negative index
                    p = np.uint64(period)
                    xa, xb = tile[row, n], tile[row, n + p]
                    a, aj = a + w * v.splat(xa.real), aj + w * v.splat(xa.imag)
                    b, bj = b + w * v.splat(xb.real), bj + w * v.splat(xb.imag)
                    if v.WIDE:
                        xc, xd = tile[row, n + p + p], tile[row, n + p + p + p]
                        c, cj = c + w * v.splat(xc.real), cj + w * v.splat(xc.imag)
                        d, dj = d + w * v.splat(xd.real), dj + w * v.splat(xd.imag)
            v.store(z, (block, column), v.plus_j(a, aj))
            v.store(z, (block + 1, column), v.plus_j(b, bj))
            if v.WIDE:
                v.store(z, (block + 2, column), v.plus_j(c, cj))
                v.store(z, (block + 3, column), v.plus_j(d, dj))


@inline
def _predict_gain(w: Work, blocks: int) -> None:
    """Sets the oscillator and the gain for the middle of the next tile."""
    s, sampler = w.s, w.sampler
    bank.predict(w.gain_bank, (s.last_blocks + blocks) / (2 * s.full))
    s.gain *= math.exp(-bank.take(w.gain_bank, LEVEL_GROUP, bank.VALUE))
    slope = bank.take(w.gain_bank, PHASE_GROUP, bank.SLOPE) / (2 * math.pi * s.full)  # cycles a block
    sampler.phase += bank.take(w.gain_bank, PHASE_GROUP, bank.VALUE) / (2 * math.pi) - slope * blocks / 2
    sampler.frequency += slope / (s.period * s.phases * sampler.step)


@inline
def _follow_gain(w: Work, blocks: int) -> tuple[complex, complex]:
    """Decides the tile. Returns the correction that it was decided with, and the one for its outputs."""
    s, t, slicer = w.s, w.tally, w.slicer
    worth = min(t.typical, FAINTEST * slicer.spacing**2)
    of_phase, of_level = efficiency(slicer, PHASE, worth), efficiency(slicer, LEVEL, worth)
    # After a larger turn it is not certain which way round the constellation went.
    most_turn = math.pi / (2 * max(slicer.symmetry, 2))
    noise = t.true_typical
    tried, error, variance, correction = 0j, 0j, 1.0, 1 + 0j
    for attempt in range(_PASSES):
        decisions.decide_tile(w, blocks, correction)
        holds = 2 * t.usable > blocks
        drift = t.drift if holds else t.whole_drift
        step = complex(drift.real / of_level, drift.imag / of_phase)
        variance = noise / (max(t.usable, 1) * s.layers * s.size * min(of_phase, of_level))
        error = tried + (cmath.log(1 + step) if squared(step) < 0.5 else step)
        settled = holds and squared(step) < max(_JUMP * variance, t.typical / 16)
        if settled or attempt == _PASSES - 1 or (attempt and tried == 0):
            break
        if (
            abs(error.imag) < most_turn
            and abs(error.real) < _LARGEST_JUMP
            and (holds or attempt < _PASSES - 2)
        ):
            tried = error
        elif tried == 0 or holds:
            break
        else:
            tried = 0j  # it was not the gain
        correction = cmath.exp(-tried)
    if tried != 0:
        t.over_noise, t.over_phase = t.over_noise - _FLATTERY, t.over_phase - _FLATTERY
    if 2 * t.usable <= blocks:
        return correction, correction
    w.measured_gain[PHASE_GROUP, 0] = min(max(error.imag, -most_turn), most_turn)
    w.measured_gain[LEVEL_GROUP, 0] = min(max(error.real, -_LARGEST_JUMP), _LARGEST_JUMP)
    widest = 2 * (2 * most_turn / _SLIP_DEVIATIONS) ** 2
    bank.correct(w.gain_bank, w.measured_gain, variance + 1e-14, blocks / s.full, widest)
    if squared(error) < _JUMP * variance:
        level = bank.ahead(w.gain_bank, LEVEL_GROUP, 0, 1, 0.0)
        phase = bank.ahead(w.gain_bank, PHASE_GROUP, 0, 1, 0.0)
        return correction, cmath.exp(-complex(level[0].real, phase[0].real))
    return correction, cmath.exp(
        -complex(w.measured_gain[LEVEL_GROUP, 0].real, w.measured_gain[PHASE_GROUP, 0].real)
    )


@inline
def _emit(w: Work, blocks: int, sink: Sink, at: int) -> None:
    """What overhangs a block is overwritten by the next."""
    size, width, correction = w.s.size, padded(w.s.size, 16), v.splat_complex(w.s.correction)
    for layer in range(w.s.layers):
        for block in range(blocks):
            first = at + block * size
            for m in range(0, size, 8):
                v.store(
                    sink.symbols,
                    (layer, first + m),
                    v.multiply(v.load(w.z, (block, layer * width + m)), correction),
                )
            for m in range(0, size, 16):
                v.store(sink.noise, (layer, first + m), v.load(w.outputs, (NOISE, layer * width + m)))


@inline
def _judge(w: Work, blocks: int, faint: bool, strays: float) -> int:
    s, t, judge = w.s, w.tally, w.judge
    sound = 0 if faint else t.sound
    if sound:
        lock.weigh(judge, t.over_noise, t.over_phase, sound * s.size)
    if sound < blocks:
        lock.coast(judge, (blocks - sound) * s.size)
    verdict, was_trusted = lock.verdict(judge), s.trusted == s.count
    if strays > _STRAYED or not 1e-15 < s.gain < 1e15:
        verdict = lock.LOST
    elif strays > _SUSPECT:
        verdict |= lock.DOUBTFUL
    s.count += blocks * s.size
    if not judge.coasted and strays <= _SUSPECT:
        s.trusted = s.count
    elif was_trusted and t.first_spoiled < blocks and not faint:
        s.trusted += t.first_spoiled * s.size
    return verdict


@entry
def run_tiles(
    w: Work, f: Filter, data: C8_2D, origin: int, end: int, final: bool, sink: Sink, done: int, limit: int
) -> int:
    """Does tiles from number `done` until `limit`, the samples' end, a loss or `replan`. Returns how far."""
    s, sampler, period = w.s, w.sampler, w.s.period
    edge = lead(w.table) + 2 if s.phases == 2 else 0
    sink.positions[done] = sampler.whole + sampler.fraction + s.delay
    while done < limit and not s.replan:
        stride = s.phases * sampler.step
        first = sampler.fraction + s.start * stride
        room = math.floor((end - sampler.whole - edge - first) / stride)
        blocks = min((room - s.span) // period + 1, s.blocks)
        if blocks < (1 if final else s.blocks) or sampler.whole - origin + first < edge:
            break
        _predict_gain(w, blocks)
        if s.learns:
            channel.anticipate(w, f, blocks)
        _gather(s, sampler, data, origin, (blocks - 1) * period + s.span, w.table, f.tile, f.pairs)
        _equalize(s, f.tile, f.weights, blocks, w.z)
        faint = decisions.expect(w) > s.faintest
        decided_with, s.correction = _follow_gain(w, blocks)
        if faint or 2 * w.tally.usable <= blocks:  # the level falls ever faster into a fade, and then turns
            bank.brake(w.gain_bank, LEVEL_GROUP)
        _emit(w, blocks, sink, sink.bounds[done])
        ratio, strays = decisions.learn_noise(w)
        verdict = _judge(w, blocks, faint, strays)

        outputs, share = blocks * period * s.phases, blocks / s.full
        advance(sampler, outputs * sampler.step / 2)
        if w.tally.usable == blocks and s.phases == 2:
            gain = _TIMING_GAIN * share * math.sqrt(efficiency(w.slicer, TAPS, w.tally.typical))
            steer_clock(sampler, decisions.timing_error(w, blocks, decided_with), outputs, gain)
        if s.learns and 2 * w.tally.usable > blocks and verdict != lock.LOST:
            alarmed = w.tally.sound < blocks or (ratio - 1) * math.sqrt(blocks * s.layers * s.size) > _ALARM
            if alarmed or s.elapsed + share > s.interval:
                channel.learn(w, f, decided_with)
        advance(sampler, outputs * sampler.step / 2)
        s.last_blocks, s.elapsed = blocks, s.elapsed + share

        sink.verdicts[done] = verdict
        done += 1
        sink.bounds[done] = sink.bounds[done - 1] + blocks * s.size
        sink.positions[done] = sampler.whole + sampler.fraction + s.delay
        if verdict == lock.LOST:
            break
    return done
