"""Builds the receiver for `method`."""

from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Engine, Locate
from blindrx.waveforms.cp_ofdm.acquire.schedule import WholeFrames
from blindrx.waveforms.cp_ofdm.auto import Demodulator
from blindrx.waveforms.cp_ofdm.dvb_t import DvbTDemodulator
from blindrx.waveforms.cp_ofdm.settings import Settings


def build(settings: Settings, locate: Locate) -> Engine:
    if settings.preset == "dvb-t":
        return ContinuousEngine(DvbTDemodulator, settings, locate, WholeFrames)
    if settings.preset == "dab":
        return ContinuousEngine(Demodulator, settings, locate, WholeFrames)
    if settings.method == "auto":
        return ContinuousEngine(Demodulator, settings, locate)
    from blindrx.waveforms.cp_ofdm.methods import demodulator  # its kernels compile only if chosen

    return demodulator.build(settings, locate)
