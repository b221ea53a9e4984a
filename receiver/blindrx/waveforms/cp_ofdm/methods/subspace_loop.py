"""The loop of `blind` and `semi-blind`: every good symbol enters the covariance, and the channel follows."""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.buffer import SLACK
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import C8_1D, C8_2D, C16_2D, I8_1D, U1_1D
from blindrx.dsp.linalg import matrices
from blindrx.dsp.loops import fixed_position
from blindrx.dsp.resample import ONE, interpolate, lead
from blindrx.waveforms.cp_ofdm.layout import Layout
from blindrx.waveforms.cp_ofdm.methods import estimate as e
from blindrx.waveforms.cp_ofdm.paper import subspace_kernels
from blindrx.waveforms.cp_ofdm.paper.subspace import SubspaceModel
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.loop import Machine, Sink, close_batch, goes_on, open_batch
from blindrx.waveforms.cp_ofdm.track.reader import BATCH

_BATCHES_PER_ESTIMATE = 3  # 48 symbols, where the paper has 50
_PILOT_MEMORY = 1 - 2 / 21  # as steady as the paper's mean of 20 symbols (eq. 23)


class Format(NamedTuple):
    """What stays the same from run to run."""

    shop: subspace_kernels.Workshop
    fold: bool
    pilot_weight: float
    reduction: C8_2D
    paths: C8_2D
    """(L + 1, K): the response of each tap."""
    piloted: I8_1D
    at_pilots: C16_2D
    stream: C8_2D
    """This and the rest are working space."""
    taper: C8_1D
    raw: C8_2D
    reduced: C8_2D


class Subspace(NamedTuple):
    form: Format
    memory: subspace_kernels.Memory
    pilot_gains: C16_2D
    """(antennas, pilots). For `blind` it has no columns."""
    was_good: U1_1D
    """(1,): whether the last symbol of the batch before can be half of a snapshot."""


def format_of(layout: Layout, model: SubspaceModel, pilot_weight: float) -> Format:
    paths = layout.delayed(np.arange(layout.prefix + 1)).astype(np.complex64)
    constants = model.fold, pilot_weight, matrices.padded(model.reduction.T), paths
    pilots = layout.piloted, layout.delayed(np.arange(layout.prefix + 1)).T[layout.piloted].copy()
    stream = np.zeros((layout.antennas, (BATCH + 1) * layout.period + SLACK), np.complex64)
    taper = np.zeros(layout.period + layout.fft_size + 8, np.complex64)
    raw, reduced = matrices.zeros(BATCH, model.reduction.shape[1]), matrices.zeros(BATCH, model.dimension)
    return Format(subspace_kernels.workshop(model), *constants, *pilots, stream, taper, raw, reduced)


@kernel
def _read_stream(machine: Machine, form: Format, data: Samples, origin: int, first: int, size: int) -> None:
    """From the window of the symbol before lane `first`, to the end of the last lane's."""
    grid, clock = machine.grid, machine.clock
    count = (size - first) * grid.period + len(machine.reader.taper)
    start = fixed_position(clock, origin, (first - 1) * grid.period * clock.step)
    if clock.step == 1 and clock.fraction == 0:
        for a in range(len(data)):
            for n in range(0, count, 8):
                v.store(form.stream, (a, n), v.load(data, (a, start // ONE + n)))
    else:
        position, step = start - lead(grid.interpolator) * ONE, int(clock.step * ONE)
        interpolate(data, position, step, grid.interpolator, form.stream, 0, count)
    weight, turn = 1 + 0j, phasor(-clock.frequency * clock.step)
    for n in range(len(form.taper)):
        form.taper[n], weight = weight, weight * turn


@inline
def _tapered(form: Format, antenna: int, start: int, n: int) -> v.Vector:
    return v.multiply(v.load(form.stream, (antenna, start + n)), v.load(form.taper, n))


@kernel
def _absorb(machine: Machine, space: Subspace, data: Samples, origin: int, size: int) -> None:
    """Adds a snapshot for each two good data symbols in a row. Its phase does not matter."""
    good, period, fft_size = machine.batch.figures[s.LEARN], machine.grid.period, len(machine.reader.taper)
    form, first = space.form, 0 if space.was_good[0] else 1
    _read_stream(machine, form, data, origin, first, size)
    for a in range(len(data)):
        count = 0
        for lane in range(first, size):
            if good[lane] and (lane == 0 or good[lane - 1]):
                start = (lane - first) * period
                for n in range(0, form.raw.shape[1], 8):
                    row = _tapered(form, a, start, n)
                    if form.fold:
                        row -= _tapered(form, a, start, n + fft_size)
                    v.store(form.raw, (count, n), row)
                count += 1
        matrices.multiply(form.raw, False, form.reduction, 0.0, form.reduced)
        subspace_kernels.absorb(space.memory, a, form.reduced[:count])
    space.was_good[0] = good[size - 1] != 0


@kernel
def _follow_pilots(machine: Machine, piloted: Array, gains: Array) -> None:
    for pilot in range(gains.shape[1]):
        for a in range(len(gains)):
            measured, count = e.mean_ratio(machine, a, piloted[pilot], e.sent_pilot(machine, piloted[pilot]))
            gains[a, pilot] += (measured - gains[a, pilot]) * (1 - _PILOT_MEMORY**count)


@entry
def renew(machine: Machine, space: Subspace, response: C8_2D) -> None:
    """Sets the response from the subspace. A blind one takes its complex gain from the joint tracker."""
    form, gains = space.form, space.pilot_gains
    for a in range(len(response)):
        subspace_kernels.solve_taps(form.shop, space.memory, a, form.at_pilots, gains[a], form.pilot_weight)
        taps, match, energy = space.memory.taps[a], 0j, 1e-30
        for k in range(response.shape[1]):
            total = 0j
            for n in range(len(taps)):
                total += taps[n] * form.paths[n, k]
            response[a, k] = total
            match += machine.carriers.channel[a, 0, k] * total.conjugate()
            energy += squared(total)
        if not gains.shape[1]:
            for k in range(response.shape[1]):
                response[a, k] *= match * (1 / energy)


@entry
def track(
    machine: Machine, own: e.Estimate, space: Subspace, x: C8_2D, origin: int, sink: Sink, at: int, end: int
) -> int:
    """As `loop.track`."""
    while goes_on(sink, at, end):
        size = open_batch(machine, x, origin, end - at, sink.verdicts[at:])
        e.apply(machine, own, size, sink.verdicts[at:])
        _absorb(machine, space, x, origin, size)
        _follow_pilots(machine, space.form.piloted, space.pilot_gains)
        if (machine.loops.batches + 1) % _BATCHES_PER_ESTIMATE == 0:
            for a in range(len(x)):
                subspace_kernels.iterate(space.form.shop, space.memory, a)
            renew(machine, space, own.response)
        at = close_batch(machine, size, own.errors, sink, at)
    return at
