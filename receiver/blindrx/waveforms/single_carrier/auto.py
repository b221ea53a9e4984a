"""The single-carrier receiver, as the supervisor sees it."""

import math
from functools import partial

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.contract import Geometry, Solution
from blindrx.waveforms.single_carrier.acquire.acquisition import Acquisition
from blindrx.waveforms.single_carrier.acquire.clock import find_clock
from blindrx.waveforms.single_carrier.settings import Settings
from blindrx.waveforms.single_carrier.track.tracker import Tracker, tile_symbols

BANDWIDTH = 0.78
"""In symbol rates, on each side: a roll-off of 0.35, and a carrier that is a tenth of the rate off."""

_FEWEST_LAGS = 4
_SYMBOLS_PER_TAP = 16  # for the first attempt, up to 16 points; denser ones need more
_LONGEST_SYMBOLS = 8192
_SHORT_WINDOW = 4096


class Demodulator:
    """The default method, `auto`."""

    def __init__(self, settings: Settings) -> None:
        self.constellation, self._symbol_rate = settings.constellation, settings.symbol_rate
        self._alphabet = alphabet_of(settings.constellation)
        self._lags = max(-(-settings.equalizer_taps // 2), _FEWEST_LAGS)
        taps = 2 * self._lags * settings.antennas
        tile = 2 * tile_symbols(taps)
        first = 2 * min(
            max(taps, 32) * _SYMBOLS_PER_TAP * math.isqrt(max(self._alphabet.size // 16, 1)),
            2 * _LONGEST_SYMBOLS,
        )
        longest = 2 * min(max(first * 4, _LONGEST_SYMBOLS), 2 * _LONGEST_SYMBOLS)
        shortest = 2 * tile + 8 * self._lags
        rate = 2 * settings.symbol_rate
        self.geometry = Geometry(rate, BANDWIDTH * settings.symbol_rate, shortest, first, longest, tile, 4)

    def detect(self, window: Samples) -> bool:
        # A short window may be too short for the clock's line, but not for the shape of the spectrum.
        clock = find_clock(window)
        return clock.visible or (
            clock.shaped and window.shape[1] <= max(_SHORT_WINDOW, self.geometry.first + 512)
        )

    def acquire(self, window: Samples, start: int) -> Solution | None:
        found = Acquisition(window, find_clock(window), self._alphabet, self._lags).run(
            start, self._symbol_rate
        )
        return partial(Tracker, found) if found else None
