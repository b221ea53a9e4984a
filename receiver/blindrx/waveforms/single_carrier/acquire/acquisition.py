"""Blind acquisition on one window: clock, CMA, carrier, soft decisions, the best delay, and feedback."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import fir, lock
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import rotation
from blindrx.waveforms.single_carrier.acquire import cma, dfe
from blindrx.waveforms.single_carrier.acquire.carrier import bpsk_frequency, find_carrier
from blindrx.waveforms.single_carrier.acquire.clock import Clock, Grid
from blindrx.waveforms.single_carrier.acquire.refine import Fit, clock_stretch, follow_wander, refine
from blindrx.waveforms.single_carrier.acquire.wiener import Design, Designer, estimate_channel

_HOPELESS_MISFIT = 0.8
_LARGEST_CARRIER, _PATIENT_SYMBOLS = 0.105, 2000
_CLOSED_KURTOSIS = 1.7  # noise has 2, and dense QAM with a barely open eye 1.5


@dataclass(frozen=True)
class Acquired:
    """Symbol n of the window is made from the columns of `grid` that start at n."""

    alphabet: Alphabet
    symbol_rate: float
    start: int
    grid: Grid
    frequency: float
    carrier: Samples
    """The gain of each of the window's symbols at the equalizer's output."""
    decided: Array
    design: Design
    channel: Samples

    @cached_property
    def arrival(self) -> float:
        """Samples from the start of a symbol's window to the middle of its energy."""
        energy = np.sum(np.abs(self.channel) ** 2, axis=(0, 1)) ** 2
        centre = np.average(np.arange(len(energy)), weights=energy + 1e-30) - len(energy) / 2
        return float(centre + self.design.taps.shape[1] - 2 * self.design.shift)


class Acquisition:
    """One attempt. The stages replace `grid`, `branches`, `basis` and `fit` by better ones."""

    def __init__(self, window: Samples, clock: Clock, alphabet: Alphabet, lags: int) -> None:
        self._window, self._clock, self._alphabet, self._lags = window, clock, alphabet, lags
        self._removed = 0.0  # the frequency taken out of the branches, in cycles per symbol
        self._grid = Grid.covering(window.shape[1], clock.error)
        if alphabet.is_real:
            self._removed = bpsk_frequency(self._grid.branches(window), clock.carrier)
        self._sample()

    def run(self, start: int, symbol_rate: float) -> Acquired | None:
        """`start` is the index of the window's first sample."""
        fit = self._open_eye()
        if fit is None or self._is_ambiguous(fit.frequency):
            return None
        for _ in range(3):
            before = fit.error
            fit = self._best_delay(follow_wander(self._basis, self._alphabet, self._correct_clock(fit)))
            if fit.error > 0.9 * before:
                break
        return self._conclude(fit, start, symbol_rate)

    def _is_ambiguous(self, frequency: float) -> bool:
        """8PSK fits as well, with wrong symbols, an eighth of the rate away. More samples may show which."""
        alias_is_plausible = 1 / self._alphabet.symmetry - abs(frequency) < _LARGEST_CARRIER
        return alias_is_plausible and not self._clock.carrier and self._grid.symbols < _PATIENT_SYMBOLS

    def _branches_at(self, delay: float) -> Samples:
        branches = self._grid.branches(self._window, delay)
        if self._removed:
            branches = branches * rotation(-self._removed, branches.shape[1])
            branches[1::2] *= np.complex64(np.exp(-1j * np.pi * self._removed))
        return branches

    def _sample(self) -> None:
        self._branches = self._branches_at(0.0)
        self._basis = cma.whiten(self._branches, self._lags)

    def _open_eye(self) -> Fit | None:
        alphabet, best = self._alphabet, None
        candidates = cma.constant_modulus(self._basis, len(self._branches), real=alphabet.is_real)
        for weights in candidates[:3]:
            z = weights @ self._basis.regressors
            if not np.mean(np.abs(z) ** 4) < _CLOSED_KURTOSIS:
                break
            frequency, carrier = find_carrier(z, alphabet, 0.0 if self._removed else self._clock.carrier)
            fit = refine(
                self._basis, alphabet, weights, carrier, frequency, min(0.03, alphabet.spacing**2 / 6)
            )
            if best is None or fit.likelihood > best.likelihood:
                best = fit
            if lock.misfit(best.symbols, alphabet) < lock.ACQUIRED_MISFIT:
                break
        return best

    def _refit(self, fit: Fit, decisions: Array) -> Fit:
        weights = self._basis.correlate(decisions * fit.carrier)
        return refine(self._basis, self._alphabet, weights, fit.carrier, fit.frequency, fit.error)

    def _correct_clock(self, fit: Fit) -> Fit:
        taps = (self._basis.to_taps @ fit.weights).reshape(-1, self._lags)
        slope = fir.apply(4 * (self._branches_at(0.125) - self._branches_at(-0.125)), taps) / fit.carrier
        stretch = clock_stretch(self._basis, fit, slope)
        if not 0 < abs(stretch) * self._grid.symbols < 2:
            return fit
        self._grid = self._grid.stretched(stretch)
        self._sample()
        return self._refit(fit, fit.decisions)

    def _best_delay(self, fit: Fit) -> Fit:
        """CMA settles on whichever delay was nearest. The decisions show what every other one would give."""
        for _ in range(3):
            designer = Designer(self._branches, fit.decisions * fit.carrier, self._lags)
            design = designer.design(feedback=False)
            if not design.shift:
                break
            targets = np.roll(fit.decisions * fit.carrier, design.shift)
            carrier = fit.carrier[np.clip(np.arange(len(targets)) - design.shift, 0, len(targets) - 1)]
            moved = self._refit(fit._replace(carrier=carrier), targets / carrier)
            if moved.likelihood < fit.likelihood:
                break
            fit = moved
        return fit

    def _conclude(self, fit: Fit, start: int, symbol_rate: float) -> Acquired | None:
        alphabet, lags = self._alphabet, self._lags
        if alphabet.is_psk and lock.misfit(fit.symbols, alphabet) > _HOPELESS_MISFIT:
            return None
        self._removed += fit.frequency
        branches = self._branches_at(0.0)
        carrier = fit.carrier * rotation(-fit.frequency, len(fit.carrier))
        decisions, symbols, noise = fit.decisions, fit.symbols, fit.error / (1 - fit.error)
        design = Designer(branches, decisions * carrier, lags).design(feedback=False, shift=0)
        design = design._replace(noise=max(design.noise, noise))
        if dfe.linear_errs(noise, alphabet):
            found = dfe.acquire_feedback(branches, carrier, decisions, noise, lags, alphabet)
            if found and lock.misfit(found[1], alphabet) < 0.8 * lock.misfit(symbols, alphabet):
                design, symbols, decisions = found
        if not (math.isfinite(design.noise) and lock.verified(symbols, alphabet, design.taps.size)):
            return None
        channel = estimate_channel(branches, decisions * carrier, lags)
        grid = self._grid._replace(first=self._grid.first + 2 * design.shift * self._grid.step)
        # The tracker's oscillator starts at the moved window.
        turned = carrier * np.complex64(np.exp(2j * np.pi * self._removed * design.shift))
        hard = alphabet.decide(decisions)
        return Acquired(alphabet, symbol_rate, start, grid, self._removed, turned, hard, design, channel)
