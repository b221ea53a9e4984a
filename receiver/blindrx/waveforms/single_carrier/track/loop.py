"""The kernel that runs while locked: sample, filter, follow and now and then learn, tile by tile.

The *window* holds a tile's columns, after the K that it shares with the tile before. The *history* keeps
recent columns without the carrier's phase, and in a last row the decisions at the level of the equalizer's
output.
"""

import math
from typing import NamedTuple

from blindrx.dsp import fir, lock
from blindrx.dsp.decide import decide_vector
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.pinned import new_box, pin, unpinner
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.scratch import erase
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, F8_1D, I8_1D, U1_1D, Record, assign, clear
from blindrx.dsp.loops import Sampler, steer_clock
from blindrx.dsp.resample import lead, length
from blindrx.waveforms.single_carrier.sampling import Sampling, aim, fill
from blindrx.waveforms.single_carrier.taps import centre_of
from blindrx.waveforms.single_carrier.track import banks, learning
from blindrx.waveforms.single_carrier.track.banks import STRIDE
from blindrx.waveforms.single_carrier.track.dfe import carry_feedback, load_feedback
from blindrx.waveforms.single_carrier.track.follower import Follower, follow, restart_follower
from blindrx.waveforms.single_carrier.track.learning import Learner
from blindrx.waveforms.single_carrier.track.state import CHANGE, DECIDED, ERROR, FORWARD, GAIN, GROUP, OUTPUT

SOONEST_REVIEW = 16
"""Updates."""
_TIMING_GAIN, _COLOUR_RATE = 0.4, 1 / 16
_CATCH_UP_SPAN = 2.0  # once the channel has run away from the taps
_FADING_SPAN = 3.0  # below this, a poor tile is learned from and equalized again
_WORSENED = 1.4  # the growth of the noise that calls for an update, and soon for a review
_DRIFTED, _WARY_REVIEW = 1.1, 128  # a growth after which a review waits no more than so many updates
_EXPLAINED = 0.2  # of the error power; chance gives 1/128
_TONAL = 0.9  # the decisions' correlation with their neighbours
_RETUNED = 0.03  # radians a symbol: the start of an idle pattern pulls the phase loop less
_HANDED_OVER = 3e-4  # radians a symbol, that the phase loop leaves to the oscillator


class State(Record):
    tile: int
    cursor: int
    """The lag that holds most of the taps' weight."""
    column: int
    """Of the next tile, in the history."""
    clean: int
    """Columns before it that are sound."""
    filled: bool
    """Whether the window's first K columns are there."""
    table_loaded: bool
    """Whether the feedback table holds the present taps."""
    unlearned: int
    learned_noise: float
    """Tiles since the last update, and the noise then."""
    until_review: int
    reviewed_noise: float
    """Updates until the next review, and the noise at the last."""
    usual_noise: float
    """Over the last few dozen updates."""
    until_renewal: int
    """Tiles until a stale R may be renewed again."""
    noise: float
    """The stated noise, smoothed."""
    broke_off: bool
    """Whether the last tile was spoiled or stepped in frequency, and what came before was not a tone."""


class Machine(NamedTuple):
    s: State
    sampling: Sampling
    follower: Follower
    learner: Learner
    window: C8_2D
    history: C8_2D
    table: C8_2D
    past: C8_1D
    """The last K decisions."""


@inline
def _equalize(m: Machine) -> None:
    learner, work, branches = m.learner, m.follower.work, len(m.window)
    if learning.is_moving(learner.pace):
        for n in range(0, m.s.tile, STRIDE):
            learning.taps_at(learner, (n + STRIDE / 2) / m.s.tile - 0.5)
            fir.filter_rows(m.window, n, learner.step.rows[:branches], work[FORWARD, n:], STRIDE)
    else:
        fir.filter_rows(m.window, 0, learner.taps.rows[:branches], work[FORWARD], m.s.tile)
    if len(m.table) and not m.s.table_loaded:
        load_feedback(learner.taps.rows[-1], m.past, m.table, work)
    m.s.table_loaded = True


@inline
def _remember(m: Machine) -> None:
    """Each column gets the phase of the symbol that it weighs most in."""
    work, history, lags, branches = m.follower.work, m.history, len(m.past), len(m.window)
    tile, cursor, column = m.s.tile, m.s.cursor, m.s.column
    for n in range(0, tile + lags, 2 * GROUP):
        first, second = min(max(n - cursor, 0), tile - GROUP), min(max(n + GROUP - cursor, 0), tile - GROUP)
        low, high = v.load(work, (GAIN, first)), v.load(work, (GAIN, second))
        levels = v.inverse_sqrt(lanes.power(lanes.split(low, high)))
        for at, gains, level in (
            (n, low, v.zip_low(levels, levels)),
            (n + GROUP, high, v.zip_high(levels, levels)),
        ):
            for row in range(0, branches, 2):
                even, odd, turn = v.load(m.window, (row, at)), v.load(m.window, (row + 1, at)), gains * level
                v.store(history, (row, column + at), v.multiply(even, turn))
                v.store(history, (row + 1, column + at), v.multiply(odd, turn))
            if at < tile:
                v.store(history, (branches, column + lags + at), v.load(work, (DECIDED, at)) * level)


@inline
def _is_mistimed(m: Machine, timing_error: float) -> bool:
    """Whether the clock explains why a tile is spoiled, as it may after a long idle pattern."""
    errors, work = v.zeros(), m.follower.work
    for n in range(0, m.s.tile, GROUP):
        errors += v.load(work, (ERROR, n)) * v.load(work, (ERROR, n))
    power = v.total(errors) / m.s.tile * squared(m.follower.now.loops.gain)
    return bool(timing_error**2 * m.learner.pace.steepness > _EXPLAINED * power)


@inline
def _is_tone(decided: C8_1D) -> bool:
    product, energy = 0j, 0.0
    for n in range(1, len(decided)):
        product, energy = product + decided[n] * decided[n - 1].conjugate(), energy + squared(decided[n])
    return squared(product) > (_TONAL * energy) ** 2


@kernel
def _is_captured(m: Machine, is_spoiled: bool) -> bool:
    """Whether a stray tone has taken the signal's place. Data turn into an idle pattern with no damage.

    The loops can put any tone near the carrier on some point, so its fit proves nothing.
    """
    s, now = m.s, m.follower.now
    is_retuned = now.loops.unsettled and abs(now.phase[banks.SLOPE, now.loops.phase_lane]) > _RETUNED
    is_upset = is_spoiled or is_retuned
    is_suspect = s.broke_off or (is_upset and s.clean > 0 and not _is_tone(m.past))
    s.broke_off = is_suspect and is_upset
    is_heard = now.loops.level_held  # silence is decided as a constant too
    return is_suspect and is_heard and _is_tone(m.follower.work[DECIDED, s.tile // 2 : s.tile])


@kernel
def _learn(m: Machine, anyway: bool) -> None:
    s, f, pace = m.s, m.follower, m.learner.pace
    noise, work = f.now.loops.noise * squared(f.now.loops.gain), f.work
    is_data = not learning.is_pattern(work, s.tile)
    instructive = is_data and (f.now.loops.sound or anyway)
    if f.now.loops.worsened:
        pace.span = min(pace.span, _CATCH_UP_SPAN)
    if instructive and not learning.is_moving(pace):
        colour = learning.colour_of_errors(work, s.tile, f.slicer.is_real)
        f.now.loops.colour += (colour - f.now.loops.colour) * _COLOUR_RATE
    timing_error = learning.learn(m.learner, m.history, s.column, work, s.tile, noise, f.slicer, instructive)
    if not is_data:
        timing_error /= 3  # alternating symbols are three times as steep as data
    if not (f.now.loops.sound or instructive or (is_data and _is_mistimed(m, timing_error))):
        return
    if s.unlearned:
        steer_clock(m.sampling.sampler, timing_error, 2 * s.tile * s.unlearned, _TIMING_GAIN)
    s.unlearned = 0
    s.learned_noise, s.usual_noise = noise, s.usual_noise + (noise - s.usual_noise) / 32
    s.table_loaded = False
    s.until_review = s.until_review - instructive
    if noise > _WORSENED * s.reviewed_noise:
        # Reviews count updates, which a long span makes rare even while the best linear fit fails.
        s.until_review, pace.span = min(s.until_review, SOONEST_REVIEW), min(pace.span, pace.memory)
    elif s.usual_noise > _DRIFTED * s.reviewed_noise:
        s.until_review = min(s.until_review, _WARY_REVIEW)
    if instructive and pace.span < learning.REFIT_SPAN:
        rail = v.splat_complex(1 + 0j if f.slicer.is_real else 1 + 1j)
        before, after = v.splat(1e-30), v.zeros()
        for n in range(0, s.tile, GROUP):
            old = v.load(work, (OUTPUT, n))
            new = old + v.load(work, (CHANGE, n))
            v.store(work, (OUTPUT, n), new)
            old = (old - decide_vector(old, f.slicer)) * rail
            new = (new - decide_vector(new, f.slicer)) * rail
            before, after = before + old * old, after + new * new
        for stride in range(len(f.noise)):
            f.noise[stride] *= v.total(after) / v.total(before)


@inline
def _hand_over(m: Machine) -> None:
    """The oscillator takes over the phase loop's frequency, which keeps the signal centred in the filters.

    The columns that are already in the window are turned as it would have turned them.
    """
    now, sampler, lags = m.follower.now, m.sampling.sampler, len(m.past)
    if abs(now.phase[banks.SLOPE, now.loops.phase_lane]) < _HANDED_OVER:
        return
    cycles = banks.take(now.phase, banks.SLOPE, now.loops.phase_lane) / (2 * math.pi)
    middle = m.s.cursor + (STRIDE - 1) / 2  # the column at which the loop's gain holds
    for n in range(0, lags, GROUP):
        rotors = lanes.phasors((v.splat(middle - n) - v.load(lanes.COUNTING, 0)) * v.splat(cycles))
        for row in range(len(m.window)):
            turned = v.multiply(v.load(m.window, (row, n)), rotors)
            v.store(
                m.window,
                (row, n),
                v.multiply(turned, lanes.phasors(v.splat(-0.5 * cycles))) if row % 2 else turned,
            )
    change = cycles / (2 * sampler.step)
    sampler.frequency += change
    sampler.phase += cycles * (lags - middle) - change * lead(m.sampling.interpolator)


@inline
def _move_on(m: Machine) -> None:
    s, history, lags = m.s, m.history, len(m.past)
    for row in range(len(m.window)):
        for n in range(0, lags, GROUP):
            v.store(m.window, (row, n), v.load(m.window, (row, s.tile + n)))
    _hand_over(m)
    if learning.is_moving(m.learner.pace):
        learning.follow_trend(m.learner)
        s.table_loaded = False
    if len(m.table):
        carry_feedback(m.follower.work, m.table, s.tile)
    for lag in range(lags):
        m.past[lag] = m.follower.work[DECIDED, s.tile - lags + lag]
    s.column, s.clean = s.column + s.tile, s.clean + s.tile if m.follower.now.loops.sound else 0
    if s.column + s.tile + lags + 8 * GROUP > history.shape[1]:
        for lag in range(lags):
            history[-1, lag] = history[-1, s.column + lag]
        s.column = 0


_unpin = unpinner(Machine)


@entry
def _pin(m: Machine, box: I8_1D) -> None:
    pin(m, box)


def pinned(m: Machine) -> I8_1D:
    _pin(m, box := new_box())
    return box


@entry
def adopt(box: I8_1D, taps: C8_2D, steepness: float, turn: float, tiles: float, span: float) -> None:
    """Takes new taps, of the shape that its learner has."""
    m = _unpin(box)
    learning.restart_learner(m.learner, steepness, turn, tiles, span)
    for n in range(len(m.learner.taps.flat)):
        m.learner.taps.flat[n] = taps.flat[n] if n < taps.size else 0j
    m.s.cursor, m.s.table_loaded = round(centre_of(taps[: len(m.window)])), False


@entry
def set_out(
    box: I8_1D,
    sampler: Sampler,
    turn: float,
    column: int,
    mirror: int,
    past: C8_1D,
    gain: complex,
    noise: float,
    steady: float,
    ramp: float,
) -> None:
    """Forgets all but the taps. See `sampling.aim` and `restart_follower`."""
    m = _unpin(box)
    s = m.s
    clear(s)
    s.tile, s.until_review = len(m.follower.noise) * STRIDE, SOONEST_REVIEW
    s.noise = s.usual_noise = s.reviewed_noise = noise
    assign(m.sampling.sampler, sampler)
    aim(m.sampling, turn, column, mirror)
    restart_follower(m.follower, gain, noise, steady, ramp)
    erase(m.window)
    erase(m.history[-1:])  # the other rows are written before they are read
    for lag in range(len(past)):
        m.past[lag], m.history[-1, lag] = past[lag], past[lag] * (1 / abs(gain))


@entry
def track(
    box: I8_1D,
    data: C8_2D,
    origin: int,
    end: int,
    reach: int,
    symbols: C8_2D,
    noise: F4_2D,
    verdicts: U1_1D,
    positions: F8_1D,
    arrival: float,
    done: int,
) -> tuple[int, bool, float, float]:
    """Does tiles from number `done`, as long as they need only the sampler's samples before `reach`.

    It stops when the outputs are full, after a lost tile, or when a review is due, and returns how far it
    got, whether one is, the `reach` that the next tile needs, and a tile's samples. `positions` gets the
    sample at which each tile's first symbol arrives, `arrival` after its window starts, and then the next's.
    """
    m = _unpin(box)
    s, f, sampler, lags = m.s, m.follower, m.sampling.sampler, len(m.past)
    while True:
        waiting = 0 if s.filled else lags
        positions[done] = sampler.whole + (sampler.fraction + 2 * (waiting - lags) * sampler.step) + arrival
        is_lost = done > 0 and verdicts[done - 1] == lock.LOST
        is_due = not is_lost and (s.until_review <= 0 or (m.learner.pace.stale and s.until_renewal <= 0))
        needed = sampler.fraction + 2 * (waiting + s.tile) * sampler.step + length(m.sampling.interpolator)
        if is_lost or is_due or done == len(verdicts) or needed > reach - sampler.whole:
            return done, is_due, sampler.whole + needed, 2 * s.tile * sampler.step
        fill(m.sampling, data, origin, end, m.window, lags - waiting, waiting + s.tile)
        for n in range(done * s.tile, (done + 1) * s.tile, GROUP):  # or storing them would hold up all else
            v.prefetch(symbols, n)
            v.prefetch(noise, n)
        s.filled, s.unlearned, s.until_renewal = True, s.unlearned + 1, s.until_renewal - 1
        pace, loops = m.learner.pace, f.now.loops
        for attempt in range(2):
            _equalize(m)
            verdicts[done] = verdict = follow(f, s.tile, m.table, attempt * m.learner.taps.rows.size)
            _remember(m)
            is_poor = loops.worsened or not loops.sound
            again = is_poor and loops.level_held and not attempt and pace.span < _FADING_SPAN
            due = s.unlearned * pace.memory >= pace.span or loops.error > _WORSENED * s.learned_noise
            if again or ((due or is_poor) and verdict != lock.LOST):
                _learn(m, again)
            if not again:
                break
        if _is_captured(m, verdict & lock.SPOILED != 0):
            verdicts[done], f.work[OUTPUT, s.tile // 2 : s.tile] = lock.LOST, 0
        rail, total = v.splat_complex(1 + 0j if f.slicer.is_real else 1 + 1j), 0.0
        for first in range(0, s.tile, STRIDE):
            at, level = done * s.tile + first, f.noise[first // STRIDE]
            for n in range(0, STRIDE, GROUP):
                v.store(symbols, at + n, v.load(f.work, (OUTPUT, first + n)) * rail)
            v.store(noise, at, v.splat(level))
            v.store(noise, at + 16, v.splat(level))
            total += level
        if loops.sound:
            s.noise += (total * STRIDE / s.tile - s.noise) / 8
        done += 1
        _move_on(m)
