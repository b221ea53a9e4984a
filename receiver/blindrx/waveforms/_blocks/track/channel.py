"""The recursive estimate of a moving channel, and the MMSE weights for it, inside the tile kernel.

A *lesson* encodes a tile's extrinsic means as samples u. With the predicted taps h and e = y − h∗u,

    measured h[l] = h[l] + Σ e[t]·conj(u[t − l]) / Σ|u|²

is least squares for white u. A bank of Kalman filters follows those, with a bandwidth for each lag: a still
tap is averaged for long, beside an echo that moves. The carrier and level loops own the common gain.
Lessons grow rare while the taps are well known, and tiles grow short when the taps change within one.
"""

import math

from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_2D
from blindrx.dsp.linalg import matrices
from blindrx.waveforms._blocks import extrinsic
from blindrx.waveforms._blocks.track import bank
from blindrx.waveforms._blocks.track.state import DESIGNED, LEVEL_GROUP, NOISE, Filter, Work, padded, scale

LONGEST_INTERVAL = 64.0
_NEGLIGIBLE = 0.005  # of the noise: an outer tap this weak costs 0.02 dB to ignore
_STALE = 0.01  # of the noise: a change of the taps that is worth new weights
_STALE_NOISE = 1.4  # a ratio of the noise that is
_KNOWN = 0.015  # of the noise: an error of the taps that allows fewer lessons
_SMEAR = 0.05  # of the noise: what the taps' change within a tile may add
_SURPLUS_LESSONS = 24
_LEAST_LOADING = 2e-6  # of the taps' energy; single precision needs it
_LEAST_GAIN = 1e-3  # of an MMSE output, below which it holds no symbol
_MOST_CURVATURE = 2.0  # times that for white samples; above it, a full step would overshoot
_EDGE_TAPS, _LOPSIDED = 3, 8.0


@entry
def differentiate(weights: C8_2D, branches: int, width: int) -> None:
    """Fills the second half of the columns: the difference of the outputs half a symbol to either side."""
    half, scaled = weights.shape[1] // 2, v.splat(0.5)
    for antenna in range(0, branches, 2):
        for k in range(width):
            even, odd = antenna * width + k, (antenna + 1) * width + k
            for n in range(0, half, 8):
                before = v.load(weights, (odd - 1, n)) if k else v.zeros()
                after = v.load(weights, (even + 1, n)) if k + 1 < width else v.zeros()
                v.store(weights, (even, half + n), (before - v.load(weights, (odd, n))) * scaled)
                v.store(weights, (odd, half + n), (v.load(weights, (even, n)) - after) * scaled)


@kernel
def _design(w: Work, f: Filter) -> None:
    """`equalizer.design` in single precision: W = (AᴴA + σ²I)⁻¹Aᴴ, each output over its gain."""
    s, branches, own = w.s, len(f.tile), padded(w.s.size, 8)
    others = f.sources.shape[1] - own
    for branch in range(branches):
        for layer in range(s.layers):
            for n in range(0, own + others, 8):
                column = layer * own + n if n < own else s.layers * own + layer * others + n - own
                for k in range(s.width):
                    a = b = v.zeros()
                    for lag in range(s.low, s.high):
                        x = v.load(f.sources, (k + s.high - 1 - lag, n))
                        tap = w.taps[lag, branch * s.layers + layer]
                        a, b = a + x * v.splat(tap.real), b + x * v.splat(tap.imag)
                    v.store(f.mixing, (branch * s.width + k, column), v.plus_j(a, b))
    s.designed_noise = noise = s.noise * s.gain * s.gain
    loading = max(noise, _LEAST_LOADING * s.energy)
    matrices.multiply(f.mixing, True, f.mixing, 0.0, f.gram)
    matrices.factor(f.gram, len(f.gram), loading, f.upper)
    for row in range(len(f.inverse)):
        for n in range(0, f.inverse.shape[1], 8):
            v.store(f.inverse, (row, n), v.zeros())
        if row < f.inverse.shape[1]:
            f.inverse[row, row] = 1
    matrices.solve(f.upper, len(f.gram), f.inverse)
    matrices.multiply(f.mixing, False, f.inverse, 0.0, f.product)
    width = padded(s.size, 16)
    for layer in range(s.layers):
        for m in range(width):
            at = layer * own + (m if m < s.size else 0)
            gain = max(1 - loading * f.inverse[at, at].real, _LEAST_GAIN)
            w.outputs[DESIGNED, layer * width + m] = noise * f.inverse[at, at].real / gain
            if m < own:
                f.gram[0, layer * own + m] = complex(1 / gain, -1 / gain)  # also conjugates
    for row in range(branches * s.width):
        for n in range(0, s.layers * own, 8):
            v.store(f.weights, (row, n), v.load(f.product, (row, n)) * v.load(f.gram, (0, n)))
    if s.phases == 2:
        differentiate(f.weights, branches, s.width)
    for lag in range(len(w.taps)):
        for member in range(w.taps.shape[1]):
            w.designed[lag, member] = w.taps[lag, member]
    s.stale, moment, total = False, 0.0, 1e-30
    for lag in range(s.low, s.high):
        for member in range(w.taps.shape[1]):
            moment, total = moment + lag * squared(w.taps[lag, member]), total + squared(w.taps[lag, member])
    s.centre = moment / total


@kernel
def anticipate(w: Work, f: Filter, blocks: int) -> None:
    """Predicts the taps for the middle of the next tile, and renews the weights if that is worth while."""
    s, members = w.s, w.taps.shape[1]
    if s.moves or s.stale or s.elapsed < 1:
        change = 0.0
        for lag in range(s.low, s.high):
            for member in range(members):
                w.taps[lag, member] = bank.ahead(
                    w.tap_bank, lag, member, members, s.elapsed + blocks / (2 * s.full)
                )[0]
                change += squared(w.taps[lag, member] - w.designed[lag, member])
        s.stale |= change > _STALE * len(f.tile) * s.designed_noise
    if s.stale or not 1 / _STALE_NOISE < scale(s) < _STALE_NOISE:
        _design(w, f)


@inline
def _encode(w: Work, blocks: int, correction: complex) -> float:
    """Fills `sent` after as many zeros as there are taps, and returns its energy for each layer."""
    s, width, lead = w.s, padded(w.s.size, 16), len(w.taps)
    energy, skipped = v.zeros(), w.tally.lesson_from
    for layer in range(s.layers):
        for n in range(layer * width, layer * width + s.size):
            a, b = extrinsic.weights(w.outputs[NOISE, n], w.slicer)
            for block in range(skipped, skipped + blocks if a != 1 else 0):
                z = w.z[block, n] * correction
                w.means[block, n] = a * w.means[block, n] - b * (z.real + 0j if w.slicer.is_real else z)
        for block in range(blocks):
            for n in range(0, s.period, 8):  # what overhangs a block is 0, and is overwritten by the next
                p = q = v.zeros()
                first, end = (0, s.size) if s.mixes or not s.silence else (n, min(n + 8, s.size))
                for m in range(first, end):
                    x, mean = v.load(w.shaping, (m, n)), w.means[skipped + block, layer * width + m]
                    p, q = p + x * v.splat(mean.real), q + x * v.splat(mean.imag)
                samples = v.plus_j(p, q)
                v.store(w.sent, (layer, lead + block * s.period + n), samples)
                energy += samples * samples
        for n in range(0, lead + 8, 8):
            v.store(w.sent, (layer, lead + blocks * s.period + n), v.zeros())
    return float(v.total(energy)) / s.layers


@inline
def _convolved(w: Work, taps: C8_2D, branch: int, column: int, low: int, high: int) -> v.Vector:
    a = b = v.zeros()
    for layer in range(w.s.layers):
        for lag in range(low, high):
            x, tap = v.load(w.sent, (layer, len(taps) + column - lag)), taps[lag, branch * w.s.layers + layer]
            a, b = a + x * v.splat(tap.real), b + x * v.splat(tap.imag)
    return v.plus_j(a, b)


@kernel
def _measure(w: Work, f: Filter, blocks: int, correction: complex) -> float:
    """Fills `measured`, and returns its variance; or 0 if the tile says nothing."""
    s, length, energy = w.s, len(w.taps), _encode(w, blocks, correction)
    # The columns that no other tile's symbols reach.
    first = max(s.start, s.high - 1 - s.silence, 0)
    count = min(s.start + s.span - s.period, s.low) + blocks * s.period - first
    energy *= min(count / (blocks * s.period - s.silence), 1.0)
    if count < 8 or not energy > 0:
        return 0.0
    powers, curvature, steps = v.zeros(), v.zeros(), 1e-30
    for branch in range(len(f.tile)):
        for n in range(0, count, 8):
            y = v.multiply(
                v.load(f.tile, (branch, w.tally.lesson_from * s.period + first - s.start + n)),
                v.splat_complex(correction),
            )
            error = y - _convolved(w, w.taps, branch, first + n, s.low, s.high)
            error = v.where_less(v.load(lanes.COUNTING, 0), v.splat(count - n), error, v.zeros())
            v.store(f.residual, (0, n), error)
            v.store(f.residual, (1, n), v.swap(error))
            powers += error * error
        for layer in range(s.layers):
            for lag in range(length):
                a = b = v.zeros()
                for n in range(0, count, 8):
                    x = v.load(w.sent, (layer, length + first + n - lag))
                    a, b = a + x * v.load(f.residual, (0, n)), b + x * v.load(f.residual, (1, n))
                step = complex(v.total(a), v.total(b * v.splat_complex(1 - 1j))) * (1 / energy)
                w.measured[lag, branch * s.layers + layer] = step
                steps += squared(step) if branch == 0 else 0.0
    # Samples that are far from white, such as those of an idle pattern, would make a large step overshoot.
    damping, noise = 1.0, float(v.total(powers)) / (len(f.tile) * count) + 1e-12 * s.energy
    if steps * energy > _MOST_CURVATURE * s.layers * length * min(noise, s.designed_noise):
        for n in range(0, count, 8):  # every branch has the same regressors, so one tells
            change = _convolved(w, w.measured, 0, first + n, 0, length)
            curvature += change * change
        usual = _MOST_CURVATURE * (1 + s.layers * length / count)
        damping = min(usual * steps * energy / (v.total(curvature) + 1e-30), 1.0)
    # The gain loops could trade any factor with the taps. So the taps keep their energy, and the phase that
    # they had at the last lesson. Were it left to their own prediction, nothing would hold its slope.
    along, turn, norm, members = 0j, 1e-30 + 0j, 1e-30, w.taps.shape[1]
    for lag in range(s.low, s.high):
        for member in range(members):
            along += w.measured[lag, member] * w.taps[lag, member].conjugate()
            turn += bank.ahead(w.tap_bank, lag, member, members, 0.0)[0] * w.taps[lag, member].conjugate()
            norm += squared(w.taps[lag, member])
    kept = 1 - along * (damping / norm)
    factor = turn * math.sqrt(s.energy * len(f.tile) / (norm * squared(turn)))
    for lag in range(length):
        for member in range(members):
            known = w.taps[lag, member] * kept if s.low <= lag < s.high else 0j
            w.measured[lag, member] = (known + w.measured[lag, member] * damping) * factor
    return noise / (energy * damping**2)


@kernel
def _review(w: Work, branches: int) -> float:
    """Chooses the taps that count and the length of a tile. Returns the taps' error over the noise."""
    s, (length, members) = w.s, w.taps.shape
    noise = max(s.noise * s.gain * s.gain, _LEAST_LOADING * s.energy)
    low, high, error, early, late = length, 0, 0.0, 0.0, 0.0
    motion = s.energy * squared(bank.ahead(w.gain_bank, LEVEL_GROUP, 0, 1, 0.0)[1])
    s.moves = False
    for lag in range(length):
        power, slopes, variance = 0.0, 0.0, s.layers * bank.uncertainty(w.tap_bank, lag)
        for member in range(members):
            value, slope = bank.ahead(w.tap_bank, lag, member, members, 0.0)
            power, slopes = power + squared(value) / branches, slopes + squared(slope) / branches
        early, late = early + power * (lag < _EDGE_TAPS), late + power * (lag >= length - _EDGE_TAPS)
        if power > max(_NEGLIGIBLE * noise, variance * (1 + 5 / math.sqrt(members))):
            low, high = min(low, lag), lag + 1
        if s.low <= lag < s.high:
            error, motion, s.moves = error + variance, motion + slopes, s.moves or slopes > 0
    # A ramp over a tile leaves 1/12 of its squared change.
    s.blocks = max(int(s.full * min(math.sqrt(12 * _SMEAR * noise / (motion + 1e-30)), 1.0)), s.least)
    s.slide = int(late > _LOPSIDED * early + noise / 4) - int(early > _LOPSIDED * late + noise / 4)
    if low < high:
        s.surplus = s.surplus + 1 if low > s.low or high < s.high else 0
        shrinks = s.surplus > _SURPLUS_LESSONS
        s.wanted_low, s.wanted_high = (low, high) if shrinks else (min(low, s.low), max(high, s.high))
        s.replan = s.slide != 0 or s.wanted_low != s.low or s.wanted_high != s.high
    return error / noise


@kernel
def learn(w: Work, f: Filter, correction: complex) -> None:
    """Takes a lesson from the tile that `decide_tile` has just done with this correction."""
    s, blocks = w.s, w.tally.lesson_blocks
    share, middle = blocks / s.full, (w.tally.lesson_from + blocks / 2) / s.full
    variance = _measure(w, f, blocks, correction)
    if not 0 < variance < math.inf:
        return
    bank.predict(w.tap_bank, s.elapsed + middle)
    surprise = bank.correct(w.tap_bank, w.measured, variance, share, math.inf)
    error, s.elapsed = _review(w, len(f.tile)), -middle
    if surprise > 1.3 + 3 / math.sqrt(w.taps.size) or error > 2 * _KNOWN:
        s.interval /= 4
    elif error < _KNOWN:
        s.interval = min(s.interval * 1.25 + 0.5, LONGEST_INTERVAL)
