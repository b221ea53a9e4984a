"""The place in the frame, the carrier offset and the clock error, before the channel is known."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from blindrx.arrays import Array, Samples
from blindrx.dsp.lines import power_of, vertex
from blindrx.waveforms.cp_ofdm.acquire.guards import MOST_CLOCK_ERROR
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing, read_symbols, turned
from blindrx.waveforms.cp_ofdm.layout import Cells, Layout

_LAGS = 3  # distances between pilots that are tried, in frequency and in time
_CARRIER_GROUPS = 128
_LEFT_BY_GUARDS = 0.5  # samples in a symbol: a larger clock error shows in the lag of the prefix


def fractional_offset(layout: Layout, window: Samples, timing: Timing, count: int) -> float:
    """The carrier offset in cycles a sample, modulo the spacing, where no prefix shows it.

    Off tune, each bin is a sum of many cells, and so nearer to Gaussian: its kurtosis is least on tune.
    """
    trials, size, scores = 8, layout.fft_size, []
    for n in range(trials):
        tuned = replace(timing, frequency=n / (trials * size))
        power = power_of(read_symbols(layout, window, tuned, count, np.arange(size)))
        scores.append(-np.sum(power**2 / (power.mean(1, keepdims=True) + 1e-30)))
    return math.remainder(vertex(np.array(scores), int(np.argmax(scores))) / trials, 1) / size


class Place(NamedTuple):
    shift: int
    """The whole number of carriers by which the spectra are off."""
    row: int
    """Of the first symbol."""


class Placer:
    """Finds the place of (antennas, symbols, M) spectra in frequency and in the pattern."""

    def __init__(self, layout: Layout) -> None:
        self._layout, size = layout, layout.fft_size
        reach = min(max(size // 8, 4), size // 2 - 1)
        self._shifts = np.arange(-reach, reach + 1)
        self._pilots = np.zeros((layout.rows, size), np.complex64)
        self._filled = np.zeros((layout.rows, size))
        self._pilots[:, layout.used] = layout.cells.values * np.exp(2j * np.pi * layout.turns[:, None])
        self._filled[:, layout.used] = ~layout.cells.is_known | (layout.cells.values != 0)
        # How often two pilots are so many symbols, or so many carriers, apart.
        pairs = fft.irfft2(power_of(fft.rfft2(self._pilots != 0)), self._pilots.shape).round()
        across, along = pairs[0, 1 : size // 2], np.roll(pairs[:, 0], -1)[:16]
        self._lags = [(0, int(n) + 1) for n in np.flatnonzero(across > across.max() / 2)[:_LAGS]]
        if layout.is_regular:  # else a carrier offset turns each pair by an angle of its own
            self._lags += [(int(n) + 1, 0) for n in np.flatnonzero(along)[: _LAGS + 1]]

    def find(self, bins: Array) -> Place:
        """The right place has the least power in the empty cells, and pilots that agree with each other."""
        layout, power = self._layout, power_of(bins).mean(0)
        mean, count = power.mean(0), len(power)
        level = np.log(mean + 1e-5 * mean.mean())
        score = self._correlate(level[None], self._filled.max(0, keepdims=True)).real - 0.02 * abs(
            self._shifts
        )
        if layout.rows == 1:
            score = score + self._steady_pilots(bins, float(mean.mean()))
        else:
            # In nats, a bin's mean power counts about √count times, since the channel varies it too.
            score = math.sqrt(count) * score + self._pilot_pairs(bins / np.sqrt(mean + 0.3 * mean.mean()))
            unusual = np.minimum(power / (mean + 0.3 * mean.mean()), 3)
            score += self._correlate(unusual - unusual.mean(0), self._filled - self._filled.mean(0)).real
        row, column = np.unravel_index(score.argmax(), score.shape)
        return Place(int(self._shifts[column]), int(row))

    def _correlate(self, seen: Array, template: Array) -> Array:
        """(rows, shifts): Σ seen[n, k + shift]·conj(template[n + row, k])."""
        rows = len(template)
        folded = np.pad(seen, ((0, -len(seen) % rows), (0, 0))).reshape(-1, *template.shape).sum(0)
        match = fft.ifft2(fft.fft2(folded) * fft.fft2(template).conj())
        return np.asarray(match[-np.arange(rows)][:, self._shifts])

    def _pilot_pairs(self, bins: Array) -> Array | float:
        """Y·conj(Y') of two pilots that are near each other needs no channel, and so adds up."""
        score: Array | float = 0.0
        for symbols, carriers in self._lags:
            template = np.roll(self._pilots, (-symbols, -carriers), (0, 1)) * self._pilots.conj()
            later = np.roll(bins[:, symbols:], -carriers, 2)
            seen = np.sum(later * bins[:, : later.shape[1]].conj(), axis=0)
            if seen.size:
                chance = power_of(seen).mean() * power_of(template).sum() * max(len(seen) / len(template), 1)
                score = score + power_of(self._correlate(seen, template)) / (chance + 1e-30)
        return score

    def _steady_pilots(self, bins: Array, power: float) -> Array | float:
        pilots = self._layout.used[self._layout.piloted][:64]
        if not len(pilots):
            return 0.0
        change = np.sum(bins[:, 1:] * bins[:, :-1].conj(), axis=0)
        change /= np.mean(abs(change), axis=0) + 0.1 * power
        score = 2 * abs(change.mean(0).take(self._shifts[:, None] + pilots, mode="wrap").mean(1)) ** 2
        if len(pilots) > 1:  # a polarity is common to all pilots, and so cancels here
            chosen = change[:256, (self._shifts[:, None] + pilots) % change.shape[1]]
            together = abs(chosen.sum(2)) ** 2 - np.sum(abs(chosen) ** 2, axis=2)
            score += 2 * together.mean(0) / (len(pilots) - 1)
        return np.asarray(score)


def combine_blindly(spectra: Array) -> tuple[Array, Array]:
    """Joins each carrier's antennas along their principal direction: (symbols, K), and (antennas, K)."""
    if len(spectra) == 1:
        return spectra[0], np.ones((1, spectra.shape[2]))
    by_carrier = spectra.transpose(2, 0, 1)
    directions = np.linalg.eigh(by_carrier @ by_carrier.conj().transpose(0, 2, 1))[1][..., -1].T
    return np.einsum("ak,ank->nk", directions.conj(), spectra), directions


def without_modulation(layout: Layout, symbols: Array, cells: Cells) -> Array:
    """`Alphabet.strip` of (symbols, K), each carrier at its own scale. Empty and ignored cells give 0."""
    sent = np.sum(cells.is_data + power_of(cells.values), axis=0, dtype=np.float32)
    is_filled = cells.is_data | (cells.values != 0)
    unit = symbols * np.sqrt(sent / (np.sum(power_of(symbols) * is_filled, axis=0) + 1e-30))
    stripped, at = layout.alphabet.strip(unit) * cells.is_data, np.nonzero(cells.values)
    pilots = unit[at] * cells.values[at].conj()
    stripped[at] = np.minimum(abs(unit[at]), 2) * turned(
        layout.alphabet.harmonic / (2 * np.pi) * np.angle(pilots)
    )
    return np.asarray(stripped)


def residual_rates(layout: Layout, symbols: Array, cells: Cells) -> tuple[float, float]:
    """The turns per symbol and the clock error that are left in (symbols, K).

    Without its modulation, carrier k is a tone at m·(turn − k·clock·P/M). This finds the straight line
    through those tones.
    """
    raised, length = without_modulation(layout, symbols, cells), 4 * len(symbols)
    raised /= np.sqrt(np.mean(power_of(raised), axis=0)) + 1e-30
    tones = power_of(fft.fft(raised.T, length))
    groups = np.arange(0, len(layout.used), -(-len(layout.used) // _CARRIER_GROUPS))
    tones = np.add.reduceat(tones, groups)
    carriers = np.add.reduceat(layout.used, groups) / np.diff(groups, append=len(layout.used))
    per_turn = layout.alphabet.harmonic * length
    clock_step = layout.fft_size / (per_turn * layout.period * layout.outermost)
    reach = int(min(MOST_CLOCK_ERROR, _LEFT_BY_GUARDS / layout.fft_size) / clock_step)
    slopes, offsets = np.arange(-reach, reach + 1), np.arange(-(length // 5), length // 5 + 1)
    lines = np.lib.stride_tricks.sliding_window_view(np.tile(tones, 2), len(offsets), axis=1)
    firsts = (offsets[0] - np.round(np.outer(slopes, carriers) / layout.outermost).astype(int)) % length
    score = np.array([lines[np.arange(len(groups)), first].sum(0) for first in firsts])
    row, column = np.unravel_index(score[:, 1:-1].argmax(), (len(slopes), len(offsets) - 2))
    slope = vertex(score[:, column + 1], int(row)) - reach if 0 < row < 2 * reach else slopes[row]
    return float(offsets[0] + vertex(score[row], int(column) + 1)) / per_turn, float(slope * clock_step)
