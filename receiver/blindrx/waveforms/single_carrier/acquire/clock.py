"""Finds the symbol clock and the centre of the band, before anything is known about the channel.

A signal of symbol rate R carries the same data at f and at f − R. So the product of one narrow sub-band
and the conjugate of another, R lower, holds a line whose frequency is the clock's error. Sub-bands are
narrow enough for the channel to be flat in each, and their evidence is summed in power. Only those in the
roll-off have the line, so where it lies is where the signal does.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp import fft
from blindrx.dsp.features.cyclic import paired_lines
from blindrx.dsp.jit import lanes, scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, inline, kernel
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, I8_1D
from blindrx.dsp.lines import peak_of, vertex
from blindrx.dsp.spectra import spectra
from blindrx.waveforms.single_carrier.layout import Layout

LARGEST_ERROR = 0.0125
_PARTS = fft.LANES  # sub-bands in a symbol rate
_EDGE = 6  # of which so many cover a roll-off
_PADDING = 3  # frequencies tried for each that the window resolves, at least
_TAPER = 8  # symbols
_FALSE_ALARMS = 2e-3
_FAINTEST_EDGE = 3e-4  # below this, it may be the side lobe of another signal
_SHAPED, _QUIET = 2.0, 0.11  # the power in the band over that beside it, in this share of the sub-bands


class Clock(NamedTuple):
    error: float
    """Symbols arrive faster than nominal by this share. Zero where the line is too weak to say."""
    centre: float
    """Of the band, in cycles a symbol, to about ±0.04."""
    visible: bool
    """Whether the window shows a line at all."""
    shaped: bool
    """Whether the spectrum has a hump as wide as the signal's."""


class _Bands(NamedTuple):
    """The scratch for 16 sub-bands at a time, which span one symbol rate."""

    short: fft.Plan
    long: fft.Plan
    starts: I8_1D
    ones: C8_1D
    """For each bin of a sub-band."""
    circle: C8_1D
    """The spectrum, and its beginning again."""
    work: F4_2D


@kernel
def _correlate(b: _Bands, bins: C8_1D, rate: float, lowest: float, lines: F4_2D) -> None:
    """For sub-bands from bin `lowest` up, multiplies each by the conjugate of the one `rate` bins lower.

    That one's column of `lines` gains the product's power at each frequency about 0, over what chance gives.
    The last row gains the power of the sub-bands.
    """
    size, padded, width, reach = (
        len(b.short.order),
        len(b.long.order),
        int(rate / _PARTS),
        len(lines) // 2 - 1,
    )
    source, result, lower = b.work[:padded], b.work[padded:], b.work[2 * padded :]
    for k in range(0, len(b.circle), 8):
        v.store(b.circle, k, v.load(bins, k & (len(bins) - 1)))
    b.ones[:width] = 1
    for band in range(0, lines.shape[1], _PARTS):
        for lane in range(_PARTS):
            b.starts[lane] = (round(lowest + lane * rate / _PARTS) + band // _PARTS * round(rate)) % len(bins)
        fft.gather(b.circle, b.starts, b.ones, source)
        energy = v.splat(1e-15)
        for k in range(size):
            energy += lanes.power(lanes.get(source, k))
        v.store(lines, (len(lines) - 1, band), v.load(lines, (len(lines) - 1, band)) + energy)
        fft.transform(b.short, source, result, True)
        scale = v.sqrt(v.splat(math.sqrt(width) / size) / energy)
        for n in range(size):
            upper = lanes.scaled(lanes.get(result, n), scale)
            lanes.put(source, n, lanes.times_conjugate(upper, lanes.get(lower, n)))
            lanes.put(lower, n, upper)
        if band:
            for n in range(size, padded):
                lanes.put(source, n, lanes.spread(0j))
            fft.transform(b.long, source, result, False)
            for k in range(len(lines) - 1):
                power = lanes.power(lanes.get(result, (k - reach) & (padded - 1)))
                v.store(lines, (k, band - _PARTS), v.load(lines, (k, band - _PARTS)) + power)


@kernel
def _search(lines: F4_2D, side: int, reach: float, totals: F4_2D) -> tuple[int, bool]:
    """Sums the `lines` of each roll-off that lies within `reach` sub-bands of the middle one, `side`.

    Returns the first sub-band of the one that has most power inside it, and whether that stands out.
    """
    levels, is_edge, loudest, likeliest = lines[-1], totals[-1], -1.0, 0
    for band in range(2 * side - _EDGE + 1):
        inside, edge = 0.0, 0.0
        for k in range(_PARTS if abs(band + _EDGE / 2 - side) <= reach else 0):
            inside += levels[band + _EDGE // 2 + k] / _PARTS
        for k in range(band, band + _EDGE):
            edge += min(levels[k], levels[k + _PARTS]) / _EDGE
        if inside > loudest:
            loudest, likeliest = inside, band
        # Between its two edges lies the signal, and not the gap between it and an image or a neighbour.
        is_edge[band] = inside > 0.7 * edge and edge > _FAINTEST_EDGE * inside
    for n in range(len(totals) - 1):
        for band in range(0, totals.shape[1], fft.LANES):
            total = v.zeros()
            for k in range(_EDGE):
                total += v.load(lines, (n, band + k))
            v.store(totals, (n, band), total * v.load(is_edge, band))
    quiet = 0
    for k in range(2 * side + _PARTS):
        quiet += _SHAPED * levels[k] < loudest
    return likeliest, quiet > _QUIET * (2 * side + _PARTS)


@inline
def _tail(total: float) -> float:
    """The probability that noise reaches this total, which is then a sum of exponentials."""
    term, chance = math.exp(-total), 0.0
    for k in range(1, _EDGE + 1):
        term, chance = term * total / k, chance + term
    return chance


@entry(allocates=True)
def _find(window: C8_2D, samples_per_symbol: float, carrier_range: float) -> tuple[float, float, bool, bool]:
    # Without a taper, a strong neighbour leaks into every sub-band, with its own line.
    bins = spectra(window, 0, _TAPER * math.ceil(samples_per_symbol))
    rate, spread = bins.shape[1] / samples_per_symbol, bins.shape[1] / window.shape[1]  # in bins
    width, side = int(rate / _PARTS), max(math.ceil(carrier_range * _PARTS) + _EDGE // 2, _PARTS // 2)
    short, finer = 8, 4 if spread < _PADDING / 2 else 2
    while short < width:
        short *= 2
    reach, bands = math.ceil(LARGEST_ERROR * rate * finer) + 1, -(-2 * side // _PARTS) * _PARTS
    lines, totals = scratch.floats(2 * reach + 4, bands + _PARTS), scratch.floats(2 * reach + 4, bands)
    b = _Bands(
        fft.new_plan(short),
        fft.new_plan(finer * short),
        np.zeros(_PARTS, np.int64),
        scratch.samples(1, short)[0],
        scratch.samples(1, bins.shape[1] + short)[0],
        scratch.floats((2 * finer + 1) * short, 2 * _PARTS),
    )
    for row in range(len(bins)):
        _correlate(b, bins[row], rate, ((0.5 - side) / _PARTS - 0.5) * rate - width / 2, lines)
    chance = spread * len(bins)  # neighbouring bins are alike, and antennas add up
    likeliest, shaped = _search(lines, side, carrier_range * _PARTS + 1, totals)
    row, first = divmod(peak_of(totals.reshape(totals.size)[bands : -2 * bands])[0] + bands, bands)
    # About every second total is a new try.
    tries = (math.ceil(LARGEST_ERROR * rate / spread * _PADDING) + 1) * (2 * side - _EDGE + 1) / 2
    if not tries * _tail(totals[row, first] / chance) < _FALSE_ALARMS:
        return 0.0, (likeliest + _EDGE / 2 - side) / _PARTS, False, shaped
    error = ((vertex(totals[:, first], row) - reach - 1) / finer + round(rate)) / rate - 1
    moment, total = 0.0, 0.0
    for band in range(max(first - 2, 0), min(first + _EDGE + 2, 2 * side)):
        share = max(lines[row, band] - 1.5 * chance, 1e-9)
        moment, total = moment + share * (band + 0.5 - side) / _PARTS, total + share
    return error, moment / total - error / 2, True, True


def find_clock(window: Samples, samples_per_symbol: float, carrier_range: float) -> Clock:
    """Takes (antennas, n) samples of at least 64 symbols. The range is in cycles a symbol."""
    return Clock(*_find(np.ascontiguousarray(window), samples_per_symbol, carrier_range))


def clock_of(layout: Layout, window: Samples) -> Clock:
    """A real alphabet with a turn may have no line in x·x*, and is found by the two in x²."""
    samples = layout.samples_per_symbol
    if not layout.is_staggered:
        return find_clock(window, samples, layout.carrier_range)
    pair = paired_lines(window, (1 - LARGEST_ERROR) / samples, (1 + LARGEST_ERROR) / samples)
    if pair is None or abs(pair.carrier * samples) > layout.carrier_range + 0.1:
        return Clock(0.0, 0.0, False, False)
    plain = find_clock(window, samples, layout.carrier_range + 0.25)
    if plain.visible and abs(abs(plain.centre - pair.carrier * samples) - 0.25) < 0.1:
        return Clock(0.0, 0.0, False, False)  # two of the three lines of plain BPSK
    return Clock(pair.rate * samples - 1, pair.carrier * samples, True, True)
