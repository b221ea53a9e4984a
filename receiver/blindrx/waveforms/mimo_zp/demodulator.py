"""Builds the receiver for `method`."""

from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Engine, Locate
from blindrx.waveforms.mimo_zp.auto import Automatic
from blindrx.waveforms.mimo_zp.channel_only import Identifier
from blindrx.waveforms.mimo_zp.settings import Settings


def build(settings: Settings, locate: Locate) -> Engine:
    demodulator: type[Automatic]
    if settings.method == "auto":
        demodulator = Automatic
    else:
        from blindrx.waveforms.mimo_zp.methods import Published  # has a kernel that `auto` does not need

        demodulator = Published
    engine = ContinuousEngine(demodulator, settings, locate)
    return Identifier(settings, engine) if settings.layers > settings.antennas else engine
