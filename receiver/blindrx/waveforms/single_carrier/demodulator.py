"""Builds the receiver for `method`."""

from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Engine, Locate
from blindrx.waveforms.single_carrier.auto import Demodulator
from blindrx.waveforms.single_carrier.settings import Settings


def build(settings: Settings, locate: Locate) -> Engine:
    if settings.method != "auto":
        from blindrx.waveforms.single_carrier.methods import demodulator  # its kernels compile only if chosen

        return ContinuousEngine(demodulator.Demodulator, settings, locate)
    return ContinuousEngine(Demodulator, settings, locate)
