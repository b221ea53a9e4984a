"""Builds the receiver for `method`."""

from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Locate
from blindrx.waveforms.sync_equalizer.auto import Automatic
from blindrx.waveforms.sync_equalizer.settings import Settings


def build(settings: Settings, locate: Locate) -> ContinuousEngine:
    if settings.method == "auto":
        return ContinuousEngine(Automatic, settings, locate)
    from blindrx.waveforms.sync_equalizer.methods import Published  # has a kernel that `auto` does not need

    return ContinuousEngine(Published, settings, locate)
