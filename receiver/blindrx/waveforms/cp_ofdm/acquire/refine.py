"""Fits the channel, its slope in time, the noise and each symbol's phase to a window, on soft decisions.

    Y[a, n, k] = exp(jφ[n])·(H[a, k] + t[n]·D[a, k])·s[n, k] + noise of power σ²[a]

t counts symbols from the middle of the window. Each pass takes the posterior mean and variance of every
symbol, and then a Newton step on H and D within the modes of a delay profile.
"""

from dataclasses import dataclass, field

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp.lines import power_of
from blindrx.waveforms.cp_ofdm.delays import Modes
from blindrx.waveforms.cp_ofdm.layout import Layout

LEAST_NOISE = 1e-7
"""Of a window of unit power; single precision and the modes that are left out allow no less."""


@dataclass
class Fit:
    layout: Layout
    spectra: Array
    """(antennas, symbols, K)."""
    channel: Array
    noise: Array
    """(antennas,)."""
    phases: Array
    training: Array
    """For each symbol, which training symbol it is, or -1 for data."""
    slope: Array = field(init=False)
    symbols: Array = field(init=False)
    """The posterior means."""
    usable: Array = field(init=False)
    """False for symbols that fit far worse than the rest, such as an unknown preamble."""
    excess: Array = field(init=False)
    """Each carrier's error power, over what white noise would give it."""
    _slope_power: float = field(init=False, default=1e-5)

    def __post_init__(self) -> None:
        self.slope = np.zeros_like(self.channel)
        self.usable = np.ones(len(self.phases), bool)
        self.excess = np.ones(self.channel.shape[1])

    @property
    def times(self) -> Array:
        return np.arange(len(self.phases)) - (len(self.phases) - 1) / 2

    @property
    def gains(self) -> Array:
        """The SNR of each carrier."""
        return (1 / self.noise) @ power_of(self.channel) + 1e-12

    def equalized(self) -> Array:
        """(symbols, K)."""
        return self._combine(*self._model())

    def improve(self, modes: Modes, passes: int, doubt: float = 0.0) -> None:
        """`doubt` is noise added to the first decisions, to allow for the error of the start."""
        for done in range(passes):
            before = self.channel
            self._pass(modes, doubt * 0.6**done)
            settled = np.mean(power_of(self.channel - before) / self.noise[:, None]) < 0.03 / len(self.phases)
            if settled and doubt * 0.6**done < 0.01 * self.layout.alphabet.spacing**2:
                break

    def reread(self, spectra: Array, phases: Array) -> None:
        """Keeps the decisions, and measures the channel again on the same symbols read with a new timing."""
        self.spectra, self.phases = spectra, phases
        known = self.symbols * (self.usable * np.exp(1j * phases))[:, None]
        measured = np.sum(spectra * known.conj(), axis=1) / (np.sum(power_of(known), axis=0) + 1e-3)
        self.channel, self.slope = measured, np.zeros_like(measured)

    def _model(self) -> tuple[Array, Array]:
        turned = self.spectra * np.exp(-1j * self.phases)[:, None]
        return turned, self.channel[:, None] + self.times[:, None] * self.slope[:, None]

    def _combine(self, turned: Array, response: Array) -> Array:
        weights = response.conj() / self.noise[:, None, None]
        gains = np.sum((weights * response).real, axis=0) + 1e-12
        return np.asarray(np.sum(weights * turned, axis=0) / gains)

    def _decide(self, z: Array, noise: Array) -> Array:
        """Sets `symbols`, and returns their variances."""
        layout, pilots = self.layout, self.layout.piloted
        means, variances, _ = layout.alphabet.soften(z, noise)
        signs = np.copysign(1, (z[:, pilots] @ (layout.pilots.conj() / noise)[pilots]).real)
        means[:, pilots], variances[:, pilots] = np.outer(signs, layout.pilots[pilots]), 0
        known = self.training >= 0
        means[known], variances[known] = layout.training[self.training[known]], 0
        self.symbols = means
        return variances

    def _pass(self, modes: Modes, doubt: float) -> None:
        turned, response = self._model()
        z, gains = self._combine(turned, response), self.gains
        noise = self.excess / gains + doubt
        variances = self._decide(z, noise)
        # Doubtful decisions follow the estimate, and say less about it: this share of known symbols' worth.
        worth = np.clip(1 - variances.mean(0) / noise, 0.1, 1) * np.minimum(2 / self.excess, 1)
        turn = np.angle((z * self.symbols.conj()) @ (worth / noise))
        self.phases = self.phases + turn
        residual = turned * np.exp(-1j * turn)[:, None] - response * self.symbols
        errors = power_of(residual) + power_of(response) * variances
        by_symbol = (errors @ worth / self.noise[:, None]).sum(0)
        self.usable = by_symbol < (1.5 + 6 / np.sqrt(len(worth))) * np.median(by_symbol)
        self._step(modes, residual * self.symbols.conj() - response * variances, worth)
        by_carrier = self.usable @ errors / self.usable.sum()
        # One jammed carrier must not pass for noise on all.
        capped = np.minimum(by_carrier, 4 * np.median(by_carrier, axis=1, keepdims=True))
        self.noise = np.maximum(capped @ worth / worth.sum(), LEAST_NOISE)
        ratio = np.mean(by_carrier / self.noise[:, None], axis=0)
        self.excess = np.maximum(ratio - 2 / np.sqrt(self.usable.sum()), 1)

    def _step(self, modes: Modes, gradient: Array, worth: Array) -> None:
        times = self.times * self.usable
        basis = np.array([self.usable, times])
        counts = np.array([self.usable.sum(), times @ times + 1e-9])
        known = counts[:, None] * np.maximum(power_of(self.layout.pilots), 1)
        # Half of the way from EM's step to Newton's, which can overshoot without bound.
        information = known * (1 + worth) / 2
        measured = np.stack([self.channel, self.slope], axis=1) + basis @ gradient / information
        information = known * worth
        level = np.mean(power_of(self.channel), axis=1) / self.noise + 1e-12
        priors = np.outer(level, [1, self._slope_power])
        self.channel, self.slope = modes.fit(measured, priors[..., None] * information).swapaxes(0, 1)
        self._slope_power = float(2 * power_of(self.slope).sum() / power_of(self.channel).sum()) + 1e-9
