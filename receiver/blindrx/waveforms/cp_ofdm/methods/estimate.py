"""Equalizes a batch with a method's own estimate of the channel."""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import lock
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_1D, I8_1D
from blindrx.waveforms.cp_ofdm.track import align, equalize
from blindrx.waveforms.cp_ofdm.track import state as s
from blindrx.waveforms.cp_ofdm.track.loop import Machine

_MOST_DOUBTED = 96  # OFDM symbols: time for a subspace method to renew its estimate twice


class Estimate(NamedTuple):
    response: C8_2D
    """(antennas, K)."""
    errors: F4_1D
    """(K,): the error power of the symbols that it gives."""
    agreement: C8_1D
    """(K,) of working space."""
    doubted: I8_1D
    """(1,): how many OFDM symbols in a row have fitted poorly."""


def estimate(response: Array) -> Estimate:
    count = response.shape[1]
    own = np.array(response, np.complex64, order="C")
    return Estimate(own, np.ones(count, np.float32), np.zeros(count, np.complex64), np.zeros(1, int))


@kernel
def _synchronise(machine: Machine, own: Estimate) -> None:
    """Gives the estimate the joint tracker's phase and timing: a turn, and a tilt across the carriers."""
    used, carriers, total = machine.grid.used, machine.carriers, 0j
    for k in range(len(used)):
        match = 0j
        for a in range(len(own.response)):
            match += carriers.channel[a, 0, k] * own.response[a, k].conjugate() * (1 / carriers.noise[a])
        own.agreement[k] = match
        total += match
    turn = math.atan2(total.imag, total.real) / (2 * math.pi)
    back, weight, first, second, moment = phasor(-turn), 1e-30, 0.0, 0.0, 0.0
    for k in range(len(used)):
        match = own.agreement[k] * back
        size = math.sqrt(squared(match))
        weight, first, second = weight + size, first + size * used[k], second + size * used[k] ** 2
        moment += match.imag * used[k]
    middle = first / weight
    tilt = moment / (second - first * middle + 1e-3 * weight) / (2 * math.pi)
    ramp, change, carrier = phasor(turn + tilt * (used[0] - middle)), phasor(tilt), used[0]
    for k in range(len(used)):
        while carrier < used[k]:
            ramp, carrier = ramp * change, carrier + 1
        for a in range(len(own.response)):
            own.response[a, k] *= ramp


@kernel
def _combine(machine: Machine, own: Estimate) -> None:
    """Maximum-ratio combining. The joint tracker's channel stands in for the truth in the error power."""
    carriers, batch, count = machine.carriers, machine.batch, len(machine.grid.used)
    for k in range(count):
        z, gain, bias = lanes.spread(0j), 1e-12, 0j
        for a in range(len(own.response)):
            weighted = own.response[a, k].conjugate() * (1 / carriers.noise[a])
            z = lanes.plus(z, lanes.times(lanes.get(batch.spectra, a * count + k), lanes.spread(weighted)))
            gain += (weighted * own.response[a, k]).real
            bias += weighted * carriers.channel[a, 0, k]
        lanes.put(batch.equalized, k, lanes.scaled(z, v.splat(1 / gain)))
        own.errors[k] = carriers.figures[s.EXCESS, k] / gain + squared(bias * (1 / gain) - 1)


@kernel
def apply(machine: Machine, own: Estimate, size: int, verdicts: Array) -> None:
    """Replaces the equalized batch, and doubts it if it fits the constellation poorly.

    A doubt that lasts ends the run, so that acquisition renews the estimate.
    """
    batch = machine.batch
    _synchronise(machine, own)
    _combine(machine, own)
    derotation, mask = lanes.get(batch.values, s.DEROTATION), v.load(batch.figures, (s.LEARN, 0))
    v.store(batch.trial, (0, 0), derotation[0])
    v.store(batch.trial, (1, 0), derotation[1])
    align.take_look(machine.grid, machine.loops, machine.carriers, batch, True)
    if v.total(v.load(batch.trial, (s.OVER_NOISE, 0)) * mask) >= 0:
        own.doubted[0] = 0
        return
    own.doubted[0] += size
    for lane in range(size):
        verdicts[lane] = verdicts[lane] | lock.DOUBTFUL
    if own.doubted[0] > _MOST_DOUBTED:
        verdicts[size - 1] = lock.LOST


@inline
def mean_ratio(machine: Machine, antenna: int, k: int, sent: lanes.Pair) -> tuple[complex, float]:
    """A carrier's spectrum over what was sent on it, averaged over those of its cells that can teach.

    Also returns how many they are.
    """
    batch = machine.batch
    mask = v.where_less(v.zeros(), lanes.power(sent), v.load(batch.figures, (s.LEARN, 0)), v.zeros())
    y, count = lanes.get(batch.spectra, antenna * len(machine.grid.used) + k), v.total(mask)
    product = lanes.times_conjugate(lanes.times(y, lanes.get(batch.values, s.DEROTATION)), sent)
    return lanes.total(
        lanes.scaled(product, mask / (lanes.power(sent) * v.splat(count) + v.splat(1e-20)))
    ), float(count)


@inline
def sent_pilot(machine: Machine, k: int) -> lanes.Pair:
    signs = equalize.pilot_signs(machine.loops, machine.batch, lanes.get(machine.batch.values, s.DEROTATION))
    return lanes.scaled(equalize.cells(machine.grid, machine.loops, k)[0], signs)
