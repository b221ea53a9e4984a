"""Builds the receiver for `method`."""

from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Locate
from blindrx.waveforms.zero_padded.auto import Automatic
from blindrx.waveforms.zero_padded.settings import Settings


def build(settings: Settings, locate: Locate) -> ContinuousEngine:
    if settings.method == "auto":
        return ContinuousEngine(Automatic, settings, locate)
    from blindrx.waveforms.zero_padded.methods import Published  # has kernels that `auto` does not need

    return ContinuousEngine(Published, settings, locate)
