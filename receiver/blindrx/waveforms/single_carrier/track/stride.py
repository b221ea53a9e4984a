"""Turns a stride of the equalizer's output by the loops' gain, decides it softly, and measures the result."""

import math

import numpy as np

from blindrx.dsp import lock
from blindrx.dsp.decide import Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline
from blindrx.dsp.jit.types import C8_2D
from blindrx.waveforms.single_carrier.track.banks import STRIDE
from blindrx.waveforms.single_carrier.track.dfe import feed_back
from blindrx.waveforms.single_carrier.track.state import DECIDED, FORWARD, GAIN, OUTPUT, ROTOR

MIDDLE = (STRIDE - 1) / 2
SMALL_ANGLE = 0.08
"""Radians in a stride, for which a few terms of a series do in place of a sine."""
_TIMES = np.repeat(np.arange(STRIDE, dtype=np.float32) - MIDDLE, 2)


@inline
def _gains(gain: complex, trend: complex, n: int) -> v.Vector:
    """g·exp(−trend·t), for 8 symbols from number n of a stride."""
    times = v.load(_TIMES, 2 * n)
    if abs(trend.imag) < SMALL_ANGLE / STRIDE:
        return v.splat_complex(gain) - v.splat_complex(gain * trend) * times
    levels = v.splat_complex(gain) - v.splat_complex(gain * trend.real) * times
    return v.multiply(levels, lanes.phasors(times * v.splat(trend.imag * (-0.5 / math.pi))))


@inline
def _eight(work: C8_2D, slicer: Slicer, n: int, gains: v.Vector, table: C8_2D, rotated: bool) -> v.Vector:
    if rotated:
        gains = v.multiply(gains, v.load(work, (ROTOR, n)))
    z = v.multiply(v.load(work, (FORWARD, n)), gains)
    if len(table):
        z = feed_back(z, work, n, table, slicer)
    v.store(work, (GAIN, n), gains)
    v.store(work, (OUTPUT, n), z)
    return z


@inline
def decide_stride(
    work: C8_2D,
    slicer: Slicer,
    first: int,
    gain: complex,
    trend: complex,
    noise: float,
    table: C8_2D,
    rotated: bool,
) -> tuple[float, complex, float, float, tuple[float, float]]:
    """Returns its error power, error of gain, power, that of Q alone, and evidence."""
    judged = v.splat(lock.judged_noise(noise, slicer))
    products = lanes.spread(0j)
    misses = energy = rail = over_noise = over_phase = v.zeros()
    for n in range(0, STRIDE, 16):
        low = _eight(work, slicer, first + n, _gains(gain, trend, n), table, rotated)
        z = lanes.split(low, _eight(work, slicer, first + n + 8, _gains(gain, trend, n + 8), table, rotated))
        mean, variance, likelihood = soften(z, slicer, judged)
        if not len(table):
            lanes.store(work, DECIDED * work.shape[1] + first + n, mean)
        first_test, second_test = lock.evidence(z, likelihood, judged, slicer)
        over_noise, over_phase, miss = over_noise + first_test, over_phase + second_test, lanes.minus(z, mean)
        misses += variance + (miss[0] * miss[0] if slicer.is_real else lanes.power(miss))
        product = lanes.times_conjugate(miss, mean)
        products = products[0] + product[0] - variance, products[1] + product[1]
        energy, rail = energy + lanes.power(z), rail + z[1] * z[1]
    error = v.total(misses) * ((1 + slicer.is_real) / STRIDE)
    other = v.total(rail) / STRIDE if slicer.is_real else 0.0
    evidence = float(v.total(over_noise)), float(v.total(over_phase))
    return error, lanes.total(products) * (1 / STRIDE), v.total(energy) / STRIDE, other, evidence
