"""The kernels around a paper's equalizer while it is locked: sampling before it, and carrier after it.

A carrier offset leaves the symbols white and their modulus as it is. So no method here needs it removed
first, and none depends on decisions: those only steer the phase and the clock, and give the verdict.
"""

import math

import numpy as np

from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import (
    C8_1D,
    C8_2D,
    F4_2D,
)
from blindrx.dsp.loops import Sampler, advance, fixed_position, steer_clock
from blindrx.dsp.resample import ONE, design, interpolate
from blindrx.waveforms.single_carrier.paper.gradient import weighted_sum
from blindrx.waveforms.single_carrier.track import banks
from blindrx.waveforms.single_carrier.track.banks import STRIDE
from blindrx.waveforms.single_carrier.track.follower import Follower, follow
from blindrx.waveforms.single_carrier.track.state import DECIDED, FORWARD, GAIN, GROUP

INTERPOLATOR = design(0.47, 0.53, rejection_db=45.0)
"""Second-order methods need the whole band. At whole samples this changes nothing."""
DIFFERENTIATOR = (np.gradient(INTERPOLATOR, axis=0) * (len(INTERPOLATOR) - 1)).astype(np.float32)

GLIMPSE = 8
_NEW_CHANNEL = 0.3  # the share of the usual response whose absence means a slip
_TIMING_GAIN = 0.27


@entry
def sample(
    data: C8_2D, origin: int, sampler: Sampler, table: F4_2D, count: int, gain: float, rows: C8_2D, x: C8_1D
) -> None:
    """Resamples `count` samples of each antenna, and interleaves them into x. `rows` is scratch."""
    interpolate(data, fixed_position(sampler, origin, 0.0), round(sampler.step * ONE), table, rows, 0, count)
    antennas, scale = len(rows), np.float32(gain)
    for antenna in range(antennas):
        for n in range(count):
            x[n * antennas + antenna] = complex(rows[antenna, n].real * scale, rows[antenna, n].imag * scale)


@entry
def decide(sampler: Sampler, oversampling: int, f: Follower, z: C8_2D, no_feedback: C8_2D, count: int) -> int:
    """Decides the tile in z[0], moves the sampler past it, and returns the verdict.

    z[0] becomes the decisions, on the same carrier, and z[1] that carrier.
    """
    period, work, whole = sampler.step * oversampling, f.work, math.ceil(count / STRIDE) * STRIDE
    wave, onward = phasor(sampler.phase), phasor(sampler.frequency * period)
    for n in range(count):
        z[1, n] = wave
        wave *= onward
    for n in range(0, count, GROUP):
        v.store(work, (FORWARD, n), v.multiply_conjugate(v.load(z, (0, n)), v.load(z, (1, n))))
    work[FORWARD, count:whole] = 0
    verdict = follow(f, whole, no_feedback, 0)
    for n in range(0, count, GROUP):
        gains = v.load(work, (GAIN, n))
        decided = v.multiply_conjugate(v.load(work, (DECIDED, n)), gains) / v.power(gains)
        v.store(z, (0, n), v.multiply(decided, v.load(z, (1, n))))
    advance(sampler, count * period)
    # The oscillator takes over the phase loop's frequency. The loop's gain holds in the middle of a stride.
    cycles = banks.take(f.now.phase, banks.SLOPE, f.now.loops.phase_lane) / (2 * math.pi)
    sampler.frequency += cycles / period
    sampler.phase -= cycles * (STRIDE - 1) / 2
    return verdict


@entry
def retime(sampler: Sampler, z: C8_2D, anchor: C8_2D, count: int, samples: int) -> float:
    """After `decide`: steers the clock, and returns the anchor's error power.

    `anchor` holds the output of a fixed equalizer, and its derivative in time. The error of the adapting one
    would not do: it follows the timing wherever that drifts, even to where the first tap is lost.
    """
    shared, energy = v.zeros(), v.zeros()
    for n in range(0, count, GROUP):
        shared += v.multiply_conjugate(v.load(anchor, (0, n)), v.load(z, (0, n)))
        energy += v.load(z, (0, n)) * v.load(z, (0, n))
    gain = v.complex_total(shared) * (1 / v.total(energy))
    along, steepness, errors = v.zeros(), v.zeros(), v.zeros()
    for n in range(0, count, GROUP):
        miss = v.multiply(v.load(z, (0, n)), v.splat_complex(gain)) - v.load(anchor, (0, n))
        slope = v.load(anchor, (1, n))
        along, steepness, errors = along + slope * miss, steepness + slope * slope, errors + miss * miss
    steer_clock(sampler, v.total(along) / (v.total(steepness) + 1e-30) / sampler.step, samples, _TIMING_GAIN)
    return float(v.total(errors) / (squared(gain) * v.total(energy) + 1e-30))


@entry
def has_slipped(x: C8_1D, at: int, stride: int, targets: C8_1D, count: int, response: C8_1D) -> bool:
    """Whether a tile's decisions belong to another delay than before. `count` is a multiple of 4.

    When a new first tap appears, an equalizer at delay 0 can pass to the next symbol with its eye still open.
    Only the channel shows that. So the GLIMPSE frames from `at` are correlated with each half of the tile,
    and compared with the running mean of that, `response`.
    """
    used, novel = (count - GLIMPSE) // 2, np.inf
    for first in (0, used):
        decided, received = 1e-30, v.splat(1e-30)
        for n in range(first, first + used):
            decided += squared(targets[n])
        for k in range(at + first * stride, at + (first + used) * stride, GROUP):
            received += v.load(x, k) * v.load(x, k)
        scale = v.splat(1 / math.sqrt(decided * v.total(received)))
        shared, usual, present = v.zeros(), v.zeros(), v.zeros()
        for k in range(0, len(response), GROUP):
            re, im = weighted_sum(x, at + first * stride + k, stride, targets, first, used)
            now, mean = v.minus_j(re, im) * scale, v.load(response, k)
            shared, usual = shared + v.multiply_conjugate(now, mean), usual + mean * mean
            present += now * now
            v.store(response, k, mean + v.splat(0.1) * (now - mean))
        missing = 1 - abs(v.complex_total(shared)) / v.total(usual)
        if missing > max(_NEW_CHANNEL, 5 * math.sqrt(0.5 / (used * v.total(usual)))):
            return True
        novel = min(novel, v.total(present) - squared(v.complex_total(shared)) / v.total(usual))
    # A strong new first tap can hide the shift of the others, but it adds to the response in both halves.
    # Chance adds about GLIMPSE / used, and now and then several times that to one half.
    return bool(novel > 3.5 * GLIMPSE / used)
