"""Finds the symbol clock and the centre of the band, before anything is known about the channel.

A signal of symbol rate R carries the same data at f and at f − R. So the product of one narrow sub-band
and the conjugate of another, R lower, holds a line whose frequency is the clock's error. Sub-bands are
narrow enough for the channel to be flat in each, and their evidence is summed in power. Only those in the
roll-off have the line, so where it lies is where the signal does.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp.features.cyclic import paired_lines
from blindrx.dsp.lines import power_of, vertex
from blindrx.waveforms.single_carrier.layout import Layout

LARGEST_ERROR = 0.0125
_PARTS = 16  # sub-bands in a symbol rate
_EDGE = 6  # of which so many cover a roll-off
_PADDING, _TAPER = 3, 8  # the second in symbols
_FALSE_ALARMS = 2e-3
_FAINTEST_EDGE = 3e-4  # below this, it may be the side lobe of another signal
_SHAPED = 2.0  # the power in the band over that beside it


class Clock(NamedTuple):
    error: float
    """Symbols arrive faster than nominal by this share. Zero where the line is too weak to say."""
    centre: float
    """Of the band, in cycles a symbol, to about ±0.04."""
    visible: bool
    """Whether the window shows a line at all."""
    shaped: bool
    """Whether the spectrum has a hump as wide as the signal's."""


def _sliding(values: Array, width: int) -> Array:
    """Sums of `width` consecutive rows."""
    return np.asarray(sliding_window_view(values, width, axis=0).sum(-1))


@lru_cache(maxsize=8)
def _ramp(length: int) -> Floats:
    return np.asarray(np.sin(np.linspace(0, np.pi / 2, length)) ** 2, np.float32)


def find_clock(window: Samples, samples_per_symbol: float, carrier_range: float) -> Clock:
    """Takes (antennas, n) samples of at least 64 symbols. The range is in cycles a symbol."""
    size = fft.prev_fast_len(window.shape[1])
    tapered = window[:, :size].copy()
    ramp = _ramp(_TAPER * math.ceil(samples_per_symbol))
    tapered[:, : len(ramp)] *= ramp  # or a strong neighbour leaks, with its own line, into every sub-band
    tapered[:, -len(ramp) :] *= ramp[::-1]
    symbols, spectrum = size / samples_per_symbol, fft.fft(tapered, overwrite_x=True)
    bins = fft.prev_fast_len(int(symbols / _PARTS))
    side = max(math.ceil(carrier_range * _PARTS) + _EDGE // 2, _PARTS // 2)
    centres = (np.arange(2 * side) - side + 0.5) / _PARTS
    firsts = np.add.outer((0, -round(symbols)), np.rint((centres + 0.5) * symbols - bins / 2).astype(int))
    pair = spectrum.take(firsts[..., None] + np.arange(bins), axis=1, mode="wrap").swapaxes(0, 1)
    power = power_of(pair).sum(3) / bins + 1e-30
    high, low = fft.ifft(pair * (power**-0.5)[..., None], norm="ortho", overwrite_x=True)
    padded, reach = fft.next_fast_len(_PADDING * bins), math.ceil(LARGEST_ERROR * symbols * _PADDING) + 1
    lines = fft.fft(high * low.conj(), padded).take(np.arange(-reach - 1, reach + 2), axis=2, mode="wrap")
    evidence = power_of(lines).sum(0) / (bins * len(window))
    upper, lower = power.sum(1)
    # Between its two edges lies the signal, and not the gap between it and an image or a neighbour.
    weights = np.concatenate([lower[:_PARTS], upper])
    inside = _sliding(weights, _PARTS)[_EDGE // 2 :][: len(centres) - _EDGE + 1] / _PARTS
    inside *= abs(np.arange(len(inside)) + _EDGE / 2 - side) <= carrier_range * _PARTS + 1
    edges = _sliding(np.minimum(upper, lower), _EDGE) / _EDGE
    totals = _sliding(evidence, _EDGE) * ((inside > 0.7 * edges) & (edges > _FAINTEST_EDGE * inside))[:, None]
    first, column = divmod(int(totals[:, 1:-1].argmax()), totals.shape[1] - 2)
    # In noise each total is a sum of exponentials, and about every second one is a new try.
    if totals[first, column + 1] < special.gammainccinv(_EDGE, _FALSE_ALARMS / (reach * len(totals) / 2)):
        best = int(inside.argmax())
        shaped = inside[best] > _SHAPED * np.interp(
            0.1 * (len(weights) - 1), np.arange(len(weights)), np.sort(weights)
        )
        return Clock(0.0, (best + _EDGE / 2 - side) / _PARTS, False, bool(shaped))
    offset = (vertex(totals[first], column + 1) - reach - 1) * bins / padded
    near = slice(max(first - 2, 0), first + _EDGE + 2)
    shares = np.maximum(evidence[near, column + 1] - 1.5, 1e-9)
    centre = centres[near] @ shares / shares.sum()
    error = (offset + round(symbols)) / symbols - 1
    return Clock(error, float(centre) - error / 2, True, True)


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
