"""Weighs each symbol of a batch, and finds its common phase and gain.

The first look is with the predicted channel and phase, so its evidence owes nothing to the symbols. Those
that it finds spoiled get further looks, from other phases and gains, and pay for the fit.
"""

import math

from blindrx.arrays import Floats
from blindrx.dsp import lock
from blindrx.dsp.decide import CERTAIN, Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import float32, phasor
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.equalize import cells, pilot_signs

SLIPPED = -6.0
"""Nats of the pilots' evidence, from which the phase counts as off by the constellation's symmetry."""

_WORST_CELL = 8.0  # times its noise, so that a few jammed carriers spoil no symbol
_RESCUES = 6
_FIT_NATS = 3.0  # that a fitted phase and gain can add to the evidence by chance
_MOST_STEP, _MOST_GAIN = 0.3, 2.5  # radians, and a ratio of amplitudes
_USEFUL_PILOTS = 4.0  # their SNR together
_JITTER_RATE = 1 / 8
_STIFFNESS = 1.25  # symbols², which keep the slope of few phases small


@inline
def least_judged(slicer: Slicer) -> float:
    """The least noise that symbols are judged in: it spares a moving channel, and keeps decisions hard."""
    return 0.97 * CERTAIN * min(slicer.spacing, 1.5) ** 2


@inline
def set_derotation(look: Floats, lane: int, value: complex) -> None:
    look[0, lane], look[1, lane] = value.real, value.imag


@inline
def _derotation(look: Floats, lane: int) -> complex:
    return complex(look[0, lane], look[1, lane])


@entry
def take_look(grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch, is_trial: bool) -> None:
    """Fills `batch.look` or `batch.trial`, for the derotations in it."""
    look, slicer, figures = batch.trial if is_trial else batch.look, grid.slicer, carriers.figures
    derotation, floor = (v.load(look, (0, 0)), v.load(look, (1, 0))), float32(least_judged(slicer))
    signs, match, usual = pilot_signs(loops, batch, derotation), lanes.spread(0j), float32(loops.usual)
    information = decided = level = expected = errors = weights = ratio = v.zeros()
    count = data = over_noise = over_phase = v.zeros()
    for k in grid.watched:
        z, own = lanes.times(lanes.get(batch.equalized, k), derotation), figures[s.NOISE, k]
        judged, precision = v.splat(max(own * usual, floor)), v.splat(1 / own)
        mean, variance, likelihood = soften(z, slicer, judged)
        first, second = lock.evidence(z, likelihood, judged, slicer)
        pilots, is_data, is_known = cells(grid, loops, k)
        mean = lanes.plus(lanes.scaled(mean, is_data), lanes.scaled(pilots, signs))
        variance = variance * is_data
        counted, share = is_data + is_known, v.splat(1 / max(own * usual, floor))
        error = (
            v.minimum(lanes.power(lanes.minus(z, mean)) + variance, judged * v.splat(_WORST_CELL)) * counted
        )
        match = lanes.plus(match, lanes.scaled(lanes.times_conjugate(z, mean), precision))
        information += (is_data * v.splat(figures[s.EFFICIENCY, k]) + lanes.power(pilots)) * precision
        decided += (lanes.power(mean) + variance) * precision
        level += lanes.power(z) * counted * share
        expected += (is_data + lanes.power(pilots) + counted * v.splat(own)) * share
        errors, weights, ratio = errors + error * share, weights + counted * share, ratio + error * precision
        count, data = count + counted, data + is_data
        over_noise, over_phase = over_noise + first * is_data, over_phase + second * is_data
    tiny, limit = v.splat(1e-20), v.splat(_MOST_STEP)
    v.store(
        look, (s.STEP, 0), v.maximum(v.minimum(match[1] / (information + tiny), limit), v.zeros() - limit)
    )
    v.store(look, (s.INFORMATION, 0), information * v.splat(2 / usual))
    v.store(look, (s.GAIN, 0), v.sqrt(lanes.power(match)) / (decided + tiny))
    v.store(look, (s.LEVEL, 0), v.sqrt(level / (expected + tiny)))
    v.store(look, (s.RATIO, 0), ratio / (count + tiny))
    v.store(look, (s.CELLS, 0), count)
    v.store(look, (s.DATA_CELLS, 0), data)
    v.store(look, (s.OVER_NOISE, 0), over_noise)
    v.store(look, (s.OVER_PHASE, 0), over_phase)
    # Data fit just as well after a slip by the constellation's symmetry. Pilots do not.
    seen = lanes.scaled(lanes.times(lanes.get(batch.values, s.PILOTS), derotation), signs)
    slip = phasor(1 / max(slicer.symmetry, 2))
    lead = seen[0] * v.splat(1 - slip.real) - v.absolute(seen[1]) * v.splat(slip.imag)
    v.store(look, (s.UNSLIPPED, 0), lead * v.load(batch.figures, (s.PILOT_SNR, 0)) * v.splat(2 / usual))
    error, noise = errors / (weights + tiny), count / (weights + tiny)
    for lane in range(v.LANES):
        cell_count = int(look[s.CELLS, lane])
        is_spoiled = cell_count > 0 and lock.is_spoiled(
            v.lane(error, lane), v.lane(noise, lane), cell_count, slicer
        )
        look[s.IS_SPOILED, lane] = is_spoiled or not look[s.UNSLIPPED, lane] > SLIPPED


@inline
def _bounded(gain: float) -> float:
    return min(max(gain, 1 / _MOST_GAIN), _MOST_GAIN)


@inline
def _propose(loops: s.Loops, batch: s.Batch, count: int, attempt: int) -> bool:
    """Gives each spoiled symbol a start: its own; its pilots' and power's; then the last sound symbol's."""
    look, last, wanted = batch.look, 1 + 0j, False
    for lane in range(v.LANES):
        start = _derotation(look, lane) * phasor(-look[s.STEP, lane] / (2 * math.pi))
        if not look[s.IS_SPOILED, lane]:
            last = start
        elif lane < count and not batch.figures[s.IS_TRAINING, lane]:
            wanted, pilots = True, lanes.get_lane(batch.values, s.PILOTS, lane)
            if attempt == 1:
                if batch.figures[s.PILOT_SNR, lane] > _USEFUL_PILOTS and pilots != 0:
                    is_inverted = loops.signed_pilots and (pilots * last).real < 0
                    last = -pilots.conjugate() if is_inverted else pilots.conjugate()
                start = last / (abs(last) * _bounded(look[s.LEVEL, lane]))
            elif attempt:
                start = last
        set_derotation(batch.trial, lane, start)
    return wanted


@kernel
def _rescue(grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch, count: int) -> None:
    """For phase noise, a step in the carrier's phase, and a step of the radio's gain."""
    look, trial = batch.look, batch.trial
    for attempt in range(_RESCUES):
        if not _propose(loops, batch, count, attempt):
            return
        for _ in range(2):
            take_look(grid, loops, carriers, batch, True)
            for lane in range(count):
                turned = _derotation(trial, lane) * phasor(-trial[s.STEP, lane] / (2 * math.pi))
                gain = _bounded(abs(turned) / (trial[s.GAIN, lane] + 1e-9)) / abs(turned) if attempt else 1.0
                set_derotation(trial, lane, turned * gain)
        take_look(grid, loops, carriers, batch, True)
        rescued = False
        for lane in range(count):
            fits = trial[s.OVER_NOISE, lane] > _FIT_NATS or trial[s.DATA_CELLS, lane] == 0
            # A slip that pilots show may have come with any symbol since the last ones.
            fits &= not (grid.has_pilot_gaps and look[s.UNSLIPPED, lane] < SLIPPED)
            if look[s.IS_SPOILED, lane] and not trial[s.IS_SPOILED, lane] and fits:
                for row in range(len(look)):
                    look[row, lane] = trial[row, lane]
                look[s.OVER_NOISE, lane] -= _FIT_NATS
                look[s.OVER_PHASE, lane] -= _FIT_NATS / 2
                batch.figures[s.IS_RESCUED, lane], rescued = 1, True
        if attempt > 1 and not rescued:
            return


@kernel
def _smooth(loops: s.Loops, batch: s.Batch, count: int, first_pass: bool) -> None:
    """Sets the derotations: the phases' trend, and as much of the rest as is jitter and not noise."""
    look, figures = batch.look, batch.figures
    times = v.load(figures, (s.TIME, 0))
    steps = v.load(look, (s.STEP, 0))
    information = v.load(look, (s.INFORMATION, 0))
    rescued, one = v.load(figures, (s.IS_RESCUED, 0)), v.splat(1)
    apart = v.load(look, (s.IS_SPOILED, 0)) + v.load(figures, (s.IS_TRAINING, 0)) + rescued
    sound = v.where_less(
        apart,
        v.splat(0.5),
        v.where_less(times, v.splat(figures[s.TIME, 0] + count - 0.5), one, v.zeros()),
        v.zeros(),
    )
    weights = information * sound
    total = v.total(weights) + 1e-9
    since = times - v.splat(v.total(weights * times) / total)
    slope = v.total(weights * since * steps) / (v.total(weights * since * since) + _STIFFNESS * total)
    trend = v.splat(v.total(weights * steps) / total) + since * v.splat(slope)
    rest = steps - trend
    if first_pass and v.total(sound) > 2:
        found = (v.total(weights * rest * rest) - (v.total(sound) - 2)) / total
        loops.jitter += _JITTER_RATE * (found - loops.jitter)
    own = weights * v.splat(max(loops.jitter, 0.0))
    phases = v.where_less(rescued, v.splat(0.5), trend + rest * own / (own + one), steps)
    turns = lanes.cis(phases * v.splat(-1 / (2 * math.pi)))
    lanes.put(batch.values, s.DEROTATION, lanes.times(turns, (v.load(look, (0, 0)), v.load(look, (1, 0)))))


@kernel
def find_phases(
    grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch, count: int, first_pass: bool
) -> None:
    v.store(batch.look, (0, 0), v.splat(1))
    v.store(batch.look, (1, 0), v.zeros())
    v.store(batch.figures, (s.IS_RESCUED, 0), v.zeros())
    take_look(grid, loops, carriers, batch, False)
    if v.largest(v.load(batch.look, (s.IS_SPOILED, 0))):
        _rescue(grid, loops, carriers, batch, count)
    _smooth(loops, batch, count, first_pass)
