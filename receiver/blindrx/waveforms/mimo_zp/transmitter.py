"""Random symbols on each layer, in zero-padded blocks with the optimal periodic precoder."""

import numpy as np

from blindrx.waveforms._blocks.transmitter import PilotTransmitter
from blindrx.waveforms.mimo_zp.layout import format_of
from blindrx.waveforms.mimo_zp.settings import Settings


class Transmitter(PilotTransmitter):
    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(settings, rng, format_of(settings))
