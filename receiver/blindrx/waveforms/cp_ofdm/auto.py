"""Joins acquisition and tracking for the engine."""

from functools import partial

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp import identify
from blindrx.waveforms import contract
from blindrx.waveforms.contract import Finding, Geometry, Solution
from blindrx.waveforms.cp_ofdm.acquire.acquisition import Acquired, Acquirer, Placed
from blindrx.waveforms.cp_ofdm.acquire.guards import Guards
from blindrx.waveforms.cp_ofdm.delays import Delays
from blindrx.waveforms.cp_ofdm.layout import Layout
from blindrx.waveforms.cp_ofdm.settings import Settings
from blindrx.waveforms.cp_ofdm.track.tracker import JointTracker, Run

_STAND_INS = ("16qam", "bpsk", "8psk", "16apsk")  # for all whose 4th, 2nd, 8th or 12th power has a line
_CONFIRMED = 3
_MOST_SAMPLES = 1 << 21  # in the first window, however far apart the pilots are


def geometry(layout: Layout) -> Geometry:
    period, (values, is_data, _) = layout.period, layout.cells
    # A large FFT has enough carriers to acquire on fewer symbols, and its channel holds still for fewer.
    first, longest = (
        (64, 1024) if layout.fft_size <= 128 else (64, 256) if layout.fft_size <= 256 else (32, 128)
    )
    if len(piloted := np.flatnonzero(values.any(1))):
        apart = int(np.diff(piloted, append=piloted[0] + layout.rows).max())
        first = max(first, min(apart + 8, _MOST_SAMPLES // period))
    # A pilot that never changes is a tone, and in a selective channel up to ten times its share.
    tones = abs(values.mean(0)) ** 2 / np.sum(is_data + abs(values) ** 2, axis=1).mean()
    # Enough carriers and symbols to measure the power steadily.
    hop = max(4, 200 // len(layout.used), layout.steady_symbols)
    return Geometry(
        rate=layout.rate,
        bandwidth=layout.rate * min((layout.outermost + 4) / layout.fft_size, 0.49),
        shortest=period * 4,
        first=period * first,
        longest=period * max(longest, 2 * first),
        tile=period,
        cell=int(np.gcd.reduce(layout.is_shown.sum(1))),
        margin=8 * max(period * hop // 8, 32),
        least_tone=max(Geometry.least_tone, 12 * float(tones.max())),
    )


class Demodulator(contract.Demodulator):
    def __init__(self, settings: Settings) -> None:
        self._settings, self.layout = settings, Layout(settings)
        self._delays = Delays(self.layout)
        self.acquirer = Acquirer(self.layout, self._delays)
        self.geometry, self.alphabet = geometry(self.layout), self.layout.alphabet

    def detect(self, window: Samples) -> bool:
        return Guards(self.layout, window).contrast() > 1

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        return self.solve(self.acquirer.place(window), start, patient)

    def solve(self, placed: Placed | None, start: int, patient: bool) -> Solution | None:
        found = self.acquirer.acquire(placed, patient)
        return partial(JointTracker, self._run(found, start)) if found else None

    def diagnose(self, window: Samples, learn: bool) -> Finding | None:
        """Equalizes by each mth power in turn, and names only a constellation on which it could lock."""
        placed, tried = self.acquirer.place(window), set() if learn else {self._settings.constellation}
        for stand_in in _STAND_INS if placed else ():
            z = self._acquirer_for(stand_in).roughly_equalized(placed)
            for name in identify.shortlist(z, learn)[:_CONFIRMED]:
                if name not in tried and self._acquirer_for(name).acquire(placed, patient=False):
                    return Finding("constellation", name)
                tried.add(name)
        return None

    def _acquirer_for(self, constellation: str) -> Acquirer:
        layout = Layout(self._settings.model_copy(update={"constellation": constellation}))
        return Acquirer(layout, self._delays)

    def _run(self, found: Acquired, start: int) -> Run:
        return Run(self.layout, self._delays, found, start)
