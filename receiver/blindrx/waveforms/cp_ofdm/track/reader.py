"""Reads 16 OFDM symbols at a time into a batch: one row for each antenna and used carrier."""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import fft
from blindrx.dsp.buffer import SLACK
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import phasor
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, I8_1D
from blindrx.dsp.loops import Sampler, fixed_position
from blindrx.dsp.resample import ONE, interpolate, lead
from blindrx.waveforms.cp_ofdm.acquire.timing import needs_resampling
from blindrx.waveforms.cp_ofdm.layout import Grid, Layout

BATCH = fft.LANES


class Reader(NamedTuple):
    """Working space."""

    samples: F4_2D
    bins: F4_2D
    ramps: F4_2D
    """For each lane, the phase at the lowest carrier and its change from one carrier to the next."""
    taper: C8_1D
    starts: I8_1D
    resampled: C8_2D


def reader(layout: Layout) -> Reader:
    size = layout.fft_size
    resampled = np.zeros((layout.antennas, BATCH * size + SLACK), np.complex64)
    taper, starts = np.zeros(size, np.complex64), np.zeros(BATCH, np.int64)
    return Reader(lanes.batch(size), lanes.batch(size), lanes.batch(2), taper, starts, resampled)


@kernel
def _slow_transform(twiddles: Samples, carriers: Array, samples: Floats, bins: Floats) -> None:
    """The DFT of any size, on the used carriers only."""
    size = len(twiddles)
    for carrier in carriers:
        k, at = carrier % size, 0
        direct, crossed = lanes.spread(0j), lanes.spread(0j)
        for n in range(size):
            x, w = lanes.get(samples, n), lanes.spread(twiddles[at])
            direct = direct[0] + x[0] * w[0], direct[1] + x[1] * w[0]
            crossed = crossed[0] + x[1] * w[1], crossed[1] + x[0] * w[1]
            at += k if at + k < size else k - size
        lanes.put(bins, k, (direct[0] - crossed[0], direct[1] + crossed[1]))


@inline
def _place_windows(grid: Grid, clock: Sampler, data: Samples, origin: int, count: int, work: Reader) -> None:
    size, resampled = len(work.taper), needs_resampling(grid, clock.step)
    for lane in range(BATCH):
        after = min(lane, count - 1) * grid.period * clock.step
        late = 0.0
        if resampled:
            position = fixed_position(clock, origin, after - lead(grid.interpolator))
            step = int(clock.step * ONE)
            interpolate(data, position, step, grid.interpolator, work.resampled, lane * size, size)
            work.starts[lane] = lane * size
        else:
            centred = clock.fraction + after + (size - 1) / 2 * (clock.step - 1)
            start = math.floor(centred + 0.5)
            work.starts[lane] = clock.whole - origin + start
            late, after = centred - start, start - clock.fraction
        cycles = late * grid.used[0] / size - clock.phase - clock.frequency * after
        lanes.put_lane(work.ramps, 0, lane, phasor(cycles))
        lanes.put_lane(work.ramps, 1, lane, phasor(late / size))


@entry
def read_batch(
    grid: Grid, clock: Sampler, data: C8_2D, origin: int, count: int, work: Reader, spectra: F4_2D
) -> None:
    """Fills `spectra` with the next `count` symbols, and its other lanes with copies of the last."""
    size, used = len(work.taper), grid.used
    _place_windows(grid, clock, data, origin, count, work)
    resampled = needs_resampling(grid, clock.step)
    weight = complex(1 / math.sqrt(size))
    turn = phasor(-clock.frequency * (clock.step if resampled else 1.0))
    for n in range(size):
        work.taper[n], weight = weight, weight * turn
    for antenna in range(data.shape[0]):
        source = work.resampled if resampled else data
        fft.gather(source[antenna], work.starts, work.taper, work.samples)
        if len(grid.plan.order):
            fft.transform(grid.plan, work.samples, work.bins, False)
        else:
            _slow_transform(grid.plan.twiddles, used, work.samples, work.bins)
        ramp, change, carrier = lanes.get(work.ramps, 0), lanes.get(work.ramps, 1), used[0]
        for k in range(len(used)):
            while carrier < used[k]:
                ramp, carrier = lanes.times(ramp, change), carrier + 1
            value = lanes.get(work.bins, carrier if carrier >= 0 else carrier + size)
            lanes.put(spectra, antenna * len(used) + k, lanes.times(value, ramp))
