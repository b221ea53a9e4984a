"""The FSK receiver, as the engine sees it."""

import math
from functools import partial

from blindrx.arrays import Samples
from blindrx.waveforms import contract
from blindrx.waveforms.contract import Geometry, Solution
from blindrx.waveforms.fsk.acquire.acquisition import Acquired, Lead, acquire, can_wait, find_leads
from blindrx.waveforms.fsk.acquire.eye import FEWEST_DATA
from blindrx.waveforms.fsk.equalizer import HISTORY
from blindrx.waveforms.fsk.layout import layout_of
from blindrx.waveforms.fsk.settings import Settings
from blindrx.waveforms.fsk.track.follower import TILE
from blindrx.waveforms.fsk.track.tracker import Tracker

_SHORT_WINDOW, _LONG_WINDOW = 1024 + 2 * HISTORY, 4096 + 2 * HISTORY  # symbols


class Demodulator(contract.Demodulator):
    def __init__(self, settings: Settings) -> None:
        self._layout = layout = layout_of(settings)
        self.alphabet, samples = layout.alphabet, layout.samples_per_symbol
        self.geometry = Geometry(
            layout.rate,
            layout.band * layout.symbol_rate,
            shortest=math.ceil((FEWEST_DATA + 2 * HISTORY) * samples),
            first=math.ceil(_SHORT_WINDOW * samples),
            longest=math.ceil(_LONG_WINDOW * samples),
            tile=math.ceil(TILE * samples),
            least_tone=math.inf,  # FSK is made of tones
            retraces=True,
        )
        self._leads: list[Lead] = []
        self._last: Acquired | None = None

    def detect(self, window: Samples) -> bool:
        self._leads = find_leads(self._layout, window, self._last)
        return bool(self._leads)

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        leads = [lead for lead in self._leads if not (patient and can_wait(lead))]
        if (found := acquire(self._layout, window, start, leads)) is None:
            return None
        self._last = found
        return partial(Tracker, self._layout, found)
