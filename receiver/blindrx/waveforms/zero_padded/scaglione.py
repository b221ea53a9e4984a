"""The algorithms of Scaglione, Giannakis and Barbarossa, "Redundant Filterbank Precoders and Equalizers,
Part II: Blind Channel Estimation, Synchronization, and Direct Equalization", as library functions.

A block is M precoded symbols and G zeros, P = M + G samples in all, at one sample a symbol. Each estimate
is right up to a complex gain, for any symbols that span M dimensions and wherever the channel's zeros are.

>>> from blindrx.waveforms.zero_padded import scaglione
>>> sent = np.random.default_rng(0).choice([-1, 1], (40, 8))
>>> samples = np.convolve(np.pad(sent, ((0, 0), (0, 2))).ravel(), [0.5, 1, 0.25j])[3:]
>>> offset = scaglione.synchronize(samples, 8, 2)
>>> blocks = scaglione.split_blocks(samples, 10, offset)
>>> taps, noise = scaglione.subspace_channel(scaglione.block_covariance(blocks), 8)
>>> offset, abs(taps / taps[0, 1]).round(3).tolist()
(7, [[0.5, 1.0, 0.25]])
>>> symbols = blocks @ scaglione.block_equalizer(taps, np.eye(8), noise).T
"""

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms._blocks.equalizer import windows
from blindrx.waveforms._blocks.layout import precoder_matrix
from blindrx.waveforms.zero_padded.paper.adaptive import AdaptiveDirect
from blindrx.waveforms.zero_padded.paper.direct import (
    best_delay,
    delayed_equalizer,
    direct_equalizer,
    direct_taps,
    rank_metric,
)
from blindrx.waveforms.zero_padded.paper.likelihood import likely_offsets
from blindrx.waveforms.zero_padded.paper.subspace import block_equalizer, subspace_channel

__all__ = [
    "AdaptiveDirect",
    "best_delay",
    "block_covariance",
    "block_equalizer",
    "delayed_equalizer",
    "direct_equalizer",
    "direct_taps",
    "precoder_matrix",
    "rank_metric",
    "split_blocks",
    "subspace_channel",
    "synchronize",
]


def _as_rows(samples: Array) -> Array:
    rows = np.atleast_2d(np.asarray(samples, complex))
    if rows.ndim != 2 or not np.isfinite(rows).all():
        raise ValueError("samples should be finite, and of shape (n,) or (antennas, n)")
    return rows


def split_blocks(samples: Array, period: int, offset: int = 0) -> Array:
    """The whole blocks of (n,) or (antennas, n) samples from `offset` on, one to a row, time-major."""
    if period < 1 or offset < 0:
        raise ValueError(f"period = {period} should be positive, and offset = {offset} not negative")
    blocks = windows(_as_rows(samples), offset, period, period)
    return np.array(blocks.transpose(0, 2, 1)).reshape(len(blocks), blocks.shape[1] * period)


def block_covariance(blocks: Array) -> Array:
    """The mean of y yᴴ over the rows y."""
    rows = _as_rows(blocks)
    if not len(rows):
        raise ValueError("there are no blocks")
    return np.asarray(rows.T @ rows.conj() / len(rows))


def synchronize(samples: Array, size: int, guard: int, precoder: Array | None = None) -> int:
    """Where the first whole block begins, by the likelihood that `auto` uses.

    It is sturdier than `rank_metric(...).argmin()`, which is Theorem 4, but expects uncorrelated symbols.
    """
    matrix = np.eye(size) if precoder is None else np.asarray(precoder)
    if matrix.shape != (size, size) or guard < 1:
        raise ValueError(f"the precoder should be {size} by {size}, and the guard at least 1")
    return likely_offsets(_as_rows(samples), matrix, guard)[0].offset
