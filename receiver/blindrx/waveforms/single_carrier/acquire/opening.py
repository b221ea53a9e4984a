"""The first half of acquisition, which needs no decisions: the part of a window to use, and an open eye."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import evidence
from blindrx.dsp.carrier import Carrier, chirp, follow_line
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import phasor, squared
from blindrx.dsp.jit.types import C8_1D, C8_2D
from blindrx.dsp.lines import quantile
from blindrx.waveforms.single_carrier.acquire import starts
from blindrx.waveforms.single_carrier.acquire.capture import Capture
from blindrx.waveforms.single_carrier.acquire.clock import Clock, clock_of
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import preconditioner

SYMBOLS_PER_TAP = 4
"""With fewer, a start is not improved on."""
FEWEST_SYMBOLS = 96
_MOST_STARTS = 3
_LEAKAGE, _QUIET = 2e-5, 0.4  # of the window's power, and of a burst's
_CERTAIN_LINE, _NEAR = 8.0, 0.02  # a strength, and cycles a symbol
_CLICK_SYMBOLS, _LOUDEST = 4, 5.0  # so many symbols hardly ever have that many times their median power
_UNSEEN_DRIFT = 0.08  # symbols in a window
_PATTERNED = 0.6  # correlation with itself 16 symbols later


class Prepared(NamedTuple):
    capture: Capture
    clock: Clock
    ramp: float
    """Of the carrier, where that has been taken off already."""


def prepare(
    layout: Layout, window: Samples, clock: Clock, last_error: float | None = None
) -> Prepared | None:
    """The columns that hold data. A real alphabet's are also free of the carrier's frequency."""
    error = measured = clock.error if clock.visible or last_error is None else last_error
    for likely in (0.0, last_error or 0.0):  # most clocks are steadier than so short a window can measure
        if abs(measured - likely) * window.shape[1] < _UNSEEN_DRIFT * layout.samples_per_symbol:
            error = likely
    whole, samples = Capture.of(layout, window, error, clock.centre), layout.samples_per_symbol
    if whole.symbols < FEWEST_SYMBOLS or (capture := _data_part(whole)) is None:
        return None
    if (cleaner := _cleaner_samples(capture, whole)) is not None:
        own = clock_of(layout, cleaner)
        if own.visible or not clock.visible:
            clock, error = own, own.error if own.visible else error
        centre = (clock if layout.is_staggered else own).centre
        capture = capture.at(samples / 2 / (1 + error), centre / samples)
    if not layout.alphabet.is_real:
        return Prepared(capture, clock, 0.0)
    line = _squared_line(capture)
    if layout.is_staggered and (line.strength < _CERTAIN_LINE or abs(line.frequency) > _NEAR):
        return Prepared(capture, clock, 0.0)  # the clock's lines gave the carrier, and more surely
    return Prepared(tuned_to(capture, line), clock, line.ramp) if line.strength >= 0 else None


@entry(allocates=True)
def _loudness(x: C8_2D, count: int, span: int, first: int, end: int) -> tuple[Floats, bool]:
    """The energy of the `span` samples about each, over that of a click between `first` and `end`.

    Also whether there is any click.
    """
    energies, some, total = scratch.floats(1, count)[0], scratch.floats(1, (end - first) // span)[0], 0.0
    for n in range(-(span // 2), count):
        entering, leaving = n + span // 2, n + span // 2 - span
        for row in range(len(x)):
            gained = squared(x[row, entering]) if entering < count else 0.0
            total += gained - (squared(x[row, leaving]) if leaving >= 0 else 0.0)
        energies[max(n, 0)] = max(total, 0.0)
    for n in range(len(some)):
        some[n] = energies[first + n * span]
    scale, has_click = 1 / (_LOUDEST * quantile(some, 0.5) + 1e-20), False
    for n in range(count):
        energies[n] *= scale
        has_click |= energies[n] >= 1
    return energies, has_click


def _cleaner_samples(capture: Capture, whole: Capture) -> Samples | None:
    """The capture's own samples without clicks, if the rest of the window may have misled the clock.

    A preamble may, or anything loud: a click, or the end of a strong signal, has a line in every sub-band.
    """
    window, (first, end) = whole.window, capture.extent
    span = math.ceil(_CLICK_SYMBOLS * capture.layout.samples_per_symbol)
    loudness, has_click = _loudness(window.data, window.end, span, first, end)
    if 2 * capture.symbols >= whole.symbols and not has_click:
        return None
    return np.asarray(window.between(first, end) * (loudness[first:end] < 1))


@entry(allocates=True)
def _loud_blocks(rows: C8_2D, at: int, blocks: int) -> tuple[int, int, float]:
    """The first and the end of the blocks of 8 columns from `at` that hold data, and their power."""
    powers, gains = scratch.floats(1, blocks)[0], scratch.floats(1, blocks)[0]
    for block in range(blocks):
        own, energy, repeated = v.zeros(), v.zeros(), v.zeros()
        for near in range(max(block - 2, 0), min(block + 3, blocks)):
            for row in range(len(rows)):
                x = v.load(rows, (row, at + 8 * near))
                own, energy = own + x * x if near == block else own, energy + x * x
                repeated += v.multiply_conjugate(v.load(rows, (row, at + 8 * near + 16)), x)
        powers[block] = v.total(own) / (8 * len(rows))
        gains[block] = squared(v.complex_total(repeated)) < (_PATTERNED * v.total(energy)) ** 2
    loud = quantile(powers, 7 / 8)
    for block in range(blocks):
        gains[block] = gains[block] * min(powers[block], loud) - _QUIET * loud
    first, end = evidence.best_part(gains)
    return first, end, loud


def _data_part(capture: Capture) -> Capture | None:
    """Without the pauses around a burst, and without a lead or idle pattern that repeats in 16 symbols.

    None if there is nothing else, or only what the filter lets through of a neighbour.
    """
    first, end, loud = _loud_blocks(capture.padded, capture.layout.lags // 2, capture.symbols // 8)
    return capture.around(8 * first, 8 * end, FEWEST_SYMBOLS) if loud > _LEAKAGE and end - first > 5 else None


def _squared_line(capture: Capture) -> Carrier:
    """Every product of two samples of a real alphabet holds a line at twice the carrier, on any channel."""
    rows, count = starts.matched_rows(capture.layout, capture.rows[:4]), capture.symbols
    products = np.vstack([rows[:, 1 : 1 + count] * rows[:, 1 + lag : 1 + lag + count] for lag in range(3)])
    line = follow_line(products / np.float32(len(products) ** 0.5)).over(2)
    return line._replace(
        strength=(line.strength + math.log(count) - 1) * len(products) ** 0.5 - math.log(count)
    )


def tuned_to(capture: Capture, carrier: Carrier) -> Capture:
    """The part in which the carrier holds, without it."""
    part = capture.around(carrier.first, carrier.end, FEWEST_SYMBOLS).tuned(carrier.frequency)
    return part.times(chirp(0.0, -carrier.ramp, part.columns)) if carrier.ramp else part


@entry(allocates=True)
def modulated(taps: C8_2D, frequency: float) -> Samples:
    """The same equalizer, for columns from which so many more cycles a symbol have been taken."""
    turned, rotor, half = scratch.samples(len(taps), taps.shape[1]), 1 + 0j, phasor(frequency / 2)
    for lag in range(taps.shape[1]):
        for row in range(len(taps)):
            turned[row, lag] = taps[row, lag] * (rotor * half if row % 2 else rotor)
        rotor *= half * half
    return turned


def openings(capture: Capture, last: Array | None) -> Iterator[starts.Opened]:
    """The likeliest to succeed first. `last` are the taps that an earlier burst had."""
    layout, count = capture.layout, capture.symbols
    alphabet, covariance = layout.alphabet, capture.covariance
    inverse = preconditioner(covariance, layout.lags, alphabet.is_real, starts.LOADING)
    descent = starts.Descent(layout, capture.padded, count, inverse)
    plain = [descent.run(starts.matched_filter(layout, covariance), 0)]
    if last is not None and len(last) == 2 * layout.antennas:
        shifted = starts.at_each_timing(last)
        tried = [descent.run(_on_real_rail(capture, taps), 0) for taps in shifted]
        plain = sorted([*plain, min(tried, key=lambda one: one.kurtosis)], key=lambda one: one.kurtosis)
    gaussian = 3 if alphabet.is_real else 2
    found = []
    if count >= SYMBOLS_PER_TAP * layout.size:
        found = descent.search([plain[0].taps], alphabet.kurtosis + 0.12 * (gaussian - alphabet.kurtosis))
    # Each tap can lower the kurtosis by chance, and a fit that did only that is the worse start.
    chance = 3 * layout.size / count * (gaussian - 1)
    ranked = sorted(
        [*found[:2], *(one._replace(kurtosis=one.kurtosis - chance) for one in plain)],
        key=lambda one: one.kurtosis,
    )
    for one in ranked[:_MOST_STARTS]:
        if one.kurtosis < gaussian - 3 / math.sqrt(count):
            yield one


@entry
def kurtosis_of(z: C8_1D, is_real: bool) -> float:
    second, fourth = 1e-30, 0.0
    for n in range(len(z)):
        power = squared(z[n].real + 0j if is_real else z[n])
        second, fourth = second + power, fourth + power * power
    return len(z) * fourth / second**2


def _on_real_rail(capture: Capture, taps: Array) -> Array:
    """Turned to put most of the output there, where that matters."""
    if not capture.layout.alphabet.is_real:
        return taps
    z = capture.filtered(taps)
    return np.asarray(taps * np.exp(-0.5j * np.angle(z @ z)))
