"""The verdict on each OFDM symbol, from the look that `align` took, and what is to be learned from it."""

import math

from blindrx.arrays import Array
from blindrx.dsp import lock
from blindrx.dsp.decide import decide
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scalar import float32
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.align import SLIPPED, least_judged
from blindrx.waveforms.cp_ofdm.track.equalize import cells, pilot_signs

_TRAINING_MATCH = 0.6  # its squared correlation
_CLEAR, _FEWEST_CLEAR = 10.0, 4  # nats by which a cell is filled or empty, and cells of each kind
_POOLED, _TWISTED = 12, 20.0  # carriers, and nats
_USUAL_RATE = 1 / 32  # for each symbol
_LOUDER_DEVIATIONS = 7.0


@kernel
def spot_training(grid: Grid, carriers: s.Carriers, batch: s.Batch) -> None:
    """Marks the symbols that correlate with a training symbol, at whatever phase, by its number from 1."""
    found = v.zeros()
    for row in range(len(grid.training)):
        match, energy, own, noise = lanes.spread(0j), v.zeros(), 0.0, 0.0
        for k in range(len(grid.used)):
            z, known = lanes.get(batch.equalized, k), grid.training[row, k]
            weight = 1 / (float32(0.1) + carriers.figures[s.NOISE, k])
            match = lanes.plus(
                match, lanes.scaled(lanes.times_conjugate(z, lanes.spread(known)), v.splat(weight))
            )
            energy += lanes.power(z) * v.splat(weight)
            own += weight * (known.real * known.real + known.imag * known.imag)
            noise += weight * carriers.figures[s.NOISE, k]
        # Where data can come near it, noise alone must explain the rest.
        least = (
            max(1 - (2.5 * noise / own + 0.03), _TRAINING_MATCH)
            if grid.has_weak_training
            else _TRAINING_MATCH
        )
        found = v.where_less(energy * v.splat(least * own), lanes.power(match), v.splat(row + 1), found)
    v.store(batch.figures, (s.IS_TRAINING, 0), found)


@kernel
def _is_part_filled(grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch, lane: int) -> bool:
    """Whether a symbol is sound but for data cells that are empty, as at the end of a packet."""
    derotation, errors, count = lanes.get(batch.values, s.DEROTATION), 0.0, 0
    signs, filled, empty = pilot_signs(loops, batch, derotation), 0, 0
    for k in range(len(grid.used)):
        z, noise = lanes.times(lanes.get(batch.equalized, k), derotation), carriers.figures[s.NOISE, k]
        pilots, is_data, is_known = cells(grid, loops, k)
        nearest = lanes.plus(lanes.scaled(decide(z, grid.slicer), is_data), lanes.scaled(pilots, signs))
        as_filled, as_empty = v.lane(lanes.power(lanes.minus(z, nearest)), lane), v.lane(lanes.power(z), lane)
        if v.lane(is_data, lane):
            filled += as_empty - as_filled > _CLEAR * noise
            empty += as_filled - as_empty > _CLEAR * noise
            as_filled = min(as_filled, as_empty)
        if v.lane(is_data + is_known, lane):
            errors, count = errors + as_filled / max(2 * noise, least_judged(grid.slicer) / 4), count + 1
    return min(filled, empty) >= _FEWEST_CLEAR and errors < 1.5 * count


@kernel
def is_twisted(carriers: s.Carriers) -> bool:
    """Whether the pilots in some part of the band are nearer a quarter turn off than not."""
    total, agreement = 0j, carriers.agreement
    for k in range(len(agreement)):
        total += agreement[k] - (agreement[k - _POOLED] if k >= _POOLED else 0)
        if abs(total.imag) - total.real > _TWISTED:
            return True
    return False


@inline
def _is_on_schedule(loops: s.Loops, number: float) -> bool:
    """Training that data can spell is believed only at a steady interval."""
    loops.since_training += loops.since_training > 0
    if number != 1:
        return True
    interval, before = max(loops.since_training - 1, 0), loops.training_interval
    loops.since_training, loops.training_interval = 1, interval
    return before in (0, interval)


@kernel
def judge(
    grid: Grid,
    loops: s.Loops,
    carriers: s.Carriers,
    batch: s.Batch,
    own: lock.Judge,
    count: int,
    verdicts: Array,
) -> int:
    """Writes a verdict for each of `count` symbols, and returns the number done."""
    figures, look = batch.figures, batch.look
    v.store(figures, (s.IS_PART_FILLED, 0), v.zeros())
    for lane in range(count):
        data, verdicts[lane] = int(look[s.DATA_CELLS, lane]), lock.DOUBTFUL
        if grid.has_weak_training and not _is_on_schedule(loops, figures[s.IS_TRAINING, lane]):
            verdicts[lane] = lock.LOST
            return lane + 1
        if figures[s.IS_TRAINING, lane] or not look[s.CELLS, lane]:
            continue
        is_spoiled = look[s.IS_SPOILED, lane] != 0
        if not is_spoiled or (grid.has_pilot_gaps and look[s.UNSLIPPED, lane] < SLIPPED):
            loops.astray = max(loops.astray - look[s.UNSLIPPED, lane], 0.0)
        loops.is_unchecked &= is_spoiled or look[s.UNSLIPPED, lane] < 1
        if is_spoiled and loops.follows_good and _is_part_filled(grid, loops, carriers, batch, lane):
            figures[s.IS_PART_FILLED, lane] = 1
            lock.weigh(own, lock.PROVEN, lock.PROVEN, 0)
        elif is_spoiled or loops.astray > -SLIPPED:
            lock.coast(own, int(look[s.CELLS, lane]))
        else:
            lock.weigh(own, look[s.OVER_NOISE, lane], look[s.OVER_PHASE, lane], int(look[s.CELLS, lane]))
        if (data and not loops.is_unchecked) or own.spoiled:
            verdicts[lane] = lock.verdict(own)
        loops.follows_good = verdicts[lane] == lock.GOOD
        if verdicts[lane] == lock.LOST:
            return lane + 1
    return count


@kernel
def choose(loops: s.Loops, batch: s.Batch, count: int, first_pass: bool) -> None:
    """Sets each symbol's weight in learning. One noisier than the rest counts for less, and says so."""
    figures, look, least = batch.figures, batch.look, math.inf
    v.store(figures, (s.LEARN, 0), v.zeros())
    v.store(figures, (s.LOUDER, 0), v.splat(1))
    for lane in range(count):
        if look[s.CELLS, lane] and not (look[s.IS_SPOILED, lane] or figures[s.IS_TRAINING, lane]):
            figures[s.LEARN, lane], least = 1, min(least, look[s.RATIO, lane])
    usual = max(loops.usual, least) if least < math.inf else loops.usual
    for lane in range(count):
        ratio, is_sound = look[s.RATIO, lane], figures[s.LEARN, lane] != 0
        if ratio > usual * (1.3 + _LOUDER_DEVIATIONS / math.sqrt(look[s.CELLS, lane] + 1)):
            figures[s.LOUDER, lane] = 1 if figures[s.IS_PART_FILLED, lane] else ratio
            figures[s.LEARN, lane] *= usual / ratio
        if is_sound and first_pass:
            loops.usual = max(loops.usual + _USUAL_RATE * (min(ratio, 4 * loops.usual) - loops.usual), 1.0)
