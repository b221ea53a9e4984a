"""Periods in a signal's second-order statistics: the symbol rate, and the blocks of zero padding."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from blindrx.arrays import Array, Samples
from blindrx.dsp.features.baseband import Baseband, background
from blindrx.dsp.features.spectrum import Band
from blindrx.dsp.lines import Line, power_of, vertex

OVERSAMPLING = 2.1
"""Products of a band's samples are twice as wide, and at this rate do not alias."""
OQPSK_WIDTH = 0.48
"""Four fifths of OQPSK's power lie in 0.42 of the distance of its paired lines, and of GMSK's in 0.55."""

_LAGS = range(0, 16, 2)  # about five symbols, which covers the echoes and the tails of the pulses
_SIGNIFICANT = 13.0  # standard deviations; the background has an exponential tail, over 1e5 frequencies
_SUB_BAND, _FAINTEST_BAND = 0.2, 1e-3  # of the rate, and of the strongest one
_MARGIN = 8.0  # noise gives a line once in exp(this) tries
_BALANCE = 1e-4  # the most by which echoes part the powers of two lines
_LONGEST_BLOCK, _MOST_GUARD = 320, 64
_HARMONICS = 4
_DIP = 0.55  # of the plateau; a repeated sync word makes the power periodic too, but leaves no such hole
_PERIODIC = 24.0  # summed over the harmonics, where chance gives one for each


class Blocks(NamedTuple):
    period: int
    """Symbols and guard together."""
    sizes: list[int]
    """How many of them may be symbols, the likeliest first."""


def symbol_rates(white: Baseband, lowest: float, highest: float) -> list[Line]:
    """Lines in the spectra of x[n + d]·conj(x[n]), strongest first, without the harmonics of another."""
    x = white.samples
    size = fft.next_fast_len(2 * len(x))
    both = np.zeros(size)
    for lag in _LAGS:
        product = x[lag:] * x[: len(x) - lag].conj()
        both += power_of(fft.fft(product - product.mean(), size))
    total = (both + np.roll(both[::-1], 1))[: size // 2]
    width = max(len(total) // 100, min(96, len(total)))
    usual = background(total, width)
    score = (total - usual) / (1.8 * background(abs(total - usual), width) + 1e-4 * usual.max() + 1e-30)
    scale = size * white.step
    score[: int(lowest * scale) + 1] = score[int(highest * scale) + 2 :] = 0

    lines: list[Line] = []
    while len(lines) < 8 and score[at := int(score.argmax())] > _SIGNIFICANT:
        if total[at] < 0.02 * (total[round(lines[0].frequency * scale)] if lines else 0):
            break
        lines.append(Line(vertex(np.sqrt(total), at) / scale, float(total[at] / usual[at])))
        score[max(int(0.99 * at) - 4, 0) : int(1.01 * at) + 5] = 0

    def overtone(line: Line, other: Line) -> bool:
        ratio = line.frequency / other.frequency
        return ratio > 1.5 and abs(ratio - round(ratio)) < 2e-3 and other.strength > 0.2 * line.strength

    return [line for line in lines if not any(overtone(line, other) for other in lines)]


class Pair(NamedTuple):
    rate: float
    carrier: float
    """Both in cycles a sample."""


def paired_lines(x: Samples, lowest: float, highest: float) -> Pair | None:
    """The two lines in the squares of (antennas, n) samples of Σ b[k]·jᵏ·p(t − k/R), at 2·carrier ± R/2.

    That is OQPSK at R/2, and MSK at R. The rate R is sought between the limits. A line at ν comes from the
    frequencies about ν/2, so narrow sub-bands are squared one by one, free of the noise in the others.
    """
    size = fft.prev_fast_len(x.shape[1])
    hop = fft.next_fast_len(max(round(_SUB_BAND * math.sqrt(lowest * highest) * size / 4), 2))
    bins = np.arange(0, size, hop)[:, None] + np.arange(-2 * hop, 2 * hop) - size // 2
    bands = fft.fft(x[:, :size], norm="ortho").take(bins, axis=1, mode="wrap")
    squares = fft.fft(fft.ifft(bands, norm="ortho") ** 2, 8 * hop)
    # Of each sub-band's lines it keeps the middle ones, two to a bin: line n is at (n − 2·hop)/2 − size bins.
    total = power_of(np.roll(squares, 2 * hop, axis=2)[..., : 4 * hop]).mean(0).ravel()
    power = power_of(bands).astype(float)
    power += _FAINTEST_BAND * power.mean(2).max() + 1e-15
    # With random phases a line's power would be twice the sum of its pairs' products of powers.
    usual = np.roll(fft.irfft(fft.rfft(power) ** 2), hop, axis=2)[..., : 2 * hop].mean(0) * 2
    score, surely = total / np.repeat(usual, 2), np.log(size) + _MARGIN
    distances = np.arange(len(score)) - (first := int((total * (score > surely)).argmax()))
    possible = (abs(distances) >= 2 * lowest * size - 2) & (abs(distances) <= 2 * highest * size + 2)
    nearer = 1 + abs(abs(distances) - (lowest + highest) * size)  # places nearer to the middle of the range
    is_line = possible & (score > np.log(nearer) + (_MARGIN if highest > 1.1 * lowest else 0.75 * _MARGIN))
    second = int(((score - np.log(nearer)) * is_line).argmax())
    if not (score[first] > surely and is_line[second] and total[second] > _BALANCE * total[first]):
        return None
    # BPSK has three lines, at 2·carrier and ± R.
    third = (abs(distances + distances[second]) <= 1) | (abs(2 * distances - distances[second]) <= 2)
    if (third & (score > _MARGIN) & (total > math.sqrt(_BALANCE) * total[second])).any():
        return None
    low, high = sorted(
        (vertex(np.sqrt(total), at) / 2 - hop) / size - 2 * (size // 2) / size for at in (first, second)
    )
    return Pair(high - low, (low + high) / 4)


def staggered_rate(baseband: Baseband, core: Band) -> Pair | None:
    """`paired_lines` for a band with most of its power in `core`, in cycles an input sample."""
    width = core.width * baseband.step
    pair = paired_lines(baseband.samples[None], 0.9 * width, 4 * width)
    return pair and Pair(pair.rate / baseband.step, baseband.centre + pair.carrier / baseband.step)


def centre_of(baseband: Baseband, rate: float) -> float:
    """The carrier: half-way between the frequencies, one symbol rate apart, that carry the same data.

    Unlike the middle of the spectrum, this hardly moves when echoes tilt the band.
    """
    x, shift = baseband.samples, rate * baseband.step
    half = np.exp(1j * np.pi * shift * np.arange(len(x))).astype(np.complex64)
    upper, lower = (fft.fftshift(fft.fft(x * turn)) for turn in (half.conj(), half))
    width = max(int(shift * len(x) / 32), 12)

    def smooth(values: Array) -> Array:
        return np.asarray(ndimage.uniform_filter1d(values, width))

    cross = abs(smooth((upper * lower.conj()).astype(complex)))
    powers = smooth(power_of(upper).astype(float)) * smooth(power_of(lower).astype(float))
    coherence = cross**2 / (abs(powers) + 1e-9 * powers.max() + 1e-60)
    weights = np.maximum(coherence - max(5 / width, 0.3 * coherence.max()), 0) * np.sqrt(cross) + 1e-60
    places = np.arange(len(x)) / len(x) - 0.5
    weights *= abs(places - places[weights.argmax()]) < 0.35 * shift  # a neighbour may have the same rate
    return baseband.centre + float(np.average(places, weights=weights)) / baseband.step


def padded_blocks(x: Samples, rate: float, period: int | None = None) -> Blocks | None:
    """Finds the dips that guards of zeros leave in the power, given symbols per sample."""
    power = power_of(x).astype(float)
    size = fft.next_fast_len(4 * len(x))
    lines = power_of(fft.rfft(power - power.mean(), size))
    lines *= np.log(2) / (background(lines, max(len(lines) // 64, min(256, len(lines)))) + 1e-60)
    periods = np.arange(3, min(_LONGEST_BLOCK, int(len(x) * rate / 16)) + 1)
    if period is None and len(periods):
        harmonics = np.arange(1, _HARMONICS + 1) / periods[:, None]
        heights = lines.take(np.rint(harmonics * rate * size).astype(int), mode="clip") * (harmonics <= 0.5)
        # A multiple of the period has some of its harmonics, but not its own fundamental.
        scores = heights.sum(axis=1) * (heights[:, 0] > 0.2 * heights.max(axis=1))
        period = int(periods[scores.argmax()]) if scores.max() > _PERIODIC else None
    if period is None:
        return None
    place = (np.arange(len(x)) * rate + 0.25).astype(int) % period
    profile = np.bincount(place, power, period) / np.maximum(np.bincount(place, minlength=period), 1)
    return Blocks(period, sizes) if (sizes := _block_sizes(profile)) else None


def _block_sizes(profile: Array) -> list[int]:
    """Echoes smear a guard, but the power that it lacks is still its length times that of a symbol.

    The noise is somewhere between nothing and the bottom of the dip.
    """
    period = len(profile)
    plateau = np.median(profile[profile > 0.93 * np.quantile(profile, 0.75)])
    noise = 0.7 * profile.min()
    guard = (plateau - profile).sum() / (plateau - noise + 1e-60)
    dip = ndimage.uniform_filter1d(profile, max(round(0.7 * guard), 1), mode="wrap").min()
    if dip > _DIP * plateau:
        return []
    nearest = sorted(range(int(guard) - 1, int(guard) + 3), key=lambda length: abs(length - guard))[:3]
    return [period - length for length in nearest if 1 <= length <= min(_MOST_GUARD, period - 2)]
