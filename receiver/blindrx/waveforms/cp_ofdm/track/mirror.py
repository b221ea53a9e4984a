"""Cancels the mirror image that an IQ imbalance leaves where the carrier offset is nil.

Carrier k then holds w·conj(Y[−k]) too. The front end cannot measure w there, since steady pilots on opposite
carriers look just like an imbalance. So whatever it leaves, or adds, is learned from the decisions.
"""

from blindrx.dsp.decide import decide
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scalar import phasor
from blindrx.dsp.loops import Sampler
from blindrx.waveforms.cp_ofdm.layout import Grid
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.equalize import cells, response

_MOST_TURN = 5e-4  # cycles of the carrier in a symbol: with more, the front end sees the pilots average out
_RATE = 1 / 80  # for each symbol


@inline
def is_needed(grid: Grid, clock: Sampler) -> bool:
    return abs(clock.frequency) * grid.period < _MOST_TURN


@kernel
def cancel(grid: Grid, clock: Sampler, carriers: s.Carriers, batch: s.Batch) -> None:
    count = len(grid.used)
    for antenna in range(len(carriers.noise)):
        w, first = lanes.spread(carriers.images[antenna] * phasor(-2 * clock.phase)), antenna * count
        for k in range(count):
            if grid.mirrors[k] > k:
                low = lanes.get(batch.spectra, first + k)
                high = lanes.get(batch.spectra, first + grid.mirrors[k])
                lanes.put(batch.spectra, first + k, lanes.minus(low, lanes.times_conjugate(w, high)))
                lanes.put(
                    batch.spectra, first + grid.mirrors[k], lanes.minus(high, lanes.times_conjugate(w, low))
                )


@kernel
def learn(grid: Grid, clock: Sampler, loops: s.Loops, carriers: s.Carriers, batch: s.Batch) -> None:
    """A step of least mean squares on the data cells. Without sure decisions, E[Y[k]·Y[−k]] shows 2w."""
    count, derotation = len(grid.used), lanes.get(batch.values, s.DEROTATION)
    times, mask = v.load(batch.figures, (s.TIME, 0)), v.load(batch.figures, (s.LEARN, 0))
    for antenna in range(len(carriers.noise)):
        match, energy = lanes.spread(0j), v.splat(1e-20)
        for k in grid.watched:
            if grid.mirrors[k] >= 0:
                is_sure, noise = carriers.figures[s.EFFICIENCY, k] > 0.5, carriers.figures[s.NOISE, k]
                decided = decide(lanes.times(lanes.get(batch.equalized, k), derotation), grid.slicer)
                y = lanes.times(lanes.get(batch.spectra, antenna * count + k), derotation)
                residual = lanes.minus(y, lanes.times(response(carriers, antenna, k, times), decided))
                image = lanes.times_conjugate(
                    lanes.get(batch.spectra, antenna * count + grid.mirrors[k]), derotation
                )
                weight = mask * cells(grid, loops, k)[1]
                if not is_sure:
                    residual, weight = lanes.scaled(y, v.splat(0.5)), weight * v.splat(min(noise, 1.0))
                match = lanes.plus(match, lanes.scaled(lanes.times(residual, image), weight))
                energy += lanes.power(image) * weight
        # The noise in the divisor keeps a few weak cells from making a large step.
        step = lanes.total(match) / (v.total(energy) + 30 * carriers.noise[antenna])
        carriers.images[antenna] += _RATE * loops.span * step * phasor(2 * clock.phase)
