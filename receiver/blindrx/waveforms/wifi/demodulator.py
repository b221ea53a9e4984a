"""Builds the receiver."""

from blindrx.waveforms.contract import Engine, Locate
from blindrx.waveforms.wifi.auto import FrameReceiver
from blindrx.waveforms.wifi.settings import Settings


def build(settings: Settings, locate: Locate) -> Engine:
    return FrameReceiver(settings, locate)
