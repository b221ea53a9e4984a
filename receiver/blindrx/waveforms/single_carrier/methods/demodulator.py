"""The paper's methods and CMA, as the engine sees them."""

import math

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.resample import length
from blindrx.waveforms import contract
from blindrx.waveforms.contract import Finding, Geometry
from blindrx.waveforms.single_carrier.acquire.clock import Clock, find_clock
from blindrx.waveforms.single_carrier.acquire.naming import name_of
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.methods.acquisition import Acquisition
from blindrx.waveforms.single_carrier.methods.loop import INTERPOLATOR
from blindrx.waveforms.single_carrier.methods.tracker import Acquired, Shape
from blindrx.waveforms.single_carrier.settings import Settings

# Second-order estimates leave an error of about (symbols spanned) / (symbols averaged), whatever the noise.
_SYMBOLS_PER_LAG = 128  # for QPSK; up to four times as many for denser constellations
_LONGEST_SYMBOLS = 16_384
_BAND = 0.45  # of the working rate, on each side
_CARRIER_RANGE = 0.25  # symbol rates
_NAMING_LAGS = 16
_SHORT_WINDOW = 2048  # symbols


class Demodulator(contract.Demodulator):
    """Every `method` but `auto`."""

    def __init__(self, settings: Settings) -> None:
        self.alphabet = alphabet = alphabet_of(settings.constellation)
        self._settings, oversampling = settings, settings.oversampling or 2
        self._shape = shape = Shape(
            alphabet, settings.symbol_rate, settings.antennas, oversampling, settings.order
        )
        period, lags = shape.samples_per_symbol, max(shape.order + 1, 8)
        wanted = lags * _SYMBOLS_PER_LAG * min(math.ceil(1.2 / alphabet.spacing), 4)
        first = min(max(wanted, 8 * shape.size), _LONGEST_SYMBOLS)
        longest = min(max(4 * first, _LONGEST_SYMBOLS // 2), _LONGEST_SYMBOLS)
        shortest = (2 * shape.tile + 2 * lags) * period + 2 * length(INTERPOLATOR)
        rate = period * settings.symbol_rate
        self.geometry = Geometry(
            rate, _BAND * rate, shortest, first * period, longest * period, shape.tile * period
        )

    def detect(self, window: Samples) -> bool:
        clock = self._clock(window)
        short = window.shape[1] <= _SHORT_WINDOW * self._shape.samples_per_symbol
        return clock.visible or (clock.shaped and short)

    def acquire(self, window: Samples, start: int, patient: bool) -> Acquired | None:
        return Acquisition(self._settings, self._shape, window, self._clock(window)).run(start)

    def diagnose(self, window: Samples, learn: bool) -> Finding | None:
        shape, rate = self._shape, self.geometry.rate
        layout = Layout(
            self.alphabet, self._settings.symbol_rate, rate, _CARRIER_RANGE, shape.antennas, _NAMING_LAGS
        )
        name = name_of(layout, window, learn, turns=False)
        return Finding("constellation", name) if name else None

    def _clock(self, window: Samples) -> Clock:
        return find_clock(window, self._shape.samples_per_symbol, _CARRIER_RANGE)
