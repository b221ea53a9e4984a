"""Random symbols in precoded blocks, with a zero or a cyclic guard."""

import numpy as np

from blindrx.waveforms._blocks.transmitter import PilotTransmitter
from blindrx.waveforms.sync_equalizer.layout import format_of
from blindrx.waveforms.sync_equalizer.settings import Settings


class Transmitter(PilotTransmitter):
    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(settings, rng, format_of(settings))
