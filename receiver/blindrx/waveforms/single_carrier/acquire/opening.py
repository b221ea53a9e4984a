"""The first half of acquisition, which needs no decisions: the part of a window to use, and an open eye."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence, fir
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.carrier import Carrier, chirp, follow_line
from blindrx.dsp.lines import power_of
from blindrx.waveforms.single_carrier.acquire import starts
from blindrx.waveforms.single_carrier.acquire.capture import Capture
from blindrx.waveforms.single_carrier.acquire.clock import Clock, clock_of
from blindrx.waveforms.single_carrier.acquire.wiener import covariance_of
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import in_rows, in_time, preconditioner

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
        capture = replace(capture, step=samples / 2 / (1 + error), frequency=centre / samples)
    if not layout.alphabet.is_real:
        return Prepared(capture, clock, 0.0)
    line = _squared_line(capture)
    if layout.is_staggered and (line.strength < _CERTAIN_LINE or abs(line.frequency) > _NEAR):
        return Prepared(capture, clock, 0.0)  # the clock's lines gave the carrier, and more surely
    return Prepared(tuned_to(capture, line), clock, line.ramp) if line.strength >= 0 else None


def _cleaner_samples(capture: Capture, whole: Capture) -> Samples | None:
    """The capture's own samples without clicks, if the rest of the window may have misled the clock.

    A preamble may, or anything loud: a click, or the end of a strong signal, has a line in every sub-band.
    """
    part, span = capture.samples, math.ceil(_CLICK_SYMBOLS * capture.layout.samples_per_symbol)
    powers, around = (uniform_filter1d(power_of(x).sum(0), span) for x in (part, whole.window.data))
    loudest = _LOUDEST * np.median(powers[::span])
    if 2 * capture.symbols >= whole.symbols and around.max() < loudest:
        return None
    return np.asarray(part * (powers < loudest))


def _data_part(capture: Capture) -> Capture | None:
    """Without the pauses around a burst, and without a lead or idle pattern that repeats in 16 symbols.

    None if there is nothing else, or only what the filter lets through of a neighbour.
    """
    rows = capture.padded[:, capture.layout.lags // 2 :][:, : capture.symbols + 16]
    powers = power_of(rows[:, :-16]).reshape(len(rows), -1, 8).sum((0, 2)) / (8 * len(rows))
    repeats = (rows[:, 16:] * rows[:, :-16].conj()).reshape(len(rows), -1, 8).sum((0, 2)) / (8 * len(rows))
    loud = np.partition(powers, 7 * len(powers) // 8)[7 * len(powers) // 8]
    is_data = abs(np.convolve(repeats, np.ones(5), "same")) < _PATTERNED * np.convolve(
        powers, np.ones(5), "same"
    )
    first, end = evidence.best_part(np.minimum(powers / loud, 1) * is_data - _QUIET)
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
    part = capture.around(carrier.first, carrier.end, FEWEST_SYMBOLS)
    part = replace(part, frequency=part.frequency + carrier.frequency / (2 * part.step))
    return part.times(chirp(0.0, -carrier.ramp, part.columns)) if carrier.ramp else part


def modulated(taps: Array, frequency: float) -> Array:
    """The same equalizer, for columns from which so many more cycles a symbol have been taken."""
    return in_rows(in_time(taps) * np.exp(1j * np.pi * frequency * np.arange(2 * taps.shape[1])))


def openings(capture: Capture, last: Array | None) -> Iterator[starts.Opened]:
    """The likeliest to succeed first. `last` are the taps that an earlier burst had."""
    layout, count = capture.layout, capture.symbols
    alphabet, covariance = layout.alphabet, covariance_of(layout, capture.rows)
    inverse = preconditioner(covariance, layout.lags, alphabet.is_real, starts.LOADING)
    descent = starts.Descent(layout, capture.padded, count, inverse)
    plain = [descent.run(starts.matched_filter(layout, covariance), 0)]
    if last is not None and len(last) == len(capture.rows):
        shifted = starts.at_each_timing(last)
        tried = [descent.run(taps * phase, 0) for taps in shifted for phase in _phases(capture, taps)]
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


def kurtosis_of(z: Array, alphabet: Alphabet) -> float:
    power = z.real**2 if alphabet.is_real else power_of(z)
    return float(len(z) * (power @ power) / power.sum() ** 2)


def _phases(capture: Capture, taps: Array) -> list[complex]:
    """What puts most of the output on the real rail, where that matters."""
    if not capture.layout.alphabet.is_real:
        return [1]
    z = fir.apply(capture.rows, taps)
    return [complex(np.exp(-0.5j * np.angle(z @ z)))]
