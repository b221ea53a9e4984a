"""Equalizes a batch of symbols with the channel as it is predicted."""

from blindrx.dsp import decide
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.waveforms.cp_ofdm import layout
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import state as s

_LEAST_WORTH = 1e-3


@inline
def response(carriers: s.Carriers, antenna: int, k: int, times: v.Vector) -> lanes.Pair:
    slope = lanes.spread(carriers.channel[antenna, 1, k])
    return lanes.plus(lanes.spread(carriers.channel[antenna, 0, k]), lanes.scaled(slope, times))


@inline
def cells(grid: Grid, loops: s.Loops, k: int) -> tuple[lanes.Pair, v.Vector, v.Vector]:
    """A carrier's pilots in this batch, and 1 where it holds data, and where a known value."""
    slot, row = grid.slots[k], loops.row
    if slot < 0:
        return lanes.spread(0j), v.splat(1), v.zeros()
    pilots = v.load(grid.table, (slot + layout.REAL, row)), v.load(grid.table, (slot + layout.IMAGINARY, row))
    return (
        pilots,
        v.load(grid.table, (slot + layout.IS_DATA, row)),
        v.load(grid.table, (slot + layout.IS_KNOWN, row)),
    )


@inline
def pilot_signs(loops: s.Loops, batch: s.Batch, derotation: lanes.Pair) -> v.Vector:
    seen = lanes.times(lanes.get(batch.values, s.PILOTS), derotation)[0]
    return v.copysign(v.splat(1), seen) if loops.signed_pilots else v.splat(1)


@kernel
def combine(grid: Grid, loops: s.Loops, carriers: s.Carriers, batch: s.Batch) -> None:
    """Maximum-ratio combining, z = Σ conj(H)·Y/σ² over Σ |H|²/σ², and each carrier's noise."""
    count, times, figures = len(grid.used), v.load(batch.figures, (s.TIME, 0)), carriers.figures
    for k in range(count):
        z, gain = lanes.spread(0j), v.splat(1e-12)
        for antenna in range(len(carriers.noise)):
            h = response(carriers, antenna, k, times)
            weighted = lanes.scaled(h, v.splat(1 / carriers.noise[antenna]))
            z = lanes.plus(z, lanes.times_conjugate(lanes.get(batch.spectra, antenna * count + k), weighted))
            gain += h[0] * weighted[0] + h[1] * weighted[1]
        inverse = v.splat(1) / gain
        lanes.put(batch.equalized, k, lanes.scaled(z, inverse))
        figures[s.NOISE, k] = figures[s.EXCESS, k] * v.lane(inverse, loops.span // 2)
    pilots, snr = lanes.spread(0j), v.splat(1e-20)
    for k in grid.watched:
        if grid.slots[k] >= 0:
            sent, precision = cells(grid, loops, k)[0], v.splat(1 / figures[s.NOISE, k])
            match = lanes.times_conjugate(lanes.get(batch.equalized, k), sent)
            pilots = lanes.plus(pilots, lanes.scaled(match, precision))
            snr = snr + lanes.power(sent) * precision
    lanes.put(batch.values, s.PILOTS, lanes.scaled(pilots, v.splat(1) / snr))
    v.store(batch.figures, (s.PILOT_SNR, 0), snr)


@entry
def weigh_carriers(grid: Grid, carriers: s.Carriers) -> None:
    """Sets what each carrier's cells are worth from its noise."""
    figures, certain = carriers.figures, decide.CERTAIN * grid.slicer.spacing**2
    for k in range(len(grid.used)):
        noise, phase, level = min(figures[s.NOISE, k], 1e9), 1.0, 1.0
        if noise > certain:
            phase = decide.efficiency(grid.slicer, decide.PHASE, noise)
            level = decide.efficiency(grid.slicer, decide.LEVEL, noise)
        figures[s.EFFICIENCY, k], figures[s.RADIAL, k] = phase, level
        clean = min(2 / figures[s.EXCESS, k], 1)  # less for a jammed carrier
        figures[s.WORTH, k] = max((grid.shares[0, k] * phase + grid.shares[1, k]) * clean, _LEAST_WORTH)
