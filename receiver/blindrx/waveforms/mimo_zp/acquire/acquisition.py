"""What `auto` starts from: rough channels, which leave the layers mixed."""

from collections.abc import Iterator

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.lines import strongest
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.layout import BlockFormat, BlockLink
from blindrx.waveforms.mimo_zp import chen
from blindrx.waveforms.mimo_zp.acquire.rough import Rough, cyclic_correlations, likely_offsets, rough_channel
from blindrx.waveforms.mimo_zp.settings import Settings

_TAILS = 3  # taps that a pulse adds to the channel, to within the accuracy of a rough estimate
_LARGEST_SUBSPACE = 512
_TESTED, _CLEAR_LINE = 4096, 16.0  # samples, and a strength that noise does not reach in so many


def profile_of(format: BlockFormat) -> Array:
    """The power sent at each instant of a block."""
    return np.asarray((abs(format.shaping) ** 2).sum(1))


def with_tails(format: BlockFormat) -> int:
    """The length of a channel that fills the guard, once pulses have spread it."""
    return min(format.guard + _TAILS, format.period - 1)


def published_channel(settings: Settings, covariance: Array, branches: int, noise: float) -> Array:
    """By the estimator of a paper's method."""
    powers = chen.optimal_powers(settings.guard, settings.tau)
    if settings.estimator == "subspace":
        return chen.subspace_channel(covariance, branches, settings.layers, powers)
    solve = chen.triangular_products if settings.estimator == "triangular" else chen.least_squares_products
    products = solve(covariance, branches, powers, noise if settings.debias else 0.0)
    return chen.channel_from_products(products, branches, settings.layers)


def rough_channels(capture: Capture, link: BlockLink) -> Iterator[Rough]:
    """Starting points for the refinement, the likeliest to succeed first."""
    format, branches = link.format, capture.branches
    profile, blocks = profile_of(format), capture.columns // format.period
    correlations = cyclic_correlations(branches, format.period, with_tails(format))
    power = float(np.trace(correlations[0].mean(0)).real) / len(branches)

    def estimate(length: int) -> Rough:
        offset = likely_offsets(correlations[:length], profile)[0]
        rough = rough_channel(correlations[:length], profile, format.layers, offset)
        # The equalizer meets the estimate's own error as more noise.
        return rough._replace(noise=rough.noise + power * format.layers * length / capture.columns)

    short = estimate(format.guard)
    if capture.phases == 2:
        yield estimate(with_tails(format))
    yield short
    if capture.phases == 1:
        # Sampling error in the symbols' covariance limits the estimates above, but not the subspace.
        size = len(branches) * format.period
        spanned = format.layers <= len(branches) and blocks > format.layers * format.size
        if spanned and format.guard <= format.size and size <= _LARGEST_SUBSPACE:
            covariance = chen.block_covariance(branches[:, short.offset :], format.period)
            taps = chen.subspace_channel(covariance, len(branches), format.layers, profile[: format.guard])
            yield short._replace(taps=taps)
        yield estimate(with_tails(format))


def without_carrier(symbols: Array, guard: int) -> Array:
    """Products of real layers show a line at twice the carrier, however they are mixed.

    They cannot be told apart until that is removed. Other symbols are returned as they are.
    """
    stream = np.pad(symbols, ((0, 0), (0, 0), (0, guard))).reshape(len(symbols), -1)
    if strongest(stream[:, None, :_TESTED] * stream[:, :_TESTED]).strength < _CLEAR_LINE:
        return symbols
    frequency = strongest(stream[:, None] * stream).frequency / 2
    turn = np.exp(-2j * np.pi * frequency * np.arange(stream.shape[1]))
    return np.asarray(symbols * turn.reshape(symbols.shape[1], -1)[:, :-guard])
