"""The default single-carrier receiver, as the engine sees it."""

import math
from functools import cached_property, partial

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms import contract
from blindrx.waveforms.contract import Finding, Geometry, Solution
from blindrx.waveforms.single_carrier.acquire.acquisition import acquire
from blindrx.waveforms.single_carrier.acquire.clock import Clock, clock_of
from blindrx.waveforms.single_carrier.acquire.handover import Acquired
from blindrx.waveforms.single_carrier.acquire.naming import name_of
from blindrx.waveforms.single_carrier.layout import Layout, working_rate
from blindrx.waveforms.single_carrier.settings import Settings
from blindrx.waveforms.single_carrier.track.passes import Pass
from blindrx.waveforms.single_carrier.track.staggered import StaggeredTracker
from blindrx.waveforms.single_carrier.track.tracker import Tracker

_FEWEST_LAGS = 4
_SYMBOLS_PER_TAP = 16  # for the first attempt, up to 16 points; denser ones need more
_FEWEST_SYMBOLS, _MOST_SYMBOLS, _MOST_SAMPLES = 112, 1 << 15, 1 << 20  # in a window
_SHORT_WINDOW = 2048  # symbols


def layout_of(settings: Settings) -> Layout:
    carrier_range = settings.symbol_rate / 2 if settings.carrier_range is None else settings.carrier_range
    rate, _ = working_rate(settings.sample_rate, settings.symbol_rate, carrier_range)
    lags = max(-(-settings.equalizer_taps // 2), _FEWEST_LAGS)
    reach = min(carrier_range, rate / 2) / settings.symbol_rate
    plain = Layout(alphabet_of("qpsk"), settings.symbol_rate, rate, reach, settings.antennas, lags)
    return plain.with_constellation(settings.constellation)


class Demodulator(contract.Demodulator):
    def __init__(self, settings: Settings) -> None:
        self._layout = layout = layout_of(settings)
        self.alphabet, samples = alphabet_of(settings.constellation), layout.samples_per_symbol
        first = max(layout.size, 32) * _SYMBOLS_PER_TAP * math.isqrt(max(layout.alphabet.size // 16, 1))
        longest = min(_MOST_SYMBOLS * samples, _MOST_SAMPLES)
        bins = min(max(1 << math.ceil(math.log2(3 * samples)), 16), 1024)
        self.geometry = Geometry(
            *working_rate(
                settings.sample_rate, settings.symbol_rate, layout.carrier_range * layout.symbol_rate
            ),
            shortest=math.ceil((_FEWEST_SYMBOLS + layout.lags + 8) * samples),
            first=math.ceil(min(first * samples, longest)),
            longest=math.ceil(longest),
            tile=math.ceil(layout.tile * samples),
            margin=16 * bins,
            bins=bins,
            retraces=True,
        )
        self._clock = Clock(0.0, 0.0, False, False)
        self._last: Acquired | None = None

    @cached_property
    def _pass(self) -> Pass:
        return Pass(self._layout)

    def detect(self, window: Samples) -> bool:
        layout = self._layout
        self._clock = clock = clock_of(layout, window)
        if layout.is_staggered and not clock.visible:  # a relative is tried in vain, and so gets named
            return clock_of(layout.with_constellation("qpsk"), window).visible
        # A short window may be too short for the clock's line, but not for the shape of the spectrum.
        short = max(_SHORT_WINDOW * layout.samples_per_symbol, self.geometry.first + 4 * self.geometry.margin)
        return clock.visible or (clock.shaped and window.shape[1] <= short)

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        if not self._clock.shaped:
            return None
        if (found := acquire(self._layout, window, start, self._clock, self._last, patient)) is None:
            return None
        self._last = found
        return partial(
            StaggeredTracker if self._layout.is_staggered else Tracker, self._layout, self._pass, found
        )

    def diagnose(self, window: Samples, learn: bool) -> Finding | None:
        name = name_of(self._layout, window, learn)
        return Finding("constellation", name) if name else None
