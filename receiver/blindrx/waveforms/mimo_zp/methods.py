"""The estimators of Chen and Lin as streaming receivers, on a recursive covariance of the blocks."""

from collections.abc import Iterator

from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.equalizer import Equalizer, design
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms._blocks.methods.method import from_method
from blindrx.waveforms._blocks.methods.statistics import BlockStatistics
from blindrx.waveforms.mimo_zp import chen
from blindrx.waveforms.mimo_zp.acquire.acquisition import profile_of, published_channel
from blindrx.waveforms.mimo_zp.acquire.rough import cyclic_correlations, likely_offsets
from blindrx.waveforms.mimo_zp.auto import Automatic
from blindrx.waveforms.mimo_zp.settings import Settings

_OFFSETS = 2


class Estimator(BlockStatistics):
    """Identifies the channel from the covariance alone, and designs the ZF or MMSE equalizer for it."""

    def __init__(self, settings: Settings, format: BlockFormat) -> None:
        self._settings, self._format = settings, format
        # The triangular solve reads only a block's start, and the noise just before it.
        start, span = (-1, format.guard + 1) if settings.estimator == "triangular" else (0, format.period)
        branches = settings.antennas * settings.phases
        super().__init__(branches, format.period, start, span, settings.forgetting_factor)

    def equalizer(self) -> Equalizer:
        if self._settings.estimator == "subspace":
            self.require_rank(self._format.layers * self._format.size)
        covariance = self.covariance(0, self.start + self.span)
        noise = chen.estimate_noise(self.covariance(-1, 1) if self.start else covariance, self.branches)
        taps = published_channel(self._settings, covariance, self.branches, noise)
        return design(self._format, taps, noise, zero_forcing=self._settings.method.endswith("-zf"))


class Published(Automatic):
    """The paper takes block timing as given. It is found here as for `auto`."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._method = Estimator(settings, self.link.format)

    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        format = self.link.format
        correlations = cyclic_correlations(capture.branches, format.period, format.guard)
        for offset in likely_offsets(correlations, profile_of(format))[:_OFFSETS]:
            yield from_method(capture, self.link, offset, self._method, self.separate)
