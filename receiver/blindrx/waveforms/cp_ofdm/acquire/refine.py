"""Fits the channel, its slope in time, the noise and each symbol's phase to a window, on soft decisions.

    Y[a, n, k] = exp(jφ[n])·(H[a, k] + t[n]·D[a, k])·s[n, k] + noise of power σ²[a]

t counts symbols from the middle of the window. Each pass takes the posterior mean and variance of every
symbol, and then a Newton step on H and D within the modes of a delay profile.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from blindrx.arrays import Array
from blindrx.dsp.lines import power_of
from blindrx.waveforms.cp_ofdm.delays import Modes
from blindrx.waveforms.cp_ofdm.layout import Cells, Layout

LEAST_NOISE = 1e-7
"""Of a window of unit power; single precision and the modes that are left out allow no less."""
_CHANCE_DEVIATIONS = 2.5  # of a carrier's error power, before it counts as jammed
_SMOOTHED = 33  # symbols that share a phase where noise hides each one's own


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
    cells: Cells
    """With the training in them."""
    signed: bool
    """Whether each symbol's pilots have a sign that must be decided."""
    slope: Array = field(init=False)
    symbols: Array = field(init=False)
    """The posterior means."""
    usable: Array = field(init=False)
    """False for symbols that fit far worse than the rest, such as an unknown preamble."""
    excess: Array = field(init=False)
    """Each carrier's error power, over what white noise would give it."""
    freedom: float = field(init=False, default=1.0)
    """How far each symbol has a phase of its own, from 0 to 1."""
    _variances: Array = field(init=False)
    _slope_power: float = field(init=False, default=1e-5)

    def __post_init__(self) -> None:
        self.channel = self.channel.astype(np.complex64)
        self.slope = np.zeros_like(self.channel)
        self.usable = np.ones(len(self.phases), bool)
        self.excess = np.ones(self.channel.shape[1])

    @property
    def times(self) -> Array:
        return np.arange(len(self.phases), dtype=np.float32) - (len(self.phases) - 1) / 2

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
            # A slope that starts at zero would keep its own prior at zero.
            self._slope_power = max(self._slope_power, (doubt > 0) * 0.6**done / len(self.phases) ** 2)
            self._pass(modes, doubt * 0.6**done)
            settled = np.mean(power_of(self.channel - before) / self.noise[:, None]) < 0.03 / len(self.phases)
            if settled and doubt * 0.6**done < 0.01 * self.layout.alphabet.spacing**2:
                break

    def follow_pilots(self, modes: Modes) -> None:
        """Fits the channel and its slope to the pilots alone, and so needs no start."""
        values, weights = self.cells.values, power_of(self.cells.values)
        self._slope_power = 1 / (self.times @ self.times / len(self.times) + 1) / 16
        for _ in range(2):
            turned, response = self._model()
            self._step(modes, (turned - response * values) * values.conj(), weights, weights)

    def turn(self, by: complex) -> None:
        """Moves a rotation from the symbols into the channel."""
        self.channel, self.slope, self.symbols = self.channel * by, self.slope * by, self.symbols / by

    def restart(self, modes: Modes) -> None:
        """After `reread`: smooths the channel, and finds its slope, on the decisions that were kept."""
        (turned, response), energy = self._model(), power_of(self.symbols) + self._variances
        gradient = turned * self.symbols.conj() - response * energy
        self._step(modes, gradient, energy, energy)

    def reread(self, spectra: Array, phases: Array) -> None:
        """Keeps the decisions, and measures the channel again on the same symbols read with a new timing."""
        self.spectra, self.phases = spectra, phases
        known = self.symbols * (self.usable * np.exp(1j * phases)).astype(np.complex64)[:, None]
        energy = np.sum(power_of(known) + self._variances * self.usable[:, None], axis=0)
        self.channel = np.sum(spectra * known.conj(), axis=1) / (energy + np.float32(1e-3))
        for k in np.flatnonzero(energy == 0):  # an ignored carrier
            self.channel[:, k] = self.channel[:, k - 1]
        self.slope = np.zeros_like(self.channel)

    def _model(self) -> tuple[Array, Array]:
        turned = self.spectra * np.exp(-1j * self.phases).astype(np.complex64)[:, None]
        return turned, self.channel[:, None] + self.times[:, None] * self.slope[:, None]

    def _combine(self, turned: Array, response: Array) -> Array:
        weights = response.conj() * (1 / self.noise).astype(np.float32)[:, None, None]
        gains = np.sum((weights * response).real, axis=0) + 1e-12
        return np.asarray(np.sum(weights * turned, axis=0) * (1 / gains))

    def _decide(self, z: Array, noise: Array) -> None:
        """Sets `symbols` and their variances."""
        values, is_data, _ = self.cells
        means, variances, _ = self.layout.alphabet.soften(z, noise)
        if self.signed:
            signs = np.copysign(1, ((z * values.conj()) @ (1 / noise)).real)
            values = values * np.where(self.training < 0, signs, 1).astype(np.float32)[:, None]
        self.symbols, self._variances = np.where(is_data, means, values), variances * is_data

    def _pass(self, modes: Modes, doubt: float) -> None:
        (values, is_data, is_known), (turned, response) = self.cells, self._model()
        z, noise = self._combine(turned, response), (self.excess / self.gains + doubt).astype(np.float32)
        self._decide(z, noise)
        # Doubtful decisions follow the estimate, and say less about it: this share of known symbols' worth.
        variances, clean = self._variances, np.minimum(2 / self.excess, 1).astype(np.float32)
        doubted = variances.sum(0) / np.maximum(is_data.sum(0), 1).astype(np.float32)
        weights = (is_data * np.clip(1 - doubted / noise, 0.1, 1) + is_known) * clean
        energy = is_data + power_of(values)
        turn = self._turns(
            ((z * self.symbols.conj()) * weights) @ (1 / noise), (weights * energy) @ (1 / noise)
        )
        self.phases = self.phases + turn
        residual = turned * np.exp(-1j * turn).astype(np.complex64)[:, None] - response * self.symbols
        errors, counts = power_of(residual) + power_of(response) * variances, weights.sum(1) + 1e-9
        by_symbol = (1 / self.noise) @ np.sum(errors * weights, axis=2) / counts
        self.usable = by_symbol <= (1.5 + 6 / math.sqrt(len(noise))) * np.median(by_symbol)
        gradient = residual * self.symbols.conj() - response * variances
        # Half of the way from EM's step to Newton's, which can overshoot without bound.
        self._step(modes, gradient, energy * (1 + weights) / 2, energy * weights)
        counted = (is_data | is_known) * self.usable[:, None]
        seen, worth = counted.sum(0) + 1e-9, self.usable @ weights + 1e-9
        by_carrier = np.sum(errors * counted, axis=1) / seen
        # One jammed carrier must not pass for noise on all.
        capped = np.minimum(by_carrier, 4 * np.median(by_carrier, axis=1, keepdims=True))
        self.noise = np.maximum(capped @ worth / worth.sum(), LEAST_NOISE)
        ratio = np.mean(by_carrier / self.noise[:, None], axis=0)
        self.excess = np.maximum(ratio - _CHANCE_DEVIATIONS / np.sqrt(seen), 1)

    def _turns(self, matches: Array, information: Array) -> Array:
        """The change in each symbol's phase. It follows its neighbours, unless they clearly differ."""
        found, times, weights = self.phases + np.angle(matches), self.times, information * self.usable + 1e-9
        if self.usable.sum() < _SMOOTHED / 4:
            return np.asarray(np.angle(matches))
        line = np.polyval(np.polyfit(times, found, 1, w=np.sqrt(weights)), times)
        sums = ndimage.uniform_filter1d([weights * (found - line), weights], _SMOOTHED, mode="constant")
        smooth = line + sums[0] / (sums[1] + 1e-9)
        scatter = 2 * np.mean((weights * (found - smooth) ** 2)[self.usable])  # 1 for noise alone
        self.freedom = max(1 - 1.5 / (float(scatter) + 1e-9), 1 / _SMOOTHED)
        share = np.where(self.usable, self.freedom, 1)
        return np.asarray(smooth + share * (found - smooth) - self.phases)

    def _step(self, modes: Modes, gradient: Array, curvature: Array, information: Array) -> None:
        """All three have a value for each cell."""
        basis = np.array([self.usable, self.times * self.usable], np.float32)
        steps = basis.astype(np.complex64) @ gradient / (basis**2 @ curvature + 1e-6)
        level = np.mean(power_of(self.channel), axis=1) / self.noise + 1e-12
        precision = np.outer(level, [1, self._slope_power])[..., None] * (basis**2 @ information)
        fitted = modes.fit(np.stack([self.channel, self.slope], axis=1) + steps, precision)
        self.channel, self.slope = fitted.astype(np.complex64).swapaxes(0, 1)
        self._slope_power = float(2 * power_of(self.slope).sum() / power_of(self.channel).sum()) + 1e-9
