"""Second-order statistics of y = h * w + v, for white symbols w of unit power.

With the window y(n) of `notation`, R_d = E[y*(n) yᵀ(n − d)] and R = R_0, the conjugate of the paper's C_2y.
Subscripts x and v mean signal and noise. p_d = E[y*(n) w(n − d)] is a conjugated column of the channel
matrix. The paper rests on p_0 being zero except in the newest frame, where it is the first tap, h*(0).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from blindrx.arrays import Array
from blindrx.waveforms.single_carrier.paper.notation import as_rows, channel_matrix, whole, windows

FLOOR = 1e-10
"""Eigenvalues below this share of the input's power count as zero."""
_CHUNK = 2048


def colour_filter(noise_colour: ArrayLike | None) -> Array:
    """The moving-average filter that colours the noise, scaled to unit energy."""
    taps = np.asarray([1] if noise_colour is None else noise_colour, np.complex128)
    if taps.ndim != 1 or not 0 < np.linalg.norm(taps) < np.inf:
        raise ValueError("noise_colour should be a list of finite filter taps, not all zero")
    return taps / np.linalg.norm(taps)


def correlate(flat: Array, size: int, stride: int, delays: int) -> Array:
    """Σ y*(n) [y(n − delays) ... y(n)]ᵀ (eq. 38; overlaps count once), over the n with that much past."""
    reach = delays * stride
    long = windows(flat, size + reach, stride)
    total = np.zeros((size, size + reach), np.complex128)
    for start in range(0, len(long), _CHUNK):
        part = np.array(long[start : start + _CHUNK], np.complex128)
        total += part[:, reach:].conj().T @ part
    return total


def _noise_correlation(colour: Array, antennas: int, rows: int, columns: int) -> Array:
    """What `correlate` gives on average for unit noise, independent between antennas."""
    instants = np.arange(columns // antennas)
    lags = instants - instants[(columns - rows) // antennas :, None]
    middle = len(colour) - 1
    values = np.correlate(colour, colour, "full")[(lags + middle).clip(0, 2 * middle)]
    return np.kron(np.where(abs(lags) <= middle, values, 0), np.eye(antennas))


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that the direct equalizers know. Build it with `estimate` or `exact`.

    Of its members, `order`, `max_delay` and `noise_power` are public. The others are in window order.
    """

    correlation: Array
    colour: Array
    antennas: int
    oversampling: int
    symbols: float
    """How many windows were averaged; infinite for exact statistics."""
    given_noise_power: float | None = None
    channel_order: int | None = None
    first_tap: Array | None = None
    loading: float = 0.0

    @classmethod
    def estimate(
        cls,
        samples: ArrayLike,
        order: int,
        oversampling: int = 2,
        *,
        channel_order: int | None = None,
        noise_power: float | None = None,
        noise_colour: ArrayLike | None = None,
        first_tap: ArrayLike | None = None,
        loading: float = 0.0,
    ) -> Self:
        """From (n,) or (antennas, n) samples, for equalizers that span `order` + 1 symbols.

        What is not given is estimated: the channel's order in symbols, the noise power of one sample, and
        the channel's first `oversampling` taps, which fix the output's gain and phase. `noise_colour` is
        the filter that coloured the noise; by default it is white.

        `loading` is not in the paper. It adds that share of the power to the diagonal of whatever is
        inverted, which leaves some interference, but hides weak precursors of the first tap.
        """
        rows = as_rows("samples", samples)
        stride = len(rows) * whole("oversampling", oversampling, 1)
        size, count = (whole("order", order, 0) + 1) * stride, rows.shape[1] // oversampling - order
        if stride < 2:
            raise ValueError("second-order methods need oversampling of 2 or more, or several antennas")
        if count < size:
            raise ValueError(f"order {order} needs at least {(size + order) * oversampling} samples")
        if not np.isfinite(rows).all() or not rows.any():
            raise ValueError("the samples are all zero, or hold NaN or Inf")
        for name, value in ("noise_power", noise_power), ("loading", loading):
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} = {value}: it should be finite and not negative")
        first = None if first_tap is None else as_rows("first_tap", first_tap).T.ravel().astype(complex)
        if first is not None and (len(first) != stride or not 0 < np.linalg.norm(first) < np.inf):
            shape = len(rows), int(oversampling)
            raise ValueError(f"first_tap should be {shape} finite numbers, not all zero")
        delays = order + (order + 1 if channel_order is None else whole("channel_order", channel_order, 0))
        correlation = correlate(np.pad(rows.T.ravel(), (delays * stride, 0)), size, stride, delays) / count
        colour = colour_filter(noise_colour)
        given = noise_power, channel_order, first, loading
        return cls(correlation, colour, len(rows), oversampling, count, *given)

    @classmethod
    def exact(
        cls,
        channel: ArrayLike,
        order: int,
        oversampling: int = 2,
        *,
        noise_power: float = 0.0,
        noise_colour: ArrayLike | None = None,
    ) -> Self:
        """The ensemble values for a known (taps,) or (antennas, taps) channel: the methods' limits."""
        h, colour = as_rows("channel", channel), colour_filter(noise_colour)
        stride = len(h) * whole("oversampling", oversampling, 1)
        size, channel_order = (whole("order", order, 0) + 1) * stride, (h.shape[1] - 1) // oversampling
        long = channel_matrix(h, oversampling, 2 * order + channel_order + 1)
        correlation = long[-size:].conj() @ long.T
        correlation += noise_power * _noise_correlation(colour, len(h), *correlation.shape)
        first = long[-stride:, 0]
        return cls(correlation, colour, len(h), oversampling, math.inf, noise_power, channel_order, first)

    @property
    def order(self) -> int:
        return len(self.correlation) // self.stride - 1

    @property
    def max_delay(self) -> int:
        """The largest delay of an equalizer, in symbols."""
        return int(self.correlation.shape[1]) // self.stride - self.order - 1

    @property
    def noise_power(self) -> float:
        """Of one sample, as given or as estimated from the smallest eigenvalues."""
        return self.split[0]

    @property
    def stride(self) -> int:
        return self.antennas * self.oversampling

    @cached_property
    def power(self) -> float:
        return float(np.trace(self.lagged(self.correlation, 0)).real) / len(self.correlation)

    @cached_property
    def covariance(self) -> Array:
        """R, loaded and kept invertible."""
        diagonal = (self.loading + FLOOR) * self.power
        return self.lagged(self.correlation, 0) + diagonal * np.eye(len(self.correlation))

    @cached_property
    def noise_shape(self) -> Array:
        return _noise_correlation(self.colour, self.antennas, *self.correlation.shape)

    def lagged(self, wide: Array, delay: int) -> Array:
        start = (self.max_delay - delay) * self.stride
        return wide[:, start : start + len(wide)]

    @cached_property
    def split(self) -> tuple[float, Array, Array]:
        """The noise power, and the nonzero eigenvalues and their vectors of R_x = R − R_v (eq. 39).

        A sampled R − R_v has full rank and is not even positive, so it is cut to the signal's rank first.
        That is done where the noise is white, since only there do its eigenvalues lie below the signal's.
        """
        shape = self.lagged(self.noise_shape, 0)
        values, vectors = linalg.eigh(self.lagged(self.correlation, 0), shape)
        size, noise = len(values), self.given_noise_power
        if self.channel_order is not None:
            spare = max(size - self.order - self.channel_order - 1, 0)
        else:
            spare = self._noise_dimensions(values)
        if noise is None:
            noise = max(float(values[:spare].mean()), 0.0) if spare else 0.0
        keep = (np.arange(size) >= spare) & (values - noise > 100 * FLOOR * self.power)
        keep[-1] = True
        root = shape @ vectors[:, keep] * np.sqrt(np.maximum(values[keep] - noise, FLOOR * self.power))
        basis, singular, _ = np.linalg.svd(root, full_matrices=False)
        return noise, singular**2, basis

    def _noise_dimensions(self, values: Array) -> int:
        """How many of the ascending eigenvalues lie within the scatter of sampled noise.

        k noise eigenvalues reach (1 + √(k/N))² times their mean (Marchenko and Pastur). Windows overlap and
        so are not independent, which the factor 2 on the root allows for.
        """
        counts = np.arange(1, len(values) - self.order)
        given = self.given_noise_power
        means = np.cumsum(values)[counts - 1] / counts if given is None else given
        edges = means * (1 + 2 * np.sqrt(counts / self.symbols)) ** 2 + 100 * FLOOR * self.power
        return int(counts[values[counts - 1] <= edges].max(initial=0))

    def signal_solve(self, right: Array) -> Array:
        """R_x⁺ · right."""
        _, values, basis = self.split
        return np.asarray(basis / (values + self.loading * self.power) @ (basis.conj().T @ right))

    @cached_property
    def first_column(self) -> Array:
        """p_0. The paper takes it as known up to a scalar, which holds only for one sampling phase.

        Here it is the main eigenvector of the error of predicting a frame from those before it. That error's
        covariance is h*(0)hᵀ(0), and its inverse is the newest block of R_x⁻¹.
        """
        column, stride = np.zeros(len(self.correlation), np.complex128), self.stride
        if self.first_tap is not None:
            column[-stride:] = self.first_tap.conj()
            return column
        noise, values, basis = self.split
        scatter = noise * min(4 * math.sqrt(len(column) / self.symbols), 1)
        loading = scatter + (self.loading + FLOOR) * self.power
        inverse = np.linalg.inv(basis * values @ basis.conj().T + loading * np.eye(len(column)))
        column[-stride:] = np.linalg.eigh(inverse[-stride:, -stride:])[1][:, 0]
        return column / math.sqrt(np.vdot(column, self.signal_solve(column)).real)

    def column(self, delay: int) -> Array:
        """p_d = R_x,d R_x⁺ p_0 (eq. 23)."""
        if not whole("delay", delay, 0, self.max_delay):
            return self.first_column
        noise = self.noise_power * self.lagged(self.noise_shape, delay)
        return (self.lagged(self.correlation, delay) - noise) @ self.zero_forcer

    @cached_property
    def zero_forcer(self) -> Array:
        return self.signal_solve(self.first_column)
