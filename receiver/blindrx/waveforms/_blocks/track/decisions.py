"""Soft decisions on a tile's outputs z: the evidence for the lock, and the errors of gain, clock and noise.

With posterior means ŝ and variances v, and weights in proportion to 1/N,

    gain error = mean((z − ŝ)·conj(ŝ) − v),     timing error = −Re Σ (z − (1 + N)·ŝ)·conj(z′) / Σ|z′|²

each over its efficiency, where z′ is the derivative of z in time. Both have a mean of 0 at any SNR.
A block whose error N cannot explain is spoiled, and gives no evidence. If it is not far off it is still
*usable*: it teaches the gain and the taps, which would otherwise run away in a moving channel.
"""

import math

from blindrx.dsp import lock
from blindrx.dsp.decide import CERTAIN, TAPS, decide, efficiency, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import kernel
from blindrx.waveforms._blocks.track.state import (
    DESIGNED,
    EXCESS,
    JUDGED,
    MASK,
    NEXT_STRAYS,
    NOISE,
    RATIOS,
    STRAYS,
    WEIGHT,
    Work,
    padded,
    scale,
)

_MOST_FREEDOM = 32  # a long block is not spoiled by a smaller rise in its error than a short one is
_USABLE = 0.09  # of the squared spacing: about half the error of points that are spread evenly
_NULL, _MOST_USABLE = 6.0, 0.2
"""Near a null in the spectrum a block's errors rise together, to so many times their mean. It stays usable
unless they exceed it by this power."""
_NOISE_SYMBOLS, _EXCESS_BLOCKS = 1024, 512  # time constants
_MOST_RATIO = 12.0  # of an error to its noise, that the estimates of the noise take in
_LEAST_EXCESS, _MOST_EXCESS = 0.25, 1e4
_LEAST_NOISE = 1e-9
_JUNK_HANDICAP = 1.0  # nats; the larger of two rivals' evidence would grow by itself in a weak signal
_STRAY_ALLOWANCE = 0.1  # nats a block, for a noise that is a little off


@kernel
def expect(w: Work) -> float:
    """Fills in the noise of each output. Returns the harmonic mean of the worst layer's."""
    s, rows, width = w.s, w.outputs, padded(w.s.size, 16)
    floor, total, worst, true = v.splat(lock.judged_noise(0.0, w.slicer)), 0.0, 0.0, v.zeros()
    for layer in range(s.layers):
        precisions = v.zeros()
        for n in range(layer * width, (layer + 1) * width, 16):
            noise = v.load(rows, (DESIGNED, n)) * v.load(rows, (EXCESS, n)) * v.splat(scale(s))
            judged = v.maximum(noise, floor)
            v.store(rows, (NOISE, n), v.maximum(noise, v.splat(_LEAST_NOISE)))
            v.store(rows, (JUDGED, n), judged)
            v.store(rows, (WEIGHT, n), v.load(rows, (MASK, n)) / judged)
            precisions += v.load(rows, (WEIGHT, n))
            true += v.load(rows, (MASK, n)) / v.load(rows, (NOISE, n))
        total, worst = total + v.total(precisions), max(worst, s.size / v.total(precisions))
    errors = v.zeros()
    for n in range(0, s.layers * width, 16):
        v.store(rows, (WEIGHT, n), v.load(rows, (WEIGHT, n)) * v.splat(1 / total))
        errors += v.load(rows, (MASK, n)) * v.load(rows, (NOISE, n))
    s.error = v.total(errors) / (s.layers * s.size)
    w.tally.typical, w.tally.true_typical = s.layers * s.size / total, s.layers * s.size / v.total(true)
    return worst


@kernel
def _decide(w: Work, blocks: int, correction: complex) -> None:
    """One pass, which counts each block as `w.counts` says and leaves its weighted errors in `w.errors`."""
    s, t, rows, slicer = w.s, w.tally, w.outputs, w.slicer
    count, turn = s.layers * padded(s.size, 16), lanes.spread(correction)
    over_noise = over_phase = v.zeros()
    drift = lanes.spread(0j)
    for block in range(blocks):
        v.store(w.errors, (block, 0), v.zeros())
    for n in range(0, count, 16):
        judged, weight, mask = v.load(rows, (JUDGED, n)), v.load(rows, (WEIGHT, n)), v.load(rows, (MASK, n))
        precision, to_ratio = v.splat(1) / judged, v.splat(1) / v.load(rows, (NOISE, n))
        at_zero, strays = v.zeros() - lanes.log(judged), v.load(rows, (STRAYS, n))
        ratios, spread = v.zeros(), v.splat(1) / (judged + v.splat(1))
        at_point, at_noise = at_zero - v.splat(math.log(len(slicer.points))), v.zeros() - lanes.log(spread)
        is_certain = not slicer.is_real and v.largest(judged) < CERTAIN * slicer.spacing**2
        for block in range(blocks):
            sound, usable = mask * v.splat(w.counts[block, 0]), weight * v.splat(w.counts[block, 1])
            z = lanes.times(lanes.load(w.z, block * w.z.shape[1] + n), turn)
            if is_certain:  # what `soften` and `lock.evidence` then come to, with the logarithms taken before
                mean, variance = decide(z, slicer), v.zeros()
                likelihood = at_point - lanes.power(lanes.minus(z, mean)) * precision
                own = v.maximum(likelihood + lanes.power(z) * spread + at_noise, v.splat(lock.OUTLIER))
                steady = v.minimum(v.maximum(own, v.splat(-1)), v.splat(math.log(2)))
            else:
                mean, variance, likelihood = soften(z, slicer, judged)
                own, steady = lock.evidence(z, likelihood, judged, slicer)
            lanes.store(w.means, block * w.means.shape[1] + n, mean)
            over_noise, over_phase = over_noise + own * sound, over_phase + steady * sound
            miss = lanes.minus(z, mean)
            error = (
                (miss[0] * miss[0] + variance) * v.splat(2)
                if slicer.is_real
                else lanes.power(miss) + variance
            )
            v.store(w.errors, (block, 0), v.load(w.errors, (block, 0)) + error * weight)
            product = lanes.times_conjugate(miss, mean)
            drift = drift[0] + (product[0] - variance) * usable, drift[1] + product[1] * usable
            ratios += v.minimum(error * to_ratio, v.splat(_MOST_RATIO)) * sound
            # The rivals are an empty output, and one that holds Gaussian junk.
            empty = at_zero - lanes.power(z) * precision - likelihood
            stray = v.minimum(v.maximum(empty, v.splat(-_JUNK_HANDICAP) - own), v.splat(-lock.OUTLIER))
            strays = v.maximum(strays + (stray - v.splat(_STRAY_ALLOWANCE)) * sound, v.zeros())
        v.store(rows, (RATIOS, n), ratios)
        v.store(rows, (NEXT_STRAYS, n), strays)
    t.over_noise, t.over_phase, t.drift = v.total(over_noise), v.total(over_phase), lanes.total(drift)


@kernel
def decide_tile(w: Work, blocks: int, correction: complex) -> None:
    """Fills the tally, the means, RATIOS and NEXT_STRAYS, for the outputs times `correction`.

    It takes every block for sound, and makes a second pass if some were not.
    """
    s, t, slicer = w.s, w.tally, w.slicer
    for block in range(blocks):
        w.counts[block, 0] = w.counts[block, 1] = 1
    _decide(w, blocks, correction)
    t.sound, t.usable, t.first_spoiled, t.whole_drift = blocks, blocks, blocks, t.drift * (1 / blocks)
    streak = t.lesson_blocks = 0
    for block in range(blocks):
        error = v.total(v.load(w.errors, (block, 0)))
        if lock.is_spoiled(error, t.typical, min(s.layers * s.size, _MOST_FREEDOM), slicer):
            w.counts[block, 0], t.sound, t.first_spoiled = 0, t.sound - 1, min(t.first_spoiled, block)
            if not error < max(
                _USABLE * min(slicer.spacing, 1.5) ** 2, min(_NULL * t.typical, t.typical + _MOST_USABLE)
            ):
                w.counts[block, 1], t.usable = 0, t.usable - 1
        streak = streak + 1 if w.counts[block, 1] else 0
        if streak > t.lesson_blocks:
            t.lesson_from, t.lesson_blocks = block + 1 - streak, streak
    if t.sound < blocks:
        _decide(w, blocks, correction)
    t.drift *= 1 / max(t.usable, 1)


@kernel
def learn_noise(w: Work) -> tuple[float, float]:
    """A step of expectation-maximisation. Returns the tile's error over its noise, and the largest CUSUM."""
    s, rows, sound = w.s, w.outputs, w.tally.sound
    count, sums, strays = s.layers * padded(s.size, 16), v.zeros(), v.zeros()
    for n in range(0, count, 16):
        sums, strays = sums + v.load(rows, (RATIOS, n)), v.maximum(v.load(rows, (NEXT_STRAYS, n)), strays)
        v.store(rows, (STRAYS, n), v.load(rows, (NEXT_STRAYS, n)))
    symbols = sound * s.layers * s.size
    ratio = v.total(sums) / symbols if sound else 1.0
    # The rate rises with the significance of the change, so that a step is followed within a few tiles.
    rate = min(symbols / _NOISE_SYMBOLS * max(symbols * (ratio - 1) ** 2 / 6, 1.0), 0.5)
    s.noise = max(s.noise * (1 + rate * (ratio - 1)), _LEAST_NOISE / (s.gain * s.gain))
    for n in range(0, count, 16):
        excess = v.load(rows, (RATIOS, n)) * v.splat(1 / max(ratio, 1e-9)) - v.load(
            rows, (MASK, n)
        ) * v.splat(sound)
        excess = v.load(rows, (EXCESS, n)) * (v.splat(1) + excess * v.splat(1 / _EXCESS_BLOCKS))
        v.store(
            rows, (EXCESS, n), v.minimum(v.maximum(excess, v.splat(_LEAST_EXCESS)), v.splat(_MOST_EXCESS))
        )
    return ratio, 0.0 if s.mixes else v.largest(strays)


@kernel
def timing_error(w: Work, blocks: int, correction: complex) -> float:
    """In working samples."""
    rows, turn = w.outputs, lanes.spread(correction)
    count, along, slopes = w.s.layers * padded(w.s.size, 16), v.zeros(), v.splat(1e-30)
    for n in range(0, count, 16):
        power = v.load(rows, (NOISE, n)) + v.splat(1)
        weight = v.load(rows, (WEIGHT, n)) / power
        for block in range(blocks):
            at = block * w.z.shape[1] + n
            z, slope = lanes.times(lanes.load(w.z, at), turn), lanes.times(lanes.load(w.z, at + count), turn)
            miss = lanes.minus(z, lanes.scaled(lanes.load(w.means, block * w.means.shape[1] + n), power))
            along += (miss[0] * slope[0] + miss[1] * slope[1]) * weight
            slopes += lanes.power(slope) * weight
    return float(-v.total(along) / (v.total(slopes) * efficiency(w.slicer, TAPS, w.tally.typical)))
