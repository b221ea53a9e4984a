"""What an acquisition has found, and the tests that it must pass."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import evidence, lock
from blindrx.dsp.decide import TAPS, efficiency
from blindrx.dsp.lines import power_of
from blindrx.waveforms._blocks.acquire import levels
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.equalizer import Equalizer, Method
from blindrx.waveforms._blocks.extrinsic import extrinsic
from blindrx.waveforms._blocks.layout import SPARE_TAPS, BlockLink
from blindrx.waveforms._blocks.taps import fit_taps

_LEAST_END = 0.4  # of a symbol's power, at each end of a block
_MOST_LIKENESS = 0.5  # of two layers
_MOST_RAIL = 3.0  # times the noise on a real alphabet's own rail, that the other may hold
_MOST_GUARD_ERROR = 0.3  # of a symbol's power: a guard of the wrong kind or length has about 1
_GUARD_BLOCKS = 512
_WEAK, _WEAK_BLOCKS = 0.15, 160  # in more noise than this, it takes so many blocks to test each carrier
_BENEFIT, _CHANCE = 2.0, 0.03  # nats that each position may fall short, and that true ones do so beyond that
_UNEVEN = 0.15  # the rms error of the positions' power that a pilot block or a moving channel may explain
_DEVIATIONS = 3.0


@dataclass(frozen=True, eq=False)
class Fit:
    """`equalizer` gives `symbols` from `capture.derotated(frequency)`, from the block at `offset` on.

    For a moving channel it is the equalizer of the capture's middle.
    """

    capture: Capture
    link: BlockLink
    offset: int
    frequency: float
    """Cycles a symbol."""
    equalizer: Equalizer
    symbols: Array
    errors: Array
    """The noise of the symbols: (layers, 1 or blocks, M)."""
    noise: float
    """The power of the noise on each branch, or NaN if a paper's method made the equalizer."""
    motion: Array
    """(terms, branches, layers, L): the taps as a Legendre series in time, from −1 to 1 over the capture."""
    method: Method | None = None
    residual: float = math.inf
    """The power on each branch that the taps left unexplained, if they were fitted to the symbols."""

    @property
    def taps(self) -> Array:
        return self.equalizer.taps

    @cached_property
    def evidence(self) -> float:
        """Nats a symbol, over noise."""
        return float(evidence.of(self.symbols, self.errors, self.link.alphabet)[0].mean())

    @cached_property
    def excess(self) -> Array:
        return levels.excess(self.symbols, self.errors, self.link.alphabet)

    @property
    def efficiency(self) -> float:
        return efficiency(self.link.alphabet.slicer, TAPS, float(np.median(self.equalizer.noise)))

    def taps_at(self, column: float, unit: int) -> Array:
        """(3, branches, layers, L): the taps, and their slope and curvature for each `unit` columns."""
        half = self.capture.columns / 2
        time = min(max(column / half - 1, -1), 1)
        scale = unit / half
        basis = [[1, time, 1.5 * time**2 - 0.5], [0, scale, 3 * time * scale], [0, 0, 3 * scale**2]]
        return np.tensordot(np.array(basis)[:, : len(self.motion)], self.motion, 1)

    def remixed(self, matrix: Array) -> Self:
        """The same fit with layers that are `matrix` times these."""
        return replace(
            self,
            equalizer=self.equalizer.remixed(matrix),
            symbols=np.tensordot(matrix, self.symbols, 1),
            errors=np.tensordot(power_of(matrix), self.errors, 1),
            motion=np.linalg.inv(matrix).T @ self.motion,
        )

    def empty_end(self) -> int:
        """−1 or 1 if the first or the last position of the blocks holds no symbol, else 0.

        One symbol out of step, a block without a precoder fits well but for that.
        """
        powers = power_of(self.symbols[..., [0, -1]]).mean(1)
        noise = self.errors[..., [0, -1]].mean(1)
        ends = (powers - noise + _DEVIATIONS * noise / np.sqrt(self.symbols.shape[1])).min(0)
        return 0 if ends.min() > _LEAST_END else 2 * int(ends.argmin()) - 1

    def verified(self, patient: bool) -> bool:
        """Whether the symbols justify a lock. If `patient`, a longer window can settle any doubt."""
        layers, alphabet = len(self.symbols), self.link.alphabet
        rows = self.symbols.reshape(layers, -1)
        noise = np.broadcast_to(self.errors * self.excess[:, None], self.symbols.shape).reshape(layers, -1)
        fitted = layers * self.link.taps * len(self.motion)
        few = self.link.format.mixes and self.symbols.shape[1] < _WEAK_BLOCKS
        if patient and few and np.median(noise) > _WEAK:
            return False
        if self.empty_end() or not self.positions_hold():
            return False
        if not evidence.verified(rows, noise, alphabet, fitted, patient=patient):
            return False
        if alphabet.is_real and np.median(rows.imag**2 / (noise + 0.02)) > _MOST_RAIL / 4:
            return False  # the median of a Gaussian's square is about half its variance, N/2
        clear = rows / (1 + noise)
        likeness = abs(clear @ clear.conj().T) / rows.shape[1]
        return bool(np.triu(likeness, 1).max() < _MOST_LIKENESS) and self.guard_holds()

    def positions_hold(self) -> bool:
        """Whether every position of the block holds a symbol in its stated noise.

        With a block that is one too long and a guard one too short, some OFDM carriers still fit well. The
        others then hold junk, which is evidence against the symbols; or they lack the power 1 + N.
        """
        alphabet = self.link.alphabet
        blocks = self.symbols.shape[1]
        noise = self.errors * self.excess[:, None]
        sums = evidence.of(self.symbols, noise, alphabet)[0].sum(1)
        if np.minimum(sums + _BENEFIT, 0).sum() < -lock.PROVEN - _CHANCE * sums.size:
            return False
        usual = noise.mean(1)
        misses = power_of(self.symbols).mean(1) / (1 + usual) - 1
        variances = (alphabet.kurtosis - 1 + 2 * usual + usual**2) / ((1 + usual) ** 2 * blocks)
        chance = variances.mean() + (_DEVIATIONS + 2) * np.sqrt(2 * np.mean(variances**2) / variances.size)
        return bool(np.mean(np.minimum(misses, 1) ** 2) < chance + _UNEVEN**2)

    def guard_holds(self) -> bool:
        """Whether the symbols explain the samples that the guards reach as well as they do the others.

        The constellation alone cannot tell. A guard of the wrong kind costs little in MER, one that is too
        long merely drops a symbol, and OFDM that is read a quarter of a block out of step still gives points
        of a square constellation.

        After a matched filter, the residual's power at each phase of the block is Σ d[j]·|ρ[phase − j]|² and
        a constant, where d is the error in each sent sample and ρ the channel's autocorrelation. What soft
        decisions leave is taken off, and the rest is regressed on the whole guard and on each of its ends.
        """
        link, format, period = self.link, self.link.format, self.link.format.period
        if self.residual * period < _MOST_GUARD_ERROR / 2 * power_of(self.taps).sum() / len(self.taps):
            return True  # the whole residual is too small to hold a wrong sample
        known, power = extrinsic(
            self.symbols[:, :_GUARD_BLOCKS], self.errors[:, :_GUARD_BLOCKS], link.alphabet
        )
        offset, length = self.offset - SPARE_TAPS, link.taps + SPARE_TAPS
        fitted = fit_taps(self.capture.derotated(self.frequency), offset, format.encode(known), length)
        taps, count = fitted.taps, fitted.residual.shape[1] - length + 1
        matched = [sum(map(np.correlate, fitted.residual, row)) for row in taps.swapaxes(0, 1)]
        powers = power_of(np.array(matched)).sum(0)
        powers = np.minimum(powers, 20 * powers.mean())  # an impulse must not decide

        spectra = np.fft.fft(taps, 2 * length)
        overlaps = power_of(np.fft.ifft(np.einsum("bkf,bjf->kjf", spectra.conj(), spectra))).sum(0)
        lags = np.fft.fftfreq(2 * length, 0.5 / length).round().astype(int) % period
        spreads = np.array([np.bincount(lags, row, period) for row in overlaps])
        spreads = spreads[:, np.subtract.outer(np.arange(period), np.arange(period)) % period]
        doubts = (1 - power.mean(1)) @ power_of(format.shaping).T
        phases = (fitted.first - offset + np.arange(count)) % period
        powers -= np.einsum("kpj,kj->p", spreads, doubts)[phases]
        guard = np.arange(format.guard) + (0 if format.cyclic else format.size)
        for part in (guard, guard[:1], guard[-1:]):
            gains = spreads[..., part].sum((0, 2))[phases]
            gains -= gains.mean()
            # A channel as long as the block spreads the guard evenly, and leaves the slope uncertain.
            doubt = _DEVIATIONS * powers.std() * np.linalg.norm(gains)
            if gains @ powers > _MOST_GUARD_ERROR * gains @ gains + doubt:
                return False
        return True
