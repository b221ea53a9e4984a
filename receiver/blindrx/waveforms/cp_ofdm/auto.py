"""Joins acquisition and tracking for the engine."""

from functools import partial

from blindrx.arrays import Samples
from blindrx.waveforms import contract
from blindrx.waveforms.contract import Geometry, Solution
from blindrx.waveforms.cp_ofdm.acquire.acquisition import Acquirer
from blindrx.waveforms.cp_ofdm.acquire.synchronise import PrefixCorrelation
from blindrx.waveforms.cp_ofdm.delays import Delays
from blindrx.waveforms.cp_ofdm.layout import Layout
from blindrx.waveforms.cp_ofdm.settings import Settings
from blindrx.waveforms.cp_ofdm.track.tracker import JointTracker, Run


def geometry(layout: Layout) -> Geometry:
    period = layout.period
    # A large FFT has enough carriers to acquire on fewer symbols, and its channel holds still for fewer.
    first, longest = (64, 256) if layout.fft_size <= 256 else (32, 128)
    return Geometry(
        rate=layout.rate,
        bandwidth=layout.rate * min((layout.outermost + 4) / layout.fft_size, 0.49),
        shortest=period * 4,
        first=period * first,
        longest=period * longest,
        tile=period,
        cell=len(layout.data),
        # Enough carriers and symbols to measure the power steadily.
        margin=8 * max(period * max(4, 200 // len(layout.used)) // 8, 32),
    )


class Demodulator(contract.Demodulator):
    def __init__(self, settings: Settings) -> None:
        self._layout = Layout(settings)
        self._delays = Delays(self._layout)
        self._acquirer = Acquirer(settings, self._layout, self._delays)
        self.geometry, self.alphabet = geometry(self._layout), self._layout.alphabet

    def detect(self, window: Samples) -> bool:
        return PrefixCorrelation(self._layout, window).stands_out()

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        found = self._acquirer.acquire(window)
        return partial(JointTracker, Run(self._layout, self._delays, found, start)) if found else None
