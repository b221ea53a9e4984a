"""Builds the receiver for `method`."""

from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Locate
from blindrx.waveforms.zero_padded.auto import Automatic
from blindrx.waveforms.zero_padded.layout import format_of
from blindrx.waveforms.zero_padded.settings import Settings


def build(settings: Settings, locate: Locate) -> ContinuousEngine:
    format = format_of(settings)
    if settings.method == "auto":
        order = max(settings.order, settings.guard)
        return ContinuousEngine(lambda own: Automatic(own, format, order), settings, locate)
    from blindrx.waveforms.zero_padded.methods import Published  # has kernels that `auto` does not need

    return ContinuousEngine(lambda own: Published(own, format), settings, locate)
