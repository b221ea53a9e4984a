"""Block MMSE and zero-forcing equalizers for a known channel.

A window of the branches is y = A s + A' s' + v, where s are one block's symbols and s' stands for whatever
its neighbours leak into the window. With Ā = (A, A'), the MMSE estimate is (ĀᴴĀ + σ²I)⁻¹Āᴴy, a system whose
size does not grow with the antennas. Zero forcing leaves σ² off the diagonal for s.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from blindrx.arrays import Array
from blindrx.waveforms._blocks.layout import BlockFormat

MOST_MARGIN = 16
"""Columns read on each side of a block's own response, where its neighbours overlap it."""

_NEGLIGIBLE = 0.003  # of the noise: an outer tap this weak costs 0.01 dB to ignore
_LEAST_NOISE = 1e-10  # of the channel's power


class Equalizer(NamedTuple):
    weights: Array
    """(layers, M, branches, width)."""
    start: int
    """The window's first column, counted from the block's offset."""
    noise: Array
    """(layers, M): the error power of each output."""
    taps: Array
    """(branches, layers, L): the channel that it undoes."""

    def apply(self, branches: Array, offset: int, period: int) -> tuple[Array, int]:
        """The (layers, blocks, M) symbols of every block that fits, and the offset of the first."""
        layers, size, _, width = self.weights.shape
        first = (offset + self.start) % period
        rows = windows(branches, first, period, width)
        symbols = rows.reshape(len(rows), len(branches) * width) @ self.weights.reshape(layers * size, -1).T
        return symbols.reshape(len(rows), layers, size).transpose(1, 0, 2), first - self.start

    def remixed(self, matrix: Array) -> "Equalizer":
        """The equalizer whose layers are `matrix` times this one's."""
        weights = np.tensordot(matrix, self.weights, 1)
        noise, taps = abs(matrix) ** 2 @ self.noise, np.linalg.inv(matrix).T @ self.taps
        return Equalizer(weights, self.start, noise, taps)


def windows(rows: Array, first: int, period: int, width: int) -> Array:
    """A (count, rows, width) view of the stretches that begin at `first` ≥ 0, a period apart."""
    count = max((rows.shape[1] - first - width) // period + 1, 0)
    down, along = rows.strides
    shape = count, len(rows), width
    return as_strided(rows[:, first:], shape, (period * along, down, along), writeable=False)


def strong_taps(taps: Array, noise: float) -> tuple[int, int]:
    """The first and the end of the lags that an equalizer has to allow for."""
    energy = (abs(taps) ** 2).sum((0, 1)) / len(taps)
    strong = np.flatnonzero(
        energy >= min(_NEGLIGIBLE * max(noise, _LEAST_NOISE * energy.sum()), energy.max())
    )
    if not strong.size:
        raise np.linalg.LinAlgError("the channel is not finite")
    return int(strong[0]), int(strong[-1]) + 1


def design(format: BlockFormat, taps: Array, noise: float, zero_forcing: bool = False) -> Equalizer:
    """The unbiased block equalizer for (branches, layers, L) taps, in white noise of this power."""
    branches, layers, size = *taps.shape[:2], format.size
    energy = (abs(taps) ** 2).sum((0, 1)) / branches
    noise = max(noise, _LEAST_NOISE * energy.sum())
    low, high = strong_taps(taps, noise)
    length = high - low
    margin, lags, sources = neighbourhood(format, length)

    padded = np.zeros((branches, layers, length + 1), complex)
    padded[..., :length] = taps[..., low : low + length]
    convolution = padded[..., lags].transpose(1, 0, 2, 3).reshape(layers, -1, len(sources))
    each = convolution @ sources
    mixing = np.concatenate([*each[..., :size], *each[..., size:]], axis=1)

    own, adjoint = layers * size, mixing.conj().T
    gram = adjoint @ mixing
    loading = np.full(len(gram), noise)
    if zero_forcing:
        loading[:own] = _LEAST_NOISE * energy.sum()
    _, inverse, failed = lapack.zposv(gram + np.diag(loading), np.eye(len(gram), own))
    if failed:
        raise np.linalg.LinAlgError("the channel cannot be inverted")
    inverse = inverse.conj().T
    weights = inverse @ adjoint
    # The outputs are (I − inverse·loading) times the sources, plus filtered noise.
    leaks = inverse * loading
    gains = np.maximum(1 - leaks.diagonal().real, 1e-6)
    np.fill_diagonal(leaks, 0)
    errors = ((abs(leaks) ** 2).sum(1) + noise * (abs(weights) ** 2).sum(1)) / gains**2
    weights = (weights / gains[:, None]).reshape(layers, size, branches, -1)
    return Equalizer(weights, low - margin, errors.reshape(layers, size), taps)


@lru_cache(maxsize=16)
def neighbourhood(format: BlockFormat, length: int) -> tuple[int, Array, Array]:
    """For a channel of this length: the window's margin, its convolution pattern, and its sources.

    The pattern gives the tap that joins each column of the window to each transmitted sample, or `length`
    for none. The sources turn independent unit-power values into those samples, the block's own M first.
    """
    period, order = format.period, length - 1
    sent = period if format.cyclic else format.size
    margin = min(max(order - (period - sent), 0), MOST_MARGIN)
    times = np.arange(-margin - order, sent + order + margin)
    lags = np.arange(-margin, sent + order + margin)[:, None] - times
    sources = []
    for block in sorted(set((times // period).tolist()), key=abs):
        rows = np.flatnonzero((times // period == block) & (times % period < sent))
        part = format.shaping[times[rows] % period]
        if block and 0 < len(part) < format.size:
            part = np.linalg.qr(part.conj().T).R.conj().T  # the same covariance, from fewer sources
        if len(part):
            sources.append(np.zeros((len(times), part.shape[1]), complex))
            sources[-1][rows] = part
    return margin, np.where((lags >= 0) & (lags < length), lags, length), np.hstack(sources)


class Method(Protocol):
    """It is duplicated by `copy.deepcopy`, so it should hold little but its statistics."""

    @property
    def start(self) -> int:
        """The first column of a block that it reads."""

    @property
    def span(self) -> int:
        """How many columns it reads."""

    def observe(self, branches: Array, offset: int, blocks: int) -> None:
        """Learns from consecutive blocks, the first at `offset`. All of their columns are there."""

    def equalizer(self) -> Equalizer:
        """The present estimate, up to a mixing of layers. It may raise `LinAlgError`."""


def unmixed(
    equalizer: Equalizer, branches: Array, offset: int, known: Array, period: int
) -> tuple[Equalizer, Array, int]:
    """Removes the mixing of layers, given the extrinsic means of the blocks from `offset` on.

    Returns the new equalizer, its symbols for those of the blocks that it reaches, and their offset.
    """
    symbols, first = equalizer.apply(branches, offset, period)
    late = (first - offset) // period
    symbols, known = symbols[:, max(-late, 0) :], known[:, max(late, 0) :]
    count = min(symbols.shape[1], known.shape[1])
    symbols, known = symbols[:, :count], known[:, :count]
    noise = equalizer.noise.sum(0)
    weighted = (known.conj() / (noise + 0.1 * np.median(noise))).reshape(len(known), -1).T
    gram, cross = (rows.reshape(len(rows), -1) @ weighted for rows in (known, symbols))
    matrix = gram @ np.linalg.inv(cross)
    return equalizer.remixed(matrix), np.tensordot(matrix, symbols, 1), max(first, offset)
