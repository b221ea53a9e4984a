"""Builds the receiver."""

from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Engine, Locate
from blindrx.waveforms.fsk.acquire.sweep import Sweep
from blindrx.waveforms.fsk.auto import Demodulator
from blindrx.waveforms.fsk.settings import Settings


def build(settings: Settings, locate: Locate) -> Engine:
    return ContinuousEngine(Demodulator, settings, locate, Sweep)
