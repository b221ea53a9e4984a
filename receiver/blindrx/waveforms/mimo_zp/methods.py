"""The estimators of Chen and Lin as streaming receivers, on a recursive covariance of the blocks."""

from collections.abc import Iterator

from blindrx.arrays import Array
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.refine import Fit
from blindrx.waveforms._blocks.equalizer import Equalizer, design
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms._blocks.methods.method import from_method
from blindrx.waveforms._blocks.methods.statistics import BlockStatistics
from blindrx.waveforms.mimo_zp import chen
from blindrx.waveforms.mimo_zp.acquire.acquisition import LayeredDemodulator, profile_of
from blindrx.waveforms.mimo_zp.acquire.rough import cyclic_correlations, likely_offsets
from blindrx.waveforms.mimo_zp.settings import Settings

_OFFSETS = 2


class Estimator:
    """Identifies the channel from the covariance alone, and designs the ZF or MMSE equalizer for it."""

    def __init__(self, settings: Settings, format: BlockFormat) -> None:
        self._settings, self._format = settings, format
        # The triangular solve reads only a block's start, and the noise just before it.
        self.start, self.span = (
            (-1, format.guard + 1) if settings.estimator == "triangular" else (0, format.period)
        )
        branches = settings.antennas * settings.phases
        self._statistics = BlockStatistics(
            branches, format.period, self.start, self.span, settings.forgetting_factor
        )

    def observe(self, branches: Array, offset: int, blocks: int) -> None:
        self._statistics.update(branches, offset, blocks)

    def equalizer(self) -> Equalizer:
        settings, statistics = self._settings, self._statistics
        branches, powers = statistics.branches, chen.optimal_powers(settings.guard, settings.tau)
        covariance = statistics.covariance(0, self.start + self.span)
        last = statistics.covariance(-1, 1) if self.start else covariance
        noise = chen.estimate_noise(last, branches)
        if settings.estimator == "subspace":
            taps = chen.subspace_channel(covariance, branches, settings.layers, powers)
        else:
            solve = chen.triangular_products if self.start else chen.least_squares_products
            products = solve(covariance, branches, powers, noise if settings.debias else 0.0)
            taps = chen.channel_from_products(products, branches, settings.layers)
        return design(self._format, taps, noise, zero_forcing=settings.method.endswith("-zf"))


class Published(LayeredDemodulator):
    """The paper takes block timing as given. It is found here as for `auto`."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._method = Estimator(settings, self.link.format)

    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        format = self.link.format
        correlations = cyclic_correlations(capture.branches, format.period, format.guard)
        for offset in likely_offsets(correlations, profile_of(format))[:_OFFSETS]:
            yield from_method(capture, self.link, offset, self._method, self.separate)
