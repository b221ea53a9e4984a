"""From a capture to Theorem 1 equalizers, and from those to the block machinery's terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.equalizer import Equalizer as BlockEqualizer
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms.sync_equalizer.paper.phase_search import (
    prefix_carrier,
    searched_equalizer,
    with_carrier_of,
)
from blindrx.waveforms.sync_equalizer.paper.theorems import Equalizer, weights_of
from blindrx.waveforms.sync_equalizer.paper.windows import Windows, recorded_moments
from blindrx.waveforms.sync_equalizer.settings import Settings

HOPELESS = 0.5
"""A residual from which no constellation can be recovered."""
_MOST_COLUMNS = 1 << 14


def least_blocks(settings: Settings) -> int:
    """Enough for the guards to give twice as many equations as the equalizer has taps."""
    return 2 * settings.length * settings.antennas * settings.phases // settings.guard


def windows_of(capture: Capture, format: BlockFormat, length: int) -> Windows:
    """With a first estimate of the carrier offset, if there is a cyclic prefix to need it."""
    branches = capture.branches[:, : max(_MOST_COLUMNS, 256 * format.period)]
    if branches.shape[1] < length + 4 * format.period:
        raise np.linalg.LinAlgError("too few blocks for the equalizer")
    carrier = prefix_carrier(branches, format.size) if format.cyclic else 0.0
    moments = recorded_moments(branches, format.period)
    return Windows(moments, len(branches), format.size, format.guard, length, format.cyclic, carrier)


def stride_for(windows: Windows) -> int:
    """Good delays come in a stretch, so not every phase needs to be tried."""
    return max(min(windows.length, windows.period) // 5, 1)


def searched(windows: Windows, order: int) -> Iterator[tuple[Windows, Equalizer]]:
    """The best equalizer that the search finds, with the windows that gave it, and then others."""
    stride = stride_for(windows)
    # A channel as long as the block correlates at its length too, and spoils the estimate of the carrier.
    thirds = 3 if windows.cyclic and order >= windows.block_symbols else 1
    for third in range(thirds):
        trial = replace(windows, carrier_offset=windows.carrier_offset + third / 3 / windows.block_symbols)
        equalizer = searched_equalizer(trial, order, stride=stride)
        if trial.cyclic and equalizer.residual < 1.5 * HOPELESS:
            trial = with_carrier_of(trial, equalizer)
            equalizer = searched_equalizer(trial, order, stride=stride)
        if equalizer.residual < HOPELESS:
            yield trial, equalizer


def response(windows: Windows, equalizer: Equalizer, order: int) -> tuple[Array, int]:
    """The channel, (branches, 1, order + 1), and the equalizer's delay after its first tap.

    The output stands for what was sent, so its correlation with the input is the channel.
    """
    before = windows.length - 1 + order
    covariance = windows.mean(windows.data_phases(equalizer.phase), np.arange(-before, order + 1))
    own = slice(order * windows.branches, (order + windows.length) * windows.branches)
    taps = (covariance[:, own] @ weights_of(equalizer)).reshape(-1, windows.branches).T
    first = int(np.correlate((abs(taps) ** 2).sum(0), np.ones(order + 1)).argmax())
    return taps[:, None, first : first + order + 1], before - first


def block_offset(format: BlockFormat, phase: int, delay: int) -> int:
    """Where a block meets the channel's first tap, given the phase of the output's guards."""
    return phase - delay + (0 if format.cyclic else format.guard)


def as_block_equalizer(equalizer: Equalizer, phase: int, format: BlockFormat, taps: Array) -> BlockEqualizer:
    """The filter and then the precoder's inverse, for output guards that begin at column `phase`."""
    branches, length = equalizer.taps.shape
    sliding = np.zeros((format.size, branches, format.size + length - 1), complex)
    for instant in range(format.size):
        sliding[instant, :, instant : instant + length] = equalizer.taps[:, ::-1]
    weights = np.tensordot(format.decoder, sliding, 1)[None]
    gains = (abs(weights) ** 2).sum((2, 3))
    noise = gains * max(equalizer.residual, 1e-9) / gains.mean()
    return BlockEqualizer(weights, phase + format.guard - length + 1, noise, taps)
