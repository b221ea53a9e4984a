"""What ties the carriers together: the channel's paths lie within about one prefix.

A *profile* is the power expected at each delay. It fixes the covariance of the channel across carriers,
whose leading eigenvectors are the *modes* in which the channel is fitted and tracked. To bound the cost
at any FFT size, wide signals are cut into overlapping bands, each with modes of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from blindrx.arrays import Array, Samples
from blindrx.dsp.lines import power_of
from blindrx.waveforms.cp_ofdm.layout import Layout

_BAND, _OVERLAP = 96, 16
_WEAKEST_MODE = 1e-7  # of the channel's energy
_UNSEEN_PATHS = 5e-4  # likewise
_TAP_RIDGE = 1e-4


class Modes(NamedTuple):
    """Band b reads carriers spans[b, 0:2] and gives the channel on carriers spans[b, 2:4]."""

    spans: Array
    basis: Array
    """(bands, modes, carriers read). Coefficients of unit power make a channel of unit power."""

    def coefficients(self, measured: Array, precision: Array) -> Array:
        """(..., bands, modes): their MMSE estimate from (..., K) measurements.

        `precision` is the channel's mean power over each measurement's variance.
        """
        read = self.spans[:, :1] + np.arange(self.basis.shape[2])
        weighted = self.basis.conj() * precision[..., read][..., None, :]
        gram = weighted @ self.basis.mT + np.eye(self.basis.shape[1])
        return np.asarray(np.linalg.solve(gram, weighted @ measured[..., read][..., None])[..., 0])

    def freedom(self, precision: float) -> float:
        """How many complex parameters a fit has in effect, at this precision on every carrier."""
        information = precision * power_of(self.basis).sum(2)
        return float(
            np.mean(information / (1 + information))
            * self.basis.shape[1]
            * self.spans[-1, 1]
            / self.basis.shape[2]
        )

    def fit(self, measured: Array, precision: Array) -> Array:
        """The channel that `coefficients` make."""
        bands = (self.coefficients(measured, precision)[..., None, :] @ self.basis)[..., 0, :]
        band = np.repeat(np.arange(len(self.spans)), self.spans[:, 3] - self.spans[:, 2])
        return np.asarray(bands[..., band, np.arange(len(band)) - self.spans[band, 0]])


class Drift(NamedTuple):
    """The part of a channel's slope that is carrier and clock offset."""

    turn: float
    """Turns per symbol."""
    clock: float
    """What to add to the step."""
    clock_error: float
    """Its standard deviation if the slope came from one unit of Σt²."""


def _spans(count: int) -> Array:
    if count <= _BAND:
        return np.array([[0, count, 0, count]], np.int64)
    edges = np.linspace(0, count, math.ceil(count / (_BAND - 2 * _OVERLAP)) + 1).astype(np.int64)
    firsts = np.clip(edges[:-1] - _OVERLAP, 0, count - _BAND)
    return np.stack([firsts, firsts + _BAND, edges[:-1], edges[1:]], axis=1)


class Delays:
    """Profiles are arrays over `grid`: every half sample, from about −L to 2L."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.spans = _spans(len(layout.used))
        prefix, size = layout.prefix, layout.fft_size
        margin, reach = (min(max(most, 3), (size - prefix) / 2) for most in (prefix / 4, prefix))
        self._steps = np.arange(-int(2 * reach), int(2 * (prefix + reach)))
        self.grid = self._steps / 2
        inside = abs(self.grid - prefix / 2) <= prefix / 2
        near = (self.grid >= -int(2 * margin) / 2) & (self.grid < int(2 * (prefix + margin)) / 2)
        self.flat = np.where(inside, 1.0, 0.02 * near) / inside.sum()
        self._shifts = np.unique(np.linspace(-prefix, prefix, 129).round())
        self._filled = np.arange(layout.used[0], layout.used[-1] + 1)
        taper = np.hanning(len(self._filled) + 2)[1:-1]
        self._centring = layout.delayed(-prefix / 2)
        self._taper = taper * np.exp(-1j * np.pi * self._filled * prefix / size)

    def guesses(self, mean: float) -> list[Array]:
        """Profiles worth trying for a channel of that mean delay: three that decay, and a flat one."""
        profiles = [self.flat]
        for decay in np.array([0.04, 0.1, 0.2]) * max(self._layout.prefix, 8):
            after = self.grid - (mean - decay)
            shape = np.exp(-np.maximum(after / decay, -after / max(decay / 3, 0.35)))
            profiles.append(shape / shape.sum() + 3e-4 * self.flat)
        return profiles

    def measure(self, channel: Array) -> Array:
        """The profile of an (antennas, K) channel."""
        used = self._layout.used
        filled = np.array([np.interp(self._filled, used, row) for row in channel * self._centring])
        return self._profile(filled)

    def from_pilots(self, channel: Array) -> Array:
        """Likewise where only the pilots' carriers have a value, which repeats each path further on."""
        filled = np.zeros((len(channel), len(self._filled)), complex)
        filled[:, self._layout.used - self._filled[0]] = channel * self._centring
        profile = self._profile(filled) * self.flat
        return np.asarray(profile / (profile.sum() + 1e-300))

    def _profile(self, filled: Array) -> Array:
        paths = power_of(fft.ifft(filled * self._taper, 2 * self._layout.fft_size)).sum(0)
        # Noise lies at every delay. Its lower quartile is 0.29 of its mean, and little is 4 times that.
        floor = min(4 / 0.29 * np.partition(paths, len(paths) // 4)[len(paths) // 4], 0.01 * paths.max())
        profile = np.maximum(paths.take(self._steps, mode="wrap") - floor, 0) + 1e-30 * self.flat
        return np.asarray(profile / profile.sum())

    def widened(self, profile: Array) -> Array:
        """A measured profile, with room for paths that are faded now."""
        return np.asarray(profile + _UNSEEN_PATHS * self.flat)

    def best_shift(self, profile: Array) -> int:
        """How many samples later the FFT window should start."""
        prefix, paths = self._layout.prefix, np.flatnonzero(profile > 1e-7)
        apart = self.grid[paths] - prefix / 2 - self._shifts[:, None]
        # Interference grows with the distance outside the prefix. Of harmless places, the middle is best.
        harm = np.maximum(abs(apart) - prefix / 2, 0) + 0.004 * apart**2 / prefix
        return int(self._shifts[np.argmin(harm @ profile[paths])])

    def drift(self, channel: Array, slope: Array, noise: Array) -> Drift:
        """Fits slope = j2π·(turn − k·clock·P/M)·channel."""
        layout, conjugate = self._layout, channel.conj() / noise[:, None]
        weights, rates = (conjugate * channel).real.sum(0) + 1e-12, (conjugate * slope).imag.sum(0)
        middle = weights @ layout.used / weights.sum()
        apart = layout.used - middle
        spread = weights @ apart**2 + 1e-12
        tilt, scale = rates @ apart / spread, layout.fft_size / (2 * np.pi * layout.period)
        turn = (rates.sum() / weights.sum() - tilt * middle) / (2 * np.pi)
        return Drift(float(turn), float(-tilt * scale), scale / math.sqrt(2 * spread))

    def taps(self, channel: Array) -> Samples:
        """(antennas, 1, taps) from a little before delay 0: the least-norm taps with this response.

        Conjugate gradients need only FFTs, so that the largest sizes take milliseconds.
        """
        size, bins = self._layout.fft_size, self._layout.used % self._layout.fft_size
        whole = (self._steps % 2 == 0) & (self.flat > 0)
        delays, weights = self._steps[whole] // 2 % size, self.flat[whole] / self.flat[whole].sum()

        def to_taps(values: Array) -> Array:
            spectrum = np.zeros(size, complex)
            spectrum[bins] = values
            return np.asarray(fft.ifft(spectrum, norm="forward")[delays] * weights)

        def gram(values: Array) -> Array:
            response = np.zeros(size, complex)
            response[delays] = to_taps(values)
            return np.asarray(fft.fft(response)[bins] + _TAP_RIDGE * values)

        system = LinearOperator((len(bins), len(bins)), gram, dtype=complex)
        rows = [to_taps(cg(system, row.astype(complex), rtol=1e-3, maxiter=40)[0]) for row in channel]
        return np.array(rows, np.complex64)[:, None]

    def covariance(self, profile: Array, first: int, last: int) -> Array:
        """Of a unit-power channel with that profile, on the used carriers `first` to `last`."""
        spread = np.bincount(self._steps % (2 * self._layout.fft_size), profile, 2 * self._layout.fft_size)
        carriers = self._layout.used[first:last]
        return np.asarray(fft.fft(spread / profile.sum())[np.subtract.outer(carriers, carriers)])

    def modes(self, profile: Array) -> Modes:
        found: dict[bytes, tuple[Array, Array]] = {}  # most bands have the same gaps, and so the same modes
        bands = []
        for first, last, _, _ in self.spans:
            gaps = np.diff(self._layout.used[first:last]).tobytes()
            if gaps not in found:
                powers, vectors = np.linalg.eigh(self.covariance(profile, first, last))
                found[gaps] = powers[::-1], vectors[:, ::-1]
            bands.append(found[gaps])
        width = len(bands[0][0])
        count = max(int(np.sum(powers > _WEAKEST_MODE * width)) for powers, _ in bands)
        basis = [(vectors * np.sqrt(np.maximum(powers, 1e-12)))[:, :count].T for powers, vectors in bands]
        return Modes(self.spans, np.array(basis))
