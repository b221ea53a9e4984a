"""The last stage of a tile: carrier phase and level, decision feedback, the noise, and the verdict.

With u the equalizer's output, z = g·u is decided softly, as means ŝ and variances v in noise N = ν·|g|².
Every stride of symbols then measures, in a *steady pass*,

    phase error = Im mean(z·conj(ŝ)),        level error = mean(Re(z·conj(ŝ)) − |ŝ|² − v)

each over its efficiency. They steer two banks of loops (`banks`), which predict g for the next stride. The
noise ν is that of u, so N grows in a fade as it should. If a stride surprises the phase loop, or its best
bandwidth is wide, the phase comes from `agile` instead. While both loops are narrow the pass *cruises*: the
loops learn from each stride as always, but steer only between tiles, so no stride waits for the one before.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import aligned
from blindrx.dsp import lock
from blindrx.dsp.decide import LEVEL, PHASE, Slicer, efficiency
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.scratch import erase
from blindrx.dsp.jit.types import C8_2D, F4_1D, F4_2D, Record, assign, clear
from blindrx.waveforms.single_carrier.track import agile, banks
from blindrx.waveforms.single_carrier.track.banks import BANDWIDTHS, RAMP, SLOPE, STRIDE, VALUE, WIDEST_STEADY
from blindrx.waveforms.single_carrier.track.dfe import rewind_feedback
from blindrx.waveforms.single_carrier.track.state import (
    DECIDED,
    ERROR,
    FED_BACK,
    FORWARD,
    OUTPUT,
    ROTOR,
    TAIL,
    new_work,
)
from blindrx.waveforms.single_carrier.track.stride import MIDDLE, SMALL_ANGLE, decide_stride

MOST_COASTED = 384
"""Symbols. After a longer gap, a new burst that happens to fit is too likely."""
_NOISE_RATE = 1 / 6  # for each tile. In a weak signal EM itself slows this as much as it needs
_LEAST_NOISE, _HOPELESS = 1e-7, 100.0  # the second shows that the gain has run away
_OWN_NOISE = 2.5  # a stride with this many times the usual error states its own
_FAINTEST = 0.7  # of the squared spacing: with more noise, decisions say next to nothing
_FOREIGN = -4.0  # the least evidence of a stride, so that a header off the alphabet does not end a run
_LEGIBLE = 1 / 10  # error over the squared spacing; junk has 1/6 or more
_LARGEST_STEP = 0.35  # of phase or level in one stride, that the loops may follow
_LEAST_BOOST, _MOST_BOOST = 0.4, 2.5  # a larger step at once may be another signal, or have another phase
_CRUISING = 0.25  # ωₙ times a tile's length, below which a loop hardly steers within one
_SLIP_DEVIATIONS = 4.5  # a loop's own noise must stay this far from a slip
_NOTICE, _ALARM = 3.0**2, 5.0**2  # squared innovations, over their variance


class Loops(Record):
    gain: complex
    """g, in the middle of the next stride."""
    noise: float
    """ν."""
    colour: float
    """The variance of a stride's error power, over that of white errors. Beside a null it is several."""
    rail_noise: float
    """The power on a real alphabet's other rail."""
    phase_lane: int
    level_lane: int
    phase_scatter: float
    level_scatter: float
    """The variance of the innovations, over what the noise explains."""
    has_tail: bool
    """Whether the last tile was steady and sound to its end."""
    unsettled: bool
    """Whether it surprised the loops, so that the wide ones may know more than their costs show yet."""
    error: float
    """The last tile's error power, over its sound strides."""
    sound: bool
    """Whether all of them were, or were at least legible."""
    worsened: bool
    """Whether some were only that: the channel has moved, and the decisions can still say where to."""
    level_held: bool
    """Whether even the spoiled ones had the signal's power, unlike those after a burst's end."""


class Memory(NamedTuple):
    loops: Loops
    judge: lock.Judge
    phase: F4_2D
    level: F4_2D


class Follower(NamedTuple):
    now: Memory
    before: Memory
    """As it was before this tile."""
    slicer: Slicer
    work: C8_2D
    noise: F4_1D
    """N of each stride."""
    trace: F4_2D


def new_follower(slicer: Slicer, tile: int, lags: int) -> Follower:
    now, before = (
        Memory(Loops.new(), lock.Judge.new(), banks.new_bank(), banks.new_bank()) for _ in range(2)
    )
    strides = aligned(tile // STRIDE, dtype=np.float32)
    return Follower(now, before, slicer, new_work(tile, lags), strides, lanes.batch(tile))


@entry
def restart_follower(f: Follower, gain: complex, noise: float, span: float, ramp: float) -> None:
    """The gain and the ramp, in radians a symbol², are as good as `span` symbols of this noise make them."""
    s, judge, phase, level = f.now
    clear(s)
    clear(judge)
    s.gain, s.error, judge.most_coasted = gain, max(noise, _LEAST_NOISE), MOST_COASTED
    s.noise, s.rail_noise, s.phase_scatter, s.level_scatter = s.error / squared(gain), 0.5, 1.0, 1.0
    s.colour, s.phase_lane = 1.0, banks.restart(phase, 3 / span, ramp)
    s.level_lane = min(banks.restart(level, 1 / span, 0.0), WIDEST_STEADY)
    erase(f.work)


@inline
def _copy(target: Memory, source: Memory) -> None:
    assign(target.loops, source.loops)
    assign(target.judge, source.judge)
    for index in range(len(source.phase)):
        v.store(target.phase, (index, 0), banks.row(source.phase, index))
        v.store(target.level, (index, 0), banks.row(source.level, index))


@inline
def _widest(noise: float, phase_efficiency: float, slicer: Slicer) -> float:
    """The ωₙ at which a loop's variance, 1.25·ωₙ·N/(2·efficiency), comes too near to a slip."""
    return (math.pi / slicer.symmetry / _SLIP_DEVIATIONS) ** 2 * 1.6 * phase_efficiency / noise


@inline
def _is_spoiled(f: Follower, error: float, noise: float) -> bool:
    """Coloured errors vary as fewer symbols would. That excuses only what is still legible."""
    colour = max(f.now.loops.colour, 1.0) if error < _LEGIBLE * f.slicer.spacing**2 else 1.0
    return lock.is_spoiled(error, noise, STRIDE / colour, f.slicer)


@kernel
def _steady(f: Follower, count: int, table: C8_2D, rotated: bool) -> bool:
    """One pass over a tile, if `rotated` at the phase in ROTOR. Returns whether the loop was surprised."""
    s, judge, phase, level = f.now
    slicer, work, gain, alarmed = f.slicer, f.work, s.gain, False
    worth = min(s.noise * squared(gain), _FAINTEST * slicer.spacing**2)
    phase_efficiency, level_efficiency = efficiency(slicer, PHASE, worth), efficiency(slicer, LEVEL, worth)
    widest, errors, rail, sound = _widest(worth, phase_efficiency, slicer), 0.0, 0.0, 0
    s.worsened, s.level_held = False, True
    rewind_feedback(work, table)
    for first in range(0, count, STRIDE):
        phase_lane = min(s.phase_lane, WIDEST_STEADY)
        trend = complex(level[SLOPE, s.level_lane], 0.0 if rotated else phase[SLOPE, phase_lane])
        boost, fed = 1.0, False
        for attempt in range(3):  # a spoiled stride is tried again at the level that its power shows
            noise = max(s.noise * squared(gain * boost), _LEAST_NOISE)
            error, drift, power, other, evidence = decide_stride(
                work, slicer, first, gain * boost, trend, noise, table, rotated
            )
            # A mere error of gain spoils the symbols, but the loops can still take it out.
            explained = 2 * drift.real**2 if slicer.is_real else squared(drift)
            follows = squared(drift) < _LARGEST_STEP**2 and not _is_spoiled(f, error - explained, noise)
            spoiled = _is_spoiled(f, error, noise)
            if len(table) or not spoiled or attempt == 2 or (attempt and follows):
                break
            wanted = 1 / math.sqrt(max(power - other - noise / (1 + slicer.is_real), 1e-9))
            if not attempt and not _LEAST_BOOST < wanted < _MOST_BOOST:
                break
            boost = 1.0 if attempt else wanted
        if len(table) and _feeds_itself(work, first):
            for n in range(first, first + STRIDE):
                work[OUTPUT, n] -= work[FED_BACK, n]
            fed = True
        is_level = 0.5 < power - other < 1.8
        legible = is_level and error < _LEGIBLE * slicer.spacing**2
        s.level_held &= is_level or not spoiled
        faint = fed or noise > _FAINTEST * slicer.spacing**2
        follows = (follows or not spoiled or legible) and not fed
        rail += other
        alarmed |= spoiled and power > 0.3
        if follows:
            variance = noise / (2 * STRIDE * level_efficiency)
            measured = drift.real / level_efficiency - math.log(boost)
            banks.correct(level, measured, variance * s.level_scatter, False)
            if measured**2 > _NOTICE * variance * s.level_scatter:
                s.level_lane = banks.elect(level, 0.5 / STRIDE)
            s.level_scatter = _scattered(s.level_scatter, measured**2 / variance)
        else:
            v.store(level, (SLOPE, 0), banks.row(level, SLOPE) * v.splat(0.5))
        if follows and not (rotated or faint):
            variance, measured = noise / (2 * STRIDE * phase_efficiency), drift.imag / phase_efficiency
            banks.correct(phase, measured, variance * s.phase_scatter, True)
            if measured**2 > _NOTICE * variance * s.phase_scatter:
                s.phase_lane = banks.elect(phase, widest)
                alarmed |= measured**2 > _ALARM * variance * s.phase_scatter + (slicer.spacing / 16) ** 2
            s.phase_scatter = _scattered(s.phase_scatter, measured**2 / variance)
        if spoiled or faint:
            lock.coast(judge, STRIDE)
            f.noise[first // STRIDE] = noise
        else:
            lock.weigh(judge, max(evidence[0], _FOREIGN), evidence[1], STRIDE)
        if not faint and (not spoiled or legible):
            errors, sound = errors + min(error, 4 * noise + 1e-4) / squared(gain * boost), sound + 1
            f.noise[first // STRIDE] = error if error > _OWN_NOISE * noise else noise
            s.worsened |= spoiled
        s.has_tail = not (spoiled or rotated)
        banks.predict(level, STRIDE, 0.0)
        step = complex(banks.take(level, VALUE, s.level_lane), 0.0)
        if not rotated:
            banks.predict(phase, STRIDE, 0.0)
            step += 1j * banks.take(phase, VALUE, min(s.phase_lane, WIDEST_STEADY))
        gain = _stepped(gain, step)
    _end_pass(f, gain, count, sound, errors, rail, 0.0 if rotated else widest)
    return alarmed


@inline
def _cruise(f: Follower, count: int, table: C8_2D) -> bool:
    """The steady pass, for a tile in which nothing unusual happens. False at the first sign of that."""
    s, judge, phase, level = f.now
    slicer, gain, noise = f.slicer, s.gain, max(s.noise * squared(s.gain), _LEAST_NOISE)
    is_narrow = BANDWIDTHS[max(s.phase_lane, s.level_lane)] * count < _CRUISING
    if not (is_narrow and s.has_tail and s.sound and noise < _FAINTEST * slicer.spacing**2):
        return False
    phase_efficiency, level_efficiency = efficiency(slicer, PHASE, noise), efficiency(slicer, LEVEL, noise)
    phase_variance = noise / (2 * STRIDE * phase_efficiency)
    level_variance = noise / (2 * STRIDE * level_efficiency)
    trend, errors, rail = complex(level[SLOPE, s.level_lane], phase[SLOPE, s.phase_lane]), 0.0, 0.0
    bend = complex(0.0, phase[RAMP, s.phase_lane] * STRIDE)
    rewind_feedback(f.work, table)
    start = trend
    for n in range(count // STRIDE):  # what each stride measures waits in a row of the trace
        error, drift, _, other, evidence = decide_stride(
            f.work, slicer, n * STRIDE, gain, trend, noise, table, False
        )
        f.trace[n, 0], f.trace[n, 1], f.trace[n, 2] = error, drift.real, drift.imag
        f.trace[n, 3], f.trace[n, 4], rail = evidence[0], evidence[1], rail + other
        gain, trend = _stepped(gain, (trend + bend * 0.5) * STRIDE), trend + bend
    for n in range(count // STRIDE):
        error, in_level, in_phase = (
            f.trace[n, 0],
            f.trace[n, 1] / level_efficiency,
            f.trace[n, 2] / phase_efficiency,
        )
        level_surprise, phase_surprise = in_level**2 / level_variance, in_phase**2 / phase_variance
        if level_surprise > _NOTICE * s.level_scatter or phase_surprise > _NOTICE * s.phase_scatter:
            return False
        if error > _OWN_NOISE * noise or _is_spoiled(f, error, noise):
            return False
        if len(table) and _feeds_itself(f.work, n * STRIDE):
            return False
        step = (start + bend * (n + 0.5)) * STRIDE
        banks.correct(level, in_level, level_variance * s.level_scatter, False)
        banks.correct(phase, in_phase, phase_variance * s.phase_scatter, True)
        banks.predict(level, STRIDE, step.real)
        banks.predict(phase, STRIDE, step.imag)
        s.level_scatter = _scattered(s.level_scatter, level_surprise)
        s.phase_scatter = _scattered(s.phase_scatter, phase_surprise)
        lock.weigh(judge, max(f.trace[n, 3], _FOREIGN), f.trace[n, 4], STRIDE)
        f.noise[n], errors = noise, errors + error
    rest = complex(banks.take(level, VALUE, s.level_lane), banks.take(phase, VALUE, s.phase_lane))
    s.worsened, s.level_held, widest = False, True, _widest(noise, phase_efficiency, slicer)
    _end_pass(f, _stepped(gain, rest), count, count // STRIDE, errors / squared(s.gain), rail, widest)
    return True


@inline
def _end_pass(
    f: Follower, gain: complex, count: int, sound: int, errors: float, rail: float, widest: float
) -> None:
    """`errors` is ν, summed over the `sound` strides. With no `widest` ωₙ, the phase bank took no part."""
    s, _, phase, level = f.now
    s.gain, s.sound, s.level_lane = gain, sound * STRIDE == count, banks.elect(level, 0.5 / STRIDE)
    banks.gather(level, s.level_lane, _LARGEST_STEP)
    if widest:
        s.phase_lane = banks.elect(phase, widest)
        banks.gather(phase, min(s.phase_lane, WIDEST_STEADY), _tolerance(f.slicer))
    if sound:
        s.error = errors / sound * squared(gain)
        s.noise += (0.5 if s.worsened else _NOISE_RATE) * sound * STRIDE / count * (errors / sound - s.noise)
        s.rail_noise += 0.5 * (rail * STRIDE / count - s.rail_noise) if s.sound else 0.0


@inline
def _scattered(scatter: float, surprise: float) -> float:
    """After an innovation whose square is `surprise` times what the noise explains."""
    return max((scatter + (min(max(surprise, 1.0), _NOTICE * scatter) - scatter) / 32) * 0.985, 1.0)


@inline
def _stepped(gain: complex, step: complex) -> complex:
    """gain·exp(−step), for a small real part."""
    if abs(step.imag) > SMALL_ANGLE:
        gain, step = gain * phasor(step.imag * (-0.5 / math.pi)), complex(step.real, 0.0)
    return gain * (1 - step * (1 - step * (0.5 - step * (1 / 6))))


@inline
def _tolerance(slicer: Slicer) -> float:
    return 0.3 * min(math.pi / slicer.symmetry, slicer.spacing)


@inline
def _feeds_itself(work: C8_2D, first: int) -> bool:
    """Whether a stride's symbols come from feedback rather than the input, and would fit with no signal."""
    supplied, energy = v.zeros(), v.zeros()
    for n in range(first, first + STRIDE, 8):
        decided = v.load(work, (DECIDED, n))
        supplied += (v.load(work, (OUTPUT, n)) - v.load(work, (FED_BACK, n))) * decided
        energy += decided * decided
    return bool(v.total(supplied) < 0.1 * v.total(energy))


@kernel
def _race(f: Follower, count: int, has_feedback: bool, was_agile: bool) -> int:
    """Fills ROTOR from the agile pass, and returns how many symbols come before a jump in phase."""
    s, _, phase, level = f.now
    work, slicer, incumbent = f.work, f.slicer, s.phase_lane
    noise = lock.judged_noise(s.noise * squared(s.gain), slicer)
    rail_noise = max(s.rail_noise, noise / 2)
    widest = _widest(noise, efficiency(slicer, PHASE, noise), slicer)
    if not has_feedback:
        work[FED_BACK] = 0
    lane = incumbent if was_agile else min(incumbent, WIDEST_STEADY)
    if not was_agile:
        banks.gather(phase, lane, 0.0)
    banks.predict(phase, -MIDDLE, 0.0)
    if s.has_tail:  # a step in frequency may have come just before this tile
        start, slope = phase[VALUE, lane], banks.take(phase, SLOPE, lane)
        ramp, _ = banks.take(phase, RAMP, lane), banks.take(phase, VALUE, lane)
        work[ROTOR] = 0
        agile.race(phase, work[TAIL], work[ROTOR], STRIDE, noise, rail_noise, slicer, f.trace)
        v.store(phase, (VALUE, 0), banks.row(phase, VALUE) + v.splat(start))
        v.store(phase, (SLOPE, 0), banks.row(phase, SLOPE) + v.splat(slope))
        v.store(phase, (RAMP, 0), banks.row(phase, RAMP) + v.splat(ramp))
    fading = min(max(level[SLOPE, s.level_lane], -0.5 / count), 0.5 / count)
    for first in range(0, count, STRIDE):
        gain, energy = s.gain * (1 - fading * first), v.splat(1e-30)
        for n in range(first, first + STRIDE, 8):
            energy += v.load(work, (FORWARD, n)) * v.load(work, (FORWARD, n))
        excess = v.total(energy) * squared(gain) / (STRIDE * (1 + noise))
        if not has_feedback and not 0.6 < excess < 1.6 and excess * _MOST_BOOST**2 > 1:
            gain /= math.sqrt(excess)  # a fade has turned
        for n in range(first, first + STRIDE, 8):
            v.store(work, (ERROR, n), v.multiply(v.load(work, (FORWARD, n)), v.splat_complex(gain)))
    agile.race(phase, work[ERROR], work[FED_BACK], count, noise, rail_noise, slicer, f.trace)
    s.phase_lane = lane = banks.elect(phase, widest)
    agile.smooth(f.trace, count, lane, work[ROTOR])
    deviation = math.sqrt(rail_noise if slicer.is_real else noise / 2) / max(
        efficiency(slicer, PHASE, noise), 0.1
    )
    if agile.ends_calmly(
        f.trace, count, lane, deviation
    ):  # or else a step has begun, and the others are right
        banks.gather(phase, lane, _tolerance(slicer))
    banks.predict(phase, MIDDLE, 0.0)
    return (
        agile.first_jump(f.trace, count, lane, deviation, slicer) if lane > incumbent or was_agile else count
    )


@kernel
def follow(f: Follower, count: int, table: C8_2D, refitted: int) -> int:
    """From work[FORWARD], fills OUTPUT, DECIDED, GAIN and the noise, and returns the verdict.

    `count` is a multiple of STRIDE. `table` is that of `dfe.load_feedback`, or has no rows. If so many taps
    have been `refitted` to the last tile, that is done again in place of the first time.
    """
    s, work = f.now.loops, f.work
    if refitted:
        _copy(f.now, f.before)
        lock.weigh(f.now.judge, -2.0 * refitted, -0.5 * refitted, 0)
    _copy(f.before, f.now)
    is_agile, jump, alarmed = s.phase_lane > WIDEST_STEADY or s.unsettled, count, False
    has_cruised = not is_agile and _cruise(f, count, table)
    for attempt in range(0 if has_cruised else 2):  # one call of the pass compiles once
        _copy(f.now, f.before)
        if attempt:
            jump = _race(f, count, len(table) > 0, is_agile and not s.has_tail)
        elif is_agile and not len(table):
            continue
        alarmed |= _steady(f, count, table, attempt > 0) and (attempt > 0 or not is_agile)
        if not (attempt or alarmed or is_agile):
            break
        if attempt:
            s.gain *= phasor(banks.take(f.now.phase, VALUE, s.phase_lane) * (-0.5 / math.pi))
            # The smoothed phase has seen the symbols that it is judged on.
            flattery = count * BANDWIDTHS[s.phase_lane]
            lock.weigh(f.now.judge, -flattery, -flattery, 0)
    s.unsettled = alarmed
    for n in range(0, STRIDE, 8):
        v.store(work, (TAIL, n), v.load(work, (OUTPUT, count - STRIDE + n)))
    if not s.noise * squared(s.gain) < _HOPELESS:  # so much noise would make any symbol pass for the signal's
        f.noise[:], jump = 1, 0
    work[OUTPUT, jump:count] = 0
    verdict = lock.verdict(f.now.judge)
    return verdict if jump == count and squared(s.gain) < 1e30 else lock.LOST
