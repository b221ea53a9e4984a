"""Finds what a single carrier is modulated with, given only its symbol rate.

Lines in x² tell the kinds apart: one for a real alphabet, two for a staggered one, and none for the rest. One
blind equalizer of the right kind then serves to rank the alphabets, and acquisition confirms the best.
"""

from collections.abc import Iterator

import numpy as np

from blindrx.arrays import Samples
from blindrx.constellations import TURNED
from blindrx.dsp.identify import shortlist
from blindrx.dsp.lines import power_of
from blindrx.waveforms.single_carrier.acquire.acquisition import acquire
from blindrx.waveforms.single_carrier.acquire.clock import clock_of
from blindrx.waveforms.single_carrier.acquire.opening import openings, prepare
from blindrx.waveforms.single_carrier.layout import Layout

_MOST_SYMBOLS = 16_384
_CONFIRMED = 3  # of the shortlist
# The response's power in dB at about half the rate from the carrier and at 0.6 of it, over that near the
# carrier: OQPSK at half this rate has none at the first, RRC pulses have -2, and MSK has -9 and -17.
_OQPSK_EDGE, _PULSED_EDGE, _MSK_SKIRT = -19.0, -5.5, -19.0


def name_of(layout: Layout, window: Samples, learn: bool, turns: bool = True) -> str | None:
    """A constellation with which the window can be acquired. Without `turns`, none that has a turn."""
    most = int(_MOST_SYMBOLS * layout.samples_per_symbol * layout.pulse_width)
    window = np.ascontiguousarray(window[:, -most:])
    for name in _candidates(layout, window, learn):
        if name in TURNED and not turns:
            continue
        own = layout.with_constellation(name)
        clock = clock_of(own, window)
        if clock.shaped and (found := acquire(own, window, 0, clock, None, window.shape[1] > most / 8)):
            return staggered_name(own.with_turn(found.channel), False) if name == "msk" else name
    return None


def staggered_name(channel: Samples, any_rate: bool) -> str:
    """Names the pulse in a response with two taps a step. Only at `any_rate` may it be OQPSK."""
    power, away = power_of(np.fft.fft(channel[:, 0], 256)).sum(0), abs(np.fft.fftfreq(256, 0.5))
    edge, skirt = (
        10 * np.log10(power[(away > low) & (away < high)].mean() / power[away < 0.25].mean() + 1e-9)
        for low, high in ((0.42, 0.55), (0.55, 0.68))
    )
    if any_rate and edge < _OQPSK_EDGE:
        return "oqpsk"
    return "pi2-bpsk" if edge > _PULSED_EDGE else "msk" if skirt > _MSK_SKIRT else "gmsk"


def _candidates(layout: Layout, window: Samples, learn: bool) -> Iterator[str]:
    yield from ("msk", "oqpsk")  # their clocks show at once whether they can be
    clock = clock_of(layout.with_constellation("qpsk"), window)
    for kind in ("bpsk", "qpsk") if clock.shaped else ():
        own = layout.with_constellation(kind)
        if (prepared := prepare(own, window, clock)) and (
            opened := next(openings(prepared.capture, None), None)
        ):
            z = prepared.capture.filtered(opened.taps)
            for name in shortlist(z, learn, own.alphabet.is_real)[:_CONFIRMED]:
                yield from (name, "pi4-qpsk") if name == "qpsk" else (name,)
