"""Equalizes a batch of symbols, and finds each one's common phase."""

from blindrx.dsp import misfit as misfits
from blindrx.dsp.decide import decide
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import float32
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.reader import BATCH
from blindrx.waveforms.cp_ofdm.track.verdict import good_limit

_WORST_MISFIT = 1.2
_RESCUES = 6


@inline
def response(carriers: s.Carriers, antenna: int, k: int, times: v.Vector) -> lanes.Pair:
    slope = lanes.spread(carriers.channel[antenna, 1, k])
    return lanes.plus(lanes.spread(carriers.channel[antenna, 0, k]), lanes.scaled(slope, times))


@inline
def pilot_signs(loops: s.Loops, batch: s.Batch, derotation: lanes.Pair) -> v.Vector:
    seen = lanes.times(lanes.get(batch.values, s.PILOTS), derotation)[0]
    return v.copysign(v.splat(1), seen) if loops.signed_pilots else v.splat(1)


@kernel
def combine(grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch) -> None:
    """Maximum-ratio combining, z = Σ conj(H)·Y/σ² over Σ |H|²/σ², and the carriers' figures."""
    count, times = len(grid.used), v.load(batch.figures, (s.TIME, 0))
    figures, pilots, pilot_snr = carriers.figures, lanes.spread(0j), float32(1e-20)
    for k in range(count):
        z, gain = lanes.spread(0j), v.splat(1e-12)
        for antenna in range(len(carriers.noise)):
            h = response(carriers, antenna, k, times)
            weighted = lanes.scaled(h, v.splat(1 / carriers.noise[antenna]))
            z = lanes.plus(z, lanes.times_conjugate(lanes.get(batch.spectra, antenna * count + k), weighted))
            gain += h[0] * weighted[0] + h[1] * weighted[1]
        inverse = v.splat(1) / gain
        z = lanes.scaled(z, inverse)
        lanes.put(batch.equalized, k, z)
        noise = figures[s.NOISE, k] = figures[s.EXCESS, k] * v.lane(inverse, BATCH // 2)
        pilot = grid.pilots[k]
        if pilot != 0:
            pilots = lanes.plus(pilots, lanes.times_conjugate(z, lanes.spread(pilot / noise)))
            pilot_snr += (pilot.real * pilot.real + pilot.imag * pilot.imag) / noise
    lanes.put(batch.values, s.PILOTS, lanes.scaled(pilots, v.splat(1 / pilot_snr)))
    loops.pilot_snr = pilot_snr
    weigh_carriers(grid, carriers)
    weight = float32(1e-20)
    for k in grid.data:
        weight += figures[s.WEIGHT, k]
    loops.weight = weight


@entry
def weigh_carriers(grid: Grid, carriers: s.Carriers) -> None:
    """Sets each carrier's weight and worth from its noise."""
    figures = carriers.figures
    for k in range(0, len(grid.used), v.LANES):
        # x is about the misfit that the carrier's noise alone would cause.
        x = v.load(figures, (s.NOISE, k)) * v.splat(misfits.expected_misfit(1.0, grid.slicer.spacing))
        v.store(figures, (s.WEIGHT, k), v.splat(1) / (v.splat(1) + v.splat(4) * x * x))
        # A fit to the Fisher information in the phase. It ends where soft decisions, which look no further
        # than a point's neighbours, become biased.
        x = x * v.splat(0.25 if grid.slicer.is_real else 1.0)
        one, fourth = v.splat(1), x * x * x * x
        worth = (one / (one + v.splat(1.5) * x * x * x) + v.splat(0.08)) / (one + fourth * v.splat(0.001))
        clean = v.minimum(v.splat(2) / v.load(figures, (s.EXCESS, k)), one)  # less for a jammed carrier
        v.store(figures, (s.WORTH, k), v.maximum(v.minimum(worth, one) * clean, v.splat(1e-3)))
    for k in range(len(grid.used)):
        if grid.pilots[k] != 0:
            figures[s.WORTH, k] = min(2 / figures[s.EXCESS, k], 1)


@entry
def align(
    grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch, row: int, misfit_row: int
) -> None:
    """Decides with the derotations in `row`, notes each symbol's misfit, and improves the derotations."""
    slicer, figures, derotation = grid.slicer, carriers.figures, lanes.get(batch.values, row)
    pilots = lanes.scaled(
        lanes.times(lanes.get(batch.values, s.PILOTS), derotation), pilot_signs(loops, batch, derotation)
    )
    match, low, high = lanes.scaled(pilots, v.splat(loops.pilot_snr)), v.zeros(), v.zeros()
    for k in grid.data:
        z = lanes.times(lanes.get(batch.equalized, k), derotation)
        nearest, weight = decide(z, slicer), figures[s.WEIGHT, k]
        match = lanes.plus(
            match, lanes.scaled(lanes.times_conjugate(z, nearest), v.splat(weight / figures[s.NOISE, k]))
        )
        early = misfits.misfit_vector(v.zip_low(z[0], z[1]), v.zip_low(nearest[0], nearest[1]), slicer)
        late = misfits.misfit_vector(v.zip_high(z[0], z[1]), v.zip_high(nearest[0], nearest[1]), slicer)
        low, high = low + early * v.splat(weight), high + late * v.splat(weight)
    misfit = (v.evens(low, high) + v.odds(low, high)) * v.splat(1 / loops.weight)
    # Data fit just as well after a slip by the constellation's symmetry. Pilots do not.
    fine = max(slicer.symmetry / 4, 1.0)
    astray = v.sqrt(lanes.power(lanes.minus(pilots, lanes.spread(1 + 0j)))) * v.splat(fine) - v.splat(0.6)
    misfit += v.maximum(astray, v.zeros()) * v.splat(1.5 / (1 + 20 * fine**2 / loops.pilot_snr))
    v.store(batch.figures, (misfit_row, 0), v.minimum(misfit, v.splat(_WORST_MISFIT)))
    match = match[0] + v.splat(1e-9), match[1]
    lanes.put(
        batch.values,
        row,
        lanes.scaled(lanes.times_conjugate(derotation, match), v.splat(1) / v.sqrt(lanes.power(match))),
    )


@kernel
def _spot_training(grid: Grid, carriers: s.Carriers, batch: s.Batch) -> None:
    """Marks the symbols that correlate with a training symbol, at whatever phase, by its number from 1."""
    found = v.zeros()
    for row in range(len(grid.training)):
        match, energy, own = lanes.spread(0j), v.zeros(), 0.0
        for k in range(len(grid.used)):
            z, known = lanes.get(batch.equalized, k), grid.training[row, k]
            weight = 1 / (float32(0.1) + carriers.figures[s.NOISE, k])
            match = lanes.plus(
                match, lanes.scaled(lanes.times_conjugate(z, lanes.spread(known)), v.splat(weight))
            )
            energy += lanes.power(z) * v.splat(weight)
            own += weight * (known.real * known.real + known.imag * known.imag)
        found = v.where_less(energy * v.splat(0.6 * own), lanes.power(match), v.splat(row + 1), found)
    v.store(batch.figures, (s.IS_TRAINING, 0), found)


@inline
def _propose(batch: s.Batch, limit: float, from_pilots: bool, signed: bool) -> bool:
    """Gives each poor symbol its pilots' phase, or the last good symbol's. False if none is poor."""
    last, poor = 1 + 0j, False
    for lane in range(BATCH):
        derotation = lanes.get_lane(batch.values, s.DEROTATION, lane)
        if batch.figures[s.MISFIT, lane] < limit:
            last = derotation
        elif not batch.figures[s.IS_TRAINING, lane]:
            derotation, poor, pilots = last, True, lanes.get_lane(batch.values, s.PILOTS, lane)
            if from_pilots and pilots != 0:
                derotation = pilots.conjugate() / abs(pilots)
                last = derotation = (
                    -derotation if signed and (derotation * last.conjugate()).real < 0 else derotation
                )
        lanes.put_lane(batch.values, s.TRIAL, lane, derotation)
    return poor


@kernel
def find_phases(grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch) -> None:
    """Starts from the predicted phase. Where that fits poorly, as in phase noise, it tries other starts."""
    figures, values = batch.figures, batch.values
    _spot_training(grid, carriers, batch)
    lanes.put(values, s.DEROTATION, lanes.spread(1 + 0j))
    align(grid, loops, carriers, batch, s.DEROTATION, s.MISFIT)
    limit = min(good_limit(loops), 0.25 + 1.2 * loops.usual)
    for attempt in range(_RESCUES):
        if not _propose(batch, limit, attempt == 1, loops.signed_pilots):
            return
        if attempt == 0:
            lanes.put(values, s.TRIAL, lanes.get(values, s.DEROTATION))
        for _ in range(2):
            align(grid, loops, carriers, batch, s.TRIAL, s.TRIAL_MISFIT)
        old, new = v.load(figures, (s.MISFIT, 0)), v.load(figures, (s.TRIAL_MISFIT, 0))
        bar = old - v.splat(0.1 if attempt else 0.0)
        derotation, trial = lanes.get(values, s.DEROTATION), lanes.get(values, s.TRIAL)
        lanes.put(
            values,
            s.DEROTATION,
            (
                v.where_less(new, bar, trial[0], derotation[0]),
                v.where_less(new, bar, trial[1], derotation[1]),
            ),
        )
        v.store(figures, (s.MISFIT, 0), v.where_less(new, bar, new, old))
        if attempt > 1 and v.largest(bar - new) <= 0:
            return
