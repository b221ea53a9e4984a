"""Reads 16 OFDM symbols at a time into a batch: one row for each antenna and used carrier."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from blindrx.arrays import Samples
from blindrx.dsp import fft
from blindrx.dsp.buffer import SLACK, View
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.scalar import phasor
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, I8_1D
from blindrx.dsp.loops import Sampler, fixed_position
from blindrx.dsp.resample import ONE, interpolate, lead
from blindrx.waveforms.cp_ofdm.acquire.timing import needs_resampling
from blindrx.waveforms.cp_ofdm.layout import Grid, Layout
from blindrx.waveforms.cp_ofdm.track.state import Loops

BATCH = fft.LANES
_BLOCK = 64  # bins of the library's transform that are turned into lanes at a time


class Reader(NamedTuple):
    """Working space."""

    samples: F4_2D
    bins: F4_2D
    ramps: F4_2D
    """For each lane, the phase at the lowest carrier and its change from one carrier to the next."""
    taper: C8_1D
    starts: I8_1D
    resampled: C8_2D
    bodies: C8_2D
    """(antennas, 16·M), for the library's transform."""


def reader(layout: Layout) -> Reader:
    size, length = layout.fft_size, layout.fft_size + layout.tail
    resampled = np.zeros((layout.antennas, BATCH * length + SLACK), np.complex64)
    bodies = np.zeros((layout.antennas, 0 if len(layout.grid.plan.order) else BATCH * size), np.complex64)
    taper, starts = np.zeros(length, np.complex64), np.zeros(BATCH, np.int64)
    rows = lanes.batch(0 if bodies.size else length), lanes.batch(_BLOCK if bodies.size else size)
    return Reader(*rows, lanes.batch(2), taper, starts, resampled, bodies)


@kernel
def _place_windows(
    grid: Grid, clock: Sampler, loops: Loops, data: Samples, origin: int, count: int, work: Reader
) -> None:
    size, length, resampled = grid.size, len(work.taper), needs_resampling(grid, clock.step)
    for lane in range(BATCH):
        row = loops.row + min(lane, count - 1)
        after, late = (grid.starts[row] - grid.starts[loops.row]) * clock.step, 0.0
        if resampled:
            position = fixed_position(clock, origin, after - lead(grid.interpolator))
            step = int(clock.step * ONE)
            if lane < count:
                interpolate(data, position, step, grid.interpolator, work.resampled, lane * length, length)
            work.starts[lane] = min(lane, count - 1) * length
        else:
            centred = clock.fraction + after + (size - 1) / 2 * (clock.step - 1)
            start = math.floor(centred + 0.5)
            work.starts[lane] = clock.whole - origin + start
            late, after = centred - start, start - clock.fraction
        cycles = late * grid.used[0] / size - clock.phase - clock.frequency * after - grid.turns[row]
        lanes.put_lane(work.ramps, 0, lane, phasor(cycles))
        lanes.put_lane(work.ramps, 1, lane, phasor(late / size))
    weight = complex(loops.gain / math.sqrt(size))
    turn = phasor(-clock.frequency * (clock.step if resampled else 1.0))
    for n in range(length):
        work.taper[n], weight = weight, weight * turn


@entry
def _cut(
    grid: Grid, clock: Sampler, loops: Loops, data: C8_2D, origin: int, count: int, work: Reader
) -> None:
    _place_windows(grid, clock, loops, data, origin, count, work)
    source, size = work.resampled if needs_resampling(grid, clock.step) else data, grid.size
    for antenna in range(len(data)):
        for lane in range(BATCH):
            start, body = work.starts[lane], work.bodies[antenna, lane * size :]
            for first in range(0, size, 8):
                n = min(first, size - 8)
                v.store(body, n, v.multiply(v.load(source, (antenna, start + n)), v.load(work.taper, n)))
            for n in range(size, len(work.taper)):
                body[n - size] += source[antenna, start + n] * work.taper[n]


def transform_ahead(grid: Grid, clock: Sampler, loops: Loops, view: View, count: int, work: Reader) -> None:
    """Must come before each `read_batch` for a size that `dsp.fft` does not take."""
    _cut(grid, clock, loops, view.data, view.origin, count, work)
    bodies = work.bodies.reshape(-1, grid.size)
    if not np.shares_memory(bins := scipy.fft.fft(bodies, overwrite_x=True), bodies):
        bodies[:] = bins


@entry
def read_batch(
    grid: Grid,
    clock: Sampler,
    loops: Loops,
    data: C8_2D,
    origin: int,
    count: int,
    work: Reader,
    spectra: F4_2D,
) -> None:
    """Fills `spectra` with the next `count` symbols, and its other lanes with copies of the last."""
    size, used, is_ahead = grid.size, grid.used, work.bodies.size > 0
    if is_ahead:
        work.taper[:_BLOCK] = 1
    else:
        _place_windows(grid, clock, loops, data, origin, count, work)
    for antenna in range(data.shape[0]):
        first = end = 0  # the bins that `work.bins` holds
        if not is_ahead:
            source, end = work.resampled if needs_resampling(grid, clock.step) else data, size
            fft.gather(source[antenna], work.starts, work.taper, work.samples)
            for n in range(size, len(work.taper)):
                lanes.put(
                    work.samples,
                    n - size,
                    lanes.plus(lanes.get(work.samples, n - size), lanes.get(work.samples, n)),
                )
            fft.transform(grid.plan, work.samples, work.bins, False)
        ramp, change, carrier = lanes.get(work.ramps, 0), lanes.get(work.ramps, 1), used[0]
        for k in range(len(used)):
            while carrier < used[k]:
                ramp, carrier = lanes.times(ramp, change), carrier + 1
            at = carrier if carrier >= 0 else carrier + size
            if not first <= at < end:
                first = max(min(at, size - _BLOCK), 0)
                end = min(first + _BLOCK, size)
                for lane in range(BATCH):
                    work.starts[lane] = lane * size + first
                fft.gather(work.bodies[antenna], work.starts, work.taper[: end - first], work.bins)
            lanes.put(spectra, antenna * len(used) + k, lanes.times(lanes.get(work.bins, at - first), ramp))
