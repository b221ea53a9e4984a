"""The last stage of a tile: a second-order PLL with an AGC, of adaptive bandwidth, and decision feedback.

It decides 8 symbols at a time. With u the equalizer's output, g the loop's complex gain and ŝ the decisions,

    e = mean((g·u − ŝ)·conj(ŝ)),        g ← g·(1 − α·e)·exp(−jω),        ω ← ω + 0.2·α²·Im e

Im e is the phase error, and Re e the level's. A backward pass smooths g, so that the output does not lag.
The bandwidth α grows while successive phase errors are correlated, and at once when their mean is large,
which follows the frequency steps that Doppler correction makes. While the carrier is steady, one pass that
steers every 32 symbols does as well in a third of the time.
"""

import math

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.decide import Slicer, decide_vector
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline
from blindrx.dsp.jit.scalar import complex64, float32, phasor, squared
from blindrx.dsp.jit.types import (
    C8_2D,
    Record,
)
from blindrx.dsp.lock import (
    expected_misfit,
    misfit_vector,
)
from blindrx.dsp.loops import Sampler
from blindrx.waveforms.single_carrier.track.dfe import feed_back, rewind_feedback
from blindrx.waveforms.single_carrier.track.state import (
    DECIDED,
    FED_BACK,
    FILTERED,
    FORWARD,
    GROUP,
    OUTPUT,
    PREDICTED,
    TARGET,
)


class Loop(Record):
    gain: complex
    frequency: float
    """ω, in radians a group."""
    bandwidth: float
    """α."""
    mean_error: float
    """The recent mean of the phase error."""
    steady_error: float
    """The steady pass's running |e|², over what noise alone would cause."""
    noise: float
    usual: float
    """The running error power and misfit. The rest are the last tile's."""
    coherence: float
    """The correlation of successive phase errors."""
    peak_error: float
    gain_step: complex
    """The factor by which g changed."""
    error: float
    misfit: float
    calmer_half: float
    later_half: float
    """The misfit of those halves."""


NARROWEST, WIDEST = 0.08, 0.8
_STRIDE, _STEADY_BANDWIDTH = 4 * GROUP, 0.25
_HANDED = 0.25  # for each tile
_RAMP = np.repeat((np.arange(GROUP) - (GROUP - 1) / 2) / GROUP, 2).astype(np.float32)


def new_loop(gain: complex, noise: float, spacing: float) -> Loop:
    return Loop.new(gain=gain, bandwidth=0.25, noise=noise, usual=expected_misfit(noise, spacing) + 0.05)


@entry
def find_gain(s: Loop, work: C8_2D, count: int, slicer: Slicer) -> None:
    """Before the first tile: tries phases all round, at the expected gain and at that of unit power."""
    energy, tried = v.zeros(), min(count, 4 * GROUP * (1 if slicer.is_psk else 2))
    for n in range(0, count, GROUP):
        energy += v.load(work, (FORWARD, n)) * v.load(work, (FORWARD, n))
    levelled = math.sqrt(count * (1 + s.noise) / (v.total(energy) * squared(s.gain) + 1e-30))
    expected, least, sector = s.gain, np.inf, 1 / slicer.symmetry
    for trial in range(64):
        gain = expected * phasor(sector * (trial // 2) / 32) * (levelled if trial % 2 else 1.0)
        total = v.zeros()
        for n in range(0, tried, GROUP):
            z = v.multiply(v.load(work, (FORWARD, n)), v.splat_complex(gain))
            total += misfit_vector(z, decide_vector(z, slicer), slicer)
        score = v.total(total) * (1.0 if trial else 0.8)
        if score < least:
            s.gain, least = gain, score


@inline
def _forward(s: Loop, work: Samples, count: int, table: Samples, slicer: Slicer) -> None:
    gain, frequency, mean_error = complex64(s.gain), float32(s.frequency), float32(s.mean_error)
    narrow, products, energy, peak_error, last = s.bandwidth, 0.0, 1e-30, 0.0, 0.0
    alarm = GROUP / (0.09 * s.noise + 1e-6)  # over the variance that `mean_error` has in steady noise
    rewind_feedback(work, table)
    for n in range(0, count, GROUP):
        # All that does not depend on this group's error comes first, to shorten the loop.
        bandwidth = narrow + (WIDEST - narrow) * min(
            max((mean_error * mean_error * alarm - 8) / 16, 0.0), 1.0
        )
        share = gain * float32(bandwidth / GROUP)
        onward = complex(float32(1) - float32(0.5) * frequency * frequency, -frequency)
        u = v.multiply(v.load(work, (FORWARD, n)), v.splat_complex(gain))
        if len(table):
            u = feed_back(u, work, n, table, slicer)
        decided = decide_vector(u, slicer)
        miss = v.minimum(v.maximum(u - decided, v.splat(-1)), v.splat(1))
        error = v.complex_total(v.multiply_conjugate(miss, decided))
        work[PREDICTED, n // GROUP], work[FILTERED, n // GROUP] = gain, gain - share * error
        gain = (gain - share * error) * onward
        phase = error.imag * float32(1 / GROUP)
        frequency = min(
            max(frequency + float32(0.2 * bandwidth * bandwidth) * phase, float32(-0.6)),
            float32(0.6),
        )
        mean_error += float32(0.3) * (phase - mean_error)
        products, energy, peak_error, last = (
            products + phase * last,
            energy + phase**2,
            max(peak_error, abs(phase)),
            phase,
        )
    s.gain, s.frequency, s.mean_error, s.coherence, s.peak_error = (
        gain,
        frequency,
        mean_error,
        products / energy,
        peak_error,
    )


@inline
def _record(
    s: Loop, errors: v.Vector, misfits: v.Vector, later_misfits: v.Vector, count: int, slicer: Slicer
) -> None:
    both, total, later = v.complex_total(errors), v.total(misfits), v.total(later_misfits)
    half = count // (2 * GROUP) * GROUP
    s.error = (2 * both.real if slicer.is_real else both.real + both.imag) / count
    s.misfit, s.later_half = total / count, later / half
    s.calmer_half = min(later / half, (total - later) / (count - half))


@inline
def _backward(s: Loop, work: Samples, count: int, fed_back: bool, slicer: Slicer) -> None:
    keep, ramp = float32(1 - s.bandwidth), v.load(_RAMP, 0)
    twist = complex64(complex(0, -s.frequency))
    errors, misfits, later_misfits, revision = v.zeros(), v.zeros(), v.zeros(), complex64(0)
    for n in range(count - GROUP, -1, -GROUP):
        smoothed = work[FILTERED, n // GROUP] + complex(keep * revision.real, keep * revision.imag)
        revision = smoothed - work[PREDICTED, n // GROUP]
        gain = v.splat_complex(smoothed) + ramp * v.splat_complex(smoothed * twist)
        z = v.multiply(v.load(work, (FORWARD, n)), gain)
        if fed_back:
            z += v.load(work, (FED_BACK, n))
        decided = v.load(work, (DECIDED, n)) if fed_back else decide_vector(z, slicer)
        v.store(work, (OUTPUT, n), z)
        v.store(work, (DECIDED, n), decided)
        v.store(work, (TARGET, n), v.multiply_conjugate(decided, gain) * v.splat(1 / squared(smoothed)))
        errors += (z - decided) * (z - decided)
        misfits += misfit_vector(z, decided, slicer)
        if n >= count // 2:
            later_misfits = misfits
    _record(s, errors, misfits, later_misfits, count, slicer)


@inline
def _steady(s: Loop, work: Samples, count: int, table: Samples, slicer: Slicer) -> bool:
    """Decides a tile in one pass, or leaves the loop's gain as it was if the carrier is not steady."""
    gain, frequency, steady_error, worst = s.gain, s.frequency, 0.0, 0.0
    errors, misfits, earlier_misfits = v.zeros(), v.zeros(), v.zeros()
    rewind_feedback(work, table)
    for first in range(0, count, _STRIDE):
        gains, sums = v.splat_complex(gain * complex(1, -1.5 * frequency)), v.zeros()
        inverse = gains * v.splat(1 / squared(gain))
        for n in range(first, first + _STRIDE, GROUP):
            z = v.multiply(v.load(work, (FORWARD, n)), gains)
            if len(table):
                z = feed_back(z, work, n, table, slicer)
            decided = decide_vector(z, slicer)
            v.store(work, (OUTPUT, n), z)
            v.store(work, (DECIDED, n), decided)
            v.store(work, (TARGET, n), v.multiply_conjugate(decided, inverse))
            sums += v.multiply_conjugate(z - decided, decided)
            errors += (z - decided) * (z - decided)
            misfits += misfit_vector(z, decided, slicer)
        if first < count // 2:
            earlier_misfits = misfits
        error = v.complex_total(sums) * (1 / _STRIDE)
        gain *= (1 - _STEADY_BANDWIDTH * error) * complex(1, -4 * frequency)
        frequency += 0.05 * _STEADY_BANDWIDTH**2 * error.imag
        steady_error, worst = steady_error + squared(error), max(worst, squared(error))
    expected = s.noise / _STRIDE + 1e-7
    s.steady_error += 0.05 * (steady_error * _STRIDE / (count * expected) - s.steady_error)
    if not (
        worst < 12 * expected
        and s.steady_error < 1.7
        and abs(frequency) * 4 * _STRIDE < GROUP * math.sqrt(s.noise)
    ):
        s.bandwidth, s.steady_error = 1.5 * NARROWEST, 1.0
        return False
    s.gain, s.frequency, s.mean_error, s.coherence, s.peak_error = gain, frequency, 0.0, 0.0, 0.0
    _record(s, errors, misfits, misfits - earlier_misfits, count, slicer)
    return True


@entry
def decide_tile(s: Loop, work: C8_2D, count: int, table: C8_2D, slicer: Slicer) -> None:
    """From work[FORWARD], fills OUTPUT, DECIDED and TARGET. `count` is a multiple of GROUP.

    `table` is that of `dfe.load_feedback`, or has no rows for a linear equalizer.
    """
    may_be_steady = s.bandwidth <= NARROWEST and count % (2 * _STRIDE) == 0
    before = s.gain
    if not (may_be_steady and _steady(s, work, count, table, slicer)):
        _forward(s, work, count, table, slicer)
        _backward(s, work, count, len(table) > 0, slicer)
    s.gain_step = s.gain * before.conjugate() * (1 / squared(before))


@inline
def hand_over(s: Loop, sampler: Sampler, outputs_per_symbol: int) -> None:
    """Gives the oscillator a share of ω, which keeps the signal centred for the equalizer."""
    sampler.frequency += _HANDED * s.frequency / (2 * math.pi * GROUP * outputs_per_symbol * sampler.step)
    s.frequency *= 1 - _HANDED
