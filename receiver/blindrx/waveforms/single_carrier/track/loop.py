"""The kernel that runs while locked: resample, mix, filter, decide and now and then learn, tile by tile.

The *history* has two rows for each antenna, its even and odd samples, and a last row for the targets.
The tile at `column` reads K columns that are already there, and adds its own after them.
"""

import math
from typing import NamedTuple

from blindrx.arrays import Samples
from blindrx.dsp import fir
from blindrx.dsp.decide import Slicer
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import int64, phasor, squared
from blindrx.dsp.jit.types import (
    C8_1D,
    C8_2D,
    F4_2D,
    F8_1D,
    U1_1D,
    Record,
    assign,
)
from blindrx.dsp.lock import DOUBTFUL, GOOD, LOST
from blindrx.dsp.loops import Sampler, advance, fixed_position, steer_clock
from blindrx.dsp.resample import ONE, length, retime
from blindrx.waveforms.single_carrier.track import block_rls, phase_loop
from blindrx.waveforms.single_carrier.track.block_rls import MEMORY, Learner
from blindrx.waveforms.single_carrier.track.dfe import carry_feedback, feeds_itself, load_feedback, repeats
from blindrx.waveforms.single_carrier.track.state import DECIDED, ERROR, FORWARD, GROUP, OUTPUT, TARGET
from blindrx.waveforms.single_carrier.track.verdict import is_edge, is_pattern, judge_tile, true_noise


class State(Record):
    column: int
    wrapped: bool
    """Whether the history after `column` holds older symbols."""
    filled: bool
    """Whether the first K columns are there."""
    aligned: bool
    """Whether the loop's gain is known."""
    table_loaded: bool
    """Whether the feedback table holds the present taps."""
    unlearned: int
    learned_noise: float
    """Tiles since the last update, and the error power then."""
    until_review: int
    reviewed_noise: float
    """Updates until the next review, and the error power at the last."""


_TIMING_GAIN = 0.4
_REFIT_SPAN = 6.0
_WORST_OPENING = 3.0
_WORSENED = 1.4
SOONEST_REVIEW = 16


class Buffers(NamedTuple):
    sampler: Sampler
    """At the first sample under the interpolator, for the next column."""
    interpolator: F4_2D
    resampled: C8_2D
    history: C8_2D
    work: C8_2D
    table: C8_2D
    past: C8_1D
    """The last K decisions."""
    saved_loop: phase_loop.Loop


@kernel
def _fill(data: Samples, origin: int, buffers: Buffers, column: int, count: int) -> None:
    """Resamples and mixes `count` symbols into the history."""
    resampled, history, sampler = buffers.resampled, buffers.history, buffers.sampler
    retime(
        data,
        fixed_position(sampler, origin, 0.0),
        round(sampler.step * ONE),
        buffers.interpolator,
        resampled,
        0,
        2 * count,
    )
    half, wave = phasor(-sampler.frequency * sampler.step), phasor(-sampler.phase)
    whole, stride = half * half, 1 + 0j
    spare = resampled.shape[1] - GROUP
    for n in range(GROUP):
        resampled[0, spare + n] = wave * stride
        stride *= whole
    for antenna in range(len(resampled)):
        even = v.load(resampled, (0, spare))
        odd, onward = v.multiply(even, v.splat_complex(half)), v.splat_complex(stride)
        for n in range(0, count, GROUP):
            a, b = v.load(resampled, (antenna, 2 * n)), v.load(resampled, (antenna, 2 * n + GROUP))
            v.store(history, (2 * antenna, column + n), v.multiply(v.even_pairs(a, b), even))
            v.store(history, (2 * antenna + 1, column + n), v.multiply(v.odd_pairs(a, b), odd))
            even, odd = v.multiply(even, onward), v.multiply(odd, onward)
    advance(sampler, 2 * count * sampler.step)


@kernel
def _equalize(
    s: State, loop: phase_loop.Loop, taps: Samples, buffers: Buffers, count: int, slicer: Slicer
) -> None:
    history, work, lags = buffers.history, buffers.work, taps.shape[1]
    fir.filter_rows(history, s.column, taps[: len(history) - 1], work[FORWARD], count)
    if len(buffers.table):
        if not s.table_loaded:
            load_feedback(taps[-1], buffers.past, buffers.table, work)
    elif not s.aligned:
        phase_loop.find_gain(loop, work, count, slicer)
    s.aligned = s.table_loaded = True
    phase_loop.decide_tile(loop, work, count, buffers.table, slicer)
    for n in range(0, count, GROUP):
        v.store(history, (len(history) - 1, s.column + lags + n), v.load(work, (TARGET, n)))


@inline
def _judge(
    loop: phase_loop.Loop, buffers: Buffers, tile: int, slicer: Slicer, is_first: bool, expected: float
) -> int:
    verdict, work = judge_tile(loop, slicer), buffers.work
    if is_edge(loop, work, tile - 2 * GROUP, slicer):
        return LOST
    # A replay must not begin on a tone or FM, which half fit any constellation.
    poor = loop.error > _WORST_OPENING * expected + 0.002
    if is_first and (poor or is_edge(loop, work, 0, slicer)):
        return LOST
    return LOST if len(buffers.table) and feeds_itself(work, tile) else verdict


@inline
def _is_instructive(loop: phase_loop.Loop, buffers: Buffers, tile: int) -> bool:
    spoiled = loop.misfit > 2 * loop.calmer_half + 0.01  # by an impulse
    return not (spoiled or (len(buffers.table) > 0 and repeats(buffers.work[DECIDED], tile)))


@kernel
def _learn(s: State, loop: phase_loop.Loop, learner: Learner, buffers: Buffers, count: int) -> None:
    """Updates the taps and the clock. The errors are taken where the equalizer's output is."""
    work, noise = buffers.work, loop.noise
    # Least squares shrinks its output by 1 / (1 + noise); a target that much larger keeps it unbiased.
    for n in range(0, count, GROUP):
        decided = v.load(work, (DECIDED, n))
        carrier = v.multiply_conjugate(v.load(work, (TARGET, n)), decided) / v.power(decided)
        miss = decided * v.splat(1 + noise) - v.load(work, (OUTPUT, n))
        v.store(work, (ERROR, n), v.multiply(miss, carrier))
    timing_error = block_rls.learn(learner, buffers.history, s.column, work[ERROR], count, noise)
    steer_clock(buffers.sampler, timing_error, 2 * count * s.unlearned, _TIMING_GAIN)
    s.unlearned, s.learned_noise, s.table_loaded = 0, noise, False
    s.until_review -= 1
    if noise > _WORSENED * s.reviewed_noise:
        # Reviews count updates, which a long span makes rare even while the best linear fit fails.
        s.until_review = min(s.until_review, SOONEST_REVIEW)
        learner.state.span = min(learner.state.span, MEMORY)


@inline
def _hand_over(s: State, loop: phase_loop.Loop, learner: Learner, buffers: Buffers, tile: int) -> None:
    """After a tile: the oscillator takes over the loop's frequency, and the taps take over its gain."""
    history, taps, lags = buffers.history, learner.taps, learner.taps.shape[1]
    phase_loop.hand_over(loop, buffers.sampler, 2)
    if not 0.8 < squared(loop.gain) < 1.25:
        size = math.sqrt(squared(loop.gain))
        loop.gain /= size
        for row in range(len(history) - 1):
            for lag in range(lags):
                taps[row, lag] *= size
    if learner.state.span < MEMORY:
        block_rls.follow_trend(learner)
        s.table_loaded = False
    carry_feedback(buffers.work, buffers.table, tile)
    for lag in range(lags):
        buffers.past[lag] = buffers.work[DECIDED, tile - lags + lag]
    s.column += tile
    if s.column + tile + lags + 8 * GROUP > history.shape[1]:
        for row in range(len(history)):
            for lag in range(lags):
                history[row, lag] = history[row, s.column + lag]
        s.column, s.wrapped = 0, True


@entry
def track(
    data: C8_2D,
    origin: int,
    end: int,
    s: State,
    loop: phase_loop.Loop,
    learner: Learner,
    buffers: Buffers,
    tile: int,
    slicer: Slicer,
    symbols: C8_2D,
    noise: F4_2D,
    verdicts: U1_1D,
    positions: F8_1D,
) -> int:
    """Does tiles of `tile` symbols, a multiple of 8, from the samples before `end`.

    Stops when the outputs are full, after a lost tile, or when a review is due, and returns how many it
    did. `positions` gets the sample at which each tile's first window starts, and then the next tile's.
    """
    sampler, lags, done = buffers.sampler, learner.taps.shape[1], 0
    while True:
        waiting = 0 if s.filled else lags
        positions[done] = sampler.whole + (sampler.fraction + 2 * (waiting - lags) * sampler.step)
        if done == len(verdicts) or s.until_review <= 0 or (done and verdicts[done - 1] == LOST):
            return done
        if sampler.fraction + 2 * (waiting + tile) * sampler.step > end - sampler.whole - length(
            buffers.interpolator
        ):
            return done
        if waiting:
            _fill(data, origin, buffers, int64(0), lags)
        s.filled = True
        _fill(data, origin, buffers, s.column + lags, tile)
        assign(buffers.saved_loop, loop)
        is_first, expected = not s.aligned, loop.noise
        _equalize(s, loop, learner.taps, buffers, tile, slicer)
        verdict = _judge(loop, buffers, tile, slicer, is_first, expected)
        s.unlearned += 1
        span, whole = learner.state.span, tile >= lags and tile % 128 == 0
        due = s.unlearned * MEMORY >= span or loop.error > 1.5 * s.learned_noise
        if verdict == GOOD and whole and is_pattern(buffers.work[DECIDED], tile, slicer):
            verdict = DOUBTFUL
        if verdict == GOOD and whole and due and _is_instructive(loop, buffers, tile):
            _learn(s, loop, learner, buffers, tile)
            if span < _REFIT_SPAN:  # the channel moves so fast that this tile needs its own update
                assign(loop, buffers.saved_loop)
                _equalize(s, loop, learner.taps, buffers, tile, slicer)
                verdict = judge_tile(loop, slicer)

        level = v.splat(true_noise(loop))
        for n in range(0, tile, GROUP):
            v.store(symbols, done * tile + n, v.load(buffers.work, (OUTPUT, n)))
            v.store(noise, done * tile + n, level)
        verdicts[done] = verdict
        done += 1
        if whole and verdict != LOST:
            _hand_over(s, loop, learner, buffers, tile)
